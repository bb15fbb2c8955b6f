"""`plot`, `plot_curves` and `plot_training`: figures on the caller's axes."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from swipt_bench.evaluation.benchmark import assign_labels
from swipt_bench.results.results import Results, Sweep, validate_score
from swipt_env.utils.errors import (
    SwiptError,
    make_missing_extra_error,
    validate_name,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Directories = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def plot(
    results: Results,
    field: str,
    score: str | None = None,
    *,
    against: str | None = None,
    scenario: str | Iterable[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a line for each scenario and policy, with 95% confidence intervals and a legend.

    The policy determines the colour and the marker, in the order of the policies. With several
    scenarios, or with the other fields of a grid, those determine the line style.

    Args:
        results: From `benchmark(..., vary=...)`, `load_results` or `merge`.
        field: A field that was varied.
        score: Any score of the summary, including a custom metric. The default is the objective.
        against: Another score, to replace the field on the x axis. With "harvested", this is the
            rate-energy curve. Each point is labelled with its value.
        scenario: One or several base scenarios. In a grid, a name may go on with the values of the
            other fields, as in "room, policy.V=1". The default is all.
        ax: The default is pyplot's current axes.

    Returns:
        The axes.
    """
    from swipt_bench.reporting import figures  # loads matplotlib

    sweep = Sweep(results, field)
    for name in filter(None, (score, against)):
        validate_score(name, results.episodes)
    names = {scenario} if isinstance(scenario, str) else set(scenario or sweep.points)
    valid_names = dict.fromkeys([*sweep.bases.values(), *sweep.points])
    for name in names:
        validate_name("scenario", name, valid_names)
    series = [label for label, base in sweep.bases.items() if names & {label, base}]
    ax = _get_axes(ax)
    handles = figures.draw_sweep(ax, sweep, series, score, against)
    return figures.add_legend_above(ax, handles if len(series) > 1 else ())


def plot_curves(
    results: Results, curve: str, *, scenario: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a line for each policy that finished every seed, with labels and a legend.

    A curve over time has a pointwise 95% confidence band.

    Args:
        results: From `benchmark`, `load_results` or `merge`.
        curve: Over time, the running mean of the "sum_rate" or of the "harvested" power, or the
            batteries' mean state of "charge". Or "rate_cdf", the CDF of the users' mean rates.
        scenario: Required if there are several.
        ax: The default is pyplot's current axes.

    Returns:
        The axes.
    """
    from swipt_bench.reporting import figures  # loads matplotlib

    validate_name("curve", curve, figures.CURVES)
    if scenario is None:
        scenario, *others = results.points
        if others:
            raise SwiptError(f"Choose a scenario= from: {', '.join(results.points)}.")
    validate_name("scenario", scenario, results.points)
    ax = _get_axes(ax)
    figures.draw_curves(ax, results, scenario, curve)
    return figures.add_legend_above(ax)


def plot_training(
    methods: Directories | Mapping[str, Directories], *, ax: Axes | None = None
) -> Axes:
    """Draw each method's learning curve: the mean over its runs, with a 95% confidence band.

    The line is the unshaped reward of the training rollouts, and the markers are the validation
    scores. If their unit differs from the reward's, they get a second axis on the right.

    Args:
        methods: Directories that `agents.train` wrote, each with one run or several. A mapping
            gives them labels, and a list in it holds the runs of one method.
        ax: The default is pyplot's current axes.

    Returns:
        The axes.
    """
    try:
        from swipt_bench.reporting import figures, training  # these load matplotlib and torch
    except ImportError as error:
        raise make_missing_extra_error("Reading a training run", "train", error) from None

    runs = {
        label: training.read_runs(directories)
        for label, directories in assign_labels("method", methods).items()
    }
    ax = _get_axes(ax)
    training.draw_learning_curves(ax, runs, figures.get_line_styles(runs))
    return figures.add_legend_above(ax)


def _get_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()
