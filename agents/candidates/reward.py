"""`PricedReward`: the frame's utility as a shaped reward, which needs only a short horizon."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorRewardWrapper

from agents.candidates.scheduler import validate_observation_space
from agents.candidates.state import compute_typical_rate
from baselines.frame import SearchFrame, make_search_frame
from baselines.policy import index_batch
from baselines.utility_search.pricing import PRICING_STATE, set_energy_aware_terms
from baselines.utility_search.utility import evaluate_delivery
from swipt_env import SwiptError
from swipt_env.envs.env import Info, Obs
from swipt_env.jit.decorators import jit_entry_point
from swipt_env.objectives import get_objective_reward
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.simulation.step import compute_idle_battery
from swipt_env.utils.copying import WritableArraysMixin
from swipt_env.utils.types import Float64Array
from swipt_env.wrappers.base import (
    BaseVectorWrapper,
    FrameWrapper,
    VectorDispatchMixin,
    get_frame_indexes,
    list_wrappers,
)

_MIN_SMOOTHING_FACTOR = 0.05  # per frame, of the running mean that is subtracted


class _RewardState(WritableArraysMixin):
    """One environment's prices, and the running mean of its utility."""

    def __init__(self, env: Any) -> None:
        self._compiled = compile_scenario(env)
        self._pricing_state = np.zeros(1, PRICING_STATE)
        self._mean_utility = 0.0

    def begin_frame(self, obs: Any, battery: Float64Array | None, is_first: bool) -> None:
        """Price the frame `obs` with the true `battery`, as `obs` may be quantised or stale."""
        state = self._compiled.observation_spec.decode(obs)
        if battery is not None:
            state = dataclasses.replace(state, charge=battery / state.capacity)
        if is_first:
            self._pricing_state.fill(0)
        self._frame = make_search_frame(self._compiled, state)
        set_energy_aware_terms(self._frame, float(state.progress), self._pricing_state)

    def compute_reward(self, rates: Float64Array, battery: Float64Array) -> float:
        """Return that frame's reward, given its (K,) delivered `rates` and final `battery`."""
        utility = float(np.arcsinh(_compute_realized_utility(self._frame, rates, battery)))
        smoothing = max(1 / self._pricing_state["frame_count"].item(), _MIN_SMOOTHING_FACTOR)
        self._mean_utility += (utility - self._mean_utility) * smoothing
        return 4 * (utility - self._mean_utility)


@jit_entry_point
def _compute_realized_utility(
    frame: SearchFrame, rates: Float64Array, battery: Float64Array
) -> float:
    """Return the utility per data slot, in units of the typical rate."""
    constants = frame.constants[0]
    total = 0.0
    for k, user in enumerate(frame.users):
        terms = frame.terms[k]
        useful_rate, log_increase = evaluate_delivery(constants, user, rates[k])
        total += terms.rate_value * useful_rate + terms.bonus * log_increase
        total += terms.price * (battery[k] - compute_idle_battery(constants, user))
    return total / ((compute_typical_rate(frame) + 1e-9) * constants.data_slot_count)


def _validate_env(env: Any, observation_space: gym.Space) -> None:
    """Raise `SwiptError` if `env` has a changed observation, or a reward that would be ignored."""
    validate_observation_space("PricedReward", env, observation_space)
    overrides = [
        type(wrapper).__name__
        for wrapper in list_wrappers(env)
        if isinstance(wrapper, gym.RewardWrapper | VectorRewardWrapper)
    ]
    if getattr(env.unwrapped, "reward_function", get_objective_reward) is not get_objective_reward:
        overrides.append("reward=")
    if overrides:
        raise SwiptError(
            f"PricedReward uses the scenario's objective, so the environment's {overrides[0]} "
            "would have no effect. Remove one of the two. make_ppo trains on any reward."
        )


class VectorPricedReward(BaseVectorWrapper):
    """`PricedReward` for a native vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        _validate_env(env, env.single_observation_space)
        self._states = [_RewardState(env) for _ in range(env.num_envs)]
        self._frame_indexes = get_frame_indexes(env)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Obs, Info]:
        reset_mask = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        obs, infos = self.env.reset(seed=seed, options=options)
        self._begin_frames(obs, infos, reset_mask)
        return obs, infos

    def step(self, actions: Any) -> Any:
        obs, _, terminated, truncated, infos = self.env.step(actions)
        frame_indexes = get_frame_indexes(self.env)
        was_reset = infos.get("_final_info", np.zeros(self.num_envs, bool))
        rewards = np.zeros(self.num_envs)
        for index in np.flatnonzero((frame_indexes > self._frame_indexes) | was_reset):
            step_infos = infos["final_info"] if was_reset[index] else infos
            rewards[index] = self._states[index].compute_reward(
                step_infos["rates"][index], step_infos["battery"][index]
            )
        self._begin_frames(obs, infos, (frame_indexes != self._frame_indexes) | was_reset)
        return obs, rewards, terminated, truncated, infos

    def _begin_frames(self, obs: Any, infos: Info, mask: np.ndarray) -> None:
        self._frame_indexes = get_frame_indexes(self.env)
        for index in np.flatnonzero(mask):
            battery = infos["battery"][index] if "battery" in infos else None
            is_first = self._frame_indexes[index] == 0
            self._states[index].begin_frame(index_batch(obs, index), battery, is_first)


class PricedReward(VectorDispatchMixin, FrameWrapper):
    """A shaped reward for training, which suits a short horizon and needs no normalisation.

    It is the frame's contribution to the objective, plus each battery's change at a price that
    adapts within the episode, plus a small bonus for serving a user with a low average rate. It is
    in units of the typical rate per slot, minus its running mean. Never report it as a score.

    Args:
        env: A single or a native vector environment, without any action wrapper.

    Raises:
        SwiptError: If `env` has a custom reward, or changed observation keys.
    """

    vector_class = VectorPricedReward

    def __init__(self, env: gym.Env) -> None:
        _validate_env(env, env.observation_space)
        super().__init__(env)
        self._state = _RewardState(env)

    def _on_reset(self, obs: Obs, info: Info) -> None:
        self._state.begin_frame(obs, info.get("battery"), is_first=True)

    def _on_step(self, obs: Obs, reward: Any, info: Info) -> float:
        priced_reward = self._state.compute_reward(info["rates"], info["battery"])
        self._state.begin_frame(obs, info["battery"], is_first=False)
        return priced_reward
