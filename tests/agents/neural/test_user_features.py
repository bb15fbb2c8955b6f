"""The observation wrapper `UserFeatures`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import ENV_ID, collect_steps, decode_observation, make_env

from agents import UserFeatures
from swipt_env import SwiptError
from swipt_env.wrappers import SequentialPicks


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("preset", ["small", "sensors", "room"])
def test_each_user_has_a_row_of_named_features_and_other_keys_are_unchanged(preset):
    env = UserFeatures(make_env(preset, n_frames=20))
    check_env(env, skip_render_check=True)
    obs = collect_steps(env, 5)[-1][0]
    base_obs = collect_steps(make_env(preset, n_frames=20), 5)[-1][0]
    assert obs["users"].shape == (env.unwrapped.scenario.n_users, 35)
    columns = dict(zip(env.feature_names, obs.pop("users").T, strict=True))
    assert data_equivalence(obs, base_obs, exact=True)
    charge = 2 * decode_observation(env, obs).charge - 1
    assert columns["charge"] == pytest.approx(charge / (1 + abs(charge) / 8), abs=1e-6)
    assert columns["progress"] == pytest.approx(-0.5 / (1 + 0.5 / 8))


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_vector_wrapper_matches_single_wrappers(mode):
    native = gym.make_vec(ENV_ID, 2, scenario="small", n_frames=2, autoreset_mode=mode)
    envs = SequentialPicks(UserFeatures(native))
    factories = [lambda: SequentialPicks(UserFeatures(make_env("small", n_frames=2)))] * 2
    reference = SyncVectorEnv(factories, autoreset_mode=mode)
    obs, _ = envs.reset(seed=3)
    expected_obs, _ = reference.reset(seed=3)
    for actions in np.random.default_rng(0).integers(9, size=(20, 2)):
        assert obs["users"] == pytest.approx(expected_obs["users"], abs=1e-5)
        obs, *_, infos = envs.step(actions)
        expected_obs, *_, expected_infos = reference.step(actions)
        if "final_obs" in expected_infos:
            expected_final = expected_infos["final_obs"][1]["users"]
            assert infos["final_obs"][1]["users"] == pytest.approx(expected_final, abs=1e-5)


def test_flat_observation_is_rejected():
    with pytest.raises(SwiptError, match="apply it earlier"):
        UserFeatures(gym.wrappers.FlattenObservation(make_env("small")))
