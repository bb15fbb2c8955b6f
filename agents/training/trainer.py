"""`train`: the directories of a request's runs, and starting, stopping and resuming them."""

import contextlib
import os
import re
import signal
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from agents.neural.ppo import validate_device
from agents.storage import CHECKPOINT_FILENAME, read_checkpoint
from agents.training.preparation import prepare_run
from agents.training.workers import train_runs
from swipt_env import Scenario, SwiptError
from swipt_env.experiment.env_factory import EnvSource, EnvSourceLike
from swipt_env.experiment.run_directory import lock_directory
from swipt_env.scenarios.schema import get_scenario
from swipt_env.suites.suite_2 import TASKS
from swipt_env.utils.errors import validate_int

_MAX_THREADS = 1024
_MAX_RUNS = 100


@dataclass(frozen=True)
class TrainingResult:
    """A run's state when `train` returned.

    Attributes:
        scenario: The training scenario, or the first of several.
        history: (steps, validation score) pairs. The score is the objective's or a function's
            reward per frame; if `is_mixed`, its mean in % of `energy-aware`'s.
        env_source: That scenario, or the environment function that wraps it.
    """

    directory: Path
    scenario: Scenario
    steps: int
    finished: bool
    history: list[tuple[int, float]]
    is_mixed: bool
    env_source: EnvSource


def train(
    folder: str | os.PathLike[str],
    scenario: EnvSourceLike | Sequence[EnvSourceLike] | None = None,
    *,
    algorithm: str | None = None,
    steps: int | None = None,
    seed: int | None = None,
    threads: int = 1,
    resume: bool = False,
    command: str | None = None,
    on_progress: Callable[[int, int, float], None] | None = None,
    start: str | os.PathLike[str] | None = None,
    imitate: int | None = None,
    network: type | None = None,
    options: Mapping[str, Any] | None = None,
    runs: int | None = None,
    device: str | torch.device = "cpu",
) -> Any:
    """Train a scheduler, and keep the best one in `folder` for `agents.load`.

    Ctrl-C writes a checkpoint for each run, and returns unfinished results.

    Args:
        folder: The output directory. New or empty, unless resuming.
        scenario: A name, a file, a `Scenario` or a function that makes an environment; or a list of
            them; or "suite-1", for scenarios drawn around its training tasks; or "suite-2", for a
            run on each of its tasks, in TASK/seed-N. The default is "calibrated".
        algorithm: "neural", the default, or "candidates".
        steps: The budget in frames, which is rounded up to a whole update. The default is 300,000,
            or for "candidates" a million.
        seed: For the network, its exploration and the training episodes. The default is 0.
        threads: The number of cores. Each run uses one, but a "candidates" run can use them all.
        resume: Continue from the checkpoint, whose settings are then the defaults. Of those, only
            `steps` may change.
        command: Recorded with the policy.
        on_progress: Called with the steps so far, the budget and the best validation score.
        start: A trained policy to fine-tune: "neural", "learned" or a directory.
        imitate: For "neural", the number of initial steps in which it imitates "learned".
        network: For "neural", your subclass of `Network`. Pass it again to resume or to load.
        options: For "neural", PPO's settings, "n_envs" and the network's keywords, as in
            `{"gamma": 0.99, "width": 64}`.
        runs: Train that many seeds, counted from `seed`, in the directories seed-N.
        device: For "neural", the torch device that trains the network, as for `make_ppo`. The files
            do not depend on it, so a run may resume on another device.

    Returns:
        A `TrainingResult`, or a list of them if the directory holds runs in seed-N.

    Raises:
        SwiptError: If an argument is invalid or differs from a resumed run's, or the weights
            become NaN or infinite.
    """
    directory = Path(folder).expanduser()
    threads = validate_int("threads", threads, 1, _MAX_THREADS)
    validate_device(device)
    if network is not None and not (
        isinstance(network, type) and issubclass(network, torch.nn.Module)
    ):
        raise SwiptError(f"network must be a subclass of agents.Network, got {network!r}.")
    if not isinstance(options, Mapping | None):
        raise SwiptError(f"options must be a dictionary, got {options!r}.")
    sources: list[Any] | None
    if isinstance(scenario, Iterable) and not isinstance(scenario, str | Scenario):
        sources = list(scenario)
    else:
        sources = None if scenario is None else [scenario]
    requests = _list_runs(directory, sources, seed, runs, resume)
    if not resume:
        _validate_restartable(directory, requests)

    arguments = {"algorithm": algorithm, "budget": steps, "imitate": imitate}
    with contextlib.ExitStack() as stack:
        training_runs = []
        for path, (run_sources, run_seed) in requests.items():
            if resume:
                stack.enter_context(lock_directory(path, CHECKPOINT_FILENAME))
            settings = arguments | {"seed": run_seed}
            run = prepare_run(
                path, run_sources, settings, network, options or {}, start, resume, device
            )
            run.config.commands.append(command)
            training_runs.append(run)
        interrupt = threading.Event()  # set by Ctrl-C, so that training stops between updates
        if threading.current_thread() is threading.main_thread():
            previous_handler = signal.signal(signal.SIGINT, lambda *_: interrupt.set())
            stack.callback(signal.signal, signal.SIGINT, previous_handler)
        if not resume:  # only now, so that invalid input creates no directory
            for path in requests:
                stack.enter_context(lock_directory(path, CHECKPOINT_FILENAME))
            _validate_restartable(directory, requests)  # another process may have trained here
            for path in requests:
                (path / CHECKPOINT_FILENAME).unlink(missing_ok=True)

        def report_progress(best_score: float) -> bool:
            if on_progress is not None and np.isfinite(best_score):
                total_steps = sum(run.config.steps for run in training_runs)
                total_budget = sum(run.config.budget for run in training_runs)
                on_progress(total_steps, total_budget, best_score)
            return interrupt.is_set()

        train_runs(training_runs, threads, report_progress)
    results = [
        TrainingResult(
            run.directory,
            get_scenario(run.sampler.base_sources[0]),
            run.config.steps,
            run.config.finished,
            run.config.history,
            run.sampler.is_mixed,
            run.sampler.base_sources[0],
        )
        for run in training_runs
    ]
    return results[0] if directory in requests else results


def find_run_directories(directory: Path) -> list[Path]:
    """Return the subdirectories seed-N or TASK/seed-N, in order."""
    paths = [*directory.glob("seed-*/")] or [*directory.glob("*/seed-*/")]
    paths = [path for path in paths if re.fullmatch(r"seed-\d+", path.name)]
    return sorted(paths, key=lambda path: (path.parent, _parse_seed(path)))


def _parse_seed(run_directory: Path) -> int:
    return int(run_directory.name.removeprefix("seed-"))


def _list_runs(
    directory: Path, sources: list[Any] | None, seed: int | None, runs: int | None, resume: bool
) -> dict[Path, tuple[list[Any] | None, int | None]]:
    """Return each run's scenarios and seed by its directory. A single run's is `directory`."""
    is_suite = sources == ["suite-2"]
    paths = find_run_directories(directory) if resume else []
    for path in paths or [directory]:
        if resume and not (path / CHECKPOINT_FILENAME).is_file():
            raise SwiptError(
                f"{path} has no {CHECKPOINT_FILENAME} to resume from. Start without --resume."
            )
    if paths:
        seeds = sorted({_parse_seed(path) for path in paths})
        if runs not in (None, len(seeds)) or seed not in (None, seeds[0]):
            raise SwiptError(f"{directory} was started with runs={len(seeds)} and seed={seeds[0]}.")
    elif runs is None and not is_suite:
        return {directory: (sources, seed)}
    elif resume:
        raise SwiptError(f"{directory} holds a single run. To resume it, omit --runs.")
    else:
        first_seed = validate_int("seed", 0 if seed is None else seed, 0)
        run_count = validate_int("runs", 1 if runs is None else runs, 1, _MAX_RUNS)
        parents = [directory / Path(task).name for task in TASKS] if is_suite else [directory]
        paths = [parent / f"seed-{first_seed + n}" for parent in parents for n in range(run_count)]
    return {
        path: ([f"suite-2/{path.parent.name}"] if is_suite else sources, _parse_seed(path))
        for path in paths
    }


def _validate_restartable(directory: Path, run_directories: Iterable[Path]) -> None:
    """Raise unless `directory` is new, empty, or was killed while these runs were being created."""

    def is_unstarted(path: Path) -> bool:
        if path.name == CHECKPOINT_FILENAME and path.parent in run_directories:
            return not read_checkpoint(path.parent)["progress"]["history"]
        is_requested = any(run.is_relative_to(path) for run in run_directories)
        return is_requested and all(map(is_unstarted, path.glob("[!.]*")))

    if not is_unstarted(directory):
        raise SwiptError(f"{directory} is not empty. Pass --resume, or choose another directory.")
