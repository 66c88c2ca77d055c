"""The Φ step where columns are coupled: by row sums, by output feedback, or through E."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dphi_mpi.phi_step.anderson import Anderson
from dphi_mpi.phi_step.admm.refutation import refutes
from dphi_mpi.phi_step.admm.splitting import Splitting
from dphi_mpi.phi_step.admm.terms import Balls, Level, RowAchievability, Squares, Term
from dphi_mpi.phi_step.backends.base import Backend
from dphi_mpi.phi_step.backends.kernel import KernelProjector
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.product import Product
from dphi_mpi.phi_step.response import Failure, Response, Taps, first_failure
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.phi_step.subproblems import SLACK, Subproblems
from dphi_mpi.problem.arrays import Floats, identity, is_diagonal, sparse
from dphi_mpi.problem.transpose import transpose

_CHECK_EVERY = 10
_RESIDUAL = 5e-9  # of achievability along rows
_LEVEL_RATE = 1e4  # a cost that is a maximum outweighs the H2 cost, its tie-break, by this much
RELAX = 1.6
GROW = 1.3
FIRST = 10
DEBUG = False


def _share_zeros(columns: LocalColumns, rows: LocalColumns, whole: Product) -> None:
    """Tell each side the entries that the other holds at zero, until neither learns more.

    Left to ADMM, a zero that reaches a neighbour through a weak coupling takes ever so many rounds.
    """
    halo, network = whole.halo, columns.network
    while columns.unreachable is None and rows.unreachable is None:
        zero = np.zeros(halo.size)
        zero[halo.index] = columns.always_zero
        halo.collect(zero, "max")
        zero[: halo.owned] += rows.always_zero
        if not network.any((zero[: halo.owned] == 1).any()):
            return
        rows.forbid(zero[: halo.owned] > 0)
        columns.forbid(halo.spread(zero)[halo.index] > 0)


class RowColumnAdmm:
    """Set up once; each solve starts from the last one's iterate, multipliers and penalties."""

    def __init__(self, columns: LocalColumns, backend: Backend, criterion: str) -> None:
        stacked = columns.stacked
        self.columns, self.network, self.backend = columns, columns.network, backend
        self.settings, self.norm = stacked.settings.solver, stacked.settings.performance.norm
        tied = self.network.any(not is_diagonal(stacked.variance))
        lefts = {"bound": stacked.reads}
        if self.norm != "h2" or tied:
            lefts["cost"] = stacked.penalty_root
        if stacked.noisy:
            lefts["rows"] = identity(len(stacked.rows.ids))
        first = dict(
            zip(lefts, np.cumsum([0] + [m.shape[0] for m in lefts.values()]), strict=False)
        )
        self.outputs = outputs = columns.outputs(sparse(sp.vstack(list(lefts.values()))))
        g = Product.of_g(columns, outputs, criterion)
        self.pattern, self.bound = g.pattern(criterion), Balls(g, g.groups(criterion != "nu"))
        self.cost_term: Term | None = None
        self.rows: RowAchievability | None = None
        spaces, failure = (stacked.rows, stacked.columns), None
        if "cost" in lefts:
            root, by_row = stacked.variance_root, self.norm == "l1"
            weighted = Product(columns, outputs, spaces[0], root, spaces[1], by_row, first["cost"])
            groups = weighted.groups(self.norm != "max")
            self.cost_term = Squares(weighted) if self.norm == "h2" else Level(weighted, groups)
        if "rows" in lefts:
            unit = identity(len(stacked.columns.ids))
            whole = Product(columns, outputs, spaces[0], unit, spaces[1], True, first["rows"])
            dual = LocalColumns(Stacked(transpose(stacked.part)), columns.pace)
            _share_zeros(columns, dual, whole)
            if (failure := dual.unreachable) is None:
                penalty, variance = (
                    self._positive(weight.diagonal())
                    for weight in (stacked.penalty, stacked.variance)
                )
                metric = penalty[whole.line] * variance[whole.across]
                self.rows = RowAchievability(whole, dual, metric)
        self.subproblems = Subproblems(columns, backend, outputs)
        self.failure = self.subproblems.failure or failure
        self.scale = 2 * self._positive(columns.variance)  # of each column's H2 cost
        if isinstance(self.cost_term, Squares):
            self.scale *= 1e-9
        self._splitting: Splitting | None = None
        self._free: Response | None = None

    def _positive(self, weights: Floats) -> Floats:
        least = self.network.min(weights[weights > 0].min(initial=np.inf))
        return np.where(weights > 0, weights, 1e-10 * least if least < np.inf else 1.0)

    def solve(self, scaling: Floats, bound: float) -> Response | Failure:
        if self.failure is not None:
            return self.failure
        if self._free is None and self.cost_term is None and self.rows is None:
            self._free = self.measure(self.subproblems.nominal.taps)
        if self._free is not None and self.pattern.norm(self._free.magnitude, scaling) <= bound:
            return self._free
        if math.isinf(bound):
            # Far outside any iterate, so that the term only holds its place.
            loose = self.pattern.norm(self.bound.product.magnitude(self._nominal()), scaling)
            self.bound.weight = self.pattern.weights(scaling) / (1e8 * loose or 1.0)
        else:
            self.bound.weight = self.pattern.weights(scaling) / bound
        result = self._iterate()
        if isinstance(result, Failure):
            self._splitting = None
        elif math.isinf(bound):
            self._free = result
        return result

    def measure(self, taps: Floats) -> Response:
        y = self.outputs.matrix(len(taps)) @ taps
        magnitude = self.bound.product.magnitude(y)
        return Response(
            Taps(self.columns.start, taps), self._cost(y, self.columns.costs(taps)), magnitude
        )

    def _nominal(self) -> Floats:
        taps = self.subproblems.nominal.taps
        return self.outputs.matrix(len(taps)) @ taps

    def _cost(self, y: Floats, column_costs: Floats) -> float:
        term = self.cost_term
        if term is None:
            return self.network.sum(column_costs @ self.columns.variance)
        if isinstance(term, Level):
            return self.network.max(term.sums(term.product.magnitude(y)).max(initial=0.0))
        return self.network.sum(float((term.product.entries(y) ** 2).sum()))

    def _start(self) -> Splitting:
        terms = [term for term in (self.bound, self.cost_term, self.rows) if term is not None]
        splitting = Splitting(
            self.columns, self.outputs, self.backend.projector(self.outputs), terms
        )
        splitting.y[:], splitting.costs[:] = self._nominal(), self.subproblems.nominal.cost
        splitting.state[:] = splitting.copies(splitting.y)
        h2, count = self.network.reduce(
            [splitting.costs @ self.columns.variance, self.columns.count], "sum"
        )
        for term in terms:
            if isinstance(term, Balls):
                term.price[:], term.radius, term.column_cost = 0, 1.0, (h2 or 1.0) / count
            if isinstance(term, Level):
                term.radius = self._cost(splitting.y, splitting.costs) or 1.0
                term.rate = _LEVEL_RATE * (h2 or 1.0) / term.radius
                term.price[:] = term.rate / self.network.sum(len(term.price))
        self._anderson = Anderson(self.network, splitting.state.size)
        return splitting

    def _adapt(self, splitting: Splitting, done: int) -> None:
        """Move each γ towards what suits the iterate."""
        penalties = []
        for term, root in zip(splitting.terms, splitting.roots, strict=True):
            wanted = term.wanted_penalty(term.product.entries(splitting.y), done)
            now = root[: len(wanted)] ** 2
            penalties.append(wanted if done == 0 else np.clip(wanted, now / 10, now * 100))
        splitting.set_penalties(penalties, self.scale)
        self._anderson.reset()

    def _iterate(self) -> Response | Failure:
        splitting = self._splitting = self._splitting or self._start()
        self._adapt(splitting, 0)
        state, step = splitting.state.reshape(-1), splitting.step.reshape(-1)
        adapt_at, refute_at = FIRST, 40
        for done in itertools.count(1):
            checking = done % _CHECK_EVERY == 0
            splitting.update_columns(costs=checking)
            splitting.update_rows()
            if checking:
                self.columns.pace.observer.pulse("Φ step (ADMM)", done, None)
                self.rounds = done
                objective, converged = self._examine(splitting)
                if converged:
                    taps = np.empty((len(self.columns.signal), self.columns.tap_count))
                    splitting.update_columns(taps=taps)
                    response, bound = self.measure(taps), self.bound
                    price = bound.price[bound.group] * bound.weight * response.magnitude
                    return replace(response, price=price)
                if done >= self.settings.max_rounds or not math.isfinite(objective):
                    return self._failure(splitting, proved=False)
                if done >= refute_at:
                    if self._refuted(splitting, done):
                        return self._failure(splitting, proved=True)
                    refute_at = 2 * done
                if done >= adapt_at:
                    self._aim(objective)
                    self._adapt(splitting, done)
                    adapt_at = GROW * done + FIRST
                    continue
            step *= RELAX
            self._anderson.advance(state, step)
        raise AssertionError

    def _examine(self, splitting: Splitting) -> tuple[float, bool]:
        """The objective at y, and whether y is feasible and its cost settled."""
        y, step = splitting.y, splitting.step
        copies = splitting.copies(y)
        local = [
            splitting.costs @ self.scale / 2,
            np.vdot(copies - splitting.state, step),
            np.vdot(splitting.pull(step), y),
            np.vdot(step, step),
            np.vdot(copies, copies),
        ]
        objective, first_order, second, square, size = self.network.reduce(local, "sum")
        tolerance, excess = self.settings.tolerance, 0.0
        if (term := self.cost_term) is not None:
            cost = self._cost(y, splitting.costs)
            if isinstance(term, Level):
                tolerance, excess = 100 * tolerance, term.rate * abs(cost - term.radius)
            objective += cost * (term.rate if isinstance(term, Level) else 1)
        worst = self.bound.sums(self.bound.product.magnitude(y)).max(initial=0.0)
        residual = 0.0 if self.rows is None else self.rows.gain * splitting.distance(-1)
        worst, residual = self.network.reduce([worst, residual], "max")
        error = abs(first_order) + math.sqrt(square * size) + excess
        if DEBUG:
            print(
                self.rounds,
                f"obj {objective:.7g} fo {first_order / objective:.1e} dual {math.sqrt(square * size) / objective:.1e} ex {excess / objective:.1e} worst {worst - 1:.1e} res {residual:.1e} price {self.bound.price.sum() / objective:.2g}",
            )
        feasible = worst <= 1 + SLACK and residual <= _RESIDUAL
        return objective, feasible and error <= 10 * tolerance * objective

    def _aim(self, objective: float) -> None:
        """Aim as far inside the bound as the cost's tolerance allows at the present prices."""
        tolerance = self.settings.tolerance * (10 if isinstance(self.cost_term, Level) else 1)
        affordable = (
            5 * tolerance * objective / (self.network.sum(self.bound.price.sum()) or 1e-300)
        )
        self.bound.radius = 1 - min(affordable, 10 * tolerance)

    def _refuted(self, splitting: Splitting, rounds: int) -> bool:
        own = isinstance(splitting.projector, KernelProjector)
        every = np.arange(self.columns.count)
        projector = (
            splitting.projector if own else KernelProjector(self.columns, self.outputs, every)
        )
        proved = refutes(
            splitting, projector, self._nominal(), self.subproblems.nominal.cost, rounds
        )
        if own and not proved:
            projector.factorise(self.scale, splitting.weight)
        return proved

    def _failure(self, splitting: Splitting, proved: bool) -> Failure:
        """Name the node where the two sides disagree most."""
        strain = np.zeros(self.columns.count)
        column, multiplier = self.outputs.column, splitting.multiplier()
        for term, share in zip(splitting.terms, splitting.shares, strict=True):
            squares = np.nan_to_num((multiplier[share] ** 2).sum(axis=1))
            strain += np.bincount(column[term.product.copies.row], squares, len(strain))
        top = self.network.max(strain.max(initial=0.0))
        cause = "bound" if self.network.any(self.bound.price.any()) else "locality"
        mine = [self.columns.label(k) for k in np.flatnonzero(strain >= top * (1 - 1e-6))[:1]]
        failure = first_failure(self.network, Failure(proved, mine[0], cause) if mine else None)
        assert failure is not None
        return failure
