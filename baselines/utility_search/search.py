"""`energy-aware` and `max-weight`: one greedy local search under two ways to set the utility."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.frame import (
    SearchFrame,
    estimate_candidate_rates,
    estimate_group_rates,
    make_search_frame,
    sum_values,
)
from baselines.policy import Policy
from baselines.utility_search.pricing import (
    PRICING_STATE,
    set_energy_aware_terms,
    set_max_weight_terms,
)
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
    estimate_received_power,
    evaluate_levels,
    get_grouping,
    has_too_few_harvesters,
    make_empty_solution,
    propose_harvester,
    record_received_powers,
    reevaluate_levels,
    set_level,
    should_try_smaller_group,
)
from baselines.utility_search.utility import (
    compute_channel_gain,
    compute_harvest_utility,
    compute_member_utility,
    set_tangent,
)
from swipt_env import Grouping, Observation
from swipt_env.jit.decorators import jit_entry_point, jit_kernel, jit_with_nrt
from swipt_env.solver.groups import Group, add_to_group, make_empty_group
from swipt_env.solver.linalg import argmax
from swipt_env.utils.copying import WritableArraysMixin
from swipt_env.utils.types import Int64Array

_MAX_SWAPS_PER_SLOT = 4


class UtilitySearch(WritableArraysMixin, Policy):
    """Searches for the grouping with the highest utility. A subclass provides `set_terms`."""

    set_terms: Callable[..., None]

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._solution = make_empty_solution(self.compiled)
        self._best = make_empty_solution(self.compiled)
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._pricing_state = np.zeros(1, PRICING_STATE)

    def decide(self, state: Observation) -> Grouping:
        frame = make_search_frame(self.compiled, state)
        self.set_terms(frame, float(state.progress), self._pricing_state)
        _run_search.call_unchecked(frame, self._solution, self._best)  # type: ignore[attr-defined]
        return get_grouping(self.compiled, self._best)


class EnergyAware(UtilitySearch):
    """Maximises the value of the data plus the priced change in stored energy, frame by frame."""

    set_terms = staticmethod(set_energy_aware_terms)


class MaxWeight(UtilitySearch):
    """Maximises Σ (backlog + V) × rate + Σ deficit × battery change, frame by frame.

    This minimises a bound on the Lyapunov drift of the queues and battery deficits, minus V times
    the objective. Its decisions depend only on the current observation.
    """

    set_terms = staticmethod(set_max_weight_terms)


@jit_entry_point
def _run_search(frame: SearchFrame, solution: PartialSolution, best: PartialSolution) -> None:
    """Write the grouping with the highest utility found to `best`. `solution` is the workspace.

    Data users are added greedily and improved by swaps. Then the one with the lowest utility is
    removed while that increases the total, since a smaller group leaves more spatial dimensions
    for energy transfer.
    """
    status = solution.status[0]
    group = make_empty_group(len(solution.data_users), frame.decoder_channels)
    _select_data_users(frame, solution, group)
    best_utility = -math.inf
    best_data_utility = 0.0
    while True:
        data_users = solution.data_users[: status.data_user_count]
        utility = _select_harvesters(frame, solution, group)
        if utility <= best_utility:
            break
        best_utility = utility
        best_data_utility = _sum_member_utilities(frame, group, len(data_users), 0)
        copy_solution(best, solution)
        if len(data_users) == 0:
            return
        worst = _find_worst_member(frame, data_users, group)
        is_useful = compute_member_utility(frame, group, worst) > 0.0
        if is_useful and not should_try_smaller_group(frame, status):
            break
        data_users[worst] = data_users[-1]
        status.data_user_count -= 1
    if best_data_utility <= 0.0:  # the data's energy cost exceeds its value
        status.data_user_count = 0
        if _select_harvesters(frame, solution, group) >= best_utility:
            copy_solution(best, solution)


@jit_kernel
def _select_data_users(frame: SearchFrame, solution: PartialSolution, group: Group) -> None:
    """Fill every data slot, and then try every other user, and no user, in each slot."""
    clear_solution(frame.terms, solution)
    # No early stop: a small group has high rates, whose decoding energy can exceed their value.
    for size in range(len(solution.data_users)):
        k, _ = _find_best_addition(frame, group, size)
        add_data_user(frame.terms, solution, k)
        add_to_group(group, k)
    while begin_swap(frame.terms, solution, _MAX_SWAPS_PER_SLOT):
        size = solution.status[0].data_user_count
        estimate_group_rates(frame, group, solution.data_users[:size])
        empty_slot_utility = _sum_member_utilities(frame, group, size, 0) if size else -math.inf
        k, utility = _find_best_addition(frame, group, size)
        commit_swap(frame.terms, solution, NULL_INDEX if utility <= empty_slot_utility else k)


@jit_kernel
def _find_best_addition(frame: SearchFrame, group: Group, size: int) -> tuple[int, float]:
    """Return the best user to add to the `size` members of `group`, and their total utility.

    The members' rates vary little among the candidates. So the tangents to their utilities, at the
    rates beside the first candidate, give a cheap upper bound that excludes most other candidates.
    """
    best_user = NULL_INDEX
    best_utility = -math.inf
    for k, terms in enumerate(frame.terms):
        if not terms.is_selected and (best_user == NULL_INDEX or terms.rate_cap > 0.0):
            estimate_candidate_rates(frame, group, k)
            if best_user == NULL_INDEX:
                for i in range(size):
                    set_tangent(frame, group.members[i], group.rates[i])
            elif _sum_member_utilities(frame, group, size + 1, size) <= best_utility:
                continue
            utility = _sum_member_utilities(frame, group, size + 1, 0)
            if best_user == NULL_INDEX or utility > best_utility:
                best_user = k
                best_utility = utility
    return best_user, best_utility


@jit_kernel
def _sum_member_utilities(frame: SearchFrame, group: Group, size: int, bounded_count: int) -> float:
    """Sum `size` members' utilities, with upper bounds for the first `bounded_count` of them."""
    utility = 0.0
    for i in range(size):
        terms = frame.terms[group.members[i]]
        if i < bounded_count and group.rates[i] < terms.max_tangent_rate:
            utility += terms.tangent_intercept + terms.tangent_slope * group.rates[i]
        else:
            utility += compute_member_utility(frame, group, i)
    return utility


@jit_with_nrt
def _select_harvesters(frame: SearchFrame, solution: PartialSolution, group: Group) -> float:
    """Add each user that increases W, in descending order of estimated utility, and return W."""
    status = solution.status[0]
    estimates = np.empty(len(frame.terms))
    is_improved = True
    begin_harvesting(frame, solution, group)
    while can_add_harvester(frame.constants[0], status):
        if is_improved:
            for k, terms in enumerate(frame.terms):
                estimates[k] = 0.0
                if not terms.is_selected:
                    power = estimate_received_power(frame, status, k)
                    estimates[k] = compute_harvest_utility(frame, k, power)
        k = argmax(estimates)
        if estimates[k] <= 0.0:
            break
        estimates[k] = 0.0
        propose_harvester(frame.terms, solution, k)
        level, beams = evaluate_levels(frame, solution, group, 0.0)
        is_improved = sum_values(solution.level_utilities[level]) > sum_values(solution.utilities)
        if not is_improved:
            status.rejection_count += 1
        elif accept_harvester(frame, solution, level):
            record_received_powers(frame, status, beams)
    for slot in range(count_levels_to_reevaluate(frame.constants[0], status)):
        set_level(frame, solution, slot, reevaluate_levels(frame, solution, group, slot, 0.0))
    return sum_values(solution.utilities)


@jit_kernel
def _find_worst_member(frame: SearchFrame, data_users: Int64Array, group: Group) -> int:
    """Return the index into `data_users` with the lowest utility.

    If there are too few harvesters, a user's utility as a harvester counts as an opportunity cost.
    """
    worst = 0
    min_utility = math.inf
    for i, k in enumerate(data_users):
        utility = compute_member_utility(frame, group, i)
        if has_too_few_harvesters(frame, len(data_users)):
            gain = compute_channel_gain(frame, k)
            isotropic_power = frame.constants[0].power * gain / frame.channels.shape[2]
            utility -= compute_harvest_utility(frame, k, isotropic_power)
        if utility < min_utility:
            worst = i
            min_utility = utility
    return worst
