"""The worst gain from weighted disturbances to weighted signals, over every Δ of size ≤ δ."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats, Sparse
from dphi_mpi.problem.roots import symmetric_root
from dphi_mpi.results.verify.product import Entries, Product
from dphi_mpi.results.verify.series import RESTART, Operator, gmres
from dphi_mpi.results.verify.view import Axis, View, largest

_CYCLES = 1000  # the most cycles of GMRES
_DIVERGED = 1e60  # a loop whose powers amplify this much counts as unstable


class _Magnitude:
    """Σ |left Φ right|, with each entry on one rank."""

    def __init__(self, view: View, left: Sparse, right: Sparse, axes: tuple[Axis, Axis]) -> None:
        self._view, self._axes = view, axes
        self._found: list[Entries] = []
        self.product = Product(left, right, axes, len(view.reach), self._keep)

    def _keep(self, entries: Entries) -> None:
        self._found.append(entries._replace(taps=entries.magnitudes()))

    def operator(self) -> Operator:
        """Multiplication of owned values by the matrix, or under L∞ by its transpose."""
        self.product.finish(self._view.comm)
        row, column, size = map(np.concatenate, zip(*self._found, strict=True))
        target, source = self._axes
        if self._view.criterion == "linf":
            row, column, target, source = column, row, source, target
        matrix = sp.csr_array((size, (row, column)), (target.size, source.size))
        return lambda owned: target.total(matrix @ source.share(owned))


class WorstGain:
    """The criterion's norm of Pw + δ Pq (I − δ M)⁻¹ Mw.

    Pw, Pq, Mw and M are the magnitudes of Q^½ Φ W^½, Q^½ Φ E, H Φ W^½ and H Φ E.
    """

    def __init__(self, view: View, size: float) -> None:
        self._view, self._size = view, size
        lefts = (symmetric_root(view.penalty), view.rows), (view.reads, view.channels)
        rights = (symmetric_root(view.variance), view.columns), (view.enters, view.channels)
        self._magnitudes = [
            _Magnitude(view, left, right, (rows, columns))
            for left, rows in lefts
            for right, columns in rights
        ]

    def add(self, phi: Entries) -> None:
        """Take some of this rank's columns of Φ."""
        for magnitude in self._magnitudes:
            magnitude.product.add(phi)

    def value(self, beta: float) -> float:
        """The gain: infinite if unbounded, and NaN if δ M is too near to instability to tell.

        `beta` is the design's β. If δ β < 1, the loop is known to be stable. Collective.
        """
        view, comm = self._view, self._view.comm
        pw, pq, mw, m = (magnitude.operator() for magnitude in self._magnitudes)
        ones = np.ones((view.rows if view.criterion == "linf" else view.columns).mine.sum())
        if view.criterion == "linf":
            pq, mw = mw, pq  # transposing reverses the product

        def loop(values: Floats) -> Floats:
            return self._size * m(values)

        if not self._size * beta < 1:
            # The loop is stable exactly if x = 1 + δ M x has a positive solution.
            trial = _fixed_point(loop, np.ones(view.channels.mine.sum()), comm, stable=False)
            if isinstance(trial, float):
                return trial
            if comm.any((trial <= 0).any()):
                return math.inf
        solution = _fixed_point(loop, mw(ones), comm, stable=True)
        if isinstance(solution, float):
            return solution
        return comm.max(largest(pw(ones) + self._size * pq(solution)))


def _fixed_point(
    loop: Operator, constant: Floats, comm: Communicator, stable: bool
) -> Floats | float:
    """The x with x = constant + loop(x); infinity if the loop's powers diverge, NaN if neither.

    Unless the loop is known to be `stable`, the error must also be below half the largest entry of
    `constant`, so that a positive x proves stability.
    """
    power = solution = constant
    for _ in range(RESTART):
        power = loop(power)
        solution = solution + power
    # GMRES works in units of this partial sum, so that small entries come out right too.
    unit, peak = np.where(solution > 0, solution, 1), comm.max(largest(constant))
    for _ in range(_CYCLES):
        if comm.max(largest(power)) > _DIVERGED * peak:
            return math.inf
        error = constant + loop(solution) - solution
        sizes = [largest(error), largest(error / unit), largest(solution / unit)]
        absolute, relative, extent = comm.reduce(sizes, "max")
        if relative <= 1e-13 * extent and (absolute <= peak / 2 or stable):
            return solution
        solution = solution + unit * gmres(lambda x: x - loop(x * unit) / unit, error / unit, comm)
        for _ in range(RESTART):
            power = loop(power)
    return math.nan
