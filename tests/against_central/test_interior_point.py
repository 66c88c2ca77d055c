"""The interior-point method for coupled columns, against the central optimum and ADMM."""

import numpy as np
import pytest

from benchmarks.central import CentralModel
from dphi_mpi.phi_step.admm.coupled import RowColumnAdmm
from dphi_mpi.phi_step.interior_point import newton, step
from dphi_mpi.plants.rings import ring
from dphi_mpi.problem.arrays import sparse
from tests.against_central import plants
from tests.against_central.runs import active_bound, changed, outcome_of, solved


def of_inputs(criterion):
    uncertainty = {"channels": "inputs", "input": 0}
    return plants.problem(plants.masses(), criterion, uncertainty=uncertainty)


def with_given(*names, **more):
    given = plants.coupled_matrices(plants.chain())
    return plants.problem(plants.chain(), "l1", {name: given[name] for name in names} | more)


PROBLEMS = {
    **{
        name: plants.problem(getattr(plants, name)(), "l1")
        for name in ("chain", "one_way", "islands", "star", "masses", "shared_inputs")
    },
    "full control": plants.problem(plants.masses(), "linf", feedback="full-control"),
    "speed": plants.problem(plants.chain(), "l1", locality={"hops": 4, "speed": 2, "delay": 0.5}),
    "free states": plants.problem(plants.chain(), "l1", performance={"state": 0}),
    "coupled weights": with_given("Qx", "Qu", "Hx", "Hu"),
    "unequal variances": with_given(Qw=sparse(np.diag([1e3, 1, 0, 1, 1e-3, 1]))),
    "two channels on a column": with_given(Ew=sparse(np.diag([1, -2, 1, 3, 1, 1]).take(
        [0, 0, 2, 3, 3, 5], axis=1
    ))),
    **{f"inputs {criterion}": of_inputs(criterion) for criterion in ("nu", "l1", "linf")},
}  # fmt: skip


@pytest.fixture
def calls(monkeypatch):
    """The names of the solvers, as each is called under a bound."""
    made = []

    def noting(kind):
        real = kind.solve
        monkeypatch.setattr(
            kind, "solve", lambda *given: made.append(kind.__name__) or real(*given)
        )

    noting(newton.Newton)
    noting(RowColumnAdmm)
    return made


def assert_least(problem, bound):
    outcome = outcome_of(problem, "fixed-scaling", beta_max=bound)
    least = CentralModel(problem).phi_step(None, bound).cost
    assert outcome.design.beta <= bound * (1 + 1e-7)
    assert outcome.design.cost == pytest.approx(least, rel=1e-4)
    assert outcome.cost_lower_bound <= least * (1 + 1e-7)
    return outcome


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_finds_the_least_cost_without_admm(name, calls):
    outcome = assert_least(PROBLEMS[name], active_bound(CentralModel(PROBLEMS[name]))[0])
    assert set(calls) == {"Newton"}
    assert outcome.message.startswith("This is the cheapest")


@pytest.mark.parametrize("seed", range(5))
def test_it_does_so_on_random_chains_close_to_the_least_beta(seed, calls):
    problem = plants.problem(plants.chain(5 + seed, 100 + seed), "l1")
    assert_least(problem, 1.002 * CentralModel(problem).least_beta()[0])
    assert set(calls) == {"Newton"}


def test_a_sum_that_was_left_out_is_imposed_once_it_breaks(monkeypatch, calls):
    monkeypatch.setattr(step, "_NEAR", 1.0)
    problem = plants.problem(ring(10, 420, 3.0), "l1", horizon=12, performance={"input": 50})
    assert_least(problem, 1.002 * CentralModel(problem).least_beta()[0])
    assert len(calls) > 1 and set(calls) == {"Newton"}


def test_admm_takes_over_a_step_that_does_not_converge(monkeypatch, calls):
    monkeypatch.setattr(newton, "_MOST_STEPS", 2)
    assert_least(PROBLEMS["chain"], active_bound(CentralModel(PROBLEMS["chain"]))[0])
    assert calls == ["Newton", "RowColumnAdmm"]


def test_admm_takes_over_if_the_taps_miss_the_bound_that_the_solver_met(monkeypatch, calls):
    real = step.CoupledInteriorPoint._sums
    monkeypatch.setattr(
        step.CoupledInteriorPoint,
        "_sums",
        lambda own, weight, *rest: real(own, 0.99 * weight, *rest),
    )
    assert_least(PROBLEMS["chain"], active_bound(CentralModel(PROBLEMS["chain"]))[0])
    assert calls == ["Newton", "RowColumnAdmm"]


@pytest.mark.parametrize("name", ["chain", "masses", "full control", "inputs nu"])
def test_admm_alone_can_be_chosen(name, calls):
    problem = changed(PROBLEMS[name], "solver", coupled="admm")
    assert_least(problem, active_bound(CentralModel(problem))[0])
    assert calls == ["RowColumnAdmm"]


def test_a_run_of_steps_takes_it_only_if_asked_on_a_small_plant(calls):
    by_admm = solved(PROBLEMS["chain"], "minimize")
    assert "Newton" not in calls
    asked = solved(changed(PROBLEMS["chain"], "solver", coupled="interior-point"), "minimize")
    assert calls.count("Newton") > 2
    assert asked.beta == pytest.approx(by_admm.beta, abs=0.1)  # two of `beta_step`


def test_its_prices_lead_a_descent_as_those_of_admm_do():
    problem = plants.problem(plants.masses(), "l1", uncertainty={"blocks": "node"})
    nominal, best = (solved(problem, method).beta for method in ("nominal", "best-margin"))
    costs = [
        solved(
            changed(problem, "solver", coupled=name), "best-cost", beta_max=(nominal + best) / 2
        ).cost
        for name in ("admm", "interior-point")
    ]
    assert costs[1] == pytest.approx(costs[0], rel=2e-3)
