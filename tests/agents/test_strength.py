"""Each scheduler achieves its purpose. None of the seeds is a benchmark seed."""

from functools import partial

import numpy as np
import pytest
from helpers import collect_steps, decode_observation, make_env

import baselines
from agents.candidates.feature_table import make_initial_weight_matrix
from agents.candidates.scheduler import CandidateScheduler, decode_weight_matrix
from agents.neural.inference import NeuralScheduler, attach_feature_names, read_feature_names
from agents.storage import find_policy
from agents.training.scenario_sampler import ScenarioSampler, load_suite_scenarios
from agents.training.validation import evaluate_policy
from swipt_env import Grouping, load_scenario

PAPER_NAMES = ("lb-dhs", "lb-chs", "round-robin", "random")


def evaluate_baseline(name, scenario, **fields):
    scenario = load_scenario(scenario, **fields)
    return evaluate_policy(baselines.make(name, scenario), scenario, 1_000_000)


def test_harvesting_and_level_selection_raise_score_on_room():
    evaluate = partial(evaluate_baseline, "energy-aware", "room", n_frames=300)
    score = evaluate()
    assert score > evaluate(max_harvesters=0)
    assert score > max(evaluate(target_levels=level) for level in (3, 4, 5))


@pytest.mark.parametrize("name", ["near-far", "room"])
def test_energy_aware_optimizes_fair_objective(name):
    env = make_env(name, n_frames=100)
    steps = collect_steps(env, 100, 1_000_000, baselines.make("energy-aware", env))
    mean_rates = np.mean([step[4]["rates"] for step in steps], axis=0)
    fair_scenario = load_scenario(name, objective="fair", n_frames=100)
    score = evaluate_baseline("energy-aware", fair_scenario)
    assert score > len(mean_rates) * np.exp(np.log(mean_rates + 1e-3).mean())
    assert score > max(evaluate_baseline(other, fair_scenario) for other in PAPER_NAMES)


def test_scores_on_sensors_depend_on_scheduler():
    names = ("energy-aware", "max-weight", "earliest-deadline", "random")
    *scores, random_score = (evaluate_baseline(name, "sensors", n_frames=300) for name in names)
    assert random_score < min(scores) < max(scores) < 100


def test_energy_aware_serves_users_when_decoding_energy_exceeds_capacity():
    assert evaluate_baseline("energy-aware", "small", max_power=1e6, n_frames=300) > 0


def test_energy_aware_reserves_harvesters_among_few_users():
    evaluate = partial(evaluate_baseline, scenario="suite-1/few-users")
    assert evaluate("energy-aware") > evaluate("earliest-deadline") > evaluate("all-dhs")


def make_three_user_case(**state_values):
    """Return an environment with equal channels and one slot per role, and a modified state."""
    fields = {"channel": np.ones((1, 3, 1, 1)), "max_harvesters": 1, "harvest_target": 1}
    fields |= {"traffic": "poisson", "bandwidth": 1e3, "packet_bits": 100, "packet_interval": 1}
    env = make_env(**fields, deadline=1, capacity_range=(50, 50))
    state = decode_observation(env, env.reset(seed=0)[0])
    for name, values in state_values.items():
        getattr(state, name)[:] = values
    return env, state


def test_earliest_deadline_serves_most_urgent_and_charges_lowest_battery():
    env, state = make_three_user_case(
        queue=[900, 100, 100], time_left=[0.9, 0.2, 0.5], charge=[0.9, 0.8, 0.3]
    )
    assert baselines.make("earliest-deadline", env).decide(state) == Grouping([1], [2])
    state.charge[1] = 0
    assert baselines.make("earliest-deadline", env).decide(state) == Grouping([2], [1])


def test_max_weight_serves_longest_queue_and_charges_largest_deficit():
    env, state = make_three_user_case(queue=[400, 900, 400], time_left=0.5, charge=[0.2, 0.6, 0.6])
    assert baselines.make("max-weight", env).decide(state) == Grouping([1], [0])


def test_energy_aware_beats_paper_schedulers_under_costly_decoding():
    evaluate = partial(evaluate_baseline, scenario="small", decode_c1=30, n_frames=300)
    assert evaluate("energy-aware") > max(map(evaluate, PAPER_NAMES))


@pytest.mark.filterwarnings("error")
def test_learned_beats_initial_weights_and_energy_aware():
    """All policies see the same channels, so even a small difference is significant."""
    rng = np.random.default_rng(2_000_000)
    sampler = ScenarioSampler(load_suite_scenarios(), randomize=True)
    indexes = range(0, len(sampler.base_sources), 3)
    scenarios = [sampler.sample_low_cost(index, rng).replace(n_frames=120) for index in indexes]

    def compute_mean_log_score(factory):
        scores = [evaluate_policy(factory(scenario), scenario, 2_000_000) for scenario in scenarios]
        return np.log(scores).mean()

    learned_score, initial_score = (
        compute_mean_log_score(partial(CandidateScheduler, weight_matrix=matrix))
        for matrix in (
            decode_weight_matrix(find_policy("learned").weights),
            make_initial_weight_matrix(),
        )
    )
    assert learned_score > initial_score
    assert learned_score > compute_mean_log_score(partial(baselines.make, "energy-aware"))


@pytest.mark.parametrize("name", ["wireless-powered", "small"])
def test_neural_beats_simple_baselines_and_its_permuted_features(name):
    scenario = load_scenario(name, n_frames=100)
    weights = find_policy("neural").weights
    names = read_feature_names(weights)
    permuted = [
        attach_feature_names(weights, names | {table: names[table][::-1]})
        for table in ("users", "data")
    ]
    score, *other_scores = (
        evaluate_policy(NeuralScheduler(scenario, variant), scenario, 1_000_000)
        for variant in (weights, *permuted)
    )
    other_scores += [evaluate_baseline(other, scenario) for other in ("random", "round-robin")]
    assert score > max(other_scores)
