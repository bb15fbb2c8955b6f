"""The code reproduces each release's behaviour, as `record.py` stored it. Never regenerate that."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
import record

from swipt_env import load_scenario

STORED = Path(__file__).parent.parent / "stored"
RELEASES = ("0.1.0", "0.2.0", "0.3.0", "0.4.0")
EXACT_KEYS = ("obs.channel", "obs.capacity", "obs.harvest_target", "obs.progress")


def load_recording(release, name):
    return json.loads((STORED / f"release-{release}/{name}.json").read_text())


def is_recording_valid(release, name, change_releases):
    return RELEASES.index(release) >= RELEASES.index(change_releases.get(name, release))


EPISODES = [
    (release, config_name)
    for release in RELEASES
    for config_name in load_recording(release, "spaces")
    if is_recording_valid(release, config_name, record.CORRECTED_EPISODES)
]
SCORED_CONFIGS = dict.fromkeys(
    config_name for release in RELEASES for config_name in load_recording(release, "scores")
)


@pytest.mark.parametrize("release", RELEASES)
def test_presets_keep_their_fields(release):
    for name, fields in load_recording(release, "presets").items():
        assert fields.items() <= load_scenario(name).to_dict().items(), name


@pytest.mark.parametrize(("release", "config_name"), EPISODES)
def test_seeded_episode_and_spaces_are_unchanged(release, config_name):
    env = record.make_recorded_env(config_name)
    assert record.describe_spaces(env) == load_recording(release, "spaces")[config_name]
    with np.load(STORED / f"release-{release}/episodes.npz") as arrays:
        names = (name for name in arrays if name.startswith(f"{config_name}/"))
        recorded = {name.partition("/")[2]: arrays[name] for name in names}
    actual = record.record_episode(env, recorded["actions"])
    assert {key for key in actual if key.startswith("obs.")} <= recorded.keys()
    for key, expected in recorded.items():
        assert actual[key].dtype == expected.dtype, key
        if key in EXACT_KEYS or expected.dtype.kind != "f":
            np.testing.assert_array_equal(actual[key], expected, key)
        else:  # a duality gap of 1e-6 fixes the objective, and each rate to about its square root
            np.testing.assert_allclose(actual[key], expected, 1e-3, 1e-3, err_msg=key)


def get_upgrade_options(policy, config_name):
    """Return the options that CHANGELOG.md gives for the defaults of 0.4.0."""
    if policy == "sus":
        scenario = record.make_recorded_env(config_name).unwrapped.scenario
        return {"alpha": min(1.5 * (scenario.max_rx / scenario.n_tx) ** 0.5, 1)}
    return {"admit": "all"} if policy.endswith(("-dhs", "-chs")) else {}


@pytest.mark.parametrize("config_name", SCORED_CONFIGS)
def test_scheduler_scores_are_unchanged(config_name):
    compute_score = functools.cache(
        lambda policy: record.compute_mean_reward(
            policy, config_name, **get_upgrade_options(policy, config_name)
        )
    )
    for release in RELEASES:
        for policy, expected in load_recording(release, "scores").get(config_name, {}).items():
            if is_recording_valid(release, policy, record.CHANGED_POLICIES):
                assert compute_score(policy) == pytest.approx(expected, rel=1e-4), (release, policy)


def test_stored_mlp_policy_score_is_unchanged():
    score = record.compute_mean_reward(str(STORED / "release-0.1.0/stock"), "small")
    assert score == pytest.approx(load_recording("0.1.0", "stock")["score"], rel=1e-4)
