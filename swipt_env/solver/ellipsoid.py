"""The paper's algorithm in NumPy: the ellipsoid method on the dual, evaluated by Theorem 1."""

import math
from typing import Any

import numpy as np
from scipy.linalg import null_space

from swipt_env.jit.decorators import usage
from swipt_env.solver.null_space import RANK_TOLERANCE
from swipt_env.solver.problem import INFEASIBLE, OPTIMAL, UNCONVERGED
from swipt_env.solver.solve import GAP_TOLERANCE, TARGET_TOLERANCE
from swipt_env.solver.water_filling import LN2
from swipt_env.utils.types import Complex128Array, Float64Array


def apply_theorem_1(h_hat: Complex128Array, a: Complex128Array, weight: float) -> Complex128Array:
    """Return the precoder A^(-1/2) V D^(1/2), of shape (L, active modes).

    Args:
        h_hat: (n_rx, L) Ĥ, the user's channel in its null space.
        a: (L, L) A, which must be positive definite.
        weight: The weight of the user's rate.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(a)
    inverse_root = eigenvectors / np.sqrt(eigenvalues) @ eigenvectors.conj().T
    _, singular_values, v_hermitian = np.linalg.svd(h_hat @ inverse_root, full_matrices=False)
    sigma = singular_values**2
    is_active = sigma * weight > LN2
    mode_powers = weight / LN2 - 1 / sigma[is_active]
    return inverse_root @ v_hermitian[is_active].conj().T * np.sqrt(mode_powers)


def solve_by_ellipsoid(
    data_channels: Complex128Array,
    harvester_channels: Complex128Array,
    power: float,
    targets: Float64Array,
    weights: Float64Array,
) -> tuple[int, float, tuple[Any, ...]]:
    """Solve the rate problem as the paper's table does.

    The arguments are the fields of a `Problem`, and the result is like that of `solve_problem`.
    """
    usage.model_call_count += 1
    bases = compute_null_space_bases(data_channels) or [
        np.eye(data_channels.shape[2], dtype=complex)
    ]
    h_hats = [h @ basis for h, basis in zip(data_channels, bases, strict=False)]
    active_indexes = np.flatnonzero(targets > 0)
    # x holds λ for each positive target, then μ. A_i = Σ_a x_a terms[i][a], and constraint a is
    # Σ_i Tr(terms[i][a] S_i) ≤ b_a.
    terms = [_make_constraint_terms(harvester_channels[active_indexes] @ basis) for basis in bases]
    b = np.append(-targets[active_indexes], power)
    scale = sum(
        w * _compute_rate(h * math.sqrt(power)) for w, h in zip(weights, h_hats, strict=True)
    )
    multipliers = np.zeros(len(targets) + 1)

    def make_result(
        status: int, beams: list[Complex128Array], gap: float
    ) -> tuple[int, float, tuple[Any, ...]]:
        vectors = [beam.T for beam in beams]
        received_power = np.sum(np.abs(harvester_channels @ np.hstack(beams)) ** 2, axis=(1, 2))
        packed_beams = vectors, list(map(len, vectors))
        return status, 1.0, (packed_beams, rates, received_power, multipliers, (gap,))

    no_beams = [basis[:, :0] for basis in bases]
    rates = np.zeros(len(weights))
    if not len(active_indexes) and scale == 0:
        return make_result(OPTIMAL, no_beams, 0.0)

    x = (scale or 1.0) / np.abs(np.where(b, b, 1.0))
    axes = np.diag(1e5 * x)  # the ellipsoid is x + axes @ (the unit ball)
    for _ in range(100 * len(x) * (len(x) + 1)):
        cut = _find_feasibility_cut(x, terms)
        if cut is None:
            if x @ b < 0:  # any feasible S would give x · b ≥ Σ Tr(A_i S_i) ≥ 0
                return make_result(INFEASIBLE, no_beams, 0.0)
            a = [np.tensordot(x, term, 1) for term in terms]
            precoders = list(map(apply_theorem_1, h_hats, a, weights, strict=False))
            consumption = np.zeros(len(x))  # the left side of each constraint
            for precoder, term in zip(precoders, terms, strict=False):
                consumption += np.einsum("kn,akl,ln->a", precoder.conj(), term, precoder).real
            cut = b - consumption  # the subgradient of the dual function
            bound = weights @ _compute_rates(h_hats, precoders) + x @ cut

            # The dual variables have converged once the precoders, at full power, are optimal.
            power_factor = power / consumption[-1] if consumption[-1] > 0 else 0.0
            precoders = [math.sqrt(power_factor) * precoder for precoder in precoders]
            full_power_rates = _compute_rates(h_hats, precoders)
            gap = abs(1 - weights @ full_power_rates / bound)
            is_feasible = all(power_factor * consumption <= b + TARGET_TOLERANCE * np.abs(b))
            if gap <= GAP_TOLERANCE and is_feasible:
                rates[:] = full_power_rates
                multipliers[np.append(active_indexes, -1)] = x
                return make_result(
                    OPTIMAL, list(map(np.matmul, bases, precoders, strict=True)), gap
                )
        if not np.any(axes.T @ cut):
            break
        x, axes = _update_ellipsoid(x, axes, cut)
    return make_result(UNCONVERGED, no_beams, math.inf)


def compute_null_space_bases(channels: Complex128Array) -> list[Complex128Array]:
    """Return for each user i an (n_tx, L_i) basis of the null space of the others' `channels`."""
    norms = np.linalg.norm(channels, axis=2, keepdims=True)
    unit_rows = channels / np.where(norms > 0, norms, 1)
    users = np.arange(len(channels))[:, None, None]
    return [
        null_space(np.vstack(list(np.where(users == i, 0, unit_rows))), math.sqrt(RANK_TOLERANCE))
        for i in range(len(channels))
    ]


def _make_constraint_terms(projected_channels: Complex128Array) -> Complex128Array:
    """Stack -Ĥ_j^H Ĥ_j for each harvester, then the identity."""
    grams = projected_channels.conj().mT @ projected_channels
    return np.concatenate([-grams, np.eye(projected_channels.shape[2])[None]])


def _find_feasibility_cut(x: Float64Array, terms: list[Complex128Array]) -> Float64Array | None:
    """Return the gradient of a violated constraint among x ≥ 0 and A_i ≻ 0, if there is one."""
    if x.min() < 0:
        return -np.eye(len(x))[x.argmin()]
    for term in terms:
        eigenvalues, eigenvectors = np.linalg.eigh(np.tensordot(x, term, 1))
        if len(eigenvalues) and eigenvalues[0] <= 0:
            return -(eigenvectors[:, 0].conj() @ term @ eigenvectors[:, 0]).real
    return None


def _update_ellipsoid(
    x: Float64Array, axes: Float64Array, cut: Float64Array
) -> tuple[Float64Array, Float64Array]:
    """Return the centre and axes of the smallest ellipsoid around the half `cut` · (y - x) ≤ 0."""
    n = len(x)
    direction = axes.T @ cut
    direction /= np.linalg.norm(direction)
    offset = axes @ direction
    dilation = n / math.sqrt(n * n - 1) if n > 1 else 1.0
    new_axes = dilation * axes + (n / (n + 1) - dilation) * np.outer(offset, direction)
    return x - offset / (n + 1), new_axes


def _compute_rate(effective_channel: Complex128Array) -> float:
    return np.log1p(np.linalg.svdvals(effective_channel) ** 2).sum() / LN2


def _compute_rates(h_hats: list[Complex128Array], precoders: list[Complex128Array]) -> Float64Array:
    return np.array([_compute_rate(h @ b) for h, b in zip(h_hats, precoders, strict=True)])
