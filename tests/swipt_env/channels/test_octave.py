"""Files that Octave wrote from octave/make.m, and corrupted copies of them."""

import contextlib
import gzip
from pathlib import Path

import numpy as np
import pytest

from swipt_env import SwiptError, load_trace
from swipt_env.channels.traces.readers import open_variables
from swipt_env.channels.traces.variables import list_entries, select_array

DATA_DIRECTORY = Path(__file__).parent / "octave"
M = np.array([[1, 2, 3], [4, 5, 6]])
C = M * (1 + 0.5j)
H = np.arange(1, 25).reshape(2, 3, 4, order="F") * (1 + 2j)
EXPECTED_ARRAYS = {
    "H": H,
    "M": M,
    "C": C,
    "narrow": np.float32(M / 10),
    "whole": M,
    "one": [[1 + 2j]],
    "thin": [[1, 0, 0], [0, 0, 2j]],
    "diagonal": 2 * np.eye(2, 3),
    "gaps": [[np.nan, np.nan, np.inf, -np.inf]],
    "shared": [[7, 8]],
    "grid{:,:}": np.multiply.outer(M, M),
    "users(:).h": [C, 2 * C],
    "dataset{1}.user{:}.channel": [k * C for k in range(1, 11)],
}


@pytest.fixture
def hdf5_path(tmp_path):
    (tmp_path / "h.mat").write_bytes(gzip.decompress((DATA_DIRECTORY / "hdf5.mat.gz").read_bytes()))
    return tmp_path / "h.mat"


@pytest.mark.parametrize("file_format", ["text", "windows", "hdf5", "v7"])
def test_arrays_match_the_values_in_octave(file_format, hdf5_path):
    path = (
        hdf5_path if file_format in ("hdf5", "windows") else DATA_DIRECTORY / f"{file_format}.mat"
    )
    if file_format == "windows":
        path.write_text((DATA_DIRECTORY / "text.mat").read_text(), "utf-8-sig", newline="\r\n")
    with open_variables(path) as root:
        entries = dict(list_entries(root))
        for name, expected in EXPECTED_ARRAYS.items():
            assert entries.pop(name) == np.shape(expected)
            np.testing.assert_allclose(select_array(root, name, None, 2)[0].read(), expected, 1e-15)
    assert 0 in entries.pop("empty")
    # A range or a permutation is numeric only in the formats that store it as a full matrix.
    for name, shape in {"steps": (1, 4), "swap": (3, 3)}.items():
        entry = entries.pop(name)
        assert entry == shape or entry.startswith("an Octave")
    assert entries.keys() - {"handle"} == {"note", "rows", "users(:).name", "mask"}
    assert all(isinstance(description, str) for description in entries.values())
    assert np.array_equal(load_trace(path, "frame,user,tx,rx", "H", scale=1)[:, :, 0], H)


def test_comments_and_trailing_spaces_are_ignored(tmp_path):
    lines = ["# name: M", "# type: matrix", "# rows: 2", "# columns: 3", "1 2 3", "4 5 6", "% end"]
    (tmp_path / "h.txt").write_text(" \n".join(lines))
    assert np.array_equal(load_trace(tmp_path / "h.txt", "user,tx", scale=1)[0, :, 0], M)


def test_mat_version_4_loads():
    assert np.array_equal(
        load_trace(DATA_DIRECTORY / "v4.mat", "user,tx", "C", scale=1)[0, :, 0], C
    )


def test_raw_hdf5_path_has_the_axis_order_of_h5py(hdf5_path):
    assert np.array_equal(load_trace(hdf5_path, "tx,user,frame", "H/value", scale=1)[:, :, 0], H)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("matrix\n# rows: 2\n# columns: 2\n 1 2\n 3\n", "damaged"),
        ("matrix\n# rows: 2\n# columns: 2\n 1 2\n 3 4 5\n", "damaged"),
        ("matrix\n# rows: 2\n# columns: 2\n 1 2\n 3 x\n", "damaged"),
        ("matrix\n# rows: 2\n# columns: 2\n 1 2\n 3 4.1", "last number of H is incomplete"),
        ("matrix\n# rows: -2\n# columns: 2\n", r"shape \(-2, 2\)"),
        ("matrix\n# rows: 99999999999\n# columns: 2\n", "entries.* limit"),
        ("range\n# base, limit, increment\n0 1e300 1\n", "no numeric array.* an Octave range"),
        ("cell\n# rows: 99999999999\n# columns: 2\n", "0 of its 199999999998 elements"),
        ("cell\n# rows: 1\n# columns: 1\n# name: c\n# type: " * 2000, "recursion"),
    ],
    ids=lambda text: text[:20],
)
def test_invalid_text_raises_a_short_error(tmp_path, body, message):
    (tmp_path / "h.mat").write_text(f"# name: H\n# type: {body}")
    with pytest.raises(SwiptError, match=message) as error:
        load_trace(tmp_path / "h.mat", "user,tx")
    assert len(str(error.value)) < len(str(tmp_path)) + 500


def read_arrays(path):
    """Return each of the expected arrays that can be read."""
    arrays = {}
    for name in EXPECTED_ARRAYS:
        with contextlib.suppress(SwiptError), open_variables(path) as root:
            arrays[name] = select_array(root, name, None, 2)[0].read()
    return arrays


@pytest.mark.parametrize("file_format", ["text", "v7"])
def test_truncation_never_alters_an_array(tmp_path, file_format):
    content = (DATA_DIRECTORY / f"{file_format}.mat").read_bytes()
    expected = read_arrays(DATA_DIRECTORY / f"{file_format}.mat")
    comparison_count = 0
    for length in np.random.default_rng(0).integers(len(content), size=30):
        (tmp_path / "h.mat").write_bytes(content[:length])
        for name, values in read_arrays(tmp_path / "h.mat").items():
            np.testing.assert_array_equal(values, expected[name], f"{name} at length {length}")
            comparison_count += 1
    assert comparison_count


def test_binary_format_error_suggests_version_7():
    with pytest.raises(SwiptError, match="save -v7"):
        load_trace(DATA_DIRECTORY / "binary.mat", "user,tx")


@pytest.mark.parametrize(("rows", "columns"), [(-22, 1), (-1, -1), (2**31 - 1, 2**20)])
def test_invalid_lengths_in_version_4_raise(tmp_path, rows, columns):
    """Skipping -22 bytes leads back to the same header."""
    header = np.array([50, rows, columns, 0, 2], "<i4").tobytes()
    (tmp_path / "h.mat").write_bytes(header + b"H\0" + bytes(64))
    with pytest.raises(SwiptError, match=r"damaged|memory"):
        load_trace(tmp_path / "h.mat", "user,tx")
