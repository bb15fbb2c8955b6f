"""Train PPO, DQN and SAC with the hyperparameters of `agents.zoo`, and print the results table.

Run: python scripts/standard_algorithms.py DIRECTORY [SCENARIO ...]

Each finished run is stored in DIRECTORY, so the same command resumes, and processes with different
scenarios can share a directory. Whatever is selected, such as the best constant action, is selected
on validation seeds. Every row is then scored on the seeds 100 to 119. The program also draws
DIRECTORY/learning-curve.png, for PPO with its default settings.
"""

import functools
import importlib
import itertools
import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule

import agents
import swipt_bench
from agents.seeds import VALIDATION_SEEDS
from swipt_env import SwiptGroupingEnv, load_scenario
from swipt_env.utils.io import write_atomically

SCENARIOS = ("paper", "calibrated", "wireless-powered")
DEFAULT_SCENARIO = "wireless-powered"
TEST_SEEDS = range(100, 120)
TRAINING_SEEDS = (0, 100, 200)  # a vector adds each environment's index
FORMS = {"PPO": "Discrete", "DQN": "Discrete", "SAC": "Continuous"}
PAPER_SCHEDULERS = [
    "round-robin",
    *(f"lb-{name}:admit={admit}" for name in ("dhs", "chs") for admit in ("feasible", "margin")),
]
DEFAULT_PPO_STEPS = 200_000
POPULATION_SIZE = 16
GENERATION_COUNT = 8
GROUP_COUNT = 5  # a continuous action begins with their scores
GROUP_REWARDS = slice(14, None, 4)  # the groups' estimated rewards in a continuous observation

Result = dict[str, Any]


def make_env(scenario: str, form: str) -> Any:
    """Return the form's wrapper, under which a seed gives the same episode as in a benchmark."""
    return getattr(agents, f"{form}Ranking")(SwiptGroupingEnv(scenario))


def evaluate_batch(scenario: str, form: str, predict: Callable, seeds: Sequence[int]) -> np.ndarray:
    """Return each seed's sum rate. `predict` maps the stacked observations to their actions."""
    envs = [make_env(scenario, form) for _ in seeds]
    observations = np.array([env.reset(seed=seeds[index])[0] for index, env in enumerate(envs)])
    totals = np.zeros(len(envs))
    terminated = False
    while not terminated:
        for index, action in enumerate(predict(observations)):
            observations[index], _, terminated, _, info = envs[index].step(action)
            totals[index] += info.get("sum_rate", 0)
    return totals / envs[0].n_frames


def evaluate_constant(scenario: str, form: str, action: Any, seeds: Sequence[int]) -> np.ndarray:
    """Return each seed's sum rate, with `action` in every step."""
    return evaluate_batch(scenario, form, lambda _: [action] * len(seeds), seeds)


def run_random_actions(scenario: str, form: str) -> Result:
    """Score uniformly distributed actions."""
    space = gym.vector.utils.batch_space(make_env(scenario, form).action_space, len(TEST_SEEDS))
    space.seed(0)
    return {"scores": evaluate_batch(scenario, form, lambda _: space.sample(), TEST_SEEDS)}


def select_constant(scenario: str, form: str, actions: Sequence[Any]) -> Any:
    """Return the action with the highest mean sum rate on the validation seeds."""
    return max(actions, key=lambda a: evaluate_constant(scenario, form, a, VALIDATION_SEEDS).mean())


def search_rule(scenario: str, initial_action: np.ndarray) -> np.ndarray:
    """Optimise the action's rule by the cross-entropy method, and keep its scores."""
    rng = np.random.default_rng(0)
    group_scores, rule = np.split(initial_action, [GROUP_COUNT])
    deviation = np.full(rule.shape, 0.3)
    for generation in range(GENERATION_COUNT):
        seeds = [VALIDATION_SEEDS[generation % len(VALIDATION_SEEDS)]]
        samples = rng.normal(rule, deviation, (POPULATION_SIZE, len(rule))).clip(-1, 1)
        sum_rates = [
            evaluate_constant(scenario, "Continuous", np.r_[group_scores, sample], seeds)[0]
            for sample in samples
        ]
        elite = samples[np.argsort(sum_rates)[-POPULATION_SIZE // 4 :]]
        deviation = (deviation + np.sqrt(np.square(elite - rule).mean(0))) / 2
        rule = elite.mean(0)
    return np.r_[group_scores, rule]


def run_best_constant(scenario: str, form: str) -> Result:
    """Try each discrete action, or search the rule both without a group and with the best one."""
    space = make_env(scenario, form).action_space
    if form == "Discrete":
        actions: Sequence[Any] = range(space.n)
    else:
        best_group = select_constant(scenario, form, list(np.eye(GROUP_COUNT, *space.shape)))
        initial_actions = [np.zeros(space.shape), best_group]
        actions = initial_actions + [search_rule(scenario, action) for action in initial_actions]
    action = select_constant(scenario, form, actions)
    return {"scores": evaluate_constant(scenario, form, action, TEST_SEEDS), "action": action}


def run_greedy_policy(scenario: str) -> Result:
    """Score the group with the highest estimated reward in each frame, with the default rule."""
    actions = np.eye(GROUP_COUNT, *make_env(scenario, "Continuous").action_space.shape)
    scores = evaluate_batch(
        scenario, "Continuous", lambda batch: actions[batch[:, GROUP_REWARDS].argmax(1)], TEST_SEEDS
    )
    return {"scores": scores}


def run_best_scheduler(scenario: str, names: list[str]) -> Result:
    """Score the scheduler among `names` with the highest sum rate on a validation seed."""
    rows = swipt_bench.benchmark(scenario, names, VALIDATION_SEEDS[:1], workers=1).rows
    name = max(rows, key=lambda row: row["sum_rate"])["policy"]
    rows = swipt_bench.benchmark(scenario, name, TEST_SEEDS, workers=1).rows
    return {"scores": [row["sum_rate"] for row in rows], "name": name}


def run_training(scenario: str, algorithm: str, seed: int, hyperparams: dict[str, Any]) -> Result:
    """Train as RL Zoo does with `hyperparams`, and score the final model's deterministic policy."""
    options = dict(hyperparams)
    step_count = options.pop("n_timesteps")
    if "learning_rate" in options:
        initial_rate = float(options["learning_rate"].removeprefix("lin_"))
        options["learning_rate"] = LinearSchedule(initial_rate, 0, 1)
    form = FORMS[algorithm]
    start_time = time.process_time()
    venv = make_vec_env(
        f"SwiptGrouping{form}-v0", options.pop("n_envs", 1), env_kwargs={"scenario": scenario}
    )
    model = getattr(stable_baselines3, algorithm)(env=venv, seed=seed, **options).learn(step_count)
    seconds = time.process_time() - start_time
    scores = evaluate_batch(
        scenario, form, lambda batch: model.predict(batch, deterministic=True)[0], TEST_SEEDS
    )
    returns = venv.env_method("get_episode_rewards")[0]
    steps = np.cumsum(venv.env_method("get_episode_lengths")[0]) * venv.num_envs
    return {"scores": scores, "seconds": seconds, "returns": returns, "steps": steps}


def list_rows(scenario: str) -> dict[str, list[Callable[[], Result]]]:
    """Return the runs of each row of the table, by its label."""
    rows: dict[str, list[Any]] = {
        "The paper's best": [functools.partial(run_best_scheduler, scenario, PAPER_SCHEDULERS)],
        "energy-aware": [functools.partial(run_best_scheduler, scenario, ["energy-aware"])],
    }
    for form in ("Discrete", "Continuous"):
        rows[f"{form}, random"] = [functools.partial(run_random_actions, scenario, form)]
        rows[f"{form}, best constant"] = [functools.partial(run_best_constant, scenario, form)]
    rows["Continuous, greedy"] = [functools.partial(run_greedy_policy, scenario)]
    for algorithm, form in FORMS.items():
        hyperparams = importlib.import_module(f"agents.zoo.{algorithm.lower()}").hyperparams
        rows[f"{form}, {algorithm}"] = [
            functools.partial(run_training, scenario, algorithm, seed, hyperparams["default"])
            for seed in TRAINING_SEEDS
        ]
    if scenario == DEFAULT_SCENARIO:
        defaults = {"policy": "MlpPolicy", "n_timesteps": DEFAULT_PPO_STEPS}
        run = functools.partial(run_training, scenario, "PPO", TRAINING_SEEDS[0], defaults)
        rows["Discrete, default PPO"] = [run]
    return rows


def load_or_run(path: Path, run: Callable[[], Result]) -> Result:
    """Return the result that `path` stores. Unless it exists, call `run` for it first."""
    if not path.exists():
        result = {key: np.asarray(value).tolist() for key, value in run().items()}
        write_atomically(path, json.dumps(result).encode())
        print(f"{path.stem}: {np.mean(result['scores']):.2f}", file=sys.stderr)
    return json.loads(path.read_text())


def format_cell(runs: list[Result]) -> str:
    """Return the mean sum rate, with each training run's and their mean CPU time."""
    means = [np.mean(run["scores"]) for run in runs]
    details = [f"{mean:.2f}" for mean in means] if "seconds" in runs[0] else []
    if details:
        details.append(f"{np.mean([run['seconds'] for run in runs]):.0f} s")
    details += [str(np.round(runs[0]["action"], 2).tolist())] if "action" in runs[0] else []
    details += [runs[0]["name"]] if "name" in runs[0] else []
    return f"{np.mean(means):.2f}" + f" ({', '.join(details)})" * bool(details)


def plot_learning_curve(rows: dict[str, list[Result]], path: Path) -> None:
    """Draw the sum rate of each training episode of default PPO, with the reference rows."""
    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    scale = agents.DiscreteRanking.reward_scale * (load_scenario(DEFAULT_SCENARIO).n_frames or 1)
    (run,) = rows["Discrete, default PPO"]
    steps = np.divide(run["steps"], 1000)
    axes.plot(steps, np.divide(run["returns"], scale), "C0o-", label="PPO with default settings")
    for label, row, style in (
        ("energy-aware", "energy-aware", "k--"),
        ("Best constant action", "Discrete, best constant", "C1:"),
        ("Random actions", "Discrete, random", "C1-."),
    ):
        score = np.mean(rows[row][0]["scores"])
        axes.plot([0, DEFAULT_PPO_STEPS / 1000], [score, score], style, label=label)
    axes.set(xlabel="Training steps (thousands)", ylabel="Sum rate in training (bit/s/Hz)")
    axes.margins(x=0)
    axes.legend(loc="center right", frameon=False)
    figure.savefig(path, dpi=150)


def main(directory: Path, scenarios: Sequence[str]) -> None:
    """Complete the runs of `scenarios`, and print their table."""
    torch.set_num_threads(1)
    directory.mkdir(parents=True, exist_ok=True)
    results: dict[str, dict[str, list[Result]]] = {scenario: {} for scenario in scenarios}
    for index, scenario in itertools.product(range(len(TRAINING_SEEDS)), scenarios):
        for label, runs in list_rows(scenario).items():
            if index < len(runs):
                result = load_or_run(directory / f"{scenario}, {label}, {index}.json", runs[index])
                results[scenario].setdefault(label, []).append(result)
    if DEFAULT_SCENARIO in results:
        plot_learning_curve(results[DEFAULT_SCENARIO], directory / "learning-curve.png")
    cells: dict[str, dict[str, str]] = {}
    for scenario, rows in results.items():
        for label, row_results in rows.items():
            cells.setdefault(label, {})[scenario] = format_cell(row_results)
    print("| Sum rate of |", " | ".join(scenarios), "|\n|---|" + "---|" * len(scenarios))
    for label, row in cells.items():
        print(f"| {label} |", " | ".join(row.get(scenario, "") for scenario in scenarios), "|")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or SCENARIOS)
