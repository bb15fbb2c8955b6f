"""A function that makes an environment is accepted wherever a scenario is."""

import csv
import functools
import itertools
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import REPO_ROOT, collect_steps, make_env
from PIL import Image
from stable_baselines3 import PPO

import baselines
from swipt_bench import benchmark, load_results
from swipt_bench.reporting.tables import make_scenario_table
from swipt_env import SwiptError, load_scenario
from swipt_env.objectives import OBJECTIVES
from swipt_env.wrappers import RoleAction

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

AGE_EXAMPLE = f"{REPO_ROOT}/examples/age.py"
OVERRIDES = {"n_frames": 40}
run_benchmark = functools.partial(benchmark, seeds=2, overrides=OVERRIDES, workers=1)


class EditStep(gym.Wrapper):
    """`edit(wrapper, step)` modifies a step's return values, which it receives as a list."""

    def __init__(self, env, edit):
        super().__init__(env)
        self.edit = edit
        self.frame = 0

    def step(self, action):
        self.frame += 1
        step = list(self.env.step(action))
        self.edit(self, step)
        return tuple(step)


def make_editing_factory(edit):
    return lambda **fields: EditStep(make_env("small", **fields), edit)


def make_reward_factory(reward):
    return make_editing_factory(lambda env, step: step.__setitem__(1, reward(env, step)))


def make_metrics_factory(metrics):
    return make_editing_factory(lambda env, step: step[4].update(metrics=metrics(env)))


@pytest.mark.usefixtures("skip_scenario_charts")
def test_custom_reward_and_metrics_are_scored_and_rank_the_table(run_swipt):
    policies = (
        "--policy",
        "all-dhs",
        "--policy",
        f"{AGE_EXAMPLE}:oldest_first",
        "--policy",
        "learned",
    )
    arguments = (
        "--scenario",
        f"{AGE_EXAMPLE}:make",
        "--set",
        "n_frames=80",
        "--seeds",
        2,
        *policies,
    )
    code, out, errors = run_swipt("benchmark", *arguments, "--out", "out", "--workers", 1)
    assert code == 0, errors
    env = make_env(load_scenario("out/settings.json#unwrapped"))
    age = np.zeros(30)
    ages = []
    for step in collect_steps(env, 80, 0, baselines.make("all-dhs", env)):
        age = np.minimum(age + 1, 60) * (step[4]["rates"] < 4.5)
        ages.append(age)
    row = next(csv.DictReader(Path("out/episodes.csv").read_text().splitlines()))
    assert [-float(row["reward"]), float(row["mean_age"])] == pytest.approx([np.mean(ages)] * 2)
    assert float(row["peak_age"]) == pytest.approx(np.max(ages, axis=1).mean())

    table = make_scenario_table(load_results("out"), f"{AGE_EXAMPLE}:make")
    rewards = [float(row[1].split()[0]) for row in table.rows]
    assert (table.header[1], rewards) == ("Reward (per frame)", sorted(rewards, reverse=True))
    assert "±" in table.rows[0][table.header.index("peak_age")]
    assert "Reward" in out
    assert "peak_age" in Path("out/report.html").read_text()
    assert "Reused 6 of 6" in run_swipt("benchmark", *arguments, "--out", "out", "--resume")[1]


def test_observation_wrapper_keeps_the_objective_and_affects_built_in_policies():
    make_stale_env = runpy.run_path(str(REPO_ROOT / "examples/stale_reports.py"))["make"]
    scenarios = {"all": "slow-fading", "some": make_stale_env}
    results = run_benchmark(scenarios, "energy-aware", overrides=OVERRIDES | {"objective": "fair"})
    assert make_scenario_table(results, "some").header[1] == OBJECTIVES["fair"].heading
    full_feedback, stale_feedback = results.summary()
    assert stale_feedback["sum_rate"] < full_feedback["sum_rate"]


def test_stale_reports_example_runs(capsys):
    runpy.run_path(str(REPO_ROOT / "examples/stale_reports.py"), run_name="__main__")
    assert "some report, energy-aware" in capsys.readouterr().out


def test_reward_keyword_ranks_by_reward():
    results = run_benchmark(
        {"s": lambda **f: make_env("small", reward="proportional_fair", **f)}, "random"
    )
    assert make_scenario_table(results, "s").header[1] == "Reward (per frame)"


def test_wrapper_randomness_is_seeded_and_does_not_change_the_channels():
    make_noisy_env = make_reward_factory(lambda env, step: env.np_random.random())
    rows = run_benchmark({"unwrapped": "small", "noisy": make_noisy_env}, ["lb-dhs", "random"]).rows
    assert [row["sum_rate"] for row in rows[:4]] == [row["sum_rate"] for row in rows[4:]]
    first, second, *other_policy = (row["reward"] for row in rows[4:])
    assert first != second
    assert other_policy == [first, second]


def test_sparse_small_metric_and_early_termination_are_reported(tmp_path):
    def edit_step(env, step):
        step[4]["metrics"] = {"late": 2e-9 * env.frame} if env.frame > 33 else {}
        step[2] = env.frame == 35 + env.np_random_seed

    results = run_benchmark({"s": make_editing_factory(edit_step)}, "random", out=tmp_path)
    assert [row["late"] for row in results.rows] == pytest.approx([69e-9, 70e-9])
    table = make_scenario_table(results, "s")
    assert table.rows[0][table.header.index("late")].startswith("6.95e-08 ±")
    assert (
        run_benchmark(
            {"s": make_editing_factory(edit_step)}, "random", out=tmp_path, resume=True
        ).reused
        == 2
    )


def test_time_limit_ends_a_continuing_task(tmp_path):
    def make_limited_env(**fields):
        return make_env("small", n_frames=None, max_episode_steps=1003, **fields)

    results = run_benchmark(make_limited_env, "round-robin", seeds=1, overrides={}, out=tmp_path)
    assert len(results.episodes[0].series["sum_rate"]) == 1003


def test_exception_in_a_function_keeps_its_type_and_names_the_scenario(run_swipt, tmp_path):
    (tmp_path / "divides.py").write_text("def make(**fields): return 1 / 0")
    with pytest.raises(ZeroDivisionError, match="Raised by the scenario 'divides:make'"):
        run_benchmark("divides:make", "random")
    status, _, error = run_swipt("benchmark", "--scenario", "divides:make")
    assert status == 2
    assert "ZeroDivisionError: division by zero (divides.py, line 1)" in error


@pytest.mark.usefixtures("skip_scenario_charts")
def test_function_arguments_are_part_of_the_episode_key(tmp_path):
    def make_penalized_env(cost, **fields):
        return make_reward_factory(lambda env, step: step[1] - cost)(**fields)

    run_benchmark(make_penalized_env, "random", overrides=OVERRIDES | {"cost": 1}, out=tmp_path)
    with pytest.raises(SwiptError, match="other settings"):
        run_benchmark(
            make_penalized_env,
            "random",
            overrides=OVERRIDES | {"cost": 2},
            out=tmp_path,
            resume=True,
        )


def test_policies_run_with_or_without_an_extra_observation_key():
    age = runpy.run_path(AGE_EXAMPLE)["make"]
    sizes = OVERRIDES | {"n_users": 8, "n_tx": 4, "max_harvesters": 2}
    policies = {
        "legacy": REPO_ROOT / "tests/stored/release-0.1.0/stock",
        "old": PPO("MultiInputPolicy", make_env("small")),
        "new": PPO("MultiInputPolicy", RoleAction(age(**sizes))),
    }
    assert run_benchmark({"age": age}, policies, overrides=sizes).failures == []


def test_watch_accepts_an_env_factory(run_swipt):
    policy = ("--policy", f"{AGE_EXAMPLE}:oldest_first")
    assert run_swipt("watch", "--scenario", f"{AGE_EXAMPLE}:make", *policy, "--frames", 2)[0] == 0
    with Image.open("swipt.gif") as gif:
        assert gif.n_frames == 2


SHARED_ENV = make_env("small", **OVERRIDES)
POWERS = itertools.count(2)
INVALID_FACTORIES = {
    "raised SystemExit": lambda **f: exit(),
    "does not pass n_frames on": lambda **f: make_env(),
    "but gave None": lambda **f: None,
    "but gave <TimeLimit": lambda **f: gym.make("CartPole-v1"),
    "must return one": lambda **f: gym.make_vec("SwiptGrouping-v0", 2, **f),
    "a new environment in each call": lambda **f: SHARED_ENV,
    "different values of max_power": lambda **f: make_env(max_power=next(POWERS), **f),
    "belongs with the policy": lambda **f: RoleAction(make_env(**f)),
    "must stay a dictionary": lambda **f: gym.wrappers.FlattenObservation(make_env(**f)),
    "observation_space has it as missing": make_editing_factory(
        lambda env, step: step[0].update(custom=[1])
    ),
    "info has lost": make_editing_factory(lambda env, step: step[4].clear()),
    "the reward must be one finite number, not nan": make_reward_factory(lambda *_: np.nan),
    "the reward must be one finite number, not array": make_reward_factory(lambda *_: np.ones(2)),
    r"\['custom'\] must be one finite number": make_metrics_factory(lambda env: {"custom": "high"}),
    "pass a function": SHARED_ENV,
    "cannot import 'nowhere'": "nowhere:make",
    "Did you mean 'make'": f"{AGE_EXAMPLE}:mak",
}


@pytest.mark.parametrize("message", INVALID_FACTORIES)
def test_invalid_factory_is_rejected_before_writing(tmp_path, message):
    with pytest.raises(SwiptError, match=message):
        run_benchmark({"custom": INVALID_FACTORIES[message]}, "random", out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_error_during_an_episode_fails_only_that_scenario():
    scenarios = {
        "late": make_reward_factory(lambda env, step: 1 / (9 - env.frame)),
        "conflict": make_metrics_factory(lambda env: {"jain": 1}),
        "valid": "small",
    }
    results = run_benchmark(scenarios, "random")
    late, conflict = (failure["error"] for failure in results.failures)
    assert "ZeroDivisionError" in late
    assert late.count("Raised by the scenario") == 1
    assert "has the key 'jain', which is a reserved" in conflict
    assert [row["scenario"] for row in results.rows] == ["valid"] * 2
