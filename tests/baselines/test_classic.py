"""The textbook schedulers, compared with direct implementations of their rules."""

import numpy as np
import pytest
from helpers import collect_steps, decode_observation, make_env, sample_complex_normal
from hypothesis import given
from numpy.linalg import norm
from scenario_strategies import perfect_csi_fields
from scipy.linalg import null_space

import baselines
from swipt_env import Grouping, Planner, SwiptError, allocate

NAMES = ("max-rate", "proportional-fair", "sus")
NO_ENERGY_FIELDS = {"max_harvesters": 0, "decode_c1": 0, "rx_circuit_power": 0, "n_users": 12}


def collect_states(env):
    steps = collect_steps(env, 6, 1, baselines.make("round-robin", env))
    return [decode_observation(env, step[0]) for step in steps]


def select_data_users(name, env, state, **options):
    return list(baselines.make(name, env, low_charge=0, **options).decide(state).info)


@pytest.mark.parametrize("name", ["max-rate", "proportional-fair"])
@pytest.mark.parametrize("weighting", ["equal", "proportional_fair"])
def test_greedy_schedulers_add_best_user_while_sum_increases(name, weighting):
    def compute_weighted_sum(state, users):
        fair_weights = 1 / state.average_rate[users]
        solver_weights = np.ones(len(users)) if weighting == "equal" else fair_weights
        result = allocate(state.channel[users], [], power=10, targets=[], weights=solver_weights)
        return result.rates.sum() if name == "max-rate" else result.rates @ fair_weights

    env = make_env("calibrated", solver_weights=weighting, **NO_ENERGY_FIELDS)
    for state in collect_states(env):
        expected = []
        best_sum = 0
        while len(expected) < 4:
            candidates = [k for k in range(12) if k not in expected]
            sums = [compute_weighted_sum(state, [*expected, k]) for k in candidates]
            if max(sums) <= best_sum * (1 + 1e-9):
                break
            expected.append(candidates[np.argmax(sums)])
            best_sum = max(sums)
        assert select_data_users(name, env, state) == expected


@pytest.mark.parametrize("alpha", [0.25, 0.5, 1])
def test_single_antenna_sus_matches_yoo_and_goldsmith(alpha):
    env = make_env("calibrated", n_rx=1, n_tx=4, **NO_ENERGY_FIELDS | {"n_users": 25})
    for state in collect_states(env):
        channels = state.channel[:, 0]
        candidates = list(range(25))
        expected = []
        basis = []
        while candidates and len(expected) < 4:
            residuals = [
                channels[k] - sum(np.vdot(vector, channels[k]) * vector for vector in basis)
                for k in candidates
            ]
            best = np.argmax(norm(residuals, axis=1))
            expected.append(candidates.pop(best))
            basis.append(residuals[best] / norm(residuals[best]))
            correlations = abs(channels @ basis[-1].conj()) / norm(channels, axis=1)
            candidates = [k for k in candidates if correlations[k] < alpha]
        assert select_data_users("sus", env, state, alpha=alpha) == expected


def test_multi_antenna_sus_matches_projection_by_svd():
    env = make_env("calibrated", **NO_ENERGY_FIELDS | {"n_rx": (1, 2, 3) * 4, "n_tx": 12})
    for state in collect_states(env):
        norms = norm(state.channel, axis=(1, 2))
        eligible = np.ones(12, bool)
        residuals = norms
        expected = []
        while eligible.any() and len(expected) < env.unwrapped.scenario.max_info_users:
            expected.append(np.argmax(residuals * eligible))
            previous = residuals
            basis = null_space(state.channel[expected].reshape(-1, 12))
            residuals = norm(state.channel @ basis, axis=(1, 2))
            eligible &= previous**2 - residuals**2 < (0.5 * norms) ** 2
            eligible[expected] = False
        assert select_data_users("sus", env, state, alpha=0.5) == expected


@pytest.mark.parametrize(
    "fields",
    [
        {"harvest_target": 32},
        {"scenario": "room"},
        {"power_split": 0.3, "splitting": "time", "rate_limit": 3},
        {"n_rx": 1, "n_tx": 12, "max_harvesters": 7, "harvest_target": 18, "power_split": 0.3},
        {"n_tx": 12, "max_harvesters": 7, "harvest_target": 30},
        {"precoder": "rzf"},
    ],
)
def test_earliest_deadline_and_harvester_rule_agree_with_planner(fields):
    env = make_env(**fields)
    scenario = env.unwrapped.scenario
    planner = Planner(env)
    level_count = len(scenario.target_levels or [1])
    policy = baselines.make("earliest-deadline", env, low_charge=0, sacrifice=0.02)
    for state in collect_states(env)[-2:]:
        actual = policy.decide(state)
        data_users = []
        rate = 0
        for k in np.argsort(state.average_rate, kind="stable")[: 3 * scenario.max_info_users]:
            if len(data_users) < scenario.max_info_users:
                extended_rate = planner.evaluate(state, [Grouping([*data_users, k])]).sum_rate[0]
                if extended_rate > rate:
                    data_users.append(k)
                    rate = extended_rate
        assert list(actual.info) == data_users

        priorities = (1 - state.charge) * norm(state.channel, axis=(1, 2))
        candidates = [k for k in np.argsort(-priorities) if k not in data_users]
        levels = actual.levels or [0] * len(actual.harvest)
        count = 0
        for k in candidates[: 4 * scenario.max_harvesters]:
            if count == scenario.max_harvesters:
                break
            groupings = [
                Grouping(data_users, [*actual.harvest[:count], k], [*levels[:count], level])
                for level in range(level_count)
            ]
            outcome = planner.evaluate(state, groupings)
            harvested = outcome.harvested.sum(axis=1) * (outcome.sum_rate >= 0.98 * rate)
            is_charging = outcome.battery[harvested.argmax(), k] > state.battery[k]
            assert (k in actual.harvest) == (harvested.any() and is_charging)
            if k in actual.harvest:  # levels whose targets are inactive tie, up to the solver's gap
                assert harvested[levels[count]] == pytest.approx(harvested.max(), rel=1e-3)
                count += 1
        assert count == len(actual.harvest) > 0


@pytest.mark.parametrize("name", NAMES)
@given(fields=perfect_csi_fields)
def test_harvesters_cause_no_outage(name, fields):
    env = make_env("small", **fields)
    for *_, info in collect_steps(env, 4, 0, baselines.make(name, env)):
        assert info["status"] == "optimal"


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scenario", ["paper", "wireless-powered"])
def test_most_frames_have_harvesters(name, scenario):
    env = make_env(scenario, initial_charge=0.5)
    steps = collect_steps(env, 10, 0, baselines.make(name, env))
    assert sum((step[4]["roles"] == 2).any() for step in steps) >= 5


@pytest.mark.parametrize(("name", "option"), [("sus", "alpha"), ("max-rate", "sacrifice")])
def test_option_outside_unit_interval_raises(name, option):
    with pytest.raises(SwiptError, match=rf"{option} must be a number in \[0, 1\], got 2"):
        baselines.make(name, make_env("small"), **{option: 2})


@pytest.mark.parametrize(("n_rx", "n_tx"), [(1, 2), (2, 4), (3, 6), (1, 16)])
def test_default_sus_never_groups_nearly_dependent_channels(n_rx, n_tx):
    rng = np.random.default_rng(0)
    common = sample_complex_normal(rng, 1, 1, n_rx, n_tx)
    channel = common + 0.05 * sample_complex_normal(rng, 1, 12, n_rx, n_tx)
    env = make_env("calibrated", channel=channel, **NO_ENERGY_FIELDS)
    state = decode_observation(env, env.reset(seed=0)[0])
    assert len(select_data_users("sus", env, state)) == 1
    assert len(select_data_users("sus", env, state, alpha=1)) > 1
