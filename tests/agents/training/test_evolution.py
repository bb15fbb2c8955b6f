"""Training the candidate scorer: on several scenarios, by fine-tuning, and after resuming."""

import json
import os
import signal

import numpy as np
import pytest
from helpers import make_env
from hypothesis import given, settings
from hypothesis import strategies as st

import agents
from agents.candidates.feature_table import (
    CANDIDATE_COLUMNS,
    CONTEXT_FEATURES,
    make_initial_weight_matrix,
)
from agents.seeds import VALIDATION_SEEDS
from agents.storage import read_checkpoint, save_policy
from agents.training import evolution
from agents.training.scenario_sampler import (
    ScenarioSampler,
    load_suite_scenarios,
    sample_randomized_scenario,
)
from agents.training.validation import evaluate_policy
from agents.training.workers import open_worker_pool
from swipt_env import SwiptError, load_scenario
from swipt_env.suites.suite_1 import SUITE

SCENARIO = load_scenario("small", n_frames=20)
GENERATION_STEPS = 2 * 20 * evolution.TRIALS_PER_GENERATION


def test_training_improves_a_scorer_that_prefers_weak_channels(tmp_path):
    scenario = SCENARIO
    weight_matrix = make_initial_weight_matrix()
    column = list(CANDIDATE_COLUMNS).index("relative_gain")
    weight_matrix[0, column] = -2.0  # costs a sixth of the rate
    save_policy(
        tmp_path / "initial", {"gates": weight_matrix}, {"algorithm": "candidates", "scenario": {}}
    )
    agents.train(tmp_path / "run", scenario, start=tmp_path / "initial", steps=4160)
    before, after = (
        np.mean(
            [
                evaluate_policy(agents.load(tmp_path / name, scenario), scenario, 3_000_000 + i)
                for i in range(10)
            ]
        )
        for name in ("initial", "run")
    )
    assert after > before


def test_update_follows_the_gradient_of_each_context():
    rng = np.random.default_rng(0)
    fair_index = list(CONTEXT_FEATURES).index("fair")
    contexts = np.zeros((4000, len(CONTEXT_FEATURES)))
    contexts[:, 0] = 1
    contexts[::2, fair_index] = 1
    perturbations = rng.choice([-0.1, 0.1], (4000, 3))
    slopes = (
        np.where(contexts[:, fair_index], perturbations[:, 0], -perturbations[:, 0])
        + perturbations[:, 1]
    )
    under_fair, otherwise = contexts[:2] @ evolution._compute_update(
        slopes, contexts, perturbations
    )
    assert under_fair[0] > 0 > otherwise[0]
    assert under_fair[1] == pytest.approx(otherwise[1], rel=0.1)
    assert abs(under_fair[2]) < 0.1 * under_fair[1]


def test_resumed_parallel_run_equals_the_uninterrupted_run(tmp_path, fork_workers):
    scenarios = [SCENARIO, SCENARIO.replace(n_users=5, n_tx=6, objective="fair")]
    agents.train(
        tmp_path / "uninterrupted", scenarios, algorithm="candidates", steps=2 * GENERATION_STEPS
    )
    agents.train(tmp_path / "resumed", scenarios, algorithm="candidates", steps=GENERATION_STEPS)
    with pytest.raises(SwiptError, match="other_scenarios"):
        agents.train(tmp_path / "resumed", SCENARIO, resume=True)
    run = agents.train(tmp_path / "resumed", steps=2 * GENERATION_STEPS, resume=True, threads=2)
    uninterrupted = read_checkpoint(tmp_path / "uninterrupted")["progress"]
    assert (run.finished, run.is_mixed) == (True, True)
    assert run.history == [tuple(pair) for pair in uninterrupted["history"]]
    assert len({score for _, score in run.history}) > 1


def test_training_uses_no_held_out_task_or_evaluation_seed(monkeypatch):
    episodes = []

    def record_episode(weight_matrix, perturbation, *episode):
        episodes.append(episode)
        return 0.0, np.ones(len(weight_matrix))

    monkeypatch.setattr(evolution, "_estimate_slope", record_episode)
    sampler = ScenarioSampler(load_suite_scenarios(), randomize=True)
    evolution.EvolutionLearner(sampler, make_initial_weight_matrix(), 2**40, budget=10**9).update()
    assert min(seed for _, seed in episodes) > max(VALIDATION_SEEDS)
    assert len({(s.n_users, s.n_tx) for s, _ in episodes}) > 15
    assert (
        len(load_suite_scenarios())
        == sum(task.split == "train" for task in SUITE.values())
        < len(SUITE)
    )
    assert not any(s.csi_delay or s.speed or s.path_loss == "indoor-office" for s, _ in episodes)


@pytest.mark.filterwarnings("error::UserWarning")
@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_every_task_gives_valid_randomized_scenarios(seed):
    rng = np.random.default_rng(seed)
    assert all(
        4 <= sample_randomized_scenario(task, rng).n_users <= 128
        for task in load_suite_scenarios(None)
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["--scenario", "small", "--scenario", "sensors", "--set", "n_frames=10"],
        ["--scenario", "small", "--set", "n_frames=none"],
        ["--scenario", "room", "--set", "n_frames=10", "--from", "learned"],
    ],
    ids=["several", "continuing", "fine-tuned"],
)
def test_command_trains_a_policy_that_runs_on_any_scenario(
    run_swipt, tmp_path, monkeypatch, arguments
):
    monkeypatch.setattr("swipt_env.experiment.rollout._CONTINUING_FRAMES", 30)
    code, out, errors = run_swipt("train", *arguments, "--steps", 40, "--out", "run")
    assert code == 0, errors
    assert "this run" in out
    assert (tmp_path / "run/learning-curve.png").exists()
    stored = json.loads((tmp_path / "run/policy.json").read_text())
    assert stored.get("from") == (
        agents.storage.find_policy("learned").sha256 if "--from" in arguments else None
    )
    env = make_env("massive", n_users=40, max_harvesters=1)
    assert env.step(agents.load("run", env)(env.reset(seed=0)[0]))[1] > 0


@pytest.mark.parametrize(
    ("scenario", "keywords", "message"),
    [
        ("small", {"algorithm": "ppo"}, "can no longer be trained"),
        ("small", {"start": "learned-calibrated"}, "can no longer be trained"),
        ("small", {"algorithm": "nueral"}, "Did you mean 'neural'"),
        ("small", {"algorithm": "neural", "start": "learned"}, "cannot start 'neural'"),
        ("small", {"algorithm": "candidates", "network": agents.Network}, "Only 'neural' takes"),
        ("small", {"start": "learned", "imitate": 5}, "Only 'neural' takes"),
        ("small", {"start": "nowhere"}, "No directory"),
        (["suite-1", "small"], {}, "defines its scenarios"),
        ([], {}, "at least one"),
    ],
)
def test_invalid_request_creates_no_directory(tmp_path, scenario, keywords, message):
    with pytest.raises(SwiptError, match=message):
        agents.train(tmp_path / "run", scenario, **keywords)
    assert not (tmp_path / "run").exists()


def test_starting_worker_ignores_sigint(tmp_path):
    with open_worker_pool(2, tmp_path) as pool:
        workers = pool._processes
        assert len(workers) == 2
        for pid in workers:
            os.kill(pid, signal.SIGINT)
        assert list(pool.map(abs, [-1, -2])) == [1, 2]
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


def test_killed_worker_raises_one_error_and_the_run_resumes(tmp_path, monkeypatch, fork_workers):
    def kill_worker(self):
        list(self._map(os._exit, [1]))

    scenario = load_scenario("small", n_frames=10)
    options = {"algorithm": "candidates", "steps": 50}
    with monkeypatch.context() as patch:
        patch.setattr(evolution.EvolutionLearner, "update", kill_worker)
        with pytest.raises(SwiptError, match=r"worker was killed.*--resume"):
            agents.train(tmp_path, scenario, threads=2, **options)
    assert agents.train(tmp_path, resume=True).finished
