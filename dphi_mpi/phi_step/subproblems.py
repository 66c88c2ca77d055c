"""Column subproblems solved and checked: by the back end, then by a proof, then by the fallback."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dphi_mpi.kernels.bounded import Answers, magnitudes
from dphi_mpi.phi_step.backends.base import REFUTED, Backend, Request
from dphi_mpi.phi_step.backends.kernel import KernelBackend
from dphi_mpi.phi_step.certificate import prove
from dphi_mpi.phi_step.columns import LocalColumns, Outputs
from dphi_mpi.phi_step.response import Failure, first_failure
from dphi_mpi.problem.arrays import Bools, Floats, Ints, ranges, totals

SLACK = 8e-8  # how far past its bound an answer may be, where the bound leaves no interior
_PROBES = 64  # unsolved columns that are examined before the others: one proof is enough


class Subproblems:
    """Holds each column's unconstrained answer, which `failure` says if there is none."""

    def __init__(self, columns: LocalColumns, backend: Backend, outputs: Outputs) -> None:
        self.columns, self.backend, self.outputs = columns, backend, outputs
        self._kernel = backend if isinstance(backend, KernelBackend) else KernelBackend(columns)
        self._tolerance = columns.stacked.settings.solver.tolerance
        every = np.arange(columns.count)
        request = Request.free(outputs, every)
        self.nominal = request.blank(columns)
        self.nominal_magnitude = np.zeros(len(outputs.row))
        self.failure = columns.unreachable
        if self.failure is None:
            backend.solve(request, self.nominal, every)
            self.measure(every, self.nominal.place, self.nominal.taps, self.nominal_magnitude)
            unsolved = ~np.isfinite(self.nominal.gap + self.nominal.cost)
            self.failure = self._failure(request, unsolved, self.nominal.steps == REFUTED, False)

    def measure(self, listed: Ints, place: Ints, taps: Floats, out: Floats) -> None:
        outputs = self.outputs
        magnitudes(self.columns.data, outputs.operator, outputs.start, listed, place, taps, out)

    def solve(
        self, request: Request, answers: Answers, magnitude: Floats, which: Ints | None = None
    ) -> Failure | None:
        """Fill in `answers` and the listed columns' `magnitude`, or say why not. Collective."""
        which = np.arange(len(request.listed)) if which is None else which
        network, limits = self.columns.network, request.limits
        answers.gap[which] = np.inf
        inside = replace(request, limits=limits._replace(bound=limits.bound * (1 - 1e-8)))
        self.backend.solve(inside, answers, which)
        unsolved = self._unsolved(request, answers, magnitude, which)
        if not network.any(unsolved.any()):
            return None
        for suspects in np.split(np.flatnonzero(unsolved), [_PROBES]):
            refuted = answers.steps == REFUTED
            refuted[suspects] |= self._infeasible(request, suspects)
            if network.any(refuted.any()):
                return self._failure(request, unsolved, refuted, True)
        if self.backend is self._kernel:
            self._fall_back(request, answers, np.flatnonzero(unsolved))
            unsolved = self._unsolved(request, answers, magnitude, np.flatnonzero(unsolved))
        return self._failure(request, unsolved, refuted, True)

    def least(self, request: Request) -> tuple[Answers, Floats]:
        """For a request whose groups are all elastic: answers, and each level's proved floor."""
        answers = request.blank(self.columns, multipliers=True)
        self._kernel.solve(request, answers, np.arange(len(request.listed)))
        answers.multiplier[~np.isfinite(answers.multiplier)] = 0
        floor = prove(
            self.columns, request, answers.multiplier, self.nominal.taps, self.nominal.cost
        )
        return answers, floor

    def _unsolved(
        self, request: Request, answers: Answers, magnitude: Floats, which: Ints
    ) -> Bools:
        """Check the answers against their limits, from their taps."""
        limits = request.limits
        self.measure(request.listed[which], answers.place[which], answers.taps, magnitude)
        sums = totals(request.group, limits.weight * magnitude[limits.row], len(limits.bound))
        broken = ~(sums <= limits.bound * (1 + SLACK)) & (limits.elastic == 0)
        unsolved = np.zeros(len(request.listed), bool)
        unsolved[which] = ~(answers.gap[which] <= 10 * self._tolerance)
        unsolved[request.group_position[broken]] = True
        return unsolved

    def _infeasible(self, request: Request, suspects: Ints) -> Bools:
        """Which of these columns provably cannot meet their firm limits, all at bound 1."""
        limits = request.limits
        groups = ranges(limits.group_start[suspects], limits.group_start[suspects + 1])
        groups = groups[limits.elastic[groups] == 0]
        rows = ranges(limits.row_start[groups], limits.row_start[groups + 1])
        heads = np.isin(rows, limits.row_start[groups])
        relaxed = Request.of(
            request.outputs, limits.row[rows], limits.weight[rows], heads, 0.0, 1.0
        )
        _, floor = self.least(relaxed)
        return np.isin(request.listed[suspects], relaxed.listed[floor > 1])

    def _fall_back(self, request: Request, answers: Answers, which: Ints) -> None:
        from dphi_mpi.phi_step.backends import fallback
        from dphi_mpi.phi_step.backends.program import Program

        bound = request.limits.bound * (1 + SLACK / 2)
        wider = replace(request, limits=request.limits._replace(bound=bound))
        for chunk in self.columns.pace.chunks("Φ step", len(which)):
            for position in which[chunk]:
                size = self.nominal.cost[request.listed[position]] or 1.0
                program = Program(self.columns, wider, position, size)
                fallback.solve(program, self._tolerance, answers)

    def _failure(
        self, request: Request, unsolved: Bools, refuted: Bools, bounded: bool
    ) -> Failure | None:
        mine = None
        for column in request.listed[refuted if refuted.any() else unsolved][:1]:
            label = self.columns.label(column)
            mine = Failure(bool(refuted.any()), label, "bound" if bounded else "locality")
        return first_failure(self.columns.network, mine)
