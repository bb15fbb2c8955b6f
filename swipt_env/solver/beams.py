"""Beamforming vectors: their recovery from the dual, and the power and rate that they deliver."""

import math
from typing import NamedTuple

from swipt_env.jit.decorators import fma_kernel
from swipt_env.solver.dual import (
    Dual,
    compute_coupling,
    compute_covariance_sensitivity,
    compute_mode_power,
    compute_weight_sensitivity,
)
from swipt_env.solver.linalg import (
    abs2,
    compute_beam_response,
    compute_squared_norm,
    orthogonalise_rows,
    scale_complex,
)
from swipt_env.solver.water_filling import LN2
from swipt_env.utils.types import Complex128Array, Float64Array, Int64Array


class Beams(NamedTuple):
    """Precoders. User i's covariance S_i is the sum of b b^H over b in `vectors[i, :counts[i]]`."""

    vectors: Complex128Array  # (N, n_tx, n_tx)
    counts: Int64Array  # (N,)


@fma_kernel
def compute_radiated_power(beams: Beams) -> float:
    """Return Σ Tr(S_i)."""
    total = 0.0
    for i in range(len(beams.counts)):
        for k in range(beams.counts[i]):
            total += compute_squared_norm(beams.vectors[i], k, beams.vectors.shape[2])
    return total


@fma_kernel
def compute_received_power(beams: Beams, channel: Complex128Array) -> float:
    """Return Σ Tr(H S_i H^H) for one `channel` H of shape (n_rx, n_tx)."""
    total = 0.0
    for i in range(len(beams.counts)):
        for k in range(beams.counts[i]):
            for antenna in range(len(channel)):
                total += abs2(compute_beam_response(channel, antenna, beams.vectors[i], k))
    return total


@fma_kernel
def compute_link_rate(
    vectors: Complex128Array, channel: Complex128Array, work: Complex128Array
) -> float:
    """Return log2 det(I + H S H^H) in bit/s/Hz.

    Args:
        vectors: (n, n_tx) the beams of S.
        channel: (n_rx, n_tx) H.
        work: Scratch space of at least (n_rx, n).
    """
    for antenna in range(len(channel)):
        for k in range(len(vectors)):
            work[antenna, k] = compute_beam_response(channel, antenna, vectors, k)
    orthogonalise_rows(work, 0, len(channel), len(vectors), len(vectors))
    nats = 0.0
    for antenna in range(len(channel)):
        nats += math.log1p(compute_squared_norm(work, antenna, len(vectors)))
    return nats / LN2


@fma_kernel
def scale_beams(beams: Beams, power_factor: float) -> None:
    """Multiply every covariance by `power_factor`, in place."""
    vectors, counts = beams
    amplitude = math.sqrt(power_factor)
    for i in range(len(counts)):
        for k in range(counts[i]):
            for tx in range(vectors.shape[2]):
                vectors[i, k, tx] = scale_complex(vectors[i, k, tx], amplitude)


@fma_kernel
def recover_beams(
    dual: Dual, x: Float64Array, step: Float64Array, t: float, next_t: float, beams: Beams
) -> None:
    """Set `beams` to their first-order prediction after the Newton `step` from (x, t) to `next_t`.

    The constraints are linear in S, so this prediction meets them up to rounding, which S(x) itself
    cannot do where A_i is nearly singular. `next_t` = 0 also removes the power that the barrier
    puts into unused modes, while an energy beam remains.
    """
    min_pivot = 0.0 if next_t > 0.0 else 0.01 * t
    for i in range(len(dual.dimensions)):
        _predict_covariance(dual, i, x, step, t, next_t)
        beams.counts[i] = _factor_covariance(
            dual.work, dual.dimensions[i], min_pivot, dual.modes[i], beams.vectors[i]
        )


@fma_kernel
def _predict_covariance(
    dual: Dual, i: int, x: Float64Array, step: Float64Array, t: float, next_t: float
) -> None:
    """Write user i's covariance, in the basis of its modes, to `dual.work`."""
    covariance = dual.work
    price_count = dual.target_count + 1
    sigma = dual.sigma[i]
    omega = x[price_count + i]
    for m in range(dual.dimensions[i]):
        power = compute_mode_power(sigma[m], omega, t)
        snr = sigma[m] * power
        for k in range(m, dual.dimensions[i]):
            compute_coupling(dual, x, dual.modes[i], k, m)
            change = 0j  # of A_km
            for a in range(price_count):
                change += scale_complex(dual.coupling[a], step[a])
            power_k = compute_mode_power(sigma[k], omega, t)
            sensitivity = compute_covariance_sensitivity(omega, t, power_k, snr)
            covariance[k, m] = scale_complex(change, -sensitivity)
            covariance[m, k] = covariance[k, m].conjugate()
        covariance[m, m] += compute_mode_power(sigma[m], omega, next_t)
        if len(step) > price_count:
            covariance[m, m] += compute_weight_sensitivity(t, power, snr) * step[price_count + i]


@fma_kernel
def _factor_covariance(
    covariance: Complex128Array,
    dimension: int,
    min_pivot: float,
    modes: Complex128Array,
    out: Complex128Array,
) -> int:
    """Write a beam to `out` for each pivot above `min_pivot` of a pivoted Cholesky factorisation.

    Returns:
        The number of beams.
    """
    n_tx = out.shape[1]
    transmit_column = modes.shape[1] - n_tx
    for beam in range(dimension):
        p = 0
        for k in range(dimension):
            if covariance[k, k].real > covariance[p, p].real:
                p = k
        pivot = covariance[p, p].real
        if not pivot > min_pivot:
            return beam
        for tx in range(n_tx):
            total = 0j
            for k in range(dimension):
                total += covariance[k, p] * modes[k, transmit_column + tx]
            out[beam, tx] = scale_complex(total, 1.0 / math.sqrt(pivot))
        for k in range(dimension):
            if k != p:
                coefficient = scale_complex(covariance[k, p], 1.0 / pivot)
                for m in range(dimension):
                    covariance[k, m] -= coefficient * covariance[p, m]
        for k in range(dimension):
            covariance[k, p] = covariance[p, k] = 0.0
    return dimension
