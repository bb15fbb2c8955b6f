"""Notes that name the likely cause of a low score, and the settings that would raise it."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from swipt_bench.evaluation.episode import EpisodeSpec
from swipt_bench.evaluation.policy_specs import PolicySpec
from swipt_bench.evaluation.upper_bound import estimate_max_feasible_target
from swipt_bench.results.results import Results
from swipt_env import Scenario

_INFEASIBILITY_THRESHOLD = 0.5  # fraction of frames
_OUTAGE_THRESHOLD = 0.05  # fraction of frames
_DEPLETION_THRESHOLD = 0.25  # fraction of data users


def add_diagnostic_notes(results: Results, pairs: Iterable[EpisodeSpec], with_advice: bool) -> None:
    """Add to the settings' notes of each scenario. One for a single policy is "RUN: text".

    Args:
        pairs: A spec for each scenario and run. Those of a method's first run get its notes.
        with_advice: Add the hints of `suggest_fixes`, and a feasible target.
    """
    notes = results.settings["notes"]
    methods = {runs[0]: method for method, runs in results.methods.items()}
    infeasible_scenarios = {}
    for pair in pairs:
        name = pair.scenario_name
        row = results.get_summary_row(name, methods.get(pair.policy_name, ""))
        if not row:
            continue
        hints = [f"Overrides {', '.join(pair.policy_fields)}."] if pair.policy_fields else []
        if row["unconverged"]:
            hints.append(f"{row['unconverged']:.2%} of solves did not converge.")
        if with_advice:
            hints += suggest_fixes(row, pair.scenario, pair.policy)
            if row["infeasible"] > _INFEASIBILITY_THRESHOLD and not pair.policy_fields:
                infeasible_scenarios[name] = pair.scenario
        notes[name] += [f"{pair.policy_name}: {hint}" for hint in hints]
    for name, scenario in infeasible_scenarios.items():
        target = estimate_max_feasible_target(scenario)
        levels = scenario.target_levels
        if target is not None and target < np.max(levels or scenario.harvest_target):
            setting = f"level {target:.2g}" if levels else f"harvest_target={target:.3g}"
            notes[name].append(f"Median feasible {setting}.")


def suggest_fixes(row: dict[str, Any], scenario: Scenario, policy: PolicySpec) -> Iterator[str]:
    """Yield a hint for each cause of a low score in a `row` of the summary.

    A hint has no measured number in its text, so that a report can list it once for all the
    policies and scenarios that it applies to.
    """
    is_optimal = scenario.precoder == "optimal"
    if row["infeasible"] > _INFEASIBILITY_THRESHOLD:
        if is_optimal:
            yield f"Most frames are infeasible. {_suggest_target_fix(scenario, policy)}"
        else:
            yield "Under this precoder, most frames miss a target."
    has_outages = is_optimal and scenario.on_infeasible == "outage"
    admits_all = policy.options.get("admit") == "all"
    if has_outages and admits_all and row["infeasible"] > _OUTAGE_THRESHOLD:
        yield (
            "Frames are lost to outages. Remove the option admit=all: the default, admit=feasible, "
            "admits only the harvesters whose targets can be met. admit=margin often scores higher "
            "still."
        )
    if row["drained"] > _DEPLETION_THRESHOLD:
        yield (
            f"Over {_DEPLETION_THRESHOLD:.0%} of the data users deplete their batteries. "
            + _suggest_decoding_fix(scenario)
        )


def _suggest_decoding_fix(scenario: Scenario) -> str:
    """Name the settings that would lower the cost of decoding, except those already in effect."""
    if not scenario.decode_c1:
        return "Receiving costs more than their stored energy. Lower rx_circuit_power."
    settings = ["a lower rate_limit" if scenario.rate_limit else "a rate_limit"]
    for field, value in (("battery_limit", "rate_cap"), ("decoder", "linear")):
        if getattr(scenario, field) != value:
            settings.append(f"{field}={value!r}")
    return (
        "Decoding costs more than their stored energy. "
        f"Set {', '.join(settings)}, or a lower decode_c1."
    )


def _suggest_target_fix(scenario: Scenario, policy: PolicySpec) -> str:
    """Advise on lower targets."""
    levels = scenario.target_levels
    if levels is None:
        return "Targets can also follow each user's channel: try target_levels=[0,1,2]."
    lowest = min(levels)
    if lowest >= min(1, max(levels)) or policy.options.get("level") == lowest:
        return "Add lower target_levels. Level 0 sets no target."
    if "level" in (policy.option_names or ()):
        return f"Choose a lower level, with the option level={lowest:g}."
    return "Choose lower levels."
