"""The columns with an active bound in one Φ step, as the kernel is asked to solve them."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.process import problem_of
from dphi_mpi.kernels.bounded import Answers
from dphi_mpi.network.group import Network
from dphi_mpi.network.partition import distribute
from dphi_mpi.phi_step.backends.base import Request
from dphi_mpi.phi_step.backends.kernel import KernelBackend
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.independent import IndependentColumns
from dphi_mpi.phi_step.pace import Pace
from dphi_mpi.phi_step.response import Failure
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Ints
from dphi_mpi.problem.design import Progress


class _Unwatched:
    def pulse(self, label: str, done: float, total: float | None) -> None:
        pass

    def iterated(self, progress: Progress) -> None:
        pass


class ActiveColumns(KernelBackend):
    """Makes the Φ step at D = I and `beta_max`, and keeps its last request with limits."""

    def __init__(self, config: dict[str, Any]) -> None:
        problem, network = problem_of(config), Network()
        self.columns = LocalColumns(
            Stacked(distribute(problem, network)), Pace(network, _Unwatched())
        )
        super().__init__(self.columns)
        step = IndependentColumns(self.columns, self, problem.settings.uncertainty.criterion)
        found = step.solve(step.pattern.identity(), problem.settings.algorithm.beta_max)
        if isinstance(found, Failure) or len(self.request.limits.bound) == 0:
            raise ValueError("beta_max must be within reach, and active in some column")
        self.nominal_cost = step.subproblems.nominal.cost[self.request.listed]

    def solve(self, request: Request, answers: Answers, which: Ints) -> None:
        self.request = request
        super().solve(request, answers, which)

    def again(self) -> Answers:
        answers = self.request.blank(self.columns)
        super().solve(self.request, answers, np.arange(len(self.request.listed)))
        return answers
