"""The digest of a user's callable depends on its source text and arguments, and on nothing else."""

import functools
import json
import linecache
import os
import runpy
import threading
import types

import numpy as np
import pytest
from helpers import run_python

from swipt_env import load_scenario
from swipt_env.utils.digest import compute_digest, describe_callable, settings_match

RULES = '''
import abc, dataclasses, enum, functools, logging, pathlib, re, typing
import numba, numpy as np, baselines, swipt_env
if typing.TYPE_CHECKING:
    from missing import Missing
@numba.njit
def compiled(x): return x + 1
class Mode(enum.Enum):
    A, B = 1, 2
class Pair(typing.NamedTuple):
    a: int
@dataclasses.dataclass(frozen=True)
class Settings:
    v: Missing = 1.0
    names: frozenset = frozenset("xyz")
    levels: list = dataclasses.field(default_factory=lambda: [3])
    def __call__(self, env): return self.v
class Base(baselines.Policy, abc.ABC):
    cached = functools.cached_property(lambda self: 4)
    @staticmethod
    def get_step(): return 5
    @property
    def weight(self): return 6
class Rule(Base):
    """Docstring."""
    count: int = 7
    constants = Mode.A, Pair(1), logging.getLogger("rules"), re.compile("a")
    def __init__(self, env: Missing, v=8):
        """Docstring."""
        super().__init__(env)
def bind(options): return lambda env: Rule(env, **options)
callables = {
    "class": Rule, "numba": compiled, "instance": Settings(2.0),
    "closure": bind({"v": np.arange(3), "on": swipt_env.load_scenario("small")}),
    "file": functools.partial(print, pathlib.Path(__file__).parent / "weights.npy"),
    "first": lambda x: x + 9,
    "second": lambda x: x - 9,
}
'''


def compute_digests(directory, text=RULES, weights=b"1"):
    directory.mkdir()
    (directory / "weights.npy").write_bytes(weights)
    (directory / "rules.py").write_text(text)
    callables = runpy.run_path(str(directory / "rules.py"))["callables"]
    return {name: compute_digest(value) for name, value in callables.items()}


def test_digest_ignores_process_path_module_name_and_comments(tmp_path):
    expected = compute_digests(tmp_path / "original")
    assert len(set(expected.values())) == len(expected)
    assert all(digest.startswith("source:") for digest in expected.values())
    compute_digests(tmp_path / "copy", "# Comment.\n" + RULES.replace("Docstring", "Edited"))
    code = (
        "import json, rules; from swipt_env.utils.digest import compute_digest\n"
        "print(json.dumps({k: compute_digest(v) for k, v in rules.callables.items()}))"
    )
    process = run_python(code, cwd=tmp_path / "copy", env=os.environ | {"PYTHONHASHSEED": "2"})
    assert json.loads(process.stdout) == expected


def test_stored_digests_stay_valid_on_every_python_version(tmp_path):
    digests = compute_digests(tmp_path / "project")
    del digests["numba"], digests["closure"]
    assert compute_digest(digests) == "source:cb8bfd49f2142492a3cb4ea7"


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ("x + 1", "x + 2", "numba"),
        ("[3]", "[4]", "instance"),
        ("return self.v", "return -self.v", "instance"),
        ("Settings(2.0)", "Settings(3.0)", "instance"),
        ("self: 4", "self: 0", "class"),
        ("return 5", "return 0", "class"),
        ("return 6", "return 0", "class"),
        ("int = 7", "int = 0", "class"),
        ("v=8", "v=0", "class"),
        ("super().__init__(env)", "pass", "class"),
        ("arange(3)", "arange(4)", "closure"),
        ("x - 9", "x * 9", "second"),
    ],
)
def test_edit_changes_only_the_edited_digest(tmp_path, old, new, changed):
    before = compute_digests(tmp_path / "before")
    after = compute_digests(tmp_path / "after", RULES.replace(old, new))
    assert [name for name in before if before[name] != after[name]] == [changed]


def test_weight_file_counts_by_content(tmp_path):
    before = compute_digests(tmp_path / "before")
    assert compute_digests(tmp_path / "after", weights=b"2")["file"] != before["file"]


def test_file_edited_after_import_does_not_give_the_new_digest(tmp_path):
    path = tmp_path / "rule.py"
    path.write_text("def rule(x): return x + 1")
    old = runpy.run_path(str(path))["rule"]
    path.write_text("def rule(x): return x - 1")
    assert compute_digest(old) != compute_digest(runpy.run_path(str(path))["rule"])


def exec_rule(text, filename="<generated>", **namespace):
    exec(compile(text, filename, "exec"), namespace)
    return namespace["rule"]


def test_notebook_cell_has_the_digest_of_the_same_text_in_a_file(tmp_path, monkeypatch):
    text = "def rule(x):\n    return x + 1\n"
    monkeypatch.setitem(linecache.cache, "<cell>", (0, None, text.splitlines(True), "<cell>"))
    (tmp_path / "rule.py").write_text(text)
    in_file = runpy.run_path(str(tmp_path / "rule.py"))["rule"]
    assert compute_digest(exec_rule(text, "<cell>")) == compute_digest(in_file)


def test_code_without_source_is_compared_by_bytecode():
    first, same, other = (
        describe_callable(exec_rule(f"rule = lambda x: x {op} 1")) for op in "++-"
    )
    assert settings_match(first, same)
    assert not settings_match(first, other)


def test_global_weights_change_the_digest():
    class Agent:
        def __init__(self, weights):
            self.weights = weights

    for wrapper in (np.asarray, Agent, lambda row: {"layer": row}):
        digests = {
            compute_digest(exec_rule("rule = lambda: w", w=wrapper(row))) for row in np.eye(2)
        }
        assert len(digests) == 2
    reads_attribute = "rule = lambda state: state.w"
    assert len({compute_digest(exec_rule(reads_attribute, w=row)) for row in np.eye(2)}) == 1


def test_lambdas_on_one_line_have_different_digests():
    functions = [lambda x: x + 1, lambda x: x - 1]
    assert len(set(map(compute_digest, functions))) == 2


STATEFUL_CLOSURE = """
def rule(weights):
    log, cache, calls, count = [], {}, [0], 0
    def decide(state):
        nonlocal count
        log.append(state)
        cache[state.key] = 1
        calls[0] += 1
        count += 1
        state.weights += weights["add"]
    return decide
"""


@pytest.mark.parametrize("has_source", [False, True])
def test_closure_digest_is_unchanged_by_a_call_and_depends_on_arguments(tmp_path, has_source):
    path = tmp_path / "rule.py"
    if has_source:
        path.write_text(STATEFUL_CLOSURE)
    make_closure = exec_rule(STATEFUL_CLOSURE, str(path))
    closure = make_closure({"add": 1})
    before = compute_digest(closure)
    assert before.startswith("source:") == has_source
    closure(types.SimpleNamespace(key="a", weights=0))
    assert compute_digest(closure) == before != compute_digest(make_closure({"add": 2}))


def test_arguments_count_behind_update_wrapper():
    class Scaled:
        def __init__(self, function, factor):
            functools.update_wrapper(self, function)
            self.factor = factor

    values = [Scaled(max, factor) for factor in (1, 2)]
    values += [functools.update_wrapper(functools.partial(max, bound), max) for bound in (1, 2)]
    values += [np.add, np.subtract]
    assert len(set(map(compute_digest, values))) == len(values)


def test_torch_weights_count_in_every_dtype_and_beside_a_lock():
    torch = pytest.importorskip("torch")
    dtypes = torch.bfloat16, torch.float8_e4m3fn, torch.float32, torch.complex64, torch.bool
    tensors = [row for dtype in dtypes for row in torch.eye(2).to(dtype)]
    tensors += [torch.tensor(1.0), torch.eye(3)[:, 0], torch.eye(3).to_sparse()]
    modules = [torch.nn.Linear(2, 2).bfloat16() for _ in range(2)]
    modules += [torch.nn.Sequential(torch.nn.LeakyReLU(slope)) for slope in (0.1, 0.2)]
    for value in (1.0, 2.0):
        modules += [torch.nn.Identity(), torch.nn.Identity()]
        modules[-2]._scale = value
        modules[-1].register_buffer("scale", torch.tensor(value), persistent=False)
    values = [*tensors, *modules]
    assert len({compute_digest([value, threading.Lock()]) for value in values}) == len(values)


def test_model_digest_survives_prediction_and_reloading(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    model, other = (sb3.A2C("MlpPolicy", "CartPole-v1", seed=seed) for seed in (0, 1))
    before = compute_digest(model.predict)
    model.predict(np.zeros(4))
    model.save(tmp_path / "model")
    assert compute_digest(model.predict) == before != compute_digest(other.predict)
    assert compute_digest(sb3.A2C.load(tmp_path / "model").predict) == before


def test_scenario_fields_at_their_defaults_do_not_count():
    def hash_scenario(**fields):
        return compute_digest(functools.partial(print, load_scenario("small", **fields)))

    default = load_scenario("small").max_power
    assert hash_scenario() == hash_scenario(max_power=default) != hash_scenario(max_power=5)


def test_digest_of_an_earlier_release_is_ignored():
    current = describe_callable(max)
    other = describe_callable(min)
    for digest in ("0123456789abcdef", "cpython-314:0123456789abcdef"):
        assert settings_match({"precoder": current | {"digest": digest}}, {"precoder": current})
        assert not settings_match({"precoder": other | {"digest": digest}}, {"precoder": current})
    assert not settings_match([current | {"digest": other["digest"]}], [current])
    assert not settings_match({"path": "a", "digest": "01"}, {"path": "a", "digest": "02"})
    early = {"name": "make", "fields": {"precoder": "<function f at 0x7f00>"}}
    later = {"name": "make", "fields": {"precoder": "<function f>"}, "digest": current["digest"]}
    assert settings_match(early, later)
