"""The kernel against PIQP, which takes over the columns that the kernel leaves unsolved."""

import numpy as np
import pytest

from dphi_mpi.phi_step.backends.base import ColumnBatch
from dphi_mpi.phi_step.backends.kernel import KernelBackend
from dphi_mpi.phi_step.backends.with_piqp import PiqpSolver
from tests.against_central import plants
from tests.against_central.runs import outcome_of, solved
from tests.kernels.dense_columns import columns_of

CASES = {
    "chain": lambda: plants.problem(plants.chain(9), horizon=5),
    "masses": lambda: plants.problem(plants.masses(4), horizon=6),
    "hub": lambda: plants.problem(plants.star(16), horizon=3),
}
each_limit = pytest.mark.parametrize("limits", ["each row", "their sum", "one row"])


def sums(columns, batch, solutions):
    """Each group's weighted magnitude. Every column must be listed."""
    rows = abs(batch.outputs.matrix(len(columns.signal)) @ solutions.taps).sum(axis=1)
    return np.bincount(batch.group, batch.limits.weight * rows[batch.limits.row])


def by_kernel(columns, batch):
    solutions = batch.blank(columns)
    KernelBackend(columns).solve(batch, solutions, np.arange(len(batch.listed)))
    return solutions


def by_piqp(columns, batch, sizes):
    solutions = batch.blank(columns)
    solver = PiqpSolver(columns, sizes)
    solver.tolerance = 1e-9
    solver.solve(batch, solutions, np.arange(len(batch.listed)))
    assert np.isfinite(solutions.gap).all()
    return solutions


class Limited:
    """A case's columns, with random weights on some rows of G."""

    def __init__(self, case, limits):
        self.columns = columns = columns_of(CASES[case]())
        self.outputs = outputs = columns.outputs(columns.stacked.reads)
        self.rows = outputs.start[:-1] if limits == "one row" else np.arange(len(outputs.row))
        self.weight = np.random.default_rng(0).uniform(0.5, 2, len(self.rows))
        self.group_starts = np.full(len(self.rows), limits == "each row")
        self.free = by_kernel(columns, ColumnBatch.free(outputs, np.arange(columns.count)))
        self.elastic = ColumnBatch.of(outputs, self.rows, self.weight, self.group_starts, 0.0, 1.0)

    def firm(self, bound):
        weight = self.weight / bound[self.outputs.column[self.rows]]
        return ColumnBatch.of(self.outputs, self.rows, weight, self.group_starts)

    def levels(self, solutions):
        """Each column's largest group sum."""
        starts = self.elastic.limits.group_start[:-1]
        return np.maximum.reduceat(sums(self.columns, self.elastic, solutions), starts)


@each_limit
@pytest.mark.parametrize("case", CASES)
def test_the_kernel_and_piqp_agree_on_the_least_cost(case, limits):
    limited = Limited(case, limits)
    columns, free = limited.columns, limited.free
    least = limited.levels(by_kernel(columns, limited.elastic))
    assert np.isfinite(least).all()
    firm = limited.firm((least + limited.levels(free)) / 2 + 1e-3)
    ours, theirs = by_kernel(columns, firm), by_piqp(columns, firm, free.cost)
    assert (theirs.cost > 1.0001 * free.cost).any(), "no bound is active"
    assert ours.gap.max() <= 1e-5
    assert sums(columns, firm, ours).max() <= 1 + 1e-7
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-5)
    assert (ours.cost * (1 - ours.gap) <= theirs.cost * (1 + 1e-8)).all(), "the gap is no bound"


@each_limit
@pytest.mark.parametrize("case", ["chain", "hub"])  # on the masses PIQP runs out of iterations
def test_the_kernel_and_piqp_agree_on_the_least_level(case, limits):
    limited = Limited(case, limits)
    ours = by_kernel(limited.columns, limited.elastic)
    theirs = by_piqp(limited.columns, limited.elastic, limited.free.cost)
    assert limited.levels(ours) == pytest.approx(limited.levels(theirs), rel=1e-5, abs=1e-6)


def test_the_kernel_and_piqp_agree_on_the_price_of_a_bound():
    limited = Limited("chain", "their sum")
    columns, free = limited.columns, limited.free
    least = limited.levels(by_kernel(columns, limited.elastic))
    firm = limited.firm((least + limited.levels(free)) / 2)
    ours, theirs = by_kernel(columns, firm), by_piqp(columns, firm, free.cost)
    assert (theirs.price > 0.01 * free.cost).all(), "a bound is not active"
    assert ours.price == pytest.approx(theirs.price, rel=1e-2)


def break_kernel(monkeypatch, flaw):
    """Spoil the first bounded column of each call. Returns the list of those spoiled."""
    genuine, spoiled = KernelBackend.solve, []

    def solve(self, batch, solutions, which):
        genuine(self, batch, solutions, which)
        if len(which) and len(batch.limits.bound) and not batch.limits.elastic.any():
            first = which[0]
            spoiled.append(batch.listed[first])
            ends = np.append(solutions.place, len(solutions.taps))
            solutions.taps[ends[first] : ends[first + 1]] *= np.nan if flaw == "NaN" else 2
            solutions.gap[first] = np.inf if flaw == "no convergence" else 0

    monkeypatch.setattr(KernelBackend, "solve", solve)
    return spoiled


def bounded_chain(criterion):
    problem = plants.problem(plants.chain(), criterion, horizon=5)
    return problem, solved(problem, "fixed-scaling", beta_max=1e6).beta * 0.97


@pytest.mark.parametrize("flaw", ["no convergence", "NaN", "past the bound"])
@pytest.mark.parametrize("criterion", ["nu", "linf"])
def test_piqp_takes_over_a_column_that_the_kernel_gets_wrong(monkeypatch, criterion, flaw):
    problem, bound = bounded_chain(criterion)
    expected = solved(problem, "fixed-scaling", beta_max=bound)
    spoiled = break_kernel(monkeypatch, flaw)
    design = solved(problem, "fixed-scaling", beta_max=bound)
    assert spoiled
    assert design.cost == pytest.approx(expected.cost, rel=1e-5)


def test_two_solvers_that_give_up_prove_nothing(monkeypatch):
    problem, bound = bounded_chain("nu")
    break_kernel(monkeypatch, "no convergence")
    monkeypatch.setattr(PiqpSolver, "solve_column", lambda *_: None)
    outcome = outcome_of(problem, "fixed-scaling", beta_max=bound)
    assert (outcome.status, outcome.design) == ("failed", None)
