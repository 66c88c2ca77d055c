"""Ending a job in which a rank has exited before MPI started. Standard library only.

MPI's start waits for every rank. MPICH's mpiexec and srun take an exit before it for a clean one,
and let the others wait for ever. No thread can run during that wait, as mpi4py holds Python's
interpreter lock. So each rank has a small process beside it for that long, which counts the ranks
that are still running on its host.
"""

from __future__ import annotations

import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dphi_mpi.network import slurm
from dphi_mpi.network.environment import Launch
from dphi_mpi.network.processes import children, lineage

_PATIENCE = 3  # seconds without a new rank, after which the launcher has started them all

# It loads the package only if MPI is slow to start.
_WATCHER = """
import select, sys
if not select.select([0], [], [], 1)[0]:
    sys.path.insert(0, sys.argv[1])
    from dphi_mpi.network.start_watch import watch
    watch(*map(int, sys.argv[2:]))
"""


@contextmanager
def watching_for_exits(launch: Launch) -> Iterator[None]:
    """While the block runs, end the job if a rank on this host has exited."""
    with ExitStack() as exits:
        if found := _local_launcher(launch):
            words = map(str, [Path(__file__).parents[2], os.getpid(), *found])
            with suppress(OSError):
                command = [sys.executable, "-I", "-S", "-c", _WATCHER, *words]
                watcher = exits.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
                exits.callback(watcher.kill)
        yield


def _local_launcher(launch: Launch) -> tuple[int, int, int] | None:
    """The id of the process that started this host's ranks, that of our own, and their number."""
    expected = {"hydra_pmi_proxy": slurm.number("MPI_LOCALNRANKS")}
    if (launch.rank, launch.size) == tuple(
        map(slurm.number, ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"))
    ):
        expected[slurm.DAEMON] = slurm.tasks_on_this_host()
    if "OMPI_COMM_WORLD_RANK" in os.environ:  # Open MPI's mpirun sees to this itself
        return None
    child = os.getpid()  # or the script that the launcher started, which started this process
    for ancestor in lineage(os.getppid()):
        if ancestor.name in expected:
            count = expected[ancestor.name] or 0
            return (ancestor.pid, child, count) if count > 1 else None
        child = ancestor.pid
    return None


def watch(rank_pid: int, launcher_pid: int, child_pid: int, expected: int) -> None:
    """Until standard input closes: kill the rank if the launcher has too few children left."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    seen: set[int] = set()
    since = time.monotonic()
    while not select.select([0], [], [], 0.5)[0]:
        running = children(launcher_pid)
        if len(running) >= expected or not seen.issuperset(running):
            seen, since = seen.union(running), time.monotonic()
        elif child_pid in running:
            turn = min(running.index(child_pid), 10)  # so that only one rank reports
            if time.monotonic() > since + _PATIENCE + 1.5 * turn:
                print(
                    f"dphi: {expected - len(running)} of the {expected} ranks on this host exited"
                    " before MPI started; every rank must make the same calls",
                    file=sys.stderr,
                    flush=True,
                )
                time.sleep(0.2)  # a launcher drops the output that it has not forwarded yet
                os.kill(rank_pid, signal.SIGKILL)
                return
