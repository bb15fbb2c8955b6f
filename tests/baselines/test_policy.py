"""The behaviour that every scheduler inherits from `Policy`."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_ID, REPO_ROOT, collect_steps, decode_observation, make_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import agents
import baselines
from swipt_env import Grouping, SwiptError

STORED_MLP_DIRECTORY = REPO_ROOT / "tests/stored/release-0.1.0/stock"
STATEFUL_NAMES = ["lb-chs", "round-robin", "energy-aware", "learned"]


def make_policy(name, env):
    return (baselines.make if name in baselines.NAMES else agents.load)(name, env)


@pytest.mark.parametrize("name", STATEFUL_NAMES)
@pytest.mark.parametrize(("n_frames", "step_count"), [(35, 35), (None, 35), (90, 17), (1, 1)])
def test_policy_resets_itself_at_new_episode(name, n_frames, step_count):
    env = make_env("small", n_frames=n_frames, capacity_range=(30, 100))
    policy = make_policy(name, env)
    episode_rewards = []
    for seed in (0, 1, 0):
        obs, _ = env.reset(seed=seed)
        episode_rewards.append([])
        for _ in range(step_count):
            obs, reward, *_ = env.step(policy(obs))
            episode_rewards[-1].append(reward)
    assert episode_rewards[0] == episode_rewards[2]


@pytest.mark.parametrize("name", STATEFUL_NAMES)
def test_batch_matches_single_env_across_autoresets(name):
    fields = {"scenario": "small", "n_frames": 7}
    envs = gym.make_vec(ENV_ID, 2, **fields)
    env = make_env(**fields)
    batch_policy = make_policy(name, envs)
    policy = make_policy(name, env)
    batch_obs, _ = envs.reset(seed=0)
    obs, _ = env.reset(seed=1)
    for step in range(20):
        batch_obs, rewards, *_ = envs.step(batch_policy(batch_obs))
        obs, reward = (env.reset()[0], 0) if step % 8 == 7 else env.step(policy(obs))[:2]
        assert rewards[1] == reward


@pytest.mark.parametrize(
    "name", [*STATEFUL_NAMES, "learned-paper", "exhaustive", "uniform", STORED_MLP_DIRECTORY]
)
def test_decide_matches_call(name):
    env = make_env("small")
    obs = collect_steps(env, 5)[-1][0]
    first, second = (make_policy(name, env) for _ in range(2))
    first.reset(seed=0)
    second.reset(seed=0)
    expected = Grouping.from_action(second(obs), first.scenario)
    assert first.decide(decode_observation(env, obs)) == expected


@pytest.mark.parametrize("n_envs", [1, 2])
def test_normalized_observation_raises(n_envs):
    venv = VecNormalize(VecMonitor(agents.SwiptVecEnv(n_envs, scenario="small", n_frames=9)))
    with pytest.raises(SwiptError, match="VecNormalize"):
        evaluate_policy(baselines.make("lb-chs", venv), venv, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"charge": np.full(8, -0.2)}, "charge .*-0.2"),
        ({"average_rate": np.full(8, np.nan)}, "average_rate .*nan"),
        ({"channel": np.full(128, np.inf)}, "channel .*inf"),
        ({"progress": [40]}, "progress .*40"),
        ({"capacity": np.ones(9)}, "not a dictionary of"),
    ],
)
def test_invalid_observation_raises(change, message):
    env = make_env("small")
    with pytest.raises(SwiptError, match=message):
        baselines.make("random", env)(env.reset(seed=0)[0] | change)


def test_flattened_observation_raises():
    env = gym.wrappers.FlattenObservation(make_env("small"))
    with pytest.raises(SwiptError, match="not a dictionary"):
        baselines.make("random", env).predict(env.reset(seed=0)[0])
