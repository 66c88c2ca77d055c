"""What the C code computes: the realisation's equations as tables, and a node's messages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dphi_mpi.containment.taps import Entries
from dphi_mpi.control.realisation import Realisation, Term, realisation_of
from dphi_mpi.export.arrays import block_pieces
from dphi_mpi.problem.arrays import Floats, Ints, entry_rows, offsets, ranges
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.model import SHAPES, Problem
from dphi_mpi.problem.status import InputError

MOST_NUMBERS = 20_000_000  # taps, or values in memory; this many taps are about 500 MB of source


class Runs(NamedTuple):
    """Runs of consecutive taps. Run j adds, to entry `row` of the signal `target`,

        Σₖ tap(k) · source[column](t − lag − k),    k = 0, …, length − 1

    Signals are given by their number, and entries by their index in the whole plant.
    """

    target: Ints
    row: Ints
    source: Ints
    column: Ints
    lag: Ints
    length: Ints
    taps: Floats  # of all runs in turn

    def picked(self, order: Ints) -> Runs:
        """The runs with these numbers, in this order."""
        starts = offsets(self.length)[order]
        taps = self.taps[ranges(starts, starts + self.length[order])]
        fields = self.target, self.row, self.source, self.column, self.lag, self.length
        return Runs._make([*(field[order] for field in fields), taps])


class History(NamedTuple):
    """The ring buffers of one signal: one of `depth` values for each of `entries`."""

    name: str
    phase: int  # in which the signal is computed
    entries: Ints  # the program's own, and then those that it receives, by node
    own: int
    depth: int
    start: int  # of the first ring, in the memory of all signals

    def rings(self, entries: Ints) -> Ints:
        """Where the ring of each of these entries starts."""
        order = np.argsort(self.entries)
        return self.start + self.depth * order[np.searchsorted(self.entries, entries, sorter=order)]


class Message(NamedTuple):
    """Entries of one signal that pass between this node and another in every step.

    What is sent in step t must arrive before the phase `due_phase` of step t + `due_steps`.
    """

    node: int  # the other node's label
    hops: int  # to it, or -1 if the graph has no path
    signal: int
    entries: Ints
    due_steps: int
    due_phase: int


@dataclass(frozen=True)
class Program:
    """A whole controller, or the share of the node with the label `node`."""

    realisation: Realisation
    node: int | None
    signals: list[History]  # y, and then those of the equations
    runs: Runs  # sorted by target and row
    sends: list[Message]
    receives: list[Message]
    references: int | None  # how many of y's last own entries are references; None without tracking

    @property
    def measurements(self) -> int:
        """The number of own entries of y that the plant gives."""
        return self.signal("y").own - (self.references or 0)

    @property
    def memory(self) -> int:
        """The number of values in all ring buffers."""
        return sum(len(each.entries) * each.depth for each in self.signals)

    @property
    def phases(self) -> int:
        """The number of phases in a step."""
        return 1 + max(each.phase for each in self.signals)

    def signal(self, name: str) -> History:
        """The signal with this name."""
        return next(each for each in self.signals if each.name == name)


def build(problem: Problem, design: Design, label: int | None) -> Program:
    """The program of the node with this label, or with None of the whole controller.

    A node computes its own entries of every signal. It keeps the past of those, and of the other
    nodes' entries that its taps read, so every value is sent only once.
    """
    realisation, node = realisation_of(problem.settings), _node_index(problem, label)
    phase = _phases(realisation)
    phases = np.array(list(phase.values()))
    node_of = [problem.node_of[kind] for kind in realisation.kinds.values()]
    runs = _runs(problem, design, realisation, node)
    reader, writer = np.empty_like(runs.row), np.empty_like(runs.row)
    for number, nodes in enumerate(node_of):
        reader[runs.target == number] = nodes[runs.row[runs.target == number]]
        writer[runs.source == number] = nodes[runs.column[runs.source == number]]
    computed = np.arange(len(reader)) if node is None else np.flatnonzero(reader == node)
    own_runs = runs.picked(computed[np.lexsort((runs.row[computed], runs.target[computed]))])

    signals, start = [], 0
    for number, (name, nodes) in enumerate(zip(phase, node_of, strict=True)):
        own = np.arange(len(nodes)) if node is None else np.flatnonzero(nodes == node)
        reads = own_runs.source == number
        others = np.setdiff1d(own_runs.column[reads], own)
        entries = np.concatenate([own, others[np.argsort(nodes[others], kind="stable")]])
        depth = int((own_runs.lag + own_runs.length)[reads].max(initial=1))
        signals.append(History(name, phase[name], entries, len(own), depth, start))
        start += len(entries) * depth
    _check_size(start, node)
    references = None
    if sums := problem.sums.get(realisation.measured):
        references = sums if node is None else int((node_of[0][-sums:] == node).sum())
    if node is None:
        return Program(realisation, label, signals, own_runs, [], [], references)

    from scipy.sparse.csgraph import dijkstra

    distance = dijkstra(problem.graph.astype(float), indices=node, unweighted=True)
    hops = np.where(np.isfinite(distance), distance, -1).astype(int)

    def messages(others: Ints) -> Iterator[Message]:
        """One for each signal and each node in `others`, which has one node for each run."""
        for signal, other in np.unique(np.c_[runs.source, others][others != node], axis=0):
            uses = (runs.source == signal) & (others == other)
            due = min(zip(runs.lag[uses].tolist(), phases[runs.target[uses]].tolist(), strict=True))
            who = int(problem.labels[other]), int(hops[other])
            yield Message(*who, int(signal), np.unique(runs.column[uses]), *due)

    sends, receives = [*messages(reader)], [*messages(writer)]
    return Program(realisation, label, signals, own_runs, sends, receives, references)


def messages_sent(problem: Problem, design: Design) -> tuple[Ints, int]:
    """How many messages each node's program sends in a step, and how many numbers all of them hold.

    It builds no program, and reads the taps a piece at a time.
    """
    realisation, nodes = realisation_of(problem.settings), problem.nodes
    kinds, needs = realisation.kinds, defaultdict(list)  # by signal: entry · nodes + its reader
    for equation in realisation.equations:
        for term in equation.terms:
            rows, columns = problem.node_of[equation.kind], problem.node_of[kinds[term.source]]
            for row, column, taps in _pieces(problem, design, term, len(rows)):
                crosses = taps[:, term.first :].any(axis=1) & (rows[row] != columns[column])
                keys = column[crosses].astype(np.int64) * nodes + rows[row[crosses]]
                needs[term.source].append(np.unique(keys))
    sent, numbers = np.zeros(nodes, np.int64), 0
    for signal, found in needs.items():
        entry, reader = np.divmod(np.unique(np.concatenate(found)), nodes)
        pairs = np.unique(problem.node_of[kinds[signal]][entry] * nodes + reader)
        sent += np.bincount(pairs // nodes, minlength=nodes)
        numbers += len(entry)
    return sent, numbers


def _node_index(problem: Problem, label: int | None) -> int | None:
    if label is None:
        return None
    labels = problem.labels
    if label not in labels:
        raise InputError(
            f"node: the plant has no node {label}; its {len(labels)} nodes have numbers from"
            f" {labels.min()} to {labels.max()}"
        )
    return int(np.argmax(labels == label))


def _phases(realisation: Realisation) -> dict[str, int]:
    """The phase of each signal: it follows that of any present value that another node may hold."""
    phase = {"y": 0}
    for equation in realisation.equations:
        phase[equation.signal] = max(
            0 if term.delay else phase[term.source] + (term.operator is not None)
            for term in equation.terms
        )
    return phase


def _runs(problem: Problem, design: Design, realisation: Realisation, node: int | None) -> Runs:
    """The runs that write or read an entry of `node`, or all. None starts or ends with a zero."""
    kinds, found, total = realisation.kinds, [], 0
    for equation in realisation.equations:
        for term in equation.terms:
            rows, columns = problem.node_of[equation.kind], problem.node_of[kinds[term.source]]
            for piece in _pieces(problem, design, term, len(rows)):
                if node is not None:
                    piece = piece.where((rows[piece.row] == node) | (columns[piece.column] == node))
                row, column, taps = piece.where(abs(piece.taps[:, term.first :]).sum(axis=1) > 0)
                lag = np.arange(taps.shape[1]) - term.first
                used = (taps != 0) & (lag >= 0)
                first, stop = used.argmax(axis=1), len(lag) - used[:, ::-1].argmax(axis=1)
                inside = (lag >= lag[first, None]) & (lag <= lag[stop - 1, None])
                target, source = (
                    np.full(len(row), list(kinds).index(name))
                    for name in (equation.signal, term.source)
                )
                lags, values = term.delay + lag[first], term.sign * taps[inside]
                found.append(Runs(target, row, source, column, lags, stop - first, values))
                _check_size(total := total + len(values), node)
    return Runs._make(np.concatenate(field) for field in zip(*found, strict=True))


def _pieces(problem: Problem, design: Design, term: Term, rows: int) -> Iterator[Entries]:
    """The entries of a term's operator, with all its taps, a piece at a time."""
    if term.operator is None:
        passed = np.flatnonzero(term.passes(np.arange(rows), rows - problem.sums.get("x", 0)))
        yield Entries(passed, passed, np.ones((len(passed), 1)))
    elif term.operator in SHAPES:
        matrix = problem.matrices[term.operator]
        yield Entries(entry_rows(matrix), matrix.indices, matrix.data[:, None])
    else:
        yield from block_pieces(problem, design, term.operator)


def _check_size(numbers: int, node: int | None) -> None:
    if numbers > MOST_NUMBERS:
        advice = "export one node at a time" if node is None else "use fewer hops or taps"
        raise InputError(f"the C code would hold over {MOST_NUMBERS:,} numbers; {advice}")
