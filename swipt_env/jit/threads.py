"""Running kernels on several threads, with an atomic counter that distributes the work."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba.extending
from numba import types


def count_usable_cores() -> int:
    """How many cores this process may use, by its affinity, its container and its SLURM job."""
    import loky  # slow to import

    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if granted.isdecimal() and int(granted) > 0:
        return min(loky.cpu_count(), int(granted))
    return loky.cpu_count()


class ThreadRunner:
    """Runs one task on several threads at once, the caller's included. A copy starts its own."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: tuple[int, ThreadPoolExecutor] | None = None

    def run(self, task: Callable[..., None], *arguments: Any) -> None:
        """Call `task(*arguments)` in each thread, and wait for all of them."""
        if self.count <= 1:
            return task(*arguments)
        if self._pool is None or self._pool[0] != os.getpid():  # threads do not survive a fork
            self._pool = os.getpid(), ThreadPoolExecutor(self.count - 1, "swipt-env")
        futures = [self._pool[1].submit(task, *arguments) for _ in range(self.count - 1)]
        try:
            task(*arguments)
        finally:
            errors = [future.exception() for future in futures if not future.cancel()]
        for error in filter(None, errors):
            raise error

    def close(self) -> None:
        """Stop the threads."""
        if self._pool is not None:
            self._pool[1].shutdown(wait=False)
            self._pool = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}


_numba: Any = numba  # its stubs lack the options used here
_cursor_lock = threading.Lock()


def fetch_and_increment(cursor: Any) -> int:
    """Add 1 to `cursor[0]`, and return what it was. No two threads get the same number."""
    with _cursor_lock:  # compiled code uses the atomic instruction below
        cursor[0] += 1
        return cursor[0] - 1


@_numba.extending.intrinsic
def _add_atomically(typing_context: Any, cursor: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(cursor)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(cursor), lower


_numba.extending.overload(fetch_and_increment)(
    lambda cursor: lambda cursor: _add_atomically(cursor)
)
