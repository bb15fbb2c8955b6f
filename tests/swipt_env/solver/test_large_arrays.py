"""Null spaces and solves with many antennas, against SciPy's SVD and a NumPy dual function."""

from collections import Counter

import numpy as np
import pytest
import reference
from helpers import sample_complex_normal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigh, null_space
from solver_cases import assert_valid_allocation

from swipt_env import allocate
from swipt_env.jit.decorators import jit_entry_point
from swipt_env.solver.groups import (
    make_empty_group,
    set_group_members,
    water_fill_group,
    water_fill_with_candidate,
)
from swipt_env.solver.null_space import compute_max_null_space_gain, get_user_column
from swipt_env.solver.problem import INFEASIBLE, OPTIMAL, Problem, make_cold_start
from swipt_env.solver.solve import solve_problem

CHANNEL_KINDS = ("generic", "120 dB", "ragged", "rank one", "duplicate", "nearly parallel")


def sample_channels(kind, rng, user_count, n_rx, n_tx):
    channels = sample_complex_normal(rng, user_count, n_rx, n_tx)
    if kind == "120 dB":
        channels *= 10 ** rng.uniform(-3, 3, (user_count, 1, 1))
    if kind == "ragged":
        channels[::2, -1] = 0
    if kind == "rank one":
        channels[::3] = sample_complex_normal(rng, n_rx, 1) * channels[::3, :1]
    if kind in ("duplicate", "nearly parallel"):
        channels[1] = 2j * channels[0] + 1e-4 * channels[1] * (kind != "duplicate")
    return channels


def compute_svd_bases(channels):
    n_tx = channels.shape[2]
    unit_rows = channels / np.maximum(np.linalg.norm(channels, axis=2, keepdims=True), 1e-300)
    others = (np.delete(unit_rows, i, 0).reshape(-1, n_tx) for i in range(len(channels)))
    return [null_space(rows, 1e-9) if len(rows) else np.eye(n_tx) for rows in others]


def compute_projected_gains(basis, channel):
    return np.linalg.eigvalsh(channel @ basis @ basis.conj().T @ channel.conj().T)


@jit_entry_point
def compute_gains_after_updates(channels, history, candidate):
    """Return the last group's gains, its gains with `candidate`, and the candidate's maximum."""
    group = make_empty_group(history.shape[1] + 1, channels)
    weights = np.ones(len(channels))
    for members in history:
        set_group_members(group, members)
    water_fill_group(group, weights, 1.0)
    member_gains = group.gains[:-1].copy()
    column = get_user_column(group.spaces, candidate)
    max_gain = compute_max_null_space_gain(group.spaces, column, group.gains[0])
    water_fill_with_candidate(group, weights, 1.0, candidate)
    return member_gains, group.gains, max_gain


@pytest.mark.parametrize("kind", CHANNEL_KINDS)
@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 12), st.integers(-1, 9))
def test_gains_match_svd_after_many_group_updates(kind, seed, n_rx, size, extra_antenna_count):
    rng = np.random.default_rng(seed)
    n_tx = max((size + 1) * n_rx + extra_antenna_count, 2)
    channels = sample_channels(kind, rng, size + 3, n_rx, n_tx)
    history = [rng.permutation(size + 3)]
    for _ in range(rng.integers(300)):
        order = history[-1].copy()
        pair = np.array([rng.integers(size), rng.integers(size + 3)])
        order[pair] = order[pair[::-1]]
        history.append(order)
    history = np.array(history)
    members = history[-1, :size]
    candidate = history[-1, size]
    member_gains, joint_gains, max_gain = compute_gains_after_updates(
        channels, history[:, :size].copy(), candidate
    )
    tolerances = 1e-13 * np.sum(abs(channels) ** 2, axis=(1, 2))
    for actual, users in ((member_gains, members), (joint_gains, [*members, candidate])):
        for gains, basis, k in zip(actual, compute_svd_bases(channels[users]), users, strict=True):
            expected = compute_projected_gains(basis, channels[k])
            np.testing.assert_allclose(np.sort(gains), expected, 1e-7, tolerances[k])
    expected = max(
        compute_projected_gains(basis, channels[candidate])[-1]
        for basis in compute_svd_bases(channels[members])
    )
    assert max_gain == pytest.approx(expected, rel=1e-7, abs=tolerances[candidate])


def compute_dual_bound(data, harvesters, power, targets, weights, multipliers):
    """Return the dual function, which bounds the objective for any `multipliers`."""
    lambdas = multipliers[:-1]
    mu = multipliers[-1] * (1 + 1e-9)
    a = mu * np.eye(data.shape[2]) - np.einsum(
        "j,jat,jau->tu", lambdas, harvesters.conj(), harvesters
    )
    bound = mu * power - lambdas @ targets
    for h, basis, weight in zip(data, compute_svd_bases(data), weights / np.log(2), strict=True):
        if basis.size:  # `eigh` raises unless A_i is positive definite
            h_hat = h @ basis
            sigma = eigh(h_hat.conj().T @ h_hat, basis.conj().T @ a @ basis, eigvals_only=True)
            ratios = np.maximum(weight * sigma[-len(h) :], 1)
            bound += weight * np.sum(np.log(ratios) - 1 + 1 / ratios)
    return bound


def make_large_case(seed, antenna_counts):
    rng = np.random.default_rng(seed)
    n_tx = rng.choice(antenna_counts)
    n_rx = rng.integers(1, 3)
    m = rng.integers(1, 17)
    n = rng.integers(1, n_tx // n_rx + 1)
    channels = sample_channels(CHANNEL_KINDS[seed % len(CHANNEL_KINDS)], rng, n + m, n_rx, n_tx)
    targets = 10 * np.mean(abs(channels[n:]) ** 2, axis=2).sum(1) * rng.uniform(0.5, 1.2, m)
    return channels[:n], channels[n:], 10.0, targets * (rng.random(m) > 0.1), rng.uniform(0.1, 1, n)


def test_large_solves_reach_dual_bound(full_size):
    case_count = 1200 if full_size else 36
    counts = Counter()
    for seed in range(case_count):
        data, harvesters, power, targets, weights = case = make_large_case(seed, [16, 32, 64, 80])
        result = allocate(*case, on_infeasible="relax")
        counts[result.status] += 1
        counts["active target"] += bool(result.multipliers[:-1].any())
        assert_valid_allocation(result, data, harvesters, power, targets)
        if result.rates.any():
            lowered = targets * result.target_scale * (1 - 1e-9)
            bound = compute_dual_bound(
                data, harvesters, power, lowered, weights, result.multipliers
            )
            assert weights @ result.rates == pytest.approx(bound, rel=2e-6), seed
    print(dict(counts))
    assert counts["active target"] > case_count / 2


def test_warm_start_keeps_optimum_unless_cutoff_exceeds_it(full_size):
    active_count = 0
    for seed in range(600 if full_size else 36):
        data, *_, weights = case = make_large_case(seed, [16, 32])
        cold = allocate(*case)
        optimum = weights @ cold.rates
        problem = Problem(*case, np.full(len(data), np.inf))
        arbitrary = 10 ** np.random.default_rng(seed).uniform(-4, 4, len(cold.multipliers))
        for multipliers in (cold.multipliers, 0 * cold.multipliers, arbitrary):
            start = make_cold_start()._replace(multipliers=multipliers, cutoff=0.9999 * optimum)
            status, _, solution = solve_problem(problem, False, start)
            assert status == (OPTIMAL if cold.feasible else INFEASIBLE), seed
            assert weights @ solution.rates == pytest.approx(optimum, rel=2e-6), seed
        if optimum > 0 and cold.multipliers[:-1].any():
            active_count += 1
            start = make_cold_start()._replace(
                multipliers=cold.multipliers, cutoff=1.0001 * optimum
            )
            assert solve_problem(problem, False, start)[0] == INFEASIBLE, seed
    assert active_count > 10


def test_heavily_loaded_array_matches_cvxpy(full_size):
    n_tx = 24 if full_size else 12
    user_count = n_tx - 4 if full_size else n_tx - 3
    for seed in range(20 if full_size else 1):
        rng = np.random.default_rng(seed)
        channels = sample_complex_normal(rng, user_count + 4, 1, n_tx)
        weights = rng.uniform(0.1, 1, user_count)
        case = channels[:user_count], channels[user_count:], 10.0, np.full(4, 12.0), weights
        result = allocate(*case)
        assert result.multipliers[:-1].any()
        expected = reference.compute_optimal_rate(*case, reduced=True).value
        assert weights @ result.rates == pytest.approx(expected, rel=1e-5)
