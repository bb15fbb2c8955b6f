"""The compiler pipeline and its cache. A cache failure must never abort a run."""

import cmath
import gc
import json
import math
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from pkgutil import resolve_name

import numba
import numpy as np
import pytest
from helpers import run_python

import swipt_env
from swipt_env.jit.cache import compute_kernel_digest
from swipt_env.jit.decorators import jit_entry_point, jit_kernel

FILES = {
    "constants.py": "OFFSET = 0.0",
    "inner.py": """
import constants
from swipt_env.jit.decorators import jit_entry_point, jit_kernel
FACTOR = 2.0

@jit_kernel
def double_value(x, sign=1.0):
    return sign * FACTOR * x + constants.OFFSET

@jit_entry_point
def apply_double(x):
    return double_value(x)
""",
    "outer.py": """
from inner import apply_double
from swipt_env.jit.decorators import jit_entry_point

@jit_entry_point
def compute_outer(x):
    return apply_double(x) + 1.0
""",
}


def run_with_cache(code, directory):
    """Run `code` in a new process in `directory`, whose "cache" is the kernel cache."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(directory / "cache")}
    return run_python(code, cwd=directory, env=environment)


def run_outer(directory, prelude=""):
    """Return `compute_outer`'s result in a new process, and whether anything compiled."""
    code = f"{prelude}\nfrom outer import compute_outer; print(compute_outer(3.0))"
    result = run_with_cache(code, directory)
    return float(result.stdout), "compiling" in result.stderr


# The delay only makes a race likely. With a working lock, the test passes at any timing.
RACE_PRELUDE = """
import tempfile, time
from numba.core import event

class Delay(event.Listener):
    on_end = id

    def on_start(self, compilation):
        time.sleep(compilation.data["dispatcher"].__name__ == "compute_outer")

event.register("numba:compile", Delay())
tempfile.tempdir = "missing"
"""


@pytest.fixture(scope="module")
def first_runs(tmp_path_factory):
    """Return a directory with `FILES`, and the results of the two processes that fill its cache."""
    directory = tmp_path_factory.mktemp("project")
    for name, text in FILES.items():
        (directory / name).write_text(text)
    with ThreadPoolExecutor(2) as threads:
        return directory, sorted(threads.map(run_outer, [directory] * 2, [RACE_PRELUDE] * 2))


@pytest.fixture
def project(first_runs, tmp_path):
    """A copy of `FILES` and of their cache, at another path."""
    bytecode = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(first_runs[0], tmp_path / "project", ignore=bytecode)


def replace_text(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_concurrent_processes_compile_once_without_a_temporary_directory(first_runs):
    assert first_runs[1] == [(7, False), (7, True)]


def test_only_edits_of_kernels_and_of_the_pipeline_invalidate_cache(project):
    kernel_cache = shutil.ignore_patterns("swipt-env")
    shutil.copytree(Path(swipt_env.__file__).parent, project / "swipt_env", ignore=kernel_cache)
    replace_text(project / "inner.py", "FACTOR = ", "# Lines move.\nOTHER = 1\nFACTOR = ")
    assert run_outer(project, "import baselines") == (7, False)
    replace_text(project / "swipt_env/jit/pipeline.py", '"numpy"', '"python"')
    assert run_outer(project) == (7, True)
    replace_text(project / "constants.py", "0.0", "90.0")
    assert run_outer(project) == (97, True)


@pytest.fixture
def temporary_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


KERNELS = """
import math, types, typing
import numpy as np
from swipt_env.jit.decorators import jit_entry_point, jit_kernel

FACTOR, TABLE, constants = 2.0, np.zeros(2000), types.ModuleType("constants")
TABLE[1000], constants.OFFSET = 3.0, 4.0

class Pair(typing.NamedTuple):
    low: float
    high: float = 5.0

PAIRS = (Pair(6.0),)

def make_scaler(scale):
    return jit_kernel(lambda x: scale * x)

apply_scale = make_scaler(7.0)

@jit_kernel
def compute_inner(x, sign=8.0):
    return sign * math.sin(x) + sum([FACTOR * 9.0 for _ in range(2)]) + apply_scale(TABLE[1000])

@jit_entry_point
def compute_outer(x):
    return compute_inner(x) - constants.OFFSET + Pair(x).high + PAIRS[0].low
"""


def compute_source_digest(source):
    scope = {"__name__": "kernels"}
    exec(source, scope)
    return compute_kernel_digest(scope["compute_outer"].py_func)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((f"{number}.0", "1.5") for number in range(2, 10)),
        ("math.sin", "math.cos"),
        ("- constants", "+ constants"),
        ("@jit_kernel", "@jit_entry_point"),
        ("low: float\n    high: float = 5.0", "high: float\n    low: float = 5.0"),
    ],
)
def test_digest_covers_everything_reachable(old, new):
    assert (
        compute_source_digest(KERNELS)
        == compute_source_digest(KERNELS)
        != compute_source_digest(KERNELS.replace(old, new))
    )


def test_digests_are_independent_of_hash_seed():
    code = """
import gc, json
import agents.candidates.scheduler, agents.legacy.pointer, baselines
import swipt_bench.evaluation.upper_bound
from swipt_env.jit.cache import compute_kernel_digest
from swipt_env.jit.decorators import EntryPoint
functions = [item.py_func for item in gc.get_objects() if type(item) is EntryPoint]
print(json.dumps({f"{f.__module__}:{f.__name__}": compute_kernel_digest(f) for f in functions}))
"""
    digests = json.loads(run_python(code, env=os.environ | {"PYTHONHASHSEED": "1"}).stdout)
    assert digests == {name: compute_kernel_digest(resolve_name(name).py_func) for name in digests}
    assert len(set(digests.values())) > 20


@pytest.mark.usefixtures("temporary_cache")
def test_kernel_errors_propagate_without_retry():
    @jit_kernel
    def read_missing_field(x):
        return x.no_such_field

    @jit_entry_point
    def call_invalid_kernel(x):
        return read_missing_field(x)

    @jit_entry_point
    def raise_error(calls):
        calls[0] += 1
        raise ValueError("rejected")

    with pytest.raises(numba.TypingError, match="no_such_field"):
        call_invalid_kernel(1.0)
    calls = np.zeros(1)
    with pytest.raises(ValueError, match="rejected"):
        raise_error(calls)
    assert calls[0] == 1


def test_corrupt_or_missing_cache_file_is_rebuilt(project):
    (file,) = project.glob("cache/*/*/*.apply_double-*.nbc")
    file.write_bytes(file.read_bytes()[:1280] + b"\xff" * 64)
    assert run_outer(project) == (7, True)
    file.unlink()
    # Compiling something else first gives the callee another name inside numba.
    assert run_outer(project, "import numba; numba.njit(lambda: 0)()") == (7, True)
    assert run_outer(project) == (7, False)


@pytest.mark.usefixtures("temporary_cache")
@pytest.mark.parametrize("is_enabled", [True, False])
def test_compilation_restores_gc_state(is_enabled, request):
    request.addfinalizer(gc.enable)
    if not is_enabled:
        gc.disable()
    assert jit_entry_point(lambda x: x + 1)(1.0) == 2
    assert gc.isenabled() == is_enabled
    with pytest.raises(numba.TypingError):
        jit_entry_point(lambda x: x.no_such_field)(1.0)
    assert gc.isenabled() == is_enabled


def test_cache_uses_first_writable_directory(tmp_path, monkeypatch):
    def increment(x):
        return x + 1.0

    def find_cache_root():
        """Compile `increment`, and return the directory under `tmp_path` that got its cache."""
        assert jit_entry_point(increment)(1.0) == 2
        roots = [file.relative_to(tmp_path).parts[0] for file in tmp_path.rglob("*.nbc")]
        for root in roots:
            shutil.rmtree(tmp_path / root)
            (tmp_path / root).touch()  # blocks even root, which ignores permissions
        return roots

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "configured"))
    monkeypatch.setattr("swipt_env.jit.cache.__file__", str(tmp_path / "cache.py"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    assert [find_cache_root() for _ in range(4)] == [["configured"], ["__pycache__"], ["user"], []]


def test_nested_kernels_run_as_python():
    scope = {"__name__": "kernels"}
    exec(KERNELS, scope)
    assert scope["compute_inner"](0.0) == 2 * 18 + 21


def test_interpreted_frames_match_compiled_frames(capsys):
    code = """
import agents, baselines, swipt_env
env = swipt_env.SwiptGroupingEnv("sensors", n_users=4, packet_interval=0.1, deadline=0.3, speed=1)
obs, total = env.reset(seed=0)[0], 0
for policy in [baselines.make(name, env) for name in ("random", "lb-chs", "energy-aware")]:
    policy.reset(seed=0)
    obs, *_, info = env.step(policy(obs))
obs, *_, info = env.step(agents.load("learned", env)(obs))
print(info["battery"].sum() + env.allocation.received_power.sum())
"""
    exec(code, {})
    compiled = capsys.readouterr().out
    interpreted = run_python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}).stdout
    assert float(interpreted) == pytest.approx(float(compiled), rel=1e-5)


def test_reset_does_not_compile_solver(tmp_path):
    run_with_cache("import swipt_env; swipt_env.SwiptGroupingEnv('small').reset()", tmp_path)
    assert {file.name.split(".")[0] for file in tmp_path.glob("cache/*/*/*.nbc")} == {
        "batch",
        "model",
    }


def test_complex_products_and_quotients_match_python():
    @jit_entry_point
    def compute_products(z, w, single, real, integer):
        z_squared = z
        z_squared *= z
        return z * w, z / w, z_squared, real * z, z / real, real / z, single * z, z * integer

    operands = 3 - 4j, 0.5 + 2j, np.complex64(1 - 0.25j), 2.5, 7
    assert compute_products(*operands) == pytest.approx(
        compute_products.py_func(*operands), rel=1e-7
    )


def test_only_package_kernels_skip_infinity_recovery():
    def multiply(z, w):
        return z * w

    operands = complex(math.inf, math.inf), 1 + 0j
    assert cmath.isnan(jit_entry_point(multiply)(*operands))
    assert numba.njit(multiply)(*operands) == complex(math.inf, math.inf)
