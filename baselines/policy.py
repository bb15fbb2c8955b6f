"""`Policy`, the base class of every scheduler, and two policies without a scheduling rule."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from swipt_env import Grouping, Observation, Scenario, SwiptError
from swipt_env.simulation.action import ActionParameter
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.utils.types import Int64Array


class Policy:
    """A callable that maps an observation to an action. Subclasses implement `decide`.

    It calls `reset` when it receives the first observation of a new episode. For a batch of
    observations it returns a batch of actions, using one copy of itself for each environment.

    Args:
        env: An environment or a `Scenario`.

    Attributes:
        scenario: The scenario's constants. A policy may use only these and the observation.
        compiled: The `CompiledScenario`, which has the action and observation specs.
        rng: The generator for all randomness, seeded by `reset(seed=)`.
    """

    _last_channel: Any = None  # of the latest observation since `reset`

    def __init__(self, env: Any) -> None:
        self.compiled = compile_scenario(env)
        self.scenario: Scenario = self.compiled.scenario
        self.rng = np.random.default_rng()
        self._env_policies: list[Policy] = []

    def decide(self, state: Observation) -> Grouping:
        """Return the data users and harvesters for the decoded observation `state`."""
        raise NotImplementedError(f"{type(self).__name__} must define decide(state).")

    def reset(self, seed: int | None = None) -> None:
        """Clear the episode's state, and reseed `rng` unless `seed` is None."""
        self._env_policies = []
        self._last_channel = None
        if seed is not None:
            # The second entry separates this stream from the environment's for the same seed.
            self.rng = np.random.default_rng([seed, 1])

    def __call__(self, obs: Mapping[str, Any]) -> Int64Array:
        """Return the (entries,) action for `obs`, or (n, entries) actions for a batch of n."""
        state = self.compiled.observation_spec.decode(obs)
        if state.charge.ndim > 1:
            return self.predict(obs)[0]
        # Progress is always 0 in a continuing task, but only the first frame has averages of 1.
        is_first = state.progress == 0 and (state.average_rate == 1).all()
        if is_first and self._last_channel is not None and self._last_channel is not obs["channel"]:
            self.reset()
        self._last_channel = obs["channel"]
        grouping = self.decide(state)
        if not isinstance(grouping, Grouping):
            raise SwiptError(
                f"{type(self).__name__}.decide must return a Grouping, got {grouping!r}."
            )
        return grouping.to_action(self.scenario)

    def predict(
        self,
        observation: Mapping[str, Any],
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Int64Array, Any]:
        """Return the action and `state`, as a Stable-Baselines3 model does.

        Args:
            observation: One observation, or a batch of n.
            state: Returned unchanged.
            episode_start: A boolean or (n,) booleans. Where true, the policy is reset first.
            deterministic: Ignored.
        """
        progress = observation.get("progress") if isinstance(observation, Mapping) else None
        if progress is None or np.ndim(progress) <= 1:
            if np.any(episode_start):
                self.reset()
            return self(observation), state
        env_count = len(progress)
        if len(self._env_policies) != env_count:
            self._env_policies = []  # so that they are not copied too
            self._env_policies = [copy.deepcopy(self) for _ in range(env_count)]
            for policy, rng in zip(self._env_policies, self.rng.spawn(env_count), strict=True):
                policy.rng = rng
        starts = np.broadcast_to(episode_start, env_count)
        actions = [
            policy.predict(index_batch(observation, index), None, starts[index])[0]
            for index, policy in enumerate(self._env_policies)
        ]
        return np.array(actions), state


class UniformPolicy(Policy):
    """`uniform`: samples uniformly from the action space, so some slots stay empty."""

    def decide(self, state: Observation) -> Grouping:
        return Grouping.from_action(self._sample_action(), self.scenario)

    def __call__(self, obs: Mapping[str, Any]) -> Int64Array:
        # A `Grouping` would remove repeated users, so its action would not be uniform.
        return self.predict(obs)[0] if np.ndim(obs["progress"]) > 1 else self._sample_action()

    def _sample_action(self) -> Int64Array:
        return self.rng.integers(self.compiled.action_spec.nvec)


class FixedParameterPolicy(Policy):
    """Runs another policy with constant values of action parameters, such as split and power.

    Args:
        env: An environment or a `Scenario`.
        factory: Creates the inner policy for a scenario that lists only the fixed values.
        indexes: For each fixed parameter, the index of its value.
    """

    def __init__(
        self, env: Any, factory: Callable[[Scenario], Policy], indexes: dict[ActionParameter, int]
    ) -> None:
        super().__init__(env)
        self._indexes = indexes
        fields = {parameter.field: parameter.values[index] for parameter, index in indexes.items()}
        self.inner = factory(self.scenario.replace(**fields))

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.inner.reset(seed)

    def decide(self, state: Observation) -> Grouping:
        self.inner.rng = self.rng  # `predict` assigns a generator to each copy of this policy
        grouping = self.inner.decide(state)
        changes: dict[str, Any] = {
            parameter.attribute: index
            if parameter.scope == "frame"
            else [index] * len(getattr(grouping, parameter.scope))
            for parameter, index in self._indexes.items()
        }
        return dataclasses.replace(grouping, **changes)


def index_batch(batch: Mapping[str, Any], index: Any) -> dict[str, Any]:
    """Return the observation of environment `index` from a batch of observations."""
    return {key: values[index] for key, values in batch.items()}


def compute_channel_gains(state: Observation) -> np.ndarray:
    """Return the (K,) squared Frobenius norms of the users' channels."""
    return np.sum(np.abs(state.channel) ** 2, axis=(1, 2))


def validate_fraction(name: str, value: Any) -> float:
    """Return the option `name` as a float, or raise `SwiptError` unless it is in [0, 1]."""
    if not isinstance(value, int | float | np.number) or not 0 <= value <= 1:
        raise SwiptError(f"{name} must be a number in [0, 1], got {value!r}.")
    return float(value)
