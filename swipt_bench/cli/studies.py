"""The subcommands that run fixed experiments. Each docstring is a subcommand's help text."""

from pathlib import Path
from typing import Annotated

import typer

from swipt_bench.cli.arguments import (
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
from swipt_bench.cli.evaluate import finish_command
from swipt_bench.cli.overrides import import_networks, parse_overrides
from swipt_bench.evaluation.planning import MAX_FRAMES
from swipt_bench.reporting.tables import print_output
from swipt_bench.suites import tables as suite_tables
from swipt_bench.suites.references import make_references
from swipt_bench.suites.run import run_suite
from swipt_bench.suites.tasks import SuiteConfig
from swipt_env.utils.errors import SwiptError

_DEFAULT_SUITE_2_POLICIES = ["learned", "energy-aware", "max-weight", "lb-dhs:admit=feasible"]
SuiteName = Annotated[str, typer.Option(help="suite-1 or suite-2.")]
QuickSuite = Annotated[
    bool, typer.Option("--quick", help="Run every task at a fifth of its length, on two seeds.")
]


def score_suite(
    context: typer.Context,
    policies: Policies = None,
    runs: Runs = None,
    networks: Networks = None,
    lookahead: Lookahead = None,
    name: SuiteName = "suite-1",
    quick: QuickSuite = False,
    split: Annotated[str | None, typer.Option(help="Run one split: train or held-out.")] = None,
    out: OutputDirectory = None,
    workers: Workers = None,
    scheduler: DaskScheduler = None,
    fresh: Fresh = False,
    resume: Resume = False,
) -> None:
    """Score policies on a suite's fixed tasks. suite-2 defaults to four built-in schedulers."""
    policies_by_label = parse_policies(policies, runs)
    if not policies_by_label and name == "suite-1":
        raise SwiptError("Name a policy, such as --policy energy-aware.")
    scores = run_suite(
        policies_by_label or _DEFAULT_SUITE_2_POLICIES,
        SuiteConfig(name, quick),
        split,
        import_networks(networks),
        lookahead,
        make_run_options(context),
    )
    print_output(
        suite_tables.make_task_table(scores), *suite_tables.make_probability_tables(scores)
    )
    print_output(suite_tables.make_summary_table(scores), "", suite_tables.LEGEND)
    finish_command(scores.results)


def recompute_references(
    context: typer.Context,
    name: SuiteName = "suite-1",
    quick: QuickSuite = False,
    directory: Annotated[Path, typer.Option("--out", help="Output directory.")] = Path(
        "results/references"
    ),
    workers: Workers = None,
    scheduler: DaskScheduler = None,
    fresh: Fresh = False,
) -> None:
    """Recompute the suite's reference scores. The packaged references are not modified."""
    config = SuiteConfig(name, quick)
    references, failures = make_references(config, directory, make_run_options(context))
    table = suite_tables.make_reference_table(config, references, failures)
    print_output(table, f"Saved {directory / config.name}.json")
    if failures:
        raise typer.Exit(1)


def reproduce_paper(
    context: typer.Context,
    quick: Annotated[bool, typer.Option("--quick", help="Use one seed instead of ten.")] = False,
    overrides: Overrides = None,
    out: OutputDirectory = None,
    workers: Workers = None,
    scheduler: DaskScheduler = None,
    fresh: Fresh = False,
    resume: Resume = False,
) -> None:
    """Run the paper's experiments and test its claims."""
    from swipt_bench.study import design, run

    seed_count = 1 if quick else design.SEED_COUNT
    results, tables = run.run_study(
        seed_count, parse_overrides(overrides), make_run_options(context)
    )
    print_output(*tables)
    finish_command(results)


def search_paper_variants(
    path: Annotated[Path, typer.Option("--out", help="A new JSON file.")] = Path("findings.json"),
    frames: Annotated[int, typer.Option(min=1, max=MAX_FRAMES, help="Frames per episode.")] = 1500,
) -> None:
    """Search for the variant of the paper's model that best satisfies its claims."""
    from swipt_bench.study.search import run_search

    print_output(run_search(path, frames, report_progress=print_output), f"Findings: {path}")


def measure_speed(
    quick: Annotated[bool, typer.Option("--quick", help="Skip the large system.")] = False,
    section: Annotated[
        list[str] | None,
        typer.Option(
            help="solver, steps, wrappers, vectors, schedulers, training, commands or studies. "
            "Repeatable. Default: all but studies."
        ),
    ] = None,
) -> None:
    """Time each interface on a small and a large system, also as a multiple of a plain step."""
    from swipt_bench.speed.measurements import generate_speed_tables

    for table in generate_speed_tables(quick, section or ()):
        print_output(table)
