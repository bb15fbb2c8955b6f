"""`WrappedPolicy`, and Stable-Baselines3 models as policies."""

import functools
import itertools
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers
from gymnasium.envs.registration import WrapperSpec, load_env_creator
from gymnasium.wrappers import FilterObservation, FlattenObservation

import agents
from agents import CandidateFeatures, UserFeatures
from agents.neural.features import get_extra_keys, list_extra_features
from agents.ranking.env import TrainingEnv
from swipt_env import SwiptError, SwiptGroupingEnv
from swipt_env.utils.errors import format_exception, make_missing_extra_error
from swipt_env.utils.imports import get_parameters
from swipt_env.wrappers import (
    AmbientEnergy,
    RoleAction,
    ScoreAction,
    SelfDischarge,
    SequentialPicks,
)
from swipt_env.wrappers.base import list_wrappers

_KEYS_WITH_FIXED_BOUNDS = ("average_rate", "capacity", "charge", "progress")  # in every scenario


class WrappedPolicy:
    """A model that acts inside the wrappers that it was trained under.

    The wrappers are applied on top of the scenario's environment. They may take several steps for
    a frame, or several frames for a step. Scores and seeds do not depend on them.

    Args:
        predict: A function from one observation to one action; its method `reset(seed=)`, if it
            has one, is called before each episode. Or a Stable-Baselines3 model or a
            (model, VecNormalize) pair, which acts deterministically with its current weights.
        wrapper: A function from an environment to a wrapped one, or the id of a registered
            environment whose wrappers to use.

    For example::

        first = WrappedPolicy(predict, "SwiptGroupingDiscrete-v0")
        second = WrappedPolicy(model, lambda env: FlattenObservation(ScoreAction(env)))
        swipt_bench.benchmark("small", {"first": first, "second": second})
    """

    def __init__(self, predict: Any, wrapper: Callable[[gym.Env], gym.Env] | str) -> None:
        model = getattr(predict, "__self__", predict)  # `model.predict` stands for its model
        if _is_sb3_model(model):
            predict = _freeze_model(model)
        if isinstance(wrapper, str):
            wrapper = functools.partial(_apply_wrapper_specs, _get_wrapper_specs(wrapper))
        if not callable(wrapper) or not (callable(predict) or isinstance(predict, FrozenModel)):
            raise SwiptError(
                "WrappedPolicy takes a function or a model as predict, and a function or an id as "
                f"wrapper; got {type(predict).__name__} and {type(wrapper).__name__}."
            )
        self.predict = predict
        self.wrapper = wrapper

    def __call__(self, env: gym.Env) -> _EpisodePolicy:
        """Make the policy for one episode, as any policy factory does."""
        return _EpisodePolicy(self.predict, self.wrapper)


class _EpisodePolicy:
    """A `WrappedPolicy` with the interface that `run_episode` calls."""

    def __init__(self, predict: Any, wrapper: Callable[[gym.Env], gym.Env]) -> None:
        self._predict = predict
        self._wrapper = wrapper

    def wrap_env(self, env: gym.Env) -> gym.Env:
        wrapped_env = self._wrapper(env)
        layers = list_wrappers(wrapped_env)
        if env not in layers:
            raise SwiptError(
                f"WrappedPolicy: wrapper must wrap the environment it is given, got {wrapped_env}."
            )
        for wrapper in layers[: layers.index(env)]:
            if isinstance(wrapper, wrappers.NormalizeObservation):
                if wrapper.obs_rms.count < 1:
                    raise SwiptError(
                        "WrappedPolicy: NormalizeObservation lacks the statistics from training. "
                        "In the wrapper function, set its obs_rms to the trained one."
                    )
                wrapper.update_running_mean = False
        if isinstance(self._predict, FrozenModel):
            self._predict = self._predict.make_predictor(wrapped_env)
        return wrapped_env

    def reset(self, seed: int) -> None:
        if hasattr(self._predict, "reset"):
            self._predict.reset(seed=seed)

    def __call__(self, observation: Any) -> Any:
        return self._predict(observation)


def _get_wrapper_specs(env_id: str) -> tuple[WrapperSpec, ...]:
    env: Any = gym.make(env_id) if env_id in gym.registry else None
    if env is None or not isinstance(env.unwrapped, SwiptGroupingEnv):
        raise SwiptError(f"WrappedPolicy: {env_id!r} is not the id of a SWIPT environment.")
    return env.spec.additional_wrappers


def _apply_wrapper_specs(specs: tuple[WrapperSpec, ...], env: gym.Env) -> gym.Env:
    for spec in specs:
        env = load_env_creator(spec.entry_point)(env=env, **spec.kwargs or {})  # type: ignore[assignment]
    return env


def is_model(source: Any) -> bool:
    """Return whether `source` is a model, a pair or a `WrappedPolicy`. It never imports torch."""
    return isinstance(source, WrappedPolicy) or _is_sb3_model(source)


def _is_sb3_model(source: Any) -> bool:
    sb3 = sys.modules.get("stable_baselines3")
    if sb3 and isinstance(source, tuple) and len(source) == 2:
        return _is_sb3_model(source[0]) and isinstance(source[1], sb3.common.vec_env.VecNormalize)
    return sb3 is not None and isinstance(source, sb3.common.base_class.BaseAlgorithm)


def wrap_model(source: Any) -> WrappedPolicy:
    """Convert a model or a (model, VecNormalize) pair. Anything else is returned unchanged."""
    if not _is_sb3_model(source):
        return source
    model = _freeze_model(source)
    return WrappedPolicy(model, model.apply_inferred_wrappers)


def load_zoo_run(config_path: Path) -> WrappedPolicy:
    """Load the final model of an RL Zoo run, under the wrappers of its environment id.

    The model and its statistics are pickles, so this runs their code. The YAML files hold Python
    tags, and are not parsed: the run's `env_kwargs` describe only its training scenario.

    Args:
        config_path: The file RUN/ENV_ID/config.yml. The model is RUN/ENV_ID.zip.
    """
    directory = config_path.parent
    if b"env_wrapper" in config_path.read_bytes():  # or "vec_env_wrapper"
        raise SwiptError(
            f"{config_path} has an env_wrapper, which is not applied automatically. Pass "
            "swipt_bench.WrappedPolicy(model, wrapper), where wrapper(env) applies all wrappers."
        )
    policy = load_model(f"{directory}.zip", directory.glob("vecnormalize.pkl"))
    return WrappedPolicy(policy.predict, directory.name)


def load_model(path: str, normalizer_paths: Iterable[Path] = ()) -> WrappedPolicy:
    """Load a file that any algorithm's `save` wrote. It holds pickles, so this runs its code.

    Args:
        path: The model's .zip file.
        normalizer_paths: The file that its `VecNormalize` saved, if it has one.
    """
    try:
        from stable_baselines3.common.save_util import load_from_zip_file
    except ImportError as error:
        raise make_missing_extra_error(f"The model {path}", "train", error) from None
    # The module of a custom network may be in either directory.
    directories = os.getcwd(), os.path.dirname(os.path.realpath(path))
    sys.path += [directory for directory in directories if directory not in sys.path]
    try:
        attributes, parameters, _ = load_from_zip_file(path, device="cpu")
        normalizers = (pickle.loads(file.read_bytes()) for file in normalizer_paths)
        model = FrozenModel(path, attributes or {}, parameters["policy"], *normalizers)
    except SwiptError:
        raise
    except Exception as error:  # a KeyError, if the library could not unpickle an attribute
        raise SwiptError(
            f"{path} cannot be loaded as a Stable-Baselines3 model: {format_exception(error)}. If "
            "it has a custom network, check that no other module of the same name hides yours."
        ) from None
    return WrappedPolicy(model, model.apply_inferred_wrappers)


def _freeze_model(source: Any) -> FrozenModel:
    is_pair = isinstance(source, tuple)
    model, normalizer = source if is_pair else (source, source.get_vec_normalize_env())
    name = f"This {type(model).__name__}"
    return FrozenModel(name, vars(model), model.policy.state_dict(), normalizer)


class FrozenModel:
    """A picklable copy of a Stable-Baselines3 model's network and observation statistics.

    Args:
        name: The model's name for error messages.
        attributes: The algorithm's attributes, from the object or from its file.
        weights: Its policy's state dictionary.
        normalizer: Its `VecNormalize`, if it has one.
    """

    def __init__(
        self, name: str, attributes: Mapping[str, Any], weights: Any, normalizer: Any = None
    ) -> None:
        self.policy_class = attributes["policy_class"]
        self.policy_kwargs = dict(attributes["policy_kwargs"])
        if attributes["use_sde"]:
            self.policy_kwargs["use_sde"] = True
        self.observation_space = attributes["observation_space"]
        self.action_space = attributes["action_space"]
        self.takes_lr_schedule = "n_delta" not in attributes  # every algorithm's policy but ARS's
        self.has_env = attributes.get("env") is not None
        self.wrapper_names = _get_opaque_wrapper_names(attributes.get("env"))
        self.weights = {  # torch.compile adds a prefix to the names
            key.replace("_orig_mod.", ""): tensor.cpu().numpy().copy()
            for key, tensor in weights.items()
        }
        if not all(np.isfinite(array).all() for array in self.weights.values()):
            raise SwiptError(f"{name} has weights that are NaN or infinite.")
        self.statistics = _get_statistics(name, attributes, normalizer)
        self._validate_network(name, attributes.get("policy"))

    def apply_inferred_wrappers(self, env: gym.Env) -> gym.Env:
        """Wrap `env` as the model's spaces and its attached environment both determine."""
        # With two users and two slots, roles and slots have the same space.
        is_ambiguous = RoleAction(env).action_space == env.action_space == self.action_space
        if self.has_env or self._fits_any_size or not is_ambiguous:
            for candidate in self._generate_candidate_envs(env):
                names = _get_class_names(map(type, list_wrappers(candidate)))
                if names >= self.wrapper_names and self._matches_spaces(candidate):
                    return candidate
        raise SwiptError(
            f"The model's wrappers cannot be determined. It has the actions {self.action_space}, "
            f"observations of size {spaces.flatdim(self.observation_space)}, and the attached "
            f"wrappers {sorted(self.wrapper_names)}. If it fits this scenario's size, pass "
            "swipt_bench.WrappedPolicy(model, wrapper), where wrapper(env) applies its wrappers."
        )

    def make_predictor(self, env: Any) -> Callable[[Any], Any]:
        """Build the network for one episode of `env`, and return its deterministic policy."""
        from agents.neural.network import limit_torch_threads  # imports torch

        if not self._matches_spaces(env):
            raise SwiptError(
                f"WrappedPolicy: the model has the spaces {self.action_space} and "
                f"{self.observation_space}, but wrapper gives {env.action_space} and "
                f"{env.observation_space}."
            )
        for key, (mean, *_) in self.statistics.items():
            if key and mean.shape != env.observation_space[key].shape:
                raise SwiptError(
                    f"The model's observations were normalised, and its statistics of {key!r} fit "
                    "only the size of its training. For other sizes, train without VecNormalize."
                )
        network = self._build_network(env, seed=0)
        takes_masks = "action_masks" in get_parameters(network.predict)
        if takes_masks and not env.has_wrapper_attr("action_masks"):
            raise SwiptError(
                "The model needs action_masks(). Pass swipt_bench.WrappedPolicy(model, wrapper), "
                "where wrapper(env) includes the wrapper that supplied them in training."
            )
        state = None  # of a recurrent network

        def predict(observation: Any) -> Any:
            nonlocal state
            masks = {"action_masks": env.get_wrapper_attr("action_masks")()} if takes_masks else {}
            with limit_torch_threads():
                action, state = network.predict(
                    self._normalize_observation(observation), state, deterministic=True, **masks
                )
            return action

        return predict

    @property
    def _fits_any_size(self) -> bool:
        return issubclass(self.policy_class, agents.GroupingPolicy | agents.CandidatePolicy)

    def _generate_candidate_envs(self, env: Any) -> Iterator[gym.Env]:
        """Yield `env` under each built-in wrapper stack, with and without the scenario's keys."""
        base_keys = list(env.unwrapped.observation_space)
        if issubclass(self.policy_class, agents.GroupingPolicy):
            keys = get_extra_keys(
                list_extra_features(self.observation_space, self.policy_kwargs["scenario"])
            )
            for key in set(keys) - env.observation_space.keys():
                raise SwiptError(
                    f"The model needs the observation's {key!r}, which this scenario lacks. If a "
                    "wrapper of the model adds it, use swipt_bench.WrappedPolicy."
                )
            yield FilterObservation(env, base_keys + keys)
            return
        base_env = FilterObservation(env, base_keys)
        if not self._fits_any_size:
            for inner_env, add_features, encode_action in itertools.product(
                (env, base_env),
                (gym.Wrapper, UserFeatures),
                (gym.Wrapper, RoleAction, ScoreAction, SequentialPicks),
            ):
                candidate = encode_action(add_features(inner_env))
                yield candidate
                yield FlattenObservation(candidate)
            for inner_env in (env, base_env):
                yield agents.DiscreteRanking(inner_env)
                yield agents.ContinuousRanking(inner_env)
        yield CandidateFeatures(base_env)
        yield FlattenObservation(CandidateFeatures(base_env))

    def _matches_spaces(self, env: Any) -> bool:
        """Compare shapes and bounds. Of a bound that depends on the scenario, compare the sign."""
        space = env.observation_space
        if type(space) is not type(self.observation_space):
            return False
        if self._fits_any_size:
            return True
        if isinstance(space, spaces.Dict) and list(space) != list(self.observation_space):
            return False
        expected: Any = spaces.flatten_space(self.observation_space)
        actual: Any = spaces.flatten_space(space)
        if env.action_space != self.action_space or actual.shape != expected.shape:
            return False
        space = env.env.observation_space if isinstance(env, FlattenObservation) else space
        is_fixed: Any = isinstance(space, spaces.Dict) and np.repeat(
            np.isin(list(space), _KEYS_WITH_FIXED_BOUNDS), [*map(spaces.flatdim, space.values())]
        )
        bounds = np.array([[box.low, box.high] for box in (actual, expected)])
        return np.array_equal(*np.where(is_fixed | np.isinf(bounds), bounds, np.sign(bounds)))

    def _build_network(self, space_holder: Any, seed: int) -> Any:
        """Build a CPU policy for the spaces of `space_holder`. `seed` seeds its constructor."""
        import torch

        arguments = [space_holder.observation_space, space_holder.action_space]
        if self.takes_lr_schedule:
            arguments.append(lambda _: 0.0)
        kwargs = dict(self.policy_kwargs)
        if space_holder is not self and issubclass(self.policy_class, agents.GroupingPolicy):
            kwargs["scenario"] = space_holder.unwrapped.scenario
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            network = self.policy_class(*arguments, **kwargs)
        network.load_state_dict({key: torch.tensor(array) for key, array in self.weights.items()})
        return network

    def _validate_network(self, name: str, original: Any) -> None:
        """Check that the weights determine the actions. A saved model has no `original` policy."""
        batch_space = gym.vector.utils.batch_space(self.observation_space, 8)
        batch_space.seed(0)
        batch = batch_space.sample()
        networks = self._build_network(self, seed=0), original or self._build_network(self, seed=1)
        actual, expected = [network.predict(batch, deterministic=True)[0] for network in networks]
        if not np.allclose(actual, expected, atol=1e-4):
            raise SwiptError(
                f"{name} acts differently when it is rebuilt from its policy_kwargs and weights. "
                "Register every layer and tensor of its network, or pass WrappedPolicy a function."
            )

    def _normalize_observation(self, observation: Any, key: str | None = None) -> Any:
        """Apply `VecNormalize`'s formula with the frozen statistics."""
        if isinstance(observation, dict):
            return {k: self._normalize_observation(value, k) for k, value in observation.items()}
        if key not in self.statistics:
            return observation
        mean, deviation, clip = self.statistics[key]
        return np.clip((observation - mean) / deviation, -clip, clip).astype(np.float32)


def _get_opaque_wrapper_names(env: Any) -> set[str]:
    """Return the class names of the wrappers that can change an observation or an action.

    Classes are compared by name, which is all that a `SubprocVecEnv` reveals.
    """
    from stable_baselines3.common import monitor, vec_env

    from agents.neural.reward_shaping import VecShapedReward

    transparent_classes = [
        *(gym.Wrapper, gym.vector.VectorWrapper, wrappers.TimeLimit, wrappers.OrderEnforcing),
        *(wrappers.PassiveEnvChecker, wrappers.RecordVideo, wrappers.RecordEpisodeStatistics),
        *(wrappers.NormalizeReward, wrappers.ClipReward, wrappers.TransformReward),
        *(vec_env.VecNormalize, vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder),
        *(monitor.Monitor, SwiptGroupingEnv, AmbientEnergy, SelfDischarge),
        *(agents.PricedReward, VecShapedReward, TrainingEnv),
    ]
    names = set()
    while hasattr(env, "venv"):
        names.add(type(env).__name__)
        env = env.venv
    if hasattr(env, "remotes") and not env.closed:  # a `SubprocVecEnv`: "<Monitor<RoleAction<..."
        names.update(re.findall(r"(\w+)<", env.env_method("__str__", indices=0)[0]))
    if isinstance(env, agents.SwiptVecEnv):
        env = env.vector_env
    elif hasattr(env, "envs"):
        env = env.envs[0]
    for wrapper in list_wrappers(env):
        if not isinstance(wrapper, gym.RewardWrapper | gym.vector.VectorRewardWrapper):
            names.add(type(wrapper).__name__)
    return names - _get_class_names(transparent_classes)


def _get_class_names(classes: Iterable[type]) -> set[str]:
    """Return the names of `classes` and of their vector counterparts."""
    return {
        variant.__name__ for cls in classes for variant in (cls, getattr(cls, "vector_class", cls))
    }


def _get_statistics(
    name: str, attributes: Mapping[str, Any], normalizer: Any
) -> dict[str | None, Any]:
    """Return the mean, deviation and clip of each normalised key; None keys a flat observation.

    Raises:
        SwiptError: If the model may have been trained with other statistics than `normalizer`'s.
    """
    moments: dict[str | None, Any] = {}
    if normalizer is None:
        is_uncertain = _may_need_statistics(attributes)
    else:
        if normalizer.norm_obs:
            moments = (
                normalizer.obs_rms
                if isinstance(normalizer.obs_rms, dict)
                else {None: normalizer.obs_rms}
            )
        # Statistics that were accumulated in training have counted about one sample per step.
        step_count = attributes["num_timesteps"] - attributes["_num_timesteps_at_start"]
        minimum_count = step_count / 2 if normalizer.training else min(step_count, 1)
        if step_count and attributes["_last_original_obs"] is None:  # trained without statistics
            minimum_count = np.inf
        is_uncertain = any(rms.count < minimum_count for rms in moments.values())
    if is_uncertain:
        raise SwiptError(
            f"{name} may have been trained on normalised observations, and the statistics from its "
            "training are missing. Pass the pair (model, VecNormalize.load(path, venv)), which the "
            "command line takes as my_module:name. If no observation was normalised, pass "
            "(model, VecNormalize(venv, norm_obs=False)). WrappedPolicy takes these pairs too."
        )
    return {
        key: (rms.mean.copy(), np.sqrt(rms.var + normalizer.epsilon), normalizer.clip_obs)
        for key, rms in moments.items()
    }


def _may_need_statistics(attributes: Mapping[str, Any]) -> bool:
    """Inspect the last observations, which a model keeps before and after normalisation."""
    raw_observation = attributes["_last_original_obs"]
    network_input = attributes["_last_obs"]  # loading with an environment clears it
    if raw_observation is None or network_input is None or "replay_buffer_class" not in attributes:
        # An on-policy algorithm stores it only under `VecNormalize`.
        return raw_observation is not None
    # An off-policy algorithm stores the same step's under `VecNormalize`, and else the previous.
    space = attributes["observation_space"]
    if not isinstance(network_input, dict):
        return not all(space.contains(row.astype(space.dtype)) for row in network_input)
    is_same = {
        key: np.array_equal(network_input[key], raw_observation[key]) for key in network_input
    }
    if is_same.get("average_rate") and not is_same.get("channel", True):  # only some keys
        return True
    # The first feature of "context" is the constant 1.
    if "candidates" in network_input and (network_input["context"][:, 0] != 1).any():
        return True
    return not all(space[key].contains(row) for key in network_input for row in network_input[key])
