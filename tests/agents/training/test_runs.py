"""Several seeds in one directory, and their learning curves."""

import csv
import shlex
import shutil
import signal
import threading
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from helpers import make_env
from matplotlib.figure import Figure
from scipy import stats
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
from agents.storage import CHECKPOINT_FILENAME, read_checkpoint, read_policy
from swipt_bench import plot_training
from swipt_env import SwiptError, load_scenario
from swipt_env.suites.suite_2 import TASKS

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

SCENARIO = load_scenario("small", n_frames=5)
OPTIONS = {"n_envs": 4, "n_steps": 8, "batch_size": 32}
FLAGS = [f"--option={name}={value}" for name, value in OPTIONS.items()]


def read_progress(directory):
    return read_checkpoint(directory)["progress"]


def make_axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def three_runs(tmp_path_factory):
    directory = tmp_path_factory.mktemp("three")
    results = agents.train(directory, SCENARIO, runs=3, seed=9, steps=128, options=OPTIONS)
    return SimpleNamespace(directory=directory, results=results)


def test_each_run_is_the_single_run_of_its_seed(three_runs, tmp_path):
    assert [run.directory.name for run in three_runs.results] == ["seed-9", "seed-10", "seed-11"]
    single_run = agents.train(tmp_path, SCENARIO, seed=10, steps=128, options=OPTIONS)
    assert [run.history == single_run.history for run in three_runs.results] == [False, True, False]
    assert read_policy(tmp_path).sha256 == read_policy(three_runs.directory / "seed-10").sha256


def test_parallel_runs_stop_together_and_all_resume(tmp_path, fork_workers):
    class LocalNetwork(agents.Network):  # which only pickling by value can send to a worker
        pass

    def interrupt_training(steps, budget, best):
        assert budget == 3 * 10**6
        if steps:
            signal.raise_signal(signal.SIGINT)

    settings = {
        "network": LocalNetwork,
        "options": OPTIONS,
        "steps": 10**6,
        "on_progress": interrupt_training,
    }
    stopped = agents.train(tmp_path, SCENARIO, runs=3, threads=2, **settings)
    steps = [read_progress(run.directory)["steps"] for run in stopped]
    assert steps == [run.steps for run in stopped]
    assert steps[2] == 0 < max(steps)
    assert not any(run.finished for run in stopped)
    resumed = agents.train(tmp_path, resume=True, network=LocalNetwork, steps=32)
    assert [run.steps for run in resumed] == [max(count, 32) for count in steps]


def test_unpicklable_runs_train_sequentially(tmp_path):
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="train sequentially"):
        runs = agents.train(
            tmp_path,
            lambda: lock and make_env(SCENARIO),
            runs=2,
            threads=2,
            steps=1,
            options=OPTIONS,
        )
    assert all(run.finished for run in runs)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"runs": 3, "seed": 9}, "not empty"),
        ({"runs": 4, "resume": True}, "started with runs=3 and seed=9"),
        ({"seed": 0, "resume": True}, "started with runs=3 and seed=9"),
        ({"options": {"gamma": 0.5}, "resume": True}, "started with gamma=0.97"),
        ({}, "not empty"),
    ],
)
def test_directory_of_runs_rejects_changed_settings(three_runs, arguments, message):
    with pytest.raises(SwiptError, match=message):
        agents.train(three_runs.directory, SCENARIO, **arguments)


def test_single_run_is_not_resumed_as_several(three_runs):
    with pytest.raises(SwiptError, match="omit --runs"):
        agents.train(three_runs.directory / "seed-9", resume=True, runs=2)


@pytest.mark.parametrize("arguments", [{"runs": 0}, {"runs": 1.5}, {"runs": 2, "seed": 2**31}])
def test_invalid_runs_create_no_directory(tmp_path, arguments):
    with pytest.raises(SwiptError, match="must be an integer"):
        agents.train(tmp_path / "run", SCENARIO, **arguments)
    assert not (tmp_path / "run").exists()


def test_command_trains_each_task_and_resumes_them_by_name(run_swipt, monkeypatch):
    tasks = {name: TASKS[name] for name in ("suite-2/age", "suite-2/thrift")}
    monkeypatch.setattr("agents.training.trainer.TASKS", tasks)
    for name, task in tasks.items():
        monkeypatch.setitem(TASKS, name, lambda fields, task=task: task({"n_frames": 3} | fields))
    with monkeypatch.context() as patch:
        patch.setattr(PPO, "train", lambda _: signal.raise_signal(signal.SIGINT))
        code, out, _ = run_swipt("train", "--scenario=suite-2", "--runs=2", "--steps=64", *FLAGS)
    assert code == 130
    code, out, errors = run_swipt(*shlex.split(out.partition("To resume: swipt")[2]))
    assert code == 0, errors
    for task in Path("runs/suite-2-neural-0/age"), Path("runs/suite-2-neural-0/thrift"):
        assert read_progress(task / "seed-1")["tasks"] == [f"suite-2/{task.name}"]
        rows = list(csv.DictReader((task / "training-reward.csv").read_text().splitlines()))
        assert [(row["run"], row["steps"]) for row in rows] == [
            (f"seed-{seed}", steps) for seed in (0, 1) for steps in ("32", "64")
        ]
        assert all(name in (task / "comparison.csv").read_text() for name in ("uniform", "seed-1"))
        assert (task / "learning-curve.png").exists()
    with pytest.raises(SwiptError, match="Name one task"):
        plot_training(task.parent, ax=make_axes())


class RisingReward(gym.Wrapper):
    """Returns the reward 1000 on its first step, 2000 on its second, and so on."""

    last_reward = 0

    def step(self, action):
        obs, _, *rest = self.env.step(action)
        self.last_reward += 1000
        return obs, self.last_reward, *rest


def test_reward_curve_is_unshaped_and_matches_tensorboard(tmp_path):
    def train_until(steps, **arguments):
        agents.train(
            tmp_path,
            lambda: RisingReward(make_env(SCENARIO)),
            steps=steps,
            options=OPTIONS,
            **arguments,
        )

    train_until(64)
    earlier = (tmp_path / CHECKPOINT_FILENAME).read_bytes()
    train_until(160, resume=True)
    (tmp_path / CHECKPOINT_FILENAME).write_bytes(
        earlier
    )  # as if it was killed before its next checkpoint
    train_until(96, resume=True)
    expected = [[32, 4500], [64, 12_500], [96, 4500]]
    assert plot_training(tmp_path, ax=make_axes()).lines[0].get_xydata().tolist() == expected
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("rollout/reward")
    assert [[event.step, event.value] for event in logged] == expected


def test_plot_shows_the_mean_confidence_band_and_validation_scores(three_runs):
    directory = three_runs.directory
    runs = three_runs.results
    axes = plot_training(
        {"all": directory, "two": [run.directory for run in runs[:2]]}, ax=make_axes()
    )
    rewards = np.array([read_progress(run.directory)["rewards"] for run in runs])
    assert axes.lines[0].get_xydata() == pytest.approx(rewards.mean(0))
    assert axes.lines[1].get_xydata() == pytest.approx(np.mean([run.history for run in runs], 0))
    assert axes.lines[2].get_xydata() == pytest.approx(rewards[:2].mean(0))
    corners = axes.collections[0].get_paths()[0].vertices
    first = rewards[:, 0, 1]
    band = stats.t.interval(0.95, 2, first.mean(), stats.sem(first))
    assert np.unique(corners[corners[:, 0] == 32, 1]) == pytest.approx(band)
    assert [text.get_text() for text in axes.get_legend().texts] == ["all", "two"]


def test_validation_score_other_than_the_reward_gets_a_second_axis(three_runs, tmp_path):
    agents.train(
        tmp_path / "a", [SCENARIO, SCENARIO.replace(n_users=5)], steps=128, options=OPTIONS
    )
    left, right = plot_training(tmp_path / "a", ax=make_axes()).figure.axes
    assert left.lines[0].get_xdata().tolist() == [64, 128]  # whole rounds of both scenarios
    assert ("Reward" in left.get_ylabel(), "%" in right.get_ylabel()) == (True, True)
    with pytest.raises(SwiptError, match="validated by one score"):
        plot_training({"a": tmp_path / "a", "b": three_runs.directory}, ax=make_axes())


def test_runs_that_logged_at_different_steps_are_interpolated(tmp_path):
    """Under `RisingReward`, a rollout's mean reward is 500 + 1000 (steps / n_envs - 4): linear."""
    for seed, env_count in enumerate((2, 3)):
        options = OPTIONS | {"n_envs": env_count, "batch_size": 8}
        directory = tmp_path / f"seed-{seed}"
        agents.train(
            directory,
            lambda: RisingReward(make_env(SCENARIO)),
            steps=70,
            seed=seed,
            options=options,
        )
    steps, rewards = plot_training(tmp_path, ax=make_axes()).lines[0].get_data()
    assert steps.tolist() == [24, 48, 72]
    assert rewards == pytest.approx(500 + 1000 * ((steps / 2 + steps / 3) / 2 - 4))


def test_copied_unfinished_and_unequal_runs_are_not_averaged(three_runs, tmp_path):
    first, second, _ = (run.directory for run in three_runs.results)
    copy = shutil.copytree(first, tmp_path / "copy")
    agents.train(copy, steps=160, resume=True)
    with pytest.raises(SwiptError, match="not independent"):
        plot_training({"method": [first, copy]}, ax=make_axes())
    with pytest.raises(SwiptError, match="budget of 128 steps"):
        plot_training({"method": [second, copy]}, ax=make_axes())
    agents.train(
        copy, steps=999, resume=True, on_progress=lambda *_: signal.raise_signal(signal.SIGINT)
    )
    with pytest.raises(SwiptError, match="has not finished"):
        plot_training({"method": [second, copy]}, ax=make_axes())
    axes = plot_training({"method": copy}, ax=make_axes())
    assert axes.lines[0].get_label() == "method (unfinished)"
