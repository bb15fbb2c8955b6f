"""The candidate search's harvest forecast, and its corrections to the utility."""

import numpy as np
import pytest
from helpers import decode_observation, make_env
from hypothesis import given
from hypothesis import strategies as st

from agents.candidates.feature_table import WEIGHTED_FEATURES, make_initial_weight_matrix
from agents.candidates.forecast import forecast_group, optimize_energy_beam
from agents.candidates.scheduler import CandidateSearch
from agents.candidates.state import HARVESTER_FORECAST
from swipt_env import allocate
from swipt_env.solver.groups import make_empty_group


def compute_forecast(state, members):
    """Return the forecast in bit/s/Hz. It runs as Python, which is faster than compiling it."""
    group = make_empty_group(len(members), state.frame.decoder_channels)
    state = state._replace(
        frame=state.frame._make(
            array.view(np.recarray) if array.dtype.names else array for array in state.frame
        ),
        **{
            name: getattr(state, name).view(np.recarray)
            for name in ("scalars", "user_stats", "forecasts")
        },
    )
    state.scalars.scale = 1.0
    return forecast_group(state, group, members)


def search_first_frame(env, seed, weight_matrix):
    search = CandidateSearch(env)
    observation = decode_observation(env, env.reset(seed=seed)[0])
    search.begin_frame(observation, weight_matrix)
    return search, observation


@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from([0, 0.4]))
def test_forecast_matches_best_harvest_from_solver_beams(seed, size, split):
    fields = {"harvest_target": 15.0, "initial_charge": 0.3, "power_split": split}
    env = make_env("wireless-powered", n_users=10, **fields)
    scenario = env.unwrapped.scenario
    search, observation = search_first_frame(env, seed, make_initial_weight_matrix())
    data_channels = observation.channel[:size] * (1 - split) ** 0.5
    result = allocate(data_channels, observation.channel[size:], scenario.power, [0] * (10 - size))
    powers = result.received_power
    net_powers = scenario.harvest_efficiency * powers - scenario.rx_circuit_power
    prices = search.state.frame.terms["price"][size:]
    utilities = prices * scenario.frame_duration * net_powers * (powers >= 15.0)
    forecast = compute_forecast(search.state, np.arange(size))
    assert forecast.water_filling == pytest.approx(np.sort(utilities)[-4:].sum(), rel=1e-6)
    assert forecast.at_targets >= 0
    assert forecast.energy_beam == 0


def test_energy_beam_approximates_principal_eigenvector():
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(40):
        channels = rng.normal(size=(4, 2, 4, 2)) @ [1, 1j]
        harvesters = np.zeros(4, HARVESTER_FORECAST).view(np.recarray)
        harvesters.power_value = values = rng.uniform(0.5, 2, 4)
        harvesters.gain = np.sum(np.abs(channels) ** 2, axis=(1, 2))
        gram = np.einsum("j,jad,jae->de", values, channels.conj(), channels)
        total = optimize_energy_beam(channels, 4, harvesters, 4)
        assert total == pytest.approx(values @ harvesters.gain)
        ratios.append(total / np.linalg.eigvalsh(gram)[-1])
    assert max(ratios) <= 1 + 1e-9
    assert np.median(ratios) > 0.95


def test_corrections_scale_price_and_bonus():
    env = make_env("wireless-powered")
    matrix = make_initial_weight_matrix()
    search, observation = search_first_frame(env, 0, matrix)
    matrix[0, list(WEIGHTED_FEATURES).index("correction.price_x_battery")] = -0.25
    matrix[0, list(WEIGHTED_FEATURES).index("correction.bonus")] = np.log(2)
    corrected = search_first_frame(env, 0, matrix)[0].state.frame.terms
    terms = search.state.frame.terms
    energy = observation.battery + search.pricing_state["slot_energy"]
    assert corrected["price"] == pytest.approx(terms["price"] * (energy / energy.mean()) ** -0.25)
    assert corrected["bonus"] == pytest.approx(2 * terms["bonus"])
