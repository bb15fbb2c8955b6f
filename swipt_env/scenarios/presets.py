"""The named scenarios, and `load_scenario`, which resolves a name or a file."""

import os
from collections import ChainMap
from pathlib import Path
from typing import Any, NamedTuple

from swipt_env.scenarios.conversion import add_implied_fields, merge_fields
from swipt_env.scenarios.diagnostics import diagnose_scenario
from swipt_env.scenarios.io import UNWRAPPED_SUFFIX, read_scenario_file
from swipt_env.scenarios.rooms import MOBILE, ROOM, SENSORS
from swipt_env.scenarios.schema import Scenario, build_scenario
from swipt_env.suites.suite_1 import SUITE
from swipt_env.utils.errors import SwiptError, make_unknown_name_error

ScenarioSource = str | os.PathLike[str] | Scenario


class Preset(NamedTuple):
    """A named scenario: a one-line description, and the fields that differ from the paper's."""

    summary: str
    fields: dict[str, Any]


_CALIBRATED = {"harvest_target": 25.0, "decode_c1": 1.0, "initial_charge": 0.5}
# Fitted to the paper's claims. docs/study.md compares each value with the paper's.
_RECONSTRUCTED = {
    "distance": 0.7071,  # doubles the channel's variance
    "capacity_range": (300.0, 1000.0),
    "decode_c1": 0.22,
    "harvest_target": 60.0,
    "chs_harvesters": "all_slots",
}
PRESETS = {
    "paper": Preset("The paper's constants", {}),
    "calibrated": Preset(
        "Three constants fitted by us to reproduce the paper's ranking", _CALIBRATED
    ),
    "reconstructed": Preset("Constants fitted by us to the paper's claims", _RECONSTRUCTED),
    "wireless-powered": Preset(
        "Small batteries, so users depend on harvested energy",
        _CALIBRATED | {"capacity_range": (30.0, 100.0)},
    ),
    "small": Preset(
        "8 users and 4 antennas: small enough for an exhaustive search",
        _CALIBRATED | {"n_users": 8, "n_tx": 4, "max_harvesters": 2},
    ),
    "massive": Preset(
        "128 users, 32 antennas and 16 harvesters",
        _CALIBRATED | {"n_users": 128, "n_tx": 32, "max_harvesters": 16, "harvest_target": 22.0},
    ),
    "near-far": Preset(
        "Half of the users are 1.5 times as far away", _CALIBRATED | {"far_distance": 1.5}
    ),
    "slow-fading": Preset(
        "A Doppler frequency of 0.5 Hz: successive frames correlate at 0.975",
        _CALIBRATED | {"doppler": 0.5},
    ),
    "room": Preset(
        "In SI units: 20 stationary devices, 2 to 5 m from a 1 W transmitter at 915 MHz", ROOM
    ),
    "room-mobile": Preset(
        "The room with walking users, frames of 10 ms, and CSI that is delayed by one frame",
        MOBILE,
    ),
    "sensors": Preset(
        "A room of 36 single-antenna sensors, with periodic packets and mixed deadlines",
        SENSORS,
    ),
}
_NAMED_SCENARIOS = ChainMap[str, Any](PRESETS, SUITE)


def load_scenario(source: ScenarioSource = "paper", /, **fields: Any) -> Scenario:
    """Load a scenario, and override some of its fields.

    Args:
        source: A scenario's name, a .toml or .json file, or a `Scenario`. The file can be a run's
            settings.json or policy.json. If it contains several scenarios, append "#name". If a
            task or a function created the run's environment, append "#unwrapped" to load the
            fields without that environment's wrappers.
        **fields: The overrides. A physical quantity can be text with a unit, such as "30 dBm".

    Returns:
        The validated, immutable scenario.

    Raises:
        SwiptError: If `source` cannot be loaded, or a field is invalid or has no effect.
    """
    if isinstance(source, Scenario):
        return source.replace(**fields) if fields else source
    if not isinstance(source, str | os.PathLike):
        raise SwiptError(f"scenario must be a name, a file or a Scenario, got {source!r}.")
    if isinstance(source, str) and source in _NAMED_SCENARIOS:
        return build_scenario(_NAMED_SCENARIOS[source].fields).replace(**fields)
    path, _, name = os.fspath(source).removesuffix(UNWRAPPED_SUFFIX).partition("#")
    if os.path.isfile(source):
        path, name = os.fspath(source), ""
    if not Path(path).suffix and not os.path.isfile(path):
        raise make_unknown_name_error(
            "scenario", source, _NAMED_SCENARIOS if "/" in str(source) else PRESETS
        )
    is_unwrapped = os.fspath(source).endswith(UNWRAPPED_SUFFIX)
    file_fields = read_scenario_file(Path(path).expanduser(), name, is_unwrapped)
    base_name = str(file_fields.pop("extends", "paper"))
    try:
        if base_name not in _NAMED_SCENARIOS:
            raise make_unknown_name_error("scenario", base_name, PRESETS)
        base_fields = _NAMED_SCENARIOS[base_name].fields
        file_overrides = add_implied_fields(base_fields, file_fields)
        overrides = add_implied_fields(base_fields | file_overrides, fields)
        scenario = build_scenario(
            merge_fields(base_fields, merge_fields(file_overrides, overrides))
        )
    except SwiptError as error:
        raise SwiptError(f"{path}: {error}") from None
    diagnose_scenario(scenario, fields, build_scenario(base_fields), file_fields)
    return scenario
