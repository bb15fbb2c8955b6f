"""Unmodified algorithms train on the two ids, and the benchmark scores their models."""

import importlib
import runpy
from functools import partial

import numpy as np
import pytest
from helpers import REPO_ROOT, make_env
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from agents import ContinuousRanking, DiscreteRanking
from swipt_bench import WrappedPolicy, benchmark
from swipt_env import SwiptError, load_scenario, make_task

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

SCENARIO = load_scenario("small", n_frames=5, capacity_range=(2, 6))  # so that the price matters
ON_POLICY = {"n_steps": 8, "batch_size": 8, "n_epochs": 1}
OFF_POLICY = {"buffer_size": 16, "learning_starts": 4, "batch_size": 4}
WRAPPERS = {"Discrete": DiscreteRanking, "Continuous": ContinuousRanking}


def compute_sum_rate(model, env, normalize=np.asarray):
    obs, _ = env.reset(seed=0)
    sum_rates = []
    while len(sum_rates) < 5:
        obs, *_, info = env.step(model.predict(normalize(obs), deterministic=True)[0])
        sum_rates += [info["sum_rate"]] if info else []
    assert sum(sum_rates) > 0
    return pytest.approx(np.mean(sum_rates))


def benchmark_sum_rates(policies, scenario=SCENARIO, **options):
    results = benchmark(scenario, dict(enumerate(policies)), 1, workers=1, **options)
    assert not results.failures
    return [row["sum_rate"] for row in results.rows]


@pytest.mark.parametrize(
    ("algorithm", "form", "settings"),
    [
        (PPO, "Discrete", ON_POLICY),
        (A2C, "Discrete", {}),
        (DQN, "Discrete", OFF_POLICY),
        (SAC, "Continuous", OFF_POLICY),
        (TD3, "Continuous", OFF_POLICY),
    ],
)
def test_model_trains_from_the_id_and_is_scored_on_the_true_system(
    algorithm, form, settings, tmp_path
):
    env_id = f"SwiptGrouping{form}-v0"
    model = algorithm("MlpPolicy", env_id, seed=1, policy_kwargs={"net_arch": [8]}, **settings)
    model.learn(8).save(tmp_path / "model")
    expected = compute_sum_rate(model, WRAPPERS[form](make_env(SCENARIO)))
    policies = model, tmp_path / "model.zip", WrappedPolicy(model, env_id)
    assert benchmark_sum_rates(policies) == [expected] * 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", WRAPPERS)
def test_model_of_a_task_is_scored_with_its_observation_keys(form):
    venv = make_vec_env(f"SwiptGrouping{form}-v0", env_kwargs={"scenario": "suite-2/age"})
    check_env(venv.envs[0])
    model = PPO("MlpPolicy", venv, seed=0, **ON_POLICY)
    expected = compute_sum_rate(model, WRAPPERS[form](make_task("suite-2/age", n_frames=5)))
    assert benchmark_sum_rates([model], "suite-2/age", overrides={"n_frames": 5}) == [expected]


def test_zoo_run_is_scored_with_its_statistics_or_rejected(tmp_path):
    env_id = "SwiptGroupingContinuous-v0"
    venv = VecNormalize(make_vec_env(env_id))
    model = PPO("MlpPolicy", venv, seed=0, **ON_POLICY).learn(16)
    model.policy.action_net.weight.data *= 300  # so that the action depends on the statistics
    model.save(tmp_path / f"{env_id}.zip")
    config_path = tmp_path / env_id / "config.yml"
    config_path.parent.mkdir()
    config_path.write_text("- - normalize\n  - true\n")
    with pytest.raises(SwiptError, match="statistics from its training are missing"):
        benchmark_sum_rates([tmp_path])

    venv.save(config_path.with_name("vecnormalize.pkl"))
    env = ContinuousRanking(make_env(SCENARIO))
    (actual,) = benchmark_sum_rates([tmp_path])
    assert actual == compute_sum_rate(model, env, venv.normalize_obs)
    assert actual != compute_sum_rate(model, env)

    config_path.write_text("- - env_wrapper\n  - rl_zoo3.wrappers.ActionSmoothingWrapper\n")
    with pytest.raises(SwiptError, match=r"env_wrapper.*WrappedPolicy"):
        benchmark_sum_rates([tmp_path])
    (tmp_path / "policy.json").write_text("{}")  # a trained directory is never unpickled
    with pytest.raises(SwiptError, match=r"policy\.json"):
        benchmark_sum_rates([tmp_path])


@pytest.mark.parametrize("algorithm", ["PPO", "DQN", "SAC"])
def test_results_script_trains_with_the_shipped_hyperparameters(algorithm):
    script = runpy.run_path(str(REPO_ROOT / "scripts/standard_algorithms.py"))
    script["run_training"].__globals__["TEST_SEEDS"] = [0]
    hyperparams = importlib.import_module(f"agents.zoo.{algorithm.lower()}").hyperparams["default"]
    hyperparams = hyperparams | {"n_timesteps": 1, "n_envs": 4}
    (score,) = script["run_training"](SCENARIO, algorithm, 0, hyperparams)["scores"]
    assert score > 0


def test_results_script_selects_a_constant_that_is_no_worse_than_any_group():
    script = runpy.run_path(str(REPO_ROOT / "scripts/standard_algorithms.py"))["main"].__globals__
    script.update(TEST_SEEDS=[0], VALIDATION_SEEDS=[0], POPULATION_SIZE=4, GENERATION_COUNT=1)
    (score,) = script["run_best_constant"](SCENARIO, "Continuous")["scores"]
    for action in np.eye(6, 10, -1):  # no group, and then each one
        assert score >= script["evaluate_constant"](SCENARIO, "Continuous", action, [0])[0] > 0


def test_example_trains_and_prints_scores(monkeypatch, capsys):
    monkeypatch.setattr("swipt_bench.benchmark", partial(benchmark, overrides={"n_frames": 5}))
    monkeypatch.setattr("sys.argv", ["ppo.py", "1", "0", "small"])
    runpy.run_path(str(REPO_ROOT / "examples/ppo.py"), run_name="__main__")
    scores = dict(line.split()[:2] for line in capsys.readouterr().out.splitlines())
    assert scores.keys() == {"ppo:", "lb-dhs:", "energy-aware:"}
    assert float(scores["ppo:"]) > 0
