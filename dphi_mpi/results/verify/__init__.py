"""An independent check of a controller, from its taps and the plant alone.

It shares no code with the solvers, on purpose, so that a mistake in them cannot confirm itself.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats, Sparse
from dphi_mpi.problem.design import Design, Piece
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.tolerances import ACHIEVABILITY, AGREEMENT
from dphi_mpi.results.verify import figures
from dphi_mpi.results.verify.certificate import LowerBound, varies
from dphi_mpi.results.verify.gain import WorstGain
from dphi_mpi.results.verify.product import Entries
from dphi_mpi.results.verify.view import View, distinct, largest

__all__ = ["Verification", "check"]

_FLAWS = {
    "shape": "the taps do not have the shape of this problem",
    "finite": "some taps are not finite",
    "repeated": "some entries of Φ are stored twice, or by the wrong rank",
    "scaling": "the scaling is not one positive, finite number per channel",
    "blocks": "the scaling varies within an uncertainty block",
}


@dataclass(frozen=True)
class Verification:
    """The figures recomputed from a design's taps, and its faults. The same on every rank."""

    residual: float  # the largest violation of achievability
    nonlocal_entries: int  # non-zero taps outside the locality
    beta: float
    cost: float
    worst_gain: float | None  # None without `uncertainty.size`, and if unbounded
    beta_lower_bound: float | None  # what the certificate proves; None if no bound is claimed
    faults: list[str]  # empty if the design is all that it claims


def check(part: LocalProblem, design: Design, comm: Communicator) -> Verification:
    """Recompute a design's figures, and list where they differ from its claims. Collective."""
    view, size = View(part, comm), part.problem.settings.uncertainty.size
    counts: Counter[str] = Counter()
    with np.errstate(all="ignore"):  # an overflow ends as a fault, not as a warning
        scaling = _scaling(view, design.scaling, counts)
        measures = figures.Residual(view), figures.beta(view, scaling), figures.cost(view)
        gain = None if size is None else WorstGain(view, size)
        proof = None if design.beta_lower_bound is None else LowerBound(view, design.certificate)
        for phi in _valid_pieces(view, design, counts):
            for measure in (*measures, gain, proof):
                if measure is not None:
                    measure.add(phi)
        residual, beta, cost = (measure.value() for measure in measures)
        worst_gain = math.inf if gain is None else gain.value(beta)
        bound, flaw = (None, None) if proof is None else proof.value()

    far, *found = comm.reduce([counts[key] for key in ("nonlocal", *_FLAWS)], "sum")
    faults = [text for text, count in zip(_FLAWS.values(), found, strict=True) if count]
    if not residual <= ACHIEVABILITY:
        faults.append(f"the taps are not achievable: residual {residual:.3g} > {ACHIEVABILITY:g}")
    if far:
        faults.append(f"non-zero taps outside the locality: {int(far)}")
    faults += _mismatch("beta", design.beta, beta, _rounding_error(view, view.reads, view.enters))
    floor = _rounding_error(view, view.penalty, view.variance) if view.norm == "h2" else 0
    faults += _mismatch("cost", design.cost, cost, floor)
    if design.worst_gain is not None or worst_gain != math.inf:
        faults += _mismatch("worst_gain", design.worst_gain, worst_gain)
    if bound is not None and design.beta_lower_bound:  # zero needs no proof
        if flaw:
            faults.append(f"the certificate of the lower bound {flaw}")
        elif not design.beta_lower_bound <= bound * (1 + AGREEMENT):
            faults.append(
                f"beta_lower_bound is reported as {design.beta_lower_bound:.9g}, "
                f"but its certificate proves {bound:.9g}"
            )
    bounded = None if worst_gain == math.inf else worst_gain
    return Verification(residual, int(far), beta, cost, bounded, bound, faults)


def _rounding_error(view: View, left: Sparse, right: Sparse) -> float:
    """The absolute error to allow in a figure of left Φ right whose terms cancel to zero."""
    peaks = view.comm.reduce([largest(left.data), largest(right.data)], "max")
    return 1e-13 * float(peaks.prod())


def _mismatch(name: str, claimed: float | None, real: float, floor: float = 0) -> list[str]:
    """The fault if a claimed figure is not the real one, else nothing. `floor` is absolute."""
    comparable = claimed is not None and math.isfinite(real)
    if comparable and math.isclose(claimed or 0, real, rel_tol=AGREEMENT, abs_tol=floor):
        return []
    stated = "null" if claimed is None else f"{claimed:.9g}"
    return [f"{name} is reported as {stated}, but the taps give {real:.9g}"]


def _scaling(view: View, owned: Floats, counts: Counter[str]) -> Floats:
    """D's diagonal on the window's channels. An invalid share is counted and replaced by ones."""
    channels = view.channels
    if owned.shape != (channels.mine.sum(),) or not (np.isfinite(owned) & (owned > 0)).all():
        counts["scaling"] += 1
        owned = np.ones(channels.mine.sum())
    if view.settings.uncertainty.blocks:
        counts["blocks"] += varies(owned, channels.node[channels.mine])
    return channels.share(1 / owned if view.transposed else owned, far=1.0)


def _valid_pieces(view: View, design: Design, counts: Counter[str]) -> Iterator[Entries]:
    """The pieces of Φ in the window's indices, with every flaw counted in `counts`.

    A piece that is malformed or misplaced is left out, and so is an entry outside the window.
    """
    unseen = view.columns.mine.copy()
    for piece in design.pieces():
        if view.transposed:
            piece = Piece(piece.column, piece.row, piece.taps)
        if not _has_valid_shape(view, piece):
            counts["shape"] += 1
            continue
        if not np.isfinite(piece.taps).all():
            counts["finite"] += 1
            continue
        phi = Entries(view.rows.find(piece.row), view.columns.find(piece.column), piece.taps)
        if (phi.column < 0).any() or not unseen[phi.column].all():
            counts["repeated"] += 1
            continue
        unseen[phi.column] = False
        if (outside := phi.row < 0).any():
            counts["nonlocal"] += int(np.count_nonzero(phi.taps[outside]))
            phi = phi.where(~outside)
        counts["repeated"] += len(phi.row) - len(distinct(phi.column * view.rows.size + phi.row))
        hops = view.distance(view.columns.node[phi.column], view.rows.node[phi.row])
        far = hops > view.reach[0]
        counts["nonlocal"] += int(np.count_nonzero(phi.taps[far][hops[far, None] > view.reach]))
        yield phi


def _has_valid_shape(view: View, piece: Piece) -> bool:
    """Whether a piece has T + 1 taps per entry, and indices within the size of Φ."""
    return piece.taps.shape[1:] == view.reach.shape and all(
        index.shape == piece.taps.shape[:1] and ((index >= 0) & (index < axis.whole_size)).all()
        for index, axis in ((piece.row, view.rows), (piece.column, view.columns))
    )
