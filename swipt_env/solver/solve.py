"""The compiled solve of one frame: water-filling if that meets the targets, otherwise the dual.

The dual is scaled. With V_i the basis of user i's null space and p the power unit, its channels are

    Ĥ_i = √p H_i V_i,    Ĥ_ji = √(p / Q_j) G_j V_i,

so the budget (at p = P) and every target are 1. The weights are divided by the water-filling
optimum, so the objective is at most 1. With g_j = max_i λmax(Ĥ_ji^H Ĥ_ji), the initial point

    λ_j = (μ - s) / (M g_j)

gives every A_i = μ I - Σ_j λ_j Ĥ_ji^H Ĥ_ji eigenvalues of at least s.
"""

import math

import numpy as np

from swipt_env.jit.decorators import fma_entry_point, fma_kernel, fma_with_nrt
from swipt_env.solver.barrier import Iterate, compute_newton_step, follow_central_path, make_iterate
from swipt_env.solver.beams import (
    compute_link_rate,
    compute_radiated_power,
    compute_received_power,
    recover_beams,
    scale_beams,
)
from swipt_env.solver.dual import TARGET_MARGIN, Dual, compute_modes, evaluate_dual
from swipt_env.solver.linalg import argmax, make_full_array, scale_complex
from swipt_env.solver.null_space import (
    RANK_TOLERANCE,
    NullSpaces,
    compute_max_null_space_gain,
    deflate_basis,
    get_harvester_column,
    get_shared_dimension,
    get_transmit_column,
    get_user_column,
)
from swipt_env.solver.problem import (
    INFEASIBLE,
    OPTIMAL,
    RELAXED,
    UNCONVERGED,
    Problem,
    Solution,
    UnconstrainedOptimum,
    WarmStart,
    clear_solution,
    make_cold_start,
    make_solution,
    solve_unconstrained,
    write_unconstrained_solution,
)
from swipt_env.solver.water_filling import LN2, compute_rate, inverse_water_fill
from swipt_env.utils.types import Complex128Array, Float64Array

GAP_TOLERANCE = 1e-6  # relative duality gap
TARGET_TOLERANCE = 1e-7  # fraction by which a target may be missed
RELAX_FRACTION = 0.95  # of the largest feasible factor on the targets
_WARM_START_T = 1e-7  # the initial barrier parameter, given a similar problem's multipliers
_WARM_START_FRACTION = 0.98  # of the distance to them; the rest keeps every λ and A_i positive


@fma_entry_point
def solve_problem(problem: Problem, relax: bool, start: WarmStart) -> tuple[int, float, Solution]:
    """Solve one frame.

    Args:
        problem: With no data user, a dummy user with a zero channel carries the energy beams.
        relax: Whether to scale down infeasible targets, instead of transmitting nothing.
        start: Reusable results, or `make_cold_start()`.

    Returns:
        The status, the factor applied to the targets, and the solution.
    """
    if len(problem.data_channels) == 0:
        problem = _add_dummy_user(problem)
    optimum = solve_unconstrained(problem, start)
    solution = make_solution(problem)
    status = _meet_targets(problem, optimum, start, solution)
    target_scale = 1.0
    # Newton's method can stall after a poor warm start, or at the boundary of feasibility, where
    # the multipliers exceed the precision of float64.
    if status == UNCONVERGED:
        start = make_cold_start()
        lowered = _scale_targets(problem, 1.0 - 0.5 * TARGET_TOLERANCE)
        status = _meet_targets(lowered, optimum, start, solution)
    if status == INFEASIBLE and relax:
        target_scale = RELAX_FRACTION * _find_max_target_scale(problem, start, solution)
        lowered = _scale_targets(problem, target_scale)
        solved = target_scale >= 0.0 and _meet_targets(lowered, optimum, start, solution) == OPTIMAL
        status = RELAXED if solved else UNCONVERGED
    if status >= INFEASIBLE:
        clear_solution(solution)
        target_scale = 1.0
        solution.gap[0] = math.inf if status == UNCONVERGED else 0.0
    return status, target_scale, solution


@fma_with_nrt
def _add_dummy_user(problem: Problem) -> Problem:
    n_tx = problem.data_channels.shape[2]
    channel = np.empty((1, 1, n_tx), np.complex128)
    for tx in range(n_tx):
        channel[0, 0, tx] = 0.0
    zero = make_full_array(1, 0.0)
    return Problem(channel, problem.harvester_channels, problem.power, problem.targets, zero, zero)


@fma_with_nrt
def _scale_targets(problem: Problem, factor: float) -> Problem:
    data_channels, harvester_channels, power, targets, weights, caps = problem
    scaled_targets = np.empty(len(targets))
    for j in range(len(targets)):
        scaled_targets[j] = factor * targets[j]
    return Problem(data_channels, harvester_channels, power, scaled_targets, weights, caps)


@fma_with_nrt
def _meet_targets(
    problem: Problem, optimum: UnconstrainedOptimum, start: WarmStart, solution: Solution
) -> int:
    """Set `solution` to the optimum subject to the targets, and return the status."""
    write_unconstrained_solution(problem, optimum, solution)
    if not optimum.weighted_rate < math.inf:  # the gains overflowed
        return UNCONVERGED
    if _compute_shortfall(problem, solution) <= TARGET_MARGIN:
        return OPTIMAL
    max_gains = _compute_max_gain_per_target(problem, optimum.spaces)
    for gain in max_gains:
        if gain * problem.power < 1.0 - TARGET_MARGIN:
            return INFEASIBLE
    if optimum.water_level == 0.0:  # more power can raise no rate, so minimise the power
        status = _solve_dual(problem, optimum, start, max_gains, True, solution)
        if status != INFEASIBLE or optimum.weighted_rate == 0.0:
            return status
    return _solve_dual(problem, optimum, start, max_gains, False, solution)


@fma_with_nrt
def _find_max_target_scale(problem: Problem, start: WarmStart, solution: Solution) -> float:
    """Return the largest common factor on the targets that is feasible; -1 if unconverged."""
    zeros = make_full_array(len(problem.caps), 0.0)
    power_problem = Problem(
        problem.data_channels, problem.harvester_channels, math.inf, problem.targets, zeros, zeros
    )
    optimum = solve_unconstrained(power_problem, start)
    max_gains = _compute_max_gain_per_target(power_problem, optimum.spaces)
    for gain in max_gains:
        if gain == 0.0:
            return 0.0
    if _solve_dual(power_problem, optimum, start, max_gains, True, solution) != OPTIMAL:
        return -1.0
    return problem.power / compute_radiated_power(solution.beams)


@fma_with_nrt
def _compute_max_gain_per_target(problem: Problem, spaces: NullSpaces) -> Float64Array:
    """Return for each positive target the largest fraction of it that a unit of power delivers.

    That is max_i λmax(Ĥ_ji^H Ĥ_ji) / Q_j, from the paper's necessary condition for feasibility.
    """
    max_gains = np.empty(len(problem.targets))
    target_count = 0
    scratch = np.empty(problem.harvester_channels.shape[1])
    for j in range(len(problem.targets)):
        if problem.targets[j] > 0.0:
            column = get_harvester_column(spaces, j)
            gain = compute_max_null_space_gain(spaces, column, scratch)
            squared_norms = spaces.squared_norms[column : column + len(scratch)]
            if gain <= RANK_TOLERANCE * squared_norms[argmax(squared_norms)]:  # rounding error
                gain = 0.0
            max_gains[target_count] = gain / problem.targets[j]
            target_count += 1
    return max_gains[:target_count]


@fma_with_nrt
def _solve_dual(
    problem: Problem,
    optimum: UnconstrainedOptimum,
    start: WarmStart,
    max_gains: Float64Array,
    minimise_power: bool,
    solution: Solution,
) -> int:
    """Maximise the weighted rate, or minimise the power, and return the status."""
    power_unit = _bound_min_power(optimum, max_gains) if minimise_power else problem.power
    objective_unit = power_unit if minimise_power else optimum.weighted_rate * optimum.max_weight
    dual = _make_scaled_dual(problem, optimum, len(max_gains), power_unit)
    iterate = _make_initial_iterate(problem, optimum, dual, max_gains, power_unit, minimise_power)
    x = iterate.x
    # A dual bound below the cutoff implies a negative rate, or a power above the budget.
    cutoff = 1.0 - problem.power / power_unit
    t = 0.05 if minimise_power else 0.003
    accuracy = 0.3 * GAP_TOLERANCE / len(iterate.step)
    if len(start.multipliers) and not minimise_power:
        _apply_warm_start(problem, start.multipliers, objective_unit, x)
        t = _WARM_START_T
        cutoff = start.cutoff / objective_unit
    for _ in range(5):
        is_cut_off, t = follow_central_path(dual, iterate, t, accuracy, cutoff)
        if is_cut_off:
            return INFEASIBLE
        if math.isnan(compute_modes(dual, x, True)):
            break
        for next_t in (0.0, t):
            compute_newton_step(dual, iterate, next_t)
            recover_beams(dual, x, iterate.step, t, next_t, solution.beams)
            if _certify_solution(
                problem, dual, x, power_unit, minimise_power, solution, optimum.spaces.work
            ):
                _unscale_multipliers(problem, x, objective_unit, power_unit, solution.multipliers)
                return OPTIMAL
        accuracy *= 0.1
    return UNCONVERGED


@fma_kernel
def _bound_min_power(optimum: UnconstrainedOptimum, max_gains: Float64Array) -> float:
    """Return a lower bound on the minimum power that is within a factor M + 1 of it."""
    bound = 0.0
    for powers in optimum.powers:
        for power in powers:
            bound += power
    for gain in max_gains:
        bound = max(bound, 1.0 / gain)
    return bound


@fma_with_nrt
def _make_scaled_dual(
    problem: Problem, optimum: UnconstrainedOptimum, target_count: int, power_unit: float
) -> Dual:
    """Build the dual for the `target_count` positive targets, with zero weights and caps."""
    spaces = optimum.spaces
    n, n_rx, n_tx = problem.data_channels.shape
    harvester_n_rx = problem.harvester_channels.shape[1]
    # Omit the shared directions that no harvester with a target receives.
    shared_dimension = get_shared_dimension(spaces)
    omitted_count = shared_dimension if shared_dimension > target_count * harvester_n_rx else 0
    for j in range(len(problem.targets)):
        if problem.targets[j] > 0.0:
            column = get_harvester_column(spaces, j)
            omitted_count = deflate_basis(
                spaces, spaces.bases[-1], omitted_count, column, harvester_n_rx, RANK_TOLERANCE**2
            )
    shared_basis = spaces.bases[-1][omitted_count:shared_dimension]
    dimensions = np.empty(n, np.int64)
    max_dimension = 1
    for i in range(n):
        dimensions[i] = len(shared_basis) + spaces.dimensions[i]
        max_dimension = max(max_dimension, dimensions[i])
    shape = n, max_dimension, n_rx + target_count * harvester_n_rx + n_tx
    dual = Dual(
        np.empty(shape, np.complex128),
        dimensions,
        len(shared_basis),
        n * omitted_count,
        optimum.stream_counts,
        n_rx,
        target_count,
        harvester_n_rx,
        make_full_array(n, 0.0),
        make_full_array(n, 0.0),
        np.empty(shape, np.complex128),
        np.empty((n, max_dimension)),
        np.empty((n, max_dimension, target_count + 1)),
        np.empty((max_dimension, max_dimension), np.complex128),
        np.empty(target_count + 1, np.complex128),
    )
    for i in range(n):
        _write_scaled_basis(problem, spaces, shared_basis, i, math.sqrt(power_unit), dual)
    return dual


@fma_kernel
def _write_scaled_basis(
    problem: Problem,
    spaces: NullSpaces,
    shared_basis: Complex128Array,
    i: int,
    amplitude: float,
    dual: Dual,
) -> None:
    """Set `dual.bases[i]` to user i's null space basis, multiplied by `amplitude` = √p."""
    out = dual.bases[i]
    dimension = dual.dimensions[i]
    copied_count = len(shared_basis) if i else 0
    for k in range(copied_count):  # their transmit weights are read only from the first basis
        for column in range(dual.n_rx + dual.target_count * dual.harvester_n_rx):
            out[k, column] = dual.bases[0, k, column]
    for k in range(copied_count, dimension):
        row = shared_basis[k] if k < len(shared_basis) else spaces.bases[i, k - len(shared_basis)]
        is_stream = k >= dimension - dual.stream_counts[i]
        for rx in range(dual.n_rx):
            response = row[get_user_column(spaces, i) + rx]
            out[k, rx] = scale_complex(response, amplitude) if is_stream else 0j
        column = dual.n_rx
        for j in range(len(problem.targets)):
            if problem.targets[j] > 0.0:
                scale = amplitude / math.sqrt(problem.targets[j])
                for rx in range(dual.harvester_n_rx):
                    out[k, column] = scale_complex(row[get_harvester_column(spaces, j) + rx], scale)
                    column += 1
        for tx in range(problem.data_channels.shape[2]):
            out[k, column + tx] = scale_complex(row[get_transmit_column(spaces) + tx], amplitude)


@fma_with_nrt
def _make_initial_iterate(
    problem: Problem,
    optimum: UnconstrainedOptimum,
    dual: Dual,
    max_gains: Float64Array,
    power_unit: float,
    minimise_power: bool,
) -> Iterate:
    """Set the dual's weights and caps, and return a point where every A_i is positive definite.

    With `minimise_power`, the constraints are the targets and that each rate reaches its cap.
    """
    n = len(dual.dimensions)
    m = dual.target_count
    powers = make_full_array(dual.n_rx, problem.power)
    has_caps = False
    for i in range(n):
        if optimum.weights[i] > 0.0 and problem.caps[i] < compute_rate(optimum.gains[i], powers):
            dual.caps[i] = problem.caps[i] * LN2
            has_caps = True
        if not minimise_power:
            dual.weights[i] = optimum.weights[i] / (optimum.weighted_rate * LN2)
    iterate = make_iterate(m + 1 + n, m + 1 + n if has_caps else m + 1)
    x = iterate.x
    upper_bounds = iterate.upper_bounds
    min_eigenvalue = 0.5 if minimise_power else 0.05  # s in the module's docstring
    if not minimise_power and optimum.water_level > 0.0:
        water_filling_mu = power_unit / (optimum.water_level * optimum.weighted_rate * LN2)
        min_eigenvalue = max(water_filling_mu, min_eigenvalue)
    x[m] = 1.0 if minimise_power else 1.5 * min_eigenvalue
    upper_bounds[m] = 0.0 if minimise_power else math.inf
    for j in range(m):
        x[j] = (x[m] - min_eigenvalue) / (m * max_gains[j] * power_unit)
        upper_bounds[j] = math.inf
    for i in range(n):
        index = m + 1 + i
        x[index] = dual.weights[i]
        if dual.caps[i] > 0.0:
            upper_bounds[index] = math.inf if minimise_power else dual.weights[i]
            level = _compute_water_level(optimum.gains[i], problem.caps[i], powers)
            x[index] = min(min_eigenvalue * level / power_unit, 0.9 * upper_bounds[index])
        elif has_caps:
            upper_bounds[index] = 0.0
    return iterate


@fma_kernel
def _compute_water_level(gains: Float64Array, rate: float, scratch: Float64Array) -> float:
    """Return the water level at which one user's modes carry `rate`."""
    inverse_water_fill(gains, rate, scratch)
    level = math.inf
    for k in range(len(gains)):
        level = min(level, scratch[k] + 1.0 / gains[k])
    return level


@fma_kernel
def _apply_warm_start(
    problem: Problem, multipliers: Float64Array, objective_unit: float, x: Float64Array
) -> None:
    """Move the initial point `x` close to the unscaled `multipliers`."""
    a = 0
    for j in range(len(problem.targets)):
        if problem.targets[j] > 0.0:
            x[a] += _WARM_START_FRACTION * (
                multipliers[j] * problem.targets[j] / objective_unit - x[a]
            )
            a += 1
    x[a] += _WARM_START_FRACTION * (multipliers[-1] * problem.power / objective_unit - x[a])


@fma_kernel
def _compute_shortfall(problem: Problem, solution: Solution) -> float:
    """Return the largest fraction by which a target is missed."""
    shortfall = 0.0
    for j in range(len(problem.targets)):
        if not solution.received_power[j] >= problem.targets[j] * (1.0 - shortfall):
            shortfall = 1.0 - solution.received_power[j] / problem.targets[j]
    return shortfall


@fma_kernel
def _certify_solution(
    problem: Problem,
    dual: Dual,
    x: Float64Array,
    power_unit: float,
    minimise_power: bool,
    solution: Solution,
    work: Complex128Array,
) -> bool:
    """Limit the beams to the budget, and evaluate them on the unscaled channels.

    Returns:
        Whether they are feasible, and their objective is within the tolerance of the dual bound.
    """
    beams, rates, received_power, _, gap = solution
    radiated_power = compute_radiated_power(beams)
    if radiated_power > problem.power:
        scale_beams(beams, problem.power / radiated_power)
    for j in range(len(received_power)):
        received_power[j] = compute_received_power(beams, problem.harvester_channels[j])
    shortfall = _compute_shortfall(problem, solution)
    bound = evaluate_dual(dual, x, 0.0, 0.0)
    objective = 0.0
    for i in range(len(rates)):
        rate = compute_link_rate(
            beams.vectors[i, : beams.counts[i]], problem.data_channels[i], work
        )
        rates[i] = min(rate, problem.caps[i]) if dual.stream_counts[i] else 0.0
        objective += dual.weights[i] * rates[i] * LN2
        if minimise_power and dual.caps[i] > 0.0:
            shortfall = max(shortfall, 1.0 - rates[i] / problem.caps[i])
    if minimise_power:
        bound = 1.0 - bound
        objective = radiated_power / power_unit
    gap[0] = abs(1.0 - objective / bound)
    return shortfall <= TARGET_TOLERANCE and gap[0] <= GAP_TOLERANCE


@fma_kernel
def _unscale_multipliers(
    problem: Problem, x: Float64Array, objective_unit: float, power_unit: float, out: Float64Array
) -> None:
    a = 0
    for j in range(len(problem.targets)):
        if problem.targets[j] > 0.0:
            out[j] = x[a] * objective_unit / problem.targets[j]
            a += 1
    out[-1] = x[a] * objective_unit / power_unit
