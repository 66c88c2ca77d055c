"""Small unstable plants with controllers from the central model, and dense references."""

from dataclasses import dataclass, replace
from functools import cache

import msgspec
import numpy as np

from dphi_mpi.control.scenario import Scenario
from dphi_mpi.control.simulation import Simulation
from dphi_mpi.control.trajectory import record
from dphi_mpi.driver.summary import summarize, usage
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.plants.rings import ring
from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.design import Design, Outcome, Piece, Step
from dphi_mpi.problem.model import Dynamics, Problem
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.status import Status
from dphi_mpi.results.store import save_result

FEEDBACKS = ["state", "full-control", "output"]


@dataclass
class Loop:
    problem: Problem
    piece: Piece
    magnitude: np.ndarray
    scaling: np.ndarray
    beta: float
    cost: float

    def on(self, comm):
        """This rank's part and design, in two pieces."""
        part, states = distribute(self.problem, comm), len(self.problem.node_of["x"])
        by_rows = self.problem.settings.feedback == "full-control"
        index = self.piece.row if by_rows else self.piece.column
        owned = np.r_[part.ids["x"][part.owned("x")], states + part.ids["v"][part.owned("v")]]
        halves = [np.isin(index, half) for half in np.array_split(owned, 2)]
        pieces = [Piece(*(field[half] for field in self.piece)) for half in halves]
        scaling = self.scaling[part.ids["z"][part.owned("z")]]
        return part, Design(lambda: pieces, scaling, self.beta, self.cost)

    def simulate(self, comm=None, **scenario):
        comm = comm or Communicator()
        simulation = Simulation(*self.on(comm), comm, Scenario(**scenario))
        return record(simulation, signals=True)

    def save(self, folder, status=Status.SOLVED, history=(), ranks=1, **more):
        """A result folder; without a controller if the status has none."""
        comm = Communicator()
        part, design = self.on(comm)
        comm.seconds.update({"phi_step": 0.5, "d_step": 0.1})
        outcome = Outcome(status, "the test's own message")
        if status not in (Status.INFEASIBLE, Status.FAILED):
            steps = (*(Step(*row) for row in history), Step(self.beta, self.cost))
            outcome = replace(outcome, history=steps, design=design)
        traffic = [
            usage(part, comm) | {"rank": rank, "bytes": 800 * rank, "peers": rank % 3}
            for rank in range(ranks)
        ]
        summary = summarize(outcome, part, ranks, traffic, seconds=0.6, config={})
        summary = msgspec.structs.replace(summary, **more)
        save_result(folder, part, outcome.design, summary, comm)
        return folder

    def dense(self, name):
        return self.problem.matrices[name].toarray()

    def block(self, name):
        """Taps 0 to T, shaped (taps, rows, columns)."""
        n, m, p = (len(self.problem.node_of[kind]) for kind in "xuv")
        phi = np.zeros((self.piece.taps.shape[1], n + m, n + p))
        phi[:, self.piece.row, self.piece.column] = self.piece.taps.T
        rows, columns = ({"x": np.s_[:n], "w": np.s_[:n]}.get(s, np.s_[n:]) for s in name)
        return phi[:, rows, columns]

    @property
    def radius(self):
        return abs(np.linalg.eigvals(self.magnitude)).max()


def solved(plant, given=None, **settings):
    from benchmarks.central import CentralModel, d_step

    problem = Problem.build(plant, msgspec.convert(settings, Settings), given)
    response = CentralModel(problem).phi_step()
    scaling, beta = d_step(response.magnitude, problem.settings.uncertainty.criterion)
    piece = Piece(response.row, response.column, response.taps)
    return Loop(problem, piece, response.magnitude.toarray(), scaling, beta, response.cost)


@cache
def paper_ring(criterion="l1"):
    return solved(
        ring(10, 420, 3),
        horizon=30,
        locality={"hops": 2},
        performance={"input": 50},
        uncertainty={"criterion": criterion, "input": 1},
    )


@cache
def chain(feedback, *, nodes=12, horizon=6, criterion="l1", noise=0.0, coupled=False):
    """Two states a node, one of them driven and the other measured, with labels from 100."""
    draw = np.random.default_rng(5)
    links = np.diag(draw.uniform(0.2, 0.6, nodes - 1), 1)
    links -= np.diag(draw.uniform(0.2, 0.6, nodes - 1), -1)
    a = np.kron(np.eye(nodes), [[1.1, 1], [0.3, 0.9]]) + np.kron(links, [[0, 0], [1, 0]])
    assert abs(np.linalg.eigvals(a)).max() > 1.5
    b, c = np.kron(np.eye(nodes), [[0], [1]]), np.kron(np.eye(nodes), [[1, 0]])
    given = {}
    if coupled:  # one channel per link, which reads and pushes both of its ends
        across = np.diff(np.eye(nodes), axis=0)
        given = {"Hx": sparse(across @ c), "Ew": sparse(b @ across.T)}
    return solved(
        Dynamics(*map(sparse, (a, b, c)), np.arange(2 * nodes) // 2, 100 + np.arange(nodes)),
        given,
        feedback=feedback,
        horizon=horizon,
        locality={"hops": 2},
        performance={"input": 2, "disturbance": 4, "noise": 0.25},
        uncertainty={"criterion": criterion, "input": 0 if coupled else 0.5, "noise": noise},
    )
