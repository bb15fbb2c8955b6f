"""Random solver problems, their CVXPY references, and the checks that every result must pass."""

from functools import partial

import cvxpy as cp
import numpy as np
import reference
from helpers import compute_rate, sample_complex_normal

CASE_KINDS = (
    "generic",
    "ragged",
    "overloaded",
    "rank one",
    "duplicate",
    "zero channel",
    "energy beam",
    "unequal gains",
)


def make_random_case(seed):
    """Return the first five arguments of `allocate`. Consecutive seeds cycle through the kinds."""
    rng = np.random.default_rng(seed)
    kind = CASE_KINDS[seed % len(CASE_KINDS)]
    n_tx = int(rng.integers(2, 9))
    user_count = rng.integers(1, -(-n_tx // 2) + 1)
    harvester_count = rng.integers(0, 5)
    if kind == "overloaded":
        n_tx = 2 * min(user_count, 3) + 1
        user_count = n_tx // 2 + 1
    n_rx = rng.integers(1, 4, 20) if kind == "ragged" else [2] * 20
    if kind == "energy beam":
        n_tx = harvester_count = 6
        user_count = n_rx[0] = 1
    channels = [
        sample_complex_normal(rng, n_rx[k], n_tx) for k in range(user_count + harvester_count)
    ]
    if kind == "rank one":
        channels = [
            sample_complex_normal(rng, 2, 1) @ sample_complex_normal(rng, 1, n_tx) for _ in channels
        ]
    if kind == "unequal gains":
        channels = [h * 10 ** rng.uniform(-0.7, 0.7) for h in channels]
    data = channels[:user_count]
    harvesters = channels[user_count:]
    if kind == "duplicate":
        harvesters = harvesters + harvesters[:1] + data[:1]
        data = [*data[:2], 1j * data[-1]]
    if kind == "zero channel":
        data = [*data[:3], np.zeros((2, n_tx))]
    power = 10 ** rng.uniform(0, 1.5)
    multiplier = 1.25 if kind == "energy beam" else rng.uniform(0.6, 1.6)
    targets = [
        multiplier * power * np.sum(abs(g) ** 2) / n_tx * (rng.random() > 0.1) for g in harvesters
    ]
    return data, harvesters, power, np.array(targets), rng.uniform(0.1, 1, len(data))


def solve_with_fallback(solve):
    """Try SCS, which copes better with a problem that has no interior, and then Clarabel."""
    try:
        return solve(solver="SCS", eps=1e-9, max_iters=10_000).value
    except cp.SolverError:
        return solve().value


def compute_reference_rate(*case, **keywords):
    """Return the optimal weighted sum rate, or -inf if the case is infeasible."""
    return solve_with_fallback(partial(reference.compute_optimal_rate, *case, **keywords))


def compute_reference_min_power(data, harvesters, targets, min_rates=None):
    # With rate constraints as well, both solvers can fail on the full form.
    reduced = min_rates is not None
    n_tx = [*data, *harvesters][0].shape[1]
    covariances, constraints = reference.make_covariances(data, n_tx, reduced)
    constraints += reference.make_target_constraints(harvesters, targets, covariances)
    if min_rates is not None:
        for h, covariance, rate in zip(data, covariances, min_rates, strict=True):
            if rate > 0:
                constraints.append(reference.make_rate_expression(h, covariance) >= rate)
    objective = cp.Minimize(cp.real(cp.trace(sum(covariances))))
    return solve_with_fallback(partial(reference.solve_problem, objective, constraints))


def assert_valid_allocation(result, data, harvesters, power, targets, caps=np.inf):
    """Assert that the precoders give the reported values, and satisfy every constraint."""
    total = result.transmit_covariance
    assert np.trace(total).real <= power * (1 + 1e-9)
    received_power = [np.trace(g @ total @ g.conj().T).real for g in harvesters]
    np.testing.assert_allclose(result.received_power, received_power, rtol=1e-8, atol=1e-12 * power)
    assert np.all(result.received_power >= np.multiply(targets, result.target_scale) * (1 - 1e-6))
    assert result.gap <= 1e-6
    rates = list(map(compute_rate, data, result.covariances, strict=True))
    np.testing.assert_allclose(result.rates, np.minimum(rates, caps), rtol=1e-8, atol=1e-9)
    for i, precoder in enumerate(result.precoders):
        np.testing.assert_allclose(precoder @ precoder.conj().T, result.covariances[i], atol=1e-12)
        for k, h in enumerate(data):
            assert k == i or np.sum(abs(h @ precoder) ** 2) <= 1e-12 * power * np.sum(abs(h) ** 2)
