"""Selecting arrays in MAT files, which must work alike in every version."""

import re
import warnings
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import sample_complex_normal
from hypothesis import given
from hypothesis import strategies as st
from matlab_files import (
    OpaqueObject,
    StructRow,
    append_bytes,
    make_cells,
    pack_array,
    save_mat5,
    save_mat73,
)

from swipt_env import SwiptError, load_trace
from swipt_env.channels.traces.readers import open_variables
from swipt_env.channels.traces.variables import list_entries, select_array

H = sample_complex_normal(np.random.default_rng(0), 3, 5, 2, 4).astype(np.complex64)
AXES = "frame,user,rx,tx"
WRITERS = {"v6": save_mat5, "v7": partial(save_mat5, compress=True), "v7.3": save_mat73}
WRITTEN_BY_MATLAB = sorted(Path(scipy.io.__file__).parent.glob("matlab/tests/data/test*.mat"))


@pytest.fixture(params=WRITERS)
def save_mat(request, tmp_path):
    def write_file(**variables):
        WRITERS[request.param](tmp_path / "h.mat", **variables)
        return tmp_path / "h.mat"

    return write_file


def assert_loads(expected, *arguments, **keywords):
    np.testing.assert_array_equal(
        load_trace(*arguments, scale=1, **keywords), expected, strict=True
    )


def list_file(path):
    with open_variables(path) as root:
        return dict(list_entries(root))


def test_channel_is_found_beside_non_numeric_variables(save_mat):
    settings = {"note": "hello", "mask": np.ones((4, 4), bool), "names": ["a", "b"], "fc": 3.5e9}
    settings |= {
        "log": OpaqueObject("table"),
        "title": OpaqueObject("string"),
        "none": np.zeros((0, 3)),
    }
    path = save_mat(**settings, H=H, settings={"positions": np.ones((5, 3))})
    assert_loads(H, path, AXES)
    for name, message in [
        ("note", "contains (text|MATLAB char)"),
        ("mask", "contains .*logical values"),
        ("names", "contains (text|MATLAB char)"),
        ("log", "contains .*MATLAB (object|table)"),
        ("title", "contains .*MATLAB (object|string)"),
        ("none", "is empty"),
    ]:
        with pytest.raises(SwiptError, match=rf"h\.mat: {name}\S* {message}"):
            load_trace(path, "user,tx", name)


def test_array_with_fewer_axes_than_a_struct_field_is_ambiguous(save_mat):
    with pytest.raises(SwiptError, match=r"variable=.*s\.H \(3, 5, 2, 4\)"):
        load_trace(save_mat(positions=np.ones((5, 3)), s={"H": H}), AXES)


@pytest.mark.parametrize("variable", [None, "s", "s.inner.H", "s/inner/H", "s(1).inner{1}.H"])
def test_nested_field_is_selected(save_mat, variable):
    assert_loads(H, save_mat(s={"fc": 1.0, "inner": [{"H": H, "name": "x"}]}), AXES, variable)


def test_deepmimo_layout(save_mat):
    def make_user(channel, index):
        return {"channel": channel, "loc": np.ones(3), "paths": {"power": np.ones(index + 2)}}

    path = save_mat(
        dataset=[
            {"user": [make_user(h, index) for index, h in enumerate(station)]} for station in H
        ]
    )
    assert list_file(path)["dataset{:}.user{:}.channel"] == (3, 5, 2, 4)
    assert list_file(path)["dataset{:}.user{3}.paths.power"] == (3, 1, 4)
    assert_loads(H[1:2], path, "user,rx,tx,subcarrier", "dataset{2}.user{:}.channel")
    assert_loads(H[1:2], path, "user,rx,tx", "dataset.user.channel", cell=1)
    assert_loads(H[1:2], path, "cell,user,rx,tx", "dataset.user.channel", cell=1)
    assert_loads(H[1:2], path, "cell,user,rx,tx", "dataset{:}.user{:}.channel", cell=1)
    assert_loads(H[2:, 1:4], path, "user,rx,tx", "dataset{end}.user{2:4}.channel")
    assert_loads(H, path, AXES, "dataset.user.channel")


def test_struct_array_and_cell_matrix_stack(save_mat):
    grid = make_cells(list(H.reshape(15, 2, 4)), (3, 5))
    path = save_mat(users=StructRow([{"h": h, "name": "u"} for h in H[0]]), grid=grid)
    assert_loads(H[:1], path, "user,rx,tx", "users(:).h")
    assert_loads(H[:1], path, "user,rx,tx", "users")
    assert_loads(H, path, AXES, "grid")
    assert_loads(H, path, AXES, "grid{:, :}")
    assert_loads(H[1:2], path, "user,rx,tx", "grid{2,:}")
    assert_loads(H[None, 0, 1, :, None], path, "user,tx", "grid{4}")  # column-major


def test_mixed_dtype_cells_and_sparse_matrices_load(save_mat):
    sparse = H[0, :, 0] * (abs(H[0, :, 0]) > 1)
    path = save_mat(
        mixed=[H[0, 0].real, H[0, 1]], sparse=scipy.sparse.csc_array(sparse.astype(complex))
    )
    assert_loads(np.array([[H[0, 0].real, H[0, 1]]]), path, "user,rx,tx", "mixed")
    assert_loads(sparse[None, :, None], path, "user,tx", "sparse")


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("c{0}", "count from 1"),
        ("c[1]", r"no variable 'c\[1\]'\. It contains: c\{"),
        ("c{4}", r"shape \(1, 3\), so the subscripts '4' are invalid"),
        ("c{1,1,1}", "are invalid"),
        ("c{k}", "are invalid"),
        ("c{1:2}.h", r"c\{1:2\}\.h do not stack: element 1 is \(2, 4\), but element 2 is \(5, 4\)"),
        ("c{3}.h", r"c\{3\}\.h is empty"),
        ("c{1}.g", r"no variable 'c\{1\}\.g'\. It contains: c\{1\}\.h \(2, 4\)"),
        ("c{1}.h(1,:)", "users="),
        (7, "no variable '7'"),
    ],
)
def test_invalid_path_raises(save_mat, variable, message):
    path = save_mat(c=[{"h": H[0, 0]}, {"h": H[0, :, 0]}, {"h": np.zeros((0, 0))}])
    with pytest.raises(SwiptError, match=message):
        load_trace(path, "user,tx", variable)


@given(st.lists(st.tuples(st.sampled_from("sca"), st.integers(1, 3)), max_size=4), st.data())
def test_listed_path_selects_the_stored_array(tmp_path_factory, levels, data):
    """Each level is a struct, a cell array or a struct array."""
    lengths = [length for kind, length in levels if kind != "s" and length > 1]
    values = sample_complex_normal(np.random.default_rng(0), *lengths, 2, 3)

    def nest_values(values, levels):
        if not levels:
            return values
        (kind, length), *rest = levels
        if kind == "s":
            return {"note": "text", "x": nest_values(values, rest)}
        items = [nest_values(element, rest) for element in (values if length > 1 else [values])]
        return items if kind == "c" else StructRow([{"x": item} for item in items])

    path = tmp_path_factory.mktemp("nested") / "h.mat"
    WRITERS[data.draw(st.sampled_from(list(WRITERS)))](path, v=nest_values(values, levels))
    with open_variables(path) as root:
        ((listed_path, shape),) = (entry for entry in list_entries(root) if "note" not in entry[0])
        assert shape == values.shape
        for variable in (listed_path, ""):
            np.testing.assert_array_equal(select_array(root, variable, None, 2)[0].read(), values)


def list_scipy_arrays(value, path):
    if scipy.sparse.issparse(value):
        yield path, value.toarray()
    elif value.dtype.hasobject:
        for index, item in enumerate(value.ravel(order="F"), 1):
            for name in value.dtype.names or ():
                step = f"({index})" * (value.size > 1)
                yield from list_scipy_arrays(item[name], f"{path}{step}.{name}")
            if isinstance(item, np.ndarray):
                yield from list_scipy_arrays(item, f"{path}{{{index}}}")
    elif value.dtype.kind in "iufc" and value.size:
        yield path, value


@pytest.mark.skipif(not WRITTEN_BY_MATLAB, reason="SciPy was installed without its test files")
def test_files_written_by_matlab_match_loadmat():
    comparison_count = 0
    for path in WRITTEN_BY_MATLAB:
        if re.search("func|hdf5|bool|matlabstring", path.name):
            continue
        with warnings.catch_warnings(action="ignore"):
            variables = {
                name: value
                for name, value in scipy.io.loadmat(path, spmatrix=False).items()
                if name[:2] != "__"
            }
        with open_variables(path) as root:
            for name, value in variables.items():
                for variable, expected in list_scipy_arrays(value, name):
                    actual = select_array(root, variable, None, 2)[0].read()
                    assert actual.shape == expected.shape, (path, variable)
                    assert np.array_equal(actual, expected), (path, variable)
                    comparison_count += 1
    assert comparison_count > 100


@pytest.mark.parametrize(
    ("matlab_class", "shape", "message"),
    [(1, (2**30, 2**30), "elements"), (2, (2**30, 1), "elements"), (6, (2**30, 9), "entries")],
)
def test_oversized_header_is_rejected_before_reading(tmp_path, matlab_class, shape, message):
    save_mat5(tmp_path / "h.mat")
    append_bytes(tmp_path / "h.mat", pack_array(matlab_class, shape, b"", b"H"))
    with pytest.raises(SwiptError, match=f"{message}.* limit"):
        load_trace(tmp_path / "h.mat", "user,tx")


def test_self_referencing_cell_raises(tmp_path):
    with h5py.File(tmp_path / "h.mat", "w", userblock_size=512) as file:
        dataset = file.create_dataset("c", (2, 1), h5py.ref_dtype)
        dataset[:] = dataset.ref
    with pytest.raises(SwiptError, match="contains no data"):
        load_trace(tmp_path / "h.mat", AXES, "c")


@pytest.mark.parametrize("row_index", [5, 2**40])
def test_sparse_matrix_with_an_invalid_index_raises(tmp_path, row_index):
    save_mat73(tmp_path / "h.mat", H=scipy.sparse.csc_array(np.eye(3)))
    with h5py.File(tmp_path / "h.mat", "a") as file:
        file["H/ir"][1] = row_index
    with pytest.raises(SwiptError, match="damaged"):
        load_trace(tmp_path / "h.mat", "user,tx")


def test_oversized_variable_beside_an_object_blocks_no_other(tmp_path):
    path = tmp_path / "h.mat"
    save_mat5(path, H=H, log=OpaqueObject("table"))
    append_bytes(path, pack_array(6, (2**30, 9), b"", b"huge"))
    assert_loads(H, path, AXES, "H")
    with pytest.raises(SwiptError, match=r"entries.* limit"):
        load_trace(path, "user,tx", "huge")


def test_struct_array_of_settings_is_not_a_candidate(save_mat):
    assert_loads(H, save_mat(H=H, users=StructRow([{"position": np.ones(3)}] * 5)), AXES)
