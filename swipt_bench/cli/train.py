"""`swipt train`: a training run, followed by its validation report."""

import re
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.progress import Progress

import agents
import baselines
from agents.seeds import VALIDATION_SEEDS
from agents.storage import CHECKPOINT_FILENAME
from swipt_bench.cli.arguments import SCENARIO_HELP, Overrides, get_command_line
from swipt_bench.cli.overrides import import_callable, parse_overrides, parse_training_options
from swipt_bench.evaluation.benchmark import benchmark
from swipt_bench.reporting.tables import Table, make_scenario_table, print_output
from swipt_bench.results.storage import write_csv
from swipt_env import SwiptError
from swipt_env.experiment.env_factory import load_env_source
from swipt_env.experiment.run_directory import lock_directory

if TYPE_CHECKING:
    from agents.training.trainer import TrainingResult

_BASELINES = ("uniform", "random", "lb-dhs", "lb-chs", "energy-aware")


def _write_training_report(
    directory: Path, runs: list[TrainingResult], workers: int, network: type | None
) -> Table:
    """Write the learning curves and comparison.csv, which both use the validation seeds.

    Args:
        directory: The output directory.
        runs: The independent runs of one method.
        workers: The number of processes for the comparison.
        network: The class of the runs' custom network, if any.

    Returns:
        The comparison with the baselines.
    """
    from agents.training.config import load_config
    from agents.training.scenario_sampler import ScenarioSampler
    from agents.training.validation import Validator
    from swipt_bench.reporting.training import save_learning_curve

    first_run = runs[0]
    paths = {
        "this run" if run.directory == directory else run.directory.name: run.directory
        for run in runs
    }
    configs = {name: load_config(path) for name, path in paths.items()}
    heading = next(iter(configs.values())).objective.heading
    reference_scores = {"energy-aware": 100.0}
    if not first_run.is_mixed:
        validator = Validator(ScenarioSampler([first_run.env_source], randomize=False))
        reference_scores = {name: validator(partial(baselines.make, name)) for name in _BASELINES}
    with lock_directory(first_run.directory, CHECKPOINT_FILENAME):
        save_learning_curve(directory, configs, reference_scores)
        if first_run.is_mixed or first_run.scenario.n_frames is None:  # `benchmark` rejects both
            scores = reference_scores | {
                name: config.best_score for name, config in configs.items()
            }
            rows = [{"policy": name, "score": score} for name, score in scores.items()]
            cells = [[name, f"{score:.2f}"] for name, score in scores.items()]
            table = Table("validation", ["Policy", heading], cells)
        else:
            policies = {name: name for name in _BASELINES}
            policies |= {name: str(path.resolve()) for name, path in paths.items()}
            results = benchmark(
                {"validation": first_run.env_source},
                policies,
                VALIDATION_SEEDS,
                workers=workers,
                network=network,
            )
            rows = results.summary()
            table = make_scenario_table(results, "validation")
        write_csv(directory / "comparison.csv", rows)
    initial_scores = ", ".join(f"{run.history[0][1]:.4g}" for run in runs)
    table.notes.append(f"{heading} at the start of {', '.join(paths)}: {initial_scores}.")
    table.notes.append(
        "These seeds selected the best policy. For an unbiased score, use swipt benchmark."
    )
    return table


def train_scheduler(
    context: typer.Context,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            help=f"{SCENARIO_HELP} Repeatable. suite-1 samples scenarios around its training "
            "tasks, and suite-2 trains on each task separately. Default: calibrated."
        ),
    ] = None,
    overrides: Overrides = None,
    algorithm: Annotated[
        str | None, typer.Option(help="neural (the default) or candidates.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(help="Total environment steps. Default: 300000; for candidates, 1000000."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The training seed. Default: 0.")] = None,
    runs: Annotated[
        int | None, typer.Option(help="Number of seeds to train, each in a directory seed-N.")
    ] = None,
    threads: Annotated[int, typer.Option(min=1, help="Cores for parallel runs.")] = 1,
    directory: Annotated[
        Path | None, typer.Option("--out", help="Output directory. Default: in runs/.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the run in the output directory.")
    ] = False,
    start: Annotated[
        str | None,
        typer.Option(
            "--from", help="A policy to fine-tune: neural, learned or a trained directory."
        ),
    ] = None,
    imitate: Annotated[
        int | None,
        typer.Option(help="For neural: initial steps of imitation of the learned policy."),
    ] = None,
    network: Annotated[
        str | None, typer.Option(metavar="FILE.py:CLASS", help="A subclass of agents.Network.")
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="A PPO hyperparameter, n_envs, or a keyword of the network. Repeatable.",
        ),
    ] = None,
    device: Annotated[
        str,
        typer.Option(
            help="For neural: the torch device of the network, such as cuda, or auto. Only a large "
            "custom network gains from a GPU. A run may resume on another device."
        ),
    ] = "cpu",
) -> None:
    """Train a scheduler."""
    names = scenario or ["calibrated"]
    fields = parse_overrides(overrides)
    suites = [name for name in names if name in ("suite-1", "suite-2")]
    if suites and fields:
        raise SwiptError(f"--set: {suites[0]} has fixed scenarios, so it accepts no overrides.")
    env_sources = [name if name in suites else load_env_source(name, **fields) for name in names]
    run_training = agents.train  # reports a missing extra before the network imports torch

    network_class = import_callable("network", network) if network else None
    method_name = "tuned" if start else network.rpartition(":")[2] if network else algorithm
    stem = "+".join(
        re.sub(r"(\.py)?:", "-", Path(name).name) if ":" in name else Path(name).stem
        for name in names
    )
    default_directory = Path("runs", f"{stem}-{method_name or 'neural'}-{seed or 0}")
    directory = (directory or default_directory).expanduser()
    with Progress(console=Console(stderr=True), transient=True) as progress_bar:
        task = progress_bar.add_task("Starting", total=None)

        def update_progress(step: int, total_steps: int, best_score: float) -> None:
            progress_bar.update(
                task, completed=step, total=total_steps, description=f"Best score {best_score:.4g}"
            )

        result = run_training(
            directory,
            env_sources if scenario or fields else None,
            algorithm=algorithm,
            steps=steps,
            seed=seed,
            threads=threads,
            resume=resume,
            command=get_command_line(context),
            on_progress=update_progress,
            start=start,
            imitate=imitate,
            runs=runs,
            network=network_class,
            options=parse_training_options(option),
            device=device,
        )
    results = result if isinstance(result, list) else [result]
    if not all(run.finished for run in results):
        command = get_command_line(context) + ("" if resume else " --resume")
        print_output(f"Stopped at step {sum(run.steps for run in results):,}. To resume: {command}")
        raise typer.Exit(130)
    for method_directory, method_runs in groupby(  # suite-2 has one directory for each task
        results, lambda run: directory if run.directory == directory else run.directory.parent
    ):
        table = _write_training_report(method_directory, [*method_runs], threads, network_class)
        print_output(table, f"Policy and learning curve: {method_directory}")
