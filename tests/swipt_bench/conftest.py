import multiprocessing

import loky
import pytest

# At collection, because any earlier test may be the one that starts the fork server.
multiprocessing.set_forkserver_preload(["preloaded_worker"])


@pytest.fixture(autouse=True)
def preload_workers(request, monkeypatch):
    """Fork workers from a preloaded server, since a new interpreter takes two seconds to start.

    A test of how workers start or exit requests `spawn_workers` instead.
    """
    if "spawn_workers" not in request.fixturenames:
        context = multiprocessing.get_context("forkserver")
        monkeypatch.setattr(
            "swipt_bench.evaluation.subprocesses.create_process_pool",
            lambda worker_count, **_: loky.ProcessPoolExecutor(worker_count, context=context),
        )


@pytest.fixture
def spawn_workers():
    """Start workers as the product does."""


@pytest.fixture
def skip_scenario_charts(monkeypatch):
    """Write reports without the four charts of each scenario, which take most of their time."""
    monkeypatch.setattr("swipt_bench.reporting.html.make_scenario_charts", lambda *_: [])
