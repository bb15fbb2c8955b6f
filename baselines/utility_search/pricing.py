"""The coefficients of the utility: each user's value of rate, price of energy, and bonus.

For `energy-aware`, the initial price is the marginal rate per unit of energy if the batteries are
spent evenly over the episode. The price then rises while they drain faster than that, and falls
while they drain more slowly.

The constants were tuned on validation seeds, and are the same for every scenario. The suite's
reference scores and the weights of `learned` depend on them.
"""

import math

from baselines.frame import SearchFrame
from baselines.utility_search.utility import compute_channel_gain
from swipt_env.jit.decorators import jit_entry_point, jit_kernel
from swipt_env.objectives import FAIR, ON_TIME
from swipt_env.physics.battery import compute_decoding_energy, compute_max_rate
from swipt_env.physics.harvester import compute_rectifier_output
from swipt_env.simulation.state import PROPORTIONAL_FAIR
from swipt_env.simulation.step import compute_rate_cap, get_decoder_power_fraction
from swipt_env.utils.types import Record, RecordArray, make_record_dtype

# The price controller's state within an episode. It starts as all zeros.
PRICING_STATE = make_record_dtype(
    (),
    "frame_count",
    "stored_energy",  # in all batteries, in the latest frame
    "slot_energy",  # the energy budget of one data slot in one frame
    "initial_price",
    "log_price_factor",  # ln(price / initial price)
    "price",  # bit/s/Hz per unit of energy, for a user with the mean battery
    # Set by `learned`, to scale _STEP_SIZE, _MIN_PRICE_FACTOR_ON_TIME and _RESERVE_FRAMES.
    "log_step_factor",
    "log_min_price_factor",
    "log_reserve_factor",
)

# energy-aware. A constant that ends in ON_TIME applies under that objective.
_STEP_SIZE = 0.06  # the maximum change of the log price in a frame
_BATTERY_EXPONENT = 0.5  # a user with a quarter of the mean battery has twice the price
_BATTERY_EXPONENT_ON_TIME = 1.5  # higher, because packets expire while a battery recharges
_MIN_PRICE_FACTOR = 0.0025  # the minimum price over the initial price
_MIN_PRICE_FACTOR_ON_TIME = 0.25
_MAX_LOG_PRICE_FACTOR = 9.0  # limits the controller's windup
_RESERVE_FRAMES = 6.0  # frames of decoding energy that each battery keeps until near the end
_HEADROOM_FRAMES = 3.0  # a battery's free capacity, in such frames, at which its price is halved
_BONUS = 0.5  # bit/s/Hz per unit of ln(average rate)
_BONUS_HALVING_LOAD = 8.0  # users per data slot
_FAIRNESS_EXPONENT = 1.3  # under the fair objective, value ∝ (mean rate)^-exponent
_URGENCY_EXPONENT = 0.6  # a packet's value ∝ (frames to its deadline)^-exponent
_CONTINUING_HORIZON = 1000.0  # frames

# max-weight
_DEFICIT_PRICE_FACTOR = 1.0  # an empty battery's price over the initial price
_DEFICIT_PRICE_FACTOR_ON_TIME = 5.0
_DEFICIT_THRESHOLD = 0.7  # the charge below which a battery has a deficit
_PENALTY_WEIGHT = 2.0  # V: the objective's weight, in packets of backlog
_AGE_WEIGHT = 2.0  # the additional relative weight of a packet at its deadline


@jit_entry_point
def set_energy_aware_terms(frame: SearchFrame, progress: float, pricing_state: RecordArray) -> None:
    """Set `frame.terms` for `energy-aware`, and advance the price controller by one frame.

    Args:
        progress: The fraction of the episode that has passed.
        pricing_state: (1,) of `PRICING_STATE`, updated in place.
    """
    constants = frame.constants[0]
    users = frame.users
    pricing = pricing_state[0]
    _update_price(constants, users, progress, pricing)
    _set_link_limits(frame)
    mean_log_value = 0.0
    for k in range(len(users)):
        value = 1.0
        if constants.objective == FAIR:  # approximates the derivative of ln(mean rate)
            value = _compute_past_rate(constants, users[k]) ** -_FAIRNESS_EXPONENT
        mean_log_value += math.log(value) / len(users)
        frame.terms[k].rate_value = value
    exponent = _BATTERY_EXPONENT_ON_TIME if constants.objective == ON_TIME else _BATTERY_EXPONENT
    # With many users per slot, the recently served users alone provide enough diversity.
    bonus = _BONUS / (1.0 + (len(users) / constants.data_slot_count / _BONUS_HALVING_LOAD) ** 2)
    mean_energy = pricing.stored_energy / len(users) + pricing.slot_energy
    for k, user in enumerate(users):
        terms = frame.terms[k]
        terms.rate_value *= math.exp(-mean_log_value) * _compute_urgency(constants, user)
        terms.price = (
            pricing.price * (mean_energy / (user.battery + pricing.slot_energy)) ** exponent
        )
        # Energy has little value in a battery that is about to saturate.
        headroom = (user.capacity - user.battery) / (_HEADROOM_FRAMES * pricing.slot_energy)
        terms.price *= (headroom + 0.05) / (headroom + 1.0)
        # An underserved user's rate has a higher value, and so has its energy, by the same factor.
        if constants.objective == FAIR:
            terms.price *= terms.rate_value
        terms.bonus = bonus * (constants.weighting == PROPORTIONAL_FAIR)


@jit_entry_point
def set_max_weight_terms(frame: SearchFrame, progress: float, pricing_state: RecordArray) -> None:
    """Set `frame.terms` for `max-weight`. It ignores `progress`, and reads no earlier state."""
    constants = frame.constants[0]
    users = frame.users
    _set_link_limits(frame)
    target_energy = weight_sum = 0.0
    for k, user in enumerate(users):
        weight = _PENALTY_WEIGHT
        if constants.objective == FAIR:  # a log utility's virtual queue converges to 1 / rate
            weight /= _compute_past_rate(constants, user)
        if constants.has_traffic:
            weight *= 1.0 + user.queue / user.packet_bits / _PENALTY_WEIGHT
        if user.time_left > 0.0:
            age = 1.0 - (user.time_left / constants.frame_duration - 1.0) / user.deadline_frames
            weight *= 1.0 + _AGE_WEIGHT * age**2
        frame.terms[k].rate_value = weight
        target_energy += user.capacity / 2.0
        weight_sum += weight
    # The initial price serves only to convert energy to units of rate.
    _initialize_price(constants, users, target_energy / constants.n_frames, pricing_state[0])
    is_on_time = constants.objective == ON_TIME
    factor = _DEFICIT_PRICE_FACTOR_ON_TIME if is_on_time else _DEFICIT_PRICE_FACTOR
    for k in range(len(users)):
        deficit = max(1.0 - users[k].charge / _DEFICIT_THRESHOLD, 0.0) + 1e-3
        frame.terms[k].rate_value *= len(users) / weight_sum
        frame.terms[k].price = factor * pricing_state[0].initial_price * deficit


@jit_kernel
def _set_link_limits(frame: SearchFrame) -> None:
    """Set each user's `leakage` and `rate_cap`."""
    constants = frame.constants[0]
    for k, terms in enumerate(frame.terms):
        terms.rate_cap = compute_rate_cap(constants, frame.users[k])
        if terms.csi_error_fraction > 0.0:
            gain = compute_channel_gain(frame, k) / frame.channels[k].size
            decoder_fraction = get_decoder_power_fraction(constants, frame.users[k])
            terms.leakage = terms.csi_error_fraction * gain * constants.snr * decoder_fraction


@jit_kernel
def _compute_past_rate(constants: Record, user: Record) -> float:
    """Return the user's rate sum, or its average rate in a continuing task, plus an offset."""
    return user.rate_sum + 1.0 if constants.n_frames < math.inf else user.average_rate + 0.1


@jit_kernel
def _update_price(constants: Record, users: RecordArray, progress: float, pricing: Record) -> None:
    """Move the price toward the one at which the batteries drain at the planned rate."""
    stored_energy = capacity = 0.0
    for user in users:
        stored_energy += user.battery
        capacity += user.capacity
    is_finite = constants.n_frames < math.inf
    frames_left = (
        max(constants.n_frames * (1.0 - progress), 1.0) if is_finite else _CONTINUING_HORIZON
    )
    planned_drain = (stored_energy if is_finite else stored_energy - capacity / 2.0) / frames_left
    if pricing.frame_count == 0.0:
        _initialize_price(constants, users, max(planned_drain, 0.0), pricing)
    else:
        slot_count = constants.data_slot_count
        reserve_frames = _RESERVE_FRAMES * math.exp(pricing.log_reserve_factor)
        data_frames_left = frames_left * slot_count / len(users)  # per user
        reserve = min(reserve_frames, data_frames_left / 4.0) * pricing.slot_energy * len(users)
        reserve = min(reserve, capacity / 2.0)
        if is_finite and stored_energy < reserve:  # refill it over a few data frames per user
            planned_drain = (
                (stored_energy - reserve) * slot_count / (len(users) * 4.0 * reserve_frames)
            )
        drain = pricing.stored_energy - stored_energy
        surplus = (planned_drain - drain) / (slot_count * pricing.slot_energy)
        step_size = _STEP_SIZE * math.exp(pricing.log_step_factor)
        log_factor = pricing.log_price_factor - step_size * min(max(surplus, -1.0), 1.0)
        min_factor = _MIN_PRICE_FACTOR
        if constants.objective == ON_TIME:
            # Once the queues are empty, more energy adds no rate, so a slow drain is no surplus.
            min_factor = _MIN_PRICE_FACTOR_ON_TIME * math.exp(pricing.log_min_price_factor)
        pricing.log_price_factor = min(max(log_factor, math.log(min_factor)), _MAX_LOG_PRICE_FACTOR)
    pricing.frame_count += 1.0
    pricing.stored_energy = stored_energy
    pricing.price = pricing.initial_price * math.exp(pricing.log_price_factor)


@jit_kernel
def _initialize_price(constants: Record, users: RecordArray, drain: float, pricing: Record) -> None:
    """Set `slot_energy` and `initial_price`, if each frame spends `drain` plus its harvest."""
    harvested_energy = mean_capacity = 0.0
    for user in users:
        received_power = user.harvest_target * (2.0 if constants.relative_targets else 1.0)
        output_power = compute_rectifier_output(constants, received_power)
        stored_energy = constants.frame_duration * user.harvest_efficiency * output_power
        harvested_energy += (
            min(stored_energy, user.capacity) * constants.harvest_slot_count / len(users)
        )
        mean_capacity += user.capacity / len(users)
    energy = min((drain + harvested_energy) / constants.data_slot_count, mean_capacity)
    rate = min(max(compute_max_rate(constants, energy), 1.0), 100.0)
    marginal_energy = compute_decoding_energy(constants, rate + 0.5)
    marginal_energy -= compute_decoding_energy(constants, rate - 0.5)
    pricing.slot_energy = max(energy, compute_decoding_energy(constants, 1.0), 1e-30)
    # At the full marginal price a linear decoder has zero utility, so nothing would be sent.
    pricing.initial_price = (0.5 if constants.linear_decoder else 1.0) / (
        marginal_energy if marginal_energy > 0.0 else pricing.slot_energy
    )


@jit_kernel
def _compute_urgency(constants: Record, user: Record) -> float:
    """Return a factor on `rate_value` that is lower for bits that could still be sent later."""
    if not constants.has_traffic:
        return 1.0
    occupancy = min((user.queue + user.packet_bits) / user.buffer_bits, 1.0)
    if user.time_left == 0.0:
        return 0.5 + 0.5 * occupancy
    frames_left = max(user.time_left / constants.frame_duration, 1.0)
    return max(frames_left**-_URGENCY_EXPONENT, occupancy**4)
