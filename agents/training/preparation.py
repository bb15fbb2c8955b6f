"""Validating the arguments of one new or resumed run, and building its `TrainingRun`."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from agents.loading import make_scheduler
from agents.neural.features import get_extra_feature_names, get_extra_keys
from agents.neural.inference import read_feature_names, validate_feature_names
from agents.neural.network import Network, validate_network
from agents.neural.ppo import (
    DEFAULT_ENV_COUNT,
    PpoConfig,
    select_feature_names,
    validate_rollout_size,
)
from agents.storage import (
    LEGACY_ALGORITHMS,
    describe_network,
    find_policy,
    read_checkpoint,
    select_network,
)
from agents.training.config import TrainConfig, load_config
from agents.training.run import TrainingRun
from agents.training.scenario_sampler import ScenarioSampler, make_sampler
from swipt_env import Scenario, SwiptError
from swipt_env.experiment.env_factory import EnvFactory, load_env_source
from swipt_env.scenarios.schema import get_scenario
from swipt_env.suites.suite_2 import TASKS
from swipt_env.utils.digest import settings_match
from swipt_env.utils.errors import truncate_text, validate_int, validate_name
from swipt_env.utils.imports import get_parameters

DEFAULT_BUDGETS = {"neural": 300_000, "candidates": 1_000_000}
_MAX_STEPS = 10**10
_MAX_FRAMES = 10**7  # validation runs whole episodes
_RANDOMIZED_WIDTH = 48  # one network for every scenario needs more than the default capacity
# With several scenarios:
_MIN_ENVS = 16  # of each scenario, which gives one minibatch per rollout
_SHORT_ROLLOUT_STEPS = 8  # so that the optimiser's momentum spans several scenarios


def prepare_run(
    directory: Path,
    sources: list[Any] | None,
    settings: dict[str, Any],
    network: type | None,
    options: Mapping[str, Any],
    start: str | os.PathLike[str] | None,
    resume: bool,
    device: Any,
) -> TrainingRun:
    """Validate one run's arguments, without writing a file.

    Args:
        sources: The scenarios, or None for those of the checkpoint or the default.
        settings: The algorithm, budget, imitate and seed, each None if the caller omitted it.
        network, options, start, resume, device: As for `train`.
    """
    previous = load_config(directory) if resume else None
    initial = None if start is None else find_policy(start, network)
    defaults = {"algorithm": initial.algorithm if initial else "neural", "seed": 0, "imitate": 0}
    settings = {name: value for name, value in settings.items() if value is not None}
    settings = (previous.to_dict() if previous else defaults) | settings
    algorithm: Any = settings["algorithm"]
    if algorithm in LEGACY_ALGORITHMS:
        raise SwiptError(
            f"The algorithm {algorithm!r} can no longer be trained or resumed. Its stored policies "
            "still load, and plot_training draws their curves. Start a new run with the algorithm "
            "'neural', or train with Stable-Baselines3 directly."
        )
    validate_name("algorithm", algorithm, DEFAULT_BUDGETS)
    uses_neural_arguments = network or options or settings["imitate"] or str(device) != "cpu"
    if algorithm != "neural" and uses_neural_arguments:
        raise SwiptError(
            f"Only 'neural' takes network, options, imitate and device, not {algorithm!r}."
        )
    network = None if network is Network else network
    if previous and previous.network:
        previous.network = describe_network(select_network(previous.network, network, directory))
    if previous and sources is None:
        sampler = _restore_sampler(directory, previous)
    else:
        sampler = make_sampler(["calibrated"] if sources is None else sources)
    if initial:
        if algorithm != initial.algorithm:
            raise SwiptError(
                f"{start} is a {initial.algorithm!r} policy, so it cannot start {algorithm!r}."
            )
        if network is not initial.network:
            raise SwiptError(
                f"A custom network cannot start from {start}, which has the built-in network."
            )
        make_scheduler(initial, sampler.base_sources[0])  # raises if the weights do not fit
        settings["from"] = initial.sha256
    budget = settings.get("budget", DEFAULT_BUDGETS.get(algorithm))
    settings |= _describe_scenarios(sampler, algorithm) | {
        "seed": validate_int("seed", settings["seed"], 0, 2**31),
        "budget": validate_int("steps", budget, 1, _MAX_STEPS),
        "imitate": validate_int("imitate", settings["imitate"], 0, _MAX_STEPS),
        "network": network and describe_network(network),
    }
    config = TrainConfig(**settings)
    if previous:
        _validate_unchanged(directory, previous.scenario, config.scenario)
        _validate_unchanged(
            directory, previous.to_dict() | {"budget": config.budget}, config.to_dict()
        )
    feature_names = {}
    if algorithm == "neural":
        network_class = network or Network
        fixed_options = initial.network_options if initial else {}
        if previous:
            fixed_options = _complete_options(previous.options, network_class, sampler)
        config.options = _complete_options({**fixed_options, **options}, network_class, sampler)
        _validate_unchanged(directory if previous else start, fixed_options, config.options)
        rollout_shape = config.options["n_envs"], config.options["n_steps"]
        if previous:
            feature_names = read_feature_names(read_checkpoint(directory)["parameters"]["weights"])
            validate_feature_names(feature_names, get_extra_feature_names(sampler.base_sources[0]))
        else:
            feature_names = select_feature_names(sampler.base_sources, initial)
        batch_size = 1 if previous else options.get("batch_size", 1)  # the default is clipped
        for scenario in map(get_scenario, sampler.base_sources):
            validate_rollout_size(scenario, feature_names, *rollout_shape, batch_size)
        for user_count in {get_scenario(source).n_users for source in sampler.base_sources}:
            validate_network(network_class, config.network_options, feature_names, user_count)
    start_weights = initial.weights if initial else None
    return TrainingRun(directory, config, sampler, network, feature_names, start_weights, device)


def _restore_sampler(directory: Path, config: TrainConfig) -> ScenarioSampler:
    if config.functions:
        raise SwiptError(
            f"{directory} was started on the function {config.functions[0]['name']}, which a "
            "checkpoint cannot hold. Pass it again as the scenario."
        )
    scenarios = [config.scenario, *config.other_scenarios]
    sources = [
        Scenario(**fields) if task is None else load_env_source(task, **fields)
        for task, fields in zip(config.tasks or [None] * len(scenarios), scenarios, strict=True)
    ]
    return ScenarioSampler(sources, config.varied)


def _describe_scenarios(sampler: ScenarioSampler, algorithm: str) -> dict[str, Any]:
    """Validate the scenarios, and return the fields of `TrainConfig` that describe them."""
    tasks: list[str | None] = []
    functions = []
    for source in sampler.base_sources:
        validate_int("n_frames", get_scenario(source).n_frames or 1, 1, _MAX_FRAMES)
        if get_extra_feature_names(source) != get_extra_feature_names(sampler.base_sources[0]):
            raise SwiptError("scenario: all scenarios must have the same extra observation keys.")
        if not isinstance(source, EnvFactory):
            tasks.append(None)
            continue
        if algorithm != "neural":
            raise SwiptError(
                f"{algorithm!r} prices energy against the built-in objectives, and would ignore "
                f"the reward or the observation that {source.name!r} makes. Use 'neural'."
            )
        # A task of suite-2 is built in, so its name and its scenario identify it.
        tasks.append(source.name if source.name in TASKS else None)
        if source.name not in TASKS:
            functions.append(source.to_dict())
    first, *others = (get_scenario(source).to_dict() for source in sampler.base_sources)
    return {
        "scenario": first,
        "other_scenarios": others,
        "varied": sampler.randomize,
        "tasks": tasks if any(tasks) else None,
        "functions": functions,
        "extra_keys": get_extra_keys(get_extra_feature_names(sampler.base_sources[0])),
    }


def _validate_unchanged(origin: Any, expected: dict[str, Any], actual: dict[str, Any]) -> None:
    """Raise if a setting differs from the one that the run or policy `origin` was started with."""
    for name, value in expected.items():
        if not settings_match(value, actual.get(name, value)):
            before, after = (truncate_text(str(item), 150) for item in (value, actual[name]))
            raise SwiptError(
                f"{origin} was started with {name}={before}, not {after}. To change a scenario, a "
                "setting or your source code, start a new run, which --from can initialise."
            )


def _complete_options(
    overrides: Mapping[str, Any], network: type, sampler: ScenarioSampler
) -> dict[str, Any]:
    """Validate the `overrides` of "neural"'s defaults, and return every option as JSON data."""
    parameters = list(get_parameters(network).values())[1:]  # after `sizes`
    keywords = {
        p.name: p.default for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }
    for name in sorted(keywords.keys() & PpoConfig.model_fields.keys()):
        raise SwiptError(f"Rename {network.__name__}'s keyword {name!r}: PPO has such a setting.")
    accepts_any_name = any(p.kind is p.VAR_KEYWORD for p in parameters)
    valid_names = [*PpoConfig.model_fields, *keywords]
    options: Any = {k: v for k, v in keywords.items() if isinstance(v, int | float | str | None)}
    if sampler.is_mixed:
        options["n_envs"] = max(DEFAULT_ENV_COUNT // sampler.active_count, _MIN_ENVS)
        options["n_steps"] = _SHORT_ROLLOUT_STEPS
    if sampler.randomize and network is Network:
        options["width"] = _RANDOMIZED_WIDTH
    for name, value in overrides.items():
        if name not in valid_names and not accepts_any_name:
            raise SwiptError(f"Unknown option {name!r}. Choose from: {', '.join(valid_names)}.")
        try:
            options[name] = json.loads(json.dumps(value, allow_nan=False, default=np.generic.item))
        except TypeError, ValueError:
            raise SwiptError(
                f"Option {name} must be a finite number, a string or a list, so that the "
                f"checkpoint can record it, got {value!r}."
            ) from None
    try:
        return options | PpoConfig(**options).model_dump()
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise SwiptError(f"Option {first['loc'][0]}={first['input']!r}: {first['msg']}.") from None
