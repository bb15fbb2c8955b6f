"""The times that a benchmark reports and predicts. The clock is simulated."""

from types import SimpleNamespace

import pytest

from swipt_bench.evaluation.episode import EpisodeSpec, evaluate_episode
from swipt_bench.evaluation.jobs import JobRunner
from swipt_bench.evaluation.policy_specs import resolve_policy
from swipt_env import Grouping, load_scenario
from swipt_env.experiment import rollout
from swipt_env.jit.decorators import jit_entry_point


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(rollout, "time", clock)
    return clock


def make_timed_spec(clock, seconds, frame_count, compile_frame=None):
    """Return a spec whose decisions take `seconds`, and call a new kernel from `compile_frame`."""

    def make_policy(env):
        calls = []
        action = Grouping([0]).to_action(env.unwrapped.scenario)

        @jit_entry_point
        def double_value(x):
            return 2 * x

        def select_action(obs):
            clock.now += seconds[len(calls)]
            if compile_frame is not None and len(calls) >= compile_frame:
                assert double_value(1.5) == 3
            calls.append(obs)
            return action

        return select_action

    return EpisodeSpec(
        "small", "custom", load_scenario("small", n_frames=frame_count), resolve_policy(make_policy)
    )


@pytest.mark.parametrize(
    ("seconds", "compile_frame", "milliseconds"),
    [
        ([9, 0.001, 0.002, 0.006], None, 3),
        ([9, 0.001, 0.002, 0.006], 0, 3),
        ([9, 0.001, 7, 0.003], 2, 2),
        ([0.004], None, 4),
        ([0.004, 0.002], 1, 3),
    ],
)
def test_decision_time_excludes_the_first_frame_and_compilation(
    clock, seconds, compile_frame, milliseconds
):
    row = evaluate_episode(make_timed_spec(clock, seconds, len(seconds), compile_frame)).row
    assert row["decision_ms"] == pytest.approx(milliseconds)
    assert row["step_ms"] == 0


@pytest.mark.parametrize(
    ("frame_seconds", "expected"),
    [
        (0.01, None),
        (
            0.1,
            "This will take about 5 minutes. "
            "The longest part is custom on small: 3,000 frames of 100.0 ms.",
        ),
    ],
)
def test_duration_estimate_excludes_late_compilation(clock, frame_seconds, expected):
    specs = [make_timed_spec(clock, [9, 7, frame_seconds], 3000, compile_frame=1)]
    with JobRunner(specs, 1, None) as runner:
        assert runner.estimate_duration() == expected
