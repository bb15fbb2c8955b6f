"""Tables of results, their display units, and their terminal, Markdown and LaTeX output."""

import itertools
import math
import operator
import re
import textwrap
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from swipt_bench.results.metrics import METRIC_PREFIX, SCORES, Row, Score
from swipt_bench.results.results import Results, Sweep, list_scores
from swipt_bench.results.text import escape_outside_math, escape_unprintable, format_interval
from swipt_env.objectives import OBJECTIVES, REWARD_OBJECTIVE, Objective

RATE_UNIT = "bit/s/Hz"
_SI_PREFIXES = ["f", "p", "n", "µ", "m", "", "k", "M", "G", "T"]
# Scores that are neither an objective nor in `SCORES`.
_OTHER_SCORES = {
    "reward": REWARD_OBJECTIVE,
    "ceiling_share": Score("Of upper bound", "%", lambda *_: math.nan, 0, in_tables=False),
}
_DEFAULT_SCORES = ("harvested", "energy_outage")  # of the summary table, after the objective
_get_pair = operator.itemgetter("scenario", "policy")  # of a row of the summary
_COLUMN_GAP = 2  # in characters
_MAX_HEADING_WORD_WIDTH = 20


@dataclass
class Table:
    """A table of unformatted strings.

    Attributes:
        numeric: Whether the columns after the keys are right-aligned numbers.
        key_count: The number of leading columns that identify a row.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    numeric: bool = True
    key_count: int = 1

    def measure_columns(self, max_width: int) -> list[int]:
        """Compute the columns' widths in characters.

        The first column is narrowed, if necessary, so that three more fit in `max_width`.
        """
        widths = []
        for heading, *cells in zip(self.header, *self.rows, strict=True):
            words = re.split(r"(?<=-)| ", heading)
            heading_width = min(max(map(cell_len, words)), _MAX_HEADING_WORD_WIDTH)
            widths.append(
                max([1, heading_width, *(cell_len(escape_unprintable(cell)) for cell in cells)])
            )
        available = max_width - sum(widths[1:4]) - 3 * _COLUMN_GAP
        widths[0] = min(widths[0], max(available, _MAX_HEADING_WORD_WIDTH))
        return widths

    def split_columns(self, max_width: int) -> list[Table]:
        """Split a numeric table into parts of at most `max_width` characters.

        Each part repeats the key columns. The first part has the title, and the last the notes.
        """
        widths = self.measure_columns(max_width)
        keys = range(self.key_count)
        groups = [[*keys]]
        for index in range(self.key_count, len(widths)):
            total = sum(widths[column] + _COLUMN_GAP for column in groups[-1]) + widths[index]
            if self.numeric and len(groups[-1]) > self.key_count and total > max_width:
                groups.append([*keys])
            groups[-1].append(index)
        parts: list[Table] = []
        for group in groups:
            header, *rows = ([row[index] for index in group] for row in (self.header, *self.rows))
            title = "" if parts else self.title
            parts.append(replace(self, title=title, header=header, rows=rows, notes=[]))
        parts[-1].notes = self.notes
        return parts


def choose_unit(unit: str, fields: Mapping[str, Any], peak: float) -> tuple[str, float]:
    """Choose the display unit of a quantity, and return it with the factor that converts to it.

    Args:
        unit: The stored unit. "%" is stored as a fraction.
        fields: The scenario's fields. With a bandwidth, bit/s/Hz becomes bit/s.
        peak: In `unit`. The SI prefix brings it into [1, 1000).
    """
    factor = 100.0 if unit == "%" else 1.0
    if unit == RATE_UNIT and fields.get("bandwidth"):
        unit = "bit/s"
        factor = fields["bandwidth"]
    if unit == "bit/J" and not fields.get("bandwidth"):
        unit = "bit/Hz/J"
    if fields.get("path_loss", "relative") == "relative":
        unit = unit.replace("W", "units").replace("J", "unit")
    if unit not in ("W", "s", "bit/s", "bit/J"):
        return unit, factor
    exponent = int(np.clip(math.log10(factor * peak or 1) // 3, -5, 4))
    return _SI_PREFIXES[exponent + 5] + unit, factor / 1000.0**exponent


def group_comparable(results: Results, score: str | None = None) -> list[list[str]]:
    """Group the scenarios by their units, and by their objective unless `score` is given.

    The points of the sweeps around one base scenario stay together.
    """
    names_by_base = defaultdict(list)
    for name, point in results.points.items():
        names_by_base[point.base].append(name)
    groups = defaultdict[Any, list[str]](list)
    for names in names_by_base.values():
        fields = results.settings["scenarios"][names[0]]
        units = choose_unit("bit/J", fields, 1)  # it depends on the bandwidth and on the watt
        groups[score or results.get_objective(*names)[0], units] += names
    return list(groups.values())


class ScoreFormat:
    """The display of one score, in a unit that is common to `scenarios`.

    The unit's prefix depends on the largest mean of any policy, and all rates take that of the sum
    rate. So it is the same in each figure and table of these scenarios.

    Attributes:
        unit: The display unit.
        factor: Converts a stored value to that unit.
        label: The score's name in tables and figures.
        heading: The label with its unit.
        is_signed: Whether the score can be negative, as only a custom reward or metric can.
    """

    def __init__(self, results: Results, score: str, scenarios: Sequence[str]) -> None:
        self._results = results
        self._score = score
        spec: Any = _get_score_specs(results, scenarios[0]).get(score)
        self.is_signed = spec in (None, REWARD_OBJECTIVE)
        unit = spec.unit if spec else ""
        all_fields = [results.settings["scenarios"][name] for name in scenarios]
        if unit == RATE_UNIT:
            score = "sum_rate"
            if len({fields.get("bandwidth") for fields in all_fields}) > 1:
                all_fields = [{}]  # no single factor converts all the rates
        peak = max([0, *(row.get(score, 0) for row in list_summary_rows(results, *scenarios))])
        units = dict(choose_unit(unit, fields, peak) for fields in all_fields)
        self.unit, self.factor = units.popitem() if len(units) == 1 else ("mixed units", 1.0)
        if isinstance(spec, Objective) and spec.display_factor != 1:
            self.factor = spec.display_factor
        self.label = spec.label if spec else score
        self.heading = f"{self.label} ({self.unit})" if self.unit else self.label
        self._number_format = f".{getattr(spec, 'decimals', 2)}f"
        self._has_any_scale = self.is_signed or self.unit not in ("", "%", "ms", "units", RATE_UNIT)

    def get_values(self, rows: list[Row]) -> np.ndarray:
        """Get (2, rows) means and half-widths in the display unit. They are NaN if missing."""
        keys = self._score, f"{self._score}_interval"
        return self.factor * np.array([[row.get(key) for row in rows] for key in keys], float)

    def format_rows(self, rows: list[Row], with_intervals: bool = True) -> list[str]:
        """Format the score in each of the summary's `rows`."""
        values = self.get_values(rows)[: 1 + with_intervals]
        return [self._format_interval(*column) for column in values.T]

    def format_difference(self, row: Row, other: Row) -> str:
        """Format the paired difference of two rows of the summary, or "-" if one has no score."""
        if np.isnan(self.get_values([row, other])[0]).any():
            return "-"
        difference = self._results.difference(
            row["scenario"],
            row["policy"],
            other["policy"],
            self._score,
            other_scenario=other["scenario"],
        )
        return self._format_interval(*self.factor * np.array(difference))

    def _format_interval(self, mean: float, half_width: float = math.nan) -> str:
        is_extreme = self._has_any_scale and mean and not 0.1 <= abs(mean) < 1e6
        return format_interval(mean, half_width, ".3g" if is_extreme else self._number_format)


def _get_score_specs(results: Results, scenario: str) -> dict[str, Any]:
    """Get the definitions of the scores, except those whose names a custom metric has."""
    series = {name for episode in results.select(scenario) for name in episode.series}
    specs = OBJECTIVES | _OTHER_SCORES | SCORES
    return {name: spec for name, spec in specs.items() if METRIC_PREFIX + name not in series}


def list_summary_rows(results: Results, *scenarios: str) -> list[Row]:
    """List the summary's rows of `scenarios`, in the order of the policies."""
    pairs = itertools.product(scenarios, results.methods)
    return list(filter(None, itertools.starmap(results.get_summary_row, pairs)))


def make_scenario_table(
    results: Results,
    scenario: str,
    with_all_intervals: bool = False,
    scores: Sequence[str] = (),
    with_hints: bool = True,
) -> Table:
    """Make a table with a row per policy, the best first, and a note on that policy's lead.

    Args:
        with_all_intervals: Show every score's confidence interval. Otherwise, as in the terminal,
            only the objective and custom metrics have one, and the outages follow the objective.
        scores: The columns. The default is every score.
        with_hints: Add the scenario's failures and hints to the notes.
    """
    score, objective = results.get_objective(scenario)
    rows = _rank_rows(list_summary_rows(results, scenario), score, objective)
    policies = [row["policy"] for row in rows]
    specs = _get_score_specs(results, scenario)
    names = list_scores(results.select(scenario))
    metrics = [name for name in names if name not in specs]
    title = f"{scenario}: {_describe_seeds(results)}"
    if upper_bound := results.settings["ceilings"].get(scenario):
        names.append("ceiling_share")
        rate_format = ScoreFormat(results, "sum_rate", [scenario])
        title += f", upper bound {rate_format.factor * upper_bound['value']:.2f} {rate_format.unit}"
    details = [name for name, spec in specs.items() if getattr(spec, "in_tables", False)]
    leading = [] if with_all_intervals else ["infeasible", "energy_outage", *metrics, "harvested"]
    columns = [["Policy", *policies]]
    for name in dict.fromkeys(
        scores or [score, *leading, *metrics, *OBJECTIVES, "ceiling_share", *details]
    ):
        if name == score or name in names:
            display = ScoreFormat(results, name, [scenario])
            with_intervals = with_all_intervals or name == score or display.is_signed
            columns.append([display.heading, *display.format_rows(rows, with_intervals)])
    notes = results.collect_notes(scenario) if with_hints else []
    if len(rows) > 1 and not math.isnan(rows[1][score]):
        display = ScoreFormat(results, score, [scenario])
        lead = display.format_difference(*rows[:2][:: objective.sign])
        text = f"{policies[0]} leads {policies[1]} by {lead} on the same channels."
        notes.insert(0, f"{display.heading}: {text}")
    return _make_table(title, columns, notes=notes)


def make_overview_table(results: Results, scenarios: list[str]) -> Table:
    """Make a table of the common objective, with a row per policy and a column per scenario."""
    display = ScoreFormat(results, results.get_objective(*scenarios)[0], scenarios)
    columns = [["Policy", *results.methods]]
    for name in scenarios:
        rows = [results.get_summary_row(name, policy) for policy in results.methods]
        columns.append([name, *display.format_rows(rows)])
    return _make_table(f"{display.heading}: {_describe_seeds(results)}", columns)


def make_summary_tables(
    results: Results, scores: Sequence[str] = (), with_differences: bool = False
) -> list[Table]:
    """Make a table with a row per scenario, value and policy, in their given order.

    Scenarios whose columns would differ in their score or their unit get separate tables.

    Args:
        scores: The columns. The default is the objective, and unless `with_differences` also the
            harvested power and the energy outage.
        with_differences: Follow each score by its paired difference from the first policy, and for
            each varied field from the value at which the row's policy has its best objective.
    """
    sweeps = [Sweep(results, field) for field in results.settings.get("varied", {})]
    first_policy, *other_policies = results.methods
    # By each heading, the row that is subtracted from the row of each (scenario, policy).
    references: dict[str, Any] = {}
    if with_differences and other_policies:
        references[f"of {first_policy}"] = {
            (name, policy): results.get_summary_row(name, first_policy)
            for name, policy in itertools.product(results.points, other_policies)
        }
    for sweep in sweeps if with_differences else ():
        references[f"at best {sweep.label}"] = _find_best_rows(sweep)
    available = [] if with_differences else list_scores(results.episodes)
    extra_scores = [name for name in _DEFAULT_SCORES if name in available]
    title = _describe_seeds(results) + ". Differences are paired by seed" * bool(references)
    tables = []
    for names in group_comparable(results, *scores[:1]):
        rows = list_summary_rows(results, *names)
        points = [results.points[row["scenario"]] for row in rows]
        columns = []
        if len({point.base for point in results.points.values()}) > 1:
            columns.append(["Scenario", *(point.base for point in points)])
        for sweep in sweeps:
            values = (point.values.get(sweep.field, "-") for point in points)
            columns.append([sweep.heading, *map(format_value, values)])
        columns.append(["Policy", *(row["policy"] for row in rows)])
        key_count = len(columns)
        for score in scores or [results.get_objective(*names)[0], *extra_scores]:
            display = ScoreFormat(results, score, names)
            columns.append([display.heading, *display.format_rows(rows)])
            for heading, others in references.items():
                cells = (
                    display.format_difference(row, others.get(_get_pair(row), {})) for row in rows
                )
                columns.append([f"{display.label} minus that {heading}", *cells])
        tables.append(_make_table(title, columns, key_count=key_count))
    return tables


def _find_best_rows(sweep: Sweep) -> dict[tuple[str, str], Row]:
    """Map each (point, policy) to that policy's best row in the series, unless it is that row."""
    references = {}
    for names in sweep.points.values():
        objective = sweep.results.get_objective(*names)
        best_rows: dict[str, Any] = {}
        for row in _rank_rows(list_summary_rows(sweep.results, *names), *objective):
            if best_rows.setdefault(row["policy"], row) is not row:
                references[_get_pair(row)] = best_rows[row["policy"]]
    return references


def _rank_rows(rows: Iterable[Row], score: str, objective: Objective) -> list[Row]:
    return sorted(rows, key=lambda row: (math.isnan(row[score]), -objective.sign * row[score]))


def _make_table(title: str, columns: list[list[str]], **options: Any) -> Table:
    """Make a table from `columns`, each of which starts with its heading."""
    header, *rows = map(list, zip(*columns, strict=True))
    return Table(title, header, rows, **options)


def format_value(value: float | str) -> str:
    """Format the value of a varied field."""
    return value if isinstance(value, str) else f"{value:.12g}"


def _describe_seeds(results: Results) -> str:
    seed_count = len(results.settings["seeds"])
    return f"{seed_count} seeds, 95% confidence intervals" if seed_count > 1 else "1 seed"


def print_benchmark_tables(results: Results, scores: Sequence[str] = ()) -> None:
    """Print a table, and then the failures and hints.

    A sweep shows its paired differences. Otherwise, and without `scores`, a single scenario shows
    as many scores as fit the terminal, and several show their objectives.
    """
    is_sweep = bool(results.settings.get("varied"))
    if is_sweep or scores:
        print_output(*make_summary_tables(results, scores, is_sweep))
    elif len(results.points) > 1:
        for scenarios in group_comparable(results):
            print_output(make_overview_table(results, scenarios))
    else:
        (scenario,) = results.points
        table = make_scenario_table(results, scenario, with_hints=False)
        print_output(replace(table.split_columns(_get_terminal_width())[0], notes=table.notes))
    print_output(*results.collect_notes())


def print_output(*items: Table | str) -> None:
    """Print tables and lines, with no markup. A wide table is split rather than truncated."""
    width = _get_terminal_width()
    console = Console(width=width)
    for item in items:
        if isinstance(item, str):
            console.print(Text(escape_unprintable(item)), soft_wrap=True)
            continue
        for part in item.split_columns(width):
            console.print(
                Text("\n" + escape_unprintable(part.title), "bold"), end="\n" if part.title else ""
            )
            console.print(_make_rich_table(part, width))
            print_output(*part.notes)


def _get_terminal_width() -> int:
    return max(Console().width, 80)


def _make_rich_table(table: Table, max_width: int) -> RichTable:
    rich_table = RichTable(
        box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False
    )
    for index, width in enumerate(table.measure_columns(max_width)):
        heading = escape_unprintable(table.header[index])
        rich_table.add_column(
            Text(textwrap.fill(heading, width)),
            justify="right" if table.numeric and index >= table.key_count else "left",
            overflow="fold",
            width=width if table.numeric else None,
        )
    for row in table.rows:
        rich_table.add_row(*(Text(escape_unprintable(cell)) for cell in row))
    return rich_table


# Each entry is a character followed by its replacement. All are in the LaTeX kernel.
_TEXT_SYMBOLS = r"""
    &\& %\% $\$ #\# _\_ {\{ }\} [{[} *{*} \\textbackslash{} ~\textasciitilde{} ^\textasciicircum{}
    <\textless{} >\textgreater{} |\textbar{} `\textasciigrave{} †\dag{} ‡\ddag{} §\S{} ¶\P{}
    ©\copyright{} ®\textregistered{} ™\texttrademark{} £\pounds{} €\texteuro{} ¥\textyen{}
    °\textdegree{} ‰\textperthousand{} •\textbullet{} …\dots{} ½\textonehalf{} ¼\textonequarter{}
    ¾\textthreequarters{} –\textendash{} —\textemdash{} ‐- ‑- ‘\textquoteleft{} ’\textquoteright{}
    “\textquotedblleft{} ”\textquotedblright{} ¡\textexclamdown{} ¿\textquestiondown{} ß\ss{}
    æ\ae{} Æ\AE{} œ\oe{} Œ\OE{} ø\o{} Ø\O{} ł\l{} Ł\L{} ı\i{}
"""
_MATH_SYMBOLS = r"""
    α\alpha β\beta γ\gamma δ\delta ε\varepsilon ϵ\epsilon ζ\zeta η\eta θ\theta ϑ\vartheta ι\iota
    κ\kappa λ\lambda μ\mu µ\mu ν\nu ξ\xi οo π\pi ρ\rho σ\sigma ς\varsigma τ\tau υ\upsilon φ\phi
    ϕ\phi χ\chi ψ\psi ω\omega Γ\Gamma Δ\Delta ∆\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Υ\Upsilon
    Φ\Phi Ψ\Psi Ω\Omega ±\pm ∓\mp ×\times ÷\div −- ·\cdot ⋅\cdot ∗\ast ⋆\star ★\star ∘\circ ≤\le
    ≥\ge ≠\ne ≈\approx ∼\sim ≃\simeq ≡\equiv ∝\propto ≪\ll ≫\gg ∞\infty √\surd ∂\partial ∇\nabla
    ∑\sum ∏\prod ∫\int ∈\in ∉\notin ⊂\subset ⊆\subseteq ∪\cup ∩\cap ∅\emptyset ∀\forall ∃\exists
    ¬\neg ∧\wedge ∨\vee ⊕\oplus ⊗\otimes ⊥\perp ‖\| ℓ\ell ′' ″'' →\to ←\gets ↑\uparrow ↓\downarrow
    ↔\leftrightarrow ⇒\Rightarrow ⇐\Leftarrow ⇔\Leftrightarrow ⟨\langle ⟩\rangle ⁰^0 ¹^1 ²^2 ³^3
    ⁴^4 ⁵^5 ⁶^6 ⁷^7 ⁸^8 ⁹^9 ⁺^+ ⁻^- ₀_0 ₁_1 ₂_2 ₃_3 ₄_4 ₅_5 ₆_6 ₇_7 ₈_8 ₉_9
"""
_LATEX_SYMBOLS = str.maketrans(
    {entry[0]: entry[1:] for entry in _TEXT_SYMBOLS.split()}
    | {entry[0]: f"${entry[1:]}$" for entry in _MATH_SYMBOLS.split()}
    | dict.fromkeys("\u00a0\u2009\u202f", "~")
)
_LATEX_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def format_markdown(table: Table) -> str:
    """Format a numeric table as Markdown, with its title and its notes."""
    header, *rows = (
        f"| {' | '.join(map(_escape_markdown, row))} |" for row in (table.header, *table.rows)
    )
    rule = "|" + "---|" * table.key_count + "--:|" * (len(table.header) - table.key_count)
    blocks = [f"**{_escape_markdown(table.title)}**"] if table.title else []
    blocks.append("\n".join([header, rule, *rows]))
    for note in map(_escape_markdown, table.notes):
        blocks.append(re.sub(r"^\d*(?=[-+#.)])", r"\g<0>\\", note))  # not a list or a heading
    return "\n\n".join(blocks) + "\n"


def _escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_|<>&$~]|\](?=[(\[:])", r"\\\g<0>", escape_unprintable(text))


def format_latex(table: Table) -> str:
    """Format a numeric table as a `tabular` that needs no package. Title and notes are comments."""
    header, *rows = (
        " & ".join(escape_outside_math(cell, _escape_latex) for cell in row) + r" \\"
        for row in (table.header, *table.rows)
    )
    columns = ("l" * table.key_count).ljust(len(table.header), "r")
    lines = [f"% {_escape_latex(text)}" for text in (table.title, *table.notes) if text]
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header]
    return "\n".join([*lines, r"\hline", *rows, r"\hline", r"\end{tabular}"]) + "\n"


def _escape_latex(text: str) -> str:
    text = unicodedata.normalize("NFC", escape_unprintable(text)).translate(_LATEX_SYMBOLS)
    text = re.sub("-(?=-)", "-{}", text)  # otherwise "--" would be a dash
    return re.sub("[^ -~]", _escape_non_ascii, text)


def _escape_non_ascii(match: re.Match[str]) -> str:
    """Write an accented letter as a command. Only XeLaTeX and LuaLaTeX get any other character.

    pdfLaTeX would stop at such a character, so it prints the code point.
    """
    decomposed = unicodedata.normalize("NFD", match[0])
    if decomposed[0].isascii() and decomposed[1:] in _LATEX_ACCENTS:
        return f"\\{_LATEX_ACCENTS[decomposed[1]]}{{{decomposed[0]}}}"
    return rf"{{\ifdefined\Uchar {match[0]}\else[U+{ord(match[0]):04X}]\fi}}"
