"""The columns with an active bound in one Φ step, as the kernel is asked to solve them."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.process import problem_of
from dphi_mpi.kernels.bounded import ColumnSolutions
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.phi_step.backends.base import ColumnBatch
from dphi_mpi.phi_step.backends.kernel import KernelBackend
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.independent import IndependentColumns
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Ints
from dphi_mpi.problem.design import Progress
from dphi_mpi.problem.refusal import Refusal


class _Unwatched:
    """An observer that ignores progress."""

    def pulse(self, label: str, done: float, total: float | None) -> None:
        pass

    def iterated(self, progress: Progress) -> None:
        pass


class ActiveColumns(KernelBackend):
    """Makes the Φ step at D = I and `beta_max`, and keeps its last batch with limits."""

    def __init__(self, config: dict[str, Any]) -> None:
        problem, comm = problem_of(config), Communicator()
        self.columns = LocalColumns(Stacked(distribute(problem, comm)), Chunker(comm, _Unwatched()))
        super().__init__(self.columns)
        step = IndependentColumns(self.columns, self, problem.settings.uncertainty.criterion)
        found = step.solve(step.layout.identity(), problem.settings.algorithm.beta_max)
        if isinstance(found, Refusal) or len(self.batch.limits.bound) == 0:
            raise ValueError("beta_max must be within reach, and active in some column")
        self.nominal_cost = step.subproblems.nominal.cost

    def solve(self, batch: ColumnBatch, solutions: ColumnSolutions, which: Ints) -> None:
        """Solve as the kernel does, and keep the batch."""
        self.batch = batch
        super().solve(batch, solutions, which)

    def again(self) -> ColumnSolutions:
        """Solve the kept batch once more, from scratch."""
        solutions = self.batch.blank(self.columns)
        super().solve(self.batch, solutions, np.arange(len(self.batch.listed)))
        return solutions
