import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

import swipt_env

REPO_ROOT = Path(__file__).parents[1]
ENV_ID = "SwiptGrouping-v0"


def make_env(scenario="calibrated", **keywords):
    return gym.make(ENV_ID, scenario=scenario, **keywords)


def sample_complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def compute_rate(channel, covariance):
    """Return log2 det(I + H S H^H) in bit/s/Hz."""
    matrix = np.eye(len(channel)) + channel @ covariance @ channel.conj().T
    return np.linalg.slogdet(matrix)[1] / np.log(2)


def decode_observation(env, obs):
    return swipt_env.Observation.decode(obs, env.unwrapped.scenario)


def collect_steps(env, step_count, seed=0, policy=None):
    """Reset `env`, and return the step results of `policy`, or of seeded random actions."""
    obs, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    if policy:
        policy.reset(seed=seed)
    steps = []
    for _ in range(step_count):
        steps.append(env.step(policy(obs) if policy else env.action_space.sample()))
        obs = steps[-1][0]
    return steps


def run_python(code, **options):
    """Run `code` in a new interpreter, and assert that it succeeds."""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result


def start_swipt(*arguments, **options):
    command = [sys.executable, "-m", "swipt_bench", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )


def wait_until(condition, process=None):
    """Poll `condition`. Fail on a timeout, or if `process` exits first."""
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        assert process is None or process.poll() is None
        time.sleep(0.02)


def start_local_cluster(n_workers, **overrides):
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(n_workers=n_workers, **options | overrides)
