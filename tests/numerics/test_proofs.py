"""Every kind of infeasible verdict has a certificate, which proves nothing of a feasible problem.

As a script, this prints the verdicts on all ranks.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dphi_mpi
from dphi_mpi.driver import attempt as attempts
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.results.verify import check_proof
from tests.against_central import plants
from tests.against_central.runs import changed

CHAIN = plants.chain(9)
FIXED = {"algorithm": {"method": "fixed-scaling", "beta_max": 0.9}}
BEST = {"algorithm": {"method": "best-cost", "beta_max": 0.5}}
NOMINAL = {"algorithm": {"method": "nominal"}}
ROBUST = {"algorithm": {"method": "robust-performance"}, "uncertainty": {"size": 2}}
WIDER, LOOSER = ("locality", {"hops": 3}), ("algorithm", {"beta_max": 50})


def case(relaxation, criterion="nu", hops=2, plant=CHAIN, given=None, **sections):
    return plants.problem(plant, criterion, given, horizon=4, hops=hops, **sections), relaxation


# Name: an infeasible problem, and a change of settings that makes it feasible.
CASES = {
    "hops": case(WIDER, hops=0, **NOMINAL),
    "sensors": case(WIDER, hops=0, feedback="full-control", **NOMINAL),
    "both sides": case(WIDER, hops=1, feedback="output", **NOMINAL),
    "one column": case(LOOSER, "linf", **FIXED),
    "one entry": case(LOOSER, "nu", **FIXED),
    "rows": case(LOOSER, "l1", **FIXED),
    "coupled": case(LOOSER, "linf", given=plants.coupled_matrices(CHAIN), **FIXED),
    "output": case(LOOSER, "linf", feedback="output", **FIXED),
    "margin": case(LOOSER, "nu", **BEST),
    "blocks": case(LOOSER, "linf", plant=plants.masses(), uncertainty={"blocks": "node"}, **BEST),
    "size": case(("uncertainty", {"size": 0.02}), "l1", **ROBUST),
}


def checked(problem, proof):
    comm = Communicator()
    return check_proof(distribute(problem, comm), proof, comm)


@pytest.mark.parametrize("name", CASES)
def test_a_certificate_holds_for_its_own_problem_alone(name):
    problem, (section, values) = CASES[name]
    outcome = attempts.attempt(problem, Communicator())
    assert outcome.status == "infeasible", outcome.message
    assert outcome.proof_cover > 1e7
    assert checked(changed(problem, section, **values), outcome.proof).fault
    other = replace(problem, matrices=problem.matrices | {"A": 1.001 * problem.matrices["A"].T})
    assert checked(other, outcome.proof).fault


def test_a_bound_that_the_problem_does_not_set_proves_nothing():
    problem, _ = CASES["one column"]
    proof = attempts.attempt(problem, Communicator()).proof
    assert "does not set" in checked(changed(problem, "algorithm", method="minimize"), proof).fault


def test_a_refusal_whose_certificate_fails_is_a_failure(monkeypatch):
    problem, _ = CASES["hops"]
    honest = attempts.attempt(problem, Communicator())
    monkeypatch.setattr(attempts, "solve", lambda *_: honest)
    outcome = attempts.attempt(changed(problem, "locality", hops=2), Communicator())
    assert outcome.status == "failed"
    assert "not proved" in outcome.message
    assert not outcome.refusal.proved


def test_a_refusal_of_the_users_own_constraints_says_whose_word_it_is():
    problem = plants.problem(plants.chain(3), horizon=3, solver={"backend": "cvxpy"}, **NOMINAL)
    outcome = attempts.attempt(problem, Communicator(), extension=lambda column: column.x <= 0.5)
    assert (outcome.status, outcome.proof) == ("infeasible", None)
    assert "Clarabel" in outcome.message


def test_a_stored_certificate_is_verified_on_any_number_of_ranks(dphi, tmp_path):
    plant = dphi_mpi.Plant(plants.band(9, 0), np.eye(9))
    options = {"horizon": 4, "hops": 2, "criterion": "l1", "method": "fixed-scaling"}
    result = dphi_mpi.synthesize(plant, beta_max=0.9, out=tmp_path / "run", **options)
    assert "covers every response" in result.verdict
    dphi_mpi.load(tmp_path / "run").save(tmp_path / "copy")
    done = dphi("verify", tmp_path / "copy", ranks=3)
    assert (done.returncode, done.stdout.split(":")[0]) == (0, "Verified"), done.stderr
    path = tmp_path / "run" / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"proof_cover": 1e200}))
    done = dphi("verify", tmp_path / "run")
    assert (done.returncode, done.stdout.split(":")[0]) == (1, "Not verified")


def verdicts(comm):
    return {
        name: str(attempts.attempt(problem, comm).status) for name, (problem, _) in CASES.items()
    }


def test_several_ranks_prove_the_same(on_ranks):
    assert json.loads(on_ranks(3, Path(__file__)).stdout) == dict.fromkeys(CASES, "infeasible")


if __name__ == "__main__":
    from dphi_mpi.network.launch import world

    comm = world()
    found = verdicts(comm)
    if comm.rank == 0:
        print(json.dumps(found))
