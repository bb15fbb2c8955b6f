"""Compiled inference for stored pointer networks. It needs no torch.

One small network scores every candidate for a data slot, and another for a harvesting slot. The
highest score takes the slot, and the next slot's features depend on that selection.

The feature table has a row for each user and a last row for an empty slot. Its values are physical
quantities, scaled to about ±3. Stored weights depend on every column and on every constant here.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.storage import Weights
from baselines import Policy
from swipt_env import Grouping, Observation
from swipt_env.jit.decorators import jit_entry_point, jit_inline, jit_kernel, jit_with_nrt
from swipt_env.physics.battery import compute_decoding_energy
from swipt_env.simulation.step import simulate_decoding, simulate_harvesting
from swipt_env.solver.groups import (
    Group,
    add_to_group,
    compute_water_filling_received_power,
    make_empty_group,
    water_fill_with_candidate,
)
from swipt_env.solver.linalg import argmax
from swipt_env.solver.null_space import compute_max_null_space_gain, get_user_column
from swipt_env.utils.copying import WritableArraysMixin
from swipt_env.utils.types import (
    Complex128Array,
    Float32Array,
    Float64Array,
    Int64Array,
    RecordArray,
)

# The columns at which a feature or a block of features starts. Only a row whose _IS_FREE is 1 may
# be selected, and only such a row's features are current.
_IS_FREE = 0
_LOG_RATE = 3
_PEER_COUNT = 4
_CHARGE = 5
_SCARCITY = 6
_MEAN_SCARCITY = 9
_SLOT_STATE = 10
# For a data slot:
_WEIGHT_GAP = 14
_PROJECTED_RATES = 16
_GROUP_RATES = 18
_GROUP_TOTALS = 22
_PEER_STATISTICS = 25
_DATA_COLUMN_COUNT = 28
# For a harvesting slot:
_TARGET_FEATURES = 15
_TOTAL_STEERING = 18
_HARVEST_COLUMN_COUNT = 23

_LAYER_SIZES = {
    "info": (_DATA_COLUMN_COUNT, 64, 48, 1),
    "harvest": (_HARVEST_COLUMN_COUNT, 24, 24, 1),
}
_RESERVE_FRAMES = 10.0  # of data reception that a battery should hold until near the episode's end
Network = tuple[Float32Array, ...]  # the weight and the bias of each of three layers


class PointerInput(NamedTuple):
    """One observation, and its batteries relative to the energy schedule."""

    constants: RecordArray  # (1,)
    channels: Complex128Array  # (K, n_rx, n_tx)
    users: RecordArray  # (K,)
    weights: Float64Array  # (K,)
    scarcity: Float64Array  # (K,) scheduled over stored energy
    progress: float
    slot_energy: float  # that one data slot can consume per frame


class PointerScheduler(WritableArraysMixin, Policy):
    """A trained pointer network. It runs on any number of users.

    Args:
        env: An environment or a `Scenario`.
        weights: The tensors that `get_weight_shapes` lists.
    """

    def __init__(self, env: Any, weights: Weights) -> None:
        super().__init__(env)
        scenario = self.scenario
        self._tensors = tuple(np.array(weights[name], np.float32) for name in get_weight_shapes())
        frame_count = scenario.n_frames or np.inf
        self._data_frames_per_user = frame_count * scenario.max_info_users / scenario.n_users
        capacity = np.mean(scenario.capacity_range)
        initial_energy = scenario.n_users * scenario.initial_charge * capacity
        power = scenario.per_user("harvest_target") * scenario.per_user("harvest_efficiency")
        harvested_energy = scenario.max_harvesters * scenario.frame_duration * power.mean()
        self._slot_energy = max(
            (initial_energy / frame_count + harvested_energy) / scenario.max_info_users,
            compute_decoding_energy(self.compiled.constants.view(np.recarray)[0], 1.0),
            1e-30,
        )

    def decide(self, state: Observation) -> Grouping:
        slot_energy = self._slot_energy
        schedule = state.capacity / 2
        if self.scenario.n_frames:  # a linear discharge, with a reserve that is spent last
            remaining = 1.0 - state.progress
            reserve_frames = min(_RESERVE_FRAMES, self._data_frames_per_user * remaining)
            reserve = np.minimum(slot_energy * reserve_frames, schedule)
            schedule = np.maximum(
                self.scenario.initial_charge * remaining * state.capacity, reserve
            )
        frame = PointerInput(
            constants=self.compiled.constants,
            channels=state.channel,
            users=self.compiled.observation_spec.make_user_records(state),
            weights=state.weights,
            scarcity=(schedule + slot_energy) / (state.battery + slot_energy),
            progress=float(state.progress),
            slot_energy=float(slot_energy),
        )
        users = _select_users(frame, self._tensors[:6], self._tensors[6:])
        return Grouping.from_action(users, self.scenario)


def get_weight_shapes() -> dict[str, tuple[int, ...]]:
    """Return the name and shape of each tensor of the two networks, in order."""
    shapes: dict[str, tuple[int, ...]] = {}
    for name, sizes in _LAYER_SIZES.items():
        for layer in range(3):
            shapes[f"{name}.{2 * layer}.weight"] = sizes[layer + 1], sizes[layer]
            shapes[f"{name}.{2 * layer}.bias"] = (sizes[layer + 1],)
    return shapes


@jit_entry_point
def _select_users(
    frame: PointerInput, data_network: Network, harvest_network: Network
) -> Int64Array:
    """Return the user of each data slot and then of each harvesting slot; K if it is empty.

    An empty slot changes no feature, so the later slots of the same role stay empty too.
    """
    constants = frame.constants[0]
    user_count = len(frame.weights)
    action = np.empty(constants.data_slot_count + constants.harvest_slot_count, np.int64)
    action[:] = user_count
    group = make_empty_group(constants.data_slot_count, frame.channels)
    table = np.zeros((user_count + 1, _DATA_COLUMN_COUNT), np.float32)
    _write_user_features(frame, group, table)
    for slot in range(constants.data_slot_count):
        _write_data_features(frame, group, slot, table)
        action[slot] = user = _select_best_row(data_network, table)
        if user == user_count:
            break
        add_to_group(group, user)
    harvest_table = table[:, :_HARVEST_COLUMN_COUNT].copy()
    harvesters = action[constants.data_slot_count :]
    _select_harvesters(frame, group, harvest_network, harvest_table, harvesters)
    return action


@jit_with_nrt
def _select_best_row(network: Network, table: Float32Array) -> int:
    """Return the index of the free row with the highest score, and clear its _IS_FREE."""
    hidden = _apply_layer(_apply_layer(table, network[0], network[1]), network[2], network[3])
    scores = np.dot(hidden, network[4].T)[:, 0]
    for index, row in enumerate(table):
        if not row[_IS_FREE]:
            scores[index] = -math.inf
    best_index = argmax(scores)
    table[best_index, _IS_FREE] = best_index == len(table) - 1  # an empty slot is always free
    return best_index


@jit_with_nrt
def _apply_layer(inputs: Float32Array, weight: Float32Array, bias: Float32Array) -> Float32Array:
    """Return the output of a linear layer and a ReLU."""
    outputs = np.dot(inputs, weight.T)
    for row in range(len(outputs)):
        for unit in range(len(bias)):
            total = outputs[row, unit] + bias[unit]
            outputs[row, unit] = total if total > 0.0 else np.float32(0.0)
    return outputs


@jit_inline
def _write_clipped(row: Float32Array, column: int, values: tuple[float, ...]) -> None:
    """Write `values`, clipped to ±5, to consecutive entries of `row` from `column` on."""
    for value in values:
        row[column] = min(max(value, -5.0), 5.0)
        column += 1


@jit_kernel
def _evaluate_candidate(
    frame: PointerInput, group: Group, group_size: int, user: int
) -> tuple[float, float]:
    """Water-fill `group` with `user`, and return that user's mode rates at equal powers, in nats.

    Returns:
        The rate of its strongest mode, and the mean rate of its other modes.
    """
    constants = frame.constants[0]
    water_fill_with_candidate(group, frame.weights, constants.snr, user)
    gains = group.gains[group_size]
    max_rate = total_rate = 0.0
    for gain in gains:
        rate = math.log(1.0 + gain * (constants.snr / constants.data_slot_count) / len(gains))
        max_rate = max(max_rate, rate)
        total_rate += rate
    return max_rate, (total_rate - max_rate) / max(len(gains) - 1, 1)


@jit_inline
def _compute_similarity(table: Float32Array, user: int, other: int) -> float:
    """Return a value near 1 for two users of similar weight, who would get equal power."""
    return 1.0 / (1.0 + (6.0 * (table[user, _LOG_RATE] - table[other, _LOG_RATE])) ** 2)


@jit_kernel
def _write_user_features(frame: PointerInput, group: Group, table: Float32Array) -> None:
    """Write the features that do not depend on any selection. `group` must be empty."""
    user_count = len(frame.weights)
    progress = 2.0 * frame.progress - 1.0
    mean_scarcity = 0.0
    for user in range(user_count):
        row = table[user]
        strong_rate, weak_rate = _evaluate_candidate(frame, group, 0, user)
        log_rate = -math.log(frame.weights[user]) / 3.0
        rates = 1.0, 3.0 * (strong_rate - 2.6), 3.0 * (weak_rate - 1.9), log_rate
        _write_clipped(row, _IS_FREE, rates)
        charge = frame.users[user].battery / frame.users[user].capacity
        log_scarcity = math.log(frame.scarcity[user])
        _write_clipped(row, _CHARGE, (2.0 * charge - 1.0, 2.0 * log_scarcity, progress))
        mean_scarcity += row[_SCARCITY] / user_count
    for user in range(user_count):
        peer_count = 0.0
        for other in range(user_count):
            peer_count += _compute_similarity(table, user, other)
        table[user, _PEER_COUNT] = math.log(peer_count / frame.constants[0].data_slot_count)
    empty_slot_features = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, mean_scarcity, progress, 1.0
    _write_clipped(table[-1], _IS_FREE, empty_slot_features)
    table[:, _MEAN_SCARCITY] = table[-1, _SCARCITY]


@jit_kernel
def _write_data_features(
    frame: PointerInput, group: Group, group_size: int, table: Float32Array
) -> None:
    """Write the features for the next member of `group`."""
    slot_count = frame.constants[0].data_slot_count
    mean_log_rate = mean_scarcity = 0.0
    for member in group.members[:group_size]:
        mean_log_rate += table[member, _LOG_RATE] / group_size
        mean_scarcity += table[member, _SCARCITY] / group_size
    is_first = 1.0 * (group_size == 0)
    is_last = 1.0 * (group_size + 1 == slot_count)
    slot_state = 2.0 * group_size / slot_count, is_first, is_last, mean_scarcity
    for row in table:
        _write_clipped(row, _SLOT_STATE, slot_state)
    user_rows = table[:-1]
    for user, row in enumerate(user_rows):
        if row[_IS_FREE]:
            # The candidate's log weight, less the members' mean.
            gap = 3.0 * (mean_log_rate - row[_LOG_RATE]) * (1.0 - is_first)
            _write_clipped(row, _WEIGHT_GAP, (gap, abs(gap)))
            _write_group_features(frame, group, group_size, user, row)

    # The totals differ little among the candidates, so subtract their mean.
    for column in range(_GROUP_TOTALS, _PEER_STATISTICS):
        total = 0.0
        for row in user_rows:
            total += row[_IS_FREE] * row[column]
        mean = total / (len(user_rows) - group_size)
        for row in user_rows:
            _write_clipped(row, column, ((row[column] - mean) / 2.0,))

    # The number of free users with a weight like the candidate's, and their rates and scarcity.
    for user in range(len(user_rows)):
        peer_count = 1e-3
        rate_sum = scarcity_sum = 0.0
        for other, row in enumerate(user_rows):
            weight = _compute_similarity(table, user, other) * row[_IS_FREE] * (other != user)
            peer_count += weight
            rate_sum += weight * (row[_PROJECTED_RATES] + row[_PROJECTED_RATES + 1])
            scarcity_sum += weight * row[_SCARCITY]
        statistics = (
            peer_count / (peer_count + 4.0),
            rate_sum / peer_count,
            scarcity_sum / peer_count,
        )
        _write_clipped(table[user], _PEER_STATISTICS, statistics)


@jit_kernel
def _write_group_features(
    frame: PointerInput, group: Group, group_size: int, candidate: int, row: Float32Array
) -> None:
    """Write the candidate's mode rates, and the rates and decoding energy of the enlarged group."""
    constants = frame.constants[0]
    strong_rate, weak_rate = _evaluate_candidate(frame, group, group_size, candidate)
    _write_clipped(row, _PROJECTED_RATES, (2.0 * (strong_rate - 2.0), 2.0 * (weak_rate - 1.0)))
    sum_rate = max_rate = energy = 0.0
    min_rate = math.inf
    for index, user in enumerate(group.members[: group_size + 1]):  # the candidate is last
        rate, battery = simulate_decoding(constants, frame.users[user], group.rates[index])
        sum_rate += rate
        min_rate = min(min_rate, rate)
        max_rate = max(max_rate, rate)
        energy += (frame.users[user].battery - battery) * frame.scarcity[user] / frame.slot_energy
    mean_rate = sum_rate / (group_size + 1)
    log_energy = math.log(energy / (group_size + 1) + 1e-3)
    rates = (
        (mean_rate - 5.0) / 2.0,
        (rate - mean_rate) / 2.0,
        (max_rate - min_rate) / 2.0,
        log_energy,
    )
    _write_clipped(row, _GROUP_RATES, rates)
    row[_GROUP_TOTALS] = sum_rate
    row[_GROUP_TOTALS + 1] = log_energy
    row[_GROUP_TOTALS + 2] = min(energy, 4.0 * constants.data_slot_count)


@jit_with_nrt
def _select_harvesters(
    frame: PointerInput, group: Group, network: Network, table: Float32Array, harvesters: Int64Array
) -> None:
    """Fill the (M,) `harvesters` beside the data users in `group`."""
    constants = frame.constants[0]
    members = group.members[: group.spaces.member_count[0]]
    snrs = compute_water_filling_received_power(
        frame.channels, frame.weights, constants.snr, members
    )
    shortfalls = np.empty(len(snrs))  # the fraction of each target that water-filling misses
    steerings = np.empty(len(snrs))  # the fraction of the power to steer to meet it
    for index, user in enumerate(frame.users):
        column = get_user_column(group.spaces, index)
        gain = compute_max_null_space_gain(group.spaces, column, group.gains[0])
        power = snrs[index] * constants.noise_power
        target = max(user.harvest_target, 1e-300)
        missing_power = max(user.harvest_target - power, 0.0)
        steerable_power = max(constants.power * gain - power, missing_power / 2.0, 1e-300)
        shortfalls[index] = missing_power / target
        steerings[index] = steering = missing_power / steerable_power
        output, battery = simulate_harvesting(constants, user, max(power, user.harvest_target))
        stored_energy = battery - user.battery
        features = (
            4.0 * (min(power / target, 2.0) - 1.0),
            5.0 * shortfalls[index],
            2.0 * steering,
            0.0,  # _TOTAL_STEERING
            1.0 * (steering > 1.0),
            2.0 * math.log(power / (constants.power * frame.channels.shape[1]) + 1e-9),
            max(stored_energy / (constants.frame_duration * max(output, 1e-30)), -1.0),
            stored_energy * frame.scarcity[index] / frame.slot_energy,
        )
        _write_clipped(table[index], _TARGET_FEATURES, features)
    max_shortfall = total_shortfall = total_steering = 0.0
    for slot in range(len(harvesters)):
        slot_state = (
            2.0 * (slot / len(harvesters)),
            2.0 * (len(members) / constants.data_slot_count) - 1.0,
            4.0 * max_shortfall,
            3.0 * total_shortfall,
            2.0 * total_steering,
        )
        for row in table:
            _write_clipped(row, _SLOT_STATE, slot_state)
        for index, steering in enumerate(steerings):
            steering_feature = 2.0 * (total_steering + steering - 1.0)
            _write_clipped(table[index], _TOTAL_STEERING, (steering_feature,))
        harvesters[slot] = index = _select_best_row(network, table)
        if index == len(steerings):
            break
        max_shortfall = max(max_shortfall, shortfalls[index])
        total_shortfall += shortfalls[index]
        total_steering += steerings[index]
