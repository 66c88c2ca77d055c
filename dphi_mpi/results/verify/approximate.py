"""The check under approximate containment, where β and the cost rest on a proof.

It follows the design's windows again and derives bounds of its own, which each claim must respect.
docs/approximate.md states the proof.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Design, Piece
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.tolerances import AGREEMENT
from dphi_mpi.results.verify.bounds import Bounds, Estimate
from dphi_mpi.results.verify.findings import Verification, mismatch, rounding_error
from dphi_mpi.results.verify.flow import Flow, KeyedLinks, joined
from dphi_mpi.results.verify.impulses import OwnedImpulses
from dphi_mpi.results.verify.known_signals import KnownSignals
from dphi_mpi.results.verify.pieces import counted_faults, valid_pieces, valid_scaling
from dphi_mpi.results.verify.product import Entries
from dphi_mpi.results.verify.responses import UnendingWindowError, follow_all
from dphi_mpi.results.verify.series import NoBoundError
from dphi_mpi.results.verify.view import View, largest

# Rounding may flip a decision to keep or drop a value. That moves the windows' cost by far less
# than this share of its tail.
_FLIPS = 0.01
_UNPROVED = "the closed loop is not proved stable"


def check_approximate(part: LocalProblem, design: Design, comm: Communicator) -> Verification:
    """Prove bounds for a design, and list the claims that they do not support. Collective."""
    view, taps = View(part, comm), _TapCheck()
    flow, windows = Flow(view), design.windows
    with np.errstate(all="ignore"):  # an overflow ends as a fault, not as a warning
        scaling = valid_scaling(view, design.scaling, taps.counts)[view.channels.mine]
        filters, observer = [_no_filters(view)], list[Entries]()
        feedback = View(part, comm, "state") if view.two_sided else view
        filters += map(flow.feedback_filters, taps.checked(feedback, design.pieces()))
        if view.two_sided:
            pieces = design.observer() if design.observer else ()
            observer += taps.checked(View(part, comm, "full-control"), pieces)
        far, faults = counted_faults(taps.counts, comm)
        if (residual := comm.max(taps.residual)) > 0:
            faults.append(f"tap 0 is not zero, or tap 1 of Φxw is not I: off by {residual:.3g}")
        impulses = OwnedImpulses(flow)
        if comm.any(windows is None or not impulses.described_by(windows, part.ids["node"])):
            faults.append("the windows of the proof are missing, incomplete or malformed")
        unproved = Verification(residual, far, math.inf, math.inf, None, None, faults)
        if faults or windows is None:
            return unproved

        if view.two_sided:
            filters.append(flow.observer_filters(observer))
        known = KnownSignals(flow, joined(filters), windows.weight[: impulses.units])
        del filters, observer  # the taps are the largest arrays here
        try:
            responses = follow_all(flow, known, impulses, windows)
            bounds = Bounds(view, impulses, responses)
            bounds.prove_stable()
            beta, cost = bounds.beta(scaling), bounds.cost()
        except UnendingWindowError as error:
            faults.append(f"{_UNPROVED}: {error}")
            return unproved
        except NoBoundError:
            hold = ", or the cut of the exact hold," if view.problem.truncation else ""
            faults.append(f"{_UNPROVED}: what its windows drop{hold} is not shown to die out")
            return unproved
        size = view.settings.uncertainty.size
        gain = math.inf if size is None else bounds.worst_gain(size)

    faults += _unsupported_claims(view, design, beta, cost, gain)
    bounded, ranges = None if gain == math.inf else gain, (beta[1:], cost[1:])
    return Verification(residual, far, beta.high, cost.value, bounded, None, faults, *ranges)


def _no_filters(view: View) -> KeyedLinks:
    none = np.zeros(0, np.int64)
    return KeyedLinks(none, none, np.zeros((0, view.settings.horizon)))


class _TapCheck:
    """What is wrong with the taps that have been read.

    Attributes:
        counts: the flaws, for `counted_faults`.
        residual: the largest violation of Φ(0) = 0 and Φxw(1) = I.
    """

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.residual = 0.0

    def checked(self, view: View, pieces: Iterable[Piece]) -> Iterator[Entries]:
        """The pieces in local indices, each checked as it passes."""
        missing_diagonal = int(view.columns.mine.sum())
        for phi in valid_pieces(view, pieces, self.counts):
            diagonal = phi.row == phi.column
            missing_diagonal -= int(diagonal.sum())
            first = (phi.taps[:, 1] - diagonal)[phi.row < view.states]
            self.residual = max(self.residual, largest(phi.taps[:, 0]), largest(first))
            yield phi
        self.residual = max(self.residual, float(missing_diagonal > 0))


def _unsupported_claims(
    view: View, design: Design, beta: Estimate, cost: Estimate, gain: float
) -> list[str]:
    """The faults in a design's figures, given the proved ones. Collective."""
    beta_floor = rounding_error(view, view.reads, view.enters)
    cost_floor = rounding_error(view, view.penalty, view.variance) if view.norm == "h2" else 0
    faults = _understated("beta", design.beta, beta.high, beta_floor)
    faults += _too_narrow("beta_range", design.beta_range, beta, beta_floor)
    flips = AGREEMENT * cost.value + _FLIPS * (cost.high - cost.value)
    faults += mismatch("cost", design.cost, cost.value, cost_floor + flips)
    faults += _too_narrow("cost_range", design.cost_range, cost, cost_floor)
    if design.worst_gain is not None:
        faults += _understated("worst_gain", design.worst_gain, gain, 0)
    if design.beta_lower_bound:  # zero needs no proof
        faults.append("beta_lower_bound is reported, but approximate containment proves none")
    return faults


def _at_most(small: float, large: float, floor: float) -> bool:
    return small <= large + AGREEMENT * abs(large) + floor


def _understated(name: str, claimed: float, proved: float, floor: float) -> list[str]:
    """The fault if a claimed upper bound is below the proved one, else nothing."""
    if math.isfinite(claimed) and _at_most(proved, claimed, floor):
        return []
    proves = f"only {proved:.9g}" if math.isfinite(proved) else "no bound"
    return [f"{name} is reported as {claimed:.9g}, but the windows prove {proves}"]


def _too_narrow(
    name: str, claimed: tuple[float, float] | None, proved: Estimate, floor: float
) -> list[str]:
    """The fault if a claimed range does not contain the proved one, else nothing."""
    if (
        claimed
        and _at_most(claimed[0], proved.low, floor)
        and _at_most(proved.high, claimed[1], floor)
    ):
        return []
    stated = f"{claimed[0]:.9g} to {claimed[1]:.9g}" if claimed else "null"
    proves = f"{proved.low:.9g} to {proved.high:.9g}"
    return [f"{name} is reported as {stated}, but the windows prove only {proves}"]
