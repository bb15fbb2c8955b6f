"""One frame's problem and solution as kernel types, and its solution without harvesting targets."""

import math
from typing import NamedTuple

import numpy as np

from swipt_env.jit.decorators import fma_entry_point, fma_kernel, fma_with_nrt
from swipt_env.solver.beams import Beams, compute_received_power
from swipt_env.solver.linalg import scale_complex
from swipt_env.solver.null_space import (
    NullSpaces,
    add_member,
    diagonalise_channel,
    get_transmit_column,
    load_basis_vectors,
    make_null_spaces,
)
from swipt_env.solver.water_filling import LN2, compute_rate, water_fill_capped
from swipt_env.utils.types import Complex128Array, Float64Array, Int64Array

OPTIMAL, RELAXED, INFEASIBLE, UNCONVERGED = range(4)  # indexes into `api.STATUS_NAMES`


class Problem(NamedTuple):
    """The inputs of a solve, with powers relative to the noise. Missing antennas are zero rows."""

    data_channels: Complex128Array  # (N, n_rx, n_tx); only `solve_problem` accepts N = 0
    harvester_channels: Complex128Array  # (M, n_rx', n_tx)
    power: float  # the budget
    targets: Float64Array  # (M,)
    weights: Float64Array  # (N,)
    caps: Float64Array  # (N,) bit/s/Hz, infinite for no cap


class Solution(NamedTuple):
    """The outputs of a solve, in the units of its `Problem`."""

    beams: Beams
    rates: Float64Array  # (N,) bit/s/Hz, at most the cap
    received_power: Float64Array  # (M,)
    multipliers: Float64Array  # (M + 1,) λ, then μ
    gap: Float64Array  # (1,) the relative duality gap


class WarmStart(NamedTuple):
    """Results of earlier work that shorten a solve. Either array may be empty."""

    basis_vectors: Complex128Array  # from `save_basis_vectors`, for the same data users
    multipliers: Float64Array  # of a similar problem: λ first, and μ last
    cutoff: float  # with `multipliers`, a weighted rate that is proved lower gives INFEASIBLE


class UnconstrainedOptimum(NamedTuple):
    """The optimum without harvesting targets, from block diagonalisation and water-filling."""

    spaces: NullSpaces  # each member's private basis ends with its eigenmodes
    stream_counts: Int64Array  # (N,) the number of eigenmodes
    gains: Float64Array  # (N, n_rx)
    powers: Float64Array  # (N, n_rx)
    weights: Float64Array  # (N,) divided by `max_weight`; 0 for a user that can get no rate
    max_weight: float
    water_level: float  # 0 if no user can use more power
    weighted_rate: float  # Σ weights * rates


@fma_with_nrt
def make_solution(problem: Problem) -> Solution:
    """Allocate an uninitialised solution for `problem`."""
    n, _, n_tx = problem.data_channels.shape
    m = len(problem.harvester_channels)
    beams = Beams(np.empty((n, n_tx, n_tx), np.complex128), np.empty(n, np.int64))
    buffer = np.empty(n + 2 * m + 2)
    return Solution(beams, buffer[:n], buffer[n : n + m], buffer[n + m : -1], buffer[-1:])


@fma_kernel
def clear_solution(solution: Solution) -> None:
    """Set `solution` to transmit nothing."""
    for i in range(len(solution.rates)):
        solution.beams.counts[i] = 0
        solution.rates[i] = 0.0
    for j in range(len(solution.received_power)):
        solution.received_power[j] = solution.multipliers[j] = 0.0
    solution.multipliers[-1] = solution.gap[0] = 0.0


@fma_with_nrt
def make_cold_start() -> WarmStart:
    """Return an empty `WarmStart`."""
    return WarmStart(np.empty((0, 0), np.complex128), np.empty(0), 0.0)


@fma_with_nrt
def solve_unconstrained(problem: Problem, start: WarmStart) -> UnconstrainedOptimum:
    """Compute the null spaces, or load them from `start`, and water-fill their eigenmodes."""
    user_count = len(problem.data_channels)
    spaces = make_null_spaces(user_count, problem.data_channels, problem.harvester_channels)
    if len(start.basis_vectors):
        load_basis_vectors(spaces, start.basis_vectors)
    for i in range(spaces.member_count[0], user_count):
        add_member(spaces, i)
    return water_fill_eigenmodes(spaces, problem.weights, problem.caps, problem.power)


@fma_entry_point
def water_fill_eigenmodes(
    spaces: NullSpaces, weights: Float64Array, caps: Float64Array, budget: float
) -> UnconstrainedOptimum:
    """Diagonalise the N members' channels, and water-fill them. `weights` and `caps` are (N,)."""
    n = spaces.member_count[0]
    shape = n, spaces.user_channels.shape[1]
    stream_counts = np.empty(n, np.int64)
    gains = np.empty(shape)
    powers = np.empty(shape)
    relative_weights = np.empty(n)
    max_weight = 0.0
    for i in range(n):
        stream_counts[i] = diagonalise_channel(spaces, i, gains[i])
        relative_weights[i] = weights[i] if stream_counts[i] > 0 and caps[i] > 0.0 else 0.0
        max_weight = max(max_weight, relative_weights[i])
    for i in range(n):
        relative_weights[i] = relative_weights[i] / max_weight if max_weight > 0.0 else 0.0
    level = water_fill_capped(gains, relative_weights, caps, budget, powers, np.empty(n))
    weighted_rate = 0.0
    for i in range(n):
        weighted_rate += relative_weights[i] * compute_rate(gains[i], powers[i])
    return UnconstrainedOptimum(
        spaces, stream_counts, gains, powers, relative_weights, max_weight, level, weighted_rate
    )


@fma_kernel
def write_unconstrained_solution(
    problem: Problem, optimum: UnconstrainedOptimum, solution: Solution
) -> None:
    """Set `solution` to the water-filling `optimum`."""
    clear_solution(solution)
    vectors, counts = solution.beams
    spaces = optimum.spaces
    for i in range(len(counts)):
        nullity = spaces.dimensions[i] - optimum.stream_counts[i]
        for k in range(optimum.stream_counts[i]):
            if optimum.powers[i, k] > 0.0:
                amplitude = math.sqrt(optimum.powers[i, k])
                direction = spaces.bases[i, nullity + k, get_transmit_column(spaces) :]
                for tx in range(len(direction)):
                    vectors[i, counts[i], tx] = scale_complex(direction[tx], amplitude)
                counts[i] += 1
        solution.rates[i] = min(compute_rate(optimum.gains[i], optimum.powers[i]), problem.caps[i])
    for j in range(len(problem.targets)):
        solution.received_power[j] = compute_received_power(
            solution.beams, problem.harvester_channels[j]
        )
    if optimum.water_level > 0.0:
        solution.multipliers[-1] = optimum.max_weight / (optimum.water_level * LN2)
