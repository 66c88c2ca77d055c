"""The check against dense definitions. Run as a script, it repeats every case on MPI ranks."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.design import Piece
from dphi_mpi.results.verify import check
from tests.against_central import plants
from tests.results.dense import Dense, certificate

FEEDBACK, CRITERIA = ("state", "full-control", "output"), ("nu", "l1", "linf")
KINDS = list(product(FEEDBACK, CRITERIA, (False, True)))
SIZES = list(product(FEEDBACK, ("l1", "linf"), (0.3, 0.9999, 1.0001, 4)))
PROOFS = list(product(CRITERIA, (False, True)))


@pytest.fixture
def comm():
    return Communicator()


def random_taps(problem, seed):
    dense, draw = Dense(problem), np.random.default_rng(seed)
    phi = dense.local * draw.normal(size=dense.local.shape)
    return dense, phi, draw.uniform(0.3, 3, len(problem.node_of["z"]))


@pytest.mark.parametrize(("feedback", "criterion", "coupled"), KINDS)
def test_figures_are_those_of_the_definitions(comm, feedback, criterion, coupled):
    plant = plants.masses(12) if criterion == "l1" else plants.shared_inputs(14)
    given = plants.coupled_matrices(plant, channels=plant.a.shape[0] - 1) if coupled else None
    for norm in ("h2", {"nu": "max", "l1": "linf", "linf": "l1"}[criterion]):
        problem = plants.problem(
            plant, criterion, given, feedback=feedback, hops=1, performance={"norm": norm}
        )
        dense, phi, scaling = random_taps(problem, 0)
        part = distribute(problem, comm)
        found = check(part, dense.design(phi, scaling, part, width=3), comm)
        expected = dense.residual(phi), dense.beta(phi, scaling), dense.cost(phi)
        assert (found.residual, found.beta, found.cost) == pytest.approx(expected, rel=1e-12)
        assert found.nonlocal_entries == 0
        assert len(found.faults) == 1 and "not achievable" in found.faults[0]


@pytest.mark.parametrize(("feedback", "criterion", "loop_gain"), SIZES)
def test_worst_gain_is_that_of_a_dense_solve(comm, feedback, criterion, loop_gain):
    plant = plants.chain(12)
    given = plants.coupled_matrices(plant)
    dense, phi, scaling = random_taps(plants.problem(plant, criterion, given, feedback=feedback), 1)
    size = float(loop_gain / abs(np.linalg.eigvals(dense.magnitude(phi))).max())
    problem = plants.problem(plant, criterion, given, feedback=feedback, uncertainty={"size": size})
    dense, part = Dense(problem), distribute(problem, comm)
    design = dense.design(phi, scaling, part)
    found = check(part, design, comm)
    assert found.worst_gain == (pytest.approx(design.worst_gain, 1e-8) if loop_gain < 1 else None)
    assert not any("worst_gain" in fault for fault in found.faults)
    if feedback == "state":
        false = replace(design, worst_gain=None if loop_gain < 1 else 10.0)
        assert "worst_gain is reported" in check(part, false, comm).faults[-1]


def deadbeat(comm, **sections):
    """u = −A x, which is achievable on any plant with B = I."""
    problem = plants.problem(plants.chain(12), **sections)
    dense, part = Dense(problem), distribute(problem, comm)
    phi = np.zeros(dense.local.shape)
    phi[1, :, :12] = np.r_[np.eye(12), -dense.named["A"]]
    return dense, phi, part


def faults_of(comm, dense, phi, part, **claims):
    with np.errstate(all="ignore"):
        design = dense.design(phi, np.ones(dense.states), part)
    return " | ".join(check(part, replace(design, **claims), comm).faults)


def test_the_cut_of_a_hold_adds_to_the_residual(comm):
    dense, phi, part = deadbeat(comm)
    for truncation, achievable in ((1e-12, True), (2e-8, False)):
        cut = replace(part, problem=replace(part.problem, truncation=truncation))
        found = check(cut, dense.design(phi, np.ones(12), cut), comm)
        assert found.residual == pytest.approx(truncation * abs(phi).max(), rel=1e-3, abs=0)
        assert (found.faults == []) == achievable


def test_tampered_taps_are_caught(comm):
    dense, phi, part = deadbeat(comm)
    assert faults_of(comm, dense, phi, part) == ""
    for place, change, fault in [
        ((3, 4, 5), 3e-8, "not achievable"),
        ((8, 16, 5), 3e-8, "not achievable"),  # the last tap leaves a state behind
        ((0, 16, 4), 3e-8, "not achievable"),
        ((2, 3, 0), 1e-300, "outside the locality: 1"),
        ((2, 11, 0), 1e-300, "outside the locality: 1"),  # past the window too, on several ranks
        ((2, 7, 7), np.nan, "not finite"),
        ((2, 7, 7), np.inf, "not finite"),
        ((2, 7, 7), 1e200, "cost is reported"),
    ]:
        tampered = phi.copy()
        tampered[place] += change
        assert fault in faults_of(comm, dense, tampered, part)
    phi[:, :, 6] = 0
    assert "not achievable" in faults_of(comm, dense, phi, part)


def test_taps_that_outrun_the_speed_are_caught(comm):
    dense, phi, part = deadbeat(comm, locality={"speed": 1, "delay": 1})
    assert faults_of(comm, dense, phi, part) == "non-zero taps outside the locality: 22"


def test_false_claims_are_caught(comm):
    dense, phi, part = deadbeat(comm)
    true = dense.design(phi, np.ones(12), part)
    for name, factor in product(("beta", "cost"), (1 - 3e-6, 1 + 3e-6, np.nan, np.inf)):
        claim = {name: getattr(true, name) * factor}
        assert faults_of(comm, dense, phi, part, **claim).startswith(f"{name} is reported")
    for scaling in (-true.scaling, true.scaling * np.nan, np.r_[true.scaling, 1]):
        assert "the scaling is not" in faults_of(comm, dense, phi, part, scaling=scaling)
    assert "worst_gain" in faults_of(comm, dense, phi, part, worst_gain=1.0)
    assert "certificate" in faults_of(comm, dense, phi, part, beta_lower_bound=0.1)


def test_malformed_pieces_are_caught(comm):
    dense, phi, part = deadbeat(comm)
    pieces = dense.design(phi, np.ones(12), part).pieces()
    for broken, fault in [
        (pieces + pieces[:1], "stored twice"),
        ([Piece(*(np.r_[array, array[:1]] for array in piece)) for piece in pieces], "twice"),
        ([piece._replace(taps=piece.taps[:, 1:]) for piece in pieces], "shape"),
        ([piece._replace(row=piece.row + 24) for piece in pieces], "shape"),
    ]:
        assert fault in faults_of(comm, dense, phi, part, pieces=broken.copy)


def proof(comm, criterion, partial, plant=None, **sections):
    """A design with a certificate from linear programs, and what goes into that."""
    plant = plant or plants.sparse_actuation(10)
    problem = plants.problem(plant, criterion, horizon=5, hops=3, **sections)
    dense, part = Dense(problem), distribute(problem, comm)
    weight = np.random.default_rng(2).uniform(0.5, 2, problem.nodes)[problem.node_of["z"]]
    weight[6:] *= not partial
    phi, values, multipliers = dense.best_columns(weight)
    design = dense.design(phi, np.ones(dense.states), part)
    ratios = values[weight > 0] / weight[weight > 0]

    def checked(bound, weight=weight, multipliers=multipliers):
        share = certificate(part, weight, multipliers)
        return check(part, replace(design, beta_lower_bound=bound, certificate=share), comm)

    return checked, ratios, weight, multipliers


@pytest.mark.parametrize(("criterion", "partial"), PROOFS)
def test_a_certificate_proves_what_linear_programs_find(comm, criterion, partial):
    checked, ratios, _, multipliers = proof(comm, criterion, partial)
    found = checked(ratios.min(), multipliers=7 * multipliers)
    assert found.faults == []
    assert found.beta_lower_bound == pytest.approx(ratios.min(), rel=1e-9)
    assert "its certificate proves" in checked(ratios.min() * (1 + 3e-6)).faults[0]
    assert "its certificate proves" in checked(np.nan).faults[0]


def test_tampered_certificates_are_caught(comm):
    checked, ratios, weight, multipliers = proof(comm, "linf", partial=True)
    for place, change, fault in [
        ((2, 2, 2), 1e-6, "differs between achievable"),
        ((5, 6, 1), 1e-6, "where the test vector is zero"),
        ((2, 2, 2), np.nan, "malformed"),
        (3, -multipliers[3], "leaves out a channel"),
    ]:
        tampered = multipliers.copy()
        tampered[place] += change
        (found,) = checked(ratios.min() / 2, weight, tampered).faults
        assert fault in found


def test_a_block_proves_its_worst_column_except_under_l1(comm):
    blocks = {"uncertainty": {"blocks": "node"}}
    checked, ratios, weight, _ = proof(comm, "linf", False, plants.masses(), **blocks)
    per_node = ratios.reshape(-1, 2).max(axis=1).min()
    assert per_node > 1.1 * ratios.min() and checked(per_node).faults == []
    assert "varies within" in checked(1e-3, weight * np.tile([1, 2], 5)).faults[0]
    checked, *_ = proof(comm, "l1", False, plants.masses(), **blocks)
    assert "its certificate proves" in checked(per_node).faults[0]


@pytest.mark.parametrize("ranks", [3, 10])
def test_every_case_holds_on_several_ranks(on_ranks, ranks):
    on_ranks(ranks, Path(__file__), timeout=300)


if __name__ == "__main__":
    from dphi_mpi.network.launch import world

    ranks = world()
    every = 1 if ranks.size < 10 else 5  # ten ranks on two cores are slow
    for kind in KINDS[::every]:
        test_figures_are_those_of_the_definitions(ranks, *kind)
    for size in SIZES[::every]:
        test_worst_gain_is_that_of_a_dense_solve(ranks, *size)
    for kind in PROOFS[::every]:
        test_a_certificate_proves_what_linear_programs_find(ranks, *kind)
    test_tampered_taps_are_caught(ranks)
    test_taps_that_outrun_the_speed_are_caught(ranks)
    test_false_claims_are_caught(ranks)
    test_malformed_pieces_are_caught(ranks)
    test_tampered_certificates_are_caught(ranks)
    test_a_block_proves_its_worst_column_except_under_l1(ranks)
