"""A kernel as numba compiles it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numba.extending

from dphi_mpi.kernels.layout import Array
from dphi_mpi.kernels.toolchain.compatibility import has_numba_name, unsupported_numba
from dphi_mpi.kernels.toolchain.signatures import Group, Kind, arguments_of

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def dispatcher(function: Callable[..., Any], for_python: bool = True) -> Any:
    """numba's compiled form of a kernel. Raises InputError if this numba cannot compile it.

    Unless it is `for_python` to call, the code for that is left out where numba allows.
    """
    wrappers = [] if for_python else ["no_cpython_wrapper", "no_cfunc_wrapper"]
    known = [name for name in wrappers if has_numba_name(f"core.cpu.CPUTargetOptions.{name}")]
    signature = tuple(map(numba_type, arguments_of(function).members.values()))
    try:
        import dphi_mpi.kernels.toolchain.lane_types  # noqa: F401  (registers them)

        _register_callees(function)
        return numba.njit([signature], nogil=True, **_OPTIONS, **dict.fromkeys(known, True))(
            function
        )
    except MemoryError:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".splitlines()[:2])
        raise unsupported_numba(f"{function.__name__}: {cause}") from error


def numba_type(kind: Kind) -> Any:
    """The type that numba gives to a value of this kind."""
    if isinstance(kind, Array):
        return numba.types.Array(numba.from_dtype(kind.dtype), kind.dimensions, "C")
    if isinstance(kind, Group):
        members = [numba_type(each) for each in kind.members.values()]
        return numba.types.BaseTuple.from_types(members, kind.named)
    return numba.typeof(kind(0))


def _register_callees(function: Callable[..., Any]) -> None:
    for name in function.__code__.co_names:
        if getattr(callee := function.__globals__.get(name), "is_inner", False):
            _register(callee)


@cache
def _register(function: Callable[..., Any]) -> None:
    numba.extending.register_jitable(**_OPTIONS)(function)
    _register_callees(function)
