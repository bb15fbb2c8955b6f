"""`CandidateFeatures`: one selection per step, with a row of features for each candidate."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv

from agents.candidates.feature_table import BOUND, CANDIDATE_COLUMNS, CONTEXT_FEATURES
from agents.candidates.scheduler import CandidateSearch, validate_observation_space
from baselines.policy import index_batch
from baselines.utility_search.solution import get_grouping
from swipt_env.simulation.action import validate_action
from swipt_env.utils.types import Float32Array, Int64Array
from swipt_env.wrappers.base import SubActionWrapper, VectorSubActionWrapper, get_frame_indexes

Features = dict[str, Float32Array]


class _WrapperSearch(CandidateSearch):
    """A `CandidateSearch` that exchanges Gymnasium's observations and actions."""

    def make_spaces(self) -> tuple[spaces.Space, spaces.Space]:
        """Return the action space and the observation space."""
        shape = self.row_count, len(CANDIDATE_COLUMNS)
        return spaces.Discrete(self.row_count), spaces.Dict(
            candidates=spaces.Box(-BOUND, BOUND, shape, np.float32),
            context=spaces.Box(-BOUND, BOUND, (len(CONTEXT_FEATURES),), np.float32),
        )

    def set_observation(self, obs: Any, is_first: bool = False) -> bool:
        """Begin the frame of the inner environment's `obs`, and return whether it is complete."""
        if is_first:
            self.reset()
        return self.begin_frame(self.compiled.observation_spec.decode(obs))

    def get_features(self) -> Features:
        return {"candidates": self.rows.copy(), "context": self.context.copy()}

    def get_action(self) -> Int64Array:
        return get_grouping(self.compiled, self.state.solution).to_action(self.compiled.scenario)


class VectorCandidateFeatures(VectorSubActionWrapper):
    """`CandidateFeatures` for a native vector environment, whose frames end at different steps."""

    feature_names = CANDIDATE_COLUMNS
    context_names = tuple(CONTEXT_FEATURES)

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        get_frame_indexes(env)  # raises unless the vector environment is the native one
        validate_observation_space("CandidateFeatures", env, env.single_observation_space)
        self._searches = [_WrapperSearch(env) for _ in range(env.num_envs)]
        self._set_spaces(*self._searches[0].make_spaces())

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Features, dict[str, Any]]:
        obs, infos, reset_mask = self._reset_env(seed, options)
        self._begin_frames(obs, reset_mask)
        return self._get_features(), infos

    def step(self, actions: Any) -> Any:
        selections = self._validate_sub_action(actions).tolist()
        items = zip(self._searches, selections, self._ended, strict=True)
        step_mask = np.array([ended or search.select_row(row) for search, row, ended in items])
        if not step_mask.any():
            return self._make_noop_step(self._get_features())
        base_actions = np.zeros((self.num_envs, len(self._action_spec.nvec)), np.int64)
        for index in np.flatnonzero(step_mask & ~self._ended):
            base_actions[index] = self._searches[index].get_action()
        obs, *results, infos = self._step_frame(base_actions, step_mask)
        for index in np.flatnonzero(infos.get("_final_obs", ())):
            self._searches[index].set_observation(infos["final_obs"][index])
            infos["final_obs"][index] = self._searches[index].get_features()
        self._begin_frames(obs, step_mask)
        return self._get_features(), *results, infos

    def action_masks(self) -> np.ndarray:
        """Return (n, rows) booleans, which are true for the allowed actions."""
        return np.array([search.rows[:, -1] for search in self._searches], bool)

    def _begin_frames(self, obs: Any, mask: np.ndarray) -> None:
        is_first = get_frame_indexes(self.env) == 0
        for index in np.flatnonzero(mask):
            self._searches[index].set_observation(index_batch(obs, index), is_first[index])

    def _get_features(self) -> Features:
        return {
            "candidates": np.array([search.rows for search in self._searches]),
            "context": np.array([search.context for search in self._searches]),
        }


class CandidateFeatures(SubActionWrapper, RecordConstructorArgs):
    """Asks for one selection per step, with named features that mean the same in every scenario.

    A frame takes a variable number of selections: data users, revisions of their slots, and then
    harvesters and their levels. The inner environment steps on the last selection. The earlier
    steps have reward 0 and an empty info.

    Action: `Discrete(rows)`. Row k is user k or, when a level is requested, level k. The last row
    is the null candidate. An action that `action_masks()` excludes selects the last allowed row.

    Observation: "candidates" (rows, features) and "context" (context,), all in [-8, 8].

    Args:
        env: A single or a native vector environment, with unchanged observation keys.

    Attributes:
        feature_names: The names of the columns of "candidates".
        context_names: The names of the entries of "context".
    """

    vector_class = VectorCandidateFeatures
    feature_names = CANDIDATE_COLUMNS
    context_names = tuple(CONTEXT_FEATURES)

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        validate_observation_space("CandidateFeatures", env, env.observation_space)
        self._search = _WrapperSearch(env)
        self._terminated = False
        self.action_space, self.observation_space = self._search.make_spaces()

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Features, dict[str, Any]]:
        obs, info = self._reset_env(seed, options)
        self._search.set_observation(obs, is_first=True)
        self._terminated = False
        return self._search.get_features(), info

    def step(self, action: Any) -> Any:
        if self._terminated:
            raise gym.error.ResetNeeded("Call reset() once an episode has ended.")
        search = self._search
        if not search.select_row(self._validate_sub_action(action)):
            return self._make_noop_step(search.get_features())
        obs, reward, self._terminated, truncated, info = self._step_frame(search.get_action())
        search.set_observation(obs)
        return search.get_features(), reward, self._terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """Return (rows,) booleans, which are true for the allowed actions."""
        return self._search.rows[:, -1] > 0

    def action(self, obs: Any, choose: Callable[[Features, np.ndarray], Any]) -> Int64Array:
        """Return the inner environment's action for its observation `obs`, without stepping it.

        `choose(features, mask)` returns each selection. Use a new wrapper for each episode.
        """
        search = self._search
        is_complete = search.set_observation(obs)
        while not is_complete:
            selection = choose(search.get_features(), self.action_masks())
            is_complete = search.select_row(int(validate_action(selection, (), search.row_count)))
        return search.get_action()
