"""Limits on input sizes. Each is checked before memory is allocated."""

from swipt_env.utils.errors import SwiptError

MAX_USERS = 10_000
MAX_TX = 512
MAX_RX = 64
MAX_HARVESTERS = 1_000
MAX_LEVELS = 64
MAX_PACKETS_PER_FRAME = 10**6  # per user
MAX_CURVE_POINTS = 1_000  # stored in a scenario
MAX_MEASURED_POINTS = 200_000  # read from a harvester curve, before downsampling
MAX_CURVE_BYTES = 2**20
MAX_TOML_CHARACTERS = 2**21  # tomllib is slow; every per-user field of 10,000 users fits
MAX_SCENARIO_JSON_BYTES = 2**24
MAX_HISTORY_ENTRIES = 2**24  # stored past frames * entries per frame
MAX_FRAME_ENTRIES = 2**24  # users * n_rx * n_tx
MAX_BATCH_ENTRIES = 2**28  # num_envs * users * n_rx * n_tx
MAX_TRACE_ENTRIES = 2**30  # 8 GiB as complex64
MAX_WRAPPER_ENTRIES = 2**27  # frames * users of an ambient trace: 1 GiB as float64
MAX_SOLVER_BYTES = 2**34


def check_count(count: int, description: str, limit: int, name: str = "") -> None:
    """Raise a `SwiptError` if `count` exceeds `limit`.

    Args:
        count: The actual number.
        description: What is counted, such as "users".
        limit: The maximum number.
        name: The parameter or file that the message starts with, if any.
    """
    if count > limit:
        count_text = f"{count:,}" if count < 10**18 else "over 10^18"
        prefix = name and f"{name}: "
        raise SwiptError(f"{prefix}{count_text} {description} is past the limit of {limit:,}.")


def check_channel_size(name: str, n_users: int, n_rx: int, n_tx: int) -> None:
    """Raise a `SwiptError` if one frame of the channels `name` exceeds a limit."""
    check_count(n_users, "users", MAX_USERS, name)
    check_count(n_rx, "receive antennas", MAX_RX, name)
    check_count(n_tx, "transmit antennas", MAX_TX, name)
    check_count(n_users * n_rx * n_tx, "channel entries per frame", MAX_FRAME_ENTRIES, name)


def check_solver_memory(data_user_count: int, harvester_count: int, n_rx: int, n_tx: int) -> None:
    """Raise a `SwiptError` if solving a grouping of this size could exceed `MAX_SOLVER_BYTES`."""
    check_count(harvester_count, "harvesters", MAX_HARVESTERS)
    byte_count = 16 * (data_user_count + 1) * n_tx * (4 * n_tx + 3 * (harvester_count + 1) * n_rx)
    if byte_count > MAX_SOLVER_BYTES:
        raise SwiptError(
            f"A solve for {data_user_count} data users and {harvester_count} harvesters with "
            f"{n_tx} antennas could need {byte_count >> 30} GiB, past the limit of "
            f"{MAX_SOLVER_BYTES >> 30} GiB."
        )
