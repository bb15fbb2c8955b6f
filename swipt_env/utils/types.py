"""Type aliases for NumPy arrays, and the dtypes of records."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Float64Array = NDArray[np.float64]
Complex128Array = NDArray[np.complex128]
Int64Array = NDArray[np.int64]
Float32Array = NDArray[np.float32]
Complex64Array = NDArray[np.complex64]

# Structured arrays. A kernel receives one as a single pointer, and reads its fields by name.
RecordArray = Any
Record = Any  # one element


def make_record_dtype(integer_fields: tuple[str, ...], *float_fields: str) -> np.dtype:
    """Return an aligned record dtype with the int64 fields first, and then the float64 fields."""
    fields = dict.fromkeys(integer_fields, np.int64) | dict.fromkeys(float_fields, float)
    return np.dtype([*fields.items()], align=True)
