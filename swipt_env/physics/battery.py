"""The energy cost of decoding, and the rates that a battery can sustain.

`constants` is the scenario's record. Energies are powers times seconds, and rates are in bit/s/Hz.
"""

import math

from swipt_env.jit.decorators import jit_kernel
from swipt_env.utils.types import Record

_CAP_TOLERANCE = 1e-6
_MAX_EXPONENT = 600.0  # its exponential exceeds any battery, and does not overflow


@jit_kernel
def compute_decoding_energy(constants: Record, rate: float) -> float:
    """Return the energy for a whole frame at `rate`: T_f (P_dec(R) + P_c)."""
    cost_factor = (
        rate
        if constants.linear_decoder
        else math.exp(min(constants.decode_c2 * rate, _MAX_EXPONENT))
    )
    return constants.frame_duration * (
        constants.decode_c1 * cost_factor + constants.rx_circuit_power
    )


@jit_kernel
def compute_max_rate(constants: Record, battery: float) -> float:
    """Return the paper's R_max: the maximum rate that `battery` can sustain, clamped at zero."""
    if battery < compute_decoding_energy(constants, 0.0):
        return 0.0
    if constants.decode_c1 == 0.0 or (constants.decode_c2 == 0.0 and not constants.linear_decoder):
        return math.inf
    cost_factor = (
        battery / constants.frame_duration - constants.rx_circuit_power
    ) / constants.decode_c1
    return max(
        cost_factor if constants.linear_decoder else math.log(cost_factor) / constants.decode_c2,
        0.0,
    )


@jit_kernel
def compute_affordable_rate(constants: Record, battery: float, time_fraction: float) -> float:
    """Return `compute_max_rate` for a user who decodes during `time_fraction` of the frame."""
    return compute_max_rate(
        constants,
        (battery - _compute_circuit_energy(constants, 1.0 - time_fraction)) / time_fraction,
    )


@jit_kernel
def _compute_circuit_energy(constants: Record, time_fraction: float) -> float:
    return time_fraction * constants.frame_duration * constants.rx_circuit_power


@jit_kernel
def apply_decoding_cost(
    constants: Record, rate: float, battery: float, time_fraction: float
) -> tuple[float, float]:
    """Return the rate delivered over a link that carries `rate`, and the battery afterwards.

    The user decodes during `time_fraction` of the frame, and its circuits run throughout.
    """
    circuit_energy = _compute_circuit_energy(constants, 1.0 - time_fraction)
    energy = time_fraction * compute_decoding_energy(constants, rate) + circuit_energy
    # A user at its rate cap depletes its battery, although the solver stops slightly below the cap.
    if energy <= battery * (1.0 - _CAP_TOLERANCE * constants.battery_caps_rate):
        return time_fraction * rate, battery - energy
    if constants.battery_caps_rate:
        affordable_rate = compute_affordable_rate(constants, battery, time_fraction)
        return time_fraction * min(rate, affordable_rate), 0.0
    return time_fraction * rate * battery / energy, 0.0  # it decodes until the battery is depleted
