"""One frame of the simulator, against hand calculations and the solver."""

import math

import numpy as np
import pytest
from helpers import collect_steps, compute_rate, decode_observation, make_env
from hypothesis import given
from hypothesis import strategies as st

import swipt_env
from swipt_env import Grouping, SwiptError

# Users 0 and 1 receive from one transmit antenna each, user 2 from both, and user 3 from none.
CHANNEL = np.array([[[[1, 0]], [[0, 1]], [[1, 1]], [[0, 0]]]])
ACTION = [0, 1, 2]


def make_fixed_channel_env(**fields):
    constants = {"max_power": 7, "harvest_target": 1, "max_harvesters": 1, "channel": CHANNEL}
    constants |= {"capacity_range": (100, 100), "initial_charge": 0.5}
    env = make_env("paper", **(constants | fields))
    env.reset(seed=0)
    return env


def test_frame_matches_hand_calculation():
    # P = 6 splits 3 + 3, so both rates are 2 and the harvester receives 6.
    env = make_fixed_channel_env(harvest_efficiency=0.5)
    obs, reward, *_, info = env.step(ACTION)
    cost = 0.1 * (30 * math.exp(0.75 * 2) + 0.1)
    assert reward == pytest.approx(4)
    assert info["rates"] == pytest.approx([2, 2, 0, 0])
    assert info["received_power"] == pytest.approx([0, 0, 6, 0])
    assert info["harvested"] == pytest.approx([0, 0, 3, 0])
    assert info["battery"] == pytest.approx([50 - cost, 50 - cost, 50 + 0.1 * (3 - 0.1), 50])
    assert info["roles"].tolist() == [1, 1, 2, 0]
    assert decode_observation(env, obs).average_rate == pytest.approx([1.2, 1.2, 0.8, 0.8])

    # Weights 1/1.2 and 1/0.8 with gains 1 and 1/2 after nulling user 2: water level 4.32.
    info = env.step([0, 2, 4])[-1]
    water_level = (6 + 2 + 1) / (1 / 1.2 + 1 / 0.8)
    assert info["rates"] == pytest.approx(
        [math.log2(water_level / 1.2 / 2), 0, math.log2(water_level / 0.8), 0]
    )


def test_low_battery_decodes_for_part_of_frame():
    info = make_fixed_channel_env(initial_charge=0.05).step(ACTION)[-1]
    time_fraction = 5 / (0.1 * (30 * math.exp(1.5) + 0.1))
    assert info["rates"][:2] == pytest.approx([2 * time_fraction] * 2)
    assert info["battery"][:2].tolist() == [0, 0]
    assert info["received_power"][2] == pytest.approx(6)


def test_rate_cap_depletes_battery_at_minimum_power():
    info = make_fixed_channel_env(initial_charge=0.05, battery_limit="rate_cap").step(ACTION)[-1]
    cap = math.log((5 / 0.1 - 0.1) / 30) / 0.75
    assert info["rates"][:2] == pytest.approx([cap, cap])
    assert info["battery"][:2] == pytest.approx([0, 0], abs=1e-9)
    assert info["received_power"][2] == pytest.approx(2 * (2**cap - 1))


def test_rate_cap_is_clamped_at_zero():
    info = make_fixed_channel_env(initial_charge=0.02, battery_limit="rate_cap").step(ACTION)[-1]
    assert not info["rates"].any()
    assert info["received_power"][2] == pytest.approx(1)


def test_linear_decoder_energy():
    info = make_fixed_channel_env(decoder="linear").step(ACTION)[-1]
    assert info["battery"][0] == pytest.approx(50 - 0.1 * (30 * 2 + 0.1))


def test_logistic_harvester_output():
    curve = {"harvest_saturation": 4, "harvest_steepness": 0.5, "harvest_midpoint": 5}
    info = make_fixed_channel_env(harvester="logistic", **curve).step(ACTION)[-1]
    logistic_output = 4 / (1 + math.exp(-0.5 * (6 - 5)))
    offset = 1 / (1 + math.exp(0.5 * 5))
    assert info["harvested"][2] == pytest.approx((logistic_output - 4 * offset) / (1 - offset))


def test_logistic_efficiency_above_one_raises():
    curve = {"harvest_saturation": 0.02, "harvest_steepness": 6400, "harvest_midpoint": 0.003}
    with pytest.raises(SwiptError, match=r"efficiency must be at most 1, but is 5\.\d+"):
        make_env(harvester="logistic", **curve)


def test_battery_is_clipped_at_capacity():
    assert make_fixed_channel_env(initial_charge=1).step(ACTION)[-1]["battery"][2] == 100


def test_outage_keeps_batteries_and_decays_averages():
    env = make_fixed_channel_env(harvest_target=7)
    obs, reward, *_, info = env.step(ACTION)
    assert (reward, info["feasible"], info["status"]) == (0, False, "infeasible")
    assert info["battery"].tolist() == [50] * 4
    assert decode_observation(env, obs).average_rate == pytest.approx([0.8] * 4)


def test_relax_reports_target_scale():
    info = make_fixed_channel_env(harvest_target=12, on_infeasible="relax").step(ACTION)[-1]
    assert (info["feasible"], info["status"]) == (False, "relaxed")
    assert info["target_scale"] == pytest.approx(0.95 * 6 / 12)
    assert info["sum_rate"] == pytest.approx(4)


def test_target_is_met_exactly_without_data_users():
    info = make_fixed_channel_env().step([4, 4, 2])[-1]
    assert info["received_power"] == pytest.approx([0, 0, 1, 0])


def test_zero_channel_has_zero_rate_and_decoding_cost():
    info = make_fixed_channel_env().step([0, 3, 4])[-1]
    assert info["rates"] == pytest.approx([math.log2(7), 0, 0, 0])
    assert info["battery"][3] == pytest.approx(50 - 0.1 * 30.1)


def test_average_rate_is_clamped_at_minimum():
    env = make_fixed_channel_env()
    for _ in range(70):
        obs = env.step([4, 4, 4])[0]
    assert decode_observation(env, obs).average_rate == pytest.approx([1e-6] * 4)


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        ("weighted_sum_rate", math.log2(7) * 0.8 / 1.2),
        ("proportional_fair", np.log([0.96 + math.log2(7) / 5, 0.96, 0.64, 0.64]).mean()),
        (lambda outcome: outcome.roles.sum(), 1),
    ],
)
def test_reward_matches_hand_calculation(reward, expected):
    env = make_fixed_channel_env(reward=reward)
    env.step(ACTION)
    assert env.step([0, 4, 4])[1] == pytest.approx(expected)


@pytest.mark.parametrize("fields", [{}, {"n_rx": (1, 2, 3) * 10}, {"far_distance": 3}])
def test_step_solves_the_observed_channel(fields):
    env = make_env(**fields)
    obs, _ = env.reset(seed=3)
    env.action_space.seed(3)
    for _ in range(80):
        action = env.action_space.sample()
        state = decode_observation(env, obs)
        grouping = Grouping.from_action(action, env.unwrapped.scenario)
        data_users = list(grouping.info)
        harvesters = list(grouping.harvest)
        expected = swipt_env.allocate(
            state.channel[data_users], state.channel[harvesters], 10, 25, state.weights[data_users]
        )
        obs, *_, info = env.step(action)
        assert info["status"] == expected.status == env.unwrapped.allocation.status
        assert info["rates"][data_users] == pytest.approx(expected.rates, abs=1e-4)
        assert info["rates"][data_users] == pytest.approx(env.unwrapped.allocation.rates, abs=1e-9)


def test_results_use_true_channel_under_imperfect_csi():
    imperfect_csi_env, perfect_csi_env = (
        make_env(harvest_target=15, estimation_error=error) for error in (0.1, 0)
    )
    imperfect_csi_env.reset(seed=1)
    true_channel = decode_observation(perfect_csi_env, perfect_csi_env.reset(seed=1)[0]).channel
    info = imperfect_csi_env.step([0, 1, 2, 30, 3, 4, 30, 30])[-1]
    allocation = imperfect_csi_env.unwrapped.allocation
    total_covariance = allocation.transmit_covariance
    rates = [
        compute_rate(true_channel[i], total_covariance)
        - compute_rate(true_channel[i], total_covariance - allocation.covariances[i])
        for i in range(3)
    ]
    assert info["rates"][:3] == pytest.approx(rates)
    assert sum(rates) < allocation.rates.sum() - 1
    powers = [
        np.trace(channel @ total_covariance @ channel.conj().T).real
        for channel in true_channel[3:5]
    ]
    assert info["received_power"][3:5] == pytest.approx(powers)


def test_vanishing_estimation_error_matches_perfect_csi():
    default_rewards, zero_error_rewards, small_error_rewards = (
        [step[1] for step in collect_steps(make_env(**fields), 60)]
        for fields in ({}, {"estimation_error": 0}, {"estimation_error": 1e-14})
    )
    assert zero_error_rewards == default_rewards
    assert small_error_rewards == pytest.approx(default_rewards, abs=1e-3)


@given(
    st.integers(0, 2**64 - 1),
    st.fixed_dictionaries(
        {
            "n_users": st.integers(1, 9),
            "n_tx": st.integers(1, 5),
            "n_rx": st.integers(1, 3),
            "max_harvesters": st.integers(0, 3),
            "harvest_target": st.sampled_from([0, 3, 40]),
            "initial_charge": st.sampled_from([0, 0.1, 1]),
            "on_infeasible": st.sampled_from(["outage", "relax"]),
            "battery_limit": st.sampled_from(["duty_cycle", "rate_cap"]),
            "decoder": st.sampled_from(["exponential", "linear"]),
            "estimation_error": st.sampled_from([0, 0.2]),
            "rician_k": st.sampled_from([0, 1e3]),
        }
    ),
)
def test_random_scenarios_conserve_energy_and_stay_in_space(seed, fields):
    env = make_env(capacity_range=(1, 5), **fields)
    previous_battery = env.reset(seed=seed)[1]["battery"]
    for obs, reward, _, _, info in collect_steps(env, 25, seed):
        assert env.observation_space.contains(obs)
        assert info["status"] != "unconverged"
        assert reward == pytest.approx(info["rates"].sum())
        assert np.all(info["battery"] <= previous_battery + 0.1 * info["harvested"])
        assert np.all(info["battery"][info["roles"] == 0] == previous_battery[info["roles"] == 0])
        assert not info["rates"][(info["roles"] != 1) | (previous_battery == 0)].any()
        previous_battery = info["battery"]
