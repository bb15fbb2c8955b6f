"""A Stable-Baselines3 model scores the same as it does in its training environment."""

import functools
import importlib
import pickle
import sys
from copy import deepcopy

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FlattenObservation, RescaleObservation, TransformAction
from sb3_contrib import ARS, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from agents import (
    CandidateFeatures,
    CandidatePolicy,
    PricedReward,
    SwiptVecEnv,
    UserFeatures,
    make_ppo,
)
from swipt_bench import WrappedPolicy, benchmark
from swipt_bench.evaluation.sb3_adapter import wrap_model
from swipt_env import SwiptError, SwiptGroupingEnv, load_scenario
from swipt_env.wrappers import RoleAction, ScoreAction, SequentialPicks

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

SCENARIO = load_scenario("small", n_frames=20, on_infeasible="relax")
ON_POLICY = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}
OFF_POLICY = {"buffer_size": 100, "learning_starts": 28, "batch_size": 8}


def train_model(algorithm, wrapper=gym.Wrapper, flat=False, normalised=False):
    outer = FlattenObservation if flat else gym.Wrapper
    venv = DummyVecEnv([lambda: outer(wrapper(SwiptGroupingEnv(SCENARIO)))])
    venv = VecNormalize(venv, norm_reward=False) if normalised else venv
    network = ("Mlp" if flat else "MultiInput") + "Lstm" * (algorithm is RecurrentPPO) + "Policy"
    if algorithm is ARS:
        model = ARS(network, venv, n_delta=1, zero_policy=False, seed=0).learn(40)
        model.policy.load_from_vector(3 * model.policy.parameters_to_vector())  # to schedule a user
        return model
    settings = OFF_POLICY if algorithm in (SAC, DQN) else ON_POLICY
    return algorithm(network, venv, seed=0, **settings).learn(32)


def compute_expected_rate(model):
    venv = model.get_env()
    total = 0.0
    lstm_state = None
    done = [False]
    venv.training = venv.norm_reward = False
    venv.seed(0)
    obs = venv.reset()
    while not done[0]:
        masks = {}
        if isinstance(model, MaskablePPO):
            masks["action_masks"] = np.stack(venv.env_method("action_masks"))
        action, lstm_state = model.predict(obs, lstm_state, deterministic=True, **masks)
        obs, reward, done, _ = venv.step(action)
        total += reward[0]
    assert total > 0
    return pytest.approx(total / 20, rel=1e-5)


def benchmark_sum_rate(policy):
    return benchmark(SCENARIO, policy, 1, workers=1).rows[0]["sum_rate"]


@pytest.mark.parametrize(
    "arguments",
    [
        (PPO,),
        (PPO, gym.Wrapper, True, True),
        (PPO, RoleAction, False, True),
        (RecurrentPPO,),
        (MaskablePPO, SequentialPicks, True),
        (DQN, SequentialPicks),
        (MaskablePPO, lambda env: SequentialPicks(UserFeatures(env))),
        (SAC, ScoreAction, True, True),
        (ARS, ScoreAction, True),
    ],
)
def test_inferred_wrappers_reproduce_the_training_score(arguments):
    model = train_model(*arguments)
    assert benchmark_sum_rate(model) == compute_expected_rate(model)


def test_loaded_model_needs_its_statistics_and_is_picklable(tmp_path):
    model = train_model(PPO, normalised=True)
    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    with pytest.raises(SwiptError, match="trained on normalised observations"):
        benchmark_sum_rate(loaded)
    # A worker process would import torch again, so this only pickles the policy as for one.
    policy = pickle.loads(cloudpickle.dumps(wrap_model((loaded, model.get_env()))))
    results = benchmark(SCENARIO, policy, 1, workers=1)
    assert results.rows[0]["sum_rate"] == compute_expected_rate(model)
    assert results.settings["notes"] == {"custom": []}


def get_error(policy, scenario=SCENARIO):
    return benchmark(scenario, policy, 1, workers=1).failures[0]["error"]


def test_changed_weights_and_mismatched_sizes_are_rejected(tmp_path):
    model = train_model(PPO)
    benchmark(SCENARIO, model, 1, out=tmp_path, workers=1)
    assert benchmark(SCENARIO, model, 1, out=tmp_path, workers=1, resume=True).reused == 1
    with pytest.raises(SwiptError, match="identical"):
        benchmark_sum_rate(
            {"runs": [model, (model, VecNormalize(model.get_env(), norm_obs=False))]}
        )
    with pytest.raises(SwiptError, match="weights"):
        benchmark(SCENARIO, model.learn(32), 1, out=tmp_path, workers=1, resume=True)
    assert "WrappedPolicy" in get_error(model, SCENARIO.replace(n_users=9))


def reverse_scores(env):
    return TransformAction(ScoreAction(env), lambda scores: scores[::-1], None)


def rescale_observation(env):
    return RescaleObservation(FlattenObservation(env), np.float32(-1), np.float32(1))


@pytest.mark.parametrize(
    ("wrapper", "flat"), [(reverse_scores, False), (rescale_observation, True)]
)
def test_custom_wrappers_need_wrapped_policy(tmp_path, wrapper, flat):
    model = train_model(PPO, wrapper, flat)
    model.policy.action_net.weight.data *= 100  # so that some scores pass the threshold
    assert "WrappedPolicy" in get_error(model)
    assert benchmark_sum_rate(WrappedPolicy(model, wrapper)) == compute_expected_rate(model)
    assert "but wrapper gives" in get_error(WrappedPolicy(model.predict, FlattenObservation))
    if flat:  # the bounds of the space reveal the wrapper
        model.save(tmp_path / "model")
        assert "WrappedPolicy" in get_error(tmp_path / "model.zip")


def test_wrappers_are_found_in_native_and_subprocess_vectors():
    def make_env():
        return reverse_scores(gym.make("SwiptGrouping-v0", scenario=SCENARIO))

    native = ScoreAction(gym.make_vec("SwiptGrouping-v0", 2, scenario=SCENARIO))
    assert benchmark_sum_rate(PPO("MultiInputPolicy", SwiptVecEnv(native))) >= 0
    subprocess_env = SubprocVecEnv([make_env], "fork")
    for venv in (
        SwiptVecEnv(gym.wrappers.vector.TransformAction(native, np.fliplr)),
        subprocess_env,
    ):
        assert "TransformAction'" in get_error(PPO("MultiInputPolicy", venv))
    subprocess_env.close()


@pytest.mark.parametrize("vector", [False, True])
def test_reward_and_monitoring_wrappers_need_no_wrapped_policy(vector):
    make = functools.partial(gym.make_vec, num_envs=2) if vector else gym.make
    env = CandidateFeatures(PricedReward(make("SwiptGrouping-v0", scenario=SCENARIO)))
    venv = VecMonitor(SwiptVecEnv(env) if vector else DummyVecEnv([lambda: env]))
    model = MaskablePPO(CandidatePolicy, venv, seed=0)
    assert benchmark(SCENARIO, model, 1, workers=1).failures == []


def test_equal_role_and_slot_spaces_need_the_attached_environment(tmp_path):
    scenario = SCENARIO.replace(n_users=2, n_tx=2, max_harvesters=1)
    env = RoleAction(SwiptGroupingEnv(scenario))
    assert env.action_space == env.unwrapped.action_space
    model = PPO("MultiInputPolicy", env, seed=0)
    (row,) = benchmark(scenario, model, 1, workers=1).rows
    assert row["sum_rate"] == compute_expected_rate(model)
    model.save(tmp_path / "model")
    assert "WrappedPolicy" in get_error(tmp_path / "model.zip", scenario)


def test_network_is_the_same_after_compilation_but_not_after_an_edit():
    model = train_model(PPO)
    expected = compute_expected_rate(model)
    compiled = torch.nn.Module()  # the key prefix of torch.compile, without its import time
    compiled._orig_mod = model.policy
    compiled.predict = model.policy.predict
    model.policy = compiled
    assert benchmark_sum_rate(model) == expected
    compiled._orig_mod.mlp_extractor.policy_net[1] = torch.nn.ReLU()
    with pytest.raises(SwiptError, match="acts differently"):
        benchmark_sum_rate(model)


@pytest.mark.parametrize("keys", [None, ["channel"]])
def test_off_policy_model_is_never_scored_with_missing_or_new_statistics(tmp_path, keys):
    unnormalised = DummyVecEnv([lambda: ScoreAction(SwiptGroupingEnv(SCENARIO))])
    venv = VecNormalize(deepcopy(unnormalised), norm_obs_keys=keys)
    SAC("MultiInputPolicy", venv, seed=0, **OFF_POLICY).learn(29).save(tmp_path / "model")
    for env in (None, unnormalised, VecNormalize(unnormalised)):
        with pytest.raises(SwiptError, match=r"VecNormalize\.load"):
            WrappedPolicy(SAC.load(tmp_path / "model", env), ScoreAction)


@pytest.mark.parametrize("normalised", [True, False])
def test_model_reloaded_without_vec_normalize_needs_its_statistics(tmp_path, normalised):
    train_model(PPO, normalised=normalised).save(tmp_path / "model")
    model = PPO.load(tmp_path / "model", env=SwiptGroupingEnv(SCENARIO))
    if normalised:
        with pytest.raises(SwiptError, match="normalised observations"):
            benchmark(SCENARIO, model, 1, workers=1)
    else:
        assert not benchmark(SCENARIO, model, 1, workers=1).failures


@pytest.mark.parametrize(
    "arguments", [(PPO,), (MaskablePPO, SequentialPicks), (DQN, SequentialPicks)]
)
def test_saved_model_is_loaded_from_its_path(tmp_path, arguments):
    model = train_model(*arguments)
    model.save(tmp_path / "model")
    assert benchmark_sum_rate(str(tmp_path / "model.zip")) == compute_expected_rate(model)


def test_invalid_model_file_is_rejected_with_its_cause(tmp_path):
    path = tmp_path / "model.zip"
    train_model(PPO, normalised=True).save(path)
    with pytest.raises(SwiptError, match=r"model\.zip may have been trained on normalised"):
        benchmark_sum_rate(path)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(SwiptError, match=r"model\.zip cannot be loaded"):
        benchmark_sum_rate(path)
    with pytest.raises(SwiptError, match="No file or directory"):
        benchmark_sum_rate("absent.zip")


def test_missing_or_mismatched_statistics_are_rejected(tmp_path):
    venv = VecNormalize(
        DummyVecEnv([lambda: CandidateFeatures(SwiptGroupingEnv(SCENARIO))]), clip_obs=5
    )
    model = MaskablePPO(CandidatePolicy, venv, seed=0, **ON_POLICY).learn(32)
    failure = benchmark(SCENARIO.replace(n_users=9), model, 1, workers=1).failures[0]
    assert "normalised, and its statistics of 'candidates'" in failure["error"]
    model.save(tmp_path / "model")
    with pytest.raises(SwiptError, match="trained on normalised observations"):
        benchmark_sum_rate(tmp_path / "model.zip")

    venv = VecNormalize(DummyVecEnv([lambda: SwiptGroupingEnv(SCENARIO)]), norm_obs=False)
    model = PPO("MultiInputPolicy", venv, seed=0, **ON_POLICY).learn(32)
    model.save(tmp_path / "model")
    with pytest.raises(SwiptError, match="norm_obs=False"):
        benchmark_sum_rate(tmp_path / "model.zip")
    assert benchmark_sum_rate((PPO.load(tmp_path / "model"), venv)) == compute_expected_rate(model)


def test_foreign_statistics_and_missing_masks_are_rejected():
    with pytest.raises(SwiptError, match="statistics from its training"):
        benchmark_sum_rate((train_model(PPO), train_model(PPO, normalised=True).get_env()))
    model = MaskablePPO("MultiInputPolicy", RoleAction(SwiptGroupingEnv(SCENARIO)))
    assert "needs action_masks()" in get_error(model)


def test_non_finite_weights_are_rejected():
    model = train_model(PPO)
    model.policy.action_net.bias.data[0] = np.nan
    with pytest.raises(SwiptError, match="NaN"):
        benchmark_sum_rate(model)


@pytest.mark.parametrize("directory", [".", "models"])
def test_custom_network_is_imported_from_the_working_or_model_directory(
    tmp_path, monkeypatch, directory
):
    (tmp_path / "models").mkdir()
    code = "from agents.neural.network import Network\nclass Custom(Network): pass"
    (tmp_path / directory / "network_of_model.py").write_text(code)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path / directory)
        model = make_ppo(
            SCENARIO, policy_kwargs={"network": importlib.import_module("network_of_model").Custom}
        )
        model.save(tmp_path / "models/model")
        expected = benchmark_sum_rate(model)
    del sys.modules["network_of_model"]
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    monkeypatch.chdir(tmp_path)
    assert benchmark_sum_rate("models/model.zip") == expected
    del sys.modules["network_of_model"].Custom  # as if another module had that name
    with (
        pytest.warns(UserWarning, match="Custom"),
        pytest.raises(SwiptError, match=r"model\.zip .*'policy_kwargs'.* same name hides"),
    ):
        benchmark_sum_rate("models/model.zip")
    del sys.modules["network_of_model"]
