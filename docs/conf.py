"""Sphinx settings for `make docs`. The site needs no network: mathematics becomes MathML."""

import json
import re
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import swipt_env

sys.path.insert(0, str(Path(__file__).parent))
import reference

project, release = "swipt-env", swipt_env.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["*.md", "docs/*.md", "examples/*.ipynb"]
root_doc, source_suffix = "README", {".ipynb": "markdown"}
myst_heading_anchors, myst_fence_as_directive = 3, ["math"]
myst_enable_extensions = ["deflist", "html_image"]
default_role, autodoc_member_order, autodoc_typehints = "code", "bysource", "none"
autodoc_inherit_docstrings, napoleon_use_ivar, toc_object_entries_show_parents = False, True, "hide"
autodoc_mock_imports = reference.MOCKED_IMPORTS
napoleon_attr_annotations = False
html_theme, html_title, html_math_renderer = "furo", "swipt-env", "mathml"
html_static_path, html_css_files = ["site.css"], ["site.css"]
smartquotes = False  # it would turn the "--" of an option into a dash
html_show_copyright = html_show_sourcelink = False

_CONTENTS = {
    "Guides": "environment benchmarks training ../examples/tutorial",
    "The system": "model scenarios channels schedulers extending",
    "Measurements": "experiments suites results study",
    "The package": "reference ../CHANGELOG ../CONTRIBUTING",
}


def _add_contents(app: Any, name: str, source: list[str]) -> None:
    """The sidebar's contents are added here, so that the README stays plain Markdown."""
    for caption, pages in _CONTENTS.items() if name == root_doc else ():
        listed = "\n".join(f"docs/{page}" for page in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}\n```\n"


def _read_notebook(app: Any, name: str, source: list[str]) -> None:
    """A notebook becomes Markdown, with its stored outputs."""
    if not name.startswith("examples/"):
        return
    parts = []
    for cell in json.loads(source[0])["cells"]:
        text = "".join(cell["source"])
        parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
        for output in cell.get("outputs", ()):
            if "text" in output:
                parts.append(f"```text\n{''.join(output['text'])}```")
            else:
                png = output["data"]["image/png"].strip()
                parts.append(f"![The figure that this code draws](data:image/png;base64,{png})")
    source[0] = "\n\n".join(parts)


def _generate_reference(app: Any, name: str, source: list[str]) -> None:
    source[0] = re.sub(
        r"<!-- generated: (\w+) -->", lambda match: reference.SECTIONS[match[1]](), source[0]
    )


def _link_to_reference(app: Any, name: str, source: list[str]) -> None:
    """A link to a source file leads to the reference's entry for that name or that module."""

    def replace_link(match: re.Match[str]) -> str:
        text, path = match.groups()
        module = path.removesuffix("/__init__").replace("/", ".")
        if module in reference.TOPICS:
            return f"[{text}](#{module})"
        package = (
            "swipt_env.wrappers"
            if path.startswith("swipt_env/wrappers")
            else module.partition(".")[0]
        )
        return f"[{text}](#{package}.{text.strip('`')})"

    pattern = r"\[([^][]+)\]\(\.\./((?!examples/|scripts/)[\w/]+)\.py\)"
    source[0] = re.sub(pattern, replace_link, source[0])


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def _write_math(writer: Any, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    latex = node.astext().replace("{aligned}", "{align*}")  # the converter knows only this one
    writer.body.append(f'<div style="overflow-x: auto">{convert(latex, display=display)}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    """Sphinx calls this."""
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
    app.connect("source-read", _add_contents)
    app.connect("source-read", _read_notebook)
    app.connect("source-read", _generate_reference)
    app.connect("source-read", _link_to_reference)
    app.connect("build-finished", _add_index)
