"""Queues, deadlines and objectives."""

import collections
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_ID, collect_steps, decode_observation, make_env
from hypothesis import given
from hypothesis import strategies as st
from scenario_strategies import traffic_fields

import baselines
from swipt_env import SwiptError, load_scenario

# One user, whose link carries 2 bit/s/Hz, or 150 bits a frame. Its battery never binds.
LINK_FIELDS = {
    "channel": np.ones((1, 1, 1, 1)),
    "max_power": 4,
    "max_harvesters": 0,
    "bandwidth": 750,
}
LINK_FIELDS |= {"decoder": "linear", "decode_c1": 1, "packet_bits": 100}
SERVE = [0]
IDLE = [1]


def test_deadlines_and_overflow_match_hand_calculation():
    fields = {"traffic": "periodic", "packet_interval": 0.05, "deadline": 0.2, "buffer_bits": 350}
    env = make_env("paper", **LINK_FIELDS, **fields, n_frames=7, objective="on_time")
    env.reset(seed=0)
    # Two packets arrive in each frame, and can be served in the next two.
    frames = [
        # action, delivered, dropped, of which overflow, queue, on time, due, time left
        (SERVE, 0, 0, 0, 200, 0, 0, 0.2),
        (IDLE, 0, 100, 100, 300, 0, 200, 0.1),
        (SERVE, 150, 50, 0, 300, 1, 100, 0.1),  # half a packet expires
        (SERVE, 150, 0, 0, 350, 1, 150, 0.1),
        (SERVE, 150, 100, 100, 300, 2, 200, 0.1),
        (SERVE, 150, 50, 0, 300, 1, 100, 0.1),
        (SERVE, 150, 0, 0, 350, 1, 150, 0.1),
    ]
    for action, *expected in frames:
        obs, reward, *_, info = env.step(action)
        state = decode_observation(env, obs)
        bit_counts = [info[key][0] for key in ("delivered", "dropped", "overflow", "queue")]
        assert [*bit_counts, reward, state.due[0], state.time_left[0]] == pytest.approx(expected)
        assert (info["arrived"], state.queue) == (200, pytest.approx(info["queue"]))


def test_queue_caps_rate_energy_and_transmit_power():
    env = make_env("paper", **LINK_FIELDS, traffic="periodic", packet_interval=0.1)
    env.reset(seed=0)
    previous_battery = env.step(IDLE)[-1]["battery"]
    info = env.step(SERVE)[-1]
    assert (info["delivered"], info["queue"], info["rates"]) == (100, 100, pytest.approx(4 / 3))
    assert previous_battery - info["battery"] == pytest.approx(0.1 * (4 / 3 + 0.1))
    assert env.unwrapped.allocation.transmit_covariance == pytest.approx(2 ** (4 / 3) - 1)


def test_mean_delay_matches_md1_closed_form():
    # A packet leaves in each frame. With Poisson arrivals at load ρ, a slotted M/D/1 queue holds a
    # packet for 1 + ρ / (2 (1 - ρ)) frames, and Little's law turns the mean queue into that.
    fields = LINK_FIELDS | {"packet_bits": 150, "traffic": "poisson", "packet_interval": 0.1 / 0.6}
    envs = gym.make_vec(
        ENV_ID, 100, n_frames=None, decode_c2=0, rx_circuit_power=0, num_threads=1, **fields
    )
    envs.reset(seed=0)
    infos = [envs.step(np.zeros((100, 1), int))[-1] for _ in range(2000)]
    queue, arrived = (np.mean([info[key] for info in infos[50:]]) for key in ("queue", "arrived"))
    assert arrived / 150 == pytest.approx(0.6, rel=0.01)
    assert queue / arrived == pytest.approx(1 + 0.6 / 0.8, rel=0.02)


@given(
    st.integers(0, 2**32),
    traffic_fields,
    st.sampled_from([{}, {"csi_delay": 1}, {"initial_charge": 1e-4}]),
)
def test_queues_conserve_bits_and_match_packet_list(seed, fields, extra_fields):
    env = make_env("small", n_users=3, n_frames=40, harvest_target=3, **fields, **extra_fields)
    packet_bits = fields["packet_bits"]
    buffer_bits = fields["buffer_bits"] or 100 * fields["packet_bits"]
    deadline_frames = round(fields["deadline"] / 0.1) if fields["deadline"] else math.inf
    queues = [collections.deque() for _ in range(3)]
    totals = collections.Counter()
    for frame, (obs, *_, info) in enumerate(collect_steps(env, 40, seed)):
        assert env.observation_space.contains(obs)
        for key in ("arrived", "delivered", "dropped"):
            totals[key] = totals[key] + info[key]
        assert totals["arrived"] == pytest.approx(
            totals["delivered"] + totals["dropped"] + info["queue"]
        )
        assert info["delivered"] == pytest.approx(
            info["rates"] * fields["bandwidth"] * 0.1, abs=1e-2
        )
        for k, packets in enumerate(queues):  # each is [bits left, last frame]
            bits = info["delivered"][k]
            completed_count = 0
            dropped = 0
            while packets and bits >= packets[0][0] - 1e-4:
                remaining_bits, last_frame = packets.popleft()
                bits = bits - remaining_bits
                completed_count = completed_count + (last_frame < 40)
            if packets:
                packets[0][0] -= bits
            while packets and packets[0][1] == frame:
                dropped += packets.popleft()[0]
            for _ in range(round(info["arrived"][k] / packet_bits)):
                if (
                    sum(remaining_bits for remaining_bits, _ in packets) + packet_bits
                    <= buffer_bits + 1e-7
                ):
                    packets.append([packet_bits, frame + deadline_frames])
                else:
                    dropped += packet_bits
            assert info["dropped"][k] == pytest.approx(dropped, abs=1e-3)
            assert info["queue"][k] == pytest.approx(
                sum(remaining_bits for remaining_bits, _ in packets), abs=1e-3
            )
            assert deadline_frames == math.inf or info["on_time"][k] == completed_count


def test_arrivals_depend_only_on_seed_and_keep_channels():
    fields = {"traffic": "poisson", "bandwidth": 1e3, "packet_bits": 100, "packet_interval": 0.2}
    env = make_env("small", **fields)
    random_steps = collect_steps(env, 70)
    scheduler_steps = collect_steps(env, 70, policy=baselines.make("lb-dhs", env))
    np.testing.assert_equal(
        [step[4]["arrived"] for step in random_steps],
        [step[4]["arrived"] for step in scheduler_steps],
    )
    for key in ("channel", "capacity"):
        np.testing.assert_equal(
            random_steps[-1][0][key], collect_steps(make_env("small"), 70)[-1][0][key]
        )
    assert np.any(collect_steps(env, 70, 1)[-1][4]["arrived"] != random_steps[-1][4]["arrived"])


def test_periodic_arrivals_keep_each_users_period():
    fields = {"traffic": "periodic", "bandwidth": 1e3, "packet_bits": 1}
    steps = collect_steps(make_env("small", packet_interval=(0.7, 0.25) * 4, **fields), 140)
    arrived = np.array([step[4]["arrived"] for step in steps])
    assert arrived.sum(axis=0).tolist() == [20, 56] * 4
    assert set(np.diff(np.flatnonzero(arrived[:, 0]))) == {7}
    assert len(set(arrived[:, ::2].argmax(axis=0))) > 1


@pytest.mark.parametrize("deadline", [None, 3.0])
def test_memory_is_constant_under_overload(deadline):
    env = make_env(
        "paper",
        **LINK_FIELDS,
        traffic="poisson",
        packet_interval=1e-3,
        deadline=deadline,
        n_frames=None,
    )
    sizes = [(collect_steps(env, frames), len(pickle.dumps(env)))[1] for frames in (10, 3000)]
    assert sizes[1] - sizes[0] < 50


@pytest.mark.parametrize(
    ("weights", "expected"), [("queue", [1 / 4, 3 / 4]), ("equal", [1 / 2] * 2)]
)
def test_solver_weights_set_power_fractions(weights, expected):
    fields = {"channel": 1e3 * np.eye(2)[None, :, None], "bandwidth": 1, "traffic": "periodic"}
    env = make_env(
        "paper", **fields, packet_bits=(1e3, 3e3), packet_interval=0.1, solver_weights=weights
    )
    state = decode_observation(env, collect_steps(env, 1)[0][0])
    env.step([0, 1, 2, 2, 2, 2])
    power_fractions = np.trace(env.unwrapped.allocation.covariances, axis1=1, axis2=2).real / 10
    assert power_fractions == pytest.approx(expected, rel=1e-5)
    assert state.weights / state.weights.sum() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["random", "lb-dhs"])
def test_fair_rewards_sum_to_log_of_score(name):
    env = make_env("near-far", objective="fair", n_frames=60)
    steps = collect_steps(env, 60, policy=baselines.make(name, env))
    rates = np.mean([step[4]["rates"] for step in steps], axis=0)
    score = 30 * (np.prod(rates + 1e-3) ** (1 / 30) - 1e-3)
    assert sum(step[1] for step in steps) == pytest.approx(math.log(1 + score / 30 / 1e-3))
    assert decode_observation(env, steps[-1][0]).rate_sum == pytest.approx(60 * rates)


def test_continuing_fair_reward_uses_moving_average():
    env = make_env("small", objective="fair", n_frames=None)
    steps = collect_steps(env, 30)
    change = np.log((decode_observation(env, steps[-1][0]).average_rate + 1e-3) / 1.001).mean()
    assert sum(step[1] for step in steps) == pytest.approx(change, rel=1e-5)
    assert "rate_sum" not in steps[0][0]


def test_named_reward_overrides_objective():
    env = make_env("small", objective="fair", reward="sum_rate")
    assert all(step[1] == step[4]["sum_rate"] for step in collect_steps(env, 9))
    with pytest.raises(SwiptError, match="set objective='fair'"):
        make_env("small", reward="fair")


def test_cost_counts_empty_batteries():
    steps = collect_steps(make_env("small", capacity_range=(1, 2), harvest_target=0), 30)
    costs = [step[4]["cost"] for step in steps]
    assert costs == [np.sum(step[4]["battery"] == 0) for step in steps]
    assert len(set(costs)) > 2
    assert make_env("small", initial_charge=0).reset(seed=0)[1]["cost"] == 8


@pytest.mark.parametrize(
    ("base", "fields", "message"),
    [
        (
            "small",
            {"traffic": "poisson", "packet_bits": 1, "packet_interval": 1},
            "needs bandwidth",
        ),
        ("room", {"traffic": "poisson"}, "needs packet_bits and packet_interval"),
        ("room", {"deadline": 1}, "deadline has no effect under traffic='full_buffer'"),
        ("room", {"solver_weights": "queue"}, "needs traffic="),
        ("sensors", {"buffer_bits": 999}, "packet_bits is larger than buffer_bits"),
        ("sensors", {"deadline": None}, "needs a deadline"),
        ("sensors", {"deadline": 0.05}, "shorter than frame_duration"),
        ("sensors", {"deadline": 1e9, "n_frames": None}, "past the limit"),
        ("sensors", {"packet_interval": 1e-12}, "packet_interval.* limit"),
        ("sensors", {"packet_bits": (1, 2)}, "2 values, but n_users is"),
    ],
)
def test_invalid_traffic_fields_raise(base, fields, message):
    with pytest.raises(SwiptError, match=message):
        load_scenario(base, **fields)
