import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import make_env
from numpy.testing import assert_equal
from pettingzoo.test import parallel_api_test, parallel_seed_test

from swipt_env import SwiptError, parallel_env
from swipt_env.wrappers import RoleAction


@pytest.mark.parametrize(
    "fields",
    [
        {"scenario": "small", "n_frames": 5},
        {"scenario": "sensors", "n_frames": 5, "split_levels": (0, 0.5)},
        {"scenario": "room-mobile", "n_frames": None, "max_episode_steps": 5},
    ],
)
def test_pettingzoo_api_and_seed_tests_pass(fields):
    parallel_api_test(parallel_env(**fields), 10)
    parallel_seed_test(lambda: parallel_env(**fields), 10)


@pytest.mark.parametrize("shared_reward", [True, False])
def test_each_agent_receives_its_slice_of_the_single_environment(shared_reward):
    env = parallel_env("room", n_frames=4, shared_reward=shared_reward)
    single = RoleAction(make_env("room", n_frames=4))
    env.reset(seed=2)
    single.reset(seed=2)
    single.action_space.seed(0)
    while env.agents:
        roles = single.action_space.sample() % 5
        observations, rewards, terminations, truncations, infos = env.step(
            dict(zip(env.agents, roles, strict=True))
        )
        obs, reward, terminated, _, info = single.step(roles)
        for user, agent in enumerate(env.possible_agents):
            assert env.observation_space(agent).contains(observations[agent])
            assert_equal(
                observations[agent]["channel"], obs["channel"][32 * user : 32 * (user + 1)]
            )
            assert observations[agent]["charge"] == obs["charge"][user]
            assert infos[agent]["battery"] == info["battery"][user]
            assert rewards[agent] == (reward if shared_reward else info["rates"][user])
            assert (terminations[agent], truncations[agent]) == (terminated, False)
        assert_equal(env.state(), gym.spaces.flatten(single.observation_space, obs))
    assert terminated
    assert env.action_space("user_0").n == 2 + len(env.scenario.target_levels)
    with pytest.raises(gym.error.ResetNeeded):
        env.step({})


def test_agents_select_split_ratios_and_power_levels_is_rejected():
    env, single = (
        factory("small", split_levels=(0, 0.3, 0.6)) for factory in (parallel_env, make_env)
    )
    env.reset(seed=0)
    single.reset(seed=0)
    assert env.action_space("user_0").nvec.tolist() == [3, 3]
    actions = dict.fromkeys(env.agents, (0, 0)) | {"user_2": (1, 2), "user_5": (1, 1)}
    with pytest.raises(SwiptError, match=r"user_2: .*slot 1"):
        env.step(actions | {"user_2": (1, 3)})
    harvested = [info["harvested"] for info in env.step(actions)[-1].values()]
    assert_equal(harvested, single.step([2, 5, 8, 8, 2, 1])[-1]["harvested"])
    with pytest.raises(SwiptError, match="power_levels"):
        parallel_env("small", power_levels=(0.5, 1))


@pytest.mark.parametrize("change", [{"user_3": 3}, {"user_3": None}, {"user_3": np.nan}, {3: 1}])
def test_invalid_action_names_its_agent_and_changes_nothing(change):
    env = parallel_env("small")
    reference_env = parallel_env("small")
    env.reset(seed=0)
    reference_env.reset(seed=0)
    actions = dict.fromkeys(env.agents, 1)
    with pytest.raises(SwiptError, match=str(*change)):
        env.step(actions | change)
    assert_equal(env.step(actions), reference_env.step(actions))


def test_missing_pettingzoo_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    monkeypatch.delitem(sys.modules, "swipt_env.envs.parallel_env", raising=False)
    with pytest.raises(SwiptError, match=r"\[multiagent\]"):
        parallel_env()
