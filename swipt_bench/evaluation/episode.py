"""Running one episode and computing its scores."""

import contextlib
import functools
import platform
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from baselines.paper.two_stage import TwoStage
from swipt_bench.evaluation.policy_specs import PolicySpec
from swipt_bench.results.metrics import (
    METRIC_PREFIX,
    PER_USER_SCORES,
    USER_METRIC_PREFIX,
    Episode,
    EpisodeLog,
    get_applicable_scores,
)
from swipt_env import Scenario, SwiptError, SwiptGroupingEnv
from swipt_env.experiment.env_factory import EnvFactory, EnvSource, has_user_code, make_source_env
from swipt_env.experiment.rollout import get_frame_limit, run_episode
from swipt_env.objectives import OBJECTIVES, REWARD_OBJECTIVE
from swipt_env.scenarios.schema import get_scenario

# Papers define these in several ways, so a custom metric may replace them.
_REPLACEABLE_SCORES = ("energy_outage", "energy_efficiency")


@dataclass(frozen=True)
class EpisodeSpec:
    """One episode to run. `plan_episodes` sets `seed`, `digest` and `key`.

    Attributes:
        digest: Of the policy, `policy_fields`, the environment function and this package. A merge
            compares it.
        key: Of `digest`, the scenario's fields, the names and the seed. It names the stored file.
        policy_fields: As JSON data, the fields of `env_source` that differ for this policy alone.
        base_source: If there are such fields, the source without them.
    """

    scenario_name: str
    policy_name: str
    env_source: EnvSource
    policy: PolicySpec
    seed: int = 0
    digest: str = ""
    key: str = ""
    policy_fields: dict[str, Any] = field(default_factory=dict)
    base_source: EnvSource | None = None

    @property
    def shared_source(self) -> EnvSource:
        """The source that `scenario_name` denotes, which is the same for every policy."""
        return self.base_source or self.env_source

    @property
    def scenario(self) -> Scenario:
        """The scenario of `env_source`."""
        return get_scenario(self.env_source)

    @property
    def name_pair(self) -> tuple[str, str]:
        """The names of the scenario and the policy."""
        return self.scenario_name, self.policy_name

    @property
    def has_user_code(self) -> bool:
        """Whether the policy or the environment runs the user's code."""
        sources = self.env_source, self.shared_source
        return self.policy.has_user_code or any(map(has_user_code, sources))


def episodes_match(first: Episode, second: Episode) -> bool:
    """Return whether two episodes have the same rates and rewards, up to rounding."""
    for name in first.series.keys() & second.series.keys() & {"sum_rate", "user_rate", "reward"}:
        expected = first.series[name]
        actual = second.series[name]
        # Processors round differently, and the solver stops at a duality gap of 1e-6.
        if actual.shape != expected.shape or not np.allclose(actual, expected, 1e-4, 1e-9, True):
            return False
    return True


def get_episode_length(env_source: EnvSource) -> int:
    """Return `n_frames`, or else the environment's time limit, or else 0 if it never ends."""
    time_limit = env_source.max_episode_steps if isinstance(env_source, EnvFactory) else None
    return get_scenario(env_source).n_frames or time_limit or 0


def make_isolated_policy(policy_spec: PolicySpec, env_source: EnvSource) -> Any:
    """Construct a policy on a separate environment, which cannot reveal the scored channels."""
    env: Any = (
        SwiptGroupingEnv(env_source)
        if isinstance(env_source, Scenario)
        else env_source.create_env()
    )
    env.unwrapped.seed_offset = 2**129  # above every scored seed
    return policy_spec.make_policy(env)


def evaluate_episode(spec: EpisodeSpec, frame_limit: int | None = None) -> Episode:
    """Run the episode, or only its first `frame_limit` frames, and return its scores and curves.

    Raises:
        SwiptError: If a metric in `info["metrics"]` has the name of a built-in score.
    """
    scenario = spec.scenario
    length = get_episode_length(spec.env_source) or get_frame_limit(scenario)
    frame_limit = min(frame_limit or length, length)
    log = EpisodeLog(scenario, frame_limit)
    with contextlib.closing(make_source_env(spec.env_source)) as env:
        policy = make_isolated_policy(spec.policy, spec.env_source)
        totals = run_episode(env, policy, spec.seed, frame_limit, log.record_step, log.record_frame)
    row = {"scenario": spec.scenario_name, "policy": spec.policy_name, "seed": spec.seed}
    for name, score in get_applicable_scores(scenario).items():
        is_objective = name in OBJECTIVES
        row[name] = float(
            score.compute_score(totals) if is_objective else score.measure(totals, log)
        )
    series = log.build_series(totals)
    if isinstance(policy, TwoStage):
        series["groups_tried"] = np.array(policy.groups_tried / totals.frame_count)
    if isinstance(spec.env_source, EnvFactory):
        row["reward"] = REWARD_OBJECTIVE.compute_score(totals)
        series |= log.build_custom_series(totals)
    conflicts = [name for name in PER_USER_SCORES if USER_METRIC_PREFIX + name in series]
    for key, values in series.items():
        if key.startswith(METRIC_PREFIX):
            name = key.removeprefix(METRIC_PREFIX)
            is_reserved = name in (*row, *OBJECTIVES, "ceiling_share") or name.endswith("_interval")
            if is_reserved and name not in _REPLACEABLE_SCORES:
                conflicts.append(name)
            row[name] = float(np.nanmean(values))
    if conflicts:
        raise SwiptError(
            f"info['metrics'] has the key {conflicts[0]!r}, which is a reserved column name."
        )
    return Episode(row, series, _get_processor_name())


@functools.cache
def _get_processor_name() -> str:
    """Return this machine's CPU model."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
