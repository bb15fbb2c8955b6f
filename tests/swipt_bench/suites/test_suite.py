"""suite-1: normalised scores, their statistics, reference scores and the command."""

import csv
import itertools
import math
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import collect_steps, make_env, start_local_cluster
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from tiny_suite import TINY_FIELDS, TINY_TASKS

import agents
import baselines
from agents.candidates.feature_table import make_initial_weight_matrix
from agents.candidates.scheduler import encode_weight_matrix
from agents.storage import save_policy
from swipt_bench import benchmark, suite
from swipt_bench.suites import references, scoring, tables
from swipt_bench.suites.tasks import SuiteConfig
from swipt_env import Grouping, Observation, Planner, SwiptError, load_scenario
from swipt_env.suites.suite_1 import SUITE, SuiteTask

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

FULL = SuiteConfig("suite-1", quick=False)
QUICK = SuiteConfig("suite-1", quick=True)
LEARNED_DIRECTORY = Path(agents.__file__).parent / "weights/learned"


def compute_objective(task, name, seed):
    env = make_env(load_scenario(**TINY_TASKS[task].fields | {"n_frames": 12}))
    steps = collect_steps(env, 12, seed, baselines.make(name, env))
    rates = np.mean([step[4]["rates"] for step in steps], axis=0)
    return 6 * (stats.gmean(rates + 0.001) - 0.001) if task.endswith("fair") else rates.sum()


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@given(arrays(float, st.tuples(st.integers(1, 4), st.integers(1, 9)), elements=st.floats(-99, 99)))
def test_the_interquartile_mean_matches_scipy(values):
    expected = stats.trim_mean(values.ravel(), 0.25)
    assert scoring.compute_interquartile_mean(values) == pytest.approx(expected)


@pytest.mark.parametrize("run_count", [1, 4])
def test_the_interval_has_nominal_coverage_with_noise_correlated_across_tasks(run_count):
    rng = np.random.default_rng(run_count)
    task_means = np.linspace(0.5, 1.1, 9)[:, None]
    run_deviation = 0.03 * (run_count > 1)  # between training runs, which one run cannot estimate
    true_iqm = 100 * stats.trim_mean(
        task_means + run_deviation * rng.normal(size=(9, 20_000)), 0.25, axis=None
    )
    covered_count = 0
    for _ in range(600):
        zero = rng.normal(5, 2, (9, 5))  # noise that only pairing removes
        hundred = zero + rng.normal(10, 0.5, (9, 5))
        noise = rng.normal(0, 0.5, 5) + rng.normal(0, 0.4, (run_count, 9, 5))
        raw = zero + 10 * (task_means + run_deviation * rng.normal(size=(run_count, 1, 1))) + noise
        iqm = scoring.compute_interquartile_mean(scoring.normalize_scores(raw, zero, hundred))
        covered_count += abs(iqm - true_iqm) <= scoring.compute_iqm_half_width(raw, zero, hundred)
    assert 0.92 <= covered_count / 600 <= 0.99


def test_on_one_task_the_interval_equals_students_interval():
    raw = np.array([[[0.3, 0.5, 0.4, 0.9, 0.6]]])
    low, high = stats.ttest_1samp(100 * raw[0, 0], 0).confidence_interval()
    half_width = scoring.compute_iqm_half_width(raw, np.zeros((1, 5)), np.ones((1, 5)))
    assert half_width == pytest.approx((high - low) / 2)


@given(*(arrays(float, (runs, 3, 2), elements=st.integers(0, 3)) for runs in (2, 3)))
def test_the_probability_counts_wins_on_the_same_task_and_seed(first, second):
    wins = [
        1 if value > other_value else 0.5 if value == other_value else 0
        for run, other_run in itertools.product(first, second)
        for value, other_value in zip(run.flat, other_run.flat, strict=True)
    ]
    assert scoring.compute_win_probability(first, second) == pytest.approx(np.mean(wins))


def test_scores_and_aggregates_match_direct_rollouts(tiny_suite):
    runs = ["lb-dhs", "round-robin"]
    results = suite({"two": runs, "random": "random"}, quick=True, workers=1)
    raw = np.array(
        [
            [[compute_objective(task, run, seed) for seed in (200, 201)] for task in TINY_TASKS]
            for run in runs
        ]
    )
    zero = np.array(
        [[compute_objective(task, "random", seed) for seed in (200, 201)] for task in TINY_TASKS]
    )
    hundred = np.array([np.mean(tiny_suite[task].hundred) for task in TINY_TASKS])
    scores = 100 * (raw.mean(axis=2) - zero.mean(axis=1)) / (hundred - zero.mean(axis=1))
    assert [row["raw"] for row in results.rows[::2]] == pytest.approx(raw.mean(axis=(0, 2)))
    assert [row["score"] for row in results.rows[::2]] == pytest.approx(scores.mean(axis=0))
    assert [row["score"] for row in results.rows[1::2]] == [0] * 5
    train, held_out = results.summary()[:2]
    assert train["iqm"] == pytest.approx(stats.trim_mean(scores[:, :4].ravel(), 0.25))
    assert train["low"] < train["iqm"] < train["high"]
    assert train["worst_task"] == list(TINY_TASKS)[scores[:, :4].mean(axis=0).argmin()]
    assert held_out["worst_score"] == pytest.approx(scores[:, 4].mean())
    np.testing.assert_allclose(results.matrices("train")["two"], scores[:, :4])
    wins = (raw > zero) + 0.5 * (raw == zero)
    assert results.probability("two", "random", "train") == pytest.approx(wins[:, :4].mean())


def test_the_best_finalist_scores_100_with_zero_variance(tiny_suite, tiny_reference_directory):
    best = tiny_suite["suite-1/wide"].best
    (row,) = suite(best, quick=True, split="held-out", workers=1).summary()
    assert (row["iqm"], row["low"], row["high"]) == pytest.approx((100, 100, 100))
    screening_rows, final_rows = (
        read_csv(tiny_reference_directory / f"suite-1-quick-{stage}/episodes.csv")
        for stage in ("screening", "final")
    )
    expected = {"lb-chs:admit=all,level=0.0", "all-dhs:level=2.0", "max-weight"}
    assert expected < {row["policy"] for row in screening_rows}
    for task in ("suite-1/plain", "suite-1/levels"):
        rows = [row for row in final_rows if row["scenario"] == task]
        means = np.reshape([float(row["sum_rate"]) for row in rows], (-1, 2)).mean(axis=1)
        assert np.mean(tiny_suite[task].hundred) == pytest.approx(means.max())


def test_references_within_five_standard_errors_get_a_note(tiny_suite):
    task_references = {
        "suite-1/plain": references.Reference("", "a", [1, 2], [11, 14]),
        "suite-1/low": references.Reference("", "a", [1, 2], [2, 5]),
    }
    table = tables.make_reference_table(QUICK, task_references, [])
    assert [row[-1] for row in table.rows] == ["11.0", "2.0"]
    assert table.notes[-1].endswith("apart: low.")


def test_a_changed_task_has_no_score(tiny_suite):
    SUITE["suite-1/low"] = SuiteTask("train", "", TINY_FIELDS)
    with pytest.raises(SwiptError, match="suite-1/low has changed"):
        suite("random", quick=True)


@pytest.mark.usefixtures("render_charts")
def test_a_policy_that_fails_is_marked_and_gets_no_aggregate(tiny_suite, tmp_path):
    def make_six_user_policy(env):
        assert env.scenario.n_users == 6
        return baselines.make("random", env)

    name = "[a_b|50%&$\\"
    results = suite(
        {"failing": make_six_user_policy, name: "lb-dhs"}, quick=True, out=tmp_path, workers=1
    )
    failed = [row for row in read_csv(tmp_path / "suite.csv") if row["score"] == "nan"]
    assert [(row["task"], row["policy"]) for row in failed] == [("suite-1/wide", "failing")]
    assert {row["policy"] for row in results.summary()} == {name}
    assert math.isnan(results.probability("failing", name))
    with np.load(tmp_path / "scores-train.npz") as matrices:
        np.testing.assert_equal(dict(matrices), {name: results.matrices("train")[name]})
    markdown, latex = ((tmp_path / f"suite.{kind}").read_text() for kind in ("md", "tex"))
    assert "| failing | 1 | failed | - | - | failed | - | - | - |" in markdown
    assert "| wide | held-out | failed |" in markdown
    assert markdown.count("failing on suite-1/wide: FAILED, seed 200") == 1
    assert rf"| [a\_b\|50%\&\$\\ | 1 | {results.summary()[0]['iqm']:.1f} [" in markdown
    assert r"{[}a\_b\textbar{}50\%\&\$\textbackslash{} & 1 &" in latex


def test_the_command_reuses_the_episodes_of_an_earlier_split(tiny_suite, run_swipt):
    shutil.copytree(LEARNED_DIRECTORY, "runs/a")
    weights = encode_weight_matrix(make_initial_weight_matrix())
    save_policy(Path("runs/b"), weights, {"algorithm": "candidates", "scenario": {}})
    command = "suite", "--quick", "--policy", "lb-chs", "--runs", "custom=runs/*", "--workers", 1
    code, out, _ = run_swipt(*command, "--out", "s", "--split", "train")
    assert code == 0, out
    assert "wide" not in out + Path("s/settings.json").read_text()
    assert "Reused 24 of 30" in run_swipt(*command, "--out", "s")[1]
    rows = read_csv("s/suite.csv")
    assert list(rows[0]) == ["task", "split", "policy", "raw", "score"]
    assert [(row["task"], row["policy"]) for row in rows] == [
        *itertools.product(TINY_TASKS, ["lb-chs", "custom"])
    ]
    assert [row["runs"] for row in read_csv("s/summary.csv")] == ["1", "1", "2", "2"]
    assert Path("s/report.html").read_text().count("data:image/png") == 1
    assert "Reused 0 of 30" in run_swipt(*command, "--out", "s", "--fresh")[1]
    assert read_csv("s/suite.csv") == rows


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Name a policy"),
        (["--policy", "lb-cs"], "Did you mean 'lb-chs'"),
        (["--policy", "random", "--split", "heldout"], "Did you mean 'held-out'"),
        (["--runs", "runs/a"], "label=directory,directory"),
        (["--runs", "custom=runs/*"], "no directory or .zip file matches"),
        (["--runs", f"custom={LEARNED_DIRECTORY},{LEARNED_DIRECTORY}/"], "lists a run twice"),
    ],
)
def test_invalid_input_prints_one_error_line_and_writes_nothing(
    run_swipt, tmp_path, arguments, message
):
    code, out, err = run_swipt("suite", *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


def test_a_dask_cluster_gives_the_same_scores(tiny_suite):
    with start_local_cluster(1, processes=False, protocol="tcp://") as cluster:
        remote = suite("lb-dhs", quick=True, scheduler=cluster.scheduler_address)
    assert remote.rows == suite("lb-dhs", quick=True, workers=1).rows
    assert not remote.results.collect_notes()  # such as a fallback to local execution


@pytest.mark.parametrize(
    ("config", "task"),
    [(FULL, "suite-1/small"), (QUICK, "suite-1/near-far"), (QUICK, "suite-1/sensors")],
)
def test_a_sample_of_the_packaged_references_is_reproduced(config, task):
    reference = references.load_references(config, list(SUITE))[task]
    scenario = config.load_tasks()[task]
    results = benchmark({task: scenario}, ["random", reference.best], config.seeds[-1:], workers=1)
    replayed = [row[scenario.objective] for row in results.rows]
    assert replayed == pytest.approx([reference.zero[-1], reference.hundred[-1]], rel=1e-3)


def test_the_summary_table_reports_decision_time_and_model_use(tiny_suite):
    def make_planning_policy(env):
        planner = Planner(env)
        scenario = env.unwrapped.scenario
        return lambda obs: Grouping(
            [planner.with_each(Observation.decode(obs, scenario)).argmax()]
        ).to_action(scenario)

    def make_slow_policy(env):
        return lambda obs: time.sleep(0.002) or env.action_space.nvec - 1

    policies = {
        "custom": make_planning_policy,
        "slow": make_slow_policy,
        "neural": "neural",
        "dhs": "lb-dhs",
    }
    table = tables.make_summary_table(suite(policies, quick=True, split="held-out", workers=1))
    assert [row[-1] for row in table.rows] == ["yes", "no", "no", "yes"]
    assert float(table.rows[1][table.header.index("Time (held-out, ms)")]) >= 2
