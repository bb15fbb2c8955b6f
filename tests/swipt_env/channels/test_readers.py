"""Selecting a reader by suffix, HDF5 files, and input that is not a numeric array."""

import pickle
import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from helpers import sample_complex_normal
from matlab_files import save_mat5, save_mat73

from swipt_env import SwiptError, load_scenario, load_trace

H = np.arange(1.0, 7).reshape(2, 3)
OCTAVE_DIRECTORY = Path(__file__).parent / "octave"
INSPECT_WITHOUT_H5PY = """
import sys
sys.modules["h5py"] = None
from swipt_bench.cli.main import main

assert not {"torch", "matplotlib"} & sys.modules.keys()
for arguments in sys.argv[1:]:
    try:
        main(["inspect", *arguments.split("|")])
    except SystemExit as exit_request:
        print("status", exit_request.code)
"""


def test_only_hdf5_files_require_h5py(tmp_path):
    np.save(tmp_path / "h.npy", H)
    np.savez(tmp_path / "h.npz", H=H)
    save_mat5(tmp_path / "h.mat", H=H)
    save_mat73(tmp_path / "v73.mat", H=H)
    with netCDF4.Dataset(tmp_path / "h.nc", "w") as file:
        dimensions = [file.createDimension("user", 2), file.createDimension("tx", 3)]
        file.createVariable("H", "f8", dimensions)[:] = H
    names = ["h.npy", "h.npz", "h.mat", "h.nc", "v73.mat"]
    arguments = [f"{OCTAVE_DIRECTORY / 'text.mat'}|--variable|M|--axes|user,tx", "h.mat"]
    arguments += [f"{name}|--axes|user,tx" for name in names]
    command = [sys.executable, "-c", INSPECT_WITHOUT_H5PY, *arguments]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.count("status 0") == 6
    assert result.stdout.endswith("status 2\n")
    assert "v73.mat: reading an HDF5 or MAT v7.3 file requires h5py" in result.stderr


@pytest.mark.parametrize("name", ["h.pt", "h.pkl", "h.csv", "h.mat.gz"])
def test_unsupported_suffix_raises(tmp_path, name):
    (tmp_path / name).write_bytes(pickle.dumps(H))
    with pytest.raises(SwiptError, match=rf"{name}: the suffix .* is not supported.*np\.save"):
        load_trace(tmp_path / name, "user,tx")


@pytest.mark.parametrize("name", ["h", "h.dat", "h.bin", "h.mat", "h.npy.1"])
def test_misnamed_file_in_stored_settings_loads_after_the_suggested_rename(tmp_path, name):
    path = tmp_path / "h.npy"
    np.save(path, H)
    expected = load_scenario("small", channel=load_trace(path, "user,tx"))
    stored_channel = expected.to_dict()["channel"]
    misnamed_path = path.rename(tmp_path / name)
    with pytest.raises(SwiptError, match=r"Rename the file to \.npy \(np\.save\).*channel\.path"):
        load_scenario("small", channel=stored_channel | {"path": str(misnamed_path)})
    misnamed_path.rename(path)
    assert load_scenario("small", channel=stored_channel) == expected


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "h.mat", "h.h5", "h.nc"])
@pytest.mark.parametrize(
    "content", [b"", b"1,2,3\n4,5,6\n" * 20, H.tobytes(), pickle.dumps(H)], ids=len
)
def test_content_that_does_not_match_the_suffix_raises(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(SwiptError, match=f"{name}: .* not in the format of its suffix"):
        load_trace(tmp_path / name, "user,tx")


@pytest.mark.parametrize("name_format", ["ue_{}/H", "run/{}/H", "H{}"])
def test_numbered_members_stack_in_numeric_order(tmp_path, run_swipt, name_format):
    channels = sample_complex_normal(np.random.default_rng(0), 12, 3, 4)
    path = tmp_path / "h.h5"
    with h5py.File(path, "w") as file:
        for user, channel in enumerate(channels):
            file[name_format.format(user)] = channel
    variable = name_format.format("#{:}")
    listing = run_swipt("inspect", path)[1]
    assert variable in listing
    assert "(12, 3, 4)" in listing
    stack = load_trace(path, "user,rx,tx", variable, scale=1)
    assert stack[0] == pytest.approx(channels, abs=1e-6)
    member = load_trace(path, "user,tx", name_format.format(10), scale=1)
    assert member[0, :, 0] == pytest.approx(channels[10])


def test_numbered_members_of_different_shapes_do_not_stack(tmp_path, run_swipt):
    path = tmp_path / "h.h5"
    with h5py.File(path, "w") as file:
        file.update(H1=np.ones((2, 3)), H2=np.ones((2, 4)))
    assert "#" not in run_swipt("inspect", path)[1]
    with pytest.raises(SwiptError, match="do not stack"):
        load_trace(path, "frame,user,tx", "H#{:}")


@pytest.mark.parametrize(
    ("values", "description"),
    [
        (H > 2, "bool values"),
        (H.astype("S3"), "text"),
        (H.astype("m8[s]"), "timedelta64"),
        (np.zeros((2, 3), [("x", float), ("y", float)]), ".*'x'"),
        (np.zeros((2, 3), [("real", "S1"), ("imag", "S1")]), ".*'real'"),
    ],
)
def test_non_numeric_array_raises(tmp_path, values, description):
    np.save(tmp_path / "h.npy", values)
    with pytest.raises(SwiptError, match=f"no numeric array. It contains: array {description}"):
        load_trace(tmp_path / "h.npy", "user,tx")


def test_hdf5_names_links_and_enumerations(tmp_path):
    path = tmp_path / "h.h5"
    with h5py.File(path, "w") as file:
        file["runs/snr=2.5 (dB)/H"] = H.astype(">f4")
        file["runs/cycle"] = file["runs"]
        file["soft"] = h5py.SoftLink("/missing")
        file["external"] = h5py.ExternalLink("other.h5", "H")
        file["text"] = "words"
        file.create_dataset("labels", (2, 3), h5py.enum_dtype({"los": 0, "nlos": 1}))
    for variable in (None, "runs", "/runs/snr=2.5 (dB)/H"):
        assert np.array_equal(load_trace(path, "user,tx", variable, scale=1)[0, :, 0], H)
    with pytest.raises(SwiptError, match="contains labels"):
        load_trace(path, "user,tx", "labels")


def test_corrupted_compound_dtype_raises(tmp_path):
    path = tmp_path / "h.h5"
    with h5py.File(path, "w") as file:
        file["H"] = np.zeros((2, 3), [("real", "<f8"), ("imag", "<f8")])
    # The sizes of a double's exponent and mantissa, and then its bias.
    path.write_bytes(path.read_bytes().replace(b"\x0b\0\x34\xff", b"\x0b\0\x34\xd7", 1))
    with pytest.raises(SwiptError, match="damaged"):
        load_trace(path, "user,tx")
