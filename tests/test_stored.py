"""The files that each release stored must keep loading completely. Never regenerate them."""

import csv
import importlib
import json
import pickle
import shutil
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import WrapperSpec
from helpers import ENV_ID, collect_steps, make_env
from matplotlib.figure import Figure
from release.sample_files import (
    compute_model_score,
    compute_policy_score,
    make_custom_scenario,
    run_custom_benchmark,
)
from safetensors import safe_open
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.save_util import load_from_zip_file

import agents
from agents.candidates.feature_table import make_initial_weight_matrix
from agents.candidates.scheduler import CandidateScheduler
from agents.storage import CHECKPOINT_FILENAME, find_policy
from agents.training.scenario_sampler import make_sampler
from agents.training.validation import Validator, evaluate_policy
from swipt_bench import load_results, merge, plot, plot_training
from swipt_bench.study.search import load_findings
from swipt_env import Scenario, SwiptError, load_scenario, load_trace

STORED = Path(__file__).parent / "stored"
V1 = STORED / "v1"
V2 = STORED / "release-0.2.0"
V3 = STORED / "release-0.3.0"
V4 = STORED / "release-0.4.0"
SCENARIOS = {
    V1: load_scenario("small", n_frames=40),
    V2: load_scenario("sensors", n_frames=40),
    V3: load_scenario("sensors", n_frames=40, precoder="rzf", power_split=0.2),
    V4: load_scenario("sensors", n_frames=40, split_levels=(0, 0.5), power_levels=(0.5, 1)),
}
RUNS = ["v1/run", "release-0.2.0/run", "release-0.2.0/pointer", "release-0.2.0/stock"]
RUNS += ["release-0.3.0/neural"]


def find_directories(filename):
    return sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.rglob(filename))


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def assert_csv_matches(path, actual_rows):
    """Compare the stored columns. An empty cell is a score that the scenario does not have."""
    for stored_row, actual_row in zip(read_csv(path), actual_rows, strict=True):
        for key, text in stored_row.items():
            if isinstance(actual_row.get(key), float):
                assert actual_row[key] == pytest.approx(float(text or "nan"), nan_ok=True), key
            else:
                assert str(actual_row.get(key, "")) == text, key


def read_json(path):
    return json.loads(path.read_text())


def assert_rows_match(expected_rows, actual_rows):
    for expected, actual in zip(expected_rows, actual_rows, strict=True):
        assert {key: actual[key] for key in expected} == pytest.approx(expected, nan_ok=True)


@pytest.fixture
def custom_code(monkeypatch):
    monkeypatch.syspath_prepend(STORED)
    yield importlib.import_module("own_code")
    del sys.modules["own_code"]


@pytest.mark.parametrize("release", SCENARIOS)
@pytest.mark.parametrize("file", ["scenario.toml", "results/settings.json"])
def test_scenario_file_loads(release, file):
    assert load_scenario(release / file) == SCENARIOS[release]


def test_policy_file_loads_as_scenario():
    assert load_scenario(V1 / "run/policy.json") == SCENARIOS[V1]
    assert load_scenario(V2 / "run/policy.json") == load_scenario("suite-1/streams", n_frames=40)


@pytest.mark.parametrize("name", find_directories("settings.json"))
def test_results_match_their_csv_files(name):
    directory = STORED / name
    results = load_results(directory)
    assert len(results.episodes) == len(list(directory.glob("episodes/*")))
    rows = [{key: str(value) for key, value in row.items()} for row in results.rows]
    stored_rows = read_csv(directory / "episodes.csv")
    assert rows == [{key: text for key, text in row.items() if text} for row in stored_rows]
    for episode, row in zip(results.episodes, results.rows, strict=True):
        assert episode.series["sum_rate"].mean() == pytest.approx(row["sum_rate"], rel=1e-12)
    for path in directory.glob("summary.csv"):
        assert_csv_matches(path, results.summary())
    for path in directory.glob("vary-*.csv"):
        assert_csv_matches(path, results.varied(path.stem.removeprefix("vary-")))
    for path in directory.glob("users.csv"):
        rates = np.concatenate([episode.series["user_rate"] for episode in results.episodes])
        assert rates == pytest.approx([float(row["rate"]) for row in read_csv(path)])


@pytest.mark.parametrize("release", [V2, V3, V4])
def test_results_keep_their_summary(release):
    stored = read_json(release / "written.json")["summary"]
    assert_rows_match(stored, load_results(release / "results").summary())


@pytest.mark.parametrize("release", [V3, V4])
def test_sweep_keeps_its_tables_and_figure(release):
    results = load_results(release / "varied")
    tables = read_json(release / "written.json")["varied"]
    for field, stored in tables.items():
        assert_rows_match(stored, results.varied(field))
    line = plot(results, "n_tx").lines[0]
    assert line.get_xydata().tolist() == [[row["n_tx"], row["sum_rate"]] for row in tables["n_tx"]]


@pytest.mark.parametrize("release", [V3, V4])
def test_custom_code_results_merge_and_reproduce(release, custom_code):
    merged = merge([release / "own-results-0", release / "own-results-1"])
    assert_rows_match(read_json(release / "written.json")["merged"], merged.summary())
    rerun = run_custom_benchmark(custom_code, 2)
    for expected, actual in zip(merged.episodes, rerun.episodes, strict=True):
        for name in expected.series.keys() & {"sum_rate", "reward", "metric:age"}:
            np.testing.assert_allclose(actual.series[name], expected.series[name], 1e-6, 1e-9)


@pytest.mark.parametrize("run", RUNS)
def test_policy_keeps_its_recorded_score(run):
    env = make_env(STORED / run / "policy.json")
    policy = agents.load(STORED / run, env)
    rates = [
        step[1] for seed in range(3) for step in collect_steps(env, 40, 1_000_000 + seed, policy)
    ]
    recorded = read_json(STORED / run / "policy.json")["validation_sum_rate"]
    assert np.mean(rates) == pytest.approx(recorded, rel=1e-6)


def test_checkpoint_version_2_resumes(tmp_path):
    stored = read_json(V2 / "run/policy.json")
    resumed = agents.train(shutil.copytree(V2 / "run", tmp_path / "run"), steps=4100, resume=True)
    assert resumed.scenario == load_scenario(V2 / "run/policy.json")
    assert [steps for steps, _ in resumed.history] == [0, 2080, 4000, 4160]
    assert (stored["steps"], stored["validation_sum_rate"]) in resumed.history


@pytest.mark.parametrize("run", find_directories(CHECKPOINT_FILENAME))
def test_training_run_loads_as_policy_and_curves(run, tmp_path, custom_code, custom_network):
    path = Path(shutil.copy(STORED / run / CHECKPOINT_FILENAME, tmp_path))
    with safe_open(path, "np") as checkpoint:
        progress = json.loads(checkpoint.metadata()["json"])["progress"]
    axes = plot_training(tmp_path, ax=Figure().subplots())
    assert axes.lines[0].get_xydata().tolist() == progress.get("rewards", [])
    history = axes.figure.axes[-1].lines[-1].get_xydata()
    if run != "release-0.2.0/on-time":  # whose scores are converted to the current scale
        np.testing.assert_array_equal(history, progress["history"])
    find_policy(STORED / run, custom_network).validate_finished()

    if "own-" in run:
        sources = [custom_code.make_env if "function" in run else make_custom_scenario(custom_code)]
    else:
        scenarios = [progress["scenario"], *progress.get("other_scenarios", [])]
        sources = [Scenario(**fields) for fields in scenarios]
    validator = Validator(make_sampler(sources))
    # The checkpoint has the last weights, and the directory has the best ones.
    for source, expected in ((path, history[-1, 1]), (STORED / run, history[:, 1].max())):
        score = validator(partial(agents.load, source, network=custom_network))
        assert score == pytest.approx(expected, rel=0.02 if "on-time" in run else 1e-4)
    for reward_path in (STORED / run).glob("training-reward.csv"):
        rewards = np.loadtxt(reward_path, delimiter=",", skiprows=1)
        np.testing.assert_allclose(axes.lines[0].get_xydata(), rewards)
    if progress["algorithm"] not in ("neural", "candidates"):
        with pytest.raises(SwiptError, match="can no longer be trained or resumed"):
            agents.train(tmp_path, resume=True)


def assert_run_resumes(run, scenario, tmp_path, release=V3, **options):
    """Resume a stored checkpoint for the minimum number of steps."""
    with safe_open(release / run / "checkpoint.safetensors", "np") as checkpoint:
        stored = json.loads(checkpoint.metadata()["json"])["progress"]
    directory = shutil.copytree(release / run, tmp_path / run)
    resumed = agents.train(directory, scenario, steps=stored["steps"] + 1, resume=True, **options)
    assert resumed.finished
    assert resumed.steps > stored["steps"]
    assert resumed.history[:-1] == [tuple(point) for point in stored["history"]]


@pytest.mark.parametrize("run", ["neural", "several", "candidates"])
def test_checkpoint_version_3_resumes(run, tmp_path):
    assert_run_resumes(run, None, tmp_path)


def test_checkpoint_with_custom_code_resumes(custom_code, tmp_path):
    assert_run_resumes("own-function", custom_code.make_env, tmp_path)
    assert_run_resumes("own-precoder", make_custom_scenario(custom_code), tmp_path)


def test_policy_with_custom_key_keeps_its_recorded_score(custom_code):
    env = custom_code.make_env()
    policy = agents.load(V3 / "own-function", env)
    rewards = [
        step[1] for seed in range(3) for step in collect_steps(env, 40, 10**6 + seed, policy)
    ]
    recorded = read_json(V3 / "own-function/policy.json")["validation_score"]
    assert np.mean(rewards) == pytest.approx(recorded, rel=1e-6)


def test_candidate_policy_model_keeps_its_score():
    expected = read_json(V2 / "written.json")["model"]
    model = MaskablePPO.load(V2 / "candidate-model.zip")
    assert compute_model_score(model) == pytest.approx(expected, rel=1e-4)


def test_make_ppo_model_from_0_3_0_keeps_its_score_and_trains():
    expected = read_json(V3 / "written.json")["model"]
    assert compute_model_score(PPO.load(V3 / "ppo-model.zip")) == pytest.approx(expected, rel=1e-4)
    model = PPO.load(V3 / "ppo-model.zip", agents.make_ppo("small", n_envs=8).get_env())
    assert model.learn(128, reset_num_timesteps=False).num_timesteps == 2048 + 128


def test_on_time_run_resumes_on_current_score_scale(tmp_path):
    directory = shutil.copytree(V2 / "on-time", tmp_path / "run")
    (steps, score), *_ = agents.train(directory, steps=1, resume=True).history
    sensors = load_scenario(directory / "policy.json")
    untrained = CandidateScheduler(sensors, make_initial_weight_matrix())
    current_score = np.mean(
        [evaluate_policy(untrained, sensors, 10**6 + seed) for seed in range(3)]
    )
    assert read_json(V2 / "on-time/policy.json")["validation_score"] < 0.9 * score
    assert (steps, score) == (0, pytest.approx(current_score, rel=0.02))


def test_field_added_after_run_has_its_default(tmp_path):
    directory = shutil.copytree(V2 / "several", tmp_path / "run")
    assert agents.train(directory, steps=1, resume=True).is_mixed
    changed = load_scenario(V2 / "run/policy.json", precoder="rzf")
    with pytest.raises(SwiptError, match="started with precoder=optimal, not rzf"):
        agents.train(shutil.copytree(V2 / "run", tmp_path / "other"), changed, resume=True)


@pytest.fixture
def custom_network(monkeypatch):
    monkeypatch.syspath_prepend(STORED)
    yield importlib.import_module("custom_network").Gated
    del sys.modules["custom_network"]


@pytest.mark.parametrize("name", read_json(V4 / "written.json")["policies"])
def test_policy_version_3_keeps_its_score(name, custom_network):
    directory, _, lookahead = name.partition(":lookahead=")
    options = {"lookahead": int(lookahead)} if lookahead else {}
    if directory == "custom-network":
        options["network"] = custom_network
    expected = read_json(V4 / "written.json")["policies"][name]
    assert compute_policy_score(V4 / directory, **options) == pytest.approx(expected, rel=1e-4)


def test_checkpoint_version_4_resumes_on_another_python(custom_code, custom_network, tmp_path):
    assert read_json(V4 / "written.json")["python"] != list(sys.version_info[:2])
    assert_run_resumes("neural", None, tmp_path, V4)
    assert_run_resumes("own-function", custom_code.make_env, tmp_path, V4)
    assert_run_resumes("custom-network", None, tmp_path, V4, network=custom_network)


@pytest.mark.parametrize("name", ["ppo-model", "ppo-model-trace", "ppo-model-array"])
def test_make_ppo_model_from_0_4_0_keeps_its_score(name):
    expected = read_json(V4 / "written.json")["models"][name]
    assert compute_model_score(PPO.load(V4 / f"{name}.zip")) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["ppo-model-trace", "ppo-model-array"])
def test_pickled_trace_gives_same_episode(name, tmp_path):
    scenario = load_from_zip_file(V4 / f"{name}.zip")[0]["policy_kwargs"]["scenario"]
    trace = load_trace(V4 / "trace.npy", axes="frame,user,rx,tx")
    expected = collect_steps(make_env("small", channel=trace), 3)
    np.testing.assert_equal(collect_steps(make_env(scenario), 3), expected)

    # A trace above 32 MB is too large to store here. It has the same attributes, but is pickled
    # as a call of this function.
    from_file = pickle.loads(b"cswipt_env.channels.traces.trace\n_from_file\n.")
    trace.tofile(tmp_path / "values")
    attributes = vars(scenario.channel.trace) | {"_file": str(tmp_path / "values")}
    np.testing.assert_array_equal(from_file(trace.shape, attributes), trace)


@pytest.mark.parametrize(
    ("entry_point", "keywords"),
    [
        ("swipt_env.wrappers:RoleAction", {}),
        ("swipt_env.wrappers:ScoreAction", {}),
        ("swipt_env.wrappers:SequentialPicks", {}),
        ("swipt_env.wrappers.batteries:AmbientEnergy", {"power": 1, "probability": 0.5}),
        ("swipt_env.wrappers.batteries:SelfDischarge", {"rate": 0.01}),
        ("swipt_env.wrappers.goals:AgeOfInformation", {"rate": 1, "max_age": 9}),
        ("swipt_env.wrappers.reports:QuantisedCharge", {"bits": 2}),
        ("swipt_env.wrappers.reports:StaleReports", {"max_age": 3}),
        ("agents.candidates.features:CandidateFeatures", {}),
        ("agents.candidates.reward:PricedReward", {}),
        ("agents.neural.user_features:UserFeatures", {}),
    ],
)
def test_wrapper_spec_from_0_4_0_loads(entry_point, keywords):
    name = entry_point.partition(":")[2]
    spec = replace(
        gym.spec(ENV_ID), additional_wrappers=(WrapperSpec(name, entry_point, keywords),)
    )
    env = gym.make(spec, scenario="small")
    assert type(env).__name__ == name
    assert env.spec.additional_wrappers[0].kwargs == keywords


def test_mlp_policy_rejects_another_user_count():
    with pytest.raises(SwiptError, match="trained with n_users=4"):
        agents.load(V4 / "sac", load_scenario(V4 / "sac/policy.json", n_users=5))


def test_pointer_network_selects_default_split_and_power():
    scenario = load_scenario("small", split_levels=(0.5, 0), power_levels=(0.5, 1))
    action = agents.load(V4 / "pointer", scenario)(make_env(scenario).reset(seed=0)[0])
    assert action[4:].tolist() == [1, 1, 1]


def test_task_results_keep_their_summary():
    expected = read_json(V4 / "written.json")["task-summary"]
    assert_rows_match(expected, load_results(V4 / "task-results").summary())


def test_search_findings_load_completely():
    assert load_findings(V4 / "findings.json") == read_json(V4 / "findings.json")


def test_results_keep_the_names_of_the_api_reference():
    directory = STORED / "release-0.4.0/results"
    results = load_results(folder=directory)
    episodes = results.select(scenario="scenario.toml", policy="random")
    assert results.folder == directory
    assert [(episode.row["policy"], episode.row["seed"]) for episode in episodes] == [
        ("random", 0),
        ("random", 1),
    ]
