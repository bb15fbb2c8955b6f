"""Compare `learned` with `energy-aware` on newly sampled scenarios, and run its ablations.

    python scripts/learned_across_systems.py            100 scenarios around all the suite's tasks
    python scripts/learned_across_systems.py ablation   39 around its training tasks

Further arguments are trained directories to score as well. Training and validation use other seeds.
"""

import sys
from functools import partial

import loky
import numpy as np

import baselines
from agents.candidates.feature_table import (
    SCORED_FEATURE_COUNT,
    WEIGHTED_FEATURES,
    make_initial_weight_matrix,
)
from agents.candidates.scheduler import CandidateScheduler, decode_weight_matrix
from agents.storage import find_policy
from agents.training.scenario_sampler import load_suite_scenarios, sample_randomized_scenario
from agents.training.validation import PolicyFactory, evaluate_factory

FIRST_SEED = 500


def make_ablations(learned: np.ndarray) -> dict[str, np.ndarray]:
    """Return variants of the weight matrix `learned`, with parts reset to their initial values."""
    initial = make_initial_weight_matrix()
    is_score_column = np.arange(learned.shape[1]) < SCORED_FEATURE_COUNT
    is_bias_row = np.arange(len(learned)) == 0
    is_forecast_column = np.array(
        [name.startswith(("forecast", "increase")) for name in WEIGHTED_FEATURES]
    )
    return {
        "untrained": initial,
        "no context": np.where(is_bias_row[:, None], learned, initial),
        "only the scores trained": np.where(is_score_column, learned, initial),
        "only the prices trained": np.where(is_score_column, initial, learned),
        "untrained, and with no forecast": initial * ~is_forecast_column,
    }


def main(ablation: bool, directories: list[str]) -> None:
    """Print each variant's score as a percentage of `energy-aware`'s, on the same seeds."""
    variants = {
        name: decode_weight_matrix(find_policy(name).weights) for name in ["learned", *directories]
    }
    if ablation:
        variants |= make_ablations(variants["learned"])
    tasks = load_suite_scenarios("train" if ablation else None)
    rng = np.random.default_rng(FIRST_SEED + ablation)
    scenarios = [
        sample_randomized_scenario(tasks[index % len(tasks)], rng)
        for index in range(39 if ablation else 100)
    ]
    seeds = range(FIRST_SEED, FIRST_SEED + len(scenarios))

    def compute_scores(factory: PolicyFactory) -> np.ndarray:
        pool = loky.get_reusable_executor()
        return np.array(list(pool.map(partial(evaluate_factory, factory), scenarios, seeds)))

    baseline_scores = compute_scores(partial(baselines.make, "energy-aware"))
    for name, weight_matrix in variants.items():
        scores = compute_scores(partial(CandidateScheduler, weight_matrix=weight_matrix))
        low, median, high = np.percentile(100 * scores / baseline_scores, [5, 50, 95])
        print(
            f"{name}: median {median:.1f}%, 5th percentile {low:.1f}%, 95th {high:.1f}%", flush=True
        )


if __name__ == "__main__":
    main("ablation" in sys.argv, [argument for argument in sys.argv[1:] if argument != "ablation"])
