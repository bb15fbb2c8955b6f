"""`Results`: the episodes of a benchmark and their statistics."""

import itertools
import math
import os
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from swipt_bench.results.metrics import SCORES, Episode, Row
from swipt_bench.results.statistics import compute_confidence_interval
from swipt_bench.results.storage import list_episode_keys, load_episode
from swipt_bench.results.text import escape_unprintable, format_interval
from swipt_env.objectives import OBJECTIVES, REWARD_OBJECTIVE, Objective
from swipt_env.utils.errors import SwiptError, make_unknown_name_error, validate_name
from swipt_env.utils.io import SCENARIO_CONTAINER_VERSIONS, read_json, wrap_read_errors

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT = "swipt-env sweep"
FORMAT_VERSION = SCENARIO_CONTAINER_VERSIONS[FORMAT]
_MAX_SCOPE_LENGTH = 80  # of a note's list of scenarios, in characters
# Headings of the fields that papers vary most. Any other field is headed by its name.
_FIELD_LABELS = {
    "max_power": "Maximum transmit power",
    "n_tx": "Transmit antennas",
    "n_rx": "Antennas per user",
    "n_users": "Users",
    "max_harvesters": "Harvesting slots",
    "harvest_target": "Harvest target",
    "power_split": "Power-splitting ratio",
    "noise_power": "Noise power",
    "estimation_error": "CSI error variance",
}


class Point(NamedTuple):
    """The name of a base scenario, and the value of each field that is varied around it."""

    base: str
    values: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The measurements of a benchmark. Statistics are cached, so `episodes` must not be modified.

    A method is a policy with several training runs. It has one row in the summary.

    Attributes:
        settings: The contents of settings.json: scenarios, seeds, versions, upper bounds
            ("ceilings") and failures.
        episodes: Each finished episode, with its scores in `row` and its curves in `series`.
        folder: The results directory, or None if the results are not stored.
    """

    settings: dict[str, Any]
    episodes: list[Episode]
    folder: Path | None

    @property
    def rows(self) -> list[Row]:
        """One row per episode, as in episodes.csv."""
        return [episode.row for episode in self.episodes]

    @property
    def failures(self) -> list[dict[str, str]]:
        """The scenario, policy and first error of each pair that failed."""
        return self.settings["failures"]

    @property
    def reused(self) -> int:
        """The number of episodes that the last run loaded from its output directory."""
        return self.settings.get("reused", 0)

    @cached_property
    def methods(self) -> dict[str, list[str]]:
        """For each policy of the summary, the names that its runs have in `rows`."""
        runs = self.settings.get("runs", {})
        methods = {run: method for method, names in runs.items() for run in names}
        names = (methods.get(policy, policy) for policy in self.settings["policies"])
        return self.settings.get("selection") or {name: runs.get(name, [name]) for name in names}

    @cached_property
    def points(self) -> dict[str, Point]:
        """For each scenario's name in `rows`, such as "room, n_tx=4", its base and its values."""
        points = {name: Point(name, {}) for name in self.settings["scenarios"]}
        for field, spec in self.settings.get("varied", {}).items():
            for point in spec["points"]:
                values = points[point["name"]].values | {field: point["value"]}
                points[point["name"]] = Point(point.get("base", point["scenario"]), values)
        return points

    def to_dataframe(self) -> DataFrame:
        """Convert the episodes to a pandas data frame, with one row for each.

        Returns:
            The columns "scenario" (the base scenario), "policy", "run" (the name in `rows`, which
            differs for a method's runs and after relabelling), "seed", each varied field in the
            unit of its first value, and each score in the unit of episodes.csv. A cell is NaN if
            the episode lacks that score, or is not part of that field's sweep. A score or a field
            that is named like an earlier column gets the prefix `mean_`.
        """
        import pandas as pd  # slow to import

        missing = dict.fromkeys(self.settings.get("varied", {}), math.nan)
        rows = []
        for episode in self.episodes:
            scenario, run, seed = episode.id
            base, values = self.points[scenario]
            keys = {"scenario": base, "policy": self._labels[run], "run": run, "seed": seed}
            rows.append(join_columns(join_columns(keys, missing | values), episode.scores))
        return pd.DataFrame(rows)

    def select_policies(self, policies: Mapping[str, str]) -> Results:
        """Select, order and relabel the policies, as `swipt report --policy` does.

        Args:
            policies: By each new label, the policy's label in these results.

        Returns:
            New results without a directory. Their `rows` keep the stored names.

        Raises:
            SwiptError: If a policy is unknown, or is listed twice.
        """
        unused = self.methods.copy()
        selection = {}
        for label, name in policies.items():
            validate_name("or repeated policy", name, unused)
            selection[label] = unused.pop(name)
        runs = set().union(*selection.values())
        episodes = [episode for episode in self.episodes if episode.row["policy"] in runs]
        return Results(self.settings | {"selection": selection}, episodes, None)

    def select(self, scenario: str, policy: str | None = None) -> list[Episode]:
        """Select the episodes of `policy` on `scenario`, ordered by policy, run and seed.

        Args:
            policy: The name of a policy, a method or a run. The default is all policies.
        """
        return list(filter(None, self._look_up_episodes(scenario, policy)))

    def get_score_array(self, scenario: str, policy: str, score: str) -> np.ndarray:
        """Get `score` with shape (runs, seeds). It is NaN where it is missing."""
        episodes = self._look_up_episodes(scenario, policy)
        values = [episode.scores.get(score) if episode else None for episode in episodes]
        return np.array(values, float).reshape(-1, len(self.settings["seeds"]))

    def get_objective(self, *scenarios: str) -> tuple[str, Objective]:
        """Get the name and the definition of the score that ranks the policies on `scenarios`."""
        for scenario in scenarios:
            if any(e.series.get("changes_reward") for e in self.select(scenario)):
                return "reward", REWARD_OBJECTIVE
        # Release 0.1.0 stored no objective.
        name = self.settings["scenarios"][scenarios[0]].get("objective", "sum_rate")
        return name, OBJECTIVES[name]

    def per_user(self, scenario: str, policy: str) -> dict[str, np.ndarray]:
        """Get each user's means over each episode of `policy` on `scenario`.

        Returns:
            Arrays of shape (seeds, K), with the runs of a method concatenated: "rate" in bit/s/Hz,
            the "harvested" power, the fraction of frames with an "empty" battery, and each (K,)
            array in `info["metrics"]`.

        Raises:
            SwiptError: If a name is unknown, or no such episode finished.
        """
        means = [episode.user_means for episode in self._require_episodes(scenario, policy)]
        missing = np.full_like(means[0]["rate"], math.nan)
        names = dict.fromkeys(itertools.chain(*means))
        return {name: np.array([row.get(name, missing) for row in means]) for name in names}

    def __repr__(self) -> str:
        """Format each policy's objective on each scenario, and the notes and failures."""
        seed_count = len(self.settings["seeds"])
        lines = [f"Results of {len(self.episodes)} episodes, on {seed_count} seeds"]
        for row in self.summary():
            score, objective = self.get_objective(row["scenario"])
            factor = objective.display_factor
            text = format_interval(factor * row[score], factor * row[f"{score}_interval"], ".4g")
            lines.append(f"{row['scenario']}, {row['policy']}: {objective.heading} {text}")
        lines += self.collect_notes()
        return "\n  ".join(map(escape_unprintable, lines))

    def collect_notes(self, *scenarios: str) -> list[str]:
        """List each distinct failure and hint of `scenarios` once. The default is all scenarios.

        A note starts with the policies that it applies to, and with their scenarios unless it
        applies to all of them.
        """
        scenarios = scenarios or tuple(self.points)
        subjects: dict[str, Any] = defaultdict(lambda: defaultdict(dict))
        for scenario in scenarios:
            for run, text in self._notes[scenario]:
                if run in self._labels or not run:
                    subjects[text][self._labels.get(run, "")][scenario] = None
        notes = []
        for text, scenarios_by_policy in subjects.items():
            scopes = []
            for policy, names in scenarios_by_policy.items():
                scope = "" if len(names) == len(scenarios) else " / ".join(names)
                scopes.append(
                    " on ".join(filter(None, [policy, textwrap.shorten(scope, _MAX_SCOPE_LENGTH)]))
                )
            notes.append(f"{'; '.join(scopes)}: {text}".removeprefix(": "))
        return notes

    def summary(self) -> list[Row]:
        """List the mean scores of each scenario and policy that finished every seed.

        Returns:
            Rows as in summary.csv. "SCORE_interval" is the half-width of a score's 95% confidence
            interval, which for a method includes the variance between its runs. "ceiling_share" is
            the sum rate as a fraction of the upper bound, or NaN if there is none or if the policy
            has scenario fields of its own.
        """
        return list(map(dict, self._summary_rows.values()))

    def get_summary_row(self, scenario: str, policy: str) -> Row:
        """Get one row of `summary`. It is empty unless `policy` finished every seed."""
        return dict(self._summary_rows.get((scenario, policy), {}))

    def varied(self, field: str) -> list[Row]:
        """List the rows of vary-FIELD.csv: the summary, with a column for the value of `field`.

        The rows of a grid also have a column for each of its other fields.
        """
        return Sweep(self, field).rows

    def difference(
        self,
        scenario: str,
        policy: str,
        other: str,
        score: str = "sum_rate",
        *,
        other_scenario: str | None = None,
    ) -> tuple[float, float]:
        """Compute `score` of `policy` minus that of `other` on `scenario`, paired by seed.

        Args:
            scenario: For a point of a sweep, a name such as "room, policy.V=1".
            other_scenario: The scenario of `other`, to compare two values of a varied field. If the
                two policies are the same method, its runs are paired too.

        Returns:
            The mean difference, and the half-width of its 95% confidence interval.

        Raises:
            SwiptError: If a name is unknown, or no seed has the score for both policies.
        """
        other_scenario = other_scenario or scenario
        validate_score(score, self._require_episodes(scenario, policy))
        self._require_episodes(other_scenario, other)
        first = self.get_score_array(scenario, policy, score)
        second = self.get_score_array(other_scenario, other, score)
        differences = (first if policy == other else first[:, None]) - second
        if np.isnan(differences).all():
            raise SwiptError(f"No seed of {scenario!r} has {score} for {policy!r} and {other!r}.")
        return compute_confidence_interval(differences)

    @cached_property
    def _episodes_by_id(self) -> dict[tuple[str, str, int], Episode]:
        return {episode.id: episode for episode in self.episodes}

    @cached_property
    def _summary_rows(self) -> dict[tuple[str, str], Row]:
        """The summary's rows by scenario and policy."""
        rows: dict[tuple[str, str], Row] = {}
        for scenario, policy in itertools.product(self.points, self.methods):
            if not all(self._look_up_episodes(scenario, policy)):
                continue  # a mean over a subset of the seeds would not be comparable
            row = rows[scenario, policy] = {"scenario": scenario, "policy": policy}
            for score in list_scores(self.select(scenario, policy)):
                values = self.get_score_array(scenario, policy, score)
                row[score], row[f"{score}_interval"] = compute_confidence_interval(values)
            upper_bound = self.settings["ceilings"].get(scenario, {}).get("value") or math.nan
            if self.methods[policy][0] in self.settings.get("policy_fields", ()):
                upper_bound = math.nan
            row["ceiling_share"] = row["sum_rate"] / upper_bound
            row["ceiling_share_interval"] = row["sum_rate_interval"] / upper_bound
        return rows

    @cached_property
    def _labels(self) -> dict[str, str]:
        """The policy of the summary that each run belongs to."""
        return {run: method for method, runs in self.methods.items() for run in runs}

    @cached_property
    def _notes(self) -> dict[str, list[tuple[str, str]]]:
        """Each scenario's failures and hints, as (the run that it applies to or "", text)."""
        notes = defaultdict(list)
        for failure in self.failures:
            notes[failure["scenario"]].append((failure["policy"], f"FAILED, {failure['error']}"))
        runs = self.settings["policies"]
        for scenario in self.points:
            names = {episode.processor or "unknown" for episode in self.select(scenario)}
            if len(names) > 1:
                text = f"The times are from different processors: {', '.join(sorted(names))}."
                notes[scenario].append(("", text))
            for note in self.settings["notes"][scenario]:  # "RUN: text" or "text"
                run = max((run for run in runs if note.startswith(f"{run}: ")), key=len, default="")
                # An earlier release's note has the stored names within its text.
                if run or "selection" not in self.settings or not any(map(note.count, runs)):
                    notes[scenario].append((run, note.removeprefix(f"{run}: ")))
        return notes

    def _look_up_episodes(self, scenario: str, policy: str | None) -> Iterable[Episode | None]:
        """Return the episode of each run and seed, or None where it is missing."""
        runs = self._labels if policy is None else self.methods.get(policy, [policy])
        ids = itertools.product([scenario], runs, self.settings["seeds"])
        return map(self._episodes_by_id.get, ids)

    def _require_episodes(self, scenario: str, policy: str) -> list[Episode]:
        """Call `select`, and raise an error that names the cause if there are none."""
        validate_name("scenario", scenario, self.settings["scenarios"])
        validate_name("policy", policy, self.methods | self.settings["policies"])
        episodes = self.select(scenario, policy)
        if not episodes:
            raise SwiptError(f"{policy!r} has no finished episode on {scenario!r}.")
        return episodes


class Sweep:
    """The part of `results` that varies one field.

    Args:
        spec: The sweep's "unit" and "points". The default is its entry in the settings.

    Attributes:
        label: The field's name in tables and figures.
        heading: The label with its unit.
        points: For each series, the field's value by the name of the point's scenario. Numbers are
            ascending and in the sweep's unit. Strings keep their order. A series is a base
            scenario, which in a grid is followed by the other fields, as in "room, n_tx=4".
        bases: The base scenario of each series.
    """

    def __init__(self, results: Results, field: str, spec: dict[str, Any] | None = None) -> None:
        specs = results.settings.get("varied", {})
        spec = spec or specs.get(field)
        if spec is None:
            raise make_unknown_name_error("varied field", field, specs or ["(none was varied)"])
        self.results = results
        self.field = field
        self.policies = list(results.methods)
        name = field.rpartition(".")[2]  # without a policy's label, which a report may change
        is_ambiguous = sum(other.rpartition(".")[2] == name for other in specs) > 1
        self.label = field if is_ambiguous else _FIELD_LABELS.get(name, name)
        self.heading = f"{self.label} ({spec['unit']})" if spec["unit"] else self.label
        points = spec["points"]
        self.bases = {point["scenario"]: results.points[point["name"]].base for point in points}
        self.points: dict[str, dict[str, Any]] = {series: {} for series in self.bases}
        if not isinstance(points[0]["value"], str):
            points = sorted(points, key=lambda point: point["value"])
        for point in points:
            self.points[point["scenario"]][point["name"]] = point["value"]

    @property
    def rows(self) -> list[Row]:
        """A row for each series, policy and value."""
        rows = []
        for series, policy in itertools.product(self.points, self.policies):
            for name, value in self.points[series].items():
                if scores := self.results.get_summary_row(name, policy):
                    del scores["scenario"], scores["policy"]
                    base, values = self.results.points[name]
                    keys = {"scenario": base, "policy": policy, **values, self.field: value}
                    rows.append(join_columns(keys, scores))
        return rows


def join_columns(keys: Row, scores: Row) -> Row:
    """Join key columns and scores into a row. A score named like a key gets the prefix "mean_"."""
    row = dict(keys)
    for name, value in scores.items():
        if name.removesuffix("_interval") in keys:
            while name in scores or name in row:
                name = f"mean_{name}"
        row[name] = value
    return row


def list_scores(episodes: Iterable[Episode]) -> list[str]:
    """List the names of the scores that any of `episodes` has."""
    return list({name: None for episode in episodes for name in episode.scores})


def validate_score(score: str, episodes: Iterable[Episode]) -> None:
    """Raise `SwiptError` if there are episodes, and none of them has `score`."""
    names = list_scores(episodes)
    if names and score not in names:
        if score in SCORES:
            raise SwiptError(
                f"These episodes have no score {score!r}: their scenario does not define it, or "
                "the release that ran them did not record it."
            )
        raise make_unknown_name_error("score", score, names)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Load the results that `benchmark` or `swipt reproduce` wrote, finished or not.

    Args:
        folder: The run's output directory.

    Raises:
        SwiptError: If settings.json is missing, or a file is corrupt or of a newer format version.
    """
    directory = Path(folder)
    settings = read_json(directory / "settings.json", FORMAT, FORMAT_VERSION)
    stored_keys = list_episode_keys(directory)
    with wrap_read_errors(directory / "settings.json"):
        keys = [key for key in settings["episodes"] if key in stored_keys]
    return Results(settings, [load_episode(directory, key) for key in keys], directory)
