"""Episode scores, against direct rollouts and a per-packet queue simulation."""

import csv
import math
import re

import numpy as np
import pytest
from helpers import REPO_ROOT, collect_steps, make_env, run_python
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import baselines
from agents.training.validation import evaluate_policy
from swipt_bench import benchmark, load_results
from swipt_bench.evaluation import diagnostics
from swipt_bench.evaluation.diagnostics import suggest_fixes
from swipt_bench.evaluation.episode import EpisodeSpec, evaluate_episode
from swipt_bench.evaluation.policy_specs import resolve_policy
from swipt_bench.reporting import html
from swipt_bench.reporting.tables import make_scenario_table
from swipt_env import Observation, SwiptError, load_scenario
from swipt_env.experiment.rollout import run_episode
from swipt_env.objectives import OBJECTIVES

pytestmark = pytest.mark.usefixtures("reduce_report_cost")


def collect_infos(scenario, name, seed, **options):
    env = make_env(scenario)
    steps = collect_steps(env, scenario.n_frames, seed, baselines.make(name, env, **options))
    return [step[4] for step in steps]


def simulate_packets(scenario, infos):
    """Simulate each packet from the arrivals and rates. Return the delays and on-time fraction."""
    delays = []
    due_count = on_time_count = 0
    deadline_frames = math.inf if scenario.deadline is None else round(scenario.deadline / 0.1)
    for user, size in enumerate(scenario.per_user("packet_bits")):
        queue = []
        for frame, info in enumerate(infos):
            bits = info["rates"][user] * scenario.bandwidth * 0.1
            while queue and bits >= queue[0][1] - 2e-6 * scenario.buffer_bits:
                arrival, remaining_bits = queue.pop(0)
                bits -= remaining_bits
                delays.append(0.1 * (frame - arrival))
                on_time_count += arrival + deadline_frames < len(infos)
            if queue:
                queue[0][1] -= bits
            queue = [packet for packet in queue if frame < packet[0] + deadline_frames]
            for _ in range(round(info["arrived"][user] / size)):
                due_count += frame + deadline_frames < len(infos)
                if (
                    sum(remaining_bits for _, remaining_bits in queue) + size
                    <= scenario.buffer_bits + 1e-6
                ):
                    queue.append([frame, size])
    return sorted(delays), on_time_count / due_count if due_count else None


@settings(max_examples=12)
@given(
    traffic=st.sampled_from(["poisson", "periodic"]),
    interval=st.sampled_from([0.04, 0.3, 1.0]),
    deadline=st.sampled_from([None, 0.1, 0.7]),
    seed=st.integers(0, 99),
)
def test_traffic_scores_match_a_per_packet_simulation(traffic, interval, deadline, seed):
    scenario = load_scenario(
        "small",
        n_frames=80,
        harvest_target=5,
        capacity_range=(5, 20),
        traffic=traffic,
        bandwidth=2000,
        packet_bits=(300, 1000) * 4,
        buffer_bits=3500,
        packet_interval=interval,
        deadline=deadline,
    )
    row = evaluate_episode(EpisodeSpec("s", "p", scenario, resolve_policy("all-random"), seed)).row
    delays, on_time_fraction = simulate_packets(
        scenario, collect_infos(scenario, "all-random", seed)
    )
    assert row["delay"] == pytest.approx(np.mean(delays))
    assert row["p95_delay"] == pytest.approx(delays[math.ceil(0.95 * len(delays)) - 1])
    assert row.get("on_time") == pytest.approx(on_time_fraction)


def test_scores_are_computed_from_rates_for_a_policy_with_options():
    scenario = load_scenario("room", n_frames=40, objective="fair", initial_charge=0.02)
    row = benchmark(scenario, "lb-chs:level=2,super_frame=5", 1, workers=1).rows[0]
    infos = collect_infos(scenario, "lb-chs", 0, level=2, super_frame=5)
    user_rates = np.mean([info["rates"] for info in infos], axis=0)
    assert row["sum_rate"] == pytest.approx(user_rates.sum())
    assert row["throughput"] == pytest.approx(2e5 * user_rates.sum())
    assert row["fair"] == pytest.approx(20 * (stats.gmean(user_rates + 0.001) - 0.001))
    assert 0 < row["empty"] == pytest.approx(np.mean([info["battery"] == 0 for info in infos]))


def test_tables_rank_by_objective_and_difference_defaults_to_sum_rate():
    scenario = load_scenario("small", n_frames=60, objective="fair", harvest_target=0)
    policies = {"two users": lambda env: lambda obs: [0, 1, 8, 8], "round-robin": "round-robin"}
    near_scenario = scenario.replace(distance=(0.1, 0.1) + (1,) * 6, decode_c1=0)
    results = benchmark({"s": near_scenario}, policies, 3, workers=1)
    fair = np.reshape([row["fair"] for row in results.rows], (2, 3))
    table = make_scenario_table(results, "s")
    assert table.header[1] == OBJECTIVES["fair"].heading
    assert [row[0] for row in table.rows] == ["round-robin", "two users"]
    assert f"round-robin leads two users by {np.mean(fair[1] - fair[0]):.2f} ±" in table.notes[0]
    assert results.difference("s", "round-robin", "two users")[0] < 0
    with pytest.raises(SwiptError, match="Unknown score"):
        results.difference("s", "round-robin", "two users", "on_time")


def test_tables_and_charts_show_the_scenarios_units(tmp_path):
    overrides = {"n_frames": 40}
    results = benchmark(
        ["small", "sensors"], "lb-chs", 1, overrides=overrides, out=tmp_path, workers=1
    )
    row = results.rows[1]
    table = make_scenario_table(results, "sensors")
    cells = dict(zip(table.header, table.rows[0], strict=True))
    assert table.header[1] == "On time (%)"
    assert float(cells["On time (%)"]) == round(100 * row["on_time"], 2)
    assert float(cells["Sum rate (kbit/s)"]) == round(2 * row["sum_rate"], 2)
    assert float(cells["Harvested power (µW)"]) == round(1e6 * row["harvested"], 2)
    charts = html.make_scenario_charts(results, "sensors")
    assert charts[0].figure.axes[0].patches[0].get_width() == pytest.approx(100 * row["on_time"])
    assert charts[1].figure.axes[0].get_ylabel().endswith("(kbit/s)")
    assert charts[1].rows[-1]["running_sum_rate"] == pytest.approx(2 * row["sum_rate"])
    stored = list(csv.DictReader((tmp_path / "episodes.csv").read_text().splitlines()))
    assert [line["delay"] for line in stored] == ["", str(row["delay"])]


def test_an_episode_in_which_no_packet_is_due_is_still_reported(run_swipt):
    code, out, _ = run_swipt(
        *("benchmark", "--scenario", "sensors", "--set", "n_frames=1", "--workers", 1),
        *("--policy", "random", "--policy", "lb-chs", "--seeds", 2),
    )
    assert code == 0
    assert "nan" not in out
    assert "leads" not in out


def test_results_of_version_1_still_report(tmp_path):
    results = load_results(REPO_ROOT / "tests/stored/v1/results")
    fair = 8 * (stats.gmean(results.episodes[0].series["user_rate"] + 0.001) - 0.001)
    html.write_benchmark_report(tmp_path, results)
    assert f'>9.26</td><td class="number">{fair:.2f}<' in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"on_infeasible": "relax"},
        {"precoder": "rzf"},
        {"estimation_error": 0.05, "power_split": 0.3},
        {"target_levels": 0.7, "estimation_error": 0.05},
    ],
)
def test_energy_outage_counts_harvesters_below_their_targets(fields):
    scenario = load_scenario("small", n_frames=40, **fields)
    env = make_env(scenario)
    policy = baselines.make("round-robin", env)
    observation, _ = env.reset(seed=0)
    missed = []
    for _ in range(40):
        targets = Observation.decode(observation, scenario).harvest_target
        observation, *_, info = env.step(policy(observation))
        is_missed = info["received_power"] < 0.9999 * fields.get("target_levels", 1) * targets
        missed += is_missed[info["roles"] == 2].tolist()
    assert 0 < np.mean(missed) < 1
    assert evaluate_episode(EpisodeSpec("s", "p", scenario, resolve_policy("round-robin"))).row[
        "energy_outage"
    ] == np.mean(missed)


@pytest.mark.parametrize(
    ("name", "fields"),
    [("small", {"harvest_target": 30}), ("small", {"precoder": "rzf"}), ("room", {})],
)
def test_energy_efficiency_is_delivered_bits_over_consumed_energy(name, fields):
    """The precoders radiate the whole budget, except in an outage."""
    scenario = load_scenario(name, n_frames=30, decode_c1=0, rate_limit=None, **fields)
    infos = collect_infos(scenario, "round-robin", 0)
    bits = scenario.frame_duration * (scenario.bandwidth or 1) * sum(i["sum_rate"] for i in infos)
    powers = [
        scenario.tx_circuit_power if info["status"] == "infeasible" else scenario.max_power
        for info in infos
    ]
    row = evaluate_episode(EpisodeSpec("s", "p", scenario, resolve_policy("round-robin"))).row
    assert bits > 0
    expected = bits / (scenario.frame_duration * sum(powers))
    assert row["energy_efficiency"] == pytest.approx(expected, rel=1e-5)


def test_targets_that_the_solver_meets_exactly_are_no_energy_outage():
    scenario = load_scenario("small", n_frames=100)
    row = evaluate_episode(
        EpisodeSpec("s", "p", scenario, resolve_policy("lb-dhs:admit=feasible"))
    ).row
    assert (row["harvesters"] > 0.5, row["energy_outage"]) == (True, 0)


def test_uses_model_is_true_for_policies_that_call_the_planner_or_the_solver():
    scenario = load_scenario("small", n_frames=3)
    expected = dict.fromkeys(["random", "round-robin", "uniform", "neural"], False)
    expected |= dict.fromkeys(["sus", "lb-dhs", "energy-aware", "learned"], True)
    actual = {
        name: evaluate_episode(EpisodeSpec("s", "p", scenario, resolve_policy(name))).series[
            "uses_model"
        ]
        for name in expected
    }
    assert actual == expected


def test_hints_omit_settings_that_are_in_effect():
    def get_hints(policy, infeasible=0.0, drained=0.0, **fields):
        row = {"infeasible": infeasible, "drained": drained}
        scenario = load_scenario("small", **fields)
        return " ".join(suggest_fixes(row, scenario, resolve_policy(policy)))

    for field, value in (("decoder", "linear"), ("battery_limit", "rate_cap")):
        assert value in get_hints("sus", drained=1)
        assert value not in get_hints("sus", drained=1, **{field: value})
    assert "a lower rate_limit" in get_hints("sus", drained=1, rate_limit=3)
    assert "decode_c1" not in get_hints("sus", drained=1, decode_c1=0)
    assert "admit" in get_hints("lb-dhs:admit=all", 0.2)
    assert "admit" not in get_hints("lb-dhs", 0.2)
    assert "level=0.5" in get_hints("lb-chs", 1, target_levels=[0.5, 1])
    assert "level=0.5" not in get_hints(lambda env: None, 1, target_levels=[0.5, 1])
    assert "level=0.5" not in get_hints("lb-chs:level=0.5", 1, target_levels=[0.5, 1])


def test_a_target_that_is_already_below_the_feasible_median_gets_no_suggestion(monkeypatch):
    monkeypatch.setattr(diagnostics, "estimate_max_feasible_target", lambda _: 100)
    for target, expected in ((90, False), (110, True)):
        fields = {"harvest_target": target, "n_frames": 5}
        text = str(benchmark("small", "random", 1, overrides=fields, workers=1))
        assert "Most frames are infeasible" in text
        assert ("harvest_target=100" in text) == expected


def test_the_hint_suggests_a_feasible_target_level():
    def run_benchmark(level):
        fields = {"n_frames": 300, "target_levels": level, "distance": 3}
        return benchmark("room", "random", 3, overrides=fields | {"rician_k": 0}, workers=1)

    note = " ".join(run_benchmark(7).settings["notes"]["room"])
    assert "harvest_target" not in note
    level = float(note.split("feasible level ")[1].split()[0].rstrip("."))
    assert 0.3 < run_benchmark(level).summary()[0]["infeasible"] < 0.7


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_training_scores_an_episode_as_the_benchmark_does(objective):
    scenario = load_scenario("sensors", n_frames=50, objective=objective, initial_charge=1)
    row = benchmark(scenario, "energy-aware", [1_000_000], workers=1).rows[0]
    score = evaluate_policy(baselines.make("energy-aware", scenario), scenario, 1_000_000)
    assert score == pytest.approx(row[objective] * (100 if objective == "on_time" else 1))


def test_packets_queued_at_truncation_are_not_counted_as_late():
    traffic = {"traffic": "periodic", "bandwidth": 1e4, "packet_bits": 10, "packet_interval": 0.1}
    fields = {"n_users": 2, "n_frames": None, "deadline": 0.5, "objective": "on_time", **traffic}
    env = make_env("small", **fields)
    totals = run_episode(env, lambda obs: [0, 2, 2, 2], 0, 20)
    # User 0 receives 19 packets, and 1 is queued. User 1 misses 15, and 5 are queued.
    assert (totals.sums["on_time"].tolist(), totals.packets_due) == ([19, 0], 34)


def test_a_new_objective_needs_only_an_entry_in_objectives(tmp_path):
    definition = 'Objective("Flat", "users", lambda t: t.get_mean("cost"), sign=-1)'
    code = f"""
import sys, importlib.util
spec = importlib.util.find_spec("swipt_env")
sys.modules["swipt_env"] = package = importlib.util.module_from_spec(spec)
from swipt_env.objectives import OBJECTIVES, Objective
OBJECTIVES["flat"] = {definition}  # as if it were defined in objectives.py
spec.loader.exec_module(package)
from swipt_bench.cli.main import main
from swipt_bench.evaluation import runner
from swipt_bench.reporting import html
runner.ceiling = lambda _: None
html.make_scenario_charts = lambda *_: []
main("benchmark --scenario small --set objective=flat --set n_frames=40 --workers 1 --seeds 2 "
     "--set capacity_range=[3,5] --policy all-dhs --policy energy-aware".split())
"""
    output = run_python(code, cwd=tmp_path).stdout
    assert re.search(r"Flat \(users\): energy-aware leads all-dhs by [1-9]", output)
