"""The rectifier's output power as a function of its input power."""

import math

from swipt_env.jit.decorators import jit_kernel
from swipt_env.utils.types import Float64Array, Record

HARVESTERS = ("linear", "logistic", "table")
_LINEAR, _LOGISTIC, _TABLE = range(len(HARVESTERS))


@jit_kernel
def compute_rectifier_output(constants: Record, input_power: float) -> float:
    """Return the output power before `harvest_efficiency`. `constants` is the scenario's record."""
    if constants.harvester == _LINEAR:
        return input_power
    if constants.harvester == _TABLE:
        return _interpolate(constants.harvest_curve, constants.curve_point_count, input_power)
    return _compute_logistic_output(
        input_power,
        constants.harvest_saturation,
        constants.harvest_steepness,
        constants.harvest_midpoint,
    )


@jit_kernel
def _interpolate(curve: Float64Array, point_count: int, input_power: float) -> float:
    """Interpolate linearly between rows (input, output): 0 below them, and constant above."""
    low = 0
    high = point_count - 1
    if input_power < curve[low, 0]:
        return 0.0
    if input_power >= curve[high, 0]:
        return curve[high, 1]
    while high - low > 1:
        middle = (low + high) // 2
        if curve[middle, 0] <= input_power:
            low = middle
        else:
            high = middle
    fraction = (input_power - curve[low, 0]) / (curve[high, 0] - curve[low, 0])
    return curve[low, 1] + fraction * (curve[high, 1] - curve[low, 1])


@jit_kernel
def _compute_logistic_output(
    input_power: float, saturation: float, steepness: float, midpoint: float
) -> float:
    """Evaluate the logistic curve, shifted and scaled to the range from 0 to `saturation`."""
    exponent = min(steepness * (midpoint - input_power), 600.0)
    return -saturation * math.expm1(-steepness * input_power) / (1.0 + math.exp(exponent))


def find_peak_logistic_efficiency(
    saturation: float, steepness: float, midpoint: float
) -> tuple[float, float]:
    """Return the curve's maximum ratio of output to input, and the input power that attains it."""

    def compute_efficiency(input_power: float) -> float:
        return _compute_logistic_output(input_power, saturation, steepness, midpoint) / input_power

    # The curve is convex and then concave, so the efficiency is unimodal: use ternary search.
    low = 0.0
    high = midpoint + 50.0 / steepness
    for _ in range(100):
        left = (2.0 * low + high) / 3.0
        right = (low + 2.0 * high) / 3.0
        if compute_efficiency(left) <= compute_efficiency(right):
            low = left
        else:
            high = right
    return compute_efficiency(high), high
