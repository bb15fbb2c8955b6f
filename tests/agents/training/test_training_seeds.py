"""No documented way to train uses a benchmark or validation seed."""

import runpy
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_ID, REPO_ROOT, make_env
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import agents
from agents.training.preparation import DEFAULT_BUDGETS
from agents.training.validation import Validator
from swipt_env import load_scenario
from swipt_env.simulation.simulator import Simulator

SCENARIO = load_scenario("small", n_frames=4)
PPO_OPTIONS = {"n_steps": 4, "batch_size": 8, "n_epochs": 1, "seed": 0}


def make_wrapped_env():
    return gym.Wrapper(make_env(SCENARIO))


class WithRandomState(gym.Wrapper):
    """NumPy's older generator takes only 32 bits."""

    def reset(self, *, seed=None, options=None):
        self.rng = np.random.RandomState(seed)
        return self.env.reset(seed=seed, options=options)


def make_model(env=SCENARIO, **options):
    return agents.make_ppo(env, n_envs=2, **PPO_OPTIONS | options)


def train_and_resume(scenario=SCENARIO, **options):
    if options.get("algorithm") != "candidates" and options.get("start") != "learned":
        options["options"] = {"n_envs": 2, "n_steps": 4, "batch_size": 8}
    steps = agents.train("run", scenario, steps=1, **options).steps
    agents.train("run", scenario, steps=steps + 1, resume=True)


def reload_and_train(env, path=None, **options):
    if path is None:
        path = "model"
        make_model().save(path)
    PPO.load(path, env, **options).learn(1)


def reload_on_unshaped_env():
    with pytest.warns(UserWarning, match="did not come from make_ppo"):
        reload_and_train(make_vec_env(make_wrapped_env, 2))


def train_after_set_env():
    model = make_model()
    model.set_env(make_model(make_wrapped_env, seed=1).get_env())
    model.set_random_seed(0)
    model.learn(1).learn(1)


def train_stored_models():
    stored = REPO_ROOT / "tests/stored/release-0.3.0"
    path = stored / "ppo-model.zip"
    reload_and_train(make_model(PPO.load(path).policy.scenario).get_env(), path)
    directory = shutil.copytree(stored / "neural", "run")
    agents.train(directory, steps=agents.train(directory, resume=True).steps + 1, resume=True)


def start_example(name):
    """Run an example up to its first frame, when all its environments are seeded."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [name])
        patch.setattr(Simulator, "compute_step", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            runpy.run_path(str(REPO_ROOT / "examples" / name), run_name="__main__")


TRAINING_METHODS = {
    name: lambda name=name: train_and_resume(algorithm=name) for name in DEFAULT_BUDGETS
} | {
    "a function": lambda: train_and_resume(make_wrapped_env),
    "32-bit seeds": lambda: train_and_resume(lambda: WithRandomState(make_env(SCENARIO))),
    "several scenarios": lambda: train_and_resume([SCENARIO, SCENARIO.replace(n_users=5)]),
    "randomized scenarios": lambda: train_and_resume("suite-1"),
    "imitating": lambda: train_and_resume(imitate=1),
    "from neural": lambda: train_and_resume(start="neural"),
    "from learned": lambda: train_and_resume(start="learned"),
    "make_ppo": lambda: make_model(make_wrapped_env()).learn(1),
    "make_ppo with no seed": lambda: make_model(
        make_vec_env(make_wrapped_env, 2, 0), seed=None
    ).learn(1),
    "make_ppo on a vector": lambda: make_model(gym.make_vec(ENV_ID, 2, scenario=SCENARIO)).learn(1),
    "reloaded": lambda: reload_and_train(make_model(seed=None).get_env()),
    "reloaded with a seed": lambda: reload_and_train(make_model().get_env(), seed=1_000_000),
    "reloaded on an unshaped environment": reload_on_unshaped_env,
    "set_env": train_after_set_env,
    "release 0.3.0": train_stored_models,
    "ppo.py": lambda: start_example("ppo.py"),
}


@pytest.mark.parametrize("method", TRAINING_METHODS)
def test_training_uses_no_benchmark_or_validation_seed(method, tmp_path, monkeypatch):
    seeds = set()
    reset = Simulator.reset

    def record_seed(simulator, env, rng):
        seeds.add(rng.bit_generator.seed_seq.entropy)
        reset(simulator, env, rng)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Simulator, "reset", record_seed)
    # With validation disabled, every remaining episode is a training episode.
    monkeypatch.setattr(Validator, "__call__", lambda *_: 0.0)
    monkeypatch.setattr("agents.training.scenario_sampler.load_suite_scenarios", lambda: [SCENARIO])
    monkeypatch.setattr(PPO, "train", lambda _: None)  # only the episodes matter here
    TRAINING_METHODS[method]()
    assert len(seeds) > 1
    assert min(seeds) >= 2**31
