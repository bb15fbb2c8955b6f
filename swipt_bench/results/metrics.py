"""Episode scores: the log of frames and packets, and the definition of each score."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from swipt_env import Scenario
from swipt_env.envs.env import FrameRecord
from swipt_env.experiment import rollout
from swipt_env.objectives import OBJECTIVES, EpisodeTotals, compute_geometric_mean_rate
from swipt_env.physics.traffic import count_packets
from swipt_env.simulation.grouping import HARVESTING, INFORMATION
from swipt_env.simulation.state import has_traffic
from swipt_env.simulation.step import PRECODER_TOLERANCE
from swipt_env.utils.arrays import convert_to_array

METRIC_PREFIX = "metric:"
USER_METRIC_PREFIX = "user_metric:"
PER_USER_SCORES = ("rate", "harvested", "empty")
KEY_COLUMNS = ("scenario", "policy", "seed")
_MAX_SNAPSHOT_COUNT = 150
Row = dict[str, Any]  # of a table or a CSV file, by column name


class EpisodeLog:
    """Accumulates the frames and steps of one episode.

    Args:
        frame_count: The expected length, which sets the interval between snapshots.

    Attributes:
        sum_rates: The sum rate of each frame, in bit/s/Hz.
        timings: The durations of the policy's decisions and of the environment's steps.
        role_counts: Shape (3,). The numbers of idle users, data users and harvesters, summed over
            the frames.
        depleted_count: The number of those data users whose battery was empty after the frame.
        missed_target_count: The number of those harvesters that received less than their target.
        consumed_power: The base station's radiated and circuit power, summed over the frames.
        uses_model: Whether any decision called the planner, the solver or their kernels.
        status_counts: The number of frames with each precoder status.
        packets: The packet delays, or None without traffic.
        changes_reward: Whether any step's reward differed from the objective's.
        adds_energy: Whether any frame had energy from `add_energy`.
    """

    def __init__(self, scenario: Scenario, frame_count: int) -> None:
        self.scenario = scenario
        self.sum_rates: list[float] = []
        self.timings = rollout.Timings()
        self.role_counts = np.zeros(3)
        self.status_counts = Counter[str]()
        self.packets = PacketLog(scenario) if has_traffic(scenario) else None
        self.changes_reward = self.adds_energy = self.uses_model = False
        self.depleted_count = self.missed_target_count = 0
        self.consumed_power = 0.0
        self._objective_reward = 0.0  # summed over the frames of the current step
        self._harvested_sums = np.zeros(scenario.n_users)
        self._empty_counts = np.zeros(scenario.n_users)
        self._user_metric_sums: dict[str, Any] = defaultdict(float)
        self._user_metric_counts = Counter[str]()
        self._scalars_by_frame: dict[str, dict[int, float]] = defaultdict(dict)
        self._snapshot_interval = math.ceil(frame_count / _MAX_SNAPSHOT_COUNT)
        self._snapshots: list[tuple[int, np.ndarray, np.ndarray]] = []

    def record_frame(self, frame: FrameRecord) -> None:
        """Record a frame of the simulator, unaffected by any wrapper."""
        outcome = frame.outcome
        self._charge = frame.charge
        self.sum_rates.append(outcome.sum_rate)
        self._objective_reward += outcome.reward
        self.consumed_power += frame.transmit_power + self.scenario.tx_circuit_power
        self.adds_energy |= frame.added_energy
        self._harvested_sums += outcome.harvested
        is_empty = outcome.battery == 0
        self._empty_counts += is_empty
        self.depleted_count += int(is_empty[outcome.roles == INFORMATION].sum())
        is_missed = outcome.received_power < (1 - PRECODER_TOLERANCE) * frame.harvest_targets
        self.missed_target_count += int(is_missed.sum())
        self.role_counts += np.bincount(outcome.roles, minlength=3)
        self.status_counts[outcome.status] += 1
        if self.packets:
            self.packets.record_frame(frame.frame_index, outcome)
        if len(self.sum_rates) % self._snapshot_interval == 0:
            self._take_snapshot()

    def record_step(self, step: rollout.StepRecord) -> None:
        """Record the times, the reward and the metrics of a step of the scenario's environment."""
        self.timings.record(step)
        self.uses_model |= step.uses_model
        self.changes_reward |= not math.isclose(step.reward, self._objective_reward)
        self._objective_reward = 0.0
        self._scalars_by_frame["reward"][step.frame_index] = step.reward
        for name, value in step.info.get("metrics", {}).items():
            array = convert_to_array(f"info['metrics'][{name!r}]", value).astype(np.float64)
            if array.ndim:
                self._user_metric_sums[name] += array
                self._user_metric_counts[name] += 1
            else:
                self._scalars_by_frame[f"{METRIC_PREFIX}{name}"][step.frame_index] = array.item()

    def build_custom_series(self, totals: EpisodeTotals) -> dict[str, np.ndarray]:
        """Build the series of a custom environment's reward and metrics. See `Episode.series`.

        A scalar is stored at the last frame of its step, and the other frames are NaN.
        """
        series = {
            "changes_reward": np.array(self.changes_reward),
            "adds_energy": np.array(self.adds_energy),
        }
        for name, values in self._scalars_by_frame.items():
            series[name] = np.full(totals.frame_count, math.nan)
            series[name][list(values)] = list(values.values())
        for name, count in self._user_metric_counts.items():
            series[f"{USER_METRIC_PREFIX}{name}"] = self._user_metric_sums[name] / count
        return series

    def build_series(self, totals: EpisodeTotals) -> dict[str, np.ndarray]:
        """Build the series that every episode has. See `Episode.series`."""
        if totals.frame_count % self._snapshot_interval:
            self._take_snapshot()
        frame_counts, charges, harvested_powers = zip(*self._snapshots, strict=True)
        return {
            "sum_rate": np.array(self.sum_rates),
            "user_rate": totals.get_mean("rates"),
            "user_harvested": totals.get_mean("harvested"),
            "user_empty": self._empty_counts / totals.frame_count,
            "uses_model": np.array(self.uses_model),
            "frame": np.array(frame_counts, np.int64),
            "charge": np.array(charges, np.float32),
            "harvested": np.array(harvested_powers, np.float32),
        }

    def _take_snapshot(self) -> None:
        frame_count = len(self.sum_rates)
        self._snapshots.append((frame_count, self._charge, self._harvested_sums / frame_count))


class PacketLog:
    """The packet delays of one episode. Its memory is bounded by the length of the queues."""

    def __init__(self, scenario: Scenario) -> None:
        self._frame_duration = scenario.frame_duration
        self._packet_bits = scenario.per_user("packet_bits")
        self._queued_bits = np.zeros(scenario.n_users)
        # For each user, oldest first: (arrival frame, number of those packets still queued).
        self._queues: dict[int, deque[tuple[int, int]]] = defaultdict(deque)
        self._counts_by_delay = Counter[int]()  # the delay is in frames

    def record_frame(self, frame_index: int, outcome: Any) -> None:
        """Replay a frame's queue operations, in the simulator's order: serve, drop, admit."""
        for user in np.flatnonzero(outcome.delivered + outcome.dropped + outcome.arrived).tolist():
            size = self._packet_bits[user]
            queue = self._queues[user]
            unserved = count_packets(self._queued_bits[user] - outcome.delivered[user], size)
            served = count_packets(self._queued_bits[user], size) - unserved
            admitted = round((outcome.arrived[user] - outcome.overflow[user]) / size)
            for arrival_frame, count in _dequeue_packets(queue, served):
                self._counts_by_delay[frame_index - arrival_frame] += count
            _dequeue_packets(queue, unserved + admitted - count_packets(outcome.queue[user], size))
            if admitted:
                queue.append((frame_index, admitted))
        self._queued_bits = outcome.queue

    def compute_delay_statistics(self) -> tuple[float, float]:
        """Compute the mean and the 95th percentile of the delivered packets' delays, in seconds."""
        if not self._counts_by_delay:
            return math.nan, math.nan
        delays, counts = np.transpose(list(self._counts_by_delay.items()))
        seconds = delays * self._frame_duration
        percentile = np.percentile(seconds, 95, method="inverted_cdf", weights=counts)
        return np.average(seconds, weights=counts), percentile


def _dequeue_packets(queue: deque[tuple[int, int]], packet_count: float) -> list[tuple[int, int]]:
    """Remove the oldest `packet_count` packets, and return them as (arrival frame, count) pairs."""
    removed = []
    remaining = int(packet_count)
    while remaining > 0 and queue:
        arrival_frame, count = queue.popleft()
        if count > remaining:
            queue.appendleft((arrival_frame, count - remaining))
        removed.append((arrival_frame, min(count, remaining)))
        remaining -= count
    return removed


class Score(NamedTuple):
    """The definition of a per-episode score.

    Attributes:
        label: For table headings and axes.
        unit: Files store "%" as a fraction. Tables and axes give "W", "s", "bit/s" and "bit/J"
            a prefix. Without a bandwidth, "bit/J" is per hertz.
        measure: Computes the score from the episode's totals and its `EpisodeLog`.
        decimals: The number of decimal digits in a table.
        in_tables: Whether a scenario's table has a column for the score.
        required_field: A field that the scenario must set for the score to exist.
    """

    label: str
    unit: str
    measure: Callable[[EpisodeTotals, Any], float]
    decimals: int = 2
    in_tables: bool = True
    required_field: str | None = None


def _compute_jain_index(totals: EpisodeTotals, _: EpisodeLog) -> float:
    rates = totals.get_mean("rates")
    return rates.sum() ** 2 / (len(rates) * rates @ rates) if rates.any() else math.nan


SCORES = {
    "late_sum_rate": Score(
        "Steady-state sum rate",  # over the last 20% of the frames
        "bit/s/Hz",
        lambda totals, log: np.mean(log.sum_rates[-math.ceil(totals.frame_count / 5) :]),
    ),
    "jain": Score("Jain's index", "", _compute_jain_index, decimals=3),
    "p5_user_rate": Score(
        "5th-percentile rate",
        "bit/s/Hz",
        lambda totals, _: np.percentile(totals.get_mean("rates"), 5),
        decimals=3,
    ),
    "harvested": Score(
        "Harvested power", "W", lambda totals, _: totals.get_mean("harvested").sum()
    ),
    "info_users": Score(
        "Data users", "", lambda totals, log: log.role_counts[INFORMATION] / totals.frame_count
    ),
    "harvesters": Score(
        "Harvesters", "", lambda totals, log: log.role_counts[HARVESTING] / totals.frame_count
    ),
    "infeasible": Score(
        "Infeasible frames",
        "%",
        lambda totals, log: (
            (log.status_counts["infeasible"] + log.status_counts["relaxed"]) / totals.frame_count
        ),
        decimals=1,
    ),
    "energy_outage": Score(
        "Energy outage",
        "%",
        lambda _, log: log.missed_target_count / (log.role_counts[HARVESTING] or 1),
        decimals=1,
    ),
    "energy_efficiency": Score(
        "Energy efficiency",
        "bit/J",
        lambda _, log: (
            (log.scenario.bandwidth or 1) * sum(log.sum_rates) / (log.consumed_power or math.nan)
        ),
    ),
    "unconverged": Score(
        "Unconverged frames",
        "%",
        lambda totals, log: log.status_counts["unconverged"] / totals.frame_count,
        in_tables=False,
    ),
    "decision_ms": Score(
        "Decision time", "ms", lambda _, log: log.timings.get_mean_milliseconds()[0], decimals=3
    ),
    "step_ms": Score(
        "Step time", "ms", lambda _, log: log.timings.get_mean_milliseconds()[1], in_tables=False
    ),
    "empty": Score(
        "Empty batteries",
        "%",
        lambda totals, log: totals.get_mean("cost") / log.scenario.n_users,
        decimals=1,
    ),
    "throughput": Score(
        "Sum rate",
        "bit/s",
        lambda totals, log: log.scenario.bandwidth * totals.get_mean("sum_rate"),
        in_tables=False,
        required_field="bandwidth",
    ),
    "overflow": Score(
        "Buffer overflow",
        "%",
        lambda totals, _: (
            totals.get_mean("overflow").sum() / (totals.get_mean("arrived").sum() or 1)
        ),
        decimals=1,
        required_field="packet_bits",
    ),
    "delay": Score(
        "Mean delay",
        "s",
        lambda _, log: log.packets.compute_delay_statistics()[0],
        required_field="packet_bits",
    ),
    "p95_delay": Score(
        "95th-percentile delay",
        "s",
        lambda _, log: log.packets.compute_delay_statistics()[1],
        required_field="packet_bits",
    ),
    "transmit_power": Score(
        "Transmit power",
        "W",
        lambda totals, _: totals.get_mean("transmit_power"),
        required_field="power_levels",
    ),
    "drained": Score(
        "Depleted data users",
        "%",
        lambda _, log: log.depleted_count / (log.role_counts[INFORMATION] or 1),
        in_tables=False,
    ),
}


def get_applicable_scores(scenario: Scenario) -> dict[str, Any]:
    """Return the `Objective` or `Score` of each name. A custom metric may have any other name."""
    scores: dict[str, Any] = OBJECTIVES | SCORES
    return {
        name: score
        for name, score in scores.items()
        if score.required_field is None or getattr(scenario, score.required_field) is not None
    }


@dataclass(frozen=True, eq=False)
class Episode:
    """The measurements of one episode with K users.

    Attributes:
        row: The `KEY_COLUMNS`, and the scores that docs/experiments.md defines.
        series: Arrays by name.
            "sum_rate": (frames,), in bit/s/Hz.
            "user_rate", "user_harvested", "user_empty": (K,), each user's mean.
            "frame": (n,), the frame count at each of n snapshots.
            "charge", "harvested": (n, K), the state of charge and the running mean harvested
            power at each snapshot.
            "uses_model": (), see `EpisodeLog`.
            "reward", "metric:NAME": (frames,), only with a custom environment, which also adds
            "user_metric:NAME" (K,), "changes_reward" () and "adds_energy" ().
            "groups_tried": (), the mean per frame, only for the paper's schedulers.
        processor: The CPU model, on which the timings depend. Empty if unknown.
        key: The name of its file, from `EpisodeSpec.key`.
    """

    row: Row
    series: dict[str, np.ndarray]
    processor: str = ""
    key: str = ""

    @property
    def id(self) -> tuple[str, str, int]:
        """The scenario's name, the policy's name and the seed."""
        return self.row["scenario"], self.row["policy"], self.row["seed"]

    @cached_property
    def scores(self) -> dict[str, float]:
        """The scores in `row`. The geometric-mean rate is computed if it was not stored."""
        scores = {name: value for name, value in self.row.items() if name not in KEY_COLUMNS}
        if "fair" not in scores:
            scores["fair"] = compute_geometric_mean_rate(self.series["user_rate"])
        return scores

    @property
    def user_means(self) -> dict[str, np.ndarray]:
        """Each user's means, with shape (K,). One that an early release did not store is NaN."""
        missing = np.full_like(self.series["user_rate"], math.nan)
        return {name: self.series.get(f"user_{name}", missing) for name in PER_USER_SCORES} | {
            name.removeprefix(USER_METRIC_PREFIX): values
            for name, values in self.series.items()
            if name.startswith(USER_METRIC_PREFIX)
        }
