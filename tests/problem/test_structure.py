"""One decision picks the Φ step and sizes the memory; the tables and the hop search beside it."""

from importlib import import_module

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from dphi_mpi.phi_step.independent import IndependentColumns
from dphi_mpi.plants.rings import ring
from dphi_mpi.problem.checks import checked_problem, parse_settings
from dphi_mpi.problem.hops import hop_counts, within
from dphi_mpi.problem.limits import check_size
from dphi_mpi.problem.method_table import METHODS
from dphi_mpi.problem.structure import Structure
from tests.kernels.dense_columns import steps_of

COUPLING = np.eye(6) + 0.2 * (np.eye(6, k=1) + np.eye(6, k=-1))


def problem(feedback="state", criterion="nu", norm="h2", **matrices):
    given = {"feedback": feedback, "horizon": 8, "locality": {"hops": 2}}
    given |= {"performance": {"norm": norm}, "uncertainty": {"criterion": criterion}}
    return checked_problem(ring(6, 420, 2), parse_settings(given), matrices)


@pytest.mark.parametrize(
    ("given", "independent"),
    [
        ({}, True),
        ({"criterion": "linf", "norm": "max"}, True),
        ({"criterion": "l1"}, False),
        ({"norm": "l1"}, False),
        ({"feedback": "full-control", "criterion": "l1"}, True),
        ({"feedback": "full-control", "criterion": "linf"}, False),
        ({"feedback": "output"}, False),
        ({"Ew": COUPLING}, False),
        ({"Hx": COUPLING}, True),
        ({"feedback": "full-control", "Hx": COUPLING}, False),
        ({"Qw": COUPLING}, False),
    ],
)
def test_the_step_and_the_memory_estimate_agree_on_what_is_coupled(given, independent):
    case = problem(**given)
    assert Structure.of(case).independent_columns == independent
    assert isinstance(steps_of(case).phi_step, IndependentColumns) == independent
    assert (check_size(case).shared < 3 * check_size(problem()).shared) == independent


@pytest.mark.parametrize("name", METHODS)
def test_each_entry_of_the_method_table_names_its_code(name):
    assert callable(import_module(f"dphi_mpi.methods.{METHODS[name].module}").run)


@pytest.mark.parametrize("seed", range(5))
def test_the_hop_search_finds_the_shortest_paths(seed):
    links = np.random.default_rng(seed).random((25, 25)) < 0.04
    graph = sp.csr_array(links | links.T | np.eye(25, dtype=bool))
    distance = shortest_path(graph, unweighted=True)
    for hops in (0, 2, 40):
        expected = np.where(distance <= hops, distance + 1, 0)
        assert np.array_equal(hop_counts(graph, np.arange(25), hops).toarray(), expected)
        assert np.array_equal(within(graph, np.arange(25) < 2, hops), expected[:2].any(axis=0))
