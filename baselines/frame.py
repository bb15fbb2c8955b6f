"""One frame's inputs to the compiled searches, and the rates of the groupings that they try.

`group` is a workspace from `make_empty_group` on the frame's `decoder_channels`. It keeps the null
spaces of the last data users, so a call for similar users only updates them.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from swipt_env import Grouping, Observation
from swipt_env.jit.decorators import jit_entry_point, jit_kernel
from swipt_env.simulation.compiled_scenario import CompiledScenario
from swipt_env.simulation.step import build_problem
from swipt_env.solver.groups import (
    Group,
    set_group_members,
    update_group_members,
    water_fill_group,
    water_fill_with_candidate,
)
from swipt_env.solver.null_space import save_basis_vectors
from swipt_env.solver.problem import OPTIMAL, Solution, WarmStart
from swipt_env.solver.solve import solve_problem
from swipt_env.solver.water_filling import compute_rate, water_fill_capped
from swipt_env.solver.zero_forcing import solve_zero_forcing
from swipt_env.utils.types import (
    Complex128Array,
    Float64Array,
    Int64Array,
    RecordArray,
    make_record_dtype,
)

# One user's coefficients and working values in one frame. All but the CSI error start as 0.
USER_TERMS = make_record_dtype(
    (
        "is_target_active",  # whether it is expected to bind in the next solve
        "is_selected",  # whether it is in the solution, or was tried as a harvester
    ),
    "csi_error_fraction",  # of the channel's power
    "leakage",  # interference-to-noise ratio if all the power goes to other users
    "rate_cap",  # bit/s/Hz
    # The coefficients of the utility in `baselines.utility_search`.
    "rate_value",  # the utility of a unit of useful rate
    "price",  # the utility of a unit of energy
    "bonus",  # per unit increase in ln(average rate), which lowers the solver's weight
    # That search updates the remaining fields.
    "rate_fraction",  # the expected rate on the true channel, over the planned rate
    "received_power",  # from the solution's beams, unless it is selected
    "tangent_intercept",  # of a line that bounds its utility as a function of its rate
    "tangent_slope",
    "max_tangent_rate",  # below which that bound holds
)
_MAX_COLD_START_SIZE = 4  # users per role, up to which a solve without a warm start is fastest
_ACTIVE_TARGET_RATIO = 1.005  # a target met by less than this factor probably binds next time


class SearchFrame(NamedTuple):
    """One frame's inputs to a search. `constants` and `users` are the simulator's records."""

    constants: RecordArray  # (1,)
    channels: Complex128Array  # (K, n_rx, n_tx)
    decoder_channels: Complex128Array  # (K, n_rx, n_tx) after power splitting
    users: RecordArray  # (K,)
    weights: Float64Array  # (K,) the solver's
    terms: RecordArray  # (K,) of USER_TERMS
    scratch: Float64Array  # (3, U + M + 1): two rows for rate caps, and the last multipliers


def make_search_frame(compiled: CompiledScenario, state: Observation) -> SearchFrame:
    """Return the frame of the observation `state`. Its types are fixed, for `call_unchecked`."""
    channels = np.ascontiguousarray(state.channel, complex).reshape(compiled.scenario.channel_shape)
    users = compiled.observation_spec.make_user_records(state)
    terms = np.zeros(len(users), USER_TERMS)
    terms["csi_error_fraction"] = compiled.csi_error_fractions
    return SearchFrame(
        compiled.constants,
        channels,
        compiled.get_decoder_channels(channels),
        users,
        state.weights * compiled.decoder_time_fractions,
        terms,
        np.zeros((3, compiled.action_spec.slot_count + 1)),
    )


def make_grouping(
    compiled: CompiledScenario,
    data_users: Iterable[int],
    harvesters: Iterable[int],
    levels: Iterable[int],
) -> Grouping:
    """Return a search's result, without its `levels` if the action has no entries for them."""
    has_levels = compiled.action_spec.level_entry_count
    return Grouping(data_users, harvesters, levels if has_levels else ())


@jit_kernel
def estimate_group_rates(frame: SearchFrame, group: Group, members: Int64Array) -> None:
    """Set `group` to `members` in any order, and `group.rates` to their rates without targets."""
    update_group_members(group, members)
    water_fill_group(group, frame.weights, frame.constants[0].snr)
    _apply_link_limits(frame, group, len(members))


@jit_kernel
def estimate_candidate_rates(frame: SearchFrame, group: Group, k: int) -> None:
    """Set `group.rates` to the expected rates of its members and user k, without adding k."""
    water_fill_with_candidate(group, frame.weights, frame.constants[0].snr, k)
    _apply_link_limits(frame, group, group.spaces.member_count[0] + 1)


@jit_kernel
def _apply_link_limits(frame: SearchFrame, group: Group, size: int) -> None:
    """Reduce the first `size` of `group.rates` for rate caps and for imperfect CSI."""
    constants = frame.constants[0]
    caps = frame.scratch[0]
    is_capped = False
    for i in range(size):
        caps[i] = frame.terms[group.members[i]].rate_cap
        is_capped |= group.rates[i] > caps[i]
    if is_capped:
        gains = group.gains[:size]
        water_fill_capped(gains, group.weights, caps, constants.snr, group.powers, frame.scratch[1])
        for i in range(size):
            group.rates[i] = compute_rate(gains[i], group.powers[i])
    if not constants.has_imperfect_csi:
        return
    # Residual interference acts as noise, in proportion to the other users' power.
    total_power = 0.0
    for power in group.powers[:size].flat:
        total_power += power
    for i in range(size):
        other_power = total_power - sum_values(group.powers[i])
        noise = 1.0 + frame.terms[group.members[i]].leakage * max(other_power, 0.0) / constants.snr
        determinant = 1.0
        for mode in range(group.gains.shape[1]):
            determinant *= 1.0 + group.gains[i, mode] * group.powers[i, mode] / noise
        group.rates[i] = math.log2(determinant)


@jit_entry_point
def solve_grouping(
    frame: SearchFrame,
    group: Group,
    data_users: Int64Array,
    harvesters: Int64Array,
    has_rate_caps: bool,
    cutoff: float,
) -> tuple[float, Solution]:
    """Solve the precoders as `step` would, with the harvesters' levels in `frame.users`.

    Many single-antenna data users go to `solve_zero_forcing` first. The general solver's cost is
    cubic in the number of targets, and most targets are inactive. So with many harvesters it runs
    as an active-set method: it imposes the targets with `is_target_active`, and then any that the
    solution violates. It starts from the last multipliers, whose dual bound often proves at once
    that the rate is below `cutoff`.

    Returns:
        The weighted sum rate, which is -inf if infeasible or below `cutoff`; and the solution,
        whose powers are relative to the noise power.
    """
    problem = build_problem(
        frame.constants[0], frame.channels, frame.users, data_users, harvesters, has_rate_caps
    )
    basis = np.empty((frame.channels.shape[2], frame.channels.shape[2]), np.complex128)
    vector_count = 0
    if len(data_users) > _MAX_COLD_START_SIZE:
        set_group_members(group, data_users)
        rate, solution = solve_zero_forcing(problem, group.spaces, harvesters, cutoff)
        if not math.isnan(rate):
            return rate, solution
        vector_count = save_basis_vectors(group.spaces, basis)
    imposed_targets = problem.targets
    targets = imposed_targets.copy()
    is_warm = len(harvesters) > _MAX_COLD_START_SIZE
    for j, k in enumerate(harvesters):
        if is_warm and not frame.terms[k].is_target_active:
            imposed_targets[j] = 0.0
    multipliers = frame.scratch[2]  # λ by slot, and μ last
    start = WarmStart(basis[:vector_count], multipliers if is_warm else multipliers[:0], cutoff)
    while True:
        status, _, solution = solve_problem(problem, False, start)
        rate = compute_weighted_sum(frame.weights, data_users, solution.rates)
        if status != OPTIMAL or rate < cutoff:  # more targets could only make it worse
            return -math.inf, solution
        multipliers[-1] = solution.multipliers[-1]
        is_violated = False
        for j, k in enumerate(harvesters):
            multipliers[j] = solution.multipliers[j]
            received_power = solution.received_power[j]
            frame.terms[k].is_target_active = received_power < _ACTIVE_TARGET_RATIO * targets[j]
            if imposed_targets[j] == 0.0 and received_power < targets[j]:
                imposed_targets[j] = targets[j]
                is_violated = True
        if not is_violated:
            return rate, solution


@jit_kernel
def compute_weighted_sum(weights: Float64Array, users: Int64Array, rates: Float64Array) -> float:
    """Return `weights[users] @ rates` for (K,) `weights` and one rate per entry of `users`."""
    total = 0.0
    for i, k in enumerate(users):
        total += weights[k] * rates[i]
    return total


@jit_kernel
def sum_values(values: Float64Array) -> float:
    """Return `values.sum()`, which numba compiles slowly."""
    total = 0.0
    for value in values:
        total += value
    return total
