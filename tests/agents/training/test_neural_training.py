"""The neural scheduler learns, from any reward, and through the command."""

import json
import runpy
import shlex
import signal
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import REPO_ROOT, collect_steps, make_env
from stable_baselines3 import PPO

import agents
from agents.neural import ppo
from agents.storage import read_checkpoint, read_policy
from agents.training import ppo as ppo_training
from agents.training.scenario_sampler import ScenarioSampler
from agents.training.validation import Validator
from swipt_bench import benchmark
from swipt_env import SwiptError, load_scenario

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

AGE_EXAMPLE = f"{REPO_ROOT}/examples/age.py"
SCENARIO = load_scenario("small", n_frames=40)
OPTIONS = {"n_envs": 4, "n_steps": 8, "batch_size": 32}


@pytest.mark.parametrize(("rate", "improves"), [(ppo.LEARNING_RATE, True), (0.0, False)])
def test_training_improves_a_policy_unless_its_learning_rate_is_zero(tmp_path, rate, improves):
    steps = 4096 if rate else 64
    options = {
        "learning_rate": rate,
        "n_envs": 16 if rate else 2,
        "batch_size": 128 if rate else 32,
    }
    scores = [s for _, s in agents.train(tmp_path, SCENARIO, steps=steps, options=options).history]
    assert (scores[-1] > scores[0] + 2) == improves
    assert (len(set(scores)) > 1) == improves


class HiddenTargetReward(gym.Wrapper):
    """Rewards serving the user with the highest random number, which only an extra key holds."""

    def __init__(self, env, scale, shift):
        super().__init__(env)
        self.scale = scale
        self.shift = shift
        keys = {
            "numbers": gym.spaces.Box(-np.inf, np.inf, (8, 2), np.float64),
            "day": gym.spaces.Box(0, 9, (1,)),
        }
        self.observation_space = gym.spaces.Dict({**env.observation_space, **keys})

    def add_keys(self, obs):
        self.numbers = self.np_random.random((8, 2))
        return obs | {"numbers": self.numbers / self.scale + self.shift, "day": np.float32([3])}

    def reset(self, **keywords):
        obs, info = self.env.reset(**keywords)
        return self.add_keys(obs), info

    def step(self, action):
        obs, _, terminated, truncated, info = self.env.step(action)
        is_served = info["roles"][self.numbers[:, 1].argmax()] == 1
        return self.add_keys(obs), self.scale * is_served + self.shift, terminated, truncated, info


def test_learns_a_custom_reward_from_an_extra_key_at_any_scale_and_offset(tmp_path):
    scale = 1000
    shift = -50_000
    run = agents.train(
        tmp_path,
        lambda: HiddenTargetReward(make_env(SCENARIO), scale, shift),
        steps=3072,
        options={"n_envs": 16},
    )
    first, *_, last = ((score - shift) / scale for _, score in run.history)
    assert first < 0.6 < 0.85 < last
    assert json.loads((tmp_path / "policy.json").read_text())["extra_keys"] == ["day", "numbers"]
    with pytest.raises(SwiptError, match="needs the observation's 'day'"):
        agents.load(tmp_path, make_env(SCENARIO))


@pytest.mark.parametrize(
    ("reward", "best", "start"),
    [
        (lambda frame: frame.harvested.sum(), (2, 1), None),
        (lambda frame: frame.sum_rate - 1.5 * frame.transmit_power, (1, 0), "neural"),
    ],
)
def test_learns_the_split_and_power_that_maximise_the_reward(tmp_path, reward, best, start):
    choices = {"split_levels": (0.5, 0, 0.9), "power_levels": (0.3, 1), "power_split": 0.5}
    make_custom_env = partial(
        make_env, SCENARIO, reward=reward, n_frames=10, max_harvesters=0, **choices
    )
    agents.train(tmp_path, make_custom_env, steps=2560, start=start, options={"n_envs": 16})
    env = make_custom_env()
    model = agents.make_ppo(env, start=tmp_path, n_envs=8)
    policy = agents.load(tmp_path, env)
    for obs, *_ in collect_steps(env, 5, 2_000_000, policy):
        assert policy(obs).tolist() == model.predict(obs, deterministic=True)[0].tolist()
        users, splits, power = np.split(policy(obs), [2, 4])
        served = users < env.unwrapped.n_users  # an empty slot has no split to choose
        assert (set(splits[served]), *power) == ({best[0]}, best[1])


def test_command_trains_on_an_env_factory_and_resumes_after_sigint(run_swipt, monkeypatch):
    command = (
        "train",
        "--scenario",
        f"{AGE_EXAMPLE}:make",
        "--set",
        "n_frames=10",
        "--from",
        "neural",
    )
    command += tuple(f"--option={name}={value}" for name, value in OPTIONS.items())
    with monkeypatch.context() as patch:
        patch.setattr(PPO, "train", lambda _: signal.raise_signal(signal.SIGINT))
        code, out, _ = run_swipt(*command, "--steps", 64)
    directory = Path("runs/age-make-tuned-0")
    assert (code, read_checkpoint(directory)["progress"]["steps"]) == (130, 32)
    assert "Pass it again" in run_swipt("train", "--out", directory, "--resume")[2]
    code, out, errors = run_swipt(*shlex.split(out.partition("To resume: swipt")[2]))
    assert code == 0, errors
    assert "Reward" in out
    assert (directory / "learning-curve.csv").read_text().splitlines()[1].startswith("0,-")
    assert list(directory.glob("tensorboard/events.*"))


def test_resume_rejects_another_reward(tmp_path):
    def make_rate_env():
        return make_env(SCENARIO, n_frames=2, reward=lambda frame: frame.sum_rate)

    def make_energy_env():
        return make_env(SCENARIO, n_frames=2, reward=lambda frame: frame.harvested.sum())

    train = partial(agents.train, tmp_path, steps=1, options=OPTIONS)
    train(make_rate_env)
    assert train(make_rate_env, resume=True).finished
    with pytest.raises(SwiptError, match="started with functions="):
        train(make_energy_env, resume=True)


def test_validation_ranks_by_the_reward_beneath_normalising_and_clipping(tmp_path):
    def make_scaled_env():
        return gym.wrappers.TransformReward(make_env(SCENARIO, n_frames=4), lambda rate: 1e6 * rate)

    def make_clipped_env():
        return gym.wrappers.ClipReward(gym.wrappers.NormalizeReward(make_scaled_env()), -10, 10)

    expected, actual = (
        agents.train(tmp_path / factory.__name__, factory, steps=1, options=OPTIONS).history[0][1]
        for factory in (make_scaled_env, make_clipped_env)
    )
    assert actual == pytest.approx(expected)
    assert actual > 1e5


def test_fine_tuning_starts_from_the_built_in_weights_with_new_keys_at_zero(tmp_path):
    age = runpy.run_path(AGE_EXAMPLE)["make"]
    run = agents.train(tmp_path, lambda: age(n_frames=20), start="neural", steps=1, options=OPTIONS)
    built_in_scores = [
        Validator(ScenarioSampler([run.env_source], False))(lambda s: agents.load("neural", s))
    ]
    assert run.history[0] == (0, pytest.approx(built_in_scores[0]))


@pytest.mark.parametrize(
    ("score", "reference_score", "percent"),
    [
        (1, 10, 10),
        (13, 10, 130),
        (20, 10, 200),
        (50, 10, 300),
        (-5, -10, 150),
        (0, 0, 100),
        (1, 0, 400),
    ],
)
def test_mixed_validation_score_is_linear_up_to_twice_the_reference(
    score, reference_score, percent
):
    validator = Validator(ScenarioSampler([SCENARIO, SCENARIO], False))
    scores = iter([score, reference_score])
    validator._compute_scores = lambda _: np.full(6, float(next(scores)))
    assert validator(None) == pytest.approx(percent)


def test_resume_restores_the_weights_optimiser_and_price(tmp_path, monkeypatch):
    learners = []
    monkeypatch.setattr(ppo_training.PpoLearner, "close", lambda self: learners.append(self))
    scenarios = [
        SCENARIO,
        lambda: make_env(SCENARIO, n_users=5),
    ]  # only a custom reward learns a price
    for resume in (False, True):
        agents.train(tmp_path, scenarios, steps=128, resume=resume, options=OPTIONS)
    trained, resumed = (learner.get_parameters() for learner in learners)
    assert trained["signals"]["1"]["price"] == resumed["signals"]["1"]["price"] != 0.5
    assert all((resumed["weights"][name] == x).all() for name, x in trained["weights"].items())
    assert resumed["optimizer"]["state"][0]["exp_avg"].equal(
        trained["optimizer"]["state"][0]["exp_avg"]
    )


def test_randomized_scenarios_are_replaced_and_no_seed_repeats(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "agents.training.scenario_sampler.load_suite_scenarios",
        lambda: [SCENARIO.replace(n_frames=4)],
    )
    monkeypatch.setattr(ppo_training, "_MEAN_ROLLOUTS_PER_SCENARIO", 2)
    models = []
    make_ppo = ppo_training.make_ppo
    monkeypatch.setattr(
        ppo_training, "make_ppo", lambda *a, **k: models.append(make_ppo(*a, **k)) or models[-1]
    )
    agents.train(tmp_path, "suite-1", steps=256, options=OPTIONS)
    agents.train(tmp_path, steps=512, resume=True)
    trained_models = [model for model in models if model.num_timesteps]
    seeds = [seed for model in trained_models for seed in model.env.get_attr("np_random_seed")]
    assert (
        len({model.policy.scenario.noise_power for model in trained_models})
        == len(trained_models)
        > 4
    )
    assert len(set(seeds)) == len(seeds)
    assert min(seeds) >= 2**40


def test_candidates_rejects_an_environment_function(tmp_path):
    with pytest.raises(SwiptError, match="prices energy against the built-in objectives"):
        agents.train(tmp_path / "run", f"{AGE_EXAMPLE}:make", algorithm="candidates")
    assert not (tmp_path / "run").exists()


def test_wrapper_error_in_training_keeps_the_saved_files(tmp_path):
    step_count = 0

    def fail_late(reward):
        nonlocal step_count
        step_count += 1
        return np.nan if step_count > 190 else reward

    def make_custom_env():
        return gym.wrappers.TransformReward(make_env(SCENARIO, n_frames=2), fail_late)

    with pytest.raises(SwiptError, match="finite"):
        agents.train(tmp_path, make_custom_env, steps=500, options=OPTIONS)
    assert read_checkpoint(tmp_path)["progress"]["steps"] == 128
    assert read_policy(tmp_path).algorithm == "neural"


def test_age_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = Path(AGE_EXAMPLE).read_text().replace('"n_frames": 500', '"n_frames": 10')
    monkeypatch.setattr("sys.argv", ["age.py", "1"])
    monkeypatch.setattr("swipt_bench.benchmark", partial(benchmark, seeds=2, workers=1))
    monkeypatch.setattr("agents.train", partial(agents.train, options=OPTIONS), raising=False)
    exec(source, {"__name__": "__main__"})
    assert capsys.readouterr().out.count("mean age") == 3


def test_imitation_learns_users_and_levels_before_ppo_starts(tmp_path, monkeypatch):
    updates = []
    monkeypatch.setattr(PPO, "train", lambda model: updates.append(model.num_timesteps))
    scenarios = [SCENARIO, SCENARIO.replace(target_levels=(0, 1, 9), n_users=6)]
    options = {"n_envs": 8}
    history = agents.train(tmp_path, scenarios, steps=1152, imitate=1024, options=options).history
    assert dict(history)[1024] > max(history[0][1] + 20, 70)  # % of energy-aware's
    assert updates == [1088, 1152]


def test_imitation_does_not_train_the_split_and_power_heads(tmp_path, monkeypatch):
    learners = []
    monkeypatch.setattr(ppo_training.PpoLearner, "close", lambda self: learners.append(self))
    scenario = SCENARIO.replace(n_frames=5, split_levels=(0, 0.5), power_levels=(0.5, 1))
    agents.train(tmp_path, scenario, steps=128, imitate=128, options={"n_envs": 8})
    scorers = learners[0].policy.network.scorers
    assert [kind for kind in scorers if scorers[kind].score.weight.grad is not None] == [
        "data",
        "harvest",
    ]
