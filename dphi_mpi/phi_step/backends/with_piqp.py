"""PIQP as the solver of the rare column on which the kernel does not converge."""

from __future__ import annotations

from typing import Any

import piqp
import scipy.sparse as sp

from dphi_mpi.kernels.bounded import TIE_BREAK
from dphi_mpi.phi_step.backends.library import LibrarySolver
from dphi_mpi.phi_step.backends.program import ColumnProgram, Solution
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.problem.arrays import Floats


class PiqpSolver(LibrarySolver):
    """Gives a column's standard form to PIQP, a sparse interior-point solver.

    `nominal_cost` is each local column's H2 cost without bounds. Costs are divided by it, so that
    PIQP's absolute tolerances act as relative ones.
    """

    def __init__(self, columns: LocalColumns, nominal_cost: Floats) -> None:
        super().__init__(columns)
        self._nominal_cost = nominal_cost

    def solve_column(self, program: ColumnProgram) -> Solution | None:
        """PIQP's solution, or None if it does not converge."""
        solver = self.set_up(program)
        solver.solve()
        return self.solution(program, solver.result)

    def set_up(self, program: ColumnProgram) -> Any:
        """A PIQP solver that holds the program, ready to solve."""
        space, level = program.space, program.minimises_level
        scale = (TIE_BREAK if level else 2.0) / self._cost_unit(program)
        # Where no group is elastic s is unused, and a cost of its own holds it at zero.
        hessian = sp.block_diag([scale * space.hessian, sp.csr_array([[float(not level)]])])
        form = program.standard_form(hessian, program.output_matrix())
        padding = sp.csr_array((len(space.impulse), len(form.linear) - space.size))
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = 1e-8 if level else 1e-10
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = self.tolerance
        solver.setup(
            P=sp.csc_matrix(form.hessian),
            c=form.linear,
            A=sp.csc_matrix(sp.hstack([space.dynamics, padding])),
            b=space.impulse,
            G=sp.csc_matrix(form.inequality),
            h_u=form.upper,
        )
        return solver

    def solution(self, program: ColumnProgram, result: Any) -> Solution | None:
        """PIQP's result in the program's own units; None unless it converged."""
        if result.info.status != piqp.PIQP_SOLVED:
            return None
        unit = 1.0 if program.minimises_level else self._cost_unit(program)
        z = result.x[: program.space.size].copy()
        return Solution(z, self.tolerance, *program.multipliers(unit * result.z_u))

    def _cost_unit(self, program: ColumnProgram) -> float:
        return self._nominal_cost[program.space.column] or 1.0
