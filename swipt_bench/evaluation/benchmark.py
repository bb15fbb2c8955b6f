"""`benchmark`: scenarios × policies × seeds."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from agents.storage import NetworkClasses
from swipt_bench.evaluation.episode import EpisodeSpec
from swipt_bench.evaluation.planning import list_seeds, to_bounded_list
from swipt_bench.evaluation.policy_specs import PolicySource, resolve_runs, split_label
from swipt_bench.evaluation.runner import RunOptions, run_episodes
from swipt_bench.evaluation.sb3_adapter import is_model
from swipt_bench.evaluation.sweeps import plan_pairs
from swipt_bench.reporting.filenames import list_report_files
from swipt_bench.results.metrics import get_applicable_scores
from swipt_bench.results.results import Results
from swipt_env import Scenario
from swipt_env.experiment.env_factory import EnvFactory, EnvSourceLike
from swipt_env.utils.errors import SwiptError, validate_name

# Programs depend on the rows of the function's defaults, so only the command's defaults grow.
DEFAULT_SCENARIOS = ("paper", "calibrated", "wireless-powered")
COMMAND_SCENARIOS = (*DEFAULT_SCENARIOS, "reconstructed")
DEFAULT_POLICIES = ("round-robin", "random", "lb-dhs", "lb-chs", "energy-aware", "learned")
COMMAND_POLICIES = (*DEFAULT_POLICIES, "neural")
Scenarios = EnvSourceLike | Iterable[EnvSourceLike] | Mapping[str, EnvSourceLike]
Policies = PolicySource | Iterable[PolicySource] | Mapping[str, PolicySource | list[PolicySource]]


def benchmark(
    scenarios: Scenarios = DEFAULT_SCENARIOS,
    policies: Policies = DEFAULT_POLICIES,
    seeds: int | Iterable[int] = 5,
    *,
    overrides: Mapping[str, Any] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    grid: bool = False,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    fresh: bool = False,
    resume: bool = False,
    network: NetworkClasses = None,
    lookahead: int | None = None,
) -> Results:
    """Evaluate every policy on every scenario and seed. A seed gives all the same channels.

    Args:
        scenarios: Names, files, `Scenario` objects, or functions that make an environment from the
            overrides. A mapping gives them labels.
        policies: Names or "module:factory", with an optional label and options, as in
            "lb-chs:level=2" and "Proposed=rule:Rule:V=2"; trained directories, factories,
            `WrappedPolicy` objects, Stable-Baselines3 models, (model, VecNormalize) pairs, or
            their .zip files and RL Zoo run directories (which run as code). In a
            mapping, a list holds one method's runs.
        seeds: The seeds, or a count for `range(seeds)`.
        overrides: Fields to change in every scenario. "LABEL.precoder" changes a field for one
            policy, unless that would change its channels or packets, or the meaning of a score.
        vary: Fields with their values. Each field is a separate sweep around each scenario, for
            `plot` and `Results.varied`. Varying `n_users` repeats each per-user list's pattern.
            "policy.V" varies the option V of each policy that accepts it. "LABEL.V" varies an
            option or a field of one policy.
        grid: Evaluate the Cartesian product of the fields in `vary`.
        out: The output directory for the tables, figures and report.html. Episodes that it already
            holds are reused unless they involve your code. Results from other settings are
            rejected. It gets copies of the named scenario and policy files, in inputs/N.
        workers: The number of local processes. The default is one per core, and 1 uses the
            calling process.
        scheduler: The address of a Dask scheduler, to use instead of local processes.
        progress: Show a progress bar.
        fresh: Reuse no episode. The replaced episodes move to replaced/ in `out`.
        resume: Also reuse the episodes that involve your code. Rejected if the source text
            or the arguments of a factory, environment function, precoder or channel model differ.
        network: For directories that were trained with a custom network, its class, or a list of
            classes, which are matched by name.
        lookahead: For trained directories, as in `agents.load`.

    Returns:
        The results. A policy that fails is listed in their `failures`, and the others finish.

    Raises:
        SwiptError: If an argument is invalid, or `out` holds conflicting results.
    """
    options = RunOptions(workers, scheduler, progress, fresh, resume, out)
    return run_benchmark(
        scenarios, policies, seeds, overrides or {}, vary or {}, grid, network, lookahead, options
    )


def run_benchmark(
    scenarios: Scenarios,
    policies: Policies,
    seeds: int | Iterable[int],
    overrides: Mapping[str, Any],
    vary: Mapping[str, Any],
    grid: bool,
    network: NetworkClasses,
    lookahead: int | None,
    options: RunOptions,
    against: str | None = None,
) -> Results:
    """Do the work of `benchmark`. Each sweep's objective is also plotted `against` that score."""
    scenarios = assign_labels("scenario", scenarios)
    policies = assign_labels("policy", policies)
    seeds = list_seeds(seeds)
    policy_specs, runs = resolve_runs(policies, network, lookahead)
    pairs, sweeps = plan_pairs(scenarios, policy_specs, runs, overrides, vary, grid, len(seeds))
    if against is not None:
        _validate_against(against, pairs)
        for sweep in sweeps.values():
            sweep["against"] = against
    runs = {method: names for method, names in runs.items() if names != [method]}
    with run_episodes(
        pairs,
        seeds,
        options,
        layout={"varied": sweeps, "runs": runs},
        inputs=[scenarios, policies, overrides, vary, network],
        report_files=list_report_files([] if sweeps else scenarios, sweeps),
        with_upper_bounds=not sweeps,  # too slow for each point of a sweep
        with_diagnostics=True,
    ) as results:
        if results.folder:
            from swipt_bench.reporting import html  # loads matplotlib

            html.write_benchmark_report(results.folder, results)
    return results


def _validate_against(score: str, pairs: list[EpisodeSpec]) -> None:
    """Raise unless the episodes of every pair will have `score`."""
    for pair in pairs:
        names = [*get_applicable_scores(pair.scenario)]
        if isinstance(pair.env_source, EnvFactory):
            names += ["reward", *pair.env_source.metrics]
        validate_name("score for --against:", score, names)


def assign_labels(kind: str, argument: Any) -> dict[str, Any]:
    """Convert one item, an iterable or a mapping to a dictionary by label.

    Args:
        kind: What an item is, such as "policy", for error messages.
    """
    if isinstance(argument, Mapping):
        return {str(label): item for label, item in argument.items()}
    is_single = isinstance(argument, str | Scenario) or callable(argument) or is_model(argument)
    if is_single or not isinstance(argument, Iterable):
        argument = [argument]
    items: dict[str, Any] = {}
    for item in to_bounded_list(f"The {kind} list", argument):
        if isinstance(item, str):
            label, item = split_label(item)
        elif is_model(item):
            label = type(item[0] if isinstance(item, tuple) else item).__name__
        elif isinstance(item, os.PathLike):
            label = str(item)
        else:
            label = getattr(item, "__name__", "custom")
        if items.setdefault(label, item) != item:
            raise SwiptError(f"Two {kind} arguments are both {label!r}. Give each a unique label.")
    return items
