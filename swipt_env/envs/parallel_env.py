"""PettingZoo's parallel interface: one agent per user."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from swipt_env.envs.env import (
    RESET_NEEDED_MESSAGE,
    Info,
    Obs,
    ScenarioFields,
    SwiptGroupingEnv,
    validate_bool,
)
from swipt_env.scenarios.presets import ScenarioSource
from swipt_env.scenarios.schema import Scenario, get_scenario
from swipt_env.simulation.action import validate_action
from swipt_env.simulation.action_encodings import RoleEncoding
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.types import Float32Array, Int64Array


class SwiptParallelEnv(ScenarioFields, ParallelEnv):
    """Agents "user_0" to "user_{K-1}" each request a role, which is assigned as in `RoleAction`.

    Action: `Discrete(2 + L)`: 0 idle, 1 data, 2 + l harvesting at level l. With S > 1
    `split_levels` it is `MultiDiscrete([2 + L, S])`: the role, and the index of the user's
    power-splitting ratio.

    Observation: the user's slice of each key of the single environment, and "progress".
    `state()` returns the single environment's observation, flattened, for a centralised critic.

    Info: that of the single environment, with the user's element of each array.

    Args:
        shared_reward: Each agent receives the environment's reward. If false, it receives its rate.
        scenario: As for `gym.make`.
        **keywords: Those of `gym.make`.
    """

    metadata = SwiptGroupingEnv.metadata | {"name": "swipt_grouping_v0", "is_parallelizable": True}

    def __init__(
        self, scenario: ScenarioSource = "paper", *, shared_reward: bool = True, **keywords: Any
    ) -> None:
        self._shared_reward = validate_bool("shared_reward", shared_reward)
        if not self._shared_reward and "reward" in keywords:
            raise SwiptError("reward sets the shared reward, so it requires shared_reward=True.")
        self._env = gym.make("SwiptGrouping-v0", scenario=scenario, **keywords)
        action_spec = compile_scenario(self._env).action_spec
        self._encoding = RoleEncoding(action_spec, self._env.observation_space)
        self._obs = Obs()
        for parameter in action_spec.parameters.values():
            if parameter.scope == "frame" and getattr(self.scenario, parameter.field):
                raise SwiptError(
                    f"{parameter.field} is selected by the base station, but only users are agents."
                )
        user_count = self.scenario.n_users
        # The sizes of one agent's action. A single size gives a scalar action.
        self._nvec = self._encoding.action_space.nvec[::user_count].squeeze()
        self.possible_agents = [f"user_{user}" for user in range(user_count)]
        self.agents: list[str] = []
        state_space: Any = self._env.observation_space
        self.state_space = spaces.flatten_space(state_space)
        lows = self._split_observation({key: box.low for key, box in state_space.items()})
        highs = self._split_observation({key: box.high for key, box in state_space.items()})
        self.observation_spaces = {
            agent: spaces.Dict({key: spaces.Box(lows[agent][key], high[key]) for key in high})
            for agent, high in highs.items()
        }
        space_class: Any = spaces.MultiDiscrete if self._nvec.ndim else spaces.Discrete
        self.action_spaces = {agent: space_class(self._nvec.tolist()) for agent in highs}

    @property
    def scenario(self) -> Scenario:
        """The immutable system parameters."""
        return get_scenario(self._env)

    @property
    def np_random(self) -> np.random.Generator:
        """The environment's generator. Assigning one reseeds all later draws."""
        return self._env.np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._env.np_random = rng

    @property
    def shared_reward(self) -> bool:
        """The constructor's argument, read-only."""
        return self._shared_reward

    @property
    def render_mode(self) -> str | None:
        return self._env.render_mode

    def observation_space(self, agent: str) -> spaces.Dict:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict | None = None
    ) -> tuple[dict[str, Obs], dict[str, Info]]:
        self._obs, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._split_observation(self._obs), self._split_info(info)

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        """Simulate one frame. Every agent must act. An invalid action changes nothing."""
        agents = self.agents
        if not agents:
            raise gym.error.ResetNeeded(RESET_NEEDED_MESSAGE)
        action = self._encoding.decode_validated(self._stack_actions(actions), self._obs)
        self._obs, reward, terminated, truncated, info = self._env.step(action)
        self.agents = [] if terminated or truncated else agents
        rewards = [reward] * len(agents) if self._shared_reward else info["rates"].tolist()
        return (
            self._split_observation(self._obs),
            dict(zip(agents, rewards, strict=True)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            self._split_info(info),
        )

    def state(self) -> Float32Array:
        if not self._obs:
            raise gym.error.ResetNeeded("Call reset() before state().")
        return np.asarray(spaces.flatten(self._env.observation_space, self._obs))

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _stack_actions(self, actions: Mapping[str, Any]) -> Int64Array:
        """Validate the agents' actions, and return them as one action of `RoleAction`."""
        if not isinstance(actions, Mapping) or not actions.keys() <= self.action_spaces.keys():
            raise SwiptError(f"actions must be a dictionary with agents as keys, got {actions!r}.")
        sizes = self._nvec.tolist()
        rows = list(map(actions.get, self.agents))
        try:
            return validate_action(rows, (len(rows), *self._nvec.shape), sizes).ravel("F")
        except SwiptError:  # find the agent
            for agent, row in zip(self.agents, rows, strict=True):
                try:
                    validate_action(row, self._nvec.shape, sizes)
                except SwiptError as error:
                    raise SwiptError(f"{agent}: {error}") from None
            raise

    def _split_observation(self, obs: Obs) -> dict[str, Obs]:
        user_count = len(self.possible_agents)
        obs = obs | {"progress": obs["progress"].repeat(user_count)}
        return self._distribute(
            obs, {key: value.reshape(user_count, -1).copy() for key, value in obs.items()}
        )

    def _split_info(self, info: Info) -> dict[str, Info]:
        return self._distribute(
            info, {key: value.tolist() for key, value in info.items() if type(value) is np.ndarray}
        )

    def _distribute(self, template: dict[str, Any], per_user: dict[str, Any]) -> dict[str, Any]:
        """Return each agent's copy of `template`, with its element of each value of `per_user`."""
        copies = [template.copy() for _ in self.possible_agents]
        for key, values in per_user.items():
            for copy, value in zip(copies, values):  # noqa: B905 (ending an array's iterator is slow)
                copy[key] = value
        return dict(zip(self.possible_agents, copies, strict=True))
