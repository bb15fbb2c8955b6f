"""Ablate the energy schedule and the look-ahead of `neural`: python scripts/neural_parts.py."""

from functools import partial
from typing import Any

import numpy as np

from agents.neural.frame import ScaledFrame
from agents.neural.inference import LookaheadScheduler, NeuralScheduler
from agents.storage import find_policy
from swipt_bench import benchmark
from swipt_env import Observation

SCENARIOS = ("paper", "room", "wireless-powered")
SEEDS = range(100, 103)


class FixedEnergyPriceScheduler(NeuralScheduler):
    """`neural` without its energy schedule: the energy price factor is always 1."""

    def _make_frame(self, state: Observation, copies: int) -> ScaledFrame:
        frame = super()._make_frame(state, copies)
        frame.price_factor[:] = 1
        frame.energy_value[:] = frame.compute_energy_value(frame.battery)
        return frame


class SumRateLookaheadScheduler(LookaheadScheduler):
    """A look-ahead that selects the proposal with the highest sum rate in the current frame."""

    def _compute_values(
        self, frames: ScaledFrame, users: Any, actions: Any, planned: Any
    ) -> np.ndarray:
        return planned["sum_rate"]


if __name__ == "__main__":
    weights = find_policy("neural").weights
    policies: Any = {
        "energy-aware": "energy-aware",
        "no energy schedule": partial(FixedEnergyPriceScheduler, weights=weights),
        "network alone": "neural",
        "by sum rate": partial(SumRateLookaheadScheduler, weights=weights, lookahead=16),
        "look-ahead": "neural:lookahead=16",
    }
    rows = benchmark(SCENARIOS, policies, SEEDS).summary()
    baseline_rates = {
        row["scenario"]: row["sum_rate"] for row in rows if row["policy"] == "energy-aware"
    }
    for row in rows:
        fraction = row["sum_rate"] / baseline_rates[row["scenario"]]
        print(f"{row['scenario']}, {row['policy']}: {row['sum_rate']:.2f}, or {fraction:.0%}")
