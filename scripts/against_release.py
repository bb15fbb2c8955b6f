"""Time this checkout against another one, with interleaved runs on the same workloads.

    git worktree add DIRECTORY COMMIT
    python scripts/against_release.py DIRECTORY [PYTHON] [--only WORKLOAD ...]

PYTHON is the interpreter for the other checkout, with that release's dependencies installed. The
default is the one that runs this script. The machine should otherwise be idle. First use is timed
by the clock, from an empty kernel cache, and the workloads by their CPU time.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

type Launcher = tuple[str, dict[str, str]]  # an interpreter and its environment variables

FIRST_FRAME_SCRIPT = """
import gymnasium, agents, baselines
env = gymnasium.make("SwiptGrouping-v0", scenario="calibrated")
env.step({}(env.reset(seed=0)[0]))
"""
# They run in this order on one cache, so each compiles only what the earlier ones did not.
FIRST_USE_ARGUMENTS = {
    "first step": ["-c", FIRST_FRAME_SCRIPT.format("baselines.make('random', env)")],
    "and a benchmark": [
        *("-m", "swipt_bench", "benchmark", "--scenario=calibrated", "--set=n_frames=100"),
        *(f"--policy={name}" for name in ("lb-dhs", "lb-chs", "energy-aware", "learned")),
        "--seeds=2",
    ],
    "and neural": ["-c", FIRST_FRAME_SCRIPT.format("agents.load('neural', env)")],
}
# Each workload's number of timed runs, which follow a warm-up run that loads the kernels. Without
# "on", the system is `calibrated` with 26 users.
REPEAT_COUNTS = {
    **dict.fromkeys(("step()", "PettingZoo", "UserFeatures"), 15),
    **dict.fromkeys(("neural", "neural:16", "sus", "max-rate", "proportional-fair"), 9),
    "training": 5,
    **{f"{name} on 64 antennas": 7 for name in ("energy-aware", "learned", "lb-chs")},
    **dict.fromkeys(("lb-dhs", "lb-chs", "energy-aware", "learned"), 5),
    **dict.fromkeys(("step() on small", "step() on room", "step() on 300 users"), 5),
    **dict.fromkeys(("step() on 64 antennas", "64 native environments", "allocate"), 5),
    "upper bound": 1,
}
# The worker reads a workload's name, runs it once, and prints the mean seconds per call. A
# scheduler continues its episode, and "neural:16" has a look-ahead of 16. The script uses only the
# public API, and syntax that every release's Python accepts.
WORKER_SCRIPT = """
import functools, itertools, sys, time, gymnasium, numpy as np, agents, baselines, swipt_env

SYSTEMS = {
    "": dict(scenario="calibrated", n_users=26),
    "small": dict(scenario="small"),
    "room": dict(scenario="room"),
    "300 users": dict(scenario="calibrated", n_users=300),
    "64 antennas": dict(scenario="massive", n_tx=64, n_rx=1, harvest_target=11),
}

def time_calls(call, inputs):
    start = time.process_time()
    for argument in inputs:
        call(argument)
    return (time.process_time() - start) / len(inputs)

def time_steps(env, space, count):
    space.seed(0)
    actions = [space.sample() for _ in range(count)]
    while True:
        env.reset(seed=0)
        yield time_calls(env.step, actions)

def time_decisions(env, policy, count):
    obs = env.reset(seed=0)[0]
    while True:
        seconds = 0
        for _ in range(count):
            start = time.process_time()
            action = policy(obs)
            seconds += time.process_time() - start
            obs = env.step(action)[0]
        yield seconds / count

def time_allocations():
    rng = np.random.default_rng(0)
    cases = []
    for n in [1, 2, 3, 4] * 250:
        channels = rng.normal(size=(n + 4, 2, 8, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
        cases.append((channels[:n], channels[n:], 10.0, np.full(4, 25.0), rng.uniform(0.1, 1, n)))
    while True:
        yield time_calls(lambda case: swipt_env.allocate(*case), cases)

def time_training(env):  # per frame, over a rollout and its update
    import torch
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    model = agents.make_ppo(env.unwrapped.scenario, seed=0)
    while True:
        first_frame = model.num_timesteps
        seconds = time_calls(functools.partial(model.learn, reset_num_timesteps=False), [1024])
        yield seconds / (model.num_timesteps - first_frame)

def time_upper_bounds(env):
    import swipt_bench
    swipt_bench.ceiling("small")
    yield 0.0
    yield time_calls(swipt_bench.ceiling, [env.unwrapped.scenario])

@functools.cache
def make_timer(workload):
    name, _, system = workload.partition(" on ")
    fields = SYSTEMS[system]
    env = gymnasium.make("SwiptGrouping-v0", **fields)
    is_large = system == "64 antennas"
    if name == "allocate":
        return time_allocations()
    if name == "training":
        return time_training(env)
    if name == "upper bound":
        return time_upper_bounds(env)
    if name == "PettingZoo":
        env = swipt_env.parallel_env(**fields)
        return time_steps(env, gymnasium.spaces.Dict(env.action_spaces), 200)
    if name == "64 native environments":
        env = gymnasium.make_vec("SwiptGrouping-v0", 64, **fields)
        return time_steps(env, env.action_space, 64)
    if name in ("step()", "UserFeatures"):
        env = agents.UserFeatures(env) if name == "UserFeatures" else env
        return time_steps(env, env.action_space, 20 if is_large else 512)
    name, _, lookahead = name.partition(":")
    options = {"lookahead": int(lookahead)} if lookahead else {}
    make_policy = agents.load if name in ("learned", "neural") else baselines.make
    policy = make_policy(name, env, **options)
    return time_decisions(env, policy, 3 if is_large else 30 if lookahead else 100)

for workload in map(str.strip, sys.stdin):
    print(next(make_timer(workload)), flush=True)
"""


def compare_first_use(launchers: list[Launcher], work_directory: str) -> None:
    """Print the cumulative times of `FIRST_USE_ARGUMENTS`. The caches must be empty."""
    seconds = np.zeros((1, 2))
    for label, arguments in FIRST_USE_ARGUMENTS.items():
        for index, (python, variables) in enumerate(launchers):
            start = time.perf_counter()
            result = subprocess.run(
                [python, *arguments],
                env=variables,
                cwd=tempfile.mkdtemp(dir=work_directory),
                capture_output=True,
                text=True,
            )
            seconds[0, index] += time.perf_counter() - start
            if result.returncode:
                sys.exit(f"{python} failed on {variables['PYTHONPATH']}:\n{result.stderr}")
        print_comparison(label, seconds)


def compare_workloads(launchers: list[Launcher], workloads: list[str], work_directory: str) -> None:
    """Print both times of each workload, and this checkout's speedup."""
    workers = [
        subprocess.Popen(
            [python, "-c", WORKER_SCRIPT],
            env=variables,
            cwd=work_directory,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for python, variables in launchers
    ]
    for workload in workloads:
        run_workload(workers, workload)  # both compile at the same time
        seconds = [
            [run_workload([worker], workload)[0] for worker in workers]
            for _ in range(REPEAT_COUNTS[workload])
        ]
        print_comparison(workload, np.array(seconds))
    for worker in workers:
        worker.communicate()


def print_comparison(label: str, seconds: np.ndarray) -> None:
    """Print the medians of `seconds` (runs, 2), and the median ratio of its two columns."""
    before, now = 1e3 * np.median(seconds, axis=0)
    speedup = np.median(seconds[:, 0] / seconds[:, 1])
    print(f"{label:28}{before:12,.3f} ms, now {now:12,.3f} ms; {speedup:5.2f} x", flush=True)


def run_workload(workers: list[subprocess.Popen], workload: str) -> list[float]:
    """Have `workers` run `workload` once, concurrently, and return their seconds per call."""
    for worker in workers:
        assert worker.stdin is not None
        print(workload, file=worker.stdin, flush=True)
    replies = [worker.stdout.readline() if worker.stdout else "" for worker in workers]
    if not all(replies):
        sys.exit(f"A worker exited during the workload {workload!r}.")
    return [*map(float, replies)]


def main() -> None:
    """Parse the command line, and run the comparisons."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("directory", type=Path)
    parser.add_argument("python", nargs="?", default=sys.executable)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=["first use", *REPEAT_COUNTS],
        default=["first use", *REPEAT_COUNTS],
        help="without 'first use', the usual kernel caches are used",
    )
    arguments = parser.parse_args()
    # The workers run in another directory. Resolving a symlink would leave a virtual environment.
    interpreter = os.path.abspath(shutil.which(arguments.python) or arguments.python)
    checkouts = (interpreter, arguments.directory), (sys.executable, Path(__file__).parents[1])
    launchers = [
        (python, os.environ | {"PYTHONPATH": str(checkout.resolve())})
        for python, checkout in checkouts
    ]
    with tempfile.TemporaryDirectory() as directory:
        if "first use" in arguments.only:
            for _, variables in launchers:
                variables["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=directory)
            compare_first_use(launchers, directory)
        for _, variables in launchers:  # idle BLAS threads spin, which would count as CPU time
            variables |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        workloads = [name for name in arguments.only if name in REPEAT_COUNTS]
        compare_workloads(launchers, workloads, directory)


if __name__ == "__main__":
    main()
