import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_ID, decode_observation, make_env

from swipt_env import SwiptError

IDLE_ACTION = [8] * 4


def make_started_env():
    env = make_env("small", capacity_range=(10, 10), initial_charge=0.5, n_tx=4, max_harvesters=2)
    env.reset(seed=0)
    return env


def test_battery_energy_is_conserved():
    fields = {"capacity_range": (60, 90), "sleep_power": 0.05, "power_split": 0.3, "rate_limit": 5}
    env = make_env("small", **fields, harvest_target=8, decode_c1=3)
    rng = np.random.default_rng(0)
    obs, info = env.reset(seed=0)
    env.action_space.seed(0)
    initial_battery = info["battery"]
    capacity = decode_observation(env, obs).capacity
    balance = overflowed = 0
    for _ in range(60):
        before = info["battery"]
        ambient = rng.uniform(20, 40, 8)
        env.unwrapped.add_energy(ambient)
        env.unwrapped.add_energy(-0.4 * before)
        info = env.step(env.action_space.sample())[-1]
        roles = info["roles"] * info["feasible"]
        consumed = 0.1 * np.choose(roles, [0.05, 3 * np.exp(0.75 * info["rates"]) + 0.1, 0.1])
        link_battery = before - consumed + 0.1 * info["harvested"]
        unclipped = np.minimum(link_battery, capacity) + ambient - 0.4 * before
        overflow = np.maximum(link_battery - capacity, 0) + np.maximum(unclipped - capacity, 0)
        balance += 0.1 * info["harvested"] + ambient - consumed - 0.4 * before - overflow
        overflowed += overflow
    assert overflowed.any()
    assert info["battery"] - initial_battery == pytest.approx(balance, abs=1e-3)


def test_energy_is_added_once_in_the_next_step_and_clipped():
    env = make_started_env()
    env.unwrapped.add_energy([1, 9, -1, -9, 9, 0, 0, 0])
    env.unwrapped.add_energy(np.array([0, 0, 0, 0, -9, 0, 0, 0.5]))
    for _ in range(2):
        obs, *_, info = env.step(IDLE_ACTION)
        assert info["battery"].tolist() == [6, 10, 4, 0, 5, 5, 5, 5.5]
        assert obs["charge"] == pytest.approx(info["battery"] / 10)
        assert info["cost"] == 1
    env.unwrapped.add_energy(np.ones(8))
    env.reset()
    assert env.step(IDLE_ACTION)[-1]["battery"].tolist() == [5] * 8


@pytest.mark.parametrize(
    "energy",
    [1.0, [1] * 7, [[1] * 8], [1] * 7 + [math.nan], [math.inf] * 8, [1j] * 8, [True] * 8, None],
)
def test_invalid_energy_changes_nothing(energy):
    env = make_started_env()
    env.unwrapped.add_energy(np.ones(8))
    with pytest.raises(SwiptError, match=r"^energy"):
        env.unwrapped.add_energy(energy)
    with pytest.raises(SwiptError):
        env.step([9] * 4)
    assert env.step(IDLE_ACTION)[-1]["battery"].tolist() == [6] * 8


def test_sub_environments_schedule_energy_separately():
    envs = gym.make_vec(ENV_ID, 2, scenario=make_started_env().unwrapped.scenario)
    envs.reset(seed=0)
    envs.call("add_energy", np.ones(8))
    envs.unwrapped.envs[1].add_energy(np.ones(8))
    assert envs.step([IDLE_ACTION] * 2)[-1]["battery"].tolist() == [[6] * 8, [7] * 8]


def test_frame_record_reports_added_energy():
    env = make_started_env()
    frames = []
    env.frame_callback = frames.append
    for amount in (0, 1, 0):
        env.add_energy(np.full(8, amount))
        env.step(IDLE_ACTION)
    assert [frame.added_energy for frame in frames] == [False, True, False]
