"""OSQP as the solver of a column.

OSQP is a first-order method: to meet a bound to 1e-7 it can need over 100,000 iterations, and its
own polishing assumes that it has found the active set. So it solves the column roughly, Newton
steps polish that, and an answer counts only once it is feasible with a proved gap.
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
from dphi_mpi.phi_step.backends.library import ColumnLimits, LibraryBackend, Solution, Subspace
from dphi_mpi.phi_step.columns import Outputs
from dphi_mpi.problem.arrays import Floats, identity

_STATUS = osqp.SolverStatus
# The default interval follows the clock, so that two runs would differ.
_REPEATABLE = {"adaptive_rho_interval": 100, "verbose": False, "polishing": False}
_ROUGH = {"eps_abs": 1e-4, "eps_rel": 1e-4, "eps_prim_inf": 1e-7, "max_iter": 1000}
# With equalities alone, a stiff penalty makes OSQP a few refinements on one factorisation.
_STIFF = {"rho": 10.0, "sigma": 1e-14, "alpha": 1.0, "adaptive_rho": False, "scaling": 0}
_EXACT = {"eps_abs": 1e-11, "eps_rel": 1e-11, "check_termination": 1, "max_iter": 100}
_LEVEL_GAP = 1e-5  # on a cost that is a maximum


def _set_up(hessian: Any, linear: Floats, rows: Any, low: Floats, high: Floats, more: Any) -> Any:
    """OSQP takes the older matrix class, with 32-bit indices and an upper triangle."""
    matrices = [sp.csc_matrix(sp.triu(hessian)), sp.csc_matrix(rows)]
    for matrix in matrices:
        matrix.indices, matrix.indptr = (
            a.astype(np.int32) for a in (matrix.indices, matrix.indptr)
        )
    solver = osqp.OSQP(algebra="builtin")
    solver.setup(matrices[0], linear, matrices[1], low, high, **(_REPEATABLE | more))
    return solver


def _run(solver: Any) -> Any:
    """The result, or None if it holds no point. An iteration limit leaves one."""
    while (result := solver.solve(raise_error=False)).info.status_val == _STATUS.OSQP_SIGINT:
        signal.raise_signal(signal.SIGINT)  # OSQP took it from the run's own handler
    usable = (_STATUS.OSQP_SOLVED, _STATUS.OSQP_SOLVED_INACCURATE, _STATUS.OSQP_MAX_ITER_REACHED)
    return result if result.info.status_val in usable else None


def _rough(column: CondensedColumn) -> tuple[Floats, Floats] | None:
    """OSQP's x and multiplier. Its unknowns are (v, s, t), with t ≥ |g + C v|."""
    limits, count, size = column.limits, len(column.g), len(column.slope)
    sums = sp.csr_array((np.ones(count), (column.group, np.arange(count))))
    c, one, level = sp.csr_array(column.c), identity(count), sp.csr_array(-limits.elastic[:, None])
    rows = sp.block_array([[c, None, -one], [-c, None, -one], [None, level, sums]])
    hessian = sp.diags_array(np.append(column.curvature, np.zeros(count)))
    linear, high = (
        np.append(column.slope, np.zeros(count)),
        np.r_[-column.g, column.g, limits.bound],
    )
    result = _run(_set_up(hessian, linear, rows, np.full(len(high), -np.inf), high, _ROUGH))
    if result is None:
        return None
    return result.x[:size], result.y[:count] - result.y[count : 2 * count]


class OsqpBackend(LibraryBackend):
    def space(self, column: int) -> Subspace:
        return Subspace(self.columns, column)

    def cheapest(self, space: Subspace, outputs: Outputs, limits: ColumnLimits) -> Solution | None:
        if len(limits.bound) == 0:
            free = _Projection(space, outputs)
            free.factorise(1.0, np.zeros(free.seen.shape[0]))
            z = (
                space.nearest(free.solve(np.zeros(free.seen.shape[0])))
                if space.size
                else np.zeros(0)
            )
            return Solution(z, 0.0, limits.bound, np.zeros((0, space.reduced.tap_count)))
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            return self._bounded(CondensedColumn(space, outputs, limits))
        return None

    def _bounded(self, column: CondensedColumn) -> Solution | None:
        if (rough := _rough(column)) is None:
            return None
        allowed, unit = (_LEVEL_GAP, 1.0) if column.elastic else (self.tolerance, column.unit)
        for x, multiplier in chain([rough], column.polish(*rough)):
            if (gap := column.gap(x, multiplier)) <= allowed:
                return Solution(
                    column.start + column.moves @ x[:-1],
                    0.0 if column.elastic else max(gap, 0.0),
                    unit * column.peaks(multiplier),
                    unit * multiplier.reshape(-1, column.length),
                )
        return None

    def projection(self, space: Subspace, outputs: Outputs) -> _Projection:
        return _Projection(space, outputs)


class _Projection:
    def __init__(self, space: Subspace, outputs: Outputs) -> None:
        self.space, self.seen = space, space.outputs(outputs)

    def factorise(self, scale: float, weight: Floats) -> None:
        space = self.space
        hessian = scale * space.hessian + self.seen.T @ sp.diags_array(weight) @ self.seen
        self._unit = hessian.diagonal().max() or 1.0
        self._push = self.seen.T.tocsr() / self._unit
        impulse = space.reduced.impulse
        program = (hessian / self._unit, np.zeros(space.size), space.dynamics, impulse, impulse)
        self._solver = _set_up(*program, _STIFF | _EXACT)

    def solve(self, linear_term: Floats) -> Floats:
        self._solver.update(q=-(self._push @ linear_term))
        result = _run(self._solver)
        return np.full(self.space.size, np.nan) if result is None else result.x
