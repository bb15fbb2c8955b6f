"""Newton's method along the dual's central path, as the barrier parameter t falls to zero."""

import math
from typing import NamedTuple

import numpy as np

from swipt_env.jit.decorators import fma_kernel, fma_with_nrt
from swipt_env.solver.dual import (
    TARGET_MARGIN,
    Dual,
    compute_gradient,
    compute_hessian,
    compute_modes,
    evaluate_dual,
)
from swipt_env.solver.linalg import factor_ldl, solve_ldl
from swipt_env.utils.types import Float64Array

_MAX_ITERATIONS = 400
_MAX_INNER_ITERATIONS = 15  # at one t, before t is raised again
_BACKOFF_FACTOR = 20.0  # by which it is raised
_MU_GROWTH_FACTOR = 4.0  # a rise of μ by this factor restarts the count of inner iterations
_FINAL_T_FRACTION = 0.7  # of the t that would just reach the accuracy
_FINAL_DECREMENT = 0.5  # the squared Newton decrement, divided by t, that ends the path
# A schedule is the factor on t in each outer iteration, and the squared Newton decrement, divided
# by t, that starts one. Long steps overshoot when some A_i is nearly singular, as it always is
# when minimising power.
_LONG_STEP = 0.015, 5.0
_MEDIUM_STEP = 0.06, 0.1
_SHORT_STEP = 0.25, 0.1
# The backtracking line search.
_MAX_BACKTRACKS = 40
_FRACTION_TO_BOUNDARY = 0.99  # of the distance to a variable's bound that a step may cover
_ARMIJO_FRACTION = 0.01  # of the predicted decrease in merit that a step must achieve
_INDEFINITE_BACKTRACK_FACTOR = 0.6  # on the length of a step that made some A_i indefinite
_ARMIJO_BACKTRACK_FACTOR = 0.4  # on the length of a step that decreased the merit too little
_ROUNDING_ERROR = 1e-14  # of the merit, per unit of x
_MIN_SLACK_FRACTION = 0.02  # of its value on the central path


class Iterate(NamedTuple):
    """The state of Newton's method. Only the first n entries of `x` are variables."""

    x: Float64Array  # (M + 1 + N,)
    previous_x: Float64Array  # (n,)
    upper_bounds: Float64Array  # (n,) 0 < x < upper bound; 0 marks a variable that is held fixed
    slacks: Float64Array  # (2, n) running estimates of t / x and t / (upper bound - x)
    gradient: Float64Array  # (n,)
    step: Float64Array  # (n,)
    hessian_factor: Float64Array  # (n, n)


@fma_with_nrt
def make_iterate(x_length: int, variable_count: int) -> Iterate:
    """Allocate an iterate. The caller sets `x` and `upper_bounds`."""
    rows = np.empty((6 + variable_count, variable_count))
    return Iterate(np.empty(x_length), rows[0], rows[1], rows[2:4], rows[4], rows[5], rows[6:])


@fma_kernel
def follow_central_path(
    dual: Dual, iterate: Iterate, t: float, accuracy: float, cutoff: float
) -> tuple[bool, float]:
    """Lower `t` until it is below `accuracy` times the optimal value, or until progress stalls.

    On convergence, `iterate.hessian_factor` is that of the last point.

    Returns:
        Whether the problem is infeasible or the dual bound fell below `cutoff`, and the last t.
    """
    x = iterate.x
    mu_index = dual.target_count
    minimise_power = iterate.upper_bounds[mu_index] == 0.0
    t_factor, centring_tolerance = _MEDIUM_STEP if minimise_power else _LONG_STEP
    log_det = compute_modes(dual, x, False)
    for a in range(len(iterate.step)):
        iterate.slacks[0, a] = t / x[a]
        iterate.slacks[1, a] = t / (iterate.upper_bounds[a] - x[a])
    inner_iterations = 0
    reference_mu = x[mu_index]
    merit = 0.0
    merit_t = math.nan  # the t of `merit`, which the next line search reuses if t is unchanged
    for _ in range(_MAX_ITERATIONS):
        if math.isnan(log_det):  # a line search failed, or the initial point is outside the domain
            break
        bound = evaluate_dual(dual, x, 0.0, log_det)
        if bound < cutoff or (not minimise_power and _proves_infeasibility(dual, x)):
            return True, t
        final_t = accuracy * (1.0 - bound if minimise_power else bound)
        _factor_hessian(dual, iterate, t)
        decrement = compute_newton_step(dual, iterate, t)
        inner_iterations += 1
        if x[mu_index] > _MU_GROWTH_FACTOR * reference_mu:  # near infeasibility, μ doubles often
            inner_iterations = 0
            reference_mu = x[mu_index]
        if inner_iterations == _MAX_INNER_ITERATIONS:  # stalled at the boundary of the domain
            t *= _BACKOFF_FACTOR
            inner_iterations = 0
            t_factor, centring_tolerance = _SHORT_STEP
            decrement = compute_newton_step(dual, iterate, t)
        elif decrement < centring_tolerance * t:
            inner_iterations = 0
            if t > final_t:
                t = max(t_factor * t, _FINAL_T_FRACTION * final_t)
                decrement = compute_newton_step(dual, iterate, t)
            elif decrement < _FINAL_DECREMENT * t:
                break
        if t != merit_t:
            merit = _compute_merit(dual, iterate, t, log_det)
            merit_t = t
        log_det, merit, overshot = _run_line_search(dual, iterate, t, decrement, merit)
        if overshot and t_factor == _LONG_STEP[0]:
            t_factor, centring_tolerance = _MEDIUM_STEP
    return False, t


@fma_kernel
def _proves_infeasibility(dual: Dual, x: Float64Array) -> bool:
    """Return whether μ < Σ λ. With every A_i ⪰ 0, any feasible S would imply μ ≥ Σ λ."""
    lambda_sum = 0.0
    for j in range(dual.target_count):
        lambda_sum += x[j]
    return x[dual.target_count] < lambda_sum * (1.0 - TARGET_MARGIN)


@fma_kernel
def _factor_hessian(dual: Dual, iterate: Iterate, t: float) -> None:
    x, _, upper_bounds, slacks, _, _, hessian = iterate
    compute_hessian(dual, x, t, hessian)
    for a in range(len(hessian)):
        if upper_bounds[a] > 0.0:
            hessian[a, a] += slacks[0, a] / x[a] + slacks[1, a] / (upper_bounds[a] - x[a])
        else:
            for b in range(len(hessian)):
                hessian[a, b] = hessian[b, a] = 1.0 if a == b else 0.0
    factor_ldl(hessian)


@fma_kernel
def compute_newton_step(dual: Dual, iterate: Iterate, t: float) -> float:
    """Set `iterate.step` to the Newton step towards the central point for `t`.

    It uses the last factored Hessian. If that is for an earlier t, this is a predictor step.

    Returns:
        The squared Newton decrement.
    """
    x, _, upper_bounds, _, gradient, step, hessian_factor = iterate
    compute_gradient(dual, x, t, gradient)
    for a in range(len(step)):
        is_free = upper_bounds[a] > 0.0
        gradient[a] = gradient[a] - t / x[a] + t / (upper_bounds[a] - x[a]) if is_free else 0.0
        step[a] = -gradient[a]
    solve_ldl(hessian_factor, step)
    decrement = 0.0
    for a in range(len(step)):
        decrement -= gradient[a] * step[a]
    return decrement


@fma_kernel
def _compute_merit(dual: Dual, iterate: Iterate, t: float, log_det: float) -> float:
    """Return g_t(x) plus the logarithmic barrier of the variables' bounds."""
    x = iterate.x
    upper_bounds = iterate.upper_bounds
    merit = evaluate_dual(dual, x, t, log_det)
    for a in range(len(upper_bounds)):
        if upper_bounds[a] == math.inf:
            merit -= t * math.log(x[a])
        elif upper_bounds[a] > 0.0:
            merit -= t * math.log(x[a] * (upper_bounds[a] - x[a]))
    return merit


@fma_kernel
def _run_line_search(
    dual: Dual, iterate: Iterate, t: float, decrement: float, initial_merit: float
) -> tuple[float, float, bool]:
    """Move `iterate.x` along `iterate.step` to a merit sufficiently below `initial_merit`.

    Returns:
        Σ log det A_i there (NaN on failure), the merit, and whether a trial point made some A_i
        indefinite.
    """
    x = iterate.x
    step = iterate.step
    step_length = 1.0
    rounding_error = 0.0
    overshot = False
    for a in range(len(step)):
        iterate.previous_x[a] = x[a]
        distance = x[a] if step[a] < 0.0 else iterate.upper_bounds[a] - x[a]
        if step[a] != 0.0:
            step_length = min(step_length, _FRACTION_TO_BOUNDARY * distance / abs(step[a]))
        rounding_error += _ROUNDING_ERROR * x[a]
    for _ in range(_MAX_BACKTRACKS):
        for a in range(len(step)):
            x[a] = iterate.previous_x[a] + step_length * step[a]
        log_det = compute_modes(dual, x, False)
        if math.isnan(log_det):
            step_length *= _INDEFINITE_BACKTRACK_FACTOR
            overshot = True
            continue
        merit = _compute_merit(dual, iterate, t, log_det)
        if merit <= initial_merit - _ARMIJO_FRACTION * step_length * decrement + rounding_error:
            _update_slacks(iterate, t, step_length)
            return log_det, merit, overshot
        step_length *= _ARMIJO_BACKTRACK_FACTOR
    return math.nan, initial_merit, overshot


@fma_kernel
def _update_slacks(iterate: Iterate, t: float, step_length: float) -> None:
    """Apply the primal-dual update, with which a multiplier can change by decades in one step."""
    _, previous_x, upper_bounds, slacks, _, step, _ = iterate
    for a in range(len(step)):
        if upper_bounds[a] > 0.0:
            for side, distance, change in (
                (0, previous_x[a], step[a]),
                (1, upper_bounds[a] - previous_x[a], -step[a]),
            ):
                old = slacks[side, a]
                new = old + step_length * ((t - old * change) / distance - old)
                minimum = _MIN_SLACK_FRACTION * t / (distance + step_length * change)
                slacks[side, a] = max(new, minimum)
