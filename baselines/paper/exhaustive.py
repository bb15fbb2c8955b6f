"""`exhaustive`: the paper's per-frame optimum, for scenarios that are small enough to enumerate."""

import itertools
import math
from typing import Any

import numpy as np

from baselines.frame import (
    SearchFrame,
    compute_weighted_sum,
    estimate_candidate_rates,
    solve_grouping,
)
from baselines.paper.base import FixedLevelPolicy
from swipt_env import Grouping, Observation, SwiptError
from swipt_env.jit.decorators import jit_entry_point
from swipt_env.simulation.step import compute_rate_cap
from swipt_env.solver.groups import (
    make_empty_group,
    set_group_members,
)
from swipt_env.solver.linalg import argmax, contains_index
from swipt_env.utils.errors import validate_int
from swipt_env.utils.types import Int64Array

MAX_GROUPINGS = 100_000


class Exhaustive(FixedLevelPolicy):
    """Maximises the weighted sum rate over all groupings with exactly `n_harvesters` harvesters.

    Rates are capped as in the precoder: by `rate_limit`, a queue, or `battery_limit`.

    Args:
        env: An environment or a `Scenario`.
        n_harvesters: The default fills every slot. The number is fixed because an unconstrained
            optimum would never harvest. If it is infeasible, the largest feasible number is used.
        level: Every harvester's value of `target_levels`. The default is the nearest to 1.

    Raises:
        SwiptError: If a frame has more than `MAX_GROUPINGS` groupings.
    """

    def __init__(
        self, env: Any, *, n_harvesters: int | None = None, level: float | None = None
    ) -> None:
        super().__init__(env, level)
        n_users = self.scenario.n_users
        slot_count = self.scenario.max_harvesters
        if n_harvesters is None:
            n_harvesters = min(slot_count, n_users - 1)
        count = validate_int("n_harvesters", n_harvesters, 0, min(slot_count, n_users))
        sizes = range(1, self.scenario.max_info_users + 1)
        grouping_count = max(
            sum(math.comb(n_users, size) * math.comb(n_users - size, m) for size in sizes)
            for m in {count, min(count, n_users // 2), 0}
        )
        if grouping_count > MAX_GROUPINGS:
            raise SwiptError(
                f"exhaustive is limited to {MAX_GROUPINGS:,} groupings per frame, got about "
                f"10^{math.log10(grouping_count):.1f}. Lower n_users, or use the scenario 'small'."
            )
        groups = [group for size in sizes for group in _list_subsets(n_users, size).tolist()]
        self._sizes = np.array([len(group) for group in groups])
        self._groups = np.array([group + [0] * (len(sizes) - len(group)) for group in groups])
        self._harvester_sets_by_size = [_list_subsets(n_users, m) for m in range(count, -1, -1)]

    def decide(self, state: Observation) -> Grouping:
        frame = self._make_frame(state)
        for harvester_sets in self._harvester_sets_by_size:
            group_index, set_index = _find_best(frame, self._groups, self._sizes, harvester_sets)
            if group_index >= 0:
                data_users = self._groups[group_index, : self._sizes[group_index]]
                return self._make_grouping(data_users, harvester_sets[set_index])
        return Grouping()


def _list_subsets(n_users: int, size: int) -> Int64Array:
    return np.array(list(itertools.combinations(range(n_users), size)), np.int64)


@jit_entry_point
def _find_best(
    frame: SearchFrame, groups: Int64Array, sizes: Int64Array, harvester_sets: Int64Array
) -> tuple[int, int]:
    """Return the best pair of rows of `groups` and `harvester_sets`, or -1 if none is feasible."""
    group = make_empty_group(groups.shape[1], frame.decoder_channels)
    bounds = np.empty(len(groups))
    for k, user in enumerate(frame.users):
        frame.terms[k].rate_cap = compute_rate_cap(frame.constants[0], user)
    for index in range(len(groups)):
        data_users = groups[index, : sizes[index]]
        set_group_members(group, data_users[:-1])
        estimate_candidate_rates(frame, group, data_users[-1])
        bounds[index] = compute_weighted_sum(frame.weights, data_users, group.rates)
    best_rate = -1.0
    best_group = best_set = -1
    index = argmax(bounds)
    while bounds[index] > best_rate:  # water-filling bounds the rate under any targets
        data_users = groups[index, : sizes[index]]
        for set_index in range(len(harvester_sets)):
            harvesters = harvester_sets[set_index]
            overlaps = False
            for k in data_users:
                overlaps |= contains_index(harvesters, k)
            if not overlaps and bounds[index] > best_rate:
                rate, _ = solve_grouping(frame, group, data_users, harvesters, True, best_rate)
                if rate > best_rate:
                    best_rate = rate
                    best_group = index
                    best_set = set_index
        bounds[index] = -math.inf
        index = argmax(bounds)
    return best_group, best_set
