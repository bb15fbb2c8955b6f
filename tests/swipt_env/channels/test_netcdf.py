"""A variable's attributes mean the same in a classic NetCDF file and in one of version 4."""

import h5py
import netCDF4
import numpy as np
import pytest
from scipy.io import netcdf_file

from swipt_env import SwiptError, load_trace

STORED_VALUES = np.arange(-12, 12).reshape(4, 3, 2)
AXES = "frame,user,tx"


def save_classic(path, values, attributes):
    with netcdf_file(path, "w") as file:
        for name, length in zip(AXES.split(","), values.shape, strict=True):
            file.createDimension(name, length)
        variable = file.createVariable("h", values.dtype, AXES.split(","))
        variable[:] = values
        for name, value in attributes.items():
            setattr(variable, name, value)


def save_hdf5(path, values, attributes):
    with h5py.File(path, "w") as file:
        file["h"] = values
        file["h"].attrs.update(attributes)


def save_version_4(path, values, attributes):
    save_hdf5(path, values, attributes)
    with h5py.File(path, "a") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")


def save_early_version_4(path, values, attributes):
    save_hdf5(path, values, attributes)
    with h5py.File(path, "a") as file:
        for axis, name in enumerate(AXES.split(",")):
            file[name] = np.arange(values.shape[axis])
            file[name].make_scale()
            file["h"].dims[axis].attach_scale(file[name])


@pytest.fixture(params=[save_classic, save_version_4, save_early_version_4])
def load_netcdf(request, tmp_path):
    def save_and_load(values, attributes, **options):
        request.param(tmp_path / "h.nc", values, attributes)
        return load_trace(tmp_path / "h.nc", AXES, scale=1, **options)[:, :, 0]

    return save_and_load


@pytest.mark.parametrize(
    ("dtype", "attributes", "expected"),
    [
        ("i2", {"scale_factor": np.array([0.25])}, STORED_VALUES / 4),
        ("i2", {"add_offset": np.float32(40000)}, STORED_VALUES + 40000),
        (
            "f4",
            {"scale_factor": np.float32(0.5), "add_offset": np.float64(3)},
            STORED_VALUES / 2 + 3,
        ),
        ("i1", {"_Unsigned": b"true", "add_offset": -128.0}, STORED_VALUES % 256 - 128),
        ("i2", {"_FillValue": np.int16(99), "valid_range": np.int16([-12, 11])}, STORED_VALUES),
        ("i2", {"scale_factor": 0.25, "valid_range": np.float32([-3, 3])}, STORED_VALUES / 4),
    ],
)
def test_packed_values_are_unpacked(load_netcdf, dtype, attributes, expected):
    np.testing.assert_array_equal(load_netcdf(STORED_VALUES.astype(dtype), attributes), expected)


@pytest.mark.parametrize(
    ("missing_value", "attributes"),
    [
        (np.float32(-9999), {"_FillValue": np.float32([-9999])}),
        (np.int16(-99), {"_FillValue": np.int16(-99), "scale_factor": np.float64(1)}),
        (np.int16(77), {"_FillValue": np.int16(-99), "missing_value": np.int16([66, 77])}),
        (np.float32(-99.9), {"missing_value": np.float64(-99.9)}),
        (np.float32(9.96921e36), {}),
        (np.int16(-32767), {}),
        (np.int16(50), {"valid_range": np.int16([-20, 20])}),
        (np.int16(50), {"valid_max": np.int16(20)}),
        (np.int16(-50), {"valid_min": np.int16(-20)}),
    ],
)
def test_missing_value_is_never_read_as_a_gain(load_netcdf, missing_value, attributes):
    values = STORED_VALUES.astype(missing_value.dtype)
    values[2, 1, 0] = missing_value
    with pytest.raises(SwiptError, match=r"missing value.* at frame 2, user 1"):
        load_netcdf(values, attributes)
    np.testing.assert_array_equal(load_netcdf(values, attributes, frames=":2"), STORED_VALUES[:2])


def test_complex_records_are_unpacked_and_masked(tmp_path):
    values = np.rec.fromarrays([STORED_VALUES, -STORED_VALUES], [("r", "i2"), ("i", "i2")])
    save_version_4(tmp_path / "h.nc", values, {"scale_factor": 0.5, "_FillValue": values[3, 0, :1]})
    trace = load_trace(tmp_path / "h.nc", AXES, scale=1, frames=":3")
    np.testing.assert_array_equal(trace[:, :, 0], STORED_VALUES[:3] * (0.5 - 0.5j))
    with pytest.raises(SwiptError, match="at frame 3, user 0"):
        load_trace(tmp_path / "h.nc", AXES)


def test_netcdf_with_an_hdf5_suffix_is_unpacked(tmp_path):
    save_version_4(tmp_path / "h.h5", STORED_VALUES, {"scale_factor": 0.5})
    np.testing.assert_array_equal(
        load_trace(tmp_path / "h.h5", AXES, scale=1)[:, :, 0], STORED_VALUES / 2
    )


@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize("comment_length", [1, 4000])
def test_only_data_variable_is_found_and_truncation_raises(tmp_path, file_format, comment_length):
    path = tmp_path / "h.nc"
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        file.comment = "x" * comment_length
        for name, length in zip(AXES.split(","), STORED_VALUES.shape, strict=True):
            file.createDimension(name, length)
            file.createVariable(name, "i4", (name,))[:] = np.arange(length)
        file.createVariable("position", "f4", ("user", "tx"))[:] = 1
        channel = file.createVariable("h", "f8", AXES.split(","))
        channel.coordinates = "position"
        channel[:] = STORED_VALUES
    np.testing.assert_array_equal(load_trace(path, AXES, scale=1)[:, :, 0], STORED_VALUES)
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(SwiptError, match=r"h\.nc: the file is damaged"):
        load_trace(path, AXES)


def test_hdf5_dimension_scale_is_not_a_candidate(tmp_path):
    save_early_version_4(tmp_path / "h.h5", STORED_VALUES, {})
    np.testing.assert_array_equal(
        load_trace(tmp_path / "h.h5", AXES, scale=1)[:, :, 0], STORED_VALUES
    )


def test_plain_hdf5_is_unpacked_and_masked(tmp_path):
    save_hdf5(tmp_path / "fill.h5", STORED_VALUES, {"_FillValue": STORED_VALUES[1, 0, 0]})
    with pytest.raises(SwiptError, match="at frame 1, user 0"):
        load_trace(tmp_path / "fill.h5", AXES)
    save_hdf5(tmp_path / "h.h5", 2 * STORED_VALUES, {"scale_factor": 0.5})
    trace = load_trace(tmp_path / "h.h5", AXES, scale=1)
    np.testing.assert_array_equal(trace[:, :, 0], STORED_VALUES)
