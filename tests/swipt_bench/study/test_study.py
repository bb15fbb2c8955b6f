"""`swipt reproduce`: its plan, the tests of the paper's claims, and its output files."""

import csv
import functools
import re

import numpy as np
import pytest

from swipt_bench import Results
from swipt_bench.evaluation.planning import plan_episodes
from swipt_bench.reporting.figures import Chart
from swipt_bench.results.metrics import Episode
from swipt_bench.study import design, run
from swipt_bench.study.claims import CLAIMS
from swipt_env import load_scenario


@pytest.mark.filterwarnings("error::swipt_env.ConvergenceWarning")
def test_reproduce_writes_every_figure_with_its_data(run_swipt, tmp_path, monkeypatch):
    findings = {"changes": {"reconstructed": {"lb-low": {"admit": "margin"}}}}
    monkeypatch.setattr(design, "PRESETS", ("reconstructed",))  # the others use the same code
    monkeypatch.setattr(run, "load_findings", lambda: findings)
    render_chart = Chart.render

    def render_one_chart(chart, file_format="png"):
        """Rendering costs up to a second per figure, so only the three-dimensional one is."""
        assert chart.figure.get_figwidth() == 3.5
        is_rendered = (chart.name, file_format) == ("region-surface", "pdf")
        return render_chart(chart, file_format) if is_rendered else b""

    monkeypatch.setattr(Chart, "render", render_one_chart)
    exit_code, output, _ = run_swipt(
        "reproduce", "--quick", "--set", "n_frames=12", "--out", "run", "--workers", 1
    )
    assert exit_code == 0
    for suffix in ("png", "pdf", "csv"):
        assert len(list(tmp_path.glob(f"run/figures/*.{suffix}"))) == 9
    pdf = (tmp_path / "run/figures/region-surface.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in pdf  # 3.5 inches
    report = (tmp_path / "run/report.html").read_text()
    assert report.count("<img") == 9
    rows = list(csv.DictReader((tmp_path / "run/claims.csv").read_text().splitlines()))
    assert len(rows) == len(CLAIMS)
    assert all(row["verdict"].endswith("(fitted) (one seed)") for row in rows)
    assert all(bool(row["why_not"]) == ("not" in row["verdict"]) for row in rows)
    assert any(row["why_not"].startswith("With ") for row in rows)
    assert "confirm nothing" in output
    assert output.count("provisional") == report.count("provisional") == 1
    # The captions cite each of the paper's Figures 2 to 12 once.
    citations = re.findall(r"<figcaption>.*Figures? (\d+)(?: and (\d+))?", report)
    numbers = [int(number) for pair in citations for number in pair if number]
    assert sorted(numbers) == [*range(2, 13)]
    with open(tmp_path / "run/figures/reconstructed-distance.csv") as file:
        points = [(row["policy"], row["step"]) for row in csv.DictReader(file) if row["harvested"]]
    assert points == [(policy, step) for policy in design.PAPER_POLICIES for step in "1234"]


@functools.cache
def plan_three_seeds():
    return plan_episodes(run.plan_study({}), range(3))


def make_synthetic_episodes(claims_hold, variant_name="paper"):
    """Make episodes of `variant_name` on which every claim holds, or else every claim fails."""
    episodes = []
    for spec in plan_three_seeds():
        if spec.scenario_name.split(",")[0] != "paper":
            continue
        policy = spec.policy_name
        rate = {"round-robin": 1, "random": 1, "lb-dhs": 10, "lb-chs": 10.5}.get(policy, 5)
        distance = spec.scenario.far_distance
        ratio = spec.scenario.max_harvesters // 4
        row = {
            "sum_rate": rate - 0.1 * distance + (ratio == 2),
            "late_sum_rate": 0 if policy == design.NO_SWIPT else rate,
            "harvested": rate * (1 if distance == 1 else 0.6 + rate / 100),
            "infeasible": 0,
        }
        series = {"sum_rate": np.full(30, 100 / rate), "charge": np.full((1, 1), 1 / rate)}
        series["groups_tried"] = np.array(rate if claims_hold else 1 / rate)
        if not claims_hold:
            row = dict.fromkeys(row, 1 / rate**3) | {"late_sum_rate": 100}
            series["charge"] = np.full((1, 1), 0.5)
        scenario = spec.scenario_name.replace("paper", variant_name)
        keys = {"scenario": scenario, "policy": policy, "seed": spec.seed}
        episodes.append(Episode(keys | row, series))
    return episodes


def make_results(episodes):
    return Results({"policies": {}, "seeds": [0, 1, 2]}, episodes, None)


@pytest.mark.parametrize(("claims_hold", "expected"), [(True, "holds"), (False, "does not hold")])
def test_every_claim_can_hold_and_can_fail(claims_hold, expected):
    rows = run.evaluate_claims(make_results(make_synthetic_episodes(claims_hold)), "paper", {})
    assert {row["verdict"] for row in rows} == {expected}


def test_claims_report_the_means_that_they_test():
    rows = run.evaluate_claims(make_results(make_synthetic_episodes(True)), "paper", {})
    numbers = {key: row["numbers"] for key, row in zip(CLAIMS, rows, strict=True)}
    assert numbers["no-swipt"] == "no SWIPT from 20.00 to 0.00 bit/s/Hz"
    assert numbers["harvest-loss"].startswith("round-robin 39%, random 39%, lb-dhs 30%")
    assert numbers["peak"].startswith("lb-dhs 9.90 / 10.90 / 9.90 / 9.90, lb-chs 10.40 / 11.40")
    assert numbers["cost"] == "round-robin 2.0, random 2.0, lb-dhs 11.0, lb-chs 11.5 groups"


@pytest.mark.parametrize("key", CLAIMS)
def test_a_claim_reads_exactly_the_experiments_that_it_lists(key):
    study = design.select_variant(make_results(make_synthetic_episodes(True)), "paper")
    requested = set()

    def record_and_get_episodes(experiment):
        requested.add(experiment)
        return study.get_episodes(experiment)

    CLAIMS[key].check(design.StudyResults(record_and_get_episodes))
    assert requested == set(CLAIMS[key].experiments)


def test_a_failed_claim_reports_the_result_of_its_stored_change():
    episodes = make_synthetic_episodes(False)
    episodes += make_synthetic_episodes(True, "paper with decode_c1=3")
    episodes += make_synthetic_episodes(False, "paper with on_infeasible=relax")
    changes = {
        "chs-rate": {"decode_c1": 3.0},
        "round-robin-full": {"on_infeasible": "relax"},
        "lb-low": {"distance": 2.0},
        "peak": None,
    }
    rows = run.evaluate_claims(make_results(episodes), "paper", changes)
    texts = {key: row["why_not"] for key, row in zip(CLAIMS, rows, strict=True)}
    assert texts["chs-rate"] == "With decode_c1=3, it holds: lb-dhs 9.90, lb-chs 10.40 bit/s/Hz"
    assert (
        texts["round-robin-full"] == "With on_infeasible=relax, it does not hold: round-robin 50%"
    )
    assert texts["lb-low"] == "distance=2 is invalid with these settings"
    assert texts["peak"] == "none found"
    assert texts["ranking"].startswith("none stored")


def test_the_best_variant_is_named_with_its_changes_and_overrides_take_precedence():
    specs = {spec.name_pair: spec for spec in run.plan_study({"harvest_target": 7})}
    name = "reconstructed with harvest_target=50 admit=feasible skip_empty=true"
    assert "reconstructed" not in {scenario for scenario, _ in specs}
    assert specs[name, "lb-dhs"].policy.options == {"admit": "feasible"}
    assert specs[name, "lb-dhs"].scenario == load_scenario("reconstructed", harvest_target=7)


@pytest.mark.parametrize("preset", ["paper", "calibrated"])
def test_each_label_in_the_study_is_the_scheduler_of_that_name(preset):
    specs = {spec.name_pair: spec for spec in plan_three_seeds()}
    for policy in design.SCHEDULERS:
        expected = {"admit": "all"} if policy in design.PROPOSED_POLICIES else {}
        assert specs[preset, policy].policy.name == policy
        assert specs[preset, policy].policy.options == expected
        assert specs[preset, policy].scenario == load_scenario(preset)
