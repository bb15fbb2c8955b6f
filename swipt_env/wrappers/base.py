"""Base classes of the wrappers in this package and in `agents`."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from swipt_env.envs.env import RESET_NEEDED_MESSAGE, Info, Obs, ScenarioFields, SwiptGroupingEnv
from swipt_env.envs.vector_env import SwiptGroupingVectorEnv, mask_infos, set_vector_spaces
from swipt_env.simulation.action import validate_action
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.simulation.state import VARIABLES
from swipt_env.utils import limits
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.copying import WritableArraysMixin
from swipt_env.utils.errors import SwiptError, truncate_text
from swipt_env.utils.types import Float64Array, Int64Array

StepResult = tuple[Any, Any, Any, Any, Info]
_KEYS_WITH_NOOP_VALUE_ONE = ("feasible", "target_scale")


class FrameWrapper(ScenarioFields, gym.Wrapper, RecordConstructorArgs):
    """A wrapper that acts once per frame. Subclasses override `_on_reset` and `_on_step`.

    Args:
        env: A single environment, in which each step is one frame.
        **arguments: The subclass's other constructor arguments, for `env.spec`.
    """

    def __init__(self, env: gym.Env, **arguments: Any) -> None:
        RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        name = type(self).__name__
        for wrapper in list_wrappers(env):
            wrapper_name = type(wrapper).__name__
            if isinstance(wrapper, SubActionWrapper) or wrapper_name == "RepeatAction":
                raise SwiptError(f"{name} acts once per frame, so apply it before {wrapper_name}.")
        if not isinstance(env.unwrapped, SwiptGroupingEnv):
            raise SwiptError(f"{name} wraps one SwiptGrouping-v0 environment, got {env!r}.")
        self._base_env = env.unwrapped
        self._scenario = self._base_env.scenario
        # Copies of these arrays are added to each observation. `reset` fills them with zeros.
        self._extras: Obs = {}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        for array in self._extras.values():
            array.fill(0)
        self._on_reset(obs, info)
        return self._add_extras(obs), info

    def step(self, action: Any) -> StepResult:
        obs, reward, terminated, truncated, info = self.env.step(action)
        reward = self._on_step(obs, reward, info)
        return self._add_extras(obs), reward, terminated, truncated, info

    def _on_reset(self, obs: Obs, info: Info) -> None:
        """Initialise the wrapper's state, after the wrapped environment's `reset`."""

    def _on_step(self, obs: Obs, reward: Any, info: Info) -> float:
        """Update the wrapper's state after a frame, and return the reward."""
        raise NotImplementedError

    def _declare_extra(self, key: str, low: float, high: float, length: int = 0) -> None:
        """Add `key` to the observation space and to `_extras`. The default `length` is K."""
        box = gym.spaces.Box(low, high, (length or self._scenario.n_users,))
        space: Any = self.observation_space
        self.observation_space = gym.spaces.Dict({**space, key: box})
        self._extras[key] = np.zeros_like(box.low)

    def _add_extras(self, obs: Any) -> Any:
        return obs | copy_observation(self._extras) if self._extras else obs


class BaseVectorWrapper(ScenarioFields, WritableArraysMixin, VectorWrapper):
    """A vector wrapper whose `call` behaves as in a `SyncVectorEnv` of wrapped environments."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._base_env: Any = env.unwrapped
        self.autoreset_mode = env.metadata["autoreset_mode"]  # TorchRL reads this attribute
        self._action_spec = compile_scenario(env).action_spec

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Return each environment's attribute `name` or, for a method, its result."""
        if name in ("action_space", "observation_space"):
            return (getattr(self, f"single_{name}"),) * self.num_envs
        if name == "action_masks" and hasattr(self, name):
            return tuple(getattr(self, name)())
        if name in ("reset", "step"):
            raise SwiptError(f"call({name!r}) would bypass the wrapper. Call its {name}() instead.")
        return self._base_env.call(name, *args, **kwargs)

    get_attr = call

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of each environment to one value, or to a list of n values."""
        self._base_env.set_attr(name, values)

    _set_spaces = set_vector_spaces


class VectorDispatchMixin(ScenarioFields):
    """Constructs `vector_class` instead of this class if the argument is a vector environment."""

    vector_class: ClassVar[Any]

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        # A subclass is not dispatched, because `vector_class` would lack its overrides.
        if isinstance(env, VectorEnv) and "vector_class" in vars(cls):
            return cls.vector_class(env, *args, **kwargs)
        return super().__new__(cls)


class SubActionWrapper(VectorDispatchMixin, gym.Wrapper):
    """A wrapper that takes several sub-actions per frame.

    A subclass's `step` calls `_step_frame` on the last sub-action, and `_make_noop_step` otherwise.
    """

    action_space: Any
    _noop_info: Info | None = None  # the info between frames: empty without `numeric_info`

    def _reset_env(self, seed: int | None, options: Any) -> tuple[Obs, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        is_numeric = getattr(self.unwrapped, "numeric_info", False)
        self._noop_info = make_noop_info(info) if is_numeric else {}
        return obs, info

    def _validate_sub_action(self, action: Any) -> int:
        if self._noop_info is None:
            raise gym.error.ResetNeeded(RESET_NEEDED_MESSAGE)
        size = int(self.action_space.n)
        if type(action) in (int, np.int64) and 0 <= action < size:  # avoids creating an array
            return int(action)
        return int(validate_action(action, (), size))

    def _make_noop_step(self, obs: Obs) -> StepResult:
        return obs, 0.0, False, False, make_noop_info(self._noop_info or {})

    def _step_frame(self, action: Int64Array) -> StepResult:
        result = self.env.step(action)
        self._noop_info = make_noop_info(result[-1], self._noop_info)
        return result


class VectorSubActionWrapper(BaseVectorWrapper):
    """A batched `SubActionWrapper`. An environment skips steps until its action is complete."""

    single_action_space: Any

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._is_started = False
        self._ended = np.zeros(self.num_envs, bool)
        self._noop_info: Info = {}

    def _reset_env(self, seed: Any, options: Any) -> tuple[Obs, Info, np.ndarray]:
        """Return the observations, the infos, and the (n,) mask of the reset environments."""
        mask = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        obs, infos = self.env.reset(seed=seed, options=options)
        if not self._is_started and self.get_attr("numeric_info")[0]:
            self._noop_info = make_noop_info(infos)
        self._is_started = True
        self._ended[mask] = False
        self._update_noop_info(infos, mask)
        return obs, infos, np.asarray(mask)

    def _validate_sub_action(self, actions: Any) -> Int64Array:
        has_ended = self.autoreset_mode == AutoresetMode.DISABLED and self._ended.any()
        if not self._is_started or has_ended:
            raise gym.error.ResetNeeded(RESET_NEEDED_MESSAGE)
        return validate_action(actions, (self.num_envs,), int(self.single_action_space.n))

    def _make_noop_step(self, obs: Obs) -> StepResult:
        flags = np.zeros(self.num_envs, bool)
        return obs, np.zeros(self.num_envs), flags, flags.copy(), make_noop_info(self._noop_info)

    def _step_frame(self, actions: Int64Array, mask: np.ndarray) -> StepResult:
        """Step the environments in the (n,) `mask`, which must include all that have ended."""
        if mask.all():
            obs, rewards, terminated, truncated, infos = self.env.step(actions)
        else:
            with _get_native_vector(self.env).mask_steps(~mask):
                obs, rewards, terminated, truncated, infos = self.env.step(actions)
            rewards = np.where(mask, rewards, 0.0)
            infos = mask_infos(infos, mask)
            for key, value in self._noop_info.items():
                infos[key][~mask] = value[~mask]
        self._update_noop_info(infos, mask)
        if self.autoreset_mode != AutoresetMode.SAME_STEP:
            self._ended = terminated | truncated
        return obs, rewards, terminated, truncated, infos

    def _update_noop_info(self, infos: Info, mask: np.ndarray) -> None:
        for key, value in make_noop_info(infos, self._noop_info).items():
            self._noop_info[key][mask] = value[mask]


def make_noop_info(info: Info, keys: Info | None = None) -> Info:
    """Return the numeric info of a step that simulates no frame. Only persistent state is kept.

    Args:
        info: A numeric info, or a batch of them.
        keys: If given, the result has only the keys of `info` that this dictionary has too.
    """
    noop_info = {}
    for key in info if keys is None else filter(info.__contains__, keys):
        value = info[key]
        is_one = key in _KEYS_WITH_NOOP_VALUE_ONE or key.startswith("_")
        if not isinstance(value, np.ndarray):
            noop_info[key] = type(value)(is_one)
        elif key in VARIABLES and VARIABLES[key].persistent:
            noop_info[key] = value.copy()
        else:
            noop_info[key] = np.full_like(value, is_one)
    return noop_info


def copy_observation(obs: Obs) -> Obs:
    """Return `obs` with a copy of each array."""
    return {key: value.copy() for key, value in obs.items()}


def list_wrappers(env: Any) -> list[Any]:
    """Return the wrappers of a single or vector environment, outermost first."""
    if isinstance(env, gym.Wrapper | VectorWrapper):
        return [env, *list_wrappers(env.env)]
    return []


def get_frame_indexes(env: VectorEnv) -> Int64Array:
    """Return (n,) the completed frames in each episode of a native vector, under any wrappers."""
    return _get_native_vector(env).get_frame_indexes()


def _get_native_vector(env: VectorEnv) -> SwiptGroupingVectorEnv:
    if not isinstance(env.unwrapped, SwiptGroupingVectorEnv):
        raise SwiptError(
            f"{type(env.unwrapped).__name__} cannot step a subset of its environments. Use the "
            "native one, from gym.make_vec, or wrap each single environment."
        )
    return env.unwrapped


def validate_nonnegative_array(
    name: str,
    value: Any,
    allowed_shapes: list[tuple[int, ...]],
    unit: str | None,
    maximum: float = np.inf,
) -> Float64Array:
    """Convert `value` to a new float64 array with finite elements in [0, `maximum`].

    Args:
        name: The parameter name for error messages.
        allowed_shapes: A leading -1 matches any positive length.
        unit: The unit of the result, as in `convert_to_array`.

    Raises:
        SwiptError: If the dtype, the shape, the size or an element is invalid.
    """
    array = convert_to_array(name, value, unit)
    if array.dtype.kind not in "iuf":
        raise SwiptError(f"{name} must be real numbers, got {truncate_text(repr(value), 80)}.")
    wildcard_shape = (-1, *array.shape[1:])
    if array.size == 0 or {array.shape, wildcard_shape}.isdisjoint(allowed_shapes):
        expected = " or ".join(map(str, allowed_shapes)).replace("-1", "frames")
        raise SwiptError(f"{name} must have shape {expected}, got {array.shape}.")
    limits.check_count(array.size, "entries", limits.MAX_WRAPPER_ENTRIES, name)
    in_range = np.isfinite(array) & (array >= 0) & (array <= maximum)
    if not in_range.all():
        raise SwiptError(
            f"{name} must be finite and in [0, {maximum:g}], got {array[~in_range][0]}."
        )
    return array.astype(np.float64)
