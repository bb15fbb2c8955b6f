"""numba's disk cache, with a locator whose file names cover all that an entry point reaches.

By itself numba checks only the file that defines a function, so it would load stale code after an
edit to a callee or to a constant in another module. A failure here costs a compilation, never the
run.
"""

import contextlib
import hashlib
import os
import pickle
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching

LOCK_TIMEOUT_SECONDS = 120  # the process that holds the lock may have been suspended
_config: Any = numba.config
_COMPILER_STATE = (
    [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))],
    np.__version__,
    llvmlite.__version__,
    _config.OPT,
    _config.BOUNDSCHECK,
)


class _Locator(caching._CacheLocator):
    """Selects the first writable cache directory."""

    @classmethod
    def from_function(cls, function: Any, source_path: str) -> _Locator | None:
        user_directory = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
        for root in (_config.CACHE_DIR, Path(__file__).parent / "__pycache__", user_directory):
            if root:
                with contextlib.suppress(OSError):
                    return cls(Path(root, "swipt-env", compute_kernel_digest(function)))
        return None

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self.ensure_cache_path()

    def get_cache_path(self) -> str:
        return str(self._directory)

    def get_source_stamp(self) -> str:
        return ""  # the digest is in the directory's name

    def get_disambiguator(self) -> str:
        return ""


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)  # type: ignore[assignment]


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file, which numba reads without a check
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):  # numba first unpickles the index, which may be stale
            super().save_overload(signature, result)


@contextlib.contextmanager
def use_cache(dispatcher: Any) -> Iterator[None]:
    """Attach the cache to `dispatcher`. While it is empty, lock it so that one process compiles."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(RuntimeError, OSError):  # no writable directory, or no lock
            dispatcher._cache = _Cache(dispatcher.py_func)
            directory = Path(dispatcher._cache.cache_path)
            if not any(directory.glob("*.nbc")):
                from filelock import FileLock  # slow to import

                lock = FileLock(directory / "lock", LOCK_TIMEOUT_SECONDS, fallback_to_soft=False)
                stack.enter_context(lock)
        yield


def compute_kernel_digest(function: Any) -> str:
    """Hash `function`, and every kernel and constant that it reaches.

    The digest is computed from the objects in memory, which are what numba reads. So neither an
    edit after the import, nor a comment, nor the Python code beside a kernel can change it.
    """
    description = _COMPILER_STATE, _describe_function(function, set())
    return hashlib.sha256(repr(description).encode()).hexdigest()[:24]


def _describe_function(function: Any, visited: set[Any]) -> Any:
    name = function.__module__, function.__qualname__
    if function in visited:
        return name
    visited.add(function)
    closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
    parts = function.__code__, function.__defaults__, closure
    return name, _describe(parts, function.__globals__, (), visited)


def _describe(value: Any, scope: dict[str, Any], names: tuple[str, ...], visited: set[Any]) -> Any:
    """Convert `value` to plain data, for code that has the globals `scope` and uses `names`."""
    if isinstance(value, tuple):
        items = [_describe(item, scope, names, visited) for item in value]
        return getattr(value, "_fields", None), items
    if isinstance(value, CodeType):
        referenced = value.co_consts, _look_up_names(value.co_names, scope)
        code = value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames
        return code, _describe(referenced, scope, value.co_names, visited)
    if isinstance(value, ModuleType):
        if value.__name__ in ("math", "numpy"):  # their versions are in the key
            return value.__name__
        return _describe(_look_up_names(names, vars(value)), scope, names, visited)
    if hasattr(value, "py_func"):  # a kernel
        return getattr(value, "options", None), _describe_function(value.py_func, visited)
    if hasattr(value, "_fields"):  # the class of a named tuple
        return value, value._fields, value._field_defaults
    return pickle.dumps(value)


def _look_up_names(names: tuple[str, ...], scope: dict[str, Any]) -> tuple[Any, ...]:
    return tuple((name, scope[name]) for name in names if name in scope)
