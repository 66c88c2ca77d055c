"""The residual, β and cost of a controller, each accumulated over the pieces of Φ."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Sparse, identity, is_diagonal
from dphi_mpi.problem.roots import symmetric_root
from dphi_mpi.results.verify.product import Entries, Product
from dphi_mpi.results.verify.view import Axis, View, largest


class Figure(Protocol):
    """A number that is computed from Φ: call `add` with each piece, and then `value` once."""

    def add(self, phi: Entries) -> None:
        """Take some of this rank's columns."""

    def value(self) -> float:
        """The figure of the whole controller. Collective."""


class Residual:
    """The largest violation of strict causality and of the achievability constraints.

    These are [zI − A, −B] Φ = [I 0], and under output feedback also Φ [zI − A; −C] = [I; 0].
    If [A B] is a cut of an exact hold, what was left out adds at most δ times the largest tap,
    where δ is the problem's `truncation`.
    """

    def __init__(self, view: View) -> None:
        self._view, self._worst, self._largest_tap = view, 0.0, 0.0
        # Φxw(1) = I, so each owned state must have a diagonal entry. This counts those not seen.
        self._missing_diagonal = int(view.columns.mine[: view.states].sum())
        rows, columns, length = view.rows.size, view.columns.size, len(view.reach)
        axes = (view.rows, view.columns)
        # Each constraint is a product with Φ(p + 1) and Φ(p) stacked, as rows or as columns.
        left = sp.hstack([sp.eye_array(view.states, rows), -view.dynamics])
        self._sides = [Product(left, identity(columns), axes, length, self._accumulate)]
        if view.sensing is not None:
            right = sp.vstack([sp.eye_array(columns, view.states), -view.sensing])
            self._sides.append(Product(identity(rows), right, axes, length, self._accumulate))

    def _accumulate(self, errors: Entries) -> None:
        self._worst = max(self._worst, largest(errors.taps))

    def add(self, phi: Entries) -> None:
        """Take some of this rank's columns."""
        view, (row, column, taps) = self._view, phi
        delayed = (row < view.states) | (column < view.states)
        self._worst = max(self._worst, largest(taps[:, 0][delayed]))
        if view.problem.truncation:
            self._largest_tap = max(self._largest_tap, largest(taps))
        both = np.empty((2 * len(taps), taps.shape[1]))
        ahead = both[: len(taps)]
        ahead[:, :-1], ahead[:, -1], both[len(taps) :] = taps[:, 1:], 0, taps
        diagonal = np.flatnonzero((row == column) & delayed)
        ahead[diagonal, 0] -= 1
        self._missing_diagonal -= len(diagonal)
        self._sides[0].add(Entries(np.r_[row, row + view.rows.size], np.tile(column, 2), both))
        for side in self._sides[1:]:
            side.add(Entries(np.tile(row, 2), np.r_[column, column + view.columns.size], both))

    def value(self) -> float:
        """The largest absolute violation on any rank. Collective."""
        for side in self._sides:
            side.finish(self._view.comm)
        stored = max(self._worst, float(self._missing_diagonal > 0))
        worst, tap = self._view.comm.reduce([stored, self._largest_tap], "max")
        return float(worst + self._view.problem.truncation * tap)


class MagnitudeNorm:
    """The largest row sum (l1), column sum (linf) or entry of Σₚ |left Φ(p) right|."""

    def __init__(
        self, view: View, left: Sparse, right: Sparse, axes: tuple[Axis, Axis], norm: str
    ) -> None:
        self._comm, self._peak = view.comm, 0.0
        self._product = Product(left, right, axes, len(view.reach), self._accumulate)
        self._by_row, self._axis = (
            norm == "l1",
            dict(zip(("l1", "linf"), axes, strict=True)).get(norm),
        )
        self._sums = np.zeros(self._axis.size if self._axis else 0)

    def _accumulate(self, entries: Entries) -> None:
        sizes = entries.magnitudes()
        if self._axis:
            np.add.at(self._sums, entries.row if self._by_row else entries.column, sizes)
        else:
            self._peak = max(self._peak, largest(sizes))

    def add(self, phi: Entries) -> None:
        """Take some of this rank's columns."""
        self._product.add(phi)

    def value(self) -> float:
        """The norm for the whole controller. Collective."""
        self._product.finish(self._comm)
        return self._comm.max(largest(self._axis.total(self._sums)) if self._axis else self._peak)


class SquaredNorm:
    """The H2 cost Σₚ ‖Q^½ Φ(p) W^½‖², computed as ⟨Q Φ W, Φ⟩ because Q^½ may be dense."""

    def __init__(self, view: View) -> None:
        self._view, self._sum, self._product = view, 0.0, None
        self._penalty, self._variance = view.penalty.diagonal(), view.variance.diagonal()
        if view.comm.any(not (is_diagonal(view.penalty) and is_diagonal(view.variance))):
            left = sp.hstack([view.penalty, identity(view.rows.size)])
            right = sp.vstack([view.variance, identity(view.columns.size)])
            axes = (view.rows, view.columns)
            self._product = Product(left, right, axes, 2 * len(view.reach), self._accumulate)

    def _accumulate(self, pairs: Entries) -> None:
        self._sum += float(np.einsum("ep,ep->", *np.hsplit(pairs.taps, 2)))

    def add(self, phi: Entries) -> None:
        """Take some of this rank's columns."""
        row, column, taps = phi
        if self._product is None:
            squares = np.einsum("ep,ep->e", taps, taps)
            self._sum += float((squares * self._penalty[row] * self._variance[column]).sum())
            return
        # Two copies of Φ on a diagonal: each entry of the product has Q Φ W's taps, then Φ's.
        rows, columns, blank = self._view.rows.size, self._view.columns.size, np.zeros_like(taps)
        pairs = np.block([[taps, blank], [blank, taps]])
        self._product.add(Entries(np.r_[row, row + rows], np.r_[column, column + columns], pairs))

    def value(self) -> float:
        """The cost of the whole controller. Collective."""
        if self._product is not None:
            self._product.finish(self._view.comm)
        return self._view.comm.sum(self._sum)


def beta(view: View, scaling: Floats) -> Figure:
    """‖D M D⁻¹‖, for D's diagonal on the window's channels."""
    left = sp.diags_array(scaling) @ view.reads
    right = view.enters @ sp.diags_array(1 / scaling)
    return MagnitudeNorm(view, left, right, (view.channels, view.channels), view.criterion)


def cost(view: View) -> Figure:
    """The nominal cost: the problem's norm of Q^½ Φ W^½, which is squared for H2."""
    if view.norm == "h2":
        return SquaredNorm(view)
    roots = symmetric_root(view.penalty), symmetric_root(view.variance)
    return MagnitudeNorm(view, *roots, (view.rows, view.columns), view.norm)
