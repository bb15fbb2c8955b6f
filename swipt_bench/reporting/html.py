"""The HTML report of a run, and the tables and figures that are written beside it."""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from swipt_bench.reporting import figures, filenames, tables
from swipt_bench.reporting.tables import Table
from swipt_bench.results.metrics import KEY_COLUMNS
from swipt_bench.results.results import Results, Sweep, join_columns, validate_score
from swipt_bench.results.storage import delete_files, write_csv
from swipt_bench.results.text import escape_unprintable, format_policy_spec
from swipt_env.utils.io import write_atomically

_LEGEND = (
    "± is the half-width of a 95% confidence interval over seeds. The geometric-mean rate equals "
    "the sum rate if all users have the same mean rate, and is lower otherwise. Jain's index and "
    "the 5th percentile are over the users' mean rates. The harvested power is the total over "
    "users. The steady-state sum rate is over the last 20% of the frames."
)
_CURVES = ("sum_rate", "charge", "rate_cdf")


@dataclass
class Section:
    """A heading with its tables and then its charts."""

    heading: str
    tables: list[Table]
    charts: list[figures.Chart]


def write_report(
    directory: Path, title: str, results: Results, sections: list[Section], legend: str = _LEGEND
) -> None:
    """Write report.html, a self-contained page with no scripts. `legend` explains its tables."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    environment.filters["printable"] = escape_unprintable
    environment.filters["png"] = lambda chart: base64.b64encode(chart.render()).decode()
    displayed_settings = results.settings.copy()
    displayed_settings.pop("episodes", None)
    labels = results.settings.get("labels", {})  # an early release did not record them
    page = environment.get_template("report.html.j2").render(
        title=title,
        legend=legend,
        sections=sections,
        settings=results.settings,
        methods=results.methods,
        labels={
            name: format_policy_spec(spec["policy"], spec["options"])
            for name, spec in labels.items()
        },
        settings_json=json.dumps(displayed_settings, indent=2),
    )
    write_atomically(directory / "report.html", page)


def write_benchmark_report(directory: Path, results: Results, scores: Sequence[str] = ()) -> None:
    """Write report.html and the files of `list_report_files` into `directory`.

    Args:
        scores: The columns of the tables, and the scores of the figures.

    Raises:
        SwiptError: If the results lack one of `scores`. Nothing is written then.
    """
    for score in scores:
        if score != "ceiling_share" or not results.settings["ceilings"]:
            validate_score(score, results.episodes)
    sweeps = results.settings.get("varied", {})
    unvaried = [name for name, point in results.points.items() if not point.values]
    delete_files(directory, filenames.list_report_files(unvaried, sweeps))  # they may be stale
    write_csv(directory / "summary.csv", results.summary())
    user_rows = []
    for episode in results.episodes:
        keys = {column: episode.row[column] for column in KEY_COLUMNS}
        means = episode.user_means
        for user in range(len(means["rate"])):
            user_means = {name: values[user] for name, values in means.items()}
            user_rows.append(join_columns(keys | {"user": user}, user_means))
    write_csv(directory / "users.csv", user_rows)

    summary = tables.make_summary_tables(results, scores)
    summary[-1].notes = results.collect_notes()
    write_atomically(directory / "table.md", "\n".join(map(tables.format_markdown, summary)))
    write_atomically(directory / "table.tex", "\n".join(map(tables.format_latex, summary)))
    charts = []
    for stem, field, against in filenames.list_sweep_figures(sweeps):
        defaults: list[Any] = [None] if against else [None, "harvested"]
        first, *others = [score for score in scores if score != against] or defaults
        charts.append(figures.make_sweep_chart(Sweep(results, field), stem, first, others, against))
        charts[-1].save(directory)
    sections = [Section("Summary", summary, charts)]
    if charts:
        sections.append(
            Section("Paired differences", tables.make_summary_tables(results, scores, True), [])
        )
    stems = filenames.make_scenario_stems(unvaried)
    for scenario in results.points:
        charts = make_scenario_charts(results, scenario, scores) if scenario in stems else []
        for chart in charts:
            write_atomically(directory / f"{stems[scenario]}-{chart.name}.pdf", chart.render("pdf"))
        table = tables.make_scenario_table(results, scenario, True, scores, with_hints=False)
        sections.append(Section(scenario, [table], charts))
    write_report(directory, "Scheduler benchmark", results, sections)


def make_scenario_charts(
    results: Results, scenario: str, scores: Sequence[str] = ()
) -> list[figures.Chart]:
    """Draw `scores` or else the objective as bars, and the sum rate, charge and CDF as curves."""
    rows = tables.list_summary_rows(results, scenario)
    policies = [row["policy"] for row in rows]
    if not policies:
        return []
    styles = figures.get_line_styles(results.methods)
    objective, _ = results.get_objective(scenario)
    charts = []
    for index, score in enumerate(scores or [objective], 1):
        display = tables.ScoreFormat(results, score, [scenario])
        values = display.get_values(rows)
        if np.isfinite(values[0]).any():  # in a very short episode, no packet is due
            figure = figures.make_bar_figure(
                policies, values, styles, display.heading, display.is_signed
            )
            stem = f"score-{filenames.make_file_stem(score, index)}"
            caption = "Means, with 95% confidence intervals."
            name = "objective" if score == objective else stem
            charts.append(figures.Chart(name, caption, figure, []))
    return charts + [figures.make_curve_chart(results, scenario, curve) for curve in _CURVES]
