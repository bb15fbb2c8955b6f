"""The decorators that make kernels.

An entry point runs as machine code when Python calls it. It releases the GIL, is compiled once for
all its callers, and is cached on disk. Any other kernel is compiled into the entry points that use
it. Called from Python it runs as Python, so one formula serves both.

- `jit_kernel` compiles without reference counting, which would cost more than the arithmetic.
- `jit_inline` is for innermost loops, where passing the arguments would cost more than the work.
- `jit_with_nrt` is for a kernel that creates or returns arrays, or receives one from a call.
- `jit_entry_point` is for a kernel that Python calls, or that several entry points share.
- `jit_feature_entry_point` is for one that neither simulates nor solves, such as an action decoder.

The `fma_` decorators also fuse multiplications with additions, which is faster and rounds less.
The other fast-math flags stay off, because they would reorder sums to suit each processor. The
exception is the option `vectorize`, for long loops whose rounding does not matter.
"""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numba.extending
import numpy as np

from swipt_env.jit.pipeline import make_dispatcher


class KernelUsage(threading.local):
    """Counters for the calling thread. A benchmark reads them around each decision."""

    model_call_count = 0  # calls from Python that simulate or solve a frame


usage = KernelUsage()


@dataclass(frozen=True)
class JitOptions:
    """A decorator that compiles a function with these options at its first use."""

    is_entry_point: bool = False
    counts_references: bool = False
    inline: bool = False
    fused_multiply_add: bool = False
    uses_model: bool = True
    vectorize: bool = False  # reorders sums, and in an entry point vectorises loops

    def __call__[Function: Callable[..., Any]](self, function: Function) -> Function:
        kernel: Any = (EntryPoint if self.is_entry_point else Kernel)(function, self)
        return kernel


class Kernel:
    """A function that is compiled into the entry points that call it."""

    def __init__(self, function: Any, options: JitOptions) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self.options = options
        self._overloads: dict[tuple[type, ...], Any] = {}  # for `call_unchecked`

    @functools.cached_property
    def dispatcher(self) -> Any:
        """numba's dispatcher, which is created on first use to keep imports fast."""
        return make_dispatcher(self.py_func, self.options)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.py_func(*arguments, **keywords)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


class EntryPoint(Kernel):
    """A kernel whose machine code Python calls too."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        usage.model_call_count += self.options.uses_model
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            with np.errstate(all="ignore"):
                return self.py_func(*map(_view_as_records, arguments), **keywords)
        return self.dispatcher(*arguments, **keywords)

    def call_unchecked(self, *arguments: Any) -> Any:
        """Call the kernel without inferring the arguments' types, which takes microseconds.

        Arguments of the same Python classes as in an earlier call must have the same numba types:
        each array's dtype, dimensions, layout and writability. Otherwise memory is corrupted, so
        pass only arrays that this package allocated.
        """
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return self(*arguments)
        usage.model_call_count += self.options.uses_model
        classes = tuple(map(type, arguments))
        if classes not in self._overloads:
            self._overloads[classes] = self.dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return self._overloads[classes](*arguments)


def _view_as_records(value: Any) -> Any:
    """Give structured arrays their fields as attributes, as they have in compiled code."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_view_as_records, value))
    if type(value) is np.void:
        return np.array([value]).view(np.recarray)[0]
    return value.view(np.recarray) if type(value) is np.ndarray and value.dtype.names else value


@numba.extending.typeof_impl.register(Kernel)
def _get_kernel_type(kernel: Kernel, context: Any) -> Any:
    return numba.typeof(kernel.dispatcher)


jit_kernel = JitOptions()
jit_inline = JitOptions(inline=True)
jit_with_nrt = JitOptions(counts_references=True)
jit_entry_point = JitOptions(is_entry_point=True, counts_references=True)
jit_feature_entry_point = replace(jit_entry_point, uses_model=False)

fma_kernel = replace(jit_kernel, fused_multiply_add=True)
fma_inline = replace(jit_inline, fused_multiply_add=True)
fma_with_nrt = replace(jit_with_nrt, fused_multiply_add=True)
fma_entry_point = replace(jit_entry_point, fused_multiply_add=True)
