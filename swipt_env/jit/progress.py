"""While an entry point compiles: show the progress, and pause the garbage collector."""

import contextlib
import gc
import multiprocessing
import sys
import threading
import time
from typing import Any

from numba.core import event

entry_points: set[Any] = set()  # their Python functions


class _ProgressListener(event.Listener):
    """Writes a line to standard error for each entry point that Python waits for."""

    _pending_function: Any = None
    _start_time = _last_dot_time = 0.0
    _gc_was_enabled = False

    def on_start(self, compilation: event.Event) -> None:
        function = compilation.data["dispatcher"].py_func
        if self._pending_function is None and function in entry_points:
            self._pending_function = function
            self._gc_was_enabled = gc.isenabled()
            gc.disable()  # collections take a seventh of the time
            name = function.__name__.strip("_").replace("_", " ")
            if _is_worker():  # it shares the terminal, so it writes whole lines
                return _write_stderr(f"swipt-env: compiling {name} for first use.\n")
            if not self._start_time:
                _write_stderr("swipt-env: compiling kernels for first use; later runs load them.\n")
            self._start_time = time.monotonic()
            _write_stderr(f"  {name} ")

    def on_end(self, compilation: event.Event) -> None:
        now = time.monotonic()
        text = ""
        if compilation.data["dispatcher"].py_func is self._pending_function:
            self._pending_function = None
            text = f" {now - self._start_time:.1f} s\n"
            if self._gc_was_enabled:
                gc.enable()
        elif self._pending_function is not None and now > self._last_dot_time + 0.5:
            self._last_dot_time = now
            text = "."
        if not _is_worker():
            _write_stderr(text)


def _is_worker() -> bool:
    return multiprocessing.parent_process() is not None or threading.current_thread().daemon


def _write_stderr(text: str) -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # closed or absent
        sys.stderr.write(text)
        sys.stderr.flush()


event.register("numba:compile", _ProgressListener())
