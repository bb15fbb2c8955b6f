"""A harvester's input-output curve from a CSV file of measured or digitised points.

With `harvester="table"`, `harvest_curve` is the path of a file such as::

    Input power (dBm),Efficiency (%)
    -12,20
    -5,48
    4,60

The scenario stores the points, and does not need the file afterwards.

- The header gives the units. The input is a power, not a power density. The output is a power, or
  an efficiency in % or from 0 to 1. Of two powers, the first is the input unless their titles say
  otherwise. A unit such as "dB(mW)" or "W × 1e-6" is rejected, and needs `input_unit` or
  `output_unit`.
- Commas, semicolons, tabs or spaces separate the columns. With spaces, all rows need the same
  length. A title may precede the header, and the rows may be in any order. The encodings are those
  of a scenario file.
- Decimal commas are accepted. A file is rejected if it does not show whether "1,250" or "1.250"
  means 1.25 or 1250.
- A row with a blank output is skipped, so one file can hold curves of different lengths.
- A negative output of up to 2% of the column's maximum is measurement error, and counts as 0.
- Of more than 1,000 points, the 1,000 that fit best are kept. There is a warning if that changes
  the efficiency by more than one percentage point.

If a file is ambiguous, the error lists its columns. Then pass a dictionary, a `[harvest_curve]`
table, or options such as `--set harvest_curve.rows.frequency_mhz=915`, with these keys:

- `path`: the file.
- `input`, `output`: a column's title, or its index from 0.
- `input_unit`, `output_unit`: a column's unit, such as "dBm" or "%".
- `rows`: the values that a row must have, as in `{"frequency_mhz": 915}`.
"""

import bisect
import contextlib
import itertools
import math
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from swipt_env.scenarios.csv_table import Row, detect_decimal_mark, normalize_number, read_table
from swipt_env.utils import limits, units
from swipt_env.utils.errors import SwiptError

Curve = tuple[tuple[float, float], ...]

# Patterns in a column's title.
_EFFICIENCY = re.compile(r"(?i)(?<![a-z])(eff(?!ect)|eta(?![a-z])|pce)|η")
_OUTPUT = re.compile(r"(?i)(?<!with)out|harvest|(?<![a-z])p?dc")
_INPUT = re.compile(r"(?i)input|incident|received|(?<![a-z])p?_?in(?![a-z])(?! [dmuμnpw])")
_AUXILIARY = re.compile(r"(?i)refl|forward|loss|source|generator|err|std|uncert")
_DENSITY = re.compile(r"(?i)densit|(w|dbm) ?(/|per|_|[ .·]) ?([cm]?m\^?-?2|[kmg]?hz)")
# Such as "at 0 dBm" and "w/ matching", which do not contain the column's unit.
_TEST_CONDITION = re.compile(r"(?i)\bw/o?(?= )|(?<!\w)[-+]?\d[\d.]* ?(%|[^\W\d]+)")
_TEX_MARKUP = re.compile(r"[${}~]|\\(math[a-z]+|text(rm|it|bf)?\b|rm\b|[,;: ])")
# Text that changes the meaning of an adjacent unit of power.
_UNIT_MODIFIER = re.compile(
    r"(mi[ck]ro|mill?i|nano|pi[ck]o|kilo|mu|(?<![a-z])[uμmnpk])[ _.-]+w(atts?)?(?![a-z])"  # \mu W
    r"|[^\w ()\[\]/,:=.-] *w(atts?)?(?![a-z])"  # ?W, where an encoding lost the µ
    r"|(?<![a-z])(db(?![a-z])|log10|log ?\()"  # dB(mW)
    r"|((?<![a-z])(dbm|[uμmnp]?w)|watts?) *([/·*]|[ _]per[ _]|[ .][hs] *([])]|$))"  # mW/cm, mW h
)
# Such as "W x 1e-6".
_SCALE_FACTOR = re.compile(r"(?i)10 ?(\^|\*\*|-\d)|\de[-+]?\d|(?<![a-z])[x×*/] ?1(0|e)")

_UNKNOWN_POWER_UNIT = "?"
# A title may be in upper case, so MW is read as milliwatts: no harvester receives megawatts.
_POWER_UNITS = {unit.lower(): unit for unit in ("W", "mW", "uW", "μW", "nW", "pW", "dBm", "dBW")}
_BLANK_CELLS = ("", "-", "--", "n/a", "na", "nan", "#n/a")
_DECIMATION_TOLERANCE = 0.01  # in efficiency
_NEGATIVE_TOLERANCE = 0.02  # a meter's or a digitiser's offset, as a fraction of the peak output


def read_curve(
    path: str | os.PathLike[str],
    input: Any = None,
    output: Any = None,
    rows: Any = None,
    input_unit: Any = None,
    output_unit: Any = None,
) -> Curve:
    """Read a harvester's curve. The scenario validates the points.

    Args:
        path: A CSV file.
        input: The title or 0-based index of the input power. By default the titles identify it.
        output: The same for the output power or the efficiency.
        rows: Maps titles to values. Only the rows that have these values are read.
        input_unit: The input's unit, such as "dBm". By default its title gives it.
        output_unit: The same for the output, such as "uW" or "%".

    Returns:
        Pairs of input and output power in watts, sorted by input.

    Raises:
        SwiptError: If the columns are ambiguous, or a cell is invalid.
    """

    def score_titles(titles: list[str]) -> int:
        unit_count = sum(_parse_title_unit(title) is not None for title in titles)
        return 3 * sum(title in (input, output) for title in titles if title) + min(unit_count, 2)

    path = Path(os.path.expanduser(path))
    table = _CurveTable(path, *read_table(path, score_titles))
    table.filter_rows(rows or {})
    input_column = table.infer_input() if input is None else table.find_column("input", input)
    table.assign_unit("input", input_column, input_unit)
    output_column = (
        table.infer_output(input_column) if output is None else table.find_column("output", output)
    )
    if output_column is input_column:
        raise table.make_error(f"{input_column.title!r} cannot be both the input and the output")
    table.assign_unit("output", output_column, output_unit)
    # A row with no output is below the threshold, was not measured, or belongs to another curve.
    table.rows = [
        row for row in table.rows if row.cells[output_column.index].lower() not in _BLANK_CELLS
    ]
    return table.extract_points(input_column, output_column)


def decimate_curve(curve: Curve) -> Curve:
    """Keep at most `MAX_CURVE_POINTS` points: both ends, then greedily by interpolation error."""
    inputs, outputs = np.array(curve).T
    if len(curve) <= limits.MAX_CURVE_POINTS or not np.all(np.diff(inputs) > 0):
        return curve  # validation rejects inputs that do not increase
    indexes = [0, len(curve) - 1]
    while True:
        residuals = np.abs(np.interp(inputs, inputs[indexes], outputs[indexes]) - outputs)
        errors = residuals[1:] / inputs[1:]  # in efficiency; only the first input can be zero
        if len(indexes) == limits.MAX_CURVE_POINTS or errors.max() == 0:
            break
        bisect.insort(indexes, 1 + int(errors.argmax()))
    if errors.max() > _DECIMATION_TOLERANCE:
        warnings.warn(
            f"harvest_curve keeps {len(indexes):,} of its {len(curve):,} points, which changes its "
            f"efficiency by up to {100 * errors.max():.1f} percentage points. Smooth it first.",
            stacklevel=2,
        )
    return tuple(curve[index] for index in indexes)


def _parse_title_unit(title: str) -> str | None:
    """Return the `_Column.unit` of a title such as "P_in [dBm]", "output_mW" or "Efficiency"."""
    if len(title) > 200 or _DENSITY.search(title):
        return None
    text = _TEST_CONDITION.sub(" ", _TEX_MARKUP.sub(" ", title)).lower()
    words = re.findall(r"%|[^\W_]+", text)
    for word in reversed(words):
        if word in ("%", "percent", "pct"):
            return "%"
        if word in _POWER_UNITS or ("watt" in word and units.is_compatible(word, "W")):
            is_modified = _SCALE_FACTOR.search(title) or _UNIT_MODIFIER.search(text)
            return _UNKNOWN_POWER_UNIT if is_modified else _POWER_UNITS.get(word, word)
    return ("dB" if "db" in words else "") if _EFFICIENCY.search(title) else None


@dataclass
class _Column:
    index: int
    title: str
    unit: str | None  # "" for a ratio from 0 to 1; None if it is neither a power nor a ratio

    @property
    def is_power(self) -> bool:
        return self.unit == _UNKNOWN_POWER_UNIT or units.is_compatible(self.unit or "", "W")


class _CurveTable:
    """The columns of a curve's file, and its selected rows."""

    def __init__(self, path: Path, titles: list[str], rows: list[Row]) -> None:
        self.path = path
        self.titles = titles
        self.rows = rows
        self.columns = [
            _Column(index, title, _parse_title_unit(title)) for index, title in enumerate(titles)
        ]
        numeric_columns = [column for column in self.columns if column.unit is not None]
        self.decimal_mark = detect_decimal_mark(
            [
                [row.cells[column.index] for row in rows]
                for column in numeric_columns or self.columns
            ]
        )

    def make_error(self, cause: str) -> SwiptError:
        """Return an error for a `cause` that the keys of `harvest_curve` can resolve."""
        return SwiptError(
            f"{self.path}: {cause}. The columns are {self.titles}. Pass harvest_curve as a table "
            "with path, and any of input, output, input_unit, output_unit and rows."
        )

    def find_column(self, parameter: str, key: Any) -> _Column:
        """Return the column whose title, in any letter case, or whose index is `key`."""
        text = units.normalize_text(str(key)).lower()
        matches = [
            column for column in self.columns if text in (column.title.lower(), str(column.index))
        ]
        if len(matches) != 1:
            raise self.make_error(f"{parameter}={key!r} matches {len(matches)} columns")
        return matches[0]

    def assign_unit(self, role: str, column: _Column, unit: Any) -> None:
        """Set the column's unit unless `unit` is None, and check that it suits the `role`."""
        if unit is not None:
            column.unit = units.parse_quantity(f"harvest_curve's {role}_unit", f"1 {unit}", "W")[1]
        is_efficiency = role == "output" and column.unit in ("", "%", "dB", "percent")
        if column.unit == _UNKNOWN_POWER_UNIT or not (column.is_power or is_efficiency):
            raise self.make_error(
                f"the unit of the {role} {column.title!r} is not recognised. The input must be a "
                "power, and the output a power or an efficiency"
            )

    def filter_rows(self, selection: Any) -> None:
        """Keep the rows that have the values in `selection`, which maps titles to values."""
        if not hasattr(selection, "items"):
            raise self.make_error(f"rows must map titles to values, got {selection!r}")
        for key, value in selection.items():
            labels = self._parse_labels(self.find_column("rows", key))
            expected = _parse_label(str(value), ".")
            if expected not in labels:
                raise self.make_error(
                    f"{key!r} is never {value!r}. Its values are {[*dict.fromkeys(labels)]}"
                )
            self.rows = [
                row for row, label in zip(self.rows, labels, strict=True) if label == expected
            ]

    def infer_input(self) -> _Column:
        """Return the power whose title marks it as the input, or else the first of two powers."""
        powers = [
            column
            for column in self.columns
            if column.is_power and (_INPUT.search(column.title) or not _OUTPUT.search(column.title))
        ]
        marked = [
            column
            for column in powers
            if _INPUT.search(column.title) and not _OUTPUT.search(column.title)
        ]
        return self._select_unique("input", marked or (powers[:1] if len(powers) < 3 else powers))

    def infer_output(self, input_column: _Column) -> _Column:
        """Return the power whose title marks it as the output, or else the only other candidate."""
        marked_powers = []
        candidates = []
        efficiencies = []
        has_two_columns = sum(map(bool, self.titles)) == 2
        for column in self.columns:
            if column is input_column or column.unit is None or _AUXILIARY.search(column.title):
                continue
            if not column.is_power:
                if _EFFICIENCY.search(column.title) or has_two_columns:
                    efficiencies.append(column)
            elif _OUTPUT.search(column.title):
                marked_powers.append(column)
            elif not (_INPUT.search(column.title) or self._is_same_quantity(column, input_column)):
                candidates.append(column)
        if efficiencies:  # then an unmarked power is the output only if it equals this product
            product = self._parse_column(input_column) * self._parse_column(efficiencies[0])
            scales = (1, 0.01) if efficiencies[0].unit == "" else (1,)
            consistent = [
                column
                for column in candidates
                if any(_is_close(self._parse_column(column), product * scale) for scale in scales)
            ]
            # If the input is unmarked too, either power could be the input.
            unresolved = [] if _INPUT.search(input_column.title) else candidates
            candidates = consistent or unresolved + efficiencies
        return self._select_unique("output", marked_powers or candidates)

    def extract_points(self, input_column: _Column, output_column: _Column) -> Curve:
        """Return the distinct pairs of input and output power in watts, sorted by input."""
        inputs = [self._parse_cell(row, input_column) for row in self.rows]
        outputs = [self._parse_cell(row, output_column) for row in self.rows]
        for column in self.columns:
            if column not in (input_column, output_column):
                self._check_single_curve(column, inputs)
        min_output = -_NEGATIVE_TOLERANCE * max(outputs, default=0)
        points = set()
        for row, input_power, output in zip(self.rows, inputs, outputs, strict=True):
            if input_power < 0 or output < min_output:
                raise SwiptError(
                    f"{self.path}, line {row.line_number}: a power or an efficiency is negative."
                )
            power = output if output_column.is_power else float(f"{output * input_power:.14g}")
            points.add((input_power, max(power, 0.0)))
        return tuple(sorted(points))

    def _check_single_curve(self, column: _Column, inputs: list[float]) -> None:
        """Raise if `column` labels several curves, whose ranges of `inputs` overlap."""
        labels = self._parse_labels(column)
        groups: dict[Any, list[float]] = {}
        for label, input_power in zip(labels, inputs, strict=True):
            groups.setdefault(label, []).append(input_power)
        if len(groups) < 2:
            return
        is_contiguous = len([*itertools.groupby(labels)]) == len(groups)
        is_frequency = column.unit is None and re.search("(?i)freq|hz", column.title)
        has_repeated_inputs = len(set(inputs)) < len(inputs)
        has_overlap = sorted(map(min, groups.values()))[1] < min(map(max, groups.values()))
        if has_overlap and (is_contiguous or is_frequency or has_repeated_inputs):
            raise self.make_error(
                f"it has a curve for each {column.title!r}: {[*groups]}. Select one with rows"
            )

    def _select_unique(self, role: str, columns: list[_Column]) -> _Column:
        if not columns:
            raise self.make_error(
                f"no title identifies the {role} and its unit (a power density is not a power)"
            )
        if not all(self._is_same_quantity(columns[0], other) for other in columns[1:]):
            raise self.make_error(
                f"{[column.title for column in columns]} could each be the {role}"
            )
        return columns[0]

    def _is_same_quantity(self, first: _Column, second: _Column) -> bool:
        """Return whether the columns are one quantity in two units."""
        return first.unit != second.unit and _is_close(
            self._parse_column(first), self._parse_column(second)
        )

    def _parse_labels(self, column: _Column) -> list[float | str]:
        return [_parse_label(row.cells[column.index], self.decimal_mark) for row in self.rows]

    def _parse_column(self, column: _Column) -> np.ndarray:
        """Return the column's values, with NaN for each invalid cell."""
        values = np.full(len(self.rows), np.nan)
        for index, row in enumerate(self.rows if column.unit != _UNKNOWN_POWER_UNIT else ()):
            with contextlib.suppress(SwiptError):
                values[index] = self._parse_cell(row, column)
        return values

    def _parse_cell(self, row: Row, column: _Column) -> float:
        """Return a value in watts or as a ratio. A cell's unit, as in 45%, takes precedence."""
        cell = row.cells[column.index]
        location = f"{self.path}, line {row.line_number}: {column.title!r}"
        if self.decimal_mark is None and re.search(r"\d[.,]\d", cell):
            raise SwiptError(
                f"{location} is {cell!r}, which may have decimals or thousands. Write 1.25 or 1250."
            )
        text = normalize_number(cell, self.decimal_mark)
        target_unit = "W" if column.is_power else ""
        try:
            number, unit = float(text), ""
        except ValueError:
            number, unit = units.parse_quantity(location, text, target_unit)
        if unit:
            value = units.convert_to_number(location, text, target_unit)
        else:
            value = units.convert_scalar(number, column.unit or "", target_unit)
        if not math.isfinite(value):
            raise SwiptError(f"{location} must be finite, got {cell!r}.")
        return value


def _parse_label(cell: str, decimal_mark: str | None) -> float | str:
    """Return `cell` as a number if it is a finite one, so that 915 equals 915.0."""
    with contextlib.suppress(ValueError):
        number = float(normalize_number(cell, decimal_mark))
        if math.isfinite(number):
            return number
    return cell


def _is_close(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether the median relative difference of their positive elements is below 5%."""
    mask = (first > 0) & (second > 0)
    return bool(mask.any() and np.median(np.abs(np.log(first[mask] / second[mask]))) < 0.05)
