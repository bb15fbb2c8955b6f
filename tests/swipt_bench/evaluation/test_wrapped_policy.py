"""`WrappedPolicy` scores the same as its function does in a manual loop under its wrappers."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec, WrapperSpec
from PIL import Image

from swipt_bench import WrappedPolicy, benchmark, suite
from swipt_bench.evaluation.animation import save_gif
from swipt_env import SwiptError, SwiptGroupingEnv, load_scenario
from swipt_env.wrappers import AmbientEnergy, ScoreAction, SequentialPicks

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

SCENARIO = load_scenario("small", n_frames=11, on_infeasible="relax")


class RateRecorder(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rates = []

    def step(self, action):
        result = self.env.step(action)
        self.rates.append(result[4]["sum_rate"])
        return result


class ShiftSeed(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed + 1)

    def step(self, action):
        self.np_random.random()
        return self.env.step(action)


def score_users(observation):
    return np.sin(100 * observation["channel"][: len(observation["charge"])])


def select_user(observation):
    return int(np.argmax(score_users(observation) - 9 * np.abs(observation["picked"])))


def compute_sum_rate(predict, wrapper):
    recorder = RateRecorder(SwiptGroupingEnv(SCENARIO))
    env = wrapper(recorder)
    observation, _ = env.reset(seed=0)
    terminated = False
    while not terminated:
        observation, _, terminated, _, _ = env.step(predict(observation))
    assert len(recorder.rates) == 11
    assert sum(recorder.rates) > 0
    return np.mean(recorder.rates)


def run_benchmark(policy, scenario=SCENARIO, workers=1):
    return benchmark({"s": scenario}, {"p": policy}, 1, workers=workers)


@pytest.mark.parametrize(
    ("predict", "wrapper", "workers"),
    [
        (select_user, SequentialPicks, 2),
        (score_users, lambda env: wrappers.RepeatAction(ScoreAction(env), 3), 1),
        (select_user, lambda env: SequentialPicks(wrappers.RepeatAction(env, 4)), 1),
    ],
)
def test_steps_and_frames_may_differ_in_number(predict, wrapper, workers):
    (episode,) = run_benchmark(WrappedPolicy(predict, wrapper), workers=workers).episodes
    assert episode.row["sum_rate"] == pytest.approx(compute_sum_rate(predict, wrapper))
    assert not episode.series["uses_model"]


def test_policy_wrappers_change_neither_rewards_nor_random_draws():
    def make_env():
        env = AmbientEnergy(SwiptGroupingEnv(SCENARIO), power=50, probability=0.5)
        return wrappers.TransformReward(env, lambda reward: 2 * reward)

    def add_training_wrappers(env):
        return wrappers.TransformReward(ShiftSeed(ScoreAction(env)), lambda reward: -7.0)

    (unshaped,) = run_benchmark(WrappedPolicy(score_users, ScoreAction), make_env).episodes
    (shaped,) = run_benchmark(WrappedPolicy(score_users, add_training_wrappers), make_env).episodes
    assert shaped.row["reward"] == pytest.approx(2 * unshaped.row["sum_rate"])
    assert np.array_equal(shaped.series["charge"], unshaped.series["charge"])


def test_registered_id_supplies_its_wrappers(monkeypatch):
    specs = (WrapperSpec("SequentialPicks", "swipt_env.wrappers:SequentialPicks", {}),)
    spec = EnvSpec("Picks-v0", "swipt_env:SwiptGroupingEnv", additional_wrappers=specs)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    (row,) = run_benchmark(WrappedPolicy(select_user, spec.id)).rows
    assert row["sum_rate"] == pytest.approx(compute_sum_rate(select_user, SequentialPicks))
    for env_id in ("CartPole-v1", "Absent-v0"):
        with pytest.raises(SwiptError, match=env_id):
            WrappedPolicy(select_user, env_id)


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (lambda env: wrappers.TimeLimit(ScoreAction(env), 4), "stopped after 4 of 11 frames"),
        (lambda env: ScoreAction(AmbientEnergy(env, power=1)), "add_energy"),
        (lambda env: ScoreAction(env.unwrapped), "must wrap the environment"),
        (lambda env: None, "must wrap the environment"),
        (
            lambda env: wrappers.NormalizeObservation(wrappers.FlattenObservation(env)),
            "lacks the statistics",
        ),
    ],
)
def test_wrappers_that_would_give_a_wrong_score_are_rejected(wrapper, message):
    (failure,) = run_benchmark(WrappedPolicy(score_users, wrapper)).failures
    assert message in failure["error"]


def test_observation_statistics_stay_frozen():
    statistics = wrappers.utils.RunningMeanStd(shape=(161,))
    statistics.count = 100

    def add_normalization(env):
        env = wrappers.NormalizeObservation(wrappers.FlattenObservation(ScoreAction(env)))
        env.obs_rms = statistics
        return env

    assert run_benchmark(WrappedPolicy(lambda flat: flat[:8], add_normalization)).rows
    assert statistics.count == 100


def test_watch_accepts_it_and_suite_rejects_its_copy(tmp_path):
    policy = WrappedPolicy(select_user, SequentialPicks)
    save_gif(tmp_path / "a.gif", SCENARIO, policy, seed=0, image_count=2, frame_stride=2, fps=3)
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == 2
    with pytest.raises(SwiptError, match="identical"):
        suite({"runs": [policy, WrappedPolicy(select_user, SequentialPicks)]})
