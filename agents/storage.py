"""The files of a trained directory: policy.json, weights and checkpoint. None holds code."""

import glob
import hashlib
import json
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from swipt_env import SwiptError
from swipt_env.utils.digest import compute_digest, settings_match
from swipt_env.utils.errors import make_unknown_name_error
from swipt_env.utils.io import (
    SCENARIO_CONTAINER_VERSIONS,
    check_format,
    read_json,
    wrap_read_errors,
    write_atomically,
    write_json,
)

FORMAT = "swipt-env policy"
# Version 1 stores no feature names. Version 2 has no custom network, no options and no look-ahead.
FORMAT_VERSION = SCENARIO_CONTAINER_VERSIONS[FORMAT]
CHECKPOINT_FILENAME = "checkpoint.safetensors"
# Version 1 has no digest. Version 2 has no feature names, and another scale for on_time scores.
# Version 3 has no custom network, no options and no training rewards.
CHECKPOINT_FORMAT = "swipt-env checkpoint"
CHECKPOINT_VERSION = 4
LEGACY_ALGORITHMS = ("pointer", "ppo", "role-ppo", "maskable-ppo", "sac")  # inference only
POINTER_SCENARIOS = ("paper", "calibrated", "wireless-powered")
NAMES = ("neural", "learned", *(f"learned-{name}" for name in POINTER_SCENARIOS))
WEIGHTS_DIRECTORY = Path(__file__).parent / "weights"
VALUE_TENSOR_PREFIX = "worth."  # of the tensors of the look-ahead's value function
# Of the tensors that `save_later_weights` adds, which the look-ahead uses instead of the best ones.
LATER_TENSOR_PREFIX = VALUE_TENSOR_PREFIX + "later."
Weights = dict[str, np.ndarray]  # by tensor name
NetworkClasses = type | Sequence[type] | None


@dataclass(frozen=True, eq=False, repr=False)
class StoredPolicy:
    """A trained directory's policy.

    Attributes:
        scenario: The training scenario's fields, as JSON data.
        network: The user's class, or None for a built-in network.
        network_options: The keywords of the network, built-in or custom.
        finished: Whether training reached its budget. None if policy.json does not record it.
        run_key: Equal for runs that are not independent, or None if the seed is not recorded.
    """

    directory: Path
    algorithm: str
    scenario: dict[str, Any]
    sha256: str
    weights: Weights
    network_options: dict[str, Any]
    network: type | None
    finished: bool | None = None
    run_key: tuple[Any, ...] | None = None

    def validate_finished(self) -> None:
        """Raise a `SwiptError` if the training run stopped before its budget."""
        finished = self.finished
        if finished is None and (self.directory / CHECKPOINT_FILENAME).exists():
            finished = has_finished(read_checkpoint(self.directory)["progress"])
        if finished is False:
            raise make_unfinished_error(self.directory, self.algorithm)

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of the policies that this package includes."""
        return self.directory.parent == WEIGHTS_DIRECTORY

    @property
    def has_lookahead(self) -> bool:
        """Whether its weights include the look-ahead's value function."""
        return any(name.startswith(VALUE_TENSOR_PREFIX) for name in self.weights)


def find_policy(
    name_or_path: str | os.PathLike[str], network: NetworkClasses = None
) -> StoredPolicy:
    """Read a built-in policy, a directory or a checkpoint. See `agents.load` for the arguments."""
    if name_or_path in NAMES:
        return read_policy(WEIGHTS_DIRECTORY / str(name_or_path).removeprefix("learned-"))
    path = Path(name_or_path).expanduser()
    if not path.exists():
        cause = make_unknown_name_error("policy", str(name_or_path), NAMES)
        raise SwiptError(f"No directory {str(path)!r}. {cause}")
    if path.name == CHECKPOINT_FILENAME:
        return _convert_checkpoint(path.parent, network)
    return read_policy(path.parent if path.name == "policy.json" else path, network)


def describe_network(network: type) -> dict[str, str]:
    """Return what the files record of a user's class: its name and its source digest."""
    return {"name": network.__name__, "digest": compute_digest(network)}


def select_network(
    description: Mapping[str, Any], networks: NetworkClasses, directory: Path
) -> type:
    """Return the class among `networks` that `directory` was trained with."""
    name = description["name"]
    classes = networks if isinstance(networks, list | tuple) else [networks]
    digests = {compute_digest(c): c for c in classes if isinstance(c, type) and c.__name__ == name}
    if not digests:
        raise SwiptError(
            f"{directory} was trained with the network {name}, and loading never imports code. "
            f"Pass that class as network={name}, or on the command line as --network "
            f"FILE.py:{name}."
        )
    expected = {"digest": description.get("digest")}
    matches = [
        digests[digest] for digest in digests if settings_match(expected, {"digest": digest})
    ]
    if not matches:
        raise SwiptError(
            f"{directory} was trained with another network named {name}: the class that was passed "
            "has different source code. Pass the class as it was in training. If an edit left its "
            "outputs unchanged, remove network.digest from policy.json."
        )
    if len(matches) > 1:  # an earlier release stored no comparable digest
        raise SwiptError(f"network: several classes are named {name}. Give each a unique name.")
    return matches[0]


def save_policy(directory: Path, weights: Weights, description: dict[str, Any]) -> None:
    """Replace the directory's policy. New weights get a new file name, so this is atomic."""
    content = safetensors.numpy.save(weights)
    digest = hashlib.sha256(content).hexdigest()
    name = f"weights-{digest[:8]}.safetensors"
    write_atomically(directory / name, content)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "weights": name, "sha256": digest}
    write_json(directory / "policy.json", header | description | header)
    for path in directory.glob("weights-*.safetensors"):
        if path.name != name:
            path.unlink()


def save_later_weights(directory: Path, weights: Weights) -> None:
    """Add `weights` to the directory's policy for its look-ahead, if it has one.

    Validation scores the network alone, which may be at its best early in a run. The look-ahead is
    much worse there, since its value function and its proposals are still noisy.
    """
    if any(name.startswith(VALUE_TENSOR_PREFIX) for name in weights):
        later_weights = {LATER_TENSOR_PREFIX + name: array for name, array in weights.items()}
        description = read_json(directory / "policy.json", FORMAT, FORMAT_VERSION)
        save_policy(directory, read_policy(directory).weights | later_weights, description)


def record_finished(directory: Path, finished: bool) -> None:
    """Update the flag in policy.json, so that a copy without the checkpoint still has it."""
    path = directory / "policy.json"
    if path.exists():
        document = read_json(path, FORMAT, FORMAT_VERSION)
        if document.get("finished") != finished:
            write_json(path, document | {"finished": finished})


def read_policy(directory: Path, networks: NetworkClasses = None) -> StoredPolicy:
    """Read the directory's best policy, and verify it against its recorded digest."""
    path = directory / "policy.json"
    if not path.is_file():
        runs = sorted(directory.glob("seed-*"))
        if not runs:
            raise SwiptError(
                f"{directory} has no policy.json. If its training has not finished, resume it."
            )
        pattern = shlex.quote(f"mine={Path(glob.escape(str(directory)), 'seed-*')}")
        raise SwiptError(
            f"{directory} holds several runs. Name one, such as {runs[0]}. A benchmark takes them "
            f"all as --runs {pattern}."
        )
    document = read_json(path, FORMAT, FORMAT_VERSION)
    with wrap_read_errors(path):
        file = directory / Path(document["weights"]).name
        digest = document["sha256"]
        with wrap_read_errors(file):
            content = file.read_bytes()
            if hashlib.sha256(content).hexdigest() != digest:
                raise SwiptError(
                    f"{file}: damaged or replaced; its digest differs from policy.json's."
                )
            weights = safetensors.numpy.load(content)
        validate_finite(weights, f"{file}: the weights contain NaN or infinity.")
        return _make_policy(directory, document, weights, networks)


def _convert_checkpoint(directory: Path, networks: NetworkClasses) -> StoredPolicy:
    """Return the policy with a checkpoint's weights, which are the run's latest."""
    checkpoint = read_checkpoint(directory)
    with wrap_read_errors(directory / CHECKPOINT_FILENAME):
        progress = checkpoint["progress"]
        parameters = checkpoint["parameters"]
        if progress["algorithm"] == "neural":
            weights = parameters["weights"] | parameters.get("worth", {})
        elif progress["algorithm"] == "candidates":
            weights = {name: parameters[name] for name in parameters if name.endswith("_names")}
            weights["gates"] = parameters["average"].astype(np.float32)
        else:
            weights = parameters["policy"]
        digest = hashlib.sha256(safetensors.numpy.save(weights)).hexdigest()
        document = progress | {"sha256": digest, "finished": has_finished(progress)}
        return _make_policy(directory, document, weights, networks)


def _make_policy(
    directory: Path,
    document: dict[str, Any],
    weights: Weights,
    networks: NetworkClasses,
) -> StoredPolicy:
    description = document.get("network")
    options = dict(document.get("network_options", {}))
    if document["algorithm"] == "neural" and not description:  # version 2 does not record it
        options = {"width": np.size(weights.get("network.nobody.bias", ()))}
    return StoredPolicy(
        directory,
        str(document["algorithm"]),
        dict(document["scenario"]),
        document["sha256"],
        weights,
        network_options=options,
        network=select_network(description, networks, directory) if description else None,
        finished=document.get("finished"),
        run_key=get_run_key(document),
    )


def has_finished(progress: Mapping[str, Any]) -> bool:
    """Return whether a checkpoint's run was validated at or after the last step of its budget."""
    last_step = max(progress["budget"], progress["steps"])
    return any(steps >= last_step for steps, _ in progress["history"])


def get_run_key(settings: Mapping[str, Any]) -> tuple[Any, ...] | None:
    """Return what determines a run's initial weights and episodes, which copies of it have too."""
    if "seed" not in settings:
        return None
    network_name = (settings.get("network") or {}).get("name")
    return settings["algorithm"], network_name, settings["seed"], settings.get("from")


def make_unfinished_error(directory: Path, algorithm: str) -> SwiptError:
    """Return the error for reporting a run that stopped before its budget."""
    command = shlex.join(["swipt", "train", "--out", str(directory), "--resume"])
    remedy = f"To finish it, run: {command}"
    if algorithm in LEGACY_ALGORITHMS:
        remedy = (
            f"{algorithm!r} runs cannot resume. To score it as it is, copy policy.json and the "
            "weights file to another directory."
        )
    return SwiptError(f"{directory}: training has not finished. {remedy}")


def read_checkpoint(directory: Path) -> dict[str, Any]:
    """Read and verify a checkpoint of any version, without torch.

    Returns:
        Its "format_version", "progress" (settings and learning curves) and "parameters" (nested
        dictionaries of arrays).
    """
    path = directory / CHECKPOINT_FILENAME
    with wrap_read_errors(path):
        content = path.read_bytes()  # once, since a run may replace the file at any time
        arrays = safetensors.numpy.load(content)
        header_size = int.from_bytes(content[:8], "little")
        metadata = json.loads(content[8 : 8 + header_size])["__metadata__"]
        text = metadata["json"]
        document = check_format(path, json.loads(text), CHECKPOINT_FORMAT, CHECKPOINT_VERSION)
        has_digest = document["format_version"] > 1 or "sha256" in metadata
        if has_digest and metadata["sha256"] != compute_checkpoint_digest(text, arrays):
            raise SwiptError(f"{path}: the file is damaged; its digest differs from its content's.")
        validate_finite(arrays, f"{path}: the file is damaged; it holds NaN or infinity.")
        return document | {"parameters": _decode_parameters(document["parameters"], arrays)}


def compute_checkpoint_digest(text: str, arrays: Weights) -> str:
    """Return the SHA-256 of a checkpoint's JSON text and arrays, with torch's dtype names."""
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} torch.{array.dtype} {list(array.shape)}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _decode_parameters(value: Any, arrays: Weights) -> Any:
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return arrays[value["tensor"]]
    return {key: _decode_parameters(item, arrays) for key, item in value["pairs"]}


def validate_finite(weights: Weights, message: str) -> None:
    """Raise a `SwiptError` with `message` if a tensor holds NaN or infinity."""
    if not all(np.isfinite(tensor).all() for tensor in weights.values()):
        raise SwiptError(message)


def validate_tensor_shapes(weights: Mapping[str, Any], shapes: Mapping[str, Any]) -> None:
    """Reject `weights` unless they have a tensor of each name and shape in `shapes`."""
    for key, shape in shapes.items():
        if key not in weights or weights[key].shape != shape:
            raise SwiptError(f"the weights lack a tensor {key!r} of shape {shape}.")
