"""`suite-1` is frozen. If one of these fails, undo the change or put it in a new suite."""

import json

import numpy as np
import pytest
from helpers import REPO_ROOT, make_env

from swipt_env import Grouping, Scenario, load_scenario
from swipt_env.suites.suite_1 import SUITE

TASKS_PATH = REPO_ROOT / "tests/stored/suite-1/tasks.json"
EXPECTED_TASKS = json.loads(TASKS_PATH.read_text())


def compute_frame_checksums(name):
    """Return weighted sums of the observation and `info`, for six frames of fixed groupings."""
    env = make_env(name)
    sums = {}
    scenario = env.unwrapped.scenario
    env.reset(seed=0)
    for frame in range(6):
        grouping = Grouping([frame % 4, (frame + 1) % 4], [(frame + 2) % 4] * (frame % 2))
        obs, reward, _, _, info = env.step(grouping.to_action(scenario))
        values = {key: info[key] for key in ("rates", "harvested", "battery")} | obs
        for key, value in (values | {"reward": [reward]}).items():
            user_weights = np.arange(1, len(value) + 1)  # so that the users' order counts
            sums.setdefault(key, []).append(float(np.abs(value) @ user_weights))
    return sums


def test_task_names_and_splits_are_unchanged():
    expected = {name: task["split"] for name, task in EXPECTED_TASKS.items()}
    assert {name: task.split for name, task in SUITE.items()} == expected


@pytest.mark.parametrize("name", EXPECTED_TASKS)
def test_task_fields_and_first_frames_are_unchanged(name):
    assert load_scenario(name) == Scenario(**EXPECTED_TASKS[name]["fields"])
    checksums = compute_frame_checksums(name)
    for key, values in EXPECTED_TASKS[name]["frames"].items():
        np.testing.assert_allclose(checksums[key], values, rtol=1e-5, err_msg=key)
