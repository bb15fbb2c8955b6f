"""Other encodings of the action: a score or a role for each user, or one entry in each step.

Each has an `action_space` and an `observation_space`, and decodes one action or a batch.
"""

from typing import Any

import numpy as np
from gymnasium import spaces

from swipt_env.jit.decorators import jit_feature_entry_point, jit_kernel
from swipt_env.simulation.action import ActionSpec, validate_action
from swipt_env.simulation.grouping import HARVESTING, INFORMATION
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.copying import WritableArraysMixin
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.types import Float32Array, Float64Array, Int64Array

# The observation key that marks the user whose parameter is selected next.
_PENDING_USER_KEYS = {"info": "receiver", "harvest": "harvester"}
# The columns of `SequentialEncoding`'s table. An entry's row continues with its K + 1 defaults.
_SIZE, _SLOT, _PENDING_FEATURE, _VALUE_FEATURE, _DEFAULTS = range(5)


class _PerUserEncoding:
    """K entries for the roles. Each of `parameters` adds K entries, or one if it is per frame."""

    def __init__(self, spec: ActionSpec, roles_have_levels: bool) -> None:
        self._spec = spec
        role_count = HARVESTING + (len(spec.levels) if spec.level_entry_count else 1)
        self._sizes = [role_count] * spec.empty_slot
        # For each entry after the slots: its first source entry, its slot or -1, and its default.
        sources = []
        for parameter in spec.active_parameters:
            is_per_frame = parameter.scope == "frame"
            start = 0 if roles_have_levels and parameter.name == "level" else len(self._sizes)
            if start:
                self._sizes += [len(parameter.values)] * (1 if is_per_frame else spec.empty_slot)
            for slot in range(parameter.slots.start, parameter.slots.stop):
                sources += [start, -1 if is_per_frame else slot, parameter.defaults[-1]]
        self._sources = np.array(sources, np.int64).reshape(-1, 3)

    def _assign_slots(self, indexes: Int64Array, ranks: Any) -> Int64Array:
        """Assign each role's slots to its users of lowest rank; ties go to the lower index.

        Args:
            indexes: (..., entries) the K roles, and then the parameters' indexes.
            ranks: Two (..., K) arrays: for data users, and for harvesters.

        Returns:
            (..., environment entries) the environment's action.
        """
        spec = self._spec
        action = np.empty((*indexes.shape[:-1], len(spec.nvec)), np.int64)
        _write_actions(
            indexes.reshape(-1, len(self._sizes)),
            np.array(ranks, np.float64, order="C").reshape(2, -1, spec.empty_slot),
            self._sources,
            spec.data_slot_count,
            action.reshape(-1, len(spec.nvec)),
        )
        return action


class ScoreEncoding(_PerUserEncoding):
    """The encoding of `ScoreAction`."""

    def __init__(self, spec: ActionSpec, observation_space: spaces.Space) -> None:
        super().__init__(spec, False)
        self.action_space = spaces.Box(-1, 1, (len(self._sizes),), np.float32)
        self.observation_space = observation_space
        self._size_array = np.array(self._sizes)

    def decode(self, action: Any, batch_shape: tuple[int, ...] = ()) -> Int64Array:
        """Return the environment's action for scores of shape (*batch_shape, entries).

        Raises:
            SwiptError: If the shape or the dtype is wrong, or a score is NaN.
        """
        scores = convert_to_array("action", action)
        shape = (*batch_shape, len(self._sizes))
        if scores.shape != shape or scores.dtype.kind not in "iuf":
            raise SwiptError(f"action must be real scores of shape {shape}, got {action!r}.")
        if np.isnan(scores).any():
            raise SwiptError(f"action{np.argwhere(np.isnan(scores))[0].tolist()} is NaN.")
        indexes = np.empty(shape, np.int64)
        if len(self._sources):  # a parameter's values divide [-1, 1] into equal intervals
            fractions = (scores.astype(np.float64).clip(-1, 1) + 1) / 2
            indexes[...] = np.minimum(fractions * self._size_array, self._size_array - 1)
        users = ..., slice(self._spec.empty_slot)
        scores = scores[users]
        indexes[users] = np.where(scores < -1 / 3, HARVESTING, scores > 1 / 3)  # or INFORMATION
        return self._assign_slots(indexes, (-1.0 * scores, scores))


class RoleEncoding(_PerUserEncoding):
    """The encoding of `RoleAction`. A harvester's role includes its target level."""

    def __init__(self, spec: ActionSpec, observation_space: spaces.Space) -> None:
        super().__init__(spec, True)
        self.action_space = spaces.MultiDiscrete(self._sizes)
        self.observation_space = _validate_dict_space(observation_space)

    def decode(self, action: Any, obs: Any, batch_shape: tuple[int, ...] = ()) -> Int64Array:
        """Return the environment's action.

        Args:
            action: (*batch_shape, entries) the roles, and then the parameters' indexes.
            obs: The observation. Data slots go to the users with the lowest "average_rate", and
                harvesting slots to those with the lowest "charge".
            batch_shape: () for a single environment.
        """
        shape = (*batch_shape, len(self._sizes))
        return self.decode_validated(validate_action(action, shape, self._sizes), obs)

    def decode_validated(self, action: Int64Array, obs: Any) -> Int64Array:
        """Like `decode`, for a C-contiguous `action` that is known to be in the action space."""
        return self._assign_slots(action, (obs["average_rate"], obs["charge"]))


class SequentialEncoding(WritableArraysMixin):
    """The encoding of `SequentialPicks`: one sub-action for each entry of the action.

    Attributes:
        entry_count: The number of steps in a frame.
    """

    def __init__(self, spec: ActionSpec, observation_space: spaces.Space) -> None:
        self._spec = spec
        self.entry_count = len(spec.nvec)
        self._table = np.full((self.entry_count, _DEFAULTS + spec.empty_slot + 1), spec.empty_slot)
        self._table[:, _SIZE] = spec.nvec
        self._table[:, _SLOT] = -1
        self._feature_rows = rows = {"picked": 0}
        for parameter in spec.active_parameters:
            table = self._table[parameter.entries]
            table[:, _DEFAULTS:] = parameter.defaults
            if parameter.scope != "frame":
                table[:, _SLOT] = range(parameter.slots.start, parameter.slots.stop)
                table[:, _PENDING_FEATURE] = rows.setdefault(
                    _PENDING_USER_KEYS[parameter.scope], len(rows)
                )
                table[:, _VALUE_FEATURE] = rows.setdefault(parameter.name, len(rows))
        boxes = {key: spaces.Box(-(key == "picked"), 1, (spec.empty_slot,)) for key in rows}
        boxes["slot"] = spaces.Box(0, 1, (self.entry_count,))
        self.action_space = spaces.Discrete(max(spec.nvec))
        self.observation_space = spaces.Dict(_validate_dict_space(observation_space).spaces | boxes)

    def decode(
        self, sub_actions: Int64Array, counts: Int64Array, rows: Any = slice(None)
    ) -> tuple[Int64Array, np.ndarray, dict[str, Float32Array]]:
        """Decode the sub-actions of n frames in progress.

        Args:
            sub_actions: (n, entries).
            counts: (n,) the number of sub-actions that have been selected in each row.
            rows: An index into the n frames, which is applied to each result.

        Returns:
            The actions so far (n, entries), the masks of the next sub-actions (n, actions), and
            the keys that are added to the observation.
        """
        spec = self._spec
        actions = np.empty_like(sub_actions)
        masks = np.zeros((len(actions), max(spec.nvec)), bool)
        features = np.zeros((len(self._feature_rows), len(actions), spec.empty_slot), np.float32)
        next_entry = np.zeros(actions.shape, np.float32)
        outputs = actions, masks, features, next_entry
        _decode_sub_actions(
            self._table, spec.data_slot_count, spec.slot_count, sub_actions, counts, *outputs
        )
        added_keys = {key: features[row, rows] for key, row in self._feature_rows.items()}
        return actions[rows], masks[rows], added_keys | {"slot": next_entry[rows]}


def _validate_dict_space(space: spaces.Space) -> spaces.Dict:
    if not isinstance(space, spaces.Dict):
        raise SwiptError(
            f"This wrapper needs a Dict observation_space, got {type(space).__name__}: "
            "flatten after it, not before."
        )
    return space


@jit_feature_entry_point
def _write_actions(
    indexes: Int64Array,
    ranks: Float64Array,
    sources: Int64Array,
    data_slot_count: int,
    actions: Int64Array,
) -> None:
    """Implement `_assign_slots` for n `actions`. It overwrites `ranks` (2, n, K)."""
    empty_slot = ranks.shape[2]
    slot_count = actions.shape[1] - len(sources)
    for row in range(len(actions)):
        for slot in range(slot_count):
            role = INFORMATION if slot < data_slot_count else HARVESTING
            role_ranks = ranks[role - INFORMATION, row]
            user = empty_slot
            min_rank = np.inf
            for k in range(empty_slot):
                if role_ranks[k] < min_rank and min(indexes[row, k], HARVESTING) == role:
                    user = k
                    min_rank = role_ranks[k]
            actions[row, slot] = user
            if user < empty_slot:
                role_ranks[user] = np.inf
        for entry in range(len(sources)):
            start, slot, index = sources[entry]
            user = 0 if slot < 0 else actions[row, slot]
            if user < empty_slot:
                index = indexes[row, start + user] if start else indexes[row, user] - HARVESTING
            actions[row, slot_count + entry] = index


@jit_feature_entry_point
def _decode_sub_actions(
    table: Int64Array,
    data_slot_count: int,
    slot_count: int,
    sub_actions: Int64Array,
    counts: Int64Array,
    actions: Int64Array,
    masks: np.ndarray,
    features: Float32Array,
    next_entry: Float32Array,
) -> None:
    """Write the last four arguments. A masked sub-action is replaced by its entry's default."""
    empty_slot = features.shape[2]
    for row in range(len(actions)):
        action = actions[row]
        roles = features[0, row]  # 1 for a data user, -1 for a harvester
        for entry in range(len(action)):
            size = table[entry, _SIZE]
            slot = table[entry, _SLOT]
            user = empty_slot if slot < 0 else action[slot]
            default = action[entry] = table[entry, _DEFAULTS + user]
            # A parameter of an empty slot has only its default.
            limit = size if slot < 0 or user != empty_slot else 0
            is_slot = entry < slot_count
            if entry == counts[row]:
                next_entry[row, entry] = 1
                for sub_action in range(masks.shape[1]):
                    masks[row, sub_action] = _is_allowed(sub_action, default, limit, is_slot, roles)
                if user != empty_slot:
                    features[table[entry, _PENDING_FEATURE], row, user] = 1
            elif entry < counts[row]:
                if _is_allowed(sub_actions[row, entry], default, limit, is_slot, roles):
                    action[entry] = sub_actions[row, entry]
                if is_slot and action[entry] != empty_slot:
                    roles[action[entry]] = 1 if entry < data_slot_count else -1
                elif user != empty_slot:
                    features[table[entry, _VALUE_FEATURE], row, user] = (action[entry] + 1) / size


@jit_kernel
def _is_allowed(
    sub_action: int, default: int, limit: int, is_slot: bool, roles: Float32Array
) -> bool:
    """Return whether `sub_action` is the default, or in range and not a user who has a role."""
    return sub_action == default or (
        0 <= sub_action < limit and not (is_slot and roles[sub_action] != 0)
    )
