"""A scenario's channels: the sampler of an episode, and the statistics that policies need."""

import copy
import math
from typing import Any

import numpy as np
from pydantic import BaseModel

from swipt_env.channels.fading import Fading, compute_correlation
from swipt_env.channels.mobility import MobilityModel
from swipt_env.channels.model import ChannelStatistics, Shape, sample_complex_normal
from swipt_env.channels.path_loss import get_distance_bounds, make_path_loss_model
from swipt_env.channels.traces.trace import Replay
from swipt_env.scenarios.schema import Scenario
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.types import Complex64Array, Float64Array

_MAX_FADING_MAGNITUDE = 32.0  # a CN(0, 1) entry exceeds this with probability below 1e-400
_MAX_CUSTOM_MAGNITUDE = 1e6
_MAX_SHADOWING_DEVIATIONS = 7.0  # the bound on the fading adds a wide margin
# The sample on which the ageing of a trace or a custom channel model is estimated.
_AGEING_EPISODE_COUNT = 16
_MAX_AGEING_FRAME_COUNT = 32


class ChannelSampler:
    """Draws one episode's channels in blocks: fading, then path loss, then the CSI.

    It has separate generators, so actions cannot affect the channels.

    Args:
        scenario: The scenario. A trace or a custom channel model is copied.
        seed: Its first three children seed the fading, the estimation error and the positions.

    Attributes:
        links: The `Links` of the last block; None unless `has_positions(scenario)`.
    """

    def __init__(self, scenario: Scenario, seed: np.random.SeedSequence) -> None:
        self._scenario = scenario
        self._shape = scenario.channel_shape
        self._rng, self._noise_rng = map(np.random.default_rng, seed.spawn(2))
        self._has_antenna = np.arange(scenario.max_rx) < scenario.per_user("n_rx")[:, None]
        self._estimates: Complex64Array | None = None  # the last block, and `csi_delay` frames more
        self.links: Any = None
        is_fading = isinstance(scenario.channel, str)
        self._model: Any = Fading(scenario) if is_fading else copy.deepcopy(scenario.channel)
        self._mobility = None
        if has_positions(scenario):
            self._mobility = MobilityModel(np.random.default_rng(*seed.spawn(1)), scenario)
        else:
            self._set_gains(scenario.path_gains)

    def draw(self, frame_count: int) -> tuple[Complex64Array, Complex64Array]:
        """Return the next true channels and their CSI, each (frame_count, K, n_rx, n_tx).

        Under perfect CSI, both are the same array.

        Raises:
            SwiptError: If a custom channel model returns an invalid sample.
        """
        shape = (frame_count, *self._shape)
        if self._mobility is not None:
            self.links = self._mobility.advance(frame_count)
            self._set_gains(self.links.gains)
        if isinstance(self._model, Fading):
            true_channels = self._model.sample(self._rng, shape, self.links)
        else:
            true_channels = convert_to_array(
                "channel.sample output", self._model.sample(self._rng, shape), ""
            )
            if not isinstance(self._model, Replay):
                _validate_sample(type(self._model).__name__, true_channels, shape)
        if self._has_attenuation:
            true_channels = true_channels * self._amplitude
        estimates = true_channels = true_channels.astype(np.complex64, copy=False)
        if self._scenario.estimation_error:
            estimates = self._estimate_channels(true_channels)
        delay = self._scenario.csi_delay
        if delay:
            if self._estimates is None:  # the first `delay` frames have the first frame's CSI
                self._estimates = np.repeat(estimates[:1], delay, axis=0)
            self._estimates = np.concatenate([self._estimates[-delay:], estimates])
            estimates = self._estimates[:frame_count]
        return true_channels, estimates

    def reseed(self, seed: np.random.SeedSequence, frame_count: int) -> None:
        """Discard the last `frame_count` frames of the last block, and draw later ones from `seed`.

        A trace continues at a random frame. A custom model keeps its state.
        """
        self._rng, self._noise_rng, mobility_rng = map(np.random.default_rng, seed.spawn(3))
        if isinstance(self._model, Fading):
            self._model.rewind(frame_count)
        elif isinstance(self._model, Replay):
            self._model = Replay(self._model.trace)
        if self._mobility is not None:
            self._mobility.reseed(mobility_rng, frame_count)
        if self._estimates is not None:
            self._estimates = self._estimates[: -frame_count or None]

    def _set_gains(self, gains: Float64Array) -> None:
        self._amplitude = (np.sqrt(gains)[..., None] * self._has_antenna)[..., None]
        self._has_attenuation = np.any(self._amplitude != 1)

    def _estimate_channels(self, true_channels: Complex64Array) -> Complex64Array:
        """Return an MMSE estimate. Its error is uncorrelated with it, with relative variance ε."""
        error = self._scenario.estimation_error
        amplitude = self._amplitude
        if not isinstance(self._model, Fading):  # the mean power is unknown, so use each frame's
            entry_count = np.count_nonzero(amplitude, axis=-2)[..., None] * true_channels.shape[3]
            power = np.sum(np.abs(true_channels) ** 2, axis=(2, 3), keepdims=True) / entry_count
            amplitude = np.sqrt(power) * (amplitude > 0)
        noise = sample_complex_normal(self._noise_rng, true_channels.shape)
        estimates = (1 - error) * true_channels + (error * (1 - error)) ** 0.5 * amplitude * noise
        return estimates.astype(np.complex64)


def _validate_sample(model_name: str, sample: np.ndarray, shape: Shape) -> None:
    if sample.shape != shape or sample.dtype.kind not in "iufc":
        raise SwiptError(
            f"channel: {model_name}.sample must return numbers of shape {shape} "
            f"(frames, users, n_rx, n_tx), got {sample.dtype} of shape {sample.shape}."
        )
    is_valid = np.abs(sample) <= _MAX_CUSTOM_MAGNITUDE
    if not is_valid.all():
        raise SwiptError(
            f"channel: {model_name}.sample returned NaN, infinity or a magnitude above "
            f"{_MAX_CUSTOM_MAGNITUDE:g} for user {np.argwhere(~is_valid)[0, 1]}."
        )


def has_positions(scenario: Scenario) -> bool:
    """Return whether each episode draws the users' positions in addition to their fading."""
    return bool(
        scenario.distance_range
        or np.any(scenario.speed)
        or make_path_loss_model(scenario).shadowing
    )


def compute_channel_range(scenario: Scenario) -> tuple[float, float]:
    """Return the RMS magnitude of a channel entry, and a bound on its real and imaginary parts.

    The bound also holds for the CSI.
    """
    if isinstance(scenario.channel, ChannelStatistics):
        return scenario.channel.entry_range
    rms = 1.0
    peak = _MAX_FADING_MAGNITUDE
    if isinstance(scenario.channel, Replay):
        rms = scenario.channel.summary.rms
        peak = scenario.channel.summary.peak
    elif scenario.channel != "fading":
        peak = _MAX_CUSTOM_MAGNITUDE
    if scenario.estimation_error:
        peak *= _MAX_FADING_MAGNITUDE
    path_loss = make_path_loss_model(scenario)
    max_gain = float(path_loss.compute_gains(get_distance_bounds(scenario)[0]).max())
    deviation_db = max((deviation for deviation, _ in path_loss.shadowing), default=0)
    max_gain *= 10 ** (_MAX_SHADOWING_DEVIATIONS * deviation_db / 10)
    return rms * float(scenario.path_gains.mean()) ** 0.5, 1.001 * peak * max_gain**0.5


def compute_csi_error_fractions(scenario: Scenario) -> Float64Array:
    """Return (K,) the CSI's error variance over each channel's power, from estimation and delay."""
    if isinstance(scenario.channel, ChannelStatistics):
        return np.array(scenario.channel.csi_error_fractions)
    if scenario.channel == "fading":
        scattering_error = (
            1 - compute_correlation(scenario, scenario.csi_delay, scenario.ageing) ** 2
        )
        ageing_error = scattering_error / (1 + scenario.per_user("rician_k"))
    elif scenario.csi_delay:
        ageing_error = 1 - _estimate_delayed_correlation(scenario) ** 2
    else:
        ageing_error = np.zeros(scenario.n_users)
    return 1 - (1 - ageing_error) * (1 - scenario.estimation_error)


def _estimate_delayed_correlation(scenario: Scenario) -> Float64Array:
    """Estimate (K,) the correlation of channels that are `csi_delay` frames apart, by sampling.

    A frame's common phase changes no rate, so it is ignored. No episode uses these seeds.
    """
    frame_count = min(max(2**17 // math.prod(scenario.channel_shape), 1), _MAX_AGEING_FRAME_COUNT)
    covariance, power = np.zeros((2, scenario.n_users))
    for seed in np.random.SeedSequence(0).spawn(_AGEING_EPISODE_COUNT):
        channels, _ = ChannelSampler(scenario, seed).draw(scenario.csi_delay + frame_count)
        channels = channels.reshape(*channels.shape[:2], -1).astype(np.complex128)
        earlier = channels[:frame_count]
        later = channels[-frame_count:]
        covariance += abs(np.vecdot(earlier, later)).sum(axis=0)
        power += (np.vecdot(earlier, earlier) + np.vecdot(later, later)).real.sum(axis=0) / 2
    return np.divide(covariance, power, out=np.ones_like(power), where=covariance < power)


def detach_scenario(scenario: Scenario) -> Scenario:
    """Return a scenario with the same observations, but no trace and no custom code."""
    changes: dict[str, Any] = {}
    if not isinstance(scenario.channel, str):
        error_fractions = tuple(compute_csi_error_fractions(scenario).tolist())
        changes["channel"] = ChannelStatistics(compute_channel_range(scenario), error_fractions)
    if callable(scenario.precoder):
        changes["precoder"] = "optimal"
    # Without validation, which would repeat the scenario's warnings.
    return BaseModel.model_copy(scenario, update=changes) if changes else scenario
