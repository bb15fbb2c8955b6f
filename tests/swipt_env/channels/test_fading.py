"""Each channel model's statistics against theory."""

import numpy as np
import pytest
from helpers import collect_steps, decode_observation, make_env, sample_complex_normal
from scipy import stats

from swipt_env import SwiptError
from swipt_env.channels import model


def sample_channels(frame_count=1500, seed=0, **fields):
    env = make_env("small", **fields)
    env.reset(seed=seed)
    idle_action = env.action_space.nvec - 1
    return np.array(
        [decode_observation(env, env.step(idle_action)[0]).channel for _ in range(frame_count)]
    )


def test_rayleigh_entries_are_independent_with_exponential_power():
    channels = sample_channels()
    assert stats.kstest(abs(channels.ravel()) ** 2, "expon").pvalue > 0.01
    flat = channels.reshape(len(channels), -1)
    assert abs(flat.T @ flat.conj() / len(channels) - np.eye(64)).max() < 0.1
    assert abs(np.mean(channels * channels)) < 0.02
    assert abs(np.mean(channels[1:] * channels[:-1].conj())) < 0.02


def test_rician_magnitudes_and_array_response():
    channels = sample_channels(rician_k=3, angles=30)
    distribution = stats.rice(np.sqrt(6), scale=np.sqrt(1 / 8))
    assert stats.kstest(abs(channels.ravel()), distribution.cdf).pvalue > 0.01
    mean = channels.mean(axis=0)  # at 30 degrees, the phase step is π / 2 per antenna
    np.testing.assert_allclose(mean[:, 0], np.tile([1, -1j, -1, 1j], (8, 1)) * 0.75**0.5, atol=0.05)
    assert np.linalg.svd(mean)[1][:, 1].max() < 0.06


def test_antenna_correlation_is_kronecker_product():
    channels = sample_channels(tx_correlation=0.8, rx_correlation=0.4).reshape(-1, 8)
    tx_covariance, rx_covariance = (
        r ** abs(np.subtract.outer(range(n), range(n))) for r, n in ((0.8, 4), (0.4, 2))
    )
    np.testing.assert_allclose(
        channels.T @ channels.conj() / len(channels),
        np.kron(rx_covariance, tx_covariance),
        atol=0.04,
    )


# J0(2 pi 0.1 f) at 1 Hz and at 6 Hz, from tables.
@pytest.mark.parametrize(
    ("fields", "rho"),
    [({"time_correlation": 0.7}, 0.7), ({"doppler": 1}, 0.9037), ({"doppler": 6}, -0.4020)],
)
def test_time_correlation_decays_geometrically(fields, rho):
    channels = sample_channels(**fields)
    for lag in (0, 1, 3):
        assert np.mean(channels[lag:] * channels[: len(channels) - lag].conj()) == pytest.approx(
            rho**lag, abs=0.03
        )
    assert np.mean(channels[31::32] * channels[30::32].conj()) == pytest.approx(
        rho, abs=0.08
    )  # across blocks


def test_mean_power_follows_path_loss():
    channels = sample_channels(
        distance=(1, 2, 0.5, 1, 1, 1, 2, 10), far_distance=2, path_loss_exponent=3
    )
    expected = np.array([1, 2, 0.5, 1, 2, 2, 4, 20]) ** -3.0
    np.testing.assert_allclose(np.mean(abs(channels) ** 2, axis=(0, 2, 3)), expected, rtol=0.04)


def test_estimation_error_is_uncorrelated_with_estimate():
    true_channels, estimates = (
        2 * sample_channels(distance=2, estimation_error=error) for error in (0, 0.2)
    )
    assert np.mean(abs(true_channels - estimates) ** 2) == pytest.approx(0.2, rel=0.02)
    assert abs(np.mean((true_channels - estimates) * estimates.conj())) < 0.005


def test_missing_antennas_are_zero():
    channels = sample_channels(5, n_rx=(1, 2) * 4, estimation_error=0.1)
    assert not channels[:, ::2, 1].any()
    assert channels[:, 1::2].all()


class ConstantChannel:
    """Repeats its first sample."""

    def sample(self, rng, shape):
        if not hasattr(self, "channel"):
            self.channel = sample_complex_normal(rng, *shape[1:])
        return np.broadcast_to(self.channel, shape)


def test_custom_model_is_copied_for_each_episode():
    model = ConstantChannel()
    first, same_seed, other_seed = (sample_channels(70, seed, channel=model) for seed in (0, 0, 1))
    assert np.all(first == same_seed[0])
    assert np.all(first != other_seed)


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (lambda rng, shape: np.full(shape, np.nan), "Broken.sample returned NaN"),
        (lambda rng, shape: np.ones(shape[1:]), r"shape \(8, 2, 4\)"),
    ],
)
def test_invalid_sample_error_names_the_model(sample, message):
    model = type("Broken", (), {"sample": staticmethod(sample)})()
    with pytest.raises(SwiptError, match=message):
        collect_steps(make_env("small", channel=model), 1)


@pytest.mark.parametrize("bit_generator", [np.random.PCG64, np.random.MT19937])
def test_complex_normal_samples_equal_numpy_bit_for_bit(bit_generator):
    rng, reference_rng = (np.random.Generator(bit_generator(3)) for _ in range(2))
    for shape in (1,), (0, 2), (7, 3), (500, 1000):  # the last has about 260 values in the tails
        components = reference_rng.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
        samples = model.sample_complex_normal(rng, shape)
        assert samples.shape == shape
        assert samples.tobytes() == components.tobytes()
        assert rng.random() == reference_rng.random()
