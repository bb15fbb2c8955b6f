"""Field values with units, in Python, in files and on the command line."""

import contextlib
import warnings

import numpy as np
import pint
import pytest
from hypothesis import given
from hypothesis import strategies as st

from swipt_bench.cli.overrides import parse_overrides, parse_sweeps, parse_training_options
from swipt_env import Scenario, SwiptError, load_scenario, load_trace
from swipt_env.scenarios.fields import FIELD_UNITS, LEVEL_FIELDS

LOGISTIC_FIELDS = {
    "harvester": "logistic",
    "harvest_saturation": "3.9 mW",
    "harvest_midpoint": "2.2 mW",
}


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("max_power", "30 dBm", 1.0),
        ("max_power", "10 dBW", 10.0),
        ("noise_power", "−50\u00a0dBm", 1e-8),
        ("sleep_power", "10 \u00b5W", 1e-5),
        ("sleep_power", "10 \u03bcW", 1e-5),
        ("sleep_power", "10uW", 1e-5),
        ("sleep_power", "1e-2mW", 1e-5),
        ("carrier_frequency", "915 MHz", 915e6),
        ("capacity_range", "[0.5 mJ, 1 mWh]", (5e-4, 3.6)),
        ("distance_range", "(200 cm, 5)", (2.0, 5.0)),
        ("frame_duration", "100 ms", 0.1),
        ("packet_bits", "1 kbit", 1000.0),
        ("buffer_bits", "2 kB", 16_000.0),
        ("speed", "18 km/h", 5.0),
        ("angles", "30 deg", 30.0),
        ("angles", "-30°", -30.0),
        ("rician_k", "20 dB", 100.0),
        ("initial_charge", "20 %", 0.2),
        ("rate_limit", "4 bit/s/Hz", 4.0),
        ("decode_c1", "0.1 nJ/bit", 2e-7),  # at 2 kHz
        ("decode_c1", "0.1 nj/b", 2e-7),
        ("noise_power", "-90 dBm/Hz", 2e-9),
        ("noise_power", "1 pW per kHz", 2e-12),
        ("speed", "18 kmph", 5.0),
        ("speed", "18 KM/H", 5.0),
        ("bandwidth", "10⁵ Hz", 1e5),
        ("bandwidth", "2 × 10^5", 2e5),
        ("bandwidth", "20 mHz", 2e7),
        ("doppler", "20 mHz", 0.02),
        ("noise_power", "2.5×10⁻⁹ W", 2.5e-9),
        ("carrier_frequency", "2.4 GHZ", 2.4e9),
        ("max_power", "30 dbm", 1.0),
        ("max_power", "1 Watt", 1.0),
        ("max_power", "500 mw", 0.5),
        ("frame_duration", "100 MS", 0.1),
        ("packet_bits", "1 kb", 1000.0),
        ("packet_bits", "2¹⁰ Bits", 1024.0),
        ("packet_bits", "1 KB", 8000.0),
        ("buffer_bits", "1 mbit", 1e6),
        ("rate_limit", "4 b/s/hz", 4.0),
        ("harvest_curve", "[[-10 dBm, 35 uW], [1 mW, 5e-4]]", ((1e-4, 3.5e-5), (1e-3, 5e-4))),
    ],
)
@pytest.mark.filterwarnings("ignore:bandwidth also changes")
def test_text_with_a_unit_is_converted_to_si(name, text, expected):
    fields = parse_overrides([f"{name}={text}"])
    assert getattr(load_scenario("sensors", **fields), name) == expected


@pytest.mark.parametrize("text", ["1500 1/W", "1.5/mW", "1.5 / mW", "1500 W^-1", "1500 W⁻¹"])
def test_steepness_accepts_inverse_power_units(text):
    assert (
        load_scenario("room", **LOGISTIC_FIELDS, harvest_steepness=text).harvest_steepness == 1500
    )


@given(st.floats(-120, 20))
def test_dbm_conversion_matches_its_definition(power_dbm):
    noise = load_scenario("room", noise_power=f"{power_dbm} dBm").noise_power
    assert noise == pytest.approx(10 ** (power_dbm / 10) / 1000, rel=1e-12, abs=0)


def test_energy_per_bit_in_a_file_uses_the_overridden_bandwidth(tmp_path):
    file = tmp_path / "a.toml"
    file.write_text('extends = "room"\ndecode_c1 = "1 nJ/bit"\ncapacity_range = ["1 mJ", "2 mJ"]\n')
    expected = load_scenario("room", decode_c1=1e-3, capacity_range=(1e-3, 2e-3), bandwidth=1e6)
    assert load_scenario(file, bandwidth="1 MHz") == expected
    file.write_text("max_power = 30 dBm\n")
    with pytest.raises(SwiptError, match=r"line 1, column 16.* units need ASCII double quotes"):
        load_scenario(file)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("distance=3 dBm", "distance cannot be '3 dBm': it takes a length"),
        ("max_power=30 dB", "it takes a power"),
        ("packet_bits=30 deg", "it takes a size"),
        ("bandwidth=1 kbit/s", "it takes a frequency"),
        ("rician_k=3 bit", "it takes a ratio"),
        ("max_power=30 dbx", "'dbx' is an unknown unit. It takes a power"),
        ("max_power=1½ W", "one number and its unit"),
        ("max_power=10₂ W", "one number and its unit"),
        ("max_power=-174 dBm/Hz", "it takes a power"),
        ("noise_power=-174 dBm/Hz", "needs a bandwidth"),
        ("noise_power=1 m/Hz", "noise_power cannot be"),
        ("noise_power=1/Hz", "noise_power cannot be"),
        ("max_power=0,5 W", "decimal comma"),
        ("capacity_range=[0,5 mJ, 1 mJ]", "decimal comma"),
        ("max_power=9**9**9 W", "one number and its unit"),
        ("max_power=9 W**9**9**9", "one number and its unit"),
        ("max_power=9 W⁹⁹⁹⁹⁹⁹⁹⁹⁹", "one number and its unit"),
        ("max_power=1e9 dBm", "finite"),
        ("decode_c1=0.1 nJ/bit", "needs a bandwidth.* needs decoder='linear'"),
        ("n_users=3 m", "n_users cannot be '3 m'"),
        (f"channel={'x' * 5000}.npy", "xxx"),
        (f"channel={'x' * 300}/a.mat", "xxx"),
        (f"harvest_curve={'x' * 5000}.csv", "cannot read"),
    ],
    ids=lambda text: text[:30],
)
def test_invalid_quantity_raises(assignment, message):
    with pytest.raises(SwiptError, match=message):
        load_scenario(**parse_overrides([assignment]))


TEXT_FRAGMENTS = [
    *"019.,eE-+*/^%°() _µWmsJ²½",
    "dB",
    "dBm",
    "degC",
    "nan",
    "inf",
    "per",
    "bit",
    "Hz",
]


@given(st.sampled_from(sorted(FIELD_UNITS)), st.lists(st.sampled_from(TEXT_FRAGMENTS), max_size=5))
def test_arbitrary_text_is_converted_or_rejected(name, fragments):
    with contextlib.suppress(SwiptError), warnings.catch_warnings(action="ignore"):
        value = getattr(load_scenario("sensors", **{name: "1" + "".join(fragments)}), name)
        assert isinstance(value[0] if name in LEVEL_FIELDS else value, float)


def test_noise_power_with_a_unit_warns_about_normalised_defaults():
    with pytest.warns(UserWarning, match=r"constants: max_power=11.0 W.*decode_c1=30.0 W"):
        Scenario(noise_power="-50 dBm")
    with pytest.warns(UserWarning, match=r"constants: tx_circuit_power.*decode_c1=1.0 W"):
        load_scenario("calibrated", noise_power="-50 dBm", max_power="40 dBm")
    with warnings.catch_warnings(action="error"):
        Scenario(noise_power=1e-8)
        load_scenario("room", noise_power="-60 dBm")


def test_case_sensitive_unit_is_read_literally_with_a_warning():
    with pytest.warns(UserWarning, match="max_power: MW is read as megawatt, and not as mW"):
        assert load_scenario("room", max_power="1 MW").max_power == 1e6


def test_pint_quantities_are_converted():
    quantities = {
        "angles": pint.Quantity(30, "degree"),
        "max_power": pint.Quantity(30, "dBm"),
        "speed": pint.Quantity(18, "km/h"),
        "distance_range": pint.Quantity(np.array([200, 500]), "cm"),
        "initial_charge": pint.Quantity(20, "%"),
        "capacity_range": [pint.Quantity(0.5, "mJ"), 1e-3],
    }
    expected = load_scenario("room", angles=30, max_power=1, speed=5, distance_range=(2, 5))
    assert load_scenario("room", **quantities) == expected
    with pytest.raises(SwiptError, match=r"rician_k .* a ratio"):
        load_scenario("room", rician_k=pint.Quantity(30, "degree"))


def test_load_trace_accepts_noise_power_with_a_unit(tmp_path):
    np.save(tmp_path / "h.npy", np.full((2, 3), 2e-6))
    assert load_trace(tmp_path / "h.npy", "user,tx", noise_power="-90 dBm") == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[1, -2.5e-3, true,]", [1, -2.5e-3, True]),
        ("((1 mW, 2), ['a, b', \"(c)\"])", [["1 mW", 2], ["a, b", "(c)"]]),
        ("[rzf, data\\h.npy, 007]", ["rzf", "data\\h.npy", "007"]),
        ('[{path = "a.csv", rows = {f = 1}}, none]', [{"path": "a.csv", "rows": {"f": 1}}, "none"]),
    ],
)
def test_set_and_vary_parse_lists_identically(text, expected):
    assert parse_overrides([f"x={text}"]) == parse_sweeps([f"x={text}"]) == {"x": expected}


def test_vary_appends_trailing_unit():
    assert parse_sweeps(["max_power=[30,33.5] dBm"]) == {"max_power": ["30 dBm", "33.5 dBm"]}


def test_training_options_are_python_literals_or_text():
    options = parse_training_options(["a=.5", "b = false", "c=none", "d=[64, 64]", "e=tanh"])
    assert options == {"a": 0.5, "b": False, "c": None, "d": [64, 64], "e": "tanh"}


@pytest.mark.parametrize("parse", [parse_overrides, parse_sweeps, parse_training_options])
@pytest.mark.parametrize("assignments", [["x"], ["=[1]"], ["x=[1]", "x =[2]"]])
def test_malformed_or_repeated_assignment_raises(parse, assignments):
    with pytest.raises(SwiptError, match="with no name twice"):
        parse(assignments)
