"""Tables, figures and statistics, on synthetic episodes."""

import csv
import io
import math
import re
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from rich.cells import cell_len
from scipy import stats

from swipt_bench import Results, plot, plot_curves
from swipt_bench.reporting import figures, html, tables
from swipt_bench.results.metrics import Episode
from swipt_bench.results.results import join_columns
from swipt_bench.results.statistics import compute_confidence_interval
from swipt_bench.results.storage import write_csv
from swipt_bench.results.text import escape_unprintable
from swipt_env import SwiptError

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

LONG_LABEL = "experiments/2027-01-10/wireless-powered/attention-width-64-gamma-0.99/run/seed-0"
LABELS = [
    "NA",
    "1e3",
    "nan",
    "",
    "_a $V=1$ [b]",
    "two\nlines",
    "Привет",
    "a\0b",
    "a\0c",
    LONG_LABEL,
]


def make_results(scenarios, policies, seed_count=3, fields=None, metrics=None, **settings):
    """Make results in which each sum rate is 10 + policy index + scenario index + seed."""
    episodes = []
    for scenario_index, policy_index, seed in np.ndindex(len(scenarios), len(policies), seed_count):
        rate = 10.0 + policy_index + scenario_index + seed
        row = {
            "scenario": scenarios[scenario_index],
            "policy": policies[policy_index],
            "seed": seed,
            "sum_rate": rate,
        }
        row |= {"fair": rate / 2, "jain": 0.9, "harvested": 100.0, "decision_ms": 0.1}
        row |= {"infeasible": 0.25, "energy_outage": 0.5} | (metrics or {})
        series = {"sum_rate": np.full(2, rate), "user_rate": np.full(2, rate / 2)}
        series |= {"frame": np.array([1, 2]), "charge": np.ones((2, 2))}
        episodes.append(Episode(row, series))
    defaults = {
        "scenarios": dict.fromkeys(scenarios, fields or {}),
        "policies": dict.fromkeys(policies),
        "notes": {name: [] for name in scenarios},
        "seeds": list(range(seed_count)),
        "ceilings": {},
        "failures": [],
        "versions": {},
    }
    return Results(defaults | settings, episodes, None)


def make_sweep(value_count, policies, **options):
    points = [{"scenario": "s", "name": f"s, x={x}", "value": x} for x in range(value_count)]
    varied = {"x": {"unit": "", "points": points}}
    return make_results([point["name"] for point in points], policies, varied=varied, **options)


@pytest.fixture
def print_benchmark(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def get_lines(results):
        tables.print_benchmark_tables(results)
        return capsys.readouterr().out.splitlines()

    return get_lines


def test_several_scenarios_print_one_table_within_80_by_24(print_benchmark):
    scenarios = ["paper", "calibrated", "wireless-powered", "reconstructed"]
    policies = ["lb-dhs:admit=feasible", *"abcdefg"]
    notes = {name: ["Applies to all."] for name in scenarios}
    notes["paper"].append("Applies to one.")
    failure = {"scenario": "calibrated", "policy": "g", "error": "seed 0: ValueError"}
    results = make_results(scenarios, policies, notes=notes, failures=[failure])
    lines = print_benchmark(results)
    assert len(lines) <= 24
    assert max(map(cell_len, lines)) <= 80
    half_width = stats.t.ppf(0.975, 2) / math.sqrt(3)
    expected = "  ".join(f"{mean:.2f} ± {half_width:.2f}" for mean in range(11, 15))
    (row,) = (line for line in lines if line.startswith(policies[0]))
    assert row.split()[1:] == expected.split()
    expected_notes = [
        "Applies to all.",
        "paper: Applies to one.",
        "g on calibrated: FAILED, seed 0: ValueError",
    ]
    assert lines[-3:] == expected_notes
    assert [line.strip() for line in str(results).splitlines()[-3:]] == expected_notes


@pytest.mark.parametrize("policy", ["sus", LONG_LABEL])
def test_one_scenario_prints_its_outages_within_80_columns(print_benchmark, policy):
    lines = print_benchmark(make_results(["s"], [policy]))
    assert max(map(cell_len, lines)) <= 80
    (row,) = (line for line in lines if "11.00 ±" in line)
    assert row.split()[4:6] == ["25.0", "50.0"]


def test_a_wide_sweep_is_split_and_keeps_every_number(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    tables.print_benchmark_tables(make_sweep(2, ["a", "b"]), ["sum_rate", "fair", "harvested"])
    lines = capsys.readouterr().out.splitlines()
    assert max(map(cell_len, lines)) <= 80
    assert "".join(lines).count("±") == 3 * (4 + 2 + 2)
    assert sum(line.split()[:2] == ["1", "b"] for line in lines) > 1


def test_labels_stay_distinct_strings_in_the_summary():
    summary = make_results(["NA", "1"], LABELS).summary()
    assert [(row["policy"], row["sum_rate"]) for row in summary[: len(LABELS)]] == [
        (label, 11 + index) for index, label in enumerate(LABELS)
    ]
    assert {type(value) for row in summary for value in row.values()} == {str, float}


def test_a_score_that_some_episodes_lack_is_averaged_over_the_others():
    results = make_results(["s"], ["old", "mixed"])
    for episode in results.episodes[:4]:
        del episode.row["energy_outage"]
    old, mixed = results.summary()
    assert "energy_outage" not in old
    assert mixed["energy_outage"] == 0.5
    assert [row[3] for row in tables.make_scenario_table(results, "s").rows] == ["50.0", "-"]


def test_results_without_episodes_are_reported(tmp_path):
    results = Results(make_results(["s"], ["a"]).settings, [], None)
    html.write_benchmark_report(tmp_path, results)
    assert results.summary() == []
    assert "| Policy |" in (tmp_path / "table.md").read_text()


def test_csv_round_trips_labels_and_distinguishes_nan_from_missing(tmp_path):
    labels = [label for label in LABELS if "\0" not in label] + ['a,"b"', "می\u200cشود"]
    rows = [{"policy": label, "seed": 1, "x": math.nan} for label in labels] + [{"policy": "=1"}]
    write_csv(tmp_path / "rows.csv", rows)
    *parsed, last = csv.DictReader(io.StringIO((tmp_path / "rows.csv").read_text("utf-8")))
    assert parsed == [{"policy": label, "seed": "1", "x": "nan"} for label in labels]
    assert last == {"policy": "'=1", "seed": "", "x": ""}


def test_a_metric_never_replaces_another_column():
    row = join_columns({"user": 0}, {"user": 1, "mean_user": 2, "user_interval": 3})
    assert row == {"user": 0, "mean_mean_user": 1, "mean_user": 2, "mean_user_interval": 3}


@given(st.text("ab1 .#-+*_`[]():!<>&|\\~=\n", min_size=1).map(str.strip).filter(bool))
@example("1. a")
@example("[a]: b")
@example("---")
def test_markdown_renders_any_label_as_text(label):
    source = tables.format_markdown(tables.Table("", ["Policy"], [[label]], [label]))
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(source)
    texts = [
        "".join(child.content if child.type == "text" else "<markup>" for child in token.children)
        for token in tokens
        if token.type == "inline"
    ]
    assert texts == ["Policy", escape_unprintable(label), escape_unprintable(label)]


def test_latex_uses_commands_for_symbols_and_accents():
    source = tables.format_latex(tables.Table("", ["SUS† 30° x₁→∞ Gauß e\u0301 a--b"], []))
    expected = r"SUS\dag{} 30\textdegree{} x$_1$$\to$$\infty$ Gau\ss{} \'{e} a-{}-b"
    assert expected in source


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_without_packages(tmp_path):
    characters = [chr(code) for code in (*range(0x400), *range(0x2000, 0x2300), 0x4E2D, 0x1F600)]
    table = tables.format_latex(tables.Table("a\nb", ["[a]"], [[text] for text in characters]))
    source = rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "table.tex"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert process.returncode == 0, process.stdout[-2000:]


def test_long_labels_do_not_collapse_the_axes():
    policies = [*LABELS, "W" * 500]
    charts = html.make_scenario_charts(make_results(["s"], policies), "s")
    for figure in (charts[0].figure, charts[1].figure):
        with warnings.catch_warnings(action="error"):
            figure.get_layout_engine().execute(figure)
        assert figure.axes[0].bbox.height / figure.dpi > 1.5
    legend = charts[1].figure.legends[0]
    texts = {re.sub(r"\s", "", text.get_text()) for text in legend.get_texts()}
    assert len(texts) == len(policies)
    assert {LONG_LABEL, "_a$V=1$[b]"} <= texts


def test_tables_and_figures_use_the_same_rate_unit():
    results = make_sweep(2, ["a"], fields={"bandwidth": 2e5})
    sweep_axes = plot(results, "x", ax=Figure().subplots())
    curve_axes = plot_curves(results, "sum_rate", scenario="s, x=0", ax=Figure().subplots())
    for axes in (sweep_axes, curve_axes):
        assert axes.get_ylabel().endswith("(Mbit/s)")
        assert axes.lines[0].get_ydata()[0] == pytest.approx(2.2)
    (table,) = tables.make_summary_tables(results)
    assert table.header[2] == "Sum rate (Mbit/s)"
    assert table.rows[0][2].startswith("2.20 ±")
    cdf_axes = plot_curves(results, "rate_cdf", scenario="s, x=0", ax=Figure().subplots())
    assert cdf_axes.get_xlabel().endswith("(Mbit/s)")


def test_a_sweep_of_the_bandwidth_shows_spectral_efficiency():
    scenarios = {"s, x=0": {"bandwidth": 1e3}, "s, x=1": {"bandwidth": 1e6}}
    results = make_sweep(2, ["a"])
    results.settings["scenarios"] = scenarios
    axes = plot(results, "x", ax=Figure().subplots())
    assert axes.get_ylabel().endswith("(bit/s/Hz)")
    assert axes.lines[0].get_ydata().tolist() == [11, 12]


@pytest.mark.parametrize(
    ("values", "scale"),
    [([1, 10, 100], "log"), ([24, 27, 30], "linear"), ([-10, 0.1, 30], "linear")],
)
def test_a_sweep_over_a_wide_range_has_a_logarithmic_axis(values, scale):
    results = make_sweep(3, ["a"])
    for point, value in zip(results.settings["varied"]["x"]["points"], values, strict=True):
        point["value"] = value
    assert plot(results, "x", ax=Figure().subplots()).get_xscale() == scale


def test_difference_uses_only_common_seeds_and_raises_if_there_are_none():
    results = make_results(["s"], ["a", "b"])
    overlapping = Results(results.settings, results.episodes[1:], None)
    assert overlapping.difference("s", "b", "a") == (1, 0)
    disjoint = Results(results.settings, results.episodes[1:4], None)
    with pytest.raises(SwiptError, match="No seed of 's' has sum_rate for 'b' and 'a'"):
        disjoint.difference("s", "b", "a")


@pytest.mark.parametrize("shape", [(3, 5), (2, 4, 3)])
def test_confidence_interval_matches_an_explicit_jackknife(shape):
    values = np.random.default_rng(0).normal(5, 1, shape)
    values.flat[1] = math.nan
    variances = [
        (length - 1) * np.var([np.nanmean(np.delete(values, i, axis)) for i in range(length)])
        for axis, length in enumerate(shape)
    ]
    degrees_of_freedom = sum(variances) ** 2 / sum(np.square(variances) / np.subtract(shape, 1))
    half_width = stats.t.ppf(0.975, degrees_of_freedom) * math.sqrt(sum(variances))
    assert compute_confidence_interval(values) == pytest.approx((np.nanmean(values), half_width))


@pytest.mark.parametrize("dimension", ["values", "policies", "seeds"])
def test_the_cost_of_tables_grows_linearly(dimension):
    def count_trace_events(size):
        sizes = {"values": 2, "policies": 2, "seeds": 2, dimension: size}
        policies = [f"policy {index}" for index in range(sizes["policies"])]
        results = make_sweep(sizes["values"], policies, seed_count=sizes["seeds"])
        event_count = 0

        def count_event(frame, *_):
            nonlocal event_count
            event_count += 1
            return count_event if "swipt_bench" in frame.f_code.co_filename else None

        previous = sys.gettrace()
        sys.settrace(count_event)
        try:
            figures.get_line_styles(policies)
            tables.make_summary_tables(results, with_differences=True)
            for scenario in results.settings["scenarios"]:
                tables.make_scenario_table(results, scenario)
            results.varied("x")
        finally:
            sys.settrace(previous)
        return event_count

    count_trace_events(2)  # imports
    small, medium, large = map(count_trace_events, (2, 12, 22))
    assert large - medium <= 1.02 * (medium - small)
