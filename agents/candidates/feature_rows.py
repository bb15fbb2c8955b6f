"""Kernels that fill the candidates' feature rows for each kind of selection.

A `fill_` kernel that returns a boolean returns whether there is any candidate to select. The last
row is the null candidate. `group` is a workspace, and `scale` is the typical rate.
"""

import math

import numpy as np

from agents.candidates.feature_table import BOUND
from agents.candidates.forecast import (
    Forecast,
    estimate_utility_at_target,
    forecast_group,
    forecast_users,
)
from agents.candidates.state import SearchState
from baselines.frame import SearchFrame, estimate_candidate_rates, estimate_group_rates, sum_values
from baselines.utility_search.solution import (
    NULL_INDEX,
    PartialSolution,
    clear_solution,
    estimate_received_power,
    has_too_few_harvesters,
)
from baselines.utility_search.utility import (
    compute_harvest_utility,
    compute_split_power,
    predict_link,
)
from swipt_env.jit.decorators import jit_kernel, jit_with_nrt
from swipt_env.objectives import compute_next_average
from swipt_env.simulation.step import get_decoder_power_fraction
from swipt_env.solver.groups import Group, add_to_group
from swipt_env.solver.linalg import argmax, make_full_array
from swipt_env.solver.null_space import compute_max_null_space_gain, get_user_column
from swipt_env.utils.types import Float64Array, Int64Array, Record, RecordArray

_SWAP_FORECAST_COUNT = 4  # replacements that get a forecast in a swap
_SWAP_HARVEST_MARGIN = 0.4  # the fraction by which a replacement might increase the harvest
# A fraction of a channel's gain, far below what a full group of independent channels leaves.
_NULLED_GAIN_FRACTION = 1e-4
_WEIGHT_MISMATCH_COST = 0.12  # the approximate utility lost per squared nat between two weights
_COVERAGE_WIDTH = 0.8  # the range of log weights that a group covers, in nats


@jit_kernel
def _soft_clip(value: float) -> float:
    """Map `value` monotonically into (-BOUND, BOUND), with slope 1 at 0."""
    value = min(max(value, -1e9), 1e9)
    return value / math.sqrt(1.0 + (value / BOUND) ** 2)


@jit_kernel
def _zero_records(records: RecordArray) -> None:
    records.view(np.float32)[:] = 0.0


@jit_kernel
def _clear_rows(state: SearchState, is_revising: bool) -> None:
    """Zero all rows, which masks every candidate, and set the context feature "revising"."""
    _zero_records(state.rows)
    state.context[0].revising = is_revising


# Data users


@jit_kernel
def fill_addition_rows(state: SearchState, group: Group) -> bool:
    """Fill the rows of the users that could take the next data slot."""
    size = state.solution.status[0].data_user_count
    slot_count = len(state.solution.data_users)
    _clear_rows(state, False)
    # A small group has high rates, which can cost too much energy, so stopping early is masked.
    state.rows[-1].allowed = 4 * size >= 3 * slot_count
    return _fill_free_user_rows(state, group, 1.0 - (size + 1.0) / slot_count)


@jit_with_nrt
def fill_swap_rows(state: SearchState, group: Group) -> None:
    """Fill the rows of the incumbent, its best few replacements, and the empty slot."""
    solution = state.solution
    rows = state.rows
    size = solution.status[0].data_user_count
    incumbent = solution.status[0].incumbent
    _clear_rows(state, True)
    _fill_free_user_rows(state, group, 0.0)
    members = solution.data_users[: size + 1]  # the last entry is the freed slot
    members[size] = incumbent
    empty_forecast = forecast_group(state, group, members[:size])
    steerable_utility = _compute_steerable_utility(state, group)
    add_to_group(group, incumbent)
    reference = forecast_group(state, group, members)
    if size:  # the last data user also powers the harvesters, so only an exact solve removes it
        steerable_utility -= _compute_steerable_utility(state, group)
        rows[-1].steerable_utility = _soft_clip(steerable_utility)
        rows[-1].allowed = 1.0
        _write_forecast(rows[-1], empty_forecast, reference)

    scores = make_full_array(len(rows) - 1, -math.inf)  # of the replacements without a forecast
    for k, row in enumerate(rows[:-1]):
        if row.allowed and k != incumbent:
            scores[k] = row.utility + 0.15 * row.beam_alignment - 0.1 * row.harvest_utility
    harvest_utility = reference.water_filling + reference.at_targets + reference.energy_beam
    min_utility = rows[incumbent].utility - _SWAP_HARVEST_MARGIN * harvest_utility
    for _ in range(_SWAP_FORECAST_COUNT):
        k = argmax(scores)
        if scores[k] > -math.inf and rows[k].utility >= min_utility:
            scores[k] = -math.inf
            members[size] = k
            _write_forecast(rows[k], forecast_group(state, group, members), reference)
    for k, score in enumerate(scores):
        if score > -math.inf:
            _zero_records(rows[k : k + 1])


@jit_kernel
def _fill_free_user_rows(state: SearchState, group: Group, free_slot_fraction: float) -> bool:
    """Fill the row of each unselected, shortlisted user, and set `group` to the data users.

    Returns:
        Whether some user can be added without nulling a member, which low-rank channels prevent.
    """
    frame = state.frame
    size = state.solution.status[0].data_user_count
    estimate_group_rates(frame, group, state.solution.data_users[:size])
    _sum_group_features(state, group, size, 0)
    found = False
    for k, stats in enumerate(state.user_stats):
        if stats.is_shortlisted and _is_available(frame.terms[k], stats):
            estimate_candidate_rates(frame, group, k)
            row = _write_sum_changes(state, group, size + 1, k)
            row.size_change = 1.0
            row.rate_deficit = stats.rate_deficit
            row.relative_gain = _soft_clip(stats.relative_gain)
            row.harvest_utility = _soft_clip(stats.harvest_utility)
            row.peer_utility = _soft_clip(stats.peer_utility * free_slot_fraction)
            row.equal_power_utility = _soft_clip(stats.equal_power_utility * free_slot_fraction)
            found = found or not _has_nulled_member(state, group, size + 1)
    return found


@jit_kernel
def _is_available(terms: Record, stats: Record) -> bool:
    """Return whether a user is unselected, has a channel, and can accept a positive rate."""
    return (terms.is_selected == 0) & (terms.rate_cap > 0.0) & (stats.gain > 0.0)


@jit_kernel
def _has_nulled_member(state: SearchState, group: Group, size: int) -> bool:
    """Return whether block diagonalisation leaves one of `size` members no usable channel."""
    for i in range(size):
        gain = sum_values(group.gains[i])
        is_nulled = gain < _NULLED_GAIN_FRACTION * state.user_stats[group.members[i]].gain
        if is_nulled and gain * state.frame.constants[0].snr < 1.0:
            return True
    return False


@jit_kernel
def fill_group_rows(state: SearchState, group: Group) -> bool:
    """Fill one row for each group in `state.groups`, relative to the first group."""
    group_count = state.scalars[0].group_count
    _clear_rows(state, True)
    if group_count < 2:
        return False
    for index in range(group_count):
        size = count_members(state.groups[index])
        members = state.groups[index, :size]
        estimate_group_rates(state.frame, group, members)
        if index == 0:
            _sum_group_features(state, group, size, 0)
        row = _write_sum_changes(state, group, size, index)
        steerable_utility = _compute_steerable_utility(state, group)
        forecast = forecast_group(state, group, members)
        if index == 0:
            first_size = size
            first_steerable_utility = steerable_utility
            first_forecast = forecast
        _write_forecast(row, forecast, first_forecast)
        row.steerable_utility = _soft_clip(steerable_utility - first_steerable_utility)
        row.size_change = _soft_clip(size - first_size)
    return True


@jit_with_nrt
def fill_removal_rows(state: SearchState, group: Group) -> None:
    """Fill the rows of the data users, for removing one. The null candidate removes all."""
    frame = state.frame
    solution = state.solution
    size = solution.status[0].data_user_count
    data_users = solution.data_users[:size]
    others = np.empty(size - 1, np.int64)
    _clear_rows(state, True)
    estimate_group_rates(frame, group, data_users)
    _sum_group_features(state, group, size, 0)
    reference = forecast_group(state, group, data_users)
    for i, k in enumerate(data_users):
        for index in range(size - 1):
            others[index] = data_users[index + (index >= i)]
        estimate_group_rates(frame, group, others)
        row = _write_sum_changes(state, group, size - 1, k)
        if size > 1:
            _write_forecast(row, forecast_group(state, group, others), reference)
        row.rate_deficit = -state.user_stats[k].rate_deficit
        row.harvest_utility = -_soft_clip(state.user_stats[k].harvest_utility)
        row.displaced_harvest = row.harvest_utility * has_too_few_harvesters(frame, size)
    if size > 1 and solution.utilities[0] <= 0.0:
        _write_sum_changes(state, group, 0, NULL_INDEX)


@jit_kernel
def _sum_group_features(state: SearchState, group: Group, size: int, index: int) -> None:
    """Set `group_sums[index]` to the `GROUP_SUM_FEATURES` of the first `size` users of `group`."""
    _zero_records(state.group_sums[index : index + 1])
    sums = state.group_sums[index]
    constants = state.frame.constants[0]
    inverse_scale = 1.0 / state.scalars[0].scale
    for i in range(size):
        k = group.members[i]
        user = state.frame.users[k]
        terms = state.frame.terms[k]
        stats = state.user_stats[k]
        split_power = compute_split_power(constants, user, group, i)
        rate, energy, log_increase = predict_link(constants, user, group.rates[i], split_power)
        value = terms.rate_value * rate * inverse_scale
        cost = terms.price * energy * inverse_scale
        power_fraction = sum_values(group.powers[i]) / constants.snr
        root_average = math.sqrt(compute_next_average(constants, user, rate) * inverse_scale)
        idle_root_average = math.sqrt(compute_next_average(constants, user, 0.0) * inverse_scale)
        # Splitting can charge an empty battery, for which a negative ratio would be unbounded.
        drain = max(energy, 0.0) if split_power > 0.0 else energy
        sums.utility += value - cost + terms.bonus * log_increase * inverse_scale
        sums.data_value += value
        sums.energy_cost += cost
        sums.cost_x_battery_deficit += cost * stats.battery_deficit
        sums.cost_x_charge += cost * stats.charge
        sums.log_average_increase += log_increase
        sums.root_average_increase += root_average - idle_root_average
        sums.squared_rate += (rate * inverse_scale) ** 2
        sums.squared_drain += (drain / (user.battery + 1e-300)) ** 2
        sums.beam_alignment += power_fraction * stats.alignment
        sums.data_x_log_value += value * stats.log_value
        sums.data_x_backlog += value * stats.backlog
        sums.data_x_mean_gain += value * stats.mean_gain
        sums.due_bits_served += min(rate, user.due / constants.bits_per_rate) * inverse_scale


@jit_kernel
def _write_sum_changes(state: SearchState, group: Group, size: int, row_index: int) -> Record:
    """Unmask and return a row, whose first columns get `group`'s sums minus `group_sums[0]`."""
    _sum_group_features(state, group, size, 1)
    sums = state.group_sums.view(np.float64)
    columns = state.rows[row_index:].view(np.float32)
    column_count = len(sums) // 2
    for column in range(column_count):
        columns[column] = _soft_clip(sums[column_count + column] - sums[column])
    row = state.rows[row_index]
    row.allowed = 1.0
    return row


@jit_kernel
def _write_forecast(row: Record, forecast: Forecast, reference: Forecast) -> None:
    row.forecast = _soft_clip(forecast.water_filling - reference.water_filling)
    row.forecast_at_targets = _soft_clip(forecast.at_targets - reference.at_targets)
    row.forecast_energy_beam = _soft_clip(forecast.energy_beam - reference.energy_beam)


@jit_kernel
def _compute_steerable_utility(state: SearchState, group: Group) -> float:
    """Return the top harvesters' mean utility if all the power is steered to each in turn."""
    frame = state.frame
    total = 0.0
    count = 0
    for k, stats in enumerate(state.user_stats):
        if stats.is_top_harvester:
            max_power = _compute_max_power(frame, group, k)
            if max_power >= frame.constants[0].min_level * frame.users[k].harvest_target:
                total += compute_harvest_utility(frame, k, max_power)
            count += 1
    return total / max(count, 1) / state.scalars[0].scale


@jit_kernel
def _compute_max_power(frame: SearchFrame, group: Group, k: int) -> float:
    """Return user k's power if the whole budget is steered to it in a null space of `group`."""
    constants = frame.constants[0]
    column = get_user_column(group.spaces, k)
    gain = compute_max_null_space_gain(group.spaces, column, group.gains[0])
    return constants.power * gain / get_decoder_power_fraction(constants, frame.users[k])


# Restarts from another seed user
#
# Water-filling divides the power evenly only among users of similar weight. So a group's first user
# determines which others can join, and swaps rarely reach other weights. A restart does.


@jit_kernel
def count_members(padded_group: Int64Array) -> int:
    """Count the users in a row of `SearchState.groups`."""
    size = 0
    for k in padded_group:
        size += k != NULL_INDEX
    return size


@jit_kernel
def fill_seed_rows(state: SearchState) -> bool:
    """Fill the rows of the users that are in none of the groups built so far."""
    _clear_rows(state, False)
    found = False
    for k, stats in enumerate(state.user_stats):
        if _is_available(state.frame.terms[k], stats) and not stats.is_grouped:
            row = state.rows[k]
            row.seed_utility = _soft_clip(stats.equal_power_utility)
            row.seed_peer_utility = _soft_clip(stats.peer_utility)
            row.seed_coverage = stats.coverage
            row.seed_rate_deficit = stats.rate_deficit
            row.seed_battery_deficit = stats.battery_deficit
            row.seed_alignment = _soft_clip(stats.alignment)
            row.allowed = found = True
    return found


@jit_kernel
def store_group(state: SearchState) -> None:
    """Append the solution's data users to `state.groups`, and clear the solution."""
    solution = state.solution
    center = _compute_mean_log_weight(state)
    for k, stats in enumerate(state.user_stats):
        similarity = math.exp(-(((stats.log_weight - center) / _COVERAGE_WIDTH) ** 2))
        stats.coverage = max(stats.coverage, similarity)
        stats.is_grouped |= state.frame.terms[k].is_selected
    scalars = state.scalars[0]
    size = solution.status[0].data_user_count
    for i, k in enumerate(solution.data_users):
        state.groups[scalars.group_count, i] = k if i < size else NULL_INDEX
    scalars.group_count += 1
    clear_solution(state.frame.terms, solution)


@jit_kernel
def update_shortlist(state: SearchState, size_factor: int) -> None:
    """Shortlist the data users, and the other users with the best estimates beside them.

    This keeps restarts cheap. `size_factor` multiplies the number of other users.
    """
    user_stats = state.user_stats
    terms = state.frame.terms
    length = size_factor * (len(state.solution.data_users) + 4 + len(user_stats) // 12)
    center = _compute_mean_log_weight(state)
    low = math.inf
    high = -math.inf
    for stats in user_stats:
        distance = abs(stats.log_weight - center)
        cost = _WEIGHT_MISMATCH_COST * distance**2 / (1.0 + 0.3 * distance)
        stats.shortlist_score = _soft_clip(stats.equal_power_utility - cost)
        low = min(low, stats.shortlist_score)
        high = max(high, stats.shortlist_score)
    for _ in range(16):  # bisection treats tied users equally, regardless of their indexes
        middle = 0.5 * (low + high)
        count = 0
        for k, stats in enumerate(user_stats):
            count += _is_available(terms[k], stats) & (stats.shortlist_score >= middle)
        if count >= length:
            low = middle
        else:
            high = middle
        if count == length:
            break
    for k, stats in enumerate(user_stats):
        stats.is_shortlisted = terms[k].is_selected or stats.shortlist_score >= low


@jit_kernel
def _compute_mean_log_weight(state: SearchState) -> float:
    size = state.solution.status[0].data_user_count
    total = 0.0
    for k in state.solution.data_users[:size]:
        total += state.user_stats[k].log_weight
    return total / size


# Harvesters and their levels


@jit_with_nrt
def update_steering_stats(state: SearchState, group: Group) -> None:
    """Set the unselected users' `max_power` and `energy_beam_utility`, given `group`'s members."""
    frame = state.frame
    for k, stats in enumerate(state.user_stats):
        if not frame.terms[k].is_selected:
            stats.max_power = _compute_max_power(frame, group, k)
    members = group.members[: group.spaces.member_count[0]]
    if len(members) and frame.constants[0].level_count > 1:
        for harvester in forecast_users(state, group, members):
            state.user_stats[harvester.user].energy_beam_utility = harvester.energy_beam


@jit_kernel
def fill_harvester_rows(state: SearchState) -> bool:
    """Fill the rows of the unselected users that can reach their lowest target and gain from it."""
    frame = state.frame
    constants = frame.constants[0]
    status = state.solution.status[0]
    scale = state.scalars[0].scale
    _clear_rows(state, False)
    state.rows[-1].allowed = 1.0
    found = False
    for k, stats in enumerate(state.user_stats):
        target = constants.min_level * frame.users[k].harvest_target
        max_power = stats.max_power
        if frame.terms[k].is_selected or max_power < target * (1.0 - 1e-6):
            continue
        max_utility = compute_harvest_utility(frame, k, max_power) / scale
        if max_utility <= 0.0:
            continue
        estimated_power = min(estimate_received_power(frame, status, k), max_power)
        estimate = _soft_clip(compute_harvest_utility(frame, k, estimated_power) / scale)
        power = frame.terms[k].received_power
        row = state.rows[k]
        row.estimate = estimate
        row.estimate_x_battery_deficit = estimate * stats.battery_deficit
        row.estimate_x_charge = estimate * stats.charge
        row.estimate_x_rate_deficit = estimate * stats.rate_deficit
        row.estimate_x_mean_gain = _soft_clip(estimate * stats.mean_gain)
        row.estimate_x_backlog = _soft_clip(estimate * stats.backlog)
        row.current_utility = _soft_clip(compute_harvest_utility(frame, k, power) / scale)
        row.max_utility = _soft_clip(max_utility)
        if power < target:
            shortfall = target - power
            steerable_power = max(max_power - power, shortfall + 1e-300)
            row.target_shortfall = _soft_clip(max_utility * shortfall / steerable_power)
            utility = estimate_utility_at_target(frame, k, power, max_power)
            row.increase_at_target = _soft_clip(utility / scale - estimate)
        if constants.level_count > 1 and status.data_user_count and stats.power_value > 0.0:
            row.increase_energy_beam = _soft_clip(stats.energy_beam_utility / scale - estimate)
        row.allowed = found = True
    return found


@jit_kernel
def fill_level_rows(state: SearchState, is_revising: bool) -> bool:
    """Fill the rows of the feasible levels in `level_utilities`.

    Unless `is_revising`, the null candidate is allowed, and rejects the harvester.
    """
    solution = state.solution
    constants = state.frame.constants[0]
    count = solution.status[0].harvester_count + (not is_revising)
    _clear_rows(state, is_revising)
    state.rows[-1].allowed = not is_revising
    found = False
    for level in range(constants.level_count):
        if solution.level_utilities[level, 0] > -math.inf:
            row = state.rows[level]
            _write_exact_changes(state, row, solution.level_utilities[level], solution)
            if constants.level_count > 1:
                row.relative_level = constants.levels[level] / constants.max_level
            row.level_if_early = row.relative_level * (1.0 - count / constants.harvest_slot_count)
            found = True
    return found


@jit_kernel
def fill_comparison_rows(state: SearchState, previous: PartialSolution) -> None:
    """Fill the first row for the current solution. The null candidate is the `previous` one."""
    _clear_rows(state, True)
    _write_exact_changes(state, state.rows[0], state.solution.utilities, previous)
    state.rows[0].is_smaller_group = state.rows[-1].allowed = 1.0


@jit_kernel
def _write_exact_changes(
    state: SearchState, row: Record, utilities: Float64Array, reference: PartialSolution
) -> None:
    """Unmask `row`, and write the change from `reference` to the solution with `utilities`."""
    new = _sum_harvest_utilities(state.user_stats, state.solution.harvesters, utilities)
    old = _sum_harvest_utilities(state.user_stats, reference.harvesters, reference.utilities)
    data_change = utilities[0] - reference.utilities[0]
    scale = state.scalars[0].scale
    row.exact_utility = _soft_clip((data_change + new[0] - old[0]) / scale)
    row.exact_data_utility = _soft_clip(data_change / scale)
    row.exact_x_battery_deficit = _soft_clip((new[1] - old[1]) / scale)
    row.exact_x_charge = _soft_clip((new[2] - old[2]) / scale)
    row.allowed = 1.0


@jit_kernel
def _sum_harvest_utilities(
    user_stats: RecordArray, harvesters: Int64Array, utilities: Float64Array
) -> tuple[float, float, float]:
    """Sum the harvesters' utilities: unweighted, times `battery_deficit`, and times `charge`."""
    total = deficit_total = charge_total = 0.0
    for j, k in enumerate(harvesters):
        utility = utilities[1 + j]  # 0 for an empty slot
        total += utility
        deficit_total += utility * user_stats[k].battery_deficit
        charge_total += utility * user_stats[k].charge
    return total, deficit_total, charge_total
