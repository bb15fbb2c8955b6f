"""Textbook schedulers: each has a rule for the data users, and all share one for the harvesters.

A kernel with a `predictor` argument runs as machine code under the optimal precoder, with None. Any
other precoder is Python code, so the kernel then runs as Python, and `predictor` calls the planner.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from baselines.frame import (
    SearchFrame,
    make_grouping,
    make_search_frame,
    solve_grouping,
    sum_values,
)
from baselines.policy import Policy, compute_channel_gains, validate_fraction
from swipt_env import Grouping, Observation, Planner
from swipt_env.jit.decorators import jit_entry_point, jit_with_nrt
from swipt_env.simulation.step import (
    simulate_decoding,
    simulate_harvesting,
    simulate_splitting,
)
from swipt_env.solver.beams import compute_received_power
from swipt_env.solver.groups import Group, add_to_group, make_empty_group, water_fill_with_candidate
from swipt_env.solver.linalg import abs2, argmax, make_full_array
from swipt_env.solver.null_space import RANK_TOLERANCE, get_user_column
from swipt_env.solver.problem import Solution
from swipt_env.utils.types import Float64Array, Int64Array

MAX_DEFAULT_ALPHA = 0.8
_CANDIDATES_PER_SLOT = 4

# A grouping's sum rate, or -inf for an outage; the total harvested power; whether the last
# harvester's battery rises; and the `Solution`, or None from the planner.
type _Prediction = tuple[float, float, bool, Any]
type _Predictor = Callable[[Int64Array, Int64Array, Int64Array], _Prediction] | None


class HeuristicConfig(NamedTuple):
    """The options of a `HeuristicScheduler`, each in [0, 1]. The defaults suit every scenario."""

    sacrifice: float  # the maximum fraction of the sum rate that harvesting may cost
    low_charge: float  # the charge below which a user is not eligible for data
    opportunism: float  # the exponent of the channel gain in a harvester's priority


class HeuristicScheduler(Policy):
    """Selects data users by a subclass's rule, and then harvesters that cause no outage.

    Harvesters are tried in descending order of (1 − charge) × (channel gain)^`opportunism`. Each is
    added at the level that yields the most energy, if that causes no outage and the rate loss is
    within `sacrifice`.

    Args:
        env: An environment or a `Scenario`.
        **options: Fields of `HeuristicConfig`, which override the subclass's `config`.
    """

    config: HeuristicConfig

    def __init__(self, env: Any, **options: float) -> None:
        super().__init__(env)
        self.config = self.config._replace(
            **{name: validate_fraction(name, value) for name, value in options.items()}
        )
        self.planner = Planner(env)
        self._has_split = self.compiled.action_spec.parameters["split"].initial_values > 0

    def select_data_users(
        self, state: Observation, frame: SearchFrame, eligible: np.ndarray
    ) -> Int64Array:
        """Return the data users, given the (K,) mask of `eligible` users with data and energy."""
        raise NotImplementedError

    def decide(self, state: Observation) -> Grouping:
        charge = state.charge
        eligible = charge >= min(self.config.low_charge, np.sort(charge)[len(charge) // 2])
        if state.queue is not None:
            eligible &= state.queue > 0
        frame = make_search_frame(self.compiled, state)
        data_users = self.select_data_users(state, frame, eligible)
        priorities = (1 - charge) * compute_channel_gains(state) ** self.config.opportunism
        order = (-priorities).argsort(kind="stable")
        can_charge = charge < 1
        can_charge[data_users] = False
        candidates = order[can_charge[order]]
        if self.scenario.max_harvesters == 0 and self._has_split.any():
            return self._add_splitting_user(state, data_users, candidates)
        harvesters, levels = self._run_kernel(
            _select_harvesters, state, frame, data_users, candidates, self.config.sacrifice
        )
        return make_grouping(self.compiled, data_users, harvesters, levels)

    def _add_splitting_user(
        self, state: Observation, data_users: Int64Array, candidates: Int64Array
    ) -> Grouping:
        """Give a free data slot to a user below `low_charge`, which cannot charge otherwise."""
        slot_count = self.scenario.max_info_users
        if len(data_users) == slot_count:
            return Grouping(data_users)
        needs_charge = self._has_split & (state.charge < self.config.low_charge)
        users = [k for k in candidates if needs_charge[k]][: _CANDIDATES_PER_SLOT * slot_count]
        groupings = [Grouping(data_users), *(Grouping([*data_users, k]) for k in users)]
        outcome = self.planner.evaluate(state, groupings)
        acceptable = outcome.sum_rate >= (1 - self.config.sacrifice) * outcome.sum_rate[0]
        return groupings[np.where(acceptable, outcome.battery.sum(axis=1), -1).argmax()]

    def _run_kernel(self, kernel: Any, state: Observation, *arguments: Any) -> Any:
        if self.scenario.precoder == "optimal":
            return kernel.call_unchecked(None, *arguments)
        return kernel.py_func(functools.partial(self._predict_with_planner, state), *arguments)

    def _predict_with_planner(
        self, state: Observation, data_users: Int64Array, harvesters: Int64Array, levels: Int64Array
    ) -> _Prediction:
        outcome = self.planner.evaluate(state, [Grouping(data_users, harvesters, levels)])
        # A missed target is no outage here, and the harvester still stores what it receives.
        sum_rate = -math.inf if outcome.status[0] == "infeasible" else outcome.sum_rate[0]
        is_charging = (outcome.battery[0] > state.battery)[harvesters[-1:]].any()
        return sum_rate, outcome.harvested.sum(), is_charging, None


class MaxRate(HeuristicScheduler):
    """`max-rate`: greedily adds the user that most increases the unweighted sum rate.

    The rates are those that the precoder gives under the solver's weights, capped by `rate_limit`
    and by the queues.
    """

    config = HeuristicConfig(sacrifice=0.2, low_charge=0.1, opportunism=0.5)

    def compute_rate_weights(self, state: Observation) -> Float64Array:
        """Return the (K,) weights of the users' rates in the greedy objective."""
        return np.ones(self.scenario.n_users)

    def select_data_users(
        self, state: Observation, frame: SearchFrame, eligible: np.ndarray
    ) -> Int64Array:
        time_fractions = self.compiled.decoder_time_fractions
        caps = np.full(len(eligible), self.scenario.rate_limit or math.inf)
        if state.queue is not None:
            caps = np.minimum(caps, state.queue / frame.constants["bits_per_rate"] / time_fractions)
        weights = self.compute_rate_weights(state) * time_fractions
        return _select_by_rate.call_unchecked(frame, eligible, weights, caps)  # type: ignore[attr-defined]


class ProportionalFair(MaxRate):
    """`proportional-fair`: like `max-rate`, with each rate divided by the user's average rate."""

    config = HeuristicConfig(sacrifice=0.1, low_charge=0.01, opportunism=0.5)

    def compute_rate_weights(self, state: Observation) -> Float64Array:
        return 1 / state.average_rate


class SemiOrthogonal(HeuristicScheduler):
    """`sus`: semi-orthogonal user selection, after Yoo and Goldsmith (IEEE JSAC 24(3), 2006).

    It adds the user with the largest channel component orthogonal to the selected users' channels.
    With several receive antennas, it uses Frobenius norms.

    Args:
        alpha: Each selection excludes the users that have at least this fraction of their
            channel's norm in the directions that it adds. The default is `alpha_factor` times
            √(n_rx / n_tx), the correlation of two independent channels. It is capped at
            `MAX_DEFAULT_ALPHA`, because an `alpha` of 1 would admit nearly dependent channels.
    """

    config = HeuristicConfig(sacrifice=0.1, low_charge=0.1, opportunism=1.0)
    alpha_factor = 1.5

    def __init__(self, env: Any, alpha: float | None = None, **options: float) -> None:
        super().__init__(env, **options)
        if alpha is None:
            correlation = (self.scenario.max_rx / self.scenario.n_tx) ** 0.5
            alpha = min(self.alpha_factor * correlation, MAX_DEFAULT_ALPHA)
        self.alpha = validate_fraction("alpha", alpha)

    def select_data_users(
        self, state: Observation, frame: SearchFrame, eligible: np.ndarray
    ) -> Int64Array:
        return _select_semi_orthogonal.call_unchecked(frame, eligible, self.alpha)  # type: ignore[attr-defined]


class EarliestDeadline(HeuristicScheduler):
    """`earliest-deadline`: adds users in the order of their oldest packet's deadline.

    It skips a user that would not increase the sum rate. Without deadlines, the longest queue
    comes first. Without queues, the lowest average rate does.
    """

    config = HeuristicConfig(sacrifice=0.1, low_charge=0.2, opportunism=0.5)

    def select_data_users(
        self, state: Observation, frame: SearchFrame, eligible: np.ndarray
    ) -> Int64Array:
        keys = [state.average_rate]
        if state.queue is not None:
            keys += [-state.queue] if state.time_left is None else [-state.charge, state.time_left]
        order = np.lexsort(keys)
        candidates = order[eligible[order]][: 3 * self.scenario.max_info_users]
        return self._run_kernel(_select_in_order, state, frame, candidates)


@jit_entry_point
def _select_by_rate(
    frame: SearchFrame, eligible: np.ndarray, weights: Float64Array, caps: Float64Array
) -> Int64Array:
    """Add the user that most increases Σ weight × min(rate, cap), and clear it in `eligible`."""
    constants = frame.constants[0]
    group = make_empty_group(constants.data_slot_count, frame.decoder_channels)
    best_sum = 0.0
    for size in range(constants.data_slot_count):
        sums = make_full_array(len(eligible), 0.0)
        for k in range(len(eligible)):
            if eligible[k]:
                water_fill_with_candidate(group, frame.weights, constants.snr, k)
                for i, member in enumerate(group.members[: size + 1]):
                    sums[k] += weights[member] * min(group.rates[i], caps[member])
        k = argmax(sums)
        if not sums[k] > best_sum * (1 + 1e-12):  # a user without power changes it by rounding
            return group.members[:size]
        add_to_group(group, k)
        eligible[k] = False
        best_sum = sums[k]
    return group.members


@jit_entry_point
def _select_semi_orthogonal(frame: SearchFrame, eligible: np.ndarray, alpha: float) -> Int64Array:
    """Run the selection of `SemiOrthogonal`, which clears entries of `eligible`."""
    group = make_empty_group(frame.constants[0].data_slot_count, frame.channels)
    spaces = group.spaces
    residuals = make_full_array(len(eligible), 0.0)  # ‖H‖² in the common null space
    for size in range(len(group.members)):
        for k in range(len(eligible)):
            gain = residual = 0.0
            for column in range(get_user_column(spaces, k), get_user_column(spaces, k + 1)):
                gain += spaces.squared_norms[column]
                for row in range(spaces.dimensions[-1] * eligible[k]):
                    residual += abs2(spaces.bases[-1, row, column])
            is_correlated = size > 0 and abs(residuals[k] - residual) >= alpha**2 * gain
            eligible[k] = residual > RANK_TOLERANCE * gain and not is_correlated
            residuals[k] = residual * eligible[k]
        k = argmax(residuals)
        if not eligible[k]:
            return group.members[:size]
        add_to_group(group, k)
        eligible[k] = False
    return group.members


@jit_entry_point
def _select_in_order(
    predictor: _Predictor, frame: SearchFrame, candidates: Int64Array
) -> Int64Array:
    """Add each of `candidates` that increases the sum rate, until the data slots are full."""
    users = np.empty(frame.constants[0]["data_slot_count"], np.int64)
    group = make_empty_group(len(users), frame.decoder_channels)
    size = 0
    best_rate = 0.0
    for k in candidates:
        if size == len(users):
            break
        users[size] = k
        rate = _predict(predictor, frame, group, users[: size + 1], users[:0], users, None)[0]
        if rate > best_rate:
            size += 1
            best_rate = rate
    return users[:size]


@jit_entry_point
def _select_harvesters(
    predictor: _Predictor,
    frame: SearchFrame,
    data_users: Int64Array,
    candidates: Int64Array,
    max_rate_loss: float,
) -> tuple[Int64Array, Int64Array]:
    """Return the harvesters and their level indexes, by the rule of `HeuristicScheduler`."""
    constants = frame.constants[0]
    group = make_empty_group(constants["data_slot_count"], frame.decoder_channels)
    harvesters = np.empty(constants["harvest_slot_count"], np.int64)
    levels = np.empty(len(harvesters), np.int64)
    rate, _, _, solution = _predict(predictor, frame, group, data_users, levels[:0], levels, None)
    min_rate = (1 - max_rate_loss) * max(rate, 0.0)
    count = 0
    for k in candidates[: _CANDIDATES_PER_SLOT * len(harvesters)]:
        if count == len(harvesters):
            break
        harvesters[count] = k
        frame.terms[k]["is_target_active"] = 1
        best_level = 0
        best = 0.0, -1.0, False, solution
        for level in range(constants["level_count"]):
            levels[count] = level
            prediction = _predict(
                predictor, frame, group, data_users, harvesters[: count + 1], levels, solution
            )
            if prediction[0] >= min_rate and prediction[1] > best[1]:
                best_level = level
                best = prediction
        if best[2]:
            levels[count] = best_level
            solution = best[3]
            count += 1
    return harvesters[:count], levels[:count]


@jit_with_nrt
def _predict(
    predictor: _Predictor,
    frame: SearchFrame,
    group: Group,
    data_users: Int64Array,
    harvesters: Int64Array,
    levels: Int64Array,
    previous: Solution | None,
) -> _Prediction:
    """Predict the frame. `previous` is the solution without the last harvester, if there is one."""
    if predictor is not None:
        return predictor(data_users, harvesters, levels[: len(harvesters)])
    constants = frame.constants[0]
    noise_power = constants.noise_power
    target = 0.0
    for j, k in enumerate(harvesters):
        frame.users[k].level = constants.levels[levels[j]]
        target = frame.users[k].level * frame.users[k].harvest_target / noise_power
    # Beside a binding target, the solver's gap ranks the levels that do not bind, so solve each.
    if (
        previous is not None
        and (constants.level_count == 1 or sum_values(previous.multipliers[:-1]) == 0.0)
        and compute_received_power(previous.beams, frame.channels[harvesters[-1]]) >= target
    ):
        solution = previous  # its beams stay optimal
    else:
        rate, solution = solve_grouping(frame, group, data_users, harvesters, True, 0.0)
        if rate < 0.0:
            return -math.inf, 0.0, False, solution
    sum_rate = harvested_power = 0.0
    for i, k in enumerate(data_users):
        user = frame.users[k]
        sum_rate += simulate_decoding(constants, user, solution.rates[i])[0]
        if user.power_split > 0.0:
            power = compute_received_power(solution.beams, frame.channels[k]) * noise_power
            harvested_power += simulate_splitting(constants, user, user.power_split * power, 0.0)[0]
    is_charging = False
    for k in harvesters:
        power = compute_received_power(solution.beams, frame.channels[k]) * noise_power
        power, battery = simulate_harvesting(constants, frame.users[k], power)
        harvested_power += power
        is_charging = battery > frame.users[k].battery
    return sum_rate, harvested_power, is_charging, solution
