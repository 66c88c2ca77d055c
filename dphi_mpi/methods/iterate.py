"""What every outer loop yields and returns."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from dphi_mpi.phi_step.response import Response
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Certificate
from dphi_mpi.problem.refusal import Refusal
from dphi_mpi.problem.status import Status


@dataclass(frozen=True)
class LowerBound:
    """No local controller and scaling have a smaller β."""

    beta: float
    certificate: Certificate
    nodes: list[int]  # the labels of the nodes that carry the proof, the most important first


@dataclass(frozen=True)
class Iterate:
    response: Response
    scaling: Floats
    beta: float
    lower_bound: LowerBound | None = None
    worst_gain: float | None = None  # infinite if unbounded; None if not worked out
    final: bool = False  # the method's answer: it gave up a little merit for a lower cost


@dataclass(frozen=True)
class Ending:
    """Why a loop stopped."""

    reason: str
    status: Status = Status.SOLVED  # unless a target says otherwise, or there is no controller

    @classmethod
    def of(cls, refusal: Refusal, bound: float, first: bool) -> Ending:
        """After a Φ step that failed; `first` if there is no controller yet."""
        if refusal.cause == "locality":
            demand = f"confines a disturbance at node {refusal.nodes[0]} to its patch and horizon"
            relax = "more hops, a longer horizon, faster links, or another actuator or sensor"
        else:
            demand = f"meets β = {bound:.6g} at node {refusal.nodes[0]} with this scaling"
            relax = "a larger beta_max, more hops, or a method that adapts the scaling"
        if not refusal.proved:
            return cls(
                f"The solver found no controller that {demand}, and no proof that there is none. "
                "The problem may be badly scaled, barely feasible, or need more solver.max_rounds."
            )
        if first:
            return cls(f"No local controller {demand}. Try {relax}.", Status.INFEASIBLE)
        return cls(f"No local controller {demand}.")


Iterates: TypeAlias = Generator[Iterate, None, Ending]


class Followed:
    """A loop's iterates for a `for` statement, with its `ending` once they have run out."""

    ending: Ending

    def __init__(self, iterates: Iterates) -> None:
        self._iterates = iterates

    def __iter__(self) -> Iterator[Iterate]:
        self.ending = yield from self._iterates
