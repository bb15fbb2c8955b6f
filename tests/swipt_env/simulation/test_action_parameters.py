"""The action's split and power parameters, under power splitting and time switching."""

import dataclasses
import math

import gymnasium as gym
import numpy as np
import pytest
import reference
from helpers import ENV_ID, collect_steps, compute_rate, decode_observation, make_env
from hypothesis import given
from hypothesis import strategies as st
from scenario_strategies import perfect_csi_fields

from swipt_env import Grouping, Planner, SwiptError, load_scenario

SPLITS = (0, 0.5, 0.75)
POWERS = (1, 0.5)
PARAMETER_FIELDS = {"split_levels": SPLITS, "power_levels": POWERS}
TRAFFIC = {"traffic": "periodic", "bandwidth": 1000, "packet_bits": 90, "packet_interval": 0.1}
parametrize_splitting = pytest.mark.parametrize("splitting", ["power", "time"])


def step_fixed_channel_frame(splitting, **fields):
    """Users 0 and 1 have orthogonal channels, and splits of 1/2 and 3/4. The power is 12 / 2."""
    constants = {"max_power": 13, "harvest_target": 1, "max_harvesters": 1, **PARAMETER_FIELDS}
    constants |= {"channel": np.array([[[[1, 0]], [[0, 1]], [[1, 1]]]]), "splitting": splitting}
    constants |= {"capacity_range": (100, 100), "initial_charge": 0.5, "harvest_efficiency": 0.8}
    constants |= {"harvester": "table", "harvest_curve": [(1, 0.5), (5, 1.5)]}  # (1 + q) / 4
    env = make_env("paper", **(constants | fields))
    env.reset(seed=0)
    return env.step([0, 1, 2, 1, 2, 1])[-1]


@pytest.mark.parametrize(
    ("splitting", "precoder", "snr", "time", "received", "output"),
    [
        ("power", "optimal", [2, 1 / 2], 1, [2, 3 / 2], [3 / 4, 5 / 8]),  # the powers are 4 and 2
        ("power", "rzf", [3 / 2, 3 / 4], 1, [3 / 2, 9 / 4], [5 / 8, 13 / 16]),  # 3 and 3
        ("time", "optimal", [13 / 3, 5 / 3], [1 / 2, 1 / 4], [13 / 6, 5 / 4], [2 / 3, 1 / 2]),
        ("time", "rzf", [3, 3], [1 / 2, 1 / 4], [3 / 2, 9 / 4], [1 / 2, 3 / 4]),
    ],
)
def test_frame_matches_hand_calculation(splitting, precoder, snr, time, received, output):
    info = step_fixed_channel_frame(splitting, precoder=precoder)
    link_rates = np.log2(np.add(1, snr))
    energy_cost = 0.1 * (np.multiply(time, 30 * np.exp(0.75 * link_rates)) + 0.1)
    assert info["rates"][:2] == pytest.approx(time * link_rates)
    assert info["received_power"] == pytest.approx([*received, 6])
    assert info["harvested"][:2] == pytest.approx(0.8 * np.array(output))
    assert info["battery"][:2] == pytest.approx(50 - energy_cost + 0.08 * np.array(output))
    assert info["transmit_power"] == pytest.approx(6)


def test_time_switching_with_binding_battery_or_cap():
    low_battery_fields = {
        "initial_charge": 0.02,
        "precoder": "rzf",
    }  # 2 units, for links of 2 bit/s/Hz
    info = step_fixed_channel_frame("time", **low_battery_fields)
    assert info["rates"][0] == pytest.approx(2 / (0.1 * (15 * math.exp(1.5) + 0.1)))
    assert info["battery"][0] == pytest.approx(0.04)
    info = step_fixed_channel_frame("time", **low_battery_fields, battery_limit="rate_cap")
    assert info["rates"][:2] == pytest.approx(np.log([19.9 / 15, 19.9 / 7.5]) / [1.5, 3])
    info = step_fixed_channel_frame("time", rate_limit=1)  # the minimum power for that is 1 each
    assert [*info["rates"], info["transmit_power"]] == pytest.approx([0.5, 0.25, 0, 2], rel=1e-5)
    assert step_fixed_channel_frame("time", harvest_target=20)["transmit_power"] == 0  # an outage


@parametrize_splitting
@pytest.mark.parametrize(
    "fields",
    [{}, {"rate_limit": 2.5}, TRAFFIC, {"battery_limit": "rate_cap", "capacity_range": (0.3, 0.3)}],
)
def test_rates_match_cvxpy(splitting, fields):
    env = make_env(
        "small",
        **PARAMETER_FIELDS,
        **fields,
        splitting=splitting,
        harvest_target=12.5,
        initial_charge=1,
    )
    env.reset(seed=2)
    state = decode_observation(env, env.step([8] * 4)[0])  # so that packets are queued
    grouping = Grouping([0, 1], [3, 5], splits=[1, 2], power=1)
    info = env.step(grouping.to_action(env.unwrapped.scenario))[-1]
    decoder_fractions = np.array([0.5, 0.25])
    ones = np.ones(2)
    power, time = (decoder_fractions, ones) if splitting == "power" else (ones, decoder_fractions)
    caps = None
    if "rate_limit" in fields:
        caps = 2.5 * ones
    elif "traffic" in fields:
        caps = 0.9 / time
    elif fields:
        caps = np.log((3 - 0.1) / time) / 0.75
    decoder_channels = state.channel[:2] * power[:, None, None] ** 0.5
    optimum = reference.compute_optimal_rate(
        decoder_channels, state.channel[[3, 5]], 5, [12.5] * 2, time, caps, True
    )
    assert info["feasible"]
    assert info["sum_rate"] == pytest.approx(optimum.value, rel=1e-5)
    assert info["received_power"][[3, 5]].min() == pytest.approx(12.5, rel=1e-4)  # a target binds
    assert env.unwrapped.allocation.rates * time == pytest.approx(info["rates"][:2], rel=1e-5)
    assert info["transmit_power"] <= 5 * (1 + 1e-6)


@parametrize_splitting
@pytest.mark.parametrize("precoder", ["optimal", "rzf"])
def test_split_applies_to_true_channel_under_imperfect_csi(splitting, precoder):
    env = make_env(**PARAMETER_FIELDS, splitting=splitting, estimation_error=0.1, precoder=precoder)
    initial_battery = env.reset(seed=1)[1]["battery"][:3]
    perfect_csi_env = make_env()
    true_channel = decode_observation(perfect_csi_env, perfect_csi_env.reset(seed=1)[0]).channel[:3]
    grouping = Grouping([0, 1, 2], splits=[2, 0, 1], power=1)
    info = env.step(grouping.to_action(env.unwrapped.scenario))[-1]
    allocation = env.unwrapped.allocation
    split = np.array([0.75, 0, 0.5])
    ones = np.ones(3)
    power, time = (1 - split, ones) if splitting == "power" else (ones, 1 - split)
    total_covariance = allocation.transmit_covariance
    decoder_channels = true_channel * power[:, None, None] ** 0.5
    pairs = zip(decoder_channels, allocation.covariances, strict=True)
    link_rates = np.array(
        [
            compute_rate(h, total_covariance) - compute_rate(h, total_covariance - covariance)
            for h, covariance in pairs
        ]
    )
    received = (
        split * np.einsum("kra,ab,krb->k", true_channel, total_covariance, true_channel.conj()).real
    )
    energy_cost = 0.1 * (time * np.exp(0.75 * link_rates) + 0.1)
    assert info["rates"][:3] == pytest.approx(time * link_rates)
    assert info["battery"][:3] - initial_battery == pytest.approx(0.1 * received - energy_cost)
    assert [info["transmit_power"], np.trace(total_covariance).real] == pytest.approx([5, 5])


@given(
    st.integers(0, 2**32),
    perfect_csi_fields,
    st.sampled_from(["power", "time"]),
    st.sampled_from([{}, {"precoder": "rzf"}, {"estimation_error": 0.2}]),
)
def test_constant_parameter_entries_match_fixed_fields(seed, fields, splitting, extra_fields):
    rng = np.random.default_rng(seed)
    fields = fields | extra_fields | {"splitting": splitting}
    split_indexes = rng.integers(1, 3, fields["n_users"])
    selectable_env = make_env(**fields, **PARAMETER_FIELDS)
    fixed_env = make_env(**fields, power_split=np.take(SPLITS, split_indexes), power_levels=0.5)
    scenario = selectable_env.unwrapped.scenario
    obs = selectable_env.reset(seed=seed)[0]
    fixed_env.reset(seed=seed)
    fixed_env.action_space.seed(seed)
    for _ in range(5):
        action = fixed_env.action_space.sample()
        base_grouping = Grouping.from_action(action, fixed_env.unwrapped.scenario)
        grouping = dataclasses.replace(
            base_grouping, splits=split_indexes[list(base_grouping.info)], power=1
        )
        planned = Planner(selectable_env).evaluate(
            decode_observation(selectable_env, obs), [grouping]
        )
        obs, *_, info = step = selectable_env.step(grouping.to_action(scenario))
        np.testing.assert_equal(step, fixed_env.step(action))
        assert Grouping.from_action(grouping.to_action(scenario), scenario) == grouping
        if "estimation_error" not in fields and "objective" not in fields:
            assert planned.sum_rate[0] == pytest.approx(info["sum_rate"], rel=1e-2, abs=1e-3)
            assert planned.transmit_power[0] == pytest.approx(info["transmit_power"], rel=1e-2)


def test_power_level_lowers_budget_and_keeps_targets():
    half_power_env = make_env(power_levels=0.5, harvest_target=9)
    low_budget_env = make_env(max_power=6, harvest_target=9)
    for actual, expected in zip(
        collect_steps(half_power_env, 5), collect_steps(low_budget_env, 5), strict=True
    ):
        np.testing.assert_array_equal(actual[-1]["battery"], expected[-1]["battery"])
        assert actual[-1].keys() - expected[-1].keys() == {"transmit_power"}
    envs = make_env("wireless-powered", power_levels=0.5), make_env("wireless-powered")
    np.testing.assert_equal(*(env.reset(seed=0)[0] for env in envs))


def test_custom_precoder_is_limited_to_selected_power():
    def make_fixed_power_beam(info_channels, harvest_channels, power, targets, weights):
        assert (power, weights.tolist()) in ((10, [0.25]), (5, [0.25]))
        return [6**0.5 * np.eye(4, 1)]

    env = make_env("small", **PARAMETER_FIELDS, splitting="time", precoder=make_fixed_power_beam)
    env.reset(seed=0)
    with pytest.raises(SwiptError, match=r"1\.2 times the power budget"):
        env.step([0, 8, 8, 8, 2, 0, 1])
    assert env.step([0, 8, 8, 8, 2, 0, 0])[-1]["transmit_power"] == pytest.approx(6)


def test_planner_uses_default_parameters_under_time_switching():
    fields = {"power_split": (0.5, 0.75) * 4, "split_levels": SPLITS, "power_levels": (0.2, 0.6)}
    env = make_env("small", **fields, splitting="time")
    planner = Planner(env)
    state = decode_observation(env, env.reset(seed=0)[0])
    info = env.step([1, 2, 8, 8])[-1]
    assert planner.with_each(state, [1])[2] == pytest.approx(info["rates"][1:3])
    incident_power = planner.received_power(state, [1, 2])[1:3]
    assert incident_power * [0.75, 0.5] == pytest.approx(info["received_power"][1:3])
    assert info["transmit_power"] == pytest.approx(6)


@pytest.mark.parametrize("precoder", ["optimal", "rzf"])
def test_vector_env_matches_single_envs(precoder):
    fields = {"scenario": "sensors", "splitting": "time", "precoder": precoder, **PARAMETER_FIELDS}
    vector_results, single_results = (
        [(step[-1]["battery"], step[-1]["transmit_power"]) for step in collect_steps(envs, 5)]
        for envs in (gym.make_vec(ENV_ID, 3, mode, **fields) for mode in (None, "sync"))
    )
    np.testing.assert_equal(vector_results, single_results)


def test_action_layout_and_defaults():
    fields = {"target_levels": (0, 1), "power_split": (0, 0.75) * 4, "power_levels": (0.5, 1)}
    env = make_env("small", **fields, split_levels=SPLITS)
    scenario = env.unwrapped.scenario
    assert env.action_space.nvec.tolist() == [9] * 4 + [2, 2, 3, 3, 2]
    full_grouping = Grouping([1, 0], [2], [1], splits=[2, 0], power=1)
    assert Grouping([1, 0], [2]).to_action(scenario).tolist() == [1, 0, 2, 8, 1, 1, 2, 0, 1]
    for length in (4, 6, 8, 9):
        assert (
            Grouping.from_action(full_grouping.to_action(scenario)[:length], scenario)
            == full_grouping
        )
    assert Grouping.from_action([1, 1, 8, 2, 0, 1, 1, 2, 0], scenario).splits == (1,)
    for single_value_fields in ({}, {"split_levels": 0.3, "power_levels": [0.5]}):
        action = Grouping([1], splits=[0], power=0).to_action(
            load_scenario("small", **single_value_fields)
        )
        assert action.tolist() == [1, 8, 8, 8]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([0, 1, 8, 8, 3, 0, 0], r"slot 4 .* \[0, 2\], got 3"),
        ([0, 1, 8, 8, 0, math.nan], "slot 5 .* got nan"),
        ([0, 1, 8, 8, 0, 0, 0.5], "slot 6 .* got 0.5"),
        ([0, 1, 8, 8, 0, 0, -1], "slot 6 .* got -1"),
        ([0, 1, 8, 8, 0], r"shape \(6,\), got \(5,\)"),
        ({"splits": [3]}, "below 3 for split_levels"),
        ({"splits": [0, 0]}, "splits has 2 entries for 1"),
        ({"splits": [0.5]}, "splits must .* got 0.5"),
        ({"power": 2}, "below 2 for power_levels"),
        ({"power": 0.5}, "power must .* got 0.5"),
        ({"power": [0]}, r"power must .* got \[0\]"),
    ],
)
def test_invalid_index_raises_and_keeps_state(action, message):
    env = make_env("small", **PARAMETER_FIELDS)
    reference_env = make_env("small", **PARAMETER_FIELDS)
    env.reset(seed=0)
    reference_env.reset(seed=0)
    scenario = env.unwrapped.scenario
    with pytest.raises(SwiptError, match=message):
        env.step(Grouping([0], **action).to_action(scenario) if type(action) is dict else action)
    np.testing.assert_equal(env.step([0, 1, 8, 8]), reference_env.step([0, 1, 8, 8]))


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("split_levels", [(0, 1), -0.1, math.nan, (), (0.5, 0.5), [[0.5]], True]),
        ("power_levels", [(0, 1), 1.1, math.nan, (), (1, 1), 1e-300, np.linspace(0.1, 1, 65)]),
        ("splitting", ["antenna", None]),
    ],
)
def test_invalid_field_error_names_the_field(field, values):
    for value in values:
        with pytest.raises(SwiptError, match=field):
            load_scenario("small", **{field: value})


def test_fractions_accept_units_and_time_switching_requires_split():
    scenario = load_scenario("small", split_levels=[0, "50 %"], power_levels="-10 dB")
    assert scenario.split_levels + scenario.power_levels == pytest.approx([0, 0.5, 0.1])
    with pytest.raises(SwiptError, match="splitting has no effect"):
        load_scenario("small", splitting="time")
