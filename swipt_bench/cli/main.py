"""The entry point of the `swipt` command, and its table of subcommands."""

import codecs
import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from swipt_bench.cli import evaluate, inspect, studies, train
from swipt_bench.results.text import escape_unprintable, substitute_ascii
from swipt_env import SwiptError, __version__
from swipt_env.utils.errors import format_exception

# Each maps a subcommand's name to its function, in the order of `swipt --help`.
EVERYDAY_COMMANDS: dict[str, Callable[..., None]] = {
    "benchmark": evaluate.compare_policies,
    "report": evaluate.rebuild_report,
    "train": train.train_scheduler,
    "suite": studies.score_suite,
    "scenarios": inspect.print_scenarios,
    "inspect": inspect.inspect_channel_file,
    "watch": evaluate.record_animation,
    "merge": evaluate.merge_results,
    "reproduce": studies.reproduce_paper,
}
MAINTAINER_COMMANDS: dict[str, Callable[..., None]] = {
    "speed": studies.measure_speed,
    "suite-references": studies.recompute_references,
    "search": studies.search_paper_variants,
}
# `typer.main.get_command(app).commands` has the parser of every subcommand.
app = typer.Typer(
    help="Benchmark, train and render schedulers for multiuser MIMO with wireless power transfer.",
    epilog=f"Commands for maintainers, each with a --help: {', '.join(MAINTAINER_COMMANDS)}.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name, _function in (EVERYDAY_COMMANDS | MAINTAINER_COMMANDS).items():
    app.command(_name, hidden=_name in MAINTAINER_COMMANDS)(_function)


@app.callback(invoke_without_command=True)
def _print_version(
    version: Annotated[bool, typer.Option("--version", help="Print version.")] = False,
) -> None:
    if version:
        print(f"swipt-env {__version__}")
        raise typer.Exit


codecs.register_error("swipt", substitute_ascii)


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and exit. Invalid input gives a one-line error and exit status 2.

    Args:
        arguments: The command line without the program's name. Defaults to `sys.argv[1:]`.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):  # a log's encoding may lack µ or ±
        sys.stdout.reconfigure(errors="swipt")
    # Figures need no backend, and a notebook exports one that this interpreter may lack.
    os.environ.pop("MPLBACKEND", None)
    try:
        app(arguments, prog_name="swipt", obj=arguments)  # raises SystemExit
    except SwiptError as error:
        message = str(error)
    except Exception as error:
        if not hasattr(error, "__notes__"):  # the note names the user's scenario that raised it
            raise
        message = format_exception(error)
    print(f"Error: {escape_unprintable(message)}", file=sys.stderr)
    sys.exit(2)
