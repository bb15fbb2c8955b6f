"""Every argument takes effect, warns or raises."""

import warnings

import gymnasium as gym
import pytest
from helpers import ENV_ID, make_env

import agents
import baselines
from swipt_env import SwiptError

ENV_FACTORIES = [
    make_env,
    lambda *_, **keywords: gym.make_vec(ENV_ID, 2, scenario="small", **keywords),
]


@pytest.mark.parametrize("factory", ENV_FACTORIES)
def test_unknown_reset_option_warns(factory):
    with pytest.warns(UserWarning, match="reset ignores the option 'battery'"):
        factory("small").reset(options={"battery": 1})
    with warnings.catch_warnings(action="error"):
        factory("small").reset(options={})


@pytest.mark.parametrize("factory", ENV_FACTORIES)
def test_priced_reward_rejects_custom_reward(factory):
    with pytest.raises(SwiptError, match="reward= would have no effect"):
        agents.PricedReward(factory("small", reward="proportional_fair"))
    with warnings.catch_warnings(action="error"):
        agents.PricedReward(factory("small", reward="sum_rate"))


def test_candidate_policy_warns_of_net_arch_and_rejects_unknown_features():
    env = agents.CandidateFeatures(make_env("small"))
    with pytest.warns(UserWarning, match="ignores net_arch. Set its width with hidden="):
        policy = agents.CandidatePolicy(
            env.observation_space, env.action_space, float, net_arch=[8]
        )
    assert "net_arch" not in policy._get_constructor_parameters()
    extended_space = gym.spaces.Dict(
        {**env.observation_space, "context": gym.spaces.Box(0, 1, (99,))}
    )
    with pytest.raises(SwiptError, match="Add a feature to"):
        agents.CandidatePolicy(extended_space, env.action_space, float)


def test_sb3_options_warn_or_raise():
    venv = agents.SwiptVecEnv(2, scenario="small")
    venv.set_options({"battery": 1})
    with pytest.warns(UserWarning, match="ignores the option 'battery'"):
        venv.reset()
    with pytest.raises(SwiptError, match="n_envs is 3"):
        agents.make_ppo(venv, n_envs=3, batch_size=32)


@pytest.mark.parametrize(("name", "option"), [("random", "alpha"), ("all-dhs", "super_frame")])
def test_option_of_another_scheduler_warns(name, option):
    with pytest.warns(UserWarning, match=f"ignores {option}"):
        baselines.make(name, make_env("small"), **{option: 1})
    with warnings.catch_warnings(action="error"):
        baselines.make("lb-dhs", make_env("small"), **{option: 1})
