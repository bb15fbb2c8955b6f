"""`swipt speed`: the time of a frame through each interface, on a small and a large system."""

import contextlib
import functools
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import agents
from swipt_bench.evaluation.policy_specs import BUILT_IN_POLICIES, resolve_policy
from swipt_bench.reporting.tables import Table
from swipt_env import ConvergenceWarning, SwiptError, allocate, parallel_env, wrappers
from swipt_env.channels.model import sample_complex_normal
from swipt_env.utils.errors import make_missing_extra_error, validate_name
from swipt_env.utils.io import write_json

type Fields = dict[str, Any]
type Timer = Callable[[], float]  # runs a workload, and returns the seconds per frame or call
type Rows = Iterator[tuple[str, Timer]]

SYSTEMS: dict[str, Fields] = {
    "26 users": {"scenario": "calibrated", "n_users": 26, "n_frames": 128},
    "64 antennas": {
        "scenario": "massive",
        "n_tx": 64,
        "n_rx": 1,
        "harvest_target": 11,
        "n_frames": 4,
    },
}
_PASS_COUNT = 3  # their median excludes a first pass that loads kernels
_ENV_COUNT = 8
_SOLVER_CASE_COUNT = 12
_TRAFFIC = {"traffic": "poisson", "bandwidth": 1e4, "packet_bits": 2000, "packet_interval": 0.5}
_STEP_VARIANTS: dict[str, Fields] = {
    "Poisson traffic": _TRAFFIC | {"deadline": 1.0},
    "imperfect CSI": {"estimation_error": 0.1},
    "rzf precoder": {"precoder": "rzf"},
    "split and power actions": {"split_levels": (0, 0.3, 0.6), "power_levels": (0.5, 1)},
    "room-mobile": {"scenario": "room-mobile", "harvest_target": 50},  # unused, so the default
}
_VECTOR_FORMS: dict[str, Fields] = {
    "native": {},
    "SyncVectorEnv": {"vectorization_mode": "sync"},
    "AsyncVectorEnv, of 2": {"vectorization_mode": "async", "num_envs": 2},
}
_WRAPPERS = {name: getattr(wrappers, name) for name in wrappers.__all__} | {
    name: wrapper for name, wrapper in vars(agents).items() if hasattr(wrapper, "vector_class")
}
_WRAPPER_ARGUMENTS: dict[str, Any] = {
    "AmbientEnergy": [1.0],
    "SelfDischarge": [0.01],
    "QuantisedCharge": [2],
}
_POLICY_FIELDS: dict[str, Fields] = {
    "max-weight": _TRAFFIC,
    "earliest-deadline": _STEP_VARIANTS["Poisson traffic"],
    "exhaustive": {"n_users": 6, "max_harvesters": 1},
}
# Each runs once, in this order, in a directory that has the files system.json and channels.npy.
_COMMANDS = (
    "scenarios system.json",
    "inspect channels.npy",
    "benchmark --scenario system.json --seeds 2 --out results",
    "report results",
    "merge results --out merged",
    "watch --scenario system.json --frames 4",
    "train --scenario system.json --steps 64 --option n_envs=4",
)
_STUDY_COMMANDS = (
    "suite --quick --policy random",
    "reproduce --quick --set n_frames=20",
    "search --frames 2",
)

_make_env: Any = functools.partial(gym.make, "SwiptGrouping-v0")
_make_vector_env: Any = functools.partial(gym.make_vec, "SwiptGrouping-v0", num_envs=_ENV_COUNT)


def generate_speed_tables(quick: bool, sections: Sequence[str] = ()) -> Iterator[Table]:
    """Measure each section, and yield its table. The machine should otherwise be idle.

    Args:
        quick: Whether to skip the large system.
        sections: Keys of `SECTIONS`. If it is empty, all but "studies", which takes minutes.

    Raises:
        SwiptError: If a section is unknown.
    """
    for name in sections:
        validate_name("section", name, SECTIONS)
    for name in sections or list(SECTIONS)[:-1]:
        # Not a spinner, whose thread would disturb the timings.
        print(f"Measuring {name} ...", file=sys.stderr)
        with warnings.catch_warnings(action="ignore"):  # some variants leave a field without effect
            table = _measure_section(name, quick)
        yield table


def _measure_section(name: str, quick: bool) -> Table:
    """Tabulate each row's median time on each system, also as a multiple of a plain step.

    A shared or throttled core changes its speed by up to a factor of two within seconds. So each
    pass of a row is followed by a pass of plain steps, and the ratio is the median of those pairs.
    """
    title, list_rows = SECTIONS[name]
    table = Table(title, ["Workload"], [])
    cells: dict[str, list[str]] = {}
    is_small_only = quick or name in ("solver", "studies")
    for system, fields in list(SYSTEMS.items())[: 1 if is_small_only else None]:
        table.header += ["ms" if name == "solver" else f"{system}, ms", "In plain steps"]
        step_timer = _make_step_timer(_make_env(**fields), fields)
        try:
            for label, timer in list_rows(fields):
                times = np.array([(timer(), step_timer()) for _ in range(_PASS_COUNT)]).T
                row = cells.setdefault(label, [label])
                row += [f"{1e3 * np.median(times[0]):,.3f}", f"{np.median(np.divide(*times)):,.2f}"]
        except SwiptError as error:  # the rows that need an extra come last
            table.notes = [f"The remaining rows are skipped: {error}"]
    table.rows.extend(cells.values())
    return table


def _make_timer(
    call: Callable[[Any], Any], inputs: Sequence[Any], frame_count: int, stateful: Any = None
) -> Timer:
    """Return a timer of `call` on `inputs`, which first resets the env or policy `stateful`."""

    def run_timer() -> float:
        if stateful is not None:
            stateful.reset(seed=0)
        start = time.perf_counter()
        for argument in inputs:
            call(argument)
        return (time.perf_counter() - start) / frame_count

    return run_timer


def _record_episode(env: Any, policy: Callable[[Any], Any]) -> tuple[list[Any], list[Any]]:
    """Return the observations and actions of seed 0, until any of `env`'s episodes ends."""
    observations, actions = [], []
    observation = env.reset(seed=0)[0]
    terminated = False
    while not np.any(terminated):
        observations.append(observation)
        actions.append(policy(observation))
        observation, _, terminated, *_ = env.step(actions[-1])
    return observations, actions


def _make_step_timer(env: Any, fields: Fields, policy: Any = None) -> Timer:
    """Time a single or vector environment, by default with random actions."""
    env.action_space.seed(0)
    actions = _record_episode(env, policy or (lambda _: env.action_space.sample()))[1]
    frame_count = fields["n_frames"] * getattr(env, "num_envs", 1)
    return _make_timer(env.step, actions, frame_count, env)


def _sample_actions(space: gym.Space, fields: Fields) -> list[Any]:
    space.seed(0)
    return [space.sample() for _ in range(fields["n_frames"])]


def _list_solver_rows(fields: Fields) -> Rows:
    """Time each solver on the same cases, after checking that their results agree."""
    try:
        from cvxpy import SolverError

        from swipt_bench.speed.cvxpy_model import solve_with_cvxpy
    except ImportError as error:
        raise make_missing_extra_error("The comparison", "dev", error) from None
    rng = np.random.default_rng(0)
    cases: list[Any] = []
    while len(cases) < _SOLVER_CASE_COUNT:
        n = len(cases) % 4 + 1
        channels = sample_complex_normal(rng, (n + 4, 2, 8)).astype(complex)
        weights = rng.uniform(0.1, 1, n)
        case = channels[:n], channels[n:], 10.0, np.full(4, 25.0), weights
        # Skip a case on which a solver fails, so that no failure is timed.
        with (
            contextlib.suppress(SolverError, ConvergenceWarning),
            warnings.catch_warnings(action="error", category=ConvergenceWarning),
        ):
            values = [solve_with_cvxpy(*case).value]
            for result in (allocate(*case, method="ellipsoid"), allocate(*case)):
                values.append(weights @ result.rates if result.feasible else -np.inf)
            if not np.allclose(values, values[-1], 1e-5):
                raise ArithmeticError(f"The objectives differ in case {len(cases)}: {values}.")
            cases.append(case)
    count = len(cases)
    yield "newton", _make_timer(lambda case: allocate(*case), cases * 50, count * 50)
    yield "CVXPY, parametrised", _make_timer(lambda case: solve_with_cvxpy(*case), cases, count)
    yield (
        "Clarabel within CVXPY",
        lambda: sum(solve_with_cvxpy(*case).solver_stats.solve_time for case in cases) / count,
    )
    timer = _make_timer(lambda case: allocate(*case, method="ellipsoid"), cases, count)
    yield "ellipsoid", functools.cache(timer)  # one pass, since it takes seconds


def _list_step_rows(fields: Fields) -> Rows:
    env = _make_env(**fields)
    yield "step()", _make_step_timer(env, fields)
    policy = resolve_policy("energy-aware").make_policy(env)
    yield "energy-aware's actions", _make_step_timer(env, fields, policy)
    for label, variant in _STEP_VARIANTS.items():
        yield label, _make_step_timer(_make_env(**fields | variant), fields)
    for env_id in gym.registry:
        if env_id.startswith("SwiptGrouping") and env_id != env.spec.id:
            yield env_id, _make_step_timer(gym.make(env_id, **fields), fields)
    env = parallel_env(**fields)
    actions = _sample_actions(gym.spaces.Dict(env.action_spaces), fields)
    yield "PettingZoo", _make_timer(env.step, actions, len(actions), env)


def _list_wrapper_rows(fields: Fields, factory: Any = _make_env) -> Rows:
    for name, wrapper in _WRAPPERS.items():
        if factory is _make_env or hasattr(wrapper, "vector_class"):
            divisor = 4 if name == "CandidateFeatures" else 1  # it takes many steps per frame
            shortened = fields | {"n_frames": fields["n_frames"] // divisor}
            env = wrapper(factory(**shortened), *_WRAPPER_ARGUMENTS.get(name, ()))
            yield name, _make_step_timer(env, shortened)


def _list_vector_rows(fields: Fields) -> Rows:
    for label, keywords in _VECTOR_FORMS.items():
        yield label, _make_step_timer(_make_vector_env(**keywords, **fields), fields)
    yield from _list_wrapper_rows(fields, _make_vector_env)
    env = agents.SwiptVecEnv(_ENV_COUNT, seed=0, **fields)
    env.reset()
    actions = _sample_actions(env.vector_env.action_space, fields)
    yield "SwiptVecEnv", _make_timer(env.step, actions, len(actions) * _ENV_COUNT)


def _list_scheduler_rows(fields: Fields) -> Rows:
    for name in (*BUILT_IN_POLICIES, "neural:lookahead=16"):
        env = _make_env(**fields | _POLICY_FIELDS.get(name, {}))
        policy = resolve_policy(name).make_policy(env)
        observations = _record_episode(env, policy)[0]
        yield name, _make_timer(policy, observations, len(observations), policy)


def _list_training_rows(fields: Fields) -> Rows:
    step_count = max(fields["n_frames"] // 8, 2)
    model = agents.make_ppo(_make_env(**fields), n_steps=step_count, seed=0)
    learn = functools.partial(model.learn, reset_num_timesteps=False)
    yield "make_ppo", _make_timer(learn, [1], model.n_envs * step_count)


def _list_command_rows(commands: Sequence[str], fields: Fields) -> Rows:
    with tempfile.TemporaryDirectory() as directory:
        scenario = _make_env(**fields).unwrapped.scenario
        write_json(Path(directory, "system.json"), scenario.to_dict())
        np.save(Path(directory, "channels.npy"), np.full((1000, *scenario.channel_shape), 1j))
        run = functools.partial(subprocess.run, cwd=directory, capture_output=True, check=True)
        for command in commands:
            arguments = [sys.executable, "-m", "swipt_bench", *command.split()]
            yield command.split()[0], functools.cache(_make_timer(run, [arguments], 1))


SECTIONS: dict[str, tuple[str, Callable[[Fields], Rows]]] = {
    "solver": (
        "allocate: 1 to 4 data users, 4 harvesters; all agree to 1e-5",
        _list_solver_rows,
    ),
    "steps": ("A frame, with random actions", _list_step_rows),
    "wrappers": ("A frame under a wrapper, with random actions", _list_wrapper_rows),
    "vectors": ("A frame of one of 8 environments, with random actions", _list_vector_rows),
    "schedulers": ("A decision; exhaustive has only 6 users", _list_scheduler_rows),
    "training": ("A frame of training", _list_training_rows),
    "commands": ("A short command", functools.partial(_list_command_rows, _COMMANDS)),
    "studies": ("A shortened study", functools.partial(_list_command_rows, _STUDY_COMMANDS)),
}
