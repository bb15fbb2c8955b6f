"""Imports a user's "module:name" or "file.py:name", and inspects a callable's parameters."""

import hashlib
import importlib
import inspect
import os
import re
import site
import sys
import sysconfig
from annotationlib import Format
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from swipt_env.utils.errors import SwiptError, make_unknown_name_error

PACKAGES = ("swipt_env", "baselines", "agents", "swipt_bench")
_LIBRARY_PREFIXES = tuple(
    os.path.join(path, "")
    for path in (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.USER_SITE)
    if path
)
# The spec and the file hash, at import time, of each user module that `ImportSpec.load` imported.
imported_modules: dict[str, tuple[Any, str]] = {}


class ImportSpecError(SwiptError):
    """A "module:name" that cannot be resolved, as opposed to an exception inside the module."""


class ImportSpec(NamedTuple):
    """An attribute of a module, which is searched for in `directory` first."""

    module: str
    attribute: str
    directory: str

    @classmethod
    def parse(cls, text: Any) -> ImportSpec | None:
        """Parse "module:name" or "file.py:name". Return None for other text or an existing path."""
        match = isinstance(text, str) and re.fullmatch(r"([^#]+):([^\W\d]\w*)", text)
        if not match or os.path.exists(text):
            return None
        directory, filename = os.path.split(os.path.expanduser(match[1]))
        return cls(filename.removesuffix(".py"), match[2], os.path.abspath(directory))

    def load(self, kind: str) -> Any:
        """Import the module and return the attribute.

        Args:
            kind: The attribute's role for error messages, such as "policy".

        Raises:
            ImportSpecError: If the module or the attribute does not exist, another module of that
                name is loaded, or a file in `directory` has changed since its import.
        """
        # Two directories may each have a module of one name, or helper modules of one name.
        if any(map(self._is_shadowed, imported_modules)):
            while imported_modules:
                sys.modules.pop(imported_modules.popitem()[0], None)
        subject = f"{kind.capitalize()} '{self.module}:{self.attribute}'"
        if self._is_shadowed(self.module):
            raise ImportSpecError(
                f"{subject}: Python has already imported another module named {self.module!r}. "
                f"Rename the file in {self.directory}."
            )
        for name, (spec, file_hash) in imported_modules.items():
            is_loaded = getattr(sys.modules.get(name), "__spec__", None) is spec
            is_in_directory = is_loaded and Path(spec.origin).is_relative_to(self.directory)
            if is_in_directory and _hash_file(spec.origin) != file_hash:
                raise ImportSpecError(
                    f"{subject}: {spec.origin} was edited after it was imported. Restart Python, "
                    "or call importlib.reload on that module and on those that import it."
                )
        sys.path[:] = [self.directory, *(path for path in sys.path if path != self.directory)]
        importlib.invalidate_caches()
        previous_names = set(sys.modules)
        try:
            module = importlib.import_module(self.module)
        except ModuleNotFoundError as error:
            if not f"{self.module}.".startswith(f"{error.name}."):
                raise
            raise ImportSpecError(f"{subject}: cannot import {self.module!r}: {error}") from None
        finally:
            for name in filter(is_user_module, sys.modules.keys() - previous_names):
                if spec := sys.modules[name].__spec__:
                    imported_modules[name] = spec, _hash_file(str(spec.origin))
        if not hasattr(module, self.attribute):
            names = [name for name, value in vars(module).items() if callable(value)]
            raise ImportSpecError(
                str(make_unknown_name_error(f"{kind} in {self.module}:", self.attribute, names))
            )
        return getattr(module, self.attribute)

    def _is_shadowed(self, name: str) -> bool:
        """Return whether `directory` has the module `name`, but it was loaded from elsewhere."""
        loaded_file = getattr(sys.modules.get(name), "__file__", None)
        path = os.path.join(self.directory, *name.split("."))
        files = filter(os.path.isfile, (f"{path}.py", os.path.join(path, "__init__.py")))
        return any(
            loaded_file and os.path.realpath(loaded_file) != os.path.realpath(file)
            for file in files
        )


def is_user_module(name: Any) -> bool:
    """Return whether module `name` is loaded, but is not installed, ours, or `__main__`."""
    # `getattr` would trigger the import of a lazy module.
    file = inspect.getattr_static(sys.modules.get(name), "__file__", None)
    if not isinstance(file, str) or not file.endswith(".py") or file.startswith(_LIBRARY_PREFIXES):
        return False
    return name.partition(".")[0] not in (*PACKAGES, "__main__", "__mp_main__")


def _hash_file(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if os.path.isfile(path) else ""


def get_parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of `function` by name.

    An annotation may use a name that is imported only under `TYPE_CHECKING`. Such a name stays a
    forward reference, where `inspect.signature` would raise `NameError` by default.
    """
    return inspect.signature(function, annotation_format=Format.FORWARDREF).parameters
