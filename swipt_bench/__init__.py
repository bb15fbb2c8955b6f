"""Benchmarks, figures and reports, and the `swipt` command."""

from swipt_bench.evaluation.benchmark import benchmark
from swipt_bench.evaluation.merge import merge
from swipt_bench.evaluation.sb3_adapter import WrappedPolicy
from swipt_bench.evaluation.upper_bound import Ceiling, ceiling
from swipt_bench.plotting import plot, plot_curves, plot_training
from swipt_bench.results.results import Results, load_results
from swipt_bench.suites.run import suite
from swipt_bench.suites.scoring import SuiteResults

__all__ = [
    "Ceiling",
    "Results",
    "SuiteResults",
    "WrappedPolicy",
    "benchmark",
    "ceiling",
    "load_results",
    "merge",
    "plot",
    "plot_curves",
    "plot_training",
    "suite",
]
