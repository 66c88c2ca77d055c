"""OSQP as the solver of a column.

OSQP is a first-order method: to meet a bound to 1e-7 it can need over 100,000 iterations, and its
own polishing assumes that it has found the active set. So it solves the column roughly, Newton
steps refine that, and a solution is accepted only once it is feasible with a proved gap.
"""

from __future__ import annotations

import signal
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import osqp
import scipy.sparse as sp

from dphi_mpi.phi_step.backends.condensed import CondensedColumn
from dphi_mpi.phi_step.backends.library import LibraryBackend
from dphi_mpi.phi_step.backends.program import ColumnProgram, Solution
from dphi_mpi.phi_step.backends.subspace import Subspace
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.tolerances import MAX_COST_GAP

_STATUS = osqp.SolverStatus
# By default OSQP adapts its penalty at intervals set by the clock, so two runs would differ.
_REPEATABLE = {"adaptive_rho_interval": 100, "verbose": False, "polishing": False}
_ROUGH = {"eps_abs": 1e-4, "eps_rel": 1e-4, "eps_prim_inf": 1e-7, "max_iter": 1000}
# With equalities alone, a stiff penalty makes OSQP a few refinements on one factorisation.
_STIFF = {"rho": 10.0, "sigma": 1e-14, "alpha": 1.0, "adaptive_rho": False, "scaling": 0}
_EXACT = {"eps_abs": 1e-11, "eps_rel": 1e-11, "check_termination": 1, "max_iter": 100}


def _set_up(hessian: Any, linear: Floats, rows: Any, low: Floats, high: Floats, more: Any) -> Any:
    """An OSQP solver. It needs scipy's older matrix class, 32-bit indices and an upper triangle."""
    matrices = [sp.csc_matrix(sp.triu(hessian)), sp.csc_matrix(rows)]
    for matrix in matrices:
        matrix.indices, matrix.indptr = (
            a.astype(np.int32) for a in (matrix.indices, matrix.indptr)
        )
    solver = osqp.OSQP(algebra="builtin")
    solver.setup(matrices[0], linear, matrices[1], low, high, **(_REPEATABLE | more))
    return solver


def _run(solver: Any) -> Any:
    """Solve, and return the result if it holds a point, as it does even at the iteration limit."""
    while (result := solver.solve(raise_error=False)).info.status_val == _STATUS.OSQP_SIGINT:
        signal.raise_signal(signal.SIGINT)  # OSQP took it from the run's own handler
    usable = (_STATUS.OSQP_SOLVED, _STATUS.OSQP_SOLVED_INACCURATE, _STATUS.OSQP_MAX_ITER_REACHED)
    return result if result.info.status_val in usable else None


def _rough(column: CondensedColumn) -> tuple[Floats, Floats] | None:
    """OSQP's low-accuracy x and multiplier; None if it finds no point."""
    form = column.standard_form()
    lower = np.full(len(form.upper), -np.inf)
    result = _run(_set_up(form.hessian, form.linear, form.inequality, lower, form.upper, _ROUGH))
    if result is None:
        return None
    _, multiplier = column.program.multipliers(result.y)
    return result.x[: len(column.slope)], multiplier.ravel()


class OsqpBackend(LibraryBackend):
    """The back end `osqp`."""

    def solve_column(self, program: ColumnProgram) -> Solution | None:
        """The optimum, or None if no iterate is feasible with a small enough gap."""
        space = program.space
        if len(program.bound) == 0:
            free = _Projection(space, program.outputs)
            zeros = np.zeros(free.to_outputs.shape[0])
            free.factorise(1.0, zeros)
            z = space.nearest(free.solve(zeros)) if space.size else np.zeros(0)
            return Solution(z, 0.0, program.bound, np.zeros((0, space.tap_count)))
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            return self._bounded(CondensedColumn(program))
        return None

    def _bounded(self, column: CondensedColumn) -> Solution | None:
        if (rough := _rough(column)) is None:
            return None
        level = column.program.minimises_level
        allowed, unit = (MAX_COST_GAP, 1.0) if level else (self.tolerance, column.unit)
        for x, multiplier in chain([rough], column.polish(*rough)):
            if (gap := column.gap(x, multiplier)) <= allowed:
                return Solution(
                    column.start + column.moves @ x[:-1],
                    0.0 if level else max(gap, 0.0),
                    unit * column.prices(multiplier),
                    unit * multiplier.reshape(-1, column.tap_count),
                )
        return None

    def projection(self, space: Subspace, outputs: Outputs) -> _Projection:
        """One column's part of `projector`."""
        return _Projection(space, outputs)


class _Projection:
    """A `Projection` by OSQP: set up at each `factorise`, and updated at each `solve`."""

    def __init__(self, space: Subspace, outputs: Outputs) -> None:
        self.space, self.to_outputs = space, space.output_matrix(outputs)

    def factorise(self, scale: float, weight: Floats) -> None:
        space = self.space
        hessian = (
            scale * space.hessian + self.to_outputs.T @ sp.diags_array(weight) @ self.to_outputs
        )
        self._unit = hessian.diagonal().max() or 1.0
        self._from_outputs = self.to_outputs.T.tocsr() / self._unit
        impulse = space.impulse
        program = (hessian / self._unit, np.zeros(space.size), space.dynamics, impulse, impulse)
        self._solver = _set_up(*program, _STIFF | _EXACT)

    def solve(self, linear_term: Floats) -> Floats:
        self._solver.update(q=-(self._from_outputs @ linear_term))
        result = _run(self._solver)
        return np.full(self.space.size, np.nan) if result is None else result.x
