"""Expanding (scenario, policy) pairs into keyed episode specs, within the size limits."""

import hashlib
import itertools
import json
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path

import swipt_env
from swipt_bench.evaluation.episode import EpisodeSpec, get_episode_length
from swipt_env.channels.traces.trace import Replay
from swipt_env.experiment.env_factory import EnvFactory, EnvSource
from swipt_env.scenarios.schema import get_scenario
from swipt_env.utils.errors import SwiptError, validate_int
from swipt_env.utils.imports import PACKAGES

MAX_EPISODES = 100_000
MAX_FRAMES = 10**7  # of one episode
MAX_TOTAL_FRAMES = 10**9  # their sum rates are kept in memory


def plan_episodes(pairs: Collection[EpisodeSpec], seeds: Collection[int]) -> list[EpisodeSpec]:
    """Repeat each of `pairs` for every seed.

    Raises:
        SwiptError: If a size limit is exceeded, or an option of a built-in policy is invalid.
    """
    frame_count = sum(validate_episode_length(p.scenario_name, p.env_source) for p in pairs)
    validate_run_size(len(pairs) * len(seeds), frame_count * len(seeds))
    scenarios = {pair.scenario_name: get_scenario(pair.shared_source) for pair in pairs}
    field_digests = {name: hash_json(scenario.to_dict()) for name, scenario in scenarios.items()}
    specs = []
    for pair in pairs:
        env_source = pair.env_source
        if pair.policy.options and not pair.policy.has_user_code:
            try:  # an invalid option is an input error, and must not wait for the other episodes
                pair.policy.make_policy(env_source)
            except SwiptError as error:
                raise SwiptError(
                    f"Policy {pair.policy_name!r} on {pair.scenario_name!r}: {error}"
                ) from None
        digest = hash_json(
            get_installation_digest(env_source),
            pair.policy.digest,
            pair.policy_fields,
            env_source.digest if isinstance(env_source, EnvFactory) else None,
        )
        for seed in seeds:
            key = hash_json(*pair.name_pair, field_digests[pair.scenario_name], digest, seed)
            specs.append(replace(pair, seed=seed, digest=digest, key=key))
    return specs


def get_installation_digest(env_source: EnvSource) -> str:
    """Return a digest of what each worker reads from its disk: this package and the trace."""
    channel = get_scenario(env_source).channel
    return PACKAGE_DIGEST + (channel.trace.summary.digest if isinstance(channel, Replay) else "")


def to_bounded_list[T](name: str, items: Iterable[T]) -> list[T]:
    """Convert `items`, which may be infinite, to a list. `name` is for the error message."""
    result = list(itertools.islice(items, MAX_EPISODES + 1))
    if len(result) > MAX_EPISODES:
        raise SwiptError(f"{name} exceeds the limit of {MAX_EPISODES:,} items.")
    return result


def list_seeds(seeds: int | Iterable[int]) -> list[int]:
    """Return the distinct seeds in order. An integer means `range(seeds)`."""
    if not isinstance(seeds, Iterable):
        seeds = range(validate_int("seeds", seeds, 1, MAX_EPISODES))
    seeds = to_bounded_list("seeds", seeds)
    return list(dict.fromkeys(validate_int("Each seed", seed, 0, 2**128) for seed in seeds))


def validate_run_size(episode_count: int, frame_count: int = 0) -> None:
    """Raise a `SwiptError` if a run has no episodes, or too many episodes or total frames."""
    if not 0 < episode_count <= MAX_EPISODES:
        raise SwiptError(
            f"scenarios × policies × seeds must give 1 to {MAX_EPISODES:,} episodes, "
            f"got {episode_count:,}."
        )
    if frame_count > MAX_TOTAL_FRAMES:
        raise SwiptError(f"n_frames × episodes exceeds the limit of {MAX_TOTAL_FRAMES:,} frames.")


def validate_episode_length(scenario_name: str, env_source: EnvSource) -> int:
    """Return the frames in an episode. Raises `SwiptError` if that exceeds `MAX_FRAMES`."""
    length = get_episode_length(env_source)
    if not length:
        raise SwiptError(f"n_frames is None, so {scenario_name!r} never ends. Set it to a number.")
    return validate_int("n_frames", length, 1, MAX_FRAMES)


def hash_json(*values: object) -> str:
    """Return 24 hexadecimal digits that identify the JSON form of `values`."""
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:24]


def _hash_packages() -> str:
    root = Path(swipt_env.__file__).parents[1]
    files = [file for package in PACKAGES for file in sorted((root / package).rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:24]


PACKAGE_DIGEST = _hash_packages()  # at import, since the files may change afterwards
