"""Writers of MATLAB files. A list or an object array is a cell array, and a dict is a struct."""

import itertools
import struct
from typing import NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse


class StructRow(NamedTuple):
    """A row of structs."""

    elements: list


class OpaqueObject(NamedTuple):
    """An object such as a string or a table."""

    type_name: str


OBJECT_IDS = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T


def make_cells(items, shape=None):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape or (1, -1))


def pack_element(type_name, data):
    return struct.pack("<II", type_name, len(data)) + data + bytes(-len(data) % 8)


def pack_array(matlab_class, shape, body, name=b""):
    """Return the bytes of an array element of a version 5 file."""
    flags = pack_element(6, struct.pack("<II", matlab_class, 0))
    return pack_element(
        14, flags + pack_element(5, np.int32(shape).tobytes()) + pack_element(1, name) + body
    )


def append_bytes(path, content):
    path.write_bytes(path.read_bytes() + content)


def save_mat5(path, compress=False, **variables):
    def convert_value(value):
        if isinstance(value, dict):
            return {name: convert_value(field) for name, field in value.items()}
        if isinstance(value, StructRow):
            array = np.empty(
                (1, len(value.elements)), [(name, object) for name in value.elements[0]]
            )
            for index, fields in enumerate(value.elements):
                array[0, index] = tuple(convert_value(fields).values())
            return array
        value = make_cells(value) if isinstance(value, list) else value
        if isinstance(value, np.ndarray) and value.dtype == object:
            return make_cells([convert_value(item) for item in value.flat], value.shape)
        return value

    objects = {name: value for name, value in variables.items() if isinstance(value, OpaqueObject)}
    arrays = {name: value for name, value in variables.items() if name not in objects}
    scipy.io.savemat(path, convert_value(arrays), do_compression=compress)
    for name, value in objects.items():
        names = b"".join(pack_element(1, text.encode()) for text in (name, "MCOS", value.type_name))
        ids = pack_array(13, OBJECT_IDS.shape, pack_element(6, OBJECT_IDS.tobytes()))
        append_bytes(
            path, pack_element(14, pack_element(6, struct.pack("<II", 17, 0)) + names + ids)
        )
    if objects:  # their contents, in a nameless array
        append_bytes(path, pack_array(9, (1, 8), pack_element(2, bytes(8))))


def save_mat73(path, **variables):
    def split_complex(values):
        if values.dtype.kind != "c":
            return values
        return np.ascontiguousarray(values, complex).view([("real", float), ("imag", float)])

    def store_references(group, name, items):
        stored = [
            store_value(file, f"#refs#/{next(reference_counter)}", item).ref
            for item in items.T.flat
        ]
        data = np.array(stored, h5py.ref_dtype).reshape(items.T.shape)
        return group.create_dataset(name, data=data, dtype=h5py.ref_dtype)

    def store_value(group, name, value):
        value = make_cells(value) if isinstance(value, list) else value
        type_name = "double"
        attributes = {}
        if isinstance(value, dict):
            item = group.create_group(name)
            type_name = "struct"
            for field, content in value.items():
                store_value(item, field, content)
        elif isinstance(value, StructRow):
            item = group.create_group(name)
            type_name = "struct"
            for field in value.elements[0]:
                store_references(
                    item, field, make_cells([fields[field] for fields in value.elements])
                )
        elif isinstance(value, OpaqueObject):
            item = group.create_dataset(name, data=OBJECT_IDS.T)
            type_name = value.type_name
            attributes = {"MATLAB_object_decode": np.int32(3)}
        elif isinstance(value, str):
            item = group.create_dataset(
                name, data=np.uint16([[ord(character)] for character in value])
            )
            type_name = "char"
        elif scipy.sparse.issparse(value):
            item = group.create_group(name)
            attributes = {"MATLAB_sparse": np.uint64(value.shape[0])}
            item.update(data=split_complex(value.data), ir=np.uint64(value.indices))
            item["jc"] = np.uint64(value.indptr)
        elif (value := np.atleast_2d(value)).size == 0:
            item = group.create_dataset(name, data=np.uint64(value.shape))
            attributes = {"MATLAB_empty": np.uint8(1)}
        elif value.dtype == object:
            item = store_references(group, name, value)
            type_name = "cell"
        elif value.dtype == bool:
            item = group.create_dataset(name, data=np.uint8(value.T))
            type_name = "logical"
        else:
            item = group.create_dataset(name, data=split_complex(value.T))
        item.attrs.update(attributes, MATLAB_class=np.bytes_(type_name))
        return item

    reference_counter = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store_value(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 5.0 MAT-file")  # the header text does not identify the version
