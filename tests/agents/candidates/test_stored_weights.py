"""The feature table, and stored weights that are matched to it by name."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from helpers import REPO_ROOT, run_python

import agents
from agents.candidates.feature_table import CONTEXT_FEATURES, WEIGHTED_FEATURES
from agents.candidates.scheduler import decode_weight_matrix, encode_weight_matrix
from agents.storage import find_policy, read_policy
from swipt_env import SwiptError


def make_tensors(weight_matrix, context_names, feature_names):
    return {
        "gates": weight_matrix,
        "context_names": np.frombuffer(context_names.encode(), np.uint8),
        "feature_names": np.frombuffer(feature_names.encode(), np.uint8),
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weight_matrix_round_trips_through_safetensors(dtype):
    shape = len(CONTEXT_FEATURES), len(WEIGHTED_FEATURES)
    expected = np.asfortranarray(np.random.default_rng(0).normal(size=shape), dtype)
    data = safetensors.numpy.save(encode_weight_matrix(expected))
    actual = decode_weight_matrix(safetensors.numpy.load(data))
    np.testing.assert_array_equal(actual, expected, strict=True)


def test_encoding_reproduces_tensors_of_release_0_3_0():
    tensors = read_policy(REPO_ROOT / "tests/stored/release-0.3.0/candidates").weights
    np.testing.assert_equal(encode_weight_matrix(decode_weight_matrix(tensors)), dict(tensors))


def test_weights_are_matched_by_stored_name_and_default_to_zero():
    tensors = make_tensors(np.array([[1.0, 2.0], [3.0, 4.0]]), "fair one", "height worth")
    weight_matrix = decode_weight_matrix(tensors)
    nonzero_weights = {
        (list(CONTEXT_FEATURES)[row], list(WEIGHTED_FEATURES)[column]): weight_matrix[row, column]
        for row, column in np.argwhere(weight_matrix)
    }
    assert nonzero_weights == {
        ("fair", "relative_level"): 1,
        ("fair", "utility"): 2,
        ("bias", "relative_level"): 3,
        ("bias", "utility"): 4,
    }


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("utility", 0),
        ("seed_utility", 25),
        ("estimate", 31),
        ("relative_level", 47),
        ("correction.min_price", 62),
    ],
)
def test_unnamed_weights_use_order_of_release_0_2_0(name, column):
    weight_matrix = decode_weight_matrix({"gates": np.arange(15.0 * 63).reshape(15, 63)})
    fair_weights = weight_matrix[list(CONTEXT_FEATURES).index("fair")]
    assert fair_weights[list(WEIGHTED_FEATURES).index(name)] == 9 * 63 + column


def test_shipped_weights_differ_from_initial_weights_unless_frozen():
    bias_weights = decode_weight_matrix(find_policy("learned").weights)[0]
    for (name, feature), weight in zip(WEIGHTED_FEATURES.items(), bias_weights, strict=True):
        assert (weight != np.float32(feature.initial_weight)) == (feature.perturbation > 0), name


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        (make_tensors(np.ones((1, 2)), "one", "worth age"), "feature_names include 'age'"),
        (make_tensors(np.ones((2, 1)), "one night", "worth"), "context_names include 'night'"),
        (make_tensors(np.ones((1, 2)), "one", "worth worth"), "'worth', which is repeated"),
        (make_tensors(np.ones((1, 3)), "one", "worth gain"), r"shape \(1, 2\)"),
        ({"gates": np.ones((15, 44))}, r"shape \(15, 63\)"),
        ({}, "lack a tensor 'gates'"),
    ],
)
def test_mismatched_tensors_raise(tensors, message):
    with pytest.raises(SwiptError, match=message):
        decode_weight_matrix(tensors)


def test_new_feature_has_zero_stored_weight_and_is_trained(tmp_path):
    """Add a feature as CONTRIBUTING.md describes, to a copy of `agents` that runs without JIT."""
    package = shutil.copytree(Path(agents.__file__).parent, tmp_path / "agents")
    for file_name, anchor, addition in (
        ("feature_table.py", "GROUP_SUM_FEATURES | {", '"charged": Feature(0.0, 0.1),'),
        ("feature_rows.py", "row.size_change = 1.0", "; row.charged = stats.charge"),
    ):
        path = package / "candidates" / file_name
        path.write_text(path.read_text().replace(anchor, anchor + addition))
    code = """
import swipt_env
from agents.candidates.feature_table import WEIGHTED_FEATURES
from agents.candidates.scheduler import CandidateScheduler, decode_weight_matrix
from agents.storage import find_policy
from agents.training.evolution import EvolutionLearner
from agents.training.scenario_sampler import ScenarioSampler
from agents.training.validation import evaluate_policy

scenario = swipt_env.load_scenario("small", n_users=4, n_frames=3, max_harvesters=0)
matrix = decode_weight_matrix(find_policy("learned").weights)
column = list(WEIGHTED_FEATURES).index("charged")
learner = EvolutionLearner(ScenarioSampler([scenario], False), matrix, 2**40, 36)
learner.update()
print(matrix[:, column].any(), learner.weight_matrix[0, column] != 0)
score = evaluate_policy(CandidateScheduler(scenario, matrix), scenario, 10**6)
matrix[0, column] = 1000
print(evaluate_policy(CandidateScheduler(scenario, matrix), scenario, 10**6) != score)
"""
    result = run_python(code, cwd=tmp_path, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert result.stdout.split() == ["False", "True", "True"]
