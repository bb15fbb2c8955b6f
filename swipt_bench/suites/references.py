"""Reference scores, which define 0 and 100 on each task: computing and loading them.

In suite-1, the candidates for the best policy are `energy-aware`, `max-weight`,
`earliest-deadline`, and at each target multiplier `all-dhs`, and `lb-dhs` and `lb-chs` with
`admit=all`. Each runs one validation seed. At most three stay, if their margin over `random` is at
least 90% of the leader's. The best of those on the suite's seeds is the reference.

In suite-2, the candidates are `learned`, `energy-aware`, `max-weight`, grids of the options of
`max-rate`, `proportional-fair`, `sus`, `lb-dhs` and `lb-chs`, and a grid of the task's own policy
in `baselines.tasks`. Each baseline is tried at every power-splitting ratio and transmit power that
the action offers. The finalists of one validation seed run three, and the winner is the reference.
The tasks' constants were chosen from hand-designed schedulers alone, before any network trained on
them.

`swipt suite-references` writes each seed's values to a JSON file, and reports a gap of under five
standard errors between the two references. A suite reads only the packaged files, and rejects a
task whose definition has changed since they were computed.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from agents.seeds import VALIDATION_SEEDS
from baselines.tasks import TASK_POLICIES
from swipt_bench.evaluation.episode import EpisodeSpec
from swipt_bench.evaluation.policy_specs import resolve_policy
from swipt_bench.evaluation.runner import RunOptions, run_episodes
from swipt_bench.results.results import Results
from swipt_bench.results.text import format_policy_spec
from swipt_bench.suites.tasks import SuiteConfig
from swipt_env import Scenario, SwiptError
from swipt_env.scenarios.schema import get_scenario
from swipt_env.suites.suite_1 import SUITE
from swipt_env.utils.io import read_json, write_json

FORMAT = "swipt-env suite references"
FORMAT_VERSION = 1
REFERENCE_DIRECTORY = Path(__file__).parent
_CHARGING_GRID = {"sacrifice": (0.1, 0.4), "low_charge": (0.1, 0.4)}
_ADMISSION_GRID = {"admit": ("feasible", "margin"), "super_frame": (1, 30)}
# The values to try for each option of each candidate in suite-2.
_SUITE_2_GRIDS: dict[str, dict[str, Any]] = {
    "energy-aware": {},
    "max-weight": {},
    "max-rate": _CHARGING_GRID,
    "proportional-fair": _CHARGING_GRID,
    "sus": _CHARGING_GRID,
    "lb-dhs": _ADMISSION_GRID,
    "lb-chs": _ADMISSION_GRID,
}
_MAX_FINALIST_COUNT = 3
_MIN_FINALIST_FRACTION = 0.9  # of the best candidate's margin over random


class Reference(NamedTuple):
    """The reference scores of one task. The field names are keys of the stored file.

    Attributes:
        digest: See `SuiteConfig.compute_digest`.
        best: The policy spec of the best hand-designed scheduler.
        zero, hundred: The objective on each seed, for `random` and for `best`.
    """

    digest: str
    best: str
    zero: list[float]
    hundred: list[float]


def load_references(config: SuiteConfig, tasks: Iterable[str]) -> dict[str, Reference]:
    """Load the packaged reference scores, by task.

    Raises:
        SwiptError: If one of `tasks` has changed since they were computed.
    """
    path = REFERENCE_DIRECTORY / f"{config.name}.json"
    entries = read_json(path, FORMAT, FORMAT_VERSION)["tasks"]
    for task in tasks:
        if task not in entries or entries[task]["digest"] != config.compute_digest(task):
            raise SwiptError(f"{path}: {task} has changed since these references were computed.")
    return {task: Reference(**entry) for task, entry in entries.items()}


def make_references(
    config: SuiteConfig, output_directory: Path, options: RunOptions
) -> tuple[dict[str, Reference], list[dict[str, str]]]:
    """Compute the reference scores, and write them and their episodes into `output_directory`.

    Every candidate runs one validation seed. In suite-1, the best few then run the suite's seeds.
    suite-2 has many more candidates, so there the validation seeds alone select the best.

    Returns:
        The references by task, and the candidates' failures.
    """
    tasks = config.load_tasks()
    finalists = {task: list_candidates(task, get_scenario(tasks[task])) for task in tasks}
    stages = {
        "screening": VALIDATION_SEEDS[:1],
        "validation": VALIDATION_SEEDS,
        "final": config.seeds,
    }
    if config.suite == "suite-1":
        del stages["validation"]
    failures = []
    for stage, seeds in stages.items():
        pairs = [
            EpisodeSpec(task, policy, tasks[task], resolve_policy(policy))
            for task in tasks
            for policy in ("random", *finalists[task])
        ]
        stage_options = replace(options, out=output_directory / f"{config.name}-{stage}")
        with run_episodes(pairs, seeds, stage_options) as results:
            failures += results.failures
        max_count = 1 if stage == "validation" else _MAX_FINALIST_COUNT
        finalists = {task: _select_finalists(results, task)[:max_count] for task in tasks}
    references = {}
    for task, (best, *_) in finalists.items():
        score, _ = results.get_objective(task)
        values = (
            results.get_score_array(task, name, score)[0].tolist() for name in ("random", best)
        )
        references[task] = Reference(config.compute_digest(task), best, *values)
    entries = {task: reference._asdict() for task, reference in references.items()}
    write_json(
        output_directory / f"{config.name}.json",
        {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "seeds": config.seeds,
            "tasks": entries,
        },
    )
    return references, failures


def list_candidates(task: str, scenario: Scenario) -> list[str]:
    """List the policy specs that compete for the best score on `task`, which has `scenario`."""
    grids: dict[str, dict[str, Any]]
    levels = {
        "level": scenario.target_levels,
        "split": scenario.split_levels,
        "power": scenario.power_levels,
    }
    level_grid = {option: values for option, values in levels.items() if values}
    if task in SUITE:
        # suite-1 is frozen, so DHS and CHS keep the option that its references were computed with.
        paper_grid = {"admit": ["all"]} | level_grid
        grids = {"energy-aware": {}, "max-weight": {}, "earliest-deadline": {}}
        grids |= {"lb-dhs": paper_grid, "lb-chs": paper_grid, "all-dhs": level_grid}
    else:
        grids = {"learned": {}} | {name: grid | level_grid for name, grid in _SUITE_2_GRIDS.items()}
        policy_class = TASK_POLICIES[task]
        grids[f"{policy_class.__module__}:{policy_class.__name__}"] = policy_class.grid
    return [
        format_policy_spec(name, dict(zip(grid, values, strict=True)))
        for name, grid in grids.items()
        for values in itertools.product(*grid.values())
    ]


def _select_finalists(results: Results, task: str) -> list[str]:
    """List the best candidate on `task` and those close to it, in descending order."""
    score, _ = results.get_objective(task)
    means = {row["policy"]: row[score] for row in results.summary() if row["scenario"] == task}
    if "random" not in means or len(means) < 2:
        failure = next(failure for failure in results.failures if failure["scenario"] == task)
        raise SwiptError(f"{task} has no references: {failure['policy']}, {failure['error']}")
    margins = {name: mean - means["random"] for name, mean in means.items() if name != "random"}
    best, *others = sorted(margins, key=lambda name: -margins[name])
    return [
        best,
        *(name for name in others if margins[name] >= _MIN_FINALIST_FRACTION * margins[best]),
    ]
