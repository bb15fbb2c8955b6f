"""Diagnostics for a valid `Scenario`: fields that have no effect, and probable mistakes."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from swipt_env.channels.fading import compute_correlation
from swipt_env.channels.path_loss import get_distance_bounds, make_path_loss_model
from swipt_env.channels.traces.trace import Replay
from swipt_env.scenarios.fields import DEFAULTS, FIELD_UNITS
from swipt_env.utils import units
from swipt_env.utils.errors import SwiptError

# Their defaults are normalised to the noise power, and are far too large as watts and joules.
_NORMALIZED_FIELDS = (
    "max_power",
    "tx_circuit_power",
    "rx_circuit_power",
    "decode_c1",
    "capacity_range",
    "harvest_target",
)


def diagnose_scenario(
    scenario: Any,
    keywords: dict[str, Any],
    base: Any = None,
    file_fields: dict[str, Any] | None = None,
) -> None:
    """Raise or warn for the mistakes that `keywords` and `file_fields` introduce.

    Args:
        scenario: The validated result.
        keywords: The fields that the caller passed.
        base: The scenario that they modify, which has been diagnosed already.
        file_fields: The fields of a file between `base` and `keywords`. They never cause an error
            here, because a stored file must keep loading.

    Raises:
        SwiptError: If one of the `keywords` has no effect.
    """
    inherited = vars(base) if base else DEFAULTS
    overrides = (file_fields or {}) | keywords
    messages = [_check_normalized_defaults(scenario, overrides, base)]
    if file_fields:
        messages += _check_overrides(scenario, overrides, inherited, can_raise=False)
        inherited = inherited | file_fields
    messages += _check_overrides(scenario, keywords, inherited, can_raise=True)
    for check in (_check_sleep_power, _check_ageing, _check_near_field):
        message = check(scenario)
        if message and not (base and check(base)):
            messages.append(message)
    for message in dict.fromkeys(filter(None, messages)):
        warnings.warn(message, stacklevel=3)


def find_ineffective_fields(scenario: Any) -> dict[str, tuple[str, str]]:
    """Map each field that `scenario` ignores or rounds to its controlling field and a message."""
    has_direction = np.any(scenario.rician_k) or scenario.distance_range or np.any(scenario.speed)
    has_splitting = np.any(scenario.split_levels or scenario.power_split)
    is_rounded = scenario.split_levels and not (
        np.isclose(scenario.per_user("power_split")[:, None], scenario.split_levels).any(1).all()
    )
    rules = (
        ("harvest_target", "target_levels", "is None", scenario.target_levels),
        ("decode_c2", "decoder", "is 'exponential'", scenario.decoder == "linear"),
        ("carrier_frequency", "path_loss", "is 'friis' or 'indoor-office'", not scenario.is_si),
        ("angles", "rician_k", "is above 0", not has_direction),
        ("splitting", "power_split", "is above 0", not has_splitting),
        ("on_infeasible", "precoder", "is 'optimal'", scenario.precoder != "optimal"),
        ("power_split", "split_levels", "is None or includes its value", is_rounded),
    )
    return {
        name: (controlling_field, f"{name} has no effect unless {controlling_field} {condition}.")
        for name, controlling_field, condition, is_ineffective in rules
        if is_ineffective
    }


def _check_overrides(
    scenario: Any, overrides: dict[str, Any], inherited: dict[str, Any], can_raise: bool
) -> Iterator[str]:
    """Yield warnings for `overrides`, which were applied to the fields `inherited`."""
    # A serialised scenario sets every field, including the unused ones.
    is_serialized = len(overrides) > len(DEFAULTS) / 2
    names = {*overrides}
    if "split_levels" in names and np.size(scenario.split_levels) > 1 and scenario.power_split:
        names.add("power_split")  # a single level replaces it, but several would round it
    for name, (controlling_field, message) in find_ineffective_fields(scenario).items():
        value = getattr(scenario, name)
        if name not in names or (value == DEFAULTS[name] and is_serialized):
            continue
        if name == "power_split":
            is_error = not is_serialized
        elif is_serialized or value in (DEFAULTS[name], inherited[name]):
            continue
        else:
            is_error = controlling_field not in names  # a sweep over that field sets both
        if is_error and can_raise:
            raise SwiptError(message)
        yield message

    uses_watts = (
        scenario.uses_watts
        or _has_unit(overrides.get("noise_power"))
        or (isinstance(scenario.channel, Replay) and "noise_power" in scenario.channel.trace.source)
    )
    unused_units = () if scenario.is_si else ("m",) if uses_watts else ("m", "W", "J", "1/W")
    mismatched = [
        name
        for name, value in overrides.items()
        if FIELD_UNITS.get(name) in unused_units and _has_unit(value)
    ]
    if mismatched:
        yield (
            f"{', '.join(mismatched)} has a unit, but this scenario's powers are normalised to the "
            "noise, or its distances are relative. Start from the scenario 'room', or omit "
            "the unit."
        )


def _check_sleep_power(scenario: Any) -> str:
    if scenario.sleep_power <= scenario.rx_circuit_power:
        return ""
    return "sleep_power is above rx_circuit_power, so active users consume sleep_power instead."


def _check_ageing(scenario: Any) -> str:
    """Return a warning if the default ageing model differs from Clarke's at the CSI delay."""
    if scenario.csi_delay < 2 or "ageing" in scenario.model_fields_set:
        return ""
    correlations = np.abs(
        [
            np.ravel(compute_correlation(scenario, scenario.csi_delay, model))
            for model in ("gauss-markov", "clarke")
        ]
    )
    gauss_markov, clarke = correlations[:, np.ptp(correlations, axis=0).argmax()]
    if abs(gauss_markov - clarke) <= 0.1:
        return ""
    return (
        f"After csi_delay={scenario.csi_delay} frames the channel's correlation is "
        f"{gauss_markov:.2f}, but {clarke:.2f} under Clarke's model, which does not depend on "
        "frame_duration. Set ageing to 'clarke' or 'gauss-markov'."
    )


def _check_near_field(scenario: Any) -> str:
    """Return a warning if the nearest harvesters could receive more power than is radiated.

    They receive at most the sum of their antenna pairs' gains, and fading can double that sum.
    """
    if not scenario.is_si or scenario.channel != "fading":
        return ""
    model = make_path_loss_model(scenario)
    distances = get_distance_bounds(scenario)[0]
    gains = model.compute_gains(np.sort(distances)[: max(scenario.max_harvesters, 1)])
    # Two standard deviations of the line-of-sight shadowing.
    shadowing_gain = 10 ** (2 * model.shadowing[1][0] / 10) if model.shadowing else 1
    if gains.sum() * shadowing_gain * scenario.n_tx * scenario.max_rx <= 0.5:
        return ""
    return (
        "The nearest users could receive more power than is radiated: path_loss is not valid in "
        "the near field of an array of this size. Increase the distance, or use fewer antennas."
    )


def _check_normalized_defaults(scenario: Any, overrides: dict[str, Any], base: Any) -> str:
    """Return a warning if `overrides` select SI units, but normalised constants remain."""
    if not (scenario.is_si or _has_unit(overrides.get("noise_power"))):
        return ""
    assigned = {*overrides}
    if base and "noise_power" in base.model_fields_set:  # its author chose the unit of power
        assigned |= base.model_fields_set
    if base and base.is_si:  # these were reported when `base` was built
        assigned.update(_list_normalized_fields(base))
    constants = [
        f"{name}={getattr(scenario, name)} {FIELD_UNITS[name]}"
        for name in _list_normalized_fields(scenario)
        if name not in assigned
    ]
    if not constants:
        return ""
    return (
        "This scenario is in SI units, but keeps the paper's unitless constants: "
        f"{', '.join(constants)}. Set them, or start from the scenario 'room'."
    )


def _list_normalized_fields(scenario: Any) -> tuple[str, ...]:
    """Return the `_NORMALIZED_FIELDS`, without the last, harvest_target, if it is unused."""
    is_target_unused = scenario.target_levels or not scenario.max_harvesters
    return _NORMALIZED_FIELDS[:-1] if is_target_unused else _NORMALIZED_FIELDS


def _has_unit(value: Any) -> bool:
    """Return whether `value`, or one of its items, is a quantity or text with a unit."""
    return bool(np.any(units.map_nested(units.has_unit, units.format_quantities(value))))
