"""Follow a rank's impulses through the loop, fetching the columns that their windows come to."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.approximate.impulses import OwnImpulses
from dphi_mpi.containment.approximate.recursion import Kind, LoopRecursion
from dphi_mpi.kernels import windows
from dphi_mpi.kernels.lanes import WIDTH
from dphi_mpi.kernels.layout import Csr
from dphi_mpi.network.relay import RelayHalo
from dphi_mpi.phi_step.pool import aligned_pool
from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, offsets, ranges, totals

NO_SMOOTHING = 1e-100
_KERNEL_KINDS = np.array([windows.INTERNAL, windows.OUTPUT, windows.COST_OUTPUT, windows.OUTPUT])


class Rule(NamedTuple):
    """What is kept of each impulse's response; kernels/windows.py gives the rule."""

    weight: Floats  # per owned item
    threshold: Floats  # per impulse, as are the rest
    steps: Ints
    smoothing: Floats
    patience: float = math.inf


class Followed(NamedTuple):
    """What the impulses gave. Each array has a row for every impulse, followed or not."""

    magnitudes: Sparse  # impulses × known items: Σ |output|, or Σ |dropped| of an internal signal
    energy: Floats
    work: Floats
    duration: Floats


class _Fetched(NamedTuple):
    """Entries that came from other ranks together."""

    halo: RelayHalo
    asked: Ints  # this rank's entries that others hold
    stretch: slice  # where those of the others lie


def _follow(
    data: tuple[windows.Recursion, windows.Impulses],
    listed: Bools,
    out: windows.Responses,
    found: list[tuple[Ints, Ints, Ints, Floats]],
    batches: Ints,
    space: windows.Workspace,
    endings: Ints,
) -> None:
    """`follow_batches`, with the impulses and their magnitudes appended to `found`."""
    magnitudes = windows.follow_batches(*data, batches, space, listed, endings, out)
    found.append((batches.ravel(), *magnitudes))


class Follower:
    """A rank's copy of the recursion around its own nodes. Every method is collective.

    It starts with the rank's own columns. When a window comes to a signal of another rank, that
    column is fetched through the neighbours, and kept up to date from then on. New items and
    entries go after the known ones, so their places never change.

    ids, kind  of each known item
    halo       over the known items. Its owned slots are the owned items, in order
    """

    def __init__(self, recursion: LoopRecursion, impulses: OwnImpulses) -> None:
        self.recursion, self.impulses, self.comm = recursion, impulses, recursion.comm
        self.ids, self._owner = recursion.items.ids, recursion.items.owner
        self.owned_items = np.flatnonzero(self._owner == self.comm.rank)
        start = recursion.start
        self._pointers = np.stack([start[:-1], recursion.split, start[1:]])
        self._pointers[:, self._owner != self.comm.rank] = -1
        self._widest = int(self.comm.max(np.diff(start).max(initial=0))) + 1
        self._row, self._lag = recursion.row, recursion.lag
        self._taps = np.empty((len(self._row), recursion.lags + 1))
        self._fetched: list[_Fetched] = []
        self._slots, self._pool = 256, aligned_pool(0)
        self._index_items()

    def _index_items(self) -> None:
        self.kind = self.recursion.kinds(self.ids)
        self.halo = RelayHalo(self.comm, self.ids, self._owner)

    def load(self, taps: Floats) -> None:
        """Follow the loop of these taps from now on."""
        self.recursion.values(taps, self._taps[: len(self.recursion.row)])
        for fetched in self._fetched:
            self._taps[fetched.stretch] = fetched.halo.fetched(self._taps[fetched.asked])

    def follow(self, rule: Rule, chosen: Bools, kinds: Collection[Kind]) -> Followed:
        """The responses to the chosen impulses, with magnitudes on the items of some kinds."""
        return self._followed(rule, chosen, kinds, fetching=True)[0]

    def follow_known(self, rule: Rule, kinds: Collection[Kind]) -> tuple[Followed, bool]:
        """`follow` for all impulses, with no agreement on whether a column must be fetched.

        Also returns whether this rank's windows stayed on known columns. If not, they are void.
        """
        return self._followed(rule, np.ones(self.impulses.count, bool), kinds, fetching=False)

    def _followed(
        self, rule: Rule, chosen: Bools, kinds: Collection[Kind], fetching: bool
    ) -> tuple[Followed, bool]:
        count = self.impulses.count
        out = windows.Responses(np.zeros(count), np.zeros(count), np.zeros(count))
        none = np.zeros(0, np.int64)
        found: list[tuple[Ints, Ints, Ints, Floats]] = [(none, none, none, np.zeros(0))]
        pending, span = self.impulses.batches(chosen), 3 * self.recursion.lags + 5
        while True:
            wanted = np.zeros(len(self.ids), np.int64)
            run = partial(
                _follow, self._kernel_data(rule), np.isin(self.kind, list(kinds)), out, found
            )
            pending = pending[self._run_all(run, pending, span, wanted) == windows.MISSING]
            if not (fetching and self.comm.any(len(pending) > 0)):
                break
            self._fetch(np.flatnonzero(wanted))
        impulse, sizes, items, values = map(np.concatenate, zip(*found, strict=True))
        found.clear()
        filled = np.flatnonzero(sizes)
        rows = np.full(count, len(filled))  # an empty row, for the impulses that gave nothing
        rows[impulse[filled]] = np.arange(len(filled))
        starts = offsets(np.append(sizes[filled], 0))
        magnitudes = sp.csr_array((values, items, starts), (len(filled) + 1, len(self.ids)))
        return Followed(magnitudes[rows], *out), not len(pending)

    def gradient(
        self, rule: Rule, followed: Followed, on_energy: Floats, on_magnitude: Sparse
    ) -> Floats:
        """The slope in the taps of Σ on_energy · energies + Σ on_magnitude · magnitudes.

        `followed` is what this rule has just given for the loaded taps.
        """
        slope = self._differentiate(rule, followed, on_energy, on_magnitude, curvature=False)
        return self.recursion.transposed(slope)

    def curvature(self, rule: Rule, followed: Followed, on_magnitude: Sparse) -> Floats:
        """An estimate of the magnitudes' second derivative in each tap of each own entry."""
        no_energy = np.zeros(self.impulses.count)
        return self._differentiate(rule, followed, no_energy, on_magnitude, curvature=True)

    def _differentiate(
        self,
        rule: Rule,
        followed: Followed,
        on_energy: Floats,
        on_magnitude: Sparse,
        curvature: bool,
    ) -> Floats:
        weights, out = Csr.of(on_magnitude), np.zeros((len(self._row), self._taps.shape[1]))
        loop, impulses = self._kernel_data(rule)
        backwards = self._squared(loop) if curvature else loop
        chosen = (on_energy != 0) | (np.diff(weights.start) > 0)
        span = int(followed.duration[chosen].max(initial=0)) + self.recursion.lags + 2

        def run(batches: Ints, space: windows.Workspace, endings: Ints) -> None:
            windows.differentiate_batches(
                loop,
                backwards,
                curvature,
                impulses,
                batches,
                space,
                on_energy,
                weights,
                endings,
                out,
            )

        self._run_all(run, self.impulses.batches(chosen), span, np.zeros(len(self.ids), np.int64))
        for fetched in self._fetched:
            out[fetched.asked] += fetched.halo.summed(out[fetched.stretch])
        return out[: len(self.recursion.row)]

    def _squared(self, loop: windows.Recursion) -> windows.Recursion:
        """The recursion with squared taps. Squares cannot cancel, so the leaks of each column are
        scaled down until that recursion is stable too."""
        squares, present = self._taps[: len(self._row)] ** 2, np.flatnonzero(loop.first >= 0)
        first, last = loop.first[present], loop.last[present]
        column = np.empty(len(squares), np.int64)
        column[ranges(first, last)] = np.repeat(present, last - first)
        leaks = np.flatnonzero(self.kind[self._row] == Kind.INTERNAL)
        ratio = loop.weight[self._row[leaks]] / loop.weight[column[leaks]]
        gain = totals(column[leaks], squares[leaks].sum(axis=1) * ratio**2, len(self.ids))
        squares[leaks] /= (gain / 0.8).clip(1)[column[leaks], None]
        return loop._replace(taps=squares)

    def _kernel_data(self, rule: Rule) -> tuple[windows.Recursion, windows.Impulses]:
        first, split, last = self._pointers
        kind, weight = _KERNEL_KINDS[self.kind], self.halo.fetched(rule.weight)
        return (
            windows.Recursion(first, split, last, kind, weight, self._row, self._lag, self._taps),
            windows.Impulses(Csr.of(self.impulses.vectors), *rule[1:]),
        )

    def _run_all(
        self,
        run: Callable[[Ints, windows.Workspace, Ints], None],
        batches: Ints,
        span: int,
        wanted: Ints,
    ) -> Ints:
        """Run a kernel on every batch, with more slots where it needs them; gives the endings."""
        endings, slot_of = np.empty(len(batches), np.int64), np.full(len(self.ids), -1)
        span |= 1  # with an even one, the slots' histories would compete for the same cache sets
        for chunk in self.recursion.chunker.chunks("closed loop", len(batches)):
            left = np.arange(chunk.start, chunk.stop)
            while len(left):
                slots = min(self._slots, len(self.ids))
                if len(self._pool) < (size := WIDTH * (16 + slots * (3 + 2 * span))):
                    self._pool = aligned_pool(size + size // 4)
                ended = np.empty(len(left), np.int64)
                run(
                    batches[left],
                    windows.Workspace(self._pool, slots, span, slot_of, wanted),
                    ended,
                )
                endings[left], left = ended, left[ended == windows.NO_SLOTS]
                self._slots *= 2 if len(left) else 1
        return endings

    def _fetch(self, items: Ints) -> None:
        """Get the columns of these internal signals from their owners."""
        comm, own_ids, widest = self.comm, self.recursion.items.ids, self._widest
        columns = RelayHalo(comm, self.ids[items], self._owner[items])
        asked = self._pointers[:, np.searchsorted(own_ids, columns.keys[: columns.owned])]
        full, every = columns.fetched((asked[1:] - asked[0]).T).T.astype(np.int64)
        keys = ranges(self.ids[items] * widest, self.ids[items] * widest + every)
        halo = RelayHalo(comm, keys, np.repeat(self._owner[items], every))
        column, place = np.divmod(halo.keys[: halo.owned], widest)
        entries = self._pointers[0, np.searchsorted(own_ids, column)] + place
        rows = self._row[entries]
        facts = np.column_stack([self.ids[rows], self._owner[rows], self._lag[entries]])
        row_id, row_owner, lag = halo.fetched(facts).T.astype(np.int64)

        distinct, first = np.unique(row_id, return_index=True)
        new = ~np.isin(distinct, self.ids)
        self.ids = np.concatenate([self.ids, distinct[new]])
        self._owner = np.concatenate([self._owner, row_owner[first[new]]])
        self._pointers = np.pad(self._pointers, ((0, 0), (0, new.sum())), constant_values=-1)
        used = len(self._row)
        start = used + offsets(every)[:-1]
        self._pointers[:, items] = start, start + full, start + every
        order = np.argsort(self.ids, kind="stable")
        row = order[np.searchsorted(self.ids, row_id, sorter=order)]
        self._row, self._lag = np.concatenate([self._row, row]), np.concatenate([self._lag, lag])
        if len(self._row) > len(self._taps):  # spare rows cost no memory until they are written
            wider = np.empty((2 * len(self._row), self._taps.shape[1]))
            wider[:used] = self._taps[:used]
            self._taps = wider
        self._fetched.append(_Fetched(halo, entries, slice(used, len(self._row))))
        self._taps[used : len(self._row)] = halo.fetched(self._taps[entries])
        self._index_items()
