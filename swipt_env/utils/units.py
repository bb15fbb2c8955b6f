"""Values with units, such as "30 dBm". pint is imported only when there is one.

A scenario stores a plain number in SI units, and never converts a number that has no unit.

- Powers and energies: "30 dBm", "10 µW", "10uW", "0.5 mJ"; `harvest_steepness` as "1500 1/W".
- Times, frequencies and data: "100 ms", "915 MHz", "2 × 10^5 Hz", "10⁵ Hz", "1 kbit".
- Lengths, speeds and angles: "3 m", "5 km/h", "30 deg". Angles are stored in degrees.
- `rician_k` and fractions: "3 dB", "20 %".
- Densities: "-174 dBm/Hz" for `noise_power`, and "0.1 nJ/bit" for a linear decoder's `decode_c1`.

A quantity from pint or astropy works too. In a field's usual units, letter case is ignored, with
two exceptions: "b" is a bit and "B" a byte, and "MW" is a megawatt, with a warning.

A scenario is in watts if it has a physical `path_loss`, or a `noise_power` with a unit. It then
warns of each unitless constant that it inherits from the paper. Any other scenario warns of a
power, an energy or a distance that has a unit.
"""

import functools
import math
import re
import unicodedata
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from swipt_env.utils.errors import SwiptError, truncate_text

# For error messages: the dimension of each target unit, with an example.
_DIMENSIONS = {
    "W": "a power, such as '30 dBm' or '10 µW'",
    "J": "an energy, such as '0.5 mJ'",
    "s": "a time, such as '100 ms'",
    "Hz": "a frequency, such as '915 MHz'",
    "m": "a length, such as '3 m'",
    "m/s": "a speed, such as '5 km/h'",
    "deg": "an angle, such as '30 deg'",
    "bit": "a size, such as '1 kbit'",
    "bit/s/Hz": "a rate, such as '6 bit/s/Hz'",
    "1/W": "the inverse of a power, such as '1500 1/W'",
    "": "a ratio, such as '3 dB' or '50 %'",
}

# The common unit names for each target unit. They are case-insensitive.
_POWERS = "W kW mW uW μW nW pW dBm dBW"
_LENGTHS = "m km cm mm ft"
_TIMES = "s sec ms msec us μs ns min h hr"
_FREQUENCIES = "Hz kHz MHz GHz THz"
_COMMON_UNITS = {
    "W": f"{_POWERS} {_FREQUENCIES} J mJ uJ μJ nJ pJ bit",  # also a density, and an energy per bit
    "J": "J kJ mJ uJ μJ nJ pJ Wh mWh uWh μWh",
    "s": _TIMES,
    "Hz": _FREQUENCIES,
    "m": _LENGTHS,
    "m/s": f"{_LENGTHS} {_TIMES} mph kph mps",
    "deg": "deg rad",
    "bit": "bit kbit Mbit Gbit",
    "bit/s/Hz": "bit bps s Hz",
    "1/W": _POWERS,
    "": "dB",
}
_ALIASES = {"kmph": "kph", "kmh": "kph"}  # pint reads "kmph" as kilo-mph
_DATA_SIZE = re.compile(r"([kmg]?)(b|bits?|bytes?)", re.IGNORECASE)
_SUPERSCRIPTS = re.compile("[⁺⁻⁰¹²³⁴-⁹]+")

_MAX_TEXT_LENGTH = 80
_POWER_NOTATION = re.compile(
    r"^(?:([-+]?\d+\.?\d*) ?[×x*·] ?)?(10|2)\^([-+]?\d\d?)(?![\d.])", re.ASCII
)
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+) ?(.*)", re.ASCII)
# pint evaluates arithmetic, so it receives only names and slashes.
_NAME = r"[^\W\d]+"
_UNIT = re.compile(rf"[%°]|(?:1|{_NAME})(?:/{_NAME})+|{_NAME}")
_UNIT_PRODUCT = re.compile(rf"{_NAME}(?: \* {_NAME})+")  # such as "second * watt"


def has_unit(value: Any) -> bool:
    """Return whether `value` is text that starts with a number, and is not only a number."""
    text = normalize_text(value) if isinstance(value, str) else ""
    if not re.match(r"[-+]?[.,]?\d", text):
        return False
    try:
        float(text)
    except ValueError:
        return True
    return False


def normalize_text(text: str) -> str:
    """Normalise whitespace, minus signs and micro signs, and rewrite 10⁵ as 10^5."""
    text = _SUPERSCRIPTS.sub(r"^\g<0>", re.sub("(?<=[0-9])[₀-₉]", r"_{\g<0>", text))
    return " ".join(re.sub("[−–]", "-", unicodedata.normalize("NFKC", text)).split())


def map_nested(function: Callable[[Any], Any], value: Any, depth: int = 2) -> Any:
    """Apply `function` to a scalar, or to the items of lists and tuples nested up to `depth`."""
    if not (isinstance(value, list | tuple) and depth):
        return function(value)
    items = [map_nested(function, item, depth - 1) for item in value]
    return items if isinstance(value, list) else tuple(items)


def convert_to_number(name: str, value: Any, target_unit: str) -> Any:
    """Convert text such as "30 dBm" to a number in `target_unit`. Return other values unchanged.

    Raises:
        SwiptError: If the text of the parameter `name` is malformed, or has another dimension.
    """
    if not has_unit(value):
        return value
    number, unit = parse_quantity(name, value, target_unit)
    if not unit:
        return number
    if not is_compatible(unit, target_unit):
        raise _make_quantity_error(name, value, f"it takes {_DIMENSIONS[target_unit]}")
    return convert_scalar(number, unit, target_unit)


def format_quantities(value: Any) -> Any:
    """Replace each pint or astropy quantity in `value` by text. `float` would drop its unit."""
    return map_nested(_format_quantity, value)


def _format_quantity(value: Any) -> Any:
    magnitude, unit = split_quantity(value)
    if not unit:
        return magnitude
    format_elements = np.vectorize(f"{{!r}} {unit}".format, otypes=[object])
    return format_elements(np.asarray(magnitude, float).astype(object)).tolist()


def split_quantity(value: Any) -> tuple[Any, str]:
    """Return the magnitude of `value` and the name of its unit, which is "" if it has none."""
    if hasattr(type(value), "magnitude"):  # pint
        return value.magnitude, f"{value.units:D}".replace("dimensionless", "")
    if hasattr(type(value), "to_value"):  # astropy
        return value.value, str(value.unit)
    if hasattr(type(value), "dims") and hasattr(type(value.data), "magnitude"):  # pint in xarray
        return split_quantity(value.data)
    unit = getattr(value, "units", "")  # an attribute of a variable of xarray or netCDF4
    return value, unit if isinstance(unit, str) and unit != "1" else ""


def convert_array(name: str, array: np.ndarray, unit: str, target_unit: str | None) -> np.ndarray:
    """Convert `array`, the parameter `name`, from `unit` to `target_unit`.

    Raises:
        SwiptError: If the dimensions differ, or `target_unit` is None, which accepts no unit.
    """
    if target_unit is None:
        raise SwiptError(f"{name} has the unit {unit!r}, but takes unitless numbers here.")
    if not _UNIT_PRODUCT.fullmatch(unit):
        unit = parse_quantity(name, f"1 {unit}", target_unit)[1]
    if _get_root_units(unit) != _get_root_units(target_unit):
        raise SwiptError(f"{name} has the unit {unit!r}, but takes {_DIMENSIONS[target_unit]}.")
    return np.asarray(_get_registry().Quantity(array * np.float64(1), unit).m_as(target_unit))


def parse_quantity(name: str, text: str, target_unit: str) -> tuple[float, str]:
    """Split `text` into its number and its unit, without converting it.

    Args:
        name: The parameter name for error messages.
        text: A number with an optional unit, such as "2×10⁻³ mW".
        target_unit: The parameter's unit, which determines the case-insensitive unit names.

    Returns:
        The number, and the unit as pint spells it, or "" if there is none.

    Raises:
        SwiptError: If `text` is malformed, or its unit is unknown.
    """
    normalized = normalize_text(text)
    if re.match(r"[-+]?\d*,\d", normalized):
        raise _make_quantity_error(name, text, "that is a decimal comma. Write 0.5 or 1000")
    expanded = _POWER_NOTATION.sub(
        lambda match: str(float(match[1] or 1) * int(match[2]) ** int(match[3])), normalized
    )
    match = len(text) <= _MAX_TEXT_LENGTH and _QUANTITY.fullmatch(expanded)
    unit = re.sub(" ?/ ?| per ", "/", match[2] if match else "")
    unit = re.sub(rf"^/({_NAME})$|^({_NAME})\^?-1$", r"1/\1\2", unit)
    if not match or (unit and not _UNIT.fullmatch(unit)):
        raise _make_quantity_error(name, text, "write one number and its unit, such as '10 mW'")
    unit = re.sub(_NAME, lambda word: _resolve_unit_name(name, word[0], target_unit), unit)
    if any(_get_root_units(part) is None for part in unit.split("/") if part != "1"):
        cause = f"{unit!r} is an unknown unit. It takes {_DIMENSIONS[target_unit]}"
        raise _make_quantity_error(name, text, cause)
    return float(match[1]), unit


def _resolve_unit_name(name: str, word: str, target_unit: str) -> str:
    """Return pint's name for the unit `word` in the parameter `name`, correcting its case."""
    size_match = "bit" in _COMMON_UNITS[target_unit] and _DATA_SIZE.fullmatch(word)
    if size_match:
        prefix = size_match[1].upper().replace("K", "k")
        return prefix + ("byte" if size_match[2] == "B" or "y" in word.lower() else "bit")
    common_units = {unit.lower(): unit for unit in _COMMON_UNITS[target_unit].split()} | _ALIASES
    common_unit = common_units.get(word.lower())
    if common_unit is None:
        return word.lower() if len(word) > 3 and _get_root_units(word) is None else word
    if word == common_unit or word in _ALIASES or not is_compatible(word, common_unit):
        return common_unit
    if common_unit == "MHz":  # only a Doppler shift can be in millihertz
        return word if name == "doppler" else common_unit
    if convert_scalar(1.0, word, common_unit) != 1:
        full_name = _get_registry().Unit(word)
        message = f"{name}: {word} is read as {full_name}, and not as {common_unit}."
        warnings.warn(message, stacklevel=2)
    return word


def is_compatible(unit: str, target_unit: str) -> bool:
    """Return whether the text `unit` is a valid unit with the dimension of `target_unit`."""
    is_well_formed = len(unit) <= _MAX_TEXT_LENGTH and bool(_UNIT.fullmatch(unit))
    return is_well_formed and _get_root_units(unit) == _get_root_units(target_unit)


@functools.lru_cache(maxsize=2**16)  # a curve's columns are read several times
def convert_scalar(number: float, unit: str, target_unit: str) -> float:
    """Convert `number` from `unit` to `target_unit`, rounded so that 10 µW is exactly 1e-5 W."""
    try:
        with np.errstate(all="ignore"):
            return float(f"{_get_registry().Quantity(number, unit).m_as(target_unit):.14g}")
    except OverflowError:
        return math.inf


@functools.lru_cache(maxsize=256)
def _get_root_units(unit: str) -> Any:
    """Return the root units, or None if unknown. Unlike dimensions, they tell bits from angles."""
    import pint

    try:
        return _get_registry().Quantity(1.0, unit).to_root_units().units
    except pint.PintError, ValueError:
        return None


@functools.cache
def _get_registry() -> Any:
    import pint  # with its definitions, about half a second

    return pint.UnitRegistry()


def _make_quantity_error(name: str, text: str, cause: str) -> SwiptError:
    return SwiptError(f"{name} cannot be {truncate_text(repr(text), _MAX_TEXT_LENGTH)}: {cause}.")
