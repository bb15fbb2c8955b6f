"""The paper's greedy searches: decoupled (DHS) and coupled (CHS) harvesting selection."""

import math

import numpy as np

from baselines.frame import SearchFrame, solve_grouping
from swipt_env.jit.decorators import jit_entry_point, jit_with_nrt
from swipt_env.solver.beams import Beams, compute_received_power
from swipt_env.solver.groups import (
    Group,
    make_empty_group,
    set_group_members,
    water_fill_with_candidate,
)
from swipt_env.solver.linalg import argmax, contains_index, make_full_array
from swipt_env.solver.solve import GAP_TOLERANCE
from swipt_env.utils.types import Int64Array

ADMISSION_RULES = ("all", "feasible", "margin")
ADMIT_ALL, ADMIT_FEASIBLE, ADMIT_MARGIN = range(3)


@jit_entry_point
def run_greedy_search(
    frame: SearchFrame,
    data_candidates: Int64Array,
    harvest_candidates: Int64Array,
    admission_rule: int,
    is_coupled: bool,
    fill_slots: bool,
) -> tuple[Int64Array, Int64Array, int]:
    """Add one data user per round while the weighted sum rate increases.

    Args:
        data_candidates, harvest_candidates: Sorted user indexes. Ties go to the lower index.
        admission_rule: An index into `ADMISSION_RULES`.
        is_coupled: True for CHS, which adds M / U harvesters in each round, and evaluates the data
            users under their targets. DHS selects all harvesters after the last round.
        fill_slots: Whether CHS tries to fill all M harvesting slots if it stops early.

    Returns:
        The data users and the harvesters in the order of selection, and the number of groups that
        were evaluated by water-filling or by a solve.
    """
    constants = frame.constants[0]
    max_size = constants.data_slot_count
    max_count = constants.harvest_slot_count
    group = make_empty_group(max_size, frame.decoder_channels)
    data_users = np.empty(max_size, np.int64)
    harvesters = np.empty(max_count, np.int64)
    size = count = evaluation_count = 0
    best_rate = 0.0
    while size < max_size:
        # A candidate's water-filling rate is an upper bound on its rate under the targets, so
        # candidates are solved in descending order of it until the rest cannot win.
        set_group_members(group, data_users[:size])
        bounds = make_full_array(len(data_candidates), -math.inf)
        for index, k in enumerate(data_candidates):
            if not contains_index(data_users[:size], k):
                bounds[index] = water_fill_with_candidate(group, frame.weights, constants.snr, k)
                evaluation_count += 1
        best_user = -1
        last_bound = math.inf
        while True:
            index = argmax(bounds)
            rate = bounds[index]
            if rate < best_rate or (best_user >= 0 and rate == best_rate):
                break
            # Users with equal bounds are tied, unless their rates differ by more than the gap.
            cutoff = best_rate * (1.0 + GAP_TOLERANCE) if rate == last_bound else best_rate
            data_users[size] = data_candidates[index]
            last_bound = rate
            bounds[index] = -math.inf
            if is_coupled:
                rate, solution = solve_grouping(
                    frame, group, data_users[: size + 1], harvesters[:count], False, cutoff
                )
                evaluation_count += 1
                if rate >= 0.0:  # it reached the cutoff
                    beams = solution.beams
            if rate > best_rate or (rate == best_rate and best_user < 0):
                best_user = data_candidates[index]
                best_rate = rate
        if best_user < 0:
            break
        quota = max_count // max_size + (size < max_count % max_size)
        data_users[size] = best_user
        size += 1
        if is_coupled:
            slots = harvesters[: count + quota]
            count, solve_count = _add_harvesters(
                frame,
                group,
                data_users[:size],
                beams,
                harvest_candidates,
                slots,
                count,
                admission_rule,
            )
            evaluation_count += solve_count
    data_users = data_users[:size]
    if not is_coupled:
        beams = solve_grouping(frame, group, data_users, harvesters[:0], False, 0.0)[1].beams
        evaluation_count += 1
    if size > 0 and (fill_slots or not is_coupled):
        count, solve_count = _add_harvesters(
            frame, group, data_users, beams, harvest_candidates, harvesters, count, admission_rule
        )
        evaluation_count += solve_count
    return data_users, harvesters[:count], evaluation_count


@jit_with_nrt
def _add_harvesters(
    frame: SearchFrame,
    group: Group,
    data_users: Int64Array,
    beams: Beams,
    candidates: Int64Array,
    harvesters: Int64Array,
    start: int,
    admission_rule: int,
) -> tuple[int, int]:
    """Fill `harvesters[start:]` in descending order of the margin m_j = Tr(H_j S H_j^H) - Q_j.

    Returns:
        The new number of harvesters, and the number of solves that their admission took.
    """
    if start == len(harvesters):
        return start, 0
    margins = make_full_array(len(candidates), -math.inf)
    for index, k in enumerate(candidates):
        if not contains_index(harvesters[:start], k):
            user = frame.users[k]
            target = user.level * user.harvest_target / frame.constants[0].noise_power
            margins[index] = compute_received_power(beams, frame.channels[k]) - target
    count = start
    solve_count = 0
    while count < min(len(harvesters), len(candidates)):
        best = argmax(margins)
        # If no margin is negative, `beams` meet every target, so the frame is feasible.
        if admission_rule == ADMIT_MARGIN and margins[best] < 0.0:
            break
        harvesters[count] = candidates[best]
        margins[best] = -math.inf
        count += 1
    while admission_rule == ADMIT_FEASIBLE and count > start:
        solve_count += 1
        if solve_grouping(frame, group, data_users, harvesters[:count], False, 0.0)[0] >= 0.0:
            break
        count -= 1
    return count, solve_count
