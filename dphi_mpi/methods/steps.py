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
        from dphi_mpi.phi_step.admm.coupled import RowColumnAdmm

        return RowColumnAdmm(self.columns, self.backend, structure.criterion)

    def worst_gain(self, iterate: Iterate) -> float | None:
        """An iterate's gain under any Δ within `uncertainty.size`; None if there is no bound."""
        gain = iterate.worst_gain
        if gain is None and self.gains is not None:
            gain = self.gains.of(iterate).worst
        return gain if gain is not None and math.isfinite(gain) else None
