"""The upper bounds on the sum rate, against closed forms, brute force and baselines."""

import itertools
import math

import numpy as np
import pytest
from helpers import collect_steps, make_env, sample_complex_normal

import baselines
from swipt_bench import benchmark, ceiling
from swipt_bench.evaluation import upper_bound
from swipt_env import Scenario, allocate, load_scenario


@pytest.mark.parametrize("split", [np.zeros(7), np.linspace(0, 0.9, 7)])
def test_grouping_bound_matches_brute_force_on_fixed_channel(split):
    channel = sample_complex_normal(np.random.default_rng(0), 1, 7, 2, 6).astype(np.complex64)
    groups = (list(g) for size in (1, 2, 3) for g in itertools.combinations(range(7), size))
    decoder_channels = channel[0] * (1 - split[:, None, None]) ** 0.5
    expected = max(allocate(decoder_channels[group], [], 10).rates.sum() for group in groups)
    assert ceiling(load_scenario(channel=channel, power_split=split)).grouping == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("n_users", "n_rx", "n_tx", "snr"), [(9, 2, 8, 10.0), (7, 1, 6, 1e4), (9, 1, 3, 0.05)]
)
def test_pruned_search_matches_brute_force_in_every_frame(monkeypatch, n_users, n_rx, n_tx, snr):
    rng = np.random.default_rng(n_users)
    channels = sample_complex_normal(rng, 5, n_users, n_rx, n_tx)
    channels *= rng.uniform(0.3, 3, (5, n_users, 1, 1))
    channels[-1, 1] = channels[-1, 0]  # dependent channels
    weights = rng.uniform(0.3, 1, n_users)
    slot_count = n_tx // n_rx
    groups = [
        list(group)
        for size in range(slot_count)
        for group in itertools.combinations(range(n_users), size + 1)
    ]
    expected = [
        max(weights[g] @ allocate(frame[g], [], snr, weights=weights[g]).rates for g in groups)
        for frame in channels
    ]
    monkeypatch.setattr(upper_bound, "_bound_mean", list)
    best_rates = upper_bound._compute_grouping_bound.__wrapped__(
        channels.tobytes(), channels.shape, slot_count, snr, tuple(weights)
    )
    assert best_rates == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize(("splitting", "rate"), [("power", 4), ("time", 0.75 * math.log2(21))])
def test_bounds_use_best_split_and_power_levels(splitting, rate):
    # At the higher power, the user receives 20. It can harvest half, and 1 bit/s/Hz costs 30.
    fields = {"channel": np.full((1, 1, 1, 1), 2.0), "max_harvesters": 0, "splitting": splitting}
    fields |= {"split_levels": (0.5, 0.25), "power_levels": (0.5, 0.1), "power_split": 0.5}
    bound = ceiling(load_scenario(**fields, decoder="linear", rx_circuit_power=0, initial_charge=0))
    assert (bound.grouping, bound.energy) == pytest.approx((rate, 1 / 3))


def test_power_splitting_user_attains_energy_bound():
    # The user harvests 0.25 * 4 * 10, which decodes 10 / 30 bit/s/Hz from the second frame on.
    fields = {"channel": np.full((1, 1, 1, 1), 2.0), "max_harvesters": 0, "power_split": 0.25}
    fields |= {"decoder": "linear", "rx_circuit_power": 0, "initial_charge": 0, "n_frames": 50}
    assert ceiling(load_scenario(**fields)).energy == pytest.approx(1 / 3)
    steps = collect_steps(
        make_env("paper", **fields), 50, policy=baselines.make("all-dhs", Scenario(**fields))
    )
    assert [step[1] for step in steps] == pytest.approx([0] + [1 / 3] * 49)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, 2 * math.log((8 * 6500 / 1500 / 2 / 0.1 - 0.1) / 30) / 0.75),
        ({"decoder": "linear", "rx_circuit_power": 0}, 8 * 6500 / 1500 / 0.1 / 30),
        # With so little energy, the optimum uses one slot part-time, at the efficient rate 1 / c2.
        ({"n_frames": 15_000, "rx_circuit_power": 0}, 8 * 6500 / 15_000 / (3 * math.e) / 0.75),
    ],
)
def test_energy_bound_matches_closed_form(fields, expected):
    scenario = load_scenario("paper", n_users=8, n_tx=4, max_harvesters=0, **fields)
    assert ceiling(scenario).energy == pytest.approx(expected)


@pytest.mark.parametrize("harvester_count", [1, 2, 4])
def test_harvest_gain_bound_holds_for_every_subset(harvester_count):
    channels = sample_complex_normal(np.random.default_rng(harvester_count), 9, 2, 8)
    subsets = itertools.combinations(channels, harvester_count)
    max_gain = max(np.linalg.norm(np.vstack(subset), 2) ** 2 for subset in subsets)
    assert (
        max_gain
        <= upper_bound._bound_harvest_gain(channels, harvester_count) * (1 + 1e-12)
        <= 1.6 * max_gain
    )


@pytest.mark.parametrize("fields", [{}, {"decode_c1": 30}, {"capacity_range": (30, 100)}])
def test_energy_aware_stays_below_bound(fields):
    results = benchmark("small", "energy-aware", [2_000_000], overrides=fields, workers=1)
    assert 0.5 < results.summary()[0]["ceiling_share"] < 1


def test_unsupported_scenarios_have_no_bound():
    assert ceiling(load_scenario("small", estimation_error=0.1)) is None
    assert ceiling(load_scenario("small", n_frames=None)) is None
    assert ceiling(load_scenario("small", csi_delay=1)) is None
    assert ceiling(load_scenario("room", speed=1)) is None
    assert ceiling("massive").grouping is None


@pytest.mark.parametrize(
    ("n_users", "n_tx", "n_rx", "expected_sample_count"),
    [
        (30, 8, 2, 120),
        (39, 8, 2, 44),
        (16, 32, 2, 0),
        (16, 16, 1, 0),
        (8, 512, 2, 0),
        (12, 64, 8, 0),
    ],
)
def test_search_budget_limits_sample_count(monkeypatch, n_users, n_tx, n_rx, expected_sample_count):
    frames = set()
    monkeypatch.setattr(
        upper_bound, "_search_groups", lambda frame, *_: frames.add(frame.tobytes())
    )
    monkeypatch.setattr(
        upper_bound, "_compute_grouping_bound", upper_bound._compute_grouping_bound.__wrapped__
    )
    bound = ceiling(load_scenario("calibrated", n_users=n_users, n_tx=n_tx, n_rx=n_rx))
    assert len(frames) == expected_sample_count
    assert bound.energy > 0


@pytest.mark.parametrize(
    "sizes", [{"n_users": 16, "n_tx": 512, "n_rx": 64}, {"n_users": 9000, "max_harvesters": 1000}]
)
def test_oversized_scenario_samples_no_channels(monkeypatch, sizes):
    monkeypatch.setattr(upper_bound, "_sample_channels", None)
    assert ceiling(load_scenario(**sizes)) is None
    assert upper_bound.estimate_max_feasible_target(load_scenario(**sizes)) is None


def test_bounds_are_invariant_to_power_unit():
    original = load_scenario("small", capacity_range=(30, 100))
    powers = ("max_power", "tx_circuit_power", "rx_circuit_power", "decode_c1", "noise_power")
    scaled_fields = {name: 1e-6 * getattr(original, name) for name in powers}
    rescaled = original.replace(**scaled_fields, capacity_range=(30e-6, 100e-6))
    assert vars(ceiling(rescaled)) == pytest.approx(vars(ceiling(original)))
    assert 1e6 * upper_bound.estimate_max_feasible_target(rescaled) == pytest.approx(
        upper_bound.estimate_max_feasible_target(original), 1e-3
    )


@pytest.mark.parametrize("name", ["room", "sensors"])
def test_bound_holds_in_physical_units(name):
    fields = {"n_frames": 60, "initial_charge": 1}
    results = benchmark(name, "energy-aware", [2_000_000, 2_000_001], overrides=fields, workers=1)
    assert 0.1 < results.summary()[0]["ceiling_share"] < 1
