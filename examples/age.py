"""A custom objective, the age of information: python examples/age.py [STEPS]."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

import agents
import swipt_bench
from swipt_env import Grouping, Observation
from swipt_env.wrappers import AgeOfInformation


def make(**fields: Any) -> gym.Env:
    """An environment factory, which training and benchmarks accept as a scenario."""
    fields = {"n_frames": 500, "far_distance": 1.3, "harvest_target": 18} | fields
    fields = {"scenario": "wireless-powered", "solver_weights": "equal"} | fields
    return AgeOfInformation(gym.make("SwiptGrouping-v0", **fields), rate=4.5, max_age=60)


def oldest_first(
    env: Any, data_user_count: int = 3, min_energy: float = 7.0, harvester_count: int = 4
) -> Any:
    """Return a heuristic policy, whose defaults come from a grid search.

    The users with the highest age and enough energy receive data, and the lowest batteries harvest.
    """
    scenario = env.unwrapped.scenario

    def select_action(obs: Any) -> Any:
        battery = Observation.decode(obs, scenario).battery
        eligible = [user for user in np.argsort(-obs["age"]) if battery[user] > min_energy]
        data_users = eligible[:data_user_count]
        harvesters = [user for user in np.argsort(battery) if user not in data_users]
        return Grouping(data_users, harvesters[:harvester_count]).to_action(scenario)

    return select_action


if __name__ == "__main__":
    agents.train("runs/age", make, steps=int(sys.argv[1]) if sys.argv[1:] else 100_000)
    policies: dict = {"trained": "runs/age", "heuristic": oldest_first, "learned": "learned"}
    for row in swipt_bench.benchmark({"age": make}, policies).summary():
        print(f"{row['policy']}: mean age {row['mean_age']:.1f} ± {row['mean_age_interval']:.1f}")
