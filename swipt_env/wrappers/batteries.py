"""Wrappers that charge or drain the batteries independently of the radio link.

Each schedules a frame's energy as soon as the previous frame ends, so a rejected action
changes nothing.
"""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from swipt_env.envs.env import Info, Obs
from swipt_env.scenarios.schema import get_scenario
from swipt_env.utils.arrays import share_array
from swipt_env.wrappers.base import FrameWrapper, validate_nonnegative_array


class AmbientEnergy(FrameWrapper):
    """In each frame, with the given `probability`, a user gains `power` for the whole frame.

    Args:
        env: A single environment.
        power: A number, (K,), or a trace of shape (frames, K) or (frames, 1), which repeats. It is
            in the scenario's unit of power. If that is the watt, it may have an explicit unit.
        probability: A number or (K,). The draws are independent across users and frames.

    Attributes:
        has_random_start: Whether the seed selects the first row of a trace that is longer than an
            episode. Any other trace starts at row 0.
    """

    has_random_start = True

    def __init__(self, env: gym.Env, power: Any, probability: Any = 1.0) -> None:
        scenario = get_scenario(env)
        shapes = [(), (scenario.n_users,), (-1, scenario.n_users), (-1, 1)]
        unit = "W" if scenario.uses_watts else None
        powers = validate_nonnegative_array("power", power, shapes, unit)
        trace = share_array(np.atleast_2d(powers))
        # Gymnasium deep-copies the recorded arguments, so record the shared trace.
        recorded_power = trace if powers.ndim == 2 else powers.tolist()
        super().__init__(env, power=recorded_power, probability=probability)
        self._trace = trace
        self._probability = validate_nonnegative_array(
            "probability", probability, shapes[:2], "", maximum=1
        )
        time_limit = getattr(env.spec, "max_episode_steps", None)
        self._episode_length = min(scenario.n_frames or np.inf, time_limit or np.inf)

    def _on_reset(self, obs: Obs, info: Info) -> None:
        first_row = 0
        if self.has_random_start and len(self._trace) > self._episode_length:
            # Drawing from np_random itself would change the channels of later unseeded resets.
            row_seed = copy.deepcopy(self.np_random).integers(2**63)
            first_row = int(np.random.default_rng(row_seed).integers(len(self._trace)))
        self._schedule_energy(first_row)

    def _on_step(self, obs: Obs, reward: Any, info: Info) -> float:
        self._schedule_energy((self._row + 1) % len(self._trace))
        return reward

    def _schedule_energy(self, row: int) -> None:
        self._row = row
        energy = self._scenario.frame_duration * np.asarray(self._trace)[row]
        arrives = self.np_random.random(self._scenario.n_users) < self._probability
        self._base_env.add_energy(np.where(arrives, energy, 0.0))


class SelfDischarge(FrameWrapper):
    """Each battery loses a constant fraction of its energy per second.

    A battery that starts a frame of T_f seconds with the energy C loses C (1 - (1 - rate)^T_f).

    Args:
        env: A single environment.
        rate: The fraction that is lost per second, in [0, 1]: a number or (K,).
    """

    def __init__(self, env: gym.Env, rate: Any) -> None:
        super().__init__(env, rate=rate)
        shapes = [(), (self._scenario.n_users,)]
        rates = validate_nonnegative_array("rate", rate, shapes, "", maximum=1)
        self._lost_fraction = 1 - (1 - rates) ** self._scenario.frame_duration

    def _on_reset(self, obs: Obs, info: Info) -> None:
        self._on_step(obs, 0.0, info)

    def _on_step(self, obs: Obs, reward: Any, info: Info) -> float:
        self._base_env.add_energy(-self._lost_fraction * info["battery"])
        return reward
