"""`load_trace`: reads a channel file into a (frame, user, rx, tx) array."""

import json
import math
import numbers
import os
import re
import weakref
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from swipt_env.channels.traces.readers import open_variables
from swipt_env.channels.traces.trace import (
    Trace,
    check_finite,
    check_trace_shape,
    compute_rms_and_peak,
    split_frames,
)
from swipt_env.channels.traces.variables import Struct, select_array, validate_index
from swipt_env.utils import units
from swipt_env.utils.errors import SwiptError, validate_name

Selection = int | str | slice | Sequence[int] | None
_TRACE_AXES = ("frame", "user", "rx", "tx")
_AXES = (*_TRACE_AXES, "subcarrier", "symbol", "cell", "part", "path", "_")
_MAX_SELECTION_LENGTH = 10_000_000
_trace_cache: weakref.WeakValueDictionary[str, Trace] = weakref.WeakValueDictionary()


def load_trace(
    path: str | os.PathLike[str],
    axes: str | None = None,
    variable: str | None = None,
    *,
    imag: str | None = None,
    cell: int | None = None,
    subcarrier: int | None = None,
    symbol: int | None = None,
    frames: Selection = None,
    users: Selection = None,
    rx: Selection = None,
    tx: Selection = None,
    scale: float | None = None,
    noise_power: float | str | None = None,
) -> Trace:
    """Read channels from a .npy, .npz, .mat, HDF5, NetCDF or Octave text file.

    By default one factor scales the whole trace to a mean entry power of 1. It is computed over all
    the file's finite frames, so that training and test frames have the same factor.

    Args:
        path: The file. Its suffix selects the reader.
        axes: The stored axes in order, such as "frame,user,tx". Required, since a shape does not
            identify them. "user" and "tx" are required. The others are "frame", "rx",
            "subcarrier", "symbol", "cell", "part" (real and imaginary), "path" (which is summed)
            and "_" (any axis of length 1). Stacked cells come first.
        variable: The array's name or path, if the file contains several. Subscripts are MATLAB's,
            from 1, and ":" stacks: "dataset{1}.user{:}.channel". `swipt inspect` lists the paths.
        imag: The name of the imaginary part, if `variable` is the real part.
        cell: The index into a MATLAB cell array, or along the "cell" axis, counted from 0.
        subcarrier, symbol: The index along that axis, counted from 0.
        frames, users, rx, tx: The entries to keep: an index, a list, a slice, or text like "0:40".
        scale: An amplitude factor that replaces the default; 1 keeps the stored values.
        noise_power: For absolute gains: divide by its square root instead. In W, or "-90 dBm".

    Returns:
        A read-only complex64 array (frame, user, rx, tx).

    Raises:
        SwiptError: If the file cannot be read, an argument does not match it, or a selected entry
            is not finite.
    """
    file = Path(os.path.expanduser(path))
    noise_power = units.convert_to_number("noise_power", units.format_quantities(noise_power), "W")
    gain = _compute_fixed_gain(scale, noise_power)
    variables = [variable or ""] if imag is None else [variable or "", imag]
    selections = {"frames": frames, "users": users, "rx": rx, "tx": tx}
    indexes = {"cell": cell, "subcarrier": subcarrier, "symbol": symbol}
    arguments: dict[str, Any] = {"axes": axes, "variable": variable, "imag": imag, **indexes}
    arguments |= {"scale": scale, "noise_power": noise_power, **selections}
    with open_variables(file, str(variable)) as root, np.errstate(invalid="ignore", over="ignore"):
        source: dict[str, Any] = {"path": str(file.resolve())}
        for name, value in arguments.items():
            if value is not None:
                source[name] = _serialize_argument(name, value)
        cache_key = json.dumps([source, _get_file_version(file)], default=repr)
        trace = _trace_cache.get(cache_key)
        if trace is not None:
            return trace

        axis_names = [name.strip() for name in str(axes).lower().split(",")] if axes else []
        axis_count = max(2, len(axis_names) - axis_names.count("_"))
        selected = [select_array(root, str(name), cell, axis_count) for name in variables]
        arrays = [array for array, _ in selected]
        shape = arrays[0].shape
        if arrays[-1].shape != shape:
            raise SwiptError(f"variable has the shape {shape}, but imag has {arrays[-1].shape}.")
        if selected[0][1]:  # `cell` has indexed a cell array
            if axis_names[:1] == ["cell"] and len(axis_names) > len(shape):
                del axis_names[0]
            if "cell" not in axis_names:
                del indexes["cell"]
        _validate_axes(axis_names, shape, indexes, isinstance(root, Struct))

        parts = [
            part for array in arrays for part in _reduce_axes(array.read(), axis_names, indexes)
        ]
        selected_indexes = [
            _parse_selection(name, source.get(name), length)
            for name, length in zip(selections, parts[0].shape, strict=True)
        ]
        trace = _build_scaled_trace(parts, selected_indexes, gain)
    trace.source = source
    trace.reload = partial(load_trace, **source)
    _trace_cache[cache_key] = trace
    return trace


def _get_file_version(file: Path) -> list[int]:
    """Return a cache key. Its checksum detects a rewrite within the timestamps' resolution."""
    status = file.stat()
    with file.open("rb") as content:
        checksum = zlib.crc32(content.read(2**20))
    return [status.st_mtime_ns, status.st_ctime_ns, status.st_size, checksum]


def _serialize_argument(name: str, value: Any) -> Any:
    """Return a JSON-compatible form of `value` that `load_trace` accepts."""
    if isinstance(value, slice):
        bounds = (value.start, value.stop, value.step)
        return ":".join("" if bound is None else str(bound) for bound in bounds)
    if isinstance(value, Sequence) and value[_MAX_SELECTION_LENGTH:]:
        raise SwiptError(f"{name} has over {_MAX_SELECTION_LENGTH:,} indexes. Pass a slice.")
    return np.asarray(value).tolist()


def _compute_fixed_gain(scale: Any, noise_power: Any) -> float | None:
    """Return the amplitude factor that `scale` or `noise_power` sets, if either is given."""
    if scale is not None and noise_power is not None:
        raise SwiptError("Pass scale or noise_power, not both.")
    for name, value, exponent in (("scale", scale, 1), ("noise_power", noise_power, -0.5)):
        if value is not None:
            if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
                raise SwiptError(f"{name} must be a positive number, got {value!r}.")
            return float(value) ** exponent
    return None


def _validate_axes(
    names: list[str], shape: tuple[int, ...], indexes: dict[str, Any], is_matlab: bool
) -> None:
    """Raise unless `names` describe `shape`, and include each axis that `indexes` sets."""
    for name in names:
        validate_name("axis", name, _AXES)
        if name != "_" and names.count(name) > 1:
            raise SwiptError(f"axes names {name!r} twice.")
    # MATLAB drops trailing axes of length 1.
    has_valid_count = len(names) >= len(shape) if is_matlab else len(names) == len(shape)
    if not has_valid_count or not {"user", "tx"} <= set(names):
        raise SwiptError(
            f"axes must name each axis of the shape {shape} in order, with stacked cells first, "
            f"and include 'user' and 'tx'; got {','.join(names)!r}. "
            f"Valid names: {', '.join(_AXES)}."
        )
    for name, index in indexes.items():
        if index is not None and name not in names:
            raise SwiptError(f"{name}= is given, but axes has no {name!r} axis.")


def _reduce_axes(values: np.ndarray, names: list[str], indexes: dict[str, Any]) -> list[np.ndarray]:
    """Index or sum the axes that a trace lacks.

    Returns:
        One array (frame, user, rx, tx), or its real and imaginary parts if there is a "part" axis.
    """
    output_axes = ["part", *_TRACE_AXES, "path"]
    input_axes = names + [name for name in output_axes if name not in names]
    values = np.expand_dims(values, tuple(range(values.ndim, len(input_axes))))
    key: list[int | slice] = []
    for name, length in zip(names, values.shape, strict=False):
        if name == "part" and length != 2:
            raise SwiptError(f"the 'part' axis must have length 2, got {length}.")
        index = indexes.get(name)
        if name in output_axes:
            key.append(slice(None))
        elif index is None and length != 1:
            remedy = "it must have length 1" if name == "_" else f"select one with {name}="
            raise SwiptError(f"the {name!r} axis has length {length}; {remedy}.")
        else:
            key.append(validate_index(name, index or 0, length))
    remaining_axes = [name for name in input_axes if name in output_axes]
    values = values[*key]
    if "path" in names:  # in floating point, since integers could overflow
        dtype = np.result_type(values, np.float32)
        values = values.sum(remaining_axes.index("path"), dtype, keepdims=True)
    return list(values.transpose([remaining_axes.index(name) for name in output_axes])[..., 0])


def _parse_selection(name: str, selection: Any, length: int) -> np.ndarray:
    """Return the indexes that None, an index, a list or text such as "0:100" keeps of an axis."""
    if selection is None:
        return np.arange(length)
    if not isinstance(selection, str):
        items = selection if isinstance(selection, list) else [selection]
        return np.array([validate_index(name, item, length) for item in items])
    pattern = r"([-+]?\d{1,18})?:([-+]?\d{1,18})?(?::([-+]?[1-9]\d{0,17})?)?"
    match = re.fullmatch(pattern, selection.replace(" ", ""))
    if match:
        bounds = [int(bound) if bound else None for bound in match.groups()]
        indexes = np.arange(length)[slice(*bounds)]
        if indexes.size and all(abs(bound or 0) <= length for bound in bounds[:2]):
            return indexes
    raise SwiptError(f"{name} must be a non-empty range within '0:{length}', got {selection!r}.")


def _build_scaled_trace(
    parts: list[np.ndarray], selected_indexes: list[np.ndarray], gain: float | None
) -> Trace:
    """Copy the selected entries into a trace in chunks, so that no large array is duplicated.

    Args:
        parts: One array (frame, user, rx, tx), or its real and imaginary parts.
        selected_indexes: The selected indexes along each of the four axes.
        gain: The amplitude factor. None normalises the finite frames to a mean power of 1.
    """
    if len(parts) > 2 or (len(parts) == 2 and any(map(np.iscomplexobj, parts))):
        raise SwiptError("separate real and imaginary parts must be two real arrays.")
    stored_shape = parts[0].shape
    selected_frames = selected_indexes[0]
    trace_shape = tuple(map(len, selected_indexes))
    check_trace_shape("the selection", trace_shape)

    def read_chunks(frames: np.ndarray) -> Iterator[np.ndarray]:
        for chunk in split_frames((len(frames), *stored_shape[1:])):
            blocks = [part[frames[chunk]] for part in parts]
            for axis in (1, 2, 3):
                if not np.array_equal(selected_indexes[axis], np.arange(stored_shape[axis])):
                    blocks = [block.take(selected_indexes[axis], axis) for block in blocks]
            values = blocks[0].astype(np.complex128)
            if len(blocks) == 2:
                values.imag = blocks[1]
            yield values

    energy = 0.0
    finite_masks = []
    for values in read_chunks(np.arange(stored_shape[0])):
        finite_masks.append(np.isfinite(values).all(axis=(1, 2, 3)))
        values = values[finite_masks[-1]]
        energy += np.vdot(values, values).real
    is_finite = np.concatenate(finite_masks)
    invalid_frames = selected_frames[~is_finite[selected_frames]]
    for values in read_chunks(invalid_frames):
        check_finite(values, invalid_frames, selected_indexes[1])
    finite_frames = np.flatnonzero(is_finite)
    rms = math.sqrt(energy / (len(finite_frames) * math.prod(trace_shape[1:])))
    factor = gain or 1 / (rms or 1)
    if not 1e-15 < factor * rms < 1e15:
        raise SwiptError(
            f"the RMS of the selected entries must be from 1e-15 to 1e15 after scaling, got "
            f"{rms:g} times {factor:g}."
        )

    def read_scaled_chunks(frames: np.ndarray) -> Iterator[np.ndarray]:
        return ((factor * values).astype(np.complex64) for values in read_chunks(frames))

    trace = Trace.build(trace_shape, read_scaled_chunks(selected_frames))
    if not np.array_equal(selected_frames, finite_frames):
        trace.file_sizes = compute_rms_and_peak(read_scaled_chunks(finite_frames))
    return trace
