"""`Planner`: compiled one-frame predictions, with which a scheduler compares its options."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from swipt_env.jit.decorators import jit_entry_point
from swipt_env.physics.traffic import count_packets
from swipt_env.simulation.batch import copy_reported_columns, copy_user_state
from swipt_env.simulation.compiled_scenario import Observation, compile_scenario
from swipt_env.simulation.external_precoder import run_external_precoder
from swipt_env.simulation.grouping import Grouping, validate_indexes
from swipt_env.simulation.outcome import Outcome
from swipt_env.simulation.state import FRAME
from swipt_env.simulation.step import PrecoderOutput, step_frame
from swipt_env.solver.groups import (
    compute_rates_per_candidate,
    compute_water_filling_received_power,
)
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.copying import copy_callable
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.types import Complex128Array, Float64Array, Int64Array, RecordArray


class Planner:
    """Predicts one frame from only an `Observation` and the scenario.

    `evaluate` uses the scenario's `precoder`. The other two methods assume block diagonalisation,
    and the default splits and power. For other values, plan on a scenario such as
    `scenario.replace(split_levels=0.5)`. Each method raises `SwiptError` for invalid input.

    Args:
        env: An environment or a `Scenario`.

    For example::

        planner = Planner(env)
        rates = planner.with_each(state, info=[3, 7])
        best = np.argmax(rates.sum(axis=1))
        outcome = planner.evaluate(state, [Grouping([3, 7]), Grouping([3, 7, best])])
    """

    def __init__(self, env: Any) -> None:
        self._compiled = compile_scenario(env)
        self.scenario = self._compiled.scenario
        self._shape = self.scenario.channel_shape
        self._snr = self._compiled.constants["snr"].item()
        self._last_progress = np.inf  # of the last frame that was evaluated

    def with_each(self, state: Observation, info: Iterable[int] = ()) -> Float64Array:
        """Compute the rates of a group of data users, with each user in turn added to it.

        These are the water-filling rates under `state.weights`, without harvesting targets, rate
        caps or battery limits. Under time switching, they are means over the frame.

        Args:
            state: The observation of one frame.
            info: The data users that have been selected so far.

        Returns:
            (K, len(info) + 1) bit/s/Hz. Row k has the rates of `info`, and then that of user k.
            For a user in `info`, it has the rates of `info` alone, and then 0.
        """
        arguments = self._make_group_arguments(state, info)
        rates = compute_rates_per_candidate(*arguments)
        if self.scenario.splitting == "time":
            rates[:, :-1] *= self._compiled.decoder_time_fractions[arguments[-1]]
            rates[:, -1] *= self._compiled.decoder_time_fractions
        return rates

    def received_power(self, state: Observation, info: Iterable[int]) -> Float64Array:
        """Compute the power that each user receives from a group's water-filling beams.

        Args:
            state: The observation of one frame.
            info: The data users.

        Returns:
            (K,) power at the antennas, before any split, in the scenario's unit.
        """
        powers = compute_water_filling_received_power(*self._make_group_arguments(state, info))
        return self.scenario.noise_power / self._compiled.decoder_power_fractions * powers

    def evaluate(self, state: Observation, groupings: Iterable[Grouping | Any]) -> Outcome:
        """Predict the result of `step` for each of n groupings, assuming perfect CSI.

        No packets arrive in the prediction. Only the oldest packet's deadline is observed: if it
        is within the episode, `on_time` assumes that the whole queue's deadlines are too.

        Args:
            state: The observation of one frame, or a batch with one frame for each grouping.
            groupings: n `Grouping` objects or actions. An (n, entries) array is fastest.

        Returns:
            An `Outcome` whose fields have a leading axis of length n.
        """
        actions = self._encode_actions(groupings)
        channels = self._validate_channels(state, len(actions)).reshape(-1, *self._shape)
        try:
            users = self._compiled.observation_spec.make_user_records(state)
            users = users.reshape(channels.shape[:2])
        except (TypeError, ValueError) as error:
            raise SwiptError(f"state does not match this scenario: {error}") from None
        self._mark_unscored_packets(users, state.progress)
        frames = np.zeros(len(actions), FRAME)
        columns = self._compiled.info_builder.columns
        reported = np.empty((len(columns), len(actions), self._shape[0]))
        precoder_output = None
        if self.scenario.precoder != "optimal":
            # The planner's copy of a stateful precoder is renewed when an episode may have begun.
            progress = np.ravel(state.progress)[0]
            if progress == 0 or progress < self._last_progress:
                self._precoder = copy_callable(self.scenario.precoder)
            self._last_progress = progress
            precoder_output = run_external_precoder(
                self._compiled,
                [self._precoder] * len(actions),
                channels[:, None],
                np.zeros(len(users), np.int64),
                users,
                actions,
            )
        _evaluate_actions(
            self._compiled.constants,
            channels,
            users,
            actions,
            precoder_output,
            columns,
            frames,
            reported,
        )
        return self._compiled.info_builder.make_outcome(reported, frames, None)

    def _mark_unscored_packets(self, users: RecordArray, progress: Any) -> None:
        """Exclude from `on_time` each queue whose oldest packet is due after the episode."""
        scenario = self.scenario
        if scenario.deadline is not None and scenario.n_frames is not None:
            remaining_frames = (1 - np.reshape(progress, (-1, 1))) * scenario.n_frames
            is_due_later = users["time_left"] / scenario.frame_duration > remaining_frames + 0.5
            for env_index, k in np.argwhere(is_due_later):
                user = users[env_index, k]
                user["unscored_packets"] = count_packets(user["queue"], user["packet_bits"])

    def _validate_channels(self, state: Observation, batch_size: int = 0) -> Complex128Array:
        """Return the channels of one frame, or those of a batch if it has `batch_size` frames."""
        if not isinstance(state, Observation):
            raise SwiptError(
                f"state must be an Observation, got {type(state).__name__}. "
                "Use Observation.decode(obs, scenario)."
            )
        shape: tuple[int, ...] = self._shape
        if np.shape(state.channel) == (batch_size, *shape):
            shape = state.channel.shape
        return _validate_array("state.channel", state.channel, shape, np.complex128)

    def _make_group_arguments(
        self, state: Observation, info: Iterable[int]
    ) -> tuple[Complex128Array, Float64Array, float, Int64Array]:
        """Return the decoders' channels, the weights, the SNR and the data users."""
        channels = self._compiled.get_decoder_channels(self._validate_channels(state))
        weights = _validate_array("state.weights", state.weights, self._shape[:1], np.float64)
        weights = weights * self._compiled.decoder_time_fractions
        data_users = validate_indexes("info", info)
        spec = self._compiled.action_spec
        if (
            len(data_users) > spec.data_slot_count
            or max(data_users, default=0) >= spec.empty_slot
            or len({*data_users}) < len(data_users)
        ):
            spec.encode(Grouping(data_users))  # raises the error that names the cause
        return channels, weights, self._snr, np.array(data_users, np.int64)

    def _encode_actions(self, groupings: Any) -> Int64Array:
        if not isinstance(groupings, Iterable):
            raise SwiptError(
                f"groupings must be a list of groupings or actions, got {groupings!r}."
            )
        spec = self._compiled.action_spec
        if isinstance(groupings, np.ndarray) and groupings.ndim == 2:
            with contextlib.suppress(SwiptError):  # the loop's error names the row
                return spec.validate(groupings, groupings.shape[:1])
        actions: list[Any] = []
        for grouping in groupings:
            try:
                actions.append(
                    spec.encode(grouping)
                    if isinstance(grouping, Grouping)
                    else spec.validate(grouping)
                )
            except SwiptError as error:
                raise SwiptError(f"groupings[{len(actions)}]: {error}") from None
        return np.array(actions, np.int64).reshape(len(actions), len(spec.nvec))


def _validate_array(name: str, value: Any, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    array: np.ndarray = np.ascontiguousarray(convert_to_array(name, value), dtype)
    if array.shape != shape:
        raise SwiptError(f"{name} must have one frame's shape {shape}, got {array.shape}.")
    return array


@jit_entry_point
def _evaluate_actions(
    constants: RecordArray,
    channels: Complex128Array,
    users: RecordArray,
    actions: Int64Array,
    precoder_output: PrecoderOutput | None,
    columns: Int64Array,
    frames: RecordArray,
    reported: Float64Array,
) -> None:
    """Step a copy of `users` per action. Write `frames` (n,) and `reported` (columns, n, K).

    `channels` and `users` have a leading axis of length n or 1.
    """
    scratch = np.empty_like(users[0])
    for row in range(len(actions)):
        copy_user_state(users[row % len(users)], scratch, True)
        step_frame(
            constants[0],
            channels[row % len(users)],
            channels[0][:0],
            actions[row],
            precoder_output,
            row,
            scratch,
            frames[row],
        )
        copy_reported_columns(scratch, columns, row, reported)
