"""The smoothed dual function of the paper's rate problem, with its gradient and Hessian.

Units are scaled: the power budget and every target are 1, and rates are in nats. The variables are

    x = (λ_1 .. λ_M, μ, ω_1 .. ω_N)

for the targets, the budget and the users' effective weights. ω_i is the weight w_i unless a rate
cap lowers it. With A_i = μ I - Σ_j λ_j Ĥ_ji^H Ĥ_ji, as in Theorem 1, and the barrier parameter t,

    g_t(x) = Σ_i max_S [ω_i log det(I + Ĥ_i S Ĥ_i^H) - Tr(A_i S) + t log det S]
             + μ - Σ_j λ_j + Σ_i (w_i - ω_i) cap_i.

The maximiser is diagonal in Theorem 1's modes: beams w_k with w_k^H A_i w_l = δ_kl that Ĥ_i maps to
orthogonal vectors of squared norm σ_k. Mode k gets power d_k, which is water-filling at t = 0.
A null mode is one with σ_k = 0.
"""

import math
from typing import NamedTuple

from swipt_env.jit.decorators import fma_inline, fma_kernel
from swipt_env.solver.linalg import (
    abs2,
    compute_log1p,
    compute_squared_norm,
    orthogonalise_rows,
    scale_complex,
)
from swipt_env.utils.types import Complex128Array, Float64Array, Int64Array

# Targets are lowered by this fraction, so that a problem exactly on the boundary has an interior.
TARGET_MARGIN = 1e-9


class Dual(NamedTuple):
    """A scaled problem, and its modes at the last point passed to `compute_modes`.

    A basis vector or mode is a row: its response at the user's n_rx antennas, then at each
    harvester's antennas, and then its n_tx transmit weights. L is the largest null space dimension.
    """

    bases: Complex128Array  # (N, L, row length); a user receives only its last `stream_counts` rows
    dimensions: Int64Array  # (N,)
    shared_dimension: int  # all bases start with the same rows, which are processed once
    omitted_dimension: int  # directions that no antenna receives, over all users; there A = μ
    stream_counts: Int64Array  # (N,)
    n_rx: int
    target_count: int  # M
    harvester_n_rx: int
    weights: Float64Array  # (N,) w
    caps: Float64Array  # (N,) nats; 0 where ω is fixed
    modes: Complex128Array  # (N, L, row length)
    sigma: Float64Array  # (N, L)
    slack_derivatives: Float64Array  # (N, L, M + 1) of each constraint's slack with respect to d_k
    work: Complex128Array  # (L, L) scratch space
    coupling: Complex128Array  # (M + 1,) set by `compute_coupling`


@fma_kernel
def compute_modes(dual: Dual, x: Float64Array, with_transmit_weights: bool) -> float:
    """Set `dual.modes`, `dual.sigma` and `dual.slack_derivatives` for the point `x`.

    Returns:
        Σ log det A_i, or NaN unless every A_i is positive definite.
    """
    shared = dual.shared_dimension
    response_length = dual.n_rx + dual.target_count * dual.harvester_n_rx
    length = dual.bases.shape[2] if with_transmit_weights else response_length
    log_det = _whiten_rows(dual, x, 0, 0, shared, length) * len(dual.dimensions) if shared else 0.0
    log_det += (
        dual.omitted_dimension * math.log(x[dual.target_count]) if dual.omitted_dimension else 0.0
    )
    for i in range(len(dual.dimensions)):
        dimension = dual.dimensions[i]
        modes = dual.modes[i]
        copied_count = shared if i else 0
        for k in range(copied_count):
            dual.sigma[i, k] = 0.0
            for column in range(length):
                modes[k, column] = dual.modes[0, k, column]
            for a in range(dual.target_count + 1):
                dual.slack_derivatives[i, k, a] = dual.slack_derivatives[0, k, a]
        log_det += _whiten_rows(dual, x, i, shared, dimension, length)
        if math.isnan(log_det):
            break
        nullity = dimension - dual.stream_counts[i]
        orthogonalise_rows(modes, nullity, dimension, dual.n_rx, length)
        for k in range(copied_count, dimension):
            dual.sigma[i, k] = compute_squared_norm(modes, k, dual.n_rx) if k >= nullity else 0.0
            compute_coupling(dual, x, modes, k, k)
            for a in range(dual.target_count + 1):
                dual.slack_derivatives[i, k, a] = -dual.coupling[a].real
    return log_det


@fma_inline
def _whiten_rows(dual: Dual, x: Float64Array, i: int, start: int, stop: int, length: int) -> float:
    """Compute rows `start:stop` of the Cholesky factor C of A_i, and of the modes, basis C^-H.

    C replaces the theorem's A^(1/2). It is triangular, so null modes remain null.

    Returns:
        These rows' term of log det A_i, or NaN if a pivot is not positive.
    """
    basis = dual.bases[i]
    modes = dual.modes[i]
    factor = dual.work
    mu = x[dual.target_count]
    determinant = 1.0
    log_det = 0.0
    for k in range(max(start, 0), stop):
        pivot = mu - _sum_gram_entries(dual, x, basis, k, k).real
        for m in range(k):
            entry = -_sum_gram_entries(dual, x, basis, k, m)
            for p in range(m):
                entry -= factor[k, p] * factor[m, p].conjugate()
            factor[k, m] = scale_complex(entry, factor[m, m].real)
            pivot -= abs2(factor[k, m])
        if not pivot > 0.0:
            return math.nan
        inverse = 1.0 / math.sqrt(pivot)
        factor[k, k] = inverse
        for column in range(length):
            entry = basis[k, column]
            for m in range(k):
                entry -= factor[k, m].conjugate() * modes[m, column]
            modes[k, column] = scale_complex(entry, inverse)
        determinant *= pivot
        if not 1e-100 < determinant < 1e100:
            log_det += math.log(determinant)
            determinant = 1.0
    return log_det + math.log(determinant)


@fma_inline
def _compute_gram_entry(dual: Dual, rows: Complex128Array, k: int, m: int, j: int) -> complex:
    """Return entry (k, m) of Ĥ_j^H Ĥ_j for harvester `j`, in the basis `rows`."""
    # `max` lets the compiler drop numba's check for a negative index.
    start = max(dual.n_rx + j * dual.harvester_n_rx, 0)
    if dual.harvester_n_rx == 2:  # the usual case, in which the loop would cost more than its body
        total = rows[k, start].conjugate() * rows[m, start]
        return total + rows[k, start + 1].conjugate() * rows[m, start + 1]
    total = 0j
    for column in range(start, start + dual.harvester_n_rx):
        total += rows[k, column].conjugate() * rows[m, column]
    return total


@fma_inline
def _sum_gram_entries(
    dual: Dual, x: Float64Array, rows: Complex128Array, k: int, m: int
) -> complex:
    """Return entry (k, m) of Σ_j λ_j Ĥ_j^H Ĥ_j, in the basis `rows`."""
    total = 0j
    for j in range(dual.target_count):
        total += scale_complex(_compute_gram_entry(dual, rows, k, m, j), x[j])
    return total


@fma_inline
def compute_coupling(dual: Dual, x: Float64Array, modes: Complex128Array, k: int, m: int) -> None:
    """Set `dual.coupling` to w_k^H (∂A/∂x_a) w_m, for each λ and for μ."""
    mu_term = 1.0 + 0j if k == m else 0j  # the μ entry follows from w_k^H A w_m = δ_km
    for j in range(dual.target_count):
        gram_entry = _compute_gram_entry(dual, modes, k, m, j)
        dual.coupling[j] = -gram_entry
        mu_term += scale_complex(gram_entry, x[j])
    dual.coupling[dual.target_count] = scale_complex(mu_term, 1.0 / x[dual.target_count])


@fma_inline
def compute_mode_power(sigma: float, omega: float, t: float) -> float:
    """Return the positive root d of σ d² + (1 - (ω + t) σ) d = t."""
    if sigma == 0.0:
        return t
    excess = (omega + t) * sigma - 1.0
    root = math.sqrt(excess * excess + 4.0 * sigma * t)
    return (excess + root) / (2.0 * sigma) if excess >= 0.0 else 2.0 * t / (root - excess)


@fma_kernel
def compute_covariance_sensitivity(omega: float, t: float, power_k: float, snr_m: float) -> float:
    """Return -∂S_km/∂A_km, the divided difference of σ d(σ) between modes k and m."""
    return ((omega + t) * snr_m + t) * power_k / (snr_m * power_k + t)


@fma_kernel
def compute_weight_sensitivity(t: float, power: float, snr: float) -> float:
    """Return ∂d/∂ω for one mode."""
    return snr * power / (snr * power + t)


@fma_kernel
def evaluate_dual(dual: Dual, x: Float64Array, t: float, log_det: float) -> float:
    """Return g_t(x), given `log_det` from `compute_modes`. g_0 is an upper bound on the optimum."""
    total = x[dual.target_count] - t * log_det
    for j in range(dual.target_count):
        total -= x[j] * (1.0 - TARGET_MARGIN)
    for i in range(len(dual.dimensions)):
        omega = x[dual.target_count + 1 + i]
        total += (dual.weights[i] - omega) * dual.caps[i]
        for k in range(dual.dimensions[i] - dual.stream_counts[i], dual.dimensions[i]):
            power = compute_mode_power(dual.sigma[i, k], omega, t)
            total += omega * compute_log1p(dual.sigma[i, k] * power) - power
            if t > 0.0:  # the null modes add only a constant
                total += t * math.log(power)
    return total


@fma_kernel
def compute_gradient(dual: Dual, x: Float64Array, t: float, out: Float64Array) -> None:
    """Write ∇g_t(x), each constraint's slack, for the first `len(out)` variables to `out`."""
    price_count = dual.target_count + 1
    for j in range(dual.target_count):
        out[j] = TARGET_MARGIN - 1.0
    out[dual.target_count] = 1.0 - dual.omitted_dimension * t / x[dual.target_count]
    for a in range(price_count, len(out)):
        out[a] = -dual.caps[a - price_count]
    for i in range(len(dual.dimensions)):
        for k in range(dual.dimensions[i]):
            power = compute_mode_power(dual.sigma[i, k], x[price_count + i], t)
            for a in range(price_count):
                out[a] += power * dual.slack_derivatives[i, k, a]
            if len(out) > price_count:
                out[price_count + i] += compute_log1p(dual.sigma[i, k] * power)


@fma_kernel
def compute_hessian(dual: Dual, x: Float64Array, t: float, out: Float64Array) -> None:
    """Write the lower triangle of ∇²g_t(x) for the first `len(out)` variables to `out`."""
    mu_index = dual.target_count
    price_count = mu_index + 1
    coupling = dual.coupling
    for a in range(len(out)):
        for b in range(a + 1):
            out[a, b] = 0.0
    out[mu_index, mu_index] = dual.omitted_dimension * t / x[mu_index] ** 2
    for i in range(len(dual.dimensions)):
        omega_index = price_count + i
        omega = x[omega_index]
        sigma = dual.sigma[i]
        for m in range(dual.dimensions[i]):
            power = compute_mode_power(sigma[m], omega, t)
            for k in range(max(m, dual.shared_dimension) if i else m, dual.dimensions[i]):
                power_k = power if k == m else compute_mode_power(sigma[k], omega, t)
                curvature = compute_covariance_sensitivity(omega, t, power_k, sigma[m] * power) * (
                    1 if k == m else 2
                )
                if k < dual.shared_dimension:
                    curvature *= len(dual.dimensions)
                compute_coupling(dual, x, dual.modes[i], k, m)
                for a in range(price_count):
                    left = scale_complex(coupling[a], curvature)
                    for b in range(a + 1):
                        out[a, b] += left.real * coupling[b].real + left.imag * coupling[b].imag
            if len(out) > price_count:
                sensitivity = compute_weight_sensitivity(t, power, sigma[m] * power)
                out[omega_index, omega_index] += sensitivity * sigma[m] / (1.0 + sigma[m] * power)
                for a in range(price_count):
                    out[omega_index, a] += sensitivity * dual.slack_derivatives[i, m, a]
