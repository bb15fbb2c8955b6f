"""Wrappers that replace the reward, and add the state that it depends on to the observation."""

from typing import Any

import gymnasium as gym
import numpy as np

from swipt_env.envs.env import Info, Obs
from swipt_env.utils.errors import validate_int
from swipt_env.wrappers.base import FrameWrapper, validate_nonnegative_array


class AgeOfInformation(FrameWrapper):
    """The reward is minus the users' mean age of information. The observation gains "age", (K,).

    The metrics "mean_age" and "peak_age" are the mean and the maximum over the users in each frame.

    Args:
        env: A single environment.
        rate: In bit/s/Hz, a number or (K,). A user's age is the number of frames since it last
            received at least this rate.
        max_age: The age saturates at this number of frames.
    """

    def __init__(self, env: gym.Env, rate: Any = 4.5, max_age: int = 60) -> None:
        super().__init__(env, rate=rate, max_age=max_age)
        shapes = [(), (self._scenario.n_users,)]
        self.rate = validate_nonnegative_array("rate", rate, shapes, "bit/s/Hz")
        self._max_age = validate_int("max_age", max_age, 1)
        self._declare_extra("age", 0, self._max_age)

    def _on_step(self, obs: Obs, reward: Any, info: Info) -> float:
        is_updated = (info["rates"] >= self.rate) & (info["rates"] > 0)
        ages = np.where(is_updated, 0, np.minimum(self._extras["age"] + 1, self._max_age))
        self._extras["age"] = ages
        metrics = {"mean_age": float(ages.mean(dtype=np.float64)), "peak_age": float(ages.max())}
        info["metrics"] = info.get("metrics", {}) | metrics
        return -metrics["mean_age"]
