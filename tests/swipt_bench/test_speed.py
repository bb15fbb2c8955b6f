"""`swipt speed`, on shortened workloads."""

import subprocess

import gymnasium as gym
import numpy as np
import pytest
import typer

from swipt_bench.cli.main import app
from swipt_bench.speed import measurements
from swipt_env import SwiptError, wrappers


@pytest.fixture(autouse=True)
def shorten_workloads(monkeypatch):
    system = {"scenario": "calibrated", "n_users": 6, "n_frames": 8}
    patches = {
        "SYSTEMS": {"first": system, "second": system | {"n_rx": 1}},
        "BUILT_IN_POLICIES": ("random", "earliest-deadline"),
        "_PASS_COUNT": 1,
        "_SOLVER_CASE_COUNT": 1,
    }
    for name, value in patches.items():
        monkeypatch.setattr(measurements, name, value)
    monkeypatch.delitem(measurements._VECTOR_FORMS, "AsyncVectorEnv, of 2")  # it starts processes


def measure_rows(section, quick=True):
    (table,) = measurements.generate_speed_tables(quick, [section])
    assert not table.notes
    assert {len(row) for row in table.rows} == {len(table.header)} == {3 if quick else 5}
    return {label: cells for label, *cells in table.rows}


@pytest.mark.parametrize(
    ("section", "expected_labels"),
    [
        ("solver", {"newton", "Clarabel within CVXPY", "ellipsoid"}),
        ("wrappers", {*wrappers.__all__, "CandidateFeatures", "PricedReward", "UserFeatures"}),
        ("vectors", {"native", "SyncVectorEnv", "SequentialPicks", "SwiptVecEnv"}),
        ("schedulers", {"random", "earliest-deadline", "neural:lookahead=16"}),
        ("training", {"make_ppo"}),
    ],
)
def test_section_covers_its_interfaces(section, expected_labels):
    assert expected_labels <= measure_rows(section).keys()


def test_steps_cover_every_id_on_both_systems():
    rows = measure_rows("steps", quick=False)
    env_ids = {env_id for env_id in gym.registry if "Swipt" in env_id} - {"SwiptGrouping-v0"}
    assert env_ids | {"step()", "PettingZoo", "room-mobile"} <= rows.keys()


def test_a_ratio_does_not_depend_on_changes_in_the_machines_speed(monkeypatch):
    slowdowns = iter(np.repeat([1, 2, 1, 2, 2, 1], 2))  # of each pair of passes
    monkeypatch.setattr(measurements, "_PASS_COUNT", 3)
    monkeypatch.setattr(measurements, "_make_step_timer", lambda *_: lambda: next(slowdowns))
    rows = dict.fromkeys("ab", lambda: 5 * next(slowdowns))
    monkeypatch.setitem(measurements.SECTIONS, "steps", ("", lambda _: rows.items()))
    assert measure_rows("steps") == {"a": ["5,000.000", "5.00"], "b": ["10,000.000", "5.00"]}


def test_time_is_per_frame_of_one_environment(monkeypatch):
    fields = measurements.SYSTEMS["first"]
    env = wrappers.SequentialPicks(gym.make_vec("SwiptGrouping-v0", 4, **fields))
    timer = measurements._make_step_timer(env, fields)
    monkeypatch.setattr(measurements.time, "perf_counter", iter([0.0, 64.0]).__next__)
    assert timer() == 64 / (4 * 8)
    assert env.unwrapped.get_frame_indexes().tolist() == [8] * 4


def test_command_lines_parse_and_cover_the_commands(monkeypatch):
    commands = typer.main.get_command(app).commands

    def parse_command(arguments, **_):
        name, *options = arguments[3:]
        commands[name].make_context(name, options)

    monkeypatch.setattr(subprocess, "run", parse_command)
    labels = measure_rows("commands").keys() | measure_rows("studies").keys()
    assert commands.keys() - labels == {"speed", "suite-references"}


def test_missing_extra_skips_only_the_rows_that_need_it(monkeypatch):
    def raise_missing_extra(**_):
        raise SwiptError("Install [multiagent].")

    monkeypatch.setattr(measurements, "parallel_env", raise_missing_extra)
    (table,) = measurements.generate_speed_tables(True, ["steps"])
    assert "rzf precoder" in [row[0] for row in table.rows]
    assert "[multiagent]" in table.notes[0]


def test_command_prints_the_selected_section(run_swipt):
    status, output, _ = run_swipt("speed", "--quick", "--section", "steps")
    assert (status, "PettingZoo" in output, "make_ppo" in output) == (0, True, False)
    status, _, error = run_swipt("speed", "--section", "wrapper")
    assert (status, "wrappers" in error) == (2, True)
