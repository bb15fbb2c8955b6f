"""Learning curves, from the checkpoints of training runs."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from agents.storage import get_run_key, make_unfinished_error
from agents.training.config import TrainConfig, load_config
from agents.training.trainer import find_run_directories
from swipt_bench.reporting import figures
from swipt_bench.results.statistics import compute_confidence_interval
from swipt_bench.results.storage import write_csv
from swipt_env import SwiptError
from swipt_env.objectives import OBJECTIVES, REWARD_OBJECTIVE


def read_runs(directories: Any) -> list[TrainConfig]:
    """Read one method's runs from a directory or a list of directories.

    Raises:
        SwiptError: If there are several runs, and they are not all finished, independent and of
            the same budget.
    """
    paths = []
    for entry in [directories] if isinstance(directories, str | os.PathLike) else directories:
        directory = Path(entry).expanduser()
        run_directories = find_run_directories(directory)
        if run_directories and run_directories[0].parent != directory:
            raise SwiptError(
                f"Name one task or method in {directory}, such as {run_directories[0].parent}."
            )
        paths += run_directories or [directory]
    if not paths:
        raise SwiptError("A method's list of directories is empty.")
    runs = [load_config(path) for path in paths]
    keys = [get_run_key(run.to_dict()) for run in runs]
    for index, (path, run) in enumerate(zip(paths, runs, strict=True)):
        if len(runs) > 1 and not run.finished:
            raise make_unfinished_error(path, run.algorithm)
        if keys[index] in keys[:index]:
            raise SwiptError(
                f"{paths[keys.index(keys[index])]} and {path} have the same seed, so they are not "
                "independent runs of one method. Train each run with a different seed."
            )
        if run.budget != runs[0].budget:
            raise SwiptError(
                f"{paths[0]} has a budget of {runs[0].budget:,} steps and {path} of "
                f"{run.budget:,}, so they are not runs of one method. Give each a different label."
            )
    return runs


def draw_learning_curves(
    axes: Axes, methods: Mapping[str, list[TrainConfig]], styles: figures.LineStyles
) -> Axes:
    """Draw each method's mean curves, and return the axes of the validation scores."""
    all_runs = [run for runs in methods.values() for run in runs]
    headings = sorted({run.objective.heading for run in all_runs})
    if len(headings) != 1:
        raise SwiptError(f"The runs must be validated by one score, not by {headings}.")
    score_axes = axes
    has_reward_unit = all_runs[0].objective in (REWARD_OBJECTIVE, OBJECTIVES["sum_rate"])
    if not has_reward_unit and any(run.rewards for run in all_runs):
        score_axes = axes.twinx()
        axes.set_ylabel(f"Lines: {REWARD_OBJECTIVE.heading}")
    for name, runs in methods.items():
        style = styles[name]
        steps, means, half_widths = _average_curves([run.rewards for run in runs])
        text = name if runs[0].finished else f"{name} (unfinished)"
        axes.plot(steps, means, label=figures.format_label(text), markevery=[], **style)
        axes.fill_between(
            steps, means - half_widths, means + half_widths, color=style["color"], alpha=0.2, lw=0
        )
        # Only "neural" records its rewards. For the others, the line joins the markers.
        overrides: Any = {"linestyle": "none"} if len(steps) else {}
        score_axes.plot(*_average_curves([run.history for run in runs])[:2], **style | overrides)
    score_axes.set_ylabel(headings[0] if score_axes is axes else f"Markers:\n{headings[0]}")
    axes.set_xlabel("Training (environment steps)")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return score_axes


def _average_curves(curves: list[list[tuple[int, float]]]) -> np.ndarray:
    """Return (3, points): the steps, the mean, and the half-width of its confidence interval.

    The curves are interpolated linearly to the steps of the sparsest, within their common range.
    """
    if not all(curves):
        return np.empty((3, 0))
    first_step = max(curve[0][0] for curve in curves)
    last_step = min(curve[-1][0] for curve in curves)
    steps = np.unique(np.clip([step for step, _ in min(curves, key=len)], first_step, last_step))
    values = np.array([np.interp(steps, *np.transpose(curve)) for curve in curves])
    return np.vstack(
        [steps, np.transpose([compute_confidence_interval(column) for column in values.T])]
    )


def save_learning_curve(
    directory: Path, runs: dict[str, TrainConfig], references: dict[str, float]
) -> None:
    """Write learning-curve.png, .pdf and .csv, and any training-reward.csv, into `directory`.

    Args:
        runs: Each run's configuration and curves, by its label.
        references: Each baseline's validation score, which is drawn as a dashed line.
    """
    styles = figures.get_line_styles([*references, *runs])
    figure, (axes,) = figures.create_figure()
    solid_styles = {name: styles[name] | {"linestyle": "-"} for name in runs}
    score_axes = draw_learning_curves(
        axes, {name: [run] for name, run in runs.items()}, solid_styles
    )
    for name, score in references.items():
        score_axes.axhline(
            score, color=styles[name]["color"], ls="--", lw=0.8, label=name, zorder=1
        )
    figures.add_legend(figure)
    scores = []
    rewards = []
    for name, run in runs.items():
        column = "sum_rate" if run.objective is OBJECTIVES["sum_rate"] else "score"
        key = {"run": name} if len(runs) > 1 else {}
        scores += [key | {"steps": steps, column: score} for steps, score in run.history]
        rewards += [key | {"steps": steps, "reward": reward} for steps, reward in run.rewards]
    if rewards:
        axes.set_title("Solid lines: training. Markers: validation")
        write_csv(directory / "training-reward.csv", rewards)
    figures.Chart("learning-curve", "", figure, scores).save(directory)
