"""Hops on a graph that is not that of A, B and C: `locality.graph`, and a hold."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

import dphi_mpi
from dphi_mpi.cli.sweep_grid import grid_points
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.checks import checked_problem
from dphi_mpi.problem.transpose import transpose
from dphi_mpi.results.store import open_result
from tests.against_central import plants
from tests.network.test_partition import OneOf, check_part

NODES = 24
A = plants.band(NODES, 0)
# Each link is given one way. A node talks to those next to it, and to the one opposite.
GRAPH = np.eye(NODES, k=1) - 2 * np.eye(NODES, k=NODES // 2)
LINKED = (GRAPH != 0) | (GRAPH.T != 0) | np.eye(NODES, dtype=bool)
KEYWORDS = {"horizon": 6, "hops": 1, "criterion": "linf", "method": "nominal"}
CONFIG = """
plant: {file: plant.npz}
horizon: 6
locality: {hops: 2, graph: {file: links.csv}}
uncertainty: {criterion: linf}
algorithm: {method: nominal}
"""


@pytest.fixture
def config(tmp_path):
    np.savez(tmp_path / "plant.npz", A=A, B=np.eye(NODES))
    np.savetxt(tmp_path / "links.csv", GRAPH, delimiter=",")
    (tmp_path / "run.yaml").write_text(CONFIG)
    return tmp_path / "run.yaml"


def test_links_that_the_plant_already_has_change_nothing():
    plant = dphi_mpi.Plant(A, np.eye(NODES))
    two_hops = dphi_mpi.synthesize(plant, **KEYWORDS | {"hops": 2})
    squared = dphi_mpi.synthesize(plant, graph=sp.csr_array(abs(A) @ abs(A)), **KEYWORDS)
    assert squared.cost == pytest.approx(two_hops.cost, rel=1e-9)
    assert squared.cost < 0.999 * dphi_mpi.synthesize(plant, **KEYWORDS).cost


def test_a_coupling_with_no_link_is_not_overlooked():
    a = np.diag([0.5, 0.5, 0.5]) + np.eye(3, k=-2)
    result = dphi_mpi.synthesize(dphi_mpi.Plant(a, np.eye(3)), graph=np.eye(3, k=1), **KEYWORDS)
    assert result.status == "infeasible"


@pytest.mark.parametrize("feedback", ["state", "output"])
def test_the_graph_is_stored_and_verified_on_other_ranks(dphi, config, feedback):
    out = config.parent / "out"
    ran = dphi("run", config, "--out", out, "--set", f"feedback={feedback}", ranks=3)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    plant = dphi_mpi.Plant(A, np.eye(NODES))
    alone = dphi_mpi.synthesize(plant, graph=GRAPH, feedback=feedback, **KEYWORDS | {"hops": 2})
    (config.parent / "links.csv").unlink()
    stored = open_result(out)
    assert stored.summary.format == 2
    assert stored.summary.cost == pytest.approx(alone.cost, rel=1e-5)
    assert (stored.problem().graph.toarray() == LINKED).all()
    assert dphi("verify", out, ranks=2).returncode == 0


def test_a_hold_is_stored_with_its_graph_and_truncation(tmp_path):
    plant = dphi_mpi.Plant(A[:4, :4], np.eye(4), time_step=0.5, discretise="hold")
    dphi_mpi.synthesize(plant, **KEYWORDS | {"hops": 3}).save(tmp_path)
    stored = open_result(tmp_path)
    assert stored.summary.format == 2
    assert stored.problem().truncation == plant._dynamics.truncation > 0
    assert (stored.problem().graph.toarray() == (A[:4, :4] != 0)).all()


def test_a_plain_plant_is_stored_with_the_keys_of_format_1(tmp_path):
    dphi_mpi.synthesize(dphi_mpi.Plant(A, np.eye(NODES)), out=tmp_path, **KEYWORDS)
    summary = open_result(tmp_path).summary
    facts = json.loads((tmp_path / summary.plant_folder / "index.json").read_text())["facts"]
    assert (summary.format, list(facts)) == (1, ["settings", "sizes", "notes", "ring"])


def test_another_graph_is_refused_on_resume(tmp_path):
    def run(graph, **more):
        keywords = {"horizon": 10, "hops": 2, "criterion": "nu", "out": tmp_path} | more
        return dphi_mpi.synthesize(dphi_mpi.Plant.ring(), Hu=1, Qu=50, graph=graph, **keywords)

    ring = np.roll(np.eye(10), 1, axis=0)
    run(ring, max_iterations=2)
    for other in (None, ring + np.eye(10, k=5)):
        with pytest.raises(dphi_mpi.InputError, match="graph"):
            run(other, resume=True)
    assert len(run(3 * ring.T, resume=True, max_iterations=3).history) == 3


@pytest.mark.parametrize("hops", [0, 2])
def test_a_window_holds_what_the_plant_couples_to_its_patches(hops):
    nodes, draw = 120, np.random.default_rng(1)
    a, b, c = (np.eye(nodes) + 0.5 * np.eye(nodes)[draw.permutation(nodes)] for _ in "ABC")
    plant = plants.dynamics(a, b, c)
    settings = plants.problem(plant, hops=hops, uncertainty={"input": 0}).settings
    whole = checked_problem(plant, settings, {"graph": np.eye(nodes, k=1)})
    coupled, owner = whole.coupling("A", "B", "C"), np.arange(nodes) // 2
    near = shortest_path(whole.graph, unweighted=True) <= hops
    for rank in (0, 31):
        part, mine = distribute(whole, comm := OneOf(rank, 60, owner)), owner == rank
        check_part(whole, part, owner, comm)
        needed = coupled @ (near @ mine) | near @ (coupled @ mine)
        assert set(np.flatnonzero(needed)) <= set(kept := part.ids["node"]) != set(range(nodes))
        assert set(owner[coupled @ mine]) <= comm.wanted
        for problem in (part.problem, transpose(part).problem):
            assert (problem.graph != whole.graph[kept][:, kept]).nnz == 0


def test_a_sweep_knows_a_graph_by_its_content(config):
    def digest(*overrides):
        return grid_points(config, overrides, ["horizon=6,"])[0].digest

    before = digest()
    other = (config.parent / "links.csv").rename(config.parent / "other.csv")
    assert digest("locality.graph.file=other.csv") == before
    np.savetxt(other, LINKED, delimiter=",")
    assert digest("locality.graph.file=other.csv") != before


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (np.ones((NODES, 2)), "locality.graph: graph is 24×2 but must be 24×24"),
        (np.ones(NODES), "a row and a column for each node"),
        (np.full((NODES, NODES), np.nan), "graph has NaN"),
        ({"file": "absent.csv"}, "locality.graph: absent.csv"),
    ],
)
def test_refusals(graph, cause):
    with pytest.raises(dphi_mpi.InputError, match=cause):
        dphi_mpi.synthesize(dphi_mpi.Plant(A, np.eye(NODES)), graph=graph, **KEYWORDS)
