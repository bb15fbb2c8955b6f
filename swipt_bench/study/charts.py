"""The paper's figures."""

from dataclasses import replace
from typing import Any

import numpy as np

from swipt_bench.reporting import figures
from swipt_bench.reporting.figures import Chart, create_figure
from swipt_bench.results.results import Results, Sweep
from swipt_bench.results.statistics import compute_confidence_interval
from swipt_bench.study import design
from swipt_bench.study.design import PAPER_POLICIES, SCHEDULERS, Experiment
from swipt_env import rate_power_region
from swipt_env.channels.model import sample_complex_normal

_STYLES = figures.get_line_styles([*SCHEDULERS, design.ZERO_TARGETS, design.NO_SWIPT])
_RATE_LABEL = "Sum rate (bit/s/Hz)"
# The paper's figure numbers, by the suffix of our file stems.
PAPER_FIGURES = {
    "surface": "Figure 2",
    "contours": "Figure 3",
    "charge": "Figure 4",
    "sum-rate": "Figure 5",
    "rate-cdf": "Figure 6",
    "harvested": "Figure 7",
    "distance": "Figures 8 and 9",
    "harvesters": "Figures 10 and 11",
    "cost": "Figure 12",
}


def make_region_charts() -> list[Chart]:
    """Draw the paper's example of a rate-power region, as a surface and as contours."""
    data_channels, harvester_channels = sample_complex_normal(
        np.random.default_rng(0), (2, 2, 2, 4)
    )
    region = rate_power_region(data_channels, harvester_channels, 10.0, points=81)
    grid = np.stack([*np.meshgrid(*region.targets, indexing="ij"), region.rates], axis=-1)
    points = np.vstack([grid[~np.isnan(region.rates)], region.edge])
    rows = [{"q1": q1, "q2": q2, "sum_rate": rate} for q1, q2, rate in points]

    def add_markers_and_labels(axes: Any, dimension_count: int) -> None:
        names = ("Unconstrained optimum", "Maximum $Q_1$", "Maximum $Q_2$")
        for point, name, marker in zip(
            (region.flat_top, *region.corners), names, "o^s", strict=True
        ):
            axes.plot(*point[:dimension_count], f"k{marker}", mfc="white", label=name, zorder=9)
        axes.set(xlabel="Target $Q_1$ (units)", ylabel="Target $Q_2$ (units)")
        figures.add_legend(axes.figure)

    axes: Any
    surface, (axes,) = create_figure(height=3, subplot_kw={"projection": "3d"})
    axes.computed_zorder = False  # so that the markers are drawn over the surface
    axes.plot_trisurf(*points.T, cmap="viridis", antialiased=False, rasterized=True)
    axes.locator_params(nbins=5)
    axes.set_zlabel(_RATE_LABEL)
    axes.set_box_aspect(None, zoom=0.85)  # the layout reserves no space for the z label
    axes.view_init(28, 40)
    add_markers_and_labels(axes, 3)

    contours, (axes,) = create_figure(height=2.7)
    filled_contours = axes.tricontourf(*points.T, 20)
    axes.tricontour(filled_contours, colors="white", linewidths=0.4)
    contours.colorbar(filled_contours, label=_RATE_LABEL)
    q1, q2, _ = region.flat_top
    axes.plot([0, q1, q1], [q2, q2, 0], "k--", linewidth=1)
    axes.set(xlim=(0, 1.04 * points[:, 0].max()), ylim=(0, 1.04 * points[:, 1].max()))
    add_markers_and_labels(axes, 2)
    return [
        Chart(
            "region-surface",
            "The rate-power region of two data users and two harvesters, each 2 × 4, with P = 10.",
            surface,
            rows,
        ),
        Chart(
            "region-contours",
            "Its contours. Targets in the white area are infeasible.",
            contours,
            rows,
        ),
    ]


def make_variant_charts(results: Results, preset: str) -> list[Chart]:
    """Draw the paper's Figures 4 to 12 for the variant of `preset`."""
    variant_name = design.format_variant_name(preset)
    study = design.select_variant(results, variant_name)
    # The case of zero targets has a scenario of its own, but is drawn as a policy of the variant.
    episodes = [
        replace(episode, row=episode.row | {"scenario": variant_name})
        for policy in _STYLES
        for episode in study.get_episodes(Experiment(policy))
    ]
    curves = Results(results.settings, episodes, None).select_policies({p: p for p in _STYLES})
    distance_label = "Far users' relative distance"
    charts = [
        _make_per_user_chart(study, "charge", 100, "State of charge (%)"),
        figures.make_curve_chart(curves, variant_name, "sum_rate"),
        figures.make_curve_chart(curves, variant_name, "rate_cdf"),
        _make_per_user_chart(study, "harvested", 1, "Running mean harvested power (units)"),
        _make_step_chart(results, variant_name, "distance", "distance", distance_label),
        _make_step_chart(
            results, variant_name, "harvesters", "ratio", "M/U (harvesters per data slot)"
        ),
        _make_cost_chart(study),
    ]
    for chart in charts:
        chart.name = f"{preset}-{chart.name}"
    return charts


def _make_per_user_chart(
    study: design.StudyResults, series_name: str, factor: float, y_label: str
) -> Chart:
    figure, panels = create_figure(3, 2, height=3.8, sharex=True, sharey=True)
    rows = []
    for axes, policy in zip(panels, SCHEDULERS, strict=True):
        series = study.get_episodes(Experiment(policy))[0].series
        frames = series["frame"]
        values = factor * series[series_name]
        axes.plot(frames, values, color=_STYLES[policy]["color"], linewidth=0.4)
        axes.set_title(policy)
        for (index, user), value in np.ndenumerate(values):
            rows.append(
                {"policy": policy, "frame": frames[index], "user": user, series_name: value}
            )
    figure.supxlabel("Time (frames)")
    figure.supylabel(y_label)
    return Chart(series_name, f"{y_label}: a line per user, on the first seed.", figure, rows)


def _make_step_chart(
    results: Results, variant_name: str, name: str, axis: str, x_label: str
) -> Chart:
    """Draw the sum rate and the harvested power against `axis`, a field of `Experiment`."""
    points = [
        {
            "scenario": variant_name,
            "name": Experiment("", **{axis: step}).format_scenario_name(variant_name),
            "value": step,
        }
        for step in design.STEPS
    ]
    sweep = Sweep(results, "step", {"unit": "", "points": points})
    sweep.policies = list(PAPER_POLICIES)
    sweep.heading = x_label
    return figures.make_sweep_chart(sweep, name, "sum_rate")


def _make_cost_chart(study: design.StudyResults) -> Chart:
    costs = [
        compute_confidence_interval(study.get_scores("group_count", policy))
        for policy in PAPER_POLICIES
    ]
    heading = "Groups evaluated per frame"
    figure = figures.make_bar_figure(PAPER_POLICIES, np.transpose(costs), _STYLES, heading)
    rows = [
        {"policy": policy, "mean": mean, "interval": half_width}
        for policy, (mean, half_width) in zip(PAPER_POLICIES, costs, strict=True)
    ]
    return Chart("cost", f"{heading}, including the scheduled group.", figure, rows)
