"""The tasks of suite-2, on each of which a method is trained from scratch.

They are frozen. The task names, and the wrappers' class names and keywords, are part of the stored
digests.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from swipt_env.envs.env import Info, Obs
from swipt_env.scenarios.schema import get_scenario
from swipt_env.simulation.compiled_scenario import Observation
from swipt_env.utils.errors import validate_name
from swipt_env.wrappers import (
    AgeOfInformation,
    AmbientEnergy,
    QuantisedCharge,
    SelfDischarge,
    StaleReports,
)
from swipt_env.wrappers.base import FrameWrapper

Fields = dict[str, Any]

# Each function takes the user's overrides.
TASKS: dict[str, Callable[[Fields], gym.Env]] = {
    # The mean age of information.
    "suite-2/age": lambda fields: AgeOfInformation(
        _make_env(fields, far_distance=1.3, harvest_target=18), 4.5, 60
    ),
    # Only scheduled users report their CSI, and the battery charge is quantised to two bits.
    "suite-2/stale": lambda fields: QuantisedCharge(
        StaleReports(_make_env(fields, doppler=1.0), max_age=30), bits=2
    ),
    # Ambient energy with a daily cycle, and battery self-discharge.
    "suite-2/daylight": lambda fields: SelfDischarge(
        Daylight(_make_env(fields, max_harvesters=0), day=250, noon_power=12), 0.02
    ),
    # No harvesting slots: the action selects each data user's power-splitting ratio.
    "suite-2/split": lambda fields: _make_env(
        fields,
        max_harvesters=0,
        far_distance=1.5,
        split_levels=(0.0, 0.3, 0.5, 0.7, 0.9),
        power_split=0.5,
    ),
    # Time switching. The action selects the transmit power, which the reward penalises.
    "suite-2/thrift": lambda fields: PowerBill(
        _make_env(
            fields,
            power_levels=(0.1, 0.25, 0.5, 1.0),
            max_harvesters=0,
            splitting="time",
            power_split=0.3,
        ),
        price=0.5,
    ),
    # MRT precoding, so the grouping must limit inter-user interference.
    "suite-2/interference": lambda fields: _make_env(
        fields,
        precoder="mrt",
        tx_correlation=0.5,
        n_users=20,
        n_rx=1,
        max_harvesters=2,
        harvest_target=0,
    ),
    # The number of users whose average rate exceeds their individual minimum rate.
    "suite-2/floors": lambda fields: RateFloors(
        _make_env(fields, pf_window=20), lowest=0.2, highest=1.4
    ),
}


def make_task(name: str, **fields: Any) -> gym.Env:
    """Create the environment of a suite-2 task, with its wrappers.

    Args:
        name: The task's full name, such as "suite-2/age".
        **fields: Keywords of `gym.make`, which override the task's values.

    Raises:
        SwiptError: If `name` or a field is unknown.
    """
    validate_name("task", name, TASKS)
    return TASKS[name](fields)


def _make_env(overrides: Fields, **task_fields: Any) -> gym.Env:
    defaults: Fields = {"scenario": "wireless-powered", "n_frames": 500, "solver_weights": "equal"}
    return gym.make("SwiptGrouping-v0", **defaults | task_fields | overrides)


class Daylight(AmbientEnergy):
    """Ambient power that follows a half-wave rectified sine.

    The users' exposure rises linearly with their index, from 0 to 1. The observation gains it as
    "sunlight", (K,), and the sine and cosine of the phase as "time_of_day".

    Args:
        env: A single environment.
        day: The period in frames.
        noon_power: The peak power at full exposure, in the scenario's unit of power.
    """

    has_random_start = False

    def __init__(self, env: gym.Env, day: int, noon_power: float) -> None:
        RecordConstructorArgs.__init__(self, day=day, noon_power=noon_power)
        self._exposures = np.linspace(0, 1, get_scenario(env).n_users, dtype=np.float32)
        phases = 2 * np.pi * np.arange(day) / day
        self._time_features = np.stack([np.sin(phases), np.cos(phases)], axis=1)
        super().__init__(env, np.outer(noon_power * np.maximum(np.sin(phases), 0), self._exposures))
        self._declare_extra("time_of_day", -1, 1, length=2)
        self._declare_extra("sunlight", 0, 1)

    def _schedule_energy(self, row: int) -> None:
        super()._schedule_energy(row)
        self._extras["time_of_day"][:] = self._time_features[row]
        self._extras["sunlight"][:] = self._exposures


class PowerBill(FrameWrapper):
    """Subtracts `price` times the transmit power from the reward."""

    def __init__(self, env: gym.Env, price: float) -> None:
        super().__init__(env, price=price)
        self.price = price

    def _on_step(self, obs: Obs, reward: Any, info: Info) -> float:
        return reward - self.price * info["transmit_power"]


class RateFloors(FrameWrapper):
    """The reward is the number of users whose average rate exceeds their minimum rate.

    Each episode draws the minimum rates uniformly from [`lowest`, `highest`], in bit/s/Hz. The
    observation gains them as "floor", (K,).
    """

    def __init__(self, env: gym.Env, lowest: float, highest: float) -> None:
        super().__init__(env, lowest=lowest, highest=highest)
        self._rate_range = (lowest, highest)
        self._declare_extra("floor", 0, np.ceil(highest))

    def _on_reset(self, obs: Obs, info: Info) -> None:
        self._extras["floor"][:] = self.np_random.uniform(*self._rate_range, self._scenario.n_users)

    def _on_step(self, obs: Obs, reward: Any, info: Info) -> float:
        average_rates = Observation.decode(obs, self._scenario).average_rate
        return float(np.sum(average_rates > self._extras["floor"]))
