"""Scoring a policy during training, as a benchmark does, but on the validation seeds."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

import baselines
from agents.seeds import VALIDATION_SEEDS
from agents.training.scenario_sampler import ScenarioSampler
from swipt_env import Scenario
from swipt_env.experiment.env_factory import EnvSource, make_source_env
from swipt_env.experiment.rollout import get_frame_limit, run_episode
from swipt_env.objectives import OBJECTIVES, REWARD_OBJECTIVE, Objective
from swipt_env.scenarios.schema import get_scenario

PolicyFactory = Callable[[EnvSource], Any]
MapFunction = Callable[..., Iterator[Any]]  # `map`, or an executor's


def get_training_objective(source: EnvSource) -> Objective:
    """Return what training optimises. For a user's environment, that is its reward."""
    return OBJECTIVES[source.objective] if isinstance(source, Scenario) else REWARD_OBJECTIVE


def evaluate_policy(policy: Any, source: EnvSource, seed: int) -> float:
    """Return one episode's score in display units; 0 if it is too short to have one."""
    objective = get_training_objective(source)
    with contextlib.closing(make_source_env(source)) as env:
        score = objective.compute_score(run_episode(env, policy, seed))
    return float(np.nan_to_num(objective.display_factor * score))


def evaluate_factory(factory: PolicyFactory, source: EnvSource, seed: int) -> float:
    """Return the `evaluate_policy` score of a new policy."""
    return evaluate_policy(factory(source), source, seed)


class Validator:
    """The episodes that select a run's best policy. Call it with a policy's factory.

    Attributes:
        frame_count: The total over those episodes.
    """

    def __init__(self, sampler: ScenarioSampler, map_function: MapFunction = map) -> None:
        rng = np.random.default_rng(VALIDATION_SEEDS[0])
        self._seeds = [seed for seed in VALIDATION_SEEDS for _ in sampler.base_sources]
        self._sources = [sampler.sample(index, rng) for index in range(len(self._seeds))]
        self._is_mixed = sampler.is_mixed
        self._map = map_function
        self.frame_count = sum(get_frame_limit(get_scenario(source)) for source in self._sources)

    def __call__(self, factory: PolicyFactory) -> float:
        """Return the mean score or, on several scenarios, the mean in % of `energy-aware`'s.

        Scores above 200% are compressed to at most 400%, so no scenario dominates the mean.
        """
        scores = self._compute_scores(factory)
        if not self._is_mixed:
            return float(scores.mean())
        signs = [get_training_objective(source).sign for source in self._sources]
        gains = (scores - self._reference_scores) * signs
        magnitudes = np.abs(self._reference_scores)
        scales = np.maximum(magnitudes, (magnitudes + np.abs(scores)) / 3)
        return float(100 + 100 * np.mean(gains / np.where(scales > 0, scales, 1)))

    @cached_property
    def _reference_scores(self) -> np.ndarray:
        return self._compute_scores(partial(baselines.make, "energy-aware"))

    def _compute_scores(self, factory: PolicyFactory) -> np.ndarray:
        return np.array(
            [*self._map(partial(evaluate_factory, factory), self._sources, self._seeds)]
        )
