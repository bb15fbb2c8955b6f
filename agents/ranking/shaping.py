"""Reward shaping that sums to zero over each episode."""

from typing import Any

import numpy as np

from agents.neural.frame import ScaledFrame
from agents.ranking.kernels import WEIGHT_VALUE

_REPAYMENT_FRAMES = 100  # beyond the horizon of a usual discount factor
_AVERAGING_FRAMES = 20
_MIN_RATE_SPREAD = 0.1  # bit/s/Hz, so that a constant sum rate gives a finite ratio
_MIN_RATIO = 1e-30  # below it, the reward is constant


class RewardShaper:
    """Moves one episode's rewards to the steps that cause them, and keeps their sum.

    Each frame is credited with the value of its changes in stored energy and in the logarithms of
    proportional-fair weights. The credits accumulate in a balance, of which each frame repays a
    fraction, and the last frame all. So the balance is the shaping's potential, and is 0 at both
    ends of the episode.

    Values in bit/s/Hz are converted by the ratio of the reward's mean absolute deviation to the sum
    rate's, which is 1 for the default reward. If that ratio is below 1, as under the fair
    objective, the reward's deviations are instead amplified by a further credit.

    Args:
        frame: The episode's first frame. The caller loads each later one into it.
    """

    def __init__(self, frame: ScaledFrame) -> None:
        self._frame = frame
        self._state = self._get_state()
        self._scale = 1.0
        self._frame_count = 0
        self._balance = self._prepaid = 0.0
        self._mean_reward = self._mean_rate = self._reward_spread = self._rate_spread = 0.0

    def prepay(self, gain: float) -> float:
        """Return the reward for a sub-action's estimated `gain` in bit/s/Hz."""
        self._prepaid += self._scale * gain
        return self._scale * gain

    def complete_frame(self, reward: float, sum_rate: float, is_last: bool) -> float:
        """Return the frame's shaped `reward`, less what was prepaid. The next must be loaded."""
        battery, value, log_rate_sum, remaining_frames, _ = self._state
        next_battery, next_value, next_log_rate_sum, _, rate_unit = self._state = self._get_state()
        # The surplus over an even discharge has a mean near 0, which keeps the balance small.
        surplus = next_battery - battery * (1 - 1 / remaining_frames)
        credit = (value + next_value) @ surplus / 2
        if self._frame.scenario.solver_weights == "proportional_fair":
            credit += WEIGHT_VALUE * (next_log_rate_sum - log_rate_sum)
        credit = self._scale * float(rate_unit * credit)

        self._frame_count += 1
        weight = 1 / min(self._frame_count, _AVERAGING_FRAMES)
        self._mean_reward += weight * (reward - self._mean_reward)
        self._mean_rate += weight * (sum_rate - self._mean_rate)
        deviation = reward - self._mean_reward
        self._reward_spread += weight * (abs(deviation) - self._reward_spread)
        self._rate_spread += weight * (abs(sum_rate - self._mean_rate) - self._rate_spread)
        ratio = self._reward_spread / max(self._rate_spread, _MIN_RATE_SPREAD)
        if ratio > _MIN_RATIO:
            self._scale = max(ratio, 1.0)
            credit += (self._scale / ratio - 1) * deviation

        self._balance += credit
        repayment = self._balance / (1 if is_last else min(remaining_frames, _REPAYMENT_FRAMES))
        self._balance -= repayment
        reward += credit - repayment - self._prepaid
        self._prepaid = 0.0
        return reward

    def _get_state(self) -> tuple[Any, ...]:
        """Return the loaded frame's values.

        Returns:
            (K,) the stored energies, (K,) their values per unit in `rate_unit`, the sum of
            ln(average rate) over the users, the number of remaining frames, and `rate_unit`.
        """
        frame = self._frame.workspace.frame[0, 0]
        users = self._frame.workspace.users[0]
        unit = frame["slot_budget_energy"]
        return (
            users["battery"] * unit,
            users["energy_value"] / unit,
            np.log(users["average_rate"]).sum(),
            float(frame["remaining_frames"]),
            frame["rate_unit"],
        )
