"""Physical scenarios: SI units, mobility, delayed CSI, harvester curves and target levels."""

import math

import numpy as np
import pytest
from helpers import collect_steps, compute_rate, decode_observation, make_env
from numpy.testing import assert_allclose
from scipy import special, stats

import baselines
from swipt_env import Grouping, Scenario, SwiptError, allocate, load_scenario, load_trace
from swipt_env.simulation.channel_factory import ChannelSampler

CURVE = [(1e-5, 0), (1e-4, 3e-5), (1e-3, 5.7e-4)]
SINGLE_LINK_FIELDS = {"n_users": 2, "n_tx": 1, "n_rx": 1, "max_harvesters": 1, "rician_k": 1e30}
SINGLE_LINK_FIELDS |= {"distance": (3, 2), "path_loss_exponent": 2, "harvest_curve": CURVE}


def step_single_link(action, **fields):
    env = make_env("room", **(SINGLE_LINK_FIELDS | fields))
    initial_battery = env.reset(seed=0)[1]["battery"]
    info = env.step(action)[-1]
    return info, info["battery"] - initial_battery


def test_link_budget_matches_hand_calculation():
    # At 915 MHz, free space loses 41.219 dB over 3 m and 37.697 dB over 2 m. From 30 dBm, the first
    # user has 38.781 dB over the noise of -50 dBm, and the second receives 169.95 µW.
    info, battery_change = step_single_link([0, 1, 0])
    harvested = 30e-6 + (169.95e-6 - 100e-6) * 0.6
    assert info["rates"][0] == pytest.approx(12.883, abs=1e-3)
    assert info["received_power"][1] == pytest.approx(169.95e-6, rel=1e-4)
    assert info["harvested"][1] == pytest.approx(harvested, rel=1e-4)
    decoded_bits = 12.883 * 200e3 * 0.1
    assert battery_change == pytest.approx(
        [-0.1e-9 * decoded_bits - 1e-6, 0.1 * harvested - 1e-6], rel=1e-4
    )


@pytest.mark.parametrize(("distance", "output"), [(9, 0), (0.5, 5.7e-4)])
def test_harvest_curve_is_zero_below_and_constant_above(distance, output):
    assert step_single_link([0, 1, 0], distance=(3, distance))[0]["harvested"][1] == output


def test_rate_limit_caps_rate_and_transmit_power():
    info, _ = step_single_link([0, 1, 0], rate_limit=4)
    assert info["rates"][0] == pytest.approx(4)
    assert info["received_power"][1] == pytest.approx(15e-8 * (3 / 2) ** 2)


@pytest.mark.parametrize("action", [[2, 2, 0], [0, 1, 2]], ids=["idle", "outage"])
def test_idle_and_outage_frames_cost_sleep_power(action):
    assert step_single_link(action)[1] == pytest.approx([-1e-7] * 2)


def test_level_one_is_feasible_with_one_antenna():
    env = make_env("room", **(SINGLE_LINK_FIELDS | {"rician_k": 0}))
    env.reset(seed=0)
    assert all(env.step([0, 1, 1])[-1]["feasible"] for _ in range(100))


def test_each_harvester_target_is_level_times_csi_gain():
    env = make_env("room", target_levels=(0, 3.5, 0.8, 2))
    scenario = env.unwrapped.scenario
    state = decode_observation(env, env.reset(seed=1)[0])
    isotropic_power = np.sum(abs(state.channel) ** 2, axis=(1, 2)) / 8
    assert state.harvest_target == pytest.approx(isotropic_power, rel=2e-7)
    assert env.action_space.nvec.tolist() == [21] * 8 + [4] * 4

    action = [20] * 4 + [5, 5, 20, 9] + [1, 0, 0, 3]
    grouping = Grouping.from_action(action, scenario)
    assert grouping == Grouping([], [5, 9], [1, 3])
    assert grouping.to_action(scenario).tolist() == [20] * 4 + [5, 9, 20, 20] + [1, 3, 2, 2]
    received = env.step(action)[-1]["received_power"][[5, 9]]
    expected = allocate(
        [], state.channel[[5, 9]], 1, [3.5, 2] * isotropic_power[[5, 9]], noise_power=1e-8
    )
    for result in (expected, env.unwrapped.allocation):
        assert result.received_power == pytest.approx(received, rel=1e-5)
    assert min(received / isotropic_power[[5, 9]] / [3.5, 2]) == pytest.approx(1, rel=1e-5)


def test_default_level_is_nearest_to_one():
    scenario = load_scenario("room", target_levels=(0, 3, 1.2))
    received = []
    for action in ([20] * 7 + [3], Grouping([], [3]).to_action(scenario)):
        env = make_env(scenario)
        target = decode_observation(env, env.reset(seed=0)[0]).harvest_target[3]
        received.append(env.step(action)[-1]["received_power"][3] / target)
    assert received == pytest.approx([1.2] * 2, rel=1e-5)
    assert make_env("room", target_levels=2).action_space.shape == (8,)


def test_invalid_level_raises():
    env = make_env("room", target_levels=(0, 2))
    env.reset(seed=0)
    with pytest.raises(SwiptError, match=r"slot 9 .* \[0, 1\], got 2"):
        env.step([20] * 8 + [0, 2, 0, 0])
    with pytest.raises(SwiptError, match="below 2 for target_levels"):
        Grouping([], [1], [2]).to_action(env.unwrapped.scenario)
    with pytest.raises(SwiptError, match="1 entries for 2 harvesters"):
        Grouping([], [1, 2], [0])
    with pytest.raises(SwiptError, match=r"target_levels \(0.0, 2.0\), got 1"):
        baselines.make("lb-chs", env, level=1)


@pytest.mark.parametrize("name", ["lb-dhs", "lb-chs", "random", "exhaustive"])
def test_paper_schedulers_accept_fixed_level(name):
    sizes = {"n_users": 6, "n_tx": 4, "max_harvesters": 2}
    multi_level_env = make_env("room", **sizes)
    single_level_env = make_env("room", target_levels=2, **sizes)
    actual_steps = collect_steps(
        multi_level_env, 40, policy=baselines.make(name, multi_level_env, level=2)
    )
    expected_steps = collect_steps(
        single_level_env, 40, policy=baselines.make(name, single_level_env)
    )
    np.testing.assert_equal(
        [step[4] for step in actual_steps], [step[4] for step in expected_steps]
    )


@pytest.mark.parametrize("policy", [None, "lb-chs", "energy-aware"])
def test_watts_and_noise_units_give_same_episode(policy):
    si_scenario = load_scenario("room", distance=tuple(np.linspace(2, 5, 20)))
    # Gains grow by 2^14 and received powers by 1 / noise, which fixes the transmit power.
    gain = 2.0**14
    unit = 1 / si_scenario.noise_power
    relative_scenario = si_scenario.replace(
        path_loss="relative",
        distance=tuple((gain * si_scenario.path_gains) ** (-1 / 2.2)),
        noise_power=1,
        max_power=unit / gain,
        harvest_curve=unit * np.array(si_scenario.harvest_curve),
        capacity_range=unit * np.array(si_scenario.capacity_range),
        **{
            name: unit * getattr(si_scenario, name)
            for name in ("decode_c1", "rx_circuit_power", "sleep_power")
        },
    )
    first_result, second_result = (
        collect_steps(make_env(scenario), 40, policy=policy and baselines.make(policy, scenario))
        for scenario in (si_scenario, relative_scenario)
    )
    for (*_, si_info), (*_, relative_info) in zip(first_result, second_result, strict=True):
        assert si_info["status"] == relative_info["status"]
        assert si_info["rates"] == pytest.approx(relative_info["rates"], abs=2e-3)
        assert unit * si_info["battery"] == pytest.approx(relative_info["battery"], rel=1e-3, abs=1)


@pytest.mark.parametrize("scenario", ["room", "room-mobile"])
def test_received_power_is_at_most_radiated_power(scenario):
    env = make_env(scenario)
    obs, _ = env.reset(seed=0)
    policy = baselines.make("energy-aware", env)
    harvested_powers = []
    for frame in range(200):
        obs, *_, info = env.step(policy(obs) if frame % 2 else env.action_space.sample())
        radiated = np.trace(env.unwrapped.allocation.transmit_covariance).real
        assert info["harvested"].sum() <= info["received_power"].sum() <= radiated <= 1 + 1e-9
        assert env.observation_space.contains(obs)
        harvested_powers.append(info["harvested"].sum())
    assert 0 < max(harvested_powers) < 0.05


def make_room_sampler(seed=0, **fields):
    return ChannelSampler(load_scenario("room", **fields), np.random.SeedSequence(seed))


def test_positions_are_uniform_with_friis_path_loss():
    sampler = make_room_sampler(n_users=3000, n_rx=1)
    power = np.mean(abs(sampler.draw(40)[0]) ** 2, axis=(0, 2, 3))
    positions = sampler.links.positions[0]
    assert stats.kstest(abs(positions) ** 2, "uniform", (4, 21)).pvalue > 0.01
    assert stats.kstest(np.angle(positions), "uniform", (0, np.pi)).pvalue > 0.01
    ratio = power / ((0.32764 / (4 * np.pi)) ** 2 * abs(positions) ** -2.2)
    assert (ratio.mean(), ratio.std()) == pytest.approx((1, 0.042), abs=0.004)


def test_indoor_office_matches_3gpp():
    fields = {"path_loss": "indoor-office", "carrier_frequency": 3.5e9, "distance": 40}
    sampler = make_room_sampler(n_users=8000, n_rx=1, rician_k=1e9, **fields)
    first_result = sampler.draw(1)[0][0, :, 0]
    loss = -10 * np.log10(sampler.links.gains[0])
    has_los = sampler.links.line_of_sight
    assert has_los.mean() == pytest.approx(math.exp(-35 / 70.8), abs=0.015)
    assert stats.kstest(loss[has_los], stats.norm(70.997, 3).cdf).pvalue > 0.01
    assert stats.kstest(loss[~has_los], stats.norm(92.206, 8.03).cdf).pvalue > 0.01
    fading = abs(first_result) ** 2 / sampler.links.gains.T
    assert (fading[has_los].std(), fading[~has_los].std()) == pytest.approx((0, 1), abs=0.03)


def test_shadowing_decorrelates_with_distance():
    sampler = make_room_sampler(
        n_users=3000, n_tx=1, path_loss="indoor-office", distance=3, speed=10
    )
    sampler.draw(11)
    log_gains = np.log(sampler.links.gains)
    assert np.corrcoef(log_gains[0], log_gains[10])[0, 1] == pytest.approx(1 / math.e, abs=0.04)


@pytest.mark.parametrize("speed", [0.2, 1.0])
def test_scattering_doppler_matches_speed(speed):
    sampler = make_room_sampler(speed=(speed, 0) * 10, rician_k=0)
    fading = np.concatenate(
        [sampler.draw(25)[0] / sampler.links.gains[..., None, None] ** 0.5 for _ in range(40)]
    )
    moving = fading[:, ::2]
    static = fading[:, 1::2]
    expected = special.j0(2 * np.pi * speed / 0.32764 * 0.1)
    assert np.mean(moving[1:] * moving[:-1].conj()).real == pytest.approx(expected, abs=0.03)
    assert static[-1] == pytest.approx(static[0], rel=1e-5)


@pytest.mark.parametrize("fields", [{}, {"distance": 3}, {"distance_range": (3, 3.05)}])
def test_line_of_sight_tracks_bounded_trajectory(fields):
    sampler = make_room_sampler(speed=1.5, rician_k=1e20, **fields)
    channels = sampler.draw(3000)[0]
    positions = sampler.links.positions
    low, high = fields.get("distance_range", (3, 3) if fields else (2, 5))
    assert low - 1e-9 <= abs(positions).min() <= abs(positions).max() <= high + 1e-9
    assert positions.imag.min() >= 0
    assert_allclose(abs(np.diff(positions, axis=0)), 0.15, rtol=1e-3)
    assert np.ptp(np.angle(positions), axis=0).mean() > 2
    antenna_ratio = channels[..., 0, 0] / channels[..., 0, 1]
    assert_allclose(antenna_ratio, np.exp(1j * np.pi * np.cos(np.angle(positions))), 0, atol=1e-4)
    wavelength = 299_792_458 / 915e6
    expected = abs(positions) ** -1.1 * np.exp(-2j * np.pi * abs(positions) / wavelength)
    assert_allclose(channels[..., 0, 0], wavelength / (4 * np.pi) * expected, rtol=1e-4)


def test_room_mobile_time_correlation_exceeds_0_9():
    channels = np.array(
        [step[0]["channel"] for step in collect_steps(make_env("room-mobile"), 500)]
    )
    assert 0.9 < np.sum(channels[1:] * channels[:-1]) / np.sum(channels[1:] ** 2) < 0.999


@pytest.mark.parametrize("delay", [1, 50])
def test_delayed_csi_is_used_for_beams_but_not_for_rates(delay):
    delayed_env, undelayed_env = (
        make_env("slow-fading", csi_delay=csi_delay, harvest_target=0) for csi_delay in (delay, 0)
    )
    estimated_channels, true_channels = (
        [decode_observation(env, step[0]).channel for step in collect_steps(env, 70)]
        for env in (delayed_env, undelayed_env)
    )
    np.testing.assert_equal(estimated_channels[delay:], true_channels[:-delay])
    info = delayed_env.step([0, 1] + [30] * 6)[-1]
    allocation = delayed_env.unwrapped.allocation
    total_covariance = delayed_env.unwrapped.allocation.transmit_covariance
    rates = [
        compute_rate(true_channels[-1][i], total_covariance)
        - compute_rate(true_channels[-1][i], total_covariance - allocation.covariances[i])
        for i in (0, 1)
    ]
    assert info["rates"][:2] == pytest.approx(rates)


@pytest.mark.parametrize(
    ("base", "fields", "message"),
    [
        ("paper", {"path_loss": "friis"}, "needs carrier_frequency and noise_power"),
        ("paper", {"path_loss": "friis", "carrier_frequency": 1e9}, "'friis' needs noise_power"),
        ("paper", {"speed": 1}, "speed .* needs path_loss"),
        ("paper", {"harvester": "table"}, "needs harvest_curve"),
        ("paper", {"harvest_curve": CURVE}, "harvest_curve has no effect under harvester='linear'"),
        ("room", {"distance": 0.1}, "distance must be in"),
        (
            "room",
            {"distance_range": (0.5, 3), "path_loss": "indoor-office"},
            r"distance_range must be in \[1, 150\] m",
        ),
        ("room", {"distance": 200, "path_loss": "indoor-office"}, "distance must be in"),
        ("room", {"carrier_frequency": 1e8, "path_loss": "indoor-office"}, "0.5 to 100 GHz"),
        ("room", {"distance": 0.4, "n_tx": 512}, "distance must be in"),
        ("room", {"distance_range": (5, 2)}, "from low to high"),
        ("room", {"distance_range": 5}, "two numbers"),
        ("room", {"far_distance": 2}, "no effect under distance_range"),
        ("room", {"speed": (1, 2)}, "2 values, but n_users is 20"),
        ("room-mobile", {"doppler": 3}, "doppler has no effect under speed"),
        ("room", {"harvest_curve": [(1, 0), (2, 3)]}, "output exceeds the input"),
        ("room", {"harvest_curve": [(2, 0), (2, 1)]}, "inputs must be strictly increasing"),
        ("room", {"harvest_curve": [(2, 0)]}, "at least 2"),
        ("room", {"target_levels": (1, 1)}, "twice"),
        ("room", {"target_levels": ()}, "at least 1"),
        ("room", {"target_levels": (1, -1)}, "greater than or equal to 0"),
        ("room", {"csi_delay": 10**9}, "past the limit"),
    ],
)
def test_invalid_scenario_raises(base, fields, message):
    with pytest.raises(SwiptError, match=message):
        load_scenario(base, **fields)


def test_noise_power_in_scenario_and_trace_raises(tmp_path):
    np.save(tmp_path / "h.npy", np.ones((2, 3, 4)))
    trace = load_trace(tmp_path / "h.npy", "frame,user,tx", noise_power=1e-9)
    with pytest.raises(SwiptError, match="both to the scenario and to load_trace"):
        Scenario(channel=trace, noise_power=1e-9)


@pytest.mark.filterwarnings("error")
def test_si_scenario_warns_of_inherited_constants():
    fields = {"path_loss": "friis", "carrier_frequency": 1e9, "noise_power": 1e-9, "max_power": 2}
    for build in (Scenario, lambda **keywords: load_scenario("calibrated", **keywords)):
        with pytest.warns(UserWarning, match="decode_c1=.* W, capacity_range=.* J") as caught:
            scenario = build(**fields)
        assert "max_power" not in str(caught[0].message)
    assert load_scenario("room").replace(n_users=3).is_si
    assert Scenario(**scenario.to_dict()) == scenario
    with pytest.raises(SwiptError, match="harvest_target has no effect"):
        load_scenario("room", harvest_target=1e-4)
