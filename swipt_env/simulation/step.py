"""The kernels of one frame: role assignment, precoding, delivery, then batteries and averages.

`constants` is the record of `CompiledScenario.constants`, `users` is (K,) `USER` records, and
channels are (K, n_rx, n_tx). Rates are in bit/s/Hz.
"""

import math
from typing import NamedTuple

import numpy as np

from swipt_env.jit.decorators import jit_entry_point, jit_kernel, jit_with_nrt
from swipt_env.objectives import SUM_RATE, compute_next_average, compute_user_reward
from swipt_env.physics.battery import apply_decoding_cost, compute_affordable_rate
from swipt_env.physics.harvester import compute_rectifier_output
from swipt_env.physics.traffic import serve_queue
from swipt_env.simulation.grouping import HARVESTING, IDLE, INFORMATION
from swipt_env.simulation.state import compute_solver_weight
from swipt_env.solver.beams import (
    Beams,
    compute_link_rate,
    compute_radiated_power,
    compute_received_power,
)
from swipt_env.solver.linalg import gather_channels, make_full_array, scale_complex
from swipt_env.solver.problem import (
    INFEASIBLE,
    OPTIMAL,
    RELAXED,
    Problem,
    Solution,
    make_cold_start,
)
from swipt_env.solver.solve import solve_problem
from swipt_env.utils.types import Complex128Array, Int64Array, Record, RecordArray

# The fraction by which an external precoder may exceed the power budget, or miss a target.
PRECODER_TOLERANCE = 1e-6


class PrecoderOutput(NamedTuple):
    """The beams of an external precoder in n frames, with powers relative to the noise power.

    Each frame has the data users' matrices first, and then those that carry only energy.
    """

    vectors: Complex128Array  # (n, matrices, streams, n_tx)
    stream_counts: Int64Array  # (n, matrices)
    is_outage: np.ndarray  # (n,) bool


@jit_entry_point
def step_frame(
    constants: Record,
    estimated_channel: Complex128Array,
    true_channel: Complex128Array,
    action: Int64Array,
    precoder_output: PrecoderOutput | None,
    row: int,
    users: RecordArray,
    frame: Record,
) -> tuple[int, float, Solution]:
    """Advance `users` and `frame` by one frame, in place.

    Args:
        constants: The scenario's record.
        estimated_channel: The CSI, on which the beams are computed.
        true_channel: The channel on which they are evaluated; empty under perfect CSI.
        action: (entries,) a validated action.
        precoder_output: The beams of an external precoder, or None for those of Theorem 1. numba
            compiles only the branch in use.
        row: This frame's index in `precoder_output`.
        users: The users, who must all be idle.
        frame: A `FRAME` record.

    Returns:
        The status, the factor applied to the targets, and the solution, whose powers are relative
        to the noise power.
    """
    data_users, harvesters = assign_roles(constants, action, users)
    problem = build_problem(constants, estimated_channel, users, data_users, harvesters, True)
    if precoder_output is None:
        result = solve_problem(problem, constants.relax, make_cold_start())
    else:
        result = _evaluate_precoder_output(problem, precoder_output, row)
    frame.status, frame.target_scale, solution = result
    frame.sum_rate = frame.cost = frame.transmit_power = frame.reward = 0.0
    if frame.status < INFEASIBLE:
        _assign_link_results(
            constants, estimated_channel, true_channel, users, data_users, harvesters, solution
        )
        frame.transmit_power = compute_radiated_power(solution.beams) * constants.noise_power
    for k in range(len(users)):
        _update_battery(constants, users[k], users[k].roles if frame.status < INFEASIBLE else IDLE)
        _update_statistics(constants, users[k], frame, len(users))
    for k in data_users:
        frame.sum_rate += users[k].rates
    if constants.objective == SUM_RATE:  # bit for bit; the reward was summed in another order
        frame.reward = frame.sum_rate
    frame.frame_index += 1
    return result


@jit_with_nrt
def assign_roles(
    constants: Record, action: Int64Array, users: RecordArray
) -> tuple[Int64Array, Int64Array]:
    """Set the roles and action parameters of idle `users`. A repeated user keeps its first slot.

    Returns:
        The indexes of the data users and of the harvesters, in slot order.
    """
    slot_count = constants.data_slot_count + constants.harvest_slot_count
    members = np.empty(slot_count, np.int64)
    slot_users = np.empty(slot_count, np.int64)
    data_count = 0
    member_count = 0
    for slot in range(slot_count):
        k = action[slot]
        if k < len(users) and users[k].roles == IDLE:
            if slot < constants.data_slot_count:
                users[k].roles = INFORMATION
                data_count += 1
            else:
                users[k].roles = HARVESTING
            slot_users[slot] = k
            members[member_count] = k
            member_count += 1
        else:
            slot_users[slot] = -1
    _apply_action_parameters(constants, action, slot_users, users)
    return members[:data_count], members[data_count:member_count]


@jit_kernel
def _apply_action_parameters(
    constants: Record, action: Int64Array, slot_users: Int64Array, users: RecordArray
) -> None:
    """Set the variable of each of `CHOICES`. `slot_users` (U + M,) has each slot's user, or -1."""
    flat_users = users.view(np.float64)
    column_count = len(flat_users) // len(users)
    for parameter in range(len(constants.parameter_layouts)):
        column, first_slot, first_entry, entry_count = constants.parameter_layouts[parameter]
        for offset in range(entry_count):
            value = constants.parameter_values[parameter, action[first_entry + offset]]
            if first_slot < 0:  # one value for the frame
                for k in range(len(users)):
                    flat_users[k * column_count + column] = value
            elif slot_users[first_slot + offset] >= 0:
                flat_users[slot_users[first_slot + offset] * column_count + column] = value


@jit_with_nrt
def _evaluate_precoder_output(
    problem: Problem, precoder_output: PrecoderOutput, row: int
) -> tuple[int, float, Solution]:
    """Return what `solve_problem` does, but for given beams.

    If a target is missed, the status is RELAXED, with the minimum fraction of a target that is met.
    """
    harvester_count = len(problem.targets)
    solution = Solution(
        Beams(precoder_output.vectors[row], precoder_output.stream_counts[row]),
        np.empty(len(problem.weights)),
        np.empty(harvester_count),
        make_full_array(harvester_count + 1, math.nan),  # the multipliers
        make_full_array(1, math.nan),  # the duality gap
    )
    _evaluate_beams(problem.data_channels, problem.harvester_channels, solution)
    if precoder_output.is_outage[row]:
        return INFEASIBLE, 1.0, solution
    fraction = 1.0
    for j in range(harvester_count):
        if solution.received_power[j] < fraction * problem.targets[j]:
            fraction = solution.received_power[j] / problem.targets[j]
    if fraction >= 1.0 - PRECODER_TOLERANCE:
        return OPTIMAL, 1.0, solution
    return RELAXED, fraction, solution


@jit_with_nrt
def build_problem(
    constants: Record,
    channels: Complex128Array,
    users: RecordArray,
    data_users: Int64Array,
    harvesters: Int64Array,
    has_rate_caps: bool,
) -> Problem:
    """Return the precoding problem of a grouping, with powers relative to the noise power.

    Without `has_rate_caps` every user can decode any rate, as the paper's schedulers assume.
    """
    weights = np.empty(len(data_users))
    caps = np.empty(len(data_users))
    targets = np.empty(len(harvesters))
    for i in range(len(data_users)):
        user = users[data_users[i]]
        time_fraction = get_decoder_time_fraction(constants, user)
        weights[i] = compute_solver_weight(constants.weighting, user) * time_fraction
        caps[i] = compute_rate_cap(constants, user) if has_rate_caps else math.inf
    for j in range(len(harvesters)):
        user = users[harvesters[j]]
        targets[j] = user.level * user.harvest_target / constants.noise_power
    return Problem(
        _gather_decoder_channels(constants, channels, users, data_users),
        gather_channels(channels, harvesters),
        users[0].power_fraction * constants.full_snr,
        targets,
        weights,
        caps,
    )


@jit_with_nrt
def _gather_decoder_channels(
    constants: Record, channels: Complex128Array, users: RecordArray, data_users: Int64Array
) -> Complex128Array:
    """Return √(1 - s) H for each of `data_users`: its decoder's channel after a power split s."""
    decoder_channels = gather_channels(channels, data_users)
    for i in range(len(data_users)):
        amplitude = math.sqrt(get_decoder_power_fraction(constants, users[data_users[i]]))
        if amplitude < 1.0:
            channel = decoder_channels[i]
            for index in range(channel.size):
                channel.flat[index] = scale_complex(channel.flat[index], amplitude)
    return decoder_channels


@jit_kernel
def get_decoder_power_fraction(constants: Record, user: Record) -> float:
    """Return the fraction of a data user's received power that reaches its decoder."""
    return 1.0 if constants.time_switching else 1.0 - user.power_split


@jit_kernel
def get_decoder_time_fraction(constants: Record, user: Record) -> float:
    """Return the fraction of the frame during which a data user decodes."""
    return 1.0 - user.power_split if constants.time_switching else 1.0


@jit_kernel
def compute_rate_cap(constants: Record, user: Record) -> float:
    """Return the link rate above which the precoder spends no power on `user`."""
    affordable_rate = math.inf
    if constants.battery_caps_rate:
        affordable_rate = compute_affordable_rate(
            constants, user.battery, get_decoder_time_fraction(constants, user)
        )
    useful_rate = _compute_max_useful_rate(constants, user)
    return min(affordable_rate, useful_rate + user.rate_margin * (useful_rate > 0.0))


@jit_kernel
def _compute_max_useful_rate(constants: Record, user: Record) -> float:
    """Return the maximum link rate that `rate_limit` allows and the queue can supply."""
    if not constants.has_traffic:
        return constants.rate_limit
    queue_rate = user.queue / constants.bits_per_rate / get_decoder_time_fraction(constants, user)
    return min(constants.rate_limit, queue_rate)


@jit_kernel
def simulate_decoding(constants: Record, user: Record, rate: float) -> tuple[float, float]:
    """Return the rate delivered over a link that carries `rate`, and the battery afterwards."""
    useful_rate = min(rate, _compute_max_useful_rate(constants, user))
    return apply_decoding_cost(
        constants, useful_rate, user.battery, get_decoder_time_fraction(constants, user)
    )


@jit_kernel
def simulate_harvesting(
    constants: Record, user: Record, received_power: float
) -> tuple[float, float]:
    """Return the power that a harvester converts, and its battery afterwards."""
    harvested_power = user.harvest_efficiency * compute_rectifier_output(constants, received_power)
    net_energy = constants.frame_duration * (harvested_power - constants.rx_circuit_power)
    return harvested_power, min(max(user.battery + net_energy, 0.0), user.capacity)


@jit_kernel
def simulate_splitting(
    constants: Record, user: Record, split_power: float, battery: float
) -> tuple[float, float]:
    """Return the power that a data user converts, and its battery afterwards.

    `split_power` is the harvester's input, as a mean over the frame: under time switching, a
    higher power lasts for part of the frame. `battery` is the energy after decoding.
    """
    time_fraction = user.power_split if constants.time_switching else 1.0
    harvested_power = (
        time_fraction
        * user.harvest_efficiency
        * compute_rectifier_output(constants, split_power / time_fraction)
    )
    return harvested_power, min(battery + constants.frame_duration * harvested_power, user.capacity)


@jit_kernel
def compute_idle_battery(constants: Record, user: Record) -> float:
    """Return the battery after a frame in which `user` is idle, or which is an outage."""
    return max(user.battery - constants.frame_duration * constants.sleep_power, 0.0)


@jit_with_nrt
def _assign_link_results(
    constants: Record,
    estimated_channel: Complex128Array,
    true_channel: Complex128Array,
    users: RecordArray,
    data_users: Int64Array,
    harvesters: Int64Array,
    solution: Solution,
) -> None:
    """Set each user's link rate and its harvester's input power, on the true channel."""
    if len(true_channel):
        _evaluate_beams(
            _gather_decoder_channels(constants, true_channel, users, data_users),
            gather_channels(true_channel, harvesters),
            solution,
        )
    for i in range(len(data_users)):
        user = users[data_users[i]]
        channels = true_channel if len(true_channel) else estimated_channel
        user.rates = solution.rates[i]
        if user.power_split > 0.0:
            incident_power = compute_received_power(solution.beams, channels[data_users[i]])
            user.received_power = user.power_split * incident_power * constants.noise_power
    for j in range(len(harvesters)):
        users[harvesters[j]].received_power = solution.received_power[j] * constants.noise_power


@jit_with_nrt
def _evaluate_beams(
    data_channels: Complex128Array, harvester_channels: Complex128Array, solution: Solution
) -> None:
    """Set the rates and received powers of `solution`, with interference treated as noise."""
    vectors, counts = solution.beams
    beam_count = 0
    for count in counts:
        beam_count += count
    stacked_beams = np.empty((beam_count, vectors.shape[2]), np.complex128)
    scratch = np.empty((data_channels.shape[1], beam_count), np.complex128)
    for i in range(len(data_channels)):
        row = 0
        for offset in range(len(counts)):  # user i's beams first
            matrix = (i + offset) % len(counts)
            for stream in range(counts[matrix]):
                for antenna in range(vectors.shape[2]):
                    stacked_beams[row, antenna] = vectors[matrix, stream, antenna]
                row += 1
        total_rate = compute_link_rate(stacked_beams, data_channels[i], scratch)
        interference_rate = compute_link_rate(stacked_beams[counts[i] :], data_channels[i], scratch)
        solution.rates[i] = max(total_rate - interference_rate, 0.0)
    for j in range(len(harvester_channels)):
        solution.received_power[j] = compute_received_power(solution.beams, harvester_channels[j])


@jit_kernel
def _update_battery(constants: Record, user: Record, role: int) -> None:
    """Update the battery, and reduce the link rate to the rate that is delivered."""
    if role == INFORMATION:
        user.rates, user.battery = simulate_decoding(constants, user, user.rates)
        if user.power_split > 0.0:
            user.harvested, user.battery = simulate_splitting(
                constants, user, user.received_power, user.battery
            )
    elif role == HARVESTING:
        user.harvested, user.battery = simulate_harvesting(constants, user, user.received_power)
    else:
        user.battery = compute_idle_battery(constants, user)
    if user.added_energy != 0.0:
        user.battery = min(max(user.battery + user.added_energy, 0.0), user.capacity)
        user.added_energy = 0.0


@jit_kernel
def _update_statistics(constants: Record, user: Record, frame: Record, user_count: int) -> None:
    """Update the user's queue and averages, and add its terms to the frame's reward and cost."""
    user.weights = compute_solver_weight(constants.weighting, user)
    if constants.has_traffic:
        serve_queue(user, user.rates * constants.bits_per_rate)
    frame.reward += compute_user_reward(constants, user, user_count)
    user.average_rate = compute_next_average(constants, user, user.rates)
    user.rate_sum += user.rates
    user.charge = user.battery / user.capacity
    frame.cost += user.battery == 0.0
