"""Constraints between a scenario's fields. Each function takes a `Scenario` under construction."""

import itertools
import math
from typing import Any

import numpy as np

from swipt_env.channels.fading import SINUSOID_COUNT
from swipt_env.channels.path_loss import IndoorOffice, get_distance_bounds, make_path_loss_model
from swipt_env.channels.traces.trace import Replay
from swipt_env.objectives import OBJECTIVES
from swipt_env.physics.harvester import find_peak_logistic_efficiency
from swipt_env.scenarios.conversion import HARVESTER_FIELDS, get_conflicting_fields
from swipt_env.scenarios.fields import DEFAULTS, LEVEL_FIELDS, PER_USER_FIELDS
from swipt_env.utils import limits
from swipt_env.utils.errors import SwiptError

# `distance` and `time_correlation` always have a value, so their conflicts are found from these.
_CONTROLLING_FIELDS = (
    "harvester",
    "traffic",
    "channel",
    "doppler",
    "ageing",
    "path_loss",
    "distance_range",
    "speed",
)


def validate_scenario(scenario: Any) -> None:
    """Raise a `SwiptError` for the first constraint that `scenario` violates."""
    for name, value in vars(scenario).items():
        if isinstance(value, tuple):
            _check_sequence(name, value, scenario.n_users)
    _check_dependent_fields(scenario)
    _check_power(scenario)
    _check_channel(scenario)
    _check_path_loss(scenario)
    _check_harvester(scenario)
    _check_traffic(scenario)


def _check_sequence(name: str, values: tuple[Any, ...], n_users: int) -> None:
    if name in PER_USER_FIELDS and len(values) != n_users:
        raise SwiptError(f"{name} has {len(values)} values, but n_users is {n_users}.")
    if name.endswith("_range") and values[0] > values[1]:
        raise SwiptError(f"{name} must be ordered from low to high, got {values}.")
    if name in LEVEL_FIELDS and len(set(values)) < len(values):
        raise SwiptError(f"{name} must not contain a value twice, got {values}.")


def _check_dependent_fields(scenario: Any) -> None:
    """Check that each selected model has its parameters, and that no conflicting field is set."""
    fields = vars(scenario)
    has_packets = scenario.traffic != "full_buffer"
    required_fields = {
        "path_loss": ("carrier_frequency", "noise_power") if scenario.is_si else (),
        "harvester": HARVESTER_FIELDS.get(scenario.harvester, ()),
        "traffic": ("bandwidth", "packet_bits", "packet_interval") if has_packets else (),
    }
    for name, dependencies in required_fields.items():
        missing = [
            other
            for other in dependencies
            if other not in scenario.model_fields_set or fields[other] is None
        ]
        if missing:
            raise SwiptError(f"{name}={fields[name]!r} needs {' and '.join(missing)}.")
    for name in _CONTROLLING_FIELDS:
        for other in get_conflicting_fields(name, fields[name]):
            if fields[other] != DEFAULTS[other]:
                raise SwiptError(
                    f"{other} has no effect under {name}={fields[name]!r}. Change one."
                )
    if not scenario.is_si and np.any(scenario.speed):
        raise SwiptError(
            "speed is in m/s, so it needs path_loss='friis' or 'indoor-office', and a "
            "carrier_frequency."
        )
    if scenario.solver_weights == "queue" and not has_packets:
        raise SwiptError("solver_weights='queue' needs traffic='poisson' or 'periodic'.")
    objective = OBJECTIVES[scenario.objective]
    if not objective.is_applicable(scenario):
        raise SwiptError(f"objective={scenario.objective!r} needs a {objective.required_field}.")


def _check_power(scenario: Any) -> None:
    if scenario.power <= 0:
        raise SwiptError(
            f"max_power ({scenario.max_power:g}) must exceed tx_circuit_power "
            f"({scenario.tx_circuit_power:g}), or no power is radiated."
        )
    snr = scenario.power / scenario.noise_power
    if scenario.precoder != "optimal" and not 1e-60 <= snr <= 1e60:
        raise SwiptError(
            "precoder: the ratio of the power budget to noise_power must be within ±600 dB."
        )
    if scenario.power_levels and min(scenario.power_levels) * snr < 1e-60:
        raise SwiptError(
            "power_levels: the ratio of each power budget to noise_power must be above -600 dB."
        )


def _check_channel(scenario: Any) -> None:
    shape = scenario.channel_shape
    limits.check_channel_size("n_users, n_rx, n_tx", *shape)
    limits.check_solver_memory(scenario.max_info_users, scenario.max_harvesters, *shape[1:])
    entry_count = math.prod(shape)
    max_entries = limits.MAX_HISTORY_ENTRIES
    limits.check_count(
        scenario.csi_delay * entry_count, "entries of past channels", max_entries, "csi_delay"
    )
    if scenario.ageing == "clarke":
        max_entries //= SINUSOID_COUNT
        limits.check_count(entry_count, "channel entries per frame", max_entries, "ageing='clarke'")
    if isinstance(scenario.channel, Replay):
        trace = scenario.channel.trace
        if scenario.noise_power != 1 and "noise_power" in trace.source:
            raise SwiptError(
                "noise_power is given both to the scenario and to load_trace. Keep the "
                "scenario's, and load the trace with scale=1."
            )
        if shape != trace.shape[1:]:
            raise SwiptError(
                f"(n_users, n_rx, n_tx) is {shape}, but the trace has {trace.shape[1:]}. "
                "Select a subset with load_trace's users, rx and tx."
            )


def _check_path_loss(scenario: Any) -> None:
    min_ghz, max_ghz = IndoorOffice.VALID_FREQUENCIES_GHZ
    if (
        scenario.path_loss == "indoor-office"
        and not min_ghz <= scenario.carrier_frequency / 1e9 <= max_ghz
    ):
        raise SwiptError(
            f"carrier_frequency must be from {min_ghz:g} to {max_ghz:g} GHz under "
            f"path_loss='indoor-office', got {scenario.carrier_frequency:g} Hz."
        )
    model = make_path_loss_model(scenario)
    name = "distance_range" if scenario.distance_range else "distance"
    distances = get_distance_bounds(scenario)
    minimum, maximum = model.valid_distances
    invalid = distances[(distances < minimum) | (distances > maximum)]
    if invalid.size:
        raise SwiptError(
            f"{name} must be in [{minimum:.3g}, {maximum:g}] m for this array under "
            f"path_loss={scenario.path_loss!r}, got {invalid[0]:g} m."
        )
    gains = model.compute_gains(distances)
    if gains.min() < 1e-24 or gains.max() > 1e24:
        raise SwiptError(f"{name} and path_loss_exponent give a gain beyond ±240 dB.")


def _check_harvester(scenario: Any) -> None:
    curve = scenario.harvest_curve or ()
    for input_power, output_power in curve:
        if output_power > input_power:
            raise SwiptError(
                f"harvest_curve: the output exceeds the input, with {output_power:g} for "
                f"{input_power:g}. If a file's efficiency is in percent, pass output_unit='%'."
            )
    for (previous, _), (current, _) in itertools.pairwise(curve):
        if previous >= current:
            raise SwiptError(
                "harvest_curve: the inputs must be strictly increasing, with one output for each, "
                f"but {current:g} follows {previous:g}."
            )
    if scenario.harvester == "logistic":
        efficiency, input_power = find_peak_logistic_efficiency(
            scenario.harvest_saturation, scenario.harvest_steepness, scenario.harvest_midpoint
        )
        if efficiency > 1:
            raise SwiptError(
                "harvest_saturation, harvest_steepness, harvest_midpoint: the efficiency must be "
                f"at most 1, but is {efficiency:.3g} at an input of {input_power:.3g}."
            )


def _check_traffic(scenario: Any) -> None:
    if scenario.traffic == "full_buffer":
        return
    is_too_large = scenario.per_user("packet_bits") > scenario.per_user("buffer_bits")
    if is_too_large.any():
        raise SwiptError(
            f"packet_bits is larger than buffer_bits for user {is_too_large.argmax()}, so no "
            "packet would fit."
        )
    if scenario.frame_duration / np.min(scenario.packet_interval) > limits.MAX_PACKETS_PER_FRAME:
        raise SwiptError(
            f"packet_interval gives more than the limit of {limits.MAX_PACKETS_PER_FRAME:,} "
            "packets per frame."
        )
    if scenario.deadline is not None:
        frames = scenario.deadline_frames
        if frames.min() < 1:
            raise SwiptError(
                f"deadline ({np.min(scenario.deadline):g} s) is shorter than frame_duration "
                f"({scenario.frame_duration:g} s), so no packet could be on time."
            )
        queue_size = int(min(frames.max(), scenario.n_frames or 10**18)) * scenario.n_users
        limits.check_count(queue_size, "frames times users", limits.MAX_HISTORY_ENTRIES, "deadline")
