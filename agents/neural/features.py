"""The network's input features. To add one, assign `row.NAME` in one of the `write_` kernels.

Each kernel writes the features of one candidate. The fields of `row` and the tables' columns are
derived from those assignments. A feature is dimensionless and of order 1. It depends only on the
observation, the scenario's constants and the channels' geometry. Rates and powers are zero-forcing
estimates: the utility of a sub-action is learned from the reward.

The constants in a line only map that feature's usual range to about [-1, 1]. Stored weights depend
on them and on the names, so add a feature under a new name, and never change or rename one.
"""

import dis
import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from gymnasium import spaces

from agents.neural import estimates
from agents.neural.frame import (
    EPSILON,
    ScaledFrame,
    Workspace,
    compute_harvested_energy,
    kernel,
)
from swipt_env import Scenario, SwiptError
from swipt_env.physics.battery import compute_decoding_energy
from swipt_env.scenarios.schema import get_scenario
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.simulation.grouping import HARVESTING, IDLE
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.types import Complex128Array, Record, RecordArray

_SIMILARITY_SCALE = 2.5  # users whose weights differ by a factor of 1.5 have a similarity of 0.5
_MAX_STEERED_FRACTION = 0.97  # so that the rate lost to an infeasible target stays finite
_SAFE_POWER_FRACTION = 0.7  # outages are rare below this bound, and certain above 1

# The features of a model that does not record its names, as in release 0.3.0. Those of "users" are
# also the columns of `UserFeatures`. Users' models depend on their order, so never add to them.
DEFAULT_FEATURE_NAMES = {
    "users": (
        *("gain", "rate", "antennas", "weight", "peers", "average_rate", "served", "charge"),
        *("battery", "room", "scarcity", "nearly_empty", "income", "lights_the_needy", "backlog"),
        *("cap", "urgency", "due", "time_left", "progress", "starting", "ending", "dearness"),
        *("rate_unit", "crowd", "slots", "split", "leak", "fair", "on_time", "traffic", "levels"),
        *("relax", "linear_decoder", "equal_weights"),
    ),
    "data": (
        *("added_rate", "added_fair_rate", "added_energy", "added_packets", "own_rate"),
        *("own_energy", "own_link", "weakest_link", "orthogonal", "weight_gap", "weight_mismatch"),
        *("filled", "last"),
    ),
    "harvest": (
        *("received", "most", "met", "strain", "total_strain", "stored", "filled", "group"),
        "spare",
    ),
    "level": ("level", "met", "strain", "total_strain", "stored", "filled", "group", "spare"),
}
# These grow with the numbers of antennas or slots, so new networks omit them.
SIZE_DEPENDENT = ("slots", "added_energy", "own_energy", "own_link", "weakest_link", "most")
# A network has these only if it starts from weights that do, such as the shipped ones. Otherwise
# the parameters of a model that release 0.4.0 saved would not fit a new model.
INHERITED_FEATURES = (
    *SIZE_DEPENDENT,
    *("harvest_slots", "max_target", "max_income", "added_utility", "final_utility", "own_need"),
    *("earlier_need", "null_space"),
)


@kernel
def write_user_features(workspace: Workspace, k: int, row: Record) -> None:
    """Write the features of user `k` that no sub-action changes, which are the critic's only input.

    `compute_overlaps` must have run.
    """
    constants, frame, users, channels = workspace[:4]
    user = users[k]
    slot_count = constants.data_slot_count
    relative_average_rate = user.average_rate * frame.users_per_slot / frame.rate_unit
    decoding_energy = compute_decoding_energy(constants, frame.rate_unit) / frame.slot_budget_energy
    peer_count = 0.0  # a soft count of the users with a similar weight, who would get equal power
    for other in range(len(users)):
        difference = _SIMILARITY_SCALE * (users[other].log_weight - user.log_weight)
        peer_count += 1 / (1 + difference * difference)
    row.gain = math.log(user.gain / frame.mean_gain + 0.01)
    row.rate = user.nominal_rate / frame.rate_unit - 1
    row.antennas = user.antenna_count / channels.shape[1]
    row.weight = (user.log_weight - frame.mean_log_weight) / 2
    row.peers = math.log(peer_count / slot_count) / 2
    row.average_rate = math.log(relative_average_rate) / 4
    row.served = math.log(user.rate_deficit)  # positive if its past rate is below the others'
    row.charge = 2 * user.charge - 1
    row.battery = math.log1p(user.battery) / 2 - 1
    row.room = math.log1p(user.free_capacity) / 2 - 1  # the free battery capacity
    row.scarcity = 2 * math.log(user.scarcity)  # the mean stored energy relative to this user's
    row.nearly_empty = 2 / (1 + user.battery)  # a soft indicator of battery depletion
    row.income = math.log1p(user.expected_harvest)  # the expected harvested energy
    # The gain of a beam toward this user at the others who most need energy.
    alignment = (user.overlap / user.gain - user.demand / user.antenna_count) / frame.total_demand
    row.lights_the_needy = 2 * (alignment * channels.shape[2] - 1)
    row.backlog = math.log1p(user.backlog / user.packet_size)  # the queue length in packets
    row.cap = min(user.rate_cap / frame.rate_unit, 2.0) - 1
    row.urgency = 2 * user.urgency
    # The packets that expire in this frame.
    row.due = min(user.due / constants.bits_per_rate / user.packet_size, 2.0)
    row.time_left = math.log1p(user.time_left / constants.frame_duration)
    row.progress = 2 * frame.progress - 1
    # Soft indicators of the episode's first and last frames.
    row.starting = math.exp(-frame.elapsed_frames / frame.users_per_slot / 2)
    row.ending = math.exp(-frame.remaining_frames / frame.users_per_slot / 5)
    row.dearness = math.log(decoding_energy + 0.01) / 2  # the energy cost of a typical data slot
    row.rate_unit = math.log(frame.rate_unit) - 1.5
    row.crowd = math.log(frame.users_per_slot) - 1.5  # the load
    row.slots = math.log(slot_count) - 1.4
    row.split = 2 * user.default_split
    row.leak = user.leakage / (1 + user.leakage)  # interference over interference plus noise
    row.fair = frame.is_fair
    row.on_time = frame.is_on_time
    row.traffic = constants.has_traffic
    row.levels = constants.level_count > 1
    row.relax = constants.relax
    row.linear_decoder = constants.linear_decoder
    row.equal_weights = frame.has_equal_weights
    row.few_slots = 2 / math.sqrt(slot_count) - 1  # a bounded encoding of the slot count
    row.average_share = relative_average_rate - 1  # relative to equal time sharing
    row.price = 3 * frame.price - 1.5
    row.pace = math.log(frame.price_factor)  # the energy schedule's factor on the price
    row.harvest_slots = math.log(constants.harvest_slot_count / slot_count + 0.1) / 2
    max_target = constants.max_level * user.target
    row.max_target = math.log(max_target / user.isotropic_power + 0.1)
    # The harvested energy at that target, or as near to it as beamforming gets.
    max_harvest = compute_harvested_energy(constants, user, min(max_target, user.gain / 2))
    row.max_income = math.log1p(max_harvest / frame.slot_budget_energy)


@kernel
def write_data_features(workspace: Workspace, k: int, row: Record) -> None:
    """Write the features for a data slot: the effect of adding user `k` to the group."""
    constants, frame, users = workspace[:3]
    user = users[k]
    own, total, link_rate, min_link_rate, orthogonality = estimates.evaluate_candidate(
        workspace, k, 1.0
    )
    size = frame.member_count
    log_weight_gap = user.log_weight - frame.log_weight_sum / size if size else 0.0
    added_energy = total.energy - frame.energy
    # In a small group, the candidate's rate and decoding energy far exceed their final values.
    snr_factor = ((size + 1) / constants.data_slot_count) ** 1.5
    final_snr = snr_factor * estimates.compute_stream_snr(user, link_rate)
    final_rate = user.antenna_count * math.log2(1 + final_snr)
    final = estimates.add_metrics(constants, frame, user, final_rate, 1.0, estimates.NO_METRICS)
    link_rate /= frame.mean_nominal_rate
    min_link_rate /= frame.mean_nominal_rate
    row.added_rate = 2 * (total.rate - frame.rate) / frame.rate_unit
    row.added_fair_rate = 2 * (total.fair_rate - frame.fair_rate) / frame.rate_unit
    row.added_energy = added_energy
    row.added_packets = total.packets - frame.packets
    # "own" marks the candidate's rate, decoding energy and link rate.
    row.own_rate = 2 * own.rate / frame.rate_unit - 2
    row.own_energy = own.energy
    row.own_link = link_rate - 1
    row.weakest_link = 2 * min_link_rate - 2  # the group's minimum link rate
    row.orthogonal = 3 * orthogonality - 1.5
    row.weight_gap = log_weight_gap / 2
    row.weight_mismatch = abs(log_weight_gap) / 2
    row.filled = 2 * size / constants.data_slot_count - 1  # the occupancy of the data slots
    row.last = size + 1 == constants.data_slot_count
    row.first = 2 / (size + 1) - 1
    row.log_own_link = math.log(link_rate + 0.2)
    row.log_weakest_link = 2 * math.log(min_link_rate + 0.3)
    # The fraction of the candidate's battery that decoding consumes.
    row.drained = 3 * own.energy / (user.scarcity * user.battery + EPSILON)
    # The group's decoding energy per data slot.
    row.spending = 2 * math.log(total.energy / constants.data_slot_count + 0.2)
    row.priced_energy = 2 * frame.price * added_energy
    row.paced_energy = row.priced_energy * (frame.price_factor - 1)  # the schedule's surcharge
    row.added_utility = 3 * (total.utility - frame.utility)
    row.final_utility = 3 * final.utility  # the candidate's own, in a full group


@kernel
def write_harvest_features(workspace: Workspace, k: int, row: Record) -> None:
    """Write the features for a harvesting slot, for user `k` at the minimum level."""
    constants, frame, users = workspace[:3]
    user = users[k]
    target = max_target = max(constants.min_level, 1e-6) * user.target
    if constants.level_count > 1:
        headroom = (_SAFE_POWER_FRACTION - frame.required_fraction) * user.max_bound_power
        max_target = min(headroom + user.received_power, constants.max_level * user.target)
    row.received = user.received_power / user.isotropic_power - 1
    row.most = math.log(user.max_power / user.isotropic_power)  # the maximum beamforming gain
    row.met = 2 * min(user.received_power / target, 1.5) - 2  # received over target power
    # The inverse of the maximum beamforming gain, as an amplitude.
    row.unsteered_share = 4 * math.sqrt(user.isotropic_power / user.max_power) - 2
    # The value of the stored energy at the highest safe target, under the energy schedule.
    row.paced_stored = _compute_stored_value(
        constants, frame, user, max(user.received_power, max_target)
    )
    _write_target_features(workspace, k, target, row)


@kernel
def write_level_features(workspace: Workspace, k: int, level: float, row: Record) -> None:
    """Write the features for a `level` of the next harvester, user `k`.

    `estimate_steered_powers` must have run for that user.
    """
    constants, frame, users = workspace[:3]
    user = users[k]
    target = level * user.target
    earlier_value, later_value = _evaluate_other_harvesters(workspace, k, target)
    row.level = level / 2
    row.met = 2 * min(user.received_power / max(target, user.received_power / 2), 1.5) - 2
    row.paced_stored = _compute_stored_value(
        constants, frame, user, max(user.received_power, target)
    )
    # The value of the energy that the harvesters in the other slots store.
    row.earlier_stored = earlier_value
    row.later_stored = later_value
    _write_target_features(workspace, k, target, row)


@kernel
def _write_target_features(workspace: Workspace, k: int, target: float, row: Record) -> None:
    constants, frame, users, channels = workspace[:4]
    user = users[k]
    steering = estimates.compute_steering(user, target)
    total_steering = steering + frame.steered_fraction
    received_power = max(user.received_power, target)
    required_fraction = estimates.compute_required_fraction(workspace, k, target, False)
    row.strain = 2 * steering  # the fraction of the power to steer to the candidate
    row.total_strain = 2 * total_steering  # and to all harvesters
    row.stored = user.scarcity * estimates.compute_stored_energy(
        constants, frame, user, received_power
    )
    # The occupancies of the harvesting slots and of the data slots.
    row.filled = 2 * frame.harvester_count / constants.harvest_slot_count - 1
    row.group = 2 * frame.member_count / constants.data_slot_count - 1
    row.spare = frame.spare_fraction
    # The rate that the targets cost each data user.
    data_fraction = 1 - min(total_steering, _MAX_STEERED_FRACTION)
    row.lost_rate = -2 * channels.shape[1] * math.log2(data_fraction) / frame.mean_nominal_rate
    row.need = 4 * min(required_fraction, 1.5) - 2  # the bound on the required power
    row.outage = min(max(required_fraction - _SAFE_POWER_FRACTION, 0.0) * 20, 6.0)
    # The bound is looser for several similar needs, and in a null space of more dimensions.
    row.own_need = 4 * min(target / user.max_bound_power, 1.5) - 1
    row.earlier_need = 4 * math.sqrt(frame.target_sum) - 1
    row.null_space = 4 / math.sqrt(frame.space_dimension) - 2


@kernel
def write_power_features(workspace: Workspace, power: float, row: Record) -> None:
    """Write the features for a fraction `power` of the default budget, given the data users."""
    constants, frame, users = workspace[:3]
    total = estimates.NO_METRICS
    for slot in range(frame.member_count):
        total = estimates.evaluate_member(workspace, slot, power, 1.0, total)
    harvested_energy = 0.0
    for user in users:
        harvested_energy += compute_harvested_energy(constants, user, power * user.isotropic_power)
    row.power = 2 * power - 1
    _write_metrics(frame, total, constants.data_slot_count, row)
    # The mean harvested energy.
    row.income = math.log1p(harvested_energy / len(users) / frame.slot_budget_energy)


@kernel
def write_split_features(workspace: Workspace, slot: int, split: float, row: Record) -> None:
    """Write the features for the splitting ratio `split` of the data user in `slot`."""
    constants, frame, users = workspace[:3]
    user = users[workspace.action[slot]]
    snr_factor = frame.transmit_power
    time_fraction = 1.0
    if constants.time_switching:
        time_fraction -= split
        energy = split * compute_harvested_energy(constants, user, user.received_power)
    else:
        snr_factor *= (1 - split) / user.decoder_fraction
        energy = compute_harvested_energy(constants, user, split * user.received_power)
    own = estimates.evaluate_member(
        workspace, slot, snr_factor, time_fraction, estimates.NO_METRICS
    )
    stored_energy = min(energy / frame.slot_budget_energy, user.free_capacity)
    row.split = 2 * split - 1
    _write_metrics(frame, own, 1, row)
    row.stored = user.scarcity * stored_energy
    # The relative increase of the battery's energy.
    row.refill = 2 * math.log1p(stored_energy / (user.battery + 1))


@kernel
def _write_metrics(frame: Record, total: estimates.Metrics, slot_count: int, row: Record) -> None:
    row.rate = 2 * total.rate / slot_count / frame.rate_unit - 2
    row.fair_rate = 2 * total.fair_rate / slot_count / frame.rate_unit - 2
    row.energy = total.energy / slot_count
    row.packets = total.packets / slot_count


@kernel
def _compute_stored_value(
    constants: Record, frame: Record, user: Record, received_power: float
) -> float:
    stored_energy = estimates.compute_stored_energy(constants, frame, user, received_power)
    return 2 * user.energy_value * stored_energy


@kernel
def _evaluate_other_harvesters(workspace: Workspace, k: int, target: float) -> tuple[float, float]:
    """Return the values that the earlier harvesters, and the best later ones, would store.

    That is after the power is steered to meet `target` for the next harvester, user `k`.
    """
    constants, frame, users = workspace[:3]
    steering = estimates.compute_steering(users[k], target)
    earlier_value = later_value = 0.0
    for user in users:
        received_power = estimates.compute_steered_power(user, steering)
        value = _compute_stored_value(constants, frame, user, received_power)
        earlier_value += value * (user.role == HARVESTING)
        user.scratch = value * (user.role == IDLE)
    best = users[k]
    for _ in range(constants.harvest_slot_count - 1 - frame.harvester_count):
        best.scratch = 0.0
        for user in users:
            if user.scratch > best.scratch:
                best = user
        later_value += best.scratch
    return earlier_value, later_value


def compute_overlaps(users: RecordArray, channels: Complex128Array) -> None:
    """Set each user's `overlap`. These are plain matrix products, so BLAS is the fastest."""
    rows = channels.reshape(len(channels), -1, channels.shape[-1])
    weighted_channels = channels * (users["demand"] / users["gain"])[..., None, None]
    products = rows @ (rows.conj().mT @ weighted_channels.reshape(rows.shape))
    users["overlap"] = np.vecdot(rows, products).real.reshape(*users.shape, -1).sum(2)


@cache
def list_table_features() -> dict[str, tuple[str, ...]]:
    """Return the features of the table "users" and of each kind of sub-action.

    Saved models depend on their order: the default features first, and then that of the source.
    """
    kernels = {
        "users": write_user_features,
        "data": write_data_features,
        "harvest": write_harvest_features,
        "level": write_level_features,
        "split": write_split_features,
        "power": write_power_features,
    }
    return {
        table: (*dict.fromkeys([*DEFAULT_FEATURE_NAMES.get(table, ()), *_list_fields(writer)]),)
        for table, writer in kernels.items()
    }


def _list_fields(writer: Any) -> list[str]:
    """Return the attributes that `writer` assigns, and the `_write_` kernels that it calls."""
    fields = []
    for instruction in dis.get_instructions(writer.py_func):
        if instruction.opname == "STORE_ATTR":
            fields.append(instruction.argval)
        elif instruction.opname == "LOAD_GLOBAL" and instruction.argval.startswith("_write_"):
            fields += _list_fields(globals()[instruction.argval])
    return fields


def list_extra_features(space: Any, scenario: Scenario) -> list[str]:
    """Name the features from the keys that wrappers added to the observation `space`.

    Returns:
        "key/0", "key/1" and so on, for each number that a key has per user or for the whole frame.

    Raises:
        SwiptError: If such a key is not an array.
    """
    names = []
    for key in sorted(space.keys() - compile_scenario(scenario).observation_spec.boxes.keys()):
        shape = space[key].shape
        if shape is None:
            raise SwiptError(f"The observation's {key!r} must be an array, got {space[key]}.")
        column_count = math.prod(shape[1:] if shape[:1] == (scenario.n_users,) else shape)
        names += [f"{key}/{column}" for column in range(column_count)]
    return names


def get_extra_feature_names(env: Any) -> list[str]:
    """Return `list_extra_features` for an environment, an environment factory or a scenario."""
    space = getattr(env, "single_observation_space", getattr(env, "observation_space", None))
    return list_extra_features(space, get_scenario(env)) if isinstance(space, spaces.Dict) else []


def get_extra_keys(names: list[str]) -> list[str]:
    """Return the distinct observation keys of the extra features `names`, in order."""
    return list(dict.fromkeys(name.rpartition("/")[0] for name in names))


def compute_extra_features(
    frame: ScaledFrame,
    obs: Mapping[str, Any],
    names: list[str],
    moments: np.ndarray,
    update_moments: bool,
) -> np.ndarray:
    """Return (names, n, K) the standardised values of wrappers' keys; 0 if they never varied.

    Args:
        frame: The batch of n observations.
        obs: The same batch as a dictionary, with the wrappers' keys.
        names: The extra features, as `list_extra_features` gives them.
        moments: (3, names) the count, mean and variance of their earlier values.
        update_moments: Whether to add the batch to `moments` first, in place.

    Raises:
        SwiptError: If a key is missing, has another size, or is not finite.
    """
    env_count = frame.observation_count
    user_count = frame.scenario.n_users
    keys = [name.rpartition("/")[0] for name in names]
    values = np.empty((len(names), env_count, user_count))
    for key in dict.fromkeys(keys):
        column_count = keys.count(key)
        size = env_count * column_count
        if key not in obs or np.size(obs[key]) not in (size, size * user_count):
            raise SwiptError(
                f"This policy needs the observation's {key!r}, with {column_count} number(s) per "
                "user or for the whole frame. Use the environment that it was trained on."
            )
        array = convert_to_array(f"The observation's {key!r}", obs[key])
        columns = values[keys.index(key) :][:column_count]
        columns[:] = array.reshape(env_count, -1, column_count).transpose(2, 0, 1)
        if not np.isfinite(columns).all():
            raise SwiptError(f"The observation's {key!r} must be finite, got NaN or infinity.")
    if update_moments:
        update_running_moments(moments, values)
    _, mean, variance = moments[:, :, None, None]
    has_varied = variance > (1e-9 * mean) ** 2
    return has_varied * (values - mean) / np.sqrt(variance + ~has_varied)


def update_running_moments(moments: np.ndarray, values: np.ndarray) -> None:
    """Add `values` (names, n, K) to the count, mean and variance in `moments` (3, names)."""
    count, mean, variance = moments
    count += values[0].size
    batch_fraction = values[0].size / count
    shift = values.mean((1, 2)) - mean
    variance += batch_fraction * (values.var((1, 2)) + (1 - batch_fraction) * shift**2 - variance)
    mean += batch_fraction * shift
