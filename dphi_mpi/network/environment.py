"""What a launcher tells a process before MPI has started. Standard library only."""

from __future__ import annotations

import os
from typing import NamedTuple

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
    launcher: str
    rank: int
    size: int | None  # not every launcher says


def launched() -> Launch | None:
    """This process's place among several, or None if it was started alone."""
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


def threads_chosen() -> bool:
    return any(name in os.environ for name in THREAD_VARIABLES)


def default_to_one_thread() -> None:
    """Unless the user chose otherwise. BLAS reads this once, when numpy loads."""
    if not threads_chosen():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
