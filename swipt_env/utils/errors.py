"""The exception for invalid input, scalar validation, and helpers that format messages."""

import contextlib
import difflib
import math
import operator
import os
import traceback
import warnings
from collections.abc import Collection, Iterable
from typing import Any

_MAX_MESSAGE_LENGTH = 800


def truncate_text(text: str, max_length: int = _MAX_MESSAGE_LENGTH) -> str:
    """Replace the middle of `text` by " ... " if it has more than `max_length` characters."""
    half_length = (max_length - 5) // 2
    return text if len(text) <= max_length else f"{text[:half_length]} ... {text[-half_length:]}"


class SwiptError(ValueError):
    """Invalid input. The message names the field or file, and the cause."""

    def __init__(self, *args: object) -> None:
        # A message may quote its input, which can be of any size.
        super().__init__(*(truncate_text(arg) if isinstance(arg, str) else arg for arg in args))


class UnexpectedKeyword(SwiptError, TypeError):
    """An unknown keyword argument. TorchRL probes a constructor, and expects a `TypeError`."""


def make_unknown_name_error(kind: str, name: object, valid_names: Iterable[str]) -> SwiptError:
    """Return the error for an invalid name. It suggests the closest valid name, or lists them all.

    Args:
        kind: What the name identifies, such as "scenario field".
        name: The invalid name.
        valid_names: The accepted names.
    """
    names = list(valid_names)
    matches = difflib.get_close_matches(str(name)[:200].lower(), names, n=1)
    hint = f"Did you mean {matches[0]!r}?" if matches else f"Choose from: {', '.join(names)}."
    return SwiptError(f"Unknown {kind} {truncate_text(repr(name), 200)}. {hint}")


def validate_name(kind: str, name: object, valid_names: Collection[str]) -> None:
    """Raise the error of `make_unknown_name_error` unless `name` is one of `valid_names`."""
    if not isinstance(name, str) or name not in valid_names:
        raise make_unknown_name_error(kind, name, valid_names)


def validate_int(name: str, value: Any, minimum: int, maximum: int | None = None) -> int:
    """Convert `value` to an int in [`minimum`, `maximum`].

    Args:
        name: The parameter name for error messages.
        value: A Python or NumPy integer. A bool is rejected.
        minimum: The inclusive lower bound.
        maximum: The inclusive upper bound, or None for no bound.

    Raises:
        SwiptError: If `value` has another type, or is out of range.
    """
    is_integer = hasattr(value, "__index__") and not isinstance(value, bool)
    if not is_integer or value < minimum or (maximum is not None and value > maximum):
        bounds = f">= {minimum}" if maximum is None else f"in [{minimum}, {maximum}]"
        is_huge = isinstance(value, int) and value.bit_length() > 256  # `repr` may raise
        actual = "over 256 bits" if is_huge else truncate_text(repr(value), 80)
        raise SwiptError(f"{name} must be an integer {bounds}, got {actual}.")
    return operator.index(value)


def validate_finite_number(name: str, value: Any) -> float:
    """Return `value` as a float. Raise a `SwiptError` for `name` unless it is a finite scalar."""
    with contextlib.suppress(TypeError, ValueError):
        if math.isfinite(value):
            return float(value)
    raise SwiptError(f"{name} must be one finite number, not {truncate_text(repr(value), 80)}.")


def warn_ignored_arguments(recipient: str, names: Iterable[object], advice: str = "") -> None:
    """Warn that `recipient` ignores the arguments `names`, if there are any, and add `advice`."""
    joined_names = ", ".join(sorted(map(str, names)))
    if joined_names:
        warnings.warn(f"{recipient} ignores {joined_names}. {advice}".rstrip(), stacklevel=3)


def format_exception(error: BaseException) -> str:
    """Return one line with the type, message, location and notes, or a `SwiptError`'s text."""
    if isinstance(error, SwiptError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    location = f"{os.path.basename(frame.filename)}, line {frame.lineno}"
    summary = truncate_text(f"{type(error).__name__}: {error} ({location})")
    return " ".join([summary, *getattr(error, "__notes__", [])])


def make_missing_extra_error(feature: str, extra: str, error: ImportError) -> SwiptError:
    """Return the error for a `feature` whose optional dependency group `extra` is not installed."""
    return SwiptError(
        f"{feature} needs the '{extra}' extra ({error}). "
        f'In the swipt-env directory, run: pip install ".[{extra}]"'
    )
