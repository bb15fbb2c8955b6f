"""Check that Tianshou collects `SequentialPicks` into a replay buffer, and that DQN updates."""

import gymnasium as gym
import numpy as np
import tianshou
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.utils.net.common import Net
from tianshou.utils.torch_utils import policy_within_training_step

from swipt_env.wrappers import SequentialPicks


def make_env() -> gym.Env:
    """Return an environment whose episodes have five frames, which are twenty sub-actions."""
    env = gym.make("SwiptGrouping-v0", scenario="small", n_frames=5, numeric_info=True)
    return gym.wrappers.FlattenObservation(SequentialPicks(env))


torch.manual_seed(0)
env = make_env()
envs = DummyVectorEnv([make_env] * 2)
envs.seed(0)
network = Net(state_shape=env.observation_space.shape, action_shape=9, hidden_sizes=[32])
policy = DiscreteQLearningPolicy(model=network, action_space=env.action_space, eps_training=0.5)
algorithm = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3))
buffer = VectorReplayBuffer(400, 2)
collected = Collector(algorithm, envs, buffer).collect(n_step=200, reset_before_collect=True)
assert collected.lens.tolist() == [20] * 10
batch = buffer.sample(0)[0]
assert np.array_equal(batch.info.sum_rate, batch.rew)
assert batch.rew.any()

# A known limitation: Tianshou samples random actions from the unwrapped action space.
assert envs.action_space[0] == env.unwrapped.action_space != env.action_space

old_parameters = torch.nn.utils.parameters_to_vector(network.parameters()).clone()
with policy_within_training_step(policy):
    algorithm.update(buffer, 64)
new_parameters = torch.nn.utils.parameters_to_vector(network.parameters())
assert new_parameters.isfinite().all()
assert not new_parameters.equal(old_parameters)
print(f"Tianshou {tianshou.__version__}: the buffer holds every info, and DQN updates from it")
