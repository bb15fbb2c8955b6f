"""The rate-power region: the maximum weighted sum rate for each pair of harvesting targets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from swipt_env.solver.api import allocate, validate_channels
from swipt_env.solver.solve import GAP_TOLERANCE, RELAX_FRACTION
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.errors import SwiptError, validate_int
from swipt_env.utils.types import Float64Array


@dataclass(frozen=True, eq=False)
class RatePowerRegion:
    """The region's boundary. A point is (Q_1, Q_2, weighted sum rate), in power units and bit/s/Hz.

    Attributes:
        targets: (2, n) the grid for each harvester, from 0 to its maximum received power.
        rates: (n, n) the rate at `targets[0, a]` and `targets[1, b]`; NaN where infeasible.
        flat_top: (3,) the unconstrained optimum. Targets up to its powers are inactive.
        corners: (2, 3) for each harvester, the point that maximises its received power.
        edge: (n, 3) points along the boundary of feasibility, from the Q_1 axis to the Q_2 axis.
    """

    targets: Float64Array
    rates: Float64Array
    flat_top: Float64Array
    corners: Float64Array
    edge: Float64Array


def rate_power_region(
    info_channels: Any,
    harvest_channels: Any,
    power: float,
    weights: ArrayLike | None = None,
    points: int = 41,
) -> RatePowerRegion:
    """Compute the rate-power region for N data users and exactly two harvesters.

    Harvester j receives at most P max_i λmax(Ĥ_ji^H Ĥ_ji), when all power goes into that one beam.
    Only that user i then receives data.

    Args:
        info_channels: Complex (N, n_rx, n_tx), or a list of (n_rx_i, n_tx) matrices, with N ≥ 1.
        harvest_channels: Likewise, for the two harvesters.
        power: P, the radiated power budget, relative to the noise power.
        weights: Of the users' rates, a scalar or (N,). The default is 1.
        points: n, the number of grid points for each target.

    Raises:
        SwiptError: If an argument has an invalid shape or value.
    """
    from swipt_env.solver.ellipsoid import compute_null_space_bases  # imports SciPy

    data, harvesters = validate_channels(info_channels, harvest_channels)
    if len(harvesters) != 2 or not len(data):
        raise SwiptError(
            "info_channels must have at least 1 user and harvest_channels exactly 2, "
            f"got {len(data)} and {len(harvesters)}."
        )
    points = validate_int("points", points, 2, 10_000)
    unconstrained = allocate(data, harvesters, power, 0.0, weights)
    weights = np.full(
        len(data), convert_to_array("weights", 1 if weights is None else weights), float
    )
    flat_top = np.append(unconstrained.received_power, weights @ unconstrained.rates)

    corners = np.zeros((2, 3))
    for user, basis in enumerate(compute_null_space_bases(data)):
        for j in range(2 if basis.size else 0):
            beam = power**0.5 * basis @ np.linalg.svd(harvesters[j] @ basis).Vh[0].conj()
            received_power = np.sum(np.abs(harvesters @ beam) ** 2, axis=1)
            if received_power[j] > corners[j, j]:
                rate = np.log2(1 + np.sum(np.abs(data[user] @ beam) ** 2))
                corners[j] = *received_power, weights[user] * rate

    targets = np.linspace(0, corners.diagonal(), points).T
    rates = np.full((points, points), np.nan)
    for a, b in np.ndindex(rates.shape):
        allocation = allocate(data, harvesters, power, [targets[0, a], targets[1, b]], weights)
        if allocation.feasible:
            rates[a, b] = weights @ allocation.rates

    edge = np.zeros((points, 3))
    for point, angle in zip(edge, np.linspace(0, np.pi / 2, points), strict=True):
        infeasible_targets = 2 * corners.diagonal() * np.round([np.cos(angle), np.sin(angle)], 12)
        relaxed = allocate(
            data, harvesters, power, infeasible_targets, weights, on_infeasible="relax"
        )
        point[:2] = infeasible_targets * relaxed.target_scale / RELAX_FRACTION * (1 - GAP_TOLERANCE)
        point[2] = weights @ allocate(data, harvesters, power, point[:2], weights).rates
    return RatePowerRegion(targets, rates, flat_top, corners, edge)
