"""What every outer loop yields and returns."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias

from dphi_mpi.phi_step.response import Failure, Response
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Certificate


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


@dataclass(frozen=True)
class Ending:
    """Why a loop stopped."""

    reason: str
    infeasible: bool = False  # it is proved that no controller meets the demands
    complete: bool = True  # False if it stopped short of what the method promises

    @classmethod
    def of(cls, failure: Failure, bound: float, first: bool) -> Ending:
        """After a Φ step that failed; `first` if there is no controller yet."""
        node = failure.node
        if failure.cause == "locality":
            demand = f"a local response at node {node}"
            relax = (
                "more hops, a longer horizon, faster communication or another actuator or sensor"
            )
        else:
            demand = f"a controller that meets β = {bound:.6g} at node {node} with this scaling"
            relax = "a larger beta_max, more hops, or a method that adapts the scaling"
        if failure.proved:
            advice = f" Try {relax}." if first else ""
            return cls(f"It is proved that there is not {demand}.{advice}", infeasible=first)
        return cls(
            f"The solver found neither {demand} nor a proof that there is none. The problem may "
            "be badly scaled, barely feasible, or need a larger solver.max_rounds."
        )


Iterates: TypeAlias = Generator[Iterate, None, Ending]
