"""Executing prepared runs, in this process or on a pool of workers."""

import contextlib
import pickle
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from agents.candidates.feature_table import make_initial_weight_matrix
from agents.candidates.scheduler import decode_weight_matrix
from agents.neural.network import limit_torch_threads
from agents.seeds import get_first_training_seed
from agents.training.config import TrainConfig
from agents.training.evolution import EvolutionLearner
from agents.training.ppo import PpoLearner
from agents.training.run import ProgressCallback, TrainingRun
from agents.training.validation import Validator
from swipt_env import SwiptError
from swipt_env.experiment.executor import create_process_pool, serialize_by_value

_POLL_SECONDS = 0.2
_STATUS_DTYPE = np.dtype(
    [("steps", np.int64), ("best_score", np.float64), ("stop", bool)], align=True
)


def train_runs(runs: list[TrainingRun], threads: int, report_progress: ProgressCallback) -> None:
    """Train on up to `threads` processes, until `report_progress(best_score)` returns True."""
    if len(runs) > 1:
        for run in runs:  # first record each run's settings and budget, so one resume covers all
            _train_run(run, 1, lambda _: True)
        if threads > 1:
            payloads = [serialize_by_value(run) for run in runs]
            if all(payloads):
                return _train_in_parallel(runs, payloads, threads, report_progress)
            warnings.warn(
                "Your code cannot be pickled, so the runs train sequentially.", stacklevel=3
            )
    for run in runs:
        _train_run(run, threads, report_progress)
        if not run.config.finished:
            break


def _train_in_parallel(
    runs: list[TrainingRun],
    payloads: list[Any],
    threads: int,
    report_progress: ProgressCallback,
) -> None:
    """Train each run on a worker. A memory-mapped file holds its progress and its stop flag."""
    with (
        tempfile.TemporaryDirectory() as temporary_directory,
        open_worker_pool(min(threads, len(runs)), runs[0].directory.parent) as pool,
    ):
        path = Path(temporary_directory, "status")
        status = np.memmap(path, _STATUS_DTYPE, "w+", shape=len(runs))
        status[:] = [(run.config.steps, run.config.best_score, False) for run in runs]
        futures = [
            pool.submit(_train_in_worker, payload, path, index)
            for index, payload in enumerate(payloads)
        ]
        while pending := [index for index, future in enumerate(futures) if not future.done()]:
            for run, steps in zip(runs, status["steps"].tolist(), strict=True):
                run.config.steps = steps
            has_failed = any(future.done() and future.exception() for future in futures)
            status["stop"] = report_progress(float(status["best_score"][pending[0]])) or has_failed
            time.sleep(_POLL_SECONDS)
        for run, future in zip(runs, futures, strict=True):
            run.config = future.result()


def _train_in_worker(payload: bytes, status_path: Path, index: int) -> TrainConfig:
    run = pickle.loads(payload)
    status = np.memmap(status_path, _STATUS_DTYPE)[index]

    def update_status(best_score: float) -> bool:
        status["steps"] = run.config.steps
        status["best_score"] = best_score
        return bool(status["stop"])

    if not status["stop"]:
        _train_run(run, 1, update_status)
    return run.config


def _train_run(run: TrainingRun, threads: int, report_progress: ProgressCallback) -> None:
    """Train one run. Only "candidates" gains from more than one core."""
    config = run.config
    map_function: Any = map
    learner: Any
    with contextlib.ExitStack() as stack:
        if config.algorithm == "neural":
            torch.set_flush_denormal(True)  # a confident policy's tiny gradients halve the speed
            stack.callback(torch.set_flush_denormal, False)
            stack.enter_context(limit_torch_threads())
            stack.enter_context(threadpool_limits(1, "blas"))
            learner = stack.enter_context(contextlib.closing(PpoLearner(run)))
        else:
            if threads > 1:
                map_function = stack.enter_context(open_worker_pool(threads, run.directory)).map
            matrix = (
                decode_weight_matrix(run.start_weights)
                if run.start_weights
                else make_initial_weight_matrix()
            )
            first_seed = get_first_training_seed(config.seed)
            learner = EvolutionLearner(run.sampler, matrix, first_seed, config.budget, map_function)
        run.train(learner, Validator(run.sampler, map_function), report_progress)


@contextlib.contextmanager
def open_worker_pool(process_count: int, directory: Path) -> Iterator[Any]:
    """Yield an executor whose workers ignore Ctrl-C. `directory` is for the error message."""
    pool = create_process_pool(process_count, ignore_interrupts=True)
    try:
        yield pool
    except BrokenExecutor:
        raise SwiptError(
            f"A training worker was killed, perhaps for lack of memory. {directory} has the last "
            "checkpoint: continue with --resume, and perhaps fewer --threads."
        ) from None
    finally:
        pool.shutdown(kill_workers=True)
