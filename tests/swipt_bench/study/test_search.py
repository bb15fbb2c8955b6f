"""The search over variants of the paper, and its packaged findings."""

import functools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from swipt_bench.evaluation.episode import EpisodeSpec, episodes_match, evaluate_episode
from swipt_bench.results.metrics import Episode
from swipt_bench.study import design, search
from swipt_bench.study.claims import CLAIMS
from swipt_bench.study.design import NO_SWIPT, ZERO_TARGETS, Experiment, load_variant
from swipt_bench.study.search import load_findings
from swipt_env import load_scenario


def make_synthetic_episode(spec):
    """Make an episode such that all but two claims hold with decode_c1=0.22 and admit=margin.

    Of those two, CHS harvests more with a target of 40 or 10, and the sum rate never peaks.
    """
    scenario = spec.scenario
    policy = spec.policy_name
    rate = {"lb-dhs": 10, "lb-chs": 10.5, ZERO_TARGETS: 9}.get(policy, 1)
    harvest_penalty = policy == "lb-chs" and scenario.harvest_target not in (40, 10)
    distance_factor = 1 if scenario.far_distance == 1 else 0.6 + rate / 100
    row = {
        "sum_rate": rate - 0.1 * scenario.far_distance,
        "late_sum_rate": 0 if policy == NO_SWIPT else rate,
        "harvested": (rate - harvest_penalty) * distance_factor,
        "infeasible": 0 if spec.policy.options.get("admit") == "margin" else 0.5,
    }
    charge = 0.1 if rate > 1 and scenario.decode_c1 == 0.22 else 1.0
    series = {"sum_rate": np.full(30, 100 / rate), "charge": np.full((1, 1), charge)}
    return Episode(row, series | {"groups_tried": np.array(rate)})


def test_the_search_finds_the_known_optimum_on_separate_seeds(run_swipt, tmp_path, monkeypatch):
    seeds = set()

    def record_seed_and_make_episode(spec):
        seeds.add(spec.seed)
        return make_synthetic_episode(spec)

    monkeypatch.setattr(search, "evaluate_episode", record_seed_and_make_episode)
    configure = functools.cache(design.PaperVariant.configure_experiment)  # most of the time left
    monkeypatch.setattr(design.PaperVariant, "configure_experiment", configure)
    exit_code, output, _ = run_swipt("search")
    assert exit_code == 0
    assert "12 of the 13" in output
    findings = load_findings(tmp_path / "findings.json")
    assert findings["best"]["departures"] == {
        "decode_c1": 0.22,
        "capacity_range": [300, 1000],
        "distance": 0.7071,
        "skip_empty": True,
        "admit": "margin",
        "harvest_target": 40,  # not in the initial grid, so found by hill climbing
    }
    assert findings["changes"]["reconstructed"] == {"peak": None}
    assert findings["changes"]["paper"] == {
        "lb-low": None,
        "chs-harvest": {"harvest_target": 40},  # 10 also works, but is a larger change
        "peak": None,
        "feasible": {"admit": "margin"},
    }
    assert seeds == set(findings["seeds"])
    assert min(seeds) >= design.SEED_COUNT


@pytest.mark.parametrize(
    ("path", "message"), [("existing", "exists"), ("existing/new", "cannot write")]
)
def test_the_search_rejects_an_invalid_path_before_any_episode(
    run_swipt, tmp_path, monkeypatch, path, message
):
    monkeypatch.setattr(search, "evaluate_episode", None)
    (tmp_path / "existing").write_text("content")
    exit_code, _, errors = run_swipt("search", "--out", path)
    assert exit_code == 2
    assert message in errors
    assert (tmp_path / "existing").read_text() == "content"


@pytest.mark.parametrize("policy", ["lb-dhs", "lb-chs", "random", NO_SWIPT, ZERO_TARGETS])
def test_cached_episodes_match_uncached_episodes(policy):
    base_variant = load_variant("paper", {"n_frames": 35, "capacity_range": (3, 10)})
    cached_search = search.Search(35, print)
    experiment = Experiment(policy)
    changes = [{"admit": "margin"}, {"on_infeasible": "relax"}, {"skip_empty": True}]
    changes += [{"chs_harvesters": "all_slots"}, {"harvest_target": 25.0}]
    for change in ({}, *changes, *(changes[0] | change for change in changes)):
        variant = base_variant.apply_change(change)
        (actual,) = cached_search.get_episodes(variant, [3_000_000], experiment)
        spec = EpisodeSpec("", policy, *variant.configure_experiment(experiment), 3_000_000)
        assert episodes_match(actual, evaluate_episode(spec)), change


@pytest.mark.parametrize("seed_count", [3, 10])
@given(mean=st.floats(-1, 1), deviation=st.floats(0.01, 1))
def test_significance_matches_a_t_test_of_ten_seeds(seed_count, mean, deviation):
    sample, ten_seeds = (
        mean + deviation * stats.zscore(np.arange(count), ddof=1) for count in (seed_count, 10)
    )
    lower_limit = stats.ttest_1samp(ten_seeds, 0).confidence_interval().low
    if abs(lower_limit) > 1e-9:
        assert design.is_significantly_greater(sample, 0 * sample) == (lower_limit > 0)


@pytest.mark.parametrize("preset", design.PRESETS)
def test_each_single_change_has_an_effect_and_keeps_the_near_users_gain(preset):
    variant = load_variant(preset, {})
    for change in search.list_single_changes(variant):
        changed = variant.apply_change(change)
        assert changed != variant
        if "path_loss_exponent" in change:
            gains = changed.scenario.path_gains, variant.scenario.path_gains
            np.testing.assert_allclose(*gains, rtol=1e-3)


def test_the_study_uses_the_best_variant_of_the_packaged_findings():
    findings = load_findings()
    best = findings["best"]
    actual = load_variant("paper", {}).apply_change(best["departures"])
    assert actual == load_variant("reconstructed", {})
    confirmed = [row for row in findings["readings"] if row["seeds"] == len(findings["seeds"])]
    assert len(best["holds"]) == max(len(row["holds"]) for row in confirmed)
    assert set(findings["changes"]["reconstructed"]) == set(best["fails"])
    assert findings["seeds"] == list(search.SEEDS)
    assert findings["n_frames"] == load_scenario("reconstructed").n_frames


@pytest.mark.parametrize("preset", design.PRESETS)
def test_the_packaged_changes_are_candidates_of_the_search(preset):
    candidates = json.loads(json.dumps(search.list_single_changes(load_variant(preset, {}))))
    for key, change in load_findings()["changes"][preset].items():
        assert key in CLAIMS
        assert change is None or change in candidates
