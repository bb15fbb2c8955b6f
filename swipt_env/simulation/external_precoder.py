"""The precoding stage in Python: calls any precoder but Theorem 1, and validates its result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from swipt_env.jit.decorators import jit_entry_point
from swipt_env.physics.precoders import PRECODERS
from swipt_env.simulation.batch import copy_elements, copy_user_state
from swipt_env.simulation.compiled_scenario import CompiledScenario
from swipt_env.simulation.step import (
    PRECODER_TOLERANCE,
    PrecoderOutput,
    assign_roles,
    build_problem,
)
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.digest import get_qualified_name
from swipt_env.utils.errors import SwiptError, format_exception
from swipt_env.utils.types import Complex128Array, Int64Array, RecordArray

_BUDGET_TOLERANCE = 1e-3  # relative; above the single-precision error of any norm here


def run_external_precoder(
    compiled: CompiledScenario,
    functions: Sequence[Any],
    channel_ring: np.ndarray,
    frame_indexes: Int64Array,
    users: RecordArray,
    actions: Int64Array,
) -> PrecoderOutput:
    """Compute the beams of `scenario.precoder` for n actions.

    `channel_ring`, `frame_indexes` and `users` may instead have one row for all the actions.

    Args:
        compiled: The scenario.
        functions: A copy of a custom precoder for each action. Unused for a built-in precoder.
        channel_ring: (n, length, K, n_rx, n_tx) complex ring buffers of the CSI.
        frame_indexes: (n,) the indexes into them, modulo the length.
        users: (n, K) `USER` records.
        actions: (n, entries). One that starts with -1 is skipped.

    Raises:
        SwiptError: If a custom precoder raises, or returns invalid beams.
    """
    data_shape = len(actions), compiled.action_spec.data_slot_count
    harvest_shape = len(actions), compiled.action_spec.harvest_slot_count
    arguments = (  # of the precoder, for each action, padded with zeros to the slot counts
        np.zeros(data_shape + channel_ring.shape[3:], np.complex128),  # info_channels
        np.zeros(harvest_shape + channel_ring.shape[3:], np.complex128),  # harvest_channels
        np.full(len(actions), compiled.constants["full_snr"]),  # power
        np.zeros(harvest_shape),  # targets
        np.zeros(data_shape),  # weights
    )
    group_sizes = np.zeros((len(actions), 2), np.int64)
    stream_counts = np.zeros(data_shape, np.int64)
    _build_precoder_inputs(
        compiled.constants,
        channel_ring,
        frame_indexes,
        users,
        actions,
        arguments,
        group_sizes,
        stream_counts,
    )
    precoder = compiled.scenario.precoder
    if isinstance(precoder, str):
        vectors = np.ascontiguousarray(PRECODERS[precoder](*arguments).mT)
        return PrecoderOutput(vectors, stream_counts, np.zeros(len(actions), bool))
    rows = np.flatnonzero(actions[:, 0] >= 0).tolist()
    return _call_custom_precoders(functions, arguments, group_sizes, rows)


def _call_custom_precoders(
    functions: Sequence[Any], arguments: tuple[Any, ...], group_sizes: Int64Array, rows: list[int]
) -> PrecoderOutput:
    data_channels, harvester_channels, powers, targets, weights = arguments
    action_count, data_slot_count, _, n_tx = data_channels.shape
    results = {}
    for row in rows:
        data_count, harvester_count = group_sizes[row].tolist()
        power = powers.item(row)
        try:
            result = functions[row](
                data_channels[row, :data_count],
                harvester_channels[row, :harvester_count],
                power,
                targets[row, :harvester_count],
                weights[row, :data_count],
            )
            if result is not None:
                results[row] = _validate_beams(result, data_count, n_tx, power)
        except Exception as error:
            raise SwiptError(
                f"The precoder {get_qualified_name(functions[row])} failed for {data_count} data "
                f"users and {harvester_count} harvesters: {format_exception(error)}"
            ) from error
    matrix_count = max([data_slot_count, *map(len, results.values())])
    max_stream_count = max(
        (len(beams) for result in results.values() for beams in result), default=0
    )
    output = PrecoderOutput(
        np.zeros((action_count, matrix_count, max_stream_count, n_tx), np.complex128),
        np.zeros((action_count, matrix_count), np.int64),
        np.ones(action_count, bool),
    )
    for row, result in results.items():
        output.is_outage[row] = False
        for index, beams in enumerate(result):
            output.vectors[row, index, : len(beams)] = beams
            output.stream_counts[row, index] = len(beams)
    return output


def _validate_beams(result: Any, data_count: int, n_tx: int, power: float) -> list[Complex128Array]:
    """Return a precoder's `result` as (streams, n_tx) copies, since it may reuse its arrays.

    An excess over `power` is scaled away if it is within `_BUDGET_TOLERANCE`, and raises otherwise.
    """
    items = result if np.iterable(result) else [result]
    matrices = [convert_to_array("its output", item) for item in items]
    if len(matrices) < data_count or any(
        matrix.dtype.kind not in "iufc" or matrix.shape[:-1] != (n_tx,) for matrix in matrices
    ):
        descriptions = ", ".join(f"{matrix.dtype} {matrix.shape}" for matrix in matrices)
        raise SwiptError(
            f"It must return a list with a numeric ({n_tx}, streams) matrix for each data user, "
            f"got {type(result).__name__} [{descriptions}]."
        )
    matrices = [matrix.T.astype(np.complex128) for matrix in matrices]
    budget_fraction = sum(float(np.vdot(matrix, matrix).real) for matrix in matrices) / power
    if not budget_fraction <= 1.0 + _BUDGET_TOLERANCE:
        raise SwiptError(
            "The squared magnitudes of its entries must sum to at most `power`, "
            f"got {budget_fraction:.7g} times the power budget."
        )
    if budget_fraction > 1.0 + PRECODER_TOLERANCE:
        return [matrix / budget_fraction**0.5 for matrix in matrices]
    return matrices


@jit_entry_point
def _build_precoder_inputs(
    constants: RecordArray,
    channel_ring: np.ndarray,
    frame_indexes: Int64Array,
    users: RecordArray,
    actions: Int64Array,
    arguments: tuple[Any, ...],
    group_sizes: Int64Array,
    stream_counts: Int64Array,
) -> None:
    """Write the problems that Theorem 1 would solve to `arguments`.

    `group_sizes` (n, 2) receives the numbers of data users and harvesters, and `stream_counts`
    (n, U) receives n_rx for each data user.
    """
    data_channels, harvester_channels, powers, targets, weights = arguments
    scratch = np.empty_like(users[0])
    for row in range(len(actions)):
        if actions[row, 0] >= 0:
            state_row = row % len(users)
            channels = channel_ring[state_row, frame_indexes[state_row] % channel_ring.shape[1]]
            copy_user_state(users[state_row], scratch, True)
            data_users, harvesters = assign_roles(constants[0], actions[row], scratch)
            problem = build_problem(constants[0], channels, scratch, data_users, harvesters, False)
            copy_elements(problem.data_channels, data_channels[row])
            copy_elements(problem.harvester_channels, harvester_channels[row])
            copy_elements(problem.targets, targets[row])
            copy_elements(problem.weights, weights[row])
            powers[row] = problem.power
            group_sizes[row, 0] = len(data_users)
            group_sizes[row, 1] = len(harvesters)
            for i in range(len(data_users)):
                stream_counts[row, i] = channels.shape[1]
