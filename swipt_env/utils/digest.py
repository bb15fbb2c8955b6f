"""The digest of a user's callable: its source text without comments, and its arguments.

Resuming a run, merging results and loading a custom network compare it. It does not depend on the
process, the Python version, or the name and location of the user's module.

It covers:

- The function's source text or, for a class, its methods, attributes and custom base classes.
- Options, defaults, the arguments of a `functools.partial`, closure variables and an object's
  attributes.
- Arrays, tensors, torch modules, Stable-Baselines3 models and instances of custom classes, also
  where they are read as globals.
- The content of a weight file whose path is an argument: .npy, .npz, .onnx, .pkl, .pt, .pth,
  .safetensors or .zip.

It does not cover comments, docstrings, formatting, other functions that the callable calls, global
constants, a container or counter that it updates, or files that it opens. An installed package's
code counts by name.

A function has no source text if `exec` made it, if it is a lambda that shares its line with
another, or if its file was edited after the import. Its bytecode is used instead, and is compared
only on the same Python version.
"""

import ast
import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import itertools
import linecache
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pydantic

from swipt_env.utils.imports import is_user_module

_SOURCE_SCHEME = "source"
_BYTECODE_SCHEME = f"bytecode-{sys.implementation.cache_tag}"
_WEIGHT_FILE_SUFFIXES = (".npy", ".npz", ".onnx", ".pkl", ".pt", ".pth", ".safetensors", ".zip")
# Attributes of a Stable-Baselines3 policy that inference or training modifies.
_VOLATILE_ATTRIBUTES = ("optimizer", "action_dist")
_STATE_TYPES = list | dict | set | int
_MUTATING_METHODS = ("append", "extend", "add", "setdefault")


def compute_digest(value: Any) -> str:
    """Return "SCHEME:HEX" for a function, class, object, or container of them.

    Arguments are defaults, closure variables, partial arguments, attributes, and the globals
    that may hold weights. Other globals, called functions, and logs, caches and counters that the
    function itself updates are excluded. A definition from an installed package counts by name.
    If a function's source text is unavailable, its bytecode is used, and SCHEME names the Python
    version.
    """
    # The graph is hashed directly, because a pickle would hold module names, paths and hash order.
    memo: dict[int, tuple[Any, str]] = {}  # keeps each object alive, so that ids stay unique

    def hash_value(item: Any) -> str:
        if isinstance(item, str | os.PathLike):
            item = _encode_text(os.fsdecode(item))
        if isinstance(item, bytes):
            return hashlib.sha256(item).hexdigest()[:24]
        if isinstance(item, int):
            return hex(item)  # `repr` rejects very long integers
        if item is None or isinstance(item, float | complex):
            return repr(item)
        if id(item) not in memo:
            memo[id(item)] = item, "cycle"
            if isinstance(item, set | frozenset):
                hashes = sorted(map(hash_value, item))
            else:
                hashes = list(map(hash_value, _get_parts(item)))
            memo[id(item)] = item, hash_value(repr(hashes).encode())
        return memo[id(item)][1]

    hex_digest = hash_value(value)
    has_bytecode = any(inspect.iscode(item) for item, _ in memo.values())
    return f"{_BYTECODE_SCHEME if has_bytecode else _SOURCE_SCHEME}:{hex_digest}"


def describe_callable(value: Any) -> dict[str, str]:
    """Return the name and digest that stored settings record. They cannot recreate `value`."""
    return {"object": get_qualified_name(value), "digest": compute_digest(value)}


def settings_match(first: Any, second: Any) -> bool:
    """Return whether two JSON values are equal, where dictionaries may describe callables.

    Two comparable digests decide alone, so a module may be renamed. A digest that an earlier
    release stored cannot be recomputed, so it is ignored and the other keys decide.
    """
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(settings_match, first, second, strict=True))
    if isinstance(first, str) and isinstance(second, str):
        return strip_addresses(first) == strip_addresses(second)
    if not isinstance(first, dict) or not isinstance(second, dict):
        return bool(first == second)
    keys = first.keys() | second.keys()
    schemes = {str(item.get("digest")).rpartition(":")[0] for item in (first, second)}
    if schemes <= {_SOURCE_SCHEME, _BYTECODE_SCHEME}:
        return first["digest"] == second["digest"]
    if len(schemes) > 1:
        keys -= {"digest"}
    return all(settings_match(first.get(key), second.get(key)) for key in keys)


def get_qualified_name(value: Any) -> str:
    """Return "module.name" of a definition, of a partial's function, or of an object's class."""
    while isinstance(value, functools.partial):
        value = value.func
    definition = value if hasattr(value, "__qualname__") else type(value)
    module = getattr(definition, "__module__", None)
    return f"{'__main__' if module == '__mp_main__' else module}.{definition.__qualname__}"


def strip_addresses(text: str) -> str:
    """Remove the memory addresses from a `repr`."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def _get_parts(value: Any) -> Iterable[Any]:
    """Return the values that identify `value`."""
    match value:
        case list() | tuple():
            return value
        case dict():
            return value.items()
        case ModuleType():
            return [value.__name__]
        case CodeType():
            return value.co_code, value.co_names, value.co_consts
        case FunctionType():
            return _get_function_parts(value)
        case type():
            return _get_class_parts(value)
    return _get_weights(value) or _get_object_parts(value)


def _encode_text(text: str) -> bytes:
    """Return the content hash of a weight file that `text` names, or else `text` as UTF-8."""
    if text.endswith(_WEIGHT_FILE_SUFFIXES) and os.path.isfile(text):
        return hashlib.sha256(Path(text).read_bytes()).digest()
    return text.removeprefix(os.getcwd()).encode(errors="backslashreplace")


def _is_user_code(module_name: Any) -> bool:
    is_script = module_name in ("__main__", "__mp_main__")
    return is_script or module_name not in sys.modules or is_user_module(module_name)


def _get_library_name(definition: Any) -> list[str]:
    """Return the package and the name, which survive a move between the package's modules."""
    return [str(definition.__module__).partition(".")[0], definition.__qualname__]


def _get_function_parts(function: FunctionType) -> list[Any]:
    if not _is_user_code(function.__globals__.get("__name__")):
        if hasattr(function, "__wrapped__"):
            return [function.__wrapped__]
        if "<" not in function.__qualname__:  # a name does not identify a lambda or a closure
            return _get_library_name(function)
    code = function.__code__
    instructions = [item for nested in _list_code(code) for item in dis.get_instructions(nested)]
    global_names = {item.argval for item in instructions if item.opname == "LOAD_GLOBAL"}
    variables = {
        name: function.__globals__[name]
        for name in sorted(global_names)
        if _may_hold_weights(function.__globals__.get(name))
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            variables[name] = cell.cell_contents
    # Omit logs, caches and counters: `name.append(...)`, `name[key] = ...` and `name += ...`.
    # The last two instructions have the source position at which their `name` starts.
    store_positions = {
        item.positions[::2]  # type: ignore[index]
        for item in instructions
        if item.opname == "STORE_SUBSCR" or item.argrepr == "+="
    }
    for item, successor in itertools.pairwise(instructions):
        is_mutated = item.positions[::2] in store_positions or (  # type: ignore[index]
            successor.opname == "LOAD_ATTR" and successor.argval in _MUTATING_METHODS
        )
        is_variable = item.opname in ("LOAD_DEREF", "LOAD_GLOBAL")
        if is_mutated and is_variable and isinstance(variables.get(item.argval), _STATE_TYPES):
            del variables[item.argval]
    defaults = function.__defaults__, function.__kwdefaults__
    return [_find_source(code) or code, defaults, vars(function), variables]


def _may_hold_weights(value: Any) -> bool:
    """Return whether `value` is an instance of a user's class, or is or contains weights."""
    if isinstance(value, dict | list | tuple):
        return any(map(_get_weights, value.values() if isinstance(value, dict) else value))
    return _is_user_code(type(value).__module__) or bool(_get_weights(value))


def _get_class_parts(cls: type) -> list[Any]:
    """Return the bases and members. `inspect` cannot find the source of a notebook's class."""
    if not _is_user_code(cls.__module__):
        return _get_library_name(cls)
    parts: list[Any] = [cls.__name__, cls.__bases__]
    for name, member in sorted(vars(cls).items()):
        is_reserved = re.fullmatch(r"_.*_|_abc_impl", name)
        code = getattr(inspect.unwrap(member), "__code__", None) if is_reserved else None
        # Of the reserved names, only the methods written in the class body count.
        if not is_reserved or (code and code.co_qualname.endswith(f"{cls.__name__}.{name}")):
            parts += [name, member]
    fields = getattr(cls, "__dataclass_fields__", {}).values()
    for field in fields:
        defaults = field.default, field.default_factory
        parts += [field.name, *(item for item in defaults if item is not dataclasses.MISSING)]
    return parts


def _get_weights(value: Any) -> list[Any]:
    """Return the parts of an array, tensor, torch module or Stable-Baselines3 model, or []."""
    if isinstance(value, np.ndarray):
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [value.dtype.str, value.shape, content]
    torch = sys.modules.get("torch")
    if torch and torch.is_tensor(value):
        tensor = value.dequantize() if value.is_quantized else value.detach().to_dense()
        tensor = tensor.cpu().resolve_conj().contiguous().flatten()
        return [str(value.dtype), value.shape, tensor.view(torch.uint8).numpy()]
    if torch and isinstance(value, torch.nn.Module):
        excluded = [*vars(torch.nn.Module()), *_VOLATILE_ATTRIBUTES]
        attributes = sorted(item for item in vars(value).items() if item[0] not in excluded)
        return [type(value), value.state_dict(), attributes, *value.buffers(), *value.children()]
    sb3 = sys.modules.get("stable_baselines3")
    if sb3 and isinstance(value, sb3.common.base_class.BaseAlgorithm):
        return [value.policy, getattr(value.get_vec_normalize_env(), "obs_rms", None)]
    return []


def _get_object_parts(value: Any) -> list[Any]:
    """Return the function behind a library's decorator, or else the state that pickle stores."""
    if not _is_user_code(type(value).__module__):
        if isinstance(value, np.random.Generator):  # every draw changes its state
            return []
        if isinstance(value, pydantic.BaseModel):
            # Defaults are omitted, so that a new field of `Scenario` changes no digest.
            fields = type(value).model_fields
            return [(name, item) for name, item in value if item != fields[name].default]
        if isinstance(value, functools.partial):
            return [value.func, value.args, sorted(value.keywords.items())]
        if isinstance(value, functools.cached_property):
            return [value.func]
        for name in ("py_func", "__wrapped__", "fget"):  # numba, functools and property
            if inspect.getattr_static(value, name, None):
                return [getattr(value, name)]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # not picklable, such as a lock or a ufunc
        return [type(value), getattr(value, "__name__", None), getattr(value, "__dict__", None)]
    if isinstance(reduced, str):
        return [reduced]
    return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]


def _find_source(code: CodeType) -> str:
    """Return the definition without comments, docstring and formatting.

    The result is "" if there is no source file, if the file was edited after the import, or if
    several lambdas start on the line. `inspect.getsource` detects neither of the last two.
    """
    linecache.checkcache(code.co_filename)
    try:
        definitions, compiled = _parse_module("".join(linecache.getlines(code.co_filename)))
    except SyntaxError:
        return ""
    if os.path.isfile(code.co_filename) and code not in compiled:
        return ""
    matches = [
        node
        for node in definitions
        if getattr(node, "name", "<lambda>") == code.co_name
        and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
    ]
    return ast.unparse(matches[0]) if len(matches) == 1 else ""


@functools.lru_cache(maxsize=32)
def _parse_module(text: str) -> tuple[list[Any], list[CodeType]]:
    """Return the function and lambda nodes without docstrings, and the module's code objects."""
    tree = ast.parse(text)
    code = compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    nodes = list(ast.walk(tree))
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
            del node.body[0]
    definitions = [node for node in nodes if isinstance(node, ast.FunctionDef | ast.Lambda)]
    return definitions, _list_code(code)


def _list_code(code: CodeType) -> list[CodeType]:
    """Return `code` and all code objects nested in it."""
    children = filter(inspect.iscode, code.co_consts)
    return [code, *(nested for child in children for nested in _list_code(child))]
