"""A fast solve for a search over many single-antenna users, by coordinate descent on the dual.

With ν_j = λ_j / μ, the budget and the targets combine into one constraint on the beams v_i:

    Σ_i v_i^H A v_i ≤ P - Σ_j ν_j Q_j,    A = I - Σ_j ν_j h_j^H h_j.

The best direction for user i is its private basis vector plus the vector of the common null space
that minimises the cost β_i = v_i^H A v_i. Water-filling on the gains over these costs then gives an
upper bound on the weighted rate, which is attained at the optimal ν. A change of one ν_j is a
rank-one update of all directions. On a large array the harvesters' channels are nearly orthogonal,
so a few updates for each active target suffice. Otherwise the caller must use `solve_problem`.
"""

import math

import numpy as np

from swipt_env.jit.decorators import fma_kernel, fma_with_nrt
from swipt_env.solver.linalg import (
    abs2,
    add_scaled_row,
    compute_squared_norm,
    make_full_array,
)
from swipt_env.solver.null_space import NullSpaces, get_transmit_column, get_user_column
from swipt_env.solver.problem import Problem, Solution, make_solution
from swipt_env.solver.solve import TARGET_TOLERANCE
from swipt_env.solver.water_filling import compute_rate, water_fill_capped
from swipt_env.utils.types import Complex128Array, Float64Array, Int64Array

_MAX_UPDATES_PER_TARGET = 12
_FRACTION_TO_BOUNDARY = 0.5  # of the increase in ν_j that would make some cost zero


@fma_with_nrt
def solve_zero_forcing(
    problem: Problem, spaces: NullSpaces, harvesters: Int64Array, cutoff: float
) -> tuple[float, Solution]:
    """Solve `problem` without computing the multipliers or the duality gap of the solution.

    Args:
        spaces: Its members are the N data users of `problem`, in the same order.
        harvesters: (M,) the users of `spaces` that are the harvesters of `problem`. Their channels
            may differ by a positive factor, as they do under power splitting.
        cutoff: The weighted rate below which the solve may stop.

    Returns:
        The weighted rate, and the solution. The rate is -inf if infeasible or below `cutoff`. It is
        NaN unless the data channels are N independent rows, all power is used, and ν converges.
    """
    n, n_rx, n_tx = problem.data_channels.shape
    m = len(harvesters)
    solution = make_solution(problem)
    if n_rx > 1 or not spaces.full_rank[0] or spaces.dimensions[-1] + n != n_tx:
        return math.nan, solution
    beams, rates, received_power, _, _ = solution
    rows = _gather_rows(problem, spaces, harvesters, 0)
    costs = make_full_array(n + m, 1.0)
    multipliers = make_full_array(m, 0.0)  # ν
    gains = np.empty((n, 1))
    powers = np.empty((n, 1))
    budget = problem.power
    for _ in range(_MAX_UPDATES_PER_TARGET * m + 1):
        for i in range(n):
            column = get_user_column(spaces, spaces.members[i])
            gains[i, 0] = abs2(spaces.bases[i, 0, column]) / costs[i]
        level = water_fill_capped(gains, problem.weights, problem.caps, budget, powers, rates)
        if not level > 0.0:
            break
        bound = 0.0
        for i in range(n):
            rates[i] = compute_rate(gains[i], powers[i])
            bound += problem.weights[i] * rates[i]
            powers[i, 0] /= costs[i]
        if bound < cutoff:
            return -math.inf, solution
        worst = -1  # the target that is most missed, or most exceeded at ν_j > 0
        max_error = TARGET_TOLERANCE
        for j in range(m):
            received_power[j] = 0.0
            for i in range(n):
                received_power[j] += powers[i, 0] * abs2(rows[i, j])
            error = 1.0 - received_power[j] / problem.targets[j]
            if error > max_error or (multipliers[j] > 0.0 and -error > max_error):
                worst = j
                max_error = abs(error)
        if worst < 0:
            rows = _gather_rows(problem, spaces, harvesters, n_tx)
            for j in range(m):
                _update_directions(rows, costs, n, j, multipliers[j])
            for i in range(n):
                beams.counts[i] = 1
                for tx in range(n_tx):
                    beams.vectors[i, 0, tx] = rows[i, m + tx] * math.sqrt(powers[i, 0])
            return bound, solution
        # A Newton step in ν_j: the beams turn toward the harvester, and their costs fall.
        common_gain = rows[n + worst, worst].real
        slope = 2.0 * common_gain * received_power[worst]
        max_gain = 0.0
        for i in range(n):
            gain = abs2(rows[i, worst]) / costs[i]
            slope += level * problem.weights[i] * gain**2 * (rates[i] > 0.0)
            max_gain = max(max_gain, gain)
        step = max((problem.targets[worst] - received_power[worst]) / slope, -multipliers[worst])
        step = min(step, _FRACTION_TO_BOUNDARY / (common_gain + max_gain))
        multipliers[worst] += step
        budget -= step * problem.targets[worst]
        if budget <= 0.0:  # A is positive definite on every null space, so no beams are feasible
            return -math.inf, solution
        _update_directions(rows, costs, n, worst, step)
    return math.nan, solution


@fma_with_nrt
def _gather_rows(
    problem: Problem, spaces: NullSpaces, harvesters: Int64Array, weight_count: int
) -> Complex128Array:
    """Return the N private basis vectors, and the M harvesters' beams in the common null space.

    A row has its responses at the harvesters, and then `weight_count` transmit weights.
    """
    n, _, n_tx = problem.data_channels.shape
    m = len(harvesters)
    rows = np.zeros((m + n_tx, (m + weight_count + 1) // 2 * 2), np.complex128)
    for index in range(m + weight_count):
        column = get_transmit_column(spaces) + index - m
        amplitude = 1.0
        if index < m:
            column = get_user_column(spaces, harvesters[index])
            squared_norm = compute_squared_norm(problem.harvester_channels[index], 0, n_tx)
            amplitude = math.sqrt(squared_norm / max(spaces.squared_norms[column], 1e-300))
        for i in range(n):
            rows[i, index] = amplitude * spaces.bases[i, 0, column]
        for k in range(n_tx - n):
            rows[n + m + k, index] = amplitude * spaces.bases[-1, k, column]
    for j in range(m):
        for k in range(n + m, len(rows)):
            add_scaled_row(rows, n + j, rows[k, j].conjugate(), rows, k)
    return rows[: n + m]


@fma_kernel
def _update_directions(
    rows: Complex128Array, costs: Float64Array, n: int, j: int, step: float
) -> None:
    """Update `rows` and their `costs` for a `step` in ν_j, by the Sherman-Morrison formula."""
    pivot = n + j
    factor = step / (1.0 - step * rows[pivot, j].real)
    for offset in range(len(rows) if step else 0):
        row = pivot - 1 - offset  # wraps around, so that the pivot's row changes last
        costs[row] -= factor * abs2(rows[row, j])
        add_scaled_row(rows, row, factor * rows[row, j], rows, pivot)
