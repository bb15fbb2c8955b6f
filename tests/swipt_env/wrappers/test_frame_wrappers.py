"""Ambient energy, self-discharge, quantised and stale reports, and the age of information."""

import copy

import gymnasium as gym
import numpy as np
import pint
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import collect_steps, make_env
from hypothesis import given, settings
from hypothesis import strategies as st

import baselines
from swipt_bench import benchmark
from swipt_env import Grouping, Observation, SwiptError, allocate
from swipt_env.suites.suite_2 import make_task
from swipt_env.wrappers import (
    AgeOfInformation,
    AmbientEnergy,
    QuantisedCharge,
    RoleAction,
    SelfDischarge,
    SequentialPicks,
    StaleReports,
)

USER_COUNT = 8
FRAME_DURATION = 0.1
WRAPPERS = {
    "ambient": lambda env: AmbientEnergy(env, np.arange(USER_COUNT), 0.5),
    "discharge": lambda env: SelfDischarge(env, 0.3),
    "bits": lambda env: QuantisedCharge(env, 2),
    "stale": lambda env: StaleReports(env, max_age=3),
    "age": lambda env: AgeOfInformation(env, 2.0, 4),
}


def make_small_env(**fields):
    return make_env("small", **{"n_frames": 30, "capacity_range": (30, 60)} | fields)


class IdlePolicy(baselines.Policy):
    def decide(self, state):
        return Grouping()


def stack_values(steps, key):
    return np.array([(step[0] | step[4])[key] for step in steps])


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.floats(0, 1), st.floats(0, 80))
def test_battery_energy_is_conserved_under_ambient_energy_and_self_discharge(seed, rate, power):
    trace = power * np.random.default_rng(seed).random((7, USER_COUNT))
    env = SelfDischarge(AmbientEnergy(make_small_env(decoder="linear", decode_c1=20), trace), rate)
    obs, info = env.reset(seed=seed)
    capacity = env.unwrapped._simulator.state.users["capacity"][0]
    policy = baselines.make("random", env)
    policy.reset(seed)
    for frame in range(10):
        before = info["battery"]
        unwrapped_copy = copy.deepcopy(env.unwrapped)
        external_energy = FRAME_DURATION * trace[frame % 7] - before * (
            1 - (1 - rate) ** FRAME_DURATION
        )
        unwrapped_copy.add_energy(-external_energy)  # cancels the scheduled energy
        action = policy(obs)
        link_energy = unwrapped_copy.step(action)[4]["battery"] - before
        obs, *_, info = env.step(action)
        expected = np.clip(before + link_energy + external_energy, 0, capacity)
        assert info["battery"] == pytest.approx(expected, abs=1e-9)
        assert obs["charge"] == pytest.approx(info["battery"] / capacity, abs=1e-6)


def test_idle_battery_matches_closed_forms():
    start = make_small_env().reset(seed=0)[1]["battery"]
    discharging = SelfDischarge(make_small_env(), np.linspace(0, 1, USER_COUNT))
    after = stack_values(collect_steps(discharging, 30, 0, IdlePolicy(discharging)), "battery")
    assert after[-1] == pytest.approx(start * (1 - np.linspace(0, 1, USER_COUNT)) ** 3)
    ambient = AmbientEnergy(make_small_env(n_frames=2000, capacity_range=(1e4, 1e4)), 10, 0.25)
    gains = np.diff(
        stack_values(collect_steps(ambient, 2000, 0, IdlePolicy(ambient)), "battery"), axis=0
    )
    assert np.unique(gains.round(9)).tolist() == [0, 1]
    assert gains.mean() == pytest.approx(0.25, abs=0.015)
    assert abs(np.corrcoef(gains[:, 0], gains[:, 1])[0, 1]) < 0.1


@pytest.mark.parametrize(
    ("bits", "expected"), [(1, [0, 0, 0.5, 0.5, 0.5]), (2, [0, 0.25, 0.5, 0.75, 0.75])]
)
def test_quantised_charge_rounds_down_and_clips_to_top_level(bits, expected):
    charge = np.array([0.2, 0.25, 0.7, 0.99, 1], np.float32)
    assert (
        QuantisedCharge(make_small_env(), bits).observation({"charge": charge})["charge"].tolist()
        == expected
    )


def test_stale_report_is_the_channel_after_the_last_scheduled_frame():
    base_env = make_small_env()
    stale = StaleReports(make_small_env(), max_age=3)
    actions = [Grouping([0], [1]), Grouping([2]), Grouping(), Grouping([0])]
    true_observations = [base_env.reset(seed=1)[0]] + [
        base_env.step(action.to_action(base_env.unwrapped.scenario))[0] for action in actions
    ]
    stale.reset(seed=1)
    for action in actions:
        obs = stale.step(action.to_action(base_env.unwrapped.scenario))[0]
    channels = [
        Observation.decode(item, base_env.unwrapped.scenario).channel
        for item in (*true_observations, obs)
    ]
    for user, frame in enumerate([4, 1, 2, 0]):
        assert (channels[-1][user] == channels[frame][user]).all()
    assert obs["report_age"][:4].tolist() == [0, 3, 2, 3]
    assert "report_age" not in StaleReports(make_small_env()).reset(seed=1)[0]


def test_age_follows_rates_and_is_reported_in_metrics():
    env = AgeOfInformation(AgeOfInformation(make_small_env(), 2.0, 4), 2.0, 4)
    steps = collect_steps(env, 30, 0, baselines.make("round-robin", env))
    age = np.zeros(USER_COUNT)
    for obs, reward, *_, info in steps:
        age = np.minimum(age + 1, 4) * (info["rates"] < 2)
        assert (obs["age"].tolist(), -reward) == (age.tolist(), age.mean())
        assert info["metrics"] == {"mean_age": age.mean(), "peak_age": age.max()}
    assert 0 < stack_values(steps, "age").mean() < 4


@pytest.mark.filterwarnings("ignore:.*(unwrapped|is different from|infinity)")
def test_stacked_wrappers_pass_env_checker_and_keep_channels():
    env = make_small_env()
    for wrapper in WRAPPERS.values():
        env = wrapper(env)
    check_env(env, skip_render_check=True)
    recreated = gym.make(env.spec)
    episodes = [collect_steps(item, 10, 3, IdlePolicy(item)) for item in (env, recreated)]
    assert (stack_values(episodes[0], "battery") == stack_values(episodes[1], "battery")).all()
    assert RoleAction(env).reset(seed=0)[0] in env.observation_space
    ambient = WRAPPERS["ambient"](make_small_env())
    base_env = make_small_env()
    channels = [
        stack_values(collect_steps(item, 10, 3, IdlePolicy(item)), "channel")
        for item in (ambient, base_env)
    ]
    assert (channels[0] == channels[1]).all()


@pytest.mark.parametrize("name", WRAPPERS)
def test_rejected_action_changes_nothing(name):
    first, second = (WRAPPERS[name](make_small_env()) for _ in range(2))
    for env in (first, second):
        env.reset(seed=0)
    with pytest.raises(SwiptError):
        first.step([99, 0, 0, 0])
    np.testing.assert_equal(
        *([env.step([0, 1, 2, 8]) for _ in range(3)] for env in (first, second))
    )


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (lambda env: AmbientEnergy(env, np.nan), "power must be finite and in .0, inf., got nan"),
        (lambda env: AmbientEnergy(env, [1] * 7 + [-1]), "power must be finite .* got -1"),
        (
            lambda env: AmbientEnergy(env, np.ones((USER_COUNT, 3))),
            r"or \(frames, 8\) or \(frames, 1\), got \(8, 3\)",
        ),
        (lambda env: AmbientEnergy(env, np.ones((0, USER_COUNT))), "power must have shape"),
        (lambda env: AmbientEnergy(env, "1 mW"), "power must be real numbers"),
        (lambda env: AmbientEnergy(env, pint.Quantity(1, "mW")), "takes unitless numbers"),
        (
            lambda env: AmbientEnergy(env, np.ma.masked_equal(range(USER_COUNT), 3)),
            r"masked.*index \[3\]",
        ),
        (lambda env: SelfDischarge(env, pint.Quantity(1, "%/h")), "rate has the unit"),
        (lambda env: AmbientEnergy(env, 1j), "power must be real numbers"),
        (lambda env: AmbientEnergy(env, 1, 1.5), "probability must be finite and in .0, 1."),
        (lambda env: SelfDischarge(env, 2), "rate must be finite and in .0, 1."),
        (lambda env: SelfDischarge(env, [0.1, 0.2]), "rate must have shape"),
        (lambda env: QuantisedCharge(env, 0), "bits must be an integer"),
        (lambda env: StaleReports(env, 1.5), "max_age must be an integer"),
        (lambda env: AgeOfInformation(env, np.inf), "rate must be finite"),
        (lambda env: SelfDischarge(SequentialPicks(env), 0.1), "apply it before SequentialPicks"),
        (lambda env: StaleReports(gym.make("CartPole-v1")), "wraps one SwiptGrouping-v0"),
    ],
)
def test_invalid_argument_is_named_in_the_error(wrapper, message):
    with pytest.raises(SwiptError, match=message):
        wrapper(make_small_env())


def test_added_energy_disables_upper_bound_and_quantisation_does_not():
    functions = {
        name: lambda name=name: WRAPPERS[name](make_small_env()) for name in ("ambient", "bits")
    }
    results = benchmark(functions, "round-robin", 1, workers=1)
    assert list(results.settings["ceilings"]) == ["bits"]
    assert "adds or removes battery energy" in " ".join(results.settings["notes"]["ambient"])


def measure_gains(env, seed, frame_count):
    """Return the (frames, K) battery gains of idle users."""
    batteries = [env.reset(seed=seed)[1]["battery"]]
    action = Grouping().to_action(env.unwrapped.scenario)
    batteries += [env.step(action)[4]["battery"] for _ in range(frame_count)]
    return np.diff(batteries, axis=0)


@pytest.mark.parametrize("power", [pint.Quantity(50, "uW"), "50 uW", [["0.05 mW"]]])
def test_ambient_power_is_converted_to_watts(power):
    env = AmbientEnergy(make_env("room", sleep_power=0), power)
    np.testing.assert_allclose(measure_gains(env, 0, 2), 50e-6 * FRAME_DURATION, rtol=1e-9)


def test_long_ambient_trace_starts_at_seeded_row_and_wraps():
    env = AmbientEnergy(make_small_env(n_frames=3), np.arange(5)[:, None])
    first_rows = set()
    for seed in range(30):
        rows = (measure_gains(env, seed, 3) / FRAME_DURATION).round()
        assert (rows == (rows[0, 0] + np.arange(3)[:, None]) % 5).all()
        assert (measure_gains(env, seed, 1) / FRAME_DURATION).round()[0, 0] == rows[0, 0]
        first_rows.add(rows[0, 0])
    assert first_rows == {0, 1, 2, 3, 4}


def test_ambient_start_row_does_not_change_later_channels():
    channels = []
    for row_count in (2, 100):
        env = AmbientEnergy(make_small_env(), np.ones((row_count, USER_COUNT)))
        channels.append([env.reset(seed=seed)[0]["channel"] for seed in (5, None)])
    np.testing.assert_array_equal(*channels)


def test_daylight_task_starts_at_dawn_in_short_episodes():
    env = make_task("suite-2/daylight", n_frames=10)
    for seed in range(3):
        assert env.reset(seed=seed)[0]["time_of_day"].tolist() == [0, 1]


def test_ambient_trace_is_shared_between_copies_and_isolated_from_caller():
    trace = np.ones((40, USER_COUNT))
    env = AmbientEnergy(make_small_env(), trace)
    recorded = [
        other.spec.additional_wrappers[-1].kwargs["power"]
        for other in (env, copy.deepcopy(env), AmbientEnergy(make_small_env(), trace.copy()))
    ]
    assert recorded[0] is recorded[1] is recorded[2]
    trace[:] = 0
    np.testing.assert_allclose(measure_gains(env, 0, 2), FRAME_DURATION)


@pytest.mark.parametrize("name", ["info_channels", "harvest_channels", "targets", "weights"])
def test_allocate_rejects_units_and_masks(name):
    channels = np.ones((1, 1, 2))
    arguments = {"info_channels": channels, "harvest_channels": channels}
    arguments |= {"targets": np.ones(1), "weights": np.ones(1)}
    value = arguments[name]
    for invalid in (pint.Quantity(value, "mW"), np.ma.masked_equal(value, 1)):
        for argument in (invalid, list(invalid)):
            with pytest.raises(SwiptError, match=f"{name} has (the unit|a masked)"):
                allocate(power=1, **arguments | {name: argument})


@pytest.mark.parametrize("name", WRAPPERS)
def test_assigning_scenario_field_on_wrapper_raises(name):
    with pytest.raises(SwiptError, match="n_users"):
        WRAPPERS[name](make_small_env()).n_users = 10
