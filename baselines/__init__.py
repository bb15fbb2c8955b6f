"""Schedulers that need no training: those of the paper, and stronger ones for comparison."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from baselines import classic
from baselines.paper.exhaustive import Exhaustive
from baselines.paper.two_stage import GROUPINGS, SUPER_GROUPINGS, TwoStage
from baselines.policy import FixedParameterPolicy, Policy, UniformPolicy
from baselines.utility_search.search import EnergyAware, MaxWeight
from swipt_env.simulation.action import CHOICES
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.utils.errors import validate_name

__all__ = ["NAMES", "Policy", "make"]

_FACTORIES: dict[str, Callable[..., Policy]] = {
    (first if first == second else f"{first}-{second}"): partial(TwoStage, first, second)
    for first in SUPER_GROUPINGS
    for second in GROUPINGS
} | {
    "energy-aware": EnergyAware,
    "exhaustive": Exhaustive,
    "max-weight": MaxWeight,
    "earliest-deadline": classic.EarliestDeadline,
    "max-rate": classic.MaxRate,
    "proportional-fair": classic.ProportionalFair,
    "sus": classic.SemiOrthogonal,
    "uniform": UniformPolicy,
}

NAMES = tuple(_FACTORIES)
# "level" is excluded because each baseline has a rule or an option for it.
_FIXABLE_PARAMETERS = [name for name in CHOICES if name != "level"]


def make(name: str, env: Any, **options: Any) -> Policy:
    """Create a baseline scheduler.

    Args:
        name: One of `NAMES`. The paper's two-stage schedulers are "<super-grouping>-<grouping>",
            from lb, round-robin, random or all, and dhs, chs, round-robin or random. If both
            parts are equal, the name is written once.
        env: An environment or a `Scenario`.
        **options: The two-stage schedulers take `super_frame` (30), `alpha` (0.1), `level`,
            `skip_empty` (False) and, for dhs and chs, `admit` ("feasible", "all" or "margin";
            by default "feasible" under the optimal precoder, and "all" under another).
            "exhaustive" takes `n_harvesters` and `level`. "max-rate", "proportional-fair", "sus"
            and "earliest-deadline" take `sacrifice`, `low_charge` and `opportunism`, and "sus"
            also `alpha`. All take `split` and `power`: a value of the scenario's `split_levels` or
            `power_levels`, which the scheduler plans with and uses in every frame.

    Raises:
        SwiptError: If the name or an option is unknown, or an option's value is invalid.
    """
    valid_options = list_options(name)
    for option in options:
        validate_name(f"option of {name}", option, valid_options)
    fixed_indexes = {}
    for option in _FIXABLE_PARAMETERS:
        parameter = compile_scenario(env).action_spec.parameters[option]
        value = options.pop(option, None)
        index = parameter.get_index(value)
        if value is not None and parameter.count:
            fixed_indexes[parameter] = index
    factory = partial(_FACTORIES[name], **options)
    return FixedParameterPolicy(env, factory, fixed_indexes) if fixed_indexes else factory(env)


def list_options(name: str) -> list[str]:
    """Return the sorted names of the options that `make` accepts for the baseline `name`."""
    validate_name("policy", name, NAMES)
    options = set(inspect.signature(_FACTORIES[name]).parameters) - {"env"}
    if "options" in options:  # the variadic keywords of a `HeuristicScheduler`
        options ^= {"options", *classic.HeuristicConfig._fields}
    if not name.endswith(("-dhs", "-chs")):
        options.discard("admit")
    return sorted([*options, *_FIXABLE_PARAMETERS])
