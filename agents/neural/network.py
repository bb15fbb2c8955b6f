"""The network. All users share its weights, so they fit any numbers of users and antennas.

The attributes of these modules are the names of stored tensors, so they cannot change.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from torch import Tensor, nn

from agents.neural.decoding import MASKED_LOGIT, FeatureNames, SubAction
from agents.neural.inference import read_feature_names
from agents.storage import Weights
from swipt_env import SwiptError
from swipt_env.utils.errors import format_exception, validate_int

USER_KINDS = ("data", "harvest")  # the kinds of sub-action whose candidates are users
_MAX_WIDTH = 2048
_OUTPUT_INIT_SCALE = 0.01  # on the last layers' weights, so that the initial policy is near uniform
_USER_VALUE_SCALE = 8  # on the users' mean value, so that small weights can reach a return's size
# The sizes of the validation inputs. All differ, so that no axis can be mistaken for another.
_FRAME_COUNT = 2
_SUB_ACTION_COUNT = 3
_VALUE_COUNT = 4
_TOLERANCES: Any = {"rtol": 1e-3, "atol": 1e-5}
# In place. On the CPU, its backward pass is several times as fast as that of `torch.relu_`.
_relu = nn.LeakyReLU(0.0, inplace=True)


class TableLayer(nn.Module):
    """A linear layer on each row of a table, plus another on its last row, which is the mean."""

    def __init__(self, feature_count: int, width: int) -> None:
        super().__init__()
        self.row = nn.Linear(feature_count, width, bias=False)
        self.mean = nn.Linear(feature_count, width)
        nn.init.zeros_(self.mean.weight)  # so that a flag that is 0 in training has no effect

    def forward(self, table: Tensor) -> Tensor:
        return self.row(table) + self.mean(table[..., -1:, :])


class Scorer(nn.Module):
    """Computes the logits of the candidates for one kind of sub-action."""

    def __init__(self, feature_count: int, width: int) -> None:
        super().__init__()
        self.code = nn.Linear(width, width, bias=False)  # on the user's embedding
        self.table = TableLayer(feature_count, width)
        self.hidden = nn.Linear(width, width)
        self.score = nn.Linear(width, 1, bias=False)
        self.direct = nn.Linear(feature_count, 1, bias=False)  # a skip connection
        self.score.weight.data *= _OUTPUT_INIT_SCALE
        self.direct.weight.data *= _OUTPUT_INIT_SCALE

    def forward(self, embeddings: Tensor, table: Tensor) -> Tensor:
        # Flattened to matrices: on more axes a layer's output is a view, and the backward pass of
        # an in-place operation on a view copies it several times.
        hidden = _relu(self.table(table).add_(self.code(embeddings))).flatten(0, -2)
        logits = self.score(_relu(self.hidden(hidden))) + self.direct(table.flatten(0, -2))
        return logits.view(table.shape[:-1])


class Network(nn.Module):
    """The neural scheduler's network. A custom network overrides any of its three methods.

    It embeds the users once per frame, scores each sub-action's candidates with those embeddings,
    and estimates the frame's value. Its inputs are feature tables, (..., rows + 1, features). The
    last row is the mean of the others, and stands for selecting no user. The other rows are their
    deviations from that mean.

    Each method must treat every frame, and every sub-action, independently of all others.

    Args:
        sizes: The number of features in the table "users", and in that of each kind of sub-action:
            "data", "harvest" and "level", and "split" and "power" if the action has them.
        width: The size of every hidden layer. The default suffices for one scenario.
    """

    def __init__(self, sizes: dict[str, int], width: int = 32) -> None:
        super().__init__()
        width = validate_int("width", width, 1, _MAX_WIDTH)
        self.users = TableLayer(sizes["users"], width)
        self.nobody = nn.Linear(width, width)  # gives the embedding of an empty slot
        self.scorers = nn.ModuleDict(
            {kind: Scorer(size, width) for kind, size in sizes.items() if kind != "users"}
        )
        self.critic = nn.Sequential(
            TableLayer(sizes["users"], width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        # The critic's two heads: a nonlinear one, and one that is additive over the users.
        self.total = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1))
        self.share = nn.Linear(width, 1)

    def encode(self, users: Tensor) -> Tensor:
        """Embed the users.

        Args:
            users: (n, K + 1, features) the user table.

        Returns:
            (n, K + 1, width) embeddings. The last is that of an empty slot.
        """
        embeddings = nn.functional.leaky_relu(self.users(users)[:, :-1], 0.0)
        return torch.cat([embeddings, self.nobody(embeddings.mean(1, keepdim=True))], 1)

    def score(self, kind: str, codes: Tensor, tables: Tensor) -> Tensor:
        """Score the candidates of several sub-actions. Invalid rows are masked afterwards.

        Args:
            kind: For "data" and "harvest", the rows are users. Otherwise they are that parameter's
                values.
            codes: Embeddings from `encode`. For rows of users, all of them, (n, 1, K + 1, width).
                Otherwise (n, sub-actions, 1, width): that of the user whose value is selected, or
                for "power" that of an empty slot.
            tables: (n, sub-actions, rows + 1, features).

        Returns:
            (n, sub-actions, rows + 1) logits.
        """
        return self.scorers[kind](codes, tables)

    def value(self, users: Tensor) -> Tensor:
        """Return (n, 1) state values from the user table `users` (n, K + 1, features)."""
        mean_embedding = self.critic(users)[:, :-1].mean(1)
        return _USER_VALUE_SCALE * self.share(mean_embedding) + self.total(mean_embedding)


def gather_embeddings(embeddings: Tensor, users: np.ndarray | None) -> Tensor:
    """Return `codes` for `Network.score`: all `embeddings`, or those of `users` (n, ...)."""
    if users is None:
        return embeddings[:, None]
    return embeddings[np.arange(len(users))[:, None], users.reshape(len(users), -1), None]


class TorchNetwork:
    """`CompiledNetwork`'s interface for a custom network.

    Args:
        network: The class.
        options: Its keywords.
        weights: A stored policy's.
    """

    def __init__(self, network: type, options: Mapping[str, Any], weights: Weights) -> None:
        self._network = _create_network(network, options, read_feature_names(weights)).eval()
        prefix = "network."
        state = {
            key.removeprefix(prefix): weights[key] for key in weights if key.startswith(prefix)
        }
        load_module_weights(self._network, state, network.__name__)

    def make_scorer(self, user_table: np.ndarray) -> Callable[[SubAction], np.ndarray]:
        """Return `make_torch_scorer`'s function, on one thread."""
        with limit_torch_threads():
            return limit_torch_threads()(make_torch_scorer(self._network, user_table, "cpu"))


@torch.no_grad()
def make_torch_scorer(
    network: Any, user_table: np.ndarray, device: Any
) -> Callable[[SubAction], np.ndarray]:
    """Encode `user_table` (n, K + 1, features) with a `network` that is on `device`.

    Returns:
        A function from a sub-action of those frames to its masked logits (n, rows).
    """
    embeddings = network.encode(torch.as_tensor(user_table, device=device))

    @torch.no_grad()
    def compute_logits(sub_action: SubAction) -> np.ndarray:
        codes = gather_embeddings(embeddings, sub_action.user)
        table = torch.tensor(sub_action.table[:, None], device=device)
        logits = network.score(sub_action.kind, codes, table)[:, 0]
        return np.where(sub_action.mask, logits.cpu(), MASKED_LOGIT)

    return compute_logits


@contextlib.contextmanager
def limit_torch_threads() -> Iterator[None]:
    """Use one thread. On small tensors more gain little, and on a busy machine they contend."""
    thread_count = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(thread_count)


def export_weights(module: nn.Module) -> Weights:
    """Return a NumPy copy of the module's `state_dict`."""
    return {key: tensor.cpu().numpy().copy() for key, tensor in module.state_dict().items()}


def load_module_weights(module: nn.Module, weights: Weights, name: str) -> None:
    """Copy `weights` into `module`, which error messages call `name`.

    Raises:
        SwiptError: If a tensor is missing, is unexpected, or has another shape.
    """
    try:
        module.load_state_dict({key: torch.tensor(array) for key, array in weights.items()})
    except RuntimeError as error:
        cause = str(error).splitlines()[1].strip()[:300]
        raise SwiptError(f"the weights do not fit {name}: {cause}") from None


def validate_network(
    network: type, options: Mapping[str, Any], names: FeatureNames, user_count: int
) -> None:
    """Validate the contract in `Network`'s docstring, and that saving and loading change nothing.

    Args:
        network: The class, or another callable that makes a network.
        options: Its keywords.
        names: The features of each table.
        user_count: The number of users in the random input tables.

    Raises:
        SwiptError: If the network breaks the contract, or its stored weights would be incomplete.
    """
    original = _create_network(network, options, names)
    name = type(original).__name__
    for parameter in original.parameters():
        if nn.parameter.is_lazy(parameter):
            raise SwiptError(f"{name} has a lazy layer. Give it its size from `sizes`.")
        if parameter.requires_grad and not parameter.any():
            parameter.data += 0.1  # as after training: a zero would hide the layers before it
    _compute_outputs(original, names, user_count)  # changes any state that calls accumulate
    try:
        weights = safetensors.numpy.load(safetensors.numpy.save(export_weights(original)))
    except Exception as error:
        raise SwiptError(
            f"{name}'s state_dict cannot be stored ({error}). It must hold only dense tensors, of "
            "dtypes such as float32, float64, complex64 or int64."
        ) from error
    for key, array in weights.items():
        if not np.isfinite(array).all():
            raise SwiptError(
                f"{name}'s tensor {key!r} holds NaN or infinity, so it cannot be stored. Register "
                "a constant mask with persistent=False."
            )
    restored = _create_network(network, options, names, seed=1).eval().requires_grad_(False)
    load_module_weights(restored, weights, name)
    outputs = [_compute_outputs(module, names, user_count) for module in (original, restored)]
    for expected, actual in zip(*outputs, strict=True):
        if actual.requires_grad or not actual.allclose(expected, **_TOLERANCES):
            raise SwiptError(
                f"{name} uses a layer or a tensor that is missing from its state_dict, so it would "
                "be neither trained nor saved. Use nn.ModuleList for a list of layers, "
                "nn.Parameter for weights, and a persistent register_buffer for other tensors."
            )


def _compute_outputs(network: Any, names: FeatureNames, user_count: int) -> list[Tensor]:
    """Call each method on fixed random tables, and return the validated outputs."""
    generator = torch.Generator().manual_seed(0)
    shape: tuple[int, ...] = _FRAME_COUNT, user_count + 1
    users = torch.randn(*shape, len(names["users"]), generator=generator)
    outputs = [
        _call_method(network, "encode", (*shape, -1), [users]),
        _call_method(network, "value", (_FRAME_COUNT, 1), [users]),
    ]
    for kind in [kind for kind in names if kind != "users"]:
        selects_user = kind in USER_KINDS
        shape = _FRAME_COUNT, _SUB_ACTION_COUNT, user_count + 1 if selects_user else _VALUE_COUNT
        codes = gather_embeddings(outputs[0], None if selects_user else np.zeros(shape[:2], int))
        tables = torch.randn(*shape, len(names[kind]), generator=generator)
        outputs.append(_call_method(network, "score", shape, [codes, tables], kind))
    return outputs


def _call_method(
    network: Any, method: str, shape: tuple[int, ...], inputs: list[Tensor], *kind: str
) -> Tensor:
    """Call a method, and validate its output against `shape`, in which -1 matches any width."""
    first = (slice(1),) * len(inputs)  # the first frame, and for `score` its first sub-action
    name = f"{type(network).__name__}.{method}"
    try:
        output = getattr(network, method)(*kind, *(tensor.clone() for tensor in inputs))
        single = getattr(network, method)(*kind, *(tensor[first].clone() for tensor in inputs))
        if not isinstance(output, Tensor):
            raise TypeError(f"it must return a tensor, got {type(output).__name__}")
        if output.requires_grad:
            output.sum().backward()
    except Exception as error:
        shapes = [*kind, *(tuple(tensor.shape) for tensor in inputs)]
        raise SwiptError(f"{name} fails on {shapes}: {format_exception(error)}") from error
    if shape not in (output.shape, (*output.shape[:-1], -1)):
        expected = str(shape).replace("-1", "width")
        raise SwiptError(f"{name} must return the shape {expected}, got {tuple(output.shape)}.")
    if not output.isfinite().all():
        raise SwiptError(f"{name} must return finite values, got NaN or infinity.")
    if single.shape != output[first].shape or not single.allclose(output[first], **_TOLERANCES):
        raise SwiptError(
            f"{name} must be deterministic, and treat frames and sub-actions independently. "
            "Use no dropout or batch normalisation, and give attention batch_first=True."
        )
    return output.detach().requires_grad_(output.requires_grad)


def _create_network(
    network: Any, options: Mapping[str, Any], names: FeatureNames, seed: int = 0
) -> Any:
    """Initialise a network from `seed`. The caller's random generator does not change."""
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return network({table: len(columns) for table, columns in names.items()}, **options)
    except Exception as error:
        name = getattr(network, "__name__", network)
        raise SwiptError(f"{name}(sizes, **{options}) raised {format_exception(error)}") from error
