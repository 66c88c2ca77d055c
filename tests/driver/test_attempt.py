"""One synthesis with nothing around it, and one plant under several settings."""

import numpy as np
import pytest

import dphi_mpi
from dphi_mpi.cli.config import load_config
from dphi_mpi.driver.attempt import attempt
from dphi_mpi.driver.specification import build_problem
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.status import InputError
from tests.driver.jobs import RING, run_here

SEVERAL_HOPS = """
from dphi_mpi.cli.config import load_config
from dphi_mpi.driver.attempt import attempt
from dphi_mpi.driver.specification import build_problem
from dphi_mpi.network.launch import world
from tests.driver.jobs import RING

comm, problem = world(), build_problem(load_config(RING, ["algorithm.method=nominal"]))
found = [attempt(problem.with_settings({"locality.hops": h}).source, comm) for h in (0, 4, 1)]
assert [outcome.status for outcome in found] == ["infeasible", "solved", "solved"]
if comm.rank == 0:
    print(*(outcome.design.cost for outcome in found[1:]))
"""


def test_an_attempt_gives_what_a_run_gives_and_leaves_no_trace(tmp_path, monkeypatch, capsys):
    expected = run_here(None).outcome
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", None)
    outcome = attempt(build_problem(load_config(RING)).source, Communicator())
    monkeypatch.undo()
    assert (outcome.status, outcome.history) == (expected.status, expected.history)
    assert (list(tmp_path.iterdir()), capsys.readouterr().out) == ([], "")


def test_attempts_with_other_settings_follow_each_other_on_several_ranks(on_ranks):
    runs = [run_here(None, "algorithm.method=nominal", f"locality.hops={h}") for h in (4, 1)]
    costs = [float(word) for word in on_ranks(3, SEVERAL_HOPS).stdout.split()]
    assert costs == pytest.approx([run.summary.cost for run in runs])


def test_other_settings_are_checked_but_the_plant_is_not_read_again(tmp_path):
    np.savez(file := tmp_path / "plant.npz", A=np.eye(2), B=np.eye(2), D=np.eye(2))
    problem = build_problem(load_config(RING, [f"plant.file={file}"]))
    with pytest.raises(InputError, match="D is not zero"):
        problem.with_settings({"feedback": "output"})
    file.unlink()
    changed = problem.with_settings({"horizon": 4}).with_settings({"performance.input": 7})
    assert changed.specification.config()["horizon"] == 4
    assert changed.source.matrices["Qu"][0, 0] == 7
    with pytest.raises(InputError, match="did you mean hops"):
        problem.with_settings({"locality.hop": 1})
    with pytest.raises(InputError, match=r"limits\.patch"):
        problem.with_settings({"limits.patch": 1})


def test_a_weight_given_as_an_array_stays_until_its_key_is_changed():
    settings = load_config(RING).settings
    problem = build_problem(dphi_mpi.Plant.ring()._specification(settings, {"Qx": [3.0] * 10}))
    assert problem.with_settings({"horizon": 4}).source.matrices["Qx"][0, 0] == 3
    assert problem.with_settings({"performance.state": 5}).source.matrices["Qx"][0, 0] == 5
