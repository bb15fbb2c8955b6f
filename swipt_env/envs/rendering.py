"""Renders one frame: bar charts over the users and, if they have positions, a floor plan.

Coordinates are complex numbers x + iy. Each frame replaces the collections of all axes, so the
static parts of the figure are lines, patches and text.
"""

import io
import sys
import time
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Wedge
from matplotlib.ticker import EngFormatter, MaxNLocator

from swipt_env.scenarios.schema import Scenario
from swipt_env.simulation.channel_factory import has_positions
from swipt_env.simulation.grouping import HARVESTING, IDLE, INFORMATION
from swipt_env.simulation.simulator import Simulator
from swipt_env.simulation.state import has_traffic
from swipt_env.solver.problem import INFEASIBLE, OPTIMAL, RELAXED
from swipt_env.utils.types import Complex128Array, Float64Array, RecordArray

_ROLE_LABELS = ("idle", "receives data", "harvests")
_ROLE_COLOURS = np.array(["#c4c4c4", "#0072b2", "#e69f00"])
_ALERT_COLOUR = "#c1272d"
_CHARGE_COLOUR = "#009e73"
_LINE_COLOUR = "#333333"
_GRID_COLOUR = "#dcdcdc"
_PATTERN_STYLE: Any = {"facecolor": "#9a7fd13d", "edgecolor": "#9a7fd1"}
_DPI = 100
_BAR_CORNER_OFFSETS = (-0.42, 0.42, 0.42, -0.42)
_DIRECTIONS = np.exp(1j * np.linspace(0, np.pi, 721))  # unit vectors in front of the array
_MAX_LABELLED_USERS = 40  # with more users, the markers shrink and have no labels


def _add_polygons(axes: Any, vertices: Any, **style: Any) -> None:
    """Draw (polygons, corners) complex `vertices` above the static artists."""
    points: Any = np.stack([vertices.real, vertices.imag], axis=-1)
    axes.add_collection(PolyCollection(points, zorder=3, **style), autolim=False)


class Chart(NamedTuple):
    """A bar chart of a per-user state variable.

    Attributes:
        y_limit: The initial upper limit of the axis. It grows with the bars.
        scale: Converts the variable to `unit`.
    """

    variable: str
    title: str
    unit: str
    y_limit: float
    scale: float = 1.0


class BarCharts:
    """The bar charts, in the part of `figure` to the right of the width fraction `left`."""

    def __init__(self, figure: Any, left: float, scenario: Scenario) -> None:
        max_target = np.max(scenario.harvest_target)
        if scenario.target_levels is not None:
            max_target = scenario.power * scenario.max_rx * scenario.path_gains.max()
        rate_scale = scenario.bandwidth or 1.0
        rate_unit = "bit/s" if scenario.bandwidth else "bit/s/Hz"
        power_unit = "W" if scenario.is_si else "power units"
        charts = [
            Chart("charge", "Battery", "% of capacity", 100, 100),
            Chart("rates", "Rate", rate_unit, 8 * rate_scale, rate_scale),
            Chart("received_power", "Received", power_unit, float(1.6 * max_target) or 1),
        ]
        if has_traffic(scenario):
            charts.append(
                Chart("queue", "Queue", "bit", 2 * scenario.per_user("packet_bits").max())
            )
        if scenario.split_levels:
            charts.append(Chart("power_split", "Split ratio", "%", 100, 100))
        all_axes = figure.subplots(
            len(charts),
            sharex=True,
            height_ratios=[3, 2, 2, 2, 2][: len(charts)],
            gridspec_kw={"left": left, "right": 0.985, "top": 0.85, "bottom": 0.1, "hspace": 0.22},
        )
        self._chart_axes = dict(zip(charts, all_axes, strict=True))
        for chart, axes in self._chart_axes.items():
            axes.set(ylim=(0, chart.y_limit), ylabel=f"{chart.title}\n({chart.unit})")
            # A fixed label position is faster to draw than an automatic one.
            axes.yaxis.set_label_coords(-0.58 * _DPI / axes.bbox.width, 0.5)
            axes.spines[["top", "right"]].set_visible(False)
            if chart.unit in ("bit/s", "W", "bit"):
                axes.yaxis.set_major_formatter(EngFormatter())
        axes.set(xlim=(-0.7, scenario.n_users - 0.3), xlabel="User")
        axes.locator_params("x", integer=True, steps=(1, 2, 5, 10), nbins=10)

    def draw(self, users: RecordArray, targets: Float64Array) -> None:
        """Draw the (K,) user records after a frame, and its (K,) harvest targets."""
        roles = users["roles"]
        colours = _ROLE_COLOURS[roles]
        is_active = roles != IDLE
        bases = np.arange(len(users))[:, None] + _BAR_CORNER_OFFSETS
        unit_heights = np.array([0, 0, 1j, 1j])
        for chart, axes in self._chart_axes.items():
            heights = chart.scale * users[chart.variable]
            if chart.variable == "power_split":  # undefined for the other roles
                heights[roles != INFORMATION] = 0.0
            has_targets = chart.variable == "received_power"
            max_height = max(heights.max(), has_targets * targets.max())
            if max_height > 1.001 * axes.get_ylim()[1]:
                axes.set_ylim(0, 1.2 * max_height)
            # A tinted column shows a user's role even if its bar has no height.
            columns = bases[is_active] + axes.get_ylim()[1] * unit_heights
            _add_polygons(axes, columns, facecolor=colours[is_active], alpha=0.11)
            _add_polygons(axes, bases + heights[:, None] * unit_heights, facecolor=colours)
            if has_targets:
                target_lines = bases + 1j * targets[:, None]
                _add_polygons(axes, target_lines[roles == HARVESTING], edgecolor="black")


def compute_radiation_pattern(covariance: Complex128Array, sines: Float64Array) -> Float64Array:
    """Return the power h S h^H in each direction, where h is a unit-gain line-of-sight channel.

    Args:
        covariance: (n_tx, n_tx) the transmit covariance S.
        sines: (directions,) the sines of the angles from broadside, positive toward +x.
    """
    steering = np.exp(-1j * np.pi * np.outer(sines, np.arange(len(covariance))))
    return np.maximum(np.vecdot(steering, steering @ covariance).real, 0.0)


class FloorPlan:
    """The half annulus in front of the array, in the left part of `figure`."""

    def __init__(self, figure: Any, scenario: Scenario) -> None:
        min_distance, radius = scenario.distance_range or (0.0, scenario.distances.max())
        self._radius = radius
        self._marker_scale = min(1.0, (_MAX_LABELLED_USERS / scenario.n_users) ** 0.5)
        # The axes are in units of `radius`.
        self._axes = axes = figure.add_axes(
            (0.01, 0.03, 0.64, 0.81), xlim=(-1.08, 1.08), ylim=(-0.13, 1.07), aspect="equal"
        )
        axes.set_axis_off()
        axes.add_patch(Wedge((0, 0), 1, 0, 180, width=1 - min_distance / radius, color="#f5f5f2"))
        label_style = {"ha": "center", "va": "top", "size": 9, "color": _LINE_COLOUR}
        for distance in MaxNLocator(5, steps=(1, 2, 5, 10)).tick_values(0, radius):
            fraction = distance / radius
            if 0.3 < fraction < 1.001:  # nearer labels would overlap the array's label
                arc = fraction * _DIRECTIONS
                axes.plot(arc.real, arc.imag, color=_GRID_COLOUR, linewidth=0.7)
                label = f"{distance:g}{' m' if scenario.is_si else ''}"
                for x in (-fraction, fraction):
                    axes.text(x, -0.05, label, **label_style)
        axes.plot([-1, 1], [0, 0], color=_LINE_COLOUR, linewidth=1)
        antenna_x = np.linspace(-0.07, 0.07, min(scenario.n_tx, 8) + 2)[1:-1]
        axes.plot([antenna_x] * 2, [-0.02, 0.015], color=_LINE_COLOUR, zorder=5)
        axes.plot([-0.07, 0.07], [-0.02] * 2, color=_LINE_COLOUR, linewidth=4, zorder=5)
        axes.text(0, -0.05, f"{scenario.n_tx}-antenna array", **label_style)
        self._user_labels = [
            axes.text(0, 0, user, ha="center", va="center_baseline", size=7.5, zorder=4)
            for user in range(scenario.n_users if self._marker_scale == 1 else 0)
        ]

    def draw(self, users: RecordArray, positions: Any, covariance: Complex128Array | None) -> None:
        """Draw (K,) user records at (K,) `positions`, and the pattern of a transmit covariance."""
        axes = self._axes
        if covariance is not None and covariance.any():
            power = compute_radiation_pattern(covariance, _DIRECTIONS.real)
            pattern = np.append(np.sqrt(power / power.max()) * _DIRECTIONS, 0)
            _add_polygons(axes, pattern[None], **_PATTERN_STYLE)
        order = np.argsort(users["roles"] != IDLE, kind="stable")  # active users are drawn last
        roles = users["roles"][order]
        colours = _ROLE_COLOURS[roles]
        centres = positions[order, None] / self._radius
        line_style = {"closed": False, "facecolor": "none"}
        is_active = roles != IDLE
        links = centres[is_active] * [0, 1]
        _add_polygons(axes, links, edgecolor=colours[is_active], linestyle="--", **line_style)
        radius = 0.034 * self._marker_scale
        width = 3 * self._marker_scale
        phases = -2j * np.pi * np.linspace(0, 1, 40)  # clockwise from the top
        circle = 1j * radius * np.exp(phases)
        _add_polygons(axes, centres + circle, facecolor="white", edgecolor=_GRID_COLOUR, lw=width)
        _add_polygons(axes, centres + 0.76 * circle, facecolor=colours)
        arcs = centres + 1j * radius * np.exp(users["charge"][order, None] * phases)
        _add_polygons(axes, arcs, edgecolor=_CHARGE_COLOUR, lw=width, **line_style)
        for rank, user in enumerate(order if self._user_labels else ()):
            centre = centres[rank, 0]
            self._user_labels[user].set(
                position=(centre.real, centre.imag),
                color="white" if roles[rank] == INFORMATION else "black",
                visible=all(abs(centres[rank + 1 :] - centre) >= 1.1 * radius),
            )


class Renderer:
    """Renders one environment: 448 by 800 pixels, or 528 by 1200 with a floor plan.

    Args:
        scenario: The environment's scenario.
        on_screen: Display each frame in a window, or under the running cell of a notebook.
        fps: The frame rate on screen.
    """

    def __init__(self, scenario: Scenario, on_screen: bool, fps: float) -> None:
        self.on_screen = on_screen
        self._frame_seconds = 1 / fps
        has_floor_plan = has_positions(scenario)
        size = (12.0, 5.28) if has_floor_plan else (8.0, 4.48)
        self._shell: Any = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
        self._cell_number = None
        self._display_time = 0.0
        self._pyplot: Any = None
        if on_screen and not hasattr(self._shell, "kernel"):
            from matplotlib import pyplot

            self._pyplot = pyplot
            figure: Any = pyplot.figure(figsize=size, dpi=_DPI)
        else:
            figure = FigureCanvasAgg(Figure(size, _DPI)).figure
        self.figure = figure
        handles = [
            *(
                Patch(color=_ROLE_COLOURS[role], label=name)
                for role, name in enumerate(_ROLE_LABELS)
            ),
            Line2D([], [], color="black", label="harvest target"),
        ]
        self._floor_plan = None
        if has_floor_plan:
            self._floor_plan = FloorPlan(figure, scenario)
            handles += [
                Line2D([], [], color=_CHARGE_COLOUR, linewidth=3, label="battery"),
                Patch(label="radiation pattern", **_PATTERN_STYLE),
            ]
        self._bar_charts = BarCharts(figure, 0.735 if has_floor_plan else 0.125, scenario)
        left = 0.025 if has_floor_plan else 0.105
        figure.legend(handles=handles, ncols=len(handles), loc=(left, 0.88), frameon=False)
        self._title = figure.text(left, 0.95, "", size=12)
        self._power_label = figure.text(0.985, 0.9, "", ha="right")
        self._alert = figure.text(
            0.985, 0.95, "", ha="right", size=12, weight="bold", color=_ALERT_COLOUR
        )

    def draw(self, simulator: Simulator, env_index: int) -> np.ndarray | None:
        """Render an environment's last frame. Return (height, width, 3) uint8 unless on screen."""
        scenario = simulator.scenario
        frame = simulator.state.frames[env_index]
        users = simulator.state.users[env_index]
        targets = simulator.get_last_targets(env_index)
        alerts = {OPTIMAL: "", RELAXED: "A target is missed", INFEASIBLE: "OUTAGE: no transmission"}
        if scenario.precoder == "optimal":  # no other precoder relaxes the targets
            targets *= frame["target_scale"]
            alerts[RELAXED] = f"Targets relaxed to {frame['target_scale']:.0%}"
            alerts[INFEASIBLE] = "OUTAGE: infeasible targets"
        self._alert.set_text(alerts.get(frame["status"], "OUTAGE: unconverged"))
        for axes in self.figure.axes:
            for collection in list(axes.collections):
                collection.remove()
        self._bar_charts.draw(users, targets)
        sum_rate = users["rates"].sum()
        frame_total = f" of {scenario.n_frames}" if scenario.n_frames else ""
        title = f"Frame {frame['frame_index']}{frame_total}    Sum rate {sum_rate:.1f} bit/s/Hz"
        if self._floor_plan:
            allocation = simulator.compute_last_allocation(env_index)
            covariance = None if allocation is None else allocation.transmit_covariance
            self._floor_plan.draw(users, simulator.get_last_positions(env_index), covariance)
            if scenario.bandwidth:
                title += f", or {EngFormatter('bit/s', places=1)(sum_rate * scenario.bandwidth)}"
        self._title.set_text(title)
        if scenario.power_levels:
            fraction = frame["transmit_power"] / scenario.power
            self._power_label.set_text(f"Transmit power: {fraction:.0%}")
        canvas = self.figure.canvas
        if not self.on_screen:
            canvas.draw()
            return np.asarray(canvas.buffer_rgba())[..., :3].copy()
        if self._pyplot:
            canvas.draw_idle()  # it may not be pyplot's current figure
            self._pyplot.pause(self._frame_seconds)
        else:
            self._display_in_notebook()
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._pyplot:
            self._pyplot.close(self.figure)

    def _display_in_notebook(self) -> None:
        """Create one image under the running cell, or update it."""
        from IPython.display import Image, display

        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=_DPI)
        image = Image(buffer.getvalue())
        time.sleep(max(self._display_time + self._frame_seconds - time.monotonic(), 0.0))
        if self._cell_number != self._shell.execution_count:
            self._cell_number = self._shell.execution_count
            self._display_handle = display(image, display_id=True)
        else:
            self._display_handle.update(image)
        self._display_time = time.monotonic()
