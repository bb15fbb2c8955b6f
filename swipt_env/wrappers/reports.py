"""Wrappers that degrade the observed battery charge or CSI. The simulation is unchanged."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from swipt_env.envs.env import Info, Obs, ScenarioFields
from swipt_env.utils.errors import validate_int
from swipt_env.wrappers.base import FrameWrapper

_MAX_BITS = 24  # the precision of the observation's float32


class QuantisedCharge(ScenarioFields, gym.ObservationWrapper, RecordConstructorArgs):
    """The scheduler observes a charge c as min(⌊c 2^bits⌋, 2^bits - 1) / 2^bits.

    Args:
        env: A single environment.
        bits: The quantiser's resolution, from 1 to 24.
    """

    def __init__(self, env: gym.Env, bits: int) -> None:
        RecordConstructorArgs.__init__(self, bits=bits)
        gym.ObservationWrapper.__init__(self, env)
        self._level_count = 2 ** validate_int("bits", bits, 1, _MAX_BITS)

    def observation(self, obs: Any) -> Any:
        level = np.minimum(np.floor(obs["charge"] * self._level_count), self._level_count - 1)
        return obs | {"charge": level / self._level_count}


class StaleReports(FrameWrapper):
    """The scheduler observes each user's CSI as of the frame after the user was last scheduled.

    The precoder still uses the current CSI of the scheduled users.

    Args:
        env: A single environment.
        max_age: If given, the observation gains "report_age", (K,): each report's age in frames,
            which saturates at this value.
    """

    def __init__(self, env: gym.Env, max_age: int | None = None) -> None:
        super().__init__(env, max_age=max_age)
        self._max_age = None if max_age is None else validate_int("max_age", max_age, 1)
        if self._max_age:
            self._declare_extra("report_age", 0, self._max_age)

    def _on_reset(self, obs: Obs, info: Info) -> None:
        self._extras["channel"] = obs["channel"].copy()

    def _on_step(self, obs: Obs, reward: Any, info: Info) -> float:
        is_scheduled = info["roles"] > 0
        shape = len(is_scheduled), -1  # one row per user
        reports = self._extras["channel"].reshape(shape)
        reports[is_scheduled] = obs["channel"].reshape(shape)[is_scheduled]
        if self._max_age:
            ages = np.minimum(self._extras["report_age"] + 1, self._max_age)
            self._extras["report_age"] = np.where(is_scheduled, 0, ages)
        return reward
