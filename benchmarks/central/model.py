"""The Φ step as one convex program over the whole plant."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.central.d_step import scaled_norm
from benchmarks.central.taps import AffineTaps, local_response
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, identity, sparse
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.roots import symmetric_root

# Achievability has many redundant rows, on which the default of 1e-8 breaks down.
_OPTIONS = {"static_regularization_constant": 1e-7}


@dataclass(frozen=True)
class Response:
    """Φ's entries. Rows count states and then inputs, columns disturbances and then noises."""

    row: Ints
    column: Ints
    taps: Floats  # (entries, T + 1)
    cost: float
    magnitude: Sparse  # M, unscaled


class CentralModel:
    """The matrices of a problem's Φ steps, built once. `options` go to Clarabel.

    A solve that ends with neither an optimum nor a proof of infeasibility raises SolverError.
    """

    def __init__(self, problem: Problem, **options: float) -> None:
        self.problem, self._options = problem, _OPTIONS | options
        self.seconds = self.solver_seconds = 0.0  # of all solves: with cvxpy, and Clarabel alone
        settings, matrices = problem.settings, problem.matrices
        rows = "xu" if "uw" in settings.blocks else "x"
        columns = "wv" if "xv" in settings.blocks else "w"
        self._penalty, self._variance = (
            sparse(sp.block_diag([matrices["Q" + signal] for signal in side]))
            for side in (rows, columns)
        )
        self._phi = local_response(problem)
        self._seen = self._phi.between(
            sparse(sp.hstack([matrices["H" + signal] for signal in rows])),
            sparse(sp.vstack([matrices["E" + signal] for signal in columns])),
        )
        self.equations = self._achievability()
        self.extend([])
        # cvxpy has no empty variables, and a horizon of 1 can leave nothing free.
        self._free = self._phi.matrix.shape[1] - 1
        self.variables = cp.Variable(max(self._free, 1))

    def entries(self) -> tuple[Ints, Ints, cp.Expression]:
        """Φ's rows, columns and taps, for `extend`."""
        phi = self._phi
        return phi.row, phi.column, self._affine(phi.matrix).reshape((-1, phi.length), order="C")

    def extend(self, constraints: list[cp.Constraint], cost: cp.Expression | float = 0) -> None:
        """Add to every later solve. A response's `cost` leaves the added cost out."""
        self._added, self._added_cost = constraints, cost

    def phi_step(self, scaling: Floats | None = None, bound: float = math.inf) -> Response | None:
        """The cheapest Φ with ‖D M D⁻¹‖ ≤ bound, or None if there is none. D defaults to I."""
        cost, constraints = self._cost
        if bound < math.inf:
            criterion = self.problem.settings.uncertainty.criterion
            constraints = constraints + self._norm_at_most(self._seen, criterion, bound, scaling)
        try:
            return self._solve(cost + self._added_cost, constraints)
        except cp.SolverError:  # Clarabel often stalls on a bound that is just out of reach
            if self.least_beta(scaling)[0] > bound:
                return None
            raise

    def least_beta(self, scaling: Floats | None = None) -> tuple[float, Response | None]:
        """The least ‖D M D⁻¹‖ of any Φ, and that Φ; infinite if none is achievable."""
        criterion, beta = self.problem.settings.uncertainty.criterion, cp.Variable(nonneg=True)
        response = self._solve(beta, self._norm_at_most(self._seen, criterion, beta, scaling))
        if response is None:
            return math.inf, None
        return scaled_norm(response.magnitude, criterion, scaling), response

    def _achievability(self) -> Sparse:
        """Rows that vanish on [variables, 1] exactly if Φ is achievable."""
        phi, blocks = self._phi, self.problem.settings.blocks
        a, b, c = (self.problem.matrices[name] for name in "ABC")
        states, (rows, columns), errors = a.shape[0], phi.shape, []
        if "uw" in blocks:
            ahead = phi.advanced().between(sp.eye_array(states, rows), identity(columns))
            errors.append(ahead - phi.between(sp.hstack([a, b]), identity(columns)))
        if "xv" in blocks:
            ahead = phi.advanced().between(identity(rows), sp.eye_array(columns, states))
            errors.append(ahead - phi.between(identity(rows), sp.vstack([a, c])))
        kept = []
        for error in errors:
            needed = (np.diff(error.matrix.indptr) > 0).reshape(-1, error.length)
            needed[error.row == error.column, 0] = False  # Φxw(1) = I, which holds already
            kept.append(error.matrix[np.flatnonzero(needed)])
        return sparse(sp.vstack(kept))

    @cached_property
    def _weighted(self) -> AffineTaps:
        return self._phi.between(symmetric_root(self._penalty), symmetric_root(self._variance))

    @cached_property
    def _gram(self) -> Sparse:
        """The H2 cost as a quadratic form in [variables, 1]."""
        return sparse(self._weighted.matrix.T @ self._weighted.matrix)

    @cached_property
    def _cost(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        norm = self.problem.settings.performance.norm
        if norm != "h2" or self._free == 0:
            level = cp.Variable(nonneg=True)
            return level, [] if norm == "h2" else self._norm_at_most(self._weighted, norm, level)
        square = cp.quad_form(self.variables, self._gram[:-1, :-1], assume_PSD=True)
        return square + 2 * self._gram[[-1], :-1].toarray()[0] @ self.variables, []

    def _affine(self, matrix: Sparse) -> cp.Expression:
        linear = matrix[:, :-1] if self._free else sp.csr_array((matrix.shape[0], 1))
        return linear @ self.variables + matrix[:, [-1]].toarray()[:, 0]

    def _norm_at_most(
        self,
        taps: AffineTaps,
        norm: str,
        bound: float | cp.Variable,
        scaling: Floats | None = None,
    ) -> list[cp.Constraint]:
        """Hold every row sum (l1), column sum (linf) or entry of the magnitude within bound."""
        live = np.flatnonzero(np.diff(taps.matrix.indptr))
        if len(live) == 0:
            return []
        entry = live // taps.length
        row, column, matrix = taps.row[entry], taps.column[entry], taps.matrix[live]
        if scaling is not None:
            matrix = sp.diags_array(scaling[row] / scaling[column]) @ matrix
        _, group = np.unique({"l1": row, "linf": column}.get(norm, entry), return_inverse=True)
        sums = sp.csr_array((np.ones(len(live)), (group, np.arange(len(live)))))
        value, size = self._affine(matrix), cp.Variable(len(live))
        return [value <= size, -value <= size, sums @ size <= bound]

    def _solve(self, cost: cp.Expression, constraints: list[cp.Constraint]) -> Response | None:
        achievable = [self._affine(self.equations) == 0] if self.equations.shape[0] else []
        program = cp.Problem(cp.Minimize(cost), constraints + achievable + self._added)
        self.variables.value, start = None, time.perf_counter()
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=cp.CLARABEL, **self._options)
        self.seconds += time.perf_counter() - start
        self.solver_seconds += program.solver_stats.solve_time
        if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return None
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise cp.SolverError(f"Clarabel ended as {program.status}")
        found = self.variables.value
        return self._response(np.zeros(self._free) if found is None else found[: self._free])

    def _response(self, variables: Floats) -> Response:
        norm, phi = self.problem.settings.performance.norm, self._phi
        if norm == "h2":
            cost = float((self._weighted.at(variables) ** 2).sum())
        else:
            cost = scaled_norm(self._weighted.magnitude(variables), norm)
        magnitude = self._seen.magnitude(variables)
        return Response(phi.row, phi.column, phi.at(variables), cost, magnitude)
