"""A batch of observations in normalised units, and the arrays in which actions are decoded.

Rates are in bit/s/Hz, and powers in multiples of the noise power. Energies are in slot budgets: one
slot budget is the energy that a data slot could spend in each remaining frame.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from swipt_env import Observation, Scenario
from swipt_env.jit.decorators import jit_feature_entry_point, jit_kernel
from swipt_env.physics.battery import compute_decoding_energy
from swipt_env.physics.harvester import compute_rectifier_output
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.simulation.state import compute_solver_weight
from swipt_env.utils.types import (
    Complex128Array,
    Float64Array,
    Int64Array,
    Record,
    RecordArray,
    make_record_dtype,
)

# Stored weights depend on these values, and on every formula in this module.
_CONTINUING_HORIZON = 1000.0  # the elapsed and the remaining frames in a continuing task
_UNLIMITED_RATE = 1e3  # far above any rate, but finite
_UNLIMITED_PACKET_SIZE = 1e6
_PACKETS_PER_FRAME = 2  # that a user's queue typically holds
_SLOT_LOSS_EXPONENT = 1.5  # a user's SNR falls as slots^-1.5, by power division and by nulling
_STEERING_GAIN = 1.5  # a scheduled harvester's received power, relative to a typical user's
_MAX_RATE_DEFICIT = 10.0  # so that one unserved user does not dominate a group's fair rate
_RESERVE = 3.0  # slot budgets that the energy schedule keeps in each battery
_PRICE_EXPONENT = 5  # of scheduled / stored energy: a shortage of 15% doubles the price
_MAX_LOG_PRICE_FACTOR = 2.0  # in magnitude, so that energy is neither free nor the only criterion
EPSILON = 1e-20

kernel = replace(jit_kernel, vectorize=True)
entry_point = replace(jit_feature_entry_point, vectorize=True)


USER = make_record_dtype(
    (
        "role",  # IDLE until a slot holds it
        "best_slot",  # the data slot whose beams it receives with the highest gain
    ),
    # The scenario's constants.
    "antenna_count",
    "efficiency",
    "csi_error_fraction",
    "default_split",
    "decoder_fraction",  # of the received power, which reaches the decoder at `default_split`
    "packet_size",  # the rate that delivers one packet in a frame
    # The fields of `Observation`, in the scenario's units. Those that it lacks are 0.
    *("charge", "capacity", "average_rate", "harvest_target", "rate_sum", "queue", "due"),
    "time_left",
    # These are set by `_scale_frames`.
    "weight",  # in the precoder's objective, relative to the highest
    "log_weight",
    "backlog",  # the rate that would empty its queue
    "rate_cap",  # the maximum rate that its queue and `rate_limit` allow
    "urgency",  # the inverse of the frames to its earliest deadline
    "gain",  # the squared norm of its channel
    "isotropic_power",  # that it receives from beams that do not depend on its channel
    "target",  # its harvest target at level 1
    "leakage",  # its interference from CSI errors, if all the power goes to other users
    "nominal_rate",  # its approximate rate in a full group with equal powers
    "rate_deficit",  # the users' geometric-mean rate so far, over its rate
    "rate_value",  # the objective's weight on its rate: `rate_deficit` if it is fair, and else 1
    "battery",
    "free_capacity",  # the energy that its battery can still store
    "expected_harvest",  # the energy that it would typically harvest in a frame
    "scarcity",  # above 1 if its battery is below the mean
    "energy_value",  # of one slot budget in its battery, in `rate_unit`
    "demand",  # for energy; the weight of its channel in `overlap`
    # These are set in estimates.py and features.py.
    "overlap",  # Σ ‖H G†‖² demand / gain, for its channel H, over every user's channel G
    "snr_loss",  # the factor by which CSI errors and power splitting divide its SNR
    "received_power",  # from the present beams
    "max_power",  # that it would receive if all the power were steered to it
    "steered_power",  # that it would receive if all were steered to the next harvester
    "max_bound_power",  # the feasibility bound's counterpart of `max_power`
    "scratch",
)
FRAME = make_record_dtype(
    (
        "member_count",  # the data users so far
        "harvester_count",
        "space_count",  # the null spaces in the feasibility bound
        "space_dimension",
        "subject",  # the user whose value the present sub-action selects; -1 if it selects a user
        # A caller may set these to save time. The rows that they omit are not meaningful.
        "omits_invalid_rows",  # for a network whose logits do not depend on those rows
        "duplicate_offset",  # if not 0, the environment this far before has the same tables
    ),
    # The scenario's constants.
    *("is_fair", "is_on_time", "is_sum_rate", "has_equal_weights", "initial_charge"),
    "users_per_slot",
    # These are set by `_scale_frames`.
    *("progress", "elapsed_frames", "remaining_frames"),
    *("mean_log_weight", "mean_gain", "mean_nominal_rate", "mean_battery", "total_demand"),
    "rate_unit",  # the mean of `nominal_rate`, with each rate limited to typical traffic
    "slot_budget_energy",  # in the scenario's unit
    "price",  # the rate per slot budget, in `rate_unit`, if energy is spent at a constant rate
    "price_factor",  # on `price`; above 1 if the batteries are below the energy schedule
    # These are set in estimates.py.
    *("rate", "fair_rate", "energy", "packets", "utility"),  # the data users' total `Metrics`
    "log_weight_sum",  # over the data users
    "transmit_power",  # the beams' fraction of the default power budget
    "steered_fraction",  # of the power, which is steered to the harvesters so far
    "spare_fraction",  # of the power, which the data users' capped rates do not require
    "required_fraction",  # the feasibility bound for the harvesters so far
    "target_sum",  # that bound's weighted sum of their targets
)


class Workspace(NamedTuple):
    """The arrays of one environment. In a batch, all but the first and last have an axis before.

    There are K users and U data slots. S = U n_rx is the number of streams, and D = n_tx + S.
    """

    constants: Record  # the scenario's; (1,) in a batch
    frame: Record  # a `FRAME`; (n, 1) in a batch
    users: RecordArray  # (K,) of `USER`
    channels: Complex128Array  # (K, n_rx, n_tx) with the SNR at the default power as squared norm
    action: Int64Array  # (entries,) so far
    # estimates.py describes these.
    streams: Float64Array  # (6, S)
    projections: Complex128Array  # (K, n_rx, D)
    null_projections: Complex128Array  # (K + 1, n_rx, D)
    traces: Float64Array  # (K + 1, 3, U)
    scratch: Complex128Array  # (n_rx, D)


class ScaledConstants:
    """The initial contents of a scenario's workspaces. Creating it compiles nothing.

    Attributes:
        record: (1,) the scenario's constants. Unlike the simulator's, its circuit power is not
            raised to `sleep_power` where that is higher.
        frame, users: (1, 1) and (1, K) records that hold only the constants.
        observed_names: The fields of `USER` that an observation has.
        action: (entries,) with empty slots and default parameters.
    """

    def __init__(self, scenario: Scenario) -> None:
        compiled = compile_scenario(scenario)
        self.scenario = scenario
        self.action_spec = compiled.action_spec
        self.observed_names = compiled.observation_spec.names
        self.action = self.action_spec.validate([scenario.n_users] * self.action_spec.slot_count)
        self.record = compiled.constants.copy()
        self.record["rx_circuit_power"] = scenario.rx_circuit_power
        self.record["rate_limit"] = scenario.rate_limit or _UNLIMITED_RATE
        self.frame = np.zeros((1, 1), FRAME)
        self.frame["is_fair"] = scenario.objective == "fair"
        self.frame["is_on_time"] = scenario.objective == "on_time"
        self.frame["is_sum_rate"] = scenario.objective == "sum_rate"
        self.frame["has_equal_weights"] = scenario.solver_weights == "equal"
        self.frame["initial_charge"] = scenario.initial_charge
        self.frame["users_per_slot"] = scenario.n_users / scenario.max_info_users
        self.users = np.zeros((1, scenario.n_users), USER)
        self.users["antenna_count"] = scenario.per_user("n_rx")
        self.users["efficiency"] = scenario.per_user("harvest_efficiency")
        self.users["csi_error_fraction"] = compiled.csi_error_fractions
        self.users["default_split"] = self.action_spec.parameters["split"].initial_values
        self.users["decoder_fraction"] = compiled.decoder_power_fractions
        packet_size = scenario.per_user("packet_bits") / self.record["bits_per_rate"]
        self.users["packet_size"] = np.nan_to_num(packet_size, nan=_UNLIMITED_PACKET_SIZE)


def _repeat_records(records: RecordArray, count: int) -> RecordArray:
    """Return `records.repeat(count, 0)`. NumPy would first spend microseconds on their dtype."""
    return np.frombuffer(bytearray(records.tobytes()) * count, records.dtype).reshape(count, -1)


class ScaledFrame:
    """A batch of n observations in normalised units.

    Each field of `USER` is an attribute of shape (n, K), and each field of `FRAME` one of shape
    (n, 1). These are views of the records.

    Args:
        constants: The scenario's.
        state: A batch of observations, or one observation.
        env_count: n, to repeat one observation. By default it is the batch's size, or 1.

    Attributes:
        workspace: The batch, as kernels take it.
        observation_count: The number of distinct observations: n, or 1 if one is repeated.
    """

    def __init__(self, constants: ScaledConstants, state: Observation, env_count: int = 0) -> None:
        self.constants = constants
        self.scenario = constants.scenario
        self.action_spec = constants.action_spec
        self.observation_count = np.size(state.progress)
        env_count = env_count or self.observation_count
        user_count, n_rx, n_tx = channel_shape = self.scenario.channel_shape
        slot_count = self.action_spec.data_slot_count
        dimension = n_tx + slot_count * n_rx
        self.workspace = Workspace(
            constants.record,
            _repeat_records(constants.frame, env_count),
            _repeat_records(constants.users, env_count),
            np.empty((env_count, *channel_shape), complex),
            constants.action[None].repeat(env_count, 0),
            np.empty((env_count, 6, slot_count * n_rx)),
            np.empty((env_count, user_count, n_rx, dimension), complex),
            np.empty((env_count, user_count + 1, n_rx, dimension), complex),
            np.empty((env_count, user_count + 1, 3, slot_count)),
            np.empty((n_rx, dimension), complex),
        )
        self.load(state)

    def load(self, state: Observation) -> None:
        """Replace the observations by `state`, which has n of them or one."""
        workspace = self.workspace
        workspace.channels[:] = state.channel
        workspace.frame["progress"][:, 0] = state.progress
        for name in self.constants.observed_names:
            workspace.users[name] = getattr(state, name)
        _scale_frames.call_unchecked(workspace)  # type: ignore[attr-defined]

    def __getattr__(self, name: str) -> Any:
        for records in vars(self).get("workspace", ())[:3]:
            if name in records.dtype.fields:
                return records[name]
        raise AttributeError(name)

    def compute_energy_value(self, battery: np.ndarray) -> np.ndarray:
        """Return (n, K) the value of one more slot budget at `battery` (n, K), in `rate_unit`."""
        return _compute_energy_value(self, self, battery)

    def compute_scheduled_battery(self, reserve: float) -> np.ndarray:
        """Return (n, K) the energy schedule: a linear discharge down to `reserve` slot budgets."""
        return _compute_scheduled_battery(self, self, self, reserve)


@kernel
def get_workspace(batch: Workspace, index: int) -> Workspace:
    """Return the views of environment `index`."""
    return Workspace(
        batch.constants[0],
        batch.frame[index, 0],
        batch.users[index],
        batch.channels[index],
        batch.action[index],
        batch.streams[index],
        batch.projections[index],
        batch.null_projections[index],
        batch.traces[index],
        batch.scratch,
    )


# numba cannot return a tuple that holds records, so it must inline the function before typing.
vars(get_workspace)["targetoptions"] = {"inline": "always"}


@kernel
def compute_harvested_energy(constants: Record, user: Record, received_power: float) -> float:
    """Return the energy that `user` harvests in a frame, in the scenario's unit."""
    output = compute_rectifier_output(constants, constants.noise_power * received_power)
    return constants.frame_duration * user.efficiency * output


@entry_point
def _scale_frames(batch: Workspace) -> None:
    for index in range(len(batch.users)):
        constants = batch.constants[0]
        frame = batch.frame[index, 0]
        frame.elapsed_frames = frame.remaining_frames = _CONTINUING_HORIZON
        if constants.n_frames < math.inf:
            frame.elapsed_frames = frame.progress * constants.n_frames
            frame.remaining_frames = max(constants.n_frames - frame.elapsed_frames, 1.0)
        _scale_links(constants, frame, batch.users[index], batch.channels[index])
        _scale_batteries(constants, frame, batch.users[index])


@kernel
def _scale_links(
    constants: Record, frame: Record, users: RecordArray, channels: Complex128Array
) -> None:
    """Set the fields that describe channels, queues, weights and past rates."""
    user_count, _, n_tx = channels.shape
    slot_loss = constants.data_slot_count**_SLOT_LOSS_EXPONENT
    max_weight = mean_log_past_rate = frame.mean_gain = frame.mean_log_weight = 0.0
    frame.mean_nominal_rate = frame.rate_unit = 1e-6
    for k in range(user_count):
        user = users[k]
        user.weight = compute_solver_weight(constants.weighting, user)
        max_weight = max(max_weight, user.weight)
        user.backlog = user.queue / constants.bits_per_rate
        user.rate_cap = min(
            user.backlog if constants.has_traffic else math.inf, constants.rate_limit
        )
        user.urgency = (user.time_left > 0) / max(user.time_left / constants.frame_duration, 1.0)
        gain = 1e-9
        for row in channels[k]:
            copy_scaled(row, math.sqrt(constants.snr), row, n_tx)
            gain += compute_inner_product(row, row, n_tx).real
        user.gain = gain
        user.isotropic_power = gain / n_tx
        user.target = user.harvest_target / constants.noise_power + 1e-12
        user.leakage = user.csi_error_fraction * user.isotropic_power / user.antenna_count
        snr = gain / (user.antenna_count * user.antenna_count * slot_loss * (1 + user.leakage))
        user.nominal_rate = user.antenna_count * math.log2(1 + snr)
        traffic_rate = min(_PACKETS_PER_FRAME * user.packet_size, constants.rate_limit)
        frame.mean_gain += gain / user_count
        frame.mean_nominal_rate += user.nominal_rate / user_count
        frame.rate_unit += min(user.nominal_rate, traffic_rate) / user_count
        has_rate_sum = frame.is_fair > 0 and constants.n_frames < math.inf
        user.scratch = user.rate_sum + 1 if has_rate_sum else user.average_rate + 0.1
        mean_log_past_rate += math.log(user.scratch) / user_count
    for user in users:
        user.weight = user.weight / (max_weight + EPSILON) + 1e-7
        user.log_weight = math.log(user.weight)
        frame.mean_log_weight += user.log_weight / user_count
        deficit = math.exp(mean_log_past_rate) / user.scratch
        user.rate_deficit = min(max(deficit, 1 / _MAX_RATE_DEFICIT), _MAX_RATE_DEFICIT)
        user.rate_value = user.rate_deficit if frame.is_fair else 1.0


@kernel
def _scale_batteries(constants: Record, frame: Record, users: RecordArray) -> None:
    """Set the slot budget, the energies in that unit, and their prices."""
    user_count = len(users)
    stored_energy = frame_budget = 0.0
    for user in users:
        stored_energy += user.charge * user.capacity
        steered_power = _STEERING_GAIN * user.isotropic_power
        user.expected_harvest = compute_harvested_energy(constants, user, steered_power)
        frame_budget += constants.harvest_slot_count * user.expected_harvest / user_count
    frame_budget += stored_energy / frame.remaining_frames
    budget = max(frame_budget / constants.data_slot_count, compute_decoding_energy(constants, 1.0))
    budget += 1e-9 * constants.noise_power * constants.frame_duration
    frame.slot_budget_energy = budget
    frame.mean_battery = stored_energy / budget / user_count
    frame.total_demand = EPSILON
    scheduled_battery = 1.0
    for user in users:
        user.battery = user.charge * user.capacity / budget
        user.free_capacity = (1 - user.charge) * user.capacity / budget
        user.expected_harvest /= budget
        user.scarcity = _compute_scarcity(frame, user.battery)
        user.demand = (user.scarcity * min(user.expected_harvest, user.free_capacity)) ** 2.0
        frame.total_demand += user.demand
        scheduled_battery += (
            _compute_scheduled_battery(constants, frame, user, _RESERVE) / user_count
        )
    # The slot budgets that one more bit/s/Hz consumes.
    power_unit = budget / constants.frame_duration
    marginal_energy = constants.decode_c1 / power_unit
    if not constants.linear_decoder:
        marginal_energy = constants.decode_c2 * (1 - constants.rx_circuit_power / power_unit)
    # A slot's rate is about `rate_unit`, so the price is at most 1.
    frame.price = 1 / max(marginal_energy * frame.rate_unit, 1.0)
    exponent = _PRICE_EXPONENT * math.log(scheduled_battery / (frame.mean_battery + 1))
    frame.price_factor = math.exp(min(max(exponent, -_MAX_LOG_PRICE_FACTOR), _MAX_LOG_PRICE_FACTOR))
    for user in users:
        user.energy_value = _compute_energy_value(frame, user, user.battery)


# From Python, the next three kernels take a `ScaledFrame` for each record, and return arrays.


@kernel
def _compute_scarcity(frame: Record, battery: Any) -> Any:
    return ((frame.mean_battery + 1) / (battery + 1)) ** 0.5


@kernel
def _compute_energy_value(frame: Record, user: Record, battery: Any) -> Any:
    # Unless the objective is the sum rate, other users' energy is no substitute for a reserve.
    reserve_factor = (1 - frame.is_sum_rate) * _RESERVE / (_RESERVE + battery)
    factor = frame.price_factor * _compute_scarcity(frame, battery) + reserve_factor
    return frame.price * user.rate_value * factor


@kernel
def _compute_scheduled_battery(
    constants: Record, frame: Record, user: Record, reserve: float
) -> Any:
    capacity = user.battery + user.free_capacity
    if constants.n_frames == math.inf:
        return capacity / 2
    remaining_data_frames = frame.remaining_frames / frame.users_per_slot
    minimum = np.minimum(reserve, np.minimum(remaining_data_frames, capacity) / 2)
    return np.maximum(frame.initial_charge * (1 - frame.progress) * capacity, minimum)


@kernel
def compute_inner_product(left: Complex128Array, right: Complex128Array, length: int) -> complex:
    """Return `np.vdot(left[:length], right[:length])`, which conjugates `left`."""
    # Two sums halve the chain of dependent additions, which limits the speed.
    real_sum = imaginary_sum = 0j
    for index in range(length):
        real_sum += left[index].real * right[index]
        imaginary_sum += left[index].imag * right[index]
    return real_sum - 1j * imaginary_sum


@kernel
def copy_scaled(target: np.ndarray, factor: float, source: np.ndarray, length: int) -> None:
    """Compute `target[:length] = factor * source[:length]`."""
    for index in range(length):
        target[index] = factor * source[index]


@kernel
def add_scaled(target: np.ndarray, factor: complex, source: np.ndarray, length: int) -> None:
    """Compute `target[:length] += factor * source[:length]`."""
    for index in range(length):
        target[index] += factor * source[index]
