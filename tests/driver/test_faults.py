"""Errors, kills and signals on real processes."""

import signal

import pytest

from tests.driver.jobs import (
    ENDLESS,
    RING,
    RUN,
    assert_all_end,
    family,
    ranks_of,
    read_until,
    summary,
)

pytestmark = pytest.mark.usefixtures("compiled")
RIGGED = ("-m", "tests.driver.rigged")


def ending(job, members):
    """The exit code and all output of a job that must now end."""
    assert_all_end(members)
    return job.wait(), job.stdout.read() + job.stderr.read()


@pytest.mark.parametrize("ranks", ["12", "012"])
def test_an_exception_ends_the_job_with_one_message(start, tmp_path, ranks):
    job = start([*RIGGED, f"raise:{ranks}", "run", RING, "--out", tmp_path], ranks=3)
    read_until(job, "2 ")
    code, text = ending(job, family(job))
    assert (code, text.count("ZeroDivisionError: the rigged fault")) == (1, 1)
    assert "MPI_Abort" not in text
    assert summary(tmp_path)["status"] == "failed"


SCRIPT = """
import os
import dphi_mpi as dphi
import numpy as np
from dphi_mpi.driver.observer import RunObserver

def fault(*_):
    if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK")) == "1":
        print("now", flush=True)
        raise ZeroDivisionError("the rigged fault")

def synthesize():
    plant = dphi.Plant(np.eye(4, k=1) + np.eye(4), np.eye(4))
    dphi.synthesize(plant, horizon=5, hops=1, criterion="nu", method="nominal")
"""


@pytest.mark.parametrize(
    "rest",
    [
        "fault(); synthesize()",
        "synthesize(); fault(); synthesize()",
        "RunObserver.iterated = fault\ntry: synthesize()\nexcept ZeroDivisionError: pass",
    ],
    ids=["before MPI starts", "between calls", "caught by the script"],
)
def test_an_exception_on_one_rank_of_a_script_ends_the_job(start, rest):
    job = start(["-c", SCRIPT + rest], ranks=2)
    read_until(job, "now")
    code, text = ending(job, family(job))
    assert code != 0
    assert text.count("ZeroDivisionError: the rigged fault") == 1


@pytest.mark.parametrize("victim", ["rank", "parent"])
def test_a_kill_ends_the_whole_job(start, tmp_path, victim):
    job = start([*RUN, *ENDLESS, "--out", tmp_path, "--ranks", 2])
    read_until(job, "2 ")
    members = family(job)
    (ranks_of(job)[1] if victim == "rank" else job).kill()
    code, text = ending(job, members)
    assert code != 0
    assert "Traceback" not in text


@pytest.mark.parametrize(
    ("number", "how"),
    [
        (signal.SIGINT, "--ranks"),
        (signal.SIGTERM, "--ranks"),
        (signal.SIGUSR1, "mpiexec"),
        (signal.SIGTERM, "one of the ranks"),
        (signal.SIGINT, "no MPI"),
    ],
)
def test_a_signal_saves_the_last_iterate(start, tmp_path, number, how):
    words = [*RUN, *ENDLESS, "--out", tmp_path, *(["--ranks", 2] if how == "--ranks" else [])]
    job = start(words, ranks=1 if how in ("--ranks", "no MPI") else 2)
    read_until(job, "3 ")
    members = family(job)
    (ranks_of(job)[1] if how == "one of the ranks" else job).send_signal(number)
    code, text = ending(job, members)
    found = summary(tmp_path)
    assert (code, found["status"]) == (128 + number, "interrupted")
    assert text.count(number.name) == 1
    assert found["beta"] == found["history"][-1]["beta"]
    assert len(summary(tmp_path, "checkpoint.json")["history"]) == found["iterations"] >= 3


def test_a_signal_does_not_wait_for_a_long_step(start, tmp_path):
    slow = ["--set", "feedback=output", "--set", "plant.ring.nodes=600", "--set", "horizon=30"]
    job = start([*RUN, *slow, "--out", tmp_path, "--ranks", 2])
    read_until(job, "method")
    members = family(job)
    job.terminate()
    assert ending(job, members)[0] == 143
    assert (summary(tmp_path)["status"], summary(tmp_path)["iterations"]) == ("interrupted", 0)


def test_a_signal_does_not_wait_for_code_that_never_looks_up(start, tmp_path):
    job = start([*RIGGED, "stuck", "run", RING, "--out", tmp_path], ranks=2)
    read_until(job, "stuck")
    members = family(job)
    ranks_of(job)[0].terminate()
    code, text = ending(job, members)
    assert (code, text.count("SIGTERM"), summary(tmp_path)["status"]) == (143, 1, "interrupted")
