"""The native vector environment: n environments in one compiled step, on several threads."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from swipt_env.envs.env import (
    RESET_NEEDED_MESSAGE,
    Info,
    Obs,
    SimulatedEnv,
    SimulatorAttributes,
    check_reset_options,
    make_simulator,
    validate_bool,
)
from swipt_env.jit.threads import count_usable_cores
from swipt_env.objectives import RewardFunction
from swipt_env.scenarios.presets import ScenarioSource
from swipt_env.scenarios.schema import Scenario
from swipt_env.simulation.simulator import SKIP_STEP
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.copying import WritableArraysMixin
from swipt_env.utils.errors import SwiptError, make_unknown_name_error, validate_int
from swipt_env.utils.types import Float64Array, Int64Array

_RENDER_MODES = ("rgb_array", "human", "rgb_array_list")
_VECTOR_KEYWORDS = (
    "num_envs",
    "num_threads",
    "vectorization_mode",
    "autoreset_mode",
    "max_episode_steps",
    "disable_env_checker",
)


class SwiptGroupingVectorEnv(SimulatorAttributes, WritableArraysMixin, VectorEnv):
    """The environment that `gym.make_vec("SwiptGrouping-v0", num_envs=n)` returns.

    With the same seeds it gives the same episodes as n single environments, on any thread count.

    Args:
        num_envs: The number of environments, n.
        num_threads: The default is the number of cores that this process may use.
        autoreset_mode: An `AutoresetMode`, or its value.
        max_episode_steps: Truncate episodes after this many frames; None or -1 for no limit.
        scenario, reward, numeric_info: As for `SwiptGroupingEnv`.
        **fields: Scenario fields to override.
        render_mode: None, "rgb_array", "rgb_array_list" or "human".
        disable_env_checker: Accepted like the keyword of `gym.make`. No checker ever runs.

    Attributes:
        envs: A `SubEnvView` of each environment.
    """

    metadata = SimulatedEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource = "paper",
        reward: str | RewardFunction | None = None,
        render_mode: str | None = None,
        num_threads: int | None = None,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        *,
        numeric_info: bool = False,
        disable_env_checker: bool | None = None,
        **fields: Any,
    ) -> None:
        self.num_envs = validate_int("num_envs", num_envs, 1)
        if num_threads is None:
            num_threads = count_usable_cores()
        thread_count = validate_int("num_threads", num_threads, 1)
        self._step_limit = (
            np.inf
            if max_episode_steps in (None, -1)
            else validate_int("max_episode_steps", max_episode_steps, 1)
        )
        mode_names = [mode.value for mode in AutoresetMode]
        if autoreset_mode not in AutoresetMode:
            raise make_unknown_name_error("autoreset_mode", autoreset_mode, mode_names)
        if render_mode not in (None, *_RENDER_MODES):
            raise make_unknown_name_error("render_mode", render_mode, _RENDER_MODES)
        self.numeric_info = validate_bool("numeric_info", numeric_info)
        self.render_mode = render_mode
        self.metadata = self.metadata | {"autoreset_mode": AutoresetMode(autoreset_mode)}
        self._simulator = make_simulator(scenario, fields, reward, self.num_envs, thread_count)
        compiled = self._simulator.compiled
        set_vector_spaces(
            self, compiled.action_spec.make_space(), compiled.observation_spec.make_space()
        )
        self.envs = [SubEnvView(self, index) for index in range(self.num_envs)]
        self._full_mask = np.ones(self.num_envs, bool)
        self._ended = np.zeros(self.num_envs, bool)
        self._skip_mask: np.ndarray | None = None

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """The constructor's argument, read-only."""
        return self.metadata["autoreset_mode"]

    @property
    def num_threads(self) -> int:
        """The number of threads in use."""
        return max(self._simulator.threads.count, 1)

    @property
    def max_episode_steps(self) -> float:
        """The frame count at which episodes are truncated; infinite for no limit."""
        return self._step_limit

    @property
    def np_random(self) -> Any:
        """Each environment's generator."""
        return self.get_attr("np_random")

    @np_random.setter
    def np_random(self, generators: Any) -> None:
        self.set_attr("np_random", generators)

    @property
    def np_random_seed(self) -> Any:
        """Each environment's seed."""
        return self.get_attr("np_random_seed")

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict | None = None
    ) -> tuple[Obs, Info]:
        """Start episodes.

        Args:
            seed: Environment i gets `seed + i`, or `seed[i]` if this is a sequence.
            options: May have "reset_mask", (n,) booleans that select the environments to reset.
        """
        if seed is None or isinstance(seed, int | np.integer):
            seed = [None if seed is None else int(seed) + i for i in range(self.num_envs)]
        self._check_length("seed", seed)
        check_reset_options(options, "reset_mask")
        mask = convert_to_array("reset_mask", (options or {}).get("reset_mask", self._full_mask))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise SwiptError(f"reset_mask must be {self.num_envs} booleans, got {mask!r}.")
        if not self._simulator.is_started and not mask.all():
            raise gym.error.ResetNeeded("Reset every environment before using reset_mask.")
        generators = {  # every seed is validated before any is applied
            env: seeding.np_random(int(env_seed) if isinstance(env_seed, np.integer) else env_seed)
            for env, env_seed, is_selected in zip(self.envs, seed, mask, strict=True)
            if is_selected and env_seed is not None
        }
        for env, generator_and_seed in generators.items():
            env._np_random, env._np_random_seed = generator_and_seed
        self._reset_envs(mask)
        self._ended[mask] = False
        self._simulator.observe()
        self._render_if_enabled(mask)
        return self._simulator.get_observation(None), mask_infos(self._make_infos(), mask)

    def step(self, actions: Any) -> tuple[Obs, Float64Array, np.ndarray, np.ndarray, Info]:
        """Simulate one frame in each environment. An invalid action changes none of them."""
        simulator = self._simulator
        if not simulator.is_started:
            raise gym.error.ResetNeeded(RESET_NEEDED_MESSAGE)
        skipped = self._ended
        actions = simulator.compiled.action_spec.validate(actions, (self.num_envs,))
        if skipped.any():
            if self.autoreset_mode == AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded(f"Environments {np.flatnonzero(skipped)} have ended.")
            # An environment at frame 0 has been reset by a step that then raised.
            self._reset_envs(skipped & (self.get_frame_indexes() > 0))
            actions[skipped, 0] = SKIP_STEP
        skip_mask = self._skip_mask
        if skip_mask is not None:
            skipped = skipped | skip_mask
            actions[skip_mask, 0] = SKIP_STEP

        simulator.compute_step(actions)
        rewards = simulator.compute_rewards(skipped)
        simulator.commit()
        if skip_mask is not None:
            rewards[skip_mask] = 0.0
        self._render_if_enabled(self._full_mask if skip_mask is None else ~skip_mask)

        frame_indexes = simulator.state.frames["frame_index"]
        terminated = frame_indexes >= (self.scenario.n_frames or np.inf)
        truncated = frame_indexes >= self._step_limit
        self._ended = terminated | truncated
        infos = self._make_infos()
        if self.autoreset_mode == AutoresetMode.SAME_STEP and self._ended.any():
            infos = self._reset_in_same_step(infos)
        return simulator.get_observation(None), rewards, terminated, truncated, infos

    def render(self) -> Any:
        """Return a tuple of each environment's image, or None if `render_mode` is None."""
        return self.render_mode and self.call("render")

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Return each environment's attribute `name` or, for a method, its result."""
        if name == "reset":  # one batched reset, because observing always covers the whole batch
            self.reset(seed=[kwargs.pop("seed", None)] * self.num_envs, **kwargs)
            simulator = self._simulator
            return tuple(
                (simulator.get_observation(index), simulator.get_info(index, self.numeric_info))
                for index in range(self.num_envs)
            )
        values = tuple(getattr(env, name) for env in self.envs)
        if name in Scenario.model_fields:  # a callable precoder is a value, not a method
            return values
        return tuple(value(*args, **kwargs) if callable(value) else value for value in values)

    get_attr = call

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute to one value, or to a list of n values. A scenario field raises."""
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        self._check_length(name, values)
        for env, value in zip(self.envs, values, strict=True):
            setattr(env, name, value)

    def close_extras(self, **kwargs: Any) -> None:
        """Stop the threads, and close any windows."""
        self._simulator.threads.close()
        self.call("close")

    @contextmanager
    def mask_steps(self, mask: np.ndarray) -> Iterator[None]:
        """Make `step` skip the environments in the (n,) `mask`, with reward 0.

        It lets a wrapper that takes several steps per frame have its environments out of phase.
        """
        self._skip_mask = mask
        try:
            yield
        finally:
            self._skip_mask = None

    def get_frame_indexes(self) -> Int64Array:
        """Return (n,) the number of frames that each episode has completed."""
        return self._simulator.state.frames["frame_index"].copy()

    def _check_length(self, name: str, values: Sequence[Any]) -> None:
        if len(values) != self.num_envs:
            raise SwiptError(f"{name} has {len(values)} values for {self.num_envs} environments.")

    def _reset_envs(self, mask: np.ndarray) -> None:
        for index in np.flatnonzero(mask).tolist():
            self._simulator.reset(index, self.envs[index].np_random)

    def _render_if_enabled(self, mask: np.ndarray) -> None:
        if self.render_mode in ("human", "rgb_array_list"):
            for env in itertools.compress(self.envs, mask):
                env.record_image()

    def _make_infos(self) -> Info:
        return add_info_masks(self._simulator.get_info(None, self.numeric_info), self._full_mask)

    def _reset_in_same_step(self, infos: Info) -> Info:
        """Reset the ended episodes, and return the new infos with "final_obs" and "final_info"."""
        ended = self._ended
        final_obs = np.full(self.num_envs, None)
        for index in np.flatnonzero(ended).tolist():
            final_obs[index] = self._simulator.get_observation(index)
        final_infos = {"final_obs": final_obs, "final_info": mask_infos(infos, ended)}
        self._reset_envs(ended)
        self._ended = np.zeros_like(ended)
        self._simulator.observe()
        self._render_if_enabled(ended)
        return self._make_infos() | add_info_masks(final_infos, ended)


class SubEnvView(SimulatedEnv):
    """One environment of a vector, with its attributes, generator and rendering. It cannot step."""

    def __init__(self, vector_env: Any, index: int) -> None:
        self._vector_env = vector_env
        self._simulator = vector_env._simulator
        self._index = index
        self._images: list[Any] = []
        self.action_space = vector_env.single_action_space
        self.observation_space = vector_env.single_observation_space

    @property
    def numeric_info(self) -> bool:
        return self._vector_env.numeric_info

    @property
    def render_mode(self) -> str | None:  # type: ignore[override]
        return self._vector_env.render_mode

    @property
    def spec(self) -> Any:  # type: ignore[override]
        spec = self._vector_env.spec
        step_limit = self._vector_env.max_episode_steps
        return spec and dataclasses.replace(
            spec,
            kwargs={key: spec.kwargs[key] for key in spec.kwargs if key not in _VECTOR_KEYWORDS},
            max_episode_steps=None if step_limit == np.inf else step_limit,
        )

    def step(self, *args: Any, **kwargs: Any) -> Any:
        raise SwiptError(
            "A sub-environment cannot step or reset alone. Call the vector environment's step(), "
            "or its reset() with a reset_mask."
        )

    reset = step

    def render(self) -> Any:
        if self.render_mode == "rgb_array_list" and self._simulator.is_started:
            images = self._images
            self._images = []
            return images
        return super().render()

    def record_image(self) -> None:
        """Render the last frame to the screen, or to the episode's list of images."""
        if self._simulator.state.frames["frame_index"][self._index] == 0:
            self._images = []
        image = super().render()
        if image is not None:
            self._images.append(image)


def set_vector_spaces(
    env: VectorEnv, action_space: gym.Space, observation_space: gym.Space
) -> None:
    """Set the single and the batched spaces of `env`, given those of one environment."""
    env.single_action_space = action_space
    env.single_observation_space = observation_space
    env.action_space = batch_space(action_space, env.num_envs)
    env.observation_space = batch_space(observation_space, env.num_envs)


def add_info_masks(infos: Info, mask: np.ndarray) -> Info:
    """Add Gymnasium's "_key" for each key: the (n,) `mask` of the environments that have it."""
    return infos | {f"_{key}": mask.copy() for key in infos}


def mask_infos(infos: Info, mask: np.ndarray) -> Info:
    """Copy batched `infos`, with 0 or None outside the (n,) `mask`, as in Gymnasium."""
    masked: Info = {}
    for key, value in infos.items():
        if isinstance(value, dict):
            masked[key] = mask_infos(value, mask)
        else:
            masked[key] = value.copy()
            masked[key][~mask] = None if value.dtype == object else 0
    return masked
