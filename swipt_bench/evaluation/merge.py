"""`merge`: combining the results directories of several jobs."""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from swipt_bench.evaluation.episode import episodes_match
from swipt_bench.evaluation.runner import remove_invalid_upper_bounds, write_results
from swipt_bench.results.metrics import Episode
from swipt_bench.results.results import Results, load_results
from swipt_bench.results.storage import load_readable_episodes, save_episode
from swipt_env import SwiptError
from swipt_env.experiment.run_directory import lock_directory
from swipt_env.utils.digest import settings_match
from swipt_env.utils.io import wrap_read_errors

Directory = str | os.PathLike[str]
Settings = dict[str, Any]


def merge(folders: Iterable[Directory], out: Directory | None = None) -> Results:
    """Combine the episodes of several benchmarks, as if one benchmark had run them all.

    The directories may differ in seeds, policies, scenarios and varied values. An episode that
    several hold counts once. A policy that lacks a seed on a scenario is listed as failed.

    Args:
        folders: Results directories, finished or not. They are not modified.
        out: A directory for the combined results and their report. A benchmark can continue in it.

    Raises:
        SwiptError: If one name denotes different scenarios, code or weights.
    """
    paths = [*map(Path, [folders] if isinstance(folders, str | os.PathLike) else folders)]
    if not paths:
        raise SwiptError("merge needs at least one results directory.")
    settings: Settings = defaultdict(dict, seeds=[], failures=[], command=[])
    episodes_by_id: dict[Any, Episode] = {}
    for path in paths:
        part = load_results(path)
        with wrap_read_errors(path / "settings.json"):
            _add_settings(settings, part.settings, path)
        for episode in part.episodes:
            if not episodes_match(episodes_by_id.setdefault(episode.id, episode), episode):
                cause = "another result for {1!r} on {0!r}, seed {2}".format(*episode.id)
                raise _make_conflict_error(path, cause)

    seeds = sorted(set(settings["seeds"]))
    errors = {(item["scenario"], item["policy"]): item["error"] for item in settings["failures"]}
    failures = []
    episodes: list[Episode] = []  # in the order of a single benchmark
    for scenario, policy in itertools.product(settings["scenarios"], settings["policies"]):
        found = {seed: episodes_by_id.get((scenario, policy, seed)) for seed in seeds}
        episodes += filter(None, found.values())
        missing = [seed for seed in seeds if not found[seed]]
        if missing and scenario in settings["policies"][policy]:
            error = f"no directory has {len(missing)} of its seeds, from seed {missing[0]}."
            error = errors.get((scenario, policy), error)
            failures.append({"scenario": scenario, "policy": policy, "error": error})
    settings = {
        **settings,
        "seeds": seeds,
        "failures": failures,
        "command": "\n".join(dict.fromkeys(settings["command"])) or None,
        "episodes": [episode.key for episode in episodes],
        "reused": len(episodes),
    }
    results = Results(settings, episodes, None if out is None else Path(out))
    remove_invalid_upper_bounds(results)
    settings["notes"] = {name: [*dict.fromkeys(notes)] for name, notes in settings["notes"].items()}
    if results.folder:
        _write_merged(results.folder, results)
    return results


def _make_conflict_error(path: Path, cause: str) -> SwiptError:
    return SwiptError(f"{path} cannot be merged with the directories before it: it has {cause}.")


def _add_settings(merged: Settings, settings: Settings, path: Path) -> None:
    """Add the settings of the directory `path` to `merged`. Lists may gain duplicates."""

    def add_entries(target: Settings, entries: Settings, cause: str) -> None:
        for name, value in entries.items():
            if not settings_match(target.setdefault(name, value), value):
                raise _make_conflict_error(path, f"{cause} {name!r}")

    for key in ("format", "format_version", "versions", "package_digest"):
        merged.setdefault(key, settings.get(key))
    for key in ("labels", "ceilings", "policy_fields"):
        merged[key] |= settings.get(key, {})
    for key in ("seeds", "failures"):
        merged[key] += settings[key]
    merged["command"] += (settings.get("command") or "").splitlines()
    add_entries(merged["scenarios"], settings["scenarios"], "other fields in the scenario")
    cause = "other code or arguments in the scenario"
    add_entries(merged["functions"], settings.get("functions", {}), cause)
    for name in settings["scenarios"]:
        merged["notes"].setdefault(name, []).extend(settings["notes"].get(name, []))
    policies = merged["policies"]
    for policy, digests in settings["policies"].items():
        cause = f"other weights, code, fields or another version of swipt-env for {policy!r} on"
        add_entries(policies.setdefault(policy, {}), digests, cause)
    for method, runs in settings.get("runs", {}).items():
        known_runs = merged["runs"].setdefault(method, [])
        new_runs = [run for run in runs if run not in known_runs]
        for known, new in itertools.product(known_runs, new_runs):
            if known not in runs and policies[known].items() & policies[new].items():
                cause = f"{new!r}, which is a copy of {known!r} and not an independent run"
                raise _make_conflict_error(path, cause)
        known_runs += new_runs
    for name in merged["runs"].keys() & policies.keys():
        raise _make_conflict_error(path, f"{name!r} both as one policy and as several runs")
    for field, sweep in settings.get("varied", {}).items():
        known = merged["varied"].setdefault(field, sweep)
        points = {point["name"]: point for point in known["points"] + sweep["points"]}
        known["points"] = [*points.values()]
        is_categorical = {isinstance(point["value"], str) for point in known["points"]}
        if known["unit"] != sweep["unit"] or len(is_categorical) > 1:
            raise _make_conflict_error(path, f"{field} in another unit")


def _write_merged(directory: Path, results: Results) -> None:
    from swipt_bench.reporting.html import write_benchmark_report  # loads matplotlib

    episodes = {episode.key: episode for episode in results.episodes}
    with lock_directory(directory, "settings.json"):
        for stored in load_readable_episodes(directory):
            if stored.key not in episodes or not episodes_match(stored, episodes[stored.key]):
                raise SwiptError(
                    f"{directory} holds other results. Choose another output directory."
                )
        write_results(results)
        for episode in results.episodes:
            save_episode(directory, episode)
        write_benchmark_report(directory, results)
