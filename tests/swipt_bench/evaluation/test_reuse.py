"""Stored episodes are reused only if the current code and settings would reproduce them."""

import functools
import importlib
import shutil
import sys
import threading

import pytest

import baselines
from agents.storage import WEIGHTS_DIRECTORY, read_policy, save_policy
from swipt_bench import benchmark, load_results, merge
from swipt_bench.evaluation import planning, runner
from swipt_bench.evaluation.policy_specs import NamedFactory, resolve_policy
from swipt_bench.evaluation.subprocesses import ProcessGroup
from swipt_bench.results import storage
from swipt_env import SwiptError, load_scenario
from swipt_env.utils.imports import ImportSpec

pytestmark = pytest.mark.usefixtures("reduce_report_cost", "skip_scenario_charts")

SCENARIOS = {"short": load_scenario("small", n_frames=40)}
COMMAND = ("benchmark", "--scenario", "small", "--set", "n_frames=40", "--seeds", 2, "--workers", 1)
run_benchmark = functools.partial(benchmark, SCENARIOS, workers=1)
POLICY_TEMPLATE = """
import baselines, swipt_env
class Custom(baselines.Policy):
    def decide(self, state):
        return swipt_env.Grouping(range({}))
"""
POLICY_SOURCES = {
    "class attribute": POLICY_TEMPLATE.format("self.N") + "    N = @",
    "global": POLICY_TEMPLATE.format("N") + "N = @",
    "helper": POLICY_TEMPLATE.format("n()") + "def n(): return @",
    "property": POLICY_TEMPLATE.format("self.n") + "    n = property(lambda self: @)",
    "base class": POLICY_TEMPLATE.format("@") + "class Custom(Custom): pass",
    "file": POLICY_TEMPLATE.format("int(open('N'.lower()).read())")
    + "with open('n', 'w') as f: f.write('@')",
}


def get_sum_rates(results):
    return [row["sum_rate"] for row in results.rows]


def define_policy(kind, user_count):
    namespace = {"__name__": "__main__"}
    exec(POLICY_SOURCES[kind].replace("@", str(user_count)), namespace)
    return {"custom": namespace["Custom"]}


@pytest.mark.parametrize("kind", POLICY_SOURCES)
def test_user_code_runs_again_and_the_old_episodes_are_archived(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    old = run_benchmark(define_policy(kind, 1), 1, out="out")
    new = run_benchmark(define_policy(kind, 2), 1, out="out")
    assert new.reused == 0
    assert (
        get_sum_rates(new)
        == get_sum_rates(run_benchmark(define_policy(kind, 2), 1))
        != get_sum_rates(old)
    )
    assert load_results("out").rows == new.rows
    assert load_results("out/replaced/1").rows == old.rows


@pytest.mark.parametrize("kind", ["class attribute", "property", "base class"])
def test_resume_reuses_the_same_code_and_rejects_an_edit(tmp_path, kind):
    old = run_benchmark(define_policy(kind, 1), 1, out=tmp_path)
    with pytest.raises(SwiptError, match="other settings, code or weights"):
        run_benchmark(define_policy(kind, 2), 2, out=tmp_path, resume=True)
    resumed = run_benchmark(define_policy(kind, 1), 2, out=tmp_path, resume=True)
    assert (resumed.reused, resumed.rows[0]) == (1, old.rows[0])


def test_named_factory_has_the_digest_of_the_imported_one(tmp_path, monkeypatch):
    (tmp_path / "named_rule.py").write_text("def make_policy(env, v=1): return v")
    monkeypatch.setattr(ProcessGroup, "call", lambda _, function, *arguments: function(*arguments))
    named, imported = (resolve_policy(f"{tmp_path}/named_rule.py:make_policy") for _ in range(2))
    assert type(named.factory) is not type(imported.factory)
    digests = [
        spec.with_options(options).digest
        for options in ({}, {"v": 2})
        for spec in (named, imported)
    ]
    assert digests[0] == digests[1] != digests[2] == digests[3]


def test_named_factory_is_rejected_if_its_module_changes_during_a_run(tmp_path):
    (tmp_path / "changed_rule.py").write_text("def make_policy(env): return 1")
    import_spec = ImportSpec.parse(f"{tmp_path}/changed_rule.py:make_policy")
    with pytest.raises(SwiptError, match="changed_rule has changed"):
        NamedFactory(import_spec, {"changed_rule": "earlier hash"})(None)


def test_resume_and_fresh_exclude_each_other():
    with pytest.raises(SwiptError, match="Pass only one"):
        run_benchmark("random", fresh=True, resume=True)


def test_tasks_of_suite_2_are_reused_without_resume(tmp_path):
    options = {"overrides": {"n_frames": 4}, "workers": 1, "out": tmp_path}
    reused = [benchmark("suite-2/daylight", "random", 1, **options).reused for _ in range(2)]
    assert reused == [0, 1]


@pytest.mark.parametrize("write_count", range(5))
def test_run_interrupted_at_any_write_finishes_with_the_same_call(
    tmp_path, monkeypatch, write_count
):
    policies = {"custom": lambda env: baselines.make("random", env), "built-in": "random"}
    expected = run_benchmark(policies, 2, out=tmp_path)
    writes = iter(range(write_count))

    def interrupt_after_writes(write):
        def write_or_interrupt(*arguments):
            if next(writes, None) is None:
                raise KeyboardInterrupt
            write(*arguments)

        return write_or_interrupt

    with monkeypatch.context() as patch:
        for module, name in ((storage, "write_atomically"), (runner, "write_json")):
            patch.setattr(module, name, interrupt_after_writes(getattr(module, name)))
        with pytest.raises(KeyboardInterrupt):
            run_benchmark(policies, 2, out=tmp_path)
    run_benchmark(policies, 2, out=tmp_path, resume=True)
    assert get_sum_rates(load_results(tmp_path)) == get_sum_rates(expected)


def test_command_reruns_after_a_helper_edit_and_reports_the_reuse(run_swipt, tmp_path):
    (tmp_path / "named_policy.py").write_text(
        "import rule\ndef f(env): return lambda obs: rule.SLOTS\n"
    )
    (tmp_path / "rule.py").write_text("SLOTS = [0, 8, 8, 8]\n")
    command = (*COMMAND, "--policy", "named_policy:f", "--policy", "random", "--out", "out")
    assert "Reused 0 of 4 episodes." in run_swipt(*command)[1]
    (tmp_path / "rule.py").write_text("SLOTS = [8, 8, 8, 8]  # no user\n")
    assert "Reused 2 of 4 episodes." in run_swipt(*command)[1]
    assert get_sum_rates(load_results("out"))[:2] == [0, 0]
    assert "named_policy" not in sys.modules


def test_fresh_archives_only_the_episodes_that_it_reruns(run_swipt, tmp_path):
    command = (*COMMAND, "--policy", "random", "--out", "out")
    run_swipt(*command)
    old = load_results("out").rows
    assert "--fresh" in run_swipt(*command, "--set", "max_power=5")[2]
    assert "leaves out" in run_swipt(*command, "--seeds", 1, "--fresh")[2]
    assert "Reused 0 of 2" in run_swipt(*command, "--fresh")[1]
    assert load_results("out/replaced/1").rows == old
    assert run_swipt(*command, "--set", "max_power=5", "--fresh")[0] == 0
    min(tmp_path.glob("out/episodes/*.npz")).write_bytes(b"damaged")
    assert "Reused 1 of 2" in run_swipt(*command, "--set", "max_power=5")[1]


ANNOTATED_SOURCE = """
import dataclasses, os, typing
import gymnasium as gym
import baselines, swipt_env
if typing.TYPE_CHECKING:
    from missing import Env, State
USER_COUNT = 1
@dataclasses.dataclass
class Factory:
    env: Env = None
    def __call__(self, env: Env) -> State:
        return Rule(env)
class Rule(baselines.Policy):
    state: State = None
    def __init__(self, env: Env, option: State = None):
        super().__init__(env)
    def decide(self, state: State):
        return swipt_env.Grouping(range(USER_COUNT))
def make_policy(env: Env, option: State = None):
    return Rule(env)
def make_env(**fields: State) -> Env:
    return gym.make("SwiptGrouping-v0", scenario="small", n_frames=4, **fields)
"""


def test_workers_run_the_code_in_memory_whatever_its_annotations(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("annotated", "annotated_by_name"):
        (tmp_path / f"{name}.py").write_text(ANNOTATED_SOURCE)
    module = importlib.import_module("annotated")
    monkeypatch.setitem(sys.modules, "annotated", sys.modules.pop("annotated"))
    module.USER_COUNT = 2
    lock = threading.Lock()
    policies = {"class": module.Rule, "function": module.make_policy, "instance": module.Factory()}
    policies["by name"] = f"{tmp_path}/annotated_by_name.py:make_policy:option=1"
    policies["locked"] = lambda env: lock and module.Rule(env)
    results = benchmark({"s": module.make_env}, policies, 1, workers=2)
    assert [row["info_users"] for row in results.rows] == [2, 2, 2, 1, 2]
    assert results.settings["notes"]["s"] == [
        "locked: run locally and not by the workers (it cannot be pickled)."
    ]


def test_another_package_version_is_rejected_by_reuse_and_by_workers(tmp_path, monkeypatch):
    run_benchmark("random", 1, out=tmp_path)
    monkeypatch.setattr(planning, "PACKAGE_DIGEST", "edited")
    with pytest.raises(SwiptError, match="other settings, code or weights"):
        run_benchmark("random", 1, out=tmp_path)
    results = benchmark(SCENARIOS, "random", 1, workers=2)
    assert len(results.rows) == 1
    assert "another version of swipt-env" in results.settings["notes"]["short"][0]


def test_directory_is_read_once_per_benchmark(tmp_path):
    directory = shutil.copytree(WEIGHTS_DIRECTORY / "learned", tmp_path / "custom")
    before = get_sum_rates(run_benchmark(directory, 2))

    def overwrite_weights(env):
        gates = -read_policy(directory).weights["gates"].clip(0) - 1
        save_policy(directory, {"gates": gates}, {"algorithm": "candidates", "scenario": {}})
        return baselines.make("random", env)

    assert (
        get_sum_rates(run_benchmark({"first": overwrite_weights, "custom": directory}, 2))[2:]
        == before
    )
    assert get_sum_rates(run_benchmark(directory, 2)) != before


ENV_TEMPLATE = """
import gymnasium as gym, swipt_env, helper
def make(**fields):
    return gym.make("SwiptGrouping-v0", scenario="small", reward=lambda _: {} * helper.K, **fields)
"""


def write_project(directory, reward, factor=1):
    directory.mkdir(exist_ok=True)
    (directory / "goal.py").write_text(ENV_TEMPLATE.format(reward))
    (directory / "helper.py").write_text(f"K = {factor}")
    return f"{directory}/goal.py:make"


def compute_rewards(scenarios, workers=1, seeds=1, **options):
    results = benchmark(
        scenarios, "random", seeds, overrides={"n_frames": 4}, workers=workers, **options
    )
    assert not any(results.settings["notes"].values())
    return [row["reward"] for row in results.rows]


def test_same_module_name_resolves_by_path_and_an_edit_after_import_is_rejected(tmp_path):
    easy = write_project(tmp_path / "easy", 1, 2)
    hard = write_project(tmp_path / "hard", 3, 5)
    assert compute_rewards([easy, hard], workers=2) == [2, 15]
    with pytest.raises(SwiptError, match=r"helper\.py was edited after it was imported"):
        compute_rewards(write_project(tmp_path / "hard", 3, 66))
    for name in ("helper", "goal"):
        importlib.reload(sys.modules[name])
    assert compute_rewards(hard) == [198]


def test_file_named_like_an_imported_module_is_rejected(tmp_path):
    (tmp_path / "json.py").write_text("def loads(env): ...")
    with pytest.raises(SwiptError, match="already imported another module named 'json'"):
        run_benchmark(f"{tmp_path}/json.py:loads")


def test_merge_accepts_a_copied_project_and_rejects_another_reward(tmp_path):
    jobs = [tmp_path / f"job{seed}" for seed in range(3)]
    for seed, reward in enumerate([1, 1, 2]):
        compute_rewards(
            {"s": write_project(tmp_path / f"copy{seed}", reward)}, seeds=[seed], out=jobs[seed]
        )
    assert len(merge(jobs[:2]).rows) == 2
    with pytest.raises(SwiptError, match="other code or arguments in the scenario 's'"):
        merge(jobs)
