"""The variables of a channel file as nested dictionaries, and paths that select one array."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from swipt_env.utils.errors import SwiptError, validate_int
from swipt_env.utils.limits import MAX_TRACE_ENTRIES, check_count

MAX_ELEMENTS = 2_000_000  # of one cell array or struct array, and of one stack
_SAMPLE_SIZE = 8  # elements that represent a cell array in a listing
_MAX_MESSAGE_ENTRIES = 12
_MAX_NAME_LENGTH = 1000

type Shape = tuple[int, ...]

# A node is one of:
#   dict          a file's variables, a struct's fields, or a group's members
#   np.ndarray    a cell array or a struct array, with nodes as its elements
#   StoredArray   a numeric array
#   str           the description of a non-numeric value
#   a function    that returns a node, so that unused parts of a file are never read
type Node = Any


class StoredArray(NamedTuple):
    """A numeric array, whose shape is known before `read` allocates memory for it."""

    shape: Shape
    read: Callable[[], np.ndarray]


class Struct(dict[str, Node]):
    """The variables or fields of a MATLAB or Octave file."""


class StructArray(np.ndarray):
    """An object array of structs. Its subscripts are listed in parentheses."""


def make_cell_array(shape: Shape, elements: Iterable[Node]) -> np.ndarray:
    """Return an object array of `elements`, which are in column-major order."""
    check_count(math.prod(shape), "elements of a cell or struct array", MAX_ELEMENTS)
    return np.fromiter(elements, object, math.prod(shape)).reshape(shape, order="F")


def make_struct_array(fields: dict[str, np.ndarray]) -> Node:
    """Convert one cell array per field to a struct array, or to a struct if it has one element."""
    if not fields:
        return Struct()
    columns = [cells.ravel("F") for cells in fields.values()]
    structs = (Struct(zip(fields, row, strict=True)) for row in zip(*columns, strict=True))
    array = make_cell_array(next(iter(fields.values())).shape, structs)
    return array.item() if array.size == 1 else array.view(StructArray)


def resolve_node(node: Node) -> Node:
    """Evaluate `node` if it is deferred."""
    return node() if callable(node) else node


def list_entries(node: Node, path: str = "") -> Iterator[tuple[str, Shape | str]]:
    """Yield the path of each leaf below `node`, with its shape or its description.

    Leaves that the sampled elements of a cell array have in common appear once, stacked.

    Args:
        node: The root of the listing.
        path: The path of `node`.
    """
    node = resolve_node(node)
    if isinstance(node, dict):
        stacked_names = set()
        for pattern, names in _group_numbered_names(node).items():
            entries = list(list_entries(_get_field(node, pattern), pattern))
            if all(entry[0].startswith(pattern + "{:}") for entry in entries):
                yield from ((_join_path(path, node, name), shape) for name, shape in entries)
                if len(names) > _SAMPLE_SIZE:
                    stacked_names.update(names)
        for name, child in node.items():
            if name not in stacked_names:
                yield from list_entries(child, _join_path(path, node, name))
    elif isinstance(node, np.ndarray) and node.size:
        indexes = np.linspace(0, node.size - 1, min(node.size, _SAMPLE_SIZE)).round().astype(int)
        # The placeholder "_" makes a field's path begin with its separator.
        samples = [list(list_entries(element, "_")) for element in node.ravel("F")[indexes]]
        common = set(samples[0]).intersection(*samples) if node.size > 1 else set()
        stack_shape = _get_stack_shape(node)
        for index, entries in zip(indexes, samples, strict=True):
            for suffix, shape in entries:
                if (suffix, shape) not in common:
                    yield _append_subscripts(path, node, index + 1) + suffix[1:], shape
                elif index == 0:
                    stack_path = _append_subscripts(path, node, ",".join(":" * len(stack_shape)))
                    shape = shape if isinstance(shape, str) else stack_shape + shape
                    yield stack_path + suffix[1:], shape
    else:
        yield path, node if isinstance(node, str) else node.shape


def select_array(root: Node, variable: str, cell: Any, axis_count: int) -> tuple[StoredArray, bool]:
    """Follow a path such as "dataset{1}.user{:}.channel" to one array.

    Args:
        root: The file's variables.
        variable: The path. Subscripts count from 1, and each range becomes a leading axis. If a
            field is omitted, the only one that contains an array is used.
        cell: The 0-based index into the first cell array that has no subscripts. If it is None,
            that cell array is stacked.
        axis_count: The expected number of axes, which distinguishes the channel from settings.

    Returns:
        The array, and whether `cell` was used.

    Raises:
        SwiptError: If the path is invalid or ambiguous, or its elements cannot be stacked.
    """
    nodes = [root]  # all that `path` matches, in row-major order of `stack_shape`
    stack_shape: Shape = ()
    path = ""
    remainder = variable
    is_cell_used = False
    while True:
        nodes = [resolve_node(node) for node in nodes]
        first_node = nodes[0]
        for node in nodes:
            if isinstance(node, str):
                raise SwiptError(f"{path} contains {node}, not numbers.")
            if 0 in getattr(node, "shape", ()):
                raise SwiptError(f"{path} is empty: its shape is {node.shape}.")
        _check_stackable(path, [type(node).__name__ for node in nodes])
        if isinstance(first_node, StoredArray):
            break
        if isinstance(first_node, dict):
            remainder = remainder.removeprefix("(1)").removeprefix(".") if path else remainder
            remainder = remainder.lstrip("/") or _find_only_field(first_node, path, axis_count)
            # Outside MATLAB a name can contain a separator, so the longest existing name is used.
            separators = re.finditer(r"[./{(\[]|$", remainder[:_MAX_NAME_LENGTH])
            prefixes = [remainder[: separator.start()] for separator in separators]
            names = [name for name in prefixes if _get_field(first_node, name) is not None]
            if not names:
                raise SwiptError(f"no variable {variable!r}. {_describe_entries(first_node, path)}")
            remainder = remainder.removeprefix(names[-1])
            path = _join_path(path, first_node, names[-1])
            nodes = [_get_field(node, names[-1], "nothing in some elements") for node in nodes]
            continue
        match = re.match(r"[{(](.*?)[})]", remainder)
        if match:
            remainder = remainder[match.end() :]
            subscripts = match[1]
        elif cell is not None and not is_cell_used:
            is_cell_used = True
            subscripts = str(validate_index("cell", cell, first_node.size) + 1)
        else:
            subscripts = ",".join(":" * len(_get_stack_shape(first_node))) or "1"
        selections = [_apply_subscripts(node, subscripts, path) for node in nodes]
        path = _append_subscripts(path, first_node, subscripts)
        stack_shape += _check_stackable(path, [selection.shape for selection in selections])
        check_count(math.prod(stack_shape), "stacked arrays", MAX_ELEMENTS)
        nodes = [element for selection in selections for element in selection.flat]
    if remainder:
        raise SwiptError(
            f"{path} is an array of shape {first_node.shape}, so {remainder!r} cannot follow it. "
            "Subscripts are MATLAB's, as in c{1}, and apply only to cells and structs. Select "
            "within an array with frames=, users=, rx= and tx=."
        )
    shape = stack_shape + _check_stackable(path, [node.shape for node in nodes])
    check_count(math.prod(shape), "entries", MAX_TRACE_ENTRIES)
    stack = StoredArray(shape, lambda: np.stack([node.read() for node in nodes]).reshape(shape))
    return stack if stack_shape else first_node, is_cell_used


def validate_index(name: str, index: Any, length: int) -> int:
    """Return `index` in [0, `length`). A negative index counts from the end."""
    return validate_int(name, index, -length, length - 1) % length


def _check_stackable(path: str, properties: list[Any]) -> Any:
    """Return the shape or type that all the elements at `path` have, or raise if they differ."""
    for index, value in enumerate(properties):
        if value != properties[0]:
            raise SwiptError(
                f"the elements of {path} do not stack: element 1 is {properties[0]}, but element "
                f"{index + 1} is {value}. Select one with variable= (from 1) or cell= (from 0)."
            )
    return properties[0]


def _apply_subscripts(cells: np.ndarray, subscripts: str, path: str) -> np.ndarray:
    """Index `cells` by MATLAB subscripts such as "2", ":" or "1:end,3"."""
    error = SwiptError(
        f"{path} has the shape {cells.shape}, so the subscripts {subscripts!r} are invalid. "
        "They count from 1, as in MATLAB, and ':' stacks all elements."
    )
    if "," not in subscripts:
        cells = cells.ravel("F")
    if subscripts.count(",") + 1 != cells.ndim:
        raise error
    index: list[Any] = []
    for subscript, length in zip(subscripts.replace(" ", "").split(","), cells.shape, strict=True):
        bounds = ("1:end" if subscript == ":" else subscript).replace("end", str(length))
        match = re.fullmatch(r"(\d+)(?::(\d+))?", bounds)
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= length:
            raise error
        start = int(match[1]) - 1
        index.append(slice(start, int(match[2])) if match[2] else start)
    return cells[*index, ...]


def _find_only_field(struct: dict[str, Node], path: str, axis_count: int) -> str:
    """Return the only field that can contain the channel. Scalars count only if there is no array.

    In a MATLAB file, one array beside structs is the channel beside its settings, unless it has
    fewer than `axis_count` axes and a struct contains an array with more.
    """
    ranks = {
        name: max((_count_axes(shape) for _, shape in list_entries(child)), default=-1)
        for name, child in struct.items()
    }
    max_rank = max([0, *ranks.values()])
    candidates = [name for name in ranks if ranks[name] >= min(max_rank, 1)]
    if isinstance(struct, Struct) and not path:
        arrays = [
            name
            for name in candidates
            if not isinstance(resolve_node(struct[name]), dict | StructArray)
        ]
        if len(arrays) == 1 and ranks[arrays[0]] >= min(axis_count, max_rank):
            return arrays[0]
    if len(candidates) != 1:
        cause = "select the channel with variable=" if candidates else "no numeric array"
        raise SwiptError(f"{cause}. {_describe_entries(struct, path)}")
    return candidates[0]


def _count_axes(shape: Shape | str) -> int:
    """Count the axes longer than 1. Returns -1 for an empty or non-numeric value."""
    return -1 if isinstance(shape, str) or 0 in shape else sum(length > 1 for length in shape)


def _describe_entries(node: Node, path: str) -> str:
    entries = islice(list_entries(node, path), _MAX_MESSAGE_ENTRIES)
    listing = ", ".join(f"{name} {shape}" for name, shape in entries) or "nothing"
    return f"It contains: {listing}. `swipt inspect` lists every path."


def _get_field(struct: dict[str, Node], name: str, default: Node = None) -> Node:
    """Return a field. "ue_#" gives the cell array of the fields ue_0, ue_1 and so on."""
    if name.endswith("#") and (names := _group_numbered_names(struct).get(name)):
        default = make_cell_array((len(names),), map(struct.get, names))
    return struct.get(name, default)


def _group_numbered_names(names: Iterable[str]) -> dict[str, list[str]]:
    """Group the names that differ only in a final number, in the order of that number."""
    matches = filter(None, map(re.compile(r"(.*?)(\d+)").fullmatch, names))
    groups: dict[str, list[str]] = {}
    for match in sorted(matches, key=lambda match: int(match[2])):
        groups.setdefault(match[1] + "#", []).append(match[0])
    return {pattern: group for pattern, group in groups.items() if len(group) > 1}


def _get_stack_shape(cells: np.ndarray) -> Shape:
    """Return the axes that `cells` stacks into: none for one element, and one for a vector."""
    lengths = cells.squeeze().shape
    return cells.shape if len(lengths) > 1 else lengths


def _join_path(path: str, struct: dict[str, Node], name: str) -> str:
    separator = "." if isinstance(struct, Struct) else "/"
    return path + separator + name if path else name


def _append_subscripts(path: str, cells: np.ndarray, subscripts: object) -> str:
    return f"{path}({subscripts})" if isinstance(cells, StructArray) else f"{path}{{{subscripts}}}"
