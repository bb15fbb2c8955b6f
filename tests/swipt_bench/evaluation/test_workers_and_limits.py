"""A benchmark terminates despite crashes, lost workers, locks and oversized inputs."""

import contextlib
import functools
import itertools
import os
import signal
import subprocess
import sys
import threading

import distributed
import gymnasium as gym
import pytest
from helpers import start_local_cluster

from swipt_bench import benchmark
from swipt_bench.evaluation import jobs
from swipt_bench.evaluation.subprocesses import ProcessGroup
from swipt_env import SwiptError, load_scenario
from swipt_env.experiment.run_directory import lock_directory

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

SCENARIOS = {"short": load_scenario("small", n_frames=40)}
COMMAND = ("benchmark", "--scenario", "small", "--set", "n_frames=40", "--seeds", 1)
POLICY_SOURCE = "def f(env): return lambda obs: [0, 1, 8, 8]\n"
# It also leaves a thread that would prevent its process from exiting.
INTERRUPTING_SOURCE = """
import threading
def f(env):
    threading.Thread(target=threading.Event().wait, daemon=False).start()
    raise KeyboardInterrupt
"""


@pytest.mark.parametrize(
    ("source", "message"),
    [("import os; os._exit(0)", "crashed"), (INTERRUPTING_SOURCE, "KeyboardInterrupt")],
    ids=["crash on import", "interrupt"],
)
def test_faulty_module_fails_only_its_policy(tmp_path, source, message):
    (tmp_path / "faulty.py").write_text(source)
    results = benchmark(SCENARIOS, [f"{tmp_path}/faulty.py:f", "random"], 2, workers=1)
    assert [row["policy"] for row in results.rows] == ["random"] * 2
    assert message in results.failures[0]["error"]


def test_watch_fails_if_the_policy_exits(run_swipt, tmp_path):
    (tmp_path / "quits.py").write_text("raise SystemExit(0)")
    code, _, err = run_swipt("watch", "--policy", "quits:f")
    assert (code, "no GIF" in err) == (2, True)


def test_daemonic_process_without_a_main_guard_can_start_workers():
    code = """
import multiprocessing, swipt_bench
swipt_bench.evaluation.runner.ceiling = lambda scenario: None
def make_policy(env):
    return lambda obs: [0, 1, 8, 8]
def run_benchmark():
    results = swipt_bench.benchmark("small", make_policy, 1, overrides={"n_frames": 5}, workers=2)
    print(results.rows[0]["info_users"], results.settings["notes"]["small"], flush=True)
child = multiprocessing.get_context("fork").Process(target=run_benchmark, daemon=True)
child.start()
child.join()
"""
    process = subprocess.run(
        [sys.executable], input=code, text=True, capture_output=True, timeout=300
    )
    assert process.stdout.splitlines() == ["2.0 []"], process.stderr


@pytest.mark.usefixtures("spawn_workers")
def test_worker_ignores_sigint_from_startup():
    with contextlib.closing(ProcessGroup()) as group:
        pool = group._acquire_pool()
        (pid,) = pool._processes
        os.kill(pid, signal.SIGINT)
        assert pool.submit(os.getpid).result(300) == pid


@pytest.fixture(scope="module")
def scheduler_address():
    with start_local_cluster(1, processes=False, protocol="tcp://") as cluster:
        yield cluster.scheduler_address


def test_dask_imports_an_edited_module_again(tmp_path, scheduler_address):
    for source, user_count in ((POLICY_SOURCE, 2), (POLICY_SOURCE.replace("0, 1", "0,   8"), 1)):
        (tmp_path / "edited.py").write_text(source)
        results = benchmark(SCENARIOS, f"{tmp_path}/edited.py:f", 1, scheduler=scheduler_address)
        assert results.rows[0]["info_users"] == user_count
        assert results.settings["notes"] == {"short": []}  # so the cluster ran it


def test_crash_on_dask_fails_only_its_policy(scheduler_address):
    policies = {"crash": lambda env: os._exit(1), "valid": lambda env: lambda obs: [0, 1, 8, 8]}
    results = benchmark(SCENARIOS, policies, 3, scheduler=scheduler_address)
    assert [row["policy"] for row in results.rows] == ["valid"] * 3
    assert "crashed" in results.failures[0]["error"]


def test_dask_task_can_run_a_sweep_of_an_env_factory(scheduler_address):
    def make_short_env(**fields):
        return gym.make("SwiptGrouping-v0", scenario="small", n_frames=4, **fields)

    run_sweep = functools.partial(benchmark, make_short_env, "random", 1, vary={"n_tx": [4, 6]})
    with distributed.Client(scheduler_address, set_as_default=False) as client:
        # The task occupies the cluster's only thread.
        remote = client.submit(lambda: run_sweep(scheduler=scheduler_address)).result(300)
    assert not any(remote.settings["notes"].values())
    expected = [row["sum_rate"] for row in run_sweep(workers=1).rows]
    assert [row["sum_rate"] for row in remote.rows] == expected


def test_episodes_run_locally_when_the_cluster_loses_all_workers(monkeypatch):
    monkeypatch.setattr(jobs, "_CLUSTER_TIMEOUT_SECONDS", 0.1)
    with start_local_cluster(1, processes=False, protocol="tcp://") as cluster:
        connect = jobs.JobRunner._connect

        def connect_and_stop_worker(self, address):
            executor = connect(self, address)
            cluster.sync(cluster.workers[0].close)
            return executor

        monkeypatch.setattr(jobs.JobRunner, "_connect", connect_and_stop_worker)
        results = benchmark(
            SCENARIOS, lambda env: lambda obs: [0, 1, 8, 8], 1, scheduler=cluster.scheduler_address
        )
    assert len(results.rows) == 1
    assert "lost all its workers" in results.settings["notes"]["short"][0]


@pytest.mark.parametrize("command", [COMMAND, ("reproduce", "--quick"), ("train",)])
def test_commands_reject_a_locked_directory(run_swipt, tmp_path, command):
    is_locked = threading.Event()
    is_done = threading.Event()

    def hold_lock():
        with lock_directory(tmp_path / "out", "marker"):
            is_locked.set()
            is_done.wait()

    threading.Thread(target=hold_lock).start()
    is_locked.wait()
    try:
        code, _, err = run_swipt(*command, "--out", "out")
    finally:
        is_done.set()
    assert (code, "another run" in err) == (2, True)
    assert not list(tmp_path.glob("out/[!.]*"))


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        (["benchmark", "--seeds", 10**30], "--seeds"),
        (["benchmark", "--seeds", 50_000], "100,000 episodes"),
        (["benchmark", "--first-seed", 10**400], "seed"),
        (["benchmark", "--workers", 10**6], "workers"),
        (["reproduce", "--workers", 10**6], "workers"),
        (["benchmark", "--set", f"n_frames={10**12}"], "n_frames"),
        (["benchmark", "--seeds", 100, "--set", f"n_frames={10**7}"], "n_frames"),
        (["train", "--steps", 10**15], "steps"),
        (["train", "--threads", 10**6], "threads"),
        (["train", "--set", f"n_frames={10**12}"], "n_frames"),
        (["watch", "--every", 10**12], "--every"),
    ],
)
def test_oversized_counts_are_rejected_with_a_short_message(run_swipt, tmp_path, arguments, field):
    code, _, err = run_swipt(*arguments)
    assert (code, field in err, len(err) < 200) == (2, True, True)
    assert not list(tmp_path.iterdir())


def test_infinite_iterables_are_rejected():
    for arguments in (("random", itertools.count()), (itertools.repeat("random"), 1)):
        with pytest.raises(SwiptError, match="limit of 100,000"):
            benchmark(SCENARIOS, *arguments)
    with pytest.raises(SwiptError, match="got over 256 bits"):
        benchmark(SCENARIOS, "random", 10**5000)
