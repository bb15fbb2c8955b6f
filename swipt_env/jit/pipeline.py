"""The custom compiler pipeline. It uses numba's private API, so numba's minor version is pinned.

By default numba optimises a function together with everything that it calls, and generates code
for it, at every level of a call chain. Here only an entry point does that, once. An entry point
that calls another links to its machine code, so the solver is compiled once for all its callers.
"""

import functools
import hashlib
import importlib
import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, compiler_machinery, lowering, typed_passes, types
from numba.core.compiler_lock import global_compiler_lock

from swipt_env.jit import progress
from swipt_env.jit.cache import use_cache

# For each entry point's mangled name, the function that loads it and returns its stable symbol.
_exporters: dict[str, Callable[[], str]] = {}
_SCALAR = types.Number | types.Boolean
_scalar_signatures: dict[Any, Any] = {}  # by function and argument types
compilation_count = 0  # how often this process has compiled an entry point or loaded one


class _Library(codegen.JITCodeLibrary):
    def add_llvm_module(self, module: Any) -> None:
        self._final_module.link_in(module)  # numba would first optimise each function separately


class _InnerLibrary(_Library):
    """An inner kernel, left as unoptimised LLVM code for the entry points that call it."""

    @property
    def codegen(self) -> Any:
        # numba would write a pointer into this kernel's machine code, which does not exist.
        return SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        return self._final_module


class _EntryPointLibrary(_Library):
    """An entry point with private copies of its inner kernels, which LLVM may then transform."""

    vectorize: bool

    def finalize(self) -> None:
        module = self._final_module
        exported_names = [function.name for function in self.get_defined_functions()]
        reachable = list(dict.fromkeys(self._linking_libraries))
        for library in reachable:  # a breadth-first search, which appends to the list
            if isinstance(library, _InnerLibrary):
                callees = dict.fromkeys(library._linking_libraries)
                reachable += [callee for callee in callees if callee not in reachable]
        self._linking_libraries = []
        for library in sorted(reachable, key=lambda item: not isinstance(item, _InnerLibrary)):
            if not getattr(library, "is_entry_point", False):
                module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if function.is_declaration and function.name in _exporters:
                export = _exporters[function.name]
                self._reload_init.add(export)
                function.name = export()
            elif (
                function.name.startswith("_ZN")
                and not function.is_declaration
                and function.name not in exported_names
            ):
                function.linkage = "internal"
        super().finalize()

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        # Most loops run over a few antennas, so vectorising or unrolling them only adds branches.
        # SLP vectorisation helps, because it computes both parts of a complex number together.
        tuning.loop_interleaving = tuning.loop_unrolling = False
        tuning.loop_vectorization = self.vectorize
        tuning.slp_vectorization = True
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


def _export_entry_point(module_name: str, name: str, argument_types: tuple[Any, ...]) -> str:
    """Load or compile an entry point, and export it under a symbol that every process shares."""
    dispatcher = getattr(importlib.import_module(module_name), name).dispatcher
    dispatcher.compile(argument_types)
    result = dispatcher.overloads[argument_types]
    type_digest = hashlib.sha256(_format_type(argument_types).encode()).hexdigest()[:16]
    symbol = f"{module_name}.{name}.{type_digest}"
    llvm.add_symbol(symbol, result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
    return symbol


def _format_type(numba_type: Any) -> str:
    """Format a type in full. numba's own text omits the field names of a named tuple."""
    if isinstance(numba_type, tuple | types.BaseTuple):
        items: Any = numba_type
        name = getattr(numba_type, "instance_class", ""), getattr(numba_type, "fields", "")
        return f"{name}({', '.join(map(_format_type, items))})"
    return str(numba_type)


class _Flags(compiler.Flags):
    """numba compares flags whenever it types an operation, and its own comparison is slow."""

    def __eq__(self, other: Any) -> bool:
        return type(other) is _Flags and self._values == other._values

    def __hash__(self) -> int:
        return len(self._values)


class _Lower(lowering.Lower):
    """Emits complex products and quotients as inline arithmetic on the real and imaginary parts.

    From Python 3.14 on, numba recovers infinities from NaN results as C99 does, which turns each
    operation into a function call and nearly doubles the solver's time. Kernels get finite input.
    """

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt:  # otherwise numba would only emit dead stores
            super().delvar(name)

    def lower_binop(self, result_type: Any, expression: Any, operation: Any) -> Any:
        complex_type = self.fndesc.calltypes[expression].return_type
        is_complex = isinstance(complex_type, types.Complex)
        if not is_complex or operation not in (operator.mul, operator.truediv):
            return super().lower_binop(result_type, expression, operation)
        left = self._load_parts(expression.lhs, complex_type)
        right = self._load_parts(expression.rhs, complex_type)
        if operation is operator.mul:
            parts = self._multiply(left, right)
        elif len(right) == 1:
            parts = [self.builder.fdiv(part, right[0]) for part in left]
        else:
            conjugate = [right[0], self.builder.fneg(right[1])]
            squared_norm = self._multiply(right, conjugate)[0]
            numerator = self._multiply(left, conjugate)
            parts = [self.builder.fdiv(part, squared_norm) for part in numerator]
        result = self.context.make_complex(self.builder, complex_type)
        result.real, result.imag = parts
        return self.context.cast(self.builder, result._getvalue(), complex_type, result_type)

    def _load_parts(self, variable: Any, complex_type: Any) -> list[Any]:
        """Load `variable` at the precision of `complex_type`, as [real] or [real, imaginary]."""
        source_type = self.typeof(variable.name)
        value = self.loadvar(variable.name)
        if not isinstance(source_type, types.Complex):
            float_type = complex_type.underlying_float
            return [self.context.cast(self.builder, value, source_type, float_type)]
        value = self.context.cast(self.builder, value, source_type, complex_type)
        number = self.context.make_complex(self.builder, complex_type, value)
        return [number.real, number.imag]

    def _multiply(self, left: list[Any], right: list[Any]) -> list[Any]:
        """Multiply two results of `_load_parts`, of which at least one is complex."""
        products = [self.builder.fmul(first, second) for first in left for second in right]
        if len(products) == 2:
            return products
        real_real, real_imag, imag_real, imag_imag = products
        return [self.builder.fsub(real_real, imag_imag), self.builder.fadd(real_imag, imag_real)]


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "swipt_env_lowering"
    lowering_class = _Lower


class _TypingContext:
    """Caches the signatures of operations on numbers, for which numba tries many templates."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, *arguments, str(keywords)
        signature = _scalar_signatures.get(key)
        if signature is None:
            signature = self._context.resolve_function_type(function, arguments, keywords)
            # Code that handles arrays depends on the caller's reference counting.
            if signature and all(
                isinstance(item, _SCALAR) for item in (*arguments, signature.return_type)
            ):
                _scalar_signatures[key] = signature
        return signature


class _Compiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.typingctx = _TypingContext(self.state.typingctx)
        self.state.flags = _Flags(self.state.flags)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        state = self.state
        library_class = _InnerLibrary if state.flags.no_cpython_wrapper else _EntryPointLibrary
        state.library = library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.vectorize = state.func_id.func.vectorize
        state.library.enable_object_caching()
        [manager] = super().define_pipelines()
        manager.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in manager.passes
        ]
        manager.finalize()
        return [manager]


def make_dispatcher(function: Any, options: Any) -> Any:
    """Create a dispatcher that compiles `function` with `JitOptions` at its first call."""
    jit: Any = numba.jit  # its stubs lack the private options
    function.vectorize = options.vectorize  # for `_Compiler`, which receives only the function
    fastmath = {"contract"} if options.fused_multiply_add else False
    dispatcher = jit(
        function,
        nopython=True,
        fastmath={"contract", "reassoc", "nsz"} if options.vectorize else fastmath,
        nogil=options.is_entry_point,
        error_model="numpy",
        forceinline=options.inline,
        pipeline_class=_Compiler,
        no_cfunc_wrapper=True,
        no_cpython_wrapper=not options.is_entry_point,
        _nrt=options.counts_references,
    )
    get_template = dispatcher.get_call_template
    # numba would compile a separate copy for every constant that a caller passes.
    dispatcher.get_call_template = lambda arguments, keywords: get_template(
        tuple(map(types.unliteral, arguments)), keywords
    )
    if options.is_entry_point:
        progress.entry_points.add(function)
        dispatcher.compile = functools.partial(_compile_entry_point, dispatcher, dispatcher.compile)
    return dispatcher


@global_compiler_lock
def _compile_entry_point(dispatcher: Any, compile_uncached: Any, signature: Any) -> Any:
    """Load or compile one overload, and register it so that other entry points can link to it."""
    global compilation_count
    argument_types = tuple(map(types.unliteral, getattr(signature, "args", signature)))
    if argument_types not in dispatcher.overloads:
        compilation_count += 1
        with use_cache(dispatcher):
            compile_uncached(argument_types)
        result = dispatcher.overloads[argument_types]
        result.library.is_entry_point = True
        function = dispatcher.py_func
        _exporters[result.fndesc.llvm_func_name] = functools.partial(
            _export_entry_point, function.__module__, function.__name__, argument_types
        )
    return dispatcher.overloads[argument_types].entry_point
