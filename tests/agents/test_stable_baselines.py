"""`SwiptVecEnv` against Stable-Baselines3's `make_vec_env`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import ENV_ID, make_env
from numpy.testing import assert_equal
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from vector_helpers import EPISODE_LIMITS

import agents
from swipt_env import SwiptError
from swipt_env.wrappers import RoleAction, ScoreAction, SequentialPicks


def collect_history(venv, step_count):
    history = [dict(venv.reset())]
    venv.action_space.seed(0)
    for step in range(step_count):
        obs, rewards, dones, infos = venv.step(
            np.array([venv.action_space.sample() for _ in range(3)])
        )
        assert all(info["episode"].pop("t") >= 0 for info in infos if "episode" in info)
        masks = is_masking_supported(venv) and get_action_masks(venv)
        history.append((dict(obs), rewards, dones, infos, list(venv.reset_infos), masks))
        if step == 2 and not is_masking_supported(venv):
            history.append(venv.env_method("reset", seed=1, indices=1))
            venv.reset_infos[1] = {}
    methods = "get_episode_rewards", "get_episode_lengths", "get_total_steps"
    return history, [venv.env_method(name) for name in methods]


@pytest.mark.parametrize("episode_limit", EPISODE_LIMITS)
def test_steps_and_episode_statistics_match_make_vec_env(episode_limit):
    fields = {"scenario": "small", **episode_limit}
    actual = collect_history(agents.SwiptVecEnv(3, seed=4, **fields), 16)
    assert_equal(actual, collect_history(make_vec_env(ENV_ID, 3, seed=4, env_kwargs=fields), 16))
    assert actual[1][1] == [[7, 7], [7], [7, 7]]


@pytest.mark.parametrize("wrapper", [RoleAction, ScoreAction, SequentialPicks])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_wrapped_vector_matches_make_vec_env_in_any_autoreset_mode(wrapper, mode):
    fields = {"scenario": "room", "n_frames": 2, "n_users": 5, "n_tx": 4, "max_harvesters": 1}
    actual = agents.SwiptVecEnv(
        wrapper(gym.make_vec(ENV_ID, 3, autoreset_mode=mode, **fields)), seed=4
    )
    expected = make_vec_env(lambda: wrapper(make_env(**fields)), 3, seed=4)
    assert_equal(collect_history(actual, 20), collect_history(expected, 20))
    assert actual.get_attr("action_space") == expected.get_attr("action_space")
    assert actual.env_is_wrapped(wrapper) == expected.env_is_wrapped(wrapper)


def test_attributes_and_images_match_make_vec_env():
    def collect_attributes(venv):
        venv.reset()
        venv.step(np.array([[0, 1, 8, 8], [2, 8, 8, 8]]))
        venv.set_attr("tag", 1)
        venv.set_attr("tag", 2, indices=[1])
        names = "action_space", "scenario", "render_mode", "np_random_seed", "tag"
        return (
            [venv.get_attr(name) for name in names],
            venv.get_attr("allocation", 1)[0].rates,
            venv.get_attr("spec")[0].id,
            venv.env_method("render", indices=1),
            venv.render(),
            venv.metadata,
            venv.has_attr("missing"),
            [venv.env_is_wrapped(wrapper) for wrapper in (Monitor, RoleAction)],
        )

    expected = make_vec_env(ENV_ID, 2, seed=0, env_kwargs={"scenario": "small"})
    assert_equal(
        collect_attributes(agents.SwiptVecEnv(2, seed=0, scenario="small")),
        collect_attributes(expected),
    )


def test_non_native_vector_and_unused_keywords_are_rejected():
    with pytest.raises(SwiptError, match="native"):
        agents.SwiptVecEnv(gym.make_vec(ENV_ID, 2, "sync"))
    with pytest.raises(SwiptError, match="scenario"):
        agents.SwiptVecEnv(gym.make_vec(ENV_ID, 2), scenario="small")


def test_maskable_ppo_receives_masks_and_episode_statistics():
    envs = SequentialPicks(gym.make_vec(ENV_ID, 4, scenario="small", n_frames=2))
    model = MaskablePPO(
        "MultiInputPolicy", agents.SwiptVecEnv(envs), n_steps=16, n_epochs=1, seed=0
    )
    buffer = model.learn(64).rollout_buffer
    masks = buffer.action_masks.reshape(64, 9).astype(bool)
    assert not masks.all()
    assert masks[np.arange(64), buffer.actions.ravel().astype(int)].all()
    assert [episode["l"] for episode in model.ep_info_buffer] == [8] * 8


def test_reset_mask_restarts_only_those_episodes_under_record_episode_statistics():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ENV_ID, 2, n_frames=3))
    venv = agents.SwiptVecEnv(envs, seed=0)
    actions = np.zeros((2, *venv.action_space.shape), int)
    venv.reset()
    venv.step(actions)
    options = {"reset_mask": np.array([True, False])}
    results = venv.env_method("reset", options=options)
    assert [obs["progress"].item() for obs, _ in results] == pytest.approx([0, 1 / 3])
    assert "reset_mask" in options
    assert [venv.step(actions)[2].tolist() for _ in range(3)] == [[0, 0], [0, 1], [1, 0]]
    assert venv.env_method("get_episode_lengths") == [[3], [3]]


def test_reset_options_reach_the_wrappers():
    class RecordOptions(gym.vector.VectorWrapper):
        def reset(self, *, seed=None, options=None):
            received.append(options)
            return self.env.reset(seed=seed)

    received = []
    venv = agents.SwiptVecEnv(RecordOptions(gym.make_vec(ENV_ID, 2, scenario="small")))
    venv.set_options({"level": 1})
    venv.reset()
    venv.env_method("reset", options={"level": 2})
    assert received == [{"level": 1}, {"level": 2}]
    venv.set_options([{"level": 1}, {"level": 2}])
    with pytest.raises(SwiptError, match="pass one dictionary"):
        venv.reset()
