"""Running a list of episodes into a results directory, and reusing those that it already holds."""

import contextlib
import functools
import os
import platform
import sys
import threading
from collections.abc import Collection, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import track

from swipt_bench.evaluation.diagnostics import add_diagnostic_notes
from swipt_bench.evaluation.episode import EpisodeSpec
from swipt_bench.evaluation.input_files import copy_input_files
from swipt_bench.evaluation.jobs import JobRunner
from swipt_bench.evaluation.planning import PACKAGE_DIGEST, hash_json, plan_episodes
from swipt_bench.evaluation.upper_bound import ceiling, has_upper_bound
from swipt_bench.results.metrics import Episode
from swipt_bench.results.results import FORMAT, FORMAT_VERSION, Results
from swipt_bench.results.storage import (
    archive_episodes,
    delete_files,
    list_episode_keys,
    load_readable_episodes,
    save_episode,
    write_csv,
)
from swipt_bench.results.text import escape_unprintable
from swipt_env import SwiptError, __version__
from swipt_env.experiment.env_factory import EnvFactory
from swipt_env.experiment.run_directory import lock_directory
from swipt_env.jit.threads import count_usable_cores
from swipt_env.scenarios.schema import get_scenario
from swipt_env.utils.digest import strip_addresses
from swipt_env.utils.errors import truncate_text, validate_int, warn_ignored_arguments
from swipt_env.utils.io import read_json, write_atomically, write_json

MAX_WORKERS = 1024


@dataclass(frozen=True)
class RunOptions:
    """Where and how to run episodes. `benchmark` documents the fields up to `out`.

    Attributes:
        command: The command line, for settings.json.
        default_prefix: Without `out`, the results directory is results/PREFIX-DIGEST, which is the
            same for the same episodes. Without either, nothing is stored.
    """

    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False
    fresh: bool = False
    resume: bool = False
    out: str | os.PathLike[str] | None = None
    command: str | None = None
    default_prefix: str | None = None

    def __post_init__(self) -> None:
        if self.fresh and self.resume:
            raise SwiptError("fresh reuses no episode, and resume reuses all. Pass only one.")
        if self.workers is not None:
            validate_int("workers", self.workers, 1, MAX_WORKERS)
            if self.scheduler:
                warn_ignored_arguments("A run on a Dask scheduler", ["workers"])


@contextlib.contextmanager
def run_episodes(
    pairs: Collection[EpisodeSpec],
    seeds: Collection[int],
    options: RunOptions,
    layout: dict[str, Any] | None = None,
    inputs: Any = None,
    report_files: tuple[str, ...] = (),
    with_upper_bounds: bool = False,
    with_diagnostics: bool = False,
) -> Iterator[Results]:
    """Run the episodes that the results directory lacks, and write settings.json and episodes.csv.

    Args:
        pairs: The scenarios and policies, each of which runs every one of `seeds`.
        layout: More entries for settings.json: the sweeps ("varied"), and the policies that are
            the runs of each method ("runs").
        inputs: For `copy_input_files`.
        report_files: Glob patterns of the files that the caller makes from the results. New
            episodes make them stale, so they are deleted first.
        with_upper_bounds: Compute each scenario's upper bound on the sum rate.
        with_diagnostics: Add notes on the causes of low scores.

    Yields:
        The results. Their directory stays locked while the caller writes its report.

    Raises:
        SwiptError: If the directory is locked, or holds conflicting results.
    """
    specs = plan_episodes(pairs, seeds)
    settings = _make_settings(specs) | (layout or {})
    settings["command"] = options.command
    directory = None if options.out is None else Path(options.out)
    if options.default_prefix and not directory:
        digest = hash_json(sorted(settings["episodes"]))[:8]
        directory = Path("results", f"{options.default_prefix}-{digest}")
    with lock_directory(directory, "settings.json") if directory else contextlib.nullcontext():
        episodes = {}
        if directory:
            directory = directory.absolute()  # a policy may change the working directory
            episodes = _load_reusable_episodes(directory, specs, options)
        settings["reused"] = len(episodes)
        scenarios = {pair.scenario_name: get_scenario(pair.shared_source) for pair in pairs}
        compute_upper_bound = functools.cache(lambda name: ceiling(scenarios[name]))
        bounded = [
            name for name in scenarios if with_upper_bounds and has_upper_bound(scenarios[name])
        ]
        missing = [spec for spec in specs if spec.key not in episodes]
        worker_count = options.workers or count_usable_cores()
        with JobRunner(missing, worker_count, options.scheduler) as runner:
            if directory:
                _prepare_directory(directory, settings, set(episodes), report_files)
                settings["inputs"] = copy_input_files(directory, inputs)
                if not options.progress:  # a command prints it under its table
                    _print_message(f"Reused {len(episodes)} of {len(specs)} episodes.")
            # In a thread, since a core is idle at times while the workers start and compile. A
            # wrapper may invalidate a bound, so those of functions wait for the episodes.
            unwrapped = (name for name in bounded if name not in settings["functions"])
            bounds = map(compute_upper_bound, unwrapped)
            thread = threading.Thread(target=list, args=[bounds], daemon=True)
            thread.start()
            if warning := runner.estimate_duration():
                _print_message(warning)
            console = Console(stderr=True, quiet=not options.progress)
            with console.status("Upper bounds"):
                thread.join()  # or it would distort the episodes' timings
            outcomes: Iterable = runner.run()
            if options.progress and missing:
                outcomes = track(outcomes, "Episodes", len(missing), console=console)
            errors: dict[tuple[str, str], str] = {}  # the first of each pair
            for spec, outcome in outcomes:
                if isinstance(outcome, str):
                    errors.setdefault(spec.name_pair, f"seed {spec.seed}: {outcome}")
                    continue
                episodes[spec.key] = replace(outcome, key=spec.key)
                if directory:
                    save_episode(directory, episodes[spec.key])

        for (name, policy), error in errors.items():
            settings["failures"].append({"scenario": name, "policy": policy, "error": error})
        for (name, policy), note in runner.notes.items():
            settings["notes"][name].append(f"{policy}: {note}")
            if not options.progress:  # no table will be printed
                _print_message(f"{policy} on {name}: {note}")
        finished = [episodes[spec.key] for spec in specs if spec.key in episodes]
        results = Results(settings, finished, directory)
        write_results(results)  # in case the upper bounds or the diagnostics are interrupted
        settings["ceilings"] = dict.fromkeys(bounded)
        remove_invalid_upper_bounds(results)
        settings["ceilings"] = {
            name: asdict(bound)
            for name in settings["ceilings"]
            if (bound := compute_upper_bound(name))
        }
        add_diagnostic_notes(results, pairs, with_diagnostics)
        write_results(results)
        yield results


def remove_invalid_upper_bounds(results: Results) -> None:
    """Remove each bound whose energy budget over `n_frames` does not hold for some episode."""
    settings = results.settings
    for episode in results.episodes:
        name = episode.row["scenario"]
        frame_count = len(episode.series["sum_rate"])
        if name not in settings["ceilings"]:
            continue
        if episode.series.get("adds_energy", False):
            cause = "a wrapper adds or removes battery energy"
        elif frame_count < settings["scenarios"][name]["n_frames"]:
            cause = f"a wrapper ended an episode after {frame_count} frames. Set n_frames instead"
        else:
            continue
        del settings["ceilings"][name]
        settings["notes"][name].append(f"There is no upper bound, since {cause}.")


def write_results(results: Results) -> None:
    """Write episodes.csv, settings.json and any command.txt, if `results` has a directory."""
    if results.folder:
        processors = {episode.processor for episode in results.episodes} - {""}
        results.settings["processor"] = ", ".join(sorted(processors))
        write_json(results.folder / "settings.json", results.settings)
        write_csv(results.folder / "episodes.csv", results.rows)
        if command := results.settings["command"]:
            write_atomically(results.folder / "command.txt", os.fsencode(command + "\n"))


def _load_reusable_episodes(
    directory: Path, specs: list[EpisodeSpec], options: RunOptions
) -> dict[str, Episode]:
    """Return the stored episodes that need not run again, by key.

    Raises:
        SwiptError: If a stored episode is not among `specs`, or is to be reused with another key.
    """
    if not (directory / "settings.json").exists():
        return {}
    settings = read_json(directory / "settings.json", FORMAT, FORMAT_VERSION)
    # An earlier release's digests cannot be recomputed, so the user's code runs again.
    resume = options.resume and settings.get("package_digest")
    specs_by_id = {(*spec.name_pair, spec.seed): spec for spec in specs}
    reusable = {}
    for episode in load_readable_episodes(directory):
        spec = specs_by_id.get(episode.id)
        example = "{1!r} on {0!r}, seed {2}".format(*episode.id)
        if spec is None:
            raise SwiptError(
                f"{directory} holds results that this run leaves out, such as {example}. "
                "Choose another output directory."
            )
        if options.fresh or (spec.has_user_code and not resume):
            continue
        if episode.key != spec.key:
            raise SwiptError(
                f"{directory} holds results from other settings, code or weights, such as "
                f"{example}. Choose another output directory, or replace them with --fresh "
                f"(fresh=True){' instead of --resume' if resume else ''}."
            )
        reusable[spec.key] = episode
    return reusable


def _prepare_directory(
    directory: Path, settings: dict[str, Any], reused_keys: set[str], report_files: tuple[str, ...]
) -> None:
    """Archive the episodes that are not reused, and delete the files derived from them."""
    stale_keys = list_episode_keys(directory) - reused_keys
    if stale_keys:
        archive = archive_episodes(directory, stale_keys)
        _print_message(
            f"Moved {len(stale_keys)} earlier episodes to {archive}. "
            "Episodes that involve your code are reused only with --resume (resume=True)."
        )
    if len(reused_keys) < len(settings["episodes"]):
        # If this run were killed, these files would be mistaken for its output.
        delete_files(directory, ("episodes.csv", "command.txt", "report.html", *report_files))
        write_json(directory / "settings.json", settings)


def _make_settings(specs: list[EpisodeSpec]) -> dict[str, Any]:
    """Return the initial contents of settings.json."""
    # An editable install does not update this package's metadata, so use `__version__`.
    versions = {"python": platform.python_version(), "swipt-env": __version__}
    versions |= {name: version(name) for name in ("gymnasium", "numpy", "scipy", "numba")}
    digests: dict[str, dict[str, str]] = {}
    labels: dict[str, dict[str, Any]] = {}  # what each stands for, without any varied option
    for spec in {spec.name_pair: spec for spec in specs}.values():
        digests.setdefault(spec.policy_name, {})[spec.scenario_name] = spec.digest
        policy = spec.policy
        options = {name: _to_json_scalar(value) for name, value in policy.options.items()}
        label = labels.setdefault(spec.policy_name, {"policy": policy.name, "options": options})
        label["options"] = dict(
            item for item in options.items() if item in label["options"].items()
        )
    sources = {spec.scenario_name: spec.shared_source for spec in specs}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": versions,
        "seeds": list(dict.fromkeys(spec.seed for spec in specs)),
        "scenarios": {name: get_scenario(source).to_dict() for name, source in sources.items()},
        "functions": {
            name: source.to_dict()
            for name, source in sources.items()
            if isinstance(source, EnvFactory)
        },
        "package_digest": PACKAGE_DIGEST,
        "policies": digests,
        "policy_fields": {
            spec.policy_name: spec.policy_fields for spec in specs if spec.policy_fields
        },
        "labels": labels,
        "episodes": [spec.key for spec in specs],
        "ceilings": {},
        "failures": [],
        "notes": {name: [] for name in sources},
    }


def _to_json_scalar(value: Any) -> Any:
    if isinstance(value, str | int | float | None):
        return value
    return truncate_text(strip_addresses(repr(value)), 200)


def _print_message(text: str) -> None:
    print(escape_unprintable(text), file=sys.stderr)
