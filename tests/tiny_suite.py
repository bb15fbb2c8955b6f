"""Fixtures for a reduced suite-1 that runs in seconds."""

from unittest import mock

import pytest

from swipt_bench.evaluation.runner import RunOptions
from swipt_bench.suites import references
from swipt_bench.suites.tasks import SuiteConfig
from swipt_env.suites.suite_1 import SUITE, SuiteTask

TINY_FIELDS = {"n_users": 6, "n_tx": 4, "max_harvesters": 2, "n_frames": 60, "decode_c1": 1}
TINY_TASKS = {
    f"suite-1/{name}": SuiteTask(split, name, TINY_FIELDS | fields)
    for name, split, fields in [
        ("plain", "train", {}),
        ("levels", "train", {"target_levels": (0, 2)}),
        ("fair", "train", {"objective": "fair"}),
        ("low", "train", {"harvest_target": 20}),
        ("wide", "held-out", {"n_users": 7}),
    ]
}


@pytest.fixture(scope="session")
def tiny_reference_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("references")
    with mock.patch.dict(SUITE, TINY_TASKS, clear=True):
        references.make_references(SuiteConfig("suite-1", quick=True), directory, RunOptions(1))
    return directory


@pytest.fixture
def tiny_suite(tiny_reference_directory, monkeypatch):
    """A suite of five short tasks, with its reference scores."""
    monkeypatch.setattr(references, "REFERENCE_DIRECTORY", tiny_reference_directory)
    with mock.patch.dict(SUITE, TINY_TASKS, clear=True):
        yield references.load_references(SuiteConfig("suite-1", quick=True), list(TINY_TASKS))
