"""The performance of the shipped network, on a validation seed."""

import numpy as np
import pytest
from helpers import collect_steps, make_env

import agents
import baselines
from agents.neural.features import SIZE_DEPENDENT
from agents.neural.inference import LookaheadScheduler, read_feature_names
from agents.neural.lookahead import get_value_shapes
from agents.neural.lookahead_training import OutcomeValueTrainer
from agents.storage import find_policy

SEED = 1_000_100


def compute_return(env, policy, frame_count):
    return sum(step[1] for step in collect_steps(env, frame_count, SEED, policy))


@pytest.mark.parametrize("scenario", ["paper", "room"])
def test_trained_value_function_beats_the_greedy_policy_and_a_random_function(scenario):
    env = make_env(scenario, n_frames=60)
    weights = find_policy("neural").weights
    shapes = get_value_shapes(len(read_feature_names(weights)["users"]))
    rng = np.random.default_rng(0)
    random_function = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    trained_return = compute_return(env, LookaheadScheduler(env, weights, 16), 60)
    for policy in (
        agents.load("neural", env),
        LookaheadScheduler(env, weights | random_function, 16),
    ):
        assert trained_return > 1.02 * compute_return(env, policy, 60)


def test_untrained_value_function_selects_the_greedy_action():
    env = make_env("paper")
    weights = find_policy("neural").weights
    feature_count = len(read_feature_names(weights)["users"])
    untrained = OutcomeValueTrainer(feature_count, np.random.default_rng(0)).get_weights()
    actual = compute_return(env, LookaheadScheduler(env, weights | untrained, 16), 20)
    assert actual == pytest.approx(compute_return(env, agents.load("neural", env), 20))


def test_batteries_discharge_evenly_where_decoding_is_costly():
    env = make_env("paper", n_frames=450)
    steps = collect_steps(env, 450, SEED, agents.load("neural", env))
    mean_rate_by_third = np.reshape([step[1] for step in steps], (3, -1)).mean(1)
    assert mean_rate_by_third == pytest.approx(mean_rate_by_third.mean(), rel=0.2)
    assert steps[-1][-1]["battery"].mean() < 0.15 * steps[0][-1]["battery"].mean()


def test_no_feature_depends_on_the_array_size():
    for names in read_feature_names(find_policy("neural").weights).values():
        assert not set(names) & set(SIZE_DEPENDENT)


def test_network_generalizes_to_four_times_the_antennas():
    env = make_env("sensors", n_tx=32)
    baseline_return = compute_return(env, baselines.make("energy-aware", env), 60)
    assert compute_return(env, agents.load("neural", env), 60) > 0.8 * baseline_return > 0


def test_users_with_a_split_and_low_batteries_are_served():
    env = make_env("room", n_frames=200, max_harvesters=0, initial_charge=0.02, power_split=0.9)
    baseline_return = compute_return(env, baselines.make("max-rate", env), 200)
    assert compute_return(env, agents.load("neural", env), 200) > 0.5 * baseline_return > 0
