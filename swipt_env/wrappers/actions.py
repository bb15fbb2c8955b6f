"""Wrappers that change the action's encoding, each for a single or a vector environment.

L is the number of `target_levels`. A vector wrapper behaves as a `SyncVectorEnv` of single ones.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from swipt_env.envs.env import RESET_NEEDED_MESSAGE, Info, Obs
from swipt_env.envs.vector_env import add_info_masks, mask_infos
from swipt_env.simulation.action_encodings import RoleEncoding, ScoreEncoding, SequentialEncoding
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.utils.types import Int64Array
from swipt_env.wrappers.base import (
    BaseVectorWrapper,
    StepResult,
    SubActionWrapper,
    VectorDispatchMixin,
    VectorSubActionWrapper,
    copy_observation,
)


class _EncodedAction(VectorDispatchMixin, gym.Wrapper, RecordConstructorArgs):
    """Takes its spaces from the `encoding_class` of its `vector_class`."""

    _batch_shape = ()

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        spec = compile_scenario(env).action_spec
        self._encoding = self.vector_class.encoding_class(spec, env.observation_space)
        self.action_space = self._encoding.action_space
        self.observation_space = self._encoding.observation_space


class _VectorEncodedAction(BaseVectorWrapper):
    encoding_class: Any

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self._batch_shape = (self.num_envs,)
        self._encoding = self.encoding_class(self._action_spec, env.single_observation_space)
        self._set_spaces(self._encoding.action_space, self._encoding.observation_space)


class VectorScoreAction(_VectorEncodedAction):
    """`ScoreAction` of a vector environment."""

    encoding_class = ScoreEncoding

    def step(self, actions: Any) -> StepResult:
        return self.env.step(self._encoding.decode(actions, self._batch_shape))


class ScoreAction(_EncodedAction, gym.ActionWrapper):
    """A score per user in `Box(-1, 1, (K,))`, for SAC and other continuous-control algorithms.

    Of the users above 1/3, the U highest receive data. Of those below -1/3, the M lowest harvest.
    With L > 1, K more scores follow. They select the levels, which divide [-1, 1] into equal
    intervals. Likewise K scores select among several `split_levels`, and one among `power_levels`.
    """

    vector_class = VectorScoreAction

    def action(self, action: Any) -> Int64Array:
        return self._encoding.decode(action)


class _RoleActionMixin:
    """Stores the observation keys that rank the users, for the single and vector `RoleAction`."""

    env: Any
    _encoding: Any
    _batch_shape: Any
    _ranking_obs: Obs | None = None

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        return self._store_ranking_obs(self.env.reset(seed=seed, options=options))

    def step(self, action: Any) -> Any:
        if self._ranking_obs is None:
            raise gym.error.ResetNeeded(RESET_NEEDED_MESSAGE)
        return self._store_ranking_obs(self.env.step(self.action(action, self._ranking_obs)))

    def action(self, action: Any, obs: Obs) -> Int64Array:
        """Return the wrapped environment's action for the roles `action`, given `obs`."""
        return self._encoding.decode(action, obs, self._batch_shape)

    def _store_ranking_obs(self, result: Any) -> Any:
        self._ranking_obs = {key: result[0][key].copy() for key in ("average_rate", "charge")}
        return result


class VectorRoleAction(_RoleActionMixin, _VectorEncodedAction):
    """`RoleAction` of a vector environment."""

    encoding_class = RoleEncoding


class RoleAction(_RoleActionMixin, _EncodedAction):
    """A role per user in `MultiDiscrete([3] * K)`: 0 idle, 1 data, 2 harvesting.

    With L > 1 there are 2 + L roles, and 2 + l harvests at level l. With several `split_levels`, K
    indexes into them follow, and with several `power_levels` a last one.

    On overflow, the U users with the lowest average rates receive data and the M with the lowest
    charge harvest; ties go to the lower index. The rest stay idle.
    """

    vector_class = VectorRoleAction


class VectorSequentialPicks(_VectorEncodedAction, VectorSubActionWrapper):
    """`SequentialPicks` of a vector environment. `action_masks()` has one row per environment."""

    encoding_class = SequentialEncoding

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self._sub_actions = np.zeros((self.num_envs, self._encoding.entry_count), np.int64)
        self._sub_action_counts = np.zeros(self.num_envs, np.int64)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Obs, Info]:
        self._obs, infos, mask = self._reset_env(seed, options)
        self._sub_action_counts[mask] = 0
        obs, mask_info = self._observe()
        return obs, infos | mask_infos(mask_info, mask)

    def step(self, actions: Any) -> StepResult:
        self._sub_actions[np.arange(self.num_envs), self._sub_action_counts] = (
            self._validate_sub_action(actions)
        )
        counts = self._sub_action_counts + 1
        is_complete = self._ended | (counts == self._encoding.entry_count)
        if is_complete.any():
            decoded = self._encoding.decode(self._sub_actions, counts)[0]
            result = self._step_frame(decoded, is_complete)
            counts[is_complete] = 0
        else:
            result = self._make_noop_step(self._obs)
        self._obs, rewards, terminated, truncated, infos = result
        self._sub_action_counts = counts
        obs, mask_info = self._observe()
        for index in np.flatnonzero(infos.get("_final_obs", ())):
            infos["final_obs"][index] |= self._encoding.decode(decoded[:1], np.array([0]), 0)[2]
        if "final_info" in infos:
            infos["final_info"] |= mask_infos(mask_info, infos["_final_info"])
        return obs, rewards, terminated, truncated, infos | mask_info

    def action_masks(self) -> np.ndarray:
        """Return (n, actions) booleans, true for each sub-action that is allowed now."""
        return self._encoding.decode(self._sub_actions, self._sub_action_counts)[1]

    def _observe(self) -> tuple[Obs, Info]:
        """Return the observations, and the infos' key "action_mask"."""
        _, masks, features = self._encoding.decode(self._sub_actions, self._sub_action_counts)
        infos = add_info_masks({"action_mask": masks.view(np.int8)}, np.ones(self.num_envs, bool))
        return copy_observation(self._obs) | features, infos


class SequentialPicks(_EncodedAction, SubActionWrapper):
    """One slot per step, in `Discrete(K + 1)`, with exact `action_masks()` for MaskablePPO.

    Every info has the next step's mask as "action_mask", in int8 as `action_space.sample` takes it.
    The frame is simulated on its last sub-action. The steps before it return reward 0, and no other
    info or, with `numeric_info`, that of an idle frame. The observation gains "picked" (K: 1 data,
    -1 harvesting) and "slot" (one-hot). A masked sub-action leaves its slot empty.

    With L > 1, M more steps select the harvesting slots' levels, and the space has at least L
    values. The observation also gains "harvester" (K: one-hot, the user whose level is next) and
    "level" (K: (l + 1) / L once selected). An empty slot, or a masked sub-action, gets the level
    nearest to 1.

    With several `split_levels`, U more steps select the power-splitting ratios, with the keys
    "receiver" and "split". With several `power_levels`, a last step selects the transmit power.
    """

    vector_class = VectorSequentialPicks
    _sub_actions: Any = ()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Obs, Info]:
        self._obs, info = self._reset_env(seed, options)
        return self._observe([], info)

    def step(self, action: Any) -> StepResult:
        sub_actions = [*self._sub_actions, self._validate_sub_action(action)]
        if len(sub_actions) < self._encoding.entry_count:
            _, reward, terminated, truncated, info = self._make_noop_step(self._obs)
        else:
            self._obs, reward, terminated, truncated, info = self._step_frame(
                self.action(sub_actions)
            )
            sub_actions = []
        obs, info = self._observe(sub_actions, info)
        return obs, reward, terminated, truncated, info

    def action(self, picks: list[int]) -> Int64Array:
        """Return the wrapped environment's action for all of a frame's sub-actions, `picks`."""
        return self._decode(picks)[0]

    def action_masks(self, picks: list[int] | None = None) -> np.ndarray:
        """Return true for each valid next sub-action: after the current ones, or `picks`."""
        return self._decode(self._sub_actions if picks is None else picks)[1]

    def observation(self, obs: Obs, picks: list[int]) -> Obs:
        """Return the agent's observation of the frame `obs` after `picks`."""
        return copy_observation(obs) | self._decode(picks)[2]

    def _observe(self, sub_actions: list[int], info: Info) -> tuple[Obs, Info]:
        """Store `sub_actions`, and return the observation after them, and `info` with its mask."""
        self._sub_actions = sub_actions
        _, mask, features = self._decode(sub_actions)
        return copy_observation(self._obs) | features, info | {"action_mask": mask.view(np.int8)}

    def _decode(self, sub_actions: list[int]) -> Any:
        row = np.zeros((1, self._encoding.entry_count), np.int64)
        row[0, : len(sub_actions)] = sub_actions
        return self._encoding.decode(row, np.array([len(sub_actions)]), 0)
