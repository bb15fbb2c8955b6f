"""The solver against closed forms, and its input validation."""

import numpy as np
import pytest
from helpers import sample_complex_normal

from swipt_env import ConvergenceWarning, SwiptError, allocate, rate_power_region

SYMMETRIC_CHANNEL = np.array([[[1, 0.5], [0.5, 1]]])


@pytest.mark.parametrize(
    ("target", "rate"),
    [(0, 10.583109), (128.5, 10.583109), (150, 10.520972), (200, 9.672840), (225, 7.820179)],
)
def test_colocated_harvester_matches_closed_form(target, rate):
    assert allocate(SYMMETRIC_CHANNEL, SYMMETRIC_CHANNEL, 100, target).rates[0] == pytest.approx(
        rate, abs=2e-6
    )


@pytest.mark.parametrize("method", ["newton", "ellipsoid"])
def test_infeasible_target_transmits_nothing(method):
    result = allocate(SYMMETRIC_CHANNEL, SYMMETRIC_CHANNEL, 100, 225.01, method=method)
    assert (result.status, result.feasible) == ("infeasible", False)
    assert not result.transmit_covariance.any()
    assert not result.rates.any()


def test_energy_beam_serves_orthogonal_harvester():
    case = [[[1, 0]]], [[[0, 1]]], 10, 4
    result = allocate(*case)
    np.testing.assert_allclose(result.covariances[0], np.diag([6, 4]), atol=1e-6)
    assert result.rates[0] == pytest.approx(np.log2(7))
    assert result.precoders[0].shape == (2, 2)
    np.testing.assert_allclose(result.multipliers, 1 / (7 * np.log(2)), rtol=1e-5)
    with pytest.warns(ConvergenceWarning, match="energy beam"):
        assert allocate(*case, method="ellipsoid").status == "unconverged"


@pytest.mark.parametrize("method", ["newton", "ellipsoid"])
def test_noise_power_scales_powers_and_multipliers(method):
    unit_noise = allocate(SYMMETRIC_CHANNEL, SYMMETRIC_CHANNEL, 100, 200, method=method)
    result = allocate(SYMMETRIC_CHANNEL, SYMMETRIC_CHANNEL, 25, 50, method=method, noise_power=0.25)
    assert result.rates[0] == pytest.approx(9.672840, rel=2e-6)
    np.testing.assert_allclose(result.received_power, unit_noise.received_power / 4)
    np.testing.assert_allclose(result.covariances, unit_noise.covariances / 4)
    np.testing.assert_allclose(result.multipliers, unit_noise.multipliers * 4)


def test_weighted_water_filling():
    # The water level is 2: the powers are 2 * 2 - 1/4 and 1 * 2 - 1, and 0 for 1 / gain = 100.
    result = allocate(np.diag([2, 1, 0.1])[:, None], [], 4.75, weights=[2, 1, 1])
    np.testing.assert_allclose(result.transmit_covariance, np.diag([3.75, 1, 0]), atol=1e-12)
    np.testing.assert_allclose(result.rates, [4, 1, 0], atol=1e-12)
    assert result.multipliers == pytest.approx([1 / (2 * np.log(2))])


def test_rate_cap_frees_power_for_other_users():
    result = allocate(np.eye(2)[:, None], [], 10, rate_caps=[1, np.inf])
    np.testing.assert_allclose(result.transmit_covariance, np.diag([1, 9]), atol=1e-12)


def test_precoder_rank_equals_stream_count_without_energy_beam():
    rng = np.random.default_rng(0)
    result = allocate(
        sample_complex_normal(rng, 2, 2, 8), sample_complex_normal(rng, 2, 2, 8), 10, 30
    )
    assert result.multipliers[:2].max() > 1e-3
    assert [precoder.shape for precoder in result.precoders] == [(8, 2), (8, 2)]


def test_multipliers_match_finite_differences():
    rng = np.random.default_rng(1)
    data = sample_complex_normal(rng, 2, 2, 6)
    harvesters = sample_complex_normal(rng, 1, 2, 6)
    weights = np.array([3.0, 7.0])

    def compute_objective(power, target):
        return weights @ allocate(data, harvesters, power, target, weights).rates

    derivatives = [
        (compute_objective(10, 39.9) - compute_objective(10, 40.1)) / 0.2,
        (compute_objective(10.01, 40) - compute_objective(9.99, 40)) / 0.02,
    ]
    assert allocate(data, harvesters, 10, 40, weights).multipliers == pytest.approx(
        derivatives, rel=1e-3
    )


def test_linearly_dependent_users_get_zero_rate():
    h = sample_complex_normal(np.random.default_rng(0), 2, 4)
    assert allocate([h, 2j * h, 0 * h], [], 10).rates.tolist() == [0, 0, 0]


def test_empty_groups_and_zero_power():
    assert allocate([], [], 10).status == "optimal"
    assert allocate(SYMMETRIC_CHANNEL, [], 0).rates.tolist() == [0]
    assert allocate(SYMMETRIC_CHANNEL, SYMMETRIC_CHANNEL, 0, 1).status == "infeasible"


def test_zero_harvester_channel_relaxes_targets_to_zero():
    result = allocate(SYMMETRIC_CHANNEL, 0 * SYMMETRIC_CHANNEL, 100, 1, on_infeasible="relax")
    assert (result.status, result.target_scale) == ("relaxed", 0)
    assert result.rates[0] == pytest.approx(10.583109)


def test_overflow_warns_and_is_unconverged():
    with pytest.warns(ConvergenceWarning):
        result = allocate(1e140 * SYMMETRIC_CHANNEL, [], 1e200)
    assert (result.status, result.feasible, result.gap) == ("unconverged", False, np.inf)
    assert not result.transmit_covariance.any()


def test_rate_power_region_matches_closed_form():
    # Each user receives one transmit antenna. Harvester 1 has the gains 1 and 4 from these
    # antennas, and harvester 2 has 9 and 1.
    region = rate_power_region(np.eye(2)[:, None], [[[1, 2]], [[3, 1]]], 10, points=9)
    np.testing.assert_allclose(region.flat_top, [25, 50, 2 * np.log2(6)])
    np.testing.assert_allclose(region.corners, [[40, 10, np.log2(11)], [10, 90, np.log2(11)]])
    np.testing.assert_allclose(region.rates[:6, :5], 2 * np.log2(6))
    assert region.rates[7, 0] == pytest.approx(np.log2((1 + 5 / 3) * (1 + 25 / 3)))
    assert region.rates[8, 0] == pytest.approx(np.log2(11), rel=1e-6)
    assert np.isnan(region.rates[8, 8])
    p = 80 / 14.75  # the power of user 0 at which Q_2 / Q_1 = (10 + 8p) / (40 - 3p) is 90 / 40
    boundary_point = [40 - 3 * p, 10 + 8 * p, np.log2((1 + p) * (11 - p))]
    np.testing.assert_allclose(region.edge[4], boundary_point, rtol=1e-4)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"info_channels": SYMMETRIC_CHANNEL * [[[np.nan]]]}, r"info_channels\[0\] contains NaN"),
        (
            {"harvest_channels": [SYMMETRIC_CHANNEL[0], SYMMETRIC_CHANNEL[0] + np.inf]},
            r"harvest_channels\[1\]",
        ),
        ({"info_channels": SYMMETRIC_CHANNEL[0]}, r"shape \(users, n_rx, n_tx\)"),
        ({"info_channels": [np.ones((1, 2)), np.ones((1, 3))]}, "same n_tx"),
        ({"info_channels": np.ones((1, 1, 3))}, "3 transmit antennas"),
        ({"info_channels": [[["a", "b"]]]}, "complex matrices"),
        ({"info_channels": np.broadcast_to(1.0, (1, 1, 10**9))}, "past the limit"),
        ({"power": -1}, "power must be"),
        ({"targets": [1, 2]}, r"scalar or have shape \(1,\)"),
        ({"targets": np.nan}, "targets must be finite"),
        ({"weights": [-1]}, "weights must be"),
        ({"method": "elipsoid"}, "Did you mean 'ellipsoid'"),
        ({"on_infeasible": "relaxed"}, "Did you mean 'relax'"),
    ],
)
def test_invalid_argument_error_names_cause(overrides, message):
    valid_arguments = {
        "info_channels": SYMMETRIC_CHANNEL,
        "harvest_channels": SYMMETRIC_CHANNEL,
        "power": 1,
    }
    with pytest.raises(SwiptError, match=message):
        allocate(**(valid_arguments | overrides))
