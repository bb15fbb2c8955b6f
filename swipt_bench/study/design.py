"""The paper's experiments, the variants of the paper that they run under, and their results."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from swipt_bench.evaluation.policy_specs import PolicySpec, resolve_policy
from swipt_bench.results.metrics import Episode
from swipt_bench.results.results import Results
from swipt_bench.results.statistics import compute_t_quantile
from swipt_env import Scenario, load_scenario

PRESETS = ("paper", "calibrated", "reconstructed")
SEED_COUNT = 10  # the study reports on the seeds from 0
SIMPLE_POLICIES = ("round-robin", "random")
PROPOSED_POLICIES = ("lb-dhs", "lb-chs")
PAPER_POLICIES = (*SIMPLE_POLICIES, *PROPOSED_POLICIES)
SCHEDULERS = (*PAPER_POLICIES, "energy-aware", "learned")
ZERO_TARGETS = "no harvesting management"
NO_SWIPT = "no SWIPT"
STEPS = (1, 2, 3, 4)  # of both the far users' relative distance and M/U

# New values for scenario fields, or for the scheduler options in `PaperVariant`.
Change = Mapping[str, Any]
# How the search's best variant differs from the preset, which is released and so cannot change.
_PRESET_CHANGES = {
    "reconstructed": {"harvest_target": 50.0, "admit": "feasible", "skip_empty": True}
}
# Scores that are computed from `Episode.series`.
_DERIVED_SCORES: dict[str, Callable[[Any], float]] = {
    "early_sum_rate": lambda series: series["sum_rate"][:30].mean(),
    "final_charge": lambda series: series["charge"][-1].mean(),
    # Groups evaluated per frame, including the one that is scheduled.
    "group_count": lambda series: 1 + series.get("groups_tried", math.nan),
}


class Experiment(NamedTuple):
    """A policy, with half of the users at `distance` times the others', and M/U = `ratio`."""

    policy: str
    distance: int = 1
    ratio: int = 1

    def format_scenario_name(self, variant_name: str) -> str:
        """Format the name that the experiment's scenario has in the results."""
        parts = [variant_name]
        if self.distance > 1:
            parts.append(f"far half at {self.distance}x")
        if self.ratio > 1:
            parts.append(f"M/U = {self.ratio}")
        if self.policy == ZERO_TARGETS:
            parts.append(ZERO_TARGETS)
        return ", ".join(parts)


class PaperVariant(NamedTuple):
    """An interpretation of the paper: a scenario, and the options that its text leaves open."""

    scenario: Scenario
    skip_empty: bool = False  # of the no-SWIPT case
    admit: str = "all"  # of DHS and CHS

    def to_dict(self) -> dict[str, Any]:
        """Return every field and option, by name."""
        return self.scenario.to_dict() | {"skip_empty": self.skip_empty, "admit": self.admit}

    def apply_change(self, change: Change) -> PaperVariant:
        """Return a copy with the values of `change`."""
        fields = dict(change)
        skip_empty = fields.pop("skip_empty", self.skip_empty)
        admit = fields.pop("admit", self.admit)
        return PaperVariant(self.scenario.replace(**fields), skip_empty, admit)

    def configure_experiment(self, experiment: Experiment) -> tuple[Scenario, PolicySpec]:
        """Return the scenario and the policy spec of `experiment` under this variant."""
        policy, distance, ratio = experiment
        scenario = self.scenario.replace(
            far_distance=distance, max_harvesters=ratio * self.scenario.max_info_users
        )
        if policy == ZERO_TARGETS:
            scenario = scenario.replace(harvest_target=0)
            policy = "lb-chs"
        elif policy == NO_SWIPT:
            policy = "all-dhs:skip_empty=1" if self.skip_empty else "all-dhs"
        elif policy in PROPOSED_POLICIES:
            policy += f":admit={self.admit}"
        return scenario, resolve_policy(policy)


def load_variant(preset: str, overrides: Change) -> PaperVariant:
    """Load the study's variant for one of `PRESETS`. The scenario `overrides` apply last."""
    variant = PaperVariant(load_scenario(preset)).apply_change(_PRESET_CHANGES.get(preset, {}))
    return variant._replace(scenario=variant.scenario.replace(**overrides))


def format_variant_name(preset: str, change: Change | None = None) -> str:
    """Format the name in the results of the variant for `preset`, with any further `change`."""
    changes = {**_PRESET_CHANGES.get(preset, {}), **(change or {})}
    return f"{preset} with {format_change(changes)}" if changes else preset


def format_change(change: Change) -> str:
    """Format `change` as in "decode_c1=3 on_infeasible=relax"."""

    def format_value(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{','.join(map(format_value, value))}]"
        return f"{value:.4g}" if isinstance(value, float) else str(value).lower()

    return " ".join(f"{name}={format_value(value)}" for name, value in change.items())


class StudyResults(NamedTuple):
    """The episodes of one variant, on which the claims are tested.

    Attributes:
        get_episodes: Returns an experiment's episodes, in seed order.
    """

    get_episodes: Callable[[Experiment], list[Episode]]

    def get_scores(self, score: str, policy: str, **point: int) -> list[float]:
        """Get a stored or derived `score` on each seed. `point` sets the distance or the ratio."""
        derive = _DERIVED_SCORES.get(score)
        episodes = self.get_episodes(Experiment(policy, **point))
        return [derive(episode.series) if derive else episode.row[score] for episode in episodes]

    def get_mean(self, score: str, policy: str, **point: int) -> float:
        """Average `get_scores` over the seeds."""
        return float(np.mean(self.get_scores(score, policy, **point)))

    def is_ahead(self, score: str, policy: str, other: str) -> bool:
        """Test whether `policy` has a significantly higher `score` than `other`."""
        return is_significantly_greater(
            self.get_scores(score, policy), self.get_scores(score, other)
        )


def select_variant(results: Results, variant_name: str) -> StudyResults:
    """Select one variant's episodes from the results of `swipt reproduce`."""
    return StudyResults(
        lambda experiment: results.select(
            experiment.format_scenario_name(variant_name), experiment.policy
        )
    )


def is_significantly_greater(first: list[float], second: list[float]) -> bool:
    """Test whether the paired 95% confidence interval of `first - second` is above zero.

    The interval is that of `SEED_COUNT` seeds with the observed mean and standard deviation, so
    that the search, which runs fewer seeds, predicts the study's verdict. With one seed, any
    positive difference counts.
    """
    differences = np.subtract(first, second)
    deviation = differences.std(ddof=1) if len(differences) > 1 else 0
    return differences.mean() > compute_t_quantile(SEED_COUNT - 1) * deviation / SEED_COUNT**0.5
