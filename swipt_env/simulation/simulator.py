"""`Simulator`: the episodes of n environments. Every environment class is built on it."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from swipt_env.jit.threads import ThreadRunner
from swipt_env.objectives import NAMED_REWARDS, RewardFunction, get_objective_reward
from swipt_env.physics.traffic import ArrivalProcess
from swipt_env.simulation.batch import StepInputs, step_batch
from swipt_env.simulation.channel_factory import ChannelSampler, has_positions
from swipt_env.simulation.compiled_scenario import CompiledScenario
from swipt_env.simulation.external_precoder import run_external_precoder
from swipt_env.simulation.grouping import HARVESTING, IDLE, INFORMATION
from swipt_env.simulation.outcome import Outcome
from swipt_env.simulation.state import FRAME, USER, State, has_traffic
from swipt_env.simulation.step import step_frame
from swipt_env.solver.api import Allocation, ConvergenceWarning, make_allocation
from swipt_env.solver.problem import OPTIMAL
from swipt_env.utils.copying import WritableArraysMixin, copy_callable
from swipt_env.utils.errors import validate_finite_number
from swipt_env.utils.types import Complex128Array, Float32Array, Float64Array, Int64Array

SKIP_STEP = -1  # as an action's first entry: this environment skips the step
# Of the fields of `StepOutputs`.
_OUTPUT_DTYPES = tuple(map(np.dtype, (np.float32, np.float32, np.float32, np.float64)))


class Simulator(WritableArraysMixin):
    """Steps n environments. `compute_step` computes a frame, and `commit` applies it.

    An exception between the two leaves the state unchanged. `get_observation`, `get_info` and
    `get_outcome` describe the last `compute_step` or `observe`. Each takes an environment's index,
    or None for the whole batch.

    Args:
        compiled: The scenario.
        reward: The reward function. Each episode uses a copy.
        env_count: n.
        thread_count: The maximum number of threads.

    Attributes:
        state: The state after the last `commit` or `reset`.
        is_started: Whether `observe` has been called.
    """

    def __init__(
        self,
        compiled: CompiledScenario,
        reward: RewardFunction,
        env_count: int,
        thread_count: int = 1,
    ) -> None:
        self.compiled = compiled
        self.scenario = scenario = compiled.scenario
        self.reward_function = reward
        # Waking a thread takes about as long as one solve.
        self.threads = ThreadRunner(min(thread_count, env_count // 2))
        self.is_started = False
        user_shape = env_count, scenario.n_users
        self._last, self.state, self._next = (
            State(np.zeros(user_shape, USER), np.zeros(env_count, FRAME)) for _ in range(3)
        )
        # Channels are drawn in blocks, which is faster. The ring buffers hold two blocks, so that
        # the next frame is drawn before the current one is stepped.
        self._block_length = min(max(2**14 // math.prod(scenario.channel_shape), 1), 32)
        self._ring_length = ring_length = 2 * self._block_length
        channels = np.zeros((env_count, ring_length, *scenario.channel_shape), np.complex64)
        history_length = 0  # the number of past frames whose arrivals can still be queued
        if scenario.deadline is not None:
            max_deadline_frames = scenario.deadline_frames.max()
            history_length = int(min(max_deadline_frames, scenario.n_frames or math.inf)) + 2
        spec = compiled.observation_spec
        self._inputs = StepInputs(
            compiled.constants,
            channels,
            channels.copy() if compiled.constants["has_imperfect_csi"][0] else channels,
            np.zeros((env_count, ring_length * has_traffic(scenario), scenario.n_users)),
            np.zeros((*user_shape, history_length)),
            spec.channel_scale,
            spec.scaling,
            compiled.info_builder.columns,
        )
        self._positions: Any = (
            np.zeros(channels.shape[:3], complex) if has_positions(scenario) else None
        )
        # Each episode's channel sampler and arrival process, and its copies of custom callables.
        self._processes: dict[int, tuple[ChannelSampler, Any]] = {}
        self._precoders: list[Any] = [None] * env_count
        self._reward_functions = self._precoders.copy()
        self._pending_generators: dict[int, np.random.Generator] = {}
        self._drawn_frame_counts = np.zeros(env_count, np.int64)
        self._buffered_frame_count = 0  # the steps until any environment needs a new block
        self._output_shapes = (
            (env_count, spec.boxes["channel"][2]),
            (len(spec.names), *user_shape),
            (env_count, 1),
            (len(self._inputs.reported_columns), *user_shape),
        )
        self._observed_names = spec.names
        self._observation_keys: dict[str, Any] = dict.fromkeys(spec.boxes)  # in the space's order
        self._counters = np.zeros(2, np.int64)  # for `step_batch`

    def reset(self, env_index: int, rng: np.random.Generator) -> None:
        """Start an episode. It draws one seed from `rng`, whatever the episode's length."""
        scenario = self.scenario
        channel_seed, capacity_seed, traffic_seed = _draw_seed(rng).spawn(3)
        sampler = ChannelSampler(scenario, channel_seed)
        arrivals = None
        if has_traffic(scenario):
            arrivals = ArrivalProcess(
                np.random.default_rng(traffic_seed),
                scenario.frame_duration / scenario.per_user("packet_interval"),
                scenario.traffic == "periodic",
            )
        self._draw_block(env_index, 0, sampler, arrivals)
        self._processes[env_index] = sampler, arrivals
        self._pending_generators.pop(env_index, None)
        self._precoders[env_index] = copy_callable(scenario.precoder)
        self._reward_functions[env_index] = copy_callable(self.reward_function)
        self._buffered_frame_count = 0
        users = self.state.users[env_index]
        users[:] = self.compiled.initial_users
        users["capacity"] = np.random.default_rng(capacity_seed).uniform(
            *scenario.capacity_range, len(users)
        )
        users["battery"] = scenario.initial_charge * users["capacity"]
        users["charge"] = users["battery"] / users["capacity"]
        self.state.frames[env_index] = 0
        frame = self.state.frames[env_index]
        frame["status"] = OPTIMAL
        frame["target_scale"] = 1.0
        frame["cost"] = np.sum(users["battery"] == 0)

    def reseed(self, env_index: int, rng: np.random.Generator) -> None:
        """Draw the rest of the episode from `rng`. The current frame's channels are kept.

        `rng` is first used by the next step, so a `reset` before then sees it unchanged.
        """
        if env_index in self._processes:
            self._pending_generators[env_index] = rng
            self._buffered_frame_count = 0

    def observe(self) -> None:
        """Compute the outputs for the current state."""
        self._run_kernel(None, None)
        self.is_started = True

    def compute_step(self, actions: Int64Array) -> None:
        """Compute the next state and the outputs for a result of `ActionSpec.validate` (n, ...)."""
        if self._buffered_frame_count <= 0:
            for env_index in sorted(self._pending_generators):
                self._redraw_buffers(env_index, self._pending_generators.pop(env_index))
            next_frames = self.state.frames["frame_index"] + 1
            exhausted_envs = np.flatnonzero(next_frames >= self._drawn_frame_counts)
            self.threads.run(self._draw_next_blocks, iter(exhausted_envs.tolist()))
            self._buffered_frame_count = int((self._drawn_frame_counts - next_frames).min())
        precoder_output = None
        if self.scenario.precoder != "optimal":
            precoder_output = run_external_precoder(
                self.compiled,
                self._precoders,
                self._inputs.estimated_channels,
                self.state.frames["frame_index"].copy(),
                self.state.users,
                actions,
            )
        self._run_kernel(actions, precoder_output)
        # The precoder's output is kept, since a custom precoder need not be deterministic.
        self._next_decisions = actions, precoder_output
        if self._counters[1]:
            warnings.warn(
                "A solve did not converge; its frame is an outage.", ConvergenceWarning, 3
            )

    def commit(self) -> None:
        """Make the result of the last `compute_step` the current state."""
        self._last, self.state, self._next = self.state, self._next, self._last
        self._last_decisions = self._next_decisions
        self._buffered_frame_count -= 1

    def get_observation(self, env_index: int | None) -> dict[str, Float32Array]:
        """Return the observation, as views of arrays that the simulator never modifies."""
        channel, observed, progress, _ = self._outputs
        if env_index is not None:
            channel = channel[env_index]
            observed = observed[:, env_index]
            progress = progress[env_index]
        obs = self._observation_keys.copy()
        obs.update(zip(self._observed_names, observed), channel=channel, progress=progress)  # noqa: B905
        return obs

    def get_info(self, env_index: int | None, numeric: bool = False) -> dict[str, Any]:
        """Return `info`, as views of such arrays. With `numeric`, the status is an integer."""
        return self.compiled.info_builder.make_info(
            self._outputs[-1], self._frames, env_index, numeric
        )

    def get_outcome(self, env_index: int | None) -> Outcome:
        """Return the `Outcome`, with copies of the arrays."""
        return self.compiled.info_builder.make_outcome(self._outputs[-1], self._frames, env_index)

    def compute_rewards(self, skipped: np.ndarray) -> Float64Array:
        """Return (n,) rewards. A custom function is not called for the (n,) mask `skipped`."""
        if self.reward_function is get_objective_reward:  # without the cost of an `Outcome`
            return self._frames["reward"].copy()
        rewards = np.zeros(len(skipped))
        indexes = np.flatnonzero(~skipped)
        if self.reward_function in NAMED_REWARDS.values():  # these accept a batch
            with np.errstate(invalid="ignore"):  # a skipped environment has no weights
                rewards[indexes] = self.reward_function(self.get_outcome(None))[indexes]
        else:
            rewards[indexes] = [*map(self.compute_reward, indexes.tolist())]
        return rewards

    def compute_reward(self, env_index: int) -> float:
        """Return the reward of one environment."""
        if self.reward_function is get_objective_reward:
            return self._frames["reward"].item(env_index)
        reward = self._reward_functions[env_index](self.get_outcome(env_index))
        return validate_finite_number("The reward function's result", reward)

    def compute_last_allocation(self, env_index: int) -> Allocation | None:
        """Solve the last committed frame again on its CSI. Return None if it was skipped."""
        if not self.state.frames["frame_index"][env_index]:
            return None
        actions, precoder_output = self._last_decisions
        if actions[env_index, 0] == SKIP_STEP:
            return None
        frame = self._last.frames[env_index].copy()
        users = self._last.users[env_index].copy()
        users["roles"] = IDLE
        ring_index = frame["frame_index"] % self._ring_length
        channels = self._inputs.estimated_channels[env_index, ring_index].astype(complex)
        constants = self._inputs.constants[0]
        result = step_frame(
            constants,
            channels,
            channels[:0],
            actions[env_index],
            precoder_output,
            env_index,
            users,
            frame,
        )
        data_count = users["roles"].tolist().count(INFORMATION)
        return make_allocation(*result, data_count, self.scenario.noise_power)

    def get_last_targets(self, env_index: int) -> Float64Array:
        """Return (K,) each harvester's target power in the last `commit`; 0 for other users."""
        users = self.state.users[env_index]
        targets = users["level"] * self._last.users[env_index]["harvest_target"]
        return np.where(users["roles"] == HARVESTING, targets, 0)

    def get_last_positions(self, env_index: int) -> Complex128Array:
        """Return (K,) the positions x + iy in the last frame. Requires `has_positions`."""
        frame_index = max(self.state.frames["frame_index"][env_index] - 1, 0)
        return self._positions[env_index, frame_index % self._ring_length].copy()

    def _run_kernel(self, actions: Int64Array | None, precoder_output: Any) -> None:
        self._outputs: Any = (*map(np.empty, self._output_shapes, _OUTPUT_DTYPES),)  # noqa: B912
        self._frames = self._next.frames
        self._counters.fill(0)
        self.threads.run(
            step_batch.call_unchecked,  # type: ignore[attr-defined]
            self._inputs,
            self.state,
            self._next,
            self._outputs,
            actions,
            precoder_output,
            self._counters,
        )

    def _redraw_buffers(self, env_index: int, rng: np.random.Generator) -> None:
        sampler, arrivals = self._processes[env_index]
        # The current frame's channels have been observed, but its arrivals have not.
        frame_indexes = np.arange(
            self.state.frames["frame_index"][env_index], self._drawn_frame_counts[env_index]
        )
        sampler.reseed(_draw_seed(rng), len(frame_indexes) - 1)
        if len(frame_indexes) > 1:
            self._draw_channels(env_index, sampler, frame_indexes[1], len(frame_indexes) - 1)
        if self.scenario.traffic == "poisson":
            arrivals.rng = np.random.default_rng(_draw_seed(rng))
            self._inputs.arrivals[env_index, frame_indexes % self._ring_length] = arrivals.draw(
                len(frame_indexes)
            )

    def _draw_next_blocks(self, env_indexes: Iterator[int]) -> None:
        for env_index in env_indexes:
            self._draw_block(
                env_index, self._drawn_frame_counts[env_index], *self._processes[env_index]
            )

    def _draw_block(
        self, env_index: int, first_frame: int, sampler: ChannelSampler, arrivals: Any
    ) -> None:
        rows = self._draw_channels(env_index, sampler, first_frame, self._block_length)
        if arrivals is not None:
            self._inputs.arrivals[rows] = arrivals.draw(self._block_length)
        self._drawn_frame_counts[env_index] = first_frame + self._block_length

    def _draw_channels(
        self, env_index: int, sampler: ChannelSampler, first_frame: int, frame_count: int
    ) -> Any:
        """Draw channels into the ring buffers, and return the index of the written rows."""
        true_channels, estimated_channels = sampler.draw(frame_count)
        start = first_frame % self._ring_length
        rows = env_index, slice(start, start + frame_count)
        self._inputs.estimated_channels[rows] = estimated_channels
        if true_channels is not estimated_channels:
            self._inputs.true_channels[rows] = true_channels
        if self._positions is not None:
            self._positions[rows] = sampler.links.positions
        return rows


def _draw_seed(rng: np.random.Generator) -> np.random.SeedSequence:
    return np.random.SeedSequence(rng.integers(2**63, size=2).tolist())
