"""Checkpoints, and the command that works in each state that a kill can leave."""

import json
import shlex
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import REPO_ROOT
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO

import agents
from agents.storage import CHECKPOINT_FILENAME, find_policy, read_checkpoint
from agents.training import trainer
from swipt_env import SwiptError, load_scenario
from swipt_env.utils import io

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

SCENARIO = load_scenario("small", n_frames=2)
OPTIONS = {"n_envs": 2, "n_steps": 4, "batch_size": 8, "n_epochs": 1, "width": 4}
COMMAND = ["train", "--scenario=small", "--set=n_frames=2", "--steps=16"]
COMMAND += [f"--option={name}={value}" for name, value in OPTIONS.items()]


class Killed(BaseException):
    """Simulates SIGKILL: no handler in the trainer writes a file after it."""


@pytest.fixture(scope="module")
def trained_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("trained")
    agents.train(directory, SCENARIO, steps=16, options=OPTIONS)
    return directory


def record_states(monkeypatch, directory):
    """Return a list that gets a copy of `directory` before each lock and each file replacement."""
    snapshots = []

    def add_snapshot(function):
        def call_after_snapshot(*arguments):
            if directory.exists():
                snapshots.append(shutil.copytree(directory, f"{directory}-{len(snapshots)}"))
            return function(*arguments)

        return call_after_snapshot

    monkeypatch.setattr(io.os, "replace", add_snapshot(io.os.replace))
    monkeypatch.setattr(trainer, "lock_directory", add_snapshot(trainer.lock_directory))
    return snapshots


@pytest.mark.parametrize("layout", ["single", "runs", "suite-2"])
def test_every_killed_state_has_a_working_command(tmp_path, monkeypatch, layout):
    arguments = {"steps": 8, "options": OPTIONS, "runs": 2 if layout == "runs" else None}
    scenario = SCENARIO
    if layout == "suite-2":
        scenario = "suite-2"
        tasks = {name: trainer.TASKS[name] for name in ("suite-2/age", "suite-2/thrift")}
        for name, task in tasks.items():
            monkeypatch.setitem(trainer.TASKS, name, lambda f, task=task: task({"n_frames": 2} | f))
        monkeypatch.setattr(trainer, "TASKS", tasks)
    with monkeypatch.context() as patch:
        snapshots = record_states(patch, tmp_path / "run")
        agents.train(tmp_path / "run", scenario, **arguments)
    assert len(snapshots) > 5
    # After start-up, a directory of several runs is in the states of single runs.
    for directory in map(Path, snapshots if layout == "single" else snapshots[:5]):
        run_directories = trainer.find_run_directories(directory) or [directory]
        for path in run_directories:
            with pytest.raises(SwiptError, match="not finished|no policy.json"):  # noqa: RUF043
                find_policy(path).validate_finished()
        resume = all((path / CHECKPOINT_FILENAME).exists() for path in run_directories)
        if not resume:
            with pytest.raises(SwiptError, match="Start without --resume"):
                agents.train(directory, scenario, resume=True, **arguments)
        results = agents.train(directory, scenario, resume=resume, **arguments)
        results = [results] if layout == "single" else results
        assert [run.steps for run in results] == [8] * (1 if layout == "single" else 2)
        for run in results:
            find_policy(run.directory).validate_finished()


def test_restart_replaces_only_untrained_checkpoints_of_its_runs(trained_directory, tmp_path):
    def assert_rejected():
        paths = sorted(tmp_path.rglob("*"))
        with pytest.raises(SwiptError, match="not empty"):
            agents.train(tmp_path, SCENARIO, runs=1)
        assert sorted(tmp_path.rglob("*")) == paths

    run_directory = tmp_path / "seed-0"
    run_directory.mkdir()
    checkpoint = Path(shutil.copy(trained_directory / CHECKPOINT_FILENAME, run_directory))
    assert_rejected()
    notes = checkpoint.rename(run_directory / "notes")
    assert_rejected()
    notes.unlink()
    run_directory.rename(tmp_path / "seed-5")
    assert_rejected()

    # Ctrl-C during the first run leaves the second with an untrained checkpoint.
    directory = tmp_path / "interrupted"
    arguments = {"steps": 8, "on_progress": lambda *_: signal.raise_signal(signal.SIGINT)}
    agents.train(directory, SCENARIO, runs=2, options=OPTIONS, **arguments)
    shutil.rmtree(directory / "seed-0")
    (run,) = agents.train(
        directory, SCENARIO, runs=1, seed=1, steps=8, options=OPTIONS | {"width": 5}
    )
    assert run.finished
    assert find_policy(run.directory).network_options == {"width": 5}


def test_killed_extension_resumes_every_run_to_the_new_budget(tmp_path, monkeypatch):
    def kill_training(_):
        raise Killed

    agents.train(tmp_path, SCENARIO, runs=2, steps=8, options=OPTIONS)
    with monkeypatch.context() as patch:
        patch.setattr(PPO, "train", kill_training)
        with pytest.raises(Killed):
            agents.train(tmp_path, steps=16, resume=True)
    assert find_policy(tmp_path / "seed-1").finished is False
    assert [run.steps for run in agents.train(tmp_path, resume=True)] == [16, 16]


def test_interrupted_command_suggests_a_resume_that_writes_the_report(run_swipt, monkeypatch):
    directory = Path("O'Brien's run")
    with monkeypatch.context() as patch:
        patch.setattr(PPO, "train", lambda _: signal.raise_signal(signal.SIGINT))
        status, out, _ = run_swipt(*COMMAND, "--out", directory)
    assert status == 130
    with pytest.raises(SwiptError, match="has not finished") as error:
        find_policy(directory).validate_finished()
    assert shlex.split(str(error.value).partition("run: swipt")[2])[2] == str(directory)
    copy = shutil.copytree(directory, "copy", ignore=shutil.ignore_patterns(CHECKPOINT_FILENAME))
    assert find_policy(copy).finished is False
    assert "Pass --resume" in run_swipt(*COMMAND, "--out", directory)[2]

    status, out, errors = run_swipt(*shlex.split(out.partition("To resume: swipt")[2]))
    assert status == 0, errors
    assert "this run" in out
    for pattern in ("learning-curve.png", "comparison.csv", "tensorboard/events.*"):
        assert list(directory.glob(pattern))
    assert "--steps=16" in json.loads((directory / "policy.json").read_text())["commands"][0]


def test_suggested_runs_pattern_matches_in_a_directory_with_special_characters(tmp_path):
    directory = tmp_path / "O'Brien [1]"
    (directory / "seed-0").mkdir(parents=True)
    with pytest.raises(SwiptError, match="several runs") as error:
        find_policy(directory)
    (argument,) = shlex.split(str(error.value).rpartition("--runs ")[2].removesuffix("."))
    assert list(Path("/").glob(argument.removeprefix("mine=/"))) == [directory / "seed-0"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": 1}, "started with seed=0, not 1"),
        ({"imitate": 5}, "started with imitate=0, not 5"),
        ({"algorithm": "candidates"}, "started with algorithm=neural"),
        ({"start": "neural"}, "started with from=None"),
        ({"options": {"width": 5}}, "started with width=4, not 5"),
        ({"scenario": SCENARIO.replace(n_users=5)}, "started with n_users=8, not 5"),
        ({"network": type("Other", (agents.Network,), {})}, "started with network=None"),
    ],
)
def test_resume_rejects_a_changed_setting(trained_directory, arguments, message):
    with pytest.raises(SwiptError, match=message):
        agents.train(trained_directory, resume=True, **arguments)


def make_network_class(negated):
    if negated:

        class Net(agents.Network):
            def score(self, kind, codes, tables):
                return -super().score(kind, codes, tables)

    else:

        class Net(agents.Network):
            pass

    return Net


def test_another_class_of_the_same_name_is_rejected(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    expected = make_network_class(negated=False)
    other = make_network_class(negated=True)
    agents.train("~/run", SCENARIO, steps=1, options=OPTIONS, network=expected)
    assert find_policy(tmp_path / "run", [other, expected]).network is expected
    with pytest.raises(SwiptError, match="another network named Net"):
        agents.load("~/run", SCENARIO, network=other)
    with pytest.raises(SwiptError, match="another network named Net"):
        agents.train("~/run", resume=True, network=other)


def test_path_selects_a_directory_that_has_a_built_in_name(
    trained_directory, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(trained_directory, "neural")
    assert (
        find_policy(Path("neural")).sha256
        == find_policy("./neural").sha256
        == find_policy(trained_directory).sha256
    )
    assert find_policy("neural").sha256 != find_policy(trained_directory).sha256


@given(data=st.data())
def test_any_flipped_bit_of_a_checkpoint_is_rejected(trained_directory, tmp_path_factory, data):
    content = bytearray((trained_directory / CHECKPOINT_FILENAME).read_bytes())
    header_size = 8 + int.from_bytes(content[:8], "little")
    index = data.draw(st.integers(0, header_size - 9) | st.integers(header_size, len(content) - 1))
    content[index] ^= 1 << data.draw(st.integers(0, 7))
    directory = tmp_path_factory.mktemp("damaged")
    (directory / CHECKPOINT_FILENAME).write_bytes(content)
    with pytest.raises(SwiptError, match="damaged"):
        read_checkpoint(directory)


def test_checkpoint_without_a_digest_is_rejected_if_it_holds_nan(tmp_path):
    content = (REPO_ROOT / "tests/stored/v1/run" / CHECKPOINT_FILENAME).read_bytes()
    (tmp_path / CHECKPOINT_FILENAME).write_bytes(content[:-4] + b"\xff" * 4)
    with pytest.raises(SwiptError, match="holds NaN"):
        read_checkpoint(tmp_path)


def test_train_raises_on_nan_and_keeps_last_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(
        PPO, "train", lambda model: next(model.policy.parameters()).data.fill_(torch.nan)
    )
    with pytest.raises(SwiptError, match="reached NaN or infinity by step 8"):
        agents.train(tmp_path, SCENARIO, steps=100, options=OPTIONS)
    assert read_checkpoint(tmp_path)["progress"]["steps"] == 0
    assert all(np.isfinite(array).all() for array in find_policy(tmp_path).weights.values())
