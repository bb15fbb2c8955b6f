"""The generated sections of reference.md. Each function returns Markdown."""

import json
import re
import textwrap
from collections.abc import Iterable

import typer.main
from sphinx.ext.autodoc.mock import mock
from sphinx.pycode import ModuleAnalyzer

from swipt_bench.cli.main import app
from swipt_env.scenarios.fields import PER_USER_FIELDS, Fields
from swipt_env.scenarios.presets import PRESETS
from swipt_env.suites.suite_1 import SUITE

# The optional dependencies, which the site is built without.
MOCKED_IMPORTS = [
    "torch",
    "stable_baselines3",
    "sb3_contrib",
    "safetensors.torch",
    "threadpoolctl",
    "pettingzoo",
]
# The headings of the modules whose docstrings define a format or a method.
TOPICS = {
    "swipt_env.scenarios.io": "Scenario files",
    "swipt_env.utils.units": "Values with units",
    "swipt_env.utils.arrays": "Array arguments",
    "swipt_env.scenarios.curves": "Harvester curves",
    "swipt_env.channels.traces": "Channel files",
    "swipt_env.channels.path_loss": "Path loss",
    "swipt_env.scenarios.rooms": "The indoor scenarios",
    "swipt_env.solver": "The solver's method",
    "baselines.paper": "Details of the paper's schedulers",
    "baselines.utility_search": "The utility search",
    "agents.candidates": "The candidate search",
    "agents.legacy": "Legacy policies",
    "swipt_env.utils.digest": "Code digests",
    "swipt_bench.suites.references": "The suites' reference scores",
    "swipt_bench.study.search": "The study's search",
}


def _format_table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    cells = [list(header), ["---" for _ in header], *rows]
    return "\n".join(f"| {' | '.join(cell.replace('|', r'\|') for cell in row)} |" for row in cells)


def _escape_markdown(text: str) -> str:
    return re.sub(r"[*<\[]", r"\\\g<0>", text)


def _get_comments(model: type) -> dict[str, list[str]]:
    """Return the lines of the `#:` comment above each field of `model`."""
    comments = ModuleAnalyzer.for_module(model.__module__).find_attr_docs()
    return {name: lines for (owner, name), lines in comments.items() if owner == model.__name__}


def _format_presets() -> str:
    rows = [(f"`{name}`", preset.summary) for name, preset in PRESETS.items()]
    return _format_table(("Name", "Description"), rows)


def _format_tasks() -> str:
    rows = [(f"`{name}`", task.split, task.summary) for name, task in SUITE.items()]
    return _format_table(("Name", "Split", "Description"), rows)


def _format_fields() -> str:
    comments = _get_comments(Fields)
    entries = []
    for name, field in Fields.model_fields.items():
        sentences = [f"{_escape_markdown(field.description)}."]
        if name in PER_USER_FIELDS:
            sentences.append("It is a per-user field.")
        sentences += comments.get(name, [])
        default = json.dumps(field.default).replace("null", "None")
        entries.append(f"`{name} = {default}`\n: {' '.join(sentences)}")
    return "\n\n".join(entries)


def _format_commands() -> str:
    sections = []
    for name, command in typer.main.get_command(app).commands.items():
        context = typer.Context(command, info_name=f"swipt {name}")
        records = (parameter.get_help_record(context) for parameter in command.params)
        rows = [(f"`{usage}`", _escape_markdown(text)) for usage, text in records]
        table = _format_table(("Argument", "Meaning"), rows)
        sections.append(f"### `swipt {name}`\n\n{textwrap.dedent(command.help)}\n\n{table}")
    return "\n\n".join(sections)


def _format_hyperparameters() -> str:
    with mock(MOCKED_IMPORTS):
        from agents.neural.ppo import PpoConfig
    comments = _get_comments(PpoConfig)
    rows = [(f"`{name}`", f"`{value}`", " ".join(comments[name])) for name, value in PpoConfig()]
    return _format_table(("Name", "Default", "Meaning"), rows)


def _format_topics() -> str:
    return "\n\n".join(
        f"### {heading}\n\n```{{eval-rst}}\n.. automodule:: {module}\n```"
        for module, heading in TOPICS.items()
    )


SECTIONS = {
    "presets": _format_presets,
    "tasks": _format_tasks,
    "fields": _format_fields,
    "commands": _format_commands,
    "hyperparameters": _format_hyperparameters,
    "topics": _format_topics,
}
