"""Assigning `np_random` redraws an episode's future, and keeps its present frame."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.special import j0

import swipt_env
from swipt_env import Observation, SwiptError, SwiptGroupingEnv
from swipt_env.wrappers import RoleAction


class UniformChannel:
    def sample(self, rng, shape):
        return rng.random(shape)


CASES = {
    "independent": {},
    "gauss-markov": {"time_correlation": 0.9, "rician_k": 1, "estimation_error": 0.1},
    "clarke": {"doppler": 1.0, "ageing": "clarke"},
    "walking": {"scenario": "sensors", "speed": 1},
    "trace": {"channel": np.random.default_rng(0).random((999, 8, 2, 4))},
    "custom": {"channel": UniformChannel()},
}


def run_idle_frames(env, frame_count):
    """Return the observation and `info` of each frame in which no user has a role."""
    action = swipt_env.Grouping().to_action(env.scenario)
    return [env.step(action)[::4] for _ in range(frame_count)]


def make_started_env(frame_count, **fields):
    env = SwiptGroupingEnv(**{"scenario": "small", "n_frames": 300} | fields)
    env.reset(seed=0)
    return env, run_idle_frames(env, frame_count)


def reseed_copy(env, seed):
    clone = copy.deepcopy(env)
    clone.np_random = np.random.default_rng(seed)
    return clone


def decode_channels(env, frames):
    return np.array([Observation.decode(obs, env.scenario).channel for obs, _ in frames])


@pytest.mark.parametrize("start", [0, 5, 31, 32])  # channels are drawn in blocks of 32 frames
@pytest.mark.parametrize("case", CASES)
def test_every_later_channel_follows_the_new_generator(case, start):
    env, _ = make_started_env(start, **CASES[case])
    envs = [reseed_copy(env, 1), reseed_copy(env, 1), reseed_copy(env, 2), env]
    first, repeated, *others = (decode_channels(env, run_idle_frames(item, 70)) for item in envs)
    assert_equal(first, repeated)
    for other in others:
        assert (first != other).any(axis=(1, 2, 3)).all()


def test_present_frame_is_kept():
    env, _ = make_started_env(3)
    assert reseed_copy(env, 1).step([0, 1, 8, 8])[1] == env.step([0, 1, 8, 8])[1] > 0


@pytest.mark.parametrize("ageing", ["gauss-markov", "clarke"])
def test_later_fading_keeps_its_power_and_its_correlation_with_the_present_frame(ageing):
    env, past = make_started_env(3, doppler=1.0, ageing=ageing, n_users=100, n_tx=16)
    present = decode_channels(env, past)[-1]
    future = decode_channels(env, run_idle_frames(reseed_copy(env, 1), 8))
    phase = 2 * np.pi * env.scenario.frame_duration
    lags = np.arange(1, 9)
    expected = j0(lags * phase) if ageing == "clarke" else j0(phase) ** lags
    assert_allclose((future * present.conj()).mean(axis=(1, 2, 3)), expected, atol=0.07)
    assert_allclose((abs(future) ** 2).mean(axis=(1, 2, 3)), 1, atol=0.07)


def test_delayed_reports_of_past_frames_still_arrive():
    env, _ = make_started_env(7, csi_delay=3, time_correlation=0.5)
    reseeded = decode_channels(env, run_idle_frames(reseed_copy(env, 1), 5))
    original = decode_channels(env, run_idle_frames(env, 5))
    assert (reseeded == original).all(axis=(1, 2, 3)).tolist() == [True] * 3 + [False] * 2


def test_users_continue_from_their_positions():
    env, _ = make_started_env(5, **CASES["walking"])
    env.np_random = np.random.default_rng(1)
    path = [env._simulator.get_last_positions(0) for _ in range(40) if run_idle_frames(env, 1)]
    assert_allclose(abs(np.diff(path, axis=0)), env.scenario.frame_duration)


@pytest.mark.parametrize(("traffic", "is_kept"), [("poisson", False), ("periodic", True)])
def test_arrivals_are_redrawn_from_the_present_frame(traffic, is_kept):
    env, _ = make_started_env(3, traffic=traffic, packet_bits=1, packet_interval=0.003, bandwidth=1)
    frames = zip(run_idle_frames(reseed_copy(env, 1), 40), run_idle_frames(env, 40), strict=True)
    for (_, reseeded), (_, original) in frames:
        assert np.array_equal(reseeded["arrived"], original["arrived"]) == is_kept


def test_reset_after_an_assignment_equals_a_seeded_reset():
    env, _ = make_started_env(3)
    reseeded = reseed_copy(env, 4)
    assert_equal(reseeded.reset(), env.reset(seed=4))
    assert_equal(run_idle_frames(reseeded, 3), run_idle_frames(env, 3))


def test_vector_and_parallel_environments_reseed_like_a_single_one():
    env, _ = make_started_env(0)
    expected = run_idle_frames(reseed_copy(env, 1), 1)[0][0]["channel"]

    envs = RoleAction(gym.make_vec("SwiptGrouping-v0", 2, scenario="small"))
    envs.reset(seed=[0, 0])
    envs.np_random = np.random.default_rng(1)
    channels = envs.step(np.zeros((2, 8), int))[0]["channel"]
    assert_equal(channels[0], expected)
    assert (channels[1] != expected).all()

    parallel = swipt_env.parallel_env("small")
    parallel.reset(seed=0)
    parallel.np_random = np.random.default_rng(1)
    observations = parallel.step(dict.fromkeys(parallel.agents, 0))[0]
    assert_equal(np.concatenate([obs["channel"] for obs in observations.values()]), expected)


def test_np_random_rejects_a_seed():
    with pytest.raises(SwiptError, match="np_random must be"):
        SwiptGroupingEnv("small").np_random = 3
