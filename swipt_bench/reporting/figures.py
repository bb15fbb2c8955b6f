"""Figures of results: bar charts, curves over time, and scores against a varied field."""

import io
import itertools
import math
import textwrap
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from rich.cells import cell_len

from swipt_bench.reporting.tables import (
    ScoreFormat,
    format_value,
    group_comparable,
    list_summary_rows,
)
from swipt_bench.results.metrics import Episode, Row
from swipt_bench.results.results import Results, Sweep
from swipt_bench.results.statistics import compute_confidence_interval
from swipt_bench.results.storage import write_csv
from swipt_bench.results.text import escape_outside_math, escape_unprintable
from swipt_env.utils.errors import truncate_text
from swipt_env.utils.io import write_atomically

_COLUMN_WIDTH = 3.5  # of a journal's column, in inches
_FONT_SIZE = 8  # in points
# Okabe and Ito's colours, which remain distinct under colour blindness, with grey for yellow. The
# lengths of two cycles that are used together are coprime, so that their combinations differ.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#000000", "#e69f00", "#56b4e9", "#999999")
_MARKERS = "os^DvP*X<"
_FILL_STYLES = ("full", "none", "left", "right", "bottom")
_LINE_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2)))
_LEGEND_OPTIONS: Any = {"frameon": False, "fontsize": 7, "handlelength": 2.8, "columnspacing": 0.8}
_LEGEND_CHARACTERS_PER_INCH = 17
_LEGEND_HANDLE_WIDTH = 8  # in characters
_TICK_LABEL_WIDTH = 24  # in characters
_X_AXIS_WIDTH = 40  # in characters
_TEXT_LINE_HEIGHT = 0.14  # in inches
_MAX_LABEL_LENGTH = 240
_MAX_LINES = 10  # of a sweep whose scenarios share a panel
_MAX_COLUMNS = 6  # that the scenarios of a larger sweep are spread over
# From a point to the possible centres of its label, in points. Diagonals avoid its error bars.
_POINT_LABEL_OFFSETS = np.array([[8, 6], [-8, 6], [8, -6], [-8, -6]])
_PANEL_SIZE = 200  # a typical width and height, in points
_SAMPLES_PER_SEGMENT = 20  # of a line that point labels avoid
_MARKERS_PER_CURVE = 6
_POINTS_PER_BAND = 60
_MIN_LOG_SCALE_RATIO = 50  # of the largest value to the smallest positive one
_HEAT_MAP_MAXIMUM = 120  # of the colour scale, the same in every report
# matplotlib's default font has no Chinese, Japanese or Korean glyphs.
_FALLBACK_FONTS = [
    "Noto Sans CJK JP",
    "WenQuanYi Micro Hei",
    "Droid Sans Fallback",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Arial Unicode MS",
]
LineStyles = dict[str, dict[str, Any]]  # keywords of `Axes.plot`, by policy


@dataclass
class Chart:
    """A figure with its file stem, its caption, and its data as CSV rows."""

    name: str
    caption: str
    figure: Figure
    rows: list[Row]

    def render(self, file_format: str = "png") -> bytes:
        """Render the figure as the contents of a "png" or "pdf" file."""
        figure = self.figure
        # The layout costs more than the drawing, so it is computed once for all formats.
        if engine := figure.get_layout_engine():
            for text in figure.findobj(Text):
                text.set_fontsize(min(text.get_fontsize(), _FONT_SIZE))
            _add_fallback_fonts(figure)
            engine.execute(figure)
            figure.set_layout_engine(None)
        content = io.BytesIO()
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals reject Type 3 fonts
            figure.savefig(content, format=file_format, dpi=max(110, 700 / figure.get_figwidth()))
        return content.getvalue()

    def save(self, directory: Path) -> None:
        """Write the PNG, the PDF and the CSV file into `directory`."""
        for file_format in ("png", "pdf"):
            write_atomically(directory / f"{self.name}.{file_format}", self.render(file_format))
        write_csv(directory / f"{self.name}.csv", self.rows)


def _add_fallback_fonts(artist: Any) -> None:
    installed = sorted(set(font_manager.get_font_names()).intersection(_FALLBACK_FONTS))
    for text in artist.findobj(Text) if installed else ():
        if not text.get_text().isascii():
            text.set_fontfamily([*text.get_fontfamily(), *installed])


def get_line_styles(policies: Collection[str]) -> LineStyles:
    """Assign each policy a colour, a marker and a line style, in the order of `policies`."""
    cycles = map(itertools.cycle, (_COLORS, _MARKERS, _LINE_STYLES))
    return {
        name: {"color": color, "marker": marker, "linestyle": line_style, "lw": 1.1, "ms": 4}
        for name, color, marker, line_style in zip(policies, *cycles, strict=False)
    }


def format_label(name: str, width: int = 44) -> str:
    """Escape `name` for matplotlib, and wrap each line without mathematics at `width` characters.

    matplotlib parses "$" as mathematics, and omits from legends a label that starts with "_".
    """
    lines = []
    for line in map(escape_unprintable, truncate_text(name, _MAX_LABEL_LENGTH).split("\n")):
        if not escape_outside_math(line, lambda _: ""):
            line = textwrap.fill(line, width * (len(line) + 1) // (cell_len(line) + 1))
        lines.append(escape_outside_math(line, lambda text: text.replace("$", r"\$")))
    text = "\n".join(lines)
    return f" {text}" if text[:1] in "_" else text


def create_figure(
    row_count: int = 1,
    column_count: int = 1,
    height: float = 2.4,
    width: float = _COLUMN_WIDTH,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """Create a figure of `width` × `height` inches, and return it with its axes, row by row."""
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(row_count, column_count, squeeze=False, **options).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.tick_params(which="both", labelsize=_FONT_SIZE)
    return figure, panels


def add_legend(figure: Figure, handles: Iterable[Line2D] = ()) -> None:
    """Add one legend below all panels, and increase the figure's height by the legend's.

    Args:
        handles: The entries. The default is the figure's lines.
    """
    all_lines = (line for axes in figure.axes for line in axes.lines)
    legend = _make_legend(figure, handles or all_lines, loc="outside lower center")
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def add_legend_above(axes: Axes, handles: Iterable[Line2D] = ()) -> Axes:
    """Add a legend above a caller's `axes`, where it cannot cover a curve, and return them.

    Args:
        handles: The entries. The default is everything in `axes` that has a label.
    """
    handles = handles or axes.get_legend_handles_labels()[0]  # type: ignore[assignment]
    _make_legend(axes, handles, loc="lower center", bbox_to_anchor=(0.5, 1))
    return axes


def _make_legend(parent: Any, handles: Iterable[Any], **options: Any) -> Any:
    """Add a legend to a figure or axes, with each distinct label of `handles` once."""
    entries: dict[str, Any] = {}
    for handle in handles:
        if not handle.get_label().startswith("_"):
            entries.setdefault(handle.get_label(), handle)
    # Count the columns that fit, even if each of the longest labels is in a different column.
    widths = sorted((max(map(cell_len, label.split("\n"))) for label in entries), reverse=True)
    max_width = _LEGEND_CHARACTERS_PER_INCH * parent.bbox.width / parent.figure.dpi
    column_count = np.sum(np.cumsum(np.add(widths, _LEGEND_HANDLE_WIDTH)) <= max_width) or 1
    legend = parent.legend(
        entries.values(), entries, ncols=column_count, **_LEGEND_OPTIONS, **options
    )
    _add_fallback_fonts(parent)
    return legend


def _compute_error_bars(values: Any, is_signed: bool) -> tuple[Any, Any]:
    """Split (2, n) means and half-widths into the means, and the (2, n) lengths of their bars.

    The bars end at zero unless `is_signed`.
    """
    means, half_widths = values[0], np.nan_to_num(values[1])
    return means, [half_widths if is_signed else np.fmin(half_widths, abs(means)), half_widths]


def make_bar_figure(
    policies: Sequence[str], values: Any, styles: LineStyles, heading: str, is_signed: bool = False
) -> Figure:
    """Draw a horizontal bar for each policy.

    Args:
        values: Shape (2, policies): the means, and the half-widths of their confidence intervals.
        heading: The label of the value axis.
        is_signed: Whether the score can be negative.
    """
    names = [format_label(policy, _TICK_LABEL_WIDTH) for policy in policies]
    line_count = max(name.count("\n") for name in names) + 1.5
    figure, (axes,) = create_figure(height=0.6 + _TEXT_LINE_HEIGHT * line_count * len(names))
    bars = axes.barh(
        range(len(names)),
        values[0],
        0.7,
        xerr=_compute_error_bars(values, is_signed)[1],
        color=[styles[policy]["color"] for policy in policies],
        ecolor="#555555",
        tick_label=names,
    )
    axes.bar_label(bars, fmt="{:.4g}", padding=4)
    axes.set(xlabel=format_label(heading, _TICK_LABEL_WIDTH + 8), ylim=(len(names) - 0.4, -0.6))
    axes.margins(x=0.2)
    axes.set_xlim(left=None if is_signed else 0)
    axes.grid(False, axis="y")
    return figure


def make_heat_map(scores: np.ndarray, tasks: list[str], policies: Collection[str]) -> Figure:
    """Draw normalised `scores` of shape (tasks, policies). NaN is labelled as a failure."""
    names = [format_label(policy, 30) for policy in policies]
    extra_line_count = max(name.count("\n") for name in names)
    width = np.clip(2.8 + (0.4 + 0.3 * extra_line_count) * len(names), _COLUMN_WIDTH, 40)
    height = 1.3 + 0.19 * (len(tasks) + 2 * extra_line_count)
    figure, (axes,) = create_figure(height=height, width=width)
    axes.imshow(scores, "viridis", vmin=0, vmax=_HEAT_MAP_MAXIMUM, aspect="auto")
    for (y, x), score in np.ndenumerate(scores):
        text = "failed" if np.isnan(score) else f"{score:z.0f}"
        color = "white" if score < 0.55 * _HEAT_MAP_MAXIMUM else "black"
        axes.text(x, y, text, color=color, ha="center", va="center")
    axes.set_yticks(range(len(tasks)), tasks)
    axes.set_xticks(range(len(names)), names, rotation=45, ha="left", rotation_mode="anchor")
    axes.xaxis.tick_top()
    axes.grid(False)
    return figure


class Curve(NamedTuple):
    """A kind of curve: its axis label, the score whose unit it has, its CSV column and caption."""

    heading: str
    score: str
    column: str
    caption: str


CURVES = {
    "sum_rate": Curve(
        "Running mean sum rate",
        "sum_rate",
        "running_sum_rate",
        "The sum rate averaged up to each frame and over seeds, with a 95% confidence band.",
    ),
    "harvested": Curve(
        "Running mean harvested power",
        "harvested",
        "running_harvested",
        "The harvested power averaged up to each frame and over seeds, with a 95% confidence band.",
    ),
    "charge": Curve(
        "Mean state of charge",
        "empty",
        "charge",
        "The batteries' state of charge averaged over users and seeds, with a 95% confidence band.",
    ),
    "rate_cdf": Curve(
        "Mean user rate",
        "sum_rate",
        "user_rate",
        "The CDF of the users' mean rates over an episode, pooled over seeds.",
    ),
}


def _compute_curve(curve: str, episodes: list[Episode]) -> tuple[np.ndarray, np.ndarray]:
    """Compute the frames (for a CDF, the percentages) and the values of one policy's curve.

    The values have shape (runs, seeds, points). A CDF pools the episodes, as (1, 1, points).
    """
    series = [episode.series for episode in episodes]
    if curve == "rate_cdf":
        rates = np.sort(np.concatenate([arrays["user_rate"] for arrays in series]))
        return 100 * np.arange(1, len(rates) + 1) / len(rates), rates[None, None]
    shortest = min(series, key=lambda arrays: len(arrays["sum_rate"]))  # a wrapper may end early
    if curve == "sum_rate":
        frames = np.arange(1, len(shortest[curve]) + 1)
        values = [arrays[curve][: len(frames)].cumsum() / frames for arrays in series]
    else:
        frames = shortest["frame"]
        reduce: Any = np.sum if curve == "harvested" else np.mean
        values = [np.interp(frames, arrays["frame"], reduce(arrays[curve], 1)) for arrays in series]
    run_count = len({episode.row["policy"] for episode in episodes})
    return frames, np.reshape(values, (run_count, -1, len(frames)))


def draw_curves(axes: Axes, results: Results, scenario: str, curve: str) -> list[str]:
    """Draw one of `CURVES`, with a confidence band if it is over time.

    Returns:
        The policy of each line, which are those that finished every seed of `scenario`.
    """
    policies = [row["policy"] for row in list_summary_rows(results, scenario)]
    styles = get_line_styles(results.methods)
    display = ScoreFormat(results, CURVES[curve].score, [scenario])
    order = -1 if curve == "rate_cdf" else 1  # a CDF has its values on the x axis
    for index, policy in enumerate(policies):
        positions, values = _compute_curve(curve, results.select(scenario, policy))
        values = display.factor * values
        step = max(len(positions) // _MARKERS_PER_CURVE, 1)
        spacing = step * index // len(policies), step  # staggered, so that equal curves both show
        points = (positions, values.mean((0, 1)))[::order]
        axes.plot(*points, label=format_label(policy), markevery=spacing, **styles[policy])
        if values[..., 0].size > 1:
            indexes = np.unique(np.linspace(0, len(positions) - 1, _POINTS_PER_BAND, dtype=int))
            means, half_widths = np.transpose(
                [compute_confidence_interval(values[..., i]) for i in indexes]
            )
            limits = np.maximum([means - half_widths, means + half_widths], 0)
            color = styles[policy]["color"]
            axes.fill_between(positions[indexes], *limits, color=color, alpha=0.2, lw=0)
    position_label = "CDF (%)" if curve == "rate_cdf" else "Time (frames)"
    x_label, y_label = (position_label, f"{CURVES[curve].heading} ({display.unit})")[::order]
    axes.set(xlabel=x_label, ylabel=y_label)
    return policies


def make_curve_chart(results: Results, scenario: str, curve: str) -> Chart:
    """Call `draw_curves` on a new figure, and return it as a chart named like "sum-rate"."""
    figure, (axes,) = create_figure(height=2.6)
    policies = draw_curves(axes, results, scenario, curve)
    add_legend(figure)
    column = CURVES[curve].column
    x_name, y_name = (column, "percent_of_users") if curve == "rate_cdf" else ("frame", column)
    rows = [
        {"policy": policy, x_name: x, y_name: y}
        for policy, line in zip(policies, axes.lines, strict=True)
        for x, y in zip(*map(np.asarray, line.get_data()), strict=True)
    ]
    return Chart(curve.replace("_", "-"), CURVES[curve].caption, figure, rows)


def make_sweep_chart(
    sweep: Sweep,
    name: str,
    score: str | None = None,
    other_scores: Sequence[str] = ("harvested",),
    against: str | None = None,
) -> Chart:
    """Draw a sweep, with a row of panels for each score.

    Scenarios share a column of panels, unless they have other objectives or units, or it would
    have over `_MAX_LINES` lines. If all have the same units, the columns share their y axes.

    Args:
        name: The file stem.
        score: Of the first row. The default is the objective.
        other_scores: Of the other rows.
        against: A score for the x axis. The default is the varied field.
    """
    scores = [score, *other_scores]
    groups = group_comparable(sweep.results, score)
    columns: list[Sequence[str]] = []  # the series of each
    for group in groups:
        series = [label for label, points in sweep.points.items() if points.keys() & group]
        is_crowded = len(series) * len(sweep.policies) > _MAX_LINES
        batch_size = math.ceil(len(series) / _MAX_COLUMNS) if is_crowded else _MAX_LINES
        columns += itertools.batched(series, batch_size, strict=False)
    height = 0.9 + 1.4 * len(scores)
    width = _COLUMN_WIDTH * len(columns)
    sharey = "row" if len(groups) == 1 else "none"
    figure, panels = create_figure(
        len(scores), len(columns), height, width, sharex="col", sharey=sharey
    )
    handles = []
    for column, batch in enumerate(columns):
        for axes, panel_score in zip(panels[column :: len(columns)], scores, strict=True):
            handles += draw_sweep(axes, sweep, batch, panel_score, against)
        if len(columns) > 1:
            panels[column].set_title(format_label(" / ".join(batch)))
    for axes in panels[: -len(columns)]:
        axes.set_xlabel("")
    tick_height = max(text.get_window_extent().height for text in panels[-1].get_xticklabels())
    figure.set_figheight(height + tick_height / figure.dpi)
    figure.align_ylabels()
    add_legend(figure, handles)
    caption = f"Means with 95% confidence intervals, for each value of {sweep.heading}."
    return Chart(name, caption, figure, sweep.rows)


def draw_sweep(
    axes: Axes, sweep: Sweep, series: Sequence[str], score: str | None, against: str | None = None
) -> list[Line2D]:
    """Draw a line for each series and policy, with 95% confidence intervals.

    The policy determines the colour and the marker. With several series, these determine the line
    style and the marker's fill. Categorical values get markers without lines.

    Args:
        series: Keys of `sweep.points`.
        score: For the y axis. The default is the objective.
        against: A score for the x axis. Each point is then labelled with its value. The default is
            the varied field.

    Returns:
        The handles for a legend: the lines, and one for each series if there are several.
    """
    results = sweep.results
    values = {name: value for label in series for name, value in sweep.points[label].items()}
    names = list(values)
    # The units are those of the summary table, so they are the same in every panel and sweep.
    groups = (group for group in group_comparable(results, score) if values.keys() & group)
    related = [*itertools.chain(names, *groups)]
    y_format = ScoreFormat(results, score or results.get_objective(*names)[0], related)
    axes.set_ylabel(format_label(y_format.heading, _TICK_LABEL_WIDTH + 4))
    if against:
        x_format = ScoreFormat(results, against, related)
        axes.set_xlabel(format_label(f"{x_format.heading}\nPoint labels: {sweep.heading}"))
        axes.margins(0.1, 0.15)
    else:
        positions = dict(zip(names, _configure_x_axis(axes, [*values.values()]), strict=True))
        axes.set_xlabel(format_label(sweep.heading))
    is_categorical = isinstance(values[names[0]], str)
    styles = get_line_styles(sweep.policies)
    # Policies are side by side within a category, so that equal scores are both visible.
    offsets = np.linspace(-0.2, 0.2, len(styles)) * (is_categorical and len(styles) > 1)
    common_style: Any = {"linestyle": "none"} if is_categorical else {}
    cycles = map(itertools.cycle, (_LINE_STYLES, _FILL_STYLES))
    bases = {sweep.bases[label] for label in series}
    series_handles = []
    lines = []
    point_labels: list[Any] = []
    for label, line_style, fill_style in zip(series, *cycles, strict=False):
        series_style = common_style
        if len(series) > 1:
            series_style = {"linestyle": line_style, "fillstyle": fill_style} | common_style
            style = styles[sweep.policies[0]] | series_style | {"color": "#555555"}
            text = label.removeprefix(f"{min(bases)}, ") if len(bases) == 1 else label
            series_handles.append(Line2D([], [], label=format_label(text), **style))
        points = sweep.points[label]
        for offset, policy in zip(offsets, styles, strict=True):
            rows = [results.get_summary_row(name, policy) for name in points]
            y, y_errors = _compute_error_bars(y_format.get_values(rows), y_format.is_signed)
            if not np.isfinite(y).any():
                continue
            if against:
                x, x_errors = _compute_error_bars(x_format.get_values(rows), x_format.is_signed)
            else:
                x, x_errors = [positions[name] + offset for name in points], None
            style = styles[policy] | series_style
            lines += axes.plot(x, y, label=format_label(policy), **style)
            axes.errorbar(x, y, y_errors, x_errors, "none", color=style["color"], elinewidth=0.8)
            if against and np.ptp([x, y], axis=1).any():  # or the field has no effect on it
                point_labels += zip(x, y, points.values(), itertools.repeat(style["color"]))
    if point_labels:
        _label_points(axes, point_labels)
    return lines + series_handles


def _label_points(axes: Axes, labels: list[tuple[float, float, Any, str]]) -> None:
    """Write each (x, y, value, colour) beside its point, away from the lines and earlier labels."""
    axes.autoscale_view()
    normalize = axes.transLimits.transform
    paths = (line.get_path().interpolated(_SAMPLES_PER_SEGMENT) for line in axes.lines)
    obstacles = normalize(np.vstack([path.vertices for path in paths]))
    for x, y, value, color in labels:
        centres = normalize((x, y)) + _POINT_LABEL_OFFSETS / _PANEL_SIZE
        distances = np.linalg.norm(centres[:, None] - obstacles, axis=2)
        index = np.fmin.reduce(distances, axis=1).argmax()
        obstacles = np.vstack([obstacles, centres[index]])
        axes.annotate(
            format_label(format_value(value), _TICK_LABEL_WIDTH),
            (x, y),
            _POINT_LABEL_OFFSETS[index],
            textcoords="offset points",
            ha="center",
            va="center",
            size=6,
            color=color,
        )


def _configure_x_axis(axes: Axes, values: list[Any]) -> Any:
    """Set the scale and the ticks for `values`, and return their x coordinates.

    `values` are strings or numbers, and may repeat. Positive numbers with a wide range get a
    logarithmic axis, which has a linear part if it includes 0.
    """
    distinct = list(dict.fromkeys(values))
    if isinstance(values[0], str):
        is_rotated = len(distinct) > 4 and len("".join(distinct)) > _X_AXIS_WIDTH
        width = _TICK_LABEL_WIDTH if is_rotated else max(_X_AXIS_WIDTH // len(distinct), 10)
        names = [format_label(value, width) for value in distinct]
        axes.set_xticks(range(len(distinct)), names, rotation=90 * is_rotated)
        axes.set_xlim(-0.5, len(distinct) - 0.5)
        return [*map(distinct.index, values)]
    smallest = min(filter(None, values), default=0)
    if not 0 < _MIN_LOG_SCALE_RATIO * smallest <= max(values):
        locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=isinstance(sum(values), int))
        axes.xaxis.set_major_locator(locator)
    elif 0 in values:
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)))
    else:
        axes.set_xscale("log")
    return values
