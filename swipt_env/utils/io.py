"""Atomic file writing, and file reading with size limits and format checks."""

import contextlib
import io
import json
import os
import re
import tomllib
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from swipt_env.utils.errors import SwiptError

TEMPORARY_FILE_GLOB = f".{'[0-9a-f]' * 32}.tmp"  # matches the files of `write_atomically`
# The latest version of each file format that embeds scenarios.
SCENARIO_CONTAINER_VERSIONS = {"swipt-env sweep": 1, "swipt-env policy": 3}
MAX_NESTING = 16
MAX_DIGITS = 100
_INTEGER_BOUND = 10**MAX_DIGITS
MAX_JSON_BYTES = 2**26
# A key such as a.a.a..., which tomllib parses in quadratic time and memory.
_LONG_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){64}""")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace the file `path` by `content`, creating its directory. A failure leaves it unchanged.

    Raises:
        SwiptError: If the file cannot be written.
    """
    temporary_path = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary_path.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary_path, path)
    except OSError as error:
        raise SwiptError(f"{path}: cannot write it ({error.strerror}).") from None
    finally:
        with contextlib.suppress(OSError):
            temporary_path.unlink()


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write `document` to `path` atomically, as indented JSON."""
    write_atomically(path, json.dumps(document, indent=2) + "\n")


@contextlib.contextmanager
def wrap_read_errors(path: Path) -> Iterator[None]:
    """Convert any exception from reading or parsing a file to a `SwiptError` that names `path`."""
    if "\0" in str(path):
        raise SwiptError(f"{str(path)!r}: a path cannot contain a null character.")
    try:
        yield
    except SwiptError:
        raise
    except OSError as error:
        raise SwiptError(f"{path}: cannot read it ({error.strerror or error}).") from None
    except Exception as error:  # each library raises different exceptions for a corrupt file
        cause = f"no {error}" if isinstance(error, KeyError) else error
        raise SwiptError(f"{path}: the file is truncated or damaged ({cause}).") from error


def check_format(path: Path, document: Any, format_name: str, max_version: int) -> dict[str, Any]:
    """Return `document`, after checking its "format" and "format_version" keys.

    Args:
        path: The document's file, for error messages.
        document: The parsed JSON value.
        format_name: The expected value of "format".
        max_version: The latest version that this release reads.
    """
    if not isinstance(document, dict) or document.get("format") != format_name:
        raise SwiptError(f"{path}: this is not a {format_name} file.")
    check_version(path, document.get("format_version"), max_version)
    return document


def check_version(path: Path, version: Any, max_version: int) -> None:
    """Raise a `SwiptError` unless the `version` of the file `path` is in [1, `max_version`]."""
    if version not in range(1, max_version + 1):
        raise SwiptError(
            f"{path}: format_version is {version!r}, and this release reads up to {max_version}."
        )


def read_json(path: Path, format_name: str, max_version: int) -> dict[str, Any]:
    """Read a stored JSON document, and check it as `check_format` does."""
    with wrap_read_errors(path):
        document = parse_with_limits(str(path), json.loads, read_text(path, MAX_JSON_BYTES))
        return check_format(path, document, format_name, max_version)


def read_text(path: Path, max_bytes: int) -> str:
    """Read a file or pipe in UTF-8 or UTF-16, with universal newlines.

    Raises:
        SwiptError: If it is unreadable, empty, or larger than `max_bytes`.
    """
    with wrap_read_errors(path), path.open("rb") as file:
        content = file.read(max_bytes + 1)
        if len(content) > max_bytes:
            raise SwiptError(f"{path}: the size is past the limit of {max_bytes >> 20} MiB.")
        encoding = json.detect_encoding(content)
        text = io.TextIOWrapper(io.BytesIO(content), encoding, "surrogateescape").read()
    if not text.strip():
        raise SwiptError(f"{path}: the file is empty.")
    return text.replace("\udcb5", "µ")  # the micro sign's byte in the code pages that Excel writes


def parse_with_limits(name: str, parse: Callable[[str], Any], text: str) -> Any:
    """Parse JSON or TOML, and reject values that are too large to validate or to print.

    Args:
        name: The source of the text, for error messages.
        parse: `json.loads` or `tomllib.loads`. Its syntax errors propagate.
        text: The document.

    Raises:
        SwiptError: If the nesting exceeds `MAX_NESTING`, or an integer exceeds `MAX_DIGITS`.
    """
    depth_error = SwiptError(f"{name}: values are nested past the limit of {MAX_NESTING} levels.")
    digits_error = SwiptError(f"{name}: a number is past the limit of {MAX_DIGITS} digits.")
    if parse is tomllib.loads and _LONG_DOTTED_KEY.search(text):
        raise depth_error
    try:
        document = parse(text)
    except RecursionError:
        raise depth_error from None
    except ValueError as error:
        if type(error) is ValueError:  # Python's limit on digits; syntax errors are subclasses
            raise digits_error from None
        raise
    values = [document]  # those at one depth
    for _ in range(MAX_NESTING + 1):
        if any(isinstance(value, int) and abs(value) >= _INTEGER_BOUND for value in values):
            raise digits_error
        values = [
            child
            for value in values
            if type(value) in (dict, list)
            for child in (value.values() if isinstance(value, dict) else value)
        ]
    if values:
        raise depth_error
    return document
