"""The subcommands that describe inputs: `swipt scenarios` and `swipt inspect`."""

import contextlib
import json
import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from swipt_bench.cli.arguments import Overrides
from swipt_bench.cli.overrides import parse_overrides
from swipt_bench.reporting.tables import Table, print_output
from swipt_env import load_scenario, load_trace
from swipt_env.channels.traces.readers import open_variables
from swipt_env.channels.traces.variables import list_entries
from swipt_env.scenarios.io import format_scenario_as_toml
from swipt_env.scenarios.presets import PRESETS
from swipt_env.utils.errors import truncate_text

_SUGGESTED_SCENARIO = "calibrated"
Index = Annotated[int | None, typer.Option(help="The 0-based index along this axis.")]
Selection = Annotated[str | None, typer.Option(help="The indexes to keep: 3, 0:400 or 0,2,5.")]


def print_scenarios(
    scenario: Annotated[
        str | None, typer.Argument(help="A name, or a .toml or .json file.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """List the named scenarios, or print one as a TOML file."""
    if scenario is None and not overrides:
        rows = [[name, preset.summary] for name, preset in PRESETS.items()]
        print_output(Table("Scenarios", ["Name", "Description"], rows, numeric=False))
    else:
        fields = parse_overrides(overrides)
        print(format_scenario_as_toml(load_scenario(scenario or "paper", **fields)), end="")


def inspect_channel_file(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A .npy, .npz, .mat, HDF5, NetCDF or Octave file.")],
    axes: Annotated[str | None, typer.Option(help="The stored order, as in frame,user,tx.")] = None,
    variable: Annotated[str | None, typer.Option(help="The array's path, as listed.")] = None,
    imag: Annotated[str | None, typer.Option(help="The path of the imaginary part.")] = None,
    cell: Index = None,
    subcarrier: Index = None,
    symbol: Index = None,
    frames: Selection = None,
    users: Selection = None,
    rx: Selection = None,
    tx: Selection = None,
    scale: Annotated[float | None, typer.Option(help="An amplitude factor for the gains.")] = None,
    noise_power: Annotated[str | None, typer.Option(help="For absolute gains: -90dBm.")] = None,
) -> None:
    """List the arrays in a channel file. With --axes, print the channel's sizes and gains."""
    file = file.expanduser()
    options = {name: value for name, value in context.params.items() if value is not None}
    del options["file"]
    if not options:
        with open_variables(file) as root:
            rows = [[truncate_text(path, 400), str(shape)] for path, shape in list_entries(root)]
        note = "To see a channel, add its --axes in order, and its --variable if there are several."
        print_output(Table(str(file), ["Path", "Shape"], rows, ["", note]))
        return
    for name in options.keys() & {"frames", "users", "rx", "tx"}:
        with contextlib.suppress(ValueError):  # a range such as 0:400 stays text
            options[name] = [int(index) for index in options[name].strip("[]").split(",")]
    with contextlib.suppress(ValueError):
        options["noise_power"] = float(noise_power or "")
    trace = load_trace(file, **options)
    load_scenario(_SUGGESTED_SCENARIO, channel=trace)  # validates the command that is printed below
    command = ["swipt", "benchmark", "--scenario", _SUGGESTED_SCENARIO]
    for name, value in {"path": str(file), **options}.items():
        command += ["--set", f"channel.{name}={json.dumps(value, ensure_ascii=False)}"]
    table = _tabulate_channel(file, trace, scale is None and noise_power is None)
    print_output(table, "", "To benchmark it:", shlex.join(command))


def _tabulate_channel(file: Path, trace: np.ndarray, is_normalized: bool) -> Table:
    """Tabulate the sizes, and the spread of the users' mean |h|² over frames and antennas."""
    # einsum accumulates in float64 without copying the trace.
    energies = np.einsum("furt,furt->u", trace.real, trace.real, dtype=float)
    energies += np.einsum("furt,furt->u", trace.imag, trace.imag, dtype=float)
    gains_db = 10 * np.log10(energies[energies > 0] * len(energies) / trace.size)
    names = ("Frames", "Users", "Receive antennas", "Transmit antennas")
    rows = [[name, f"{size:,}"] for name, size in zip(names, trace.shape, strict=True)]
    if len(gains_db):
        statistics = {
            "Minimum user gain": gains_db.min(),
            "Median user gain": np.median(gains_db),
            "Maximum user gain": gains_db.max(),
            "Gain spread": np.ptp(gains_db),
        }
        rows += [[name, f"{value:z.1f} dB"] for name, value in statistics.items()]
    if not energies.all():
        rows.append(["Users whose channel is zero", f"{np.sum(energies == 0):,}"])
    reference = "relative to the file's mean" if is_normalized else "after scaling"
    note = f"A user's gain is its mean power per antenna pair, {reference}."
    return Table(str(file), ["Channel", "Value"], rows, ["", note])
