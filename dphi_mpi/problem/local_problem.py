"""One rank's share of a problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dphi_mpi.problem.arrays import Bools, Ints, sparse
from dphi_mpi.problem.model import SHAPES, Problem


@dataclass(frozen=True)
class LocalProblem:
    """The nodes that a rank owns, and the problem on a *window* of nodes around them.

    The window holds every node within hops + 1 of an owned one, every node that A, B or C couples
    to a patch of an owned one, and all that a weight, H or E couples to those. So the rows and
    columns of owned signals are complete in every matrix, and those of their patches in A, B, C.
    """

    problem: Problem  # on the window, in local indices
    ids: dict[str, Ints]  # the global index of each local node, x, u, v and z; ascending
    sizes: dict[str, int]  # how many of each the whole problem has
    owner: Ints  # the rank of each local node
    rank: int

    @classmethod
    def cut(cls, whole: Problem, window: Bools, owner: Ints, rank: int) -> LocalProblem:
        """The share of `rank`, given the owner of every node and which nodes to keep."""
        ids = {kind: np.flatnonzero(window[nodes]) for kind, nodes in whole.node_of.items()}
        ids["node"] = np.flatnonzero(window)
        sizes = {"node": whole.nodes} | {kind: len(nodes) for kind, nodes in whole.node_of.items()}
        if window.all():
            return cls(whole, ids, sizes, owner, rank)
        local = np.cumsum(window) - 1
        matrices = {
            name: sparse(whole.matrices[name][ids[rows]][:, ids[columns]])
            for name, (rows, columns) in ((name, tuple(kinds)) for name, kinds in SHAPES.items())
        }
        node_of = {kind: local[nodes[ids[kind]]] for kind, nodes in whole.node_of.items()}
        links = None if whole.links is None else whole.links[ids["node"]][:, ids["node"]]
        problem = replace(
            whole, matrices=matrices, node_of=node_of, labels=whole.labels[window], links=links
        )
        return cls(problem, ids, sizes, owner[window], rank)

    def owners(self, kind: str) -> Ints:
        """The rank of each local x, u, v or z."""
        return self.owner[self.problem.node_of[kind]]

    def owned(self, kind: str) -> Ints:
        """The local indices of this rank's own x, u, v or z."""
        return np.flatnonzero(self.owners(kind) == self.rank)

    def plant_size(self, kind: str) -> int:
        """How many x, u, v or z the user's plant has. Those of the error sums come after them."""
        return self.sizes[kind] - self.problem.sums.get(kind, 0)

    def owned_split(self, kind: str) -> tuple[Ints, Ints]:
        """This rank's own x, u, v or z in global indices: the plant's, and the sums' from 0."""
        ids, first = self.ids[kind][self.owned(kind)], self.plant_size(kind)
        return ids[ids < first], ids[ids >= first] - first
