"""Shrink a problem with few bounded outputs to those outputs alone.

Away from the unconstrained minimiser the cost is ½ |y|², with y the reduced free inputs in the
cost's own metric, and the outputs move by Y y. Only the row space of Y matters, so with Y = R' Q
the problem in w = Q y has one variable per output and tap, and one stage, however large the patch.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from dphi_mpi.kernels.compiler import inner
from dphi_mpi.kernels.lanes import LaneArray, allocate, lanes, where
from dphi_mpi.kernels.riccati import Scratch, Stages, fill, sweep_back
from dphi_mpi.problem.arrays import Floats, Ints


class Condensed(NamedTuple):
    """The problem in w: a single stage with no state, and the basis that maps w back."""

    stages: Stages  # its output i · taps + p is output i at tap p
    basis: LaneArray  # Q: (outputs · taps, taps, m)


@inner
def condensing_is_cheaper(taps: int, m: int, n: int, outputs: int) -> bool:
    """Whether a dozen condensed Newton steps take fewer multiplications than Riccati's."""
    size, width = taps * outputs, m + n
    riccati = taps * width * (n * n + (n + outputs + m) * width // 2)
    return 12 * size**3 + 3 * size * size * taps * m + size * taps * width * width < 12 * riccati


@inner
def allocate_condensed(
    pool: Floats, used: int, kind: Ints, taps: int, m: int, outputs: int
) -> tuple[Condensed, int]:
    """Room for a condensed problem in `pool` from `used` on, and where it ends."""
    size = taps * outputs
    hessian, used = allocate(pool, used, (1, size, size))
    stack, used = allocate(pool, used, (1, size, size))
    start, used = allocate(pool, used, (0,))
    basis, used = allocate(pool, used, (size, taps, m))
    return Condensed(Stages(kind, hessian, stack, start), basis), used


@inner
def condense(
    stages: Stages, factor: LaneArray, unit: LaneArray, out: Condensed, scratch: Scratch
) -> None:
    """Fill `out` with R' and Q, by Gram-Schmidt on the rows of Y.

    `factor` is the Riccati factor of the cost alone, and `unit` is workspace, (taps, outputs).
    """
    taps, m, _ = factor.shape
    basis, triangle = out.basis, out.stages.stack[0]
    fill(unit, 0.0)
    fill(basis, 0.0)
    fill(triangle, 0.0)
    fill(out.stages.hessian, 0.0)
    for row in range(len(basis)):
        output, tap = row // taps, row % taps
        unit[tap, output] = out.stages.hessian[0, row, row] = lanes(1.0)
        mine = basis[row]
        sweep_back(stages, factor[: tap + 1], unit, output, output + 1, unit[:0], mine, scratch)
        unit[tap, output] = before = lanes(0.0)
        for p in range(tap + 1):
            for k in range(m):
                mine[p, k] *= math.sqrt(factor[p, k, k])
                before += mine[p, k] * mine[p, k]
        used = taps if output else tap + 1  # later taps of every earlier row are zero
        for _ in range(2):  # Gram-Schmidt, twice for orthogonality
            for earlier in range(row):
                overlap = lanes(0.0)
                for p in range(used):
                    for k in range(m):
                        overlap += mine[p, k] * basis[earlier, p, k]
                triangle[row, earlier] += overlap
                for p in range(used):
                    for k in range(m):
                        mine[p, k] -= overlap * basis[earlier, p, k]
        after = lanes(0.0)
        for p in range(used):
            for k in range(m):
                after += mine[p, k] * mine[p, k]
        new = after > 1e-26 * before
        triangle[row, row] = where(new, math.sqrt(after), 0.0)
        inverse = where(new, 1.0 / math.sqrt(after), 0.0)
        for p in range(used):
            for k in range(m):
                mine[p, k] *= inverse


@inner
def expand(condensed: Condensed, factor: LaneArray, w: LaneArray, reduced: LaneArray) -> None:
    """The reduced linear term whose minimiser is the point w."""
    for p in range(reduced.shape[0]):
        for k in range(reduced.shape[1]):
            total = lanes(0.0)
            for row in range(len(w)):
                total += w[row] * condensed.basis[row, p, k]
            reduced[p, k] = where(factor[p, k, k], -total / math.sqrt(factor[p, k, k]), 0.0)
