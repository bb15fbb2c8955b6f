"""`swipt report`, shared axes, paired tables, mathematics in labels, and the paper's example."""

import functools
import itertools
import math
import runpy
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from helpers import REPO_ROOT
from matplotlib.figure import Figure
from scipy import stats
from test_reporting import make_results, make_sweep

import swipt_bench
from swipt_bench import plot, plot_curves
from swipt_bench.cli.main import EVERYDAY_COMMANDS, MAINTAINER_COMMANDS
from swipt_bench.reporting import figures, html, tables
from swipt_bench.results.results import Sweep
from swipt_env import SwiptError

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

STORED = REPO_ROOT / "tests/stored"
STORED_RESULTS = sorted(
    str(path.parent.relative_to(STORED)) for path in STORED.glob("*/*/settings.json")
)
MATH_LABELS = ["$V=1$", r"DPP, $\alpha_k^2 \leq 10^{-3}$ & $V$", "H$_2$"]
TEXT_LABELS = ["$5 or $6", "a$b", r"$\input{x}$", "$x^^5cq$", "$5%$", "$a&b$", "${$", r"$a\\b$"]


def make_axes():
    return Figure(layout="constrained").subplots()


def make_two_sweeps(**options):
    """Make the scenarios "s" and "t", each at x = 0 and x = 1, with the policies "a" and "b"."""
    points = [{"scenario": s, "name": f"{s}, x={x}", "value": x} for s in "st" for x in (0, 1)]
    varied = {"x": {"unit": "", "points": points}}
    return make_results([point["name"] for point in points], ["a", "b"], varied=varied, **options)


def read_files(directory, pattern="*"):
    return {path: path.read_bytes() for path in Path(directory).rglob(pattern) if path.is_file()}


@pytest.mark.parametrize("name", STORED_RESULTS)
def test_report_relabels_the_results_of_every_release(run_swipt, monkeypatch, name):
    monkeypatch.setattr(html, "make_scenario_charts", lambda *_: [])  # the next test has them
    shutil.copytree(STORED / name, "out")
    results = swipt_bench.load_results("out")
    stored_files = read_files("out/episodes") | read_files("out", "settings.json")
    stored_files |= read_files("out", "episodes.csv")
    *dropped, policy = results.methods
    arguments = ["--policy", f"New $V=1$={policy}", "--score=jain", "--score=sum_rate"]
    code, output, error = run_swipt("report", "out", *arguments)
    assert (code, error) == (0, "")
    assert stored_files.items() <= read_files("out").items()
    source = Path("out/table.tex").read_text()
    assert source.count(r"\begin{tabular}") == 1
    header, *rows = (line.split(" & ") for line in source.splitlines() if line.endswith(r"\\"))
    assert header[-3:-1] == ["Policy", "Jain's index"]
    assert "bit/s" in header[-1]
    expected = [f"{row['jain']:.3f}" for row in results.summary() if row["policy"] == policy]
    expected = [text.replace("nan", "-") for text in expected]
    assert [(row[-3], row[-2].split()[0]) for row in rows] == [("New $V=1$", x) for x in expected]
    assert not any(name in output + source for name in (*dropped, policy))
    assert len(results.to_dataframe()) == len(results.rows)


def test_report_replaces_its_figures_and_keeps_other_files(run_swipt):
    shutil.copytree(STORED / "release-0.4.0/results", "out")
    assert run_swipt("report", "out", "--score=harvested", "--score=ceiling_share")[0] == 0
    assert len([*Path("out/figures").glob("*-score-*.pdf")]) == 2
    Path("out/figures/mine.pdf").touch()
    assert run_swipt("report", "out", "--policy=max-weight=random", "--policy=B=max-weight")[0] == 0
    assert {path.stem.removeprefix("scenario-toml-") for path in Path("out/figures").iterdir()} == {
        *("mine", "objective", "sum-rate", "charge", "rate-cdf")
    }
    rows = [line.split(" | ") for line in Path("out/table.md").read_text().splitlines()[4:6]]
    assert [(row[0], row[1][:5]) for row in rows] == [("| max-weight", "10.22"), ("| B", "100.0")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--score=energy_efficiency"], "did not record it"),
        (["--score=sumrate"], "Did you mean 'sum_rate'"),
        (["--policy=A=randon"], "Did you mean 'random'"),
        (["--policy=A=random", "--policy=B=random"], "repeated policy"),
        (["--policy=A=random", "--policy=A=max-weight"], "unique label"),
    ],
)
def test_an_invalid_report_changes_no_file(run_swipt, arguments, message):
    shutil.copytree(STORED / "release-0.4.0/results", "out")
    files = read_files("out", "[!.]*")
    code, _, error = run_swipt("report", "out", *arguments)
    assert (code, message in error) == (2, True), error
    assert read_files("out", "[!.]*") == files


def test_report_leaves_a_suites_report_alone(run_swipt):
    shutil.copytree(STORED / "release-0.4.0/results", "out")
    Path("out/suite.csv").touch()
    assert "is from swipt suite" in run_swipt("report", "out")[2]


def test_help_lists_the_everyday_commands_first(run_swipt):
    everyday, maintainers = run_swipt("--help")[1].split("Commands:")[1].split("maintainers")
    names = [line.split()[0] for line in everyday.strip().splitlines() if line]
    assert names[:-1] == list(EVERYDAY_COMMANDS)
    assert all(name in maintainers.replace("\n  ", "") for name in MAINTAINER_COMMANDS)


def test_scenarios_share_axes_with_colour_by_policy_and_line_style_by_scenario():
    results = make_two_sweeps()
    axes = plot(results, "x", ax=make_axes())
    sa, sb, ta, tb = axes.lines
    assert [line.get_ydata()[0] for line in axes.lines] == [11, 12, 13, 14]
    assert sa.get_color() == ta.get_color() != sb.get_color() == tb.get_color()
    assert sa.get_linestyle() == sb.get_linestyle() != ta.get_linestyle() == tb.get_linestyle()
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [*"abst"]
    selected = plot(results.select_policies({"B": "b"}), "x", scenario=["t"], ax=make_axes())
    assert [(line.get_label(), line.get_ydata()[0]) for line in selected.lines] == [("B", 14)]
    with pytest.raises(SwiptError, match="Unknown scenario 'u'"):
        plot(results, "x", scenario="u", ax=make_axes())


def test_scenarios_in_different_units_get_separate_tables_and_no_common_unit():
    results = make_two_sweeps()
    results.settings["scenarios"] |= {f"t, x={x}": {"path_loss": "friis"} for x in (0, 1)}
    assert "mixed" in plot(results, "x", "harvested", ax=make_axes()).get_ylabel()
    headings = [table.header[4] for table in tables.make_summary_tables(results)]
    assert headings == ["Harvested power (units)", "Harvested power (W)"]


def test_a_sweep_has_paired_differences_between_policies_and_between_values():
    results = make_two_sweeps()
    rates = np.random.default_rng(0).normal([20, 30, 40], 1, (4, 2, 3))  # point, policy, seed
    for episode, rate in zip(results.episodes, rates.flat, strict=True):
        episode.row["sum_rate"] = rate
    (table,) = tables.make_summary_tables(results, with_differences=True)
    assert table.header[3:] == [
        "Sum rate (bit/s/Hz)",
        "Sum rate minus that of a",
        "Sum rate minus that at best x",
    ]

    def format_difference(first, second):
        if (first == second).all():
            return "-"
        half_width = stats.t.ppf(0.975, 2) * stats.sem(first - second)
        return f"{np.mean(first - second):.2f} ± {half_width:.2f}"

    for row, (point, policy) in zip(table.rows, np.ndindex(4, 2), strict=True):
        best = max(rates[point // 2 * 2 :][:2, policy], key=np.mean)
        own = rates[point, policy]
        assert row[4:] == [format_difference(own, rates[point, 0]), format_difference(own, best)]


def test_a_hint_appears_once_and_follows_its_policy(capsys, tmp_path):
    results = make_two_sweeps()
    for name, notes in results.settings["notes"].items():
        notes += ["a: Lower it."] + ["b: Lower it.", "b: Raise it."] * (name == "t, x=1")
    assert results.collect_notes() == ["a; b on t, x=1: Lower it.", "b on t, x=1: Raise it."]
    assert results.select_policies({"b": "a"}).collect_notes() == ["b: Lower it."]
    tables.print_benchmark_tables(results)
    html.write_benchmark_report(tmp_path, results)
    page = (tmp_path / "report.html").read_text().partition("<details>")[0]
    for text in (capsys.readouterr().out, page):
        assert text.count("Lower it.") == 1


def test_a_curve_over_time_has_a_confidence_band():
    (band,) = plot_curves(make_results(["s"], ["a"]), "sum_rate", ax=make_axes()).collections
    half_width = stats.t.ppf(0.975, 2) / math.sqrt(3)
    limits = band.get_paths()[0].get_extents().intervaly
    assert limits == pytest.approx([11 - half_width, 11 + half_width])


def test_a_rate_energy_curve_labels_its_points():
    axes = plot(make_sweep(3, ["a"]), "x", against="fair", ax=make_axes())
    assert [(text.get_text(), text.xy) for text in axes.texts] == [
        (str(x), ((11 + x) / 2, 11 + x)) for x in range(3)
    ]


def test_the_labels_of_coinciding_points_overlap_neither_each_other_nor_a_line():
    results = make_sweep(3, ["a", "b"])
    for episode in results.episodes:
        x = results.points[episode.row["scenario"]].values["x"]
        episode.row.update(sum_rate=10 + x, fair=5 + x)
    axes = Figure(figsize=(3.5, 3), layout="constrained").subplots()
    plot(results, "x", against="fair", ax=axes).figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in axes.texts]
    assert len(boxes) == 6
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    for line, box in itertools.product(axes.lines, boxes):
        assert not line.get_path().transformed(axes.transData).intersects_bbox(box, filled=False)


@pytest.mark.parametrize(
    ("scenario_count", "policy_count", "expected_line_counts"),
    [(2, 3, [6]), (4, 7, [7] * 4), (8, 2, [4] * 4)],
)
def test_a_crowded_sweep_gets_several_panels_on_one_scale(
    scenario_count, policy_count, expected_line_counts
):
    points = [{"scenario": s, "name": f"{s}, x=1", "value": 1} for s in "stuvwxyz"[:scenario_count]]
    varied = {"x": {"unit": "", "points": points}}
    results = make_results([p["name"] for p in points], "abcdefg"[:policy_count], varied=varied)
    panels = figures.make_sweep_chart(Sweep(results, "x"), "", other_scores=[]).figure.axes
    assert [len(axes.lines) for axes in panels] == expected_line_counts
    assert len({axes.get_ylim() for axes in panels}) == 1


def test_an_axis_separates_zero_from_values_of_several_magnitudes():
    results = make_sweep(4, ["a"])
    values = [0, 0.001, 0.01, 0.1]
    for point, value in zip(results.settings["varied"]["x"]["points"], values, strict=True):
        point["value"] = value
    axes = plot(results, "x", ax=make_axes())
    axes.autoscale_view()
    pixels = axes.transData.transform(axes.lines[0].get_xydata())[:, 0]
    assert np.diff(pixels).min() > 0.2 * axes.bbox.width


def test_only_valid_mathematics_is_typeset():
    axes = make_axes()
    for label in MATH_LABELS + TEXT_LABELS:
        text = figures.format_label(label)
        axes.text(0, 0, text).get_window_extent()  # raises for invalid mathematics
        source = tables.format_latex(tables.Table("", [label], []))
        assert (r"\$" not in text, r"\$" not in source) == (label in MATH_LABELS,) * 2, label


def test_the_example_makes_its_figures_and_a_table_that_compiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    benchmark = functools.partial(swipt_bench.benchmark, workers=1)
    monkeypatch.setattr(swipt_bench, "benchmark", benchmark)
    monkeypatch.setattr(Figure, "savefig", lambda _, path: Path(path).touch())
    path = REPO_ROOT / "examples/paper.py"
    assert len(path.read_text().splitlines()) <= 60
    with matplotlib.rc_context():
        runpy.run_path(str(path))["main"](n_frames=3, seed_count=1)
    assert len([*Path("results/paper").glob("*.pdf")]) == 5
    table = Path("results/paper/table.tex").read_text()
    assert table.count("Proposed, $V=") == 8
    if shutil.which("pdflatex"):
        rows = [[label] for label in MATH_LABELS + TEXT_LABELS]
        table += tables.format_latex(tables.Table("", ["Policy"], rows))
        Path("a.tex").write_text(
            rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
        )
        command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "a.tex"]
        process = subprocess.run(command, capture_output=True)
        assert process.returncode == 0, process.stdout[-2000:]
