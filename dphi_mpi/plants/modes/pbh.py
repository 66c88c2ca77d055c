"""The Popov–Belevitch–Hautus test on one block of states, and the check of the mode that it finds.

No input moves the mode λ exactly when wᵀ[A − λI, B] = 0 for some w ≠ 0. A mode is reported only if,
on the data as they were given, every column j has

    |wᵀ[A − λI, B]|ⱼ  ≤  FIXED_MODE · (|w|ᵀ[|A| + |λ| I, |B|])ⱼ

So each sum must cancel to rounding error. That does not depend on the units of the states or the
inputs, and a coupling does not count as zero for being small.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray

from dphi_mpi.plants.modes.spectrum import Complexes, distinct_eigenvalues
from dphi_mpi.problem.arrays import Floats, Ints, Sparse
from dphi_mpi.problem.tolerances import FIXED_MODE

Numbers: TypeAlias = NDArray[Any]  # real or complex

_NEARLY_SINGULAR = 1e-7  # a least singular value above this is not an inexact eigenvalue's doing
_FLOORS = (1e-6, 1e-10, 1e-14)  # tried in turn: entries of w below this share of its peak are noise
_NEAR_CIRCLE = 1e-9  # an eigenvalue this near the unit circle is tried on it first
_WORK = 3e7  # the eigenvalues that are tested, times the cube of the number of states


class UnmovedMode(NamedTuple):
    """A checked mode that no input moves."""

    eigenvalue: complex
    stable: bool
    states: Ints  # where the left eigenvector is not zero
    vector: Numbers  # its entries there


def unmoved_mode(a: Sparse, b: Sparse, states: Ints) -> UnmovedMode | None:
    """The non-zero mode of largest |λ| that is found to lie on these states, and no input moves."""
    rows = a[states]
    # w is zero on the other states, so their columns of A act here as further inputs.
    others, inputs = np.setdiff1d(rows.indices, states), np.unique(b[states].indices)
    own = rows[:, states].toarray()
    driving = np.hstack([rows[:, others].toarray(), b[states][:, inputs].toarray()])
    units = _natural_units(own, driving)
    for value in _likely_eigenvalues(units[:, None] * own / units, units[:, None] * driving):
        pencil = _Pencil(own, driving, value, units)
        if not pencil.nearly_singular():
            continue
        value = pencil.value
        on_circle = [value / abs(value)] if abs(abs(value) - 1) < _NEAR_CIRCLE else []
        for exact, stable in [*((each, False) for each in on_circle), (value, abs(value) < 1)]:
            if (vector := pencil.at(exact).null_vector()) is not None:
                return UnmovedMode(complex(exact), bool(stable), states[vector != 0], _peak(vector))
    return None


def _peak(vector: Numbers) -> Numbers:
    """The non-zero entries, scaled so that the largest is 1."""
    return vector[vector != 0] / vector[abs(vector).argmax()]


def _natural_units(a: Floats, b: Floats) -> Floats:
    """A factor for each state that brings the entries nearest to 1, in least squares on logarithms.

    The scaled matrices are the same whatever units the plant was given in.
    """
    entries = abs(np.hstack([a, b]))
    present = (entries > 0).astype(float)
    logs = np.log(np.where(entries > 0, entries, 1))
    count = len(a)
    links, drives = present[:, :count] + present[:, :count].T, present[:, count:]
    share = drives / drives.sum(axis=0)  # each input's own best factor is eliminated through this
    laplacian = np.diag(links.sum(axis=1) + drives.sum(axis=1)) - links - share @ drives.T
    right = logs[:, :count].sum(axis=0) + share @ logs[:, count:].sum(axis=0) - logs.sum(axis=1)
    return np.exp(np.linalg.solve(laplacian + 1 / count, right).clip(-150, 150))


def _likely_eigenvalues(a: Floats, b: Floats) -> Complexes:
    """The eigenvalues that are worth a test, the largest first.

    Where there are too many, those are kept that a random feedback moves least.
    """
    values, most = distinct_eigenvalues(a), max(3, int(_WORK / len(a) ** 3))
    if len(values) > 2 * most:
        gain = np.random.default_rng(0).standard_normal(b.T.shape) * abs(values).max()
        closed = la.eigvals(a + b / abs(b).max(axis=0) @ gain)
        values = values[np.argsort(abs(values[:, None] - closed).min(axis=1))]
        stable = abs(values) < 1 - _NEAR_CIRCLE
        values = np.concatenate([values[~stable][:most], values[stable][:most]])
    return values[np.argsort(-abs(values), kind="stable")]


class _Pencil:
    """[A − λI, B] at one `value` of λ, with the `size` of the terms that make up each entry."""

    def __init__(self, a: Floats, b: Floats, value: complex, units: Floats) -> None:
        self._data, self._shift = np.hstack([a, b]), np.eye(len(a), len(a) + b.shape[1])
        self.at(value)
        self._rows = units
        for _ in range(10):  # equilibrate the rows and the columns in turn
            self._rows = 1 / (self.size @ (1 / (self._rows @ self.size)))

    def at(self, value: complex) -> _Pencil:
        """Move to another λ. The arithmetic stays real where it can."""
        self.value = value if value.imag else value.real
        self.matrix = self._data - self.value * self._shift
        self.size = abs(self._data) + abs(value) * self._shift
        return self

    def nearly_singular(self) -> bool:
        """Whether the rank drops at or near λ. If near, one Newton step moves λ there."""
        scaled = self._scaled(self._rows, self.matrix)
        least = la.svdvals(scaled)[-1]
        if FIXED_MODE / 100 < least < _NEARLY_SINGULAR:
            left, _, right = la.svd(scaled, full_matrices=False, lapack_driver="gesvd")
            slope = left[:, -1].conj() @ self._scaled(self._rows, self._shift) @ right[-1].conj()
            if least < _NEARLY_SINGULAR * abs(slope * self.value):
                self.at(self.value + least / slope)
        return bool(least < _NEARLY_SINGULAR)

    def null_vector(self) -> Numbers | None:
        """A w that passes the check, if one is found."""
        for first in self._nearly_null(self._rows):
            weight = abs(first) / self._rows
            for floor in _FLOORS:
                vector = np.where(weight > floor * weight.max(), first, 0)
                if self._cancels(vector):
                    return vector
                # With the rows scaled by w itself, its small entries come out as exact as the rest.
                for better in self._nearly_null(abs(vector)):
                    if self._cancels(better):
                        return better
        return None

    def _cancels(self, vector: Numbers) -> bool:
        """The check of the module's docstring."""
        return bool((abs(vector @ self.matrix) <= FIXED_MODE * (abs(vector) @ self.size)).all())

    def _scaled(self, rows: Floats, matrix: Numbers) -> Numbers:
        """The rows with a non-zero factor, times that; each column over the sum of its terms."""
        total, kept = rows @ self.size, rows > 0
        return (rows[kept, None] * matrix[kept])[:, total > 0] / total[total > 0]

    def _nearly_null(self, rows: Floats) -> Iterator[Numbers]:
        """Candidates for w that are zero where `rows` is, from the least singular vectors."""
        scaled = self._scaled(rows, self.matrix)
        left, singular, _ = la.svd(scaled, full_matrices=False, lapack_driver="gesvd")
        basis = left[:, singular <= FIXED_MODE * np.sqrt(scaled.shape[1])].conj()
        found = list(basis.T[-1:])
        if (count := basis.shape[1]) > 1:  # λ is repeated: first try a w that lies on few states
            pivots = la.qr(basis.T, mode="r", pivoting=True)[1][:count]
            found.insert(0, basis @ la.solve(basis[pivots], np.eye(count)[0]))
        for each in found:
            vector = np.zeros(len(rows), each.dtype)
            vector[rows > 0] = each
            yield rows * vector
