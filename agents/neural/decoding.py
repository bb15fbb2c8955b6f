"""Autoregressive decoding of a frame's action into sub-actions.

The order is: the data users, the transmit power, the data users' splitting ratios, and then each
harvester with its level. A sub-action's kind is "data", "power", "split", "harvest" or "level".
"""

import math
from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

import numpy as np

from agents.neural.features import compute_extra_features, list_table_features
from agents.neural.frame import ScaledFrame, entry_point
from agents.neural.tables import (
    KINDS,
    get_columns,
    get_row_prototype,
    write_sub_action_tables,
    write_user_tables,
)
from swipt_env import Scenario
from swipt_env.simulation.action import ActionParameter, ActionSpec
from swipt_env.utils.limits import check_count
from swipt_env.utils.types import Float32Array

FeatureNames = dict[str, list[str]]  # the columns of the table "users", and of each kind's table
BASE_KINDS = ("data", "harvest", "level")  # every network has these, in any scenario
MASKED_LOGIT = -1e9  # of an invalid row
_MAX_BATCH_MIB = 2048  # of working memory in one call of `decode_actions`


class SubAction(NamedTuple):
    """A selection among R candidates and a last row for no user, in each of n environments."""

    kind: str
    entry: int  # its index in the action
    table: np.ndarray  # (n, R + 1, columns) the network's input
    mask: np.ndarray  # (n, R + 1) true for the valid rows
    user: np.ndarray | None = None  # (n,) if the candidates are values, the user that they are for


def make_user_table(
    frame: ScaledFrame,
    obs: Mapping[str, Any],
    names: FeatureNames,
    moments: np.ndarray,
    update_moments: bool = False,
) -> np.ndarray:
    """Return (n, K + 1, columns) the table "users" of each of the frame's distinct observations.

    `compute_extra_features` describes the arguments.
    """
    shape = frame.observation_count, frame.scenario.n_users + 1, len(names["users"])
    tables = np.zeros(shape, np.float32)
    extra_names = filter_extra_names(names)
    if extra_names:
        extras = compute_extra_features(frame, obs, extra_names, moments, update_moments)
        tables[:, :-1, get_columns(*names["users"]) < 0] = extras.transpose(1, 2, 0)
    write_user_tables(frame, names["users"], tables)
    return tables


def filter_extra_names(names: FeatureNames) -> list[str]:
    """Return the names of the features that come from wrappers' observation keys."""
    return [name for name in names["users"] if "/" in name]


def get_action_entries(spec: ActionSpec, names: FeatureNames) -> dict[str, range]:
    """Return the action's entries for each kind that a network with `names` decides."""
    entries = {
        "data": range(spec.data_slot_count),
        "harvest": range(spec.data_slot_count, spec.slot_count),
    }
    for parameter in spec.active_parameters:
        entries[parameter.name] = range(parameter.entries.start, parameter.entries.stop)
    return {kind: indexes for kind, indexes in entries.items() if indexes and kind in names}


def get_table_shapes(spec: ActionSpec, names: FeatureNames) -> dict[str, tuple[int, int, int]]:
    """Return (sub-actions, rows, columns) for the tables of each kind in one frame."""
    return {
        kind: (len(entries), spec.nvec[entries.start] + (kind in spec.parameters), len(names[kind]))
        for kind, entries in get_action_entries(spec, names).items()
    }


def estimate_decision_bytes(scenario: Scenario) -> int:
    """Return an upper estimate of the working memory that one observation's decision needs."""
    dimension = scenario.n_tx + scenario.max_info_users * scenario.max_rx
    bytes_per_user = 80 * scenario.max_rx * dimension + 2048
    return (scenario.n_users + 1) * bytes_per_user + 16 * dimension**2


def validate_batch_size(scenario: Scenario, batch_size: int, name: str) -> None:
    """Reject a batch of decisions that needs too much memory. `name` is the setting to reduce."""
    mebibytes = batch_size * estimate_decision_bytes(scenario) >> 20
    quantity = f"MiB for the neural scheduler's decisions on channels {scenario.channel_shape}"
    check_count(mebibytes, quantity, _MAX_BATCH_MIB, name)


def list_sub_actions(spec: ActionSpec, names: FeatureNames) -> list[tuple[int, int, int, int]]:
    """Return a frame's sub-actions in order: each one's index in `KINDS`, slot, entry and rows."""
    entries = get_action_entries(spec, names)
    sub_actions = [
        (KINDS.index(kind), slot, entry, spec.nvec[entry] + (kind in spec.parameters))
        for kind in ("data", "power", "split", "harvest", "level")
        for slot, entry in enumerate(entries.get(kind, ()))
    ]
    # A stable sort, which puts each level after its harvester.
    return sorted(sub_actions, key=lambda item: item[1] * (KINDS[item[0]] in ("harvest", "level")))


def decode_actions(
    frame: ScaledFrame, names: FeatureNames, select_rows: Callable[[SubAction], np.ndarray]
) -> np.ndarray:
    """Build an action for each environment, one sub-action at a time.

    Args:
        frame: The batch of n observations.
        names: The columns of each table. A kind that is not among them gets its default value.
        select_rows: Returns (n,) the index of a valid row in each environment.

    Returns:
        (n, entries) the actions.
    """
    actions = frame.workspace.action
    actions[:] = frame.constants.action
    for kind_index, slot, entry, row_count in list_sub_actions(frame.action_spec, names):
        kind = KINDS[kind_index]
        columns = get_columns(*names[kind])
        tables = np.zeros((len(actions), row_count, len(columns)), np.float32)
        masks = np.zeros(tables.shape[:2], bool)
        if write_sub_action_tables.call_unchecked(  # type: ignore[attr-defined]
            frame.workspace, kind_index, slot, entry, columns, get_row_prototype(), tables, masks
        ):
            user = frame.subject[:, 0].copy() if kind in frame.action_spec.parameters else None
            rows = select_rows(SubAction(kind, entry, tables, masks, user))
            actions[:, entry] = np.arange(row_count)[rows]  # kernels do not check their indexes
    return complete_actions(frame, names)


def complete_actions(frame: ScaledFrame, names: FeatureNames) -> np.ndarray:
    """Return the decoded actions, with each user's default for a parameter that `names` lacks."""
    actions = frame.workspace.action
    for parameter in frame.action_spec.active_parameters:
        if parameter.name not in names:
            actions[:, parameter.entries] = np.take(parameter.defaults, actions[:, parameter.slots])
    return actions


def get_parameter_users(
    parameter: ActionParameter, actions: np.ndarray, no_user: int
) -> np.ndarray:
    """Return (n, entries) the user of each entry of `parameter`; `no_user` for the frame's."""
    if parameter.scope == "frame":
        return np.full((len(actions), 1), no_user)
    return actions[:, parameter.slots]


def select_greedy(logits: np.ndarray) -> np.ndarray:
    """Return (n,) the best candidate, or the last row if it is more probable than all of them.

    `logits` is (n, R + 1), with `MASKED_LOGIT` for the invalid rows.
    """
    return np.array([select_greedy_row(row) for row in np.ascontiguousarray(logits, np.float32)])


@entry_point
def select_greedy_row(logits: Float32Array) -> int:
    """Return `select_greedy` for the (R + 1,) logits of one environment."""
    best_row = 0
    odds = 0.0  # of all candidates together, against the last row; exact below 1
    for row in range(len(logits) - 1):
        odds += math.exp(min(logits[row] - logits[-1], 1.0))
        if logits[row] > logits[best_row]:
            best_row = row
    return len(logits) - 1 if odds < 1 else best_row


def list_feature_names(kinds: Container[str]) -> FeatureNames:
    """Return every feature that features.py defines, for the users, `BASE_KINDS` and `kinds`."""
    return {
        table: list(columns)
        for table, columns in list_table_features().items()
        if table in ("users", *BASE_KINDS) or table in kinds
    }
