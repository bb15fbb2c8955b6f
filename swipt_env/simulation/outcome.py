"""The results of a frame: `Outcome`, and the `info` dictionary."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from swipt_env.scenarios.schema import Scenario
from swipt_env.simulation.state import COLUMNS, FRAME, VARIABLES
from swipt_env.solver.api import STATUS_NAMES
from swipt_env.solver.problem import OPTIMAL
from swipt_env.utils.types import Float64Array, Int64Array, RecordArray

_NOT_IN_INFO = ("weights", "average_rate", "reward")
_STATUS_OBJECTS = np.array(STATUS_NAMES, object)


@dataclass(eq=False, slots=True)
class Outcome:
    """The results of one frame, which a reward function receives. A batch adds a leading axis.

    `info` has the same keys, except `weights`, `average_rate` and `reward`. The fields from `queue`
    to `on_time` are None without traffic.

    Attributes:
        rates: (K,) delivered bit/s/Hz.
        received_power: (K,) power at each harvester's input. For a data user with a split, it is
            the harvested fraction, as a mean over the frame.
        harvested: (K,) that power after conversion.
        battery: (K,) energy, after the frame.
        roles: (K,) 0 idle, 1 data, 2 harvesting.
        sum_rate: bit/s/Hz.
        feasible: Whether the precoders meet the full targets according to the CSI.
        status: "optimal", "relaxed", "infeasible" or "unconverged". Under another `precoder`, the
            first two indicate whether the targets are met or missed.
        target_scale: The factor by which the targets were relaxed, or the minimum fraction of a
            target that another precoder met; otherwise 1.
        weights: (K,) the weights that the frame was solved with.
        average_rate: (K,) bit/s/Hz, after the frame.
        cost: The number of empty batteries, for constrained RL.
        reward: The reward of the scenario's objective.
        queue: (K,) queued bits, after the frame.
        arrived: (K,) bits.
        delivered: (K,) bits.
        dropped: (K,) bits.
        overflow: (K,) the bits dropped by a full buffer; the rest of `dropped` had expired.
        on_time: (K,) packets completed in this frame, of those due within the episode.
        transmit_power: Tr S, without the circuits' power; 0 in an outage. None unless the scenario
            has `power_levels`.
    """

    rates: Float64Array
    received_power: Float64Array
    harvested: Float64Array
    battery: Float64Array
    roles: Int64Array
    sum_rate: Any
    feasible: Any
    status: Any
    target_scale: Any
    weights: Float64Array
    average_rate: Float64Array
    cost: Any = None
    reward: Any = None
    queue: Float64Array | None = None
    arrived: Float64Array | None = None
    delivered: Float64Array | None = None
    dropped: Float64Array | None = None
    overflow: Float64Array | None = None
    on_time: Float64Array | None = None
    transmit_power: Any = None

    def info(self) -> dict[str, Any]:
        """Return the `info` dictionary."""
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {
            key: value for key, value in values if key not in _NOT_IN_INFO and value is not None
        }


class InfoBuilder:
    """Converts the arrays that the kernels report to `info` dictionaries and `Outcome` objects.

    Attributes:
        columns: The state's column for each reported row. The rows of `info` come first.
    """

    def __init__(self, scenario: Scenario) -> None:
        names = [
            name
            for name, variable in VARIABLES.items()
            if name in Outcome.__annotations__ and variable.is_enabled(scenario)
        ]
        self._info_names = [name for name in names if name not in _NOT_IN_INFO]
        self._outcome_only_names = [name for name in names if name in _NOT_IN_INFO]
        self._integer_names = [name for name in names if VARIABLES[name].dtype is np.int64]
        self._has_power = scenario.power_levels is not None
        self.columns = np.array(
            [*map(COLUMNS.index, self._info_names + self._outcome_only_names)], np.int64
        )

    def make_info(
        self, rows: Float64Array, frames: RecordArray, env_index: int | None, numeric: bool = False
    ) -> dict[str, Any]:
        """Return an `info` dictionary, whose per-user arrays are views of `rows`.

        Args:
            rows: (columns, n, K) the reported variables.
            frames: (n,) `FRAME` records.
            env_index: An environment's index, or None for the whole batch.
            numeric: Whether "status" is an integer rather than a string.
        """
        if env_index is None:
            status, sum_rate, scale, cost, power = (frames[key].copy() for key in FRAME.names[1:-1])
        else:
            rows = rows[:, env_index]
            _, status, sum_rate, scale, cost, power, _ = frames.item(env_index)
        info = dict(zip(self._info_names, rows))  # noqa: B905 (`rows` is longer)
        for name in self._integer_names:
            info[name] = info[name].view(np.int64)
        info["sum_rate"] = sum_rate
        info["feasible"] = status == OPTIMAL
        info["status"] = status if numeric else _STATUS_OBJECTS[status]
        info["target_scale"] = scale
        info["cost"] = cost
        if self._has_power:
            info["transmit_power"] = power
        return info

    def make_outcome(
        self, rows: Float64Array, frames: RecordArray, env_index: int | None
    ) -> Outcome:
        """Like `make_info`, but with copies of the arrays, which a reward function may modify."""
        if env_index is not None:
            rows = rows[:, env_index : env_index + 1]
            frames = frames[env_index : env_index + 1]
            env_index = 0
        rows = rows.copy()
        values = self.make_info(rows, frames, env_index)
        for row, name in enumerate(self._outcome_only_names, len(self._info_names)):
            values[name] = rows[row] if env_index is None else rows[row, env_index]
        reward = frames["reward"].copy() if env_index is None else frames["reward"].item()
        return Outcome(**values, reward=reward)
