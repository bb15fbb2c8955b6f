"""The built-in channel: Rician block fading, correlated across antennas and frames."""

from typing import Any

import numpy as np

from swipt_env.channels.model import Links, Shape, sample_complex_normal
from swipt_env.channels.path_loss import compute_wavelength
from swipt_env.utils.types import Complex128Array, Float64Array

SINUSOID_COUNT = 32


class Fading:
    """H(t) = √(κ / (κ + 1)) a(φ) a(θ)^H + √(1 / (κ + 1)) C_rx W(t) C_tx^T, of unit mean power.

    W(t) = ρ W(t - 1) + √(1 - ρ²) E(t), with E i.i.d. CN(0, 1). C C^T has entries r^|m - n|. a is
    the response of a linear array at half-wavelength spacing. φ is constant in an episode.

    Under `ageing="clarke"`, each entry of W is instead a sum of sinusoids, whose correlation over
    d frames is J0(2π f_D T_f d).

    Args:
        scenario: A `Scenario`. Its `rician_k` is κ, and its `angles` are θ.
    """

    # (2, K, n_rx, n_tx, SINUSOID_COUNT) the values and their rotations per frame.
    _sinusoids: Complex128Array | None = None
    _history: Any = ()  # W in the last block, preceded by one frame
    _residual: Any = None  # after `rewind`: the current W minus that of the redrawn sinusoids
    _lag = 0  # frames since that `rewind`
    _episode_angles: Float64Array | None = None  # (2, K) θ and φ
    _links: Links | None = None
    _los_component: Complex128Array | None = None  # for `_links`

    def __init__(self, scenario: Any) -> None:
        self._scenario = scenario
        self._rician_k = scenario.per_user("rician_k")
        self._rho: Any = compute_correlation(scenario, 1, scenario.ageing)

    def sample(self, rng: np.random.Generator, shape: Shape, links: Links | None) -> np.ndarray:
        """Draw channels as `ChannelModel.sample` does. `links` determine the line of sight."""
        scenario = self._scenario
        _, n_users, n_rx, n_tx = shape
        if self._episode_angles is None and self._rician_k.any():
            self._episode_angles = rng.uniform(-90, 90, (2, n_users))
        channels: np.ndarray
        if scenario.ageing == "clarke":
            channels = self._sum_sinusoids(
                rng, shape, np.full(n_users, _compute_doppler_phase(scenario))
            )
        else:
            channels = sample_complex_normal(rng, shape)
            if np.any(self._rho):
                self._correlate_in_time(channels)
        if scenario.tx_correlation:
            channels = channels @ _compute_correlation_factor(scenario.tx_correlation, n_tx).T
        if scenario.rx_correlation:
            channels = _compute_correlation_factor(scenario.rx_correlation, n_rx) @ channels
        if self._episode_angles is None:
            return channels
        rician_k = self._rician_k if links is None else self._rician_k * links.line_of_sight
        kappa = rician_k[:, None, None]
        if self._los_component is None or links is not self._links:
            self._links = links
            self._los_component = np.sqrt(kappa) * self._compute_line_of_sight(
                self._episode_angles, links, n_rx, n_tx
            )
        return (self._los_component + channels) * (1 / np.sqrt(kappa + 1))  # faster than dividing

    def rewind(self, frame_count: int) -> None:
        """Discard the last `frame_count` frames, and the sinusoids that determine later ones."""
        self._history = self._history[: -frame_count or None]
        self._sinusoids = None

    def _sum_sinusoids(
        self, rng: np.random.Generator, shape: Shape, doppler_phases: Float64Array
    ) -> Complex128Array:
        if self._sinusoids is None:
            phases, offsets = rng.random((2, *shape[1:], SINUSOID_COUNT))
            # One direction of arrival in each sector.
            directions = np.pi * (np.arange(SINUSOID_COUNT) + offsets) / SINUSOID_COUNT
            doppler_shifts = doppler_phases[:, None, None, None] * np.cos(directions)
            self._sinusoids = np.exp(1j * np.array([2 * np.pi * phases, doppler_shifts]))
            if len(self._history):
                current = (self._sinusoids[0] / self._sinusoids[1]).sum(-1) / SINUSOID_COUNT**0.5
                self._residual = self._history[-1] - current
                self._lag = 0
        sinusoids, rotations = self._sinusoids
        channels = np.empty(shape, np.complex128)
        for frame in channels:
            sinusoids.sum(-1, out=frame)
            sinusoids *= rotations
        channels /= SINUSOID_COUNT**0.5
        if self._residual is not None:  # condition the new Gaussian process on the current frame
            lags = self._lag + 1 + np.arange(len(channels))
            channels += (
                _compute_j0(np.outer(lags, doppler_phases))[..., None, None] * self._residual
            )
            self._lag = lags[-1]
        self._history = [*self._history[-1:], *channels]
        return channels

    def _correlate_in_time(self, channels: np.ndarray) -> None:
        rho = self._rho
        innovation_scale = (1 - rho**2) ** 0.5
        if np.ndim(rho):
            rho, innovation_scale = (
                np.broadcast_to(x[:, None, None], channels.shape[1:]).astype(channels.dtype)
                for x in (rho, innovation_scale)
            )
        history = self._history = [*self._history[-1:]]
        channels[int(not history) :] *= innovation_scale
        for frame in channels:
            if history:
                frame += rho * history[-1]
            history.append(frame)

    def _compute_line_of_sight(
        self, episode_angles: Float64Array, links: Links | None, n_rx: int, n_tx: int
    ) -> Complex128Array:
        departure, arrival = episode_angles
        rx_response = _compute_array_response(np.sin(np.radians(arrival)), 0.0, n_rx)
        if links is None:
            if self._scenario.angles is not None:
                departure = self._scenario.per_user("angles")
            tx_response = _compute_array_response(-np.sin(np.radians(departure)), 0.0, n_tx)
        else:
            tx_response = _compute_array_response(-links.sines, links.phases, n_tx)
        return rx_response[:, :, None] * tx_response[..., None, :]


def _compute_array_response(
    sines: Float64Array, phases: Float64Array | float, antenna_count: int
) -> Complex128Array:
    """Return (..., antenna_count) as a geometric series, which is faster than exponentials."""
    ratio = np.exp(1j * np.pi * sines)
    terms = np.empty((antenna_count, *sines.shape), np.complex128)
    terms[0] = np.exp(1j * phases)
    for antenna in range(1, antenna_count):
        np.multiply(terms[antenna - 1], ratio, out=terms[antenna])
    return np.moveaxis(terms, 0, -1)


def _compute_correlation_factor(correlation: float, antenna_count: int) -> Float64Array:
    """Return the Cholesky factor of r^|m - n| in closed form, which is also valid at r = 1."""
    index = np.arange(antenna_count)
    factor = np.tril(correlation ** np.abs(index[:, None] - index))
    factor[:, 1:] *= (1 - correlation**2) ** 0.5
    return factor


def compute_correlation(scenario: Any, lag: int, ageing: str) -> float | Float64Array:
    """Return the scattering's correlation over `lag` frames: a scalar, or (K,) with `speed`.

    Args:
        scenario: A `Scenario`.
        lag: The number of frames.
        ageing: The model to assume, "gauss-markov" or "clarke".
    """
    phase = _compute_doppler_phase(scenario)
    if phase is None:
        return scenario.time_correlation**lag
    return _compute_j0(lag * phase) if ageing == "clarke" else _compute_j0(phase) ** lag


def _compute_doppler_phase(scenario: Any) -> float | Float64Array | None:
    """Return 2π f_D T_f in radians per frame, or None if `time_correlation` applies instead."""
    if scenario.doppler is not None:
        return 2 * np.pi * scenario.doppler * scenario.frame_duration
    if np.any(scenario.speed):
        angular_frequency = 2 * np.pi * scenario.per_user("speed") / compute_wavelength(scenario)
        return angular_frequency * scenario.frame_duration
    return 0.0 if scenario.ageing == "clarke" else None


def _compute_j0(x: float | Float64Array) -> Any:
    from scipy.special import j0  # slow to import

    return j0(x) if np.ndim(x) else float(j0(x))
