"""A forecast of the harvesters' utility beside a group of data users, without an exact solve.

It includes only the users with a positive `power_value`, which gain the most from harvesting.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.candidates.state import SearchState
from baselines.frame import SearchFrame
from baselines.utility_search.utility import compute_harvest_utility
from swipt_env.jit.decorators import jit_inline, jit_kernel, jit_with_nrt
from swipt_env.simulation.step import get_decoder_power_fraction
from swipt_env.solver.groups import Group, update_group_members
from swipt_env.solver.linalg import abs2, argmax, contains_index, gather_values
from swipt_env.solver.null_space import get_shared_dimension, get_user_column
from swipt_env.solver.problem import water_fill_eigenmodes
from swipt_env.utils.types import Complex128Array, Float64Array, Int64Array, RecordArray

_ENERGY_BEAM_POWER_FRACTION = 0.9
_MAX_STEERING_FRACTION = 0.8  # of the steerable amplitude; a target that needs more has utility 0
_POWER_ITERATION_COUNT = 4


class Forecast(NamedTuple):
    """The total utility of the best M harvesters, in units of the typical rate."""

    water_filling: float  # under the water-filling beams
    at_targets: float  # its increase if the beams are steered to meet the lowest targets
    energy_beam: float  # its increase from an energy beam instead


@jit_with_nrt
def forecast_group(state: SearchState, group: Group, members: Int64Array) -> Forecast:
    """Return the forecast for the data users `members`. May modify `group`."""
    harvesters = forecast_users(state, group, members)
    slot_count = min(state.frame.constants[0].harvest_slot_count, len(harvesters))
    scale = state.scalars[0].scale
    utility = _pop_largest(harvesters.water_filling, slot_count) / scale
    return Forecast(
        utility,
        _pop_largest(harvesters.at_targets, slot_count) / scale - utility,
        max(_pop_largest(harvesters.energy_beam, slot_count) / scale - utility, 0.0),
    )


@jit_with_nrt
def forecast_users(state: SearchState, group: Group, members: Int64Array) -> RecordArray:
    """Forecast each potential harvester beside the data users `members`. May modify `group`.

    Returns:
        The first entries of `state.forecasts`, one for each included user.
    """
    frame = state.frame
    constants = frame.constants[0]
    state.forecasts.view(np.float64)[:] = 0.0
    count = 0
    for k, stats in enumerate(state.user_stats):
        if stats.power_value > 0.0 and not contains_index(members, k):
            state.forecasts[count].user = k
            state.forecasts[count].power_value = stats.power_value
            count += 1
    harvesters = state.forecasts[:count]
    if count:
        update_group_members(group, members)
        _forecast_powers(frame, group, harvesters)
    for harvester in harvesters:
        k = harvester.user
        power = harvester.power
        target = frame.users[k].harvest_target
        harvester.at_targets = estimate_utility_at_target(frame, k, power, harvester.max_power)
        harvester.water_filling = harvester.at_targets * (power >= constants.min_level * target)
        if constants.level_count > 1:
            beam_power = (1.0 - _ENERGY_BEAM_POWER_FRACTION) * power
            beam_power += _ENERGY_BEAM_POWER_FRACTION * harvester.beam_power
            beam_power = min(beam_power, max(power, 1.1 * constants.max_level * target))
            harvester.energy_beam = compute_harvest_utility(frame, k, beam_power)
    return harvesters


@jit_kernel
def estimate_utility_at_target(frame: SearchFrame, k: int, power: float, max_power: float) -> float:
    """Return user k's utility at its lowest target or above, discounted for the steering needed.

    Args:
        power: What the user receives from the current beams.
        max_power: What it would receive if all the power were steered to it.
    """
    target = frame.constants[0].min_level * frame.users[k].harvest_target
    amplitude = math.sqrt(power)
    shortfall = max(math.sqrt(target) - amplitude, 0.0)
    steering_fraction = shortfall / max(math.sqrt(max_power) - amplitude, 1e-300)
    discount = 1.0 - min(steering_fraction / _MAX_STEERING_FRACTION, 1.0) ** 2
    return compute_harvest_utility(frame, k, max(power, target)) * discount


@jit_with_nrt
def _forecast_powers(frame: SearchFrame, group: Group, harvesters: RecordArray) -> None:
    """Set `power`, `max_power` and `beam_power` of the zeroed `harvesters`."""
    constants = frame.constants[0]
    spaces = group.spaces
    members = group.members[: spaces.member_count[0]]
    caps = gather_values(frame.terms.rate_cap, members)
    modes = water_fill_eigenmodes(
        spaces, gather_values(frame.weights, members), caps, constants.snr
    )
    # The users' channels in one member's null space: the shared dimensions, and then the others.
    _, n_rx, n_tx = frame.channels.shape
    projected = np.empty((len(harvesters), n_rx, n_tx), np.complex128)
    shared_dimension = get_shared_dimension(spaces)
    for j, harvester in enumerate(harvesters):
        harvester.shared_gain = _project_channel(
            frame, group, -1, shared_dimension, harvester.user, projected[j], 0
        )
    best_utility = 0.0
    for i in range(len(members)):  # all transmitted power lies in some member's null space
        dimension = shared_dimension + spaces.dimensions[i]
        stream_count = modes.stream_counts[i]
        for j, harvester in enumerate(harvesters):
            harvester.gain = harvester.shared_gain + _project_channel(
                frame,
                group,
                i,
                spaces.dimensions[i],
                harvester.user,
                projected[j],
                shared_dimension,
            )
            for antenna in range(n_rx):
                for mode in range(stream_count):
                    gain = abs2(projected[j, antenna, dimension - stream_count + mode])
                    harvester.power += modes.powers[i, mode] * constants.noise_power * gain
            harvester.max_power = max(harvester.max_power, harvester.gain * constants.power)
        if constants.level_count > 1:
            utility = optimize_energy_beam(
                projected, dimension, harvesters, constants.harvest_slot_count
            )
            if utility > best_utility:
                best_utility = utility
                for harvester in harvesters:
                    harvester.beam_power = harvester.gain * constants.power


@jit_inline
def _project_channel(
    frame: SearchFrame,
    group: Group,
    block: int,
    dimension: int,
    k: int,
    out: Complex128Array,
    offset: int,
) -> float:
    """Write user k's unsplit channel in a basis `block` to `out[:, offset:]`; return its gain."""
    column = get_user_column(group.spaces, k)
    factor = 1.0 / math.sqrt(get_decoder_power_fraction(frame.constants[0], frame.users[k]))
    gain = 0.0
    for antenna in range(len(out)):
        for d in range(dimension):
            entry = factor * group.spaces.bases[block, d, column + antenna]
            out[antenna, offset + d] = entry
            gain += abs2(entry)
    return gain


@jit_with_nrt
def optimize_energy_beam(
    channels: Complex128Array, dimension: int, harvesters: RecordArray, slot_count: int
) -> float:
    """Approximate the unit beam that maximises Σ value × gain over the best `slot_count` users.

    Each iteration takes one step of the power method for the selected users, and then selects the
    best users. The first iteration has only the one with the highest total value.

    Args:
        channels: (n, n_rx, ≥ `dimension`), of which the first `dimension` columns are used.
        harvesters: (n,) of `HARVESTER_FORECAST`. Their `gain` is the total channel gain on entry,
            and the gain under the beam on return.

    Returns:
        The sum that the beam achieves.
    """
    beam = np.empty(dimension, np.complex128)
    responses = np.empty(channels.shape[:2], np.complex128)
    responses[:] = 1.0
    for harvester in harvesters:
        harvester.beam_value = harvester.power_value * harvester.gain
    total = _pop_largest(harvesters.beam_value, 1)
    for _ in range(_POWER_ITERATION_COUNT):
        beam[:] = 0.0
        for j, harvester in enumerate(harvesters):
            if harvester.beam_value < 0.0:  # it is selected
                for antenna in range(channels.shape[1]):
                    coefficient = harvester.power_value * responses[j, antenna]
                    for d in range(dimension):
                        beam[d] += coefficient * channels[j, antenna, d].conjugate()
        squared_norm = 1e-300
        for entry in beam:
            squared_norm += abs2(entry)
        for d in range(dimension):
            beam[d] *= 1.0 / math.sqrt(squared_norm)
        for j, harvester in enumerate(harvesters):
            harvester.gain = 0.0
            for antenna in range(channels.shape[1]):
                response = 0j
                for d in range(dimension):
                    response += channels[j, antenna, d] * beam[d]
                responses[j, antenna] = response
                harvester.gain += abs2(response)
            harvester.beam_value = harvester.power_value * harvester.gain
        total = _pop_largest(harvesters.beam_value, slot_count)
    return total


@jit_kernel
def _pop_largest(values: Float64Array, count: int) -> float:
    """Return the sum of the `count` largest positive `values`, and replace each of them by -1."""
    total = 0.0
    for _ in range(count):
        best = argmax(values)
        if values[best] > 0.0:
            total += values[best]
            values[best] = -1.0
    return total
