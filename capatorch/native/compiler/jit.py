"""Mark the functions that kernels call.

With `njit`, each would be optimised and turned into machine code once by itself, and again within each of its
callers, which triples the wait. These are only translated to LLVM's language, and a kernel then takes in all
that it needs and is optimised once.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from numba import types
from numba.core import compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])

# The modules that each of Numba's libraries of code has taken in.
_taken_in: WeakKeyDictionary[Any, set[Any]] = WeakKeyDictionary()


class _Translation:
    """A function for one set of argument types: its LLVM modules and its callees', and Numba's libraries."""

    def __init__(self, function: Callable[..., Any], arguments: tuple, inline: bool) -> None:
        self.modules: list[Any] = []
        self.libraries: list[Any] = []
        library = cpu_target.target_context.codegen().create_library(function.__name__)
        library.add_ir_module, library.add_linking_library = self.modules.append, self.libraries.append
        flags = compiler.Flags()
        flags.nrt = flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        # Division by zero gives infinity or NaN, as in torch.
        flags.error_model = "numpy"
        contexts = cpu_target.typing_context, cpu_target.target_context
        result = compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library=library)
        self.description, self.signature = result.fndesc, result.signature
        definition = self.modules[-1].get_global(self.description.mangled_name)
        definition.linkage = "weak_odr"
        definition.attributes.add("alwaysinline" if inline else "noinline")

    def call(self, context: Any, builder: Any, values: list[Any]) -> Any:
        library = context.active_code_library
        taken = _taken_in.setdefault(library, set())
        for module in self.modules:
            if module not in taken:
                taken.add(module)
                library.add_ir_module(module)
        context.add_linking_libs(self.libraries)
        return context.call_internal(builder, self.description, self.signature, values)


def _register(function: Function, *, inline: bool) -> Function:
    translate = cache(partial(_Translation, function, inline=inline))

    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: tuple, _: dict) -> Any:
            return translate(tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return translate(signature.args).call(context, builder, values)

    return function


def kernel(function: Function) -> Function:
    """Let kernels call `function`, with positional arguments."""
    return _register(function, inline=False)


def inlined(function: Function) -> Function:
    """The same for a function that is small, or has one caller."""
    return _register(function, inline=True)
