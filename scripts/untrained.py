"""Save the initial weights of `learned` and `neural`: python scripts/untrained.py DIRECTORY."""

import sys
from pathlib import Path

import agents
from agents.candidates.feature_table import make_initial_weight_matrix
from agents.candidates.scheduler import encode_weight_matrix
from agents.storage import save_policy

if __name__ == "__main__":
    output_directory = Path(sys.argv[1])
    network = agents.make_ppo("paper", seed=0).policy
    for name, algorithm, weights in (
        ("learned", "candidates", encode_weight_matrix(make_initial_weight_matrix())),
        ("neural", "neural", network.get_weights()),  # type: ignore[operator]
    ):
        save_policy(output_directory / name, weights, {"algorithm": algorithm, "scenario": {}})
