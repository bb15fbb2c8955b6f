"""Check that RL Zoo trains with the shipped hyperparameters, and that its runs can be scored."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rl_zoo3
from rl_zoo3.utils import ALGOS
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents
import swipt_bench
from swipt_env import SwiptGroupingEnv, load_scenario

SCENARIO = load_scenario("small", n_frames=20, capacity_range=(5, 15))  # so that the price matters


def train_run(directory: str, algorithm: str, env_id: str, *options: str) -> Path:
    """Run RL Zoo's training command, and return the run's directory."""
    command = [
        *(sys.executable, "-m", "rl_zoo3.train", "--gym-packages", "swipt_env", "--env", env_id),
        *("--algo", algorithm, "--conf-file", f"agents.zoo.{algorithm}", "--seed", "0"),
        *("--env-kwargs", "scenario:'small'", "n_frames:20", "--log-folder", directory),
        *("--n-timesteps", "3000", "--eval-freq", "2000", "--eval-episodes", "1", *options),
    ]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return Path(directory, algorithm, f"{env_id}_1")


def compute_sum_rate(run: Path, algorithm: str, form: str) -> float:
    """Run the final model on the benchmark's seed 0, with Stable-Baselines3's own classes."""
    env_id = f"SwiptGrouping{form}-v0"
    venv = DummyVecEnv([lambda: getattr(agents, f"{form}Ranking")(SwiptGroupingEnv(SCENARIO))])
    for path in run.glob("*/vecnormalize.pkl"):
        venv = VecNormalize.load(str(path), venv)
        venv.training = False
    model = ALGOS[algorithm].load(run / f"{env_id}.zip", buffer_size=1)
    venv.seed(0)
    obs = venv.reset()
    sum_rates = []
    while len(sum_rates) < 20:
        obs, _, _, (info,) = venv.step(model.predict(obs, deterministic=True)[0])
        sum_rates += [info["sum_rate"]] if "sum_rate" in info else []
    return float(np.mean(sum_rates))


for algorithm, form, *options in (
    ("ppo", "Discrete", "--hyperparams", "normalize:True"),
    ("dqn", "Discrete"),
    ("sac", "Continuous"),
):
    with tempfile.TemporaryDirectory() as directory:
        run = train_run(directory, algorithm, f"SwiptGrouping{form}-v0", *options)
        (row,) = swipt_bench.benchmark(SCENARIO, {algorithm: run}, seeds=1, workers=1).rows
        assert row["sum_rate"] > 0
        assert np.isclose(row["sum_rate"], compute_sum_rate(run, algorithm, form))
    print(f"RL Zoo {rl_zoo3.__version__}: {algorithm} trains, and the benchmark scores its run")
