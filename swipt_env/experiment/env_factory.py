"""Environment sources: a scenario, or a user's function that creates a wrapped environment."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from swipt_env.channels.traces.trace import Replay
from swipt_env.envs.env import SwiptGroupingEnv
from swipt_env.scenarios.presets import ScenarioSource, load_scenario
from swipt_env.scenarios.schema import Scenario, get_scenario
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.simulation.grouping import Grouping
from swipt_env.suites.suite_2 import TASKS, make_task
from swipt_env.utils.digest import compute_digest, strip_addresses
from swipt_env.utils.errors import (
    SwiptError,
    format_exception,
    truncate_text,
    validate_finite_number,
)
from swipt_env.utils.imports import ImportSpec
from swipt_env.wrappers.base import list_wrappers

# No benchmark or training episode uses it, and NumPy's RandomState accepts it and its successor.
_TRIAL_SEED = 2**32 - 2


class EnvFactory:
    """A validated function that creates a SwiptGrouping-v0 environment, with or without wrappers.

    The constructor validates it by creating two environments, and simulating one idle frame.

    Args:
        name: The scenario's name in results and error messages.
        function: Called as `function(**fields)` for each environment.
        fields: Keyword arguments. The function must pass those that are scenario fields on.

    Attributes:
        scenario: The scenario of its environments.
        observation_space: Their observation space, which may have extra keys.
        metrics: The names of the scalars in the first step's `info["metrics"]`.
        max_episode_steps: The limit of their `TimeLimit` wrapper, or None.
        digest: The digest of `function` and `fields`, before any episode has run.
    """

    def __init__(self, name: str, function: Callable[..., Any], fields: Mapping[str, Any]) -> None:
        self.name = name
        self.function = function
        self.fields = dict(fields)
        self.digest = compute_digest([function, sorted(self.fields.items())])
        self.max_episode_steps: int | None = None
        self._wrapper_names: list[str] = []
        with self.create_env() as env, self.create_env() as second_env:
            self.scenario: Scenario = get_scenario(env)
            self.observation_space: Any = env.observation_space
            self._wrapper_names = [type(wrapper).__name__ for wrapper in list_wrappers(env)]
            if env.has_wrapper_attr("_max_episode_steps"):
                self.max_episode_steps = env.get_wrapper_attr("_max_episode_steps")
            if env.unwrapped is second_env.unwrapped:
                self.reject("it must create a new environment in each call.")
            self._check_scenario(get_scenario(second_env), "two calls gave different values of {}.")
            passed = {key: fields[key] for key in fields if key in Scenario.model_fields}
            expected = self.scenario.replace(**passed)
            self._check_scenario(expected, "it does not pass {} on to gym.make.")
            self._check_spaces(env)
            validated_env = ValidatedEnv(env, self)
            self._check_observation(validated_env.reset(seed=_TRIAL_SEED)[0])
            obs, *_, info = validated_env.step(Grouping().to_action(self.scenario))
            self._check_observation(obs)
            metrics = info.get("metrics", {})
            self.metrics = [key for key in metrics if not np.ndim(metrics[key])]

    def create_env(self) -> gym.Env:
        """Return a new environment, without `ValidatedEnv`."""
        with _annotate_exceptions(self.name):
            env = self.function(**self.fields)
        if not isinstance(env, gym.Env) or not isinstance(env.unwrapped, SwiptGroupingEnv):
            self.reject(
                "it must return one SwiptGrouping-v0 environment, wrapped or not, but gave "
                f"{truncate_text(repr(env), 100)}."
            )
        return env

    def to_dict(self) -> dict[str, Any]:
        """Return the description that settings and checkpoints store. It cannot be loaded."""
        name = self.name if self.name in TASKS else getattr(self.function, "__name__", "custom")
        fields = {
            key: truncate_text(strip_addresses(repr(value)), 200)
            for key, value in self.fields.items()
        }
        return {"name": name, "fields": fields, "digest": self.digest}

    def check_seed(self, seed: int) -> None:
        """Raise a `SwiptError` unless `seed` determines the channels. A wrapper may map it."""
        states = []
        for trial_seed in (seed, seed, seed + 1):
            with self.create_env() as env, _annotate_exceptions(self.name):
                env.reset(seed=trial_seed)
                states.append(env.unwrapped.np_random.bit_generator.state)
        if states[0] != states[1] or states[0] == states[2]:
            self.reject(
                f"reset(seed={seed}) does not decide the episode, so policies cannot be compared "
                "on it. Each wrapper must pass the seed on, in self.env.reset(seed=seed)."
            )

    def _check_scenario(self, expected: Scenario, message_template: str) -> None:
        actual_fields = self.scenario.to_dict()
        names = [name for name, value in expected.to_dict().items() if value != actual_fields[name]]
        if names:
            self.reject(message_template.format(", ".join(names)))

    def _check_spaces(self, env: gym.Env) -> None:
        compiled = compile_scenario(self.scenario)
        if env.action_space != compiled.action_spec.make_space():
            self.reject(
                f"it changes the action space to {env.action_space}. An action encoding belongs "
                "with the policy: apply that wrapper in the policy's factory."
            )
        spaces = getattr(env.observation_space, "spaces", None)
        base_space: Any = compiled.observation_spec.make_space()
        for key, box in base_space.items():
            if not isinstance(spaces, dict) or key not in spaces or spaces[key].shape != box.shape:
                self.reject(
                    f"its observation must stay a dictionary, with {key!r} of shape {box.shape}."
                )

    def _check_observation(self, obs: Any) -> None:
        expected = {key: space.shape for key, space in self.observation_space.items()}
        actual = {key: np.shape(obs[key]) for key in obs} if isinstance(obs, Mapping) else {}
        for key in expected | actual:
            if key not in actual or expected.get(key, "missing") not in (actual[key], None):
                self.reject(
                    f"its observation has {key!r} as {actual.get(key, 'missing')}, but its "
                    f"observation_space has it as {expected.get(key, 'missing')}."
                )

    def reject(self, cause: str) -> NoReturn:
        """Raise a `SwiptError` with `cause`, and the names of the scenario and its wrappers."""
        if self._wrapper_names:
            cause += f" Its wrappers are {', '.join(self._wrapper_names)}."
        raise SwiptError(f"Scenario {self.name!r}: {cause}")


class ValidatedEnv(gym.Wrapper):
    """Rejects what would give a wrong score: a dropped seed, a missing info key, or a NaN."""

    def __init__(self, env: gym.Env, factory: EnvFactory) -> None:
        super().__init__(env)
        self._factory = factory
        self._base_env: Any = env.unwrapped

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        with _annotate_exceptions(self._factory.name):
            result = self.env.reset(seed=seed, options=options)
        if seed is not None and self._base_env.np_random_seed != seed:
            self._factory.check_seed(seed)
        return result

    def step(self, action: Any) -> Any:
        with _annotate_exceptions(self._factory.name):
            obs, reward, terminated, truncated, info = self.env.step(action)
            missing_keys = self._base_env.info_keys - info.keys()
            metrics = dict(info.get("metrics", {}))
        if missing_keys:
            self._factory.reject(f"its info has lost the key {min(missing_keys)!r}.")
        prefix = f"Scenario {self._factory.name!r}: "
        for key, value in metrics.items():
            is_per_user = np.shape(value) == (self._factory.scenario.n_users,)
            for number in value if is_per_user else [value]:
                validate_finite_number(f"{prefix}info['metrics'][{key!r}]", number)
        reward = validate_finite_number(f"{prefix}the reward", reward)
        return obs, reward, terminated, truncated, info


EnvSource = Scenario | EnvFactory
EnvSourceLike = ScenarioSource | EnvFactory | Callable[..., gym.Env]


def load_env_source(source: EnvSourceLike, /, **fields: Any) -> EnvSource:
    """Resolve a user's description of an environment.

    Args:
        source: A function, "module:function" or "suite-2/NAME", which give an `EnvFactory`, or
            any source of `load_scenario`. An `EnvFactory` is returned unchanged.
        **fields: Scenario fields to override, or the function's keyword arguments.
    """
    if isinstance(source, EnvFactory):
        return source
    if isinstance(source, str) and source.startswith("suite-2/"):
        return EnvFactory(source, functools.partial(make_task, source), fields)
    import_spec = ImportSpec.parse(source)
    if import_spec:
        with _annotate_exceptions(str(source)):
            function = import_spec.load("scenario")
        return EnvFactory(str(source), function, fields)
    if callable(source):
        return EnvFactory(getattr(source, "__name__", "custom"), source, fields)
    if isinstance(source, gym.Env):
        raise SwiptError("scenario: pass a function that creates this environment.")
    return load_scenario(source, **fields)


def make_source_env(source: EnvSource) -> gym.Env:
    """Create an environment. That of an `EnvFactory` validates each step."""
    if isinstance(source, Scenario):
        return SwiptGroupingEnv(source)
    return ValidatedEnv(source.create_env(), source)


def has_user_code(source: EnvSource) -> bool:
    """Return whether the user supplied its environment function, channel model or precoder."""
    if isinstance(source, EnvFactory) and (
        source.name not in TASKS or any(map(callable, source.fields.values()))
    ):
        return True
    scenario = get_scenario(source)
    return not isinstance(scenario.channel, str | Replay) or callable(scenario.precoder)


@contextlib.contextmanager
def _annotate_exceptions(name: str) -> Iterator[None]:
    try:
        yield
    except SwiptError:
        raise
    except SystemExit as error:  # would end the run without a message, perhaps with status 0
        raise SwiptError(f"Scenario {name!r} raised {format_exception(error)}") from error
    except Exception as error:
        error.add_note(f"Raised by the scenario {name!r}.")
        raise
