"""A rank's matrices, stacked to match Φ: its rows are (x, u), and its columns w or (w, v)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Ints, Sparse, sparse
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.roots import symmetric_root


@dataclass(frozen=True)
class Space:
    """The signals of one or two kinds that a rank knows, one kind after the other."""

    ids: Ints  # global, ascending
    node: Ints  # local
    owner: Ints
    size: int  # global

    @classmethod
    def of(cls, part: LocalProblem, kinds: str) -> Space:
        """`kinds` has a letter for each: x states, u inputs, v measurements, z channels."""
        ids, size = [], 0
        for kind in kinds:
            ids.append(size + part.ids[kind])
            size += part.sizes[kind]
        node = np.concatenate([part.problem.node_of[kind] for kind in kinds])
        return cls(np.concatenate(ids), node, part.owner[node], size)


class Stacked:
    """The local problem in terms of Φ, with the `Space` of its rows, columns and channels.

    The uncertainty sees G = reads · Φ · enters. The cost is a norm of penalty^½ · Φ · variance^½.
    """

    def __init__(self, part: LocalProblem) -> None:
        self.part, self.settings = part, part.problem.settings
        self.output_feedback = self.settings.feedback == "output"
        self.states = len(part.ids["x"])
        self.rows = Space.of(part, "xu")
        self.columns = Space.of(part, "xv" if self.output_feedback else "x")
        self.channels = Space.of(part, "z")

    def _take(self, *names: str) -> list[Sparse]:
        return [self.part.problem.matrices[name] for name in names]

    @property
    def plant(self) -> Sparse:
        """[A B]."""
        return sparse(sp.hstack(self._take("A", "B")))

    @property
    def reads(self) -> Sparse:
        """H = [Hx Hu], from the states and inputs to the uncertainty's input."""
        return sparse(sp.hstack(self._take("Hx", "Hu")))

    @property
    def enters(self) -> Sparse:
        """E, from the uncertainty's output to the disturbances and noises: Ew, or Ew above Ev."""
        return sparse(sp.vstack(self._take("Ew", "Ev")[: 1 + self.output_feedback]))

    @property
    def penalty(self) -> Sparse:
        """The weight on the rows of Φ, diag(Qx, Qu)."""
        return sparse(sp.block_diag(self._take("Qx", "Qu")))

    @property
    def variance(self) -> Sparse:
        """The weight on the columns of Φ: Qw, or diag(Qw, Qv)."""
        return sparse(sp.block_diag(self._take("Qw", "Qv")[: 1 + self.output_feedback]))

    @cached_property
    def penalty_root(self) -> Sparse:
        """The symmetric square root of `penalty`."""
        return symmetric_root(self.penalty)

    @cached_property
    def variance_root(self) -> Sparse:
        """The symmetric square root of `variance`."""
        return symmetric_root(self.variance)

    def label(self, node: int) -> int:
        """The number by which the user knows a local node."""
        return int(self.part.problem.labels[node])
