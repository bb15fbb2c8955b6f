"""The batch kernel, which steps n environments and writes their observations and results."""

import math
from typing import Any, NamedTuple

import numpy as np

from swipt_env.jit.decorators import jit_entry_point, jit_kernel
from swipt_env.jit.threads import fetch_and_increment
from swipt_env.physics.traffic import admit_packets, update_deadlines
from swipt_env.simulation.state import PERSISTENT_COLUMN_COUNT, State
from swipt_env.simulation.step import PrecoderOutput, step_frame
from swipt_env.solver.linalg import abs2
from swipt_env.solver.problem import UNCONVERGED
from swipt_env.utils.types import (
    Complex64Array,
    Float32Array,
    Float64Array,
    Int64Array,
    Record,
    RecordArray,
)

_FLOAT32_DECREMENT = 1.0 - 2.0**-23


class StepInputs(NamedTuple):
    """The arrays that every step reads. A ring buffer has frame f at index f modulo its length."""

    constants: RecordArray  # (1,)
    estimated_channels: Complex64Array  # (n, ring, K, n_rx, n_tx) the CSI
    true_channels: Complex64Array  # the same array under perfect CSI
    arrivals: Float64Array  # (n, ring, K) packet counts; empty without traffic
    admission_history: Float64Array  # (n, K, history) for `update_deadlines`; may be empty
    channel_scale: float
    scaling: RecordArray  # `ObservationSpec.scaling`
    reported_columns: Int64Array  # `InfoBuilder.columns`


class StepOutputs(NamedTuple):
    """New arrays that the caller may keep. Each variable is one contiguous (n, K) block."""

    channel: Float32Array  # (n, 2 K n_rx n_tx)
    observed: Float32Array  # (variables, n, K)
    progress: Float32Array  # (n, 1)
    reported: Float64Array  # (variables, n, K)


@jit_entry_point
def step_batch(
    inputs: StepInputs,
    before: State,
    after: State,
    output_arrays: tuple[Any, ...],
    actions: Int64Array | None,
    precoder_output: PrecoderOutput | None,
    counters: Int64Array,
) -> None:
    """Write the state `after` a step and the outputs of n environments.

    Args:
        output_arrays: The fields of `StepOutputs`, since an unnamed tuple is faster to create.
        actions: (n, entries). An environment whose action starts with -1 is not stepped. With
            None no environment is stepped, and numba does not compile the solver.
        precoder_output: As for `step_frame`.
        counters: (2,) zeros, which become the next environment's index, and 1 if a solve did not
            converge. Threads divide the work by passing the same array.
    """
    outputs = StepOutputs(*output_arrays)
    constants = inputs.constants[0]
    _, ring_length, user_count, n_rx, n_tx = inputs.estimated_channels.shape
    estimated_channels = np.empty((user_count, n_rx, n_tx), np.complex128)
    true_channels = np.empty((user_count * constants.has_imperfect_csi, n_rx, n_tx), np.complex128)
    env_index = fetch_and_increment(counters)
    while env_index < len(after.frames):
        is_stepped = False if actions is None else actions[env_index, 0] >= 0
        frame = after.frames[env_index]
        users = after.users[env_index]
        after.frames[env_index] = before.frames[env_index]
        copy_user_state(before.users[env_index], users, is_stepped)
        if actions is not None and is_stepped:
            ring_index = frame.frame_index % ring_length
            for k in actions[env_index, : constants.data_slot_count + constants.harvest_slot_count]:
                if k < user_count:  # only the scheduled users' channels are read
                    source = env_index, ring_index, k
                    copy_elements(inputs.estimated_channels[source], estimated_channels[k])
                    copy_elements(inputs.true_channels[source], true_channels[k : k + 1])
            step_frame(
                constants,
                estimated_channels,
                true_channels,
                actions[env_index],
                precoder_output,
                env_index,
                users,
                frame,
            )
            if frame.status == UNCONVERGED:
                counters[1] = 1
            if constants.has_traffic:
                _admit_arrivals(inputs, env_index, users, frame.frame_index - 1)
        next_channels = inputs.estimated_channels[env_index, frame.frame_index % ring_length]
        _update_targets(constants, next_channels, users)
        if not is_stepped:  # after a reset, the state before needs these targets too
            copy_user_state(users, before.users[env_index], is_stepped)
        _write_observation(inputs, env_index, next_channels, users, outputs)
        outputs.progress[env_index, 0] = frame.frame_index / constants.n_frames
        copy_reported_columns(users, inputs.reported_columns, env_index, outputs.reported)
        env_index = fetch_and_increment(counters)


@jit_kernel
def copy_user_state(source: RecordArray, destination: RecordArray, clear_results: bool) -> None:
    """Copy (K,) user records. With `clear_results`, the non-persistent columns are set to zero."""
    source_words = source.view(np.int64)
    destination_words = destination.view(np.int64)
    column_count = len(source_words) // len(source)
    copied_count = PERSISTENT_COLUMN_COUNT if clear_results else column_count
    for k in range(len(source)):
        source_row = source_words[k * column_count :]
        destination_row = destination_words[k * column_count :]
        for column in range(column_count):
            destination_row[column] = source_row[column] if column < copied_count else 0


@jit_kernel
def copy_reported_columns(
    users: RecordArray, columns: Int64Array, env_index: int, outputs: Float64Array
) -> None:
    """Copy `columns` of (K,) `users`, bit for bit, to `outputs[:, env_index]`."""
    flat_users = users.view(np.float64)
    column_count = len(flat_users) // len(users)
    for row in range(len(columns)):
        for k in range(len(users)):
            outputs[row, env_index, k] = flat_users[k * column_count + columns[row]]


@jit_kernel
def copy_elements(source: np.ndarray, destination: np.ndarray) -> None:
    """Copy the leading elements of the flattened `source`, as many as `destination` can take."""
    for index in range(min(source.size, destination.size)):
        destination.flat[index] = source.flat[index]


@jit_kernel
def _admit_arrivals(
    inputs: StepInputs, env_index: int, users: RecordArray, frame_index: int
) -> None:
    constants = inputs.constants[0]
    packet_counts = inputs.arrivals[env_index, frame_index % inputs.arrivals.shape[1]]
    for k in range(len(users)):
        admit_packets(users[k], packet_counts[k], frame_index, constants.n_frames)
        if inputs.admission_history.size:
            history = inputs.admission_history[env_index, k]
            update_deadlines(users[k], history, frame_index, constants.frame_duration)


@jit_kernel
def _update_targets(constants: Record, channels: Complex64Array, users: RecordArray) -> None:
    """Under `target_levels`, set each user's `harvest_target` to P ‖H‖² / n_tx.

    It is rounded down to a float32, so that the observation represents it exactly.
    """
    for k in range(len(users) if constants.relative_targets else 0):
        gain = 0.0
        for entry in channels[k].flat:
            gain += abs2(complex(np.float64(entry.real), np.float64(entry.imag)))
        target = constants.full_power * gain / channels.shape[2]
        rounded = np.float32(target)
        users[k].harvest_target = (
            rounded if rounded <= target else np.float32(target * _FLOAT32_DECREMENT)
        )


@jit_kernel
def _write_observation(
    inputs: StepInputs,
    env_index: int,
    channels: Complex64Array,
    users: RecordArray,
    outputs: StepOutputs,
) -> None:
    """Write the scaled `channels` (K, n_rx, n_tx) and the observed variables of `users`."""
    components = outputs.channel[env_index]
    inverse_scale = np.float32(1.0 / inputs.channel_scale)
    for index in range(channels.size):
        components[2 * index] = channels.flat[index].real * inverse_scale
        components[2 * index + 1] = channels.flat[index].imag * inverse_scale
    flat_users = users.view(np.float64)
    column_count = len(flat_users) // len(users)
    for row in range(len(inputs.scaling)):
        scaling = inputs.scaling[row]
        for k in range(len(users)):
            value = flat_users[k * column_count + scaling.column]
            value = math.log10(value) if scaling.logarithmic else value
            outputs.observed[row, env_index, k] = min(value / scaling.scale, scaling.high)
