"""The Φ step where columns are coupled: by row sums, by output feedback, or through E."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from dphi_mpi.phi_step.admm.both_sides import BothSides
from dphi_mpi.phi_step.admm.duality import farkas_proof, least_cost
from dphi_mpi.phi_step.admm.iteration import Iteration
from dphi_mpi.phi_step.admm.refutation import Refuter
from dphi_mpi.phi_step.admm.splitting import Splitting
from dphi_mpi.phi_step.admm.terms import Balls, Level, RowAchievability, Squares, Term
from dphi_mpi.phi_step.backends.base import Backend
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import positive
from dphi_mpi.phi_step.product import Product
from dphi_mpi.phi_step.response import Response, Taps, first_refusal
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.phi_step.subproblems import Subproblems
from dphi_mpi.problem.arrays import Floats, identity, is_diagonal, sparse, totals
from dphi_mpi.problem.refusal import Cause, Refusal
from dphi_mpi.problem.tolerances import (
    ADMM_MAX_COST_FACTOR,
    ADMM_UNBOUNDED_FACTOR,
    COUPLED_BOUNDED_FACTOR,
)
from dphi_mpi.problem.transpose import transpose

# Where a `Squares` term carries the H2 cost, the columns keep this share, only to stay definite.
_REGULARISATION = 1e-9
_LEVEL_RATE = 1e4  # a cost that is a maximum outweighs the H2 cost, its tie-break, by this much


class RowColumnAdmm:
    """The `PhiStep` for coupled columns.

    It is set up once, and each solve starts from the last one's iterate, multipliers and penalties.
    The row side has up to three terms: the `bound` on G; a `cost_term`, if the cost is not a sum
    over columns; and under output feedback, achievability along the `rows`.
    """

    def __init__(self, columns: LocalColumns, backend: Backend, criterion: str) -> None:
        stacked = columns.stacked
        self.columns, self.comm, self.backend = columns, columns.comm, backend
        self.settings, self.norm = stacked.settings.solver, stacked.settings.performance.norm
        correlated = self.comm.any(not is_diagonal(stacked.variance))
        lefts = {"bound": stacked.reads}
        if self.norm != "h2" or correlated:
            lefts["cost"] = stacked.penalty_root
        if stacked.output_feedback:
            lefts["rows"] = identity(len(stacked.rows.ids))
        first = dict(
            zip(lefts, np.cumsum([0] + [m.shape[0] for m in lefts.values()]), strict=False)
        )
        self.outputs = outputs = columns.outputs(sparse(sp.vstack(list(lefts.values()))))
        g = Product.of_g(columns, outputs, criterion)
        self.layout, self.bound = g.layout(criterion), Balls(g, g.groups(criterion != "nu"))
        self.cost_term: Level | Squares | None = None
        self.rows: RowAchievability | None = None
        self._sides: BothSides | None = None
        spaces, refusal = (stacked.rows, stacked.columns), None
        if "cost" in lefts:
            root, by_row = stacked.variance_root, self.norm == "l1"
            weighted = Product(columns, outputs, spaces[0], root, spaces[1], by_row, first["cost"])
            groups = weighted.groups(self.norm != "max")
            self.cost_term = Squares(weighted) if self.norm == "h2" else Level(weighted, groups)
        if "rows" in lefts:
            unit = identity(len(stacked.columns.ids))
            whole = Product(columns, outputs, spaces[0], unit, spaces[1], True, first["rows"])
            dual = LocalColumns(Stacked(transpose(stacked.part)), columns.chunker)
            self._sides = BothSides(columns, dual, whole)
            if (refusal := self._sides.refusal()) is None:
                penalty, variance = (
                    positive(self.comm, weight.diagonal())
                    for weight in (stacked.penalty, stacked.variance)
                )
                metric = penalty[whole.major] * variance[whole.minor]
                self.rows = RowAchievability(whole, dual, metric)
        self.subproblems = Subproblems(columns, backend, outputs)
        self.refusal = refusal or self.subproblems.refusal
        self.scale = 2 * positive(self.comm, columns.variance)  # of each column's H2 cost
        if isinstance(self.cost_term, Squares):
            self.scale *= _REGULARISATION
        self._iteration: Iteration | None = None
        # The most rounds that a step has needed. A resumed run does not know it, so it starts high.
        self._usual = 500
        self._free: Response | None = None

    def solve(self, scaling: Floats, bound: float, trial: bool = False) -> Response | Refusal:
        """The cheapest response whose scaled norm is at most `bound`. Collective.

        A `trial` is given up after three times the most rounds that an ordinary step has needed.
        """
        if self.refusal is not None:
            return self.refusal
        if self._free is None and self.cost_term is None and self.rows is None:
            self._free = self.measure(self.subproblems.nominal.taps)
            self._free = self.subproblems.with_least_cost(
                self._free, self.subproblems.nominal_bound
            )
        nominal = self.layout.norm(self._free_magnitude(), scaling)
        if self._free is not None and nominal <= bound:
            return self._free
        self.bound.imposed = not math.isinf(bound)
        stated = bound if self.bound.imposed else self._never_active(nominal)
        self.bound.set_bound(self.layout.weights(scaling), stated, nominal)
        if isinstance(self.cost_term, Level):
            factor: float = ADMM_MAX_COST_FACTOR
        else:
            factor = ADMM_UNBOUNDED_FACTOR if math.isinf(bound) else COUPLED_BOUNDED_FACTOR
        accuracy = self.settings.tolerance * factor
        iteration = self._iteration = self._iteration or self._start()
        taps = np.empty((len(self.columns.signal), self.columns.tap_count))
        limit = min(self.settings.max_rounds, 3 * self._usual if trial else math.inf)
        if (verdict := iteration.run(taps, accuracy, int(limit))) != "solved":
            self._iteration = None
            refusal = self._refusal(iteration.splitting, proved=verdict == "refuted")
            if refusal.proved and (self.subproblems.certify or math.isinf(bound)):
                proof = farkas_proof(iteration.splitting, self._sides, iteration.refuter.multiplier)
                refusal = replace(refusal, proof=proof)
            return refusal
        if not trial:
            self._usual = max(self._usual, iteration.rounds)
        response, balls = self.measure(taps), self.bound
        if self.subproblems.bounds_cost and self.cost_term is None:
            least = iteration.least or least_cost(iteration.splitting, self._sides, self.scale)
            least = self.columns.true_bound(least, response, self.scale / 2)
            response = replace(response, least_cost=least)
        if math.isinf(bound):
            self._free = response
        return replace(response, price=balls.price[balls.group] * balls.weight * response.magnitude)

    def measure(self, taps: Floats) -> Response:
        """The cost and magnitude of given taps. Collective."""
        columns, y = self.columns, self.outputs.matrix(len(taps)) @ taps
        if self.cost_term is None:
            cost = self.comm.sum(columns.costs(taps) @ columns.variance)
        else:
            cost = self.cost_term.cost(y)
        return Response(Taps(columns.start, taps), cost, self.bound.product.magnitude(y))

    def _free_magnitude(self) -> Floats:
        """M with no bound; until that is known, M of the columns without limits. Collective."""
        return self._free.magnitude if self._free else self._columns_magnitude

    @cached_property
    def _columns_magnitude(self) -> Floats:
        return self.bound.product.magnitude(self._nominal())

    def _never_active(self, nominal: float) -> float:
        """A bound that no iterate comes near, so that its term can stay. Collective."""
        if self.rows is not None:
            # Columns alone do not respond to the noise, so their G may be far too small.
            factors = self.columns.stacked.reads, self.columns.stacked.enters
            peaks = self.comm.reduce([abs(m.data).max(initial=0) for m in factors], "max")
            nominal = max(nominal, float(peaks.prod()), 1.0)
        return 1e8 * nominal or 1.0

    def _nominal(self) -> Floats:
        """The outputs of the columns without limits."""
        taps = self.subproblems.nominal.taps
        return self.outputs.matrix(len(taps)) @ taps

    def _start(self) -> Iteration:
        """A new iteration from the nominal columns, with its multipliers reset."""
        columns, level = self.columns, self.cost_term
        terms: list[Term] = [term for term in (self.bound, level, self.rows) if term is not None]
        splitting = Splitting(columns, self.outputs, self.backend.projector(self.outputs), terms)
        splitting.start_at(self._nominal())
        local = [self.subproblems.nominal.cost @ self.scale / 2, columns.count]
        h2, count = self.comm.reduce(local, "sum")
        h2 = (h2 or 1.0) / (_REGULARISATION if isinstance(level, Squares) else 1)
        self.bound.price[:], self.bound.radius, self.bound.column_cost = 0, 1.0, h2 / count
        if isinstance(level, Level):
            level.start_at(level.cost(splitting.y) or 1.0)
            level.column_cost, level.rate = h2 / count, _LEVEL_RATE * h2 / level.radius
            level.price[:] = level.rate / (self.comm.sum(len(level.price)) or 1)
        bounded = level is None and not self.backend.extended
        dual_bound = partial(least_cost, sides=self._sides, scale=self.scale) if bounded else None
        return Iteration(splitting, self.bound, Refuter(self.subproblems), self.scale, dual_bound)

    def _refusal(self, splitting: Splitting, proved: bool) -> Refusal:
        """Name the node where the two sides disagree most."""
        disagreement = np.zeros(self.columns.count)
        column, multiplier = self.outputs.column, splitting.multiplier()
        for term, share in zip(splitting.terms, splitting.shares, strict=True):
            squares = np.nan_to_num((multiplier[share] ** 2).sum(axis=1))
            disagreement += totals(column[term.product.copies.row], squares, len(disagreement))
        top = self.comm.max(disagreement.max(initial=0.0))
        priced = self.comm.any(self.bound.imposed and self.bound.price.any())
        cause = Cause.BOUND if priced else Cause.LOCALITY
        mine = [self.columns.label(k) for k in np.flatnonzero(disagreement >= top * (1 - 1e-6))[:1]]
        refusal = first_refusal(self.comm, Refusal(cause, proved, (mine[0],)) if mine else None)
        assert refusal is not None
        return refusal
