"""Writes a sample of each file format of a release, through its public API and its command.

A format is skipped if it has not changed since an earlier release stored a sample.
"""

import contextlib
import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import agents
import swipt_bench
import swipt_env

_TRAINING_ARGUMENTS = {
    "neural": "--scenario=small --set=split_levels=[0,0.5] --steps=8192 --option=width=8",
}
_SWEEP_ARGUMENTS = (
    "--scenario=small --set=n_frames=20 --vary=n_tx=[2,4] --vary=policy.alpha=[0.1,0.5]"
)
_WRITE_ONLY_PATTERNS = (
    "report.html",
    "learning-curve.*",
    "comparison.csv",
    ".swipt-lock",
    "*.pdf",
    "*.png",
)


def compute_model_score(model):
    """Return a Stable-Baselines3 model's sum rate on a scenario that it was not trained on."""
    policies = {"model": model}
    fields = {"n_frames": 20}
    results = swipt_bench.benchmark("wireless-powered", policies, 1, overrides=fields, workers=1)
    return results.rows[0]["sum_rate"]


def make_custom_scenario(custom_code):
    """Return a scenario with the custom precoder and channel model, and no wrapper."""
    fields = {"precoder": custom_code.matched_filter, "channel": custom_code.Rayleigh(0.7)}
    return swipt_env.load_scenario("small", n_frames=40, **fields)


def run_custom_benchmark(custom_code, seeds, **options):
    sources = {"function": custom_code.make_env, "scenario": make_custom_scenario(custom_code)}
    policies = {"own": custom_code.make_policy, "random": "random"}
    return swipt_bench.benchmark(sources, policies, seeds, workers=1, **options)


def _run_swipt(*arguments):
    command = [sys.executable, "-m", "swipt_bench", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def compute_policy_score(directory, **options):
    """Return a trained policy's mean reward on its training scenario, with loading `options`."""
    env = gym.make("SwiptGrouping-v0", scenario=Path(directory, "policy.json"))
    policy = agents.load(directory, env, **options)
    policy.reset(seed=7)
    obs = env.reset(seed=7)[0]
    total = 0.0
    for _ in range(40):
        obs, reward, *_ = env.step(policy(obs))
        total += reward
    return total / 40


def _write_with_custom_code():
    sys.path.insert(0, str(Path(__file__).parent.parent / "stored"))
    custom_code = importlib.import_module("own_code")
    network = importlib.import_module("custom_network").Gated
    scenario = swipt_env.load_scenario("small", n_frames=40)
    agents.train("custom-network", scenario, network=network, steps=2048)
    agents.train("own-function", custom_code.make_env, steps=1024, options={"width": 8})
    for seed in range(2):
        run_custom_benchmark(custom_code, [seed], out=f"own-results-{seed}")
    return network


def _write_models():
    """Save `make_ppo` models without a trace, with a file's trace, and with an array's trace."""
    np.save("trace.npy", np.random.default_rng(0).normal(size=(9, 8, 2, 4, 2)) @ [0.7, 0.7j])
    trace = swipt_env.load_trace("trace.npy", axes="frame,user,rx,tx")
    channels = {"ppo-model": {}, "ppo-model-trace": {"channel": trace}}
    channels["ppo-model-array"] = {"channel": np.array(trace)}
    scores = {}
    for name, fields in channels.items():
        options = {"n_envs": 4, "policy_kwargs": {"network_kwargs": {"width": 8}}, "batch_size": 64}
        scenario = swipt_env.load_scenario("small", **fields)
        agents.make_ppo(scenario, seed=0, **options).learn(2048).save(f"{name}.zip")
        scores[name] = compute_model_score(PPO.load(f"{name}.zip"))
    return scores


def write_files(output_directory):
    """Write the files, and return the scores and summaries that they must keep giving."""
    with contextlib.chdir(output_directory):
        fields = ("--set=n_frames=40", "--set=split_levels=[0,0.5]", "--set=power_levels=[0.5,1]")
        Path("scenario.toml").write_text(_run_swipt("scenarios", "sensors", *fields))
        policies = ("--policy=max-weight", "--policy=random", "--seeds=2", "--workers=1")
        _run_swipt("benchmark", "--scenario=scenario.toml", *policies, "--out=results")
        varied_options = ("--policy=mine=lb-dhs", "--against=harvested", *policies[2:])
        _run_swipt("benchmark", *_SWEEP_ARGUMENTS.split(), *varied_options, "--out=varied")
        task = ("--scenario=suite-2/age", "--set=n_frames=20")
        _run_swipt("benchmark", *task, *policies[1:], "--out=task-results")
        _run_swipt("search", "--frames=6", "--out=findings.json")
        for name, arguments in _TRAINING_ARGUMENTS.items():
            _run_swipt("train", *arguments.split(), "--set=n_frames=40", "--out", name)
        network = _write_with_custom_code()
        for path in [*Path().glob("*/tensorboard"), *Path().glob("*/figures")]:
            shutil.rmtree(path)
        for path in {
            file for pattern in _WRITE_ONLY_PATTERNS for file in Path().glob(f"*/{pattern}")
        }:
            path.unlink()

        varied = swipt_bench.load_results("varied")
        scores = {
            name: compute_policy_score(output_directory / name) for name in _TRAINING_ARGUMENTS
        }
        scores["neural:lookahead=4"] = compute_policy_score(
            output_directory / "neural", lookahead=4
        )
        scores["custom-network"] = compute_policy_score("custom-network", network=network)
        return {
            "summary": swipt_bench.load_results("results").summary(),
            "task-summary": swipt_bench.load_results("task-results").summary(),
            "varied": {field: varied.varied(field) for field in ("n_tx", "policy.alpha")},
            "merged": swipt_bench.merge(["own-results-0", "own-results-1"]).summary(),
            "policies": scores,
            "models": _write_models(),
            "python": sys.version_info[:2],
        }
