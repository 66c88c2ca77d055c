"""Checking the certificate that no local controller and scaling reach a β below a bound.

The certificate is a test vector d ≥ 0 on the channels and, for each channel j where d is positive,
a multiplier λ on the taps of column j of G = H Φ E. If ⟨λ, G[:, j]⟩ has the same value for every
achievable Φ, that value bounds the column's d-weighted magnitude from below. The least ratio of
such a bound to dⱼ then bounds β, by the Collatz–Wielandt formula.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Bools, Floats, Ints, entry_rows, sparse
from dphi_mpi.problem.design import Certificate
from dphi_mpi.problem.tolerances import STATIONARITY
from dphi_mpi.results.verify.product import Entries
from dphi_mpi.results.verify.view import View, distinct, fan_out, position

_FLAWS = (
    "is not one for state feedback or full control with independent columns",
    "has a malformed test vector or multiplier",
    "has a test vector that varies within an uncertainty block",
    "has a multiplier on a channel where the test vector is zero",
    "has a multiplier whose value differs between achievable controllers",
    "leaves out a channel of its test vector",
)
_COUPLED, _MALFORMED, _UNEVEN, _UNSUPPORTED, _NOT_STATIONARY, _INCOMPLETE = range(len(_FLAWS))


class LowerBound:
    """The lower bound on β that a certificate proves. Each rank passes its share, or `None`."""

    def __init__(self, view: View, certificate: Certificate | None) -> None:
        self._view, self._flaws = view, np.zeros(len(_FLAWS))
        none, blank = np.zeros(0, np.int64), np.zeros((0, len(view.reach)))
        self._multipliers = Entries(none, none, blank)
        self._stored = [self._multipliers]
        weight = np.zeros(view.channels.size)
        if view.two_sided or not has_independent_columns(view):
            self._flaws[_COUPLED] = 1
        elif certificate is not None:
            self._read(certificate, weight)
        self._weight = view.channels.share(weight[view.channels.mine])
        self._listed, self._patches = distinct(self._multipliers.column), _Patches(view)

    def _read(self, given: Certificate, weight: Floats) -> None:
        """Keep a well-formed share, and write its test vector into `weight`; else note the flaw."""
        channels = self._view.channels
        channel, row, column = map(channels.find, (given.channel, given.row, given.column))
        owned = np.r_[channel, column]
        if (
            given.weight.shape == channel.shape
            and given.multiplier.shape == (len(row), len(self._view.reach))
            and len(column)
            == len(row)
            == len(distinct(given.column * channels.whole_size + given.row))
            and (owned >= 0).all()
            and channels.mine[owned].all()
            and (np.isfinite(given.weight) & (given.weight > 0)).all()
            and np.isfinite(given.multiplier).all()
        ):
            weight[channel] = given.weight
            # G is zero on a row that is not near, so a multiplier there adds nothing.
            near = (row >= 0) & channels.near[row]
            self._multipliers = Entries(row, column, given.multiplier).where(near)
        else:
            self._flaws[_MALFORMED] = 1

    def add(self, phi: Entries) -> None:
        """Take some of this rank's columns of Φ, and keep those that have a multiplier."""
        self._stored.append(phi.where(position(self._listed, phi.column) >= 0))

    def value(self) -> tuple[float, str | None]:
        """The proved bound and None, or 0 and the first flaw that voids it. Collective."""
        view, weight = self._view, self._weight
        # Under L1 the worst column of a block says nothing about its rows.
        blocks = view.settings.uncertainty.blocks and view.criterion != "l1"
        group = view.channels.node if blocks else np.arange(view.channels.size)
        self._flaws[_UNEVEN] = varies(weight, group)
        stored = Entries(*map(np.concatenate, zip(*self._stored, strict=True)))
        proved = np.full(group.max(initial=0) + 1, -np.inf)
        columns = _by_column(self._multipliers, self._listed), _by_column(stored, self._listed)
        for column, multiplier, taps in zip(self._listed, *columns, strict=True):
            if weight[column] > 0:
                ratio = self._least_magnitude(column, multiplier, taps) / weight[column]
                proved[group[column]] = max(proved[group[column]], ratio)
        least = proved[group[view.channels.mine & (weight > 0)]].min(initial=np.inf)
        bound = view.comm.min(least)
        self._flaws[_INCOMPLETE] = not np.isfinite(bound)
        found = np.flatnonzero(view.comm.reduce(self._flaws, "max"))
        return (0.0, _FLAWS[found[0]]) if len(found) else (max(bound, 0.0), None)

    def _least_magnitude(self, column: int, multiplier: Entries, stored: Entries) -> float:
        """The lower bound that λ proves on Σᵢ dᵢ Mᵢⱼ, or under ν on maxᵢ dᵢ Mᵢⱼ, for column j."""
        view = self._view
        multiplier = multiplier.where(np.count_nonzero(multiplier.taps, axis=1) > 0)
        weight = self._weight[multiplier.row]
        if not (weight > 0).all():
            self._flaws[_UNSUPPORTED] = 1
        if len(weight) == 0 or not (weight > 0).all():
            return 0.0
        peaks = abs(multiplier.taps).max(axis=1) / weight
        unit = multiplier.taps / (peaks.sum() if view.criterion == "nu" else peaks.max())

        rows, free = self._patches.rows(column)
        channel, signal, gain = fan_out(view.reads, multiplier.row)
        place = position(rows, signal)
        reads = np.zeros((len(rows), len(unit)))
        reads[place[place >= 0], channel[place >= 0]] = gain[place >= 0]
        reads *= view.enters[column, column]
        gradient = reads @ unit  # of ⟨λ, G[:, j]⟩ in the column's taps
        equations = self._patches.achievability(rows, free)
        extent = float(np.linalg.norm(abs(reads) @ abs(unit)))
        if not _in_row_space(equations, gradient[free], STATIONARITY * extent):
            self._flaws[_NOT_STATIONARY] = 1
        place = position(rows, stored.row)
        return float((gradient[place[place >= 0]] * stored.taps[place >= 0]).sum())


def has_independent_columns(view: View) -> bool:
    """Whether channel j enters at disturbance j alone."""
    if not np.array_equal(view.columns.ids, view.channels.ids):
        return False
    same_nodes = np.array_equal(view.columns.node, view.channels.node)
    return same_nodes and bool((entry_rows(view.enters) == view.enters.indices).all())


def varies(values: Floats, group: Ints) -> bool:
    """Whether the values differ within a group."""
    sample = np.zeros(group.max(initial=0) + 1)
    sample[group] = values
    return not np.allclose(values, sample[group], rtol=1e-12, atol=0)


def _by_column(entries: Entries, columns: Ints) -> list[Entries]:
    """The entries of each of the listed columns."""
    order = np.argsort(entries.column, kind="stable")
    starts, stops = (np.searchsorted(entries.column[order], columns + end) for end in (0, 1))
    return [entries.where(order[start:stop]) for start, stop in zip(starts, stops, strict=True)]


class _Patches:
    """The achievability equations of one column of Φ, on the nodes within its locality.

    The work for a column does not grow with the size of the window.
    """

    def __init__(self, view: View) -> None:
        self._view, self._dynamics_transposed = view, sparse(view.dynamics.T)
        where = (view.rows.node, np.arange(view.rows.size))
        shape = (view.problem.nodes, view.rows.size)
        self._members = sp.csr_array((np.ones(view.rows.size), where), shape)

    def rows(self, column: int) -> tuple[Ints, Bools]:
        """The rows of Φ within the column's locality, and which of their taps are not fixed."""
        view = self._view
        source = near = view.columns.node[[column]]
        for _ in range(view.settings.locality.hops):
            reached, near = len(near), distinct(fan_out(view.problem.graph, near)[1])
            if len(near) == reached:
                break
        rows = distinct(fan_out(self._members, near)[1])
        hops = view.distance(np.repeat(source, len(rows)), view.rows.node[rows])
        free = hops[:, None] <= view.reach
        free[:, 0] = False
        free[rows < view.states, 1] = False
        return rows, free

    def achievability(self, rows: Ints, free: Bools) -> tuple[Ints, Ints, Floats]:
        """The terms of x(p + 1) − A x(p) − B u(p) in the free taps: equation, unknown, factor."""
        place, state, gain = fan_out(self._dynamics_transposed, rows)
        own, length = np.flatnonzero(rows < self._view.states), free.shape[1]
        place, gain = np.r_[place, own], np.r_[-gain, np.ones(len(own))]
        at_tap_0 = np.r_[state * length, rows[own] * length - 1]  # a state's tap 0 is never free
        term, tap = np.nonzero(free[place])
        unknown = np.cumsum(free).reshape(free.shape) - 1
        equation = np.unique(at_tap_0[term] + tap, return_inverse=True)[1]
        return equation, unknown[place[term], tap], gain[term]


def _in_row_space(terms: tuple[Ints, Ints, Floats], vector: Floats, tolerance: float) -> bool:
    """Whether some costate y has ‖vector − Eᵀ y‖ ≤ tolerance, for the matrix E of these terms.

    Its rows are often redundant, so this is damped least squares, repeated on its own residual.
    """
    from scipy.sparse.linalg import splu

    if np.linalg.norm(vector) <= tolerance:
        return True
    (equation, unknown, factor), unknowns = terms, len(vector)
    lengths = np.sqrt(np.bincount(equation, factor**2))
    factor, equation = factor / lengths[equation], equation + unknowns
    diagonal = np.arange(unknowns + len(lengths))
    where = np.r_[diagonal, equation, unknown], np.r_[diagonal, unknown, equation]
    for damping in (1e-7, 1e-11):
        values = np.r_[np.where(diagonal < unknowns, damping, -damping), factor, factor]
        factors = splu(sp.csc_array((values, where)))
        costate, rest = np.zeros(len(diagonal)), vector
        for _ in range(10):
            costate += factors.solve(np.append(rest, 0 * lengths))
            rest = vector - np.bincount(unknown, factor * costate[equation], unknowns)
            if np.linalg.norm(rest) <= tolerance:
                return True
    return False
