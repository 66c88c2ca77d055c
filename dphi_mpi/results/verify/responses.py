"""Following every impulse within its window, to find M₀ and N of docs/approximate.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels import signal_flow
from dphi_mpi.kernels.lanes import WIDTH
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, offsets
from dphi_mpi.problem.design import Windows
from dphi_mpi.results.verify.flow import Flow, Stage
from dphi_mpi.results.verify.impulses import OwnedImpulses
from dphi_mpi.results.verify.known_signals import KnownSignals
from dphi_mpi.results.verify.spread_matrix import SpreadMatrix

_CHUNK = 2**19  # the sums that one call of the kernel lists, and then one batch more
_ENDINGS = {
    signal_flow.DIVERGED: "the response to an impulse diverges",
    signal_flow.ENDLESS: f"a window is still open after {signal_flow.MOST_STEPS:,} steps",
}


class UnendingWindowError(Exception):
    """Raised on all ranks at once if a window cannot be followed to its end. It says why."""


@dataclass(frozen=True)
class Responses:
    """Sums of magnitudes over time, with a row for each owned impulse: M₀ and N transposed.

    A matrix that no figure of the problem needs is zero.
    """

    dropped: SpreadMatrix  # N. A column is the unit impulse on the signal that was dropped
    channels: SpreadMatrix  # of z
    weighted: SpreadMatrix  # of Q^½ (x, u)
    actual: SpreadMatrix  # of (x, u)
    energy: Floats  # the sum of the squares of the weighted signals


def follow_all(
    flow: Flow, known: KnownSignals, impulses: OwnedImpulses, windows: Windows
) -> Responses:
    """Follow the owned impulses. Collective.

    A batch whose windows reach signals of other ranks is run again once those have been fetched.
    Each fetch goes twice as far past them as the last, so that there are few.
    """
    view, comm = flow.view, flow.view.comm
    groups = [
        flow.internal,
        [Stage.CHANNEL],
        [Stage.WEIGHTED] if view.norm != "h2" or view.settings.uncertainty.size else [],
        [flow.actual] if view.problem.truncation else [],
    ]
    rules = (np.array(rule, float) for rule in (windows.threshold, windows.steps))
    start, signal = impulses.start, known.indices(impulses.key)
    tally = _Tally(signal_flow.Impulses(start, signal, impulses.value, *rules), groups)
    batches, depth = impulses.batches(WIDTH), 4
    while True:
        endings, lacking = tally.run(known.graph(), batches)
        worst = int(comm.max(endings.max(initial=signal_flow.FINISHED)))
        if worst in _ENDINGS:
            raise UnendingWindowError(_ENDINGS[worst])
        if worst == signal_flow.FINISHED:
            break
        known.fetch(lacking, depth)
        batches, depth = batches[endings != signal_flow.FINISHED], 2 * depth

    keys, owners = known.keys, flow.owner(known.keys)
    columns = [(flow.number(keys), impulses.number)]
    columns += [
        (flow.index(keys), axis.ids[axis.mine]) for axis in (view.channels, *[view.rows] * 2)
    ]
    dropped, channels, weighted, actual = (
        SpreadMatrix(tally.take(group, len(keys)), ids, owners, owned, comm)
        for group, (ids, owned) in enumerate(columns)
    )
    return Responses(dropped, channels, weighted, actual, tally.energy)


class _Tally:
    """Runs the kernel, and sorts the sums that it lists into groups of stages."""

    def __init__(self, impulses: signal_flow.Impulses, groups: list[list[Stage]]) -> None:
        self._impulses, self._internal = impulses, np.isin(list(Stage), groups[0])
        self._group = np.full(len(Stage), -1)
        for group, stages in enumerate(groups):
            self._group[stages] = group
        self.energy = np.zeros(len(impulses.steps))
        none = np.zeros(0, np.int64)
        self._finished = [none]  # the impulses, in the order of the rows below
        # For each group and chunk: the magnitudes, their signals, and each impulse's count of them.
        self._rows = [[(np.zeros(0), none.astype(np.int32), none)] for _ in groups]

    def run(self, graph: signal_flow.Graph, batches: Ints) -> tuple[Ints, Ints]:
        """How each batch ended, and the signals that were lacking."""
        signals, group_of = len(graph.stage), self._group[graph.stage]
        first = offsets(np.bincount(graph.stage, minlength=len(Stage)))[:-1]
        squared = np.array(list(Stage)) == Stage.WEIGHTED
        stages = signal_flow.Stages(first, self._internal, squared, self._group >= 0)
        work, room = signal_flow.scratch(graph, stages), _CHUNK + WIDTH * signals
        endings, count = np.zeros(len(batches), np.int64), np.zeros(len(self.energy), np.int64)
        listed, lacking = (np.empty(room, np.int64), np.empty(room)), np.zeros(signals, bool)
        done = 0
        while done < len(batches) and endings[done - 1] not in _ENDINGS:
            sums = signal_flow.Sums(endings[done:], count, self.energy, *listed, lacking)
            ran, filled = signal_flow.follow(
                graph, stages, self._impulses, batches[done:], work, sums, _CHUNK
            )
            finished = batches[done : done + ran][sums.ending[:ran] == signal_flow.FINISHED]
            self._finished.append(finished := finished[finished >= 0])
            signal, ends = sums.signal[:filled], offsets(count[finished])
            groups = group_of[signal]
            for group, rows in enumerate(self._rows):
                chosen = np.flatnonzero(groups == group)
                counts = np.diff(np.searchsorted(chosen, ends))
                rows.append((sums.magnitude[chosen], signal[chosen].astype(np.int32), counts))
            done += ran
        return endings, np.flatnonzero(lacking)

    def take(self, group: int, signals: int) -> Sparse:
        """A group's sums, by impulse and signal. They are held here no longer."""
        magnitude, signal, counts = map(np.concatenate, zip(*self._rows[group], strict=True))
        self._rows[group].clear()
        starts = offsets(counts).astype(np.int32 if len(signal) < 2**31 else np.int64)
        rows = sp.csr_array((magnitude, signal, starts), (len(counts), signals))
        return rows[np.argsort(np.concatenate(self._finished))]
