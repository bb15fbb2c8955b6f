"""The sequence of selections in a frame, as a state machine with one kernel for each phase.

A phase is first called with the selection `PENDING`. If there is a choice, it fills the rows and
returns `NEEDS_SELECTION`, and is called again with a row's index or `NULL_INDEX`. Otherwise it
returns the next phase.
"""

import numpy as np

from agents.candidates import feature_rows
from agents.candidates.feature_table import (
    SCORED_FEATURE_COUNT,
)
from agents.candidates.state import (
    SearchState,
    apply_corrections,
    compute_typical_rate,
    update_stats_and_context,
    update_utility_stats,
)
from baselines.utility_search.pricing import set_energy_aware_terms
from baselines.utility_search.solution import (
    NULL_INDEX,
    PartialSolution,
    accept_harvester,
    add_data_user,
    begin_harvesting,
    begin_swap,
    can_add_harvester,
    clear_solution,
    commit_swap,
    copy_solution,
    count_levels_to_reevaluate,
    evaluate_levels,
    is_target_met,
    propose_harvester,
    record_received_powers,
    reevaluate_levels,
    set_level,
    should_try_smaller_group,
    solve_exactly,
)
from swipt_env.jit.decorators import jit_entry_point, jit_kernel, jit_with_nrt
from swipt_env.solver.groups import Group, make_empty_group
from swipt_env.utils.types import Float32Array, Float64Array, RecordArray

# The phases. SOLVE and DONE need no selection.
ADD, CHOOSE, SWAP, REMOVE, RESTART, PROPOSE, SET_LEVEL, REVISE, COMPARE, SOLVE, DONE = range(11)
NEEDS_SELECTION = -1
# Special values of a selection.
PENDING = -2
NEW_FRAME = -3

_MAX_SWAPS_PER_SLOT = 3
# Factors on the shortlist's length.
_FIRST_GROUP_SHORTLIST = 2
_RESTART_SHORTLIST = 1
_SWAP_SHORTLIST = 3


@jit_entry_point
def advance_search(
    state: SearchState,
    previous: PartialSolution,
    pricing_state: RecordArray,
    corrections: RecordArray,
    selection: int,
    progress: float,
    weight_matrix: Float32Array,
) -> bool:
    """Apply `selection`, and run until the next selection is needed.

    Args:
        previous: A workspace for the solution before a data user's removal.
        pricing_state: (1,) of `PRICING_STATE`.
        corrections: (1,) workspace for the `CORRECTIONS`.
        selection: A row's index, `NULL_INDEX`, or `NEW_FRAME` to begin a frame.
        progress: The fraction of the episode that has passed. Only `NEW_FRAME` uses it.
        weight_matrix: (context, features) weights, which correct the utility and make every
            selection; or an array without rows, to leave the selections to the caller.

    Returns:
        Whether the frame's grouping is complete.
    """
    frame = state.frame
    scalars = state.scalars[0]
    group = make_empty_group(len(state.solution.data_users), frame.decoder_channels)
    weights = np.empty(SCORED_FEATURE_COUNT)
    if selection == NEW_FRAME:
        set_energy_aware_terms(frame, progress, pricing_state)
        scalars.scale = max(compute_typical_rate(frame), 1e-9)
        update_stats_and_context(state, pricing_state[0], progress)
        if len(weight_matrix):
            values = corrections.view(np.float64)
            _compute_weights(values, state.context, weight_matrix, SCORED_FEATURE_COUNT)
            apply_corrections(frame, state.user_stats, pricing_state[0], corrections[0])
        update_utility_stats(frame, state.user_stats, scalars.scale)
        clear_solution(frame.terms, state.solution)
        scalars.group_count = scalars.has_previous = 0
        scalars.phase = ADD
        selection = PENDING
    while scalars.phase != DONE:
        phase = scalars.phase
        if phase == ADD:
            next_phase = _add_user(state, group, selection)
        elif phase == RESTART:
            next_phase = _restart_group(state, selection)
        elif phase == CHOOSE:
            next_phase = _choose_group(state, group, selection)
        elif phase == SWAP:
            next_phase = _swap_user(state, group, selection)
        elif phase == SOLVE:
            next_phase = _solve_data_users(state, group)
        elif phase == PROPOSE:
            next_phase = _select_harvester(state, selection)
        elif phase == SET_LEVEL:
            next_phase = _select_level(state, group, selection)
        elif phase == REVISE:
            next_phase = _revise_level(state, group, selection)
        elif phase == COMPARE:
            next_phase = _compare_solutions(state, previous, selection)
        else:
            next_phase = _remove_user(state, previous, group, selection)
        if next_phase != NEEDS_SELECTION:
            scalars.phase = next_phase
            selection = PENDING
        elif len(weight_matrix):
            _compute_weights(weights, state.context, weight_matrix, 0)
            selection = _find_best_row(state.rows, weights)
        else:
            return False
    return True


@jit_kernel
def _add_user(state: SearchState, group: Group, selection: int) -> int:
    """ADD: add a data user to the current group, or finish the group."""
    size = state.solution.status[0].data_user_count
    has_free_slot = size < len(state.solution.data_users)
    if selection == PENDING and has_free_slot and feature_rows.fill_addition_rows(state, group):
        return NEEDS_SELECTION
    if selection in (PENDING, NULL_INDEX):
        if size:
            feature_rows.store_group(state)
        return RESTART
    add_data_user(state.frame.terms, state.solution, selection)
    if size == 0:
        feature_rows.update_shortlist(state, _FIRST_GROUP_SHORTLIST)
    return ADD


@jit_kernel
def _restart_group(state: SearchState, selection: int) -> int:
    """RESTART: begin another group from a user that is in none of the earlier groups."""
    if selection == PENDING:
        can_restart = state.scalars[0].group_count < len(state.groups)
        return NEEDS_SELECTION if can_restart and feature_rows.fill_seed_rows(state) else CHOOSE
    add_data_user(state.frame.terms, state.solution, selection)
    feature_rows.update_shortlist(state, _RESTART_SHORTLIST)
    return ADD


@jit_kernel
def _choose_group(state: SearchState, group: Group, selection: int) -> int:
    """CHOOSE: copy one of the groups into the solution."""
    if selection == PENDING and feature_rows.fill_group_rows(state, group):
        return NEEDS_SELECTION
    if state.scalars[0].group_count == 0:
        return SOLVE
    for k in state.groups[0 if selection == PENDING else selection]:
        if k != NULL_INDEX:
            add_data_user(state.frame.terms, state.solution, k)
    feature_rows.update_shortlist(state, _SWAP_SHORTLIST)
    return SWAP


@jit_kernel
def _swap_user(state: SearchState, group: Group, selection: int) -> int:
    """SWAP: keep, replace or remove the user in one data slot."""
    if selection != PENDING:
        commit_swap(state.frame.terms, state.solution, selection)
    if not begin_swap(state.frame.terms, state.solution, _MAX_SWAPS_PER_SLOT):
        return SOLVE
    feature_rows.fill_swap_rows(state, group)
    return NEEDS_SELECTION


@jit_kernel
def _solve_data_users(state: SearchState, group: Group) -> int:
    """SOLVE: compute the data users' beams, if there are harvesting slots."""
    if len(state.solution.harvesters) == 0:
        return DONE
    begin_harvesting(state.frame, state.solution, group)
    feature_rows.update_steering_stats(state, group)
    state.scalars[0].revised_level_count = 0
    return PROPOSE


@jit_kernel
def _select_harvester(state: SearchState, selection: int) -> int:
    """PROPOSE: select a harvester to evaluate, or the null candidate to stop."""
    if selection == PENDING:
        can_add = can_add_harvester(state.frame.constants[0], state.solution.status[0])
        return NEEDS_SELECTION if can_add and feature_rows.fill_harvester_rows(state) else REVISE
    if selection == NULL_INDEX:
        return REVISE
    propose_harvester(state.frame.terms, state.solution, selection)
    return SET_LEVEL


@jit_with_nrt
def _select_level(state: SearchState, group: Group, selection: int) -> int:
    """SET_LEVEL: accept the proposed harvester at some level, or reject it."""
    frame = state.frame
    solution = state.solution
    status = solution.status[0]
    if selection == PENDING:
        evaluate_levels(frame, solution, group, state.scalars[0].scale)
        k = solution.harvesters[status.harvester_count]
        if len(solution.level_utilities) == 1 and is_target_met(frame, k, 0):
            selection = 0  # the only level costs no rate
        elif feature_rows.fill_level_rows(state, False):
            return NEEDS_SELECTION
    if selection in (PENDING, NULL_INDEX):
        status.rejection_count += 1
    elif accept_harvester(frame, solution, selection):
        _, beams = solve_exactly(frame, solution, group, status.harvester_count, solution.utilities)
        record_received_powers(frame, status, beams)
    return PROPOSE


@jit_kernel
def _revise_level(state: SearchState, group: Group, selection: int) -> int:
    """REVISE: select one harvester's level again, now that all harvesters are known."""
    frame = state.frame
    solution = state.solution
    scalars = state.scalars[0]
    if selection != PENDING:
        set_level(frame, solution, scalars.revised_level_count, selection)
        scalars.revised_level_count += 1
    slot = scalars.revised_level_count
    if slot >= count_levels_to_reevaluate(frame.constants[0], solution.status[0]):
        return COMPARE
    reevaluate_levels(frame, solution, group, slot, scalars.scale)
    return NEEDS_SELECTION if feature_rows.fill_level_rows(state, True) else COMPARE


@jit_kernel
def _compare_solutions(state: SearchState, previous: PartialSolution, selection: int) -> int:
    """COMPARE: after a removal, keep the smaller group, or restore `previous` for `NULL_INDEX`."""
    if selection == PENDING and state.scalars[0].has_previous:
        feature_rows.fill_comparison_rows(state, previous)
        return NEEDS_SELECTION
    if selection == NULL_INDEX:
        copy_solution(state.solution, previous)
        return DONE
    return REMOVE


@jit_kernel
def _remove_user(
    state: SearchState, previous: PartialSolution, group: Group, selection: int
) -> int:
    """REMOVE: save the solution in `previous`, and remove a data user, or all for `NULL_INDEX`."""
    solution = state.solution
    status = solution.status[0]
    size = status.data_user_count
    if selection == PENDING:
        is_poor = status.harvester_count == 0 or solution.utilities[0] <= 0.0
        if size == 0 or not (is_poor or should_try_smaller_group(state.frame, status)):
            return DONE
        feature_rows.fill_removal_rows(state, group)
        return NEEDS_SELECTION
    copy_solution(previous, solution)
    state.scalars[0].has_previous = 1
    status.data_user_count = 0
    for k in previous.data_users[:size]:
        if selection not in (k, NULL_INDEX):
            add_data_user(state.frame.terms, solution, k)
    return SOLVE


@jit_kernel
def _find_best_row(rows: RecordArray, weights: Float64Array) -> int:
    """Return the allowed selection with the highest Σ feature × weight."""
    values = rows.view(np.float32)
    column_count = len(values) // len(rows)
    best = PENDING
    best_score = -np.inf
    for index in range(len(rows) - 1, -1, -1):  # the null candidate wins a tie
        if rows[index].allowed:
            score = 0.0
            for column in range(len(weights)):
                score += weights[column] * values[index * column_count + column]
            if best == PENDING or score > best_score:
                best = index
                best_score = score
    return NULL_INDEX if best == len(rows) - 1 else best


@jit_kernel
def _compute_weights(
    out: Float64Array, context: RecordArray, weight_matrix: Float32Array, start: int
) -> None:
    """Fill `out` with `context @ weight_matrix`, from column `start` on."""
    values = context.view(np.float32)
    out[:] = 0.0
    for row in range(len(values)):
        for column in range(len(out)):
            out[column] += np.float64(values[row]) * weight_matrix[row, start + column]
