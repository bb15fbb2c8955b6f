"""The stored weights of a network, and the schedulers that run them without torch."""

import json
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from agents.neural.decoding import (
    BASE_KINDS,
    MASKED_LOGIT,
    FeatureNames,
    SubAction,
    complete_actions,
    decode_actions,
    filter_extra_names,
    list_feature_names,
    list_sub_actions,
    make_user_table,
    select_greedy,
    select_greedy_row,
    validate_batch_size,
)
from agents.neural.frame import (
    ScaledConstants,
    ScaledFrame,
    Workspace,
    add_scaled,
    entry_point,
    kernel,
)
from agents.neural.lookahead import compute_outcome_values, encode_outcomes, get_value_shapes
from agents.neural.tables import KINDS, get_columns, get_row_prototype, write_sub_action_tables
from agents.storage import LATER_TENSOR_PREFIX, VALUE_TENSOR_PREFIX, Weights, validate_tensor_shapes
from baselines import Policy
from swipt_env import Grouping, Observation, Planner, SwiptError
from swipt_env.utils.types import Float32Array, Float64Array, Int64Array, RecordArray

_TABLE_LAYERS = ".row.weight", ".mean.weight", ".direct.weight"  # one column for each feature
# Each tensor's axes: "w" is the network's width, and "f" the table's number of features.
_ENCODER_AXES = {
    "users.row.weight": "wf",
    "users.mean.weight": "wf",
    "users.mean.bias": "w",
    "nobody.weight": "ww",
    "nobody.bias": "w",
}
_SCORER_AXES = {
    "code.weight": "ww",
    "table.row.weight": "wf",
    "table.mean.weight": "wf",
    "table.mean.bias": "w",
    "hidden.weight": "ww",
    "hidden.bias": "w",
    "score.weight": "1w",
    "direct.weight": "1f",
}
_TEMPERATURE_RANGE = 1.5, 8  # of the proposals; at 1, a trained network's samples hardly vary


def attach_feature_names(weights: Weights, names: FeatureNames) -> Weights:
    """Return `weights` with the tensor "names", which holds the bytes of `names` as JSON."""
    return weights | {"names": np.frombuffer(json.dumps(names).encode(), np.uint8).copy()}


def read_feature_names(weights: Weights) -> FeatureNames:
    """Return the names that `attach_feature_names` stored in `weights`."""
    try:
        names = json.loads(weights["names"].tobytes())
        return {table: list(names[table]) for table in ("users", *BASE_KINDS, *names)}
    except KeyError, ValueError, TypeError:
        raise SwiptError("the weights lack a tensor 'names' with their feature names.") from None


def validate_feature_names(names: FeatureNames, extra_names: list[str]) -> None:
    """Reject a feature in `names` that is neither in features.py nor in `extra_names`."""
    available = list_feature_names(names)
    for table, columns in names.items():
        for name in sorted(set(columns).difference(available.get(table, ()), extra_names)):
            key = name.rpartition("/")[0]
            raise SwiptError(
                f"it needs the observation's {key!r}. Use the factory of its training environment."
                if key
                else f"it needs the feature {name!r}, which agents/neural/features.py lacks."
            )


def adapt_weights(weights: Weights, names: FeatureNames, new_weights: Weights) -> Weights:
    """Rearrange stored weights for a network with other features. A new feature gets zeros.

    Args:
        weights: A stored policy's.
        names: The new network's features, which include all stored ones.
        new_weights: The new network's, for their shapes. A custom layer is taken to read a table
            if its number of columns has changed as that table's has.

    Returns:
        The stored tensors, without the names and the look-ahead's value function.
    """
    old_names = read_feature_names(weights)
    adapted = {}
    for key, array in weights.items():
        table = next((table for table in old_names if f".scorers.{table}." in key), "users")
        new_shape = np.shape(new_weights.get(key, ()))
        reads_table = key.endswith(_TABLE_LAYERS) or new_shape != array.shape
        column_counts = array.shape[1:] + new_shape[1:]
        if key == "moments":
            array = _move_columns(array, filter_extra_names(old_names), filter_extra_names(names))
        elif reads_table and column_counts == (len(old_names[table]), len(names[table])):
            array = _move_columns(array, old_names[table], names[table])
        if not key.startswith(("names", VALUE_TENSOR_PREFIX)):
            adapted[key] = array
    return adapted


def _move_columns(array: np.ndarray, old_names: list[str], new_names: list[str]) -> np.ndarray:
    moved = np.zeros((len(array), len(new_names)), array.dtype)
    moved[:, [new_names.index(name) for name in old_names]] = array
    return moved


class NeuralScheduler(Policy):
    """Decodes each action greedily. It is stateless, and runs on any scenario.

    Args:
        env: An environment or a `Scenario`.
        weights: A stored policy's, whose feature names `make_scheduler` has validated.
        network: For a custom network, a `TorchNetwork` with the same weights.
    """

    def __init__(self, env: Any, weights: Weights, network: Any = None) -> None:
        super().__init__(env)
        validate_batch_size(self.scenario, 1, "n_users, n_rx and n_tx")
        self._constants = ScaledConstants(self.scenario)
        self._names = read_feature_names(weights)
        validate_tensor_shapes(weights, {"moments": (3, len(filter_extra_names(self._names)))})
        self._weights = weights
        self._constants.frame["omits_invalid_rows"] = network is None
        self._network = network or CompiledNetwork(weights)
        self._sub_actions = np.array(list_sub_actions(self.compiled.action_spec, self._names))
        self._temperatures = np.ones(1)

    def decide(self, state: Observation) -> Grouping:
        return Grouping.from_action(self._propose_actions(state)[2][0], self.scenario)

    def _propose_actions(self, state: Observation) -> tuple[ScaledFrame, np.ndarray, np.ndarray]:
        """Return a batch with a row for each temperature, the user table, and their actions."""
        frame = self._make_frame(state, len(self._temperatures))
        user_table = make_user_table(frame, state.extras, self._names, self._weights["moments"])
        if isinstance(self._network, CompiledNetwork):
            self._network.decode(frame, user_table, self._sub_actions, self._temperatures, self.rng)
            return frame, user_table, complete_actions(frame, self._names)
        compute_logits = self._network.make_scorer(user_table)
        actions = decode_actions(
            frame, self._names, lambda sub_action: select_greedy(compute_logits(sub_action))
        )
        return frame, user_table, actions

    def _make_frame(self, state: Observation, batch_size: int) -> ScaledFrame:
        """Return a batch in which each row is `state`."""
        return ScaledFrame(self._constants, state, batch_size)


class LookaheadScheduler(NeuralScheduler):
    """The network proposes actions, the planner solves each, and a value function selects one.

    Args:
        env: An environment or a `Scenario`.
        weights: A stored policy's, with the value function.
        lookahead: The number of proposals. The first is greedy, and the others are sampled.
    """

    def __init__(self, env: Any, weights: Weights, lookahead: int) -> None:
        weights = {name: weights.get(LATER_TENSOR_PREFIX + name, weights[name]) for name in weights}
        super().__init__(env, weights)
        validate_batch_size(self.scenario, lookahead, f"lookahead={lookahead}")
        shapes = get_value_shapes(len(self._names["users"]))
        validate_tensor_shapes(weights, shapes)
        self._value_weights = {key: weights[key] for key in shapes}
        self._planner = Planner(env)
        self._temperatures = np.geomspace(*_TEMPERATURE_RANGE, lookahead)

    def decide(self, state: Observation) -> Grouping:
        frames, user_table, actions = self._propose_actions(state)
        outcomes = self._planner.evaluate(state, actions).info()
        best_index = self._compute_values(frames, user_table, actions, outcomes).argmax()
        return Grouping.from_action(actions[best_index], self.scenario)

    def _compute_values(
        self, frames: ScaledFrame, user_table: np.ndarray, actions: np.ndarray, outcomes: Any
    ) -> np.ndarray:
        inputs = encode_outcomes(frames, user_table, actions, outcomes)
        return compute_outcome_values(self._value_weights, *inputs)


class CompiledNetwork:
    """`Network` without its critic, and without torch.

    Raises:
        SwiptError: If a tensor is missing from `weights`, or its shape does not fit the others.
    """

    def __init__(self, weights: Weights) -> None:
        self._layers = {}  # by table, with each tensor's inputs on its first axis
        width = np.size(weights.get("network.nobody.bias", ()))
        names = read_feature_names(weights)
        for table, columns in names.items():
            sizes = {"w": width, "f": len(columns), "1": 1}
            prefix, axes = f"network.scorers.{table}.", _SCORER_AXES
            if table == "users":
                prefix, axes = "network.", _ENCODER_AXES
            shapes = {prefix + name: tuple(map(sizes.get, axes[name])) for name in axes}
            validate_tensor_shapes(weights, shapes)
            self._layers[table] = tuple(
                np.array(weights[key].T, np.float32, order="C") for key in shapes
            )
        # Kernels take an item for each of `KINDS`. That of a missing kind is never used.
        self._kinds = [kind if kind in names else "data" for kind in KINDS]
        self._columns = tuple(get_columns(*names[kind]) for kind in self._kinds)

    def _encode(self, user_table: np.ndarray) -> np.ndarray:
        """Return `Network.encode` of `user_table` (n, K + 1, columns)."""
        row_weight, mean_weight, bias, empty_weight, empty_bias = self._layers["users"]
        embeddings = user_table @ row_weight + (user_table[:, -1:] @ mean_weight + bias)
        np.maximum(embeddings, 0, out=embeddings)
        mean = embeddings[:, :-1].sum(1) / (user_table.shape[1] - 1)
        embeddings[:, -1] = mean @ empty_weight + empty_bias
        return embeddings

    def make_scorer(self, user_table: np.ndarray) -> Callable[[SubAction], np.ndarray]:
        """Encode `user_table` (n or 1, K + 1, columns).

        Returns:
            A function from a sub-action of those frames to its logits (n, rows), as `Scorer` gives
            them for the valid rows. The others are `MASKED_LOGIT`.
        """
        embeddings = self._encode(user_table)
        get_user_terms = cache(lambda kind: embeddings @ self._layers[kind][0])

        def compute_logits(sub_action: SubAction) -> np.ndarray:
            kind, _, tables, masks, user = sub_action
            users = np.full(len(tables), -1) if user is None else user
            return _compute_logits(self._layers[kind], get_user_terms(kind), users, tables, masks)

        return compute_logits

    def decode(
        self,
        frame: ScaledFrame,
        user_table: np.ndarray,
        sub_actions: Int64Array,
        temperatures: Float64Array,
        rng: np.random.Generator,
    ) -> None:
        """Decode n actions for one observation into the workspace, in one compiled call.

        Args:
            frame: A new batch that repeats the observation n times.
            user_table: (1, K + 1, columns).
            sub_actions: From `list_sub_actions`.
            temperatures: (n,) at which each action is sampled. The first is greedy instead.
            rng: For the samples.
        """
        embeddings = self._encode(user_table)
        terms = {kind: embeddings @ self._layers[kind][0] for kind in {*self._kinds}}
        _decode_actions.call_unchecked(  # type: ignore[attr-defined]
            frame.workspace,
            sub_actions,
            self._columns,
            get_row_prototype(),
            tuple(map(self._layers.get, self._kinds)),
            tuple(terms[kind] for kind in self._kinds),
            temperatures,
            rng,
        )


@entry_point
def _decode_actions(
    batch: Workspace,
    sub_actions: Int64Array,
    columns: tuple[Int64Array, ...],
    prototype: RecordArray,
    layers: tuple[Any, ...],
    user_terms: tuple[Float32Array, ...],
    temperatures: Float64Array,
    rng: np.random.Generator,
) -> None:
    count = len(temperatures)
    frames = batch.frame[:, 0]
    users = np.empty(count, np.int64)
    for index in range(count):
        frames[index].duplicate_offset = index
    for kind, slot, entry, row_count in sub_actions:
        tables = np.zeros((count, row_count, len(columns[kind])), np.float32)
        masks = np.zeros((count, row_count), np.bool_)
        if not write_sub_action_tables(
            batch, kind, slot, entry, columns[kind], prototype, tables, masks
        ):
            continue
        for index in range(count):
            users[index] = frames[index].subject
        logits = _compute_logits(layers[kind], user_terms[kind], users, tables, masks)
        rows = batch.action[:, entry]
        if count > 1:
            for index in range(count):
                source = index - frames[index].duplicate_offset
                rows[index] = _sample_row(logits[source], temperatures[index], rng)
        rows[0] = select_greedy_row(logits[0])
        # An action whose selections so far equal an earlier one's reuses that one's logits.
        for index in range(count - 1, 0, -1):
            source = first = index - frames[index].duplicate_offset
            while rows[first] != rows[index] or first - frames[first].duplicate_offset != source:
                first += 1
            frames[index].duplicate_offset = index - first


@kernel
def _sample_row(logits: Float32Array, temperature: float, rng: np.random.Generator) -> int:
    """Sample by the Gumbel-max trick, with the noise that `rng.gumbel` would give."""
    best_row = 0
    best_score = -math.inf
    for row in range(len(logits)):
        score = logits[row] / temperature - math.log(-math.log(1 - rng.random()))
        if score > best_score:
            best_row = row
            best_score = score
    return best_row


@entry_point
def _compute_logits(
    layers: tuple[Float32Array, ...],
    user_terms: Float32Array,
    users: Int64Array,
    tables: Float32Array,
    masks: np.ndarray,
) -> Float32Array:
    """Run `Scorer` on the valid rows.

    `user_terms` (n or 1, K + 1, width) is its layer `code` on the embeddings. `users` (n,) selects
    the one for all rows, or is -1 if each row is a user.
    """
    _, row_weight, mean_weight, mean_bias, hidden_weight, hidden_bias, score, direct = layers
    logits = np.empty(masks.shape, np.float32)
    common = np.empty_like(mean_bias)
    first = np.empty_like(mean_bias)
    second = np.empty_like(mean_bias)
    zero = np.float32(0)
    for index in range(len(tables)):
        _apply_layer(tables[index, -1], mean_weight, mean_bias, common)
        for row in range(masks.shape[1]):
            logit = np.float32(MASKED_LOGIT)
            if masks[index, row]:
                inputs = tables[index, row]
                user = row if users[index] < 0 else users[index]
                user_term = user_terms[index % len(user_terms), user]
                _apply_layer(inputs, row_weight, common, first)
                for unit in range(len(first)):
                    first[unit] = max(first[unit] + user_term[unit], zero)
                _apply_layer(first, hidden_weight, hidden_bias, second)
                logit = zero
                for unit in range(len(second)):
                    logit += max(second[unit], zero) * score[unit, 0]
                for column in range(len(inputs)):
                    logit += inputs[column] * direct[column, 0]
            logits[index, row] = logit
    return logits


@kernel
def _apply_layer(
    inputs: Float32Array, weight: Float32Array, bias: Float32Array, outputs: Float32Array
) -> None:
    """Compute `outputs[:] = inputs @ weight + bias`."""
    for unit in range(len(outputs)):
        outputs[unit] = bias[unit]
    # Four inputs per pass, since loading and storing the outputs would otherwise limit the speed.
    for block in range(len(inputs) // 4):
        i = 4 * block
        x0, x1, x2, x3 = inputs[i], inputs[i + 1], inputs[i + 2], inputs[i + 3]
        for unit in range(len(outputs)):
            outputs[unit] += (
                x0 * weight[i, unit]
                + x1 * weight[i + 1, unit]
                + x2 * weight[i + 2, unit]
                + x3 * weight[i + 3, unit]
            )
    for i in range(len(inputs) // 4 * 4, len(inputs)):
        add_scaled(outputs, inputs[i], weight[i], len(outputs))
