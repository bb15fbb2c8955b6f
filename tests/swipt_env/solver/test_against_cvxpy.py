"""The solver against CVXPY and the ellipsoid method, on random cases."""

import contextlib
import warnings
from collections import Counter

import numpy as np
import pytest
import reference
from cvxpy import SolverError
from helpers import collect_steps, decode_observation, make_env, sample_complex_normal
from solver_cases import (
    assert_valid_allocation,
    compute_reference_min_power,
    compute_reference_rate,
    make_random_case,
)

from swipt_env import ConvergenceWarning, allocate

QUICK_SEEDS = (*range(8), 12, 16)  # one case of each kind, and two infeasible cases


def test_objective_and_feasibility_match_cvxpy(full_size):
    seeds = range(400) if full_size else QUICK_SEEDS
    counts = Counter()
    max_error = 0.0
    for seed in seeds:
        data, harvesters, power, targets, weights = case = make_random_case(seed)
        result = allocate(*case)
        try:
            expected = compute_reference_rate(*case)
        except SolverError:
            counts["no accurate reference"] += 1
            continue
        counts[result.status] += 1
        if result.feasible != np.isfinite(expected):
            min_power = compute_reference_min_power(data, harvesters, targets)
            assert min_power == pytest.approx(power, rel=1e-4), seed
        elif result.feasible:
            assert weights @ result.rates == pytest.approx(expected, rel=1e-5, abs=1e-7), seed
            assert_valid_allocation(result, data, harvesters, power, targets)
            max_error = max(max_error, abs(weights @ result.rates - expected) / max(expected, 1e-2))
            counts["energy beam"] += any(
                precoder.shape[1] > len(h)
                for precoder, h in zip(result.precoders, data, strict=True)
            )
            counts["active target"] += bool(result.multipliers[:-1].any())
    print(f"{dict(counts)}, maximum relative error {max_error:.1e}")
    assert min(counts["active target"], counts["infeasible"]) >= len(seeds) / 12
    assert counts["energy beam"] > 0
    assert counts["no accurate reference"] <= len(seeds) / 20
    assert not counts["unconverged"]


def test_capped_rates_and_minimum_power_match_cvxpy(full_size):
    counts = Counter()
    for seed in range(1000, 1120) if full_size else (*range(1000, 1008), 1017, 1018):
        data, harvesters, power, targets, weights = make_random_case(seed)
        targets = 0.8 * targets
        caps = np.random.default_rng(seed).uniform(0.2, 2 if seed % 3 else 6, len(data))
        case = data, harvesters, power, targets, weights
        result = allocate(*case, rate_caps=caps)
        radiated_power = np.trace(result.transmit_covariance).real
        is_below_budget = result.feasible and radiated_power < 0.999 * power
        try:
            expected_rate = compute_reference_rate(*case, caps=caps)
            expected_power = power
            if is_below_budget:
                expected_power = compute_reference_min_power(
                    data, harvesters, targets, result.rates
                )
        except SolverError:
            counts["no accurate reference"] += 1
            continue
        assert result.feasible == np.isfinite(expected_rate), seed
        if result.feasible:
            assert weights @ result.rates == pytest.approx(expected_rate, rel=1e-5, abs=1e-7), seed
            assert radiated_power == pytest.approx(expected_power, rel=1e-5, abs=1e-7), seed
            assert_valid_allocation(result, data, harvesters, power, targets, caps)
        counts["below budget" if is_below_budget else result.status] += 1
    print(dict(counts))
    assert min(counts["below budget"], counts["optimal"]) >= 3
    assert counts["no accurate reference"] <= counts.total() / 10


@pytest.mark.parametrize("seed", range(4))
def test_power_is_minimised_without_data_users(seed):
    rng = np.random.default_rng(seed)
    harvesters = sample_complex_normal(rng, 2 + seed, 2, 4)
    targets = rng.uniform(5, 20, 2 + seed)
    min_power = compute_reference_min_power([], harvesters, targets)
    result = allocate([], harvesters, 1.001 * min_power, targets)
    assert np.trace(result.transmit_covariance).real == pytest.approx(min_power, rel=1e-5)
    assert_valid_allocation(result, [], harvesters, 1.001 * min_power, targets)
    assert allocate([], harvesters, 0.999 * min_power, targets).status == "infeasible"


@pytest.mark.parametrize("user_count", [0, 1, 2, 3])
def test_relax_uses_95_percent_of_max_target_scale(user_count):
    rng = np.random.default_rng(user_count)
    data = sample_complex_normal(rng, user_count, 2, 6)
    harvesters = sample_complex_normal(rng, 3, 2, 6)
    targets = np.array([90, 60, 200])
    result = allocate(data, harvesters, 10, targets, on_infeasible="relax")
    assert (result.status, result.feasible) == ("relaxed", False)
    scale = 0.95 * 10 / compute_reference_min_power(data, harvesters, targets)
    assert result.target_scale == pytest.approx(scale, rel=1e-5)
    assert_valid_allocation(result, data, harvesters, 10, targets)
    if user_count:
        expected = compute_reference_rate(
            data, harvesters, 10, scale * targets, np.ones(user_count)
        )
        assert result.rates.sum() == pytest.approx(expected, rel=1e-5)


def test_ellipsoid_matches_newton_or_warns_of_energy_beam(full_size):
    counts = Counter()
    for seed in range(120) if full_size else QUICK_SEEDS:
        data, harvesters, power, targets, weights = case = make_random_case(seed)
        newton = allocate(*case)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            ellipsoid = allocate(*case, method="ellipsoid")
        counts[ellipsoid.status] += 1
        if ellipsoid.status == "unconverged":
            assert "incomplete" in str(caught[0].message)
            assert compute_min_eigenvalue(newton, harvesters) < 1e-4, seed
        else:
            assert ellipsoid.status == newton.status, seed
            assert weights @ ellipsoid.rates == pytest.approx(weights @ newton.rates, rel=1e-5), (
                seed
            )
            if ellipsoid.feasible:
                assert_valid_allocation(ellipsoid, data, harvesters, power, targets)
    print(dict(counts))
    assert counts["optimal"] > 2 * counts["unconverged"] > 0


def compute_min_eigenvalue(result, harvesters):
    """Return the smallest eigenvalue of A / μ within the span of any user's beams."""
    *lambdas, mu = result.multipliers
    a = np.eye(len(result.transmit_covariance)) - sum(
        price / mu * g.conj().T @ g for price, g in zip(lambdas, harvesters, strict=True)
    )
    bases = [np.linalg.qr(precoder).Q for precoder in result.precoders if precoder.size]
    return min(np.linalg.eigvalsh(basis.conj().T @ a @ basis)[0] for basis in bases)


@pytest.mark.parametrize("scenario", ["room", "room-mobile"])
def test_room_frames_match_cvxpy(scenario, full_size):
    env = make_env(scenario)
    rng = np.random.default_rng(0)
    counts = Counter()
    for seed in range(60) if full_size else (1, 5):
        state = decode_observation(env, collect_steps(env, 3, seed)[-1][0])
        data = state.channel[: 1 + seed % 4]
        harvesters = state.channel[4:7]
        targets = rng.integers(1, 5, 3) * state.harvest_target[4:7]
        weights = rng.uniform(0.2, 1, len(data))
        result = allocate(data, harvesters, 1, targets, weights, noise_power=1e-8)
        # Scale to unit noise and unit targets. The power unit that suits Clarabel varies by frame.
        normalised = harvesters / np.sqrt(targets)[:, None, None]
        for amplitude in (1, 10, 3, 30):
            with contextlib.suppress(SolverError):
                case = data * 1e4 / amplitude, normalised / amplitude, amplitude**2, np.ones(3)
                expected = reference.compute_optimal_rate(*case, weights, reduced=True).value
                break
        else:
            counts["no reference"] += 1
            continue
        counts[result.status] += 1
        assert result.feasible == np.isfinite(expected)
        expected = max(expected, 0)
        if weights @ result.rates > expected * (1 + 1e-5):
            # At this SNR Clarabel can stop early. Feasible beams with a higher rate prove that.
            assert_valid_allocation(result, data * 1e4, harvesters, 1, targets)
            counts["suboptimal reference"] += 1
        else:
            assert weights @ result.rates == pytest.approx(expected, rel=1e-5)
    print(dict(counts))
    assert counts["optimal"] > counts["no reference"]
