"""Convergence and invariance of the solver on badly scaled and degenerate problems."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_ID, sample_complex_normal
from hypothesis import given
from hypothesis import strategies as st
from solver_cases import assert_valid_allocation, make_random_case

from swipt_env import allocate

SEEDS = st.integers(0, 2**32)


@pytest.mark.parametrize("seed", [0, 1])
def test_extreme_weights_and_gains_converge(seed, full_size):
    rng = np.random.default_rng(seed)
    counts = Counter()
    for frame in range(500_000 if full_size else 4000):
        n = rng.integers(0, 5)
        m = rng.integers(0, 7)
        gains = 10 ** rng.uniform(-3, 3, n + m)
        channels = sample_complex_normal(rng, n + m, 2, 8) * np.sqrt(gains)[:, None, None]
        # A common target is usually inactive or infeasible, so most frames scale it by each gain.
        targets = 25 * (gains[n:] * rng.uniform(0.3, 2, m) if frame % 4 else np.ones(m))
        result = allocate(
            channels[:n],
            channels[n:],
            10.0,
            targets,
            10 ** rng.uniform(-12, 0, n),
            rate_caps=rng.uniform(0, 8, n) if frame % 5 == 0 else None,
            on_infeasible="relax" if frame % 3 == 0 else "outage",
        )
        counts[result.status] += 1
        assert result.status != "unconverged", frame
        assert np.isfinite([*result.rates, *result.multipliers]).all(), frame
        if result.status != "infeasible":
            assert result.gap <= 1e-6, frame
            min_power = targets * result.target_scale * (1 - 1e-6)
            assert np.all(result.received_power >= min_power), frame
    print(dict(counts))
    assert len(counts) == 3


@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-6])
@given(SEEDS)
def test_status_changes_at_feasibility_boundary(distance, seed):
    rng = np.random.default_rng(seed)
    data = sample_complex_normal(rng, seed % 5, 2, 8)
    harvesters = sample_complex_normal(rng, 4, 2, 8)
    boundary = 1e3 * allocate(data, harvesters, 10, 1e3, on_infeasible="relax").target_scale / 0.95
    assert allocate(data, harvesters, 10, boundary * (1 - distance)).status == "optimal"
    assert allocate(data, harvesters, 10, boundary * (1 + distance)).status == "infeasible"


@pytest.mark.parametrize("distance", [1e-7, 1e-8, 0, -5e-10])
@given(SEEDS)
def test_maximum_received_power_is_feasible(distance, seed):
    rng = np.random.default_rng(seed)
    data = sample_complex_normal(rng, 1, 2, 4)
    harvesters = sample_complex_normal(rng, 1, 2, 4)
    _, singular_values, directions = np.linalg.svd(harvesters[0])
    result = allocate(data, harvesters, 10, 10 * singular_values[0] ** 2 * (1 - distance))
    rate = np.log2(1 + 10 * np.sum(abs(data[0] @ directions[0].conj()) ** 2))
    assert result.status == "optimal"
    # The rate rises with the square root of the distance from the boundary.
    assert rate * (1 - 1e-6) <= result.rates[0] <= rate + 0.02


@given(SEEDS, st.floats(-9, 9), st.floats(-9, 9))
def test_result_is_invariant_to_units_and_unitary_rotation(seed, power_decades, weight_decades):
    data, harvesters, power, targets, weights = case = make_random_case(seed)
    result = allocate(*case, on_infeasible="relax")
    assert_valid_allocation(result, data, harvesters, power, targets)
    power_scale = 10**power_decades
    n_tx = data[0].shape[1]
    unitary = np.linalg.qr(sample_complex_normal(np.random.default_rng(seed), n_tx, n_tx)).Q
    transformed = allocate(
        [h @ unitary / power_scale**0.5 for h in data],
        [g @ unitary for g in harvesters],
        power * power_scale,
        targets * power_scale,
        weights * 10**weight_decades,
        on_infeasible="relax",
    )
    assert transformed.status == result.status
    assert weights @ transformed.rates == pytest.approx(weights @ result.rates, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("scattering", [1e-5, 1e-6, 1e-7])
def test_nearly_rank_one_channels_converge(scattering):
    rng = np.random.default_rng(0)
    for frame in range(1500):
        steering = np.exp(1j * np.pi * rng.uniform(-1, 1, (8, 1, 1)) * np.arange(8))
        channels = steering + scattering * sample_complex_normal(rng, 8, 2, 8)
        assert allocate(channels[: 1 + frame % 4], channels[4:], 10, 25).status != "unconverged"


@pytest.mark.parametrize("gain_db", [-300, -180, -120, -60, 60, 120])
def test_extreme_snr_converges(gain_db):
    rng = np.random.default_rng(0)
    for frame in range(100):
        data = sample_complex_normal(rng, 1 + frame % 4, 2, 8) * 10 ** (gain_db / 20)
        harvesters = sample_complex_normal(rng, 3, 2, 8)
        result = allocate(data, harvesters, 10, 24, on_infeasible="relax")
        assert result.status != "unconverged"
        assert np.trace(result.transmit_covariance).real == pytest.approx(10)


@pytest.mark.parametrize("scenario", ["room", "room-mobile"])
def test_room_frames_converge(scenario, full_size):
    envs = gym.make_vec(ENV_ID, 100, scenario=scenario, n_frames=250, num_threads=1)
    rng = np.random.default_rng(0)
    counts = Counter()
    envs.reset(seed=0)
    for _ in range(5020 if full_size else 50):
        # Random target levels and empty slots combine every group size with every target.
        is_filled = rng.random((100, 8)) < rng.random((100, 1))
        users = np.where(is_filled, rng.integers(0, 20, (100, 8)), 20)
        levels = rng.integers(0, rng.integers(1, 9, (100, 1)), (100, 4))
        counts.update(envs.step(np.hstack([users, levels]))[-1]["status"])
    print(dict(counts))
    assert set(counts) == {"optimal", "infeasible"}


@pytest.mark.parametrize("perturbation", [0, 1e-7, 1e-6, 1e-5, 1e-3])
def test_relax_converges_when_harvester_duplicates_data_channels(perturbation):
    rng = np.random.default_rng(0)
    for frame in range(200):
        common, independent = sample_complex_normal(rng, 2, 2, 4)
        first, second, third = common + perturbation * sample_complex_normal(rng, 3, 2, 4)
        result = allocate([first, second], [third, independent], 10, 25, on_infeasible="relax")
        assert result.status == "relaxed", frame
        # Every beam is in the null space of `first` or `second`, so almost none reaches `third`.
        assert result.target_scale <= 100 * perturbation**2
