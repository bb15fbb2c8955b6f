"""Fixed power splitting at the data users."""

import math

import gymnasium as gym
import numpy as np
import pytest
import reference
from helpers import ENV_ID, collect_steps, compute_rate, decode_observation, make_env
from hypothesis import given, settings
from hypothesis import strategies as st
from scenario_strategies import perfect_csi_fields

import agents
import baselines
from swipt_env import Grouping, SwiptError, load_scenario

# Users 0 and 1 receive from one transmit antenna each, and user 2 from both.
CHANNEL = np.array([[[[1, 0]], [[0, 1]], [[1, 1]]]])
LOGISTIC = {"harvest_saturation": 4, "harvest_steepness": 0.5, "harvest_midpoint": 3}
DECODING_ENERGY = 0.1 * (30 * math.exp(0.75) + 0.1)  # of a frame at 1 bit/s/Hz


def step_fixed_channel_frame(**fields):
    """P = 6 splits 3 + 3. A third of each reaches the decoder, so both rates are 1."""
    constants = {"max_power": 7, "harvest_target": 1, "max_harvesters": 1, "channel": CHANNEL}
    constants |= {"capacity_range": (100, 100), "initial_charge": 0.5, "power_split": 2 / 3}
    env = make_env("paper", **(constants | fields))
    env.reset(seed=0)
    return env.step([0, 1, 2])[-1]


@pytest.mark.parametrize("precoder", ["optimal", "rzf", "mrt"])
@pytest.mark.parametrize(
    ("fields", "output"),
    [
        ({"harvest_efficiency": 0.5}, 1),
        ({"harvester": "table", "harvest_curve": [(1, 0.2), (3, 1)]}, 0.6),
        ({"harvester": "logistic", **LOGISTIC}, 4 * (1 - math.exp(-1)) / (1 + math.exp(0.5))),
    ],
)
def test_frame_matches_hand_calculation(precoder, fields, output):
    info = step_fixed_channel_frame(precoder=precoder, **fields)
    assert info["rates"] == pytest.approx([1, 1, 0])
    assert info["received_power"] == pytest.approx([2, 2, 6])  # a harvester has no split
    assert info["harvested"][:2] == pytest.approx([output] * 2)
    assert info["battery"][:2] == pytest.approx([50 - DECODING_ENERGY + 0.1 * output] * 2)


def test_decoding_precedes_harvesting_and_capacity_clips():
    info = step_fixed_channel_frame(initial_charge=0.01)
    assert (info["rates"][0], info["battery"][0]) == pytest.approx((1 / DECODING_ENERGY, 0.2))
    assert step_fixed_channel_frame(initial_charge=1, decode_c1=0)["battery"].tolist() == [100] * 3
    assert step_fixed_channel_frame(harvest_target=100)["battery"].tolist() == [50] * 3  # an outage


@pytest.mark.parametrize("cap", [None, 2.5])
def test_rates_match_cvxpy_on_scaled_channels(cap):
    split = np.array([0.2, 0.7, 0.5, 0.9] * 2)
    env = make_env("small", power_split=split, harvest_target=22, rate_limit=cap, n_rx=(1, 2) * 4)
    state = decode_observation(env, env.reset(seed=2)[0])
    info = env.step(Grouping([0, 1], [3, 5]).to_action(env.unwrapped.scenario))[-1]
    decoder_channels = [(1 - split[k]) ** 0.5 * state.channel[k, : k + 1] for k in (0, 1)]
    caps = cap and [cap] * 2
    optimum = reference.compute_optimal_rate(
        decoder_channels, state.channel[[3, 5]], 10, [22, 22], [1, 1], caps, True
    )
    assert info["sum_rate"] == pytest.approx(optimum.value, rel=1e-5)
    assert info["received_power"][[3, 5]].min() == pytest.approx(22, rel=1e-4)  # a target binds
    assert env.unwrapped.allocation.rates == pytest.approx(info["rates"][:2])


@settings(max_examples=60)
@given(
    st.integers(0, 2**32),
    perfect_csi_fields,
    st.sampled_from(["optimal", "rzf", "mrt"]),
    st.sampled_from([0, 0.2]),
)
def test_harvested_energy_is_at_most_incident_energy(seed, fields, precoder, error):
    split = np.random.default_rng(seed).choice([0, 0.3, 0.999], fields["n_users"])
    env = make_env(**fields, power_split=split, precoder=precoder, estimation_error=error)
    perfect_csi_env = make_env(**fields)
    scenario = env.unwrapped.scenario
    previous_battery = env.reset(seed=seed)[1]["battery"]
    true_obs = perfect_csi_env.reset(seed=seed)[0]
    env.action_space.seed(seed)
    for _ in range(6):
        true_channel = decode_observation(perfect_csi_env, true_obs).channel
        action = env.action_space.sample()
        (obs, *_, info) = env.step(action)
        true_obs = perfect_csi_env.step(action)[0]
        allocation = env.unwrapped.allocation
        total_covariance = allocation.transmit_covariance
        incident_power = np.einsum(
            "kra,ab,krb->k", true_channel, total_covariance, true_channel.conj()
        ).real
        harvested_fraction = np.choose(info["roles"], [0, split, 1])
        np.testing.assert_allclose(
            info["received_power"], harvested_fraction * incident_power, 1e-6, 1e-12
        )
        assert np.all(info["harvested"] <= info["received_power"])
        assert np.all(info["battery"] <= previous_battery + 0.1 * info["harvested"])
        assert env.observation_space.contains(obs)
        for k, covariance in zip(
            Grouping.from_action(action, scenario).info, allocation.covariances, strict=True
        ):
            decoder_channels = true_channel[k] * ((1 - split[k]) / scenario.noise_power) ** 0.5
            assert (
                info["rates"][k]
                <= compute_rate(decoder_channels, total_covariance)
                - compute_rate(decoder_channels, total_covariance - covariance)
                + 1e-6
            )
        previous_battery = info["battery"]


@pytest.mark.parametrize("precoder", ["optimal", "rzf"])
def test_split_applies_to_true_channel_under_imperfect_csi(precoder):
    env = make_env(power_split=0.6, estimation_error=0.1, precoder=precoder)
    perfect_csi_env = make_env()
    env.reset(seed=1)
    decoder_channels = (
        0.4**0.5 * decode_observation(perfect_csi_env, perfect_csi_env.reset(seed=1)[0]).channel
    )
    info = env.step([0, 1, 2] + [30] * 5)[-1]
    allocation = env.unwrapped.allocation
    total_covariance = allocation.transmit_covariance
    pairs = zip(decoder_channels[:3], allocation.covariances, strict=True)
    assert info["rates"][:3] == pytest.approx(
        [
            compute_rate(h, total_covariance) - compute_rate(h, total_covariance - covariance)
            for h, covariance in pairs
        ]
    )


def test_vector_env_matches_single_envs():
    vector_results, single_results = (
        [step[-1]["battery"] for step in collect_steps(envs, 5)]
        for mode in (None, "sync")
        for envs in [gym.make_vec(ENV_ID, 2, mode, scenario="sensors", power_split=0.5)]
    )
    np.testing.assert_array_equal(vector_results, single_results)


@pytest.mark.parametrize("name", ["energy-aware", "max-weight", "learned"])
def test_utility_schedulers_use_split_rates(name):
    # User 0 has twice the gain of user 1, but decodes from only a tenth of it.
    fields = {"channel": np.array([[[[2**0.5]], [[1]]]]), "max_harvesters": 0, "decode_c1": 0}
    for split, expected_roles in ((0, [1, 0]), ((0.9, 0), [0, 1])):
        env = make_env(**fields, power_split=split, capacity_range=(100, 100), initial_charge=1)
        policy = agents.load(name, env) if name == "learned" else baselines.make(name, env)
        assert collect_steps(env, 1, policy=policy)[0][-1]["roles"].tolist() == expected_roles


def test_energy_aware_values_split_energy():
    # Both decoders have the same gain. User 1 also has a power of 10 at its harvester.
    fields = {"channel": np.array([[[[1.01]], [[2**0.5]]]]), "max_harvesters": 0}
    fields |= {"power_split": (0, 0.5), "capacity_range": (30, 30), "n_frames": 10}
    for efficiency, expected_roles in ((0, [1, 0]), (1, [0, 1])):
        env = make_env(**fields, harvest_efficiency=efficiency)
        policy = baselines.make("energy-aware", env)
        assert collect_steps(env, 1, policy=policy)[0][-1]["roles"].tolist() == expected_roles


def test_larger_split_trades_rate_for_energy():
    rates = []
    energies = []
    for split in (0, 0.3, 0.6, 0.9):
        env = make_env("room", power_split=split, initial_charge=1)
        env.reset(seed=0)
        # The groupings are fixed, since a scheduler would choose others at each split.
        infos = [env.step(Grouping([k]).to_action(env.unwrapped.scenario))[-1] for k in range(20)]
        rates.append(sum(info["sum_rate"] for info in infos))
        energies.append(sum(info["harvested"].sum() for info in infos))
    assert np.all(np.diff(rates) < 0)
    assert np.all(np.diff(energies) > 0)


@pytest.mark.parametrize("split", [1, -0.1, math.nan, (0.5, 0.5), "100 %", None, (0.5,) * 7 + (1,)])
def test_split_outside_unit_interval_raises(split):
    assert load_scenario("small", power_split="20 %").power_split == 0.2
    with pytest.raises(SwiptError, match="power_split"):
        load_scenario("small", power_split=split)
