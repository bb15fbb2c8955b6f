"""Episodes and environments share no mutable state."""

import pickle
import threading
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_ID, collect_steps, make_env
from numpy.testing import assert_equal

import baselines
from swipt_env import SwiptError, SwiptGroupingEnv
from swipt_env.physics.precoders import mrt
from swipt_env.wrappers import SequentialPicks


class CallCounter:
    """A reward that returns its call count, and a precoder whose power rises with that count."""

    calls = 0

    def __call__(self, outcome):
        self.calls += 1
        return self.calls

    def precode(self, *problem):
        self.calls += 1
        return mrt(*problem) * (self.calls / (self.calls + 50)) ** 0.5


@pytest.mark.parametrize("mode", [None, "sync"])
def test_each_episode_gets_new_copies_of_reward_and_precoder(mode):
    counter = CallCounter()
    actions = np.array([[0, 1, 8, 8]] * 3)
    fields = {"scenario": "small", "n_frames": 3, "reward": counter, "precoder": counter.precode}
    envs = gym.make_vec(ENV_ID, 3, mode, **fields)
    episodes = []
    for _ in range(2):
        envs.reset(seed=[5] * 3)
        episodes.append([envs.step(actions) for _ in range(5)])
    assert_equal(*episodes)
    assert [step[1].tolist() for step in episodes[0]] == [[n] * 3 for n in (1, 2, 3, 0, 1)]
    assert all(len(set(step[4]["sum_rate"])) == 1 for step in episodes[0])
    assert counter.calls == 0


def test_planning_does_not_change_precoder_state():
    env = make_env("small", n_frames=5, precoder=CallCounter().precode)
    policy = baselines.make("earliest-deadline", env)
    first, _, repeated = (collect_steps(env, 5, seed, policy) for seed in (0, 1, 0))
    assert_equal(first, repeated)


def test_reward_method_stays_bound_to_its_environment():
    class CustomRewardEnv(SwiptGroupingEnv):
        def __init__(self):
            super().__init__("small", reward=self.get_reward)

        def get_reward(self, outcome):
            return self.price

    env = CustomRewardEnv()
    env.reset(seed=0)
    env.price = 3.0
    assert env.step([0, 1, 8, 8])[1] == 3


def test_uncopyable_reward_warns_and_still_runs():
    counter = CallCounter()
    counter.lock = threading.Lock()
    with pytest.warns(UserWarning, match="CallCounter cannot be copied.*state is shared"):
        assert collect_steps(SwiptGroupingEnv("small", reward=counter), 2)[1][1] == 2


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, None, np.ones(2), "high"])
@pytest.mark.parametrize("n_envs", [None, 2])
def test_invalid_reward_raises_and_does_not_advance_the_frame(value, n_envs):
    rewards = [value]
    fields = {"scenario": "small", "reward": lambda outcome: rewards[0]}
    env = gym.make_vec(ENV_ID, n_envs, **fields) if n_envs else make_env(**fields)
    env.reset(seed=0)
    with pytest.raises(SwiptError, match="result must be one finite number"):
        env.step(env.action_space.sample())
    rewards[0] = 1.0
    progress = env.step(env.action_space.sample())[0]["progress"]
    assert progress == pytest.approx(1 / env.unwrapped.n_frames)


def copy_through_read_only_buffers(value):
    """Pickle and unpickle `value` as Ray and Dask do between processes."""
    buffers = []
    data = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(data, buffers=[bytes(buffer) for buffer in buffers])


MOBILE_FIELDS = {
    "scenario": "sensors",
    "speed": 1,
    "ageing": "clarke",
    "csi_delay": 1,
    "n_frames": 50,
}


@pytest.mark.parametrize("wrapper", [lambda envs: envs, SequentialPicks])
def test_vector_continues_after_unpickling_from_read_only_buffers(wrapper):
    envs = wrapper(gym.make_vec(ENV_ID, 2, numeric_info=True, **MOBILE_FIELDS))
    envs.reset(seed=0)
    envs.action_space.seed(0)
    envs.step(envs.action_space.sample())
    clone = copy_through_read_only_buffers(envs)
    for _ in range(70):
        actions = envs.action_space.sample()
        assert_equal(clone.step(actions), envs.step(actions))
    assert_equal(clone.reset(seed=1), envs.reset(seed=1))


def test_env_and_policy_continue_after_unpickling_from_read_only_buffers():
    env = make_env(**MOBILE_FIELDS)
    policy = baselines.make("energy-aware", env)
    collect_steps(env, 2, 0, policy)
    clone, policy_clone = copy_through_read_only_buffers((env, policy))
    assert_equal(collect_steps(clone, 5, 1, policy_clone), collect_steps(env, 5, 1, policy))


def test_memory_does_not_grow_with_the_episode():
    env = make_env("small", n_frames=None)
    env.reset(seed=0)
    action = env.action_space.sample()
    env.step(action)
    tracemalloc.start()
    traced_bytes = []
    step_count = 6400  # so that one pointer per step exceeds the kilobytes of Python's free lists
    for _ in range(2):
        for _ in range(step_count):
            env.step(action)
        traced_bytes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert traced_bytes[1] - traced_bytes[0] < step_count * 8
