"""Outdated CSI: only the users who were scheduled report their channels."""

from typing import Any

import gymnasium as gym

import swipt_bench
from swipt_env.wrappers import StaleReports


def make(**fields: Any) -> gym.Env:
    """An environment factory, which benchmarks accept as a scenario."""
    return StaleReports(gym.make("SwiptGrouping-v0", scenario="slow-fading", **fields))


if __name__ == "__main__":
    scenarios: dict = {"all report": "slow-fading", "some report": make}
    policies = ["lb-chs", "energy-aware"]
    for row in swipt_bench.benchmark(scenarios, policies, 2, overrides={"n_frames": 200}).summary():
        print(f"{row['scenario']}, {row['policy']}: {row['sum_rate']:.1f} bit/s/Hz")
