"""The shipped pointer networks, and the loading of policy directories."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import collect_steps, make_env, run_python

import agents
import baselines
from agents.storage import POINTER_SCENARIOS, read_policy, save_policy
from swipt_env import SwiptError, load_scenario

WEIGHTS_DIRECTORY = Path(agents.__file__).parent / "weights"
PUBLISHED_SCORES = {"paper": 12.34, "calibrated": 19.86, "wireless-powered": 17.05}
# For the variation between episodes.
TOLERANCES = {"paper": 0.7, "calibrated": 0.25, "wireless-powered": 0.15}


@pytest.fixture
def policy_directory(tmp_path):
    return shutil.copytree(WEIGHTS_DIRECTORY / "calibrated", tmp_path / "policy")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scenario", POINTER_SCENARIOS)
def test_pointer_network_reaches_published_score(scenario):
    env = make_env(scenario)
    directory = WEIGHTS_DIRECTORY / scenario

    def collect_rewards(source, frame_count):
        steps = collect_steps(env, frame_count, 2_000_000, agents.load(source, env))
        return [step[1] for step in steps]

    rewards = collect_rewards(f"learned-{scenario}", 1500)
    assert collect_rewards(directory, 20) == rewards[:20]
    assert np.mean(rewards) > PUBLISHED_SCORES[scenario] - TOLERANCES[scenario]
    assert sum(path.stat().st_size for path in directory.iterdir()) < 1e6
    assert json.loads((directory / "policy.json").read_text())["commands"][0]


@pytest.mark.parametrize("n_users", [15, 30])
def test_pointer_network_is_permutation_equivariant(n_users):
    env = make_env("wireless-powered", n_users=n_users)
    policy = agents.load("learned-wireless-powered", env)
    rng = np.random.default_rng(0)
    for obs, *_ in collect_steps(env, 60, policy=policy):
        order = rng.permutation(n_users)
        permuted = {
            key: values.reshape(n_users, -1)[order].ravel()
            for key, values in obs.items()
            if values.size > 1
        }
        action = policy(obs | permuted)
        assert np.append(order, n_users)[action].tolist() == policy(obs).tolist()


def test_learned_and_wrappers_import_no_torch_and_train_names_missing_extra():
    code = """
import sys, gymnasium, agents
env = gymnasium.make("SwiptGrouping-v0")
obs, _ = env.reset(seed=0)
print(env.step(agents.load("learned", env)(obs))[1] > 0)
env = agents.CandidateFeatures(agents.PricedReward(env))
env.reset()
env.step(0)
from swipt_bench.cli.main import main
print("torch" in sys.modules)
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
try:
    main(["train"])
except SystemExit as error:
    print(error.code)
"""
    result = run_python(code)
    assert result.stdout.split() == ["True", "False", "2"]
    assert "the 'train' extra" in result.stderr


def test_load_never_unpickles(policy_directory, monkeypatch):
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    monkeypatch.setattr(torch, "load", None)
    assert isinstance(agents.load(policy_directory, load_scenario("calibrated")), baselines.Policy)


def edit_metadata(directory, **changes):
    path = directory / "policy.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def replace_weights(directory, weights):
    metadata = {"algorithm": "pointer", "scenario": read_policy(directory).scenario}
    save_policy(directory, weights, metadata)


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda path: (path / "policy.json").unlink(), "has no policy.json"),
        (lambda path: (path / "policy.json").write_text('{"format'), "policy.json: .*damaged"),
        (lambda path: next(path.glob("weights-*")).unlink(), "safetensors: cannot read"),
        (lambda path: next(path.glob("weights-*")).write_bytes(b"x"), "damaged or replaced"),
        (lambda path: edit_metadata(path, format_version=99), "format_version.* 99"),
        (lambda path: edit_metadata(path, algorithm="dqn"), "Unknown algorithm 'dqn'"),
        (lambda path: edit_metadata(path, algorithm="ppo"), "do not fit 'ppo'"),
        (lambda path: edit_metadata(path, scenario={"n_tx": 4}), "trained with n_tx=4, but"),
        (lambda path: replace_weights(path, {"w": np.ones(1)}), "lack a tensor"),
        (lambda path: replace_weights(path, {"w": np.full(1, np.nan)}), "NaN"),
        (shutil.rmtree, "No directory"),
    ],
)
def test_corrupt_or_mismatched_directory_raises(policy_directory, corrupt, message):
    corrupt(policy_directory)
    with pytest.raises(SwiptError, match=message):
        agents.load(policy_directory, make_env())
