"""Scripts that get a signal, and scripts of which one rank goes its own way."""

import signal

import pytest

from tests.driver.jobs import summary

pytestmark = pytest.mark.usefixtures("compiled")

SIGNALLED = """
import signal, sys
import dphi_mpi as dphi
from dphi_mpi.driver.observer import RunObserver

iterated = RunObserver.iterated
def rigged(self, progress):
    if len(progress.history) == 2 and dphi.rank() == {victim}:
        for name in "{names}".split():
            signal.raise_signal(signal.Signals[name])
    iterated(self, progress)
RunObserver.iterated = rigged

signal.signal(signal.SIGINT, signal.default_int_handler)
{before}
plant, out = dphi.Plant.ring(), sys.argv[1] or None
print(dphi.synthesize(plant, horizon=10, hops=2, criterion="nu", Qu=50, Hu=1, out=out).status)
"""


@pytest.mark.parametrize(
    ("names", "before", "code", "printed", "stored"),
    [
        ("SIGTERM", "", -signal.SIGTERM, "", "interrupted"),
        ("SIGINT SIGUSR2", "", -signal.SIGUSR2, "", "interrupted"),
        ("SIGINT", "", 0, "interrupted\n", "interrupted"),
        ("SIGTERM", "signal.signal(15, lambda *_: sys.exit(7))", 7, "", "interrupted"),
        ("SIGTERM", "signal.signal(15, signal.SIG_IGN)", 0, "solved\n", "solved"),
        ("SIGTERM", "", -signal.SIGTERM, "", None),
    ],
)
def test_a_signal_saves_and_then_does_what_it_would_have_done(
    on_ranks, tmp_path, names, before, code, printed, stored
):
    script = SIGNALLED.format(names=names, before=before, victim=0)
    done = on_ranks(1, script, tmp_path if stored else "", check=False)
    assert (done.returncode, done.stdout) == (code, printed)
    if stored:
        assert summary(tmp_path)["status"] == stored
        assert summary(tmp_path)["beta"] > 0


def test_a_signal_to_one_rank_ends_all_of_them_after_the_save(on_ranks, tmp_path):
    script = SIGNALLED.format(names="SIGTERM", before="", victim=1)
    done = on_ranks(2, script, tmp_path, check=False)
    assert done.returncode != 0
    assert "interrupted" not in done.stdout
    assert (summary(tmp_path)["status"], summary(tmp_path)["iterations"]) == ("interrupted", 2)
    assert not (tmp_path / ".owner").exists()


RANK = """
import os, sys
rank = int(os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"])
print("PMI" if "PMI_RANK" in os.environ else "OMPI", flush=True)
"""


@pytest.mark.parametrize(
    ("script", "said"),
    [
        (
            "import dphi_mpi as dphi\nif rank == 1: sys.exit(3)\ndphi.load('x')",
            "before MPI started",
        ),
        ("if rank:\n    import dphi_mpi as dphi\n    dphi.load('x')", "before MPI started"),
        (
            "from mpi4py import MPI\nimport dphi_mpi as dphi\nif rank != 1: dphi.load('x')",
            "rank 0 came to load and rank 1 to the end",
        ),
    ],
    ids=["exit code", "before the import", "MPI started by the script"],
)
def test_a_rank_that_exits_before_its_first_call_ends_the_job(on_ranks, script, said):
    done = on_ranks(3, RANK + script, check=False, timeout=60)
    assert done.returncode != 0
    if "OMPI" not in done.stdout:  # whose mpirun reports this in its own words
        assert done.stderr.count(said) == 1, done.stderr


def test_a_rank_that_is_only_late_is_waited_for(on_ranks):
    script = "import time, dphi_mpi as dphi\ntime.sleep(6 * rank)\nassert dphi.rank() == rank"
    on_ranks(2, RANK + script)


STEPPING = """
import time
import numpy as np
import dphi_mpi as dphi

result = dphi.synthesize(dphi.Plant.ring(), horizon=5, hops=2, criterion="nu", method="nominal")
controller, twin = result.controller(), result.controller()
y = np.arange(10.0)
controller.step_local(y[controller.sensors])
if dphi.rank() == 1:
    time.sleep(1.5)  # long enough for the others to ask where it is
u = controller.step_local(y[controller.sensors])
twin.step(y)
assert np.allclose(u, twin.step(y)[controller.actuators])
print("in step", flush=True)
if dphi.rank() != 1:
    controller.step_local(y[controller.sensors])
"""


@pytest.mark.parametrize(
    ("then", "call"), [("", "the end of the script"), ("result.scaling()", "Result.scaling")]
)
def test_a_skipped_local_step_ends_the_job_and_a_slow_one_does_not(on_ranks, then, call):
    done = on_ranks(3, STEPPING + then, check=False, timeout=120)
    assert (done.returncode, done.stdout.count("in step")) == (2, 3)
    assert done.stderr.count(f"step_local and rank 1 came to {call}") == 1, done.stderr
