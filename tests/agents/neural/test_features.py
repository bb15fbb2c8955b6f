"""The compiled features and estimates, against the solver, the planner and closed forms."""

import inspect
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import collect_steps, decode_observation, make_env
from hypothesis import given, settings
from hypothesis import strategies as st

from agents.neural import features
from agents.neural.decoding import decode_actions, list_feature_names, make_user_table
from agents.neural.frame import ScaledConstants, ScaledFrame
from agents.neural.tables import FEATURE_BOUND
from swipt_env import Grouping, Planner, allocate

NAMES = list_feature_names(["split", "power"])
ACTION_PARAMETERS = {"split_levels": (0.6, 0, 0.9), "power_levels": (0.2, 0.8)}
LOGISTIC_HARVESTER = {
    "harvester": "logistic",
    "harvest_curve": None,
    "harvest_saturation": 0.02,
    "harvest_steepness": 150,
    "harvest_midpoint": 0.014,
}


def make_frame(env, state):
    return ScaledFrame(ScaledConstants(env.unwrapped.scenario), state)


def invert_table(table, names):
    """Return each feature's (candidates,) values, before the squashing and the centring."""
    squashed = table[:-1].astype(float) / 2 + table[-1]
    values = squashed / (1 - abs(squashed) / FEATURE_BOUND)
    return SimpleNamespace(**dict(zip(names, values.T, strict=True)))


def compute_user_features(frame):
    return invert_table(make_user_table(frame, {}, NAMES, None)[0], NAMES["users"])


def decode_features(frame, grouping):
    """Decode `grouping`, and return the features of each kind's sub-actions, in order."""
    action = grouping.to_action(frame.scenario)
    tables = {}

    def select_rows(sub_action):
        kind = sub_action.kind
        tables.setdefault(kind, []).append(invert_table(sub_action.table[0], NAMES[kind]))
        return action[sub_action.entry]

    assert decode_actions(frame, NAMES, select_rows)[0].tolist() == action.tolist()
    return tables


def compute_power_bound(env, state, data_users, harvesters):
    """Return the bound for `harvesters`, and check that their last slot's feature predicted it."""
    frame = make_frame(env, state)
    tables = decode_features(frame, Grouping(data_users, harvesters))
    bound = frame.required_fraction.item()
    predicted = (tables["harvest"][len(harvesters) - 1].need[harvesters[-1]] + 2) / 4
    assert predicted == pytest.approx(min(bound, 1.5), rel=1e-3)
    return bound


@given(seed=st.integers(0, 99), size=st.integers(1, 4))
def test_zero_forcing_estimates_match_the_solver(seed, size):
    env = make_env("calibrated", n_rx=1, n_tx=6, n_users=7, solver_weights="equal", max_power=1001)
    state = decode_observation(env, env.reset(seed=seed)[0])
    frame = make_frame(env, state)
    tables = decode_features(frame, Grouping(range(size)))
    expected_power = allocate(state.channel[:size], state.channel[size:], 1000).received_power
    assert frame.received_power[0, size:] == pytest.approx(expected_power, rel=0.02)
    expected_rates = allocate(state.channel[[*range(size), 6]], None, 1000).rates
    row = tables["data"][size]
    rates = np.array([row.own_link[6] + 1, row.weakest_link[6] / 2 + 1]) * frame.mean_nominal_rate
    assert rates[0] == pytest.approx([expected_rates[-1], expected_rates.min()], abs=0.05)
    null_basis = np.linalg.svd(state.channel[:size, 0])[2][size:]
    orthogonality = np.sum(abs(null_basis.conj() @ state.channel[6, 0]) ** 2)
    orthogonality /= np.sum(abs(state.channel[6]) ** 2)
    assert (row.orthogonal[6] + 1.5) / 3 == pytest.approx(orthogonality, abs=2e-3)


@pytest.mark.parametrize("splitting", ["power", "time"])
def test_split_and_power_features_match_the_planner(splitting):
    fields = {"max_power": 10**4, "capacity_range": (1e9, 1e9), "initial_charge": 0.5, "n_rx": 1}
    fields |= {"splitting": splitting, "power_split": 0.6, "solver_weights": "equal"}
    env = make_env("small", **fields, **ACTION_PARAMETERS)
    state = decode_observation(env, env.reset(seed=0)[0])
    frame = make_frame(env, state)
    tables = decode_features(frame, Grouping([3, 5], power=0))

    def unscale_rate(row):
        return (row.rate + 2) * frame.rate_unit[0] / 2

    row = tables["split"][1]
    groupings = [Grouping([3, 5], splits=[split] * 2, power=0) for split in range(3)]
    expected = Planner(env).evaluate(state, groupings)
    assert unscale_rate(row) == pytest.approx(expected.rates[:, 5], rel=0.02)
    harvested = row.stored / frame.scarcity[0, 5] * frame.slot_budget_energy[0]
    expected_energy = expected.harvested[:, 5] * frame.scenario.frame_duration
    assert harvested == pytest.approx(expected_energy, rel=0.05, abs=0.01 * harvested.max())

    time_fraction = 0.4 if splitting == "time" else 1  # only the split's features include it
    expected = Planner(env).evaluate(state, [Grouping([3, 5], power=index) for index in (0, 1)])
    sum_rates = frame.scenario.max_info_users * time_fraction * unscale_rate(tables["power"][0])
    assert sum_rates == pytest.approx(expected.sum_rate, rel=0.02)


@pytest.mark.parametrize("objective", ["sum_rate", "fair"])
@pytest.mark.parametrize(("split", "splitting"), [(0, "power"), (0.6, "power"), (0.6, "time")])
def test_utilities_match_the_planners_rates_and_batteries(objective, split, splitting):
    fields = {"max_power": 1000, "capacity_range": (1e4, 1e5), "n_rx": 1, "decode_c2": 0.4}
    fields |= {"power_split": split, "splitting": splitting, "solver_weights": "equal"}
    env = make_env("small", objective=objective, **fields)
    state = decode_observation(env, collect_steps(env, 5)[-1][0])
    frame = make_frame(env, state)
    rows = decode_features(frame, Grouping([3, 5, 0, 1]))["data"]
    outcome = Planner(env).evaluate(state, [Grouping([3]), Grouping([3, 5])])
    battery_change = (outcome.battery - state.battery) / frame.slot_budget_energy
    utilities = frame.rate_value * outcome.rates / frame.rate_unit
    utilities += 0.7 * frame.energy_value * battery_change
    actual = np.cumsum([rows[0].added_utility[3], rows[1].added_utility[5]]) / 3
    assert actual == pytest.approx(utilities.sum(1), rel=0.02)

    # As the first of four data users, its SNR is expected to fall by a factor of 4^1.5.
    weaker = make_env("small", objective=objective, **fields | {"max_power": 1 + 999 / 8})
    outcome = Planner(weaker).evaluate(state, [Grouping([3])])
    battery_change = (outcome.battery - state.battery) / frame.slot_budget_energy
    expected = frame.rate_value * outcome.rates / frame.rate_unit
    expected += 0.7 * frame.energy_value * battery_change
    assert rows[0].final_utility[3] / 3 == pytest.approx(expected.sum(), rel=0.02)


def test_target_features_of_a_known_null_space():
    env = make_env("paper")
    state = decode_observation(env, env.reset(seed=0)[0])
    first, second, _ = decode_features(make_frame(env, state), Grouping([], [7, 9]))["harvest"]
    needs = 50 / (10 * np.linalg.norm(state.channel[[7, 9]], 2, (1, 2)) ** 2)
    actual = np.array([first.own_need[7], second.own_need[9], second.earlier_need[9]])
    assert (actual + 1) / 4 == pytest.approx([*needs, needs[0]], rel=1e-3)
    # With three two-antenna data users, each must null the others' four of eight dimensions.
    row = decode_features(make_frame(env, state), Grouping([0, 1, 2]))["harvest"][0]
    assert row.null_space[7] == pytest.approx(4 / 4**0.5 - 2, abs=1e-5)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 999),
    n_rx=st.sampled_from([1, 2, (1, 2) * 5]),
    data_user_count=st.integers(0, 3),
    harvester_count=st.integers(1, 4),
)
def test_power_bound_is_a_tight_lower_bound_on_the_solver(
    seed, n_rx, data_user_count, harvester_count
):
    fields = {"n_users": 10, "n_tx": 6, "harvest_target": 60, "on_infeasible": "relax"}
    env = make_env(n_rx=n_rx, max_harvesters=5, **fields)
    state = decode_observation(env, env.reset(seed=seed)[0])
    data_users = range(data_user_count)
    harvesters = range(5, 5 + harvester_count)
    bound = compute_power_bound(env, state, data_users, harvesters)
    outcome = Planner(env).evaluate(state, [Grouping(data_users, harvesters)])
    exact = 0.95 / outcome.target_scale[0]  # relaxed targets are 95% of the maximum feasible ones
    if outcome.feasible[0]:
        assert bound < 1.001
    else:
        assert 0.6 * min(exact, 2) < bound < 1.001 * exact


def test_power_bound_of_one_harvester_is_its_target_over_its_maximum_gain():
    env = make_env("paper")
    state = decode_observation(env, env.reset(seed=0)[0])
    gain = np.linalg.norm(state.channel[7], 2) ** 2
    assert compute_power_bound(env, state, [], [7]) == pytest.approx(50 / (10 * gain), rel=1e-4)


def test_peers_and_beam_alignment_equal_their_direct_sums():
    env = make_env("calibrated", n_users=11, n_rx=1, n_tx=5)
    state = decode_observation(env, collect_steps(env, 9)[-1][0])
    frame = make_frame(env, state)
    row = compute_user_features(frame)
    differences = np.log(state.weights[:, None] / state.weights)
    peer_count = (1 / (1 + 6.25 * differences**2)).sum(1)
    assert row.peers == pytest.approx(np.log(peer_count / 5) / 2, abs=1e-4)
    directions = state.channel[:, 0] / np.linalg.norm(state.channel[:, 0], axis=1)[:, None]
    overlaps = abs(directions @ directions.conj().T) ** 2 - np.eye(11)
    demand = (frame.scarcity * np.minimum(frame.expected_harvest, frame.free_capacity))[0] ** 2
    expected = 2 * (5 * overlaps @ demand / demand.sum() - 1)
    assert row.lights_the_needy == pytest.approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("ignore:sleep_power")
@pytest.mark.parametrize("fields", [{}, {"sleep_power": 100.0}, LOGISTIC_HARVESTER])
def test_energies_are_in_slot_budgets_and_omit_the_sleep_power(fields):
    env = make_env("room", **fields)
    scenario = env.unwrapped.scenario
    state = decode_observation(env, env.reset(seed=0)[0])
    frame = make_frame(env, state)
    budget = frame.slot_budget_energy.item()
    assert frame.battery[0] * budget == pytest.approx(state.battery)
    # Stored weights were trained with a circuit power that `sleep_power` does not raise.
    rate = frame.rate_unit.item()
    load = rate if scenario.decoder == "linear" else np.exp(scenario.decode_c2 * rate)
    energy = (scenario.decode_c1 * load + scenario.rx_circuit_power) * scenario.frame_duration
    expected = np.log(energy / budget + 0.01) / 2
    assert compute_user_features(frame).dearness == pytest.approx(expected, abs=1e-4)


def test_batch_has_the_tables_of_its_environments_whenever_each_leaves_a_slot_empty():
    env = make_env("sensors", **ACTION_PARAMETERS)
    observations = [step[0] for step in collect_steps(env, 4)]
    batch = {key: np.stack([obs[key] for obs in observations]) for key in observations[0]}
    groupings = [Grouping(), Grouping([1], [2, 3]), Grouping([4, 0], [5]), Grouping([], [8])]
    actions = np.array([grouping.to_action(env.unwrapped.scenario) for grouping in groupings])

    def collect_tables(obs, rows):
        tables = {}

        def select_rows(sub_action):
            tables[sub_action.entry] = sub_action.table
            assert sub_action.mask[np.arange(len(rows)), rows[:, sub_action.entry]].all()
            return rows[:, sub_action.entry]

        decode_actions(make_frame(env, decode_observation(env, obs)), NAMES, select_rows)
        return tables

    batch_tables = collect_tables(batch, actions)
    for index, obs in enumerate(observations):
        expected = collect_tables(obs, actions[index : index + 1])
        for entry, tables in batch_tables.items():
            assert (tables[index] == expected.get(entry, [0])[0]).all()


def test_selection_outside_the_table_is_rejected():
    env = make_env("small")
    frame = make_frame(env, decode_observation(env, env.reset(seed=0)[0]))
    with pytest.raises(IndexError, match="-100"):
        decode_actions(frame, NAMES, lambda sub_action: np.array([-100]))


def test_assignment_in_a_kernel_adds_a_feature_after_the_stored_ones(monkeypatch):
    source = inspect.getsource(features.write_data_features.py_func)
    scope = dict(vars(features))
    exec(source + "    row.custom = user.free_capacity\n", scope)
    monkeypatch.setattr(features, "write_data_features", scope["write_data_features"])
    names = features.list_table_features.__wrapped__()
    assert names["data"] == (*NAMES["data"], "custom")
    assert NAMES["level"][-9:-3] == [
        *("paced_stored", "earlier_stored", "later_stored", "lost_rate", "need", "outage")
    ]
