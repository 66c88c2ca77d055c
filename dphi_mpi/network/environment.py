"""What a process can find out about its job without starting MPI. Standard library only."""

from __future__ import annotations

import os
import sys
from typing import Any, NamedTuple

# The innermost launcher comes first: an mpirun inside a Slurm job leaves Slurm's variables set.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MPICH's mpiexec or another PMI launcher", "PMI_RANK", "PMI_SIZE"),
    ("Slurm's srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Launch(NamedTuple):
    """The launcher that started this process, the process's rank, and the number of ranks."""

    launcher: str
    rank: int
    size: int | None  # not every launcher says


def launched() -> Launch | None:
    """Read the launcher's environment variables. None if this process was started alone."""
    for launcher, rank, size in _LAUNCHERS:
        if rank == "SLURM_PROCID" and "SLURM_PTY_PORT" in os.environ:
            continue  # an interactive shell: the step's other tasks do not run this program
        if os.environ.get(rank, "").isdecimal() and os.environ.get(size, "").isdecimal():
            launch = Launch(launcher, int(os.environ[rank]), int(os.environ[size]))
            return launch if launch.size != 1 else None
    for rank in ("PMIX_RANK", "PMI_RANK", "PMI_ID"):
        if os.environ.get(rank, "").isdecimal():
            return Launch("a PMI or PMIx launcher", int(os.environ[rank]), None)
    return None


def running_mpi() -> Any:
    """mpi4py's MPI module if MPI has been started and not yet finished, else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def threads_chosen() -> bool:
    """Whether the user has set the number of BLAS or OpenMP threads in the environment."""
    return any(name in os.environ for name in THREAD_VARIABLES)


def default_to_one_thread() -> None:
    """Ask BLAS for one thread, unless the user chose a number. Call it before numpy is imported."""
    if not threads_chosen():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
