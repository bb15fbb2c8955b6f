"""Copies of the scenario and policy files that a run names. Nothing imports or runs a copy."""

import itertools
import os
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from swipt_bench.evaluation.policy_specs import BUILT_IN_POLICIES
from swipt_env.scenarios.presets import PRESETS
from swipt_env.utils.imports import is_user_module
from swipt_env.utils.io import wrap_read_errors, write_atomically

_MAX_FILE_BYTES = 2**26  # a larger file, such as a long trace, is not copied


def copy_input_files(directory: Path, inputs: Any) -> str | None:
    """Copy the files that `inputs` name to the first inputs/N that has no other version of one.

    These are scenario, data and model files, the weights of trained directories, and the modules
    that define the user's callables. What those import or open is omitted, since the results may
    be shared and the user has not named it. A copy keeps its path relative to the working
    directory, so that the same command runs in inputs/N. Any other has its full path in external/.

    Args:
        directory: The results directory.
        inputs: Scenarios, policies and fields' values without labels, in nested lists or mappings.

    Returns:
        "inputs/N", or None if there is no such file.
    """
    files = {}
    for path in map(Path, map(os.path.abspath, filter(os.path.isfile, _list_paths(inputs)))):
        is_inside = path.is_relative_to(Path.cwd())
        name = path.relative_to(Path.cwd()) if is_inside else Path("external", *path.parts[1:])
        with wrap_read_errors(path):
            if path.stat().st_size <= _MAX_FILE_BYTES:
                files[name] = path.read_bytes()
    for number in itertools.count(1):
        copies = {directory / f"inputs/{number}" / name: files[name] for name in files}
        if all(not path.exists() or path.read_bytes() == copies[path] for path in copies):
            break
    for path, content in copies.items():
        write_atomically(path, content)
    return f"inputs/{number}" if files else None


def _list_paths(source: Any) -> Iterator[Any]:
    """Yield the paths that `source` may denote, whether or not they exist."""
    if isinstance(source, Mapping | list | tuple):
        for item in source.values() if isinstance(source, Mapping) else source:
            yield from _list_paths(item)
    elif isinstance(source, str | os.PathLike):
        text = os.path.expanduser(source)
        # Options, an attribute or a scenario's name may follow the path, which may contain ":" too.
        for match in re.finditer("[:#]|$", text):
            prefix = text[: match.start()]
            if prefix not in (*BUILT_IN_POLICIES, *PRESETS):
                yield from (prefix, f"{prefix}/policy.json", *Path(prefix).glob("weights-*"))
                if match[0] == ":":
                    yield from (f"{prefix}.py", f"{prefix.replace('.', '/')}.py")
    elif is_user_module(module := getattr(getattr(source, "func", source), "__module__", "")):
        yield sys.modules[module].__file__
