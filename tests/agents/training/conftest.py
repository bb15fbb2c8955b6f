import multiprocessing
from functools import partial

import loky
import pytest


@pytest.fixture
def fork_workers(monkeypatch):
    """Fork the pools' workers, each of which would otherwise spend seconds on its imports."""
    create_pool = partial(loky.ProcessPoolExecutor, context=multiprocessing.get_context("fork"))
    monkeypatch.setattr(loky, "ProcessPoolExecutor", create_pool)
