"""A part's matrices in the stacked form of the Φ step: rows (x, u), columns w or (w, v)."""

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
    """The local items of one or two kinds of signal, laid end to end."""

    ids: Ints  # global, ascending
    node: Ints  # local
    owner: Ints
    size: int  # global

    @classmethod
    def of(cls, part: LocalProblem, kinds: str) -> Space:
        ids, size = [], 0
        for kind in kinds:
            ids.append(size + part.ids[kind])
            size += part.sizes[kind]
        node = np.concatenate([part.problem.node_of[kind] for kind in kinds])
        return cls(np.concatenate(ids), node, part.owner[node], size)


class Stacked:
    """G = reads · Φ · enters, and the cost is that of penalty^½ · Φ · variance^½."""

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
        return sparse(sp.hstack(self._take("A", "B")))

    @property
    def reads(self) -> Sparse:
        return sparse(sp.hstack(self._take("Hx", "Hu")))

    @property
    def enters(self) -> Sparse:
        return sparse(sp.vstack(self._take("Ew", "Ev")[: 1 + self.output_feedback]))

    @property
    def penalty(self) -> Sparse:
        return sparse(sp.block_diag(self._take("Qx", "Qu")))

    @property
    def variance(self) -> Sparse:
        return sparse(sp.block_diag(self._take("Qw", "Qv")[: 1 + self.output_feedback]))

    @cached_property
    def penalty_root(self) -> Sparse:
        return symmetric_root(self.penalty)

    @cached_property
    def variance_root(self) -> Sparse:
        return symmetric_root(self.variance)

    def label(self, node: int) -> int:
        return int(self.part.problem.labels[node])
