"""Constructing a scheduler from a built-in name or a trained directory."""

import os
from typing import Any

import numpy as np

from agents.candidates.scheduler import CandidateScheduler, decode_weight_matrix
from agents.legacy.pointer import PointerScheduler, get_weight_shapes
from agents.neural.features import get_extra_feature_names
from agents.neural.inference import (
    LookaheadScheduler,
    NeuralScheduler,
    read_feature_names,
    validate_feature_names,
)
from agents.storage import (
    LEGACY_ALGORITHMS,
    NetworkClasses,
    StoredPolicy,
    find_policy,
    validate_tensor_shapes,
)
from baselines import Policy
from swipt_env import Scenario, SwiptError
from swipt_env.scenarios.schema import get_scenario
from swipt_env.utils.errors import make_missing_extra_error, validate_int, validate_name

_MAX_PROPOSALS = 1024


def load(
    name_or_path: str | os.PathLike[str],
    env: Any,
    *,
    network: NetworkClasses = None,
    lookahead: int | None = None,
) -> Policy:
    """Load a trained policy.

    Args:
        name_or_path: "neural" is a network that never calls the solver, and "learned" a search with
            tuned weights. Both run on any scenario. "learned-paper", "learned-calibrated" and
            "learned-wireless-powered" are pointer networks, each trained on that one scenario.
            Anything else is a directory that `swipt train` wrote, for its best weights, or its
            checkpoint file, for its latest weights.
        env: The environment or `Scenario` that the policy will act in.
        network: The unchanged class, if the policy was trained with a custom network.
        lookahead: The number of actions that the network proposes in each frame. The planner solves
            them, and a learned value function selects one. `reset(seed=)` seeds the proposals.

    Raises:
        SwiptError: If the files are missing or damaged, or the policy does not fit `env`.
    """
    stored = find_policy(name_or_path, network)
    validate_lookahead(stored, lookahead)
    return make_scheduler(stored, env, lookahead)


def validate_lookahead(stored: StoredPolicy, lookahead: int | None) -> None:
    """Raise a `SwiptError` unless `lookahead` is None, or a count that `stored` supports."""
    if lookahead is None:
        return
    validate_int("lookahead", lookahead, 1, _MAX_PROPOSALS)
    if not stored.has_lookahead:
        cause = "it was trained before release 0.4.0. A new run with --from this directory has one"
        if stored.algorithm != "neural":
            cause = f"its algorithm is {stored.algorithm!r}, and only 'neural' trains one"
        elif stored.network:
            cause = (
                f"its network is {stored.network.__name__}, and only the built-in one trains one"
            )
        raise SwiptError(f"{stored.directory} has no look-ahead, because {cause}.")


def make_scheduler(stored: StoredPolicy, env: Any, lookahead: int | None = None) -> Policy:
    """Construct the scheduler of `stored` for `env`. `lookahead` must be validated already."""
    scenario = get_scenario(env)
    weights = stored.weights
    try:
        if stored.algorithm == "candidates":
            return CandidateScheduler(scenario, decode_weight_matrix(weights))
        if stored.algorithm != "neural":
            return _make_legacy_scheduler(stored, scenario)
        validate_feature_names(read_feature_names(weights), get_extra_feature_names(env))
        if lookahead:
            return LookaheadScheduler(scenario, weights, lookahead)
        if stored.network is None:
            return NeuralScheduler(scenario, weights)
        from agents.neural.network import TorchNetwork  # the user's class has imported torch

        network = TorchNetwork(stored.network, stored.network_options, weights)
        return NeuralScheduler(scenario, weights, network)
    except SwiptError as error:
        raise SwiptError(f"{stored.directory}: {error}") from None


def _make_legacy_scheduler(stored: StoredPolicy, scenario: Scenario) -> Policy:
    """Unless the policy is built in, `scenario` must have the sizes that it was trained with."""
    algorithm = stored.algorithm
    validate_name("algorithm", algorithm, ["neural", "candidates", *LEGACY_ALGORITHMS])
    size_fields = ["n_tx", "n_rx"]
    if algorithm != "pointer":
        size_fields += ["n_users", "max_harvesters"]
    for name in () if stored.is_built_in else size_fields:
        expected = stored.scenario.get(name, -1)
        actual = getattr(scenario, name)
        if not np.array_equal(np.unique(expected), np.unique(actual)):
            raise SwiptError(
                f"it was trained with {name}={expected}, but the scenario has {name}={actual}."
            )
    if algorithm == "pointer":
        validate_tensor_shapes(stored.weights, get_weight_shapes())
        return PointerScheduler(scenario, stored.weights)
    try:
        from agents.legacy.sb3_mlp import MlpScheduler
    except ImportError as error:
        raise make_missing_extra_error(f"A {algorithm!r} policy", "train", error) from None
    return MlpScheduler(scenario, algorithm, stored.weights)
