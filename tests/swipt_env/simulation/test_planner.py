"""`Planner`, and the observations and groupings that it takes."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_ID, collect_steps, decode_observation, make_env
from hypothesis import given
from hypothesis import strategies as st
from scenario_strategies import perfect_csi_fields

import baselines
from swipt_env import Grouping, Observation, Planner, SwiptError, allocate
from swipt_env.simulation.compiled_scenario import compile_scenario


def select_strongest_antennas(info, harvest, power, targets, weights):
    beams = [
        np.eye(channel.shape[1])[:, [abs(channel).sum(axis=0).argmax()]]
        for channel in [*info, *harvest]
    ]
    return [beam * (power / len(beams)) ** 0.5 for beam in beams]


@pytest.mark.parametrize("precoders", [["optimal"], ["rzf", "mrt", select_strongest_antennas]])
@given(st.integers(0, 2**32), perfect_csi_fields, st.sampled_from([0, 0.3]))
def test_evaluate_matches_step(precoders, seed, fields, split):
    outcomes = []
    fields["precoder"] = precoders[seed % len(precoders)]
    env = make_env(
        **fields, power_split=split, reward=lambda outcome: outcomes.append(outcome) or 0
    )
    planner = Planner(env)
    (obs, _) = env.reset(seed=seed)
    env.action_space.seed(seed)
    for _ in range(12):
        other_action = env.action_space.sample()
        action = env.action_space.sample()
        grouping = Grouping.from_action(action, planner.scenario)
        planned = planner.evaluate(decode_observation(env, obs), [other_action, grouping, action])
        obs = env.step(action)[0]
        actual_fields = dataclasses.asdict(outcomes[-1])
        if actual_fields["queue"] is not None:  # the planner does not know the arrivals
            actual_fields["queue"] -= actual_fields["arrived"] - actual_fields["overflow"]
            actual_fields["dropped"] -= actual_fields["overflow"]
            actual_fields["arrived"] = actual_fields["overflow"] = 0 * actual_fields["arrived"]
        for name, actual in actual_fields.items():
            if name in ("status", "feasible", "roles"):
                np.testing.assert_equal(getattr(planned, name)[1:], np.array([actual] * 2))
            elif actual is not None:
                # Rounding the state can move the solution within the solver's duality gap.
                scales = {
                    "battery": planner.scenario.capacity_range[1],
                    "queue": 100,
                    "dropped": 100,
                    "reward": 1,
                }
                scale = max(np.max(actual), scales.get(name, 0))
                np.testing.assert_allclose(
                    getattr(planned, name)[1:], [actual] * 2, 1e-5, 1e-5 * scale, name
                )


def test_evaluate_ignores_packets_due_after_episode():
    packets = {"traffic": "periodic", "packet_bits": 100, "packet_interval": 0.1, "deadline": 0.3}
    env = make_env("small", n_frames=8, bandwidth=1e4, objective="on_time", **packets)
    planner = Planner(env)
    (obs, _) = env.reset(seed=0)
    planned = []
    rewards = []
    for _ in range(8):
        planned.append(planner.evaluate(decode_observation(env, obs), [Grouping([0])]).reward[0])
        obs, reward, *_ = env.step(Grouping([0]).to_action(planner.scenario))
        rewards.append(reward)
    # A packet arrives in each frame, and those of frames 0 to 4 are due by frame 7.
    assert planned == rewards == [0, 1, 1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize("info", [[], [3], [7, 0, 4]])
@pytest.mark.parametrize(
    "fields", [{}, {"n_rx": (1, 2, 3) * 10, "far_distance": 2}, {"power_split": (0, 0.5, 0.9) * 10}]
)
def test_with_each_and_received_power_match_allocate(info, fields):
    env = make_env(**fields)
    state = decode_observation(env, collect_steps(env, 9)[-1][0])
    planner = Planner(env)

    def solve_group(group):
        decoder_channels = (
            state.channel * (1 - planner.scenario.per_user("power_split"))[:, None, None] ** 0.5
        )
        return allocate(decoder_channels[group], state.channel, 10, 0, state.weights[group])

    expected = [
        [*solve_group(info).rates, 0] if k in info else solve_group([*info, k]).rates
        for k in range(30)
    ]
    np.testing.assert_allclose(planner.with_each(state, info=info), expected, atol=1e-9)
    np.testing.assert_allclose(
        planner.received_power(state, info), solve_group(info).received_power
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda planner, state: planner.evaluate(state, [Grouping(), Grouping([8])]),
            r"groupings\[1\]: info .* n_users=8, got \(8,\)",
        ),
        (lambda planner, state: planner.evaluate(state, [Grouping([0, 1, 2])]), "at most 2 users"),
        (lambda planner, state: planner.evaluate(state, [[0, 1, 2]]), r"groupings\[0\].* shape"),
        (lambda planner, state: planner.evaluate(state, [[0, 1, 2, -1]]), "slot 3 .* got -1"),
        (lambda planner, state: planner.evaluate(state, Grouping([1])), "a list of groupings"),
        (lambda planner, state: planner.evaluate({}, []), "Observation.decode"),
        (
            lambda planner, state: planner.evaluate(
                dataclasses.replace(state, charge=np.ones(3)), []
            ),
            "does not match",
        ),
        (lambda planner, state: planner.with_each(state, [1, 1]), "only one slot"),
        (lambda planner, state: planner.with_each(state, [8]), "below n_users=8"),
        (lambda planner, state: planner.with_each(state, [0.5]), "integers, got 0.5"),
        (lambda planner, state: planner.with_each(state, 3), "a list of indexes"),
        (
            lambda planner, state: planner.with_each(
                dataclasses.replace(state, channel=state.channel[None])
            ),
            "one frame",
        ),
    ],
)
def test_invalid_argument_raises(call, message):
    env = make_env("small")
    with pytest.raises(SwiptError, match=message):
        call(Planner(env), decode_observation(env, env.reset(seed=0)[0]))


@pytest.mark.parametrize("name", ["lb-chs", "energy-aware", "exhaustive"])
def test_schedulers_read_targets_from_observation(name):
    env = make_env("small")
    high_target_env = make_env("small", harvest_target=1e4)
    state = decode_observation(env, env.reset(seed=0)[0])
    high_target_state = dataclasses.replace(state, harvest_target=np.full(8, 1e4))
    groupings = [
        baselines.make(name, source).decide(observation)
        for source, observation in (
            (env, high_target_state),
            (high_target_env, high_target_state),
            (env, state),
        )
    ]
    assert groupings[0] == groupings[1] != groupings[2]


@pytest.mark.parametrize("mask", [[False, True], np.array([False, True]), [np.True_, 3]])
def test_boolean_index_raises(mask):
    env = make_env("small")
    envs = gym.make_vec(ENV_ID, 2, scenario="small")
    state = decode_observation(env, env.reset(seed=0)[0])
    action = [*mask, 8, 8]
    envs.reset(seed=0)
    for call in (
        lambda: Grouping(mask),
        lambda: Grouping([], mask),
        lambda: Grouping([], [4, 5], mask),
        lambda: Planner(env).with_each(state, mask),
        lambda: Planner(env).evaluate(state, [action]),
        lambda: env.step(action),
        lambda: envs.step([np.array([0, 1, 8, 8]), action]),
    ):
        with pytest.raises(SwiptError, match=r"False|True"):
            call()


def test_observation_keeps_wrapper_keys():
    env = make_env("small")
    obs = env.reset(seed=0)[0]
    assert Observation.decode(obs, env.scenario).extras == {}
    assert Observation.decode(obs | {"age": 3}, env.scenario).extras == {"age": 3}


def test_compiled_scenario_is_cached_but_not_pickled():
    scenario = make_env("small").scenario
    assert compile_scenario(scenario) is compile_scenario(scenario)
    assert b"CompiledScenario" not in pickle.dumps(scenario)
    assert compile_scenario(scenario.replace(n_users=3)).action_spec.empty_slot == 3


@pytest.mark.parametrize("precoder", ["optimal", "rzf", select_strongest_antennas])
def test_evaluate_on_a_batch_equals_evaluate_on_each_frame(precoder):
    packets = {"traffic": "periodic", "packet_bits": 100, "packet_interval": 0.1, "deadline": 0.3}
    fields = {"n_frames": 8, "bandwidth": 1e4, "objective": "on_time", "precoder": precoder}
    env = make_env("small", **fields, **packets)
    observations = [step[0] for step in collect_steps(env, 7)]
    batch = {key: np.array([obs[key] for obs in observations]) for key in observations[0]}
    actions = np.random.default_rng(0).integers(9, size=(7, 4))
    planner = Planner(env)
    outcomes = planner.evaluate(decode_observation(env, batch), actions)
    for row, obs in enumerate(observations):
        expected = planner.evaluate(decode_observation(env, obs), [actions[row]])
        for name in ("rates", "battery", "on_time", "reward"):
            np.testing.assert_allclose(getattr(outcomes, name)[row], getattr(expected, name)[0])
    with pytest.raises(SwiptError, match=r"state\.channel must have"):
        planner.evaluate(decode_observation(env, batch), actions[:3])
    actions[5, 0] = 9
    with pytest.raises(SwiptError, match=r"groupings\[5\]: .*got 9"):
        planner.evaluate(decode_observation(env, batch), actions)
