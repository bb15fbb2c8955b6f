"""Process pools whose workers exit with their parent, and pickling of user code for them."""

import contextlib
import io
import os
import signal
import sys
import threading
import time
from annotationlib import Format, ForwardRef, get_annotations
from multiprocessing import resource_tracker
from typing import Any

import cloudpickle

from swipt_env.utils.imports import is_user_module

_SINGLE_THREAD_VARIABLES = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)
_registry_lock = threading.Lock()  # cloudpickle's registry is global


class _Pickler(cloudpickle.Pickler):
    """cloudpickle evaluates annotations, which may use names imported under `TYPE_CHECKING`."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ForwardRef):  # it refers to all globals of its module
            return str, (value.__forward_arg__,)
        try:
            return super().reducer_override(value)
        except NameError:
            value.__annotations__ = get_annotations(value, format=Format.STRING)
            return super().reducer_override(value)


def serialize_by_value(value: Any) -> bytes | None:
    """Pickle `value` with the user's modules as they are in memory, whatever is on disk now.

    Returns:
        The input of `pickle.loads`, or None if `value` cannot be pickled.
    """
    with _registry_lock, contextlib.ExitStack() as stack:
        unregistered = sys.modules.keys() - cloudpickle.list_registry_pickle_by_value()
        for module in {sys.modules[name] for name in filter(is_user_module, unregistered)}:
            if module.__name__ in unregistered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        buffer = io.BytesIO()
        try:
            _Pickler(buffer).dump(value)
        except Exception:  # any `__reduce__` may raise
            return None
        return buffer.getvalue()


def create_process_pool(
    worker_count: int, *, ignore_interrupts: bool = False, terminal: bool = False
) -> Any:
    """Create a `concurrent.futures.Executor` of single-threaded processes.

    Args:
        worker_count: The number of processes.
        ignore_interrupts: The workers ignore SIGINT, so that only this process handles Ctrl-C.
        terminal: Connect the workers' stdin to the terminal, so that `breakpoint()` works.
    """
    import loky  # slow to import

    initializer_args = os.getpid(), ignore_interrupts, terminal
    # loky would treat the import of torch as a memory leak, and restart the worker with a warning.
    environment = _SINGLE_THREAD_VARIABLES | {"LOKY_MAX_MEMORY_LEAK_SIZE": "4e9"}
    pool = loky.ProcessPoolExecutor(
        worker_count, initializer=_initialize_worker, initargs=initializer_args, env=environment
    )
    if ignore_interrupts and hasattr(signal, "pthread_sigmask"):
        # Workers inherit this thread's mask, so Ctrl-C cannot kill one before its initializer.
        resource_tracker.ensure_running()  # starting it later would unblock the signal
        previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            pool.submit(int)  # the first task starts all workers
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
    return pool


def _initialize_worker(parent_pid: int, ignore_interrupts: bool, terminal: bool) -> None:
    def exit_with_parent() -> None:  # a worker would otherwise outlive a killed parent
        while os.name != "posix" or os.getppid() == parent_pid:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    if ignore_interrupts:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    if terminal:
        with contextlib.suppress(OSError):
            sys.stdin = open("/dev/tty")  # noqa: SIM115
