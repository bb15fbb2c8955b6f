"""The docs' code blocks run, in order, with smaller budgets.

A Python block must print what the `output` block after it shows. The code blocks of the last
release's docs must keep running too.
"""

import contextlib
import importlib.util
import io
import re
import shlex
import shutil
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
import typer.main

import swipt_bench
from swipt_bench.cli.main import app

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
RELEASED_PAGES = sorted(ROOT.glob("tests/stored/release-*/docs/*.md"))
BLOCK_PATTERN = re.compile(
    r"(?:<!-- needs: (\w+) -->\n)?```(python|toml|sh)\n(.*?)```(?:\s+```output\n(.*?)```)?",
    re.DOTALL,
)
SMALL_BUDGET_OPTIONS = {
    "benchmark": ["--seeds", 1, "--set", "n_frames=5", "--workers", 1],
    "train": ["--steps", 1, "--set", "n_frames=5", "--option", "n_envs=2", "--option", "n_steps=4"],
    "watch": ["--frames", 2],
    "scenarios": [],
    "inspect": [],
    "merge": [],
    "report": [],
    "suite": ["--quick", "--workers", 1],
    "suite-references": ["--quick", "--workers", 1],
}


def is_slow_command(arguments):
    """Such a command is only parsed here. Other tests run it."""
    if arguments[0] == "train":
        return not {"suite-1", "suite-2", "--imitate"}.isdisjoint(arguments)
    if arguments[0] == "suite":
        return "suite-2" in arguments and "--runs" in arguments
    return arguments[0] in ("reproduce", "search", "speed")


@pytest.fixture
def prepare_page(page, run_swipt, request, monkeypatch, tmp_path):
    """Create the files that `page` names, shorten its benchmarks, and unload its modules."""
    benchmark = swipt_bench.benchmark

    def run_short_benchmark(*arguments, overrides=None, **keywords):
        return benchmark(*arguments, overrides={**(overrides or {}), "n_frames": 5}, **keywords)

    monkeypatch.setattr(swipt_bench, "benchmark", run_short_benchmark)
    if page.name in ("suite.md", "suites.md"):
        request.getfixturevalue("tiny_suite")
        Path("my_module.py").write_text(
            "import baselines\ndef factory(env): return baselines.make('lb-dhs', env)\n"
        )
        shutil.copytree(ROOT / "agents/weights/learned", "runs/mine-0")
    yield
    for path in tmp_path.glob("*.py"):  # another page may have a module of the same name
        sys.modules.pop(path.stem, None)


def select_pages():
    """Return the pages with code. A released page is omitted if a current one has its code."""
    pages_by_code = {}
    for page in (*PAGES, *RELEASED_PAGES):
        if blocks := BLOCK_PATTERN.findall(page.read_text()):
            pages_by_code.setdefault(tuple(block[:3] for block in blocks), page)
    return list(pages_by_code.values())


@pytest.mark.parametrize("page", select_pages(), ids=lambda page: str(page.relative_to(ROOT)))
def test_code_blocks_run(page, run_swipt, prepare_page):
    namespace = {}
    for required_module, language, code, expected_output in BLOCK_PATTERN.findall(page.read_text()):
        if required_module and not importlib.util.find_spec(required_module):
            compile(code, page.name, "exec")
            if page in RELEASED_PAGES:  # their later blocks read this one's files
                break
            continue
        if file := re.match(r"# (\S+\.(py|toml))\n", code):
            Path(file[1]).write_text(code)
        elif language == "python":
            code = code.replace(").learn(200_000)", ", n_steps=64).learn(64)")
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, page.name, "exec"), namespace)
            if expected_output:
                assert printed.getvalue().split() == expected_output.split()
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line.replace("python train.py", "swipt train"), True)
            if program == "swipt" and is_slow_command(arguments):
                typer.main.get_command(app).commands[arguments[0]].make_context(
                    arguments[0], arguments[1:]
                )
            elif program == "swipt":
                status, _, errors = run_swipt(*arguments, *SMALL_BUDGET_OPTIONS[arguments[0]])
                assert status == 0, errors


def list_anchors(page):
    headings = re.findall(r"^#+ (.+)", BLOCK_PATTERN.sub("", page.read_text()), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    broken_links = []
    for link in re.findall(r"\]\((?!http)([^)]+)", BLOCK_PATTERN.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in list_anchors(target)):
            broken_links.append(link)
    assert broken_links == []


def test_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [p.name for p in PAGES if p.parent != ROOT and f"(docs/{p.name})" not in readme] == []


def test_the_manual_is_within_its_size_limits():
    assert len(PAGES) <= 16
    assert sum(len(page.read_text().split()) for page in PAGES) <= 25_000


def is_stdout(output):
    return output.get("name") == "stdout"  # on a slow machine, stderr has an estimate of the time


def summarize_outputs(notebook):
    """Return each cell's output without numbers and whitespace, and its image count."""
    return [
        (
            re.sub(r"[-\d.\s]", "", "".join(o.text for o in cell.outputs if is_stdout(o))),
            sum("image/png" in output.get("data", ()) for output in cell.outputs),
        )
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


def test_tutorial_runs_in_jupyter_and_matches_its_stored_outputs(tmp_path):
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
    stored = summarize_outputs(notebook)
    assert sum(image_count for _, image_count in stored) == 3
    for cell in notebook.cells:
        cell.source = re.sub(r"(FRAMES, STEPS, RUNS, SEEDS =).*", r"\1 8, 1, 2, 2", cell.source)
        cell.source = cell.source.replace("=STEPS", "=STEPS, options={'n_envs': 2, 'n_steps': 4}")
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    assert summarize_outputs(notebook) == stored
