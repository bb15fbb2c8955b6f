"""The paper's schedulers, `uniform`, `exhaustive`, `energy-aware`, and `baselines.make`."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import paper_reference
import pytest
from helpers import ENV_ID, collect_steps, decode_observation, make_env, sample_complex_normal
from hypothesis import given
from hypothesis import strategies as st
from scenario_strategies import perfect_csi_fields
from scipy import stats
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor

import agents
import baselines
from baselines.paper.two_stage import partition_users
from swipt_env import Grouping, SwiptError
from swipt_env.physics import precoders
from swipt_env.scenarios.presets import PRESETS


def assert_matches_reference(name, fields, frame_count, **options):
    """Compare "lb-`name`" with `paper_reference` in every frame, and return the frames' infos."""
    options = {"admit": "all"} | options
    env = make_env(**fields)
    scenario = env.unwrapped.scenario
    policy = baselines.make(f"lb-{name}", env, **options)
    obs, _ = env.reset(seed=1)
    infos = []
    for frame_index in range(frame_count):
        state = decode_observation(env, obs)
        if frame_index % 30 == 0:
            candidates = paper_reference.partition_users(state.charge, 0.1)
        reference = paper_reference.ReferenceFrame(state, scenario, **options)
        expected = reference.select_grouping(name, *candidates)
        action = policy(obs)
        assert Grouping.from_action(action, scenario) == expected, frame_index
        obs, *_, info = env.step(action)
        infos.append(info)
    return infos


@pytest.mark.parametrize("name", ["dhs", "chs"])
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"scenario": "paper"},
        {"n_users": 17, "n_tx": 6, "max_harvesters": 7},
        {"n_users": 12, "n_rx": (1, 2, 3) * 4, "harvest_target": tuple(range(10, 34, 2))},
        {"n_users": 5, "n_tx": 7, "max_harvesters": 3, "initial_charge": 0.05},
        {"chs_harvesters": "all_slots", "max_harvesters": 7},
        {"n_users": 12, "power_split": (0, 0.5, 0.9) * 4, "harvest_target": 15},
    ],
)
def test_dhs_and_chs_match_reference(name, fields):
    assert_matches_reference(name, fields, 35)  # into the second super-frame


def compute_two_harvester_precoder(data_channels, harvester_channels, *arguments):
    """A custom precoder that reports more than two harvesters as infeasible."""
    if len(harvester_channels) > 2:
        return None
    return precoders.mrt(data_channels, harvester_channels, *arguments)


@pytest.mark.parametrize("name", ["dhs", "chs"])
@pytest.mark.parametrize("admit", ["feasible", "margin"])
@pytest.mark.parametrize(
    ("fields", "level"),
    [
        ({"n_users": 8, "harvest_target": (10, 90) * 4}, 1),
        ({"max_harvesters": 13, "harvest_target": 32, "chs_harvesters": "all_slots"}, 1),
        ({"power_split": (0, 0.5, 0.9) * 10, "max_harvesters": 15, "on_infeasible": "relax"}, 1),
        ({"initial_charge": 0.01, "harvest_target": 90}, 1),  # no data candidates
        ({"scenario": "sensors", "solver_weights": "queue", "rate_limit": 2}, 2),
        ({"precoder": "rzf", "target_levels": (0.5, 1.5)}, 1.5),
        ({"precoder": compute_two_harvester_precoder, "harvest_target": 10}, 1),
    ],
)
def test_admission_rules_match_reference(name, admit, fields, level):
    infos = assert_matches_reference(name, fields, 12, admit=admit, level=level)
    assert all(info["feasible"] for info in infos)
    slot_count = make_env(**fields).unwrapped.scenario.max_harvesters
    assert 0 < sum(np.sum(info["roles"] == 2) for info in infos) < 12 * slot_count


def test_chs_active_set_method_matches_reference():
    fields = {"n_users": 36, "n_tx": 16, "n_rx": 1, "max_harvesters": 10, "harvest_target": 15}
    infos = assert_matches_reference("chs", fields, 6)
    assert min(np.sum(info["roles"] == role) for info in infos for role in (1, 2)) > 4


def test_chs_breaks_ties_by_index_despite_warm_start():
    # Identical users are two indexes apart, because kernels may round odd and even users unequally.
    pairs = sample_complex_normal(np.random.default_rng(0), 6, 12, 2, 16)
    channel = pairs.repeat(2, axis=1).reshape(6, 48, 1, 16)
    fields = {"channel": channel, "max_harvesters": 20, "harvest_target": 13}
    infos = assert_matches_reference("chs", fields | {"solver_weights": "equal"}, 4)
    assert min(np.sum(info["roles"] == role) for info in infos for role in (1, 2)) > 4


@given(
    perfect_csi_fields,
    st.sampled_from(["lb-dhs", "lb-chs"]),
    st.sampled_from(["feasible", "margin"]),
)
def test_admitted_harvesters_never_make_frame_infeasible(fields, name, admit):
    with warnings.catch_warnings(action="ignore"):  # about fields that have no effect
        env = make_env("paper", **fields)
    steps = collect_steps(env, 10, 0, baselines.make(name, env, admit=admit, super_frame=3))
    assert all(step[4]["feasible"] for step in steps)


@pytest.mark.parametrize("name", ["lb-dhs", "lb-chs", "random-dhs"])
def test_default_admission_avoids_outages_under_tight_targets(name):
    env = make_env("calibrated", max_power=4)

    def count_outages(**options):
        steps = collect_steps(env, 60, 2_000_000, baselines.make(name, env, **options))
        return sum(not step[4]["feasible"] for step in steps)

    assert count_outages() == 0
    assert count_outages(admit="all") > 0


@pytest.mark.parametrize("name", ["lb-dhs", "lb-chs", "sus", "earliest-deadline"])
def test_default_keeps_harvesters_if_missed_target_is_no_outage(name):
    env = make_env("wireless-powered", precoder="rzf", harvest_target=1e3)
    for *_, info in collect_steps(env, 2, 0, baselines.make(name, env)):
        assert info["status"] == "relaxed"
        assert info["harvested"].any()


def test_uniform_samples_every_entry_uniformly():
    env = make_env("small", target_levels=(0, 1, 2))
    obs, _ = env.reset(seed=0)
    policy = baselines.make("uniform", env)
    policy.reset(seed=0)
    actions = np.array([policy(obs) for _ in range(900)])
    for values, value_count in zip(actions.T, env.action_space.nvec, strict=True):
        assert values.max() == value_count - 1
        assert stats.chisquare(np.bincount(values)).pvalue > 0.001


@given(st.lists(st.sampled_from([0, 0.05, 0.1, 0.12, 0.5, 1]), min_size=2, max_size=9))
def test_lb_partition_matches_reference(charge):
    parts = partition_users("lb", np.array(charge), 0, 0.1, None)
    assert tuple(part.tolist() for part in parts) == paper_reference.partition_users(charge, 0.1)


def test_lb_includes_all_users_tied_at_threshold():
    parts = partition_users("lb", np.array([0.9] * 10 + [0.0] * 20), 0, 0.1, None)
    assert [part.tolist() for part in parts] == [[*range(10)], [*range(10, 30)]]


def test_round_robin_partition_swaps_unequal_halves():
    for index, expected in enumerate([[[0, 1, 2], [3, 4]], [[3, 4], [0, 1, 2]]]):
        parts = partition_users("round-robin", np.ones(5), index, 0.1, None)
        assert [part.tolist() for part in parts] == expected


@pytest.mark.parametrize("name", ["lb-dhs", "lb-chs"])
def test_strongest_users_harvest_without_data_candidates(name):
    env = make_env("small")
    obs, _ = env.reset(seed=0)
    obs["charge"][:] = np.linspace(0.01, 0.08, 8)
    gains = np.sum(abs(decode_observation(env, obs).channel) ** 2, axis=(1, 2))
    assert baselines.make(name, env)(obs).tolist() == [8, 8, *np.argsort(-gains)[:2]]


@pytest.mark.parametrize(("mode", "is_always_full"), [("per_round", False), ("all_slots", True)])
def test_chs_fills_all_slots_only_in_all_slots_mode(mode, is_always_full):
    env = make_env(chs_harvesters=mode)
    steps = collect_steps(env, 40, 0, baselines.make("lb-chs", env))
    assert all(np.sum(step[4]["roles"] == 2) == 4 for step in steps) == is_always_full


@pytest.mark.parametrize("name", ["all-dhs", "all-chs", "all-round-robin", "all-random"])
@pytest.mark.parametrize("charged_users", [set(), {5}, {2, 7}])
def test_skip_empty_excludes_users_without_charge(name, charged_users):
    env = make_env("small")
    obs, _ = env.reset(seed=0)
    obs["charge"][:] = [0.5 * (k in charged_users) for k in range(8)]

    def select_users(skip_empty):
        return set(baselines.make(name, env, skip_empty=skip_empty)(obs).tolist()) - {8}

    assert select_users(0)
    users = select_users(1)
    assert users <= charged_users
    assert bool(users) == bool(charged_users)


def test_round_robin_cycles_and_swaps_halves():
    env = make_env("small")
    obs, _ = env.reset(seed=0)
    policy = baselines.make("round-robin", env, super_frame=2)
    actions = [policy(obs).tolist() for _ in range(4)]
    assert actions == [[0, 1, 4, 5], [2, 3, 6, 7], [4, 5, 0, 1], [6, 7, 2, 3]]


def test_random_keeps_partition_for_one_super_frame():
    env = make_env("small")
    obs, _ = env.reset(seed=0)
    policy = baselines.make("random", env)
    policy.reset(seed=0)
    super_frames = np.array([policy(obs) for _ in range(90)]).reshape(3, 30, 4)
    partitions = [
        (frozenset(actions[:, :2].flat), frozenset(actions[:, 2:].flat)) for actions in super_frames
    ]
    for data_users, harvesters in partitions:
        assert len(data_users) == len(harvesters) == 4
        assert not data_users & harvesters
    assert len(set(partitions)) == 3


@pytest.mark.parametrize("name", baselines.NAMES)
def test_every_baseline_is_reproducible_after_reset(name):
    env = make_env("small")
    policy = baselines.make(name, env)
    first, second = (
        [step[4]["roles"] for step in collect_steps(env, 35, 3, policy)] for _ in range(2)
    )
    np.testing.assert_equal(first, second)
    assert (np.max(first) == 2) != name.startswith("all-")


def make_degenerate_trace():
    """Return a trace in which user 2 has a zero channel, and users 3 and 4 have equal ones."""
    trace = sample_complex_normal(np.random.default_rng(0), 5, 6, 1, 3)
    trace[:, 2] = 0
    trace[:, 4] = trace[:, 3]
    return trace


SCENARIO_FIELDS = [{"scenario": name} for name in PRESETS] + [
    {"scenario": "small", **fields}
    for fields in (
        {"channel": make_degenerate_trace(), "harvest_target": 5},
        {"rician_k": 1e12, "tx_correlation": 1, "rx_correlation": 0.9},
        {"estimation_error": 0.1, "on_infeasible": "relax"},
        {"battery_limit": "rate_cap", "decoder": "linear", "capacity_range": (1, 2)},
        {
            "harvester": "logistic",
            "harvest_saturation": 20,
            "harvest_steepness": 0.2,
            "harvest_midpoint": 15,
        },
        {"n_users": 1},
        {"n_rx": (1, 2, 3, 5) * 2, "max_harvesters": 0},
        {"n_frames": None, "initial_charge": 0, "decode_c1": 0, "rx_circuit_power": 0},
    )
]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("fields", SCENARIO_FIELDS)
def test_schedulers_run_on_every_scenario_in_vector_env(fields):
    envs = gym.make_vec(ENV_ID, 2, **fields)
    names = ["round-robin", "random", "lb-dhs", "lb-chs", "energy-aware"]
    if fields["scenario"] == "small":
        names.append("exhaustive")
    for policy in [*(baselines.make(name, envs) for name in names), agents.load("learned", envs)]:
        obs, _ = envs.reset(seed=0)
        for _ in range(8):
            obs, *_, info = envs.step(policy.predict(obs)[0])
            assert envs.observation_space.contains(obs)
            assert "unconverged" not in info["status"]


@pytest.mark.parametrize("name", ["lb-chs", "round-robin", "energy-aware"])
def test_sb3_evaluate_policy_matches_manual_returns(name):
    fields = {"scenario": "small", "n_frames": 45}
    env = make_env(**fields)
    expected = []
    for seed in (0, None, 1, None):  # two consecutive episodes for each environment
        policy = baselines.make(name, env)
        obs, _ = env.reset(seed=seed)
        expected.append(0)
        for _ in range(45):
            obs, reward, *_ = env.step(policy(obs))
            expected[-1] += reward
    venv = VecMonitor(agents.SwiptVecEnv(2, **fields))
    venv.seed(0)
    returns, _ = evaluate_policy(baselines.make(name, venv), venv, 4, return_episode_rewards=True)
    assert sorted(returns) == pytest.approx(sorted(expected), rel=1e-5)
    assert evaluate_policy(baselines.make(name, env), Monitor(env), 1)[0] > 0


@pytest.mark.parametrize(
    ("n_harvesters", "split"), [(0, 0), (1, 0), (2, 0), (1, (0, 0.5, 0.9) * 2)]
)
def test_exhaustive_finds_best_grouping(n_harvesters, split):
    env = make_env("small", n_users=6, harvest_target=30, power_split=split)
    policy = baselines.make("exhaustive", env, n_harvesters=n_harvesters)
    for obs, *_ in collect_steps(env, 10):
        frame = paper_reference.ReferenceFrame(decode_observation(env, obs), policy.scenario)
        expected = max(
            frame.solve_precoders(list(data_users), list(harvesters))[0]
            for size in (1, 2)
            for data_users in itertools.combinations(range(6), size)
            for harvesters in itertools.combinations(set(range(6)) - set(data_users), n_harvesters)
        )
        grouping = Grouping.from_action(policy(obs), policy.scenario)
        assert len(grouping.harvest) == n_harvesters
        rate, _ = frame.solve_precoders(list(grouping.info), list(grouping.harvest))
        assert rate == pytest.approx(expected)


def test_exhaustive_drops_harvesters_with_infeasible_targets():
    env = make_env("small", harvest_target=1e4)
    info = collect_steps(env, 1, policy=baselines.make("exhaustive", env))[0][4]
    assert info["feasible"]
    assert info["roles"].max() == 1


@pytest.mark.parametrize("scenario", ["paper", "wireless-powered"])
def test_energy_aware_has_no_outage_and_drains_batteries_evenly(scenario):
    env = make_env(scenario)
    steps = collect_steps(env, 1500, 2_000_000, baselines.make("energy-aware", env))
    rates = np.array([step[1] for step in steps])
    assert all(step[4]["feasible"] for step in steps)
    assert rates[-300:].mean() == pytest.approx(rates[:300].mean(), rel=0.15)
    assert steps[-1][0]["charge"].mean() < 0.3


def test_harvesting_triples_rate_on_wireless_powered():
    def compute_total_rate(max_harvesters):
        env = make_env("wireless-powered", max_harvesters=max_harvesters)
        steps = collect_steps(env, 1500, 2_000_000, baselines.make("energy-aware", env))
        return sum(step[1] for step in steps)

    assert compute_total_rate(4) > 3 * compute_total_rate(0)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lb-dsh", {}, "Did you mean 'lb-dhs'"),
        ("lb-dhs", {"alpah": 0.2, "levle": 1, "frame": 2}, "Did you mean 'alpha'"),
        ("lb-dhs", {"alpha": 2}, "alpha must be"),
        ("lb-dhs", {"super_frame": 0}, "super_frame must be"),
        ("all-dhs", {"skip_empty": "no"}, "skip_empty must be"),
        ("lb-chs", {"admit": "feasable"}, "Did you mean 'feasible'"),
        ("lb-chs", {"admit": 1}, "all, feasible, margin"),
        ("lb-random", {"admit": "margin"}, "Unknown option of lb-random 'admit'"),
        ("lb-dhs", {"grouping": "chs"}, "Unknown option of lb-dhs 'grouping'"),
        ("exhaustive", {}, r"100,000 groupings per frame, got about 10\^8.7"),
    ],
)
def test_make_rejects_invalid_name_or_option(name, options, message):
    with pytest.raises(SwiptError, match=message):
        baselines.make(name, make_env(), **options)


def test_groups_tried_counts_evaluations():
    env = make_env("calibrated", n_users=3, n_tx=16, n_rx=1, max_harvesters=0)
    counts = {}
    for name in ("all-dhs", "all-chs", "random"):
        policy = baselines.make(name, env)
        policy(env.reset(seed=0)[0])
        counts[name] = policy.groups_tried
    # Three rounds of water-filling. Then DHS computes its beams once, and CHS solves per round.
    assert counts == {"all-dhs": 3 + 2 + 1 + 1, "all-chs": 3 + 2 + 1 + 3, "random": 0}
