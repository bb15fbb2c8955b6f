"""Compare an attention network with the built-in one.

Run: python examples/own_network.py [STEPS] [RUNS]
On the command line, select it with --network examples/own_network.py:Attention.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from torch import Tensor, nn

import agents
import swipt_bench

SCENARIO = "small"


class Attention(agents.Network):
    """Adds self-attention over the users' embeddings. The scorers and the critic are unchanged."""

    def __init__(self, sizes: dict[str, int], width: int = 32, heads: int = 2) -> None:
        super().__init__(sizes, width)
        self.attention = nn.MultiheadAttention(width, heads, batch_first=True)

    def encode(self, users: Tensor) -> Tensor:
        embeddings = super().encode(users)  # (frames, users + 1, width)
        attended, _ = self.attention(embeddings, embeddings, embeddings, need_weights=False)
        return embeddings + attended


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 40_000
    run_count = int(sys.argv[2]) if len(sys.argv) > 2 else 3

    directories = {"attention": Path("runs/attention"), "built-in": Path("runs/built-in")}
    agents.train(directories["attention"], SCENARIO, network=Attention, steps=steps, runs=run_count)
    agents.train(directories["built-in"], SCENARIO, steps=steps, runs=run_count)

    policies: dict = {name: sorted(path.glob("seed-*")) for name, path in directories.items()}
    policies["energy-aware"] = "energy-aware"
    print(swipt_bench.benchmark(SCENARIO, policies, seeds=3, network=Attention))

    figure, axes = plt.subplots(figsize=(3.5, 2.8), layout="constrained")
    swipt_bench.plot_training(directories, ax=axes)
    figure.savefig("runs/learning-curves.png", dpi=200)
