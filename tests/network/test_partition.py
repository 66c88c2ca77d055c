"""Who owns which node, and what each rank sees."""

import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

from dphi_mpi.network.partition import assign, distribute
from dphi_mpi.plants.rings import generated_ring, tiled_ring
from dphi_mpi.problem.model import SHAPES
from tests.against_central import plants


class OneOf:
    """Stands for one rank of several during set-up."""

    def __init__(self, rank, size, owner=None):
        self.rank, self.size, self._owner, self.wanted = rank, size, owner, {0}

    def broadcast(self, value):
        return self._owner

    def connect(self, wanted):
        self.wanted = set(wanted.tolist())


def check_part(whole, part, owner, comm):
    mine, hops = owner == comm.rank, whole.settings.locality.hops
    distance = shortest_path(whole.graph, unweighted=True)[mine].min(axis=0, initial=np.inf)
    assert set(np.flatnonzero(distance <= hops + 1)) <= set(part.ids["node"])
    assert set(owner[distance <= hops]) <= comm.wanted
    assert (part.owner == owner[part.ids["node"]]).all()
    for name, (rows, columns) in SHAPES.items():
        full = whole.matrices[name].toarray()
        seen = np.zeros_like(full)
        seen[np.ix_(part.ids[rows], part.ids[columns])] = part.problem.matrices[name].toarray()
        owned = mine[whole.node_of[rows]][:, None] | mine[whole.node_of[columns]]
        assert seen[owned] == pytest.approx(full[owned], rel=1e-14), name


@pytest.mark.parametrize("plant", [plants.chain(13), plants.star(13), plants.islands()])
def test_every_rank_gets_a_node_while_there_are_enough(plant):
    problem = plants.problem(plant)
    for ranks in range(1, problem.nodes + 3):
        owner = assign(problem, ranks)
        assert len(owner) == problem.nodes
        assert set(owner) == set(range(min(ranks, problem.nodes)))
        assert (owner == assign(problem, ranks)).all()


def test_a_ring_is_cut_into_even_stretches():
    owner = assign(plants.problem(tiled_ring(400)), 4)
    assert np.bincount(owner) == pytest.approx(100, abs=5)
    assert np.count_nonzero(owner != np.roll(owner, 1)) <= 8


@pytest.mark.parametrize("ranks", [1, 3, 20])
@pytest.mark.parametrize("coupled", [False, True])
def test_a_part_holds_all_that_touches_its_nodes(ranks, coupled):
    plant = plants.chain(18)
    given = plants.coupled_matrices(plant, channels=15) if coupled else None
    whole = plants.problem(plant, given=given, hops=1)
    owner = assign(whole, ranks)
    for rank in range(ranks):
        part = distribute(whole, comm := OneOf(rank, ranks, owner))
        check_part(whole, part, owner, comm)
        assert ranks == 1 or part.problem.nodes < whole.nodes


@pytest.mark.parametrize(("ranks", "hops"), [(1, 2), (3, 2), (3, 50), (23, 1)])
def test_a_generated_ring_is_the_whole_ring_in_parts(ranks, hops):
    whole = plants.problem(tiled_ring(20, 0.05, 1), hops=hops)
    source = generated_ring(whole.settings, 20, 0.05, 1)
    networks = [OneOf(rank, ranks) for rank in range(ranks)]
    parts = [distribute(source, comm) for comm in networks]
    owned = [part.ids["x"][part.owned("x")] for part in parts]
    assert np.concatenate(owned).tolist() == list(range(20))
    counts = [len(nodes) for nodes in owned]
    assert np.ptp(counts) <= 1
    for part, comm in zip(parts, networks, strict=True):
        check_part(whole, part, np.repeat(np.arange(ranks), counts), comm)
