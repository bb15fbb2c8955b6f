"""The array type of recorded channels, and the channel model that replays it.

Saved models pickle `Replay`, `Summary`, `_from_values`, `_from_file` and the attributes of a
`Trace` by name, so those names and this module's path must not change.
"""

import contextlib
import hashlib
import math
import os
import tempfile
import weakref
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from swipt_env.channels.model import Shape
from swipt_env.utils import limits
from swipt_env.utils.arrays import SharedArray, convert_to_array, share_array
from swipt_env.utils.errors import SwiptError

_CHUNK_ENTRIES = 2**21
_MAX_IN_MEMORY_BYTES = 2**25


class Summary(NamedTuple):
    """The RMS and the peak magnitude of a trace's entries, and a digest of its values.

    If the trace is a subset of a file's frames, `rms` and `peak` cover all the finite frames, so
    that every split of the file has the same observation space.
    """

    rms: float
    peak: float
    digest: str


class Trace(SharedArray):
    """A read-only complex64 array (frame, user, rx, tx) that environments share and never copy.

    A large one is backed by a temporary file, which worker processes also memory-map.
    """

    # A slice or a copy has none of these attributes.
    source: dict[str, Any]  # the arguments of `load_trace` that give this array
    file_sizes: tuple[float, float] | None = None  # rms and peak, if the file has other frames
    reload: Callable[[], Trace]  # for a process that cannot memory-map the temporary file
    load_error: str | None = None  # set if it was unpickled and its values are unavailable
    _file: str | None = None

    def __array_finalize__(self, parent: Any) -> None:
        self.source = {}

    @classmethod
    def build(cls, shape: tuple[int, ...], blocks: Iterable[np.ndarray]) -> Trace:
        """Build a read-only trace of `shape` from consecutive `blocks` of its frames."""
        path = None
        if 8 * math.prod(shape) <= _MAX_IN_MEMORY_BYTES:
            data = np.empty(shape, np.complex64)
        else:
            descriptor, path = tempfile.mkstemp(".trace", "swipt-env-")
            with os.fdopen(descriptor, "w+b") as file:
                data = np.memmap(file, np.complex64, "w+", shape=shape)
            weakref.finalize(data, _remove_file, path, os.getpid())
        start = 0
        for block in blocks:
            data[start : start + len(block)] = block
            start += len(block)
        data.flags.writeable = False
        trace = data.view(cls)
        trace._file = path
        return trace

    @cached_property
    def summary(self) -> Summary:
        """The statistics and the digest. Raises `SwiptError` if an entry is not finite."""
        values = np.asarray(self)
        chunks = split_frames(self.shape)
        digest = hashlib.sha256(repr(self.shape).encode())
        for chunk in chunks:
            check_finite(values[chunk], range(len(values))[chunk], range(values.shape[1]))
            digest.update(np.ascontiguousarray(values[chunk]).data)
        rms, peak = self.file_sizes or compute_rms_and_peak(values[chunk] for chunk in chunks)
        return Summary(rms, peak, digest.hexdigest()[:16])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # A computed result is a base-class array.
        return array[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._file is None:
            return _from_values, (np.array(self), vars(self))
        return _from_file, (self.shape, vars(self))


def _remove_file(path: str, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # not in a forked worker
        with contextlib.suppress(OSError):
            os.remove(path)


def _from_values(values: np.ndarray, attributes: dict[str, Any]) -> Trace:
    trace = values.view(Trace)
    trace.flags.writeable = False
    vars(trace).update(attributes)
    return trace


def _from_file(shape: Shape, attributes: dict[str, Any]) -> Trace:
    """Unpickle a large trace from its temporary file, or else from its source file.

    If both are unavailable, return a placeholder that raises when it is sampled. A saved model
    pickles its training scenario, and must load without that scenario's trace.
    """
    with contextlib.suppress(OSError):  # on another machine, or after the first process has ended
        values = np.memmap(attributes["_file"], np.complex64, "r", shape=shape)
        return _from_values(values, attributes)
    try:
        trace = attributes["reload"]()
        if attributes.get("summary") in (None, trace.summary):
            return trace
        error = f"{trace.source['path']}: the file has changed since this trace was pickled."
    except SwiptError as cause:
        error = str(cause)
    placeholder = np.broadcast_to(np.complex64(np.nan), shape)
    return _from_values(placeholder, attributes | {"load_error": error})


def split_frames(shape: tuple[int, ...]) -> list[slice]:
    """Split the first axis of `shape` into slices of a few megabytes each."""
    length = max(1, _CHUNK_ENTRIES // math.prod(shape[1:]))
    return [slice(start, start + length) for start in range(0, shape[0], length)]


def compute_rms_and_peak(blocks: Iterable[np.ndarray]) -> tuple[float, float]:
    """Return the root mean square and the maximum of the magnitudes in `blocks`."""
    energy = peak = 0.0
    count = 0
    for block in blocks:
        magnitudes = np.abs(np.ascontiguousarray(block)).astype(np.float64)
        energy += float(np.sum(magnitudes**2))
        count += magnitudes.size
        peak = max(peak, float(magnitudes.max(initial=0)))
    return (energy / count) ** 0.5, peak


def check_finite(block: np.ndarray, frames: Any, users: Any) -> None:
    """Raise if a (frame, user, rx, tx) block has NaN or infinity.

    Args:
        block: The values.
        frames, users: The index to report for each frame and each user of `block`.
    """
    is_finite = np.isfinite(block)
    if not is_finite.all():
        frame, user = np.argwhere(~is_finite)[0, :2]
        raise SwiptError(
            f"channel has a missing value, NaN or infinity at frame {frames[frame]}, "
            f"user {users[user]}, counted from 0."
        )


def check_trace_shape(name: str, shape: tuple[int, ...]) -> None:
    """Raise if the (frame, user, rx, tx) `shape` of the input `name` is empty or over a limit."""
    if len(shape) != 4 or 0 in shape:
        raise SwiptError(f"{name}: expected the shape (frame, user, rx, tx), got {shape}.")
    limits.check_channel_size(name, *shape[1:])
    limits.check_count(math.prod(shape), "entries", limits.MAX_TRACE_ENTRIES, name)


class Replay:
    """A channel model that replays a trace cyclically, from a random first frame.

    Args:
        frames: A numeric array of shape (frame, user, rx, tx). Later writes to it have no effect.

    Raises:
        SwiptError: If the shape or the dtype is invalid, or an entry is masked or not finite.
    """

    def __init__(self, frames: np.ndarray) -> None:
        if not isinstance(frames, Trace):
            frames = convert_to_array("channel", frames, "")
        check_trace_shape("channel", frames.shape)
        if frames.dtype.kind not in "iufc":
            raise SwiptError(f"channel: a trace must have a numeric dtype, got {frames.dtype}.")
        if frames.flags.writeable or frames.dtype != np.complex64:
            frames = share_array(np.asarray(frames, np.complex64, order="C"))
        self.trace: Trace = frames if isinstance(frames, Trace) else frames.view(Trace)
        self.summary = self.trace.summary
        self._position: int | None = None

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """Return the next `shape[0]` frames. The first call draws the start index from `rng`."""
        if self.trace.load_error:
            raise SwiptError(self.trace.load_error)
        start = int(rng.integers(len(self.trace))) if self._position is None else self._position
        self._position = start + shape[0]
        return np.asarray(self.trace)[np.arange(start, self._position) % len(self.trace)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Replay) and self.summary == other.summary

    def __hash__(self) -> int:
        return hash(self.summary.digest)

    def __repr__(self) -> str:
        return f"<trace {self.trace.shape} {self.summary.digest}>"
