"""Path loss: the mean power gain between one antenna at each end.

"friis" is (λ / 4π)² d^-n: free space up to 1 m, and the exponent n beyond. The distance must be at
least one wavelength, and so large that a user's antennas collect less than all the power.

"indoor-office" is the open office of 3GPP TR 38.901, tables 7.4.1-1, 7.4.2-1 and 7.5-6. It is valid
from 1 to 150 m, and from 0.5 to 100 GHz. With d in m and f in GHz:

- With a line of sight, the loss is 32.4 + 17.3 log d + 20 log f dB. Shadowing is 3 dB, with a
  correlation distance of 10 m.
- Without one, it is the maximum of that and 17.3 + 38.3 log d + 24.9 log f dB. Shadowing is 8.03
  dB, with a correlation distance of 6 m, and there is no Rician component.
- The line of sight is drawn at each reset. Its probability is 1 up to 5 m, exp(-(d - 5) / 70.8) up
  to 49 m, and 0.54 exp(-(d - 49) / 211.7) beyond.

A distance outside a model's range is rejected. There is a warning if the nearest harvesters could
collect more than half of the radiated power, since with fading they might then exceed it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from swipt_env.utils.types import Float64Array

_SPEED_OF_LIGHT = 299_792_458.0


@dataclass(frozen=True)
class PowerLaw:
    """Power gain = `reference_gain` d^-exponent, with a line of sight and no shadowing.

    Attributes:
        reference_gain: The gain at the distance d = 1.
        exponent: The path-loss exponent.
        valid_distances: The minimum and maximum distance at which the formula applies.
        shadowing: Pairs of the standard deviation in dB, and the distance at which the correlation
            is 1 / e; first without a line of sight, then with one. Empty for no shadowing.
    """

    reference_gain: float = 1.0
    exponent: float = 2.0
    valid_distances: tuple[float, float] = (0.0, math.inf)
    shadowing: tuple[tuple[float, float], ...] = ()

    def compute_gains(self, distances: Float64Array, line_of_sight: Any = True) -> Float64Array:
        """Return the power gains before shadowing. `line_of_sight` broadcasts to `distances`."""
        return self.reference_gain * distances**-self.exponent

    def compute_line_of_sight_probability(self, distances: Float64Array) -> Float64Array:
        """Return the probability of a line of sight at each of `distances`."""
        return np.ones_like(distances)


@dataclass(frozen=True)
class IndoorOffice(PowerLaw):
    """The open office of 3GPP TR 38.901: tables 7.4.1-1 (loss), 7.4.2-1 (LOS) and 7.5-6."""

    frequency_ghz: float = 1.0
    valid_distances: tuple[float, float] = (1.0, 150.0)
    shadowing: tuple[tuple[float, float], ...] = ((8.03, 6.0), (3.0, 10.0))
    VALID_FREQUENCIES_GHZ = (0.5, 100.0)

    def compute_gains(self, distances: Float64Array, line_of_sight: Any = True) -> Float64Array:
        log_distance = np.log10(distances)
        log_frequency = math.log10(self.frequency_ghz)
        los_loss_db = 32.4 + 17.3 * log_distance + 20 * log_frequency
        nlos_loss_db = np.maximum(los_loss_db, 17.3 + 38.3 * log_distance + 24.9 * log_frequency)
        return 10 ** (-np.where(line_of_sight, los_loss_db, nlos_loss_db) / 10)

    def compute_line_of_sight_probability(self, distances: Float64Array) -> Float64Array:
        near_probability = np.exp(-(distances - 5) / 70.8)
        far_probability = 0.54 * np.exp(-(distances - 49) / 211.7)
        return np.minimum(np.where(distances <= 49, near_probability, far_probability), 1.0)


def make_path_loss_model(scenario: Any) -> PowerLaw:
    """Return the model that `scenario.path_loss` selects.

    "friis" is a power law with the free-space gain (λ / 4π)² at 1 m. It applies from one
    wavelength, and from the distance at which a user would receive all of the radiated power.
    """
    exponent = scenario.path_loss_exponent
    if scenario.path_loss == "relative":
        return PowerLaw(exponent=exponent)
    if scenario.path_loss == "indoor-office":
        return IndoorOffice(frequency_ghz=scenario.carrier_frequency / 1e9)
    wavelength = compute_wavelength(scenario)
    gain = (wavelength / (4 * math.pi)) ** 2
    with np.errstate(all="ignore"):
        array_gain = np.float64(scenario.n_tx * scenario.max_rx * gain)
        lossless_distance = float(array_gain ** (1 / np.float64(exponent)))
    return PowerLaw(gain, exponent, (max(wavelength, lossless_distance), math.inf))


def compute_wavelength(scenario: Any) -> float:
    """Return the wavelength in metres. `scenario.carrier_frequency` must be set."""
    return _SPEED_OF_LIGHT / scenario.carrier_frequency


def get_distance_bounds(scenario: Any) -> Float64Array:
    """Return (2, K) the minimum and maximum distance of each user."""
    if scenario.distance_range is None:
        return np.array([scenario.distances] * 2)
    return np.outer(scenario.distance_range, np.ones(scenario.n_users))
