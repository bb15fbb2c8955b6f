import gc
import os
import sys

# Two test workers share the cores, and small matrices gain nothing from threads.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from swipt_bench.reporting.figures import Chart  # noqa: E402

RENDER_CHART = Chart.render
pytest_plugins = ["tiny_suite"]
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="Run the solver's tests at full size.")


def pytest_collection_finish():
    gc.freeze()  # otherwise each full collection scans the objects of torch and CVXPY


@pytest.fixture
def full_size(request):
    return request.config.getoption("--thorough")


@pytest.fixture(scope="module")
def reduce_report_cost():
    """For modules that run many benchmarks, each of which would spend seconds on its report.

    Upper bounds use few samples, and charts are built but not rendered.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("swipt_bench.evaluation.upper_bound._MAX_SAMPLE_COUNT", 24)
        patch.setattr(Chart, "render", lambda *_: b"")
        yield


@pytest.fixture
def render_charts(monkeypatch):
    """Render the charts in spite of `reduce_report_cost`."""
    monkeypatch.setattr(Chart, "render", RENDER_CHART)


@pytest.fixture(autouse=True)
def close_figures():
    """A plot uses pyplot's current axes, which the next test would inherit."""
    yield
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot:
        pyplot.close("all")


@pytest.fixture
def run_swipt(capsys, tmp_path, monkeypatch):
    """A function that runs the command in `tmp_path`, and returns (exit code, stdout, stderr)."""
    from swipt_bench.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run_command(*arguments):
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        return exit_info.value.code, *capsys.readouterr()

    return run_command
