"""The search's state, and what it computes before any selection.

That is each user's statistics, the context features, and the learned corrections to the utility.
`scale` is the frame's typical rate, which is the unit of utility in all features.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.frame import SearchFrame
from baselines.utility_search.solution import PartialSolution
from baselines.utility_search.utility import (
    compute_channel_gain,
    compute_data_utility,
    compute_harvest_utility,
)
from swipt_env.jit.decorators import jit_kernel, jit_with_nrt
from swipt_env.objectives import FAIR
from swipt_env.physics.traffic import count_packets
from swipt_env.simulation.step import get_decoder_power_fraction
from swipt_env.solver.linalg import abs2, argmax, make_full_array
from swipt_env.utils.types import (
    Complex128Array,
    Int64Array,
    Record,
    RecordArray,
    make_record_dtype,
)

SCALARS = make_record_dtype(
    (
        "phase",
        "group_count",  # built so far
        "revised_level_count",
        "has_previous",  # whether the solution before the last removal is saved
    ),
    "scale",  # the typical rate in this frame; bit/s/Hz
)
# Only the two `running_` fields persist between frames.
USER_STATS = make_record_dtype(
    (
        "is_top_harvester",  # whether that is among the highest few
        "is_grouped",  # whether it is in one of the groups built so far
        "is_shortlisted",  # whether it may be selected as a data user
    ),
    "gain",  # ‖H‖²
    "running_gain",  # its running mean
    "running_log_battery",  # the running mean of ln(battery over all users' mean)
    "mean_gain",  # ln(running gain over all users' mean)
    "relative_gain",  # ln(gain over running gain)
    "battery_deficit",  # how far the battery is below the mean, in [-1, 1]
    "charge",  # centred: minus 1/2
    "rate_deficit",  # how far the average rate is below the mean, in [-1, 1]
    "backlog",  # ln(1 + queued packets)
    "log_value",  # ln(value of a unit of rate)
    "log_weight",  # ln(solver's weight over the maximum weight)
    "equal_power_utility",  # as a data user with an equal fraction of the power
    "peer_utility",  # a soft maximum of that over the users of similar weight
    "harvest_utility",  # under isotropic transmission
    "alignment",  # the top harvesters' utility from a beam toward this user
    "power_value",  # per unit of received power; 0 if forecasts omit this user
    # The selections change the remaining fields, and `is_grouped` and `is_shortlisted`.
    "coverage",  # how close its weight is to those groups' weights, in [0, 1]
    "shortlist_score",  # an estimate of its utility in the current group
    "max_power",  # received if all the power is steered to it in the null spaces
    "energy_beam_utility",  # as a harvester, under the best energy beam there
)
# One potential harvester beside a group of data users. forecast.py computes it.
HARVESTER_FORECAST = make_record_dtype(
    ("user",),
    "power_value",
    "shared_gain",  # in the directions that no data user receives
    "gain",  # in one data user's null space
    "beam_value",  # `power_value` times `gain`
    "power",  # received under water-filling
    "max_power",  # received if all the power is steered to it
    "beam_power",  # received from the best energy beam
    # Its utilities in bit/s/Hz: under water-filling, at its lowest target, and with that beam.
    "water_filling",
    "at_targets",
    "energy_beam",
)

_GAIN_WINDOW = 50.0  # frames
_BATTERY_WINDOW = 12.0  # data frames per user
_EARLY_DECAY_FRAMES = 15.0  # data frames per user: the time constant of "early in the episode"
_BINS_PER_NAT = 2.0  # of the histogram of log weights
_BIN_COUNT = 48
_PEER_TEMPERATURE = 0.3  # of the soft maximum over utilities
_MIN_FORECAST_UTILITY = 0.004


class SearchState(NamedTuple):
    """One environment's frame, between two selections."""

    frame: SearchFrame
    solution: PartialSolution
    scalars: RecordArray  # (1,) of SCALARS
    user_stats: RecordArray  # (K,) of USER_STATS
    forecasts: RecordArray  # (2 M + 2,) workspace of HARVESTER_FORECAST
    groups: Int64Array  # (groups, U) the data users from each seed, padded with NULL_INDEX
    group_sums: RecordArray  # (2,) workspace for GROUP_SUM_FEATURES before and after a selection
    context: RecordArray  # (1,) of CONTEXT_FEATURES
    rows: RecordArray  # (candidates + 1,) of CANDIDATE_COLUMNS; the last is the null candidate


@jit_kernel
def compute_typical_rate(frame: SearchFrame) -> float:
    """Return the users' mean usable rate at equal power, in bit/s/Hz."""
    constants = frame.constants[0]
    mean_rate = 0.0
    for k, user in enumerate(frame.users):
        rate = _estimate_equal_power_rate(frame, k, compute_channel_gain(frame, k))
        rate = min(rate, constants.rate_limit)
        if constants.has_traffic:
            rate = min(rate, 2.0 * user.packet_bits / constants.bits_per_rate)
        mean_rate += rate / len(frame.users)
    return mean_rate


@jit_kernel
def _estimate_equal_power_rate(frame: SearchFrame, k: int, gain: float) -> float:
    """Estimate user k's rate in a full group with equal power, given its channel `gain`."""
    constants = frame.constants[0]
    slot_count = constants.data_slot_count
    stream_count = min(frame.channels.shape[1], frame.channels.shape[2])
    snr = 0.5 * constants.snr * gain / (slot_count * stream_count) ** 2 * math.sqrt(slot_count)
    snr *= get_decoder_power_fraction(constants, frame.users[k])
    return stream_count * math.log2(1.0 + snr / (1.0 + frame.terms[k].leakage))


@jit_kernel
def update_stats_and_context(state: SearchState, pricing: Record, progress: float) -> None:
    """Set the user statistics that do not depend on the corrections, and the context features.

    Args:
        pricing: The `PRICING_STATE`, updated for this frame.
        progress: The fraction of the episode that has passed.
    """
    frame = state.frame
    constants = frame.constants[0]
    n_users = len(frame.users)
    mean_battery = mean_log_rate = mean_gain = mean_charge = mean_leakage = gain_variance = 0.0
    max_weight = 1e-300
    for k, user in enumerate(frame.users):
        stats = state.user_stats[k]
        stats.gain = compute_channel_gain(frame, k)
        window = min(pricing.frame_count, _GAIN_WINDOW)
        stats.running_gain += (stats.gain - stats.running_gain) / window
        max_weight = max(max_weight, frame.weights[k])
        mean_gain += stats.running_gain / n_users
        mean_battery += user.battery / n_users
        mean_log_rate += math.log(user.average_rate + 0.01) / n_users
        mean_charge += user.charge / n_users
        mean_leakage += frame.terms[k].leakage / n_users
    epsilon = 1e-3 * mean_gain + 1e-300
    slot_energy = pricing.slot_energy
    for k, user in enumerate(frame.users):
        stats = state.user_stats[k]
        stats.mean_gain = math.log((stats.running_gain + epsilon) / (mean_gain + epsilon))
        stats.relative_gain = math.log((stats.gain + epsilon) / (stats.running_gain + epsilon))
        battery_ratio = (mean_battery + slot_energy) / (user.battery + slot_energy)
        stats.battery_deficit = math.tanh(math.log(battery_ratio))
        stats.charge = user.charge - 0.5
        stats.rate_deficit = math.tanh((mean_log_rate - math.log(user.average_rate)) / 3.0)
        stats.log_value = math.log(frame.terms[k].rate_value)
        stats.log_weight = math.log(frame.weights[k] / max_weight + 1e-9)
        if constants.has_traffic:
            stats.backlog = math.log1p(count_packets(user.queue, user.packet_bits))
        stats.is_shortlisted = 1
        stats.is_grouped = stats.coverage = 0
        gain_variance += stats.mean_gain**2 / n_users

    context = state.context[0]
    scale = state.scalars[0].scale
    context.bias = 1.0
    context.price_drift = math.tanh(pricing.log_price_factor / 3.0)
    cost_ratio = pricing.price * slot_energy / scale
    context.energy_cost_ratio = math.tanh(math.log(cost_ratio + 1e-9) / 2.0 + 1.0)
    context.charge = 2.0 * mean_charge - 1.0
    battery_frames = pricing.stored_energy / n_users / slot_energy
    context.battery_frames = math.tanh(math.log(battery_frames + 1.0) / 2.0 - 1.2)
    context.users_per_slot = math.tanh(math.log(n_users / constants.data_slot_count) - 1.6)
    context.typical_rate = math.tanh(math.log(scale) - 1.8)
    context.gain_spread = math.tanh(math.sqrt(gain_variance))
    data_frames_left = constants.n_frames * (1.0 - progress) * constants.data_slot_count / n_users
    context.episode_end = math.exp(-data_frames_left / 5.0)
    context.fair = constants.objective == FAIR
    context.traffic = constants.has_traffic
    context.levels = constants.level_count > 1
    context.linear_decoder = constants.linear_decoder
    context.leakage = mean_leakage / (1.0 + mean_leakage)
    context.revising = 0.0


@jit_kernel
def apply_corrections(
    frame: SearchFrame, user_stats: RecordArray, pricing: Record, corrections: Record
) -> None:
    """Scale each user's price, rate value and bonus, and the next frame's price update.

    Args:
        pricing: The `PRICING_STATE`, updated in place.
        corrections: A record of the `CORRECTIONS`.
    """
    constants = frame.constants[0]
    n_users = len(user_stats)
    slot_energy = pricing.slot_energy
    data_frames = pricing.frame_count * constants.data_slot_count / n_users
    early_weight = math.exp(-data_frames / _EARLY_DECAY_FRAMES)
    smoothing = min(constants.data_slot_count / n_users / _BATTERY_WINDOW, 1.0)
    for k, stats in enumerate(user_stats):
        user = frame.users[k]
        energy = user.battery + slot_energy
        log_battery = math.log(energy / (pricing.stored_energy / n_users + slot_energy))
        stats.running_log_battery += (log_battery - stats.running_log_battery) * smoothing
        log_price = (
            corrections.price_x_battery * log_battery
            + corrections.price_x_mean_battery * stats.running_log_battery
            + corrections.price_if_empty * slot_energy / energy
            + corrections.price_if_full * slot_energy / (user.capacity - user.battery + slot_energy)
            + corrections.price_x_mean_gain * stats.mean_gain
        )
        exponent = corrections.value_x_log_value + corrections.value_if_early * early_weight
        log_value = exponent * stats.log_value + corrections.value_x_backlog * stats.backlog
        log_bonus = corrections.bonus + corrections.bonus_x_rate_deficit * stats.rate_deficit
        terms = frame.terms[k]
        terms.rate_value *= math.exp(_clip_log(log_value))
        terms.price *= math.exp(_clip_log(log_price + log_value * (constants.objective == FAIR)))
        terms.bonus *= math.exp(_clip_log(log_bonus))
    log_step = corrections.step_size + corrections.step_size_if_early * early_weight
    pricing.log_step_factor = _clip_log(log_step)
    pricing.log_min_price_factor = _clip_log(corrections.min_price)
    pricing.log_reserve_factor = _clip_log(corrections.reserve)


@jit_kernel
def _clip_log(log_factor: float) -> float:
    return min(max(log_factor, -5.0), 5.0)


@jit_kernel
def update_utility_stats(frame: SearchFrame, user_stats: RecordArray, scale: float) -> None:
    """Set the user statistics that depend on the corrected terms, in units of `scale`."""
    constants = frame.constants[0]
    steering_gain = 2.0 if constants.level_count > 1 else 1.0
    for k, stats in enumerate(user_stats):
        rate = _estimate_equal_power_rate(frame, k, stats.gain)
        stats.equal_power_utility = compute_data_utility(frame, k, rate, 0.0) / scale
        if constants.harvest_slot_count:
            power = steering_gain * constants.power * stats.gain / frame.channels.shape[2]
            stats.harvest_utility = compute_harvest_utility(frame, k, power) / scale
    _update_peer_utilities(user_stats)
    if constants.harvest_slot_count:
        _update_power_values(frame, user_stats, scale)
        _update_alignments(frame, user_stats)


@jit_with_nrt
def _update_peer_utilities(user_stats: RecordArray) -> None:
    """Take a soft maximum over the other users of similar weight, through a smoothed histogram.

    Water-filling divides the power evenly only among such users.
    """
    bins = make_full_array(_BIN_COUNT, 0.0)
    masses = np.empty(len(user_stats))
    max_utility = -math.inf
    for stats in user_stats:
        max_utility = max(max_utility, stats.equal_power_utility)
    for k, stats in enumerate(user_stats):
        masses[k] = math.exp((stats.equal_power_utility - max_utility) / _PEER_TEMPERATURE)
        position = 1.5 - stats.log_weight * _BINS_PER_NAT
        for index in range(int(position) - 1, int(position) + 3):
            bins[index] += masses[k] * (1.0 - abs(index - position) / 2.0)
    for k, stats in enumerate(user_stats):
        position = 1.5 - stats.log_weight * _BINS_PER_NAT
        index = int(position)
        fraction = position - index
        mass = (1.0 - fraction) * bins[index] + fraction * bins[index + 1]
        stats.peer_utility = _PEER_TEMPERATURE * math.log(max(mass - 0.75 * masses[k], 0.0) + 0.01)


@jit_with_nrt
def _update_power_values(frame: SearchFrame, user_stats: RecordArray, scale: float) -> None:
    """Set `power_value` for the 2 M + 2 best harvesters, which are those that forecasts include."""
    constants = frame.constants[0]
    powers = np.empty(len(user_stats))  # received if the beams favour the user
    utilities = np.empty(len(user_stats))
    for k, stats in enumerate(user_stats):
        isotropic_power = constants.power * stats.gain / frame.channels.shape[2] + 1e-300
        target = constants.max_level * frame.users[k].harvest_target
        powers[k] = min(max(target, 1.5 * isotropic_power), 3.0 * isotropic_power)
        utilities[k] = compute_harvest_utility(frame, k, powers[k]) / scale
        stats.power_value = 0.0
    for _ in range(2 * constants.harvest_slot_count + 2):
        k = argmax(utilities)
        if utilities[k] > _MIN_FORECAST_UTILITY:
            user_stats[k].power_value = utilities[k] / powers[k]
            utilities[k] = 0.0


@jit_with_nrt
def _update_alignments(frame: SearchFrame, user_stats: RecordArray) -> None:
    """Mark the top harvesters, and sum their utility from a beam toward each user."""
    channels = frame.channels
    utilities = np.empty(len(user_stats))
    for k, stats in enumerate(user_stats):
        utilities[k] = stats.harvest_utility
        stats.alignment = stats.is_top_harvester = 0
    for _ in range(min(frame.constants[0].harvest_slot_count, 3)):
        j = argmax(utilities)
        if utilities[j] <= 0.0:
            break
        utilities[j] = 0.0
        harvester = user_stats[j]
        harvester.is_top_harvester = 1
        for k, stats in enumerate(user_stats):
            if k != j and stats.gain > 0.0:
                overlap = _compute_overlap(channels[j], channels[k]) / (harvester.gain * stats.gain)
                stats.alignment += harvester.harvest_utility * (overlap * channels.shape[2] - 1.0)


@jit_kernel
def _compute_overlap(first: Complex128Array, second: Complex128Array) -> float:
    """Return ‖G H^H‖² for the (n_rx, n_tx) channels G and H."""
    total = 0.0
    for p in range(len(first)):
        for q in range(len(second)):
            product = 0j
            for antenna in range(first.shape[1]):
                product += first[p, antenna] * second[q, antenna].conjugate()
            total += abs2(product)
    return total
