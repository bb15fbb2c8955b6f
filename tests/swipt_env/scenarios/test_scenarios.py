"""Validation, overrides and files of scenarios."""

import json
import pickle

import numpy as np
import pandas as pd
import pint
import pytest
from helpers import REPO_ROOT, make_env

from swipt_bench import benchmark
from swipt_env import Grouping, Scenario, SwiptError, load_scenario
from swipt_env.scenarios.presets import PRESETS

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

STORED_DIRECTORY = REPO_ROOT / "tests/stored"
TOML_TEXT = '# Café µ\nextends = "small"\nharvest_target = 12.5\ncapacity_range = [10, 20]\n'
JSON_TEXT = '{\n"extends": "small",\n"harvest_target": 12.5,\n"capacity_range": [10, 20]\n}\n'


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_user": 3}, "Unknown scenario field 'n_user'. Did you mean 'n_users'"),
        ({"scenario": "calibrate"}, "Did you mean 'calibrated'"),
        ({"reward": "sumrate"}, "Did you mean 'sum_rate'"),
        ({"on_infeasible": "relaxed"}, "Did you mean 'relax'"),
        ({"channel": "fadeing"}, "Did you mean 'fading'"),
        ({"n_users": 0}, "n_users cannot be 0: .* greater than or equal to 1"),
        ({"n_users": 2.5}, "n_users cannot be 2.5"),
        ({"n_users": True}, "n_users cannot be True"),
        ({"n_users": 10**9}, "less than or equal to 10000"),
        ({"n_users": 10_000, "n_tx": 512, "n_rx": 64}, "entries per frame is past the limit"),
        ({"harvest_target": np.nan}, "harvest_target cannot be nan"),
        ({"harvest_target": [1, -1]}, "greater than or equal to 0"),
        ({"harvest_target": [1, 2]}, "harvest_target has 2 values, but n_users is 30"),
        ({"capacity_range": (5, 1)}, "from low to high"),
        ({"capacity_range": 5}, "two numbers"),
        ({"max_power": 1}, "must exceed tx_circuit_power"),
        ({"harvester": "logistic"}, "needs harvest_saturation"),
        ({"harvest_midpoint": 1}, "harvest_midpoint has no effect under harvester='linear'"),
        ({"doppler": 1, "time_correlation": 0.5}, "time_correlation has no effect under doppler=1"),
        (
            {"channel": np.ones((1, 2, 1, 2)), "rician_k": 1},
            "rician_k has no effect under channel=<trace",
        ),
    ],
)
def test_invalid_field_raises(keywords, message):
    with pytest.raises(SwiptError, match=message):
        make_env(**keywords)


def test_unpickling_fills_missing_fields_with_defaults():
    old_scenario = load_scenario("small").model_copy()
    del vars(old_scenario)["power_split"]
    assert pickle.loads(pickle.dumps(old_scenario)) == load_scenario("small")


def test_scenario_is_immutable():
    with pytest.raises(ValueError, match="frozen"):
        Scenario().n_users = 3


@pytest.mark.parametrize(
    ("n_users", "n_tx", "n_rx", "expected"),
    [(30, 8, 2, 4), (30, 7, 2, 4), (3, 8, 2, 3), (4, 4, (3, 1, 2, 1), 3), (2, 2, (4, 4), 1)],
)
def test_max_info_users(n_users, n_tx, n_rx, expected):
    assert Scenario(n_users=n_users, n_tx=n_tx, n_rx=n_rx).max_info_users == expected


def test_grouping_converts_to_an_action_and_rejects_invalid_users():
    small = load_scenario("small")
    assert Grouping([3], [1, 0]).to_action(small).tolist() == [3, 8, 1, 0]
    for data_users, harvesters in (([1], [1]), ([0, 1, 2], []), ([8], []), ([-1], []), ([0.5], [])):
        with pytest.raises(SwiptError):
            Grouping(data_users, harvesters).to_action(small)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(("name", "text"), [("my.toml", TOML_TEXT), ("my.json", JSON_TEXT)])
def test_file_loads_in_any_encoding_and_line_ending(tmp_path, name, text, encoding, newline):
    (tmp_path / name).write_text(text, encoding, newline=newline)
    expected = load_scenario("small", harvest_target=12.5, capacity_range=(10, 20), n_tx=6)
    assert make_env(str(tmp_path / name), n_tx=6).unwrapped.scenario == expected


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", TOML_TEXT.replace("12.5", "12,5"), "line 3, .*decimals need a point"),
        ("a.toml", TOML_TEXT.replace("12.5", '"12,5"'), "harvest_target .*decimal comma"),
        ("a.json", JSON_TEXT.replace("12.5", "12,5"), "line 3 .*decimals need a point"),
        ("a.toml", TOML_TEXT.replace("_target", "_targt"), "Did you mean 'harvest_target'"),
        ("a.json", JSON_TEXT.replace("_target", "_targt"), "Did you mean 'harvest_target'"),
        ("a.toml", TOML_TEXT + "harvest_target = 1\n", "overwrite a value .at line 5"),
        ("a.json", JSON_TEXT.replace("capacity_range", "extends"), "'extends' is repeated"),
        ("a.toml", TOML_TEXT.replace("small", "smal"), "Did you mean 'small'"),
        ("a.toml", TOML_TEXT.replace("12.5", "-1"), "harvest_target cannot be -1"),
        ("a.toml", TOML_TEXT + "format_version = 2", "format_version is 2"),
        ("a.json", JSON_TEXT.replace("]", "],"), "comma.*line 4"),
        ("a.toml", "", "empty"),
        ("a.json", "[1]", "table of fields"),
    ],
)
def test_invalid_file_error_names_the_file_and_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text, "utf-8")
    with pytest.raises(SwiptError, match=f"{name}.*{message}"):
        load_scenario(tmp_path / name)


@pytest.mark.parametrize("name", PRESETS)
def test_printed_scenario_round_trips(run_swipt, tmp_path, name):
    assert name in run_swipt("scenarios")[1]
    (tmp_path / "my.toml").write_text(run_swipt("scenarios", name, "--set", "n_frames=none")[1])
    assert load_scenario("my.toml") == load_scenario(name, n_frames=None)


def test_trace_path_is_relative_to_the_file_and_stored_in_settings(run_swipt, tmp_path):
    (directory := tmp_path / "inputs").mkdir()
    np.save(directory / "h.npy", np.random.default_rng(0).normal(size=(9, 3, 4)))
    channel = {"path": "h.npy", "axes": "frame,user,tx", "frames": "0:5"}
    (directory / "my.json").write_text(
        json.dumps({"extends": "small", "n_frames": 5, "channel": channel})
    )
    scenario = load_scenario("inputs/my.json")
    assert scenario.channel_shape == (3, 1, 4)

    benchmark(["inputs/my.json", "small"], "random", 1, out="run", workers=1)
    assert load_scenario("run/settings.json#inputs/my.json") == scenario
    with pytest.raises(SwiptError, match="Select one with"):
        load_scenario("run/settings.json")
    output = run_swipt(
        "scenarios", "--set", "channel.path=inputs/h.npy", "--set", "channel.axes=frame,user,tx"
    )
    assert "n_users = 3\n" in output[1]

    np.save(directory / "h.npy", np.ones((8, 3, 4)))
    with pytest.raises(SwiptError, match="has changed"):
        load_scenario("run/settings.json#inputs/my.json")


@pytest.mark.parametrize("update", [{"max_power": 0.5}, {"initial_charge": 7.0}, {"n_userz": 3}])
def test_pydantic_copy_and_construct_methods_validate(update):
    small = load_scenario("small")
    for build in (small.model_copy, small.copy, lambda update: Scenario.model_construct(**update)):
        with pytest.raises(SwiptError, match=next(iter(update))):
            build(update=update)
        assert build(update={"n_tx": "6"}).n_tx == 6


@pytest.mark.parametrize(
    ("stored", "override"),
    [
        ({"time_correlation": 0.5}, {"doppler": 1}),
        ({"doppler": 1}, {"time_correlation": 0.5}),
        ({"rician_k": 2}, {"channel": np.ones((1, 2, 1, 2))}),
        (
            {
                "harvester": "logistic",
                "harvest_saturation": 1,
                "harvest_steepness": 1,
                "harvest_midpoint": 5,
            },
            {"harvester": "linear"},
        ),
    ],
)
def test_override_resets_conflicting_fields(tmp_path, stored, override):
    (tmp_path / "a.json").write_text(json.dumps(Scenario(**stored).to_dict()))
    for source in (tmp_path / "a.json", Scenario(**stored)):
        assert load_scenario(source, **override) == Scenario(**override)


def test_new_trace_replaces_inherited_sizes_but_not_explicit_ones():
    scenario = load_scenario("small", channel=np.ones((2, 3, 1, 5)))
    assert scenario.channel_shape == (3, 1, 5)
    assert scenario.replace(channel=np.ones((2, 4, 2, 6))).channel_shape == (4, 2, 6)
    with pytest.raises(SwiptError, match=r"is \(9, 2, 6\), but the trace has \(4, 2, 6\)"):
        scenario.replace(channel=np.ones((2, 4, 2, 6)), n_users=9)


def test_neutral_override_keeps_related_fields():
    assert Scenario(time_correlation=0.5).replace(doppler=None).time_correlation == 0.5
    assert load_scenario("room", doppler=2).replace(speed=[0] * 20).doppler == 2


def test_per_user_field_accepts_series_ranges_and_quantity_arrays():
    assert Scenario(n_users=2, harvest_target=pd.Series([1, 2])).harvest_target == (1, 2)
    assert Scenario(n_users=2, harvest_target=range(1, 3)).harvest_target == (1, 2)
    assert Scenario(target_levels=range(3)).target_levels == (0, 1, 2)
    distances = pint.Quantity(np.array([200, 300]), "cm")
    assert load_scenario("room", n_users=2, distance=distances).distance == (2, 3)


@pytest.mark.parametrize(
    "fields",
    [
        {"n_frames": np.ma.masked},
        {"distance": pint.Quantity(np.ma.masked_equal([3.0, 9.0], 9), "m")},
        {"harvest_curve": list(np.ma.masked_equal([[1, 0.5], [2, 1]], 0.5))},
        {"channel": np.ma.masked_equal(np.arange(4.0).reshape(1, 2, 1, 2), 3)},
    ],
)
def test_masked_field_value_is_rejected(fields):
    with pytest.raises(SwiptError, match=f"{next(iter(fields))} has a masked"):
        load_scenario("room", n_users=2, **fields)


@pytest.mark.parametrize(
    ("source", "factory"),
    [
        ("release-0.4.0/task-results/settings.json", "suite-2/age"),
        ("release-0.4.0/own-results-0/settings.json#function", "make_env"),
        ("release-0.4.0/own-function/policy.json", "make_env"),
        ("release-0.3.0/own-function/policy.json", "make_env"),
    ],
)
def test_stored_wrapped_scenario_loads_only_as_unwrapped(source, factory):
    with pytest.raises(SwiptError, match=f"came from '{factory}', whose wrappers"):
        load_scenario(f"{STORED_DIRECTORY / source}")
    builtin_models = {"channel": "fading", "precoder": "optimal"}
    assert load_scenario(f"{STORED_DIRECTORY / source}#unwrapped", **builtin_models).n_frames <= 40


def test_policy_file_of_task_names_the_task(tmp_path):
    document = json.loads((STORED_DIRECTORY / "release-0.4.0/neural/policy.json").read_text())
    (tmp_path / "policy.json").write_text(json.dumps(document | {"tasks": ["suite-2/age"]}))
    with pytest.raises(SwiptError, match="came from 'suite-2/age'"):
        load_scenario(tmp_path / "policy.json")
