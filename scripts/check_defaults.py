"""Check that no built-in scheduler collapses under its default options.

Runs every scheduler on seeded random scenarios, and counts the cases in which one scores less than
half of the best of the others. Those run again with free decoding, which shows whether the cause
is a lack of energy: python scripts/check_defaults.py [SCENARIO_COUNT]
"""

import sys
import warnings
from typing import Any

import numpy as np

import swipt_bench
import swipt_env

POLICIES = (
    *("lb-dhs", "lb-chs", "max-rate", "proportional-fair", "sus", "earliest-deadline"),
    *("max-weight", "energy-aware", "learned", "neural"),
)
FRAME_COUNT = 120
FREE_DECODING = {"decode_c1": 0, "rx_circuit_power": 0}
FIRST_SEED = 2_000_000  # not a benchmark's seed
# Each scenario takes one value of every field here, and up to two of `VARIANTS`.
FIELD_VALUES: dict[str, list[Any]] = {
    "n_users": [6, 10, 16, 24],
    "n_tx": [4, 6, 8, 12],
    "n_rx": [1, 2],
    "max_harvesters": [1, 2, 4, 6],
    "max_power": [3, 11, 31],
    "harvest_target": [5, 12, 25, 50],
    "capacity_range": [(10, 30), (30, 100), (300, 1000)],
    "decode_c1": [0.3, 1, 3],
    "initial_charge": [0.2, 0.5, 1],
}
VARIANTS: list[dict[str, Any]] = [
    {"tx_correlation": 0.7},
    {"tx_correlation": 0.97},
    {"rician_k": 10},
    {"far_distance": 2},
    {"estimation_error": 0.1},
    {"csi_delay": 1, "doppler": 0.5},
    {"precoder": "rzf"},
    {"precoder": "mrt"},
    {"power_split": 0.4},
    {"on_infeasible": "relax"},
    {"target_levels": (0, 1, 2)},
    {"solver_weights": "equal"},
    {"rate_limit": 3},
    {"harvest_efficiency": 0.4},
]


def sample_fields(rng: np.random.Generator) -> dict[str, Any]:
    """Draw the fields of one scenario, and drop those that another drawn field disables."""
    fields = {name: values[rng.integers(len(values))] for name, values in FIELD_VALUES.items()}
    for index in rng.choice(len(VARIANTS), rng.integers(3), replace=False):
        fields |= VARIANTS[index]
    if "target_levels" in fields:
        del fields["harvest_target"]
    if "precoder" in fields:
        fields.pop("on_infeasible", None)
    return fields


def compute_ratios(seed: int, fields: dict[str, Any]) -> dict[str, float]:
    """Return each scheduler's sum rate divided by the best sum rate of the others."""
    with warnings.catch_warnings(action="ignore"):
        scenario = swipt_env.load_scenario(n_frames=FRAME_COUNT, **fields)
        rows = swipt_bench.benchmark(scenario, POLICIES, [seed], workers=1).rows
    return {
        row["policy"]: row["sum_rate"]
        / max(other["sum_rate"] for other in rows if other is not row)
        for row in rows
    }


def main(scenario_count: int) -> None:
    """Print a table row for each scheduler, after the cases that free decoding does not explain."""
    ratios: dict[str, list[float]] = {policy: [] for policy in POLICIES}
    unexplained_counts = dict.fromkeys(POLICIES, 0)
    for seed in range(FIRST_SEED, FIRST_SEED + scenario_count):
        fields = sample_fields(np.random.default_rng(seed))
        for policy, ratio in compute_ratios(seed, fields).items():
            ratios[policy].append(ratio)
        low_policies = [policy for policy in POLICIES if ratios[policy][-1] < 0.5]
        control = compute_ratios(seed, fields | FREE_DECODING) if low_policies else {}
        for policy in low_policies:
            if control[policy] < 0.5:
                unexplained_counts[policy] += 1
                print(f"{seed} {policy}: {control[policy]:.0%} with free decoding, on {fields}")
    print("| Scheduler | Median | Minimum | Below half | Also with free decoding |")
    for policy, values in ratios.items():
        counts = f"{np.sum(np.less(values, 0.5))} | {unexplained_counts[policy]}"
        print(f"| `{policy}` | {np.median(values):.0%} | {min(values):.0%} | {counts} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
