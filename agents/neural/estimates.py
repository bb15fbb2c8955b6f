"""Estimates for the features: zero-forcing rates, received powers, and a bound on feasibility.

Shapes and units are those of frame.py. For each frame, call these kernels in this order:

1. `clear_group`, and then `add_data_user` for each data user, the group's members.
2. `estimate_beams`.
3. `initialize_bound`, and then `add_harvester` for each harvester.

Zero forcing: let W be the pseudo-inverse of the members' channels. A user's channel H splits into
its component orthogonal to their span, and its effective channel H W. `projections` holds both,
side by side. A stream's noise is its ‖w‖². Adding a user is one step of Gram-Schmidt on both parts.

The feasibility bound is a lower bound on the fraction of the power that the targets require. Power
can be sent only in a data user's null space. Let A_j be harvester j's H†H in that space. For any
weights w_j, the targets T_j require at least Σ w_j T_j over the largest eigenvalue of Σ w_j A_j, in
the best of those spaces. Here the weights follow a fixed rule, and the eigenvalue follows from the
traces of the matrix and of its square. That is exact in two dimensions.
"""

import math
from typing import NamedTuple

from agents.neural.frame import (
    EPSILON,
    Workspace,
    add_scaled,
    compute_harvested_energy,
    compute_inner_product,
    copy_scaled,
    kernel,
)
from swipt_env.physics.battery import compute_decoding_energy
from swipt_env.simulation.grouping import HARVESTING, IDLE, INFORMATION
from swipt_env.solver.linalg import abs2
from swipt_env.utils.types import Complex128Array, Float64Array, Record

# Stored weights depend on these values, and on every formula in this module.
_LEAKAGE_FRACTION = 0.75  # of the power goes to the other members of a typical group
_MIN_PROJECTED_GAIN = 1e-4  # of a user's gain, for an antenna that lies in the group's span
_MIN_STREAM_POWER = 0.02  # of a stream's weight, so that weak streams still differ in their rates
_MAX_STREAM_NOISE = 1e12
_MAX_PRODUCT = 1e100
_ENERGY_PRICE_FRACTION = 0.7  # at 1, a linear decoder's utility would be zero
_MIN_LINK_RATE = 1e-7  # a member with less decodes nothing, and so consumes no energy
_SATURATION_FRACTION = 0.99  # of the rate cap counts as reaching it, to allow for rounding
_MAX_STEERED_FRACTION = 2  # for an infeasible target, where the exact value is unbounded
_RIDGE = 1e-6  # of the members' mean gain, for empty slots and for dependent channels
_MAX_REQUIRED_FRACTION = 2.0  # for one harvester, so that a zero channel causes no overflow

# The rows of `streams`. A noise is followed by its power, for the members and with a candidate.
_NOISE, _POWER, _CANDIDATE_NOISE, _CANDIDATE_POWER, _WEIGHT, _PIVOT = range(6)
# For each user k and each null space, `traces` has tr(A_k), tr(A_k²) and Σ w_j tr(A_j A_k). Its
# last entry has the traces of Σ w_j A_j and of its square.
_TRACE, _SQUARE_TRACE, _CROSS_TRACE = range(3)


class Metrics(NamedTuple):
    """The estimated results of a frame for a data user, or their sums over a group.

    Attributes:
        rate: The rate that its link, queue and battery allow.
        fair_rate: That times its `rate_deficit`.
        energy: The energy that it consumes, times its `scarcity`.
        packets: 1 if it reaches its `rate_cap`, and otherwise 0.
        utility: The objective's value of its rate plus the value of the change in its battery, at
            its default split, in `rate_unit`.
    """

    rate: float
    fair_rate: float
    energy: float
    packets: float
    utility: float


NO_METRICS = Metrics(0.0, 0.0, 0.0, 0.0, 0.0)


class Candidate(NamedTuple):
    """The estimates for the group with one more member.

    Attributes:
        own: The new member's results.
        total: The group's. `Workspace.frame` has the same fields for the group without it.
        link_rate: The new member's rate without limits.
        min_link_rate: The minimum of that over the group.
        orthogonality: The fraction of its gain outside the other members' span.
    """

    own: Metrics
    total: Metrics
    link_rate: float
    min_link_rate: float
    orthogonality: float


@kernel
def clear_group(workspace: Workspace) -> None:
    """Empty every slot, to begin or to restart the decoding of the loaded frame."""
    constants, frame, users, channels = workspace[:4]
    user_count, n_rx, n_tx = channels.shape
    frame.member_count = frame.harvester_count = 0
    frame.rate, frame.fair_rate, frame.energy, frame.packets, frame.utility = NO_METRICS
    frame.log_weight_sum = 0.0
    for slot in range(constants.data_slot_count + constants.harvest_slot_count):
        workspace.action[slot] = user_count
    for k in range(user_count):
        user = users[k]
        user.role = IDLE
        user.snr_loss = (1 + _LEAKAGE_FRACTION * user.leakage) / user.decoder_fraction
        scale = 1 / math.sqrt(user.snr_loss)
        for antenna in range(n_rx):
            copy_scaled(workspace.projections[k, antenna], scale, channels[k, antenna], n_tx)


@kernel
def evaluate_candidate(workspace: Workspace, k: int, snr_factor: float) -> Candidate:
    """Estimate the group with user `k` in the next slot, and each SNR times `snr_factor`.

    It leaves that user's orthogonalised rows in `scratch`, and its results in `streams`.
    """
    constants, frame, users, channels = workspace[:4]
    _, n_rx, n_tx = channels.shape
    user = users[k]
    streams = workspace.streams
    noise = streams[_CANDIDATE_NOISE]
    pivots = streams[_PIVOT]
    rows = workspace.scratch
    stream_count = frame.member_count * n_rx
    width = n_tx + stream_count
    copy_scaled(noise, 1.0, streams[_NOISE], stream_count)
    pivot_sum = 0.0
    for antenna in range(n_rx):  # Gram-Schmidt on the candidate's antennas
        row = rows[antenna]
        copy_scaled(row, 1.0, workspace.projections[k, antenna], width)
        for earlier in range(antenna):
            coefficient = compute_inner_product(rows[earlier], row, n_tx) / pivots[earlier]
            add_scaled(row, -coefficient, rows[earlier], width)
        min_pivot = _MIN_PROJECTED_GAIN * user.gain / user.snr_loss + 1e-9
        pivots[antenna] = compute_inner_product(row, row, n_tx).real + min_pivot
        pivot_sum += pivots[antenna]
        noise[stream_count + antenna] = inverse_pivot = 1 / pivots[antenna]
        streams[_WEIGHT, stream_count + antenna] = user.weight
        effective_channel = row[n_tx:]
        for stream in range(stream_count):
            noise[stream] += abs2(effective_channel[stream]) * inverse_pivot
    _allocate_power(streams, stream_count + n_rx, snr_factor)
    link_rate = min_link_rate = _compute_link_rate(
        streams, _CANDIDATE_NOISE, frame.member_count, n_rx, 1.0
    )
    total = own = add_metrics(constants, frame, user, link_rate, 1.0, NO_METRICS)
    for slot in range(frame.member_count):
        rate = _compute_link_rate(streams, _CANDIDATE_NOISE, slot, n_rx, 1.0)
        min_link_rate = min(min_link_rate, rate)
        total = add_metrics(constants, frame, users[workspace.action[slot]], rate, 1.0, total)
    return Candidate(own, total, link_rate, min_link_rate, pivot_sum * user.snr_loss / user.gain)


@kernel
def _allocate_power(streams: Float64Array, stream_count: int, snr_factor: float) -> None:
    """Divide the candidate's noises by `snr_factor`, and run one iteration of water-filling."""
    noise = streams[_CANDIDATE_NOISE]
    power = streams[_CANDIDATE_POWER]
    weights = streams[_WEIGHT]
    weight_sum = power_sum = 0.0
    for stream in range(stream_count):
        noise[stream] = min(noise[stream] / snr_factor, _MAX_STREAM_NOISE)
        weight_sum += weights[stream]
    # A very noisy stream gets no power, so it must not raise the water level without bound.
    water_level = 1.0
    copy_scaled(power, 1 / weight_sum, weights, stream_count)
    for stream in range(stream_count):
        water_level += min(noise[stream], 2 * power[stream])
    for stream in range(stream_count):
        weight = power[stream]
        power[stream] = max(weight * water_level - noise[stream], _MIN_STREAM_POWER * weight)
        power_sum += power[stream]
    copy_scaled(power, 1 / power_sum, power, stream_count)


@kernel
def _compute_link_rate(
    streams: Float64Array, noise_row: int, slot: int, n_rx: int, snr_factor: float
) -> float:
    rate = 0.0
    product = 1.0  # of 1 + SNR over the streams, so that one logarithm usually suffices
    for stream in range(slot * n_rx, (slot + 1) * n_rx):
        if product > _MAX_PRODUCT:
            rate += math.log2(product)
            product = 1.0
        product *= 1 + snr_factor * streams[noise_row + 1, stream] / streams[noise_row, stream]
    return rate + math.log2(product)


@kernel
def add_metrics(
    constants: Record,
    frame: Record,
    user: Record,
    link_rate: float,
    time_fraction: float,
    total: Metrics,
) -> Metrics:
    """Return `total` plus the results of `user`, who decodes during `time_fraction` of a frame."""
    rate = min(link_rate, user.rate_cap / time_fraction)
    full_frame_energy = compute_decoding_energy(constants, rate) / frame.slot_budget_energy
    required_energy = time_fraction * full_frame_energy + EPSILON
    energy = min(required_energy, user.battery)
    rate *= time_fraction * energy / required_energy
    split_time = user.default_split * constants.time_switching
    battery_change = (split_time - 1) * energy
    if user.default_split:
        power = user.antenna_count * user.snr_loss * compute_stream_snr(user, link_rate)
        duration = split_time or 1.0
        harvest = compute_harvested_energy(constants, user, user.default_split * power / duration)
        battery_change += duration * harvest / frame.slot_budget_energy
    utility = (1 - split_time) * rate * user.rate_value / frame.rate_unit
    utility += _ENERGY_PRICE_FRACTION * user.energy_value * min(battery_change, user.free_capacity)
    return Metrics(
        total.rate + rate,
        total.fair_rate + rate * user.rate_deficit,
        total.energy + energy * user.scarcity,
        total.packets + (rate >= _SATURATION_FRACTION * user.rate_cap > 0),
        total.utility + utility,
    )


@kernel
def compute_stream_snr(user: Record, link_rate: float) -> float:
    """Return the SNR at which equal streams to the antennas of `user` carry `link_rate`."""
    return 2 ** (link_rate / user.antenna_count) - 1


@kernel
def evaluate_member(
    workspace: Workspace, slot: int, snr_factor: float, time_fraction: float, total: Metrics
) -> Metrics:
    """Return `total` plus the results of the data user in `slot`.

    Args:
        workspace: One environment's.
        slot: Below `member_count`.
        snr_factor: The factor on its SNR, with the group's power allocation unchanged.
        time_fraction: The fraction of the frame in which it decodes.
        total: `NO_METRICS`, or the sum over other members.
    """
    constants, frame, users, channels = workspace[:4]
    link_rate = _compute_link_rate(workspace.streams, _NOISE, slot, channels.shape[1], snr_factor)
    if link_rate < _MIN_LINK_RATE:
        return total
    user = users[workspace.action[slot]]
    return add_metrics(constants, frame, user, link_rate, time_fraction, total)


@kernel
def add_data_user(workspace: Workspace, k: int) -> None:
    """Put user `k` in the next data slot."""
    _, frame, users, channels = workspace[:4]
    _, n_rx, n_tx = channels.shape
    streams = workspace.streams
    rows = workspace.scratch
    total = evaluate_candidate(workspace, k, 1.0).total
    frame.rate, frame.fair_rate, frame.energy, frame.packets, frame.utility = total
    width = n_tx + frame.member_count * n_rx
    for user_rows in workspace.projections:
        for row in user_rows:
            for new in range(n_rx):
                row[width + new] = (
                    compute_inner_product(rows[new], row, n_tx) / streams[_PIVOT, new]
                )
            for new in range(n_rx):
                add_scaled(row, -row[width + new], rows[new], width)
    workspace.action[frame.member_count] = k
    users[k].role = INFORMATION
    frame.member_count += 1
    frame.log_weight_sum += users[k].log_weight
    for stream in range(frame.member_count * n_rx):
        streams[_NOISE, stream] = streams[_CANDIDATE_NOISE, stream]
        streams[_POWER, stream] = streams[_CANDIDATE_POWER, stream]


@kernel
def estimate_beams(workspace: Workspace, transmit_power: float) -> None:
    """Set each user's `received_power` and `max_power`, before any power is steered.

    `transmit_power` is the beams' fraction of the default power budget.
    """
    _, frame, users, channels = workspace[:4]
    user_count, n_rx, n_tx = channels.shape
    noise = workspace.streams[_NOISE]
    power = workspace.streams[_CANDIDATE_POWER]
    frame.transmit_power = transmit_power
    frame.steered_fraction = 0.0
    frame.spare_fraction = 1.0
    for stream in range(frame.member_count * n_rx):
        rate_cap = users[workspace.action[stream // n_rx]].rate_cap
        max_snr = math.expm1(min(rate_cap * math.log(2.0) / n_rx, 30.0))
        power[stream] = min(workspace.streams[_POWER, stream], noise[stream] * max_snr)
        frame.spare_fraction -= power[stream]
    for k in range(user_count):
        user = users[k]
        rows = workspace.projections[k]
        received_power = max_gain = 0.0
        user.best_slot = 0
        for slot in range(frame.member_count):
            slot_gain = 0.0
            for stream in range(slot * n_rx, (slot + 1) * n_rx):
                for row in rows:
                    gain = abs2(row[n_tx + stream]) / noise[stream]
                    slot_gain += gain
                    received_power += gain * power[stream]
            if slot_gain > max_gain:
                max_gain = slot_gain
                user.best_slot = slot
        for row in rows:
            max_gain += compute_inner_product(row, row, n_tx).real
        user.received_power = user.snr_loss * transmit_power * received_power + 1e-12
        user.max_power = user.snr_loss * transmit_power * max_gain + 1e-12


@kernel
def compute_steering(user: Record, target: float) -> float:
    """Return the fraction of the power to steer to meet `target`. Above 1 is infeasible."""
    shortfall = max(target - user.received_power, 0.0)
    headroom = user.max_power - user.received_power
    return shortfall / max(headroom, shortfall / _MAX_STEERED_FRACTION + 1e-12)


@kernel
def compute_stored_energy(
    constants: Record, frame: Record, user: Record, received_power: float
) -> float:
    """Return the energy that harvesting `received_power` adds to the battery of `user`."""
    overhead = constants.frame_duration * (constants.rx_circuit_power - constants.sleep_power)
    net_energy = compute_harvested_energy(constants, user, received_power) - overhead
    return min(net_energy / frame.slot_budget_energy, user.free_capacity)


@kernel
def estimate_steered_powers(workspace: Workspace, k: int) -> None:
    """Set each user's `steered_power`, for all the power steered to user `k`."""
    _, frame, users, channels = workspace[:4]
    user_count, n_rx, n_tx = channels.shape
    precoder = workspace.scratch
    width = n_tx + frame.member_count * n_rx
    squared_norm = EPSILON
    for antenna in range(n_rx):
        # All power is sent in one member's null space: outside the span, or along its beams.
        row = workspace.projections[k, antenna]
        copy_scaled(precoder[antenna], 1.0, row, width)
        for stream in range(width - n_tx):
            is_used = stream // n_rx == users[k].best_slot
            precoder[antenna, n_tx + stream] *= is_used / workspace.streams[_NOISE, stream]
        squared_norm += compute_inner_product(precoder[antenna], row, width).real
    for other in range(user_count):
        gain = 0.0
        for row in workspace.projections[other]:
            for beam in precoder:
                gain += abs2(compute_inner_product(beam, row, width))
        user = users[other]
        user.steered_power = user.snr_loss * frame.transmit_power * gain / squared_norm


@kernel
def compute_steered_power(user: Record, steering: float) -> float:
    """Return what `user` receives once the fraction `steering` has moved to `steered_power`."""
    return user.received_power + min(steering, 1.0) * (user.steered_power - user.received_power)


@kernel
def initialize_bound(workspace: Workspace) -> None:
    """Begin the feasibility bound for the present data users, with no harvester."""
    constants, frame, users, channels = workspace[:4]
    user_count, n_rx, n_tx = channels.shape
    # An empty slot has a null space too: that of all members.
    frame.space_count = min(frame.member_count + 1, constants.data_slot_count)
    frame.required_fraction = frame.target_sum = 0.0
    stream_count = 0
    gain_sum = 0.0
    for slot in range(frame.member_count):
        for row in channels[workspace.action[slot]]:
            gain = compute_inner_product(row, row, n_tx).real
            stream_count += gain > 0
            gain_sum += gain
    frame.space_dimension = min(max(n_tx - stream_count + n_rx, 1), n_tx)
    _project_channels(workspace, _RIDGE * gain_sum / (frame.space_count * n_rx) + EPSILON)
    traces = workspace.traces
    traces.fill(0.0)
    for k in range(user_count):
        for row in workspace.null_projections[k]:
            gain_per_stream = compute_inner_product(row, row, n_tx).real / n_rx
            for stream in range(frame.space_count * n_rx):
                traces[k, _TRACE, stream // n_rx] += gain_per_stream + abs2(row[n_tx + stream])
        _add_product_traces(workspace.null_projections, k, k, n_tx, 1.0, traces[k, _SQUARE_TRACE])
        users[k].max_bound_power = _bound_eigenvalue(frame, traces, k, n_rx, 1.0, False)


@kernel
def _project_channels(workspace: Workspace, ridge: float) -> None:
    """Express the channels outside the members' span, and in each member's orthonormal beams.

    The beams are those of zero forcing with `ridge` on the diagonal of the members' Gram matrix.
    That is exact zero forcing if each stream's channel is extended by √ridge in its own column.
    """
    _, frame, _, channels = workspace[:4]
    user_count, n_rx, n_tx = channels.shape
    projections = workspace.null_projections
    pivot_row = workspace.scratch[0]
    root = math.sqrt(ridge)
    projections.fill(0.0)
    for k in range(user_count):
        for antenna in range(n_rx):
            copy_scaled(projections[k, antenna], 1.0, channels[k, antenna], n_tx)
    for stream in range(frame.member_count * n_rx):
        width = n_tx + stream + 1
        member_row = projections[workspace.action[stream // n_rx], stream % n_rx]
        copy_scaled(pivot_row, 1.0, member_row, width)
        pivot_row[width - 1] = root
        scale = -1 / compute_inner_product(pivot_row, pivot_row, width).real
        for rows in projections:
            for row in rows:
                coefficient = scale * compute_inner_product(pivot_row, row, width)
                add_scaled(row, coefficient, pivot_row, width)
    # The streams' columns now hold -√ridge H W. The beams' Gram matrix is (I - H W) / ridge, for
    # the members' H. Each member's block of it goes in the last entry, and the column operations
    # of its Cholesky factorisation then orthonormalise that member's beams.
    for slot in range(frame.member_count):
        start = n_tx + slot * n_rx
        gram = projections[-1, :, start:]
        for antenna in range(n_rx):
            for beam in range(n_rx):
                response = projections[workspace.action[slot], antenna, start + beam]
                gram[antenna, beam] = (antenna == beam) + response / root
        for beam in range(n_rx):
            for later in range(n_rx - 1, beam - 1, -1):
                factor = gram[beam, later] / gram[beam, beam].real
                if later == beam:
                    factor -= 1 / math.sqrt(gram[beam, beam].real)
                for rows in projections:
                    for row in rows:
                        row[start + later] -= factor * row[start + beam]


@kernel
def _add_product_traces(
    projections: Complex128Array, j: int, k: int, n_tx: int, weight: float, traces: Float64Array
) -> None:
    """Add `weight` times tr(A_j A_k) to each null space's entry of `traces`."""
    n_rx = projections.shape[1]
    for left in projections[j]:
        for right in projections[k]:
            orthogonal_part = compute_inner_product(left, right, n_tx)
            for slot in range(len(traces)):
                product = orthogonal_part
                for column in range(n_tx + slot * n_rx, n_tx + (slot + 1) * n_rx):
                    product += left[column].conjugate() * right[column]
                traces[slot] += weight * abs2(product)


@kernel
def _bound_eigenvalue(
    frame: Record, traces: Float64Array, k: int, n_rx: int, weight: float, is_added: bool
) -> float:
    """Bound the largest eigenvalue in any null space, by Wolkowicz and Styan (1980).

    The matrix is Σ w_j A_j, plus `weight` times A_k. If `is_added`, store that sum's traces.
    """
    rank = min(frame.space_dimension, n_rx * (frame.harvester_count + 1))
    bound = 0.0
    for slot in range(frame.space_count):
        trace = traces[-1, _TRACE, slot] + weight * traces[k, _TRACE, slot]
        square_trace = traces[-1, _SQUARE_TRACE, slot] + weight * (
            2 * traces[k, _CROSS_TRACE, slot] + weight * traces[k, _SQUARE_TRACE, slot]
        )
        if is_added:
            traces[-1, _TRACE, slot] = trace
            traces[-1, _SQUARE_TRACE, slot] = square_trace
        mean = trace / rank
        bound = max(bound, mean + math.sqrt(max(square_trace - mean * trace, 0.0) * (1 - 1 / rank)))
    return frame.transmit_power * bound + 1e-9


@kernel
def compute_required_fraction(workspace: Workspace, k: int, target: float, is_added: bool) -> float:
    """Return the feasibility bound with `target` for user `k` too. Above 1 is an outage.

    Only `add_harvester` sets `is_added`, which makes that target a part of the bound.
    """
    _, frame, users, channels = workspace[:4]
    user_count, n_rx, n_tx = channels.shape
    traces = workspace.traces
    single_bound = min(target / users[k].max_bound_power, _MAX_REQUIRED_FRACTION)
    weight = single_bound / users[k].max_bound_power
    target_sum = frame.target_sum + single_bound * single_bound
    joint_bound = target_sum / _bound_eigenvalue(frame, traces, k, n_rx, weight, is_added)
    if is_added:
        frame.target_sum = target_sum
        for other in range(user_count):
            cross_traces = traces[other, _CROSS_TRACE]
            _add_product_traces(workspace.null_projections, k, other, n_tx, weight, cross_traces)
    return max(frame.required_fraction, max(single_bound, joint_bound))


@kernel
def add_harvester(workspace: Workspace, k: int, target: float) -> None:
    """Put user `k` in the next harvesting slot, and steer the power that its `target` requires."""
    constants, frame, users = workspace[:3]
    frame.required_fraction = compute_required_fraction(workspace, k, target, True)
    steering = compute_steering(users[k], target)
    if steering > 0:
        estimate_steered_powers(workspace, k)
        for user in users:
            user.received_power = compute_steered_power(user, steering) + 1e-12
        frame.steered_fraction += steering
    workspace.action[constants.data_slot_count + frame.harvester_count] = k
    users[k].role = HARVESTING
    frame.harvester_count += 1
