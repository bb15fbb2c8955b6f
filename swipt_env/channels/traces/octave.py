"""Octave's text format and the types of its HDF5 format, which no library reads."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from swipt_env.channels.traces.variables import (
    Node,
    StoredArray,
    Struct,
    make_cell_array,
    make_struct_array,
)

NUMERIC_TYPE = re.compile(
    r"(null_|sparse |float |u?int\d+ )?(complex )?(diagonal )?(scalar|matrix)"
)
_VARIABLE_HEADER = re.compile(r"[#%] name: (.*?) *\r?\n[#%] type: (?:global )?(.*?) *\r?\n")
_STRING_HEADER = re.compile(r"\s*(?:[#%] elements: \d+\s+)?[#%] length: (\d+) *\r?\n")
_KEYWORD_LINES = re.compile(r"(?:[#%] ndims: .*\n(.*)\n|[#%].*\n)*")


def parse_text(text: str) -> Struct:
    """Return the variables of a text file. Numbers are parsed when an array is read."""
    records = _split_records(text)
    return Struct(_parse_record(record, records) for record in records)


def _split_records(text: str) -> Iterator[tuple[str, ...]]:
    """Yield each value's name, type and body. Fields and cells follow their container."""
    header = _VARIABLE_HEADER.search(text)
    while header:
        offset = header.end()
        # A string is skipped by its length, since it can contain lines that look like a header.
        while header[2].endswith("string") and (row := _STRING_HEADER.match(text, offset)):
            offset = row.end() + int(row[1])
        next_header = _VARIABLE_HEADER.search(text, offset)
        yield *header.groups(), text[header.end() : next_header.start() if next_header else None]
        header = next_header


def _parse_record(record: tuple[str, ...], records: Iterator[tuple[str, ...]]) -> tuple[str, Node]:
    """Return the name and the value of `record`, and consume its children from `records`."""
    name, type_name, body = record
    header = _KEYWORD_LINES.match(body)
    assert header
    keywords = dict(re.findall(r"(\w+): (\S+)", header[0]))
    data = re.split("[#%]", body[header.end() :], maxsplit=1)[0]  # up to any comment
    lengths = (header[1] or "").split() or [keywords.get(key, 1) for key in ("rows", "columns")]
    shape = tuple(map(int, lengths))
    if min(shape) < 0:
        raise ValueError(f"{name} has the shape {shape}")

    def parse_children(count: int) -> list[tuple[str, Node]]:
        children = [_parse_record(child, records) for child in islice(records, count)]
        if len(children) < count:
            raise ValueError(f"{name} has {len(children)} of its {count} elements or fields")
        return children

    def read_matrix() -> np.ndarray:
        if not data.endswith(("\n", ")")):
            raise ValueError(f"the last number of {name} is incomplete")
        numbers = np.fromstring(re.sub(r"[(,)]", " ", re.sub(r"NA\b", "NaN", data)), sep=" ")
        indexes: Any = np.diag_indices(min(shape))
        if "sparse" in type_name:  # one line per entry: its row, its column and its value
            table = numbers.reshape(int(keywords["nnz"]), 3 + ("complex" in type_name))
            indexes = table.T[:2].astype(int) - 1
            numbers = table[:, 2:].ravel()
        values = numbers.astype(np.float32) if "float" in type_name else numbers
        if "complex" in type_name:
            values = values.view(f"c{2 * values.itemsize}")
        if "sparse" in type_name or "diagonal" in type_name:
            matrix = np.zeros(shape, values.dtype)
            matrix[*indexes] = values.reshape(indexes[0].shape)
            return matrix
        return values.reshape(shape, order="F" if "ndims" in keywords else "C")

    if NUMERIC_TYPE.fullmatch(type_name):
        return name, StoredArray(shape, read_matrix)
    if type_name == "cell":
        return name, make_cell_array(shape, (node for _, node in parse_children(math.prod(shape))))
    if type_name == "lazy_index":
        return name, parse_children(1)[0][1]
    if type_name in ("scalar struct", "struct", "class"):
        fields = Struct(parse_children(int(keywords["length"])))
        return name, fields if type_name == "scalar struct" else make_struct_array(fields)
    if type_name == "function handle":  # followed by the variables that it captured
        counts = re.findall(r"[#%] (?:length|rows|columns): (\d+)", body)
        parse_children(math.prod(map(int, counts or [0])))
    return name, f"an Octave {type_name}"
