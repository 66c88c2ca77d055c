"""The minimising D step under ν: the paper's linear program, solved between neighbours."""

import numpy as np
import pytest

from benchmarks.central import d_step
from dphi_mpi.d_step import propagation
from dphi_mpi.d_step.consensus import LinearProgram
from dphi_mpi.d_step.cycles import cycle_test, is_proved
from dphi_mpi.plants.rings import tiled_ring
from dphi_mpi.problem.arrays import sparse
from tests.against_central import plants
from tests.kernels.dense_columns import steps_of


class Ring:
    """The D step of a ring, with a random M on its patches and a small diagonal."""

    def __init__(self, nodes, seed=0):
        self.steps = steps_of(plants.problem(tiled_ring(nodes, 0.05, 1), "nu", horizon=5))
        self.layout, self.traffic = self.steps.layout, self.steps.comm.traffic
        self.holder, self.start = self.layout.entry_channels(), self.layout.identity()
        self.values = np.exp(0.3 * np.random.default_rng(seed).normal(size=len(self.holder)))
        self.values[self.holder == self.layout.other] = 0.1

    def least_beta(self):
        dense = np.zeros((len(self.start), len(self.start)))
        dense[self.layout.other, self.holder] = self.values
        return d_step(sparse(dense), "nu")[1]

    def program(self, rounds):
        scaled_norm = self.steps.d_step.scaled_norm(self.values)
        program = LinearProgram(scaled_norm, scaled_norm.at(self.start))
        before = self.traffic.reductions
        for _ in range(rounds):
            program.advance()
        assert self.traffic.reductions == before
        return program

    def minimize(self):
        before = self.traffic.rounds
        return self.steps.d_step.minimize(self.values, self.start), self.traffic.rounds - before


@pytest.fixture(autouse=True)
def no_help_from_propagation(monkeypatch):
    monkeypatch.delattr(propagation, "minimize")


def test_every_node_comes_to_the_least_eta_without_a_reduction():
    ring = Ring(10)
    assert ring.layout.norm(ring.values, ring.start) > 1.05 * ring.least_beta()
    assert np.exp(ring.program(400).eta) == pytest.approx(ring.least_beta(), rel=5e-3)


def test_a_node_hears_of_a_change_only_through_its_neighbours():
    ring = Ring(200)
    before = ring.program(10)
    ring.values[ring.holder == 100] = ring.values.max()
    after = ring.program(10)
    far = abs(np.arange(200) - 100) > 10 * 4  # a round is two exchanges, each over two hops
    assert after.eta[100] != before.eta[100]
    assert (after.eta[far] == before.eta[far]).all()
    assert (after.scaling()[far] == before.scaling()[far]).all()


@pytest.mark.parametrize(("nodes", "seed"), [(10, 0), (20, 1), (40, 2), (60, 3)])
def test_it_stops_at_the_least_beta(nodes, seed):
    ring = Ring(nodes, seed)
    assert ring.minimize()[0].beta == pytest.approx(ring.least_beta(), rel=1e-4)


def test_the_rounds_do_not_grow_with_the_ring():
    def rounds(nodes):
        ring = Ring(nodes)
        ring.values = ring.steps.phi_step.solve(ring.start, np.inf).magnitude
        found, taken = ring.minimize()
        assert found.beta < 0.999 * ring.layout.norm(ring.values, ring.start)
        return taken

    assert rounds(4000) <= 2 * rounds(100) < 400


@pytest.mark.parametrize("cycle", [[3], [3, 4], [3, 5, 4]])
def test_the_program_is_skipped_if_a_cycle_attains_beta(cycle):
    ring = Ring(20)
    for one, other in zip(cycle, np.roll(cycle, 1), strict=True):
        ring.values[(ring.holder == one) & (ring.layout.other == other)] = 5
    found, rounds = ring.minimize()
    assert (found.beta, rounds) == (5, 3)
    assert (found.scaling == 1).all()


@pytest.mark.parametrize("rounds", [1, 3, 30])
def test_a_long_chain_at_beta_is_not_taken_for_a_cycle(rounds):
    ring = Ring(20)
    ring.values[ring.layout.other == ring.holder + 1] = 5
    scaled_norm = ring.steps.d_step.scaled_norm(ring.values)
    assert not is_proved(cycle_test(scaled_norm, ring.start, rounds), 1e-4)
