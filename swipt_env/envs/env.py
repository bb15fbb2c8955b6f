"""The Gymnasium environment, and what it shares with the vector environment and the wrappers."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np

from swipt_env.objectives import RewardFunction, select_reward_function
from swipt_env.scenarios.presets import ScenarioSource, load_scenario
from swipt_env.scenarios.schema import Scenario, get_scenario
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.simulation.outcome import Outcome
from swipt_env.simulation.simulator import Simulator
from swipt_env.solver.api import Allocation
from swipt_env.utils import limits
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.errors import (
    SwiptError,
    UnexpectedKeyword,
    make_unknown_name_error,
    warn_ignored_arguments,
)
from swipt_env.utils.types import Float32Array, Float64Array

if TYPE_CHECKING:
    from swipt_env.envs.rendering import Renderer

Obs = dict[str, Float32Array]
Info = dict[str, Any]
RESET_NEEDED_MESSAGE = "Call reset() before the first step(), and after an episode has ended."


def validate_bool(name: str, value: Any) -> bool:
    """Return the parameter `name` as a bool. Other types raise, because "false" is truthy."""
    if not isinstance(value, bool | np.bool_):
        raise SwiptError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


class ScenarioFields:
    """A mixin for environments and wrappers, with a read-only property for each scenario field.

    Gymnasium's `set_wrapper_attr` assigns to the first layer that has the name, so it raises too.
    A subclass that uses such a name for another purpose must declare it as a class attribute.
    """


def _make_field_property(name: str) -> property:
    def get_value(env: Any) -> Any:
        return getattr(get_scenario(env), name)

    def reject_change(env: Any, value: Any) -> None:
        with contextlib.suppress(AttributeError, SwiptError):  # a subclass may have no scenario yet
            if repr(value) == repr(get_value(env)):
                return
        raise _make_fixed_field_error(name)

    return property(get_value, reject_change, doc=f"The scenario's {name}.")


def _make_fixed_field_error(name: str) -> SwiptError:
    return SwiptError(
        f"Setting {name} cannot change the scenario, which is fixed once an environment is "
        f"made. Make a new one with {name}=..."
    )


for _name in Scenario.model_fields:
    setattr(ScenarioFields, _name, _make_field_property(_name))


def check_reset_options(options: Any, *supported: str) -> None:
    """Raise if `options` has a scenario field, and warn of others, which may be a wrapper's."""
    if options:
        names = options if hasattr(options, "keys") else [options]
        for name in filter(Scenario.model_fields.__contains__, map(str, names)):
            raise _make_fixed_field_error(name)
        advice = "Scenario fields such as initial_charge determine the initial state."
        warn_ignored_arguments(
            "reset", (f"the option {name!r}" for name in names if name not in supported), advice
        )


def make_simulator(
    source: ScenarioSource,
    fields: Mapping[str, Any],
    reward: str | RewardFunction | None,
    env_count: int = 1,
    thread_count: int = 1,
) -> Simulator:
    """Create the simulator for the arguments of an environment's constructor.

    Raises:
        UnexpectedKeyword: If a key of `fields` is not a scenario field.
        SwiptError: If the scenario is invalid, or `env_count` copies exceed the size limit.
    """
    for name in fields:
        if name not in Scenario.model_fields:
            error = make_unknown_name_error("scenario field", name, Scenario.model_fields)
            raise UnexpectedKeyword(f"{error} (unexpected keyword argument {name!r})")
    scenario = load_scenario(source, **fields)
    entry_count = env_count * math.prod(scenario.channel_shape)
    limits.check_count(
        entry_count, "channel entries per frame", limits.MAX_BATCH_ENTRIES, "num_envs"
    )
    reward_function = select_reward_function(reward, scenario.objective)
    return Simulator(compile_scenario(scenario), reward_function, env_count, thread_count)


class SimulatorAttributes(ScenarioFields):
    """The read-only attributes of a single or a vector environment."""

    _simulator: Simulator

    @property
    def scenario(self) -> Scenario:
        """The immutable system parameters."""
        return self._simulator.scenario

    @property
    def reward_function(self) -> RewardFunction:
        """The function of an `Outcome` that the `reward` argument selected."""
        return self._simulator.reward_function

    reward = reward_function  # so that assigning the constructor's keyword raises


class SimulatedEnv(SimulatorAttributes, gym.Env[Obs, Any]):
    """Environment `_index` of a simulator: its generator, last allocation and rendering."""

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012
    _index = 0
    _renderer: Renderer | None = None

    @gym.Env.np_random.setter  # type: ignore[attr-defined]
    def np_random(self, rng: np.random.Generator) -> None:
        if not isinstance(rng, np.random.Generator):
            raise SwiptError(f"np_random must be a numpy.random.Generator, got {rng!r}.")
        self._np_random = rng
        self._np_random_seed = -1  # Gymnasium's value for an unknown seed
        if hasattr(self, "_simulator"):  # a subclass may assign before it calls `__init__`
            self._simulator.reseed(self._index, rng)

    @property
    def allocation(self) -> Allocation | None:
        """The last frame's allocation on the estimated CSI, in slot order; None after a reset.

        Theorem 1 is solved again on each access, so that `step` need not keep its precoders.
        """
        return self._simulator.compute_last_allocation(self._index)

    @property
    def scheduled_energy(self) -> Float64Array:
        """(K,) a copy of the energy that `add_energy` has scheduled for the next `step`."""
        return self._simulator.state.users["added_energy"][self._index].copy()

    def add_energy(self, energy: Any) -> None:
        """Schedule battery energy for the next `step`. Repeated calls accumulate.

        That step adds it after decoding and harvesting, and clips each battery to [0, capacity].
        `reset` discards it, and a `Planner` does not account for it.

        Args:
            energy: (K,) in the scenario's unit of energy. A negative value drains a battery.

        Raises:
            SwiptError: If `energy` has another shape, or is not finite and real.
        """
        scheduled = self._simulator.state.users["added_energy"][self._index]
        amounts = convert_to_array("energy", energy, "J" if self.scenario.uses_watts else None)
        if amounts.shape != scheduled.shape or amounts.dtype.kind not in "iuf":
            raise SwiptError(
                f"energy must be real numbers of shape {scheduled.shape}, got {energy!r}."
            )
        total = scheduled + amounts
        if not np.isfinite(total).all():
            raise SwiptError(f"energy must be finite, got {amounts}.")
        scheduled[:] = total

    def render(self) -> Any:
        """Render the last frame. Return (height, width, 3) uint8, or None in the other modes."""
        if self.render_mode is None:
            return None
        if not self._simulator.is_started:
            raise gym.error.ResetNeeded("Call reset() before render().")
        on_screen = self.render_mode == "human"
        if self._renderer is None or self._renderer.on_screen != on_screen:
            from swipt_env.envs.rendering import Renderer

            self._renderer = Renderer(self.scenario, on_screen, self.metadata["render_fps"])
        return self._renderer.draw(self._simulator, self._index)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_renderer": None}


class FrameRecord(NamedTuple):
    """The data of one simulated frame, for `SwiptGroupingEnv.frame_callback`.

    Attributes:
        frame_index: Counts from 0 in each episode.
        outcome: The frame's results.
        charge: (K,) each battery's energy divided by its capacity, after the frame.
        added_energy: Whether `add_energy` scheduled a nonzero amount for the frame.
        harvest_targets: (K,) each harvester's target power before relaxation; 0 for other users.
        transmit_power: Tr S, without the circuits' power; 0 in an outage.
    """

    frame_index: int
    outcome: Outcome
    charge: np.ndarray
    added_energy: bool
    harvest_targets: np.ndarray
    transmit_power: float


class SwiptGroupingEnv(SimulatedEnv):
    """Each frame, choose which of K users receive data and which harvest energy.

    `step` solves the optimal precoders for that grouping and updates the batteries.

    Action: `MultiDiscrete([K + 1] * (U + M))`, U data slots and then M harvesting slots. A slot
    holds a user index, or K if it is empty. A repeated user keeps its first slot, and users without
    a slot are idle. Where the scenario lists several values, indexes follow: M into
    `target_levels`, U into `split_levels`, and one into `power_levels`. `on_infeasible` selects
    whether infeasible harvest targets cause an outage or are relaxed.

    Observation: a `Dict` of float32 vectors. `Observation.decode` gives physical units.

    ==============  =============  ================================================================
    Key             Length         Value
    ==============  =============  ================================================================
    channel         2 K n_rx n_tx  Interleaved real and imaginary parts / the typical magnitude (a
                                   power of two; 1 by default). Zero for antennas that a user lacks
    charge          K              Battery energy / capacity
    capacity        K              Capacity / the maximum of `capacity_range`
    average_rate    K              log10(bit/s/Hz) / 6, so the minimum is -1
    harvest_target  K              Target / the largest target, rounded up to a power of two. With
                                   `target_levels`, the target at level 1 / a typical target
    progress        1              Elapsed frames / `n_frames`
    queue           K              With traffic. Queued bits / the largest packet size, rounded up
                                   to a power of two
    due             K              With a `deadline`. The queued bits that expire after this frame
    time_left       K              With a `deadline`. Time until the oldest packet expires / the
                                   longest deadline
    rate_sum        K              With the fair objective and a finite episode. Cumulative rate /
                                   `n_frames`
    ==============  =============  ================================================================

    Reward: that of the objective, by default the sum rate in bit/s/Hz, unless `reward` is set.
    `Outcome` describes the keys of `info`.

    Start: capacities are drawn, batteries are at `initial_charge`, and average rates are 1.

    End: terminated after `n_frames`. With `n_frames=None`, only `max_episode_steps` ends it.

    Args:
        scenario: A name, a .toml or .json file, or a `Scenario`. Or a dictionary of all these
            keywords, as RLlib passes them.
        reward: None for the objective's; "sum_rate", "weighted_sum_rate", "proportional_fair", or
            a function of an `Outcome`. Each episode uses a separate copy of a callable object.
        render_mode: None, "rgb_array" or "human".
        numeric_info: Encode `info["status"]` as an integer: 0 optimal, 1 relaxed, 2 infeasible or
            3 unconverged. Every step then has the same keys, under `SequentialPicks` too.
        **fields: Any field of `Scenario`. Each is then a read-only attribute.

    Attributes:
        frame_callback: If set, called with a `FrameRecord` after each frame, beneath all wrappers.
        seed_offset: Added to each seed that `reset` receives.
    """

    frame_callback: Callable[[FrameRecord], None] | None = None
    seed_offset = 0

    def __init__(
        self,
        scenario: ScenarioSource | Mapping[str, Any] = "paper",
        reward: str | RewardFunction | None = None,
        render_mode: str | None = None,
        *,
        numeric_info: bool = False,
        **fields: Any,
    ) -> None:
        if isinstance(scenario, Mapping):
            defaults = {"reward": reward, "render_mode": render_mode, "numeric_info": numeric_info}
            keywords: dict[str, Any] = {**defaults, **scenario, **fields}
            SwiptGroupingEnv.__init__(self, **keywords)
            return
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise make_unknown_name_error("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.numeric_info = validate_bool("numeric_info", numeric_info)
        self._simulator = make_simulator(scenario, fields, reward)
        self.action_space = self._simulator.compiled.action_spec.make_space()
        self.observation_space = self._simulator.compiled.observation_spec.make_space()
        self._frame_index: int | None = None

    @property
    def info_keys(self) -> set[str]:
        """The keys of `info` beneath all wrappers. Available after the first `reset`."""
        return set(self._simulator.get_info(0))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Obs, Info]:
        """Start an episode. `options` is unused, and must not contain a scenario field."""
        check_reset_options(options)
        if isinstance(seed, int | np.integer) and seed >= 0:  # Gymnasium rejects any other seed
            seed = int(seed) + self.seed_offset
        super().reset(seed=seed)
        self._simulator.reset(0, self.np_random)
        self._simulator.observe()
        self._frame_index = 0
        return self._render_and_observe(), self._simulator.get_info(0, self.numeric_info)

    def step(self, action: Any) -> tuple[Obs, float, bool, bool, Info]:
        """Simulate one frame. An invalid action raises `SwiptError` and changes nothing."""
        simulator = self._simulator
        scenario = simulator.scenario
        if self._frame_index is None or self._frame_index == scenario.n_frames:
            raise gym.error.ResetNeeded(RESET_NEEDED_MESSAGE)
        simulator.compute_step(simulator.compiled.action_spec.validate(action)[None])
        info = simulator.get_info(0, self.numeric_info)
        reward = simulator.compute_reward(0)
        previous_users = simulator.state.users
        simulator.commit()
        if self.frame_callback is not None:
            self.frame_callback(
                FrameRecord(
                    self._frame_index,
                    simulator.get_outcome(0),
                    simulator.state.users["charge"][0].copy(),
                    bool(np.count_nonzero(previous_users["added_energy"])),
                    simulator.get_last_targets(0),
                    simulator.state.frames["transmit_power"].item(),
                )
            )
        self._frame_index += 1
        return (
            self._render_and_observe(),
            reward,
            self._frame_index == scenario.n_frames,
            False,
            info,
        )

    def _render_and_observe(self) -> Obs:
        if self.render_mode == "human":
            self.render()
        return self._simulator.get_observation(0)
