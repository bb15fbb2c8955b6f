"""`benchmark` and its command: scores, input errors, failures and output files."""

import csv
import functools
import json
import os
import shutil
import signal
import sys

import distributed
import numpy as np
import psutil
import pytest
from helpers import collect_steps, make_env, start_local_cluster, start_swipt, wait_until
from PIL import Image
from scipy import stats

import baselines
from agents.storage import WEIGHTS_DIRECTORY, read_policy, save_policy
from swipt_bench import benchmark, load_results
from swipt_bench.evaluation.benchmark import COMMAND_POLICIES
from swipt_bench.evaluation.jobs import JobRunner
from swipt_bench.evaluation.policy_specs import resolve_policy
from swipt_env import SwiptError, __version__, load_scenario

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

SCENARIOS = {"short": load_scenario("small", n_frames=40)}
COMMAND = ("benchmark", "--scenario", "small", "--set", "n_frames=40", "--seeds", 2)
run_benchmark = functools.partial(benchmark, SCENARIOS, workers=1)


def get_untimed_rows(results):
    return [{k: v for k, v in row.items() if not k.endswith("_ms")} for row in results.rows]


def test_scores_follow_their_definitions():
    results = run_benchmark(["lb-chs", "random"], 3)
    env = make_env(SCENARIOS["short"])
    infos = [step[4] for step in collect_steps(env, 40, 2, baselines.make("random", env))]
    rates, roles = (np.array([info[key] for info in infos]) for key in ("rates", "roles"))
    received = np.array([info["received_power"] for info in infos])
    user_rates = rates.mean(axis=0)
    assert get_untimed_rows(results)[-1] == pytest.approx(
        {
            "scenario": "short",
            "policy": "random",
            "seed": 2,
            "sum_rate": user_rates.sum(),
            "late_sum_rate": rates[32:].sum() / 8,
            "jain": 1 / (1 + user_rates.var() / user_rates.mean() ** 2),
            "p5_user_rate": np.interp(0.35, [0, 1], np.sort(user_rates)[:2]),
            "harvested": np.sum([info["harvested"] for info in infos]) / 40,
            "info_users": (roles == 1).sum() / 40,
            "harvesters": (roles == 2).sum() / 40,
            "infeasible": np.mean([not info["feasible"] for info in infos]),
            "unconverged": 0,
            "energy_outage": np.mean(
                received[roles == 2] < 0.999 * SCENARIOS["short"].harvest_target
            ),
            "energy_efficiency": rates.sum() / sum(11 if info["feasible"] else 1 for info in infos),
            "fair": 8 * (stats.gmean(user_rates + 0.001) - 0.001),
            "empty": np.mean([info["battery"] == 0 for info in infos]),
            "drained": np.mean(np.array([info["battery"] for info in infos])[roles == 1] == 0),
        }
    )
    chs_rates, random = np.reshape([row["sum_rate"] for row in results.rows], (2, 3))
    low, high = stats.ttest_rel(chs_rates, random).confidence_interval()
    assert results.difference("short", "lb-chs", "random") == pytest.approx(
        ((high + low) / 2, (high - low) / 2)
    )
    low, high = stats.ttest_1samp(chs_rates, 0).confidence_interval()
    assert results.summary()[0]["sum_rate_interval"] == pytest.approx((high - low) / 2)


@pytest.mark.usefixtures("render_charts")
def test_command_runs_a_named_factory_and_writes_the_report(run_swipt, tmp_path):
    (tmp_path / "fixed.py").write_text("def factory(env):\n    return lambda obs: [0, 1, 8, 8]\n")
    policies = "--policy", "fixed:factory", "--policy", "lb-dhs"
    code, out, _ = run_swipt(*COMMAND, *policies, "--workers", 1, "--out", "run")
    rows = list(csv.DictReader((tmp_path / "run/episodes.csv").read_text().splitlines()))
    settings = json.loads((tmp_path / "run/settings.json").read_text())
    assert code == 0
    assert [(row["policy"], row["info_users"]) for row in rows[:2]] == [
        ("fixed:factory", "2.0")
    ] * 2
    assert f"{np.mean([float(row['sum_rate']) for row in rows[2:]]):.2f} ±" in out
    assert (settings["seeds"], settings["scenarios"]["small"]["n_frames"]) == ([0, 1], 40)
    assert settings["versions"]["numpy"] == np.__version__
    assert settings["versions"]["swipt-env"] == __version__
    html = (tmp_path / "run/report.html").read_text()
    assert html.count('src="data:image/png') == 4
    assert "http" not in html.replace("http-equiv", "").split("base64")[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--policy", "lb-cs"], "Did you mean 'lb-chs'"),
        (["--policy", "lb-chs:levl=1"], "Did you mean 'level'"),
        (["--policy", "lb-cs:level=1"], "Did you mean 'lb-chs'"),
        (["--policy", "lb-chs:level=2"], "on 'paper': level must be one of"),
        (["--policy", "lb-chs:alpha=0,5"], "each option once, as a number"),
        (["--policy", "lb-chs:level"], "each option once, as a number"),
        (["--policy", "learnt"], "Did you mean 'learned'"),
        (["--policy", "nowhere:factory"], "cannot import 'nowhere'"),
        (["--policy", "json:lods"], "Did you mean 'loads'"),
        (["--policy", "runs/none"], "No file or directory"),
        (["--policy", "."], "no policy.json"),
        (["--scenario", "papers"], "Did you mean 'paper'"),
        (["--scenario", "none.toml"], "none.toml: cannot read"),
        (["--set", "n_user=3"], "Did you mean 'n_users'"),
        (["--set", "n_users=-3"], "n_users cannot be -3"),
        (["--set", "n_users"], "field=value"),
        (["--set", "initial_charge=0,5"], "decimal comma"),
        (["--set", "n_frames=none"], "never ends"),
        (["--set", "channel=none.npy"], "none.npy: no such file"),
    ],
)
def test_invalid_input_prints_one_line_and_writes_nothing(run_swipt, tmp_path, arguments, message):
    code, out, err = run_swipt("benchmark", *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("skip_scenario_charts")
def test_infeasibility_note_suggests_the_median_feasible_target(run_swipt):
    out = run_swipt(*COMMAND, "--policy", "random", "--set", "harvest_target=90", "--workers", 1)[1]
    assert "random: Most frames are infeasible" in out
    assert "try target_levels=" in out
    target = float(out.split("harvest_target=")[1].split()[0].rstrip("."))
    fields = {"harvest_target": target, "n_frames": 400}
    results = benchmark("small", "random", 1, overrides=fields, workers=1)
    assert 0.35 < results.rows[0]["infeasible"] < 0.65


def test_failing_policies_are_reported_and_the_others_finish():
    policies = {
        "raises": lambda env: lambda obs: 1 / 0,
        "exits": lambda env: sys.exit(0),
        "valid": "random",
        "invalid": lambda env: lambda obs: [9, 9, 9, 9],
    }
    results = run_benchmark(policies, 1)
    errors = {failure["policy"]: failure["error"] for failure in results.failures}
    assert [row["policy"] for row in results.rows] == ["valid"]
    assert "ZeroDivisionError" in errors["raises"]
    assert "SystemExit" in errors["exits"]
    assert "slot 0" in errors["invalid"]


def test_default_policies_list_each_scheduler_once():
    names = [resolve_policy(policy).name for policy in COMMAND_POLICIES]
    assert "lb-dhs" in names
    assert len(set(names)) == len(names)


def test_failure_sets_the_exit_status(run_swipt):
    code, out, _ = run_swipt(
        *COMMAND, "--set", "n_users=80", "--policy", "exhaustive", "--workers", 1
    )
    assert code == 1
    assert "exhaustive: FAILED" in out


@pytest.mark.usefixtures("skip_scenario_charts")
def test_rerun_evaluates_only_missing_episodes(tmp_path):
    first = run_benchmark("random", 2, out=tmp_path)
    second = run_benchmark(["random", "lb-dhs"], 3, out=tmp_path)
    assert second.rows[:2] == first.rows  # with their timings
    assert load_results(tmp_path).rows == second.rows
    assert len(second.rows) == 6


@pytest.mark.usefixtures("skip_scenario_charts")
def test_other_settings_arguments_or_weights_are_rejected_on_resume(tmp_path):
    directory = shutil.copytree(WEIGHTS_DIRECTORY / "calibrated", tmp_path / "policy")
    output_directory = tmp_path / "out"
    slots = np.array([0] + [30] * 7)

    def resume_benchmark(seeds=2, policies=None, **overrides):
        policies = {"net": directory, "custom": lambda env: lambda obs: slots} | (policies or {})
        options = {"out": output_directory, "workers": 1, "resume": True}
        return benchmark(
            "calibrated", policies, seeds, overrides={"n_frames": 5} | overrides, **options
        )

    def assert_rejected(**changes):
        with pytest.raises(SwiptError, match="Choose another output directory"):
            resume_benchmark(**changes)

    assert resume_benchmark().rows == resume_benchmark().rows
    before = {path: path.read_bytes() for path in output_directory.rglob("*.*")}
    assert_rejected(harvest_target=1)
    assert_rejected(seeds=1)
    assert_rejected(policies={"custom": lambda env: lambda obs: slots[::-1]})
    slots[0] = 1
    assert_rejected()
    slots[0] = 0
    stored = read_policy(directory)
    weights = {name: 2 * tensor for name, tensor in stored.weights.items()}
    save_policy(directory, weights, {"algorithm": "pointer", "scenario": stored.scenario})
    assert_rejected()
    assert {path: path.read_bytes() for path in output_directory.rglob("*.*")} == before
    with pytest.raises(SwiptError, match="other files"):
        run_benchmark("random", 1, out=directory)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


HANGING_POLICY_SOURCE = """
import os, time, baselines
def f(env):
    policy = baselines.make("random", env)
    reset = policy.reset
    def hang(seed=None):
        while seed >= 2 and "HANG" in os.environ:
            time.sleep(1)
        reset(seed)
    policy.reset = hang
    return policy
"""


@pytest.mark.usefixtures("skip_scenario_charts")
def test_killed_benchmark_resumes_with_the_same_scores(run_swipt, tmp_path):
    (tmp_path / "hangs.py").write_text(HANGING_POLICY_SOURCE)
    command = (*COMMAND, "--policy", "random=hangs:f", "--seeds", 4, "--out", "run", "--workers", 1)
    process = start_swipt(*command, env=os.environ | {"HANG": "1"})
    try:
        wait_until(lambda: len(list(tmp_path.glob("run/episodes/*.npz"))) == 2, process)
        workers = psutil.Process(process.pid).children()
    finally:
        process.kill()
    process.wait()
    assert workers
    wait_until(lambda: not any(map(is_running, workers)))
    assert len(load_results("run").rows) == 2
    assert "Reused 2 of 4" in run_swipt(*command, "--resume")[1]
    uninterrupted = benchmark({"small": SCENARIOS["short"]}, "random", 4, workers=1)
    assert get_untimed_rows(load_results("run")) == get_untimed_rows(uninterrupted)


def test_dask_gives_the_same_scores_when_a_worker_is_killed(tmp_path):
    with start_local_cluster(1) as cluster:
        with distributed.Client(cluster, set_as_default=False) as client:
            (worker_pid,) = client.run(os.getpid).values()
        marker = tmp_path / "killed"

        def kill_first_worker(env):
            if os.getppid() == worker_pid:
                marker.touch()
                os.kill(worker_pid, signal.SIGKILL)
            return baselines.make("random", env)

        policies = {"random": kill_first_worker}
        remote = benchmark(SCENARIOS, policies, 2, scheduler=cluster.scheduler_address)
    assert marker.exists()
    assert remote.settings["notes"] == {"short": []}  # so the cluster ran every episode
    assert get_untimed_rows(remote) == get_untimed_rows(run_benchmark("random", 2))


def test_markup_in_labels_is_escaped_in_every_output(run_swipt, tmp_path, request):
    from swipt_bench.reporting.html import make_scenario_charts
    from swipt_bench.reporting.tables import make_scenario_table, print_output

    names = ["<script>alert(1)</script>", "../up/[bold]x[/]", "=1+1", "_$\\frac$\x1b[2J"]
    out = tmp_path / "a" / "b"
    out.mkdir(parents=True)
    scenarios = dict.fromkeys(names[:2], SCENARIOS["short"].replace(n_frames=4))
    results = benchmark(scenarios, dict.fromkeys(names, "random"), 1, out=out, workers=1)
    request.getfixturevalue("render_charts")
    for chart in make_scenario_charts(results, names[1])[:2]:  # tick labels, and a legend
        assert chart.render("png").startswith(b"\x89PNG")
    print_output(make_scenario_table(results, names[1]))
    output = run_swipt("scenarios")[1]
    assert "[bold]x[/]" in output
    assert "\x1b" not in output
    assert "<script" not in (out / "report.html").read_text()
    assert "&lt;script&gt;" in (out / "report.html").read_text()
    rows = csv.DictReader((out / "episodes.csv").read_text().splitlines())
    assert [row["policy"] for row in rows][:3] == [names[0], names[1], "'=1+1"]
    files = {path.parent for path in tmp_path.rglob("*") if path.is_file()}
    assert files == {out, out / "episodes", out / "figures"}


def test_watch_saves_a_gif_and_does_not_overwrite(run_swipt):
    assert run_swipt("watch", "--policy", "learned", "--frames", 3)[0] == 0
    with Image.open("swipt.gif") as gif:
        assert (gif.n_frames, gif.size) == (3, (800, 448))
        assert gif.convert("RGB").getpixel((0, 0)) == (255, 255, 255)
    assert "swipt.gif exists" in run_swipt("watch")[2]


def test_duration_estimate_is_printed_before_the_episodes_run(monkeypatch, capsys):
    def interrupt_run(runner):
        raise KeyboardInterrupt

    monkeypatch.setattr(JobRunner, "estimate_duration", lambda runner: "about 20 minutes")
    monkeypatch.setattr(JobRunner, "run", interrupt_run)
    with pytest.raises(KeyboardInterrupt):
        run_benchmark("random", 1)
    assert "about 20 minutes" in capsys.readouterr().err
