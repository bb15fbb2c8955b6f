"""Worker processes, which a user's code may crash or block without affecting the caller."""

import contextlib
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any

from swipt_env.experiment.executor import create_process_pool

_EXIT_TIMEOUT_SECONDS = 3.0
_start_lock = threading.Lock()


class WorkerCrashed(Exception):
    """A worker process ended during a call."""


class ProcessGroup:
    """Runs each call in an idle process, and starts one if all are busy. It is thread-safe.

    Each process has a separate pool, so a crash affects only the call that caused it.

    Args:
        terminal: Let the processes read the terminal, so that `breakpoint()` works.

    Attributes:
        crashed_inputs: For callers to record the inputs that they should not retry.
    """

    def __init__(self, terminal: bool = False) -> None:
        self.crashed_inputs: set[bytes] = set()
        self._terminal = terminal
        self._pools: list[Any] = []
        self._idle_pools: list[Any] = []
        self._is_closed = False

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(*arguments)`. Raises its exception, or `WorkerCrashed`."""
        pool = self._acquire_pool()
        try:
            future = pool.submit(function, *arguments)
            if not isinstance(future.exception(), BrokenExecutor):
                self._idle_pools.append(pool)
            return future.result()
        except BrokenExecutor, SystemExit:
            raise WorkerCrashed from None

    def close(self) -> None:
        """Kill the busy processes, and let the idle ones flush their output and exit."""
        with _start_lock:
            self._is_closed = True
        for pool in self._idle_pools:
            with contextlib.suppress(RuntimeError):  # broken, or already shut down
                pool.submit(_schedule_exit)
        while self._pools:
            pool = self._pools.pop()
            pool.shutdown(kill_workers=pool not in self._idle_pools)
        self._idle_pools.clear()

    def _acquire_pool(self) -> Any:
        with _start_lock:
            if self._is_closed:
                raise WorkerCrashed
            if self._idle_pools:
                return self._idle_pools.pop()
            # Python forbids a daemon's children to prevent orphans. These exit with their parent.
            caller = multiprocessing.current_process()
            was_daemonic = caller.daemon
            caller.daemon = False
            try:
                pool = create_process_pool(1, ignore_interrupts=True, terminal=self._terminal)
                pool.submit(int)  # the first call starts the process
            finally:
                caller.daemon = was_daemonic
            self._pools.append(pool)
            return pool


def _schedule_exit() -> None:
    """Force an exit, since Python would wait for any non-daemon thread that a policy started."""
    timer = threading.Timer(_EXIT_TIMEOUT_SECONDS, os._exit, [0])
    timer.daemon = True
    timer.start()
    sys.stdout.flush()
