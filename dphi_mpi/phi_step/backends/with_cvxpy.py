"""cvxpy, on Clarabel, as the solver of a column. Only this back end takes a user's extension.

Compiling a cvxpy problem takes far longer than solving it. So each column is compiled once, and the
data of each `ColumnProgram` enter as the values of parameters.
"""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from dphi_mpi.network.failure import together
from dphi_mpi.phi_step.backends.extension import Extension, additions, describe
from dphi_mpi.phi_step.backends.library import LibraryBackend, Refuted
from dphi_mpi.phi_step.backends.program import ColumnProgram, Solution
from dphi_mpi.phi_step.backends.subspace import Subspace
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.status import InputError

_TIE_BREAK = 1e-7  # the weight of the costs when the objective is a level
_ATTEMPTS = 3  # solves of one column, each with the bounds tightened by twice the last excess


class _Model(Subspace):
    """A `Subspace` with its cvxpy variable z, and the user's `own` constraints and cost on it."""

    def __init__(self, columns: LocalColumns, column: int, extension: Extension | None) -> None:
        super().__init__(columns, column)
        self.variance = columns.variance[column] or 1.0
        self.unit = self.cost(self.nearest(np.zeros(self.size))) or 1.0  # near the least H2 cost
        self.own: list[cp.Constraint] = []
        self.own_cost: Any = 0.0
        self.compiled: dict[int, _CompiledProgram] = {}
        if self.size == 0:
            return
        self.z = cp.Variable(self.size)
        self.h2 = cp.quad_form(self.z, (self.hessian + self.hessian.T) / 2, assume_PSD=True)
        if extension is not None:
            taps = cp.reshape(self.basis @ self.z, (-1, columns.tap_count), order="C")
            self.own, self.own_cost = additions(extension, describe(columns, column, taps))
        achievable = [self.dynamics @ self.z == self.impulse] if self.dynamics.nnz else []
        self.constraints = achievable + self.own


def _solve(problem: cp.Problem, gap: float, reuse: bool = False) -> str:
    """Solve to this duality gap, and return cvxpy's status.

    A solve that stalls counts as optimal only if it has met the looser tolerances in `least`.
    """
    wanted = {"tol_gap_abs": gap, "tol_gap_rel": gap, "tol_feas": 1e-10}
    least = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7, "tol_infeas_rel": 1e-8}
    options = wanted | {f"reduced_{name}": value for name, value in least.items()}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(cp.CLARABEL, enforce_dpp=True, warm_start=reuse, max_threads=1, **options)
        except cp.SolverError:
            return cp.SOLVER_ERROR
    return cp.OPTIMAL if problem.status == cp.OPTIMAL_INACCURATE else problem.status


class _CompiledProgram:
    """Every `ColumnProgram` on one column's outputs, as a single cvxpy problem with parameters.

    Programs differ in which rows they bound and how they group them, so `member[k, i]` is 1 if row
    i is in group k. A row that is not bounded has weight 0, and a group to itself.
    """

    def __init__(self, model: _Model, outputs: Outputs) -> None:
        self.model, self.outputs, self.to_outputs = model, outputs, model.output_matrix(outputs)
        self.shape = rows, _ = (self.to_outputs.shape[0] // model.tap_count, model.tap_count)
        self.scale, level = cp.Parameter(nonneg=True), cp.Variable(nonneg=True)
        self.inequalities = []
        if rows:
            self.weight, self.member = cp.Parameter((rows, 1)), cp.Parameter((rows, rows))
            self.bound, self.elastic = cp.Parameter(rows), cp.Parameter(rows)
            g = cp.multiply(
                self.weight, cp.reshape(self.to_outputs @ model.z, self.shape, order="C")
            )
            size, total = cp.Variable(self.shape), cp.Variable(rows)
            within = self.member @ total <= self.bound + level * self.elastic
            self.inequalities = [g <= size, -g <= size, within, total == cp.sum(size, axis=1)]
        costs = self.scale * model.h2 + self.scale * model.own_cost / model.variance
        self.problem = cp.Problem(cp.Minimize(costs + level), model.constraints + self.inequalities)

    def _impose(self, program: ColumnProgram, bound: Floats) -> None:
        """Set the parameters to a program's weights and groups, with these bounds."""
        rows, groups = self.shape[0], len(bound)
        weight, group = np.zeros(rows), np.full(rows, -1)
        weight[program.row], group[program.row] = program.weight, program.group
        group[group < 0] = groups + np.arange(rows - len(program.row))
        self.weight.value = weight[:, None]
        self.member.value = (np.arange(rows)[:, None] == group).astype(float)
        self.bound.value = np.r_[bound, np.ones(rows - groups)]
        self.elastic.value = np.r_[program.elastic, np.zeros(rows - groups)]

    def solve(self, program: ColumnProgram, tolerance: float) -> Solution | None:
        """The optimum, or None. Raises `Refuted` if the user's constraints make it infeasible."""
        model, bound, elastic = self.model, program.bound, program.minimises_level
        self.scale.value = (_TIE_BREAK if elastic else 1.0) / model.unit
        for attempt in range(_ATTEMPTS):
            if self.inequalities:
                self._impose(program, bound)
            status = _solve(self.problem, min(tolerance, 1e-9))
            if status == cp.INFEASIBLE and model.own and attempt == 0:
                raise Refuted
            if status != cp.OPTIMAL:
                return None
            z = model.nearest(model.z.value)
            weighted = (
                program.weight[:, None] * (self.to_outputs @ z).reshape(self.shape)[program.row]
            )
            if len(bound) == 0:
                model.unit = model.cost(z) or 1.0
                return Solution(z, 0.0, bound, weighted)
            if not program.violated(weighted).any():
                above, below, within = (each.dual_value for each in self.inequalities[:3])
                unit = 1.0 if elastic else model.unit
                price, multiplier = unit * within[: len(bound)], unit * (above - below)[program.row]
                return Solution(z, tolerance, price, multiplier)
            bound = bound - 2 * program.excess(weighted).clip(min=0)
        return None


class _Projection:
    """A `Projection` by cvxpy, which includes the user's constraints and cost."""

    def __init__(self, model: _Model, outputs: Outputs) -> None:
        self.space, self.to_outputs = model, model.output_matrix(outputs)
        if model.size == 0:
            return
        self._scale, self._own_scale = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        self._linear = cp.Parameter(model.size)
        cost = self._scale * model.h2 + self._own_scale * model.own_cost - self._linear @ model.z
        if self.to_outputs.shape[0]:
            self._root = cp.Parameter(self.to_outputs.shape[0])
            cost = cost + cp.sum_squares(cp.multiply(self._root, self.to_outputs @ model.z))
        self._problem = cp.Problem(cp.Minimize(cost), model.constraints)

    def factorise(self, scale: float, weight: Floats) -> None:
        diagonal = scale * self.space.hessian.diagonal() + self.to_outputs.power(2).T @ weight
        self._unit, self._fresh = float(np.median(diagonal)) or 1.0, True
        self._scale.value, self._own_scale.value = scale / 2 / self._unit, 1 / self._unit
        if len(weight):
            self._root.value = np.sqrt(weight / 2 / self._unit)

    def solve(self, linear_term: Floats) -> Floats:
        if np.isfinite(linear_term).all():
            self._linear.value = self.to_outputs.T @ linear_term / self._unit
            reuse, self._fresh = not self._fresh, False
            if _solve(self._problem, 1e-12, reuse) == cp.OPTIMAL:
                return self.space.z.value
        return np.full(self.space.size, np.nan)


class CvxpyBackend(LibraryBackend):
    """The back end `cvxpy`. It calls the user's extension once for each column. Collective."""

    def __init__(self, columns: LocalColumns, extension: Extension | None) -> None:
        super().__init__(columns)
        self.extended = extension is not None
        self._models: list[_Model] = []
        self._projections: dict[tuple[int, int], tuple[Outputs, _Projection]] = {}
        if columns.unreachable is not None:
            return
        refusal = None
        for chunk in columns.chunker.chunks("set-up", columns.count):
            try:
                for column in range(chunk.start, chunk.stop if refusal is None else 0):
                    self._models.append(_Model(columns, column, extension))
            except InputError as error:  # the other ranks are still in this loop
                refusal = error
        with together(columns.comm):
            if refusal is not None:
                raise refusal

    def space(self, column: int) -> _Model:
        """The column's model, which is kept along with its compiled problems."""
        return self._models[column]

    def solve_column(self, program: ColumnProgram) -> Solution | None:
        """The optimum with the user's additions, or None. It may raise `Refuted`."""
        model, outputs = self._models[program.space.column], program.outputs
        if model.size == 0:
            no_taps = np.zeros((len(program.row), model.tap_count))
            return Solution(np.zeros(0), 0.0, np.zeros(len(program.bound)), no_taps)
        if id(outputs) not in model.compiled:  # it keeps `outputs` alive, so the id is unique
            model.compiled[id(outputs)] = _CompiledProgram(model, outputs)
        return model.compiled[id(outputs)].solve(program, self.tolerance)

    def projection(self, space: Subspace, outputs: Outputs) -> _Projection:
        """One column's part of `projector`, compiled once for these outputs."""
        key = (space.column, id(outputs))
        if key not in self._projections:
            self._projections[key] = outputs, _Projection(self._models[space.column], outputs)
        return self._projections[key][1]
