"""Conversion of user-supplied arrays. `np.asarray` alone would discard units and masks.

An array argument may be a list, a pandas `Series`, or a variable of xarray or netCDF4. Its unit,
from pint, astropy, a `units` attribute or text such as "50 µW", is converted, and a wrong dimension
is an error. A masked element is an error too, so fill it first.

Where powers have no fixed unit, only plain numbers are accepted. That applies to `allocate` and
`rate_power_region`, and to `AmbientEnergy` and `add_energy` if the scenario counts power in
multiples of the noise.
"""

import hashlib
import weakref
from typing import Any

import numpy as np

from swipt_env.utils import units
from swipt_env.utils.errors import SwiptError

_UNITLESS_SCALAR_TYPES = frozenset({int, float, complex, np.int64, np.float64})


def convert_to_array(name: str, value: Any, unit: str | None = None) -> np.ndarray:
    """Convert `value` to a base-class array in `unit`. An `ndarray` is returned without a copy.

    Args:
        name: The parameter name for error messages.
        value: An array-like. It or its elements may have a unit: a quantity of pint or astropy,
            a variable of xarray or netCDF4 with the attribute `units`, or text such as "50 uW".
        unit: The unit of the result, such as "W", or "" for a ratio. None accepts no unit.

    Returns:
        The array, whose dtype and shape the caller validates. It is empty, with dtype object, if
        `value` is ragged or cannot be converted.

    Raises:
        SwiptError: If an element is masked, or its unit cannot be converted to `unit`.
    """
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value
    try:
        return np.asarray(_strip_metadata(name, value, unit))
    except SwiptError:
        raise
    except TypeError, ValueError, RuntimeError:  # ragged, cyclic, or a tensor with a gradient
        return np.empty(0, object)


def _strip_metadata(name: str, value: Any, unit: str | None) -> Any:
    """Convert units and check masks in `value` and in its nested sequences."""
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value
    if isinstance(value, (list, tuple)):
        if _UNITLESS_SCALAR_TYPES.issuperset(map(type, value)):
            return value
        return [_strip_metadata(name, item, unit) for item in value]
    if isinstance(value, str):
        return value if unit is None else units.convert_to_number(name, value, unit)
    magnitude, source_unit = units.split_quantity(value)
    array = np.asanyarray(magnitude)
    if type(array) is not np.ndarray:
        check_unmasked(name, array)
        array = np.asarray(array)
    if source_unit:
        return units.convert_array(name, array, source_unit, unit)
    if array.dtype == object and array.ndim:
        return _strip_metadata(name, array.tolist(), unit)
    return array


def check_unmasked(name: str, array: Any) -> None:
    """Raise a `SwiptError` that names the first masked element of `array`, if there is one."""
    mask = getattr(np.asanyarray(array), "mask", False)
    if np.any(mask):
        index = np.argwhere(mask)[0].tolist()
        raise SwiptError(
            f"{name} has a masked (missing) value{f' at index {index}' if index else ''}. "
            "Replace the masked values first, for example with .filled(0)."
        )


class SharedArray(np.ndarray):
    """A read-only array that a deep copy shares. Gymnasium deep-copies constructor arguments."""

    def __deepcopy__(self, memo: Any) -> SharedArray:
        return self.copy() if self.flags.writeable else self


_shared_arrays: weakref.WeakValueDictionary[Any, SharedArray] = weakref.WeakValueDictionary()


def share_array(array: np.ndarray) -> SharedArray:
    """Return a read-only copy of `array`. Calls with equal arrays return the same copy.

    Training calls a user's environment function once per environment, with the same data.
    """
    key = array.shape, array.dtype, hashlib.sha256(np.ascontiguousarray(array).data).digest()
    shared = _shared_arrays.get(key)
    if shared is None:
        shared = _shared_arrays[key] = array.view(SharedArray).copy()
        shared.flags.writeable = False
    return shared
