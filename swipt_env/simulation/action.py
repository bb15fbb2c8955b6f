"""The action's structure: slots that hold user indexes, followed by discrete parameters."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from swipt_env.scenarios.schema import Scenario
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.types import Int64Array


class ActionParameterSpec(NamedTuple):
    """A quantity that the action selects by an index into a list of values.

    Attributes:
        field: The scenario field that lists the values.
        attribute: The attribute of `Grouping` that holds the indexes.
        scope: "info" or "harvest" for one index per slot of that role; "frame" for a single index.
        variable: The key of `VARIABLES` that receives the value; for all users under "frame".
        get_nominal_value: Returns the value if `field` is not set: a scalar or, unless the scope is
            "frame", (K,). If `field` is set, the default is the listed value nearest to it, and
            the lower one in a tie.
    """

    field: str
    attribute: str
    scope: str
    variable: str
    get_nominal_value: Callable[[Scenario], Any] = lambda scenario: 1.0


# In the order of their entries in the action. A new parameter goes last.
CHOICES = {
    "level": ActionParameterSpec("target_levels", "levels", "harvest", "level"),
    "split": ActionParameterSpec(
        "split_levels", "splits", "info", "power_split", lambda scenario: scenario.power_split
    ),
    "power": ActionParameterSpec("power_levels", "power", "frame", "power_fraction"),
}


class ActionParameter:
    """One of `CHOICES` in a scenario. Its entries in the action begin at index `start`.

    Attributes:
        values: The value of each index. If the field is not set, only the nominal value, which
            is NaN if it differs among users.
        defaults: (K + 1,) the default index for each user, and for an empty slot.
        initial_values: (K,) each user's value at reset.
        slots: The slots whose users select its entries' defaults. Under "frame" all users have
            the same default, so this is the first slot.
        entries: Its slice of the action, which is empty unless there are several values.
        count: The length of `entries`.
    """

    def __init__(
        self, name: str, scenario: Scenario, role_slots: dict[str, slice], start: int
    ) -> None:
        self.name = name
        self.field, self.attribute, self.scope, self.variable, get_nominal_value = CHOICES[name]
        self._field_value = getattr(scenario, self.field)
        nominal = np.full(scenario.n_users, get_nominal_value(scenario), float)
        self.values: tuple[float, ...] = self._field_value or (
            math.nan if np.ptp(nominal) else float(nominal[0]),
        )
        order = np.argsort(self.values)
        distances = np.abs(np.take(self.values, order) - nominal[:, None])
        nearest = order[distances.argmin(axis=1)].tolist()
        self.defaults: tuple[int, ...] = (*nearest, nearest[0])
        self.initial_values = np.take(self.values, nearest) if self._field_value else nominal
        self.slots = role_slots.get(self.scope, slice(0, 1))
        self.count = self.slots.stop - self.slots.start if len(self.values) > 1 else 0
        self.entries = slice(start, start + self.count)

    def encode(self, indexes: Any, action: list[int]) -> list[int]:
        """Return this parameter's entries, with the default where `indexes` has no value.

        Args:
            indexes: The `Grouping` attribute: a tuple or, under "frame", an integer or None.
            action: The entries so far, which begin with the slots.
        """
        if self.scope == "frame":
            indexes = () if indexes is None else (indexes,)
        if indexes and max(indexes) >= len(self.values):
            raise SwiptError(
                f"{self.attribute} must be below {len(self.values)} for "
                f"{self.field}={self._field_value}, got {max(indexes)}."
            )
        defaults = [self.defaults[user] for user in action[self.slots][len(indexes) :]]
        return [*indexes, *defaults][: self.count]

    def get_index(self, value: Any) -> int:
        """Return the index of `value` in `values`, or the default index for None.

        Raises:
            SwiptError: If `value` is not in `values`.
        """
        if value is None:
            return self.defaults[-1]
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if not is_number or value not in self.values:
            raise SwiptError(
                f"{self.name} must be one of the scenario's {self.field} "
                f"{self._field_value or '(which is not set)'}, got {value!r}."
            )
        return self.values.index(value)


class ActionSpec:
    """The action: U data slots, M harvesting slots, and the entries of each active parameter.

    Attributes:
        data_slot_count: U.
        harvest_slot_count: M.
        slot_count: U + M.
        empty_slot: K, the entry of a slot that has no user.
        role_slots: The slices of the action for "info" and for "harvest".
        parameters: An `ActionParameter` for each name in `CHOICES`.
        active_parameters: Those that have entries.
        nvec: The number of values of each entry.
        levels: The values of the parameter "level", which most schedulers select.
        level_entry_count: The number of its entries: M or 0.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.data_slot_count = scenario.max_info_users
        self.harvest_slot_count = scenario.max_harvesters
        self.slot_count = self.data_slot_count + self.harvest_slot_count
        self.empty_slot = scenario.n_users
        self.role_slots = {
            "info": slice(0, self.data_slot_count),
            "harvest": slice(self.data_slot_count, self.slot_count),
        }
        self.nvec = [self.empty_slot + 1] * self.slot_count
        self.parameters: dict[str, ActionParameter] = {}
        for name in CHOICES:
            parameter = ActionParameter(name, scenario, self.role_slots, len(self.nvec))
            self.parameters[name] = parameter
            self.nvec += [len(parameter.values)] * parameter.count
        self.active_parameters = [
            parameter for parameter in self.parameters.values() if parameter.count
        ]
        self.levels = self.parameters["level"].values
        self.level_entry_count = self.parameters["level"].count

    def make_space(self) -> spaces.MultiDiscrete:
        """Return a new Gymnasium space."""
        return spaces.MultiDiscrete(self.nvec)

    def validate(self, action: Any, batch_shape: tuple[int, ...] = ()) -> Int64Array:
        """Return `action` as a new int64 array of shape (*batch_shape, entries).

        An action that ends before a parameter's entries gets the defaults from there on.

        Raises:
            SwiptError: If the dtype, the shape or an entry is invalid.
        """
        if not self.active_parameters:  # one bound for all entries is faster to check
            return validate_action(action, (*batch_shape, self.slot_count), self.empty_slot + 1)
        last_axis = convert_to_array("action", action).shape[-1:]
        omitted = [
            parameter
            for parameter in self.active_parameters
            if last_axis <= (parameter.entries.start,)
        ]
        sizes = self.nvec[: omitted[0].entries.start] if omitted else self.nvec
        entries = validate_action(action, (*batch_shape, len(sizes)), sizes)
        for parameter in omitted:
            defaults = np.take(parameter.defaults, entries[..., parameter.slots])
            entries = np.concatenate([entries, defaults], axis=-1)
        return entries

    def encode(self, grouping: Any) -> list[int]:
        """Return the action for a `Grouping`.

        Raises:
            SwiptError: If a role has more users than slots, or an index is out of range.
        """
        action: list[int] = []
        for role, slots in self.role_slots.items():
            users = getattr(grouping, role)
            slot_count = slots.stop - slots.start
            if len(users) > slot_count or (users and max(users) >= self.empty_slot):
                raise SwiptError(
                    f"{role} must have at most {slot_count} users, each below "
                    f"n_users={self.empty_slot}, got {users}."
                )
            action += [*users, *[self.empty_slot] * (slot_count - len(users))]
        for parameter in self.parameters.values():
            indexes = getattr(grouping, parameter.attribute)
            if indexes or parameter.count:
                action += parameter.encode(indexes, action)
        return action


def validate_action(action: Any, shape: tuple[int, ...], sizes: int | list[int]) -> Int64Array:
    """Return `action` as a new int64 array.

    Args:
        action: An array-like of integers. Floats with integer values are accepted.
        shape: The expected shape.
        sizes: The exclusive upper bound: one number, or one for each entry of the last axis.

    Raises:
        SwiptError: If the dtype, the shape or an entry is invalid.
    """
    array = convert_to_array("action", action)
    kind = array.dtype.kind
    if kind not in "iuf" or (isinstance(action, (list, tuple)) and _has_bool(action)):
        raise SwiptError(f"Each slot of an action must be an integer, got {action!r}.")
    if array.shape != shape:
        raise SwiptError(f"The action's slots must have shape {shape}, got {array.shape}.")
    if kind != "f" and array.ndim <= 1 and array.size <= 64:
        values = array.ravel().tolist()  # faster than NumPy for a few slots
        if min(values) >= 0 and (
            max(values) < sizes
            if isinstance(sizes, int)
            else all(map(operator.lt, values, sizes, strict=True))
        ):
            return array.astype(np.int64)
    is_valid = (array >= 0) & (array < sizes) & (array == np.floor(array))
    if not is_valid.all():
        *env_index, slot = np.argwhere(np.atleast_1d(~is_valid))[0]
        location = "".join(f" of environment {index}" for index in env_index)
        size = sizes if isinstance(sizes, int) else sizes[slot]
        raise SwiptError(
            f"Action slot {slot}{location} must be an integer in [0, {size - 1}], "
            f"got {array[~is_valid][0]}."
        )
    return array.astype(np.int64, order="C")


def _has_bool(values: list[Any] | tuple[Any, ...]) -> bool:
    """Detect booleans among numbers, which NumPy would convert to 0 or 1."""
    return not {bool, np.bool_}.isdisjoint(map(type, np.array(values, object).ravel().tolist()))
