"""PPO's rollout buffer, and its check that the environment's scenario matches the policy's.

`PPO.load` and `set_env` compare only the spaces, and never pass the new environment to the policy.
So a `VecShapedReward`'s observations and a policy's feature tables each carry their scenario.
"""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.buffers import DictRolloutBuffer
from torch import Tensor

from agents.neural.frame import ScaledConstants
from swipt_env import Scenario, SwiptError
from swipt_env.simulation.channel_factory import detach_scenario
from swipt_env.simulation.compiled_scenario import compile_scenario

Tables = dict[str, Any]  # the network's inputs for a batch of actions, by table name


class ScenarioBatch(dict[str, Any]):
    """A batch of observations or tables, and its `scenario`. Saved models pickle one."""

    def __init__(self, arrays: dict[str, Any], scenario: Scenario) -> None:
        super().__init__(arrays)
        self.scenario = scenario


class TableBuffer(DictRolloutBuffer):
    """Stores each action's feature tables instead of its observation, so updates reuse them.

    They arrive as the attribute `tables` of the log-probability, since `PPO` passes nothing else
    from a policy to its buffer, and `PPO.load` would not restore a subclass that did.
    """

    def reset(self) -> None:
        self.obs_shape = {}
        super().reset()

    def add(self, obs: Any, *transition: Any) -> None:
        tables = transition[-1].tables
        if self.pos == 0:
            self.observations = {
                name: np.empty((self.buffer_size, *table.shape), np.float32)
                for name, table in tables.items()
            }
            self.observation_space = spaces.Dict(dict.fromkeys(tables, spaces.Box(0, 1)))
            if isinstance(obs, ScenarioBatch):
                validate_scenario(tables.scenario, obs.scenario)
            else:
                warnings.warn(
                    "This model's environment did not come from make_ppo. So its reward is not "
                    "scaled, its seeds may be a benchmark's, and its scenario is not checked "
                    "against the model's. Give it agents.make_ppo(env).get_env().",
                    stacklevel=2,
                )
        super().add({name: np.asarray(table) for name, table in tables.items()}, *transition)

    def to_torch(self, array: np.ndarray, copy: bool = False) -> Tensor:
        return super().to_torch(array, copy)  # indexing a minibatch has copied it already


def validate_scenario(expected: Scenario, actual: Scenario) -> None:
    """Reject a scenario whose observations a policy for `expected` would decode incorrectly."""
    if expected is actual:
        return
    if not data_equivalence(_get_constants(expected), _get_constants(actual), exact=True):
        fields = [
            name for name, value in detach_scenario(expected) if value != getattr(actual, name)
        ]
        raise SwiptError(
            f"This model was made for a scenario with other values of {', '.join(fields)}, and "
            "would decode these observations incorrectly. Move its weights to a new model: new = "
            "agents.make_ppo(env), and then new.set_parameters(path) or "
            "new.set_parameters(model.get_parameters())."
        )


def _get_constants(scenario: Scenario) -> tuple[Any, ...]:
    """Return everything that the features depend on. That excludes the precoder, for example."""
    compiled = compile_scenario(scenario)
    scaled = ScaledConstants(scenario)
    spec = compiled.observation_spec
    return scaled.record, scaled.frame, scaled.users, spec.scaling, spec.channel_scale
