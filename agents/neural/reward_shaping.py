"""PPO's training reward: the standardised reward, plus the value of stored energy."""

import dataclasses
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.neural.frame import ScaledConstants, ScaledFrame
from agents.neural.matching import ScenarioBatch
from agents.seeds import VALIDATION_SEEDS, derive_32_bit_seed, to_training_seed
from swipt_env import Observation, Scenario, SwiptError
from swipt_env.scenarios.schema import get_scenario
from swipt_env.simulation.channel_factory import detach_scenario

_STAGE_COUNT = 24  # bins of the frame index, each √2 times as wide as the one before
_MAX_STAGE_SAMPLES = 4000  # in a stage's mean and variance, so that they track the policy
_COUNT_DECAY = 0.998  # per frame, so that rarely visited stages track it too
_VARIANCE_WINDOW = 3000  # frames; a scale that tracked the policy would make the price oscillate
_DECAY_SLOPE = -0.5  # of log2(variance) per stage: halfway to that of a reward like 1 / t
_RESERVE = 6.0  # slot budgets that a battery should hold, to decode in a few good frames
_PRICE_STEP = 0.002  # of ln(price) per frame and per ln(scheduled / stored); slower than PPO
_INITIAL_PRICE = 0.5  # so that the reward initially outweighs the energy
_PRICE_BOUNDS = 0.2, 8.0  # energy is never free, and never dominates the reward
_SCHEDULED_PRICE_FRACTION = 0.7  # at 1, a linear decoder's net reward would be zero
_LINEAR_RANGE = 3  # larger rewards are compressed, or one depleted battery would dominate a batch
_OUTPUT_SCALE = 0.75  # on the compressed reward, so that returns are of order 1


@VecEnv.register
class VecShapedReward:
    """Returns z + p Σ (schedule + 1) Δ ln(battery + 1), centred, with energies in slot budgets.

    z is the standardised reward, so neither its scale nor its offset matters. The other term lets a
    short horizon account for energy that is used hundreds of frames later. A battery's schedule
    falls linearly over the episode, to a reserve. The price p rises while the batteries are below
    their schedules, and falls while they are above.

    Each first episode is truncated at another frame, so that a batch mixes early and late frames.
    A `VecEnvWrapper` is not notified when one environment is reset, so under any but `VecMonitor`,
    whose counts are corrected here, no episode is truncated.

    It forwards all other attributes to `venv`. It is not a `VecEnvWrapper`, because `EvalCallback`
    would then require the same wrapper on the evaluation environment under a `VecNormalize`.

    Attributes:
        policy_scenario: That of `venv`, without any trace, channel model or custom precoder. A
            saved model pickles it.
        statistics: Stored in checkpoints. The "price"; under "spread", the centred reward's count
            and mean square; and each stage's moments of the "reward" and of the "energy" term.
        unshaped_reward_sum: The sum of the environment's rewards so far.
        uses_scheduled_price: Whether to price energy by `ScaledFrame.compute_energy_value` instead.
            That depends only on the observation, so a network can generalise it to new scenarios.
            It enforces a constant rate of spending, so it is only for the built-in objectives.
    """

    def __init__(self, venv: VecEnv) -> None:
        self.venv = venv
        self.policy_scenario = detach_scenario(get_scenario(venv))
        self._constants = ScaledConstants(self.policy_scenario)
        self.statistics = {
            "price": np.array(_INITIAL_PRICE),
            "spread": np.zeros(2),
            "reward": np.zeros((3, _STAGE_COUNT)),
            "energy": np.zeros((3, _STAGE_COUNT)),
        }
        self.unshaped_reward_sum = 0.0
        self.uses_scheduled_price = False
        self.seed()
        if not isinstance(venv.observation_space, spaces.Dict):
            raise SwiptError(f"The observation space must be a Dict, got {venv.observation_space}.")
        self._wrappers: list[Any] = []
        while hasattr(venv, "venv"):
            if isinstance(venv, VecNormalize) and venv.norm_obs:
                raise SwiptError(
                    "VecNormalize: the neural scheduler standardises its features and the reward "
                    "itself, and saves those statistics. Remove it, or pass norm_obs=False."
                )
            self._wrappers.append(venv)
            venv = venv.venv

    def __getattr__(self, name: str) -> Any:
        return getattr(self.venv, name)

    def seed(self, seed: int | None = None) -> Any:
        """Map `seed` to a training seed. `PPO` passes the model's when it is made or loaded."""
        self._seed = to_training_seed(seed)
        return self.venv.seed(self._seed)

    def reset(self) -> Any:
        obs: Any
        try:
            obs = self.venv.reset()
        except ValueError:  # a wrapper may have passed its seed to `np.random.seed` or the like
            self.venv.seed(derive_32_bit_seed(self._seed))
            obs = self.venv.reset()
        min_seed = min(self.get_attr("np_random_seed"))
        if 0 <= min_seed <= max(VALIDATION_SEEDS):
            raise SwiptError(
                f"A wrapper replaced the training seed with {min_seed}, which benchmarks or "
                "validation may use. Each wrapper must forward the seed, in reset(seed=seed)."
            )
        self._frame_indexes = np.zeros(self.num_envs, np.int64)
        can_truncate = all(isinstance(wrapper, VecMonitor) for wrapper in self._wrappers)
        frame_count = can_truncate * (self.policy_scenario.n_frames or 0)
        self._frame_limits = np.arange(self.num_envs) * frame_count // self.num_envs  # 0 is none
        return self._store_frame(obs, self.unwrapped.reset_infos)

    step = VecEnv.step

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, dones, infos = self.venv.step_wait()
        for wrapper in self._wrappers:
            if isinstance(wrapper, VecNormalize):
                original = wrapper.get_original_reward()
                # Unless an outer wrapper has changed it, take the reward before its clipping.
                if np.array_equal(rewards, wrapper.normalize_reward(original)):
                    rewards = original
        for index in np.flatnonzero(~np.isfinite(rewards)).tolist():
            raise SwiptError(
                f"The reward must be finite, but environment {index} gave {rewards[index]}."
            )
        if not all("battery" in info for info in infos):
            raise SwiptError("A wrapper has dropped info['battery'], which training needs.")
        self.unshaped_reward_sum += float(rewards.sum(dtype=np.float64))
        rewards = self._shape_rewards(rewards, infos)
        self._frame_indexes += 1
        self._frame_limits[dones] = 0
        reset_infos = self.unwrapped.reset_infos
        next_infos = [reset_infos[i] if dones[i] else info for i, info in enumerate(infos)]
        for index in np.flatnonzero(self._frame_indexes == self._frame_limits).tolist():
            next_infos[index] = self._truncate_episode(index, obs, infos[index])
            dones[index] = True
        self._frame_indexes[dones] = 0
        return self._store_frame(obs, next_infos), rewards, dones, infos

    def _truncate_episode(self, index: int, obs: Any, info: dict[str, Any]) -> dict[str, Any]:
        """Reset one environment, update `obs` and its `info` in place, and return reset's info."""
        self._frame_limits[index] = 0
        info["terminal_observation"] = {key: values[index].copy() for key, values in obs.items()}
        info["TimeLimit.truncated"] = True
        first_obs, reset_info = self.env_method("reset", indices=[index])[0]
        for key, values in obs.items():
            values[index] = first_obs[key]
        for monitor in self._wrappers:
            monitor.episode_returns[index] = monitor.episode_lengths[index] = 0
        return reset_info

    def _store_frame(self, obs: Any, infos: list[dict[str, Any]]) -> ScenarioBatch:
        """Store `obs` with the true batteries, since a wrapper may report quantised or stale ones.

        Returns:
            The unchanged `obs`, with its scenario.
        """
        state = Observation.decode(obs, self.policy_scenario)
        pairs = zip(infos, state.battery, strict=True)
        batteries = np.array([info.get("battery", observed) for info, observed in pairs])
        state = dataclasses.replace(state, charge=batteries / state.capacity)
        self._frame = ScaledFrame(self._constants, state)
        return ScenarioBatch(obs, self.policy_scenario)

    def _shape_rewards(self, rewards: np.ndarray, infos: list[dict[str, Any]]) -> np.ndarray:
        frame = self._frame
        batteries = np.array([info["battery"] for info in infos]) / frame.slot_budget_energy
        if self.uses_scheduled_price:  # the objective plus the energy's value, both in bit/s/Hz
            if frame.scenario.objective == "on_time":
                gain = frame.packet_size.mean() * np.array([info["on_time"] for info in infos])
            else:
                gain = frame.rate_value * np.array([info["rates"] for info in infos])
            energy_value = frame.compute_energy_value((frame.battery + batteries) / 2)
            price = _SCHEDULED_PRICE_FRACTION * frame.rate_unit * energy_value
            shaped = self._standardize_rewards((gain + price * (batteries - frame.battery)).sum(1))
        else:
            shaped = self._standardize_rewards(rewards) + self._compute_energy_term(batteries)
        return (_OUTPUT_SCALE * np.arcsinh(shaped / _LINEAR_RANGE)).astype(np.float32)

    def _standardize_rewards(self, rewards: np.ndarray) -> np.ndarray:
        deviations = self._subtract_stage_mean("reward", rewards)
        count, _, variance = self.statistics["reward"]
        stages = np.flatnonzero((count > 1) & (variance > 0))
        # The variance of a reward that falls as 1 / t, as the fair one does, halves at each stage.
        if len(stages) > 3 and np.polyfit(stages, np.log2(variance[stages]), 1)[0] < _DECAY_SLOPE:
            deviations *= 1 + self._frame_indexes
        moments = self.statistics["spread"]
        moments[0] = min(moments[0] + 1, _VARIANCE_WINDOW)
        moments[1] += (np.mean(deviations**2) - moments[1]) / moments[0]
        return deviations / np.sqrt(moments[1] + 1e-60)

    def _compute_energy_term(self, batteries: np.ndarray) -> np.ndarray:
        """Update the price, and return (n,) the centred value of the change to `batteries`."""
        previous = self._frame.battery
        schedule = self._frame.compute_scheduled_battery(_RESERVE)
        change = ((schedule + 1) * np.log((batteries + 1) / (previous + 1))).sum(1)
        shortage = np.log((schedule.sum(1) + 1) / (previous.sum(1) + 1)).clip(-1, 1).mean()
        price = self.statistics["price"]
        price[()] = np.clip(price * np.exp(_PRICE_STEP * shortage), *_PRICE_BOUNDS)
        return price * self._subtract_stage_mean("energy", change)

    def _subtract_stage_mean(self, key: str, values: np.ndarray) -> np.ndarray:
        """Add `values` (n,) to the moments `statistics[key]` of their stages, and centre them."""
        stages = np.minimum(2 * np.log2(1 + self._frame_indexes), _STAGE_COUNT - 1).astype(int)
        count, mean, variance = self.statistics[key]
        new_count = np.bincount(stages, minlength=_STAGE_COUNT)
        count[:] = np.minimum(count * _COUNT_DECAY + new_count, _MAX_STAGE_SAMPLES)
        deviations = values - mean[stages]
        weights = 1 / count[stages]
        shift = np.bincount(stages, weights * deviations, _STAGE_COUNT)
        variance_errors = deviations**2 - variance[stages]
        variance += np.bincount(stages, weights * variance_errors, _STAGE_COUNT) - shift**2
        mean += shift
        return values - mean[stages]


def supports_scheduled_price(source: Any) -> bool:
    """Return whether `VecShapedReward.uses_scheduled_price` can reproduce `source`'s objective."""
    return isinstance(source, Scenario) and source.objective in ("sum_rate", "fair", "on_time")
