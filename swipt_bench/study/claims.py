"""The paper's claims, each as a test of a variant's results.

A claim about an ordering holds only if the paired 95% confidence interval over seeds excludes zero.
The search runs an episode only when a test requests it, so each test stops at its first failed
comparison, and starts with the one most likely to fail.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from swipt_bench.study.design import (
    NO_SWIPT,
    PAPER_POLICIES,
    PROPOSED_POLICIES,
    SIMPLE_POLICIES,
    STEPS,
    ZERO_TARGETS,
    Experiment,
    StudyResults,
    is_significantly_greater,
)

_DISTANCE_POINTS = [{"distance": step} for step in STEPS]
_RATIO_POINTS = [{"ratio": step} for step in STEPS]
_EARLY_AND_LATE_RATES = ("early_sum_rate", "late_sum_rate")
_PROPOSED_AND_SIMPLE_PAIRS = list(itertools.product(PROPOSED_POLICIES, SIMPLE_POLICIES))


class Claim(NamedTuple):
    """A claim of the paper, its test, and the means that are reported with its verdict.

    Attributes:
        statement: The claim, with any threshold of ours in parentheses.
        check: Tests whether the claim holds. It reads only `policies` at `points`.
        scores: The scores to report.
        format_means: Formats one policy's means, which it gets for each score at each point.
        unit: Follows the list of means.
        points: The distances or ratios, as keywords of `Experiment`.
    """

    statement: str
    check: Callable[[StudyResults], bool]
    policies: Sequence[str]
    scores: Sequence[str] = ("sum_rate",)
    format_means: Callable[..., str] = lambda *means: " / ".join(map("{:.2f}".format, means))
    unit: str = "bit/s/Hz"
    points: Sequence[dict[str, int]] = ({},)

    @property
    def experiments(self) -> list[Experiment]:
        """The experiments that the claim needs."""
        return [Experiment(policy, **point) for policy in self.policies for point in self.points]

    def format_numbers(self, study: StudyResults) -> str:
        """Format each policy's means."""
        parts = []
        for policy in self.policies:
            keys = itertools.product(self.scores, self.points)
            means = (study.get_mean(score, policy, **point) for score, point in keys)
            parts.append(f"{policy} {self.format_means(*means)}")
        return f"{', '.join(parts)} {self.unit}".rstrip()


def _check_dhs_is_close(study: StudyResults) -> bool:
    dhs_rate, chs_rate = (study.get_mean("sum_rate", policy) for policy in PROPOSED_POLICIES)
    return abs(dhs_rate - chs_rate) <= 0.1 * chs_rate


def _check_batteries_end_low(study: StudyResults) -> bool:
    threshold = study.get_mean("final_charge", "round-robin") / 2
    return all(study.get_mean("final_charge", policy) <= threshold for policy in PROPOSED_POLICIES)


def _check_zero_targets(study: StudyResults) -> bool:
    is_better_early = study.is_ahead("early_sum_rate", ZERO_TARGETS, "lb-chs")
    return is_better_early and study.is_ahead("late_sum_rate", "lb-chs", ZERO_TARGETS)


def _check_rate_vanishes(study: StudyResults) -> bool:
    early_rate, late_rate = (study.get_mean(score, NO_SWIPT) for score in _EARLY_AND_LATE_RATES)
    return late_rate <= 0.05 * early_rate


def _check_rate_falls(study: StudyResults) -> bool:
    return all(
        study.get_mean("sum_rate", policy, **far) < study.get_mean("sum_rate", policy, **near)
        for near, far in itertools.pairwise(_DISTANCE_POINTS)
        for policy in PROPOSED_POLICIES + SIMPLE_POLICIES
    )


def _check_harvest_loss(study: StudyResults) -> bool:
    losses = {}
    for policy in PROPOSED_POLICIES + SIMPLE_POLICIES:
        near, far = (study.get_mean("harvested", policy, distance=step) for step in (1, 4))
        losses[policy] = 1 - far / near if near else math.nan
        if not 0.25 <= losses[policy] <= 0.5:
            return False
    return all(losses[proposed] < losses[simple] for proposed, simple in _PROPOSED_AND_SIMPLE_PAIRS)


def _check_rate_peak(study: StudyResults) -> bool:
    return all(
        is_significantly_greater(
            study.get_scores("sum_rate", policy, ratio=2),
            study.get_scores("sum_rate", policy, ratio=other_ratio),
        )
        for other_ratio in (1, 3, 4)
        for policy in PROPOSED_POLICIES
    )


def _check_always_feasible(study: StudyResults) -> bool:
    keys = itertools.product(STEPS, PROPOSED_POLICIES)
    return not any(study.get_mean("infeasible", policy, ratio=ratio) for ratio, policy in keys)


CLAIMS = {
    "ranking": Claim(
        "DHS and CHS have higher sum rates than round-robin and random",
        lambda study: all(study.is_ahead("sum_rate", *pair) for pair in _PROPOSED_AND_SIMPLE_PAIRS),
        PAPER_POLICIES,
    ),
    "chs-rate": Claim(
        "CHS has a higher sum rate than DHS",
        lambda study: study.is_ahead("sum_rate", "lb-chs", "lb-dhs"),
        PROPOSED_POLICIES,
    ),
    "dhs-close": Claim("DHS is close to CHS (within 10%)", _check_dhs_is_close, PROPOSED_POLICIES),
    "round-robin-full": Claim(
        "Round-robin's batteries end full (90% on average)",
        lambda study: study.get_mean("final_charge", "round-robin") >= 0.9,
        ["round-robin"],
        ["final_charge"],
        "{:.0%}".format,
        unit="",
    ),
    "lb-low": Claim(
        "LB's batteries end low (under half of round-robin's)",
        _check_batteries_end_low,
        ["round-robin", *PROPOSED_POLICIES],
        ["final_charge"],
        "{:.0%}".format,
        unit="",
    ),
    "zero-targets": Claim(
        "Zero targets are better early (first 30 frames) and worse late (last 20%)",
        _check_zero_targets,
        [ZERO_TARGETS, "lb-chs"],
        _EARLY_AND_LATE_RATES,
        "from {:.2f} to {:.2f}".format,
    ),
    "no-swipt": Claim(
        "With no SWIPT, the sum rate tends to zero (last 20% under 5% of the start)",
        _check_rate_vanishes,
        [NO_SWIPT],
        _EARLY_AND_LATE_RATES,
        "from {:.2f} to {:.2f}".format,
    ),
    "chs-harvest": Claim(
        "CHS harvests more than DHS",
        lambda study: study.is_ahead("harvested", "lb-chs", "lb-dhs"),
        PROPOSED_POLICIES,
        ["harvested"],
        unit="power units",
    ),
    "rate-falls": Claim(
        "Every scheme's sum rate falls with each step in distance",
        _check_rate_falls,
        PAPER_POLICIES,
        points=_DISTANCE_POINTS,
    ),
    "harvest-loss": Claim(
        "At 4 times the distance, 25% to 50% of the harvest is lost, and less by DHS and CHS",
        _check_harvest_loss,
        PAPER_POLICIES,
        ["harvested"],
        lambda near, far: f"{1 - far / near:.0%}" if near else "n/a",
        unit="",
        points=[{"distance": 1}, {"distance": 4}],
    ),
    "peak": Claim(
        "The sum rate of DHS and CHS peaks at M/U = 2",
        _check_rate_peak,
        PROPOSED_POLICIES,
        points=_RATIO_POINTS,
    ),
    "feasible": Claim(
        "DHS and CHS are always feasible, for M/U from 1 to 4",
        _check_always_feasible,
        PROPOSED_POLICIES,
        ["infeasible"],
        lambda *fractions: f"{min(fractions):.2%} to {max(fractions):.2%}",
        unit="of frames infeasible",
        points=_RATIO_POINTS,
    ),
    "cost": Claim(
        "CHS has the highest computational cost of the paper's four schedulers",
        lambda study: all(
            study.is_ahead("group_count", "lb-chs", other) for other in (*SIMPLE_POLICIES, "lb-dhs")
        ),
        PAPER_POLICIES,
        ["group_count"],
        "{:.1f}".format,
        unit="groups",
    ),
}
