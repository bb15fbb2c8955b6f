"""The look-ahead's value function of a frame's outcome. lookahead_training.py fits it.

It is a sum over the scheduled users, of a function of their features and of their outcomes.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from agents.neural.frame import EPSILON, ScaledFrame, Workspace, entry_point
from agents.neural.tables import SPLIT, squash_feature
from agents.storage import VALUE_TENSOR_PREFIX
from swipt_env.utils.types import Float32Array, Float64Array, Int64Array

OUTCOME_COUNT = 17  # the columns in `_write_outcomes`
_WIDTH = 48


def get_value_shapes(feature_count: int) -> dict[str, tuple[int, ...]]:
    """Return the name and shape of each tensor, for `feature_count` columns of the user table."""
    shapes: dict[str, tuple[int, ...]] = {
        "row": (feature_count, _WIDTH),
        "mean": (feature_count, _WIDTH),
        "bias": (_WIDTH,),
        "code": (_WIDTH, _WIDTH),
        "outcome": (OUTCOME_COUNT, _WIDTH),
        "hidden_bias": (_WIDTH,),
        "slopes": (_WIDTH, OUTCOME_COUNT),
        "last": (_WIDTH,),
    }
    return {VALUE_TENSOR_PREFIX + name: shape for name, shape in shapes.items()}


def compute_outcome_values(weights: Mapping[str, Any], users: Any, outcomes: Any) -> Any:
    """Return (n,) values for the two results of `encode_outcomes`, in NumPy or in torch."""
    tensors = {key.removeprefix(VALUE_TENSOR_PREFIX): tensor for key, tensor in weights.items()}
    embeddings = users @ tensors["row"] + users[:, -1:] @ tensors["mean"] + tensors["bias"]
    embeddings = embeddings.clip(min=0)
    hidden = embeddings @ tensors["code"] + outcomes @ tensors["outcome"] + tensors["hidden_bias"]
    linear_term = (embeddings @ tensors["slopes"] * outcomes).sum(-1)
    row_values = linear_term + hidden.clip(min=0) @ tensors["last"]
    return (row_values * outcomes[..., 0]).sum(-1)


def encode_outcomes(
    frame: ScaledFrame, user_table: np.ndarray, actions: np.ndarray, outcomes: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the value function's inputs: a row for each slot, and a last row for the frame.

    Args:
        frame: The n observations in which the actions are taken.
        user_table: (n or 1, K + 1, columns) their user features.
        actions: (n, entries).
        outcomes: The fields of the planner's `Outcome` for these actions.

    Returns:
        (n, U + M + 1, columns) each row's user, and (n, U + M + 1, `OUTCOME_COUNT`) its outcome.
    """
    slot_count = frame.action_spec.slot_count
    users = np.full((len(actions), slot_count + 1), frame.action_spec.empty_slot)
    users[:, :-1] = actions[:, :slot_count]
    table = np.empty((*users.shape, OUTCOME_COUNT), np.float32)
    rates = outcomes["rates"]
    feasible = outcomes["feasible"]
    _write_outcomes(
        frame.workspace,
        np.array(actions, np.int64),
        users,
        np.array([rates, outcomes["battery"], outcomes.get("on_time", 0 * rates)]),
        np.array([outcomes.get("transmit_power", 0.0 * feasible), feasible]),
        table,
    )
    return user_table[np.arange(len(users))[:, None] % len(user_table), users], table


@entry_point
def _write_outcomes(
    batch: Workspace,
    actions: Int64Array,
    users: Int64Array,
    user_results: Float64Array,
    frame_results: Float64Array,
    table: Float32Array,
) -> None:
    """Write `table` from `user_results` (3, n, K) and `frame_results` (2, n), as stacked above."""
    constants = batch.constants[0]
    user_count = batch.users.shape[1]
    _, _, first_entry, entry_count = constants.parameter_layouts[SPLIT]
    for index in range(len(users)):
        frame = batch.frame[index, 0]
        power, is_feasible = frame_results[:, index]
        for slot in range(users.shape[1]):
            is_filled = np.float64(users[index, slot] < user_count)
            is_data = np.float64(slot < constants.data_slot_count)
            is_frame = np.float64(slot + 1 == users.shape[1])
            k = users[index, slot] % user_count
            user = batch.users[index, k]
            rate = is_filled * user_results[0, index, k]
            battery = is_filled * user.battery
            next_battery = is_filled * user_results[1, index, k] / frame.slot_budget_energy
            split = is_filled * is_data * user.default_split
            if slot < entry_count:
                split = constants.parameter_values[SPLIT, actions[index, first_entry + slot]]
            columns = (  # stored weights depend on their order and their formulas
                is_filled + is_frame,  # whether the row counts
                is_data,
                is_frame,
                2 * rate / frame.rate_unit,
                2 * rate * user.rate_deficit / frame.rate_unit,
                math.log1p(rate),
                np.float64(rate > 0),
                2 * rate / (user.rate_cap + EPSILON),
                np.float64(rate > 0.99 * user.rate_cap),
                is_filled * user_results[2, index, k],  # the packets that are on time
                2 * split,
                next_battery - battery,
                4 * math.log((next_battery + 1) / (battery + 1)),
                2 * user.energy_value * (next_battery - battery),
                np.float64(next_battery == 0),
                4 * is_frame * power / constants.full_power,
                1 - is_feasible,
            )
            for column, value in enumerate(columns):
                table[index, slot, column] = squash_feature(value)
