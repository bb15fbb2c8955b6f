"""The suite's normalised scores and their aggregates, after Agarwal et al. (2021).

`raw` holds objective values with shape (runs, tasks, seeds). The reference values `zero` and
`hundred` have shape (tasks, seeds), on the same seeds.
"""

import math

import numpy as np

from swipt_bench.results.metrics import Row
from swipt_bench.results.results import Results
from swipt_bench.results.statistics import compute_jackknife_half_width
from swipt_bench.suites.references import Reference
from swipt_bench.suites.tasks import get_split
from swipt_env.utils.errors import validate_name
from swipt_env.utils.types import Float64Array


class SuiteResults:
    """The results of `suite`. docs/suites.md defines the scores and statistics.

    Attributes:
        name: Such as "suite-1", or "suite-1-quick", whose scores are not comparable with it.
        tasks, splits: The names of the tasks and the splits that were run.
        runs: For each policy, the names that its runs have in `results`.
        results: The episodes, as from `benchmark`.
    """

    def __init__(self, name: str, results: Results, references: dict[str, Reference]) -> None:
        self.name = name
        self.results = results
        self.runs = results.methods
        self.tasks = list(results.settings["scenarios"])
        self.splits = list(dict.fromkeys(map(get_split, self.tasks)))
        self._zero = np.array([references[task].zero for task in self.tasks])
        self._hundred = np.array([references[task].hundred for task in self.tasks])
        objectives = {task: results.get_objective(task)[0] for task in self.tasks}
        self._raw = {  # NaN where an episode failed
            policy: np.stack(
                [results.get_score_array(task, policy, objectives[task]) for task in self.tasks], 1
            )
            for policy in self.runs
        }
        self._scores = {
            policy: normalize_scores(raw, self._zero, self._hundred)
            for policy, raw in self._raw.items()
        }

    @property
    def failures(self) -> list[dict[str, str]]:
        """The task ("scenario"), run ("policy") and first error of each pair that failed."""
        return self.results.failures

    @property
    def rows(self) -> list[Row]:
        """The rows of suite.csv: means over seeds and runs, or NaN if any of them failed."""
        return [
            {
                "task": task,
                "split": get_split(task),
                "policy": policy,
                "raw": float(self._raw[policy][:, index].mean()),
                "score": float(self._scores[policy][:, index].mean()),
            }
            for index, task in enumerate(self.tasks)
            for policy in self.runs
        ]

    def summary(self) -> list[Row]:
        """List a row of aggregates for each split and each policy without failures.

        Its keys are "policy", "split", "runs", "iqm", the confidence interval's "low" and "high",
        "worst_task", "worst_score", the median episode's "decision_ms", and "uses_model".
        """
        return [
            self._aggregate_split(policy, split)
            for policy in self.matrices()
            for split in self.splits
        ]

    def matrices(self, split: str | None = None) -> dict[str, Float64Array]:
        """Get the normalised scores of each policy without failures, in rliable's format.

        Args:
            split: Restricts the tasks to this split. The default is all of `tasks`.

        Returns:
            For each policy, the means over seeds, with shape (runs, tasks).
        """
        indexes = self._get_task_indexes(split)
        return {
            policy: self._scores[policy][:, indexes]
            for policy in self.runs
            if not self._has_failed(policy)
        }

    def probability(self, policy: str, other: str, split: str | None = None) -> float:
        """Compute the probability that `policy` beats `other` on a random task and seed.

        Args:
            split: Restricts the tasks to this split. The default is all of `tasks`.

        Returns:
            The probability, in which a tie counts as half. NaN if either policy has a failure.
        """
        for name in (policy, other):
            validate_name("policy", name, self.runs)
        if self._has_failed(policy) or self._has_failed(other):
            return math.nan
        indexes = self._get_task_indexes(split)
        return compute_win_probability(self._raw[policy][:, indexes], self._raw[other][:, indexes])

    def _aggregate_split(self, policy: str, split: str) -> Row:
        indexes = self._get_task_indexes(split)
        scores = self._scores[policy][:, indexes]
        task_means = scores.mean(axis=0)
        iqm = compute_interquartile_mean(scores)
        half_width = compute_iqm_half_width(
            self._raw[policy][:, indexes], self._zero[indexes], self._hundred[indexes]
        )
        episodes = [
            episode
            for index in indexes
            for episode in self.results.select(self.tasks[index], policy)
        ]
        return {
            "policy": policy,
            "split": split,
            "runs": len(scores),
            "iqm": iqm,
            "low": iqm - half_width,
            "high": iqm + half_width,
            "worst_task": self.tasks[indexes[task_means.argmin()]],
            "worst_score": float(task_means.min()),
            "decision_ms": float(np.median([episode.row["decision_ms"] for episode in episodes])),
            "uses_model": any(episode.series.get("uses_model") for episode in episodes),
        }

    def _has_failed(self, policy: str) -> bool:
        return bool(np.isnan(self._raw[policy]).any())

    def _get_task_indexes(self, split: str | None) -> list[int]:
        if split is not None:
            validate_name("split", split, self.splits)
        return [index for index, task in enumerate(self.tasks) if split in (None, get_split(task))]


def normalize_scores(raw: Float64Array, zero: Float64Array, hundred: Float64Array) -> Float64Array:
    """Scale the means over seeds so that the references' are 0 and 100. Shape (runs, tasks)."""
    return 100 * (raw - zero).mean(axis=-1) / (hundred - zero).mean(axis=-1)


def compute_interquartile_mean(values: Float64Array) -> float:
    """Average all `values` without the lowest and highest quarters, each rounded down."""
    trim_count = values.size // 4
    return float(np.sort(values, axis=None)[trim_count : values.size - trim_count].mean())


def compute_iqm_half_width(raw: Float64Array, zero: Float64Array, hundred: Float64Array) -> float:
    """Compute the half-width of the interquartile mean's 95% jackknife confidence interval.

    A seed is left out of all three arrays at once, because they have the same channels.
    """
    with np.errstate(divide="ignore", invalid="ignore"):  # the references may tie on a seed
        without_seed = [
            normalize_scores(*(np.delete(array, seed, -1) for array in (raw, zero, hundred)))
            for seed in range(raw.shape[-1])
        ]
        scores = normalize_scores(raw, zero, hundred)
        without_run = [np.delete(scores, run, 0) for run in range(len(raw))]
        return compute_jackknife_half_width(
            list(map(compute_interquartile_mean, samples))
            for samples in (without_seed, without_run)
            if len(samples) > 1
        )


def compute_win_probability(raw: Float64Array, other: Float64Array) -> float:
    """Compute the probability that a run beats a run of `other` on a task and seed. A tie is ½."""
    return float((1 + np.sign(raw[:, None] - other).mean()) / 2)
