"""Formatting of numbers and policy specs, and escaping of labels for each output format."""

import contextlib
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

_ASCII_SUBSTITUTES = str.maketrans(
    {"µ": "u", "μ": "u", "±": "+-", "×": "x", "−": "-", "─": "-", "━": "-"}
)
# Control characters, line separators, bidirectional overrides and lone surrogates.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# Printable ASCII between two "$", without the characters that end a LaTeX cell or line. As in
# Pandoc, there is no space inside either "$" and no digit after the second, so "$5 or $6" is text.
_MATH_SPAN = re.compile(r"(?<!\\)\$(?! )[ !\"'-~]+(?<![ \\])\$(?!\d)")


def escape_unprintable(text: str) -> str:
    """Replace the control characters of `text`, such as terminal escapes, by escape sequences."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def escape_outside_math(text: str, escape: Callable[[str], str]) -> str:
    """Apply `escape` to `text`, except to mathematics such as "$V=1$".

    Only what matplotlib can typeset is mathematics, so no other command reaches LaTeX.
    """
    result = ""
    start = 0
    for match in _MATH_SPAN.finditer(text):
        from matplotlib.mathtext import MathTextParser  # slow to import

        with contextlib.suppress(ValueError, RecursionError):
            MathTextParser("path").parse(match[0])
            result += escape(text[start : match.start()]) + match[0]
            start = match.end()
    return result + escape(text[start:])


def format_interval(mean: float, half_width: float, number_format: str = ".2f") -> str:
    """Format as "12.34 ± 0.05". A NaN `half_width` is omitted, and a NaN `mean` gives "-"."""
    numbers = (f"{value:{number_format}}" for value in (mean, half_width) if not math.isnan(value))
    return " ± ".join(numbers) or "-"


def substitute_ascii(error: Any) -> tuple[str, int]:
    """Handle a `UnicodeEncodeError` by substituting ASCII for the unencodable characters."""
    substitute = error.object[error.start : error.end].translate(_ASCII_SUBSTITUTES)
    return substitute.encode("ascii", "backslashreplace").decode(), error.end


def format_policy_spec(name: str, options: Mapping[str, Any]) -> str:
    """Format a policy name and its options as "name:option=value,...", the --policy syntax."""
    options_text = ",".join(f"{option}={value}" for option, value in options.items())
    return f"{name}:{options_text}" if options_text else name
