"""Options that several subcommands have in common, and the parsers of --policy and --runs."""

import glob
import os
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from swipt_bench.evaluation.benchmark import assign_labels
from swipt_bench.evaluation.policy_specs import split_label
from swipt_bench.evaluation.runner import RunOptions
from swipt_env import SwiptError

POLICY_HELP = (
    "A name such as lb-chs or lb-chs:level=2, a trained directory, my_module:factory or "
    "my_module:factory:V=2, a Stable-Baselines3 model.zip, or an RL Zoo run directory. "
    "Factories, models and RL Zoo runs execute code."
)
SCENARIO_HELP = "A name, a .toml or .json file, or my_module:function that returns an environment."

Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="FIELD=VALUE", help="Override a scenario field. Repeatable."),
]
Policies = Annotated[
    list[str] | None,
    typer.Option("--policy", help=f"{POLICY_HELP} LABEL=POLICY sets its label. Repeatable."),
]
Runs = Annotated[
    list[str] | None,
    typer.Option(
        metavar="LABEL=DIRECTORIES",
        help="Trained directories that are independent runs of one method: ppo=a,b or "
        "'ppo=runs/*'. Repeatable.",
    ),
]
Networks = Annotated[
    list[str] | None,
    typer.Option(
        "--network",
        metavar="FILE.py:CLASS",
        help="A custom network, for the directories that were trained with it. Repeatable.",
    ),
]
Lookahead = Annotated[
    int | None,
    typer.Option(help="For trained directories: the number of proposed actions to evaluate."),
]
OutputDirectory = Annotated[
    Path | None,
    typer.Option(help="Output directory. Its finished episodes are reused. Default: in results/."),
]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Number of processes. Default: one per core.")
]
DaskScheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask cluster.")
]
Fresh = Annotated[bool, typer.Option("--fresh", help="Rerun every episode, and reuse none.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Also reuse the episodes that involve custom code.")
]


def get_command_line(context: typer.Context) -> str:
    """Return the command line of this invocation, quoted for a shell."""
    return shlex.join(["swipt", *context.obj])


def make_run_options(context: typer.Context) -> RunOptions:
    """Collect the command's parameters `workers`, `scheduler`, `fresh`, `resume` and `out`."""
    names = context.params.keys() & {"workers", "scheduler", "fresh", "resume", "out"}
    return RunOptions(
        progress=True,
        command=get_command_line(context),
        default_prefix=context.info_name,
        **{name: context.params[name] for name in names},
    )


def parse_policies(policies: list[str] | None, runs: list[str] | None) -> dict[str, Any]:
    """Map each label to its policy.

    Args:
        policies: The values of --policy. Each gives one policy specification.
        runs: The values of --runs. Each gives a list of paths.

    Raises:
        SwiptError: If a label is repeated, or a pattern in `runs` matches nothing.
    """
    policies_by_label = assign_labels("policy", policies or [])
    for text in runs or []:
        label, patterns = split_label(text, _find_runs)
        if patterns == text:
            raise SwiptError(
                f"--runs must be label=directory,directory or 'label=runs/*', got {text!r}."
            )
        if label in policies_by_label:
            raise SwiptError(f"--runs: {label!r} already names a policy.")
        policies_by_label[label] = _find_runs(patterns)
        if not policies_by_label[label]:
            raise SwiptError(
                f"--runs: no directory or .zip file matches {patterns!r}, or an item of that list."
            )
    return policies_by_label


def _find_runs(patterns: str) -> list[str]:
    """Return the directories and .zip files that match, or [] unless every pattern matches one."""
    path = os.path.expanduser(patterns.strip())
    matches = [path] if os.path.exists(path) else sorted(glob.glob(path))
    if not matches and "," in patterns:
        parts = [_find_runs(pattern) for pattern in patterns.split(",")]
        return [run for part in parts for run in part] if all(parts) else []
    return [match for match in matches if os.path.isdir(match) or match.lower().endswith(".zip")]
