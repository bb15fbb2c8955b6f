"""The utility that `energy-aware`, `max-weight` and `learned` maximise in each frame.

    W = Σ_{i ∈ I} [v_i u_i(r_i) − p_i e_i(r_i) + b_i ln(R_i(r_i) / R_i(0))] + Σ_{j ∈ H} p_j s_j(q_j)

    I, H    the data users, (≤ U,), and the harvesters, (≤ M,), each with a level
    r, q    their rates, (|I|,) in bit/s/Hz, and received powers, (|H|,), from the precoder
    u       the useful rate: the part of a rate that counts toward the objective
    e, s    the energy that a user spends on decoding, and stores by harvesting, relative to an idle
            user; e is net of the energy that a data user stores by power splitting
    R       a user's average rate after the frame
    v, p, b each user's `rate_value`, `price` and `bonus` in `USER_TERMS`, (K,)

W is in bit/s/Hz. `compute_data_utility` gives a term of the first sum, and
`compute_harvest_utility` a term of the second.
"""

import math

from baselines.frame import SearchFrame
from swipt_env.jit.decorators import jit_kernel
from swipt_env.objectives import ON_TIME, compute_next_average
from swipt_env.physics.battery import compute_max_rate
from swipt_env.physics.traffic import compute_served_bits, count_packets
from swipt_env.simulation.step import (
    compute_idle_battery,
    get_decoder_power_fraction,
    simulate_decoding,
    simulate_harvesting,
    simulate_splitting,
)
from swipt_env.solver.groups import Group
from swipt_env.solver.linalg import abs2
from swipt_env.utils.types import Record

_PARTIAL_PACKET_VALUE = 0.7  # of a bit in an unfinished packet whose deadline is in a later frame
_RATE_STEP = 1e-5  # bit/s/Hz, of the finite difference that gives a tangent's slope
_KINK_MARGIN = 0.01  # bit/s/Hz between that difference and the ends of the concave range


@jit_kernel
def predict_link(
    constants: Record, user: Record, rate: float, split_power: float
) -> tuple[float, float, float]:
    """Predict the effect of serving `user`, relative to leaving it idle.

    Args:
        rate: The link's rate in bit/s/Hz.
        split_power: The received power that the user splits off for harvesting.

    Returns:
        The useful rate, the net energy spent, and the increase in ln(average rate).
    """
    delivered_rate, battery = simulate_decoding(constants, user, rate)
    if split_power > 0.0:
        _, battery = simulate_splitting(constants, user, split_power, battery)
    useful_rate, log_increase = evaluate_delivery(constants, user, delivered_rate)
    return useful_rate, compute_idle_battery(constants, user) - battery, log_increase


@jit_kernel
def evaluate_delivery(constants: Record, user: Record, rate: float) -> tuple[float, float]:
    """Return the useful part of a delivered `rate`, and the increase in ln(average rate)."""
    log_increase = math.log(
        compute_next_average(constants, user, rate) / compute_next_average(constants, user, 0.0)
    )
    if constants.objective == ON_TIME:
        rate = _count_useful_bits(user, rate * constants.bits_per_rate) / constants.bits_per_rate
    return rate, log_increase


@jit_kernel
def _count_useful_bits(user: Record, bits: float) -> float:
    """Count finished packets in full, and a partial packet at a discount, or as 0 if it is due."""
    bits = compute_served_bits(user, bits)
    queued_count = count_packets(user.queue, user.packet_bits)
    remaining_count = count_packets(user.queue - bits, user.packet_bits)
    finished_count = queued_count - remaining_count
    if finished_count == 0.0:
        return _PARTIAL_PACKET_VALUE * bits * (user.due == 0.0)
    oldest_packet_bits = user.queue - (queued_count - 1.0) * user.packet_bits
    partial_bits = (remaining_count * user.packet_bits - (user.queue - bits)) * (user.due <= bits)
    partial_change = partial_bits - (user.packet_bits - oldest_packet_bits)
    return finished_count * user.packet_bits + _PARTIAL_PACKET_VALUE * partial_change


@jit_kernel
def compute_data_utility(frame: SearchFrame, k: int, rate: float, split_power: float) -> float:
    """Return user k's term of W as a data user. `predict_link` describes the arguments."""
    useful_rate, energy, log_increase = predict_link(
        frame.constants[0], frame.users[k], rate, split_power
    )
    terms = frame.terms[k]
    return terms.rate_value * useful_rate - terms.price * energy + terms.bonus * log_increase


@jit_kernel
def set_tangent(frame: SearchFrame, k: int, rate: float) -> None:
    """Store the tangent to user k's data utility at `rate`, and up to which rate it is a bound.

    The utility is concave in the rate until that depletes the battery or reaches a cap, unless it
    counts packets or split power. Elsewhere, `max_tangent_rate` is set to 0.
    """
    constants = frame.constants[0]
    user = frame.users[k]
    terms = frame.terms[k]
    max_rate = min(compute_max_rate(constants, user.battery), terms.rate_cap - user.rate_margin)
    is_concave = constants.objective != ON_TIME and user.power_split == 0.0
    terms.max_tangent_rate = 0.0
    if is_concave and _KINK_MARGIN < rate < max_rate - _KINK_MARGIN:
        utility = compute_data_utility(frame, k, rate, 0.0)
        increase = compute_data_utility(frame, k, rate + _RATE_STEP, 0.0) - utility
        terms.tangent_slope = increase / _RATE_STEP
        terms.tangent_intercept = utility - terms.tangent_slope * rate
        terms.max_tangent_rate = max_rate


@jit_kernel
def compute_split_power(constants: Record, user: Record, group: Group, i: int) -> float:
    """Return the power that `user` splits off as member i of the last water-filled `group`."""
    if user.power_split == 0.0:
        return 0.0
    snr = 0.0
    for mode in range(group.gains.shape[1]):
        snr += group.gains[i, mode] * group.powers[i, mode]
    decoder_fraction = get_decoder_power_fraction(constants, user)
    return snr * constants.noise_power * user.power_split / decoder_fraction


@jit_kernel
def compute_member_utility(frame: SearchFrame, group: Group, i: int) -> float:
    """Return the term of W of member i of the last water-filled `group`."""
    k = group.members[i]
    split_power = compute_split_power(frame.constants[0], frame.users[k], group, i)
    return compute_data_utility(frame, k, group.rates[i], split_power)


@jit_kernel
def compute_harvest_utility(frame: SearchFrame, k: int, received_power: float) -> float:
    """Return user k's term of W as a harvester that receives `received_power`."""
    constants = frame.constants[0]
    user = frame.users[k]
    _, battery = simulate_harvesting(constants, user, received_power)
    return frame.terms[k].price * (battery - compute_idle_battery(constants, user))


@jit_kernel
def compute_channel_gain(frame: SearchFrame, k: int) -> float:
    """Return ‖H‖² of user k."""
    gain = 0.0
    for entry in frame.channels[k].flat:
        gain += abs2(entry)
    return gain
