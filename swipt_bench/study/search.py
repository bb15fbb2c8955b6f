"""`swipt search`: the variant under which most claims hold, and a change for each that fails.

The search uses six seeds from 3,000,000, so it never sees those that the study reports. Variants
are ranked by the number of claims that hold, and then by the fewest differences from "paper".

1. It screens each preset on one seed, with each value of `admit` and `chs_harvesters`, at the
   preset's target and at the printed one. The no-SWIPT case skips empty batteries.
2. It confirms the best four on six seeds.
3. It applies single changes that make a failed claim hold, as long as one improves the rank.

Each single change is tried on one seed and, if the claim holds there, on all six. The categorical
options come first: `admit`, `on_infeasible`, `chs_harvesters` and `skip_empty`. The others follow
by their factor: the target (×0.2 to ×1.2), `decode_c1` (×0.01 to ×2), nats in the decoder, the
channel's variance, the initial charge (half or full), the capacity (×0.1 or ×10), and the path-loss
exponent (1, 3 or 4). Path loss that is not a power law is not tried, and neither is harvesting by
unscheduled users, which section 2.3 of the paper excludes. With `--set`, `swipt reproduce` applies
the same stored changes on top of those settings.

The presets' constants are not fitted again. Those of "reconstructed" are the best of a wider search
on the same seeds with `admit=all`, which `swipt search` of release 0.3.0 runs. It tried every
combination of relaxed targets, variance 2, nats, a tenth of the capacity, a target of 25 and
`chs_harvesters`. Each had the printed `decode_c1` and the two lowest values that drain the
batteries under LB, and the best also had higher targets.

The findings file has these keys:

- "readings": each variant's "departures" from "paper", its number of "seeds", and the claims that
  it "holds" and "fails".
- "best": the variant that the study runs as its third.
- "changes": for each of the study's variants and each claim that fails there, the smallest change,
  or null.
- "seeds", "n_frames" and "episodes": what was run.
"""

import functools
import itertools
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from baselines.paper.dhs_chs import ADMISSION_RULES
from swipt_bench.evaluation.episode import EpisodeSpec, evaluate_episode
from swipt_bench.results.metrics import Episode
from swipt_bench.study.claims import CLAIMS, Claim
from swipt_bench.study.design import (
    PRESETS,
    Change,
    Experiment,
    PaperVariant,
    StudyResults,
    format_change,
)
from swipt_env import SwiptError, load_scenario
from swipt_env.utils.io import read_json, write_atomically, write_json

FORMAT = "swipt-env findings"
FORMAT_VERSION = 1
SEEDS = range(3_000_000, 3_000_006)  # screening uses the first, and confirmation uses all
_FINDINGS_PATH = Path(__file__).with_name("findings.json")
_FINALIST_COUNT = 4
_PAPER_HARVEST_TARGET = 50.0
_PAPER_DECODE_C2 = 0.75
_DECODE_C2_FOR_NATS = round(_PAPER_DECODE_C2 * math.log(2), 4)  # a rate of R bits is R ln 2 nats
_DOUBLE_GAIN_DISTANCE = round(2**-0.5, 4)  # with a path-loss exponent of 2
_FACTORS = {
    "harvest_target": (0.8, 1.2, 0.5, 0.2),
    "decode_c1": (0.8, 1.2, 0.5, 2, 0.1, 0.01),
}
_PATH_LOSS_EXPONENTS = (1.0, 3.0, 4.0)


def load_findings(path: Path = _FINDINGS_PATH) -> dict[str, Any]:
    """Load a findings file, by default the packaged one."""
    return read_json(path, FORMAT, FORMAT_VERSION)


def run_search(output_path: Path, n_frames: int, report_progress: Callable[[str], None]) -> str:
    """Run a `Search`, write the findings to `output_path`, and describe the best variant.

    Raises:
        SwiptError: If `output_path` exists or cannot be written.
    """
    if output_path.exists():
        raise SwiptError(f"{output_path} exists. Choose another --out, or remove it.")
    write_atomically(output_path, "")  # an unwritable path should fail now, not minutes later
    output_path.unlink()
    findings = Search(n_frames, report_progress).compute_findings()
    write_json(output_path, findings)
    best = findings["best"]
    changes = format_change(best["departures"])
    return f"{len(best['holds'])} of the {len(CLAIMS)} claims hold with {changes}"


def list_single_changes(variant: PaperVariant) -> list[Change]:
    """List the changes to try on `variant`, smallest first.

    Changes of a categorical option are the smallest. The others are ordered by their factor.
    """
    scenario = variant.scenario
    min_capacity, max_capacity = scenario.capacity_range
    capacity_factor = 0.1 if min_capacity > 1000 else 10
    exponent = scenario.path_loss_exponent
    values = variant.to_dict()
    distance = values["distance"]

    def toggle_field(field: str, value: Any, other_value: Any) -> Change:
        return {field: other_value if values[field] == value else value}

    changes_with_factors: list[tuple[float, Change]] = [
        *((1, {"admit": admit}) for admit in ADMISSION_RULES if admit != variant.admit),
        (1, toggle_field("on_infeasible", "outage", "relax")),
        (1, toggle_field("chs_harvesters", "per_round", "all_slots")),
        (1, {"skip_empty": not variant.skip_empty}),
        (math.log(2), toggle_field("decode_c2", _PAPER_DECODE_C2, _DECODE_C2_FOR_NATS)),
        (2, toggle_field("distance", 1.0, _DOUBLE_GAIN_DISTANCE)),
        (2, toggle_field("initial_charge", 1.0, 0.5)),
        (
            capacity_factor,
            {"capacity_range": (min_capacity * capacity_factor, max_capacity * capacity_factor)},
        ),
    ]
    for field, factors in _FACTORS.items():
        for factor in factors:
            changes_with_factors.append((factor, {field: round(values[field] * factor, 6)}))
    for new_exponent in _PATH_LOSS_EXPONENTS:
        change = {"path_loss_exponent": new_exponent}
        if distance != 1:  # keep the near users' gain
            change["distance"] = round(distance ** (exponent / new_exponent), 4)
        changes_with_factors.append((new_exponent / exponent, change))
    changes_with_factors.sort(key=lambda pair: abs(math.log(pair[0])))
    return [change for _, change in changes_with_factors]


class Search:
    """Ranks variants by the number of claims that hold. Episodes run on demand, and are cached.

    Args:
        n_frames: The length of each episode.
        report_progress: Called with a description of each stage.
    """

    def __init__(self, n_frames: int, report_progress: Callable[[str], None]) -> None:
        self._presets = {
            name: PaperVariant(load_scenario(name, n_frames=n_frames)) for name in PRESETS
        }
        self._report_progress = report_progress
        self._episode_cache: dict[tuple[str, str, int], Episode] = {}
        self._records: dict[PaperVariant, dict[str, Any]] = {}

    def compute_findings(self) -> dict[str, Any]:
        """Run every stage, and return the contents of the findings file."""
        variants = [
            PaperVariant(scenario.replace(chs_harvesters=mode, harvest_target=target), True, admit)
            for scenario, *_ in self._presets.values()
            for admit, mode in itertools.product(ADMISSION_RULES, ("per_round", "all_slots"))
            for target in dict.fromkeys((scenario.harvest_target, _PAPER_HARVEST_TARGET))
        ]
        self._report_progress(f"Screening {len(variants)} variants")
        finalists = self._rank_variants(variants, SEEDS[:1])[:_FINALIST_COUNT]
        self._report_progress(f"Confirming the best {_FINALIST_COUNT}")
        best = self._run_hill_climbing(self._rank_variants(finalists)[0])
        changes = {}
        for name, variant in (self._presets | {"reconstructed": best}).items():
            self._report_progress(f"Finding a change for each claim that fails on {name}")
            changes[name] = self._find_smallest_changes(variant)
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "seeds": list(SEEDS),
            "n_frames": best.scenario.n_frames,
            "episodes": len(self._episode_cache),
            "best": self._records[best],
            "changes": changes,
            "readings": list(self._records.values()),
        }

    def get_episodes(
        self, variant: PaperVariant, seeds: Sequence[int], experiment: Experiment
    ) -> list[Episode]:
        """Get an episode for each seed. The cache key omits fields that cannot affect it."""
        scenario, policy = variant.configure_experiment(experiment)
        fields = scenario.to_dict()
        if not policy.name.startswith("lb-chs"):
            del fields["chs_harvesters"]
        if policy.name.startswith("all-"):  # it schedules no harvesters
            del fields["harvest_target"], fields["on_infeasible"]
        keys = {seed: (json.dumps(fields), policy.digest, seed) for seed in seeds}
        for seed, key in keys.items():
            if key not in self._episode_cache:
                spec = EpisodeSpec("search", experiment.policy, scenario, policy, seed)
                self._episode_cache[key] = evaluate_episode(spec)
        return [self._episode_cache[key] for key in keys.values()]

    def _check_claim(
        self, claim: Claim, variant: PaperVariant, seeds: Sequence[int] = SEEDS
    ) -> bool:
        return claim.check(StudyResults(functools.partial(self.get_episodes, variant, seeds)))

    def _run_hill_climbing(self, best: PaperVariant) -> PaperVariant:
        """Apply changes that make a failed claim hold, as long as one improves the rank."""
        while True:
            self._report_progress("Trying single changes to the best variant")
            changes = self._find_smallest_changes(best).values()
            neighbours = [best.apply_change(change) for change in changes if change]
            leader = self._rank_variants([best, *neighbours])[0]
            if leader == best:
                return best
            best = leader

    def _find_smallest_changes(self, variant: PaperVariant) -> dict[str, Change | None]:
        """For each claim that fails, find the smallest single change that makes it hold, if any."""
        return {
            key: self._find_smallest_change(claim, variant)
            for key, claim in CLAIMS.items()
            if not self._check_claim(claim, variant)
        }

    def _find_smallest_change(self, claim: Claim, variant: PaperVariant) -> Change | None:
        for change in list_single_changes(variant):
            if "path_loss_exponent" in change and "distance" not in claim.points[0]:
                continue  # it affects only the far users
            changed = variant.apply_change(change)
            if self._check_claim(claim, changed, SEEDS[:1]) and self._check_claim(claim, changed):
                return change
        return None

    def _rank_variants(
        self, variants: list[PaperVariant], seeds: Sequence[int] = SEEDS
    ) -> list[PaperVariant]:
        """Test and record `variants`. Sort by most claims, then fewest differences from `paper`."""
        ranks = {}
        paper_values = self._presets["paper"].to_dict()
        for variant in variants:
            holding = [key for key in CLAIMS if self._check_claim(CLAIMS[key], variant, seeds)]
            values = variant.to_dict()
            departures = {
                name: values[name] for name in values if values[name] != paper_values[name]
            }
            self._records[variant] = {
                "departures": departures,
                "seeds": len(seeds),
                "holds": holding,
                "fails": [key for key in CLAIMS if key not in holding],
            }
            ranks[variant] = -len(holding), len(departures)
        return sorted(variants, key=ranks.__getitem__)
