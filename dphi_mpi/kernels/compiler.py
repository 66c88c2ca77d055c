"""The two decorators that mark code to be compiled. Importing them does not import numba.

A kernel's annotations are its one signature: `int`, `float`, `bool`, arrays, and named tuples of
those. `Floats`, `Ints` and `Bools` are vectors, and `layout` has the aliases for other arrays.
Arrays must be contiguous. `toolchain` says how a kernel gets to machine code.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def inner(function: Function) -> Function:
    """Mark a function that only kernels call."""
    function.is_inner = True  # type: ignore[attr-defined]
    return function


def kernel(function: Function) -> Function:
    """Mark a function that Python calls. Its machine code is loaded at the first call."""
    return cast(Function, Kernel(function))


class Kernel:
    """A compiled function. It releases the interpreter's lock while it runs."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.source = function

    @functools.cached_property
    def compiled(self) -> Callable[..., Any]:
        """What a call runs."""
        from dphi_mpi.kernels.toolchain.loader import load

        return load(self.source)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)
