"""Readers that return a channel file's variables as nested dictionaries.

A reader registers its open files with `stack`, since arrays are read after it returns.
"""

import contextlib
import math
import re
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from swipt_env.channels.traces import octave
from swipt_env.channels.traces.variables import (
    MAX_ELEMENTS,
    Node,
    Shape,
    StoredArray,
    Struct,
    make_cell_array,
    make_struct_array,
)
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.limits import MAX_TRACE_ENTRIES, check_count

_COMPLEX_FIELD_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))
_PACKING_ATTRIBUTES = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
_NUMERIC_CLASS = re.compile(r"double|single|u?int\d+")
_HDF5_SIGNATURE = b"\x89HDF"
_MAT_73_HEADER_SIZE = 512
_RENAME_ADVICE = (
    "The suffix selects the reader. Rename the file to .npy (np.save), .npz (np.savez), .mat "
    "(MATLAB or Octave), .h5 (HDF5) or .nc (NetCDF), and update channel.path in any stored "
    "settings. Convert other formats with np.save. Pickles and PyTorch files are never read."
)


@contextlib.contextmanager
def open_variables(path: Path, variable: str = "") -> Iterator[dict[str, Node]]:
    """Open a channel file with the reader that its suffix selects.

    Args:
        path: The file.
        variable: The path that the caller will select. In an HDF5 file from Octave, a path such
            as "H/value" addresses the raw dataset.

    Raises:
        SwiptError: For any failure while the file is open. The message names the file.
    """
    try:
        if not path.is_file():
            raise SwiptError("this is a directory." if path.is_dir() else "no such file.")
        with contextlib.ExitStack() as stack:
            match path.suffix.lower():
                case ".npy":
                    values = np.lib.format.open_memmap(path, "r")
                    yield {"array": _describe_array(values.shape, values.dtype, lambda: values)}
                case ".npz":
                    yield _read_npz(path, stack)
                case ".nc" | ".nc4" | ".cdf" | ".netcdf":
                    yield _read_netcdf(path, stack)
                case ".h5" | ".hdf5" | ".hdf" | ".he5":
                    yield _read_hdf5(path, stack, variable)
                case ".mat" | ".txt" | ".dat" | "":
                    yield _read_mat(path, stack, variable)
                case suffix:
                    raise SwiptError(f"the suffix {suffix!r} is not supported. {_RENAME_ADVICE}")
    except SwiptError as error:
        raise SwiptError(f"{path}: {error}") from None
    except MemoryError:
        raise SwiptError(f"{path}: there is not enough memory to read it.") from None
    except Exception as error:  # each library has different exception types
        raise SwiptError(
            f"{path}: the file is damaged, or is not in the format of its suffix ({error}). "
            f"{_RENAME_ADVICE}"
        ) from error


def _describe_array(shape: Shape, dtype: np.dtype, read: Callable[[], np.ndarray]) -> Node:
    """Return a `StoredArray` for a numeric `dtype`, and a description for any other."""
    scalar_type = dtype[0] if dtype.names in _COMPLEX_FIELD_NAMES else dtype
    if scalar_type.kind in "iufc":
        return StoredArray(shape, lambda: _join_complex_fields(read()))
    return "text" if dtype.kind in "SU" else f"{dtype} values"


def _join_complex_fields(values: np.ndarray) -> np.ndarray:
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names else values


def _read_npz(path: Path, stack: contextlib.ExitStack) -> dict[str, Node]:
    """List the members from their headers, since `np.load` would decompress each whole array."""
    npy = np.lib.format
    archive: Any = np.lib.npyio.NpzFile(stack.enter_context(path.open("rb")), allow_pickle=False)
    members = {}
    for name in archive.zip.namelist():
        if name.endswith(".npy"):
            with archive.zip.open(name) as file:
                is_version_1 = npy.read_magic(file) == (1, 0)
                read_header = (
                    npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
                )
                shape, _, dtype = read_header(file)
            node = _describe_array(shape, dtype, partial(archive.get, name))
            members[name.removesuffix(".npy")] = node
    return members


def _read_mat(path: Path, stack: contextlib.ExitStack, variable: str) -> dict[str, Node]:
    """Read any of the formats that MATLAB and Octave save under the suffix .mat."""
    file = stack.enter_context(path.open("rb"))
    header = file.read(2 * _MAT_73_HEADER_SIZE)
    if _HDF5_SIGNATURE in (header[:4], header[_MAT_73_HEADER_SIZE:][:4]):
        return _read_hdf5(path, stack, variable)
    if re.match(rb"(\xef\xbb\xbf)?\s*[#%]", header):
        return octave.parse_text(path.read_bytes().decode("latin-1"))
    if header.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise SwiptError("Octave's -binary and -zip formats are not supported. Use save -v7.")
    if 0 in header[:4]:  # version 4, on which whosmat never returns if a length is negative
        return Struct({name: _convert_mat(value) for name, value in _load_mat(file).items()})
    return _read_mat_5(file)


def _load_mat(file: IO[bytes], *names: str) -> dict[str, Any]:
    from scipy.io import loadmat

    return loadmat(file, spmatrix=False, variable_names=names or None)


def _read_mat_5(file: IO[bytes]) -> Struct:
    """List the variables from their headers. Each is loaded on first use."""
    from scipy.io import matlab

    def load_variable(name: str) -> Any:
        return _load_mat(file, name)[name]

    def convert_variable(name: str, shape: Shape, class_name: str) -> Node:
        if _NUMERIC_CLASS.fullmatch(class_name):
            return StoredArray(shape, partial(load_variable, name))
        if class_name == "logical":
            return "logical values"
        if class_name in ("cell", "struct"):
            check_count(math.prod(shape), "elements of a cell or struct array", MAX_ELEMENTS)
        return _convert_mat(load_variable(name))

    try:
        headers = matlab.whosmat(file)
    except TypeError:  # whosmat fails on an object such as a table, so list each variable alone
        parts = matlab.varmats_from_mat(file)
        if len(parts) == 1:
            return Struct({parts[0][0]: "a MATLAB object"})
        return Struct(item for _, part in parts for item in _read_mat_5(part).items())
    return Struct(
        (header[0], cache(partial(convert_variable, *header)))
        for header in headers
        if header[0] != "__function_workspace__"
    )


def _convert_mat(value: Any) -> Node:
    """Convert a value from `scipy.io.loadmat` to a node."""
    if hasattr(value, "toarray"):
        return StoredArray(value.shape, value.toarray)
    if value is None or type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return "a MATLAB object"
    if value.dtype.names:
        return make_struct_array({name: _convert_mat(value[name]) for name in value.dtype.names})
    if value.dtype == object:
        return make_cell_array(value.shape, (partial(_convert_mat, v) for v in value.ravel("F")))
    return _describe_array(value.shape, value.dtype, lambda: value)


def _read_hdf5(path: Path, stack: contextlib.ExitStack, variable: str) -> dict[str, Node]:
    try:
        import h5py
    except ImportError:
        raise SwiptError(
            "reading an HDF5 or MAT v7.3 file requires h5py, which is not installed. "
            "If it has no build for your Python, use Python 3.14."
        ) from None

    file = stack.enter_context(h5py.File(path, "r"))
    if "_NCProperties" in file.attrs:
        return _read_netcdf(path, stack)
    first_member = next(iter(_list_members(file)), None)
    is_octave = first_member and "OCTAVE_NEW_FORMAT" in file[first_member].attrs
    if is_octave and not variable.endswith("/value"):
        return _convert_octave_group(file)
    return _convert_hdf5(file, file.name, file.userblock_size == _MAT_73_HEADER_SIZE, ())


def _list_members(group: Any) -> list[str]:
    """List a group's members, without soft links, external links and MATLAB's internal groups."""
    from h5py import HardLink

    names = [name for name in group if name not in ("#refs#", "#subsystem#")]
    return [name for name in names if isinstance(group.get(name, getlink=True), HardLink)]


def _convert_hdf5(parent: Any, key: Any, is_matlab: bool, ancestors: tuple[Any, ...]) -> Node:
    """Convert `parent[key]` to a node. MATLAB stores arrays with their axes reversed."""
    import h5py

    item = parent[key]
    if item in ancestors or isinstance(item, h5py.Datatype):
        return "no data"
    attributes = item.attrs
    class_name = np.asarray(attributes.get("MATLAB_class", "")).astype(str).item()
    is_matlab = is_matlab or bool(class_name)
    is_group = isinstance(item, h5py.Group)
    if class_name not in ("", "cell", "struct") and not _NUMERIC_CLASS.fullmatch(class_name):
        return f"MATLAB {class_name} values"
    if attributes.get("MATLAB_empty"):
        return np.empty((0, 0), object)
    if "MATLAB_sparse" in attributes:
        return _convert_sparse(item, attributes["MATLAB_sparse"], "ir", "jc")

    def defer_child(key: Any) -> Node:
        return partial(
            _convert_hdf5, item if is_group else item.file, key, is_matlab, (*ancestors, item)
        )

    if is_group:
        members = {name: defer_child(name) for name in _list_members(item)}
        # A struct array stores each field as an array of references that has no class.
        if class_name and not any(
            "MATLAB_class" in item[name].attrs for name in islice(members, 1)
        ):
            return make_struct_array({name: convert() for name, convert in members.items()})
        return Struct(members) if is_matlab else members
    if is_matlab and h5py.check_ref_dtype(item.dtype):
        check_count(item.size, "elements of a cell or struct array", MAX_ELEMENTS)
        references = item[...].T
        return make_cell_array(references.shape, map(defer_child, references.ravel("F")))
    if item.shape is None or item.is_scale or h5py.check_enum_dtype(item.dtype):
        return "labels or coordinates"

    def read_dataset() -> np.ndarray:
        values = _read_dataset(item)
        if _PACKING_ATTRIBUTES.intersection(attributes):
            values = _unpack_values(values, attributes)
        return values.T if is_matlab else values

    return _describe_array(item.shape[::-1] if is_matlab else item.shape, item.dtype, read_dataset)


def _read_dataset(dataset: Any) -> np.ndarray:
    """Read an HDF5 dataset, after checking its size and dtype."""
    check_count(dataset.size, "entries", MAX_TRACE_ENTRIES)
    fields = dataset.dtype.fields or {}
    if sum(field[0].itemsize for field in fields.values()) > dataset.dtype.itemsize:
        raise ValueError("the fields of its dtype overlap")  # h5py would write past its buffer
    return dataset[...]


def _convert_sparse(group: Any, row_count: Any, rows_name: str, offsets_name: str) -> StoredArray:
    """Convert a matrix in compressed sparse column format. An all-zero one has only offsets."""
    shape = (int(row_count), group[offsets_name].size - 1)

    def read_matrix() -> np.ndarray:
        from scipy.sparse import csc_array

        arrays = tuple(
            _join_complex_fields(_read_dataset(group[name])).ravel()
            if name in group
            else np.zeros(0)
            for name in ("data", rows_name, offsets_name)
        )
        matrix = csc_array(arrays, shape)
        matrix.check_format()  # `toarray` does not check the indexes
        return matrix.toarray()

    return StoredArray(shape, read_matrix)


def _convert_octave_group(group: Any) -> Struct:
    return Struct({name: partial(_convert_octave, group, name) for name in _list_members(group)})


def _convert_octave(parent: Any, name: str) -> Node:
    """Convert a variable of Octave's save -hdf5, which is a group of a type name and a value."""
    group = parent[name]
    type_name = group["type"][()].decode()
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return np.empty((0, 0), object)
    value = group.get("value")
    if type_name == "cell":
        shape = tuple(value["dims"][()][::-1].tolist())
        size = math.prod(shape)
        keys = (f"_{index:0{len(str(size))}}" for index in range(size))
        return make_cell_array(shape, (partial(_convert_octave, value, key) for key in keys))
    if type_name == "scalar struct":
        return _convert_octave_group(value)
    if type_name == "struct":
        return make_struct_array({key: _convert_octave(value, key) for key in value})
    if not octave.NUMERIC_TYPE.fullmatch(type_name):
        return f"an Octave {type_name}"
    if "sparse" in type_name:
        return _convert_sparse(value, value["nr"][()], "ridx", "cidx")
    shape = value.shape[::-1] or (1, 1)
    return _describe_array(shape, value.dtype, lambda: _read_dataset(value).T.reshape(shape))


def _read_netcdf(path: Path, stack: contextlib.ExitStack) -> dict[str, Node]:
    import netCDF4

    dataset = stack.enter_context(netCDF4.Dataset(path.resolve()))
    if dataset.data_model == "NETCDF3_64BIT_DATA":
        raise SwiptError("the CDF-5 format is not supported. Convert it with nccopy -k nc4.")
    if dataset.disk_format == "NETCDF3":
        from scipy.io import netcdf_file

        # netCDF4 reads the missing end of a truncated classic file as zeros, whereas SciPy raises.
        with warnings.catch_warnings(action="ignore"):
            netcdf_file(path, mmap=True).close()
    dataset.set_auto_maskandscale(False)
    return _convert_netcdf(dataset)


def _convert_netcdf(group: Any) -> dict[str, Node]:
    members: dict[str, Node] = {
        name: _convert_netcdf(child) for name, child in group.groups.items()
    }
    # The CF conventions name a variable's auxiliary coordinates and cell bounds in attributes.
    coordinate_names = {
        name
        for variable in group.variables.values()
        for key in ("coordinates", "bounds")
        for name in str(getattr(variable, key, "")).split()
    }
    for name, variable in group.variables.items():
        if name in coordinate_names or variable.dimensions == (name,):
            members[name] = "coordinates"
        else:
            read = partial(_unpack_values, variable, vars(variable))
            members[name] = _describe_array(variable.shape, np.dtype(variable.dtype), read)
    return members


def _unpack_values(variable: Any, attributes: Any) -> np.ndarray:
    """Apply the CF packing attributes in float64, and replace missing values by NaN.

    netCDF4's unpacking skips complex variables, ignores a `missing_value` of a wider dtype,
    and rounds to float32 if `scale_factor` has that dtype.
    """
    from netCDF4 import default_fillvals

    values = _join_complex_fields(np.asarray(variable[...]))
    default_fill = default_fillvals.get(values.dtype.str[1:], ()) if values.itemsize > 1 else ()
    if values.dtype.kind == "i" and attributes.get("_Unsigned") == "true":
        values = values.astype(f"u{values.itemsize}")
        default_fill = ()
    is_packed = "scale_factor" in attributes or "add_offset" in attributes

    def get_attribute(name: str, default: Any = ()) -> np.ndarray:
        attribute = _join_complex_fields(np.ravel(attributes.get(name, default)))
        if values.dtype.kind in "iu" and attribute.dtype.kind == "f":
            # On packed integers, a float range refers to the unpacked values.
            return attribute[:0] if is_packed and name.startswith("valid") else attribute
        return attribute.astype(values.dtype)

    is_missing = np.isin(
        values, [*get_attribute("_FillValue", default_fill), *get_attribute("missing_value")]
    )
    for minimum in (*get_attribute("valid_range")[:1], *get_attribute("valid_min")):
        is_missing |= values < minimum
    for maximum in (*get_attribute("valid_range")[1:], *get_attribute("valid_max")):
        is_missing |= values > maximum
    if is_packed:
        scale = np.float64(attributes.get("scale_factor", 1))
        values = values * scale + np.float64(attributes.get("add_offset", 0))
    return np.where(is_missing, np.nan, values) if is_missing.any() else values
