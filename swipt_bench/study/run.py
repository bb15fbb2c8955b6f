"""`swipt reproduce`: planning and running the paper's experiments, and reporting the verdicts."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from swipt_bench.evaluation.episode import EpisodeSpec
from swipt_bench.evaluation.runner import RunOptions, run_episodes
from swipt_bench.reporting.html import Section, write_report
from swipt_bench.reporting.tables import Table, make_scenario_table
from swipt_bench.results.results import Results
from swipt_bench.results.storage import write_csv
from swipt_bench.study import charts, design
from swipt_bench.study.claims import CLAIMS
from swipt_bench.study.design import Change, Experiment
from swipt_bench.study.search import load_findings
from swipt_env import SwiptError

_EXPERIMENTS = [
    *map(Experiment, (*design.SCHEDULERS, design.NO_SWIPT, design.ZERO_TARGETS)),
    *(
        Experiment(policy, **{axis: step})
        for axis in ("distance", "ratio")
        for step in design.STEPS
        for policy in design.PAPER_POLICIES
    ),
]
_FITTED_PRESETS = ("calibrated", "reconstructed")
# Table headings, by the column of claims.csv.
_HEADINGS = {
    "claim": "Claim",
    "verdict": "Verdict",
    "numbers": "Numbers",
    "why_not": "Smallest change",
}
_VERDICTS = {True: "holds", False: "does not hold"}
_CHANGES_NOTE = (
    "Each change is the smallest that made its claim hold in a search on other seeds, with no "
    "--set. Its numbers are from this run."
)


def plan_study(overrides: Change) -> list[EpisodeSpec]:
    """Pair the scenarios and policies of the paper's experiments, and of those of each change.

    Args:
        overrides: Scenario fields. They apply before a stored change and an experiment's fields.
    """
    pairs = {}

    def add_experiments(
        variant_name: str, variant: design.PaperVariant, experiments: Iterable[Experiment]
    ) -> None:
        for experiment in experiments:
            names = experiment.format_scenario_name(variant_name), experiment.policy
            pairs[names] = EpisodeSpec(*names, *variant.configure_experiment(experiment))

    changes = load_findings()["changes"]
    for preset in design.PRESETS:
        variant = design.load_variant(preset, overrides)
        add_experiments(design.format_variant_name(preset), variant, _EXPERIMENTS)
        for key, change in changes[preset].items():
            # With `overrides`, a change may be invalid or have no effect. The verdict reports it.
            with contextlib.suppress(SwiptError), warnings.catch_warnings(action="ignore"):
                if change:
                    name = design.format_variant_name(preset, change)
                    add_experiments(name, variant.apply_change(change), CLAIMS[key].experiments)
    return list(pairs.values())


def run_study(
    seed_count: int, overrides: Change, options: RunOptions
) -> tuple[Results, list[Table]]:
    """Run the pairs of `plan_study`, and write the figures, claims.csv and the report.

    Returns:
        The results, and the tables for the terminal.
    """
    with run_episodes(
        plan_study(overrides), range(seed_count), options, with_diagnostics=True
    ) as results:
        output_directory: Any = results.folder  # the command always has one
        if results.failures:  # the figures and the claims need every episode
            names = dict.fromkeys(failure["scenario"] for failure in results.failures)
            tables = [make_scenario_table(results, name) for name in names]
            sections = [Section("Failed experiments", tables, [])]
        else:
            sections = _write_figures_and_claims(results, output_directory)
        title = "Reproduction of Rubio and Pascual-Iserte (2019)"
        write_report(output_directory, title, results, sections)
    return results, [table for section in sections for table in section.tables]


def evaluate_claims(
    results: Results, preset: str, changes: Mapping[str, Change | None]
) -> list[dict[str, str]]:
    """Test each claim on the variant for `preset`, and return its rows of claims.csv.

    Args:
        changes: The search's smallest change for each claim that failed on that variant.
    """
    variant_name = design.format_variant_name(preset)
    study = design.select_variant(results, variant_name)
    rows = []
    for key, claim in CLAIMS.items():
        holds = claim.check(study)
        rows.append(
            {
                "scenario": preset,
                "claim": claim.statement,
                "verdict": " ".join([_VERDICTS[holds], *_list_caveats(results, preset)]),
                "numbers": claim.format_numbers(study),
                "why_not": "" if holds else _describe_change(results, preset, key, changes),
                "played_as": variant_name,
            }
        )
    return rows


def _list_caveats(results: Results, preset: str) -> dict[str, str]:
    """List the suffixes of the verdicts on `preset`, each with the note that explains it."""
    caveats = {}
    if preset in _FITTED_PRESETS:
        caveats["(fitted)"] = (
            f"The constants of {preset} were fitted to the paper's results, so its verdicts "
            "confirm nothing."
        )
    if len(results.settings["seeds"]) == 1:
        caveats["(one seed)"] = (
            "One seed gives no confidence interval, so any difference counts and these verdicts "
            "are provisional. Run without --quick to test the claims."
        )
    return caveats


def _describe_change(
    results: Results, preset: str, key: str, changes: Mapping[str, Change | None]
) -> str:
    """Describe the stored change for the claim `key`, and its result in this run."""
    change = changes.get(key)
    if not change:
        return "none found" if key in changes else "none stored: it held in the search"
    claim = CLAIMS[key]
    text = design.format_change(change)
    study = design.select_variant(results, design.format_variant_name(preset, change))
    if not all(map(study.get_episodes, claim.experiments)):
        return f"{text} is invalid with these settings"
    return f"With {text}, it {_VERDICTS[claim.check(study)]}: {claim.format_numbers(study)}"


def _write_figures_and_claims(results: Results, directory: Path) -> list[Section]:
    """Write figures/ and claims.csv into `directory`, and return the report's sections."""
    sections = []
    all_rows = []
    for preset in design.PRESETS:
        variant_name = design.format_variant_name(preset)
        rows = evaluate_claims(results, preset, load_findings()["changes"][preset])
        all_rows += rows
        holding_count = sum(not row["why_not"] for row in rows)
        notes = [f"{holding_count} of the {len(rows)} claims hold. {_CHANGES_NOTE}"]
        notes += _list_caveats(results, preset).values()
        cells = [[row[column] for column in _HEADINGS] for row in rows]
        title = f"The paper's claims on {variant_name}"
        tables = [
            make_scenario_table(results, variant_name, with_all_intervals=True),
            Table(title, list(_HEADINGS.values()), cells, notes, numeric=False),
        ]
        sections.append(Section(preset, tables, charts.make_variant_charts(results, preset)))
    sections.append(Section("Rate-power region", [], charts.make_region_charts()))
    for section in sections:
        for chart in section.charts:
            paper_figure = charts.PAPER_FIGURES[chart.name.partition("-")[2]]
            chart.caption += f" Compare it with {paper_figure} of the paper."
            chart.save(directory / "figures")
    write_csv(directory / "claims.csv", all_rows)
    return sections
