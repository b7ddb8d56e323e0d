"""How the kernels' inner functions are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit, types


def _inner(function: Callable[..., Any], *, forceinline: bool) -> Any:
    # Division by zero gives infinity or NaN, as in torch. Only kernels call these, so they need no wrappers.
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher = njit(forceinline=forceinline, **options)(function)
    # Numba would compile the function again for each constant that it is called with.
    find = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, keywords: find(
        tuple(map(types.unliteral, arguments)), keywords
    )
    return dispatcher


kernel = partial(_inner, forceinline=False)
inlined = partial(_inner, forceinline=True)
