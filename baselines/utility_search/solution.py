"""A partial solution of the search, and the moves that change its users and levels.

Data users are evaluated by water-filling, and harvesters and their levels by exact solves.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.frame import (
    SearchFrame,
    estimate_group_rates,
    make_grouping,
    solve_grouping,
    sum_values,
)
from baselines.utility_search.utility import compute_data_utility, compute_harvest_utility
from swipt_env import Grouping
from swipt_env.jit.decorators import jit_kernel, jit_with_nrt
from swipt_env.simulation.compiled_scenario import CompiledScenario
from swipt_env.solver.beams import Beams, compute_radiated_power, compute_received_power
from swipt_env.solver.groups import (
    Group,
    set_group_members,
)
from swipt_env.utils.types import Float64Array, Int64Array, Record, RecordArray, make_record_dtype

NULL_INDEX = -1  # no user, or no level
_MIN_RELATIVE_IMPROVEMENT = 1e-5  # in utility, for another level to count as better

_STATUS = make_record_dtype(
    (
        "data_user_count",
        "harvester_count",
        "swap_count",
        "incumbent",  # the user that the current swap removed from its slot
        "unchanged_slot_count",  # consecutive slots that hold their best user
        "rejection_count",  # of harvesters, for the current data users
    ),
    "unused_power_fraction",  # of the budget, under the current beams
)


class PartialSolution(NamedTuple):
    """A grouping and its exact utility. `status` has the numbers of filled slots."""

    status: RecordArray  # (1,) of _STATUS
    data_users: Int64Array  # (U,)
    harvesters: Int64Array  # (M,)
    levels: Int64Array  # (M,) indexes into the scenario's levels
    # (1 + M,) terms of W: the data users', or -inf if infeasible; each harvester's, or 0 if empty
    utilities: Float64Array
    # (levels, 1 + M) `utilities` with one harvester at each level; -inf for an untried level
    level_utilities: Float64Array


def make_empty_solution(compiled: CompiledScenario) -> PartialSolution:
    """Allocate a solution without users for the scenario `compiled`."""
    spec = compiled.action_spec
    slot_count = spec.harvest_slot_count
    return PartialSolution(
        np.zeros(1, _STATUS),
        np.zeros(spec.data_slot_count, np.int64),
        np.zeros(slot_count, np.int64),
        np.zeros(slot_count, np.int64),
        np.zeros(1 + slot_count),
        np.zeros((len(spec.levels), 1 + slot_count)),
    )


def get_grouping(compiled: CompiledScenario, solution: PartialSolution) -> Grouping:
    """Return the users and levels in the filled slots of `solution`."""
    size, count, *_ = solution.status.item()
    return make_grouping(
        compiled, solution.data_users[:size], solution.harvesters[:count], solution.levels[:count]
    )


@jit_kernel
def clear_solution(terms: RecordArray, solution: PartialSolution) -> None:
    """Empty every slot, and deselect every user in `terms`."""
    status = solution.status[0]
    status.data_user_count = status.harvester_count = 0
    status.swap_count = status.unchanged_slot_count = 0
    terms.is_selected[:] = 0


@jit_kernel
def copy_values(target: np.ndarray, source: np.ndarray) -> None:
    """Do `target[:] = source`, which numba compiles slowly."""
    for i in range(len(source)):
        target[i] = source[i]


@jit_kernel
def copy_solution(target: PartialSolution, source: PartialSolution) -> None:
    """Copy the grouping and the utilities of `source` to `target`."""
    target.status[0] = source.status[0]
    copy_values(target.data_users, source.data_users)
    copy_values(target.harvesters, source.harvesters)
    copy_values(target.levels, source.levels)
    copy_values(target.utilities, source.utilities)


# Data users


@jit_kernel
def add_data_user(terms: RecordArray, solution: PartialSolution, k: int) -> None:
    """Put user k in the next data slot."""
    status = solution.status[0]
    solution.data_users[status.data_user_count] = k
    status.data_user_count += 1
    terms[k].is_selected = 1


@jit_kernel
def begin_swap(terms: RecordArray, solution: PartialSolution, max_swaps_per_slot: int) -> bool:
    """Remove the data user that was added first, and record it as the incumbent.

    Returns:
        False, without removing a user, at a local optimum or at the limit on swaps.
    """
    status = solution.status[0]
    users = solution.data_users
    is_local_optimum = status.unchanged_slot_count >= status.data_user_count
    if is_local_optimum or status.swap_count >= max_swaps_per_slot * len(users):
        return False
    status.incumbent = users[0]
    terms[users[0]].is_selected = 0
    copy_values(users, users[1 : status.data_user_count])
    status.data_user_count -= 1
    status.swap_count += 1
    return True


@jit_kernel
def commit_swap(terms: RecordArray, solution: PartialSolution, k: int) -> None:
    """Put user k in the freed slot, or leave it empty for `NULL_INDEX`."""
    status = solution.status[0]
    if k != status.incumbent:  # the other slots must be examined again
        status.unchanged_slot_count = 0
    if k != NULL_INDEX:
        add_data_user(terms, solution, k)
        status.unchanged_slot_count += 1


# Harvesters and their levels


@jit_with_nrt
def begin_harvesting(frame: SearchFrame, solution: PartialSolution, group: Group) -> None:
    """Remove all harvesters, and solve for the data users. It sets `group` to those users."""
    status = solution.status[0]
    data_users = solution.data_users[: status.data_user_count]
    set_group_members(group, data_users)
    estimate_group_rates(frame, group, data_users)
    status.harvester_count = status.rejection_count = 0
    terms = frame.terms
    terms.is_selected[:] = 0
    for k in data_users:
        terms[k].is_selected = 1
        terms[k].rate_fraction = 1.0
    rates, beams = solve_exactly(frame, solution, group, 0, solution.utilities)
    if frame.constants[0].has_imperfect_csi:
        for i, k in enumerate(data_users):
            terms[k].rate_fraction = min(group.rates[i] / max(rates[i], 1e-300), 1.0)
        solution.utilities[0] = _sum_data_utilities(frame, data_users, rates, beams)
    if can_add_harvester(frame.constants[0], status):
        record_received_powers(frame, status, beams)


@jit_with_nrt
def solve_exactly(
    frame: SearchFrame,
    solution: PartialSolution,
    group: Group,
    harvester_count: int,
    utilities: Float64Array,
) -> tuple[Float64Array, Beams]:
    """Solve the precoders as `step` would, with the first `harvester_count` harvesters.

    Args:
        utilities: (1 + M,) output, in the layout of `PartialSolution.utilities`.

    Returns:
        The data users' planned rates in bit/s/Hz, and the beams.
    """
    constants = frame.constants[0]
    status = solution.status[0]
    data_users = solution.data_users[: status.data_user_count]
    harvesters = solution.harvesters[:harvester_count]
    rate, result = solve_grouping(frame, group, data_users, harvesters, True, 0.0)
    utilities[:] = 0.0
    if rate < 0.0:
        utilities[0] = -math.inf
        return result.rates, result.beams
    utilities[0] = _sum_data_utilities(frame, data_users, result.rates, result.beams)
    for j, k in enumerate(harvesters):
        received_power = result.received_power[j] * constants.noise_power
        utilities[1 + j] = compute_harvest_utility(frame, k, received_power)
    return result.rates, result.beams


@jit_kernel
def _sum_data_utilities(
    frame: SearchFrame, data_users: Int64Array, rates: Float64Array, beams: Beams
) -> float:
    utility = 0.0
    for i, k in enumerate(data_users):
        split_power = frame.users[k].power_split
        if split_power > 0.0:
            split_power *= (
                compute_received_power(beams, frame.channels[k]) * frame.constants[0].noise_power
            )
        rate = frame.terms[k].rate_fraction * rates[i]
        utility += compute_data_utility(frame, k, rate, split_power)
    return utility


@jit_kernel
def record_received_powers(frame: SearchFrame, status: Record, beams: Beams) -> None:
    """Store the power that `beams` leave unused, and that they deliver to each unselected user."""
    constants = frame.constants[0]
    status.unused_power_fraction = 1.0 - compute_radiated_power(beams) / constants.snr
    for k, terms in enumerate(frame.terms):
        if not terms.is_selected:
            snr = compute_received_power(beams, frame.channels[k])
            terms.received_power = snr * constants.noise_power


@jit_kernel
def can_add_harvester(constants: Record, status: Record) -> bool:
    """Return whether a harvesting slot is free, and fewer than M harvesters were rejected."""
    return max(status.harvester_count, status.rejection_count) < constants.harvest_slot_count


@jit_kernel
def estimate_received_power(frame: SearchFrame, status: Record, k: int) -> float:
    """Estimate user k's power as the next harvester. The first has the most freedom to steer."""
    constants = frame.constants[0]
    target = frame.users[k].harvest_target
    power = frame.terms[k].received_power
    if constants.level_count > 1:
        return power + (0.6 if status.harvester_count == 0 else 0.2) * constants.max_level * target
    if status.unused_power_fraction > 0.01:
        return max(power, constants.max_level * target)
    return power


@jit_kernel
def propose_harvester(terms: RecordArray, solution: PartialSolution, k: int) -> None:
    """Put user k in the next harvesting slot for `evaluate_levels`, without counting it yet."""
    solution.harvesters[solution.status[0].harvester_count] = k
    terms[k].is_selected = terms[k].is_target_active = 1


@jit_kernel
def is_target_met(frame: SearchFrame, k: int, level: int) -> bool:
    """Return whether the current beams already meet user k's target at the index `level`."""
    target = frame.constants[0].levels[level] * frame.users[k].harvest_target
    return target <= frame.terms[k].received_power


@jit_with_nrt
def evaluate_levels(
    frame: SearchFrame, solution: PartialSolution, group: Group, scale: float
) -> tuple[int, Beams]:
    """Fill `level_utilities` for the proposed harvester, upward from the levels already met.

    Args:
        scale: The utility to which the minimum improvement is relative; 0 for the frame's utility.

    Returns:
        The best level's index, and its beams, which are empty if its target was already met.
    """
    constants = frame.constants[0]
    slot = solution.status[0].harvester_count
    k = solution.harvesters[slot]
    utilities = solution.level_utilities
    start = NULL_INDEX
    beams = _make_empty_beams()
    for level in range(constants.level_count):
        utilities[level, 0] = -math.inf
        if is_target_met(frame, k, level):  # the beams stay optimal, so no solve is needed
            copy_values(utilities[level], solution.utilities)
            received_power = frame.terms[k].received_power
            utilities[level, 1 + slot] = compute_harvest_utility(frame, k, received_power)
            if start == NULL_INDEX or constants.levels[level] > constants.levels[start]:
                start = level
    if start == NULL_INDEX:
        start = _find_next_level(constants, -1.0, 1.0)
        frame.users[k].level = constants.levels[start]
        _, beams = solve_exactly(frame, solution, group, slot + 1, utilities[start])
    return _climb_levels(frame, solution, group, slot, start, beams, 1.0, scale)


@jit_with_nrt
def reevaluate_levels(
    frame: SearchFrame, solution: PartialSolution, group: Group, slot: int, scale: float
) -> int:
    """Like `evaluate_levels` for the harvester in `slot`: downward or, if no better, upward."""
    start = solution.levels[slot]
    solution.level_utilities[:, 0] = -math.inf
    copy_values(solution.level_utilities[start], solution.utilities)
    for direction in (-1.0, 1.0):
        best, _ = _climb_levels(
            frame, solution, group, slot, start, _make_empty_beams(), direction, scale
        )
        if best != start:
            break
    return best


@jit_with_nrt
def _climb_levels(
    frame: SearchFrame,
    solution: PartialSolution,
    group: Group,
    slot: int,
    best_level: int,
    best_beams: Beams,
    direction: float,
    scale: float,
) -> tuple[int, Beams]:
    """Solve the levels beyond `best_level` in `direction` (±1), while the utility increases."""
    constants = frame.constants[0]
    k = solution.harvesters[slot]
    user = frame.users[k]
    count = max(solution.status[0].harvester_count, slot + 1)
    best_utility = sum_values(solution.level_utilities[best_level])
    level = _find_next_level(constants, constants.levels[best_level], direction)
    while level != NULL_INDEX and best_utility > -math.inf:
        user.level = constants.levels[level]
        # Levels below a harvester's sensitivity threshold store nothing, and are skipped.
        target = user.level * user.harvest_target
        if direction < 0.0 or compute_harvest_utility(frame, k, target) > 0.0:
            _, beams = solve_exactly(frame, solution, group, count, solution.level_utilities[level])
            utility = sum_values(solution.level_utilities[level])
            reference = scale if scale > 0.0 else abs(best_utility)
            if utility <= best_utility + _MIN_RELATIVE_IMPROVEMENT * reference:
                break
            best_level = level
            best_utility = utility
            best_beams = beams
        level = _find_next_level(constants, user.level, direction)
    return best_level, best_beams


@jit_with_nrt
def _make_empty_beams() -> Beams:
    return Beams(np.empty((0, 0, 0), np.complex128), np.empty(0, np.int64))


@jit_kernel
def _find_next_level(constants: Record, value: float, direction: float) -> int:
    """Return the index of the nearest level beyond `value` in `direction` (±1), or `NULL_INDEX`."""
    nearest = NULL_INDEX
    min_distance = math.inf
    for index in range(constants.level_count):
        distance = direction * (constants.levels[index] - value)
        if 0.0 < distance < min_distance:
            nearest = index
            min_distance = distance
    return nearest


@jit_kernel
def set_level(frame: SearchFrame, solution: PartialSolution, slot: int, level: int) -> None:
    """Give the harvester in `slot` the index `level`, which is evaluated in `level_utilities`."""
    solution.levels[slot] = level
    frame.users[solution.harvesters[slot]].level = frame.constants[0].levels[level]
    copy_values(solution.utilities, solution.level_utilities[level])


@jit_kernel
def accept_harvester(frame: SearchFrame, solution: PartialSolution, level: int) -> bool:
    """Add the proposed harvester, and return whether `record_received_powers` must be repeated."""
    status = solution.status[0]
    slot = status.harvester_count
    set_level(frame, solution, slot, level)
    status.harvester_count += 1
    changes_beams = not is_target_met(frame, solution.harvesters[slot], level)
    return changes_beams and can_add_harvester(frame.constants[0], status)


@jit_kernel
def count_levels_to_reevaluate(constants: Record, status: Record) -> int:
    """Count the harvesters whose level was set before a later harvester was added."""
    return status.harvester_count - 1 if constants.level_count > 1 else 0


@jit_kernel
def should_try_smaller_group(frame: SearchFrame, status: Record) -> bool:
    """Return whether removing a data user might free a harvester or a spatial dimension for one."""
    is_limited = status.rejection_count > 0 or frame.constants[0].level_count > 1
    return is_limited or has_too_few_harvesters(frame, status.data_user_count)


@jit_kernel
def has_too_few_harvesters(frame: SearchFrame, data_user_count: int) -> bool:
    """Return whether the users besides the data users cannot fill the harvesting slots."""
    return len(frame.users) - data_user_count < frame.constants[0].harvest_slot_count
