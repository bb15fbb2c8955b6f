"""Reading and writing scenario files, in TOML or JSON.

A file sets fields on top of the named scenario in `extends`, or of "paper".

- "none" stands for None, and a missing `format_version` is 1.
- A `[channel]` table holds the arguments of `load_trace`. The paths of channel files and of
  harvester curves are relative to the scenario file.
- A file never imports code, so its `precoder` must be a built-in name. For a function, add `--set
  precoder=my_module:function` to the command.
- The encoding is UTF-8 or UTF-16. Windows-1252 also loads if µ is the only character outside ASCII,
  apart from comments.
- A field without effect causes a warning, not an error, so that stored files keep loading. A
  `power_split` that is not one of `split_levels` then selects the nearest.

A benchmark's settings.json and a trained policy's policy.json also load as scenarios. If there are
several scenarios, select one as "settings.json#name". These files store no Python object, so pass a
custom channel model or precoder again. Nor do they store wrappers or a reward, so the file of a
suite-2 task or an environment function is rejected. Append "#unwrapped" to load only its fields.
"""

import functools
import json
import os
import tomllib
from pathlib import Path
from typing import Any

from swipt_env.scenarios.conversion import FILE_FIELDS, convert_path_to_table
from swipt_env.scenarios.fields import PER_USER_FIELDS
from swipt_env.scenarios.schema import Scenario
from swipt_env.utils import limits
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.io import (
    SCENARIO_CONTAINER_VERSIONS,
    check_version,
    parse_with_limits,
    read_text,
)

FORMAT_VERSION = 1
UNWRAPPED_SUFFIX = "#unwrapped"


def read_scenario_file(path: Path, name: str = "", is_unwrapped: bool = False) -> dict[str, Any]:
    """Return the fields of a scenario file, or of a scenario in a run's stored settings.

    Args:
        path: A scenario file, a settings.json or a policy.json.
        name: Selects one of several stored scenarios.
        is_unwrapped: Whether to accept a stored scenario that a task or a function had wrapped.

    Raises:
        SwiptError: If the file is malformed, or `name` does not select one scenario.
    """
    fields = _parse_file(path)
    if not isinstance(fields, dict):
        raise SwiptError(
            f"{path}: a scenario must be a table of fields, got a {type(fields).__name__}."
        )
    version = fields.pop("format_version", FORMAT_VERSION)
    check_version(
        path, version, SCENARIO_CONTAINER_VERSIONS.get(str(fields.get("format")), FORMAT_VERSION)
    )
    if "format" in fields:
        fields = _select_stored_scenario(path, fields, name, is_unwrapped)
    elif name:
        raise SwiptError(f"{path}: it contains one scenario, so '#{name}' selects nothing.")
    for field in FILE_FIELDS:
        table = convert_path_to_table(field, fields.get(field))
        if isinstance(table, dict) and isinstance(table.get("path"), str):
            relative_path = os.path.expanduser(table["path"].replace("\\", "/"))
            fields[field] = table | {"path": str(path.parent / relative_path)}
    return fields


def format_scenario_as_toml(scenario: Scenario) -> str:
    """Return a TOML document that sets every field, with its description as a comment."""
    lines = [f"format_version = {FORMAT_VERSION}"]
    for name, value in scenario.to_dict().items():
        suffix = "; one value or one per user" if name in PER_USER_FIELDS else ""
        comment = f"# {Scenario.model_fields[name].description}{suffix}"
        lines += ["", comment, f"{name} = {_format_toml(value)}"]
    return "\n".join(lines) + "\n"


def _format_toml(value: Any) -> str:
    if isinstance(value, dict):
        entries = ", ".join(f"{key} = {_format_toml(item)}" for key, item in value.items())
        return f"{{ {entries} }}"
    return json.dumps("none" if value is None else value, ensure_ascii=False)


def _select_stored_scenario(
    path: Path, document: dict[str, Any], name: str, is_unwrapped: bool
) -> dict[str, Any]:
    scenarios = document.get("scenarios", {name: document.get("scenario")})
    if not isinstance(scenarios, dict) or not all(isinstance(s, dict) for s in scenarios.values()):
        raise SwiptError(f"{path}: these settings contain no scenario.")
    if not name and len(scenarios) == 1:
        (name,) = scenarios
    if name not in scenarios:
        raise SwiptError(
            f"{path}: it contains the scenarios {[*scenarios]}. Select one with '{path}#name'."
        )
    match document:
        case {"tasks": [str(factory), *_]} | {"functions": [factory, *_]}:  # policy.json
            pass
        case {"functions": dict(functions)}:  # settings.json
            factory = functions.get(name)
        case _:
            factory = None
    if factory and not is_unwrapped:
        factory_name = factory.get("name") if isinstance(factory, dict) else factory
        raise SwiptError(
            f"{path}: this run's environment came from {factory_name!r}, whose wrappers and reward "
            "the file does not store. Pass that task or function as the scenario. To load only the "
            f"scenario's fields, append '{UNWRAPPED_SUFFIX}' to the path."
        )
    return scenarios[name]


def _parse_file(path: Path) -> Any:
    """Parse TOML or JSON. Duplicate keys are an error in both."""

    def reject_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in table:
                raise SwiptError(f"{path}: the key {key!r} is repeated.")
            table[key] = value
        return table

    text = read_text(path, limits.MAX_SCENARIO_JSON_BYTES)
    parse: Any = functools.partial(json.loads, object_pairs_hook=reject_duplicates)
    if path.suffix.lower() != ".json" and not text.lstrip().startswith("{"):
        limits.check_count(len(text), "characters of TOML", limits.MAX_TOML_CHARACTERS, str(path))
        parse = tomllib.loads
    try:
        return parse_with_limits(str(path), parse, text)
    except (tomllib.TOMLDecodeError, json.JSONDecodeError) as error:
        raise SwiptError(
            f"{path}: {error}. Text, paths and values with units need ASCII double quotes, paths "
            "need forward slashes, and decimals need a point."
        ) from None
