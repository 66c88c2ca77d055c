"""The Φ step where each entry of G comes from one column of Φ, and the bound sums several."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from dphi_mpi.phi_step.backends.base import Backend
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import positive
from dphi_mpi.phi_step.interior_point.newton import Newton, Solution, Sums
from dphi_mpi.phi_step.product import Product
from dphi_mpi.phi_step.response import PhiStep, Response, Taps
from dphi_mpi.phi_step.subproblems import Subproblems
from dphi_mpi.problem.arrays import Bools, Floats, ranges, sparse, totals
from dphi_mpi.problem.refusal import Cause, Refusal
from dphi_mpi.problem.tolerances import BOUND_SLACK, COUPLED_BOUNDED_FACTOR

_NEAR = 0.8  # a sum is imposed if it comes to this share of the bound


class CoupledInteriorPoint:
    """The `PhiStep` for an H2 cost and columns that only the bound ties together.

    It imposes the sums that the cheapest columns break or nearly break, and adds more until none is
    broken. Columns with no output in those sums stay as they are. A step that it cannot solve is
    handed to ADMM, which also finds the proof if the bound cannot be met.
    """

    def __init__(self, columns: LocalColumns, backend: Backend, criterion: str) -> None:
        self.columns, self.comm = columns, columns.comm
        self._backend, self._criterion = backend, criterion
        self._outputs = outputs = columns.outputs(columns.stacked.reads)
        self._g = g = Product.of_g(columns, outputs, criterion)
        self.layout, self._halo = g.layout(criterion), g.group_halo(criterion != "nu")
        self._sum = np.repeat(np.arange(self._halo.owned), np.diff(g.groups(criterion != "nu")))
        self._subproblems = Subproblems(columns, backend, outputs)
        self._scale = 2 * positive(self.comm, columns.variance)  # of each column's H2 cost
        self._tight = np.zeros(self._halo.owned, bool)  # the sums near the bound in the last step

    def solve(self, scaling: Floats, bound: float, trial: bool = False) -> Response | Refusal:
        """The cheapest response whose scaled norm is at most `bound`. Collective.

        A `trial` whose prices diverge is given up, without a proof.
        """
        if self._subproblems.refusal is not None:
            return self._subproblems.refusal
        weight = self.layout.weights(scaling) / bound
        response, imposed = self._free, np.zeros(self._halo.owned, bool)
        nominal = used = totals(self._sum, weight * response.magnitude, len(imposed))
        solution = None
        while True:
            broken = ~(used <= 1 + BOUND_SLACK)
            some, missed = self.comm.reduce([broken.any(), broken[imposed].any()], "max")
            if missed:  # on an ill-conditioned patch, the taps can differ from the solver's outputs
                return self._admm.solve(scaling, bound, trial)
            if not some:
                break
            imposed = imposed | (used > _NEAR) | self._tight
            sums = self._sums(weight, imposed, nominal)
            solution, diverged = self._solve(sums)
            if solution is None and trial and diverged:
                return Refusal(Cause.BOUND, proved=False, nodes=())
            if solution is None:
                return self._admm.solve(scaling, bound, trial)
            response = self._response(solution)
            used = totals(self._sum, weight * response.magnitude, len(imposed))
        if solution is None:
            return response
        self._tight = used > _NEAR
        price = solution.price[self._sum] * weight * response.magnitude
        return replace(response, price=price, least_cost=self._least_cost(sums, solution, response))

    def measure(self, taps: Floats) -> Response:
        """The cost and magnitude of given taps. Collective."""
        columns, magnitude = self.columns, np.empty(len(self._outputs.row))
        every, places = np.arange(columns.count), columns.start[:-1].copy()
        self._subproblems.measure(every, places, taps, magnitude)
        return self._measured(Taps(columns.start, taps), columns.costs(taps), magnitude)

    @cached_property
    def _free(self) -> Response:
        """The cheapest response with no bound. Collective."""
        subproblems = self._subproblems
        taps = Taps(self.columns.start, subproblems.nominal.taps)
        free = self._measured(taps, subproblems.nominal.cost, subproblems.nominal_magnitude)
        return subproblems.with_least_cost(free, subproblems.nominal_bound)

    @cached_property
    def _admm(self) -> PhiStep:
        """Collective."""
        from dphi_mpi.phi_step.admm.coupled import RowColumnAdmm

        return RowColumnAdmm(self.columns, self._backend, self._criterion)

    def _sums(self, weight: Floats, imposed: Bools, nominal: Floats) -> Sums:
        """The `imposed` sums, with this `weight` on each owned entry of M. Collective."""
        entries, (row, slot, value, _) = self._g.halo, self._g.copies
        on_entries = np.zeros(entries.size)
        on_entries[: entries.owned] = weight * imposed[self._sum]
        on_copies = entries.spread(on_entries)[slot] * value
        kept = np.flatnonzero(on_copies)
        outputs = self._outputs.select(row[kept], on_copies[kept])
        return Sums(self._halo, imposed, nominal, outputs, self._halo.index[kept])

    def _solve(self, sums: Sums) -> tuple[Solution | None, bool]:
        """The solution, or else whether the prices diverged. The method's memory is freed."""
        subproblems = self._subproblems
        accuracy = COUPLED_BOUNDED_FACTOR * self.columns.stacked.settings.solver.tolerance
        newton = Newton(self.columns, sums, self._scale, subproblems.nominal.cost)
        return newton.solve(accuracy, subproblems.bounds_cost), newton.diverged

    def _response(self, solution: Solution) -> Response:
        """The nominal response with the solution's columns, measured from the taps. Collective."""
        subproblems, (listed, found, _) = self._subproblems, solution
        magnitude = subproblems.nominal_magnitude.copy()
        subproblems.measure(listed, found.place[listed], found.taps, magnitude)
        taps = Taps(self.columns.start, subproblems.nominal.taps, listed, found.taps)
        return self._measured(taps, found.cost, magnitude)

    def _measured(self, taps: Taps, costs: Floats, magnitude: Floats) -> Response:
        """A response from the solver's cost of each column, and each output's magnitude."""
        columns, entries, (row, slot, value, _) = self.columns, self._g.halo, self._g.copies
        if not columns.exact_costs:
            costs = columns.costs(taps.whole())
        on_entries = entries.collect(totals(slot, abs(value) * magnitude[row], entries.size))
        return Response(taps, self.comm.sum(costs @ columns.variance), on_entries[: entries.owned])

    def _least_cost(self, sums: Sums, solution: Solution, response: Response) -> float | None:
        """The dual function at the solution's multipliers, on the plant's own data. Collective."""
        columns, subproblems, (listed, found, _) = self.columns, self._subproblems, solution
        if not subproblems.bounds_cost:
            return None
        every = np.arange(len(sums.slot))
        outputs = sums.outputs.select(every, 1 / self._scale[sums.outputs.column])
        entries = ranges(columns.start[listed], columns.start[listed + 1])
        on_entries = sparse(outputs.matrix(len(columns.signal)).T)[entries]
        least = np.fmax(subproblems.nominal_bound, 0)
        least[listed] = columns.reduction.least(listed, on_entries @ found.multiplier)
        total = self.comm.sum(least @ self._scale / 2 - found.peak[: sums.halo.owned].sum())
        return columns.true_bound(total, response, self._scale / 2)
