"""Grids, the settings of a single policy, and the copies of a run's input files."""

import functools
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import REPO_ROOT, make_env
from scipy import stats

from swipt_bench import benchmark, load_results, merge
from swipt_bench.cli.overrides import parse_overrides, parse_sweeps
from swipt_bench.evaluation.input_files import copy_input_files
from swipt_bench.evaluation.sweeps import SHARED_FIELDS
from swipt_bench.evaluation.upper_bound import Ceiling
from swipt_env import Grouping, Scenario, SwiptError, load_scenario
from swipt_env.simulation.channel_factory import ChannelSampler

FIELDS = {"n_frames": 6, "harvest_target": 5}
COMMAND = ("benchmark", "--seeds=2", "--workers=1", "--set=n_frames=6", "--out=out")


@pytest.fixture(autouse=True)
def skip_reports_and_upper_bounds(monkeypatch):
    monkeypatch.setattr("swipt_bench.reporting.html.write_benchmark_report", lambda *_: None)
    monkeypatch.setattr("swipt_bench.evaluation.runner.ceiling", lambda _: Ceiling(50, 50, None))


def make_first_users_policy(env, V=1):
    return lambda obs: Grouping(range(V), [5]).to_action(env.unwrapped.scenario)


def run_benchmark(policies, overrides=None, scenarios="small", seeds=2, **options):
    overrides = FIELDS | (overrides or {})
    return benchmark(scenarios, policies, seeds, overrides=overrides, workers=1, **options)


def list_rates(results, policy=None):
    return [row["sum_rate"] for row in results.rows if policy in (None, row["policy"])]


def test_each_cell_of_a_grid_equals_a_separate_benchmark():
    label = "V=1.5 $é_%"
    scenarios = {"a": "small", "b": load_scenario("small", estimation_error=0.1)}
    policies = dict.fromkeys([label, "RZF"], make_first_users_policy)
    vary = {"max_power": [5, 20], f"{label}.V": [1, 2]}
    results = run_benchmark(policies, {"RZF.precoder": "rzf"}, scenarios, vary=vary, grid=True)
    frame = results.to_dataframe()
    assert list(frame.columns[:7]) == ["scenario", "policy", "run", "seed", *vary, "sum_rate"]
    groups = frame.groupby(["scenario", "policy", *vary])["sum_rate"]
    assert len(groups) == 16
    for (scenario, policy, power, V), rates in groups:
        fields = {"max_power": power, "precoder": "rzf" if policy == "RZF" else "optimal"}
        factory = functools.partial(make_first_users_policy, V=1 if policy == "RZF" else V)
        assert rates.tolist() == list_rates(run_benchmark(factory, fields, scenarios[scenario]))
    rows = results.varied("max_power")
    assert list(rows[0])[:4] == ["scenario", "policy", *vary]
    assert {row["scenario"] for row in rows} == {"a", "b"}
    assert len(rows) == 16


def test_separate_sweeps_leave_the_other_column_empty():
    frame = run_benchmark("random", vary={"n_tx": [4], "decoder": ["linear"]}).to_dataframe()
    assert frame[["n_tx", "decoder"]].isna().to_numpy().tolist() == [[0, 1]] * 2 + [[1, 0]] * 2


def test_a_difference_between_values_pairs_the_seeds_and_the_runs_of_a_method():
    runs = [functools.partial(make_first_users_policy, V=count) for count in (1, 2)]
    policies = {"method": runs, "single": make_first_users_policy}
    results = run_benchmark(policies, seeds=3, vary={"method.max_power": [5, 20]})
    rates = np.reshape(list_rates(results), (2, 3, 3))  # value, run, seed
    assert (rates[0, 2] == rates[1, 2]).all()
    differences = rates[1, :2] - rates[0, :2]
    variances = np.array([stats.sem(differences.mean(axis)) ** 2 for axis in (0, 1)])
    degrees_of_freedom = variances.sum() ** 2 / np.sum(variances**2 / [2, 1])
    half_width = stats.t.ppf(0.975, degrees_of_freedom) * variances.sum() ** 0.5
    low, high = results.points
    assert results.difference(high, "method", "method", other_scenario=low) == pytest.approx(
        (differences.mean(), half_width)
    )
    assert results.to_dataframe().groupby("policy")["run"].nunique().to_dict() == {
        "method": 2,
        "single": 1,
    }


def test_the_fields_that_one_policy_may_change_do_not_affect_the_true_channels():
    read_fields = set()

    class RecordingScenario(Scenario):
        def __getattribute__(self, name):
            read_fields.add(name)
            return super().__getattribute__(name)

    def draw_true_channels(scenario):
        sampler = ChannelSampler(scenario, np.random.SeedSequence(0))
        return np.array([sampler.draw(3)[0] for _ in range(2)])

    for name in ("small", "slow-fading", "room", "room-mobile"):
        scenario = load_scenario(name)
        recording = RecordingScenario(**vars(scenario))
        read_fields.clear()
        channels = draw_true_channels(recording)
        assert read_fields & {*Scenario.model_fields} - SHARED_FIELDS == {
            "estimation_error",
            "csi_delay",
        }
        imperfect = scenario.replace(estimation_error=0.2, csi_delay=2)
        assert (draw_true_channels(imperfect) == channels).all()


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("--set=A.n_tx=8", "n_tx cannot be set for 'A' alone"),
        ("--set=A.rician_k=3", "rician_k cannot be set for 'A' alone"),
        ("--vary=A.distance=[1,2]", "distance cannot be set for 'A' alone"),
        ("--set=A.objective=fair", "objective cannot be set"),
        ("--set=B.precoder=rzf", "Unknown label in 'B.precoder'"),
        ("--vary=B.alpha=[0.1,0.2]", "Unknown label in 'B.alpha'"),
        ("--vary=A.alfa=[0.1,0.2]", "Did you mean 'alpha'"),
        ("--set=A.precoder=zf", "Did you mean 'rzf'"),
        ("--vary=A.splitting=[power,time]", "no effect"),
    ],
)
def test_an_invalid_setting_of_one_policy_is_rejected(run_swipt, argument, message):
    code, _, error = run_swipt(*COMMAND, "--scenario=small", "--policy=A=sus", argument)
    assert (code, message in error, Path("out").exists()) == (2, True, False), error


def test_a_function_cannot_derive_other_channels_from_one_policys_field():
    def make_coupled_env(max_power=11, **fields):
        return make_env("small", max_power=max_power, distance=max_power / 11, **fields)

    with pytest.raises(SwiptError, match="distance cannot be set for 'random' alone"):
        run_benchmark("random", {"random.max_power": 22}, make_coupled_env)


def test_an_oversized_grid_is_rejected_at_once():
    with pytest.raises(SwiptError, match="got 2,000,000,000"):
        run_benchmark("random", vary=dict.fromkeys("abc", range(1000)), grid=True)


@pytest.mark.parametrize("label", ["a.b", "V=1", "V=1.5", "sus:alpha=0.5", "$x_1$ 5%", "é 中"])
def test_any_label_can_prefix_a_field(label):
    labels = [label, "V=1", "a"]
    assignments = [f"{label}.precoder = rzf", "channel.noise_power=2"]
    assert parse_overrides(assignments, labels) == {
        f"{label}.precoder": "rzf",
        "channel": {"noise_power": 2},
    }
    assert parse_sweeps([f"{label}.V=[1, 2]"], labels) == {f"{label}.V": [1, 2]}


def test_one_policys_field_has_no_share_of_the_upper_bound_and_is_disclosed():
    results = run_benchmark({"A": "random", "B": "random"}, {"A.max_power": 100})
    assert results.settings["scenarios"]["small"]["max_power"] == 11
    assert np.isnan([row["ceiling_share"] for row in results.summary()]).tolist() == [True, False]
    assert "A: Overrides max_power." in results.collect_notes()


def test_reuse_and_merge_distinguish_one_policys_field(tmp_path):
    run = functools.partial(run_benchmark, {"A": "random", "B": "random"}, grid=True)
    rzf = {"A.precoder": "rzf"}

    def make_grid(*powers):
        return {"max_power": powers, "n_tx": [4, 6]}

    run(rzf, vary=make_grid(5), out=tmp_path / "a")
    run(rzf, vary=make_grid(20), out=tmp_path / "b")
    merged = merge([tmp_path / "a", tmp_path / "b"])
    whole = run(rzf, vary=make_grid(5, 20), out=tmp_path / "a")
    assert whole.reused == 8
    assert list_rates(merged) == list_rates(whole)
    assert merged.points == whole.points
    assert merged.settings["policy_fields"] == {"A": {"precoder": "rzf"}}
    with pytest.raises(SwiptError, match="other settings"):
        run({"A.precoder": "mrt"}, vary=make_grid(20), out=tmp_path / "b")
    run(vary=make_grid(20), seeds=[7], out=tmp_path / "c")
    with pytest.raises(SwiptError, match="fields or another version of swipt-env for 'A'"):
        merge([tmp_path / "b", tmp_path / "c"])


def test_only_the_policy_with_a_custom_precoder_needs_resume(run_swipt):
    arguments = [*COMMAND, "--scenario=small", "--policy=A=random", "--policy=B=random"]
    Path("own_precoder.py").write_text(
        "from swipt_env.physics.precoders import rzf\n"
        "def precode(*args, **kwargs): return rzf(*args, **kwargs)\n"
    )
    arguments.append("--set=A.precoder=own_precoder:precode")
    for extra, expected_count in (([], 0), ([], 2), (["--resume"], 4)):
        assert run_swipt(*arguments, *extra)[0] == 0
        assert load_results("out").reused == expected_count
    expected = run_benchmark("random", {"precoder": "rzf", "harvest_target": 25})
    assert list_rates(load_results("out"), "A") == pytest.approx(list_rates(expected))
    assert Path("out/inputs/1/own_precoder.py").is_file()


def test_the_command_runs_among_the_copies_and_earlier_copies_stay(run_swipt, monkeypatch):
    Path("system.toml").write_text('extends = "small"\n')
    Path("random").write_text("not named: this is a built-in policy")
    shutil.copytree(REPO_ROOT / "agents/weights/learned", "runs/a")
    Path("runs/a/notes.txt").touch()
    policies = ["--policy=T=runs/a", "--policy=random"]
    arguments = [*COMMAND, "--scenario=system.toml", *policies, "--set=T.estimation_error=0.1"]
    assert run_swipt(*arguments)[0] == 0
    first = load_results("out")
    copies = Path("out/inputs/1")
    names = {str(path.relative_to(copies)) for path in copies.rglob("*") if path.is_file()}
    weights = {str(path) for path in Path("runs/a").glob("weights-*")}
    assert names == {"system.toml", "runs/a/policy.json", *weights}

    Path("system.toml").write_text('extends = "small"  # edited\n')
    assert run_swipt(*arguments, "--resume")[0] == 0
    assert load_results("out").settings["inputs"] == "inputs/2"
    assert (copies / "system.toml").read_text() == 'extends = "small"\n'

    command = shlex.split(Path("out/command.txt").read_text())
    monkeypatch.chdir(copies)
    assert run_swipt(*command[1:])[0] == 0
    assert list_rates(load_results("out")) == list_rates(first)


def test_named_modules_are_copied_without_being_imported(tmp_path, monkeypatch):
    names = {"a/rule.py", "b/rule.py", "c#1.toml", "settings.json", "../outside.py"}
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    for path in map(Path, (*names, "a/secrets.py")):
        path.parent.mkdir(exist_ok=True)
        path.write_text("raise SystemExit")
    inputs = ["a/rule.py:Rule:V=2", {"B": ["b.rule:make"]}, Path("c#1.toml"), "settings.json#s"]
    assert copy_input_files(Path("out"), [inputs, "../outside:make"]) == "inputs/1"
    copies = {str(path.relative_to("out/inputs/1")) for path in Path("out").rglob("*.*")}
    assert copies == names - {"../outside.py"} | {f"external{tmp_path}/outside.py"}
