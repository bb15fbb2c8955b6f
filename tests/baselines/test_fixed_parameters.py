"""The baselines' options `split` and `power`, and the schedulers under time switching."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_ID, collect_steps, decode_observation, make_env

import agents
import baselines
from swipt_bench import benchmark
from swipt_env import Grouping, Planner, SwiptError

LEVEL_FIELDS = {"split_levels": (0, 0.4, 0.8), "power_levels": (0.5, 1)}
NAMES = ["lb-dhs", "lb-chs", "random", "exhaustive", "energy-aware", "max-weight"]
NAMES += ["max-rate", "sus", "earliest-deadline", "uniform"]


def collect_batteries(env, frame_count, policy):
    return [step[4]["battery"] for step in collect_steps(env, frame_count, policy=policy)]


@pytest.mark.parametrize("splitting", ["power", "time"])
@pytest.mark.parametrize("name", NAMES)
def test_fixed_options_are_equivalent_to_scenario_constants(name, splitting):
    fields = {"splitting": splitting, "harvest_target": 8, "initial_charge": 0.3}
    env = make_env("small", **fields, **LEVEL_FIELDS)
    constant_env = make_env("small", **fields, power_split=0.8, max_power=6)
    actual = collect_batteries(env, 6, baselines.make(name, env, split=0.8, power=0.5))
    expected = collect_batteries(constant_env, 6, baselines.make(name, constant_env))
    np.testing.assert_equal(actual, expected)
    assert {"split", "power"} <= {*baselines.list_options(name)}


def test_each_env_of_batch_has_independent_generator():
    envs = gym.make_vec(ENV_ID, 2, **LEVEL_FIELDS)
    actions = baselines.make("uniform", envs, split=0.4)(envs.reset(seed=0)[0])
    assert envs.action_space.contains(actions)
    assert actions[0].tolist() != actions[1].tolist()


@pytest.mark.parametrize(
    ("fields", "option", "value"),
    [
        (LEVEL_FIELDS, "split", 1),
        (LEVEL_FIELDS, "power", True),
        (LEVEL_FIELDS, "power", "0.5"),
        ({}, "split", 0.4),
    ],
)
def test_unlisted_value_raises(fields, option, value):
    with pytest.raises(SwiptError, match=f"{option} must be one of the scenario's {option}_levels"):
        baselines.make("sus", make_env("small", **fields), **{option: value})


@pytest.mark.parametrize("name", ["energy-aware", "max-weight", "learned", "max-rate", "all-dhs"])
def test_schedulers_account_for_time_switching(name):
    # User 0 decodes for a third of the frame at 6 bit/s/Hz, or for all of it at 4.4.
    fields = {"channel": np.array([[[[2.5]], [[1]]]]), "max_harvesters": 0, "decode_c1": 0}
    for splitting, expected_roles in (("power", [1, 0]), ("time", [0, 1])):
        env = make_env(**fields, power_split=(2 / 3, 0), splitting=splitting, initial_charge=1)
        policy = agents.load(name, env) if name == "learned" else baselines.make(name, env)
        assert collect_steps(env, 1, policy=policy)[0][4]["roles"].tolist() == expected_roles


@pytest.mark.parametrize("fields", [{}, {"rate_limit": 3}])
def test_exhaustive_is_optimal_under_time_switching(fields):
    fields = fields | {"n_users": 5, "max_harvesters": 1, "initial_charge": 1, "decode_c1": 0}
    env = make_env("small", **fields, splitting="time", power_split=np.linspace(0, 0.8, 5))
    planner = Planner(env)
    policy = baselines.make("exhaustive", env)
    groupings = [
        Grouping(users[1:], users[:1])
        for size in (2, 3)
        for users in itertools.permutations(range(5), size)
    ]
    for obs, *_ in collect_steps(env, 3, policy=policy):
        state = decode_observation(env, obs)
        sums = planner.evaluate(state, [policy.decide(state), *groupings]).rates @ state.weights
        assert sums[0] == pytest.approx(sums.max(), rel=1e-5)


@pytest.mark.parametrize("name", ["learned", "learned-calibrated"])
def test_learned_schedulers_use_default_split_and_power(name):
    actual, expected = (
        collect_batteries(env, 3, agents.load(name, env))
        for env in (make_env(**LEVEL_FIELDS, power_split=0.4), make_env(power_split=0.4))
    )
    np.testing.assert_equal(actual, expected)


def test_transmit_power_is_scored_only_with_power_levels():
    def compute_summary(policy, **fields):
        fields |= {"n_frames": 3, "max_harvesters": 0}
        return benchmark("small", policy, 1, overrides=fields, workers=1).summary()[0]

    summary = compute_summary("lb-dhs:power=0.5", **LEVEL_FIELDS)
    assert summary["transmit_power"] == pytest.approx(5)
    assert "transmit_power" not in compute_summary("lb-dhs")
