"""The declaration of every per-user variable, and the simulator's state that stores them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from swipt_env.jit.decorators import jit_kernel
from swipt_env.objectives import MIN_AVERAGE_RATE
from swipt_env.scenarios.schema import Scenario
from swipt_env.simulation.channel_factory import compute_channel_range
from swipt_env.utils.types import Record, RecordArray

WEIGHTINGS = ("proportional_fair", "queue", "equal")
PROPORTIONAL_FAIR, _QUEUE, _EQUAL = range(len(WEIGHTINGS))
_DEFAULT_BUFFER_PACKETS = 100
_MAX_RATE = 1e5  # bit/s/Hz; above the rate of any link within the limits


class Variable(NamedTuple):
    """A per-user number. Kernels read it as `users[k].<name>`.

    It is reported after each frame if `Outcome` has a field of its name.

    Attributes:
        get_initial_value: Returns the value at reset, a scalar or (K,). `CompiledScenario`
            overrides some.
        persistent: False for a result of one frame, which the next frame clears.
        get_scale: Returns the value that is observed as 1. None if the variable is not observed.
        get_high: Returns the upper bound of the observed value. The lower bound is 0.
        logarithmic: Whether it is observed as a logarithm to the base of the scale, in [-1, 1].
        is_enabled: Returns whether a scenario observes and reports it.
        dtype: np.float64 or np.int64.
    """

    get_initial_value: Callable[[Scenario], Any] = lambda scenario: 0
    persistent: bool = True
    get_scale: Callable[[Scenario], float] | None = None
    get_high: Callable[[Scenario], float] = lambda scenario: 1.0
    logarithmic: bool = False
    is_enabled: Callable[[Scenario], bool] = lambda scenario: True
    dtype: type = np.float64


def _compute_target_scale(scenario: Scenario) -> float:
    """Return a power of two, so that scaling a target causes no rounding error."""
    target = np.max(scenario.harvest_target)
    if scenario.target_levels is not None:
        target = scenario.power * scenario.max_rx * compute_channel_range(scenario)[0] ** 2
    return 2.0 ** math.ceil(math.log2(target or 1.0))


def _compute_max_scaled_target(scenario: Scenario) -> float:
    if scenario.target_levels is None:
        return 1.0
    max_target = 2 * scenario.power * scenario.max_rx * compute_channel_range(scenario)[1] ** 2
    return max_target / _compute_target_scale(scenario)


def has_traffic(scenario: Scenario) -> bool:
    """Return whether users have packet queues."""
    return scenario.traffic != "full_buffer"


def _has_deadline(scenario: Scenario) -> bool:
    return scenario.deadline is not None


def _compute_buffer_bits(scenario: Scenario) -> Any:
    """Return (K,) buffer sizes. The default grows if one frame's arrivals could overflow it."""
    if scenario.buffer_bits is not None:
        return scenario.per_user("buffer_bits")
    arrival_rate = scenario.frame_duration / scenario.per_user("packet_interval")
    is_overloaded = arrival_rate + 3 * np.sqrt(arrival_rate) > _DEFAULT_BUFFER_PACKETS
    packet_count = _DEFAULT_BUFFER_PACKETS * np.where(is_overloaded, arrival_rate, 1)
    return packet_count * scenario.per_user("packet_bits")


def _compute_packet_scale(scenario: Scenario) -> float:
    return 2.0 ** math.ceil(math.log2(scenario.per_user("packet_bits").max()))


def _compute_max_scaled_queue(scenario: Scenario) -> float:
    return (1 + 1e-6) * _compute_buffer_bits(scenario).max() / _compute_packet_scale(scenario)


_RESULT = Variable(persistent=False)
_TRAFFIC_RESULT = _RESULT._replace(is_enabled=has_traffic)
_QUEUED_BITS = Variable(get_scale=_compute_packet_scale, get_high=_compute_max_scaled_queue)

# `Observation` and `Outcome` give the meanings and units of the variables that they contain.
VARIABLES = {
    "capacity": Variable(get_scale=lambda scenario: scenario.capacity_range[1]),
    "battery": Variable(),
    "charge": Variable(get_scale=lambda scenario: 1.0),
    "added_energy": Variable(),  # that `add_energy` has scheduled for the next frame
    "average_rate": Variable(
        lambda scenario: 1.0,
        get_scale=lambda scenario: 1 / MIN_AVERAGE_RATE,
        logarithmic=True,
    ),
    "harvest_target": Variable(
        lambda scenario: scenario.harvest_target,
        get_scale=_compute_target_scale,
        get_high=_compute_max_scaled_target,
    ),
    "harvest_efficiency": Variable(lambda scenario: scenario.harvest_efficiency),
    "power_split": Variable(),  # the harvested fraction of the power, or of the frame's duration
    "power_fraction": Variable(),  # of the budget that may be radiated; the same for all users
    "level": Variable(),  # the multiple of `harvest_target` that a harvester must receive
    "roles": _RESULT._replace(dtype=np.int64),
    "weights": _RESULT,
    "rates": _RESULT,
    "received_power": _RESULT,
    "harvested": _RESULT,
    "rate_sum": Variable(
        get_scale=lambda scenario: scenario.n_frames or 1,
        get_high=lambda scenario: _MAX_RATE,
        is_enabled=lambda scenario: scenario.objective == "fair" and scenario.n_frames is not None,
    ),
    # Traffic: constants, the state of the queue, and one frame's results.
    "packet_bits": Variable(lambda scenario: scenario.packet_bits or 0),
    "buffer_bits": Variable(lambda scenario: np.nan_to_num(_compute_buffer_bits(scenario))),
    "rate_margin": Variable(),  # bit/s/Hz added to the queue's rate cap, against CSI errors
    "deadline_frames": Variable(lambda scenario: scenario.deadline_frames),
    "queue": _QUEUED_BITS._replace(is_enabled=has_traffic),
    "due": _QUEUED_BITS._replace(is_enabled=_has_deadline),
    "time_left": Variable(
        get_scale=lambda scenario: scenario.per_user("deadline").max(), is_enabled=_has_deadline
    ),
    "admitted_packets": Variable(),  # the count since the reset
    "oldest_arrival_frame": Variable(dtype=np.int64),  # of the packets in the queue
    "unscored_packets": Variable(),  # the count in the queue that is due after the episode
    "arrived": _TRAFFIC_RESULT,
    "delivered": _TRAFFIC_RESULT,
    "dropped": _TRAFFIC_RESULT,
    "overflow": _TRAFFIC_RESULT,
    "on_time": _RESULT._replace(is_enabled=_has_deadline),
}

# Each has 8 bytes and the persistent ones come first, so kernels can treat a user as a row.
COLUMNS = sorted(VARIABLES, key=lambda name: not VARIABLES[name].persistent)
PERSISTENT_COLUMN_COUNT = sum(variable.persistent for variable in VARIABLES.values())
USER = np.dtype([(name, VARIABLES[name].dtype) for name in COLUMNS], align=True)
FRAME: Any = np.dtype(
    [
        ("frame_index", np.int64),
        ("status", np.int64),
        ("sum_rate", float),
        ("target_scale", float),
        ("cost", float),
        ("transmit_power", float),
        ("reward", float),
    ],
    align=True,
)


class State(NamedTuple):
    """The state of n environments between two frames, with the last frame's results."""

    users: RecordArray  # (n, K) of USER
    frames: RecordArray  # (n,) of FRAME


@jit_kernel
def compute_solver_weight(weighting: int, user: Record) -> Any:
    """Return a user's weight in the precoder's objective.

    Args:
        weighting: An index into `WEIGHTINGS`.
        user: A `USER` record or, from Python, an `Observation`, which gives (K,) weights.
    """
    if weighting == _QUEUE:
        return user.queue
    return (1.0 if weighting == PROPORTIONAL_FAIR else user.average_rate) / user.average_rate
