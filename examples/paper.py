"""A paper's figures and table, for a drift-plus-penalty scheduler: python examples/paper.py."""

from functools import partial
from typing import Any

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

import baselines
from swipt_bench import benchmark, plot
from swipt_env import Grouping, Observation


class DriftPlusPenalty(baselines.Policy):
    """Serve the users whose rate, weighted by V, most outweighs their battery's deficit."""

    def __init__(self, env: Any, V: float = 1.0) -> None:
        super().__init__(env)
        self.V = V

    def decide(self, state: Observation) -> Grouping:
        rate = np.log2(1 + np.linalg.norm(state.channel, axis=(1, 2)) ** 2)
        ranked = np.argsort(1 - state.charge - self.V * rate).tolist()
        return Grouping(ranked[:3], [min(ranked[3:], key=lambda user: state.charge[user])])


def make_env(snr_db: float = 10, **fields: Any) -> gym.Env:
    """Create a system with power splitting. Its noise power is 1."""
    fields = {"solver_weights": "equal", "power_split": 0.3, "harvest_target": 5, **fields}
    fields |= {"max_power": 10 ** (snr_db / 10), "tx_circuit_power": 0, "decoder": "linear"}
    return gym.make("SwiptGrouping-v0", scenario="wireless-powered", decode_c1=3, **fields)


def main(n_frames: int = 500, seed_count: int = 10) -> None:
    """Write table.tex and four figures into results/paper."""
    systems = {"Perfect CSI": make_env, "Imperfect CSI": partial(make_env, estimation_error=0.1)}
    snr: Any = {"snr_db": [0, 5, 10, 15]}
    run = partial(benchmark, systems, overrides={"n_frames": n_frames}, seeds=seed_count)
    seeds = range(1_000_000, 1_000_000 + seed_count)  # never tune on the reported seeds
    tuning = run(DriftPlusPenalty, seeds=seeds, vary=snr | {"policy.V": [0, 0.1, 1, 10]}, grid=True)
    V = tuning.to_dataframe().groupby("policy.V")["sum_rate"].mean().idxmax()
    policies = {f"Proposed, $V={V:g}$": DriftPlusPenalty, "RZF": DriftPlusPenalty, "SUS": "sus"}
    run = partial(run, overrides={"n_frames": n_frames, "policy.V": V, "RZF.precoder": "rzf"})
    results = run(policies, vary=snr, out="results/paper")
    splits = run(policies, vary={"power_split": [0, 0.3, 0.6, 0.9]})

    plt.rcParams.update({"font.size": 8, "figure.figsize": (3.5, 3), "pdf.fonttype": 42})
    names = ("tuning", "sum-rate", "outage", "rate-energy")
    axes = [plt.figure(name, layout="constrained").gca() for name in names]
    plot(tuning, "policy.V", scenario="Imperfect CSI", ax=axes[0])
    plot(results, "snr_db", "sum_rate", ax=axes[1]).set_xlabel("SNR (dB)")
    plot(results, "snr_db", "energy_outage", ax=axes[2]).set_xlabel("SNR (dB)")
    plot(splits, "power_split", against="harvested", scenario="Perfect CSI", ax=axes[3])
    for name in names:
        plt.figure(name).savefig(f"results/paper/{name}.pdf")


if __name__ == "__main__":
    main()
