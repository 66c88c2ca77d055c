"""What `Result` and `Controller` have in common: each holds one rank's share of a design."""

from __future__ import annotations

import copy
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from dphi_mpi.api.job import joined
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Design, Piece
from dphi_mpi.problem.status import InputError


class Share:
    """An object that can be copied, and pickled if it was made on one rank and so is whole.

    A whole one stays whole: if it is unpickled in a job of several ranks, each rank uses its own
    copy by itself.
    """

    _design: Design | None
    _whole: bool

    def _joined(self, call: str) -> Communicator:
        """The communicator of the ranks that hold the shares, once each has reached this call."""
        return Communicator() if self._whole else joined(call)

    def __getstate__(self) -> dict[str, Any]:
        if not self._whole:
            raise InputError(
                f"a {type(self).__name__} that was made on several ranks cannot be pickled, since"
                " each rank holds only its share; store the result with Result.save, and read it"
                " with load"
            )
        return self._attributes()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(self._attributes(), memo))
        return twin

    def _attributes(self) -> dict[str, Any]:
        return vars(self) | {"_design": in_memory(self._design)}


@dataclass(frozen=True)
class _HeldPieces:
    """Stands in for a function that computes pieces or reads them. Unlike that, it pickles."""

    pieces: list[Piece]

    def __call__(self) -> list[Piece]:
        return self.pieces


def in_memory(design: Design | None) -> Design | None:
    """The same controller with all its taps in memory, so that it outlives its folder or solver."""
    if design is None:
        return None
    values = {field.name: getattr(design, field.name) for field in fields(design)}
    held: dict[str, Any] = {
        name: _HeldPieces(list(value())) for name, value in values.items() if callable(value)
    }
    return replace(design, **held)
