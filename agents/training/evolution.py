"""Training the candidate scorer by evolution strategies, on the objective itself.

Each trial evaluates an antithetic pair of perturbations on one scenario and seed. The channels
cancel in the ratio of the two scores, which leaves the slope in that direction. No discount or
surrogate reward is involved, so a gain that comes hundreds of frames later still counts.
"""

from typing import Any

import numpy as np

from agents.candidates.feature_table import CONTEXT_FEATURES, WEIGHTED_FEATURES
from agents.candidates.scheduler import (
    CandidateScheduler,
    decode_weight_matrix,
    encode_weight_matrix,
)
from agents.storage import Weights
from agents.training.scenario_sampler import ScenarioSampler
from agents.training.validation import MapFunction, evaluate_policy, get_training_objective
from swipt_env import Scenario
from swipt_env.experiment.rollout import get_frame_limit
from swipt_env.scenarios.schema import get_scenario

TRIALS_PER_GENERATION = 26
_PERTURBATIONS = np.array([feature.perturbation for feature in WEIGHTED_FEATURES.values()])
_LEARNING_RATE = 0.45  # perturbations moved per % of slope
_CONTEXT_RATE_FACTOR = 0.7  # on that rate, for a weight's dependence on the context
_MAX_SLOPE = 1.5  # %, so that one outlier does not dominate a generation
_AVERAGING_FRACTION = 0.25  # of the generations so far, over which the weights are averaged


class EvolutionLearner:
    """The weight matrix and its running average. A resumed run equals an uninterrupted one.

    Args:
        sampler: The scenarios to train on.
        weight_matrix: The initial (context, feature) weights.
        first_seed: The seed from which the training episodes count.
        budget: The steps after which a generation is truncated.
        map_function: Runs the trials.
    """

    steps_per_validation_frame = 0
    num_timesteps = 0

    def __init__(
        self,
        sampler: ScenarioSampler,
        weight_matrix: np.ndarray,
        first_seed: int,
        budget: int,
        map_function: MapFunction = map,
    ) -> None:
        self._sampler = sampler
        self._first_seed = first_seed
        self._budget = budget
        self._map = map_function
        self._trial_count = 0
        self.weight_matrix = weight_matrix.astype(np.float64)
        self._average = self.weight_matrix.copy()

    def update(self) -> None:
        """Run one generation."""
        trials: list[tuple[np.ndarray, Scenario, int]] = []
        while len(trials) < TRIALS_PER_GENERATION and self.num_timesteps < self._budget:
            rng = np.random.default_rng([self._first_seed, self._trial_count])
            scenario = get_scenario(self._sampler.sample_low_cost(self._trial_count, rng))
            perturbation = _PERTURBATIONS * rng.choice([-1, 1], len(WEIGHTED_FEATURES))
            self._trial_count += 1
            self.num_timesteps += 2 * get_frame_limit(scenario)
            trials.append((perturbation, scenario, self._first_seed + self._trial_count))
        perturbations, scenarios, seeds = zip(*trials, strict=True)
        matrices = [self.weight_matrix] * len(trials)
        results = self._map(_estimate_slope, matrices, perturbations, scenarios, seeds)
        slopes, contexts = map(np.array, zip(*results, strict=True))
        self.weight_matrix += _compute_update(slopes, contexts, np.array(perturbations))
        window = 1 + _AVERAGING_FRACTION * (self._trial_count // TRIALS_PER_GENERATION)
        self._average += (self.weight_matrix - self._average) / window

    def get_weights(self) -> Weights:
        return encode_weight_matrix(self._average.astype(np.float32))

    def get_parameters(self) -> dict[str, Any]:
        state = {"average": self._average, "trials": self._trial_count}
        return encode_weight_matrix(self.weight_matrix) | state

    def set_parameters(self, parameters: Any, /) -> None:
        self.weight_matrix[:] = decode_weight_matrix(parameters)
        self._average[:] = decode_weight_matrix(parameters | {"gates": parameters["average"]})
        self._trial_count = parameters["trials"]


def _estimate_slope(
    weight_matrix: np.ndarray, perturbation: np.ndarray, scenario: Scenario, seed: int
) -> tuple[float, np.ndarray]:
    """Return half of the relative difference of the two scores, in %, and the mean context."""
    change = np.outer(np.arange(len(weight_matrix)) == 0, perturbation)
    contexts = []

    def compute_score(matrix: np.ndarray) -> float:
        scheduler = CandidateScheduler(scenario, matrix)

        def select_action(obs: Any) -> np.ndarray:
            action = scheduler(obs)
            contexts.append(scheduler.search.context.copy())
            return action

        return evaluate_policy(select_action, scenario, seed) + 1e-9

    ratio = compute_score(weight_matrix + change) / compute_score(weight_matrix - change)
    slope = 50 * get_training_objective(scenario).sign * float(np.log(ratio))
    return slope, np.mean(contexts, axis=0, dtype=float)


def _compute_update(
    slopes: np.ndarray, contexts: np.ndarray, perturbations: np.ndarray
) -> np.ndarray:
    """Return the matrix's update from arrays of (trials,), (trials, context), (trials, features).

    Only the weights' constant parts are perturbed. A scenario's context hardly changes, so the
    chain rule gives the slopes of the other parts, without the noise of perturbing them.
    """
    clipped_slopes = np.clip(slopes, -_MAX_SLOPE, _MAX_SLOPE)[:, None]
    updates = _LEARNING_RATE / TRIALS_PER_GENERATION * clipped_slopes * perturbations
    # "revising" is excluded, because it varies within a frame.
    frame_contexts = contexts * [name != "revising" for name in CONTEXT_FEATURES]
    mean = frame_contexts.mean(axis=0)
    change = _CONTEXT_RATE_FACTOR * (frame_contexts - mean).T @ updates
    change[0] = updates.sum(axis=0) - mean @ change
    return change
