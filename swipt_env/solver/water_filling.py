"""Weighted water-filling, which is optimal while no harvesting target is active.

`gains` and `powers` are (users, modes), or (modes,) for one user. Gains are relative to the noise
power. `weights` and `caps` are (users,), and rates and caps are in bit/s/Hz.
"""

import math

from swipt_env.jit.decorators import fma_kernel
from swipt_env.solver.linalg import compute_log1p
from swipt_env.utils.types import Float64Array

LN2 = math.log(2.0)


@fma_kernel
def water_fill(
    gains: Float64Array, weights: Float64Array, budget: float, powers: Float64Array
) -> float:
    """Set `powers` to (weight * level - 1 / gain)+, so that they sum to `budget`.

    Users of weight 0 get no power.

    Returns:
        The water level, or 0 if no mode can use power.
    """
    # `powers` first holds each mode's threshold, the level at which it becomes active. Levels are
    # relative to the lowest threshold, because at a low SNR the absolute level is too large to
    # resolve the budget.
    min_threshold = math.inf
    for i in range(len(gains)):
        for k in range(gains.shape[1]):
            powers[i, k] = 1.0 / (weights[i] * gains[i, k])
            min_threshold = min(min_threshold, powers[i, k])
    relative_level = math.inf
    previous_count = gains.size + 1
    while min_threshold < math.inf:
        total = budget
        weight_sum = 0.0
        active_count = 0
        for i in range(len(gains)):
            for k in range(gains.shape[1]):
                if powers[i, k] - min_threshold < relative_level:
                    total += weights[i] * (powers[i, k] - min_threshold)
                    weight_sum += weights[i]
                    active_count += 1
        if active_count >= previous_count or active_count == 0:
            break
        relative_level = total / weight_sum
        previous_count = active_count
    for i in range(len(gains)):
        for k in range(gains.shape[1]):
            offset = powers[i, k] - min_threshold
            powers[i, k] = (
                weights[i] * (relative_level - offset) if offset < relative_level else 0.0
            )
    return min_threshold + relative_level if min_threshold < math.inf else 0.0


@fma_kernel
def compute_rate(gains: Float64Array, powers: Float64Array) -> float:
    """Return one user's rate, Σ log2(1 + gain * power)."""
    excess = 0.0  # Π(1 + snr) - 1, so that one logarithm serves all modes
    nats = 0.0
    for k in range(len(gains)):
        snr = gains[k] * powers[k]
        excess += snr + excess * snr
        if excess > 1e100:
            nats += math.log(excess)
            excess = 0.0
    return (nats + compute_log1p(excess)) / LN2


@fma_kernel
def water_fill_capped(
    gains: Float64Array,
    weights: Float64Array,
    caps: Float64Array,
    budget: float,
    powers: Float64Array,
    uncapped_weights: Float64Array,
) -> float:
    """Set `powers` by water-filling in which no user's rate exceeds its entry of `caps`.

    `uncapped_weights` is set to `weights`, with 0 for each user whose cap is active.

    Returns:
        The water level, or 0 if part of `budget` is unused.
    """
    for i in range(len(gains)):
        uncapped_weights[i] = weights[i]
    level = 0.0
    converged = False
    while not converged:  # capping a user frees power, so the level only rises
        level = water_fill(gains, uncapped_weights, budget, powers)
        converged = True
        for i in range(len(gains)):
            if (
                uncapped_weights[i] > 0.0
                and caps[i] < math.inf
                and compute_rate(gains[i], powers[i]) > caps[i]
            ):
                budget = max(budget - inverse_water_fill(gains[i], caps[i], powers[i]), 0.0)
                uncapped_weights[i] = 0.0
                converged = False
    for i in range(len(gains)):
        if uncapped_weights[i] < weights[i]:
            inverse_water_fill(gains[i], caps[i], powers[i])
    return level


@fma_kernel
def inverse_water_fill(gains: Float64Array, rate: float, powers: Float64Array) -> float:
    """Set one user's `powers` to reach `rate` with the minimum total power, and return that."""
    max_gain = 0.0
    for gain in gains:
        max_gain = max(max_gain, gain)
    log_level = rate * LN2  # log(water level * max_gain)
    for _ in range(len(gains)):
        total = rate * LN2
        active_count = 0
        for gain in gains:
            if gain > 0.0 and log_level + math.log(gain / max_gain) >= 0.0:
                total -= math.log(gain / max_gain)
                active_count += 1
        log_level = total / active_count
    total_power = 0.0
    for k in range(len(gains)):
        nats = log_level + math.log(gains[k] / max_gain)
        powers[k] = math.expm1(nats) / gains[k] if nats > 0.0 else 0.0
        total_power += powers[k]
    return total_power
