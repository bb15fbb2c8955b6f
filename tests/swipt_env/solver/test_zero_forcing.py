"""The searches' coordinate descent, against the certified solver."""

import numpy as np
import pytest
from helpers import sample_complex_normal

from swipt_env.solver.null_space import add_member, make_null_spaces
from swipt_env.solver.problem import OPTIMAL, Problem, make_cold_start
from swipt_env.solver.solve import solve_problem
from swipt_env.solver.zero_forcing import solve_zero_forcing


def make_case(seed, kind):
    """Return the arguments but `cutoff`, for 7 data users and 4 harvesters on 12 antennas."""
    rng = np.random.default_rng(seed)
    channels = sample_complex_normal(rng, 11, 1, 12)
    if kind == "60 dB":
        channels *= 10 ** rng.uniform(-1.5, 1.5, (11, 1, 1))
    if kind == "dependent":
        channels[1] = 2j * channels[0]
    targets = 10 * np.mean(abs(channels[7:, 0]) ** 2, axis=1) * rng.uniform(0.8, 1.6, 4)
    targets *= 8 if kind == "infeasible" else 1
    caps = np.where((kind == "capped") & (np.arange(7) < 3), 1.5, np.inf)
    problem = Problem(channels[:7], channels[7:], 10.0, targets, rng.uniform(0.5, 1, 7), caps)
    decoder_channels = channels.copy()
    decoder_channels[7:] *= rng.uniform(0.3, 1, (4, 1, 1))
    spaces = make_null_spaces(7, decoder_channels, channels[:0])
    for user in range(7):
        add_member(spaces, user)
    return problem, spaces, np.arange(7, 11)


@pytest.mark.filterwarnings("ignore:divide by zero")  # the kernel runs as Python here
@pytest.mark.parametrize("kind", ["generic", "60 dB", "capped"])
def test_beams_are_feasible_and_reach_optimum(kind, full_size):
    case_count = 200 if full_size else 3
    solved_count = 0
    for seed in range(case_count):
        problem, *arguments = make_case(seed, kind)
        status, _, expected = solve_problem(problem, False, make_cold_start())
        rate, solution = solve_zero_forcing(problem, *arguments, 0.0)
        if np.isnan(rate):
            continue
        solved_count += bool(expected.multipliers[:-1].any())
        assert status == OPTIMAL
        assert rate == pytest.approx(problem.weights @ expected.rates, rel=2e-6)
        beams = solution.beams.vectors[:, 0]
        snrs = abs(problem.data_channels[:, 0] @ beams.T) ** 2
        np.testing.assert_allclose(snrs, np.diag(2**solution.rates - 1), 1e-9, 1e-12)
        received_power = np.sum(abs(problem.harvester_channels[:, 0] @ beams.T) ** 2, axis=1)
        np.testing.assert_allclose(solution.received_power, received_power, 1e-9)
        assert np.all(received_power >= problem.targets * (1 - 2e-7))
        assert np.sum(abs(beams) ** 2) == pytest.approx(problem.power, rel=1e-6)
        assert solve_zero_forcing(problem, *arguments, 1.0001 * rate)[0] == -np.inf
    assert solved_count > case_count / 2


def test_infeasible_targets_give_negative_infinity():
    problem, *arguments = make_case(0, "infeasible")
    assert solve_problem(problem, False, make_cold_start())[0] != OPTIMAL
    assert solve_zero_forcing(problem, *arguments, 0.0)[0] == -np.inf


def test_dependent_channels_give_nan():
    assert np.isnan(solve_zero_forcing(*make_case(0, "dependent"), 0.0)[0])
