"""The paper's schedulers: any super-grouping, followed by any per-frame grouping."""

from typing import Any

import numpy as np

from baselines.paper import dhs_chs
from baselines.paper.base import FixedLevelPolicy
from baselines.policy import validate_fraction
from swipt_env import Grouping, Observation, Planner, SwiptError
from swipt_env.utils.errors import validate_int, validate_name, warn_ignored_arguments
from swipt_env.utils.types import Float64Array, Int64Array

SUPER_GROUPINGS = ("lb", "round-robin", "random", "all")
GROUPINGS = ("dhs", "chs", "round-robin", "random")


def partition_users(
    rule: str, charge: Float64Array, index: int, alpha: float, rng: np.random.Generator
) -> tuple[Int64Array, Int64Array]:
    """Run the first stage, which partitions the users for one super-frame.

    Args:
        rule: Selects the harvesting candidates. "lb": the half with the lowest charge, or more if
            that whole half is at most `alpha`, as in the paper's table. "round-robin": two fixed
            halves in turn. "random": a random half. "all": no user, the paper's "no SWIPT".
        charge: (K,) battery over capacity.
        index: The super-frame's index in the episode.
        alpha: The charge threshold of "lb".
        rng: The generator of "random".

    Returns:
        The sorted indexes of the data candidates, and those of the harvesting candidates.
    """
    order = np.arange(len(charge))  # its first `count` users are the harvesting candidates
    count = len(charge) // 2
    if rule == "lb":
        order = np.argsort(charge, kind="stable")
        if count and charge[order[count - 1]] <= alpha:
            threshold = charge[order[np.argmin(np.abs(charge[order] - alpha))]]
            count = int(np.sum(charge <= threshold))  # includes all ties
    elif rule == "random":
        order = rng.permutation(len(charge))
    elif rule == "all":
        count = 0
    elif index % 2:
        count = len(charge) - count
    else:
        order = order[::-1]
    return np.sort(order[count:]), np.sort(order[:count])


class TwoStage(FixedLevelPolicy):
    """Partitions the users once per super-frame, and selects within the two parts in each frame.

    Args:
        super_grouping: One of `SUPER_GROUPINGS`.
        grouping: One of `GROUPINGS`.
        env: An environment or a `Scenario`.
        super_frame: The number of frames in a super-frame.
        alpha: The charge threshold of "lb".
        level: Every harvester's value of `target_levels`. The default is the nearest to 1.
        skip_empty: Whether to exclude users with an empty battery from the data candidates.
        admit: Which of their ranked harvesters DHS and CHS admit: as many as keep the frame
            "feasible", "all", or those with a non-negative "margin". The default is "feasible"
            under the optimal precoder, and "all" under another, where a missed target is no outage.

    Attributes:
        groups_tried: The number of groups evaluated since `reset`, a measure of complexity.
    """

    def __init__(
        self,
        super_grouping: str,
        grouping: str,
        env: Any,
        *,
        super_frame: int = 30,
        alpha: float = 0.1,
        level: float | None = None,
        skip_empty: bool = False,
        admit: str | None = None,
    ) -> None:
        super().__init__(env, level)
        self._super_frame = validate_int("super_frame", super_frame, 1)
        self._alpha = validate_fraction("alpha", alpha)
        if not isinstance(skip_empty, int | np.integer | np.bool_) or skip_empty not in (0, 1):
            raise SwiptError(f"skip_empty must be True, False, 1 or 0, got {skip_empty!r}.")
        if admit is None:
            admit = "feasible" if self.scenario.precoder == "optimal" else "all"
        validate_name("value of admit", admit, dhs_chs.ADMISSION_RULES)
        ignored = []
        if super_grouping != "lb" and alpha != 0.1:
            ignored.append("alpha")
        if super_grouping == "all" and super_frame != 30:
            ignored.append("super_frame")
        warn_ignored_arguments(f"The super-grouping {super_grouping!r}", ignored)
        self._super_grouping = super_grouping
        self._grouping = grouping
        self._skip_empty = skip_empty
        self._admission_rule = dhs_chs.ADMISSION_RULES.index(admit)
        self._planner = Planner(env)
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._frame_index = self.groups_tried = 0

    def decide(self, state: Observation) -> Grouping:
        index, offset = divmod(self._frame_index, self._super_frame)
        if offset == 0:
            self._candidates = partition_users(
                self._super_grouping, state.charge, index, self._alpha, self.rng
            )
        data_candidates, harvest_candidates = self._candidates
        if self._skip_empty:
            data_candidates = data_candidates[state.charge[data_candidates] > 0]
        if self._grouping in ("dhs", "chs"):
            data_users, harvesters = self._run_search(state, data_candidates, harvest_candidates)
        else:
            data_users = self._fill_slots(data_candidates, self.scenario.max_info_users)
            harvesters = self._fill_slots(harvest_candidates, self.scenario.max_harvesters)
        self._frame_index += 1
        return self._make_grouping(data_users, harvesters)

    def _fill_slots(self, candidates: Int64Array, slot_count: int) -> Int64Array:
        """Select users at random or in round-robin order, regardless of their channels."""
        if self._grouping == "random":
            return self.rng.permutation(candidates)[:slot_count]
        indexes = self._frame_index * slot_count + np.arange(min(slot_count, len(candidates)))
        return candidates.take(indexes, mode="wrap")

    def _run_search(
        self, state: Observation, data_candidates: Int64Array, harvest_candidates: Int64Array
    ) -> tuple[Int64Array, Int64Array]:
        rule = self._admission_rule
        # The kernels assume Theorem 1. Only the planner can check another precoder's targets.
        needs_planner = self.scenario.precoder != "optimal" or not len(data_candidates)
        if len(data_candidates):
            is_coupled = self._grouping == "chs"
            defers = needs_planner and rule == dhs_chs.ADMIT_FEASIBLE and not is_coupled
            data_users, harvesters, count = dhs_chs.run_greedy_search.call_unchecked(  # type: ignore[attr-defined]
                self._make_frame(state),
                data_candidates,
                harvest_candidates,
                dhs_chs.ADMIT_ALL if defers else rule,
                is_coupled,
                self.scenario.chs_harvesters == "all_slots",
            )
            self.groups_tried += count
        else:
            norms = np.linalg.norm(state.channel[harvest_candidates], axis=(1, 2))
            order = np.argsort(-norms, kind="stable")
            data_users = data_candidates
            harvesters = harvest_candidates[order[: self.scenario.max_harvesters]]
        # Keep the longest feasible prefix of the harvesters.
        while needs_planner and rule != dhs_chs.ADMIT_ALL and len(harvesters):
            self.groups_tried += 1
            grouping = self._make_grouping(data_users, harvesters)
            if self._planner.evaluate(state, [grouping]).feasible[0]:
                break
            harvesters = harvesters[:-1]
        return data_users, harvesters
