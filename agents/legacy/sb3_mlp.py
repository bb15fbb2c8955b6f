"""Inference for stored Stable-Baselines3 MLP policies, each in its own action encoding."""

from dataclasses import replace
from typing import Any

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC

from agents.neural.network import load_module_weights
from agents.storage import Weights
from baselines import Policy
from swipt_env import Grouping, Observation, SwiptGroupingEnv
from swipt_env.wrappers import RoleAction, ScoreAction, SequentialPicks

# By algorithm name: the algorithm's class, its action wrapper, and its policy's keywords.
_ALGORITHMS: dict[str, Any] = {
    "ppo": (PPO, None, {}),
    "role-ppo": (PPO, RoleAction, {}),
    "maskable-ppo": (MaskablePPO, SequentialPicks, {}),
    "sac": (SAC, ScoreAction, {"net_arch": [64, 64]}),
}


class MlpScheduler(Policy):
    """An MLP policy under its action wrapper, as a scheduler for the unwrapped environment.

    It samples, as in training. Its most probable action would serve the same users in every frame.

    Args:
        env: An environment or a `Scenario`, with the sizes of its training.
        algorithm: "ppo", "role-ppo", "maskable-ppo" or "sac".
        weights: The policy's `state_dict`.
    """

    def __init__(self, env: Any, algorithm: str, weights: Weights) -> None:
        super().__init__(env)
        algorithm_class, wrapper, keywords = _ALGORITHMS[algorithm]
        base_env = SwiptGroupingEnv(self.scenario)
        self._env = wrapper(base_env) if wrapper else base_env
        with torch.random.fork_rng(devices=[]):  # leave the caller's generator unchanged
            self._network = algorithm_class.policy_aliases["MultiInputPolicy"](
                self._env.observation_space, self._env.action_space, lambda _: 0.0, **keywords
            )
        load_module_weights(self._network, weights, repr(algorithm))

    def decide(self, state: Observation) -> Grouping:
        base_obs = self.compiled.observation_spec.encode(replace(state, extras={}))
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(self.rng.integers(2**62)))
            return Grouping.from_action(self._sample_action(base_obs), self.scenario)

    def _sample_action(self, obs: Any) -> Any:
        env = self._env
        if isinstance(env, SequentialPicks):
            sub_actions: list[int] = []
            for _ in self.compiled.action_spec.nvec:
                mask = env.action_masks(sub_actions)
                step_obs = env.observation(obs, sub_actions)
                sub_actions.append(int(self._network.predict(step_obs, action_masks=mask)[0]))
            return env.action(sub_actions)
        action, _ = self._network.predict(obs)
        if isinstance(env, RoleAction):
            return env.action(action, obs)
        return env.action(action) if isinstance(env, ScoreAction) else action
