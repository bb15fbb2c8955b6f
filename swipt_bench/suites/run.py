"""`suite`: running policies on a suite's tasks, and writing its report."""

import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np

from agents.storage import NetworkClasses
from swipt_bench.evaluation.benchmark import Policies, assign_labels
from swipt_bench.evaluation.episode import EpisodeSpec
from swipt_bench.evaluation.policy_specs import BUILT_IN_POLICIES, resolve_runs
from swipt_bench.evaluation.runner import RunOptions, run_episodes
from swipt_bench.reporting.tables import format_latex, format_markdown
from swipt_bench.results.storage import write_csv, write_npz
from swipt_bench.suites import tables
from swipt_bench.suites.references import load_references
from swipt_bench.suites.scoring import SuiteResults
from swipt_bench.suites.tasks import SuiteConfig, get_short_name, get_split
from swipt_env import SwiptError
from swipt_env.utils.io import write_atomically

_REPORT_FILES = (
    *("suite.csv", "summary.csv", "suite.md", "suite.tex"),
    *("scores.pdf", "scores-train.npz", "scores-held-out.npz"),
)


def suite(
    policies: Policies,
    *,
    name: str = "suite-1",
    quick: bool = False,
    split: str | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    fresh: bool = False,
    resume: bool = False,
    network: NetworkClasses = None,
    lookahead: int | None = None,
) -> SuiteResults:
    """Score policies on a suite, where 0 is `random` and 100 the best hand-designed scheduler.

    Args:
        policies: As for `benchmark`. In a mapping, a list holds the runs of one method. For
            suite-2, a directory with subdirectories TASK/seed-N gives each task separate runs.
        name: "suite-1", for one policy that runs on every task, or "suite-2", for a method that is
            trained from scratch on each task.
        quick: Run shorter episodes on fewer seeds, which have separate reference scores.
        split: Run only the "train" or the "held-out" tasks.
        out: The output directory for suite.csv, the report and the episodes.
        workers, scheduler, progress, fresh, resume, network, lookahead: As for `benchmark`.
    """
    options = RunOptions(workers, scheduler, progress, fresh, resume, out)
    return run_suite(policies, SuiteConfig(name, quick), split, network, lookahead, options)


def run_suite(
    policies: Policies,
    config: SuiteConfig,
    split: str | None,
    network: NetworkClasses,
    lookahead: int | None,
    options: RunOptions,
) -> SuiteResults:
    """Do the work of `suite`."""
    tasks = config.load_tasks(split)
    references = load_references(config, tasks)
    methods = assign_labels("policy", policies)
    task_runs = {
        label: directories
        for label, policy in methods.items()
        if (directories := _find_task_runs(policy, list(tasks)))
    }
    sources: dict[str, Any] = {}
    pairs = []
    for task, env_source in tasks.items():
        if task_runs or not sources:  # otherwise every task has the same policies
            task_methods = methods | {label: task_runs[label][task] for label in task_runs}
            sources, runs = resolve_runs(task_methods, network, lookahead)
        pairs += [EpisodeSpec(task, run, env_source, sources[run]) for run in sources]
    inputs = [methods, network]
    with run_episodes(
        pairs, config.seeds, options, {"runs": runs}, inputs, _REPORT_FILES
    ) as results:
        suite_results = SuiteResults(config.name, results, references)
        if results.folder:
            _write_report(results.folder, suite_results)
    return suite_results


def _find_task_runs(policy: Any, tasks: list[str]) -> dict[str, dict[str, Path]]:
    """Find each task's run directories by name. Empty unless `policy` contains TASK/seed-N."""
    if isinstance(policy, list) and len(policy) == 1:
        policy = policy[0]
    if not isinstance(policy, str | os.PathLike) or policy in BUILT_IN_POLICIES:
        return {}
    directories = {task: Path(policy).expanduser() / get_short_name(task) for task in tasks}
    names = sorted({path.name for task in tasks for path in directories[task].glob("seed-*")})
    for directory, name in itertools.product(directories.values(), names):
        if not (directory / name).is_dir():
            raise SwiptError(f"There is no {directory / name}. Every task needs the same runs.")
    return {task: {name: directories[task] / name for name in names} for task in tasks if names}


def _write_report(directory: Path, results: SuiteResults) -> None:
    """Write `_REPORT_FILES` and report.html."""
    from swipt_bench.reporting import figures, html  # these load matplotlib

    summary = tables.make_summary_table(results)
    task_table = tables.make_task_table(results)
    probabilities = tables.make_probability_tables(results)
    markdown = "\n".join(map(format_markdown, (summary, task_table, *probabilities)))
    rows = results.rows
    write_csv(directory / "suite.csv", rows)
    write_csv(directory / "summary.csv", results.summary())
    write_atomically(directory / "suite.md", markdown)
    write_atomically(directory / "suite.tex", format_latex(summary))
    for split in results.splits:
        write_npz(directory / f"scores-{split}.npz", results.matrices(split))
    labels = [f"{get_short_name(task)} ({get_split(task)})" for task in results.tasks]
    scores = np.reshape([row["score"] for row in rows], (len(labels), -1))
    figure = figures.make_heat_map(scores, labels, results.runs)
    chart = figures.Chart("scores", "Each policy's score on each task.", figure, rows)
    write_atomically(directory / "scores.pdf", chart.render("pdf"))
    sections = [
        html.Section("Summary", [summary, *probabilities], [chart]),
        html.Section("Tasks", [task_table], []),
    ]
    html.write_report(directory, results.name, results.results, sections, tables.LEGEND)
