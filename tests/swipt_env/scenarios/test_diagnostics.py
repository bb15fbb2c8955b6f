"""Warnings and errors for probable mistakes in valid scenarios."""

import json
import warnings

import numpy as np
import pytest
from helpers import make_env

from swipt_env import Scenario, SwiptError, load_scenario
from swipt_env.scenarios.io import format_scenario_as_toml
from swipt_env.scenarios.presets import PRESETS
from swipt_env.suites.suite_1 import SUITE

OFFICE_FIELDS = {"path_loss": "indoor-office", "carrier_frequency": 5e8, "distance": 1.0}


@pytest.mark.parametrize(
    ("name", "fields", "message", "correction"),
    [
        (
            "room-mobile",
            {"csi_delay": 10},
            "csi_delay=10 .* 0.91, but 0.27",
            {"ageing": "gauss-markov"},
        ),
        ("paper", {"decode_c2": 1, "decoder": "linear"}, "no effect", {"decoder": "exponential"}),
        ("paper", {"csi_delay": 5, "doppler": 0.6}, "Clarke", {"ageing": "clarke"}),
        ("room", {"sleep_power": "50 µW"}, "sleep_power is above", {"rx_circuit_power": 5e-5}),
        ("room", OFFICE_FIELDS | {"n_tx": 64}, "more power than is radiated", {"distance": 20}),
        ("room", {"distance": 0.5, "n_tx": 64}, "more power than is radiated", {"n_tx": 4}),
        (
            "small",
            {"harvest_target": "-10 dBm"},
            "harvest_target has a unit",
            {"noise_power": 1e-6},
        ),
        ("small", {"distance_range": ["1 m", "2 m"]}, "has a unit", {"distance_range": [1, 2]}),
    ],
)
def test_warning_is_not_repeated_and_stops_after_the_correction(name, fields, message, correction):
    with pytest.warns(UserWarning, match=message):
        scenario = load_scenario(name, **fields)
    with warnings.catch_warnings(action="error"):
        scenario.replace(n_frames=7)
        load_scenario(name, **fields | correction)


@pytest.mark.parametrize("name", ["room", "room-mobile"])
@pytest.mark.parametrize("speed", [0, "0 km/h", [0] * 20])
def test_zero_speed_gives_a_constant_channel(name, speed):
    env = make_env(scenario=name, speed=speed)
    first_channel = env.reset(seed=0)[0]["channel"]
    for _ in range(3):
        channel = env.step(env.action_space.sample())[0]["channel"]
    np.testing.assert_array_equal(channel, first_channel)


def test_zero_speed_keeps_an_explicit_correlation_and_serialised_scenarios(tmp_path):
    room = load_scenario("room")
    file = tmp_path / "a.toml"
    file.write_text(format_scenario_as_toml(room))
    assert load_scenario(file) == Scenario(**room.to_dict()) == room
    assert load_scenario(file, speed=0).time_correlation == 1
    assert room.replace(speed=0, time_correlation=0) == room
    assert room.replace(time_correlation=0.5).replace(speed=0).time_correlation == 0.5
    assert room.replace(speed=0).replace(speed=1) == room.replace(speed=1)


def test_bandwidth_override_keeps_the_energy_per_bit(tmp_path):
    """`room` decodes at 0.1 nJ/bit, which is 0.1 mW per bit/s/Hz at 1 MHz."""
    file = tmp_path / "a.toml"
    assert load_scenario("room", bandwidth="1 MHz").decode_c1 == pytest.approx(1e-4)
    assert load_scenario("room", bandwidth="200 kHz") == load_scenario("room")
    assert load_scenario("room", bandwidth=1e6, decode_c1=3e-5).decode_c1 == 3e-5
    assert load_scenario("room", bandwidth=None).decode_c1 == 2e-5
    with pytest.raises(SwiptError, match=r"^bandwidth"):
        load_scenario("room", bandwidth=-1)
    for text in (format_scenario_as_toml(load_scenario("room")), 'extends="room"\nbandwidth=4e5'):
        file.write_text(text)
        assert load_scenario(file, bandwidth=1e6).decode_c1 == pytest.approx(1e-4)
    assert load_scenario(file).decode_c1 == pytest.approx(4e-5)
    file.write_text('extends = "room"\ndecode_c1 = "0.1 nJ/bit"')
    with warnings.catch_warnings(action="error"):
        assert load_scenario(file, bandwidth=1e6).decode_c1 == 1e-4


def test_named_scenarios_do_not_warn():
    with warnings.catch_warnings(action="error"):
        assert all(load_scenario(name, frame_duration="100 ms") for name in (*PRESETS, *SUITE))


@pytest.mark.parametrize(
    ("base", "fields", "correction"),
    [
        ({"target_levels": (0, 1)}, {"harvest_target": 3}, {"target_levels": None}),
        ({"decoder": "linear"}, {"decode_c2": 1}, {"decoder": "exponential"}),
        ({}, {"angles": 10}, {"rician_k": 1}),
        ({}, {"splitting": "time"}, {"power_split": 0.1}),
        ({"precoder": "rzf"}, {"on_infeasible": "relax"}, {"precoder": "optimal"}),
        ({"split_levels": (0, 0.6)}, {"power_split": 0.5}, {"split_levels": (0, 0.5)}),
        ({"split_levels": (0.3, 0.6)}, {"power_split": 0}, {"split_levels": None}),
        ({}, {"power_split": [0, 0.5] * 15, "split_levels": [0, 0.6]}, {"power_split": 0.6}),
    ],
)
def test_ineffective_field_raises_as_keyword_and_warns_in_file(tmp_path, base, fields, correction):
    message = f"{next(iter(fields))} has no effect"
    with pytest.raises(SwiptError, match=message):
        Scenario(**base).replace(**fields)
    path = tmp_path / "scenario.json"
    path.write_text(json.dumps(Scenario(**base).to_dict()))
    with pytest.raises(SwiptError, match=message):
        load_scenario(path, **fields)
    with warnings.catch_warnings(action="error"):
        Scenario(**base).replace(**fields | correction)
    path.write_text(json.dumps(base | fields))
    with pytest.warns(UserWarning, match=message):
        load_scenario(path)


def test_complete_stored_scenario_with_rounded_split_loads():
    stored = Scenario(split_levels=(0, 0.6)).to_dict()
    with warnings.catch_warnings(action="error"):
        Scenario(**stored | {"split_levels": (0.3, 0.6)})
    with pytest.warns(UserWarning, match="power_split has no effect"):
        assert Scenario(**stored | {"power_split": 0.5}).power_split == 0.5


def test_split_levels_must_include_inherited_power_split():
    scenario = Scenario(power_split=0.5)
    with pytest.raises(SwiptError, match="power_split has no effect"):
        scenario.replace(split_levels=(0, 0.6))
    assert scenario.replace(split_levels=0.6).split_levels == (0.6,)
