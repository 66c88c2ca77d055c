"""What a process can find out about its job without starting MPI. Standard library only."""

from __future__ import annotations

import os
import sys
from typing import Any, NamedTuple

from dphi_mpi.network.slurm import in_interactive_shell, number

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
    launch = _innermost_launch()
    return launch if launch and launch.size != 1 else None


def _innermost_launch() -> Launch | None:
    """An mpirun inside a Slurm step leaves Slurm's variables set, so those come last."""
    pmi = _read("MPICH's mpiexec or another PMI launcher", "PMI_RANK", "PMI_SIZE")
    step = _read("Slurm's srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS")
    if mpirun := _read("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"):
        return mpirun
    # srun sets PMI's variables too, so a rank 0 may be inherited from the shell of an outer step.
    # Only mpiexec sets MPI_LOCALNRANKS.
    from_mpiexec, in_shell = "MPI_LOCALNRANKS" in os.environ, in_interactive_shell()
    if pmi and (from_mpiexec or pmi.rank > 0):
        return pmi
    if step and not in_shell:
        inherited = pmi and (pmi.size == 1 or "SLURM_PTY_PORT" in os.environ)
        return pmi if pmi and not inherited else step
    if pmi and (not in_shell or (step and step.size != pmi.size)):
        return pmi
    for name in ("PMI_ID", "PMIX_RANK", "PMI_RANK"):
        if (rank := number(name)) is not None and (rank > 0 or from_mpiexec or not in_shell):
            return Launch("a PMI or PMIx launcher", rank, None)
    return None


def _read(launcher: str, rank_name: str, size_name: str) -> Launch | None:
    rank, size = number(rank_name), number(size_name)
    return None if rank is None or size is None else Launch(launcher, rank, size)


def outside_the_job() -> dict[str, str]:
    """This process's variables, for a child that must not take itself for one of the ranks."""
    of_a_rank = ("PMI_", "PMIX_", "OMPI_", "SLURM_")
    return {name: value for name, value in os.environ.items() if not name.startswith(of_a_rank)}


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
