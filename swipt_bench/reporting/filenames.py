"""The names of the files beside a benchmark's report."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

_CHART_PATTERNS = ("objective", "sum-rate", "charge", "rate-cdf", "score-*")


def list_report_files(scenarios: Iterable[str], sweeps: dict[str, Any]) -> tuple[str, ...]:
    """List glob patterns for the unvaried `scenarios`, and the settings' "varied" `sweeps`."""
    stems = make_scenario_stems(scenarios).values()
    sweep_stems = [stem for stem, *_ in list_sweep_figures(sweeps)]
    return (
        *("summary.csv", "users.csv", "table.md", "table.tex"),
        *(f"{stem}.{suffix}" for stem in sweep_stems for suffix in ("csv", "pdf", "png")),
        *(f"{stem}-{chart}.pdf" for stem in stems for chart in _CHART_PATTERNS),
    )


def list_sweep_figures(sweeps: dict[str, Any]) -> Iterator[tuple[str, str, str | None]]:
    """Yield each sweep figure's file stem, its varied field, and any score for its x axis."""
    for index, (name, spec) in enumerate(sweeps.items(), 1):
        stem = make_file_stem(name, index)
        yield f"vary-{stem}", name, None
        if "against" in spec:
            yield f"against-{stem}", name, spec["against"]


def make_file_stem(name: str, index: int) -> str:
    """Return `name` if it is a portable file name, and otherwise `index`."""
    return name if re.fullmatch(r"[\w.-]{1,100}", name, re.ASCII) else str(index)


def make_scenario_stems(scenarios: Iterable[str]) -> dict[str, str]:
    """Map each of `scenarios` to a unique file stem that is valid on every file system."""
    stems = {name: re.sub(r"[^a-z0-9]+", "-", name.lower())[-60:].strip("-") for name in scenarios}
    counts = Counter(["", *stems.values()])  # an empty stem counts as a duplicate
    return {
        name: f"figures/{stem}" if counts[stem] == 1 else f"figures/{stem}_{index}"
        for index, (name, stem) in enumerate(stems.items(), 1)
    }
