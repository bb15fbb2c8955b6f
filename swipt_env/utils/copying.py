"""Copying that isolates one environment's state from another's."""

import copy
import warnings
from typing import Any

import gymnasium as gym
import numpy as np


def copy_callable(function: Any) -> Any:
    """Deep-copy a user's reward function or precoder, so that its state lasts for one episode.

    A function object is not copied, and neither is an environment that `function` is bound to or
    holds as an attribute. If the copy fails, this warns and returns `function` itself.
    """
    instance = getattr(function, "__self__", function)
    references = [instance, *getattr(instance, "__dict__", {}).values()]
    memo = {id(env): env for env in references if isinstance(env, gym.Env | gym.vector.VectorEnv)}
    try:
        return copy.deepcopy(function, memo)
    except Exception as error:  # for example, it holds a lock or an open file
        warnings.warn(
            f"The reward or precoder {type(instance).__name__} cannot be copied ({error}), so its "
            "state is shared between episodes and environments.",
            stacklevel=2,
        )
        return function


class WritableArraysMixin:
    """Copies array attributes on unpickling, because joblib, Dask and Ray load them read-only."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        memo: dict[int, Any] = {}  # two attributes that reference one array still do afterwards
        for name, value in state.items():
            may_hold_arrays = isinstance(value, np.ndarray | tuple | dict)
            vars(self)[name] = copy.deepcopy(value, memo) if may_hold_arrays else value
