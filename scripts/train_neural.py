"""Train the shipped `neural` and its look-ahead function: python scripts/train_neural.py --help.

Worker processes collect rollouts on the scenarios of neural_scenarios.py, while this process
updates the network by PPO's clipped loss, on the CPU or on a GPU.

The processes are not synchronised, so no two runs give the same weights. The output is a trained
directory, with `state.pt` for --from, and the scores in `validation.csv`.
"""

import argparse
import itertools
import json
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from neural_learner import STORED_LOGIT_FACTOR, WIDTH, Learner, make_optimizers, scale_logits
from neural_rollouts import RolloutDataset, unpack_arrays
from neural_scenarios import make_validation_scenarios
from torch import nn
from torch.utils.data import DataLoader

import baselines
from agents.neural.decoding import FeatureNames, list_feature_names
from agents.neural.features import SIZE_DEPENDENT
from agents.neural.inference import LookaheadScheduler, NeuralScheduler
from agents.seeds import VALIDATION_SEEDS
from agents.storage import Weights, read_policy, save_policy
from agents.training.scenario_sampler import load_suite_scenarios
from agents.training.validation import evaluate_factory
from swipt_env import __version__
from swipt_env.experiment.executor import create_process_pool

MAX_GRADIENT_NORM = 1  # of each network, summed over an update's rollouts
WARMUP_UPDATES = 100
CHECKPOINT_INTERVAL = 200  # updates


def train(learner: Learner, names: FeatureNames, options: argparse.Namespace) -> Iterator[int]:
    """Update `learner` until a limit, and yield the number of samples at each checkpoint."""
    dataset = RolloutDataset(learner.network, names, options.seed)
    loader = DataLoader(
        dataset,
        batch_size=None,
        num_workers=options.workers,
        prefetch_factor=max(6 // options.workers, 2),
        in_order=False,
        pin_memory=options.device != "cpu",
        multiprocessing_context="fork",
    )
    stream = iter(loader)
    optimizers = make_optimizers(learner.to(options.device))
    sample_count = 0
    start_time = time.monotonic()
    for update in itertools.count(1):
        minutes = (time.monotonic() - start_time) / 60
        remaining = 1 - max(minutes / options.minutes, sample_count / options.steps)
        if remaining <= 0:
            break
        learner.zero_grad()
        entropy_weight = options.entropy * (1 + 2 * remaining)
        for buffer, layout in itertools.islice(stream, options.rollouts):
            rollout = unpack_arrays(buffer.to(options.device, non_blocking=True), layout)
            sample_count += rollout["advantages"].numel()
            loss, entropy = learner.compute_policy_loss(rollout)
            (loss - entropy_weight * entropy + learner.compute_lookahead_loss(rollout)).backward()
        for module in learner.children():
            nn.utils.clip_grad_norm_(module.parameters(), MAX_GRADIENT_NORM)
        rate_factor = min(update / WARMUP_UPDATES, 1, 1.3 * remaining + 0.01)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = rate_factor * options.learning_rate
            optimizer.step()
        dataset.network.load_state_dict(learner.network.state_dict())
        if update % CHECKPOINT_INTERVAL == 0:
            print(f"{minutes:.1f} min: {update:,} updates, {sample_count:,} samples", flush=True)
            yield sample_count
    yield sample_count


def validate(weights: Weights, sample_count: int, worker_count: int) -> pd.DataFrame:
    """Return each validation scenario's scores, as percentages of `energy-aware`'s."""
    scenarios = make_validation_scenarios(sample_count)
    factories = {
        "look-ahead": partial(LookaheadScheduler, weights=weights, lookahead=16),
        "alone": partial(NeuralScheduler, weights=weights),
        "energy-aware": partial(baselines.make, "energy-aware"),
    }
    jobs = itertools.product(factories.values(), scenarios.values(), VALIDATION_SEEDS[:1])
    with create_process_pool(worker_count) as pool:
        futures = [pool.submit(evaluate_factory, *job) for job in jobs]
        scores = np.reshape([future.result() for future in futures], (len(factories), -1))
    table = pd.DataFrame(scores.T, list(scenarios), list(factories))
    table[["look-ahead", "alone"]] *= 100 / table[["energy-aware"]].clip(lower=1e-9).to_numpy()
    return table


def parse_options() -> argparse.Namespace:
    """Parse the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output_directory", type=Path)
    parser.add_argument("--from", dest="start", type=Path, help="a trained directory to continue")
    parser.add_argument("--steps", type=int, default=10**9, help="the limit in samples")
    parser.add_argument("--minutes", type=float, default=60, help="the limit in time")
    parser.add_argument("--workers", type=int, default=1, help="processes that collect rollouts")
    parser.add_argument("--device", default="cpu", help="of the updates, such as cuda")
    parser.add_argument("--rollouts", type=int, default=8, help="in each update")
    parser.add_argument("--learning-rate", type=float, default=2e-3, help="the maximum")
    parser.add_argument("--entropy", type=float, default=0.02, help="the bonus's final weight")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validation-samples", type=int, default=40, help="0 for no validation")
    return parser.parse_args()


def main() -> None:
    """Train, write the trained directory, and validate it."""
    options = parse_options()
    options.output_directory.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # about unusual scenarios
    torch.manual_seed(options.seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    names = {
        table: [name for name in columns if name not in SIZE_DEPENDENT]
        for table, columns in list_feature_names(()).items()
    }
    learner = Learner(names)
    history: dict[str, Any] = {"from": None, "steps": 0, "commands": []}
    if options.start and (options.start / "state.pt").exists():
        learner.load_state_dict(torch.load(options.start / "state.pt", "cpu"))
        history = json.loads((options.start / "policy.json").read_text())
    elif options.start:
        stored = read_policy(options.start)
        learner.load_network(stored.weights)
        history["from"] = stored.sha256
    first_task, *other_tasks = (task.to_dict() for task in load_suite_scenarios())
    description = {
        "algorithm": "neural",
        "seed": options.seed,
        "from": history["from"],
        "finished": True,
        "commands": [*history["commands"], shlex.join(["python", *sys.argv])],
        "versions": {"swipt-env": __version__, "torch": version("torch")},
        "network": None,
        "network_options": {"width": WIDTH},
        "varied": True,
        "scenario": first_task,
        "other_scenarios": other_tasks,
    }
    for sample_count in train(learner, names, options):
        description["steps"] = history["steps"] + sample_count
        weights = scale_logits(learner.get_weights(), STORED_LOGIT_FACTOR)
        save_policy(options.output_directory, weights, description)
        torch.save(learner.state_dict(), options.output_directory / "state.pt")
    if options.validation_samples:
        table = validate(weights, options.validation_samples, options.workers)
        table.to_csv(options.output_directory / "validation.csv")
        is_sample = table.index.str.startswith("sample")
        print(table[~is_sample].round(1))
        print(table[is_sample].quantile([0, 0.1, 0.25, 0.5]).round(1))


if __name__ == "__main__":
    main()
