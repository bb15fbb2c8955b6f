"""The network's input tables, which the kernels in features.py fill row by row.

A table has a row for each candidate, and a last row for no user. That row is the mean over the
valid candidates, and the other rows are their amplified deviations from it.
"""

from functools import cache
from typing import Any

import numpy as np

from agents.neural import estimates, features
from agents.neural.frame import (
    ScaledFrame,
    Workspace,
    add_scaled,
    copy_scaled,
    entry_point,
    get_workspace,
    kernel,
)
from swipt_env.simulation.action import CHOICES
from swipt_env.simulation.grouping import IDLE
from swipt_env.utils.types import Float32Array, Int64Array, Record, RecordArray, make_record_dtype

FEATURE_BOUND = 8  # features are squashed into ± this, so that no outlier saturates the network
DEVIATION_GAIN = 2  # on a row's difference from the mean, since candidates differ little
# A parameter's index here is also its index in the scenario's constants.
KINDS = *CHOICES, "data", "harvest"
_LEVEL, SPLIT, _POWER, _DATA, _HARVEST = map(
    KINDS.index, ("level", "split", "power", "data", "harvest")
)


@cache
def get_row_prototype() -> RecordArray:
    """Return an array with the dtype of the `row` that the kernels in features.py write."""
    names = sorted(set().union(*features.list_table_features().values()))
    return np.zeros(1, make_record_dtype((), *names))


@cache
def get_columns(*names: str) -> Int64Array:
    """Return the index of each name among the row's fields, or -1 for an extra feature."""
    fields = get_row_prototype().dtype.names
    return np.array([-1 if "/" in name else fields.index(name) for name in names], np.int64)


def write_user_tables(frame: ScaledFrame, names: Any, tables: Float32Array) -> None:
    """Write the users' features `names` for the first n environments of `frame`.

    `tables` is (n, K + 1, names), and zero but for any extra features. If it is (n, K, names),
    it gets the squashed features themselves instead of their deviations.
    """
    batch = frame.workspace
    features.compute_overlaps(batch.users[: len(tables)], batch.channels[: len(tables)])
    _write_user_tables(batch, get_columns(*names), get_row_prototype(), tables)


@entry_point
def _write_user_tables(
    batch: Workspace, columns: Int64Array, prototype: RecordArray, tables: Float32Array
) -> None:
    row = np.empty_like(prototype)
    values = row.view(np.float64)
    user_count = batch.users.shape[1]
    has_mean = tables.shape[1] > user_count
    for index in range(len(tables)):
        workspace = get_workspace(batch, index)
        for k in range(user_count):
            features.write_user_features(workspace, k, row[0])
            _copy_columns(values, columns, tables[index], k, has_mean)
        if has_mean:
            _center_table(tables[index], user_count)


@entry_point
def write_sub_action_tables(
    batch: Workspace,
    kind: int,
    slot: int,
    entry: int,
    columns: Int64Array,
    prototype: RecordArray,
    tables: Float32Array,
    masks: np.ndarray,
) -> bool:
    """Apply the selections in the batch's actions, and describe the next sub-action.

    Call it for each of `list_sub_actions` in turn. Where an earlier slot stayed empty, the table
    stays zero and only the default row is valid.

    Args:
        batch: The workspace of n environments.
        kind: An index into `KINDS`.
        slot: The sub-action's index among those of its kind.
        entry: Its index in the action, which still holds its default.
        columns: From `get_columns`.
        prototype: From `get_row_prototype`.
        tables: (n, rows, columns) zeros, which receive the tables.
        masks: (n, rows) zeros, which become true for the valid rows.

    Returns:
        Whether any environment has a table.
    """
    row = np.empty_like(prototype)
    values = row.view(np.float64)
    has_table = False
    for index in range(len(tables)):
        workspace = get_workspace(batch, index)
        is_active = _begin_sub_action(workspace, kind, slot)
        masks[index, workspace.action[entry]] = True
        if is_active and not workspace.frame.duplicate_offset:
            has_table = True
            valid_count = 0
            for candidate in range(masks.shape[1] - 1):
                is_valid = kind < _DATA or workspace.users[candidate].role == IDLE
                masks[index, candidate] = is_valid
                valid_count += is_valid
                if is_valid or not workspace.frame.omits_invalid_rows:
                    _write_features(workspace, kind, slot, candidate, row[0])
                    _copy_columns(values, columns, tables[index], candidate, is_valid)
            _center_table(tables[index], valid_count)
    return has_table


@kernel
def _begin_sub_action(workspace: Workspace, kind: int, slot: int) -> bool:
    """Update the estimates for the latest selection. Return whether the sub-action is decided."""
    constants, frame, users, _, action = workspace[:5]
    harvesters = action[constants.data_slot_count :]
    if kind == _DATA and slot == 0:
        estimates.clear_group(workspace)
    if frame.member_count < constants.data_slot_count and action[frame.member_count] < len(users):
        estimates.add_data_user(workspace, action[frame.member_count])
    if slot == 0 and kind in (SPLIT, _HARVEST):
        power = _get_selected_value(workspace, _POWER, 0) * constants.full_power / constants.power
        estimates.estimate_beams(workspace, power)
    frame.subject = -1
    if kind == _DATA:
        return slot == frame.member_count
    if kind == _HARVEST:
        if slot == 0:
            estimates.initialize_bound(workspace)
        elif harvesters[slot - 1] < len(users):
            k = harvesters[slot - 1]
            level = _get_selected_value(workspace, _LEVEL, slot - 1)
            estimates.add_harvester(workspace, k, level * users[k].target)
        return slot == frame.harvester_count
    if kind == _POWER:
        frame.subject = len(users)
        return True
    if kind == SPLIT:
        frame.subject = action[slot]
        return slot < frame.member_count
    frame.subject = harvesters[slot]
    if frame.subject < len(users):
        estimates.estimate_steered_powers(workspace, frame.subject)
    return frame.subject < len(users)


@kernel
def _get_selected_value(workspace: Workspace, parameter: int, slot: int) -> float:
    _, _, first_entry, entry_count = workspace.constants.parameter_layouts[parameter]
    index = workspace.action[first_entry + slot] if entry_count else 0
    return workspace.constants.parameter_values[parameter, index]


@kernel
def _write_features(
    workspace: Workspace, kind: int, slot: int, candidate: int, row: Record
) -> None:
    constants = workspace.constants
    if kind == _DATA:
        features.write_data_features(workspace, candidate, row)
    elif kind == _HARVEST:
        features.write_harvest_features(workspace, candidate, row)
    else:
        value = constants.parameter_values[kind, candidate]
        if kind == _LEVEL:
            features.write_level_features(workspace, workspace.frame.subject, value, row)
        elif kind == SPLIT:
            features.write_split_features(workspace, slot, value, row)
        else:
            power = value * constants.full_power / constants.power
            features.write_power_features(workspace, power, row)


@kernel
def squash_feature(value: float) -> float:
    """Map `value` into ± `FEATURE_BOUND`, with a slope of 1 at 0."""
    return value / (1 + abs(value) / FEATURE_BOUND)


@kernel
def _copy_columns(
    values: np.ndarray, columns: Int64Array, table: Float32Array, candidate: int, is_valid: bool
) -> None:
    """Write a candidate's squashed features to its row, and if it is valid add them to the last."""
    row = table[candidate]
    for column in range(len(row)):
        if columns[column] >= 0:
            row[column] = values[columns[column]]
    for column in range(len(row)):  # a separate loop, so that it is vectorised
        row[column] = squash_feature(row[column])
    if is_valid:
        add_scaled(table[-1], 1.0, row, len(row))


@kernel
def _center_table(table: Float32Array, valid_count: int) -> None:
    """Turn the sum in the last row into the mean, and the other rows into their deviations."""
    mean = table[-1]
    copy_scaled(mean, 1 / max(valid_count, 1), mean, len(mean))
    for candidate in range(len(table) - 1):
        for column in range(len(mean)):
            table[candidate, column] = DEVIATION_GAIN * (table[candidate, column] - mean[column])
