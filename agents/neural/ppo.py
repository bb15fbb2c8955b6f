"""`make_ppo`: Stable-Baselines3's PPO with the neural scheduler, and its default settings."""

import copy
import dis
import gc
import inspect
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import gymnasium as gym
import torch
from pydantic import BaseModel, Field, NonNegativeFloat, PositiveFloat
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from agents.neural.decoding import (
    FeatureNames,
    get_table_shapes,
    list_feature_names,
    validate_batch_size,
)
from agents.neural.features import INHERITED_FEATURES, get_extra_feature_names
from agents.neural.inference import read_feature_names, validate_feature_names
from agents.neural.matching import TableBuffer
from agents.neural.network import Network, validate_network
from agents.neural.policy import GroupingPolicy
from agents.neural.reward_shaping import VecShapedReward
from agents.seeds import FIRST_32_BIT_TRAINING_SEED
from agents.storage import StoredPolicy, find_policy
from agents.vec_env import SwiptVecEnv
from swipt_env import Scenario, SwiptError, SwiptGroupingEnv
from swipt_env.experiment.env_factory import (
    EnvFactory,
    has_user_code,
    load_env_source,
    make_source_env,
)
from swipt_env.experiment.rollout import disable_reward_normalization
from swipt_env.scenarios.schema import get_scenario
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.utils.errors import validate_int
from swipt_env.utils.imports import get_parameters
from swipt_env.utils.limits import check_count
from swipt_env.wrappers.base import list_wrappers

DEFAULT_ENV_COUNT = 64  # the features of a batch cost little more than those of one frame
LEARNING_RATE = 6e-3  # initially; it decays over the steps given to `learn`
_TWO_EPOCH_RATE = 3e-3  # that of a saved model whose schedule records none
_FINAL_RATE_FRACTION = 0.02  # of that, so that the last updates still have an effect
_LOOP_RATE_FRACTION = 0.3  # of that, in a loop of calls: somewhat below the mean of one long call
_Count = Annotated[int, Field(ge=1, le=2**16)]
_BatchSize = Annotated[int, Field(ge=2, le=2**16)]  # a single advantage cannot be normalised
_Fraction = Annotated[float, Field(ge=0, le=1)]
_MAX_ROLLOUT_MIB = 4096  # of feature tables
_SEARCH_DEPTH = 7  # references followed from a wrapper's attribute to a shared environment
_FACTORY_HINT = "Pass make_ppo a function that makes the environment."


class PpoConfig(BaseModel, strict=True):
    """PPO's settings, for both `make_ppo` and `agents.train`."""

    #: The number of environments that are stepped together.
    n_envs: _Count = DEFAULT_ENV_COUNT
    #: The initial learning rate, which decays linearly. Lower it if you raise `n_epochs`.
    learning_rate: NonNegativeFloat = LEARNING_RATE
    #: The frames of each environment in a rollout. Short rollouts give many updates.
    n_steps: _BatchSize = 16
    #: The frames in a minibatch.
    batch_size: _BatchSize = 128
    #: The passes over each rollout. One learns about as much as two at half the learning rate.
    n_epochs: _Count = 1
    #: The discount per frame: a horizon of 30. The price of energy accounts for later frames.
    gamma: _Fraction = 0.97
    #: GAE's λ. It is low, since later rewards vary mostly with later channels.
    gae_lambda: _Fraction = 0.5
    #: The weight of the entropy, which is a sum over a frame's sub-actions.
    ent_coef: float = 0.004
    #: The norm to which gradients are clipped.
    max_grad_norm: PositiveFloat = 1.0
    #: PPO's limit on the relative change of an action's probability.
    clip_range: PositiveFloat = 0.2
    #: The limit on the change of a value.
    clip_range_vf: PositiveFloat | None = None
    #: The weight of the critic's loss.
    vf_coef: NonNegativeFloat = 0.5
    #: Whether each minibatch's advantages are standardised.
    normalize_advantage: bool = True
    #: The KL divergence at which an update stops early.
    target_kl: PositiveFloat | None = None


def falling_rate(progress_remaining: float, initial_rate: float = _TWO_EPOCH_RATE) -> float:
    """Return the linearly decayed learning rate. Saved models pickle this function by its name.

    Args:
        progress_remaining: The fraction of the training that remains, from 1 to 0.
        initial_rate: The approximate rate at the start.
    """
    return initial_rate * (_FINAL_RATE_FRACTION + max(progress_remaining, 0.0))


@dataclass
class RateSchedule:
    """`falling_rate`, with a lower bound if `learn` is called in a loop. Saved models pickle one.

    A schedule receives only the remaining fraction of the current call. In a loop of short calls
    that is always near 0, so the lower bound applies from the third call on.
    """

    initial_rate: float = _TWO_EPOCH_RATE
    # The number of calls with no progress remaining. PPO makes two at the end of each `learn`: for
    # its log, and for the optimiser.
    _ends = 0

    def __call__(self, progress_remaining: float) -> float:
        minimum = _LOOP_RATE_FRACTION if self._ends >= 4 else 0.0
        self._ends += progress_remaining <= 0
        return falling_rate(max(progress_remaining, minimum), self.initial_rate)


def make_ppo(
    env: Any,
    *,
    n_envs: int | None = None,
    network: type | None = None,
    start: str | os.PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    **options: Any,
) -> PPO:
    """Return a `PPO` with a `GroupingPolicy`, ready for `learn`.

    Args:
        env: An environment, wrapped or not, which is copied; a function that makes one; a scenario;
            or a native vector environment or a `VecEnv`, which is used as it is.
        n_envs: The number of environments to make; 64 by default. A vector determines it.
        network: Your subclass of `Network`.
        start: "neural" or a trained directory, to fine-tune. The default is random weights.
        device: The network's torch device, such as "cuda", or "auto" for a GPU if there is one.
            The environments and the features stay on the CPU, so only a large network gains.
        **options: PPO's keywords. `seed` also determines the episodes, which are never a
            benchmark's.

    Raises:
        SwiptError: If a setting cannot take effect, `device` is unavailable, the network would not
            load as it was saved, or a rollout exceeds its memory limit.
    """
    validate_device(device)
    if options.keys() & {"use_sde", "sde_sample_freq"} and options.get("use_sde", True):
        raise SwiptError("use_sde and sde_sample_freq need continuous actions; these are discrete.")
    policy_kwargs = dict(options.pop("policy_kwargs", None) or {})
    if network and policy_kwargs.setdefault("network", network) is not network:
        raise SwiptError("network= and policy_kwargs['network'] differ. Pass only one.")
    network = policy_kwargs.get("network")
    stored = None if start is None else find_policy(start, network)
    if stored and stored.algorithm != "neural":
        raise SwiptError(f"{start} is a {stored.algorithm!r} policy, so it cannot start 'neural'.")
    if isinstance(env, VecEnv | gym.vector.VectorEnv):
        if n_envs not in (None, env.num_envs):
            raise SwiptError(f"n_envs is {n_envs}, but the vector has {env.num_envs} environments.")
        n_envs = env.num_envs
    elif not isinstance(env, gym.Env):
        env = load_env_source(env)
    n_envs = validate_int("n_envs", DEFAULT_ENV_COUNT if n_envs is None else n_envs, 1, 2**16)
    scenario = get_scenario(env)
    names = policy_kwargs.setdefault("names", select_feature_names([env], stored))
    network_options = dict(stored.network_options if stored else {})
    network_options.update(policy_kwargs.get("network_kwargs") or {})
    defaults: Any = PpoConfig().model_dump(exclude={"n_envs"}) | {
        "learning_rate": RateSchedule(LEARNING_RATE),
        "rollout_buffer_class": TableBuffer,
        "device": device,
    }
    n_steps = validate_int("n_steps", options.get("n_steps", defaults["n_steps"]), 1)
    validate_rollout_size(scenario, names, n_envs, n_steps, options.get("batch_size", 1))
    if network and network is not Network and not policy_kwargs.get("shares_with"):
        validate_network(network, network_options, names, scenario.n_users)
    venv: Any = VecShapedReward(_create_vec_env(env, n_envs))
    policy_kwargs.setdefault("scenario", venv.policy_scenario)
    policy_kwargs["network_kwargs"] = network_options
    model: Any = PPO(GroupingPolicy, venv, policy_kwargs=policy_kwargs, **defaults | options)
    if stored:
        model.policy.load_weights(stored.weights)
    if model.seed is not None:
        # `PPO.load` passes this to any environment, so it must not be a benchmark's.
        model.seed = int(model.seed) | FIRST_32_BIT_TRAINING_SEED
    return model


def select_feature_names(envs: Sequence[Any], start: StoredPolicy | None) -> FeatureNames:
    """Return the features of each table, for a network that trains on `envs` from `start`.

    A trained custom network gains only the features of new observation keys and new kinds.
    """
    specs = [compile_scenario(env).action_spec for env in envs]
    kinds = {parameter.name for spec in specs for parameter in spec.active_parameters}
    extra_names = get_extra_feature_names(envs[0])
    trained: FeatureNames = {}
    if start:
        try:
            trained = read_feature_names(start.weights)
            validate_feature_names(trained, extra_names)
        except SwiptError as error:
            raise SwiptError(f"{start.directory}: {error}") from None
    names = list_feature_names({*kinds, *trained})
    for table, columns in names.items():
        omitted = set(INHERITED_FEATURES).difference(trained.get(table, ()))
        names[table] = [name for name in columns if name not in omitted]
    if start and start.network:
        names |= trained
    names["users"] = [name for name in names["users"] if name not in extra_names] + extra_names
    return names


def validate_device(device: str | torch.device) -> None:
    """Reject a device that cannot hold a policy. Stable-Baselines3 would silently use the CPU."""
    try:
        if device != "auto":
            torch.zeros(1, dtype=torch.float64, device=torch.device(device)).cpu()
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise SwiptError(f"device={device!r} is not available: {cause}") from None


def validate_rollout_size(
    scenario: Scenario, names: FeatureNames, n_envs: int, n_steps: int, batch_size: int
) -> None:
    """Reject a rollout that is smaller than `batch_size`, or whose full tables exceed the limit."""
    validate_int(
        "batch_size, which cannot exceed n_envs * n_steps,", batch_size, 1, n_envs * n_steps
    )
    validate_batch_size(scenario, n_envs, f"n_envs={n_envs}")
    value_count = (scenario.n_users + 1) * len(names["users"])
    shapes = get_table_shapes(compile_scenario(scenario).action_spec, names)
    for sub_action_count, row_count, column_count in shapes.values():
        value_count += sub_action_count * row_count * (column_count + 1)  # and its offset
    mebibytes = 4 * n_envs * n_steps * value_count >> 20
    name = f"n_envs={n_envs} times n_steps={n_steps}"
    check_count(mebibytes, "MiB for the rollout buffer", _MAX_ROLLOUT_MIB, name)


def _create_vec_env(env: Any, env_count: int) -> VecEnv:
    """Return a vector as it is, or else `env_count` environments that share no state."""
    if isinstance(env, VecShapedReward):  # another model's, whose reward is already shaped
        return env.venv
    if isinstance(env, VecEnv):
        return env
    if isinstance(env, gym.vector.VectorEnv):
        return SwiptVecEnv(env)
    if isinstance(env, Scenario):
        env = make_source_env(env)
    elif isinstance(env, EnvFactory) and not has_user_code(env):
        task_env = env.create_env()  # without wrappers, the faster native vector is equivalent
        env = task_env if type(task_env) is SwiptGroupingEnv else env
    if type(env) is SwiptGroupingEnv:
        _validate_references("reward=", [env.reward_function], "reward")
        return SwiptVecEnv(
            env_count,
            scenario=env.scenario,
            reward=env.reward_function,
            numeric_info=env.numeric_info,
            num_threads=torch.get_num_threads(),
        )
    create_env: Any = make_source_env
    if isinstance(env, gym.Env):
        create_env = _copy_env
        _validate_references("reward=", [env.get_wrapper_attr("reward_function")])
    for wrapper in list_wrappers(env):
        methods = [value for cls in type(wrapper).__mro__ for value in vars(cls).values()]
        _validate_references(type(wrapper).__name__, [*vars(wrapper).values(), *methods])
    # VecShapedReward standardises the reward itself, and must rank policies as validation does.
    venv = DummyVecEnv([lambda: Monitor(disable_reward_normalization(create_env(env)))] * env_count)
    venv.buf_infos = _ShallowInfos(venv.buf_infos)
    return venv


class _ShallowInfos(list[Any]):
    """`DummyVecEnv` deep-copies its infos in each step, which takes about as long as the step."""

    def __deepcopy__(self, memo: Any) -> list[Any]:
        return [dict(info) for info in self]


def _copy_env(env: gym.Env) -> gym.Env:
    """Return a deep copy, in which a `Monitor` still writes to the original's file."""
    writers = [layer.results_writer for layer in list_wrappers(env) if isinstance(layer, Monitor)]
    try:
        return copy.deepcopy(env, {id(writer): writer for writer in writers})
    except Exception as error:
        raise SwiptError(f"{env} cannot be copied ({error}). {_FACTORY_HINT}") from None


def _validate_references(owner: str, roots: list[Any], root_name: str = "") -> None:
    """Reject code that refers to an environment, since copies share a function's variables.

    Args:
        owner: What holds `roots`, for the error message.
        roots: The objects to search from.
        root_name: If not empty, their attributes count as shared too, under this name.
    """
    # By id: an object, and the name of the shared variable through which it was reached.
    frontier = {id(value): (value, root_name) for value in roots}
    for _ in range(_SEARCH_DEPTH):
        for value, name in frontier.values():
            if name and isinstance(value, gym.Env):
                raise SwiptError(
                    f"A function in {owner} uses an environment through the "
                    f"variable {name!r}, which all copies would share. {_FACTORY_HINT}"
                )
        frontier = {
            id(referent): (referent, variable or name)
            for value, name in frontier.values()
            for variable, referent in _iterate_references(value)
        }


def _iterate_references(value: Any) -> Iterator[tuple[str, Any]]:
    """Yield what `value` refers to, each with its name if it is a function's variable."""
    if inspect.isfunction(value):
        yield from zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        yield from ((name, argument.default) for name, argument in get_parameters(value).items())
        code_objects = [value.__code__]
        for code in code_objects:  # grows by generator expressions and nested functions
            code_objects += filter(inspect.iscode, code.co_consts)
            for instruction in dis.get_instructions(code):
                if instruction.opname == "LOAD_GLOBAL":
                    yield instruction.argval, value.__globals__.get(instruction.argval)
    elif not isinstance(value, gym.Env | type) and not inspect.ismodule(value):
        yield "", type(value).__call__
        yield from (("", referent) for referent in gc.get_referents(value))
