"""PIQP, for the rare column on which the kernel does not converge."""

from __future__ import annotations

from typing import Any

from dphi_mpi.kernels.bounded import ColumnSolutions
from dphi_mpi.phi_step.backends.program import Program


def prepare(program: Program, tolerance: float) -> Any:
    import piqp

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-8 if program.elastic else 1e-10
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = tolerance
    solver.setup(
        P=program.hessian,
        c=program.linear,
        A=program.equality,
        b=program.impulse,
        G=program.inequality,
        h_u=program.upper,
    )
    return solver


def solve(program: Program, tolerance: float, solutions: ColumnSolutions) -> None:
    """Leaves the column as it was if PIQP fails too."""
    import piqp

    solver = prepare(program, tolerance)
    if solver.solve() == piqp.PIQP_SOLVED:
        program.record(solver.result.x, solver.result.z_u, tolerance, solutions)
