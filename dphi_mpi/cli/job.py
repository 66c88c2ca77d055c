"""From a `--ranks` flag to a communicator. It imports no library until the ranks are running."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from dphi_mpi.cli.start_up import import_numpy_lightly
from dphi_mpi.network.environment import launched
from dphi_mpi.network.spawn import follow_parent, spawn
from dphi_mpi.problem.status import InputError

if TYPE_CHECKING:
    from dphi_mpi.network.communicator import Communicator

RANKS_HELP = "Start N MPI ranks. Not needed under mpirun or srun."


def start_ranks(ranks: int | None) -> None:
    """If ranks are still to be started, run this command line on them, and exit as they do."""
    if ranks is not None and ranks > 1 and launched() is None:
        sys.exit(spawn(ranks, [sys.executable, "-P", "-m", "dphi_mpi", *sys.argv[1:]]))


def join(ranks: int | None) -> Communicator:
    """The communicator of all ranks. If they are still to be started, see `start_ranks`."""
    start_ranks(ranks)
    import_numpy_lightly()
    from dphi_mpi.network.launch import world

    comm = world()
    if ranks not in (None, comm.size):
        raise InputError(
            f"--ranks {ranks}: a launcher has already started {comm.size} ranks; drop the flag"
        )
    if comm.rank == 0 and comm.size > 1:
        follow_parent()
    return comm
