"""Regression of the look-ahead's value function on the advantages that PPO computes."""

from collections import deque
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from agents.neural.frame import ScaledConstants, ScaledFrame
from agents.neural.lookahead import compute_outcome_values, encode_outcomes, get_value_shapes
from agents.storage import Weights
from swipt_env import Observation, Planner
from swipt_env.scenarios.schema import get_scenario

_STEP_INTERVAL = 4  # between the steps that are sampled, each of which is solved again
_REPLAY_CAPACITY = 1000  # steps, which span many scenarios
_STEPS_PER_UPDATE = 4
_TYPICAL_SLOT_COUNT = 8  # divides the sum over the slots, to keep the last layers' updates small


class OutcomeValueTrainer(BaseCallback):
    """A callback for `learn`. Call its `update` after each rollout.

    It learns from the planner's outcome of each action, and not from `info`. The two differ under
    stale reports or ambient energy, and only the planner's is available at inference.

    Args:
        feature_count: The number of columns of the user table.
        rng: For the initial weights and for sampling the replay buffer.

    Attributes:
        tensors: The weights. Initially every value is 0, so look-ahead selects the greedy action.
    """

    def __init__(self, feature_count: int, rng: np.random.Generator) -> None:
        super().__init__()
        self._rng = rng
        self.tensors = {}
        for name, shape in get_value_shapes(feature_count).items():
            values = rng.normal(size=shape) / (2 * shape[0]) ** 0.5
            if name.endswith(("slopes", "last")):
                values[:] = 0
            self.tensors[name] = torch.tensor(values, dtype=torch.float32, requires_grad=True)
        self.optimizer = torch.optim.Adam(self.tensors.values(), fused=True)
        self._replay_buffer = deque[list[torch.Tensor]](maxlen=_REPLAY_CAPACITY)
        self._rollout_samples: list[tuple[int, Any, np.ndarray]] = []  # step, observations, actions

    def get_weights(self) -> Weights:
        """Return a copy of the tensors, as a policy directory stores them."""
        return {name: tensor.detach().numpy().copy() for name, tensor in self.tensors.items()}

    def load_weights(self, weights: Any) -> None:
        """Copy the value function in `weights`, if they have one with the same shapes."""
        if all(np.shape(weights.get(key)) == tensor.shape for key, tensor in self.tensors.items()):
            for key, tensor in self.tensors.items():
                tensor.data.copy_(torch.tensor(weights[key]))

    def _on_step(self) -> bool:
        step = self.locals["n_steps"]
        if step % _STEP_INTERVAL == 0:
            self._rollout_samples.append((step, self.model._last_obs, self.locals["actions"]))
        return True

    def _on_rollout_end(self) -> None:
        scenario = get_scenario(self.training_env)  # the policy's lacks a custom precoder
        buffer = self.locals["rollout_buffer"]
        planner = Planner(scenario)
        constants = ScaledConstants(scenario)
        for step, obs, actions in self._rollout_samples:
            state = Observation.decode(obs, scenario)
            outcomes = planner.evaluate(state, actions).info()
            frame = ScaledFrame(constants, state)
            inputs = encode_outcomes(frame, buffer.observations["users"][step], actions, outcomes)
            self._replay_buffer.append(list(map(torch.tensor, (*inputs, buffer.advantages[step]))))

    def update(self, learning_rate: float) -> None:
        """Take one gradient step for each sample that the last rollout added."""
        self.optimizer.param_groups[0]["lr"] = learning_rate
        for _ in self._rollout_samples:
            self.optimizer.zero_grad()
            for index in self._rng.integers(len(self._replay_buffer), size=_STEPS_PER_UPDATE):
                *inputs, advantages = self._replay_buffer[index]
                values = compute_outcome_values(self.tensors, *inputs) / _TYPICAL_SLOT_COUNT
                # Scenarios differ by an offset, and the shaped reward compresses large values.
                errors = (values - values.median()).asinh() - advantages
                (errors - errors.mean()).square().mean().backward()
            self.optimizer.step()
        self._rollout_samples.clear()
