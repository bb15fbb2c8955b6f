"""The subcommands for the user's own experiments. Each docstring is a subcommand's help text."""

from pathlib import Path
from typing import Annotated

import typer

from swipt_bench import Results, load_results, merge
from swipt_bench.cli.arguments import (
    POLICY_HELP,
    SCENARIO_HELP,
    DaskScheduler,
    Fresh,
    Lookahead,
    Networks,
    OutputDirectory,
    Overrides,
    Policies,
    Resume,
    Runs,
    Workers,
    make_run_options,
    parse_policies,
)
from swipt_bench.cli.overrides import import_networks, parse_overrides, parse_sweeps
from swipt_bench.evaluation.benchmark import COMMAND_POLICIES, COMMAND_SCENARIOS, run_benchmark
from swipt_bench.evaluation.planning import MAX_EPISODES, MAX_FRAMES
from swipt_bench.evaluation.policy_specs import split_label
from swipt_bench.reporting.filenames import list_sweep_figures
from swipt_bench.reporting.tables import print_benchmark_tables, print_output
from swipt_env.experiment.env_factory import load_env_source
from swipt_env.experiment.run_directory import lock_directory
from swipt_env.utils.errors import SwiptError, validate_int


def compare_policies(
    context: typer.Context,
    scenario: Annotated[list[str] | None, typer.Option(help=f"{SCENARIO_HELP} Repeatable.")] = None,
    policies: Policies = None,
    runs: Runs = None,
    networks: Networks = None,
    lookahead: Lookahead = None,
    seeds: Annotated[int, typer.Option(min=1, help="Episodes per policy and scenario.")] = 5,
    first_seed: Annotated[int, typer.Option(min=0, help="The seed of the first episode.")] = 0,
    overrides: Overrides = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FIELD=[VALUES]",
            help="Sweep a field, as in 'n_tx=[4,8,16]', an option of every policy that has it, as "
            "in 'policy.V=[1,10]', or an option or a field of one policy, as in 'LABEL.V=[1,10]'. "
            "Repeatable.",
        ),
    ] = None,
    grid: Annotated[
        bool, typer.Option("--grid", help="Run the Cartesian product of the --vary options.")
    ] = False,
    against: Annotated[
        str | None,
        typer.Option(
            metavar="SCORE",
            help="Also plot each sweep's objective against this score, such as harvested.",
        ),
    ] = None,
    out: OutputDirectory = None,
    workers: Workers = None,
    scheduler: DaskScheduler = None,
    fresh: Fresh = False,
    resume: Resume = False,
) -> None:
    """Compare policies on the same channel realisations.

    --set 'LABEL.precoder=rzf' overrides a field for one policy, on the same channels as the others.
    """
    if against is not None and not vary:
        raise SwiptError("--against plots a curve along a sweep, so it needs a --vary.")
    policies_by_label = parse_policies(policies or ([] if runs else [*COMMAND_POLICIES]), runs)
    results = run_benchmark(
        scenario or COMMAND_SCENARIOS,
        policies_by_label,
        range(first_seed, first_seed + validate_int("--seeds", seeds, 1, MAX_EPISODES)),
        parse_overrides(overrides, policies_by_label),
        parse_sweeps(vary, policies_by_label),
        grid,
        import_networks(networks),
        lookahead,
        make_run_options(context),
        against,
    )
    print_benchmark_tables(results)
    for stem, *_ in list_sweep_figures(results.settings["varied"]):
        print_output(f"Figure: {results.folder}/{stem}.pdf")
    finish_command(results)


def rebuild_report(
    directory: Annotated[Path, typer.Argument(help="The output of swipt benchmark or merge.")],
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            metavar="[LABEL=]NAME",
            help="Select a stored policy, in this order. LABEL renames it, and may contain "
            "mathematics, as in '$V=1$'. Repeatable. Default: all.",
        ),
    ] = None,
    scores: Annotated[
        list[str] | None,
        typer.Option(
            "--score",
            help="Select a score for the columns and the figures, in this order, such as "
            "energy_outage. Repeatable.",
        ),
    ] = None,
) -> None:
    """Rebuild tables and figures from stored episodes.

    It simulates nothing, imports no code of yours, and changes no episode or setting.
    """
    from swipt_bench.reporting import html  # loads matplotlib

    results = load_results(directory)
    if policies:
        names = [split_label(text, results.methods.__contains__) for text in policies]
        if len(dict(names)) < len(names):
            raise SwiptError(f"Each --policy needs a unique label, got {policies}.")
        results = results.select_policies(dict(names))
    if any((directory / name).exists() for name in ("suite.csv", "claims.csv")):
        raise SwiptError(f"{directory} is from swipt suite or reproduce, which write its report.")
    scores = scores or []
    with lock_directory(directory, "settings.json"):
        html.write_benchmark_report(directory, results, scores)
    print_benchmark_tables(results, scores)
    print_output(f"Report: {directory / 'report.html'}")


def merge_results(
    directories: Annotated[list[Path], typer.Argument(help="Outputs of swipt benchmark.")],
    output_directory: Annotated[Path, typer.Option("--out", help="Output directory.")],
) -> None:
    """Merge the results of several jobs.

    They may differ in their seeds, policies, scenarios or swept values.
    """
    results = merge(directories, output_directory)
    print_benchmark_tables(results)
    finish_command(results)


def record_animation(
    policy: Annotated[str, typer.Option(help=POLICY_HELP)] = "lb-chs",
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP)] = "calibrated",
    overrides: Overrides = None,
    networks: Networks = None,
    seed: Annotated[int, typer.Option(min=0, help="The episode's seed.")] = 0,
    frames: Annotated[int, typer.Option(min=1, max=5000, help="Number of images.")] = 60,
    every: Annotated[int, typer.Option(min=1, help="Simulated frames per image.")] = 1,
    fps: Annotated[float, typer.Option(min=0.1, max=50, help="Images per second.")] = 3.0,
    path: Annotated[Path, typer.Option("--out", help="A new GIF file.")] = Path("swipt.gif"),
) -> None:
    """Render an episode of a policy as a GIF."""
    from swipt_bench.evaluation.animation import save_gif

    validate_int("--frames times --every", frames * every, 1, MAX_FRAMES)
    env_source = load_env_source(scenario, **parse_overrides(overrides))
    save_gif(path, env_source, policy, seed, frames, every, fps, import_networks(networks))
    print_output(f"Saved {path}")


def finish_command(results: Results) -> None:
    """Print the report's path, and exit with status 1 if a policy failed."""
    print_output(
        f"Reused {results.reused} of {len(results.settings['episodes'])} episodes.",
        f"Report: {results.folder}/report.html",
    )
    if results.failures:
        raise typer.Exit(1)
