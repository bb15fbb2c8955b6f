"""The schedulers under low-rank channels, delayed CSI, rate caps and power splitting."""

import itertools

import numpy as np
import pytest
from helpers import collect_steps, decode_observation, make_env, sample_complex_normal

import agents
import baselines
from swipt_env import Grouping, Planner, load_scenario
from swipt_env.simulation.compiled_scenario import compile_scenario

CLASSIC_NAMES = ("max-rate", "proportional-fair", "sus", "earliest-deadline")
NAMES = ("energy-aware", "max-weight", "learned", "lb-dhs", "lb-chs", *CLASSIC_NAMES)


class SharedPathChannel:
    """All users share `path_count` departure angles, and have a diffuse component."""

    def __init__(self, path_count, diffuse_amplitude=0.0):
        self.path_count = path_count
        self.diffuse_amplitude = diffuse_amplitude

    def sample(self, rng, shape):
        sines = np.linspace(-0.5, 0.4, self.path_count)
        steering = np.exp(1j * np.pi * np.outer(sines, np.arange(shape[3]))) / self.path_count**0.5
        specular = sample_complex_normal(rng, *shape[:3], self.path_count) @ steering
        return specular + self.diffuse_amplitude * sample_complex_normal(rng, *shape)


class IdenticalChannel:
    """All users have the same channel."""

    def sample(self, rng, shape):
        return np.broadcast_to(sample_complex_normal(rng, shape[0], 1, *shape[2:]), shape)


class GaussMarkovChannel:
    """Gauss-Markov fading with one correlation per user, and a random phase in every frame."""

    def __init__(self, *correlations):
        self.correlations = np.array(correlations)[:, None, None]
        self.previous = None

    def sample(self, rng, shape):
        frames = sample_complex_normal(rng, *shape)
        for frame in frames:
            if self.previous is not None:
                innovation = (1 - self.correlations**2) ** 0.5 * frame
                frame[:] = self.correlations * self.previous + innovation
            self.previous = frame
        return frames * np.exp(2j * np.pi * rng.random((*shape[:2], 1, 1)))


def run_policy(name, env, frame_count):
    policy = (baselines.make if name in baselines.NAMES else agents.load)(name, env)
    return collect_steps(env, frame_count, policy=policy)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "channel", [*map(SharedPathChannel, (1, 2, 4)), SharedPathChannel(2, 1e-4), IdenticalChannel()]
)
@pytest.mark.parametrize(
    "fields",
    [{"on_infeasible": "relax"}, {"scenario": "room", "noise_power": 4e-15, "max_harvesters": 0}],
    ids=["relaxed", "thermal noise"],
)
def test_schedulers_stay_competitive_on_low_rank_channels(channel, fields):
    env = make_env(**fields, n_frames=12, channel=channel)
    scores = {name: sum(step[1] for step in run_policy(name, env, 12)) for name in NAMES}
    assert scores["learned"] > 0.9 * scores["energy-aware"] > 0
    assert min(scores.values()) > 0.3 * max(scores.values()), scores


@pytest.mark.parametrize(
    "fields",
    [
        {"rate_limit": 2},
        {"battery_limit": "rate_cap", "capacity_range": (40, 400)},
        {"traffic": "poisson", "packet_bits": 100, "packet_interval": 0.2, "bandwidth": 1e3},
    ],
)
def test_exhaustive_is_optimal_under_every_rate_cap(fields):
    env = make_env("small", n_users=6, **fields)
    policy = baselines.make("exhaustive", env, n_harvesters=1)
    planner = Planner(env)
    groups = [group for size in (1, 2) for group in itertools.combinations(range(6), size)]
    groupings = [Grouping(group, [k]) for group in groups for k in range(6) if k not in group]
    for obs, *_ in collect_steps(env, 15, policy=policy):
        state = decode_observation(env, obs)
        sums = planner.evaluate(state, [policy(obs), *groupings]).rates @ state.weights
        assert sums[0] == pytest.approx(sums.max(), rel=1e-5)


@pytest.mark.parametrize("delay", [1, 3])
def test_csi_error_of_custom_channel_is_estimated_per_user(delay):
    correlations = np.array([1, 0.9999, 0.97])
    channel = GaussMarkovChannel(*correlations)
    scenario = load_scenario("calibrated", n_users=3, csi_delay=delay, channel=channel)
    expected = 1 - correlations ** (2 * delay)
    actual = compile_scenario(scenario).csi_error_fractions
    assert actual == pytest.approx(expected, rel=0.15, abs=1e-9)


@pytest.mark.parametrize("is_trace", [False, True])
def test_delayed_csi_on_custom_channel_loses_few_packets(is_trace):
    channel = GaussMarkovChannel(0.9999)
    if is_trace:
        channel = channel.sample(np.random.default_rng(0), (4000, 1, 2, 8))
    fields = {"traffic": "periodic", "packet_bits": 1000, "packet_interval": 0.2, "deadline": 0.1}
    env = make_env("room", n_users=1, csi_delay=1, capacity_range=(1, 1), channel=channel, **fields)
    env.reset(seed=0)
    infos = [env.step(Grouping([0]).to_action(env.unwrapped.scenario))[4] for _ in range(200)]
    assert sum(info["on_time"][0] for info in infos) >= 97  # of 100


@pytest.mark.parametrize("name", CLASSIC_NAMES)
def test_depleted_users_recharge_by_power_splitting(name):
    fields = {"power_split": 0.9, "max_harvesters": 0, "precoder": "rzf"}
    env = make_env("sensors", initial_charge=0.1, distance_range=(1.5, 2.5), **fields)
    delivered = sum(step[4]["delivered"] for step in run_policy(name, env, 300)[100:])
    assert np.count_nonzero(delivered) >= 33  # of 36
