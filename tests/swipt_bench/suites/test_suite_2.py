"""suite-2: its frozen references, its task-specific baselines, and training runs per task."""

import csv
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from helpers import collect_steps

import agents
import baselines
from agents.storage import read_policy, save_policy
from baselines.tasks import TASK_POLICIES
from swipt_bench import benchmark, suite
from swipt_bench.evaluation.policy_specs import resolve_policy
from swipt_bench.suites.references import list_candidates, load_references
from swipt_bench.suites.tasks import SuiteConfig, get_short_name
from swipt_env import Grouping, Observation, SwiptError, make_task
from swipt_env.suites.suite_2 import TASKS

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

FULL = SuiteConfig("suite-2", quick=False)
QUICK = SuiteConfig("suite-2", quick=True)


@pytest.mark.parametrize("task", TASKS)
def test_references_are_reproduced_and_the_best_policy_is_a_candidate(task):
    reference = load_references(QUICK, [task])[task]
    policies = ["random", reference.best]
    results = benchmark({task: QUICK.load_tasks()[task]}, policies, QUICK.seeds[-1:], workers=1)
    rewards = [row["reward"] for row in results.rows]
    assert rewards == pytest.approx([reference.zero[-1], reference.hundred[-1]], rel=1e-3)
    full_reference = load_references(FULL, [task])[task]
    assert full_reference.best in list_candidates(task, make_task(task).unwrapped.scenario)
    assert (np.array(full_reference.hundred) > full_reference.zero).all()


@pytest.mark.parametrize("task", TASKS)
def test_task_baselines_default_to_their_tuned_options(task):
    spec = resolve_policy(load_references(FULL, [task])[task].best)
    policy = TASK_POLICIES[task](make_task(task))
    assert all(getattr(policy, option) in values for option, values in policy.grid.items())
    if spec.name not in baselines.NAMES:
        assert spec.name == f"baselines.tasks.{type(policy).__name__}"
        assert {option: getattr(policy, option) for option in spec.options} == spec.options


def test_ambient_energy_minimum_rate_and_power_cost_tasks_match_their_definitions():
    env = make_task("suite-2/daylight", capacity_range=(1e6, 1e6), initial_charge=0)
    idle_action = Grouping().to_action(env.unwrapped.scenario)
    env.reset(seed=0)
    steps = [env.step(idle_action) for _ in range(250)]
    battery = np.array([np.zeros(30)] + [step[4]["battery"] for step in steps])
    energy_gain = battery[2:] - battery[1:-1] * 0.98**0.1
    irradiance = np.array(
        [max(step[0]["time_of_day"][0], 0) * step[0]["sunlight"] for step in steps[:-1]]
    )
    assert energy_gain == pytest.approx(0.1 * 12 * irradiance, abs=1e-5)
    assert np.flatnonzero(irradiance[:, -1] > 1e-6).tolist() == list(range(124))

    env = make_task("suite-2/floors")
    for obs, reward, *_ in collect_steps(env, 40, 0, baselines.make("max-rate", env)):
        averages = Observation.decode(obs, env.unwrapped.scenario).average_rate
        assert reward == np.sum(averages > obs["floor"])
    env = make_task("suite-2/thrift")
    for _, reward, *_, info in collect_steps(env, 5, 0, baselines.make("max-rate", env, power=0.5)):
        assert reward == pytest.approx(info["sum_rate"] - 0.5 * 0.5 * 10)


def test_the_command_scores_a_scheduler_between_the_references(run_swipt):
    arguments = "--name", "suite-2", "--quick", "--policy", "Zero=random", "--workers", 1
    code, out, errors = run_swipt("suite", *arguments, "--out", "out")
    assert code == 0, errors
    rows = list(csv.DictReader(Path("out/suite.csv").read_text().splitlines()))
    assert [row["task"] for row in rows] == list(TASKS)
    assert [float(row["score"]) for row in rows] == pytest.approx([0] * 7, abs=0.1)
    assert "suite-2-quick: 7 tasks" in out


def test_a_directory_of_runs_gives_each_task_separate_runs(tmp_path, monkeypatch):
    stored = read_policy(Path(agents.__file__).parent / "weights/learned")
    description = {"algorithm": "candidates", "scenario": {}}
    for index, (task, seed) in enumerate((task, seed) for task in TASKS for seed in (0, 1)):
        weights = {name: (1 + index) * array for name, array in stored.weights.items()}
        save_policy(tmp_path / get_short_name(task) / f"seed-{seed}", weights, description)
    run_episodes = mock.Mock(side_effect=InterruptedError)
    monkeypatch.setattr("swipt_bench.suites.run.run_episodes", run_episodes)
    with pytest.raises(InterruptedError):
        suite({"custom": [str(tmp_path)], "sus": "sus"}, name="suite-2", quick=True)
    pairs, _, _, layout, *_ = run_episodes.call_args.args
    assert layout["runs"] == {"custom": ["custom (seed-0)", "custom (seed-1)"], "sus": ["sus"]}
    assert len(pairs) == 3 * len(TASKS)
    for spec in (spec for spec in pairs if spec.policy_name != "sus"):
        directory = spec.policy.stored.directory.relative_to(tmp_path)
        assert directory.parts == (
            get_short_name(spec.scenario_name),
            spec.policy_name[len("custom (") : -1],
        )
    shutil.rmtree(tmp_path / "floors/seed-1")
    with pytest.raises(SwiptError, match=r"no .*floors/seed-1. Every task needs the same runs"):
        suite({"custom": tmp_path}, name="suite-2")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: suite("sus", name="suite-3"), "Unknown suite 'suite-3'"),
        (lambda: suite("sus", name="suite-2", split="held-out"), "Choose from: train"),
        (lambda: make_task("age"), "Choose from: suite-2/age"),
        (lambda: benchmark("suite-2/aeg", "sus"), "Did you mean 'suite-2/age'"),
        (lambda: agents.load("neural", make_task("suite-2/age", n_user=3)), "n_users"),
    ],
)
def test_an_unknown_name_raises_with_the_valid_names(call, message):
    with pytest.raises(SwiptError, match=message):
        call()
