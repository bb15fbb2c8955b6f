"""Tune the classic schedulers' options on the suite's training tasks and a validation seed.

This is a coordinate search, which repeats until no option changes. The objective is the suite's
score, with `energy-aware` as 100, averaged over tasks: python scripts/tune_classic.py max-rate sus
"""

import functools
import sys
from typing import Any

import numpy as np

import baselines
from agents.seeds import VALIDATION_SEEDS
from baselines.classic import MAX_DEFAULT_ALPHA
from swipt_bench.suites.tasks import SuiteConfig
from swipt_env import SwiptGroupingEnv
from swipt_env.experiment import rollout
from swipt_env.objectives import OBJECTIVES
from swipt_env.scenarios.schema import get_scenario

GRID = {
    "low_charge": (0.0, 0.01, 0.03, 0.1, 0.2, 0.4),
    "sacrifice": (0.03, 0.1, 0.2, 0.4, 0.7),
    "opportunism": (0.0, 0.5, 1.0),
    "alpha_factor": (0.85, 1.0, 1.2, 1.5, 1.8, 2.2),
}
TASKS = SuiteConfig("suite-1", quick=False).load_tasks("train")


@functools.cache
def evaluate_policy(name: str, **options: float) -> np.ndarray:
    """Return (tasks,) each task's objective for the scheduler `name` with `options`."""
    alpha_factor = options.pop("alpha_factor", None)
    objectives = []
    for scenario in map(get_scenario, TASKS.values()):
        if alpha_factor:
            typical_correlation = (scenario.max_rx / scenario.n_tx) ** 0.5
            options["alpha"] = min(alpha_factor * typical_correlation, MAX_DEFAULT_ALPHA)
        policy = baselines.make(name, scenario, **options)
        totals = rollout.run_episode(SwiptGroupingEnv(scenario), policy, VALIDATION_SEEDS[0])
        objectives.append(OBJECTIVES[scenario.objective].compute_score(totals))
    return np.array(objectives)


def compute_mean_score(name: str, options: dict[str, float]) -> float:
    """Return the mean over tasks of the score, normalised from `random` to `energy-aware`."""
    low = evaluate_policy("random")
    high = evaluate_policy("energy-aware")
    return 100 * float(np.mean((evaluate_policy(name, **options) - low) / (high - low)))


def tune_policy(name: str) -> None:
    """Print the scores of each line search, and then the best options."""
    policy: Any = baselines.make(name, TASKS["suite-1/paper"])
    best = policy.config._asdict() | (
        {"alpha_factor": policy.alpha_factor} if name == "sus" else {}
    )
    previous = None
    while best != previous:
        previous = best
        for key in best:
            scores = {value: compute_mean_score(name, best | {key: value}) for value in GRID[key]}
            best = best | {key: max(scores, key=scores.__getitem__)}
            print(
                name, key, {value: round(score, 1) for value, score in scores.items()}, flush=True
            )
    print(name, best)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        tune_policy(name)
