"""`TrainingRun`: the training loop, with its validations, best policy and checkpoints."""

import contextlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import safetensors.numpy
import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from torch.utils.tensorboard import SummaryWriter

from agents.loading import make_scheduler
from agents.neural.decoding import FeatureNames
from agents.storage import (
    CHECKPOINT_FILENAME,
    CHECKPOINT_FORMAT,
    CHECKPOINT_VERSION,
    StoredPolicy,
    Weights,
    compute_checkpoint_digest,
    read_checkpoint,
    record_finished,
    save_later_weights,
    save_policy,
    validate_finite,
)
from agents.training.config import TrainConfig
from agents.training.scenario_sampler import ScenarioSampler
from agents.training.validation import Validator
from swipt_env import __version__
from swipt_env.utils.io import wrap_read_errors, write_atomically

_MAX_VALIDATIONS = 12  # after the initial one
_CHECKPOINT_INTERVAL_SECONDS = 30.0
# The look-ahead uses the latest weights that lack less than this fraction of the best one's gain.
_LOOKAHEAD_TOLERANCE = 0.1
_MAX_REWARD_POINTS = 500  # of the reward curve, which every checkpoint holds
# Called with the best score between updates. If it returns True, training stops.
ProgressCallback = Callable[[float], bool]


class Learner(Protocol):
    """A training algorithm and its state.

    Attributes:
        num_timesteps: The steps trained so far.
        steps_per_validation_frame: The minimum ratio of training steps to validation frames.
    """

    num_timesteps: int
    steps_per_validation_frame: int

    def update(self) -> None:
        """Collect one batch of experience, and update the weights."""

    def get_weights(self) -> Weights:
        """Return a copy of the weights, as a policy directory stores them."""

    def get_parameters(self) -> dict[str, Any]:
        """Return the state for a checkpoint, as nested dictionaries of arrays or tensors."""

    def set_parameters(self, parameters: Any, /) -> None:
        """Restore the result of `get_parameters`, whose tensors have become arrays."""


@dataclass
class TrainingRun:
    """A run's directory and configuration, with the objects that the configuration describes.

    Attributes:
        network: The user's class, or None for the built-in one.
        feature_names: Of the neural scheduler, by feature table.
        start_weights: Of the policy that a new run fine-tunes.
        device: The torch device of the network. No file records it.
    """

    directory: Path
    config: TrainConfig
    sampler: ScenarioSampler
    network: type | None
    feature_names: FeatureNames
    start_weights: Weights | None
    device: str | torch.device

    def train(
        self, learner: Learner, validator: Validator, report_progress: ProgressCallback
    ) -> None:
        """Restore any checkpoint, and train until the budget is reached or a stop is requested."""
        config = self.config
        if (self.directory / CHECKPOINT_FILENAME).exists():
            with wrap_read_errors(self.directory / CHECKPOINT_FILENAME):
                learner.set_parameters(read_checkpoint(self.directory)["parameters"])
        learner.num_timesteps = config.steps
        self._save_checkpoint(learner)
        if report_progress(config.best_score):
            return
        interval = config.budget / _MAX_VALIDATIONS
        interval = max(interval, learner.steps_per_validation_frame * validator.frame_count)
        self.logger = _open_tensorboard(str(self.directory / "tensorboard"), config.steps)
        with contextlib.closing(self.logger):
            while True:
                last_step = config.history[-1][0] if config.history else -np.inf
                # Also validate when imitation ends, so that the curve shows what it achieved.
                milestone = config.imitate if last_step < config.imitate else np.inf
                next_step = min(last_step + interval, milestone, config.budget)
                is_due = config.steps >= next_step and config.steps > last_step
                if is_due:
                    self._run_validation(learner, validator)
                is_last = report_progress(config.best_score) or config.steps >= config.budget
                if is_due or is_last or time.monotonic() > self._checkpoint_deadline:
                    self._save_checkpoint(learner)
                if is_last:
                    break
                learner.update()
                config.steps = learner.num_timesteps
                self._validate_finite(learner.get_weights())
            self.logger.dump(config.steps)

    def record_rewards(self, steps: int, rewards: list[float]) -> None:
        """If a point of the reward curve is due at `steps`, add the mean and clear `rewards`."""
        curve = self.config.rewards
        if steps >= (curve[-1][0] if curve else 0) + self.config.budget / _MAX_REWARD_POINTS:
            curve.append((steps, float(np.mean(rewards))))
            rewards.clear()
            self.logger.record("rollout/reward", curve[-1][1])
            self.logger.dump(steps)

    def _validate_finite(self, arrays: Weights) -> None:
        validate_finite(
            arrays,
            f"{self.directory}: training reached NaN or infinity by step {self.config.steps:,}, "
            "and stopped. The directory keeps the best policy and the last checkpoint from before "
            "that.",
        )

    def _run_validation(self, learner: Learner, validator: Validator) -> None:
        config = self.config
        weights = learner.get_weights()
        policy = StoredPolicy(
            self.directory, config.algorithm, {}, "", weights, config.network_options, self.network
        )
        score = validator(partial(make_scheduler, policy))
        shortfall = config.objective.sign * (config.best_score - score)
        if shortfall < 0:
            versions = {name: version(name) for name in ("stable-baselines3", "torch")}
            description = config.to_dict() | {"finished": False, "validation_score": score}
            description["versions"] = {"swipt-env": __version__} | versions
            del description["history"], description["rewards"]
            save_policy(self.directory, weights, description)
        elif shortfall < _LOOKAHEAD_TOLERANCE * abs(config.best_score - config.history[0][1]):
            save_later_weights(self.directory, weights)
        config.history.append((config.steps, score))
        self.logger.record("validation/score", score)
        self.logger.dump(config.steps)

    def _save_checkpoint(self, learner: Learner) -> None:
        arrays: Weights = {}

        def encode_parameters(value: Any) -> Any:
            if isinstance(value, torch.Tensor | np.ndarray):
                name = str(len(arrays))
                arrays[name] = torch.as_tensor(value).numpy(force=True).copy()
                return {"tensor": name}
            if isinstance(value, dict):  # as pairs, since an optimiser's keys are integers
                return {"pairs": [[key, encode_parameters(item)] for key, item in value.items()]}
            return value.item() if isinstance(value, np.generic) else value

        document = {
            "format": CHECKPOINT_FORMAT,
            "format_version": CHECKPOINT_VERSION,
            "progress": self.config.to_dict(),
            "parameters": encode_parameters(learner.get_parameters()),
        }
        self._validate_finite(arrays)
        text = json.dumps(document)
        metadata = {"json": text, "sha256": compute_checkpoint_digest(text, arrays)}
        write_atomically(
            self.directory / CHECKPOINT_FILENAME, safetensors.numpy.save(arrays, metadata)
        )
        record_finished(self.directory, self.config.finished)
        self._checkpoint_deadline = time.monotonic() + _CHECKPOINT_INTERVAL_SECONDS


def _open_tensorboard(directory: str, steps: int) -> Logger:
    """Open a log that drops what a killed run wrote after its last checkpoint, at `steps`."""
    output = TensorBoardOutputFormat(directory)
    if steps:
        output.writer.close()
        output.writer = SummaryWriter(directory, purge_step=steps + 1)
    return Logger(directory, [output])
