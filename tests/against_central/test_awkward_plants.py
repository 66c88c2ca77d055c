"""Random awkward plants end in a checked controller, a true `infeasible` or `failed`."""

import cvxpy
import numpy as np
import pytest

from benchmarks.central import CentralModel
from dphi_mpi.driver.attempt import attempt
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.design import Design, Piece
from dphi_mpi.results.verify import check
from tests.against_central import plants
from tests.against_central.runs import changed
from tests.results.dense import Dense

FLAWS = ("none", "units", "entries", "uncontrollable", "zeros", "one node", "horizon 1", "far hops")
BADLY_SCALED = ("units", "entries")  # only these excuse a failure
METHODS = ("nominal", "fixed-scaling", "minimize", "randomize", "best-margin", "best-cost")
SEEDS, ITERATIONS = 12, 60


def awkward(flaw, seed):
    draw = np.random.default_rng([FLAWS.index(flaw), seed])
    nodes = 1 if flaw == "one node" else int(draw.integers(2, 6))
    node = np.repeat(np.arange(nodes), draw.integers(1, 3, nodes))
    n = len(node)
    linked = (draw.random((nodes, nodes)) < 0.35) | np.eye(nodes, dtype=bool)
    a = plants.signed(draw, n, n) * linked[node][:, node] * (draw.random((n, n)) < 0.8)
    b, c = (np.diag(plants.signed(draw, n)) for _ in "BC")
    if n > 1 and draw.random() < 0.3:
        b, c = b[:, 1:], c[:-1]
    if flaw == "units":  # the same plant, with its states in wildly different units
        unit = 10 ** draw.uniform(-3, 3, n)
        a, b, c = unit[:, None] * a / unit, unit[:, None] * b, c / unit
    elif flaw == "entries":
        a, b, c = (matrix * 10 ** draw.uniform(-6, 6, matrix.shape) for matrix in (a, b, c))
    elif flaw == "uncontrollable":  # only a mode at zero dies out by itself
        a[0], b[0], a[0, 0] = 0, 0, draw.choice([0, 0, 0.5, 2])
    elif flaw == "zeros":
        a[draw.integers(n)], a[:, draw.integers(n)] = 0, 0
        b, c = np.c_[b, np.zeros(n)], np.r_[c, np.zeros((1, n))]
    problem = plants.problem(
        plants.dynamics(a, b, c, node),
        str(draw.choice(["nu", "l1", "linf"])),
        feedback=str(draw.choice(["state", "state", "full-control", "output"])),
        horizon=1 if flaw == "horizon 1" else int(draw.integers(3, 7)),
        hops=50 if flaw == "far hops" else int(draw.integers(1, 4)),
    )
    method = METHODS[seed % len(METHODS)]
    if problem.settings.feedback == "output":  # its local searches take seconds each
        method = {"best-margin": "nominal", "best-cost": "fixed-scaling"}.get(method, method)
    target = float(draw.uniform(1, 5)) if method in ("fixed-scaling", "best-cost") else None
    return problem, method, target


def witness(problem, bound):
    """The cost of a central controller within the bound that passes the check, if there is one."""
    try:
        found = CentralModel(problem).phi_step(None, bound * (1 - 1e-5))
    except cvxpy.SolverError:
        return None
    if found is None:
        return None
    pieces = [Piece(found.row, found.column, found.taps)]
    design = Design(pieces.copy, np.ones(len(problem.node_of["z"])), 0, found.cost)
    real = check(distribute(problem, Communicator()), design, Communicator())
    return real.cost if real.residual <= 1e-10 and real.beta <= bound else None


def achievable(problem, prime=2**31 - 1):
    """Whether any local controller exists, by exact elimination. No scaling can mislead it."""
    equations = CentralModel(problem).equations.tocoo()
    rows = np.zeros(equations.shape, np.int64)
    ratios = map(float.as_integer_ratio, equations.data.tolist())
    rows[equations.coords] = [top * pow(bottom, -1, prime) % prime for top, bottom in ratios]
    for column in range(rows.shape[1] - 1):
        if len(found := np.flatnonzero(rows[:, column])):
            pivot = rows[found[0]] * pow(int(rows[found[0], column]), -1, prime) % prime
            rows[found] = (rows[found] - np.outer(rows[found, column], pivot)) % prime
    return not rows[:, -1].any()


def judged(flaw, seed):
    problem, method, target = awkward(flaw, seed)
    algorithm = {"beta_max": target, "beta_step": 0.2, "max_iterations": ITERATIONS}
    problem = changed(problem, "algorithm", method=method, **algorithm)
    if flaw in BADLY_SCALED:
        problem = changed(
            changed(problem, "solver", max_rounds=1500), "algorithm", max_iterations=4
        )
    outcome = attempt(problem, Communicator())
    cost = witness(problem, target or np.inf)
    if outcome.status == "infeasible":
        assert target or not achievable(problem), f"seed {seed}: {outcome.message}"
        assert cost is None, f"seed {seed}: a controller exists, but: {outcome.message}"
    if outcome.status == "solved":
        dense = Dense(problem)
        phi = dense.from_pieces(outcome.design.pieces())
        assert dense.residual(phi) <= 2e-8 and not phi[~dense.local].any(), f"seed {seed}"
        assert dense.beta(phi, outcome.design.scaling) == pytest.approx(outcome.design.beta, 1e-6)
        assert outcome.design.beta <= (target or np.inf) * (1 + 1e-7), f"seed {seed}"
        if cost is not None and method in ("nominal", "fixed-scaling"):
            assert outcome.design.cost <= cost * (1 + 1e-4), f"seed {seed}"
    return outcome


@pytest.mark.parametrize("flaw", FLAWS)
def test_every_verdict_is_true(flaw):
    outcomes = [judged(flaw, seed) for seed in range(SEEDS)]
    assert any(outcome.design for outcome in outcomes)
    if flaw not in BADLY_SCALED:
        ended = [outcome for outcome in outcomes if len(outcome.history) < ITERATIONS]
        assert [outcome.message for outcome in ended if outcome.status == "failed"] == []


def test_a_controller_with_huge_gains_is_not_denied():
    plant = plants.dynamics([[-2030.0]], [[0.014]], [[2.7e-4]])
    problem = plants.problem(plant, feedback="output", horizon=6, algorithm={"method": "nominal"})
    problem = changed(problem, "solver", max_rounds=3000)
    assert achievable(problem)
    assert attempt(problem, Communicator()).status != "infeasible"
    assert judged("entries", 30).status != "infeasible"


def test_exact_elimination_knows_when_there_is_no_controller():
    assert not achievable(plants.problem(plants.chain(3), hops=0))
    assert achievable(plants.problem(plants.chain(3), hops=1, horizon=1))
