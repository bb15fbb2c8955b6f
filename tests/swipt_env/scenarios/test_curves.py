"""Reading a harvester's curve from CSV files as users save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from swipt_bench.cli.overrides import parse_overrides
from swipt_env import SwiptError, load_scenario
from swipt_env.scenarios.io import format_scenario_as_toml

CURVE = ((1e-4, 3.55e-5), (1e-3, 5e-4), (1e-2, 6e-3))
TABLES = [
    [["Input power (dBm)", "Efficiency (%)"], ["-10", "35.5"], ["0", "50"], ["10", "60"]],
    [["P_IN [MW]", "P_out [µW]"], ["0.1", "35.5"], ["1", "500"], ["10", "6000"]],
    [["dc_uW", "rf_mW", "note"], ["6 000", "10", "peak"], ["35.5", ".1", ""], ["500", "1", ""]],
    [["efficiency", "Pin / W"], ["0.355", "1.0E-04"], ["0.5", "1e-3"], ["0.6", "0.01"]],
    [["in, dBm", "PCE"], ["−10", "35.5%"], ["0", "50%"], ["0", "50%"], ["+10", "60 %"]],
]


def load_curve(source):
    return load_scenario("room", harvest_curve=source).harvest_curve


@given(
    table=st.sampled_from(TABLES),
    delimiter=st.sampled_from(",;\t"),
    decimal_mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    preamble=st.sampled_from([[], [["P2110B, 915 MHz"], []], [["sep=;"]]]),
    padding=st.integers(0, 2),
)
def test_curve_is_independent_of_delimiter_decimal_mark_and_encoding(
    tmp_path_factory, table, delimiter, decimal_mark, encoding, newline, preamble, padding
):
    rows = [[cell.replace(".", decimal_mark) for cell in row] + [""] * padding for row in table]
    rows = [*preamble, *rows, ["", ""]]
    rows = [[f'"{cell}"' if delimiter in cell else cell for cell in row] for row in rows]
    text = newline.join(delimiter.join(row) for row in rows)
    path = tmp_path_factory.mktemp("curve") / "a.csv"
    path.write_bytes((text.replace("−", "-") if encoding == "cp1252" else text).encode(encoding))
    assert load_curve(path) == CURVE


@pytest.mark.parametrize(
    "text",
    [
        "# Pin_dBm efficiency_percent\n-1e1 35.5\n0 50\n1e1 60",
        "Input power (dBm) Efficiency (%)\n-10   35.5\n  0   50\n 10   60",
        "RF in dBm    DC out uW\n-10 35.5\n0 500\n10 6000",
        "Efficiency in %, against input power in dBm\nPin (mW),PCE (%)\n.1,35.5\n1,50\n10,60",
        "Pin,Efficiency\ndBm,%\n-10,35.5\n0,50\n10,60",
        "Band,915 MHz\nPin (dBm),Efficiency w/ matching (%)\n-10,35.5\n0,50\n10,60",
        "Pin (dBm),Pin (mW),Efficiency at 3 V (%)\n-10,0.1,35.5\n0,1,50\n10,10,60",
        "Pin (dBm),Back (dBm),Efficiency (%)\n-10,-20,35.5\n0,-9,50\n10,2,60",
        "Pin (dBm),Efficiency (%)\n-20,\n-15,n/a\n-10,35.5\n0,50\n10,60",
        "Pin (dBm),Efficiency (%)\n-10,35.5\n-5,#N/A\n0,50\n10,60\n15,\n20",
        "Pin (dBm)  PCE (%)  ohms\n-10  35.5  900 \n0    50    900\n10   60  70",
        "# Pin (dBm), PCE (%)\n-10 35.5\n0 50\n10 60",
        "$P_{in}$ ($\\mathrm{W}$),$\\eta$ (\\%)\n1e-4,35.5\n1e-3,50\n1e-2,60",
        "Input power in watts,Pout (uW) with a 3 dB pad\n1e-4,35.5\n1e-3,500\n1e-2,6000",
        "Input P / W,Efficiency (%)\n1e-4,35.5\n1e-3,50\n1e-2,60",
        "Pin (dBm);Pout (uW)\n-10.000;35.500\n0;500.000\n10.000;6000",
        "Pin (uW);Pout (uW)\n100;35,5\n1.000;500\n10.000;6.000",
        "Pin (dBm),Rendement (%)\n-10,35.5\n0,50\n10,60",
        "level_dbm,efficiency,ohms,pwr_uw\n-10,35.5,900,35.5\n0,50,900,500\n10,60,70,6000",
    ],
)
def test_unambiguous_file_loads(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert load_curve(tmp_path / "a.csv") == CURVE


@pytest.mark.parametrize("offset", ["-0.04%", "-0.5%"])
def test_small_negative_output_is_clipped_to_zero(tmp_path, offset):
    (tmp_path / "a.csv").write_text(f"in (mW),eff\n0.01,{offset}\n0.1,35.5%\n1,50%\n10,60%")
    assert load_curve(tmp_path / "a.csv") == ((1e-5, 0), *CURVE)


def test_column_and_row_selection_in_python_toml_and_cli(tmp_path):
    rows = ["868,-10,1,9", "868,0,2,9", "915.0,-10,3,35.5", "915.0,0,4,50", "915.0,10,5,60"]
    path = tmp_path / "a.csv"
    path.write_text("\n".join(["f,drive (dBm),a (%),b", *rows]))
    selection = {"input": "drive (dBm)", "output": "b", "output_unit": "%", "rows": {"f": 915}}
    assert load_curve({"path": path, **selection}) == CURVE
    file = tmp_path / "a.toml"
    file.write_text(
        'extends = "room"\n[harvest_curve]\npath = "a.csv"\noutput = 3\noutput_unit = "%"\n'
        "rows = { f = 915 }"
    )
    assert load_scenario(file).harvest_curve == CURVE
    assignments = [f"path={path}", "output=b", "output_unit=%", "rows.f=915"]
    assert load_curve(**parse_overrides([f"source.{key}" for key in assignments])) == CURVE
    for override, message in [
        ({"rows": {"f": 900}}, r"'f' is never 900. Its values are \[868.0, 915.0\]"),
        ({"rows": {}}, "a curve for each 'f'"),
        ({"output": "c"}, r"output='c' matches 0 columns. The columns are \['f', 'drive"),
        ({"output_unit": "V"}, "the unit of the output 'b' is not recognised"),
        ({"rows": 915}, "rows must map titles to values"),
        ({"output": 1}, "both the input and the output"),
        ({"row": {}}, "Did you mean 'rows'"),
    ]:
        with pytest.raises(SwiptError, match=message):
            load_curve({"path": path, **selection, **override})


@pytest.mark.parametrize(
    "unit",
    [
        *(r"$\mu$W", r"$\mu\mathrm{W}$", r"\textmu W", r"\si{\micro\watt}", r"$\mu\ $W"),
        *("micro watts", "milli-Watt", "u W", "µ W", "m_W", "?W", "�W", "&micro;W", "<U+00B5>W"),
        *("10^{-6} W", "W x 1e-6", "W × 10⁻⁶", "mW/1000", "dB(mW)", "dB W", "log10 mW"),
        *("mW/sq cm", "mW per cell", "mW·h", "mW s", "ÂµW", "µV", "dBµW", "dB re 1 mW", "kcal/h"),
    ],
)
def test_unrecognised_unit_raises_unless_input_unit_is_passed(tmp_path, unit):
    path = tmp_path / "a.csv"
    path.write_text(f"Pin ({unit}),Efficiency (%)\n100,35.5\n1000,50\n10000,60", "utf-8")
    with pytest.raises(SwiptError, match="input_unit"):
        load_curve(path)
    assert load_curve({"path": path, "input": 0, "input_unit": "µW"}) == CURVE


@pytest.mark.parametrize("delimiter", ",;\t")
def test_adjacent_curves_of_different_lengths_load(tmp_path, delimiter):
    rows = ["Pin A (dBm),Eff 868 MHz (%),Pin B (dBm),Eff 915 MHz (%)"]
    rows += ["-20,9,-10,35.5", "-10,8,0,50", "0,8,10,60", "10,9", "20,7,,"]
    path = tmp_path / "a.csv"
    path.write_text("\n".join(rows).replace(",", delimiter))
    assert load_curve({"path": path, "input": 2, "output": 3}) == CURVE
    assert load_curve({"path": path, "input": 0, "output": 1})[-1] == (0.1, 0.007)


def test_decimation_preserves_the_efficiency(tmp_path):
    inputs = np.geomspace(1e-5, 1e-2, 1500)
    efficiency = np.where(inputs < 4e-5, 0, 0.5 + 0.1 * np.sin(np.log(inputs)))
    efficiency[777] = 0.9
    pairs = np.column_stack([inputs, inputs * efficiency])
    np.savetxt(tmp_path / "a.csv", pairs, header="in_W out_W")
    for source in (pairs, tmp_path / "a.csv"):
        curve = np.array(load_curve(source))
        assert len(curve) == 1000
        np.testing.assert_allclose(np.interp(inputs, *curve.T) / inputs, efficiency, atol=1e-5)
    with pytest.raises(SwiptError, match="must be strictly increasing"):
        load_curve(pairs[::-1])
    pairs[::2, 1] *= 0.9
    with pytest.warns(UserWarning, match="keeps 1,000 of its 1,500 points"):
        load_curve(pairs)


def test_file_without_header_accepts_indexes_and_units(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("-10, 35.5\n0, 50\n10, 60")
    selection = {"input": 0, "output": 1, "input_unit": "dbm", "output_unit": "%"}
    assert load_curve({"path": path, **selection}) == CURVE


def test_path_is_relative_to_the_scenario_file_and_points_are_stored(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(map(",".join, TABLES[0])))
    file = tmp_path / "a.toml"
    file.write_text('extends = "room"\nharvest_curve = "a.csv"\n')
    file.write_text(format_scenario_as_toml(load_scenario(file)))
    (tmp_path / "a.csv").unlink()
    assert load_scenario(file).harvest_curve == CURVE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("in (mW),out (mW)\n1,0,5\n2,1", ", line 2: .* decimal comma"),
        ("in (mW),out (mW),\n1,0,5\n2,1,", ", line 2: .* decimal comma"),
        ("in (uW);out (uW)\n1,250;500\n2,500;900", ", line 2: .* decimals or thousands"),
        ("in (uW);eff (%)\n500;40\n1.250;50\n2.500;60", ", line 3: .* decimals or thousands"),
        ("Pin (U W),Pout (U W)\n500,250\n1250,700", ": the unit .* is not recognised"),
        ("in (mW),out (mW)\n1,0.5\n,1", ", line 3: 'in .mW.' cannot be ''"),
        ("in_mw  out_mw  a  b\n1  .5  1  .4\n2  .9  2  .8\n        3  1", ": .* Empty cells need"),
        ("in (mW),out (mW)\n# a note\n#DIV/0!,1\n2,1\n3,2", ", line 3: .* cannot be '#DIV/0!'"),
        ("in (mW),out (mW)\n1,-0.5\n2,1", ", line 2: .* is negative"),
        ("in (mW),out (mW)\n1,inf\n2,1", ", line 2: .* must be finite"),
        ("in (mW),out (mW)\n1,1 V\n2,1", ", line 2: .* cannot be '1 V'"),
        (
            "in (mW),868 MHz (%),915 MHz (%)\n1,5,6\n2,6,7",
            ": no title identifies the output",
        ),
        ("out (mW),efficiency (%)\n1,5\n2,6", ": no title identifies the input"),
        ("input,output\n1,0.5\n2,1", ": no title identifies the input.*'input', 'output'"),
        ("1,0.5\n2,1", ": no title identifies the input.*'column 0', 'column 1'"),
        ("in (mW),out A (mW),out B (mW)\n1,.5,.6\n2,.6,.7", ": .* each be the output"),
        ("Pin (mW),Vout (V),Ripple (%)\n1,2,3\n2,3,4", ": no title identifies the output"),
        ("Pin (mW),Reflected (mW)\n1,0.2\n2,0.3", ": no title identifies the output"),
        ("level (dBm),level (mW)\n0,1\n10,10", ": no title identifies the output"),
        ("S (µW/cm²),Efficiency (%)\n2,11\n20,34", ": .* density is not a power"),
        ("S [mW m-2],Efficiency (%)\n2,11\n20,34", ": .* density is not a power"),
        ("f_mhz,in_mw,eff\n1,1,.1\n2,1.1,.2\n1,2,.1\n2,2.1,.2", ": .* 'f_mhz': .1.0, 2.0"),
        ("load,in_mw,eff\n5,1,.1\n5,2,.2\n7,1.1,.1\n7,2.1,.2", ": .* 'load': .5.0, 7.0"),
        ("nothing to see", ": no table"),
    ],
)
def test_invalid_file_error_names_the_file_and_cause(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(SwiptError, match=rf"a\.csv{message}"):
        load_curve(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("in (mW),out (mW)\n1,0.5\n\n2,2.5", "output exceeds the input, with 0.0025 for 0.002"),
        ("in (mW),efficiency\n1,50\n2,60", "in percent, pass output_unit='%'"),
        ("in (mW),out (mW)\n1,0.5\n1,0.6", "one output for each, but 0.001 follows 0.001"),
        ("in (mW),out (mW)\n1,0.5", "at least 2"),
        ("in (mW),out (mW)\n1,\n2,", "at least 2"),
    ],
)
def test_points_from_a_file_are_validated(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(SwiptError, match=f"harvest_curve.*{message}"):
        load_curve(tmp_path / "a.csv")
