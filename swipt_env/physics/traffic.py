"""Packet arrivals, and first-in, first-out queues with finite buffers and deadlines.

A user's packets all have one size, so its queue is a bit count. `user` is its record.
"""

import numpy as np

from swipt_env.jit.decorators import jit_kernel
from swipt_env.utils.types import Float64Array, Record

_TOLERANCE = 1e-6  # the relative error with which the solver reaches a rate cap


class ArrivalProcess:
    """One episode's packet arrivals.

    Args:
        rng: The generator for the arrivals or their phases.
        arrival_rates: (K,) the mean number of packets per frame.
        is_periodic: Whether arrivals are periodic with a random phase, rather than Poisson.
    """

    def __init__(
        self, rng: np.random.Generator, arrival_rates: Float64Array, is_periodic: bool
    ) -> None:
        self.rng = rng
        self._arrival_rates = arrival_rates
        self._phase = rng.random(len(arrival_rates)) if is_periodic else None

    def draw(self, frame_count: int) -> np.ndarray:
        """Return (frame_count, K) the numbers of packets that arrive in the next frames."""
        if self._phase is None:
            return self.rng.poisson(self._arrival_rates, (frame_count, len(self._arrival_rates)))
        periods = self._phase + np.arange(frame_count + 1)[:, None] * self._arrival_rates
        self._phase = periods[-1] % 1
        return np.diff(np.floor(periods), axis=0)


@jit_kernel
def count_packets(bits: float, packet_bits: float) -> float:
    """Return the number of packets in a queue of `bits`, including a partly sent one."""
    return max(np.ceil(bits / packet_bits - _TOLERANCE), 0.0)


@jit_kernel
def compute_served_bits(user: Record, bits: float) -> float:
    """Return the bits that leave the user's queue if its link carries `bits`."""
    return (
        user.queue if user.queue - bits <= _TOLERANCE * max(user.queue, user.packet_bits) else bits
    )


@jit_kernel
def serve_queue(user: Record, bits: float) -> None:
    """Deliver up to `bits`, and then drop the expired bits."""
    queued_count = count_packets(user.queue, user.packet_bits)
    user.delivered = compute_served_bits(user, bits)
    user.queue -= user.delivered
    remaining_count = count_packets(user.queue, user.packet_bits)
    user.on_time = queued_count - max(remaining_count, user.unscored_packets)
    user.unscored_packets = min(user.unscored_packets, remaining_count)
    user.dropped = min(max(user.due - user.delivered, 0.0), user.queue)
    user.queue -= user.dropped


@jit_kernel
def admit_packets(user: Record, packet_count: float, frame_index: int, n_frames: float) -> None:
    """Enqueue as many of `packet_count` arrivals as fit in the buffer, and drop the rest."""
    free_packet_count = np.floor((user.buffer_bits - user.queue) / user.packet_bits + 1e-9)
    admitted_count = min(packet_count, max(free_packet_count, 0.0))
    user.arrived = packet_count * user.packet_bits
    user.overflow = (packet_count - admitted_count) * user.packet_bits
    user.dropped += user.overflow
    user.queue += admitted_count * user.packet_bits
    user.admitted_packets += admitted_count
    if frame_index + user.deadline_frames >= n_frames:
        user.unscored_packets += admitted_count


@jit_kernel
def update_deadlines(
    user: Record, history: Float64Array, frame_index: int, frame_duration: float
) -> None:
    """Set `due` and `time_left` for the frame after `frame_index`.

    `history` is a ring buffer, longer than the deadline, of `admitted_packets` after each frame.
    """
    history[frame_index % len(history)] = user.admitted_packets
    departed_count = user.admitted_packets - count_packets(user.queue, user.packet_bits)
    while (
        user.oldest_arrival_frame <= frame_index
        and history[user.oldest_arrival_frame % len(history)] <= departed_count
    ):
        user.oldest_arrival_frame += 1
    remaining_frames = (
        user.oldest_arrival_frame + user.deadline_frames - frame_index
        if user.oldest_arrival_frame <= frame_index
        else 0.0
    )
    user.time_left = remaining_frames * frame_duration
    user.due = 0.0
    if remaining_frames == 1.0:
        newer_count = user.admitted_packets - history[user.oldest_arrival_frame % len(history)]
        user.due = user.queue - newer_count * user.packet_bits
