"""Two runs on one folder, where the file system's locks are missing or stop at the host."""

import errno
import fcntl
import json
import os

import pytest

from dphi_mpi.driver.observer import RunObserver
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.status import InputError
from dphi_mpi.results import folder_lock
from dphi_mpi.results.folder_lock import OWNER
from dphi_mpi.results.store import open_result
from dphi_mpi.results.store_folder import claim
from tests.driver.jobs import run_here, summary

NOMINAL = "algorithm.method=nominal"
HOLDER = """
import sys, time
from pathlib import Path
from dphi_mpi.results import folder_lock

folder_lock._BEAT = 0.02
if sys.argv[2] == "another host":
    folder_lock._host = lambda: "another host"
with folder_lock.lock_folder(Path(sys.argv[1])):
    print("locked", flush=True)
    time.sleep(300)
"""


@pytest.fixture(autouse=True, params=["per host", "missing"])
def weak_locks(request, monkeypatch):
    def flock(*_):
        if request.param == "missing":
            raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("where", ["this host", "another host"])
def test_a_living_run_keeps_its_folder_and_a_killed_one_does_not(
    start, tmp_path, monkeypatch, where
):
    holder = start(["-c", HOLDER, tmp_path, where])
    assert holder.stdout.readline() == "locked\n"
    (theirs := tmp_path / "plant-0123456789ab").mkdir()
    with pytest.raises(InputError, match="in use by another run"):
        run_here(tmp_path, NOMINAL, resume=True)
    assert theirs.exists()
    holder.kill()
    holder.wait()
    monkeypatch.setattr(folder_lock, "_SILENCE", 0.2)
    assert run_here(tmp_path, NOMINAL, resume=True).exit_code == 0
    assert not theirs.exists() and not (tmp_path / OWNER).exists()


def test_a_damaged_owner_file_does_not_block_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_lock, "_SILENCE", 0.1)
    (tmp_path / OWNER).touch()
    with claim(tmp_path, Communicator()):
        assert json.loads((tmp_path / OWNER).read_text().split("\n")[0])["pid"] == os.getpid()


def test_a_suspended_run_that_lost_its_folder_fails_and_harms_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_lock, "_BEAT", 1e3)
    monkeypatch.setattr(folder_lock, "_SILENCE", 0.1)
    iterated, second = RunObserver.iterated, []

    def overtaken(self, progress):
        monkeypatch.setattr(RunObserver, "iterated", iterated)
        monkeypatch.setattr(folder_lock, "_host", lambda: "another host")
        second.append(run_here(tmp_path, NOMINAL, "horizon=7"))
        iterated(self, progress)

    monkeypatch.setattr(RunObserver, "iterated", overtaken)
    first = run_here(tmp_path, "algorithm.max_iterations=3", checkpoint_every=0)
    assert (first.exit_code, second[0].exit_code) == (1, 0)
    assert "another run has taken it over" in first.outcome.message
    assert summary(tmp_path) == second[0].summary.to_record()
    assert not (tmp_path / "checkpoint.json").exists()
    stored = open_result(tmp_path)
    assert stored.design(stored.part(Communicator())).cost == second[0].summary.cost
