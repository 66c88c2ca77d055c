"""cvxpy, on Clarabel, as the solver of a column.

A column's program is compiled once. All that changes from step to step is a parameter.
"""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from dphi_mpi.network.failure import together
from dphi_mpi.phi_step.backends.extension import Extension, additions, describe
from dphi_mpi.phi_step.backends.library import (
    ColumnLimits,
    LibraryBackend,
    Refuted,
    Solution,
    Subspace,
)
from dphi_mpi.phi_step.columns import LocalColumns, Outputs
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.status import InputError

_TIE_BREAK = 1e-7  # the weight of the costs beside a level
_AIMS = 3


class _Model(Subspace):
    """A column's variables, with the user's additions."""

    def __init__(self, columns: LocalColumns, column: int, extension: Extension | None) -> None:
        super().__init__(columns, column)
        self.variance = columns.variance[column] or 1.0
        self.unit = self.cost(self.nearest(np.zeros(self.size))) or 1.0  # near the least H2 cost
        self.own: list[cp.Constraint] = []
        self.own_cost: Any = 0.0
        self.programs: dict[int, _Bounded] = {}
        if self.size == 0:
            return
        self.z = cp.Variable(self.size)
        self.h2 = cp.quad_form(self.z, (self.hessian + self.hessian.T) / 2, assume_PSD=True)
        if extension is not None:
            taps = cp.reshape(self.basis @ self.z, (-1, columns.tap_count), order="C")
            self.own, self.own_cost = additions(extension, describe(columns, column, taps))
        achievable = [self.dynamics @ self.z == self.reduced.impulse] if self.dynamics.nnz else []
        self.constraints = achievable + self.own


def _solve(program: cp.Problem, gap: float, reuse: bool = False) -> str:
    """Where Clarabel stalls short of these tolerances, it must still have met the reduced ones."""
    aims = {"tol_gap_abs": gap, "tol_gap_rel": gap, "tol_feas": 1e-10}
    least = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7, "tol_infeas_rel": 1e-8}
    options = aims | {f"reduced_{name}": value for name, value in least.items()}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            program.solve(cp.CLARABEL, enforce_dpp=True, warm_start=reuse, max_threads=1, **options)
        except cp.SolverError:
            return cp.SOLVER_ERROR
    return cp.OPTIMAL if program.status == cp.OPTIMAL_INACCURATE else program.status


class _Bounded:
    """Any request on a column: a row that is not imposed has weight 0, and a group to itself."""

    def __init__(self, model: _Model, outputs: Outputs) -> None:
        self.model, self.outputs, self.seen = model, outputs, model.outputs(outputs)
        self.shape = rows, _ = (
            self.seen.shape[0] // model.reduced.tap_count,
            model.reduced.tap_count,
        )
        self.scale, level = cp.Parameter(nonneg=True), cp.Variable(nonneg=True)
        self.limits = []
        if rows:
            self.weight, self.member = cp.Parameter((rows, 1)), cp.Parameter((rows, rows))
            self.bound, self.elastic = cp.Parameter(rows), cp.Parameter(rows)
            g = cp.multiply(self.weight, cp.reshape(self.seen @ model.z, self.shape, order="C"))
            size, total = cp.Variable(self.shape), cp.Variable(rows)
            within = self.member @ total <= self.bound + level * self.elastic
            self.limits = [g <= size, -g <= size, within, total == cp.sum(size, axis=1)]
        costs = self.scale * model.h2 + self.scale * model.own_cost / model.variance
        self.program = cp.Problem(cp.Minimize(costs + level), model.constraints + self.limits)

    def _impose(self, limits: ColumnLimits, bound: Floats) -> None:
        rows, groups = self.shape[0], len(bound)
        weight, group = np.zeros(rows), np.full(rows, -1)
        weight[limits.row], group[limits.row] = limits.weight, limits.group
        group[group < 0] = groups + np.arange(rows - len(limits.row))
        self.weight.value = weight[:, None]
        self.member.value = (np.arange(rows)[:, None] == group).astype(float)
        self.bound.value = np.r_[bound, np.ones(rows - groups)]
        self.elastic.value = np.r_[limits.elastic, np.zeros(rows - groups)]

    def solve(self, limits: ColumnLimits, tolerance: float) -> Solution | None:
        model, bound, elastic = self.model, limits.bound, limits.elastic.any()
        self.scale.value = (_TIE_BREAK if elastic else 1.0) / model.unit
        for aim in range(_AIMS):
            if self.limits:
                self._impose(limits, bound)
            status = _solve(self.program, min(tolerance, 1e-9))
            if status == cp.INFEASIBLE and model.own and aim == 0:
                raise Refuted
            if status != cp.OPTIMAL:
                return None
            z = model.nearest(model.z.value)
            weighted = limits.weight[:, None] * (self.seen @ z).reshape(self.shape)[limits.row]
            if len(bound) == 0:
                model.unit = model.cost(z) or 1.0
                return Solution(z, 0.0, bound, weighted)
            if not limits.broken(weighted).any():
                above, below, within = (limit.dual_value for limit in self.limits[:3])
                unit = 1.0 if elastic else model.unit
                price, multiplier = unit * within[: len(bound)], unit * (above - below)[limits.row]
                return Solution(z, tolerance, price, multiplier)
            bound = bound - 2 * limits.excess(weighted).clip(min=0)
        return None


class _Projection:
    def __init__(self, model: _Model, outputs: Outputs) -> None:
        self.space, self.seen = model, model.outputs(outputs)
        if model.size == 0:
            return
        self._scale, self._own_scale = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        self._push = cp.Parameter(model.size)
        cost = self._scale * model.h2 + self._own_scale * model.own_cost - self._push @ model.z
        if self.seen.shape[0]:
            self._root = cp.Parameter(self.seen.shape[0])
            cost = cost + cp.sum_squares(cp.multiply(self._root, self.seen @ model.z))
        self._program = cp.Problem(cp.Minimize(cost), model.constraints)

    def factorise(self, scale: float, weight: Floats) -> None:
        diagonal = scale * self.space.hessian.diagonal() + self.seen.power(2).T @ weight
        self._unit, self._fresh = float(np.median(diagonal)) or 1.0, True
        self._scale.value, self._own_scale.value = scale / 2 / self._unit, 1 / self._unit
        if len(weight):
            self._root.value = np.sqrt(weight / 2 / self._unit)

    def solve(self, linear_term: Floats) -> Floats:
        if np.isfinite(linear_term).all():
            self._push.value = self.seen.T @ linear_term / self._unit
            reuse, self._fresh = not self._fresh, False
            if _solve(self._program, 1e-12, reuse) == cp.OPTIMAL:
                return self.space.z.value
        return np.full(self.space.size, np.nan)


class CvxpyBackend(LibraryBackend):
    def __init__(self, columns: LocalColumns, extension: Extension | None) -> None:
        super().__init__(columns)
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
        return self._models[column]

    def cheapest(self, space: Subspace, outputs: Outputs, limits: ColumnLimits) -> Solution | None:
        model = self._models[space.column]
        if model.size == 0:
            no_taps = np.zeros((len(limits.row), model.reduced.tap_count))
            return Solution(np.zeros(0), 0.0, np.zeros(len(limits.bound)), no_taps)
        if id(outputs) not in model.programs:  # a program holds on to its outputs
            model.programs[id(outputs)] = _Bounded(model, outputs)
        return model.programs[id(outputs)].solve(limits, self.tolerance)

    def projection(self, space: Subspace, outputs: Outputs) -> _Projection:
        key = (space.column, id(outputs))
        if key not in self._projections:
            self._projections[key] = outputs, _Projection(self._models[space.column], outputs)
        return self._projections[key][1]
