"""A numeric table in a text file, as a spreadsheet, an instrument or `np.savetxt` writes it."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from swipt_env.utils import limits, units
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.io import read_text, wrap_read_errors

_MAX_COLUMNS = 50
_MAX_HEADER_ROWS = 50
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/[ADV]|NV$|#+$)")  # not a spreadsheet's #DIV/0! or #N/A
_NUMBER = re.compile(r"(?=.{,80}$)[-+]?[.,]?\d[-+\d.,'’ eE]*(%|[^\W\d]+)?")
# The cell separators of a space-delimited table: first if titles contain spaces, then if not.
_SPACE_SEPARATORS = (
    r"(?<=[)\]]) +|(?<=\d) +(?=[-+.\d])| {2,}|(?<=\D)[,;] *",
    r"(?<! ) ++(?![(\[])",
)
_THOUSANDS = r"[-+]?[1-9]\d{0,2}(?:[%s]\d{3})+"  # format it with the possible group separators


class Row(NamedTuple):
    """The cells on one line of the file. Line numbers start at 1."""

    line_number: int
    cells: list[str]

    def count_numbers(self) -> int:
        """Count the numeric cells. A comment has none."""
        if _COMMENT.match(self.cells[0]):
            return 0
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)


def read_table(path: Path, score_titles: Callable[[list[str]], int]) -> tuple[list[str], list[Row]]:
    """Read a delimited table.

    Args:
        path: The file.
        score_titles: Scores a candidate header. The delimiter and the header row with the highest
            score are used. Among equal headers, the one nearest to the numbers is used.

    Returns:
        The titles, and the data rows, each padded to one cell per title. If the file has no
        header, the titles are "column 0", "column 1" and so on.

    Raises:
        SwiptError: If the file has no table, or a row has more numbers than there are titles.
    """
    text = read_text(path, limits.MAX_CURVE_BYTES)
    with wrap_read_errors(path):
        tables = [_parse_rows(text, delimiter) for delimiter in "\t;,|"]
        stripped_text = re.sub(r"(?m)^ *(?:(#) *|% *)?|(?<! ) ++$", r"\1", text)
        for separator in _SPACE_SEPARATORS:
            rows = _parse_rows(re.sub(separator, "\t", stripped_text), "\t")
            # Spaces cannot show which cells a shorter row lacks, so all rows must be equally long.
            widths = {len(row.cells) for row in rows if row.count_numbers() == len(row.cells)}
            if len(widths) == 1:
                tables.append(
                    [row for row in rows if len(row.cells) in widths or row.count_numbers()]
                )
    candidates = [(header, rows) for rows in tables for header in _find_headers(rows)]
    if not candidates:
        raise SwiptError(f"{path}: no table of numbers was found. Empty cells need commas or tabs.")
    header, rows = max(candidates, key=lambda candidate: score_titles(candidate[0].cells))
    titles = "\t".join(header.cells).rstrip("\t").split("\t")  # without trailing empty titles
    width = len(titles)
    data_rows = []
    for line_number, cells in rows:
        if line_number <= header.line_number or cells == header.cells or _COMMENT.match(cells[0]):
            continue
        if any(cell[:1].isdigit() for cell in cells[width:]):
            raise SwiptError(
                f"{path}, line {line_number}: the row has more numbers than the header has titles. "
                "If it has a decimal comma, write 0.5, or separate the columns with semicolons."
            )
        data_rows.append(Row(line_number, (cells + [""] * width)[:width]))
    return titles, data_rows


def detect_decimal_mark(columns: list[list[str]]) -> str | None:
    """Return the decimal mark of the cells, "." or ",", or None if it could separate thousands.

    That applies to 1,250 alone, and to 1.250 in a column that also has a number such as 500.
    """
    cells = [cell for column in columns for cell in column]
    for cell in cells:
        digits = re.split(r"[^-+\d.,]", cell)[0]
        marks = re.findall("[.,]", digits)
        if len(set(marks)) == 2 or (marks and not re.fullmatch(_THOUSANDS % ".,", digits)):
            return marks[-1]
    for column_text in map("\n".join, columns):
        if "," in column_text or ("." in column_text and re.search(r"(?m)^\d{3}$", column_text)):
            return None
    return "."


def normalize_number(cell: str, decimal_mark: str | None) -> str:
    """Return `cell` with a decimal point and without thousands separators."""
    thousands = _THOUSANDS % (" '’." if decimal_mark == "," else " '’,")
    text = re.sub(rf"^{thousands}(?!\d)", lambda match: re.sub(r"[^-\d]", "", match[0]), cell)
    return text.replace(",", ".") if decimal_mark == "," else text


def _parse_rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, [*map(units.normalize_text, cells)]) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _find_headers(rows: list[Row]) -> list[Row]:
    """List the rows of text above a numeric row, nearest first, and then a generated header."""
    leading_rows = [row for row in rows[: _MAX_HEADER_ROWS + 1] if len(row.cells) > 1]
    numeric_rows = [row for row in leading_rows if row.count_numbers()]
    if not numeric_rows:
        return []
    headers = [
        Row(row.line_number, [row.cells[0].lstrip("# "), *row.cells[1:_MAX_COLUMNS]])
        for row in reversed(leading_rows)
        if row.line_number < numeric_rows[-1].line_number and not row.count_numbers()
    ]
    line_number, cells = numeric_rows[0]
    titles = [f"column {index}" for index in range(min(len(cells), _MAX_COLUMNS))]
    return [*headers, Row(line_number - 1, titles)]
