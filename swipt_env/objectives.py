"""Each objective's episode score and per-frame reward, and the other named rewards."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from swipt_env.jit.decorators import jit_kernel
from swipt_env.utils.errors import SwiptError, validate_name
from swipt_env.utils.types import Float64Array, Record

MIN_AVERAGE_RATE = 1e-6  # bit/s/Hz; the lower bound of a user's moving average
_RATE_EPSILON = 1e-3  # ε in bit/s/Hz, which keeps a starved user's logarithm finite


@dataclass
class EpisodeTotals:
    """The sums over an episode, from which its scores are computed.

    Attributes:
        frame_count: The number of frames.
        sums: The sum of the reward and of each numeric key of `info`; (K,) for a per-user key.
        packets_due: With deadlines, the number of packets that were due within the episode.
    """

    frame_count: int = 0
    sums: dict[str, Any] = field(default_factory=dict)
    packets_due: float = 0.0

    def get_mean(self, key: str) -> Any:
        """Return the mean of `info[key]` over the frames."""
        return self.sums[key] / self.frame_count


class Objective(NamedTuple):
    """The score of an episode, and its display.

    Attributes:
        label: The name in tables and on axes.
        unit: The unit of the displayed score.
        compute_score: Returns the score, or NaN if it is undefined for the episode.
        display_factor: Converts the score, as files store it, to `unit`.
        sign: 1 if the score is maximised, and -1 if it is minimised.
        required_field: A field that the scenario must set for it to have this score.
    """

    label: str
    unit: str
    compute_score: Callable[[EpisodeTotals], float]
    display_factor: float = 1.0
    sign: int = 1
    required_field: str | None = None

    @property
    def heading(self) -> str:
        """The label with its unit."""
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def is_applicable(self, scenario: Any) -> bool:
        """Return whether the scenario's episodes have this score."""
        return self.required_field is None or getattr(scenario, self.required_field) is not None


def compute_geometric_mean_rate(mean_rates: Float64Array) -> float:
    """Return K (exp(mean ln(r + ε)) - ε) for (K,) rates r. For equal rates it is the sum rate."""
    logarithms = np.log1p(mean_rates / _RATE_EPSILON)
    return float(len(mean_rates) * _RATE_EPSILON * np.expm1(logarithms.mean()))


def _compute_on_time_fraction(totals: EpisodeTotals) -> float:
    return totals.sums["on_time"].sum() / totals.packets_due if totals.packets_due else math.nan


OBJECTIVES = {
    "sum_rate": Objective("Sum rate", "bit/s/Hz", lambda totals: totals.get_mean("sum_rate")),
    "fair": Objective(
        "Geometric-mean rate",
        "bit/s/Hz",
        lambda totals: compute_geometric_mean_rate(totals.get_mean("rates")),
    ),
    "on_time": Objective(
        "On time", "%", _compute_on_time_fraction, display_factor=100.0, required_field="deadline"
    ),
}
# It replaces the scenario's objective if a wrapper changes the reward.
REWARD_OBJECTIVE = Objective("Reward", "per frame", lambda totals: totals.get_mean("reward"))


# The values of `constants.objective`.
SUM_RATE, FAIR, ON_TIME = map(list(OBJECTIVES).index, ("sum_rate", "fair", "on_time"))


@jit_kernel
def compute_user_reward(constants: Record, user: Record, user_count: int) -> float:
    """Return a user's term of the frame's reward, before its averages are updated.

    The rewards of an episode sum to an increasing function of its score. Under FAIR, the term is
    the change in ln(r + ε) / K, where r is the user's cumulative rate over `n_frames` or, in a
    continuing task, its moving average.
    """
    if constants.objective == ON_TIME:
        return user.on_time
    if constants.objective != FAIR:
        return user.rates
    if constants.n_frames < math.inf:
        offset = _RATE_EPSILON * constants.n_frames
        return math.log1p(user.rates / (user.rate_sum + offset)) / user_count
    next_average = compute_next_average(constants, user, user.rates)
    return (
        math.log((next_average + _RATE_EPSILON) / (user.average_rate + _RATE_EPSILON)) / user_count
    )


@jit_kernel
def compute_next_average(constants: Record, user: Record, rate: float) -> float:
    """Return the user's moving average rate after a frame at `rate`."""
    decayed_average = (1.0 - 1.0 / constants.pf_window) * user.average_rate
    return max(decayed_average + rate / constants.pf_window, MIN_AVERAGE_RATE)


RewardFunction = Callable[[Any], Any]  # of an `Outcome`


def get_objective_reward(outcome: Any) -> Any:
    """Return the default reward, whose sum is an increasing function of the objective's score."""
    return outcome.reward


def _get_sum_rate(outcome: Any) -> Any:
    return outcome.sum_rate


def _compute_weighted_sum_rate(outcome: Any) -> Any:
    max_weight = outcome.weights.max(axis=-1)  # 0 if the weights are queues, and all are empty
    return (outcome.weights * outcome.rates).sum(axis=-1) / np.where(max_weight > 0, max_weight, 1)


def _compute_mean_log_rate(outcome: Any) -> Any:
    return np.log(outcome.average_rate).mean(axis=-1)


# These also take a batch of outcomes.
NAMED_REWARDS: dict[str, RewardFunction] = {
    "sum_rate": _get_sum_rate,
    "weighted_sum_rate": _compute_weighted_sum_rate,
    "proportional_fair": _compute_mean_log_rate,
}


def select_reward_function(reward: str | RewardFunction | None, objective: str) -> RewardFunction:
    """Return the reward function for an environment's `reward` argument.

    Args:
        reward: A function, a key of `NAMED_REWARDS`, or None for the objective's reward.
        objective: The scenario's objective, whose name `reward` may also be.

    Raises:
        SwiptError: If `reward` is any other value.
    """
    if callable(reward):
        return reward
    if reward is None or reward == objective:
        return get_objective_reward
    if str(reward) in OBJECTIVES.keys() - NAMED_REWARDS:
        raise SwiptError(
            f"reward={reward!r} is the reward of another objective: set objective={reward!r}."
        )
    validate_name("reward", reward, NAMED_REWARDS)
    return NAMED_REWARDS[reward]
