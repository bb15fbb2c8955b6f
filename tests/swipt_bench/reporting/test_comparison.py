"""Comparing a custom scheduler: labels, option sweeps, figures and methods with several runs."""

import csv
import dataclasses
import functools
import json
import shlex
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import REPO_ROOT, collect_steps, make_env
from matplotlib.figure import Figure
from scipy import stats

import agents
import baselines
from swipt_bench import Results, benchmark, load_results, merge, plot, plot_curves
from swipt_bench.evaluation.policy_specs import parse_options, split_label
from swipt_bench.reporting import figures, html
from swipt_bench.reporting.tables import make_scenario_table
from swipt_bench.results.results import Sweep
from swipt_env import Grouping, SwiptError

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

SHORT_FIELDS = {"n_frames": 12, "capacity_range": (20, 60)}
run_benchmark = functools.partial(benchmark, "small", seeds=2, overrides=SHORT_FIELDS, workers=1)
RULE_SOURCE = """
import baselines, swipt_env
class Rule(baselines.Policy):
    def __init__(self, env, V=1, charging=True):
        super().__init__(env)
        self.grouping = swipt_env.Grouping(range(V), [5] if charging else [])
    def decide(self, state): return self.grouping
"""


@pytest.fixture(autouse=True)
def skip_upper_bounds(monkeypatch):
    monkeypatch.setattr("swipt_bench.evaluation.runner.ceiling", lambda _: None)


def make_first_users_policy(env, V=1):
    return lambda obs: Grouping(range(V)).to_action(env.unwrapped.scenario)


def make_axes():
    return Figure(layout="constrained").subplots()


def test_the_output_records_labels_and_a_command_that_resumes_elsewhere(
    run_swipt, tmp_path, monkeypatch
):
    directory = tmp_path / "original"
    directory.mkdir()
    (directory / "custom_rule.py").write_text(RULE_SOURCE)
    monkeypatch.chdir(directory)
    policies = ["Ours 1=custom_rule:Rule:charging=false", "sus:alpha=0.5"]
    arguments = ["benchmark", "--scenario", "small", "--set", "n_frames=12", "--seeds", 2]
    arguments += ["--vary", "policy.V=[1,2]", "--against", "harvested", "--workers", 1]
    assert (
        run_swipt(*arguments, *(f"--policy={policy}" for policy in policies), "--out", "out")[0]
        == 0
    )
    assert "custom_rule" not in sys.modules
    results = load_results("out")
    settings = json.loads(Path("out/settings.json").read_text())
    proposed_rows = [row for row in results.varied("policy.V") if row["policy"] == "Ours 1"]
    assert [(row["info_users"], row["harvesters"]) for row in proposed_rows] == [(1, 0), (2, 0)]
    assert settings["labels"] == {
        "Ours 1": {"policy": "custom_rule:Rule", "options": {"charging": False}},
        "sus:alpha=0.5": {"policy": "sus", "options": {"alpha": 0.5}},
    }
    page = Path("out/report.html").read_text()
    assert settings["processor"]
    assert settings["processor"] in page
    assert "custom_rule:Rule:charging=False" in page
    cell = f"{proposed_rows[0]['sum_rate']:.2f} ± {proposed_rows[0]['sum_rate_interval']:.2f}"
    assert cell in Path("out/table.md").read_text()
    assert cell.replace("±", r"$\pm$") in Path("out/table.tex").read_text()
    assert Path("out/against-policy.V.pdf").is_file()
    users = list(csv.DictReader(Path("out/users.csv").read_text().splitlines()))
    rates = results.per_user("small, policy.V=1", "Ours 1")["rate"]
    assert [float(row["rate"]) for row in users[:16]] == rates.ravel().tolist()

    monkeypatch.chdir(shutil.copytree(directory, tmp_path / "copy"))
    monkeypatch.setattr(html, "write_benchmark_report", lambda *_: None)
    assert run_swipt(*shlex.split(settings["command"])[1:], "--resume")[0] == 0
    assert load_results("out").reused == len(settings["episodes"])


def test_labels_are_distinguished_from_options_and_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lr=0.1").mkdir()
    Path("lr=0.1/rule.py").touch()
    for text in ("lb-chs:level=2", "lr=0.1", "lr=0.1/rule.py:f", "lr=0.1/rule:f:V=2"):
        assert split_label(text) == (text, text)
    assert split_label("w/o pacing = lr=0.1") == ("w/o pacing", "lr=0.1")
    options = parse_options("", "a=-2,b=1e-3,c=False,d=none,e=max-rate")
    assert repr(options) == "{'a': -2, 'b': 0.001, 'c': False, 'd': None, 'e': 'max-rate'}"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ["--policy=test_comparison:make_first_users_policy:v=2"],
            "option of test_comparison.make_first_users_policy",
        ),
        (["--policy==sus"], "LABEL=POLICY"),
        (["--policy=A=sus", "--policy=A=random"], "both 'A'"),
        (["--policy=sus", "--vary=policy.alfa=[1,2]"], "Did you mean 'alpha'"),
        (["--policy=learned", "--vary=policy.V=[1,2]"], "they have none"),
        (["--policy=lb-chs", "--vary=policy.super_frame=[5,0]"], "super_frame"),
        (["--policy=sus", "--against=harvested"], "needs a --vary"),
        (["--policy=sus", "--vary=n_tx=[4,6]", "--against=harvest"], "Did you mean 'harvested'"),
    ],
)
def test_an_invalid_label_option_or_score_is_rejected_before_any_output(
    run_swipt, tmp_path, arguments, message
):
    code, _, error = run_swipt("benchmark", "--scenario=small", *arguments)
    assert (code, message in error, list(tmp_path.iterdir())) == (2, True, []), error


@pytest.fixture(scope="module")
def sweep_results():
    policies = {"custom": make_first_users_policy, "sus": "sus", "random": "random"}
    return run_benchmark(policies, vary={"policy.V": [1, 2], "precoder": ["optimal", "mrt"]})


def test_an_option_sweep_affects_only_policies_with_that_option(sweep_results):
    rows = sweep_results.varied("policy.V")
    expected = run_benchmark({"two": functools.partial(make_first_users_policy, V=2)}).summary()[0]
    assert rows[1]["sum_rate"] == expected["sum_rate"] != rows[0]["sum_rate"]
    assert rows[2]["sum_rate"] == rows[3]["sum_rate"]
    ax = plot(sweep_results, "policy.V", "sum_rate", against="info_users", ax=make_axes())
    assert ax.lines[0].get_xydata().tolist() == [
        [row["info_users"], row["sum_rate"]] for row in rows[:2]
    ]
    assert (ax.get_xlabel(), plot(sweep_results, "policy.V", ax=make_axes()).get_xlabel()) == (
        "Data users\nPoint labels: V",
        "V",
    )
    with pytest.raises(SwiptError, match="Did you mean 'harvested'"):
        plot(sweep_results, "policy.V", against="harvest", ax=make_axes())


def test_sweep_figures_have_column_width_no_title_and_consistent_styles(sweep_results):
    numeric, categorical = (
        figures.make_sweep_chart(Sweep(sweep_results, field), "")
        for field in ("policy.V", "precoder")
    )
    assert {line.get_linestyle() for line in categorical.figure.axes[0].lines} == {"None"}
    assert numeric.figure.get_figwidth() == 3.5
    assert not numeric.figure.texts
    assert not any(axes.get_title() for axes in numeric.figure.axes)
    cdf_axes = plot_curves(sweep_results, "rate_cdf", scenario="small, policy.V=1", ax=make_axes())
    harvest_axes = numeric.figure.axes[1]
    for legend, axes in ((numeric.figure.legends[0], harvest_axes), (cdf_axes.legend_, cdf_axes)):
        axes.figure.draw_without_rendering()
        assert not legend.get_window_extent().overlaps(axes.bbox)
    cdf_styles, sweep_styles = (
        [(line.get_color(), line.get_marker()) for line in axes.lines]
        for axes in (cdf_axes, categorical.figure.axes[0])
    )
    assert cdf_styles == sweep_styles
    error_bars = [segment for bars in harvest_axes.collections for segment in bars.get_segments()]
    assert min(y for segment in error_bars for _, y in segment) == 0
    assert any(row["harvested_interval"] > row["harvested"] for row in numeric.rows)


def test_line_styles_follow_the_order_of_the_policies_and_are_distinct():
    styles = list(figures.get_line_styles([f"policy {index}" for index in range(30)]).values())
    assert list(figures.get_line_styles(["sus", "Proposed"]).values()) == styles[:2]
    for key in ("color", "marker"):
        assert len({style[key] for style in styles[:8]}) == 8
    assert len({(style["color"], style["marker"]) for style in styles}) == 30


class IdleMetric(gym.Wrapper):
    def step(self, action):
        *step, info = self.env.step(action)
        return *step, info | {"metrics": {"idle": info["roles"] == 0}}


def test_curves_and_per_user_means_match_a_direct_rollout():
    results = benchmark(
        {"s": lambda: IdleMetric(make_env("small", **SHORT_FIELDS))}, "sus", 2, workers=1
    )
    env = make_env("small", **SHORT_FIELDS)
    steps = [collect_steps(env, 12, seed, baselines.make("sus", env)) for seed in (0, 1)]
    arrays = {
        key: np.array([[(step[4] | step[0])[key] for step in episode] for episode in steps])
        for key in ("rates", "harvested", "charge", "roles")
    }
    means = {
        "rate": arrays["rates"].mean(1),
        "harvested": arrays["harvested"].mean(1),
        "empty": (arrays["charge"] == 0).mean(1),
        "idle": (arrays["roles"] == 0).mean(1),
    }
    assert means["empty"].any()
    np.testing.assert_allclose([*results.per_user("s", "sus").values()], [*means.values()])
    assert list(results.per_user("s", "sus")) == list(means)
    is_data_user = arrays["roles"][0] == 1
    assert results.rows[0]["drained"] == np.mean(arrays["charge"][0][is_data_user] == 0)
    curves = {
        "sum_rate": arrays["rates"].sum(2).mean(0).cumsum() / np.arange(1, 13),
        "harvested": arrays["harvested"].sum(2).mean(0).cumsum() / np.arange(1, 13),
        "charge": 100 * arrays["charge"].mean((0, 2)),
    }
    for name, values in curves.items():
        assert plot_curves(results, name, ax=make_axes()).lines[0].get_ydata() == pytest.approx(
            values
        )
    cdf = plot_curves(results, "rate_cdf", ax=make_axes()).lines[0]
    assert cdf.get_xdata() == pytest.approx(np.sort(means["rate"], axis=None))
    with pytest.raises(SwiptError, match="Choose from: sum_rate, harvested, charge, rate_cdf"):
        plot_curves(results, "battery", ax=make_axes())
    with pytest.raises(SwiptError, match="Did you mean 'sus'"):
        results.per_user("s", "SUS")


def test_version_1_results_have_curves_and_nan_for_missing_means():
    results = load_results(REPO_ROOT / "tests/stored/v1/results")
    row = results.rows[0]
    means = results.per_user(row["scenario"], row["policy"])
    assert means["rate"][0].sum() == pytest.approx(row["sum_rate"])
    assert np.isnan(means["empty"]).all()
    assert plot_curves(results, "charge", scenario=row["scenario"], ax=make_axes()).lines


def test_results_print_one_line_per_row_and_note_mixed_processors(sweep_results):
    lines = str(sweep_results).splitlines()
    assert lines[1 + len(sweep_results.summary()) :] == [
        f"  {note}" for note in sweep_results.collect_notes()
    ]
    assert f"custom: Sum rate (bit/s/Hz) {sweep_results.summary()[0]['sum_rate']:.4g} ±" in lines[1]
    first, *others = sweep_results.episodes
    episodes = [dataclasses.replace(first, processor="Z80"), *others]
    mixed_results = Results(sweep_results.settings, episodes, None)
    for results, expected in ((sweep_results, False), (mixed_results, True)):
        table = make_scenario_table(results, "small, policy.V=1")
        assert any("Z80" in note for note in table.notes) == expected


def test_a_method_has_one_row_whose_interval_includes_variance_between_runs(tmp_path):
    runs = [functools.partial(make_first_users_policy, V=count) for count in (0, 1, 2)]
    results = run_benchmark({"custom": runs, "sus": "sus"}, seeds=4, out=tmp_path / "all")
    rates = np.reshape([row["sum_rate"] for row in results.rows], (4, 4))

    def compute_expected_interval(values):
        """The jackknife variance of a mean is the squared standard error along each axis."""
        variances = np.array([stats.sem(values.mean(axis)) ** 2 for axis in (0, 1)])
        degrees_of_freedom = variances.sum() ** 2 / np.sum(variances**2 / [3, 2])
        return pytest.approx(
            (values.mean(), stats.t.ppf(0.975, degrees_of_freedom) * variances.sum() ** 0.5)
        )

    method_row, sus_row = load_results(tmp_path / "all").summary()
    assert (method_row["policy"], sus_row["policy"]) == ("custom", "sus")
    assert (method_row["sum_rate"], method_row["sum_rate_interval"]) == compute_expected_interval(
        rates[:3]
    )
    assert results.difference("small", "custom", "sus") == compute_expected_interval(
        rates[:3] - rates[3]
    )
    assert results.per_user("small", "custom")["rate"].sum(1) == pytest.approx(rates[:3].ravel())
    assert results.methods["custom"] == [row["policy"] for row in results.rows[:12:4]]
    assert len(plot_curves(results, "charge", ax=make_axes()).lines) == 2
    assert list_summary_intervals(merge(tmp_path / "all")) == list_summary_intervals(results)
    failing = run_benchmark({"custom": [runs[0], lambda env: 1 / 0], "sus": "sus"})
    assert [row["policy"] for row in failing.summary()] == ["sus"]


def list_summary_intervals(results):
    return [(row["policy"], row["sum_rate_interval"]) for row in results.summary()]


def test_the_command_rejects_runs_with_identical_weights(run_swipt):
    for name in ("a", "b"):
        shutil.copytree(Path(agents.__file__).parent / "weights/learned", f"runs/{name}")
    code, _, error = run_swipt("benchmark", "--scenario=small", "--runs=custom=runs/*")
    assert (code, "runs/a and runs/b are identical" in error) == (2, True)


def test_notes_diagnose_low_scores_of_the_papers_schedulers():
    def collect_notes(policies, **fields):
        return benchmark("calibrated", policies, 1, overrides=fields, workers=1).collect_notes()

    policies = {"A": "lb-dhs:admit=all", "B": "lb-dhs:admit=feasible", "C": "round-robin"}
    notes = collect_notes(policies, max_power=5, n_frames=20)
    (outage_note,) = (note for note in notes if "admit=feasible" in note)
    assert outage_note.startswith("A: Frames are lost to outages.")
    assert collect_notes("lb-dhs") == []
    assert collect_notes("lb-dhs", max_power=41)[0].startswith("lb-dhs: Over 25% of the data users")
