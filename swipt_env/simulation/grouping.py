"""`Grouping`: an action as lists of data users and harvesters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from swipt_env.scenarios.schema import Scenario
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.types import Int64Array

IDLE, INFORMATION, HARVESTING = range(3)  # a user's role in a frame


@dataclass(frozen=True, init=False)
class Grouping:
    """The data users and the harvesters of one frame.

    Attributes:
        info: The indexes of the data users, in slot order.
        harvest: The indexes of the harvesters, in slot order.
        levels: For each harvester, an index into the scenario's `target_levels`. If it is empty,
            each gets the level nearest 1.
        splits: For each data user, an index into `split_levels`. If it is empty, each gets its
            `power_split`.
        power: An index into `power_levels`; None for the highest.

    Raises:
        SwiptError: If an index is invalid, a user occurs twice, or the lengths do not match.
    """

    info: tuple[int, ...]
    harvest: tuple[int, ...]
    levels: tuple[int, ...]
    splits: tuple[int, ...] = ()
    power: int | None = None

    def __init__(
        self,
        info: Iterable[int] = (),
        harvest: Iterable[int] = (),
        levels: Iterable[int] = (),
        *,
        splits: Iterable[int] = (),
        power: int | None = None,
    ) -> None:
        info = validate_indexes("info", info)
        harvest = validate_indexes("harvest", harvest)
        levels = validate_indexes("levels", levels)
        splits = validate_indexes("splits", splits)
        if power is not None:
            (power,) = validate_indexes("power", [power])
        if len({*info, *harvest}) < len(info + harvest):
            raise SwiptError(f"Each user can have only one slot, got {info=} and {harvest=}.")
        if levels and len(levels) != len(harvest):
            raise SwiptError(f"levels has {len(levels)} entries for {len(harvest)} harvesters.")
        if splits and len(splits) != len(info):
            raise SwiptError(f"splits has {len(splits)} entries for {len(info)} data users.")
        vars(self).update(info=info, harvest=harvest, levels=levels, splits=splits, power=power)

    @classmethod
    def from_action(cls, action: Any, scenario: Scenario) -> Grouping:
        """Return the grouping that `step(action)` serves. A repeated user keeps its first slot.

        Raises:
            SwiptError: If `action` is not valid in `scenario`.
        """
        spec = compile_scenario(scenario).action_spec
        entries = spec.validate(action).tolist()
        attributes: dict[str, Any] = {}
        offsets = {}  # of each role's occupied slots, from that role's first slot
        for role, slots in spec.role_slots.items():
            users = entries[slots]
            offsets[role] = [
                offset
                for offset, user in enumerate(users)
                if user != spec.empty_slot and entries.index(user) == slots.start + offset
            ]
            attributes[role] = [users[offset] for offset in offsets[role]]
        for parameter in spec.active_parameters:
            indexes = entries[parameter.entries]
            attributes[parameter.attribute] = (
                indexes[0]
                if parameter.scope == "frame"
                else [indexes[offset] for offset in offsets[parameter.scope]]
            )
        return cls(**attributes)

    def to_action(self, scenario: Scenario) -> Int64Array:
        """Return the action: U + M slots, with K in each empty one, and then any parameters.

        Raises:
            SwiptError: If a role has more users than `scenario` has slots, or an index is too high.
        """
        return np.array(compile_scenario(scenario).action_spec.encode(self), np.int64)


def validate_indexes(name: str, indexes: Any) -> tuple[int, ...]:
    """Convert an iterable of nonnegative integers to a tuple of `int`.

    Args:
        name: The parameter name for error messages.
        indexes: The iterable.

    Raises:
        SwiptError: If `indexes` is not iterable, or has another element, such as a boolean.
    """
    if isinstance(indexes, tuple) and not indexes:  # the usual case; searches make many groupings
        return ()
    try:
        values = tuple(indexes.tolist() if isinstance(indexes, np.ndarray) else indexes)
    except TypeError:
        raise SwiptError(f"{name} must be a list of indexes, got {indexes!r}.") from None
    for value in values:
        if type(value) is bool or not isinstance(value, (int, np.integer)) or value < 0:
            raise SwiptError(
                f"{name} must contain nonnegative integers, got {value!r}. "
                "To convert a boolean mask, use np.flatnonzero."
            )
    return tuple(map(int, values))
