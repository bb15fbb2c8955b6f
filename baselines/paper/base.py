"""The base class of the paper's schedulers and of the exhaustive search."""

from typing import Any

from baselines.frame import SearchFrame, make_grouping, make_search_frame
from baselines.policy import Policy
from swipt_env import Grouping, Observation
from swipt_env.utils.types import Int64Array


class FixedLevelPolicy(Policy):
    """Gives every harvester the same target multiplier.

    Args:
        env: An environment or a `Scenario`.
        level: A value of the scenario's `target_levels`, or None for the one nearest to 1.
    """

    def __init__(self, env: Any, level: float | None) -> None:
        super().__init__(env)
        self._level_index = self.compiled.action_spec.parameters["level"].get_index(level)

    def _make_frame(self, state: Observation) -> SearchFrame:
        frame = make_search_frame(self.compiled, state)
        frame.users["level"] = self.compiled.action_spec.levels[self._level_index]
        return frame

    def _make_grouping(self, data_users: Int64Array, harvesters: Int64Array) -> Grouping:
        levels = [self._level_index] * len(harvesters)
        return make_grouping(self.compiled, data_users, harvesters, levels)
