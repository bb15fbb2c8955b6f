"""Pairing scenarios with policies: sweeps, grids, and the settings of a single policy."""

import itertools
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from swipt_bench.evaluation.episode import EpisodeSpec
from swipt_bench.evaluation.planning import (
    MAX_EPISODES,
    to_bounded_list,
    validate_episode_length,
    validate_run_size,
)
from swipt_bench.evaluation.policy_specs import PolicySpec
from swipt_env.experiment.env_factory import EnvSource, EnvSourceLike, load_env_source
from swipt_env.scenarios.conversion import FILE_FIELDS
from swipt_env.scenarios.diagnostics import find_ineffective_fields
from swipt_env.scenarios.fields import DEFAULTS, FIELD_UNITS, PER_USER_FIELDS
from swipt_env.scenarios.schema import get_scenario
from swipt_env.utils import units
from swipt_env.utils.arrays import check_unmasked
from swipt_env.utils.digest import strip_addresses
from swipt_env.utils.errors import SwiptError, make_unknown_name_error, truncate_text

_ALL_POLICIES = "policy"  # in place of a label, as in "policy.V"
_SI_ONLY_UNITS = ("W", "1/W", "J", "m")  # a normalised scenario has no such units
# These determine a seed's true channels or its packets, or the meaning of a score. A paired
# comparison needs them to be the same for all policies.
SHARED_FIELDS = {
    *("n_users", "n_tx", "n_rx", "n_frames", "frame_duration", "bandwidth", "objective"),
    *("traffic", "packet_bits", "packet_interval", "deadline"),
    *("channel", "rician_k", "angles", "tx_correlation", "rx_correlation", "time_correlation"),
    *("doppler", "ageing", "path_loss", "path_loss_exponent", "carrier_frequency"),
    *("distance", "distance_range", "far_distance", "speed"),
}


def plan_pairs(
    sources: Mapping[str, EnvSourceLike],
    policies: Mapping[str, PolicySpec],
    runs: Mapping[str, list[str]],
    overrides: Mapping[str, Any],
    vary: Mapping[str, Any],
    grid: bool,
    seed_count: int,
) -> tuple[list[EpisodeSpec], dict[str, Any]]:
    """Pair each policy with each scenario, or with each point of the sweeps around it.

    An oversized sweep is rejected before most of its scenarios are built.

    Args:
        policies: By the name of each run.
        runs: The names of the runs, by each policy's label.
        overrides, vary, grid: As for `benchmark`.

    Returns:
        The pairs to evaluate, and the "varied" entry of settings.json. That gives each field's
        axis "unit" and "points". A point has its "name", its "base" scenario, its axis "value",
        and as its "scenario" the name without this field.
    """
    if not isinstance(vary, Mapping):
        raise SwiptError(f"vary must be a mapping, such as {{'n_tx': [4, 8]}}, got {vary!r}.")
    values = {field: _validate_values(field, values) for field, values in vary.items()}
    texts = {field: _format_values(values[field]) for field in values}
    # The fields of a group are varied together. Without a sweep there is one empty group.
    groups = [list(values)] if grid or not values else [[field] for field in values]
    if len(groups) == 1 and (conflicts := values.keys() & overrides):
        raise SwiptError(f"{min(conflicts)} is both set and varied.")
    shapes = [[len(values[field]) for field in group] for group in groups]
    episodes_per_point = seed_count * len(policies)
    episode_count = episodes_per_point * len(sources) * sum(map(math.prod, shapes))
    validate_run_size(episode_count)
    frame_count = 0
    pairs = []
    points = defaultdict(list)  # by field
    scenarios: Any = defaultdict(list)
    for group, shape in zip(groups, shapes, strict=True):
        for base, combination in itertools.product(sources, np.ndindex(*shape)):
            indexes = dict(zip(group, combination, strict=True))
            suffixes = {field: f", {field}={texts[field][indexes[field]]}" for field in group}
            name = base + "".join(suffixes.values())
            varied = {field: values[field][indexes[field]] for field in group}
            try:
                point_pairs = _plan_point(name, sources[base], policies, runs, overrides, varied)
            except SwiptError as error:
                raise SwiptError(f"{name}: {error}") if group else error from None
            episode_length = validate_episode_length(name, point_pairs[0].env_source)
            frame_count += episodes_per_point * episode_length
            validate_run_size(episode_count, frame_count)
            pairs += point_pairs
            for field, index in indexes.items():
                series = base + "".join((suffixes | {field: ""}).values())
                points[field].append(
                    {"scenario": series, "base": base, "name": name, "value": index}
                )
                scenarios[field] += [pair.scenario for pair in point_pairs]
    sweeps = {}
    for field in values:
        label, _, name = field.rpartition(".")
        name = name if label in runs else field
        ineffective = [find_ineffective_fields(scenario).get(name) for scenario in scenarios[field]]
        if all(ineffective) and ineffective[0]:
            raise SwiptError(f"vary: {ineffective[0][1]}")
        is_si = all(scenario.is_si for scenario in scenarios[field])
        unit, coordinates = _compute_axis(name, values[field], is_si) or ("", texts[field])
        if len(set(coordinates)) < len(coordinates):
            raise SwiptError(
                f"The values of {field} must not repeat, got {', '.join(texts[field])}."
            )
        for point in points[field]:
            point["value"] = coordinates[point["value"]]  # it was the value's index
        sweeps[field] = {"unit": unit, "points": points[field]}
    return pairs, sweeps


def _plan_point(
    name: str,
    source: EnvSourceLike,
    policies: Mapping[str, PolicySpec],
    runs: Mapping[str, list[str]],
    overrides: Mapping[str, Any],
    varied: Mapping[str, Any],
) -> list[EpisodeSpec]:
    """Apply `overrides` and the `varied` values, and return a pair for each of `policies`.

    A key is a field of every policy's scenario, "LABEL.field", "LABEL.option" or "policy.option".
    A setting for one label takes precedence over a setting for all.
    """
    policies = dict(policies)
    shared_fields = {}
    shared_options = {}
    fields_by_run = defaultdict[str, dict[str, Any]](dict)
    for key, value in {**overrides, **varied}.items():
        label, _, setting = key.rpartition(".")
        if label == _ALL_POLICIES:
            shared_options[setting] = value
        elif not label or label not in runs:
            if label and label not in (*FILE_FIELDS, *overrides):
                raise make_unknown_name_error(f"label in {key!r}:", label, runs)
            shared_fields[key] = value
        else:
            for run in runs[label]:
                is_option = key in varied and setting in (policies[run].option_names or ())
                if is_option or setting not in DEFAULTS:
                    policies |= _set_option({run: policies[run]}, setting, value)
                else:
                    fields_by_run[run][setting] = value
    for option, value in shared_options.items():
        policies |= _set_option(policies, option, value)
    repeats_lists = "n_users" in varied
    shared_source = _load_with_fields(source, shared_fields, repeats_lists)
    pairs = {run: EpisodeSpec(name, run, shared_source, policies[run]) for run in policies}
    for run, fields in fields_by_run.items():
        env_source = _load_with_fields(source, shared_fields | fields, repeats_lists)
        expected = get_scenario(shared_source).to_dict()
        actual = get_scenario(env_source).to_dict()
        changes = {field: value for field, value in actual.items() if value != expected[field]}
        if conflicts := SHARED_FIELDS & (changes.keys() | fields):
            raise SwiptError(
                f"{min(conflicts)} cannot be set for {run!r} alone: all policies need the same "
                "channels, packets and scores. Set it for all, or use two scenarios."
            )
        pairs[run] = replace(
            pairs[run], env_source=env_source, policy_fields=changes, base_source=shared_source
        )
    return list(pairs.values())


def _set_option(
    policies: Mapping[str, PolicySpec], option: str, value: Any
) -> dict[str, PolicySpec]:
    """Set `option` in each policy that accepts it and does not fix it, and return those."""
    accepting = {label: spec for label, spec in policies.items() if spec.accepts_option(option)}
    if not accepting:
        names = sorted({name for spec in policies.values() for name in spec.option_names or ()})
        raise make_unknown_name_error(
            f"option of {', '.join(policies)}:", option, names or ["(they have none)"]
        )
    varied = {
        label: spec.with_options({option: value})
        for label, spec in accepting.items()
        if option not in spec.options
    }
    if not varied:
        raise SwiptError(f"{option} is both set and varied. Remove it from {list(accepting)}.")
    return varied


def _validate_values(field: Any, values: Any) -> list[Any]:
    """Return the values of `field` as a list, with Python scalars in place of NumPy's."""
    if not isinstance(field, str) or not re.fullmatch(r"(.+\.)?\w+", field, re.ASCII | re.DOTALL):
        raise SwiptError(f"Each key of vary must be a field name, got {field!r}.")
    if isinstance(values, np.ndarray):
        check_unmasked(f"vary[{field!r}]", values)
    values = units.format_quantities(values)
    is_sequence = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
    values = to_bounded_list(f"vary[{field!r}]", values) if is_sequence else []
    if not values:
        raise SwiptError(f"To vary {field}, list its values, as in [4, 8, 16].")
    return [value.item() if getattr(value, "shape", None) == () else value for value in values]


def _load_with_fields(
    source: EnvSourceLike, assignments: Mapping[str, Any], repeats_lists: bool
) -> EnvSource:
    """Load `source` with `assignments`. A dotted name is a key of a table that precedes it.

    Args:
        repeats_lists: Whether to repeat each per-user list's pattern to the length `n_users`.
    """
    fields: dict[str, Any] = {}
    for name, value in assignments.items():
        table, _, key = name.partition(".")
        if key and not isinstance(fields.get(table), Mapping):
            raise SwiptError(f"also set the other keys of {table}, such as its path.")
        fields[table] = {**fields[table], key: value} if key else value
    try:
        return load_env_source(source, **fields)
    except SwiptError:
        if not repeats_lists or not isinstance(fields["n_users"], int):
            raise
    user_count = min(max(fields["n_users"], 1), MAX_EPISODES)  # the scenario checks the range
    for name, pattern in _get_per_user_lists(source, fields).items():
        fields[name] = (list(pattern) * user_count)[:user_count]
    return load_env_source(source, **fields)


def _get_per_user_lists(source: EnvSourceLike, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the per-user lists of `source` and of `overrides`, which may have any length."""
    fields = {name: value for name, value in overrides.items() if name != "n_users"}
    lists = {}
    for name in PER_USER_FIELDS:
        value = units.format_quantities(fields.get(name))
        if isinstance(value, list | tuple | np.ndarray) and len(value):
            lists[name] = value
            fields[name] = value[0]
    base = vars(get_scenario(load_env_source(source, **fields)))
    return {name: base[name] for name in PER_USER_FIELDS if isinstance(base[name], tuple)} | lists


def _compute_axis(field: str, values: list[Any], is_si: bool) -> tuple[str, list[Any]] | None:
    """Return the first value's unit and all values in it, or None for a categorical axis."""
    unit = FIELD_UNITS.get(field, "")
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        if not is_si and unit in _SI_ONLY_UNITS:
            unit = ""
    elif field in FIELD_UNITS and all(map(units.has_unit, values)):
        quantities = [units.parse_quantity(field, value, unit) for value in values]
        unit = quantities[0][1]
        if not all(other == unit or units.is_compatible(other, unit) for _, other in quantities):
            return None
        values = [
            number if other == unit else units.convert_scalar(number, other, unit)
            for number, other in quantities
        ]
    else:
        numbers = [value for value in values if isinstance(value, int | float)]
        if numbers and field in FIELD_UNITS and any(map(units.has_unit, values)):
            raise SwiptError(f"{field}: give every value a unit, or none. {numbers[0]} has none.")
        return None
    return (unit, values) if all(map(math.isfinite, values)) else None


def _format_values(values: list[Any]) -> list[str]:
    """Name each value. Objects with equal names, such as two lambdas, are numbered from 1."""
    texts = [*map(_format_value, values)]
    counts = Counter(texts)
    for index, value in enumerate(values):
        if counts[texts[index]] > 1 and not isinstance(value, str | int | float | None):
            texts[index] += f" ({index + 1})"
    return texts


def _format_value(value: Any) -> str:
    """Format a value independently of how it was typed, so that a later run finds its episodes."""
    if isinstance(value, np.ndarray):
        if value.ndim > 2:  # a channel trace
            return os.path.basename(getattr(value, "source", {}).get("path", "trace"))
        value = value.tolist()
    if isinstance(value, list | tuple):
        return truncate_text(f"[{', '.join(map(_format_value, value))}]", 120)
    if isinstance(value, float):
        return f"{value:.12g}"
    if units.has_unit(value):  # put a space between the number and its unit
        text = units.normalize_text(value)
        return re.sub(r"^([-+\d.]+(?:[eE][-+]?\d+)?+)(?=[^\W\d]|%)", r"\1 ", text)
    if value is None or isinstance(value, str):
        return "none" if value is None else value
    return truncate_text(getattr(value, "__name__", None) or strip_addresses(str(value)), 120)
