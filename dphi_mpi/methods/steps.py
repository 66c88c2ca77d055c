"""The Φ step and the D step for a given problem."""

from __future__ import annotations

import math
from typing import Any

from dphi_mpi.containment.operator import ExactContainment
from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.bookmarks import Bookmarks
from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.search.worst_gain import Gains
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.phi_step.backends.choice import choose_backend
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.independent import IndependentColumns
from dphi_mpi.phi_step.response import PhiStep
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.design import Observer
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.structure import Structure
from dphi_mpi.problem.transpose import transpose

# ADMM starts each step from the last. On a small plant its arrays stay in the cache, and a run of
# steps is then as fast as by the interior-point method, with half the exchanges.
_MANY_COLUMNS = 2000


class Steps:
    """Sets up the two steps of the iteration on one rank. Collective.

    Full control is solved as the state feedback of the transposed problem, and `settings` are
    those of the problem that is solved. `extension` adds a user's constraints and costs.
    """

    def __init__(
        self, part: LocalProblem, comm: Communicator, observer: Observer, extension: Any = None
    ) -> None:
        self.comm, self.observer, self.bookmarks = comm, observer, Bookmarks()
        self.structure = Structure.of(part.problem, lambda holds: not comm.any(not holds))
        self.stacked = Stacked(transpose(part) if self.structure.transposed else part)
        self.settings = self.stacked.settings
        self.columns = LocalColumns(self.stacked, Chunker(comm, observer))
        self.backend = choose_backend(self.columns, extension)
        # The proof of a best margin knows nothing of a user's constraints.
        self.can_prove_margin = self.structure.independent_margin and extension is None
        self.phi_step = self._choose_phi_step()
        self.layout = self.phi_step.layout
        self.containment = ExactContainment(self.phi_step)
        self.d_step = DStep(self.containment, self.settings, observer)
        size = self.settings.uncertainty.size
        self.gains = None if size is None else Gains(self.columns, self.d_step, size)

    def _choose_phi_step(self) -> PhiStep:
        structure = self.structure
        if structure.independent_columns:
            with_cost_rows = structure.norm != "h2"
            return IndependentColumns(
                self.columns, self.backend, structure.criterion, with_cost_rows
            )
        if self._by_interior_point():
            from dphi_mpi.phi_step.interior_point.step import CoupledInteriorPoint

            return CoupledInteriorPoint(self.columns, self.backend, structure.criterion)
        from dphi_mpi.phi_step.admm.coupled import RowColumnAdmm

        return RowColumnAdmm(self.columns, self.backend, structure.criterion)

    def _by_interior_point(self) -> bool:
        """Whether coupled columns try the interior-point method before ADMM."""
        solver, entry = self.settings.solver, self.settings.algorithm.entry
        if not self.structure.tied_by_bound_alone or solver.backend != "kernel":
            return False
        if solver.coupled is not None:
            return solver.coupled == "interior-point"
        return entry.single_step or self.stacked.columns.size >= _MANY_COLUMNS

    def worst_gain(self, iterate: Iterate) -> float | None:
        """An iterate's gain under any Δ within `uncertainty.size`; None if there is no bound."""
        gain = iterate.worst_gain
        if gain is None and self.gains is not None:
            gain = self.gains.of(iterate).worst
        return gain if gain is not None and math.isfinite(gain) else None
