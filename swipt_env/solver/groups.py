"""Kernels for schedulers: the water-filling rates of a group of data users, and of its candidates.

`channels` is (K, n_rx, n_tx) and `weights` is (K,), for all users. `power` is the budget, relative
to the noise power. No harvesting target applies.
"""

import math
from typing import NamedTuple

import numpy as np

from swipt_env.jit.decorators import fma_entry_point, fma_kernel, fma_with_nrt
from swipt_env.solver.beams import compute_received_power
from swipt_env.solver.linalg import contains_index, gather_channels, gather_values, make_full_array
from swipt_env.solver.null_space import (
    NullSpaces,
    add_member,
    clear_members,
    compute_gains_with_candidate,
    compute_member_gains,
    make_null_spaces,
    remove_member,
    swap_members,
)
from swipt_env.solver.problem import (
    Problem,
    make_cold_start,
)
from swipt_env.solver.solve import solve_problem
from swipt_env.solver.water_filling import compute_rate, water_fill
from swipt_env.utils.types import Complex128Array, Float64Array, Int64Array


class Group(NamedTuple):
    """A group of at most U data users, and the result of its last water-filling.

    After `water_fill_with_candidate`, the entry that follows the members' is the candidate's.
    """

    spaces: NullSpaces
    members: Int64Array  # (U,)
    weights: Float64Array  # (U,)
    gains: Float64Array  # (U, n_rx)
    powers: Float64Array  # (U, n_rx)
    rates: Float64Array  # (U,) bit/s/Hz


@fma_with_nrt
def make_empty_group(max_members: int, channels: Complex128Array) -> Group:
    """Allocate an empty group for at most `max_members` members."""
    spaces = make_null_spaces(max_members, channels, channels[:0])
    shape = max_members, channels.shape[1]
    buffer = np.empty((2, max_members))
    return Group(spaces, spaces.members, buffer[0], np.empty(shape), np.empty(shape), buffer[1])


@fma_kernel
def add_to_group(group: Group, user: int) -> None:
    """Append `user` to the members."""
    add_member(group.spaces, user)


@fma_entry_point
def update_group_members(group: Group, users: Int64Array) -> None:
    """Make `users` the members, in any order. If few change, the update is incremental.

    The rounding errors of updates do not compound: they stay below 1e-12 after 2,000 swaps.
    """
    spaces = group.spaces
    members = group.members
    member_count = spaces.member_count
    departure_count = 0
    for member in members[: member_count[0]]:
        departure_count += not contains_index(users, member)
    is_incremental = not departure_count or (
        spaces.full_rank[0] == 1 and 2 * departure_count < member_count[0]
    )
    for i in range(member_count[0] - 1, -1, -1):
        if is_incremental and not contains_index(users, members[i]):
            is_incremental = remove_member(spaces, i)
    if not is_incremental:
        clear_members(spaces)
    for user in users:
        if not contains_index(members[: member_count[0]], user):
            add_member(spaces, user)


@fma_entry_point
def set_group_members(group: Group, users: Int64Array) -> None:
    """Like `update_group_members`, but the members get the order of `users`."""
    update_group_members(group, users)
    for i in range(len(users)):
        position = i
        while group.members[position] != users[i]:
            position += 1
        swap_members(group.spaces, i, position)


@fma_kernel
def water_fill_group(group: Group, weights: Float64Array, power: float) -> float:
    """Water-fill the members, and return their weighted sum rate."""
    member_count = group.spaces.member_count[0]
    for i in range(member_count):
        compute_member_gains(group.spaces, i, group.gains[i])
    return _water_fill_gains(group, member_count, weights, power)


@fma_kernel
def water_fill_with_candidate(
    group: Group, weights: Float64Array, power: float, user: int
) -> float:
    """Water-fill the members and `user`, without adding it, and return the weighted sum rate."""
    member_count = group.spaces.member_count[0]
    group.members[member_count] = user
    compute_gains_with_candidate(group.spaces, user, group.gains)
    return _water_fill_gains(group, member_count + 1, weights, power)


@fma_kernel
def _water_fill_gains(group: Group, user_count: int, weights: Float64Array, power: float) -> float:
    for i in range(user_count):
        group.weights[i] = weights[group.members[i]]
    water_fill(group.gains[:user_count], group.weights, power, group.powers)
    weighted_rate = 0.0
    for i in range(user_count):
        group.rates[i] = compute_rate(group.gains[i], group.powers[i])
        weighted_rate += group.weights[i] * group.rates[i]
    return weighted_rate


@fma_entry_point
def compute_rates_per_candidate(
    channels: Complex128Array, weights: Float64Array, power: float, members: Int64Array
) -> Float64Array:
    """Return the rates that result from adding each user to the N `members`.

    Returns:
        (K, N + 1) bit/s/Hz. Row k has the members' rates and then user k's, which is 0 if k is
        already a member.
    """
    member_count = len(members)
    group = make_empty_group(member_count + 1, channels)
    rates = np.empty((len(channels), member_count + 1))
    set_group_members(group, members)
    for user in range(len(channels)):
        if contains_index(members, user):
            water_fill_group(group, weights, power)
            group.rates[member_count] = 0.0
        else:
            water_fill_with_candidate(group, weights, power, user)
        for i in range(member_count + 1):
            rates[user, i] = group.rates[i]
    return rates


@fma_entry_point
def compute_water_filling_received_power(
    channels: Complex128Array, weights: Float64Array, power: float, members: Int64Array
) -> Float64Array:
    """Return (K,) the power that each user receives from the water-filling beams for `members`."""
    problem = Problem(
        gather_channels(channels, members),
        channels[:0],
        power,
        weights[:0],
        gather_values(weights, members),
        make_full_array(len(members), math.inf),
    )
    _, _, solution = solve_problem(problem, False, make_cold_start())
    received_power = np.empty(len(channels))
    for user in range(len(channels)):
        received_power[user] = compute_received_power(solution.beams, channels[user])
    return received_power
