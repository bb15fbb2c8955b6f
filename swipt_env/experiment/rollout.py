"""The episode loop that training, benchmarks and animations share."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers.utils import RunningMeanStd

from swipt_env.envs.env import FrameRecord
from swipt_env.jit import pipeline
from swipt_env.jit.decorators import usage
from swipt_env.objectives import EpisodeTotals
from swipt_env.physics.traffic import count_packets
from swipt_env.scenarios.schema import Scenario
from swipt_env.simulation.outcome import Outcome
from swipt_env.utils.errors import SwiptError
from swipt_env.wrappers.base import list_wrappers

_CONTINUING_FRAMES = 1000
_MAX_STEPS_PER_FRAME = 100_000
_SUMMED_KEYS = Outcome.__annotations__.keys() - {
    "status",
    "roles",
    "reward",
    "weights",
    "average_rate",
}


class StepRecord(NamedTuple):
    """One step of the scenario's environment, with the decision before it.

    Attributes:
        frame_index: The index of the step's last frame. A wrapper may simulate several per step.
        reward, info: As the scenario's outermost wrapper returned them.
        decision_seconds: The time in the policy and in the policy's wrappers.
        step_seconds: The time in the scenario's environment.
        includes_compilation: Whether the times include compiling or loading a kernel.
        uses_model: Whether the decision called the planner, the solver or their kernels.
    """

    frame_index: int
    reward: float
    info: dict[str, Any]
    decision_seconds: float
    step_seconds: float
    includes_compilation: bool
    uses_model: bool


class Timings:
    """Collects the decision and step times of an episode."""

    def __init__(self) -> None:
        self._all_seconds: list[tuple[float, float]] = []
        self._warm_seconds: list[tuple[float, float]] = []

    def record(self, step: StepRecord) -> None:
        """Add a step. The first and those that compiled count only if there are no others."""
        seconds = step.decision_seconds, step.step_seconds
        if self._all_seconds and not step.includes_compilation:
            self._warm_seconds.append(seconds)
        self._all_seconds.append(seconds)

    def get_mean_milliseconds(self) -> np.ndarray:
        """Return (2,) the mean time of a decision, and of a step."""
        return 1e3 * np.mean(self._warm_seconds or self._all_seconds, axis=0)


def get_frame_limit(scenario: Scenario) -> int:
    """Return the number of frames in an episode. A continuing task is truncated."""
    return scenario.n_frames or _CONTINUING_FRAMES


def run_episode(
    env: gym.Env,
    policy: Any,
    seed: int,
    frame_limit: int | None = None,
    on_step: Callable[[StepRecord], None] | None = None,
    on_frame: Callable[[FrameRecord], None] | None = None,
) -> EpisodeTotals:
    """Run one episode, and return the simulator's totals with the sum of `env`'s rewards.

    Args:
        env: The scenario's environment. Its reward normalisation and clipping are disabled.
        policy: Maps an observation to an action. Its optional method `reset(seed=)` is called
            first. Its optional method `wrap_env(env)` returns the environment in which it acts;
            those wrappers affect neither the seed nor the totals.
        seed: Seeds the policy and `env`.
        frame_limit: Stop after this many frames. The default is the scenario's episode length.
        on_step: Called after each step of `env`.
        on_frame: Called with each simulated frame.

    Raises:
        SwiptError: If a wrapper ends or restarts the episode, or the policy's wrappers add energy.
    """
    unwrapped_env: Any = disable_reward_normalization(env).unwrapped
    frame_limit = frame_limit or get_frame_limit(unwrapped_env.scenario)
    recorder = _EpisodeRecorder(env, seed, frame_limit, on_step, on_frame)
    policy_env = policy.wrap_env(recorder) if hasattr(policy, "wrap_env") else recorder
    if hasattr(policy, "reset"):
        policy.reset(seed=seed)
    observation, _ = policy_env.reset(seed=seed)
    steps_in_frame = 0
    while not recorder.is_done:
        frame_count = recorder.totals.frame_count
        observation, _, terminated, truncated, _ = policy_env.step(policy(observation))
        steps_in_frame = steps_in_frame + 1 if recorder.totals.frame_count == frame_count else 0
        if not recorder.is_done and (
            terminated or truncated or steps_in_frame > _MAX_STEPS_PER_FRAME
        ):
            raise SwiptError(
                f"The policy's wrappers stopped after {recorder.totals.frame_count} of "
                f"{frame_limit} frames. They must step their environment until it ends: remove "
                f"any time limit, and take at most {_MAX_STEPS_PER_FRAME:,} steps per frame."
            )
    unwrapped_env.frame_callback = None
    return recorder.totals


def disable_reward_normalization(env: gym.Env) -> gym.Env:
    """Make `env` return the reward beneath its normalisation and clipping, and return `env`.

    A normalised reward's scale depends on the policy, and a clipped one ties policies, so neither
    can rank them. This bypasses each `NormalizeReward`, each `ClipReward`, and each `RewardWrapper`
    above a `NormalizeReward`, such as CleanRL's clipping by `TransformReward`.
    """
    is_normalized = False
    for wrapper in reversed(list_wrappers(env)):
        if isinstance(wrapper, gym.wrappers.NormalizeReward):
            is_normalized = True
            wrapper.update_running_mean = False
            wrapper.return_rms = RunningMeanStd()  # unit variance
            wrapper.epsilon = 0.0
        elif isinstance(wrapper, gym.RewardWrapper if is_normalized else gym.wrappers.ClipReward):
            vars(wrapper)["reward"] = float
    return env


class _EpisodeRecorder(gym.Wrapper):
    """Records one episode, above the scenario's wrappers and beneath the policy's.

    Attributes:
        totals: The sums over the frames so far.
        is_done: Whether the episode has ended or reached `frame_limit`.
    """

    np_random: Any = None  # the policy's wrappers must not consume the scenario's random numbers

    def __init__(
        self, env: gym.Env, seed: int, frame_limit: int, on_step: Any, on_frame: Any
    ) -> None:
        super().__init__(env)
        self.totals = EpisodeTotals(sums=defaultdict(float))
        self.is_done = False
        self.np_random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[2**31]))
        self._seed = seed
        self._frame_limit = frame_limit
        self._on_step = on_step
        self._on_frame = on_frame
        self._pending_frames: list[FrameRecord] = []
        base_env: Any = env.unwrapped
        base_env.frame_callback = self._pending_frames.append
        self._base_env = base_env
        scenario = base_env.scenario
        self._deadline_counter = None if scenario.deadline is None else _DeadlineCounter(scenario)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """Reset with the episode's seed, whatever a policy's wrapper passes."""
        result = self.env.reset(seed=self._seed)
        self._begin_decision()
        return result

    def step(self, action: Any) -> Any:
        if self.is_done:
            return self.env.step(action)
        step_start = time.perf_counter()
        uses_model = usage.model_call_count > self._model_call_count
        if self._base_env.scheduled_energy.tobytes() != self._scheduled_energy:
            raise SwiptError(
                "A wrapper of the policy calls add_energy, which changes the environment. Apply "
                "it in the scenario's function, so that it affects every policy."
            )
        observation, reward, terminated, truncated, info = self.env.step(action)
        seconds = step_start - self._decision_start, time.perf_counter() - step_start
        self.totals.sums["reward"] += float(reward)
        self._record_frames()
        if self._on_step is not None:
            includes_compilation = pipeline.compilation_count > self._compilation_count
            frame_index = self.totals.frame_count - 1
            self._on_step(
                StepRecord(
                    frame_index, float(reward), info, *seconds, includes_compilation, uses_model
                )
            )
        self.is_done = terminated or truncated or self.totals.frame_count >= self._frame_limit
        if self.is_done and self._deadline_counter is not None:
            self.totals.packets_due = self._deadline_counter.count_due_packets(
                self.totals.sums["arrived"]
            )
        self._begin_decision()
        return observation, reward, terminated, self.is_done and not terminated, info

    def _begin_decision(self) -> None:
        self._scheduled_energy = self._base_env.scheduled_energy.tobytes()
        self._model_call_count = usage.model_call_count
        self._compilation_count = pipeline.compilation_count
        self._decision_start = time.perf_counter()

    def _record_frames(self) -> None:
        frames = self._pending_frames
        if not frames:
            raise SwiptError("A wrapper's step() must simulate at least one frame, got 0.")
        if self.totals.frame_count == 0:  # a wrapper's `reset` may reset several times
            del frames[: -1 - frames[-1].frame_index]
        for frame in frames:
            if frame.frame_index != self.totals.frame_count:
                raise SwiptError(
                    f"A wrapper started the episode again after {self.totals.frame_count} frames, "
                    "so it has no score. Its step() must return terminated or truncated instead."
                )
            self.totals.frame_count += 1
            for key in _SUMMED_KEYS:
                value = getattr(frame.outcome, key)
                if value is not None:
                    self.totals.sums[key] += value
            if self._deadline_counter is not None:
                self._deadline_counter.record(frame.frame_index, frame.outcome)
            if self._on_frame is not None:
                self._on_frame(frame)
        frames.clear()


class _DeadlineCounter:
    """Counts the packets whose deadlines fall within the episode."""

    def __init__(self, scenario: Scenario) -> None:
        # (K,) the first frame whose arrivals are due after the episode.
        self._cutoff_frames = (scenario.n_frames or math.inf) - scenario.deadline_frames
        self._packet_bits = scenario.per_user("packet_bits")
        self._due_bits = np.zeros(scenario.n_users)

    def record(self, frame_index: int, outcome: Any) -> None:
        self._due_bits += outcome.arrived * (frame_index < self._cutoff_frames)
        self._queue = outcome.queue

    def count_due_packets(self, arrived_bits: np.ndarray) -> float:
        """Count from (K,) total arrivals. Packets that a truncated episode leaves are excluded."""
        due = np.round(self._due_bits / self._packet_bits)
        not_due = np.round((arrived_bits - self._due_bits) / self._packet_bits)
        queued = np.array([*map(count_packets, self._queue, self._packet_bits, strict=True)])
        return float(np.sum(due - np.maximum(queued - not_due, 0)))
