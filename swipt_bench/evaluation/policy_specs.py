"""Parsing policy arguments, as in "Proposed=rule:Rule:V=2", and resolving them to factories."""

import ast
import contextlib
import functools
import os
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import baselines
from agents.loading import make_scheduler, validate_lookahead
from agents.storage import NAMES, NetworkClasses, StoredPolicy, find_policy
from swipt_bench.evaluation.sb3_adapter import (
    FrozenModel,
    is_model,
    load_model,
    load_zoo_run,
    wrap_model,
)
from swipt_bench.evaluation.subprocesses import ProcessGroup, WorkerCrashed
from swipt_env.scenarios.presets import PRESETS
from swipt_env.suites.suite_1 import SUITE
from swipt_env.suites.suite_2 import TASKS
from swipt_env.utils.digest import compute_digest, get_qualified_name
from swipt_env.utils.errors import SwiptError, make_unknown_name_error
from swipt_env.utils.imports import ImportSpec, ImportSpecError, get_parameters, imported_modules

BUILT_IN_POLICIES = (*baselines.NAMES, *NAMES)
_VALUE_PATTERN = r"[-+]?(?:\d{1,20}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,2})?|[A-Za-z][\w-]*"
_OPTION_PATTERN = rf"(\w+) *= *({_VALUE_PATTERN}) *"
# A name or path, an optional attribute, and then options or a scenario's name in its file.
_SOURCE_PATTERN = rf"(.+?)(:[^\W\d]\w*)?(?::{_OPTION_PATTERN}(?:, *{_OPTION_PATTERN})*|#.*)?"


@dataclass(frozen=True, eq=False)
class PolicySpec:
    """A resolved policy argument of any kind.

    Attributes:
        name: For settings.json and error messages.
        factory: Called as `factory(env, **options)` for each episode.
        factory_digest: Of its source code or weights, or the name of a baseline.
        option_names: The keywords that `factory` accepts, or None if it accepts any.
        has_user_code: Whether the policy runs code from outside this package.
        stored: The trained policy that `factory` loads, if any.
    """

    name: str
    factory: Callable[..., Any]
    factory_digest: str
    option_names: list[str] | None
    has_user_code: bool = True
    options: dict[str, Any] = field(default_factory=dict)
    stored: StoredPolicy | None = None

    @functools.cached_property
    def digest(self) -> str:
        """The digest of the factory and its options."""
        return compute_digest([self.factory_digest, sorted(self.options.items())])

    def accepts_option(self, name: str) -> bool:
        """Return whether the factory has the keyword `name`."""
        return self.option_names is None or name in self.option_names

    def with_options(self, options: dict[str, Any]) -> PolicySpec:
        """Return a copy with `options` added. Raises `SwiptError` for an unknown name."""
        if self.stored:
            validate_lookahead(self.stored, options.get("lookahead"))
        for name in options:
            if not self.accepts_option(name):
                valid_names = self.option_names or ["(it has none)"]
                raise make_unknown_name_error(f"option of {self.name}", name, valid_names)
        return replace(self, options=self.options | options)

    def make_policy(self, env: Any) -> Any:
        """Construct a new policy for an environment or a `Scenario`."""
        policy = self.factory(env, **self.options)
        return wrap_model(policy)(env) if is_model(policy) else policy


PolicySource = str | os.PathLike[str] | Callable[[Any], Any]


@dataclass(frozen=True)
class NamedFactory:
    """A "module:factory" that is imported on first use, in a worker, since importing may crash.

    Attributes:
        module_hashes: The file hashes of the user's modules when the run was planned, by name.
    """

    import_spec: ImportSpec
    module_hashes: dict[str, str]

    def validate_modules(self) -> None:
        """Raise a `SwiptError` unless this process imports the files of `module_hashes`."""
        for name, expected_hash in self.module_hashes.items():
            if _import_once(self.import_spec)[1].get(name, expected_hash) != expected_hash:
                raise SwiptError(f"the module {name} has changed since the run started")

    def __call__(self, env: Any, **options: Any) -> Any:
        self.validate_modules()
        return _import_once(self.import_spec)[0](env, **options)


def resolve_policy(source: Any, network: NetworkClasses = None) -> PolicySpec:
    """Resolve one policy argument, and read any weights now.

    Args:
        source: Any form that `benchmark` documents, without a label.
        network: The custom network classes that a trained directory may need.
    """
    if is_model(source) or callable(source):
        return _describe_factory(source)
    if not isinstance(source, str | os.PathLike):
        raise SwiptError(
            "A policy must be a name, a directory, a factory or a Stable-Baselines3 model, "
            f"got {type(source).__name__}."
        )
    text = os.fspath(source)
    if source in baselines.NAMES:
        factory = functools.partial(baselines.make, text)
        return PolicySpec(text, factory, text, baselines.list_options(text), has_user_code=False)
    path = os.path.expanduser(text)
    if os.path.isfile(path) and path.lower().endswith(".zip"):
        return _describe_factory(load_model(path))
    # A directory of `swipt train` is data, so nothing in it is ever unpickled.
    if source not in NAMES and not os.path.exists(f"{path}/policy.json"):
        for config_path in Path(path).glob("*-v[0-9]/config.yml"):
            return _describe_factory(load_zoo_run(config_path))
    if source in NAMES or os.path.exists(path):
        stored = find_policy(source, network)
        return PolicySpec(
            os.path.relpath(path),
            functools.partial(make_scheduler, stored),
            compute_digest([stored.sha256, stored.network, stored.network_options]),
            ["lookahead"] if stored.has_lookahead else [],
            has_user_code=stored.network is not None,
            stored=stored,
        )
    name, _, option_text = text.rpartition(":")
    # "lb-chs:level" is a malformed option, but "random:factory" names a module.
    if (name and "=" in option_text) or ("-" in name and name in baselines.NAMES):
        return resolve_policy(name, network).with_options(parse_options(text, option_text))
    import_spec = ImportSpec.parse(text)
    if import_spec is None:
        cause = make_unknown_name_error("policy", text, BUILT_IN_POLICIES)
        raise SwiptError(f"No file or directory {text!r}. {cause}")
    if import_spec.module in sys.modules:
        return _describe_factory(_import_factory(import_spec))
    try:
        with contextlib.closing(ProcessGroup(terminal=True)) as group:
            return group.call(_describe_named_factory, text, import_spec)
    except WorkerCrashed:  # each of its episodes will report the cause
        return PolicySpec(text, NamedFactory(import_spec, {}), "not importable", None)


def resolve_runs(
    methods: Mapping[str, Any], network: NetworkClasses = None, lookahead: int | None = None
) -> tuple[dict[str, PolicySpec], dict[str, list[str]]]:
    """Resolve every policy argument, and check that training runs are finished and independent.

    Args:
        methods: By label, one policy, or a list or mapping of the runs of one method.
        network, lookahead: As for `benchmark`.

    Returns:
        The spec of each run by its name, and the run names of each method.
    """
    runs = {label: _resolve_method(label, source, network) for label, source in methods.items()}
    specs = {name: spec for run_specs in runs.values() for name, spec in run_specs.items()}
    names = [name for label, run_specs in runs.items() for name in {label, *run_specs}]
    if len(set(names)) < len(names):
        raise SwiptError("A policy's label equals the name of another policy's run. Change it.")
    trained = {n: s.stored for n, s in specs.items() if s.stored and not s.stored.is_built_in}
    if lookahead is not None and not trained:
        raise SwiptError(
            "lookahead applies to trained directories, and none is named. For the built-in "
            f"network, name the policy neural:lookahead={lookahead}."
        )
    for name, stored in trained.items():
        stored.validate_finished()
        if lookahead is not None:
            specs[name] = specs[name].with_options({"lookahead": lookahead} | specs[name].options)
    return specs, {label: list(run_specs) for label, run_specs in runs.items()}


def _resolve_method(label: str, source: Any, network: NetworkClasses) -> dict[str, PolicySpec]:
    """Return the spec of each run by its name. A single policy's name is `label`."""
    if isinstance(source, Mapping):
        runs = list(source.items())
    elif isinstance(source, list | tuple) and not is_model(source):
        runs = [
            (run if isinstance(run, str | os.PathLike) else number, run)
            for number, run in enumerate(source, 1)
        ]
    else:
        return {label: resolve_policy(source, network)}
    if not runs:
        raise SwiptError(f"Policy {label!r} has no runs.")
    specs = {}
    names_by_key: dict[Any, Any] = {}
    for name, run in runs:
        spec = specs[f"{label} ({name})"] = resolve_policy(run, network)
        for key in _get_run_keys(spec):
            if key in names_by_key:
                raise SwiptError(
                    f"Policy {label!r} lists a run twice, which would narrow its confidence "
                    f"interval: {names_by_key[key]} and {name} are identical, or were trained from "
                    "the same seed. Train each run with a different seed."
                )
            names_by_key[key] = name
    return specs


def _get_run_keys(spec: PolicySpec) -> list[Any]:
    """Return keys that differ between independent runs: of the weights, and of the seed."""
    if spec.stored:
        return [compute_digest(spec.stored.weights), *filter(None, [spec.stored.run_key])]
    model = getattr(spec.factory, "predict", None)
    return [compute_digest(model.weights) if isinstance(model, FrozenModel) else spec.digest]


def _describe_factory(source: Any) -> PolicySpec:
    """Return the spec of a user's factory or model. A partial's keywords are its options."""
    factory = wrap_model(source)
    options = factory.keywords if isinstance(factory, functools.partial) else {}
    name = get_qualified_name(factory)
    return PolicySpec(name, factory, compute_digest(factory), _list_options(factory), True, options)


def _list_options(factory: Callable[..., Any]) -> list[str] | None:
    try:
        parameters = list(get_parameters(factory).values())[1:]  # after `env`
    except ValueError:  # a C function without a signature
        return None
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [parameter.name for parameter in parameters]


def _import_factory(import_spec: ImportSpec) -> Any:
    factory = wrap_model(import_spec.load("policy"))
    if not callable(factory):
        raise ImportSpecError(
            f"Policy: {import_spec.attribute} must be a factory or a model, "
            f"got {type(factory).__name__}."
        )
    return factory


@functools.cache
def _import_once(import_spec: ImportSpec) -> tuple[Any, dict[str, str]]:
    """Return the factory and the modules' hashes. Editing a file during a run has no effect."""
    factory = _import_factory(import_spec)
    return factory, {name: file_hash for name, (_, file_hash) in imported_modules.items()}


def _describe_named_factory(name: str, import_spec: ImportSpec) -> PolicySpec:
    """Run in a subprocess. The spec holds nothing that the caller must import."""
    try:
        factory, module_hashes = _import_once(import_spec)
    except ImportSpecError:
        raise
    except BaseException:
        raise WorkerCrashed from None
    named_factory = NamedFactory(import_spec, module_hashes)
    return PolicySpec(name, named_factory, compute_digest(factory), _list_options(factory))


def _is_source(text: str) -> bool:
    """Return whether `text` is a built-in name, an existing path or "module:attribute"."""
    match = re.fullmatch(_SOURCE_PATTERN, text)
    if match is None:
        return False
    name, attribute = match.group(1, 2)
    path = os.path.expanduser(name)
    return (
        name in (*BUILT_IN_POLICIES, *PRESETS, *SUITE, *TASKS)
        or any(map(os.path.exists, (text, path, f"{path}.py")))
        or (attribute is not None and "=" not in name)
    )


def split_label(text: str, is_source: Callable[[str], Any] = _is_source) -> tuple[str, str]:
    """Split "LABEL=SOURCE", where both may contain "=". Without a label, both are `text`.

    Args:
        text: A policy, a scenario or a list of runs, with an optional label of any text.
        is_source: Recognises a source. The longest recognised suffix of `text` is the source.
    """
    separators = [match.start() for match in re.finditer("=", text)]
    fallback = text.partition(":")[0].rfind("=")  # so that an error can name an unknown source
    index = next((i for i in [-1, *separators] if is_source(text[i + 1 :].strip())), fallback)
    if index < 0:
        return text, text
    label = text[:index].strip()
    source = text[index + 1 :].strip()
    if not label or not source:
        raise SwiptError(f"Expected LABEL=POLICY, such as Ours=lb-chs, got {text!r}.")
    return label, source


def parse_options(policy: str, option_text: str) -> dict[str, Any]:
    """Parse `option_text`, such as "level=2,admit=all". `policy` is for the error message."""
    options: dict[str, Any] = {}
    for item in option_text.split(","):
        match = re.fullmatch(_OPTION_PATTERN, item.lstrip())
        if not match or match[1] in (*options, "name", "env"):
            raise SwiptError(
                f"Policy {policy!r}: give each option once, as a number or a word, such as "
                "lb-chs:level=2,alpha=0.2."
            )
        options[match[1]] = parse_literal(match[2])
    return options


def parse_literal(text: str) -> Any:
    """Parse a Python literal, or true, false or none in any case. Return other text unchanged."""
    try:
        return ast.literal_eval(text.capitalize() if text.isalpha() else text)
    except ValueError, SyntaxError:
        return text
