"""The users' positions and movement, and the resulting links.

The array lies along the x axis at the origin, and users are at y ≥ 0. A direction is in degrees
from broadside, positive toward +x.
"""

import math
from typing import Any

import numpy as np

from swipt_env.channels.model import Links
from swipt_env.channels.path_loss import (
    compute_wavelength,
    get_distance_bounds,
    make_path_loss_model,
)
from swipt_env.jit.decorators import jit_entry_point, jit_kernel
from swipt_env.utils.types import Complex128Array, Float64Array


class MobilityModel:
    """The positions of one episode's users. Each user's line of sight is drawn once, at the start.

    Args:
        rng: The generator for positions, headings and shadowing.
        scenario: A `Scenario`. Its `angles` are the initial directions, which are drawn by default.
    """

    def __init__(self, rng: np.random.Generator, scenario: Any) -> None:
        self._rng = rng
        self._path_loss = make_path_loss_model(scenario)
        self._distance_bounds = distance_bounds = get_distance_bounds(scenario)
        self._step_lengths = scenario.per_user("speed") * scenario.frame_duration
        # The phase of the line of sight matters only if it changes.
        self._wavelength = compute_wavelength(scenario) if np.any(scenario.speed) else math.inf
        area_draws, angle_draws, heading_draws, los_draws = rng.random((4, scenario.n_users))
        distances = np.sqrt(
            distance_bounds[0] ** 2
            + area_draws * (distance_bounds[1] ** 2 - distance_bounds[0] ** 2)
        )
        radians = (
            np.pi * (angle_draws - 0.5)
            if scenario.angles is None
            else np.radians(scenario.per_user("angles"))
        )
        self._positions = distances * (np.sin(radians) + 1j * np.cos(radians))
        self._steps = self._step_lengths * np.exp(2j * np.pi * heading_draws)
        self._line_of_sight = los_draws < self._path_loss.compute_line_of_sight_probability(
            distances
        )
        # The last block, preceded by one frame. Shadowing is in standard deviations.
        self._shadowing_history = [rng.standard_normal(len(distances))]
        self._position_history: list[Complex128Array] = []
        self._static_links: Links | None = None

    def advance(self, frame_count: int) -> Links:
        """Return the links of the next `frame_count` frames; a single row if no user moves."""
        if self._step_lengths.any():
            positions = _advance_positions(
                self._positions, self._steps, self._distance_bounds, frame_count
            )
            self._position_history = [*self._position_history[-1:], *positions]
            return self._compute_links(positions)
        self._static_links = self._static_links or self._compute_links(self._positions[None])
        return self._static_links

    def reseed(self, rng: np.random.Generator, frame_count: int) -> None:
        """Discard the last `frame_count` frames, and draw headings and shadowing from `rng`."""
        self._rng = rng
        if self._step_lengths.any():
            self._shadowing_history = self._shadowing_history[: -frame_count or None]
            self._position_history = self._position_history[: -frame_count or None]
            self._positions = self._position_history[-1].copy()
            self._steps = self._step_lengths * np.exp(
                2j * np.pi * rng.random(len(self._step_lengths))
            )
            _advance_positions(self._positions, self._steps, self._distance_bounds, 1)

    def _compute_links(self, positions: Complex128Array) -> Links:
        distances = np.abs(positions)
        gains = self._path_loss.compute_gains(distances, self._line_of_sight)
        if self._path_loss.shadowing:
            gains = gains * 10 ** (self._draw_shadowing(len(positions)) / 10)
        return Links(
            positions=positions,
            gains=gains,
            sines=positions.real / distances,
            phases=-2 * np.pi * distances / self._wavelength,
            line_of_sight=self._line_of_sight,
        )

    def _draw_shadowing(self, frame_count: int) -> Float64Array:
        """Draw (frame_count, K) dB from a Gauss-Markov process over the distance moved."""
        deviation, correlation_distance = np.array(self._path_loss.shadowing)[
            1 * self._line_of_sight
        ].T
        correlation = np.exp(-self._step_lengths / correlation_distance)
        values = np.sqrt(1 - correlation**2) * self._rng.standard_normal(
            (frame_count, len(correlation))
        )
        history = self._shadowing_history = self._shadowing_history[-1:]
        for frame in values:
            frame += correlation * history[-1]
            history.append(frame)
        return deviation * values


@jit_entry_point
def _advance_positions(
    positions: Complex128Array,
    steps: Complex128Array,
    distance_bounds: Float64Array,
    frame_count: int,
) -> Complex128Array:
    """Return (frame_count, K) positions x + iy, and advance `positions` and `steps` in place."""
    trajectories = np.empty((frame_count, len(positions)), np.complex128)
    for frame in range(frame_count):
        for k in range(len(positions)):
            trajectories[frame, k] = positions[k]
            positions[k], steps[k] = _take_step(
                positions[k], steps[k], distance_bounds[0, k], distance_bounds[1, k]
            )
    return trajectories


@jit_kernel
def _take_step(
    position: complex, step: complex, min_distance: float, max_distance: float
) -> tuple[complex, complex]:
    """Return the next position and step. Specular reflection keeps the density uniform."""
    angular_momentum = (step * position.conjugate()).imag  # positive if it goes anticlockwise
    if (position + step).imag < 0.0:
        step = step.conjugate()
    if not _is_inside(position + step, min_distance, max_distance):
        step = -step.conjugate() * position / position.conjugate()  # reverse its radial part
    if not _is_inside(position + step, min_distance, max_distance):
        step = -step  # in a corner
    if _is_inside(position + step, min_distance, max_distance):
        return position + step, step
    # The annulus is narrower than a step, so move along its arc.
    radius = abs(position)
    angle = math.atan2(abs(position.imag), position.real)
    rotation = math.copysign(min(abs(step) / radius, math.pi / 2), angular_momentum)
    rotation = rotation if 0.0 <= angle + rotation <= math.pi else -rotation
    radial_direction = complex(math.cos(angle + rotation), math.sin(angle + rotation))
    return radius * radial_direction, radial_direction * complex(
        0.0, math.copysign(abs(step), rotation)
    )


@jit_kernel
def _is_inside(position: complex, min_distance: float, max_distance: float) -> bool:
    return (
        position.imag >= 0.0
        and min_distance * min_distance
        <= position.real**2 + position.imag**2
        <= max_distance * max_distance
    )
