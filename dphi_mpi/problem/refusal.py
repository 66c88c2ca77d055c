"""Why there is no controller, as data, and the one function that puts it into words."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import StrEnum

from dphi_mpi.problem.proof import Proof


class Cause(StrEnum):
    """The demand that no controller was found to meet."""

    LOCALITY = "locality"
    """A disturbance must die out within the hops and the horizon."""
    BOUND = "bound"
    """‖D M D⁻¹‖ ≤ β must hold at one given scaling D."""
    MARGIN = "margin"
    """‖D M D⁻¹‖ ≤ β must hold at some scaling, whichever is best."""
    STABILITY = "stability"
    """Under approximate containment, the true closed loop must be proved stable."""
    DESCENT = "descent"
    """The same as BOUND, but under approximate containment, where only a descent looks for it."""


@dataclass(frozen=True)
class Refusal:
    """A step or a method gave no controller. All but `proof` is the same on every rank."""

    cause: Cause
    proved: bool  # by a certificate; otherwise the solver gave up, and a controller may exist
    nodes: tuple[int, ...]  # the labels of the nodes where it shows, the most important first
    bound: float = math.inf  # the β that was asked for
    size: float | None = None  # the size of Δ, if that is what asks for the bound
    least_beta: float | None = None  # the least β that was reached at any scaling
    lower_bound: float | None = None  # and the least that is proved to be possible
    proof: Proof | None = field(default=None, compare=False)  # this rank's share
    by_library: bool = False  # cvxpy's solver found a user's own constraints to be infeasible
    residual: float = math.inf  # by how much the best response found misses achievability


def explain(refusal: Refusal) -> str:
    """A refusal in words. It suggests no settings: `driver.advice` does, once it has tried them."""
    if refusal.cause == Cause.STABILITY:
        return (
            "No design with these hops and this horizon was found that can be proved stable: the "
            f"response to a disturbance at node {refusal.nodes[0]} grows, or dies out too slowly."
        )
    if refusal.cause == Cause.DESCENT:
        return (
            f"The descent found no controller that meets β = {refusal.bound:.6g} with this scaling."
        )
    if refusal.cause == Cause.MARGIN:
        return _explain_margin(refusal)
    if refusal.cause == Cause.LOCALITY:
        demand = f"confines a disturbance at node {refusal.nodes[0]} to its patch and horizon"
    else:
        demand = f"meets β = {refusal.bound:.6g} at node {refusal.nodes[0]} with this scaling"
    if not refusal.proved and refusal.residual < 1e-3:
        return (
            f"The solver found no controller that {demand} accurately enough: the best response "
            f"misses achievability by {refusal.residual:.1e}. It may be too large for double "
            "precision, which a longer horizon, or states of more similar size, would cure."
        )
    if not refusal.proved:
        return (
            f"The solver found no controller that {demand}, and no proof that there is none. "
            "The problem may be badly scaled, barely feasible, or need more solver.max_rounds."
        )
    if refusal.by_library:
        return (
            f"cvxpy's solver, Clarabel, reports that with the extension's constraints no local "
            f"controller {demand}. This is that solver's word: dphi cannot check it."
        )
    return f"No local controller {demand}."


def _explain_margin(refusal: Refusal) -> str:
    least, target = refusal.least_beta, f"beta_max = {refusal.bound:g}"
    assert least is not None
    if refusal.size is not None:
        target = f"uncertainty.size = {refusal.size:g}, which needs β < {1 / refusal.size:.6g}"
    if not refusal.proved:
        return f"The least β found is {least:.6g}, which misses {target}."
    return (
        f"No local controller meets {target}: the least β is {least:.6g}, for a best margin of "
        f"{1 / least:.6g}, and it is proved to be at least {refusal.lower_bound:.6g}. The "
        f"margin is limited at node {', '.join(map(str, refusal.nodes))}."
    )
