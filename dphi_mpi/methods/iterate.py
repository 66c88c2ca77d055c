"""What every outer loop yields and returns."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from dphi_mpi.phi_step.response import Response
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Certificate
from dphi_mpi.problem.refusal import Refusal, explain
from dphi_mpi.problem.status import Status


@dataclass(frozen=True)
class LowerBound:
    """A proof that no local controller and scaling have a β below `beta`."""

    beta: float
    certificate: Certificate
    nodes: list[int]  # the labels of the nodes that carry the proof, the most important first


@dataclass(frozen=True)
class Iterate:
    """A controller, a scaling, and the β that the two achieve together."""

    response: Response
    scaling: Floats
    beta: float
    lower_bound: LowerBound | None = None
    worst_gain: float | None = None  # infinite if unbounded; None if not worked out
    final: bool = False  # the method's answer, though it gave up a little β or gain for cost


class Resume(NamedTuple):
    """Where an interrupted run goes on from."""

    last: Iterate
    iterations: int  # how many are done
    first_cost: float = 0.0  # that of the run's first iterate
    best: Callable[[], Iterate] | None = None  # reads the best iterate so far. Collective


@dataclass(frozen=True)
class Ending:
    """Why a loop stopped."""

    reason: str  # for people
    status: Status = Status.SOLVED  # unless a target says otherwise, or there is no controller
    refusal: Refusal | None = None  # if it stopped because a demand could not be met
    cost_lower_bound: float | None = None  # proved for every controller that meets the demands

    @classmethod
    def refused(cls, refusal: Refusal, bound: float, first: bool) -> Ending:
        """After a Φ step at this bound gave no controller; `first` if there is none yet."""
        refusal = replace(refusal, bound=bound)
        status = Status.INFEASIBLE if first and refusal.proved else Status.SOLVED
        return cls(explain(refusal), status, refusal)


Iterates: TypeAlias = Generator[Iterate, None, Ending]


class Followed:
    """A loop's iterates for a `for` statement, with its `ending` once they have run out."""

    ending: Ending

    def __init__(self, iterates: Iterates) -> None:
        self._iterates = iterates

    def __iter__(self) -> Iterator[Iterate]:
        self.ending = yield from self._iterates
