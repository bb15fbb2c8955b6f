"""The conversion of user-supplied arrays."""

import netCDF4
import numpy as np
import pandas as pd
import pint
import pytest

from swipt_env import SwiptError
from swipt_env.utils.arrays import convert_to_array

Quantity = pint.Quantity
MASKED = np.ma.masked_equal([1.0, 9999.0], 9999.0)


@pytest.mark.parametrize(
    "value",
    [
        [1e-3, 1e-2],
        Quantity([1, 10], "mW"),
        Quantity([0, 10], "dBm"),
        Quantity(np.ma.array([1, 10]), "mW"),
        [Quantity(1000, "uW"), 0.01],
        ("1 mW", "10 dBm"),
        pd.Series([1e-3, 1e-2], dtype=object),
        pd.Series([Quantity(1, "mW"), Quantity(10, "mW")]),
        np.ma.array([1e-3, 1e-2], mask=False),
    ],
)
def test_convert_to_array_returns_watts(value):
    array = convert_to_array("power", value, "W")
    assert type(array) is np.ndarray
    np.testing.assert_allclose(array, [1e-3, 1e-2], rtol=1e-12)


def test_convert_to_array_converts_products_and_ratios():
    energy = Quantity(2, "mW") * Quantity(3, "s")
    assert convert_to_array("energy", energy, "J") == pytest.approx(6e-3)
    assert convert_to_array("probability", Quantity(25, "%"), "") == pytest.approx(0.25)
    assert convert_to_array("weights", Quantity(2.0, "")) == 2.0


@pytest.mark.parametrize(
    "value", [MASKED, [MASKED, MASKED], [1.0, np.ma.masked], Quantity(MASKED, "W"), np.ma.masked]
)
def test_convert_to_array_rejects_masked_values(value):
    with pytest.raises(SwiptError, match="power has a masked"):
        convert_to_array("power", value, "W")


@pytest.mark.parametrize("unit", ["W", "", None])
def test_convert_to_array_rejects_incompatible_unit(unit):
    with pytest.raises(SwiptError, match="power has the unit 'meter'"):
        convert_to_array("power", Quantity([1.0], "m"), unit)


def test_convert_to_array_applies_netcdf_unit_and_mask(tmp_path):
    with netCDF4.Dataset(tmp_path / "solar.nc", "w") as dataset:
        dataset.createDimension("time", 2)
        variable = dataset.createVariable("power", "f8", ("time",), fill_value=9999.0)
        variable.units = "mW"
        variable[:] = [1.0, 2.0]
        np.testing.assert_allclose(convert_to_array("power", variable, "W"), [1e-3, 2e-3])
        variable[:] = MASKED
        with pytest.raises(SwiptError, match=r"masked \(missing\) value at index \[1\]"):
            convert_to_array("power", variable, "W")


def test_convert_to_array_returns_object_dtype_for_ragged_or_cyclic_input():
    assert convert_to_array("power", [[1, 2], [3]]).dtype == object
    cyclic = []
    cyclic += [cyclic, cyclic]
    assert convert_to_array("power", cyclic).dtype == object
