"""Conversion of user-supplied field values to the schema's types, and merging of overrides."""

import contextlib
import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from swipt_env.channels.model import ChannelModel
from swipt_env.channels.traces.loading import load_trace
from swipt_env.channels.traces.trace import Replay
from swipt_env.scenarios.curves import read_curve
from swipt_env.scenarios.fields import DEFAULTS, FIELD_UNITS, LEVEL_FIELDS
from swipt_env.utils import units
from swipt_env.utils.arrays import check_unmasked
from swipt_env.utils.errors import SwiptError, validate_name

FILE_FIELDS = ("channel", "harvest_curve")
HARVESTER_FIELDS: dict[str, tuple[str, ...]] = {
    "logistic": ("harvest_saturation", "harvest_steepness", "harvest_midpoint"),
    "table": ("harvest_curve",),
}
_FADING_FIELDS = (
    "rician_k",
    "angles",
    "tx_correlation",
    "rx_correlation",
    "time_correlation",
    "doppler",
    "ageing",
)
_NONE_LITERALS = ("none", "null")


def convert_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Normalise `fields`, convert text with units to numbers, and add a trace's sizes."""
    fields = _normalize_fields(fields)
    for name, si_units in (("decode_c1", ("J", "bit")), ("noise_power", ("W", "Hz"))):
        if _is_density(fields.get(name)):
            fields[name] = _multiply_by_bandwidth(name, fields, *si_units)
    return {
        name: _convert_units(name, value) if name in FIELD_UNITS else value
        for name, value in fields.items()
    }


def merge_fields(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Apply `overrides` to the fields `base`, and drop the base fields that conflict with them."""
    overrides = _normalize_fields(overrides)
    dropped = {other for item in overrides.items() for other in get_conflicting_fields(*item)}
    return {name: value for name, value in base.items() if name not in dropped} | overrides


def add_implied_fields(base: Mapping[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Return a user's `overrides` of the fields `base`, with the values that they imply.

    In SI units, a `speed` of 0 implies a constant channel, which is the limit of slow users.
    Without a speed, fading is independent in each frame. A new `bandwidth` scales a linear
    decoder's `decode_c1`, a power per bit/s/Hz, so that its energy per bit is unchanged.
    """
    fields = {**DEFAULTS, **base, **overrides}
    implied = {}
    # A missing or invalid value implies nothing. Validation reports the latter.
    with contextlib.suppress(KeyError, TypeError, ValueError):
        if (
            not np.any(_convert_number("speed", overrides))
            and fields["path_loss"] != "relative"
            and _normalize_field("doppler", fields["doppler"]) is None
            and fields["channel"] == "fading"
            and fields["ageing"] != "clarke"
        ):
            implied["time_correlation"] = fields["time_correlation"] or 1.0
    with contextlib.suppress(KeyError, TypeError, ValueError, ArithmeticError):
        ratio = _convert_number("bandwidth", overrides) / _convert_number("bandwidth", base)
        if fields["decoder"] == "linear" and fields["path_loss"] != "relative" and ratio > 0:
            # A file's energy per bit is no power, so it raises, and is converted later.
            implied["decode_c1"] = _convert_number("decode_c1", base) * ratio
    return implied | overrides


def _convert_number(name: str, fields: Mapping[str, Any]) -> Any:
    return _convert_units(name, _normalize_field(name, fields[name]))


def get_conflicting_fields(name: str, value: Any) -> tuple[str, ...]:
    """Return the fields that must have their defaults if the field `name` is set to `value`.

    An override resets them, and validation rejects a scenario that sets them.
    """
    match name:
        case "doppler" if value is not None:
            return ("time_correlation",)
        case "time_correlation":
            return ("doppler", "ageing") if value else ("doppler",)
        case "ageing" if value == "clarke":
            return ("time_correlation",)
        case "speed" if np.any(np.array(_convert_units(name, value), object)):
            return "doppler", "time_correlation"
        case "traffic" if value == "full_buffer":
            return "packet_bits", "packet_interval", "deadline", "buffer_bits"
        case "distance":
            return ("distance_range",)
        case "distance_range" if value is not None:
            return "distance", "far_distance"
        case "path_loss" if value == "indoor-office":
            return ("path_loss_exponent",)
        case "channel" if not isinstance(value, str):
            return _FADING_FIELDS
        case "harvester":
            return sum((names for model, names in HARVESTER_FIELDS.items() if model != value), ())
    return ()


def _is_density(value: Any) -> bool:
    """Return whether `value` is text with a quotient of units, such as "-174 dBm/Hz"."""
    return units.has_unit(value) and "/" in value.replace(" per ", "/")


def convert_path_to_table(name: str, value: Any) -> Any:
    """Return {"path": value} if `value`, for one of the `FILE_FIELDS`, is a path, else `value`."""
    if not isinstance(value, str | os.PathLike):
        return value
    is_path = (
        os.path.splitext(value)[1]
        if name == "channel"
        else str(value).lower() not in _NONE_LITERALS
    )
    return {"path": value} if is_path else value


def _normalize_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Normalise each value. A trace supplies the sizes that `fields` does not set."""
    fields = {name: _normalize_field(name, value) for name, value in fields.items()}
    channel = fields.get("channel")
    sizes = channel.trace.shape[1:] if isinstance(channel, Replay) else ()
    return dict(zip(("n_users", "n_rx", "n_tx"), sizes, strict=False)) | fields


def _normalize_field(name: str, value: Any) -> Any:
    """Return `value` as built-in types, a channel model or a precoder. Text keeps its unit."""
    if name in FILE_FIELDS:
        value = convert_path_to_table(name, value)
    if name in ("channel", "precoder") and isinstance(value, Mapping) and "object" in value:
        raise SwiptError(
            f"{name} was a Python object ({value['object']}), which stored settings cannot "
            f"contain. Pass it again as {name}=."
        )
    if name == "channel":
        return _convert_channel(value)
    if name == "precoder":
        if isinstance(value, str) and ":" in value:
            raise SwiptError(
                f"precoder cannot be {value!r}: a scenario imports no code. Pass the function "
                "itself, or name it with --set on the command line."
            )
        return value
    value = units.map_nested(lambda item: _convert_array_to_lists(name, item), value)
    if bool in map(type, value if isinstance(value, list | tuple) else [value]):
        raise SwiptError(f"{name} cannot be {value!r}: it does not accept a boolean.")
    if name in LEVEL_FIELDS and (isinstance(value, int | float) or units.has_unit(value)):
        value = (value,)
    if name == "harvest_curve" and isinstance(value, Mapping):
        return _call_reader(name, read_curve, value)
    return None if isinstance(value, str) and value.lower() in _NONE_LITERALS else value


def _convert_array_to_lists(name: str, value: Any) -> Any:
    """Return an array or a quantity as nested lists. Elements that have a unit become text."""
    # A DataFrame is not converted, because that would discard any units in its column titles.
    if not hasattr(value, "__array__") or hasattr(value, "columns"):
        return value
    check_unmasked(name, units.split_quantity(value)[0])
    return np.asarray(units.format_quantities(value)).tolist()


def _convert_channel(value: Any) -> Any:
    """Convert an array, or a table of `load_trace`'s arguments, to a channel model."""
    if isinstance(value, Mapping):
        arguments = dict(value)
        expected_digest = arguments.pop("digest", None)
        value = _call_reader("channel", load_trace, arguments)
        if expected_digest not in (None, value.summary.digest):
            raise SwiptError(
                f"{arguments['path']}: the file has changed since these settings were stored. "
                "Remove the channel's 'digest' to use it anyway."
            )
    if isinstance(value, np.ndarray):
        return Replay(value)
    if isinstance(value, type) or not isinstance(value, str | ChannelModel):
        raise SwiptError(
            "channel must be 'fading', a trace, or an instance with sample(rng, shape), "
            f"got {value!r}."
        )
    return value


def _call_reader(name: str, reader: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call `reader` with the table `arguments`, which is the value of the field `name`."""
    parameters = inspect.signature(reader).parameters
    for key in arguments:
        validate_name(f"key of {name}", key, parameters)
    if not isinstance(arguments.get("path"), str | os.PathLike):
        raise SwiptError(f"{name} is a table, so it needs the key 'path' with a file's path.")
    return reader(**arguments)


def _convert_units(name: str, value: Any) -> Any:
    return units.map_nested(
        lambda item: units.convert_to_number(name, item, FIELD_UNITS[name]), value
    )


def _multiply_by_bandwidth(
    name: str, fields: Mapping[str, Any], numerator_unit: str, denominator_unit: str
) -> float:
    """Convert the field `name`, a density in the dimensions of these SI units, to watts."""
    magnitude, unit = units.parse_quantity(name, fields[name], "W")
    numerator, _, denominator = unit.partition("/")
    density = float(units.convert_to_number(name, f"{magnitude} {numerator}", numerator_unit))
    density /= units.convert_to_number(name, f"1 {denominator}", denominator_unit)
    bandwidth = _convert_units("bandwidth", fields.get("bandwidth"))
    try:
        bandwidth = float(bandwidth)
    except TypeError, ValueError, OverflowError:
        bandwidth = 0.0
    if not bandwidth > 0 or (name == "decode_c1" and fields.get("decoder") != "linear"):
        raise SwiptError(
            f"{name}={fields[name]!r} needs a bandwidth. An energy per bit also needs "
            "decoder='linear'."
        )
    return float(f"{density * bandwidth:.14g}")
