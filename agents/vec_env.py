"""Stable-Baselines3's `VecEnv` interface over the native vector environment."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from swipt_env import Scenario, SwiptError, SwiptGroupingVectorEnv
from swipt_env.wrappers.base import list_wrappers

# Monitor's methods, and the key of `info["episode"]` that each one lists.
_MONITOR_KEYS = {"get_episode_rewards": "r", "get_episode_lengths": "l", "get_episode_times": "t"}


class SwiptVecEnv(VecEnv):
    """A faster equivalent of `make_vec_env`, with `Monitor`'s episode statistics.

    Args:
        num_envs: The number of environments to make. Or a native vector environment, under any
            vector wrappers and in any autoreset mode. MaskablePPO gets a wrapper's masks.
        seed: The first `reset` seeds environment i with `seed + i`.
        **keywords: Those of `gym.make_vec`.

    Attributes:
        vector_env: The vector environment, with its wrappers.
        native_env: The native environment, without its wrappers.
    """

    def __init__(
        self, num_envs: int | VectorEnv, *, seed: int | None = None, **keywords: Any
    ) -> None:
        envs = num_envs
        if not isinstance(envs, VectorEnv):
            keywords.setdefault("autoreset_mode", AutoresetMode.SAME_STEP)
            keywords.setdefault("render_mode", "rgb_array")
            envs = gym.make_vec("SwiptGrouping-v0", envs, **keywords)
        elif keywords:
            raise SwiptError(
                f"Pass {', '.join(keywords)} to gym.make_vec: an existing vector takes no keywords."
            )
        if not isinstance(envs.unwrapped, SwiptGroupingVectorEnv):
            raise SwiptError(f"SwiptVecEnv needs the native vector environment, got {envs}.")
        self.vector_env = envs
        self.native_env = envs.unwrapped
        self.envs = self.native_env.envs
        self._wrappers = list_wrappers(envs)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = dict(self.envs[0].metadata)
        self._start_time = time.time()
        self._step_count = 0
        self._rewards: list[list[float]] = [[] for _ in self.envs]  # of the current episodes
        self._episodes: list[list[dict[str, Any]]] = [[] for _ in self.envs]
        if seed is not None:
            self.seed(seed)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in Scenario.model_fields and type(self) is SwiptVecEnv:
            self.set_attr(name, value)
        super().__setattr__(name, value)

    def reset(self) -> Any:
        options = self._options[0]
        if not all(data_equivalence(options, other) for other in self._options):
            raise SwiptError(
                "set_options: the environments reset together, so pass one dictionary."
            )
        obs = self._reset_envs(True, self._seeds, options)
        self._reset_seeds()
        self._reset_options()
        return obs

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, terminated, truncated, batch_infos = self.vector_env.step(self._actions)
        infos = _unbatch_infos(batch_infos, self.num_envs)
        dones = terminated | truncated
        for history, reward in zip(self._rewards, rewards.tolist(), strict=True):
            history.append(reward)
        self._step_count += 1
        if dones.any():
            same_step = self.native_env.autoreset_mode == AutoresetMode.SAME_STEP
            final_infos = _unbatch_infos(batch_infos.get("final_info", {}), self.num_envs)
            for index in np.flatnonzero(dones).tolist():
                if same_step:
                    self.reset_infos[index] = infos[index]
                    infos[index] = final_infos[index]
                final_obs = batch_infos["final_obs"][index] if same_step else _copy_row(obs, index)
                infos[index]["terminal_observation"] = final_obs
                infos[index]["episode"] = self._record_episode(index)
            if not same_step:
                obs = self._reset_envs(dones)
        for info, timed_out in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = timed_out
        return obs, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Any:
        return self.env_method("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [self._get_attribute(attr_name, index) for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        wrapper = self._find_wrapper(attr_name, indices)
        for target in [wrapper] if wrapper else [self.envs[i] for i in self._get_indices(indices)]:
            setattr(target, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        selected = list(self._get_indices(indices))
        if method_name == "reset":
            mask = np.zeros(self.num_envs, bool)
            mask[selected] = True
            # As in `DummyVecEnv`, all get one seed. With a reset_mask, the vector adds the index.
            if "reset_mask" not in (kwargs.get("options") or {}):
                kwargs["seed"] = [kwargs.get("seed")] * self.num_envs
            obs = self._reset_envs(mask, **kwargs)
            return [(_copy_row(obs, index), self.reset_infos[index]) for index in selected]
        is_mask = method_name == "action_masks"  # the only method with a row per environment
        wrapper = self._find_wrapper(method_name, None if is_mask else selected)
        if wrapper and is_mask:
            return list(wrapper.action_masks()[selected])
        if wrapper:
            return [getattr(wrapper, method_name)(*args, **kwargs)] * self.num_envs
        return [method(*args, **kwargs) for method in self.get_attr(method_name, selected)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        classes = wrapper_class, vars(wrapper_class).get("vector_class", wrapper_class)
        has_wrapper = any(isinstance(wrapper, classes) for wrapper in self._wrappers)
        return [has_wrapper or wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _reset_envs(self, mask: Any, seed: Any = None, options: Any = None) -> Any:
        """Reset the environments in `options["reset_mask"]`, or else those in `mask`."""
        options = dict(options or {})  # RecordEpisodeStatistics removes "reset_mask" from it
        if not np.all(mask):
            options.setdefault("reset_mask", mask)
        indices = np.flatnonzero(options.get("reset_mask", np.ones(self.num_envs)))
        obs, batch_infos = self.vector_env.reset(seed=seed, options=options or None)
        if not isinstance(batch_infos, dict):
            raise SwiptError("SwiptVecEnv needs infos as a dictionary. Remove DictInfoToList.")
        infos = _unbatch_infos(batch_infos, self.num_envs)
        for index in indices:
            self.reset_infos[index] = infos[index]
            self._rewards[index].clear()
        return obs

    def _record_episode(self, index: int) -> dict[str, Any]:
        """Store the episode that ended in that environment, and return `info["episode"]`."""
        rewards = self._rewards[index]
        episode = {"r": sum(rewards), "l": len(rewards), "t": time.time() - self._start_time}
        self._episodes[index].append(episode)
        rewards.clear()
        return {key: round(value, 6) for key, value in episode.items()}

    def _find_wrapper(self, name: str, indices: VecEnvIndices = None) -> Any:
        """Return the outermost wrapper that adds the attribute `name`, or None.

        Raises:
            SwiptError: If a wrapper has it, and `indices` selects only some environments.
        """
        if hasattr(self.envs[0], name):
            return None
        wrapper = next((wrapper for wrapper in self._wrappers if hasattr(wrapper, name)), None)
        if wrapper and len(set(self._get_indices(indices))) != self.num_envs:
            raise SwiptError(
                f"indices: all environments share {name}, so pass every index or None."
            )
        return wrapper

    def _get_attribute(self, name: str, index: int) -> Any:
        if name in ("action_space", "observation_space"):
            return getattr(self, name)
        if name in _MONITOR_KEYS:
            return lambda: [episode[_MONITOR_KEYS[name]] for episode in self._episodes[index]]
        if name == "get_total_steps":
            return lambda: self._step_count
        if name == "action_masks" and self._find_wrapper(name):
            return lambda: self.env_method(name, indices=index)[0]
        if hasattr(self.envs[index], name):
            return getattr(self.envs[index], name)
        return getattr(self._find_wrapper(name) or self.native_env, name)


def _copy_row(obs: Any, index: int) -> Any:
    if isinstance(obs, dict):
        return {key: rows[index].copy() for key, rows in obs.items()}
    return obs[index].copy()


def _unbatch_infos(infos: dict[str, Any], env_count: int) -> list[dict[str, Any]]:
    """Split `infos` as Gymnasium's `DictInfoToList` does, but faster and with Python scalars."""
    columns = {}
    for key, values in infos.items():
        if key.startswith(("_", "final_")):
            continue
        if isinstance(values, dict):
            columns[key] = _unbatch_infos(values, env_count)
        else:
            columns[key] = values if values.ndim > 1 else values.tolist()
    if not columns:
        return [{} for _ in range(env_count)]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for key in columns:
        mask = infos.get(f"_{key}")
        if mask is not None and np.count_nonzero(mask) < env_count:
            for index in np.flatnonzero(~mask).tolist():
                del rows[index][key]
    return rows
