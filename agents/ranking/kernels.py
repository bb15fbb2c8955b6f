"""Ranks the candidates of each sub-action of one frame, by the neural scheduler's estimates.

A candidate is a user or a parameter's value. It has a row of criteria, and a rule is a vector of
weights on them. Rates are in the frame's `rate_unit`. The criteria are:

- `RATE`: the objective's estimate for the frame, if the candidate is selected.
- `ENERGY`: the change in stored energy, times the frame's nominal `price`.
- `PRIORITY`: a data user's precoder weight and urgency, a harvester's scarcity, or the value.
- `EMPTY`: positive only in the last row, which selects no user, or the default value.
- One column for each per-user number that wrappers added to the observation.

Users' saved models depend on every constant and formula in this module.
"""

import math
from typing import NamedTuple

from agents.neural import estimates
from agents.neural.estimates import NO_METRICS, Metrics
from agents.neural.frame import (
    Workspace,
    add_scaled,
    compute_harvested_energy,
    entry_point,
    get_workspace,
    kernel,
)
from agents.neural.tables import squash_feature
from swipt_env.simulation.grouping import IDLE
from swipt_env.utils.types import Float32Array, Float64Array, Int64Array, Record

LEVEL, SPLIT, POWER, DATA, HARVEST = range(5)  # the kinds of sub-action; first those of `CHOICES`
RATE, ENERGY, PRIORITY, EMPTY, FIRST_EXTRA = range(5)
FRAME_FEATURE_COUNT = 13
# The value of serving a user, per unit of ln(weight). It keeps proportional-fair weights from
# diverging, which would leave few users who can share the power evenly.
WEIGHT_VALUE = 1 / 16
_DEVIATION_GAIN = 30.0  # on the differences between candidates, of which the small ones matter
_MAX_REQUIRED_FRACTION = 0.75  # of the feasibility bound; below it, outages are rare
_MAX_STEERED_FRACTION = 0.97  # so that a data user's rate stays positive
_SELECTION_GAIN = 4.0  # the multiuser diversity gain, in equivalent spatial dimensions


class Ranking(NamedTuple):
    """The arrays of one environment, which has K users, C criteria and R rules."""

    sub_actions: Int64Array  # (steps, 3) each one's kind, slot and number of values
    defaults: Int64Array  # (3, K + 1) each parameter's default index for each user
    rules: Float64Array  # (R, C)
    table: Float64Array  # (candidates + 1, C); `RATE` is -inf in an invalid row
    extras: Float64Array  # (C - FIRST_EXTRA, K) the users' last criteria
    proposals: Int64Array  # (R + 1,) the rows that are observed, relative to the first
    utilities: Float64Array  # (R + 1,) those rows' estimates of the shaped reward, in bit/s/Hz
    observation: Float32Array


@entry_point
def propose_rows(batch: Workspace, ranking: Ranking, step: int, row: int) -> None:
    """Select `row` for the sub-action before `step`, and observe the proposals for that of `step`.

    Each rule proposes its best candidate that no earlier rule did, and the last proposal stays -1.
    Step 0 begins the loaded frame. After the last sub-action, `batch.action` is complete.
    """
    _advance(batch, ranking, step, row)
    if step < len(ranking.sub_actions):
        proposals = ranking.proposals
        for action, rule in enumerate(ranking.rules):
            proposals[action] = _find_best_row(ranking.table, rule, False, proposals[:action])
        _observe(batch, ranking, step, ranking.table)


@entry_point
def propose_groups(
    batch: Workspace, ranking: Ranking, groups: Int64Array, group_table: Float64Array
) -> None:
    """Let each rule fill the loaded frame's first data slots, observe those groups, and restart.

    Args:
        batch: One environment's.
        ranking: Its `proposals` after the first must be the groups' indexes. The first is set to
            the group with the highest utility, and the rules' prices to the frame's `price_factor`.
        groups: (R × slots,) receives each group's users in turn, with -1 for an empty slot. A
            group's first user is in no earlier group.
        group_table: (R, C) receives the groups' criteria. `RATE` and `ENERGY` are those of the last
            selected row, which estimates the whole group. The others are sums over the slots.
    """
    group_table.fill(0.0)
    row = 0
    for position in range(len(groups)):
        index, slot = divmod(position, len(groups) // len(group_table))
        rule = ranking.rules[index]
        rule[ENERGY] = batch.frame[0, 0].price_factor
        _advance(batch, ranking, slot, row)
        excluded_rows = groups[: 0 if slot else position]
        row = groups[position] = _find_best_row(ranking.table, rule, slot > 0, excluded_rows)
        group_table[index, :PRIORITY] = 0.0
        add_scaled(group_table[index], 1.0, ranking.table[row], len(rule))
    _advance(batch, ranking, 0, 0)
    _observe(batch, ranking, 0, group_table)  # computes the utilities
    ranking.proposals[0] = ranking.utilities[1:].argmax()
    _observe(batch, ranking, 0, group_table)


@entry_point
def select_rows(
    batch: Workspace, ranking: Ranking, group: Int64Array, weights: Float64Array
) -> None:
    """Complete a frame from step 0: select `group`, and then apply each kind's `weights` (5, C)."""
    for step, kind in enumerate(ranking.sub_actions[:, 0]):
        row = _find_best_row(ranking.table, weights[kind], True, group[:0])
        _advance(batch, ranking, step + 1, group[step] if step < len(group) else row)


@entry_point
def _advance(batch: Workspace, ranking: Ranking, step: int, row: int) -> None:
    """Select `row` for the sub-action before `step`, and write the table for that of `step`."""
    workspace = get_workspace(batch, 0)
    if step == 0:
        estimates.clear_group(workspace)
        workspace.frame.transmit_power = 1.0
    else:
        _select_row(workspace, ranking, step - 1, row)
    if step < len(ranking.sub_actions):
        _evaluate_rows(workspace, ranking, step)


@kernel
def _find_best_row(
    table: Float64Array, rule: Float64Array, includes_last: bool, excluded_rows: Int64Array
) -> int:
    """Return the row with the highest score. The last row, -1, is the default and wins ties."""
    best_row = -1
    best_score = -math.inf
    for row in range(-1 if includes_last else 0, len(table) - 1):
        score = 0.0
        for column, weight in enumerate(rule):
            score += weight * table[row, column]
        if score > best_score and row not in excluded_rows:
            best_row = row
            best_score = score
    return best_row


@kernel
def _get_user(workspace: Workspace, kind: int, slot: int) -> int:
    """Return the user whose level or split is next. It is K if the slot is empty."""
    if kind == LEVEL:
        slot = workspace.constants.data_slot_count + workspace.frame.harvester_count
    return workspace.action[slot] if kind != POWER else 0


@kernel
def _select_row(workspace: Workspace, ranking: Ranking, step: int, row: int) -> None:
    constants, frame, users = workspace[:3]
    kind, slot, _ = ranking.sub_actions[step]
    if kind == DATA and row >= 0:
        estimates.add_data_user(workspace, row)
    if kind == HARVEST and row >= 0:
        workspace.action[constants.data_slot_count + frame.harvester_count] = row
    if kind == DATA or (kind == HARVEST and constants.level_count > 1):
        return
    if kind == HARVEST:  # its only level follows at once
        kind = LEVEL
        row = -1
    k = _get_user(workspace, kind, slot)
    if k == len(users):
        return
    index = ranking.defaults[kind, k] if row < 0 else row
    values = constants.parameter_values[kind]
    _, _, first_entry, entry_count = constants.parameter_layouts[kind]
    if entry_count:
        workspace.action[first_entry + (frame.harvester_count if kind == LEVEL else slot)] = index
    if kind == LEVEL:
        estimates.add_harvester(workspace, k, values[index] * users[k].target)
    if kind == POWER:
        frame.transmit_power = values[index] * constants.full_power / constants.power


@kernel
def _evaluate_rows(workspace: Workspace, ranking: Ranking, step: int) -> None:
    constants, frame, users = workspace[:3]
    kind, slot, value_count = ranking.sub_actions[step]
    table = ranking.table
    table.fill(0.0)
    table[:-1, RATE] = -math.inf
    table[-1, EMPTY] = 0.5
    if slot == 0 and kind in (SPLIT, HARVEST):
        estimates.estimate_beams(workspace, frame.transmit_power)
        estimates.initialize_bound(workspace)
    if kind < DATA:
        k = _get_user(workspace, kind, slot)
        for row in range(-1, value_count if k < len(users) else -1):
            index = ranking.defaults[kind, k] if row < 0 else row
            _evaluate_value(workspace, kind, slot, k, index, table[row], row < 0)
        return
    final_size = frame.member_count + constants.data_slot_count - slot
    snr_factor = frame.transmit_power * _get_data_fraction(frame, 0.0)
    if kind == DATA:
        snr_factor = _compute_snr_factor(workspace, frame.member_count, final_size - 1)
    _write_metrics(frame, _evaluate_group(workspace, snr_factor), 0.0, table[-1])
    snr_factor = _compute_snr_factor(workspace, frame.member_count + 1, final_size)
    for k, user in enumerate(users):
        row = table[k]
        if user.role == IDLE and kind == HARVEST:
            _evaluate_value(workspace, LEVEL, slot, k, ranking.defaults[LEVEL, k], row, False)
            row[PRIORITY] = math.log(user.scarcity) / 2
        elif user.role == IDLE and user.rate_cap > 0:
            total = estimates.evaluate_candidate(workspace, k, snr_factor).total
            _write_metrics(frame, total, 0.0, row)
            row[PRIORITY] = (user.log_weight - frame.mean_log_weight) / 4 + user.urgency
        for column in range(FIRST_EXTRA, len(row)):
            row[column] = ranking.extras[column - FIRST_EXTRA, k]


@kernel
def _evaluate_value(
    workspace: Workspace,
    kind: int,
    slot: int,
    k: int,
    index: int,
    row: Float64Array,
    is_default: bool,
) -> None:
    """Write the criteria of the parameter's value `index` for user `k`, unless it is infeasible."""
    constants, frame, users = workspace[:3]
    user = users[k]
    row[PRIORITY] = value = constants.parameter_values[kind, index]
    stored_energy = 0.0
    if kind == LEVEL:
        target = value * user.target
        required_fraction = estimates.compute_required_fraction(workspace, k, target, False)
        if required_fraction > _MAX_REQUIRED_FRACTION and not is_default:
            return
        data_fraction = _get_data_fraction(frame, estimates.compute_steering(user, target))
        total = _evaluate_group(workspace, frame.transmit_power * data_fraction)
        power = max(target, user.received_power)
        stored_energy = estimates.compute_stored_energy(constants, frame, user, power)
    elif kind == SPLIT:
        time_fraction = 1 - value * constants.time_switching
        snr_factor = frame.transmit_power * (1 - value) / time_fraction / user.decoder_fraction
        total = estimates.evaluate_member(workspace, slot, snr_factor, time_fraction, NO_METRICS)
        harvest_time = value if constants.time_switching else 1.0
        power = user.received_power * (1.0 if constants.time_switching else value)
        harvest = harvest_time * compute_harvested_energy(constants, user, power)
        stored_energy = min(harvest / frame.slot_budget_energy, user.free_capacity)
    else:
        power = value * constants.full_power / constants.power
        total = _evaluate_group(workspace, power)
        for other in users:
            slot_count = constants.harvest_slot_count + frame.member_count * other.default_split
            harvest = min(power * other.expected_harvest, other.free_capacity)
            stored_energy += slot_count * harvest / len(users)
    _write_metrics(frame, total, stored_energy * (user.scarcity if kind != POWER else 1.0), row)


@kernel
def _get_data_fraction(frame: Record, steering: float) -> float:
    """Return the fraction of the power that the data users keep, if `steering` more is steered."""
    return 1 - min(frame.steered_fraction + steering, _MAX_STEERED_FRACTION)


@kernel
def _compute_snr_factor(workspace: Workspace, size: int, final_size: int) -> float:
    """Return the factor on the SNRs of `size` users once they share power and nulls with more."""
    _, n_rx, n_tx = workspace.channels.shape
    dimension = n_tx + _SELECTION_GAIN
    return size / max(final_size, 1) * (dimension - final_size * n_rx) / (dimension - size * n_rx)


@kernel
def _evaluate_group(workspace: Workspace, snr_factor: float) -> Metrics:
    total = NO_METRICS
    for slot in range(workspace.frame.member_count):
        total = estimates.evaluate_member(workspace, slot, snr_factor, 1.0, total)
    return total


@kernel
def _write_metrics(frame: Record, total: Metrics, stored_energy: float, row: Float64Array) -> None:
    rate = total.fair_rate if frame.is_fair else total.rate
    row[RATE] = rate / frame.rate_unit + frame.is_on_time * total.packets / 2
    row[ENERGY] = frame.price * (stored_energy - total.energy)


@entry_point
def _observe(batch: Workspace, ranking: Ranking, step: int, table: Float64Array) -> None:
    """Write the frame's features, and the utilities and features of `table`'s proposed rows."""
    constants, frame = get_workspace(batch, 0)[:2]
    kind, slot, _ = ranking.sub_actions[step]
    proposals = ranking.proposals
    observation = ranking.observation
    frame_features = (
        slot / constants.data_slot_count,
        frame.member_count / constants.data_slot_count,
        frame.harvester_count / max(constants.harvest_slot_count, 1),
        2 * frame.progress - 1,
        math.exp(-frame.remaining_frames / 50),
        math.log(frame.price_factor),
        math.log1p(frame.mean_battery) / 2 - 1,
        frame.mean_log_weight / 4,
    )
    for position in range(FRAME_FEATURE_COUNT):
        feature = position == kind if position <= HARVEST else frame_features[position - 5]
        observation[position] = squash_feature(feature)
    position = FRAME_FEATURE_COUNT
    log_weight_sum = frame.log_weight_sum - frame.member_count * frame.mean_log_weight
    for action in range(len(proposals)):
        row = table[proposals[action]]
        utility = row[RATE] + frame.price_factor * row[ENERGY]
        if kind == DATA:
            utility += WEIGHT_VALUE * (log_weight_sum + 4 * row[PRIORITY])
        ranking.utilities[action] = frame.rate_unit * utility
        for column in range(len(row) if action else 0):
            deviation = row[column] - table[proposals[0], column]
            if column == ENERGY:
                deviation = (ranking.utilities[action] - ranking.utilities[0]) / frame.rate_unit
            observation[position] = squash_feature(math.asinh(_DEVIATION_GAIN * deviation) / 2)
            position += 1
