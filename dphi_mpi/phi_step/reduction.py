"""The reduced models of a rank's columns, and what they prove on the plant's own data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dphi_mpi.kernels.costates import OPERATION, CostateMaps, patch_plant
from dphi_mpi.kernels.duality import Costates, Judged, Original, judge_batches
from dphi_mpi.kernels.lanes import WIDTH
from dphi_mpi.kernels.layout import Columns, Csr, Models
from dphi_mpi.kernels.reduction import UNREACHABLE, reduce_patches
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.entries import PatchEntries
from dphi_mpi.phi_step.patch import Patch
from dphi_mpi.phi_step.pool import aligned_pool, run_batches
from dphi_mpi.problem.arrays import Bools, Floats, Ints, offsets, ranges, sparse
from dphi_mpi.problem.proof import Multipliers

_MOST_IDLE_BYTES = 2**25


class Reduced(NamedTuple):
    """The models of some patches, with the costate map of each stage."""

    models: Models
    maps: CostateMaps

    @classmethod
    def joined(cls, parts: Iterable[Reduced], taps: int) -> Reduced:
        """The patches of all parts, in order. Each part can be freed before the next is made."""
        stage, shape = np.zeros((0, taps), np.int64), np.zeros((0, 4), np.int64)
        data, lengths, words = np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.uint64)
        for models, maps in parts:
            _extend(stage, models.stage + len(shape))
            _extend(shape, models.shape + np.array([0, 0, 0, len(data)]))
            _extend(data, models.data)
            _extend(lengths, np.diff(maps.start))
            _extend(words, maps.operations.view(np.uint64))  # NumPy copies records slowly
        return cls(Models(stage, shape, data), CostateMaps(offsets(lengths), words.view(OPERATION)))


class Normal(NamedTuple):
    """Costates λ for a linear function q of the entries. On every achievable response,

    ⟨q, φ⟩ = value + ⟨rest, φ⟩.
    """

    costates: Multipliers
    value: float  # this rank's share
    rest: Floats  # (entries, T + 1)


class Reduction:
    """The columns' models, at first all by elimination. Building it is collective.

    `patches` lists each patch's signals with their distances, `patch` is each column's patch, and
    `members` each entry's place among the patches' signals.

    data         the models in the form that the kernels read
    always_zero  whether an entry is zero in every achievable column
    nominal      each column's cheapest response. Its residual is infinite if none was found
    """

    def __init__(
        self, entries: PatchEntries, penalty: Csr, patches: Csr, patch: Ints, members: Ints
    ) -> None:
        self.entries, stacked = entries, entries.stacked
        locality, states = stacked.settings.locality, stacked.states
        reach = np.array([locality.reach(tap) for tap in range(entries.tap_count)])
        by_signal, distance = Csr.of(sparse(stacked.plant.T)), patches.value[members]
        self.original = Original(by_signal, states, entries.signal, distance, reach, entries.index)
        self._slot = np.full(states, -1)
        (models, maps), impulses, used = self._eliminate(patches, entries.chunker)
        self._maps: CostateMaps | None = maps
        self._patches: Csr | None = patches  # None once some model is not that of elimination
        self.always_zero: Bools = used[members] == 0
        impulse = np.full(entries.count, -1)
        source = np.flatnonzero(entries.signal == np.repeat(entries.index, np.diff(entries.start)))
        disturbances = np.searchsorted(entries.index, states)
        impulse[:disturbances] = impulses[members[source[:disturbances]]]
        self.data = Columns(models, patch, entries.start, impulse, penalty)
        self.nominal = self._blank(np.arange(entries.count))
        found = np.flatnonzero(impulse != UNREACHABLE)
        self._judge(np.arange(entries.count), found, self.nominal)

    @property
    def maps(self) -> CostateMaps:
        """The models' costate maps, which only a proof needs."""
        if self._maps is None:
            assert self._patches is not None
            self._maps = self._eliminate(self._patches, None)[0].maps
        return self._maps

    def spare_memory(self) -> None:
        """Drop the costate maps if they are large, and can be worked out again when needed."""
        if self._patches is not None and self.maps.operations.nbytes > _MOST_IDLE_BYTES:
            self._maps = None

    def _eliminate(self, patches: Csr, chunker: Chunker | None) -> tuple[Reduced, Ints, Ints]:
        """`reduce_patches` on all patches: their models, impulses and used entries.

        With a `chunker` it is collective.
        """
        by_signal, states, _, _, reach, _ = self.original
        impulse, used_entry = np.zeros((2, len(patches.index)), np.int64)
        first_tap = 0 if self.entries.stacked.output_feedback else 1
        count = len(patches.start) - 1

        def reduced(chunk: slice) -> Reduced:
            some = patches._replace(start=patches.start[chunk.start : chunk.stop + 1])
            stage = np.zeros((chunk.stop - chunk.start, len(reach)), np.int64)
            shape, data, lengths, operations = reduce_patches(
                by_signal, some, states, reach, first_tap, stage, impulse, used_entry
            )
            return Reduced(Models(stage, shape, data), CostateMaps(offsets(lengths), operations))

        chunks = chunker.chunks("set-up", count) if chunker else [slice(0, count)]
        return Reduced.joined(map(reduced, chunks), len(reach)), impulse, used_entry

    def patch(self, column: int) -> Patch:
        """A column's equations."""
        original, penalty = self.original, self.data.penalty
        entries = np.arange(*self.entries.start[column : column + 2])
        signals = original.signal[entries]
        states = int(np.searchsorted(signals, original.state_count))
        plant, row = patch_plant(original.by_signal, signals, states, self._slot)
        allowed = original.distance[entries, None] <= original.reach
        allowed[: states if original.source[column] >= original.state_count else None, 0] = False
        low, high = penalty.start[entries], penalty.start[entries + 1]
        terms = ranges(low, high)
        diagonal = penalty.value[terms][penalty.index[terms] == entries.repeat(high - low)]
        return Patch(plant, row, states, allowed, diagonal**-0.5)

    def batches(self, listed: Ints, extra: Ints | None = None) -> Ints:
        """Positions in `listed`, as (batches, WIDTH), for the kernels to solve side by side.

        Columns are sorted by `extra` and then by model size, so that little padding is needed.
        Disturbances and noises never share a batch, and a short batch repeats its last column.
        """
        return _batches(self.data, listed, extra)

    def trial(self, reduced: Reduced, listed: Ints, impulse: Ints) -> Judged:
        """The cheapest responses of the listed columns, if `reduced` were their one patch."""
        count, first = len(listed), self.entries.start[listed[0]]
        size = self.entries.start[listed[0] + 1] - first
        # The columns of one patch have the same entries, so the first one's data serve for all.
        span = np.tile(np.arange(first, first + size), count)
        old = self.data.penalty
        terms = ranges(old.start[span], old.start[span + 1])
        shift = np.repeat(size * np.arange(count) - first, len(terms) // count)
        lengths = old.start[span + 1] - old.start[span]
        penalty = Csr(offsets(lengths), old.index[terms] + shift, old.value[terms])
        every, whole = np.arange(count), self.original
        data = Columns(reduced.models, 0 * every, size * np.arange(count + 1), impulse, penalty)
        original = whole._replace(
            signal=whole.signal[span], distance=whole.distance[span], source=whole.source[listed]
        )
        out = self._blank(listed)
        problem = (data, reduced.maps, original, every, out.taps[:0], 1.0)
        self._run(problem, _batches(data, every, None), out, self._no_costates(), None)
        return out

    def adopt(self, changes: list[tuple[Reduced, Ints, Ints]]) -> None:
        """Give some columns new models. A change is one patch, its columns, and their impulses."""
        if not changes:
            return
        patch, impulse = self.data.patch.copy(), self.data.impulse
        for number, (_, listed, impulses) in enumerate(changes, len(self.data.models.stage)):
            patch[listed], impulse[listed] = number, impulses
        parts = [Reduced(self.data.models, self.maps), *(change[0] for change in changes)]
        (models, self._maps), self._patches = Reduced.joined(parts, self.entries.tap_count), None
        self.data = self.data._replace(models=models, patch=patch)

    def least(self, listed: Ints, linear: Floats) -> Floats:
        """For each listed column, a lower bound on Σp φ' Q φ + 2 linear' φ. Collective.

        `linear` has the entries of the listed columns, end to end.
        """
        out = self._blank(listed)
        self._judge(listed, np.arange(len(listed)), out, linear)
        return np.where(np.isnan(out.bound), -np.inf, out.bound)

    def normal(self, linear: Floats) -> Normal:
        """The costates that show a linear function of all entries to be constant. Collective.

        The nearer it is to constant on the achievable columns, the smaller the rest, except on
        entries that are held at zero.
        """
        entries = self.entries
        listed = np.unique(entries.entry_column[linear.any(axis=1)])
        mine = ranges(entries.start[listed], entries.start[listed + 1])
        _, duals = self._with_costates(listed, linear[mine], 0.0)
        rest, written = np.zeros_like(linear), np.flatnonzero(duals.state >= 0)
        rest[mine] = duals.slope
        column = listed[np.searchsorted(duals.place, written, side="right") - 1]
        state, taps = duals.state[written], duals.taps[written]
        value = taps[state == entries.index[column], 0].sum()
        return Normal(self.multipliers(column, state, taps), float(value), rest)

    def stationarity(self, linear: Floats) -> Floats:
        """Half the Lagrangian's gradient at the minimiser of `least`, for all columns. Collective.

        It is zero but on the entries that are held at zero, where it is their multiplier.
        """
        out, duals = self._with_costates(np.arange(self.entries.count), linear, 1.0)
        start, index, value = self.data.penalty
        return duals.slope + sp.csr_array((value, index, start), (len(linear),) * 2) @ out.taps

    def _with_costates(
        self, listed: Ints, linear: Floats, impulse: float
    ) -> tuple[Judged, Costates]:
        entries, original = self.entries, self.original
        most = np.diff(original.by_signal.start)[original.signal] + 1  # rows that an entry brings
        room = np.minimum(np.diff(offsets(most)[entries.start])[listed], original.state_count)
        out, start = self._blank(listed), offsets(room)
        taps = np.empty((start[-1], entries.tap_count))
        duals = Costates(start[:-1], np.full(start[-1], -1), taps, np.empty_like(out.taps))
        self._judge(listed, np.arange(len(listed)), out, linear, impulse, duals)
        return out, duals

    def multipliers(self, column: Ints, state: Ints, taps: Floats) -> Multipliers:
        """Costates in global indices, from each one's local column and state."""
        stacked, index = self.entries.stacked, self.entries.index[column]
        node = stacked.part.ids["node"][stacked.columns.node[index]]
        return Multipliers(node, stacked.rows.ids[state], stacked.columns.ids[index], taps)

    def _blank(self, listed: Ints) -> Judged:
        places = offsets(np.diff(self.entries.start)[listed])
        taps = np.zeros((places[-1], self.entries.tap_count))
        cost, bound, residual = np.full((3, len(listed)), np.inf)
        return Judged(places[:-1], taps, cost, -bound, residual)

    def _no_costates(self) -> Costates:
        none, no_taps = np.zeros(0, np.int64), np.zeros((0, self.entries.tap_count))
        return Costates(none, none, no_taps, no_taps)

    def _judge(
        self,
        listed: Ints,
        which: Ints,
        out: Judged,
        linear: Floats | None = None,
        impulse: float = 1.0,
        duals: Costates | None = None,
    ) -> None:
        """`judge_batches` at the positions `which` of `listed`. Collective."""
        batches = which[self.batches(listed[which])]
        linear = out.taps[:0] if linear is None else np.ascontiguousarray(linear)
        problem = (self.data, self.maps, self.original, listed, linear, impulse)
        self._run(problem, batches, out, duals or self._no_costates(), self.entries.chunker)

    def _run(
        self,
        problem: tuple[Columns, CostateMaps, Original, Ints, Floats, float],
        batches: Ints,
        out: Judged,
        duals: Costates,
        chunker: Chunker | None,
    ) -> None:
        def run(left: Ints, pool: Floats) -> tuple[int, int]:
            return judge_batches(*problem, left, self._slot, pool, out, duals)

        run_batches(run, batches, aligned_pool(0), chunker)


def _extend(array: NDArray[Any], more: NDArray[Any]) -> None:
    """Append rows in place, to an array of which there is no view."""
    used = len(array)
    array.resize((used + len(more), *array.shape[1:]), refcheck=False)
    array[used:] = more


def _batches(data: Columns, listed: Ints, extra: Ints | None) -> Ints:
    stage, shape, _ = data.models
    patch = data.patch[listed]
    middle = stage[patch, stage.shape[1] // 2]
    # A batch stores a matrix for each tap at which any member changes stage.
    every_tap = stage[patch, 1] - stage[patch, -1] == stage.shape[1] - 2
    keys = [shape[middle, 0], shape[middle, 1], every_tap] + ([] if extra is None else [extra])
    order = np.lexsort(keys)[::-1]
    noise = data.impulse[listed[order]] < 0
    kinds = [which for which in (order[~noise], order[noise]) if len(which)]
    padded = [np.pad(which, (0, -len(which) % WIDTH), "edge") for which in kinds]
    return np.concatenate([order[:0], *padded]).reshape(-1, WIDTH)
