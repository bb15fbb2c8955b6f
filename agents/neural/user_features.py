"""`UserFeatures`: the neural scheduler's per-user features, as a key of the observation."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from agents.neural.features import DEFAULT_FEATURE_NAMES
from agents.neural.frame import ScaledConstants, ScaledFrame
from agents.neural.tables import FEATURE_BOUND, write_user_tables
from swipt_env import Observation, Scenario, SwiptError
from swipt_env.scenarios.schema import get_scenario
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.wrappers.base import BaseVectorWrapper, VectorDispatchMixin

_COLUMNS = DEFAULT_FEATURE_NAMES["users"]


def _extend_space(space: Any, scenario: Scenario) -> gym.spaces.Dict:
    base_keys = compile_scenario(scenario).observation_spec.boxes
    if base_keys.keys() - getattr(space, "spaces", ()):
        raise SwiptError(
            f"UserFeatures needs the observation keys {', '.join(base_keys)}, so apply it earlier."
        )
    users = gym.spaces.Box(-FEATURE_BOUND, FEATURE_BOUND, (scenario.n_users, len(_COLUMNS)))
    return gym.spaces.Dict({**space, "users": users})


def _add_features(obs: Any, constants: ScaledConstants) -> Any:
    """Return an observation, or a batch, with the key "users"."""
    state = Observation.decode(obs, constants.scenario)
    users = np.empty((*state.charge.shape, len(_COLUMNS)), np.float32)
    tables = users.reshape(-1, *users.shape[-2:])
    write_user_tables(ScaledFrame(constants, state), _COLUMNS, tables)
    return obs | {"users": users}


class VectorUserFeatures(BaseVectorWrapper):
    """`UserFeatures` for a vector environment."""

    feature_names = _COLUMNS

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self._constants = ScaledConstants(get_scenario(env))
        space = _extend_space(env.single_observation_space, get_scenario(env))
        self._set_spaces(env.single_action_space, space)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        obs, infos = self.env.reset(seed=seed, options=options)
        return _add_features(obs, self._constants), infos

    def step(self, actions: Any) -> Any:
        obs, rewards, terminated, truncated, infos = self.env.step(actions)
        for index in np.flatnonzero(infos.get("_final_obs", ())):
            infos["final_obs"][index] = _add_features(infos["final_obs"][index], self._constants)
        return _add_features(obs, self._constants), rewards, terminated, truncated, infos


class UserFeatures(VectorDispatchMixin, gym.ObservationWrapper, RecordConstructorArgs):
    """Adds the key "users" (K, features), which is far easier to learn from than raw channels.

    The features are dimensionless, mostly of order 1, and between -8 and 8. Those that describe the
    whole frame are repeated for each user.

    Args:
        env: A single or a vector environment.

    Attributes:
        feature_names: The names of the columns, in order. They never change.
    """

    vector_class = VectorUserFeatures
    feature_names = _COLUMNS

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._constants = ScaledConstants(get_scenario(env))
        self.observation_space = _extend_space(env.observation_space, get_scenario(env))

    def observation(self, observation: Any) -> Any:
        """Return `observation` with the key "users"."""
        return _add_features(observation, self._constants)
