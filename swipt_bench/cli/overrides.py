"""Parsers of the command line's assignments: --set, --vary and --option."""

import json
import re
import tomllib
from collections.abc import Collection
from typing import Any

from swipt_bench.evaluation.policy_specs import parse_literal
from swipt_env.scenarios.conversion import FILE_FIELDS
from swipt_env.scenarios.fields import DEFAULTS
from swipt_env.utils.errors import SwiptError, format_exception
from swipt_env.utils.imports import ImportSpec
from swipt_env.utils.io import parse_with_limits

# A list item that is a quoted string, an inline table or unquoted text; or a parenthesis.
_LIST_TOKEN = re.compile(
    r"""\"[^"]*"|'[^']*'|\{(?:[^{}]|\{[^{}]*\})*+\}|[()]|[^][(),\s][^][(),]*"""
)
_TOML_LITERAL = re.compile(
    r"""["'{].*|true|false|[-+]?(inf|nan|(0|[1-9][\d_]*)(\.\d+)?([eE][-+]?\d+)?)"""
)


def parse_overrides(assignments: list[str] | None, labels: Collection[str] = ()) -> dict[str, Any]:
    """Parse the values of --set into scenario fields.

    Args:
        assignments: Each is "field=value". A value is TOML, or else text, so units need no quotes.
            "channel.key=value" sets a key of a table. "precoder=module:function" imports it.
        labels: The policies' labels, which may contain "=". "LABEL.field" stays one name.

    Raises:
        SwiptError: If an assignment is malformed or repeated.
    """
    fields: dict[str, Any] = {}
    for name, text in _split_assignments("--set", "field=value", assignments, labels).items():
        scope, _, field = name.rpartition(".")
        # A misspelt label also stays, so that the error can name it.
        has_label = scope in labels or (field in DEFAULTS and scope not in FILE_FIELDS)
        *table_names, key = [name] if has_label else name.split(".", 2)
        table: Any = fields
        for table_name in table_names:
            table = table.setdefault(table_name, {}) if isinstance(table, dict) else None
        if not isinstance(table, dict) or key in table:
            raise SwiptError(f"--set assigns {name} twice.")
        table[key] = _import_precoder(name, _parse_value(name, text))
    return fields


def parse_sweeps(
    assignments: list[str] | None, labels: Collection[str] = ()
) -> dict[str, list[Any]]:
    """Parse the values of --vary into a list of values for each field.

    Args:
        assignments: Each is "field=[a, b]", with values as for --set, or "field=[10, 20] dBm".
        labels: As for `parse_overrides`.

    Raises:
        SwiptError: If an assignment is malformed or repeated.
    """
    sweeps: dict[str, list[Any]] = {}
    for name, text in _split_assignments("--vary", "field=[a, b, c]", assignments, labels).items():
        match = re.fullmatch(r"([\[(].*[])])\s*([^][(),]*)", text)
        if not match or not isinstance(values := _parse_value(name, match[1]), list):
            raise SwiptError(
                f"--vary must be field=[a, b, c], in quotes, got {name}={text}. A value or a "
                "bracket is missing."
            )
        sweeps[name] = [
            f"{value} {match[2]}" if match[2] else _import_precoder(name, value) for value in values
        ]
    return sweeps


def parse_training_options(assignments: list[str] | None) -> dict[str, Any]:
    """Parse the values of --option. Each is a Python literal, true, false or none, or else text."""
    texts = _split_assignments("--option", "name=value", assignments)
    return {name: parse_literal(text) for name, text in texts.items()}


def import_callable(kind: str, text: str) -> Any:
    """Import a function or a class, which runs the user's module.

    Args:
        kind: What it is, such as "network", for error messages.
        text: "FILE.py:NAME" or "MODULE:NAME".

    Raises:
        SwiptError: If the import fails, or the object is not callable.
    """
    spec = ImportSpec.parse(text)
    if spec is None:
        raise SwiptError(f"The {kind} must be FILE.py:NAME or MODULE:NAME, got {text!r}.")
    try:
        target = spec.load(kind)
    except (Exception, SystemExit) as error:
        raise SwiptError(
            f"The {kind} {text} cannot be imported. {format_exception(error)}"
        ) from error
    if not callable(target):
        raise SwiptError(f"The {kind} {text} is not a function or a class.")
    return target


def import_networks(names: list[str] | None) -> list[type]:
    """Import the classes that the values of --network name."""
    return [import_callable("network", name) for name in names or ()]


def _split_assignments(
    flag: str, syntax: str, assignments: list[str] | None, labels: Collection[str] = ()
) -> dict[str, str]:
    """Map each name to the text after its "=". `flag` and `syntax` are for the error message."""
    texts: dict[str, str] = {}
    for assignment in assignments or ():
        prefixes = (f"{label}." for label in labels if assignment.startswith(f"{label}."))
        prefix = max(prefixes, key=len, default="")
        name, equals, text = map(str.strip, assignment.removeprefix(prefix).partition("="))
        name = prefix + name
        if not equals or not name or name in texts:
            raise SwiptError(f"{flag} must be {syntax}, with no name twice, got {assignment!r}.")
        texts[name] = text
    return texts


def _import_precoder(name: str, value: Any) -> Any:
    is_import = name.rpartition(".")[2] == "precoder" and ImportSpec.parse(value)
    return import_callable("precoder", value) if is_import else value


def _parse_value(name: str, text: str) -> Any:
    """Parse `text` as TOML in which list items need no quotes. Return any other text unchanged."""
    is_list = text.startswith(("[", "("))
    has_comma_before_unit = is_list and re.search(r"\d,\d[\d.]* ?(?![eE][-+]?\d)[^\W\d_]", text)
    if has_comma_before_unit or re.fullmatch(r"[-+\d.]+(,\s*[-+\d.]+)+", text):
        raise SwiptError(
            f"{name}={text} may have a decimal comma: write a decimal as 0.5, and a list as "
            "[1, 2], with a space after each comma."
        )
    source = _LIST_TOKEN.sub(_convert_token_to_toml, text) if is_list else text
    try:
        value = parse_with_limits(name, tomllib.loads, f"value = {source}")["value"]
    except tomllib.TOMLDecodeError:
        return text
    return value if isinstance(value, int | float | str | list | dict) else text  # not a date


def _convert_token_to_toml(match: re.Match[str]) -> str:
    token = match[0].strip()
    if _TOML_LITERAL.fullmatch(token):
        return token
    return {"(": "[", ")": "]"}.get(token, json.dumps(token, ensure_ascii=False))
