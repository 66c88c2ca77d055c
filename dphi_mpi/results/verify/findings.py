"""What the verifier reports, and how it compares a claim with its own figure."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dphi_mpi.problem.arrays import Sparse
from dphi_mpi.problem.tolerances import AGREEMENT
from dphi_mpi.results.verify.view import View, largest


@dataclass(frozen=True)
class Verification:
    """The figures recomputed from a design's taps, and its faults. The same on every rank.

    Under approximate containment, `beta` and `worst_gain` are proved upper bounds, and `residual`
    covers only what must hold exactly there too: a zero tap 0, and Φxw(1) = I.
    """

    residual: float  # the largest violation of achievability
    nonlocal_entries: int  # non-zero taps outside the locality
    beta: float
    cost: float
    worst_gain: float | None  # None without `uncertainty.size`, and if unbounded
    beta_lower_bound: float | None  # what the certificate proves; None if no bound is claimed
    faults: list[str]  # empty if the design is all that it claims
    # Set under approximate containment, if the loop is proved stable. Each holds the true figure.
    beta_range: tuple[float, float] | None = None
    cost_range: tuple[float, float] | None = None


def rounding_error(view: View, left: Sparse, right: Sparse) -> float:
    """The absolute error to allow in a figure of left Φ right whose terms cancel to zero."""
    peaks = view.comm.reduce([largest(left.data), largest(right.data)], "max")
    return 1e-13 * float(peaks.prod())


def mismatch(name: str, claimed: float | None, real: float, floor: float = 0) -> list[str]:
    """The fault if a claimed figure is not the real one, else nothing. `floor` is absolute."""
    comparable = claimed is not None and math.isfinite(real)
    if comparable and math.isclose(claimed or 0, real, rel_tol=AGREEMENT, abs_tol=floor):
        return []
    stated = "null" if claimed is None else f"{claimed:.9g}"
    return [f"{name} is reported as {stated}, but the taps give {real:.9g}"]
