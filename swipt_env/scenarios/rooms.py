"""The indoor scenarios of the presets and of `suite-1`. Released values must not change.

These constants of "room" have a source:

- The carrier of 915 MHz is the band of Powercast's harvesters.
- The noise of -50 dBm is far above thermal noise, but usual in SWIPT papers for low-power
  receivers.
- The circuits' 10 µW when active and 1 µW when idle are the range for the simplest devices in 3GPP
  TR 38.848.
- The harvester curve is ours, and not a measurement. It has about the threshold and the peak
  efficiency of the Powercast P2110B: no output below 40 µW, 35% at 100 µW, 60% at 2.5 mW, and
  saturation at 10 mW.
- The target multipliers end at 7, because one above the number of antennas is never feasible.

In "room-mobile", frames last 10 ms, so successive channels correlate at about 0.99. Its batteries
are ten times smaller, so that they last for the same number of frames.

In "sensors", the packet size of 1,000 bits is from 3GPP TR 38.848. One frame carries little more
than one packet to a user, so the load is high enough for the scheduler to matter.

All other constants are our choices.
"""

from typing import Any

ROOM: dict[str, Any] = {
    "n_users": 20,
    "path_loss": "friis",
    "carrier_frequency": 915e6,
    "path_loss_exponent": 2.2,
    "distance_range": (2.0, 5.0),
    "rician_k": 2.0,
    "max_power": 1.0,
    "tx_circuit_power": 0.0,
    "noise_power": 1e-8,
    "bandwidth": 200e3,
    "decoder": "linear",
    "decode_c1": 2e-5,
    "rx_circuit_power": 1e-5,
    "sleep_power": 1e-6,
    "capacity_range": (0.5e-3, 1e-3),
    "initial_charge": 0.2,
    "harvester": "table",
    "harvest_curve": (
        (4e-5, 2e-6),
        (6e-5, 1.2e-5),
        (1e-4, 3.5e-5),
        (2e-4, 9e-5),
        (5e-4, 2.7e-4),
        (2.5e-3, 1.5e-3),
        (1e-2, 5e-3),
    ),
    "target_levels": (0, 1, 2, 3, 4, 5, 6, 7),
}
MOBILE = ROOM | {
    "speed": 1.0,
    "frame_duration": 0.01,
    "csi_delay": 1,
    "capacity_range": (0.5e-4, 1e-4),
}
SENSORS = ROOM | {
    "n_users": 36,
    "n_tx": 4,
    "n_rx": 1,
    "distance_range": (2.0, 4.75),
    "bandwidth": 2e3,
    "rate_limit": 6.0,
    "decode_c1": 1e-5,
    "capacity_range": (5e-5, 1e-4),
    "initial_charge": 0.5,
    "target_levels": (0, 1, 2, 3),
    "traffic": "periodic",
    "packet_bits": 1000,
    "packet_interval": (1.0, 1.0, 2.0) * 12,
    "deadline": (0.3, 1.0, 2.0) * 12,
    "solver_weights": "equal",
    "objective": "on_time",
}
