"""The tasks of `suite-1`. They are frozen: a change requires a new suite."""

from typing import Any, NamedTuple

from swipt_env.scenarios.rooms import MOBILE, ROOM, SENSORS


class SuiteTask(NamedTuple):
    """A task of `suite-1`.

    Attributes:
        split: "train" or "held-out".
        summary: A description for reports.
        fields: The scenario fields that differ from the paper's constants.
    """

    split: str
    summary: str
    fields: dict[str, Any]


_AMPLE_ENERGY = {
    "n_frames": 600,
    "harvest_target": 25.0,
    "decode_c1": 1.0,
    "initial_charge": 0.5,
    "capacity_range": (1200.0, 4000.0),
}
_SCARCE_ENERGY = _AMPLE_ENERGY | {"capacity_range": (30.0, 100.0)}
_TARGET_LEVELS = {"target_levels": (0, 1, 1.5, 2, 3)}
_SHORT_EPISODE = {"n_frames": 600}
_FAIR_OBJECTIVE = {"objective": "fair"}
_ROOM = ROOM | _SHORT_EPISODE | _FAIR_OBJECTIVE
_SENSORS = SENSORS | _SHORT_EPISODE
_TRAIN_TASKS = {
    "paper": (
        "The paper's high decoding cost and high harvest targets",
        {"n_frames": 600, "capacity_range": (1200.0, 4000.0)},
    ),
    "ample": ("Ample energy, so the grouping determines the rate", _AMPLE_ENERGY),
    "wireless-powered": ("Users depend on harvested energy", _SCARCE_ENERGY),
    "small": (
        "8 users and 4 antennas",
        _AMPLE_ENERGY | {"n_users": 8, "n_tx": 4, "max_harvesters": 2},
    ),
    "few-users": (
        "4 single-antenna users, who cannot all receive while any harvests",
        _SCARCE_ENERGY
        | {"n_users": 4, "n_tx": 4, "n_rx": 1, "max_harvesters": 2, "harvest_target": 10.0},
    ),
    "near-far": (
        "Half of the users are twice as far",
        _SCARCE_ENERGY | _TARGET_LEVELS | _FAIR_OBJECTIVE | {"far_distance": 2.0},
    ),
    "correlated": ("Correlated transmit antennas", _SCARCE_ENERGY | {"tx_correlation": 0.8}),
    "estimated": (
        "Imperfect CSI, with an error variance of 0.1",
        _AMPLE_ENERGY | {"n_users": 20, "estimation_error": 0.1},
    ),
    "low-snr": (
        "0 dB SNR, with high circuit power",
        _SCARCE_ENERGY
        | {"n_users": 16, "noise_power": 10.0, "rx_circuit_power": 15.0, "harvest_target": 18.0},
    ),
    "high-snr": (
        "40 dB SNR, with a linear decoder",
        _SCARCE_ENERGY
        | {"n_users": 16, "noise_power": 1e-3, "decoder": "linear", "decode_c1": 3.0},
    ),
    "room": ("SI units, a harvester with a sensitivity threshold, and target levels", _ROOM),
    "sensors": ("Periodic packets with mixed deadlines", _SENSORS),
    "streams": (
        "Poisson packets in short buffers, for throughput",
        _SCARCE_ENERGY
        | {
            "n_users": 16,
            "traffic": "poisson",
            "bandwidth": 1e4,
            "packet_bits": 2000,
            "packet_interval": 0.2,
            "buffer_bits": 10_000,
        },
    ),
}
_HELD_OUT_TASKS = {
    "crowd": (
        "128 users",
        _SCARCE_ENERGY | {"n_users": 128, "max_harvesters": 8, "harvest_target": 20.0},
    ),
    "large-array": (
        "32 antennas, and 4 for each user",
        _SCARCE_ENERGY
        | {
            "n_users": 20,
            "n_tx": 32,
            "n_rx": 4,
            "max_harvesters": 3,
            "harvest_target": 40.0,
            "decoder": "linear",
            "n_frames": 300,
        },
    ),
    "line-of-sight": (
        "Nearly pure line of sight",
        _SCARCE_ENERGY | _TARGET_LEVELS | {"n_users": 24, "n_tx": 12, "rician_k": 30.0},
    ),
    "late-knowledge": (
        "Slow fading, with CSI delayed by two frames",
        _SCARCE_ENERGY | {"doppler": 0.3, "csi_delay": 2, "harvest_target": 20.0},
    ),
    "mixed-devices": (
        "1, 2 and 4 antennas, with rates capped by the battery",
        _SCARCE_ENERGY
        | _TARGET_LEVELS
        | _FAIR_OBJECTIVE
        | {"n_users": 12, "n_rx": (1, 2, 4) * 4, "battery_limit": "rate_cap"},
    ),
    "cold-start": (
        "Empty batteries, a saturating harvester, and relaxation of infeasible targets",
        _SCARCE_ENERGY
        | {
            "initial_charge": 0.0,
            "on_infeasible": "relax",
            "harvest_target": 35.0,
            "harvester": "logistic",
            "harvest_saturation": 24.0,
            "harvest_steepness": 0.15,
            "harvest_midpoint": 25.0,
        },
    ),
    "room-mobile": (
        "Walking users, with CSI delayed by one frame",
        MOBILE | _SHORT_EPISODE | _FAIR_OBJECTIVE,
    ),
    "office": (
        "3GPP's indoor office at 2.4 GHz, with shadowing",
        _ROOM
        | {
            "n_users": 12,
            "n_tx": 16,
            "path_loss": "indoor-office",
            "path_loss_exponent": 2.0,
            "carrier_frequency": 2.4e9,
            "distance_range": (2.0, 8.0),
            "harvester": "linear",
            "harvest_curve": None,
            "harvest_efficiency": 0.5,
            "target_levels": (0, 2, 4, 8),
            "max_harvesters": 3,
        },
    ),
    "alarms": (
        "Poisson packets with tight deadlines, and queue-based weights",
        _SENSORS
        | {
            "n_users": 48,
            "n_tx": 6,
            "traffic": "poisson",
            "packet_interval": 1.2,
            "deadline": 0.2,
            "solver_weights": "queue",
        },
    ),
}
SUITE = {
    f"suite-1/{name}": SuiteTask(split, summary, fields)
    for split, tasks in (("train", _TRAIN_TASKS), ("held-out", _HELD_OUT_TASKS))
    for name, (summary, fields) in tasks.items()
}
