"""Checking the certificate that a problem is infeasible, from the plant and the settings alone.

Weigh the achievability equations by the certificate's costates, add ⟨Λ, G⟩ for its multipliers Λ
on G = H Φ E, and collect the terms in Φ. Every achievable local Φ then satisfies

    ⟨Λ, G⟩ = value + ⟨defect, Φ⟩.

If β is met, ⟨Λ, G⟩ is at most β times the dual norm of Λ. So where the value exceeds that, only a
huge Φ can make up the difference through the defect, which is rounding error. The *size* of Φ is
its largest tap, with an input counted by its largest entry of B, and a noise by its largest entry
of C. The certificate's *cover* is the size up to which it rules out every Φ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.halo import Halo
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, sparse, totals
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.proof import Multipliers, Proof
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.tolerances import AGREEMENT, LEAST_COVER
from dphi_mpi.results.verify.certificate import has_independent_columns, varies
from dphi_mpi.results.verify.product import Entries
from dphi_mpi.results.verify.view import Axis, View, fan_out

_ROUNDING = 4.5e-16  # the error allowed for in a sum, relative to the sum of its terms' magnitudes
_FLAWS = (
    "is malformed",
    "rests on a bound that this problem does not set",
    "has a test vector that does not suit this problem",
)
_MALFORMED, _NO_BOUND, _UNSUITED = range(len(_FLAWS))


@dataclass(frozen=True)
class Refutation:
    """What a certificate of infeasibility proves. The same on every rank."""

    cover: float  # 0 if it proves nothing
    fault: str | None  # why it is not accepted


def check_proof(part: LocalProblem, proof: Proof, comm: Communicator) -> Refutation:
    """Recompute the cover of a certificate, of which each rank passes its share. Collective."""
    with np.errstate(all="ignore"):  # an overflow ends as a fault, not as a warning
        checker = _Checker(View(part, comm), proof)
        cover = checker.cover()
    for flaw in np.flatnonzero(comm.reduce(checker.flaws, "max"))[:1]:
        return Refutation(0.0, f"the certificate {_FLAWS[flaw]}")
    if not cover > 0:
        return Refutation(0.0, "the certificate leads to no contradiction")
    if cover < LEAST_COVER:
        fault = f"the certificate covers responses of size {cover:.2g}, short of {LEAST_COVER:.0e}"
        return Refutation(cover, fault)
    return Refutation(cover, None)


def _demanded_beta(settings: Settings, at_every_scaling: bool) -> float | None:
    """The β that a controller must meet: at some scaling, or else at D = I."""
    algorithm, size = settings.algorithm, settings.uncertainty.size
    if at_every_scaling and algorithm.method == "robust-performance" and size:
        return (1 - AGREEMENT) / size
    return algorithm.beta_max if at_every_scaling or algorithm.method == "fixed-scaling" else None


class _Checker:
    """The sums of one certificate, by column of Φ. `flaws` marks what voids it on this rank."""

    def __init__(self, view: View, proof: Proof) -> None:
        self._view, self.flaws = view, np.zeros(len(_FLAWS))
        comm, taps, channels = view.comm, len(view.reach), view.channels
        self._costates = self._read(proof.costates, view.rows, view.columns, taps)
        self._row_costates = self._read(proof.row_costates, view.columns, view.rows, taps)
        self._vector = self._read(proof.test_vector, channels, channels, 1)
        self._every_scaling = comm.any(len(self._vector.row) > 0)
        self._by_row = view.criterion == "l1" and not self._every_scaling
        self._loop = self._read(proof.loop, channels, channels, taps, self._by_row)
        beta = _demanded_beta(view.settings, self._every_scaling)
        self._beta = beta or 0.0
        self.flaws[_NO_BOUND] = beta is None and len(self._loop.row) + len(self._vector.row) > 0
        rows = np.r_[self._costates.row, self._row_costates.row]
        if (rows >= view.states).any() or (len(self._row_costates.row) and not view.two_sided):
            self.flaws[_MALFORMED] = 1
            self._costates = self._row_costates = self._read(None, channels, channels, taps)

    def _read(
        self, given: Multipliers | None, rows: Axis, columns: Axis, taps: int, by_row: bool = False
    ) -> Entries:
        """A table in the window's indices, with its repeated entries added up.

        An entry that reaches outside the window multiplies only zeros, and is left out.
        """
        none = Entries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, taps)))
        if given is None:
            return none
        count = len(given.taps)
        shapes = given.row.shape, given.column.shape, given.taps.shape
        if shapes != ((count,), (count,), (count, taps)) or not np.isfinite(given.taps).all():
            self.flaws[_MALFORMED] = 1
            return none
        entries = Entries(rows.find(given.row), columns.find(given.column), given.taps)
        holder, axis = (entries.row, rows) if by_row else (entries.column, columns)
        if (holder < 0).any() or not axis.mine[holder].all():
            self.flaws[_MALFORMED] = 1
            return none
        entries = entries.where((entries.row >= 0) & (entries.column >= 0))
        keys, slot = np.unique(entries.column * rows.size + entries.row, return_inverse=True)
        column, row = np.divmod(keys, max(rows.size, 1))
        return Entries(row, column, _added(slot, len(keys), entries.taps))

    def cover(self) -> float:
        """The size of response up to which the contradiction stands. Collective."""
        view, comm = self._view, self._view.comm
        defect, value = self._defect(), _value(self._costates, view.columns.size)
        if self._every_scaling:
            return self._cover_at_every_scaling(value, defect)
        row, column, taps = self._loop
        group = {"nu": np.arange(len(row)), "l1": row, "linf": column}[view.criterion]
        support = self._beta * _peaks(group, taps, len(row) + view.channels.size).sum()
        excess = value.sum() + _value(self._row_costates, view.rows.size).sum()
        excess -= support * (1 + _ROUNDING)
        return float(_ratio(*comm.reduce([excess, defect.sum()], "sum")))

    def _cover_at_every_scaling(self, value: Floats, defect: Floats) -> float:
        """With the test vector d, each column j in its support must need Σᵢ dᵢ Mᵢⱼ > β dⱼ.

        Under ν the largest term replaces the sum. No scaling then reaches β (Collatz–Wielandt).
        """
        view, channels = self._view, self._view.channels
        own = totals(self._vector.column, self._vector.taps[:, 0], channels.size)
        weight = channels.share(own[channels.mine])
        # Under L1 the worst column of a block says nothing about its rows.
        blocks = view.settings.uncertainty.blocks and view.criterion != "l1"
        group = channels.node if blocks else np.arange(channels.size)
        row, column, taps = self._loop.where(np.count_nonzero(self._loop.taps, axis=1) > 0)
        suits = not view.two_sided and has_independent_columns(view) and (weight >= 0).all()
        covers = np.zeros(len(group) + view.problem.nodes)
        if suits and (weight[row] > 0).all() and not varies(weight, group):
            taps = taps / weight[row, None]
            norm = _peaks(column, taps, channels.size)
            if view.criterion == "nu":
                norm = totals(column, abs(taps).max(axis=1), channels.size)
            excess = value - self._beta * weight * norm * (1 + _ROUNDING)
            np.maximum.at(covers, group, _ratio(excess, defect))
        else:
            self.flaws[_UNSUITED] = 1
        least = view.comm.min(covers[group[own > 0]].min(initial=math.inf))
        return least if view.comm.any((own > 0).any()) else 0.0

    def _defect(self) -> Floats:
        """For each owned column of Φ, the most that ⟨defect, Φ⟩ can be at size 1. Collective."""
        view, rows, columns = self._view, self._view.rows, self._view.columns
        parts = _equation_terms(self._costates, view.dynamics)
        if view.sensing is not None:
            swapped = _equation_terms(self._row_costates, sparse(view.sensing.T))
            parts += [Entries(each.column, each.row, each.taps) for each in swapped]
        which, row, left = fan_out(view.reads, self._loop.row)
        again, column, right = fan_out(sparse(view.enters.T), self._loop.column[which])
        factor = (left[again] * right)[:, None]
        parts.append(Entries(row[again], column, factor * self._loop.taps[which[again]]))
        terms = Entries(*map(np.concatenate, zip(*parts, strict=True)))
        terms = terms.where(columns.near[terms.column])  # any other is outside the locality

        keys = columns.ids[terms.column] * rows.whole_size + rows.ids[terms.row]
        halo = Halo(view.comm, keys, columns.owner[terms.column])
        total, size = (
            halo.collect(_added(halo.index, halo.size, values))[: halo.owned]
            for values in (terms.taps, abs(terms.taps))
        )
        column, row = np.divmod(halo.keys[: halo.owned], rows.whole_size)
        errors = Entries(rows.find(row), columns.find(column), abs(total) + _ROUNDING * size)
        row, column, taps = errors.where(errors.row >= 0)
        free = view.distance(columns.node[column], rows.node[row])[:, None] <= view.reach
        free[(row < view.states) | (column < view.states), 0] = False
        gain = _gains(view.dynamics, view.states)[row]
        if view.sensing is not None:
            gain *= _gains(sparse(view.sensing.T), view.states)[column]
        defect = totals(column, np.where(free, taps, 0).sum(axis=1) / gain, columns.size)
        if cut := view.problem.truncation:  # what a hold leaves out of [A B] is defect too
            cut /= view.comm.min(gain.min(initial=1.0))
            for costates in (self._costates, self._row_costates):
                holder = costates.column.clip(max=columns.size - 1)
                defect += cut * totals(holder, abs(costates.taps).sum(axis=1), columns.size)
        return defect


def _equation_terms(costates: Entries, dynamics: Sparse) -> list[Entries]:
    """The terms in Φ of Σₚ λ(p)ᵀ (dynamics · Φ(p) − Φx(p + 1))."""
    which, row, gain = fan_out(dynamics, costates.row)
    later = np.pad(costates.taps[:, :-1], ((0, 0), (1, 0)))
    return [
        Entries(row, costates.column[which], gain[:, None] * costates.taps[which]),
        Entries(costates.row, costates.column, -later),
    ]


def _value(costates: Entries, count: int) -> Floats:
    """By column, the term that Φxw(1) = I leaves, less its share of a sum's rounding error."""
    _, column, taps = costates.where(costates.row == costates.column)
    return totals(column, taps[:, 0] - _ROUNDING * abs(taps[:, 0]), count)


def _gains(dynamics: Sparse, states: int) -> Floats:
    """1 for each state, and each input's largest effect on a state; 1 if it has none."""
    gains = np.zeros(dynamics.shape[1])
    np.maximum.at(gains, dynamics.indices, abs(dynamics.data))
    gains[:states] = 1
    return np.where(gains > 0, gains, 1.0)


def _peaks(group: Ints, taps: Floats, count: int) -> Floats:
    """The largest magnitude in each group of entries."""
    peaks = np.zeros(count)
    np.maximum.at(peaks, group, abs(taps).max(axis=1))
    return peaks


def _added(slot: Ints, count: int, taps: Floats) -> Floats:
    """For each slot, the sum of the entries that have it."""
    ones = (np.ones(len(slot)), (slot, np.arange(len(slot))))
    return sp.csr_array(ones, (count, len(slot))) @ taps


def _ratio(excess: Floats, defect: Floats) -> Floats:
    """The cover, where the excess is positive and all is finite; else 0."""
    valid = (excess > 0) & np.isfinite(excess + defect)
    return np.where(valid, np.minimum(excess / defect, 1e300), 0.0)
