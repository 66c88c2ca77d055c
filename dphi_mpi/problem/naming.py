"""The names that a user gives to a plant's states, inputs and outputs (its measurements)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from dphi_mpi.problem.model import Dynamics
from dphi_mpi.problem.status import InputError

SIGNAL_NOUNS = {"x": "state", "u": "input", "v": "output"}
# The Python argument, and the variable in a plant file or an export, that holds each list.
NAME_KEYS = {kind: f"{noun}_names" for kind, noun in SIGNAL_NOUNS.items()}


def named(plant: Dynamics, given: Mapping[str, Any]) -> Dynamics:
    """The plant with these lists of names, keyed "x", "u" or "v". None stands for no list."""
    sizes = {"x": plant.a.shape[0], "u": plant.b.shape[1], "v": plant.c.shape[0]}
    names = {
        kind: _checked(values, kind, sizes[kind])
        for kind, values in given.items()
        if values is not None
    }
    return replace(plant, names=plant.names | names)


def named_if_possible(plant: Dynamics, kind: str, given: Any) -> Dynamics:
    """`named`, for a list that came with the plant unasked. If it is unfit, a note says so."""
    try:
        return named(plant, {kind: given})
    except InputError as error:
        return without_names(plant, kind, str(error))


def without_names(plant: Dynamics, kind: str, reason: str) -> Dynamics:
    """The plant with a note on why one of its lists of names is not used."""
    note = f"The names of the {SIGNAL_NOUNS[kind]}s are not used: {reason}."
    return replace(plant, notes=(*plant.notes, note))


def _checked(given: Any, kind: str, size: int) -> tuple[str, ...]:
    key, is_list = NAME_KEYS[kind], isinstance(given, Iterable)
    names = list(given) if is_list and not isinstance(given, set | frozenset | str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{key} must be a list of strings")
    if len(names) != size:
        raise InputError(
            f"{key} has {len(names)} names, but must have {size}, one for each {SIGNAL_NOUNS[kind]}"
        )
    for name, count in Counter(map(str, names)).items():
        if not name or not name.isprintable():
            raise InputError(f"{key} has {name!r}; a name must be printable, and not empty")
        if count > 1:
            raise InputError(f"{key} has {name!r} {count} times; the names must differ")
    return tuple(map(str, names))
