"""The library back ends against the kernel and the central model, and the cvxpy extension."""

import signal
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import osqp
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from benchmarks.central import CentralModel
from dphi_mpi.phi_step.backends import with_osqp
from dphi_mpi.problem.status import InputError
from tests.against_central import plants
from tests.against_central.runs import active_bound, changed, outcome_of, solved
from tests.results.dense import Dense

LIBRARIES = ("osqp", "cvxpy")
CASES = {
    "entries": plants.problem(plants.masses(4), "nu"),
    "column sums": plants.problem(plants.sparse_actuation(), "linf", hops=3),
    "full control": plants.problem(plants.shared_inputs(4), "l1", feedback="full-control"),
    "a level": plants.problem(plants.star(4), "nu", horizon=5, performance={"norm": "max"}),
    "row sums": plants.problem(plants.chain(3), "l1", horizon=4),
    "output": plants.problem(plants.chain(2), "nu", feedback="output", horizon=4),
}


def on(backend, problem):
    return changed(problem, "solver", backend=backend)


@pytest.mark.parametrize("backend", LIBRARIES)
@pytest.mark.parametrize("case", CASES)
def test_a_library_agrees_with_the_kernel_and_the_central_model(backend, case):
    problem, model = CASES[case], CentralModel(CASES[case])
    bound, least = active_bound(model)
    design = solved(on(backend, problem), "fixed-scaling", beta_max=bound)
    assert design.beta <= bound * (1 + 1e-7)
    for reference in (
        model.phi_step(None, bound),
        solved(problem, "fixed-scaling", beta_max=bound),
    ):
        assert design.cost == pytest.approx(reference.cost, rel=1e-3 if case == "a level" else 1e-4)
    beyond = outcome_of(on(backend, problem), "fixed-scaling", beta_max=0.9 * least)
    assert beyond.status == "infeasible"


@pytest.mark.parametrize("backend", LIBRARIES)
def test_two_runs_give_the_same_taps(backend):
    problem = on(backend, CASES["column sums"])
    first, second = (outcome_of(problem, "minimize", max_iterations=3) for _ in range(2))
    assert len(first.history) == 3 and first.history == second.history
    assert np.array_equal(*(Dense(problem).from_pieces(o.design.pieces()) for o in (first, second)))


@pytest.mark.parametrize("backend", LIBRARIES)
def test_the_best_margin_is_that_of_the_kernel(backend):
    problem = plants.problem(plants.chain(3), "linf", horizon=4)
    ours, theirs = solved(problem, "best-margin"), solved(on(backend, problem), "best-margin")
    assert theirs.beta == pytest.approx(ours.beta, rel=1e-6)
    # The search for a cheaper scaling is local, and rounding can change where it ends.
    least = CentralModel(problem).phi_step(theirs.scaling, theirs.beta).cost
    assert theirs.cost == pytest.approx(least, rel=1e-4)


def test_an_interrupt_that_osqp_swallows_is_raised_again():
    statuses = iter([osqp.SolverStatus.OSQP_SIGINT, osqp.SolverStatus.OSQP_SOLVED])
    solver = SimpleNamespace(
        solve=lambda **_: SimpleNamespace(info=SimpleNamespace(status_val=next(statuses)))
    )
    heard = []
    before = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    try:
        result = with_osqp._run(solver)
    finally:
        signal.signal(signal.SIGINT, before)
    assert heard == [signal.SIGINT] and result.info.status_val == osqp.SolverStatus.OSQP_SOLVED


@pytest.mark.parametrize(
    ("feedback", "criterion"), [("state", "nu"), ("full-control", "l1"), ("state", "l1")]
)
def test_an_added_peak_and_cost_give_the_central_optimum(feedback, criterion):
    weights = {"disturbance": 2, "state": 3}
    problem = plants.problem(
        plants.chain(3), criterion, feedback=feedback, horizon=5, performance=weights
    )
    model = CentralModel(problem)
    row, column, taps = model.entries()
    inputs = np.flatnonzero((row >= 3) | (column >= 3))
    peak = 0.9 * abs(model.phi_step().taps[inputs]).max()
    model.extend([cp.abs(taps[inputs]) <= peak], 4 * cp.sum_squares(taps[inputs, 2]))
    bound, _ = active_bound(model)
    design = solved(
        on("cvxpy", problem),
        "fixed-scaling",
        beta_max=bound,
        extension=lambda column: [cp.abs(column.u) <= peak, 4 * cp.sum_squares(column.u[:, 2])],
    )
    dense = Dense(problem)
    ours, central = dense.from_pieces(design.pieces()), model.phi_step(None, bound)
    assert abs(ours[:, row[inputs], column[inputs]]).max() == pytest.approx(peak, rel=1e-6)
    assert ours == pytest.approx(dense.from_pieces([central]), abs=2e-3)
    assert design.cost == pytest.approx(central.cost, rel=1e-4)


def test_a_column_is_described_and_compiled_once(monkeypatch):
    compiled, seen, apply = [], [], SolvingChain.apply
    monkeypatch.setattr(SolvingChain, "apply", lambda *a, **k: compiled.append(1) or apply(*a, **k))

    def extension(column):
        seen.append(column)
        return cp.abs(column.u) <= 100

    problem = on("cvxpy", plants.problem(plants.masses(5), "linf"))
    assert len(outcome_of(problem, "minimize", extension=extension, max_iterations=4).history) == 4
    assert len(compiled) == 10 and [column.index for column in seen] == list(range(10))
    last = seen[-1]
    assert (last.source, last.node, last.x.shape, last.u.shape) == ("w", 4, (6, 9), (3, 9))
    assert (last.states.tolist(), last.inputs.tolist()) == ([4, 5, 6, 7, 8, 9], [2, 3, 4])


def test_noises_have_columns_of_their_own():
    seen = []
    problem = plants.problem(plants.masses(2), feedback="output", horizon=4)
    solved(on("cvxpy", problem), "nominal", extension=lambda c: seen.append((c.source, c.index)))
    assert seen == [("w", 0), ("w", 1), ("w", 2), ("w", 3), ("v", 0), ("v", 1)]


def test_constraints_that_cannot_be_met_are_infeasible():
    def idle(column):
        return column.u == 0 if column.index == 2 else None

    outcome = outcome_of(on("cvxpy", CASES["entries"]), "nominal", extension=idle)
    assert outcome.status == "infeasible" and "node 1" in outcome.message


@pytest.mark.parametrize(
    ("extension", "cause"),
    [
        (lambda column: cp.abs(column.u) >= 1, "constraint that is not convex"),
        (lambda column: -cp.sum_squares(column.u), "cost that is not convex"),
        (lambda column: cp.abs(column.u), "not a scalar"),
        (lambda column: [True], "neither"),
        (lambda column: column.u <= cp.Variable(integer=True), "integer"),
        (lambda column: column.u <= cp.Parameter(value=1), "Parameter"),
    ],
)
def test_an_unusable_extension_is_refused_with_its_cause(extension, cause):
    with pytest.raises(InputError, match=cause):
        outcome_of(on("cvxpy", CASES["entries"]), "nominal", extension=extension)


def test_a_refusal_on_one_rank_is_raised_on_all(on_ranks):
    script = """
        import numpy as np
        import dphi_mpi as dphi

        plant = dphi.Plant(np.eye(2) / 2, np.eye(2))
        options = dict(horizon=3, hops=0, criterion="nu")
        try:
            dphi.synthesize(plant, backend="cvxpy", extension=lambda c: c.index or None, **options)
        except dphi.InputError as error:
            print(error)
        print(dphi.synthesize(plant, backend="osqp", **options).status)
    """
    printed = on_ranks(2, script).stdout
    assert printed.count("for w[1]") == printed.count("solved") == 2
