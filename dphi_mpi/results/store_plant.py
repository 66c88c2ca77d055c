"""The stored problem. Each rank writes its own nodes, and its own rows of every matrix."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Ints, Sparse, entry_rows
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import SHAPES, SUMMING, Names, Problem
from dphi_mpi.problem.settings import Settings
from dphi_mpi.results.formats import stored_settings, typed
from dphi_mpi.results.store_bundle import Arrays, Bundle, span_of, write_bundle

_SIGNALS = ("x", "u", "v", "z")
_SIZE_NAMES = {"node": "nodes", "x": "states", "u": "inputs", "v": "measurements", "z": "channels"}
# The keys that may change on resuming: raising a limit is how a run that reached it goes on.
_FREE_ON_RESUME = ("algorithm.max_iterations", "solver.max_rounds", "limits.")
_LATER_FACTS = ("sample_time", "names", "links", "truncation", "sums")


class _Facts(msgspec.Struct, frozen=True):
    """What the index of a plant's bundle holds beside the arrays."""

    settings: Settings
    sizes: dict[str, int]
    notes: tuple[str, ...]
    ring: bool  # a generated ring, which can be read by windows and split without a graph
    # These are stored only if they are set, so that other plants are stored as in format 1.
    links: bool = False  # whether the bundle holds a graph that is not that of A, B and C
    truncation: float = 0.0
    sample_time: float | None = None
    names: Names = msgspec.field(default_factory=dict)
    sums: dict[str, int] = msgspec.field(default_factory=dict)


def write_plant(root: Path, part: LocalProblem, comm: Communicator, ring: bool = False) -> str:
    """Write the problem as a new bundle in `root`, and return the bundle's name. Collective."""
    problem = part.problem
    links = problem.links is not None
    facts = _Facts(problem.settings, part.sizes, problem.notes, ring, links, problem.truncation)
    facts = msgspec.structs.replace(
        facts, sample_time=problem.sample_time, names=problem.names, sums=problem.sums
    )
    span = span_of(part.ids["node"][part.owner == part.rank])
    record = msgspec.structs.asdict(facts) | {"settings": stored_settings(facts.settings)}
    record = {key: value for key, value in record.items() if value or key not in _LATER_FACTS}
    return write_bundle(root, "plant", comm, _owned(part), span, record)


def _owned(part: LocalProblem) -> Arrays:
    """The named arrays of this rank's share, in global indices."""
    problem, mine = part.problem, part.owner == part.rank
    index = np.int32 if max(part.sizes.values()) < 2**31 else np.int64
    ids: dict[str, NDArray[Any]] = {kind: values.astype(index) for kind, values in part.ids.items()}
    yield "node", ids["node"][mine]
    yield "label", problem.labels[mine]
    for kind in _SIGNALS:
        owned = part.owned(kind)
        yield kind, ids[kind][owned]
        yield f"{kind}_node", ids["node"][problem.node_of[kind][owned]]
    for name, kinds in SHAPES.items():
        if name in SUMMING and not problem.sums:
            continue
        matrix = problem.matrices[name]
        row = entry_rows(matrix)
        kept = mine[problem.node_of[kinds[0]]][row]
        yield f"{name}_row", ids[kinds[0]][row[kept]]
        yield f"{name}_column", ids[kinds[1]][matrix.indices[kept]]
        yield f"{name}_value", matrix.data[kept]
    if problem.links is not None:
        row = entry_rows(problem.links)
        yield "link_row", ids["node"][row[mine[row]]]
        yield "link_column", ids["node"][problem.links.indices[mine[row]]]


class StoredPlant:
    """A stored problem: its settings, sizes and notes, and its matrices on demand."""

    def __init__(self, root: Path, name: str) -> None:
        self._bundle = Bundle(root, name)
        facts = typed(self._bundle.facts, _Facts, self._bundle.folder / "index.json")
        self.sample_time, self.names, self._sums = facts.sample_time, facts.names, facts.sums
        self.settings, self.sizes, self.notes = facts.settings, facts.sizes, facts.notes
        self.ring, self._has_links, self._truncation = facts.ring, facts.links, facts.truncation

    def window(self, nodes: Ints) -> Problem:
        """The problem on these nodes, which are sorted, without the couplings that leave them."""
        return self.window_with_ids(nodes)[0]

    def bandwidth(self, among: slice) -> int:
        """The furthest that an entry in some of the shares reaches, in node numbers.

        Node 0 counts as next to the last, so that a ring's bandwidth is small too.
        """
        count = self.sizes["node"]
        node_of = {kind: np.zeros(self.sizes[kind], np.int64) for kind in _SIGNALS}
        for read in self._bundle.shares():
            for kind in _SIGNALS:
                node_of[kind][read(kind)] = read(f"{kind}_node")
        node_of["n"], widest = np.arange(count), 0
        for read in self._bundle.shares(among=among):
            for name, kinds in (SHAPES | {"link": "nn"}).items():
                if f"{name}_row" in read.names:
                    row, column = read(f"{name}_row"), read(f"{name}_column")
                    apart = abs(node_of[kinds[0]][row] - node_of[kinds[1]][column])
                    widest = max(widest, int(np.minimum(apart, count - apart).max(initial=0)))
        return widest

    def window_with_ids(self, nodes: Ints) -> tuple[Problem, dict[str, Ints]]:
        """`window`, and the global index of each of its nodes and signals."""
        found = defaultdict(list)
        for read in self._bundle.shares(span_of(nodes)):
            if np.isin(read("node"), nodes).any():
                for name in read.names:
                    found[name].append(read(name))

        def joined(name: str, dtype: type = np.int64) -> NDArray[Any]:
            return np.concatenate([np.zeros(0, dtype), *found.pop(name, ())])

        def positions(kept: Ints, kind: str, name: str) -> Ints:
            """The local index of each stored global one, or -1 outside the window."""
            keys = joined(name)
            if len(kept) == self.sizes[kind]:
                return keys
            return np.where(np.isin(keys, kept), np.searchsorted(kept, keys), -1)

        place, labels = positions(nodes, "node", "node"), np.zeros(len(nodes), np.int64)
        labels[place[place >= 0]] = joined("label")[place >= 0]
        ids, node_of, matrices = {}, {}, {}
        for kind in _SIGNALS:
            node = positions(nodes, "node", f"{kind}_node")
            ids[kind], order = np.unique(joined(kind)[node >= 0], return_index=True)
            node_of[kind] = node[node >= 0][order]
        for name, kinds in SHAPES.items():
            row = positions(ids[kinds[0]], kinds[0], f"{name}_row")
            column = positions(ids[kinds[1]], kinds[1], f"{name}_column")
            inside = (row >= 0) & (column >= 0)
            entries = (joined(f"{name}_value", np.float64)[inside], (row[inside], column[inside]))
            matrices[name] = sp.csr_array(entries, tuple(len(ids[kind]) for kind in kinds))
        links = None
        if self._has_links:
            ends = np.stack([positions(nodes, "node", f"link_{end}") for end in ("row", "column")])
            row, column = ends[:, (ends >= 0).all(axis=0)]
            links = sp.csr_array((np.ones(len(row), bool), (row, column)), (len(nodes),) * 2)
        problem = Problem(
            self.settings, matrices, node_of, labels, self.notes, self._truncation, links
        )
        problem = replace(problem, sample_time=self.sample_time, names=self.names, sums=self._sums)
        return problem, ids | {"node": nodes}

    def changes(self, part: LocalProblem, free: tuple[str, ...] = ()) -> list[str]:
        """The differences from the problem of `part` that forbid resuming, each in words.

        The matrices are compared only on that rank's nodes. The `free` keys may differ too.
        """
        # Both have every key: reading gave its default to each one that was not stored.
        before = dict(_leaves(msgspec.to_builtins(self.settings)))
        now = dict(_leaves(msgspec.to_builtins(part.problem.settings)))
        changes = [
            f"{key} was {before.get(key)} and is now {now.get(key)}"
            for key in now | before
            if before.get(key) != now.get(key) and not key.startswith(_FREE_ON_RESUME + free)
        ]
        if not changes and self._sums.get("x") != part.problem.sums.get("x"):
            return ["the number of tracked outputs has changed"]
        changes += [
            f"the plant had {self.sizes[kind]} {name} and now has {part.sizes[kind]}"
            for kind, name in _SIZE_NAMES.items()
            if self.sizes[kind] != part.sizes[kind]
        ][:1]
        if changes:
            return changes
        stored, given = self.window(part.ids["node"]), part.problem
        if not all(np.array_equal(stored.node_of[kind], given.node_of[kind]) for kind in _SIGNALS):
            return ["the nodes hold other states, inputs or channels than they did"]
        # A plant that is computed, not read, may differ in its last bits on another machine,
        # and a hold also in which of its tiny entries were kept.
        cut = stored.truncation + given.truncation
        changes = [
            f"the matrix {name} has changed"
            for name, matrix in stored.matrices.items()
            if _differs(matrix, given.matrices[name], cut)
        ]
        if not changes and (stored.graph != given.graph).nnz:
            return ["the graph on which hops are counted has changed"]
        if not changes and self.sample_time not in (None, given.sample_time):
            return [f"the sample time was {self.sample_time} and is now {given.sample_time}"]
        if not changes and self.names and self.names != given.names:
            return ["the names of the states, inputs or outputs have changed"]
        return changes


def _differs(stored: Sparse, given: Sparse, allowance: float) -> bool:
    """Whether some entry differs by more than rounding error plus an absolute `allowance`."""
    return bool(((abs(stored - given) - 1e-12 * abs(stored)).data > allowance).any())


def _leaves(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Each dotted key with its value. The paths of matrices and models do not count."""
    for key, value in tree.items():
        if prefix + key == "uncertainty.models" and value:
            yield prefix + key, f"{len(value)} model{'s' * (len(value) > 1)}"
        elif not isinstance(value, dict):
            yield prefix + key, value
        elif "file" in value:
            yield prefix + key, "a matrix"
        else:
            yield from _leaves(value, f"{prefix}{key}.")
