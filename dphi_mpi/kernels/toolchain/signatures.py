"""The types of a kernel's arguments and of its result, as its annotations declare them."""

from __future__ import annotations

import typing
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from dphi_mpi.kernels.layout import Array
from dphi_mpi.problem.arrays import Bools, Floats, Ints

_VECTORS = {Floats: np.float64, Ints: np.int64, Bools: np.bool_}


class Group(NamedTuple):
    """A tuple of values. `named` is its class, if it is a named tuple."""

    members: dict[str, Kind]
    named: Any = None


Kind: TypeAlias = type[int] | type[float] | type[bool] | Array | Group


def entry_name(function: Callable[..., Any]) -> str:
    """The symbol of a kernel's entry."""
    return f"dphi_{function.__name__}"


def arguments_of(function: Callable[..., Any]) -> Group:
    """The kinds of a function's arguments, or of a named tuple's fields."""
    hints = typing.get_type_hints(function, include_extras=True)
    return Group({name: _kind(hint) for name, hint in hints.items() if name != "return"})


def results_of(function: Callable[..., Any]) -> list[Kind]:
    """The kind of each value that a function returns: none, one, or those of a tuple."""
    hint = typing.get_type_hints(function, include_extras=True)["return"]
    if hint is type(None):
        return []
    several = typing.get_origin(hint) is tuple
    return [_kind(each) for each in (typing.get_args(hint) if several else [hint])]


def _kind(hint: Any) -> Kind:
    if hint in (int, float, bool):
        return hint
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[-1]
    if hint in _VECTORS:
        return Array(np.dtype(_VECTORS[hint]), 1)
    return arguments_of(hint)._replace(named=hint)
