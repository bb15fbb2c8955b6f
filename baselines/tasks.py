"""A hand-designed policy for each task of suite-2, as the reference for learned schedulers.

All run the same greedy drift-plus-penalty search on the planner, and differ only in the utility of
a frame. The defaults are the options that scored best on the validation seeds.
"""

from dataclasses import InitVar, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from baselines.policy import Policy, compute_channel_gains
from swipt_env import Grouping, Observation, Outcome, Planner
from swipt_env.utils.types import Float64Array

_PRICE_DECAY_FRACTION = 0.1  # the final fraction of the episode, over which prices fall to zero
Grid = dict[str, tuple[float, ...]]
_ScoredGrouping = tuple[Grouping, float]  # with its utility


@dataclass(eq=False)
class OneStep(Policy):
    """Fills each slot with the user that most increases the frame's utility, data slots first.

    The utility is `compute_objective` plus each battery's change times its price, which rises as
    the battery empties. This base class is the policy for the task `split`.

    Args:
        env: A task of suite-2, whose observation has the keys that the policy reads.
        price: The price of a unit of energy in a half-full battery, in units of the objective.
        slope: The logarithm of the ratio of an empty battery's price to a full battery's.

    Attributes:
        grid: The values of each option that tuning tries.
        shortlist_size: The number of users that are tried for a slot.
    """

    env: InitVar[Any]
    price: float = 0.22
    slope: float = 2

    grid: ClassVar[Grid] = {"price": (0.15, 0.22, 0.33), "slope": (1, 2, 3)}
    shortlist_size = 12

    def __post_init__(self, env: Any) -> None:
        super().__init__(env)
        self.planner = Planner(env)

    def compute_rate_weights(self, state: Observation) -> Float64Array:
        """Return the (K,) weights of the users' rates."""
        return np.ones(self.scenario.n_users)

    def compute_objective(self, state: Observation, outcome: Outcome) -> Float64Array:
        """Return the (n,) utilities of a batch of n outcomes, without the energy term."""
        return outcome.rates @ self.compute_rate_weights(state)

    def compute_prices(self, state: Observation) -> Float64Array:
        """Return the (K,) prices of a unit of each user's energy."""
        decay = min((1 - state.progress) / _PRICE_DECAY_FRACTION, 1)
        return decay * self.price * np.exp(self.slope * (0.5 - state.charge))

    def decide(self, state: Observation) -> Grouping:
        prices = self.compute_prices(state)
        scored = []
        # A single user's high rate can cost more than it yields, so every group size is tried.
        for power in range(len(self.scenario.power_levels or [1])):
            scored.append(self._select_best(state, prices, [Grouping(power=power)]))
            for _ in range(self.scenario.max_info_users):
                scored.append(self._add_data_user(state, prices, scored[-1][0]))
        best, best_utility = max(scored, key=lambda pair: pair[1])
        for _ in best.info:  # reassign each slot, given the other slots' users
            others = replace(best, info=best.info[1:], splits=best.splits[1:])
            best, best_utility = self._add_data_user(state, prices, others, best.info[0])
        priorities = prices * compute_channel_gains(state) * (state.charge < 1)
        for _ in range(self.scenario.max_harvesters):
            users = self._make_shortlist(priorities, best)
            groupings = [replace(best, harvest=(*best.harvest, k)) for k in users]
            extended, utility = self._select_best(state, prices, groupings)
            if utility <= best_utility:
                break
            best = extended
            best_utility = utility
        return best

    def _add_data_user(
        self,
        state: Observation,
        prices: Float64Array,
        grouping: Grouping,
        incumbent: int | None = None,
    ) -> _ScoredGrouping:
        """Add the best user of the shortlist, which always includes `incumbent`."""
        rate_estimates = np.log1p(compute_channel_gains(state))
        priorities = self.compute_rate_weights(state) * rate_estimates * (0.1 + state.charge)
        if incumbent is not None:
            priorities[incumbent] = np.inf
        groupings = [
            replace(grouping, info=(*grouping.info, k), splits=(*grouping.splits, split))
            for k in self._make_shortlist(priorities, grouping)
            for split in range(len(self.scenario.split_levels or [0]))
        ]
        return self._select_best(state, prices, groupings)

    def _make_shortlist(self, priorities: Float64Array, grouping: Grouping) -> list[int]:
        order = np.argsort(-priorities, kind="stable").tolist()
        free_users = [k for k in order if k not in grouping.info + grouping.harvest]
        return free_users[: self.shortlist_size]

    def _select_best(
        self, state: Observation, prices: Float64Array, groupings: list[Grouping]
    ) -> _ScoredGrouping:
        outcome = self.planner.evaluate(state, groupings)
        energy_terms = (outcome.battery - state.battery) @ prices
        utilities = self.compute_objective(state, outcome) + energy_terms
        return groupings[utilities.argmax()], utilities.max()


@dataclass(eq=False)
class Age(OneStep):
    """Values resetting a user's age of information at (age + 1)^`urgency`, over the users' mean."""

    price: float = 0.15
    slope: float = 1.5
    urgency: float = 1

    grid: ClassVar[Grid] = {"price": (0.06, 0.1, 0.15), "slope": (1.5, 3), "urgency": (1, 2)}

    def __post_init__(self, env: Any) -> None:
        super().__post_init__(env)
        self._min_rate = env.get_wrapper_attr("rate")

    def compute_rate_weights(self, state: Observation) -> Float64Array:
        weights = (state.extras["age"] + 1.0) ** self.urgency
        return weights / weights.mean()

    def compute_objective(self, state: Observation, outcome: Outcome) -> Float64Array:
        return (outcome.rates >= self._min_rate) @ self.compute_rate_weights(state)


@dataclass(eq=False)
class Stale(OneStep):
    """Estimates each quantised charge by the midpoint of its interval.

    Refreshing a user's battery report adds `curiosity` times the report's age to the objective.
    """

    price: float = 0.1
    slope: float = 5
    curiosity: float = 0.01

    grid: ClassVar[Grid] = {"price": (0.1, 0.15, 0.2), "slope": (3, 5), "curiosity": (0, 0.01)}

    def compute_objective(self, state: Observation, outcome: Outcome) -> Float64Array:
        return outcome.sum_rate + self.curiosity * (outcome.roles > 0) @ state.extras["report_age"]

    def decide(self, state: Observation) -> Grouping:
        return super().decide(replace(state, charge=state.charge + 1 / 8))


@dataclass(eq=False)
class Daylight(OneStep):
    """Lowers the prices of sunlit users at dawn, when solar energy will soon refill them.

    `swing` is the amplitude of the daily variation of the log price.
    """

    price: float = 0.45
    slope: float = 3
    swing: float = 0.7

    grid: ClassVar[Grid] = {"price": (0.3, 0.45, 0.65), "swing": (0, 0.7, 1.5)}

    def compute_prices(self, state: Observation) -> Float64Array:
        dawn = state.extras["time_of_day"][1]
        return super().compute_prices(state) * np.exp(-self.swing * dawn * state.extras["sunlight"])


@dataclass(eq=False)
class Thrift(OneStep):
    """Subtracts the task's transmit power cost from the sum rate."""

    price: float = 0.5

    grid: ClassVar[Grid] = {"price": (0.35, 0.5, 0.8), "slope": (1, 2)}

    def __post_init__(self, env: Any) -> None:
        super().__post_init__(env)
        self._power_price = env.get_wrapper_attr("price")

    def compute_objective(self, state: Observation, outcome: Outcome) -> Float64Array:
        return outcome.sum_rate - self._power_price * outcome.transmit_power


@dataclass(eq=False)
class Interference(OneStep):
    """Tries every user, because a channel's gain does not predict the interference it causes."""

    price: float = 0.05
    slope: float = 3

    grid: ClassVar[Grid] = {"price": (0.01, 0.025, 0.05, 0.1)}
    shortlist_size = 20


@dataclass(eq=False)
class Floors(OneStep):
    """Serves the users with the lowest minimum rates, up to a sum of `budget` bit/s/Hz.

    A served user's weight is (minimum rate / average rate)^`urgency`.
    """

    price: float = 0.1
    slope: float = 3
    budget: float = 14
    urgency: float = 3

    grid: ClassVar[Grid] = {"price": (0.05, 0.1), "budget": (11, 12, 13, 14), "urgency": (3, 6)}

    def compute_rate_weights(self, state: Observation) -> Float64Array:
        min_rates = state.extras["floor"]
        is_served = (min_rates <= min_rates[:, None]) @ min_rates <= self.budget
        # The cap stops a user far below its minimum rate from dominating the frame.
        return is_served * np.minimum(min_rates / state.average_rate, 1.2) ** self.urgency


TASK_POLICIES: dict[str, type[OneStep]] = {
    "suite-2/age": Age,
    "suite-2/stale": Stale,
    "suite-2/daylight": Daylight,
    "suite-2/split": OneStep,
    "suite-2/thrift": Thrift,
    "suite-2/interference": Interference,
    "suite-2/floors": Floors,
}
