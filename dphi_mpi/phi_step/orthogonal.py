"""A patch's reduced model by orthogonal transformations, for where elimination loses accuracy.

Signals are measured in units that make the diagonal of the penalty 1. Suppose that the states from
which tap p + 1 can go on are x = X ξ, at a least cost of |ξ|². Tap p then needs

    [A B] (x, u) − X ξ = 0,      with zero for X in the rows just outside the patch.

Take an orthonormal basis of the solutions (x, u, ξ), and rotate it so that x depends on its last
columns alone. These are this tap's X; the others are its free inputs v. This is a square-root
Riccati recursion on the inverse of the cost-to-go. It inverts neither A nor X, so a state that is
very dear to steer gives a small column of X, and no number grows. In the resulting model a response
costs |first ξ|² + Σ |v|², which is as well conditioned as a problem can be.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from dphi_mpi.kernels.costates import OPERATION, Operations
from dphi_mpi.phi_step.patch import Patch
from dphi_mpi.problem.arrays import Floats, Ints


class Stage(NamedTuple):
    """One tap's part of `layout.Models`, with its costate map."""

    inputs: int  # m, the number of free inputs
    basis: Floats  # Z
    step: Floats  # Γ
    operations: Operations


def reduce_orthogonally(
    patch: Patch, impulses: Ints, threshold: float, loose_end: bool = False
) -> list[Stage]:
    """The stages of taps 1 to T, where the first ξ picks one of the disturbed states `impulses`.

    With no impulses they are the stages of taps 0 to T, for a noise column. An equation is dropped
    if, relative to its size, it is within `threshold` of a combination of the others. With
    `loose_end`, the directions that no input can steer to zero need not be zero at tap T + 1: a
    stable mode may have died out by itself. So the caller must check the responses' residual.
    """
    states, first = patch.states, int(len(impulses) > 0)
    ahead = np.zeros((states, 0))
    if loose_end:
        left, sizes, _ = np.linalg.svd(_sweep(patch, ahead, first, threshold)[1])
        ahead = left[:, np.count_nonzero(sizes > threshold) :]
    stages, ahead = _sweep(patch, ahead, first, threshold)
    stages.append(_first_stage(patch, ahead, impulses, threshold))
    stages[0] = stages[0]._replace(step=stages[0].step[:0])  # no ξ follows tap T
    return stages[::-1]


def _sweep(patch: Patch, ahead: Floats, first: int, threshold: float) -> tuple[list[Stage], Floats]:
    """The stages from tap T back to the one after `first`, and that one's X."""
    stages, states, signals = [], patch.states, len(patch.unit)
    for tap in range(patch.allowed.shape[1] - 1, first, -1):
        used = np.flatnonzero(patch.allowed[:, tap])
        equations = _Equations(patch, used, ahead, threshold)
        basis, count = equations.solutions, int(np.searchsorted(used, states))
        n = min(count, basis.shape[1])
        if n:
            rotation = qr(basis[used[:count]].T, pivoting=True, check_finite=False)[0]
            basis = basis @ np.roll(rotation, -n, axis=1)
        m = basis.shape[1] - n
        basis[:states, :m] = 0
        ahead = basis[:states, m:]
        on_entries = patch.unit[:, None] * basis[:signals]
        stages.append(Stage(m, on_entries, basis[signals:], equations.costate_map()))
    return stages, ahead


def _first_stage(patch: Patch, ahead: Floats, impulses: Ints, threshold: float) -> Stage:
    """The stage of the first tap, whose states are given: an impulse, or zero."""
    used = np.flatnonzero(patch.allowed[:, int(len(impulses) > 0)])
    equations = _Equations(patch, used[used >= patch.states], ahead, threshold)
    responses = equations.least(-patch.plant[:, impulses])
    signals, m = len(patch.unit), equations.solutions.shape[1]
    basis = np.hstack([equations.solutions, responses])
    basis[:signals] *= patch.unit[:, None]
    basis[impulses, m + np.arange(len(impulses))] = 1
    return Stage(m, basis[:signals], basis[signals:], equations.costate_map())


class _Equations:
    """One tap's equations in the `used` signals and the next ξ, factorised by pivoted QR.

    `solutions` is an orthonormal basis of their solutions. Vectors have a row for every signal of
    the patch, used or not, and then one for each element of ξ.
    """

    def __init__(self, patch: Patch, used: Ints, ahead: Floats, threshold: float) -> None:
        signals, (states, n) = len(patch.unit), ahead.shape
        matrix = np.zeros((len(patch.plant), len(used) + n))
        matrix[:, : len(used)] = patch.plant[:, used] * patch.unit[used]
        matrix[:states, len(used) :] = -patch.unit[:states, None] * ahead
        matrix /= patch.row_size[:, None]
        # Householder's method keeps small unknowns accurate if the large ones come first.
        order = np.argsort(-abs(matrix).max(axis=0, initial=0), kind="stable")
        matrix, self._unknown = matrix[:, order], np.r_[used, signals + np.arange(n)][order]
        q, r, rows = qr(matrix.T, pivoting=True, check_finite=False)
        rank = np.count_nonzero(abs(r.diagonal()) > threshold)
        self._patch, self._height, self._rows = patch, signals + n, rows[:rank]
        self._matrix, self._range, self._triangle = matrix[self._rows], q[:, :rank], r[:rank, :rank]
        self.solutions = self._refined(q[:, rank:], 0.0)

    def least(self, right: Floats) -> Floats:
        """The solutions of least norm for these right-hand sides."""
        right = (right / self._patch.row_size[:, None])[self._rows]
        return self._refined(self._solve(right), right)

    def costate_map(self) -> Operations:
        """The costates that best meet stationarity, as operations (see `kernels.costates`)."""
        patch, unknown = self._patch, self._unknown
        signals = len(patch.unit)
        inverse = solve_triangular(self._triangle, self._range.T, check_finite=False)
        scale = np.r_[patch.unit, np.ones(self._height - signals)][unknown]
        operations = np.empty(inverse.shape, OPERATION)
        operations["target"] = signals + self._rows[:, None]
        operations["source"] = np.where(unknown < signals, unknown, unknown + len(patch.plant))
        operations["factor"] = -inverse * scale / patch.row_size[self._rows, None]
        return operations[inverse != 0]

    def _solve(self, right: Floats) -> Floats:
        return self._range @ solve_triangular(self._triangle, right, "T", check_finite=False)

    def _refined(self, vectors: Floats, right: Floats | float) -> Floats:
        """After a step of iterative refinement, and with their rows in the callers' order."""
        whole = np.zeros((self._height, vectors.shape[1]))
        whole[self._unknown] = vectors - self._solve(self._matrix @ vectors - right)
        return whole
