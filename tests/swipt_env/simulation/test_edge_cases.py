"""The physical models at extreme values of the scenario's fields."""

import numpy as np
import pytest
from helpers import collect_steps, decode_observation, make_env
from scipy.special import j0

import baselines
from swipt_bench import benchmark
from swipt_env import Grouping, SwiptError, load_scenario


def sample_clarke_channels(frame_count, **fields):
    env = make_env(n_frames=frame_count + 1, ageing="clarke", **fields)
    idle_action = Grouping([], []).to_action(env.unwrapped.scenario)
    env.reset(seed=0)
    return np.array(
        [decode_observation(env, env.step(idle_action)[0]).channel for _ in range(frame_count)]
    )


@pytest.mark.parametrize("duration", [0.1, 0.02])
def test_clarke_correlation_is_j0_for_any_frame_duration(duration):
    channels = sample_clarke_channels(400, doppler=2.0, frame_duration=duration)
    assert np.mean(np.abs(channels) ** 2) == pytest.approx(1, abs=0.03)
    assert np.mean(np.abs(channels) ** 4) == pytest.approx(
        2, abs=0.15
    )  # the fourth moment of CN(0, 1)
    for seconds in (0.1, 0.3):
        lag = round(seconds / duration)
        correlation = np.mean(channels[lag:] * channels[:-lag].conj())
        assert correlation == pytest.approx(j0(2 * np.pi * 2.0 * seconds), abs=0.03)


def test_clarke_channel_is_constant_at_zero_speed():
    channels = sample_clarke_channels(70, scenario="room", n_users=2, speed=(0, 1))
    assert np.array_equal(channels[0, 0], channels[-1, 0])
    assert not np.allclose(channels[0, 1], channels[1, 1])
    assert np.array_equal(*sample_clarke_channels(70, scenario="room-mobile", speed=0)[[0, -1]])
    with pytest.raises(SwiptError, match="time_correlation has no effect"):
        load_scenario(ageing="clarke", time_correlation=0.5)


@pytest.mark.parametrize(
    "csi_fields",
    [{"estimation_error": 1e-4}, {"csi_delay": 1, "doppler": 0.01}],
)
def test_small_csi_error_barely_reduces_on_time_packets(csi_fields):
    def count_on_time_packets(**fields):
        env = make_env("sensors", n_frames=150, **fields)
        steps = collect_steps(env, 150, policy=baselines.make("energy-aware", env))
        return sum(step[4]["on_time"].sum() for step in steps)

    perfect_csi_count = count_on_time_packets(
        **{name: value for name, value in csi_fields.items() if name == "doppler"}
    )
    assert count_on_time_packets(**csi_fields) > 0.94 * perfect_csi_count


@pytest.mark.parametrize(("buffer", "overflow"), [(1e30, 0), (None, 0), (50 * 160, 0.75)])
def test_overflow_score_is_positive_only_for_small_buffer(buffer, overflow):
    fields = {"n_users": 2, "n_frames": 20, "bandwidth": 2e6, "decode_c1": 0, "initial_charge": 1}
    fields |= {"traffic": "periodic", "packet_bits": 160, "packet_interval": 5e-4}  # 200 / frame
    scenario = load_scenario("room", **fields, buffer_bits=buffer, max_harvesters=0)
    (row,) = benchmark(scenario, "earliest-deadline", 1, workers=1).rows
    assert row["overflow"] == pytest.approx(overflow, abs=0.01)


def test_circuit_power_is_at_least_sleep_power():
    env = make_env("room", sleep_power=5e-5, decode_c1=0, harvest_efficiency=0)
    initial_battery = env.reset(seed=0)[1]["battery"]
    info = env.step(Grouping([0], [1], [0]).to_action(env.unwrapped.scenario))[4]
    assert initial_battery - info["battery"] == pytest.approx(np.full(20, 0.1 * 5e-5))


def test_deadline_is_rounded_down_to_whole_frames():
    fields = {"n_users": 2, "packet_interval": 1, "objective": "sum_rate"}
    assert load_scenario("sensors", **fields, deadline=(0.3, 0.29)).deadline_frames.tolist() == [
        3,
        2,
    ]
    assert np.isinf(load_scenario("sensors", **fields, deadline=None).deadline_frames).all()
