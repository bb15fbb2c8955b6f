"""The suite's results and references as tables."""

import math

import numpy as np

from swipt_bench.reporting.tables import Table
from swipt_bench.suites.references import Reference
from swipt_bench.suites.scoring import SuiteResults
from swipt_bench.suites.tasks import SuiteConfig, get_short_name, get_split

LEGEND = (
    "On each task, 0 is random and 100 is the best hand-designed scheduler. IQM is the "
    "interquartile mean over tasks and runs, with its 95% confidence interval. Time is per "
    "decision, in the median episode. A policy uses the model if it calls the planner or solver."
)
_FAILED_CELL = "failed"
_MIN_SEPARATION = 5  # standard errors


def make_summary_table(results: SuiteResults) -> Table:
    """Make a table with a row per policy, and each split's aggregate and worst task.

    Its notes are the failures and hints of the run.
    """
    header = ["Policy", "Runs"]
    for split in results.splits:
        header += [f"IQM ({split})", f"Worst task ({split})", f"Time ({split}, ms)"]
    header.append("Uses the model")
    summary = {(row["policy"], row["split"]): row for row in results.summary()}
    rows = []
    for policy, runs in results.runs.items():
        cells = [policy, str(len(runs))]
        aggregates = [summary.get((policy, split), {}) for split in results.splits]
        if not all(aggregates):
            rows.append([*cells, *[_FAILED_CELL, "-", "-"] * len(aggregates), "-"])
            continue
        for row in aggregates:
            cells += [
                "{iqm:z.1f} [{low:z.1f}, {high:z.1f}]".format_map(row),
                f"{get_short_name(row['worst_task'])}: {row['worst_score']:z.1f}",
                f"{row['decision_ms']:.2f}",
            ]
        rows.append([*cells, "yes" if any(row["uses_model"] for row in aggregates) else "no"])
    seed_count = len(results.results.settings["seeds"])
    title = f"{results.name}: {len(results.tasks)} tasks, {seed_count} seeds"
    return Table(title, header, rows, results.results.collect_notes())


def make_task_table(results: SuiteResults) -> Table:
    """Make a table of the scores, with a row per task and a column per policy."""
    rows = {task: [get_short_name(task), get_split(task)] for task in results.tasks}
    for row in results.rows:
        rows[row["task"]].append(
            _FAILED_CELL if math.isnan(row["score"]) else f"{row['score']:z.1f}"
        )
    return Table("Scores", ["Task", "Split", *results.runs], list(rows.values()))


def make_probability_tables(results: SuiteResults) -> list[Table]:
    """Make a table of win probabilities for each split, if two policies have no failure."""
    names = list(results.matrices())
    return [
        Table(
            f"Probability that the row's policy beats the column's, on {split} tasks",
            ["Policy", *names],
            [
                [
                    policy,
                    *(
                        "-"
                        if policy == other
                        else f"{results.probability(policy, other, split):.2f}"
                        for other in names
                    ),
                ]
                for policy in names
            ],
        )
        for split in results.splits
        if len(names) > 1
    ]


def make_reference_table(
    config: SuiteConfig, references: dict[str, Reference], failures: list[dict[str, str]]
) -> Table:
    """Make a table of each task's two reference values, and their gap in standard errors."""
    rows = []
    close_tasks = []
    for task, reference in references.items():
        gaps = np.subtract(reference.hundred, reference.zero)
        with np.errstate(divide="ignore", invalid="ignore"):
            separation = gaps.mean() / (gaps.std(ddof=1) / math.sqrt(len(gaps)))
        means = [f"{np.mean(values):#.4g}" for values in (reference.zero, reference.hundred)]
        rows.append([get_short_name(task), reference.best, *means, f"{separation:.1f}"])
        if not separation >= _MIN_SEPARATION:
            close_tasks.append(get_short_name(task))
    header = ["Task", "Best policy", "Random", "Best", "Gap (standard errors)"]
    notes = ["Random and Best are means of the task's objective, like raw in suite.csv."]
    if close_tasks:
        notes.append(f"Under {_MIN_SEPARATION} standard errors apart: {', '.join(close_tasks)}.")
    notes += map("FAILED: {policy} on {scenario}, {error}".format_map, failures)
    return Table(f"Reference scores of {config.name}", header, rows, notes)
