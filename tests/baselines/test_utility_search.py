"""The bound with which `energy-aware` and `max-weight` skip candidates."""

import warnings

import numpy as np
from helpers import collect_steps, decode_observation, make_env
from hypothesis import example, given
from scenario_strategies import perfect_csi_fields

from baselines.frame import make_search_frame
from baselines.utility_search.pricing import PRICING_STATE, set_energy_aware_terms
from baselines.utility_search.utility import compute_data_utility, set_tangent
from swipt_env.simulation.compiled_scenario import compile_scenario

TRAFFIC = {"traffic": "poisson", "bandwidth": 1e4, "packet_bits": 2000, "packet_interval": 0.1}


def assert_tangents_are_upper_bounds(fields):
    """Check two users' tangents on a grid of rates, and return how many of them are in use."""
    with warnings.catch_warnings(action="ignore"):  # about fields that have no effect
        env = make_env("small", **fields)
    state = decode_observation(env, collect_steps(env, 4)[-1][0])
    frame = make_search_frame(compile_scenario(env), state)
    set_energy_aware_terms(frame, 0.0, np.zeros(1, PRICING_STATE))
    frame = frame._make(array.view(np.recarray) for array in frame)  # to run kernels as Python
    tangent_count = 0
    for k, terms in enumerate(frame.terms[:2]):
        for rate in (0.5, 4.0):
            set_tangent(frame, k, rate)
            if terms.max_tangent_rate > 0:
                tangent_count += 1
                rates = np.append(np.linspace(0, min(terms.max_tangent_rate, 20), 8), rate)
                utilities = np.array([compute_data_utility(frame, k, r, 0.0) for r in rates])
                slacks = terms.tangent_intercept + terms.tangent_slope * rates - utilities
                assert slacks.min() > -1e-7 * (1 + abs(utilities).max())
                assert slacks[-1] < 1e-9 * (1 + abs(utilities[-1]))
    return tangent_count


@given(perfect_csi_fields)
@example({"capacity_range": (1, 2)})
@example({"capacity_range": (1, 2), "battery_limit": "rate_cap", "decoder": "linear"})
@example(TRAFFIC | {"estimation_error": 0.1})
@example(TRAFFIC | {"deadline": 1.0, "objective": "on_time"})
def test_tangent_is_upper_bound_on_utility(fields):
    assert_tangents_are_upper_bounds(fields)


def test_charged_users_have_tangents():
    assert assert_tangents_are_upper_bounds({}) == 4
