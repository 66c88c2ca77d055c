"""The `--ranks` flag, for every command that can run distributed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from dphi_mpi.cli.main import restart
from dphi_mpi.network.environment import launched
from dphi_mpi.network.spawn import follow_parent
from dphi_mpi.problem.status import InputError

if TYPE_CHECKING:
    from dphi_mpi.network.group import Network

Ranks = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Start N MPI ranks. Not needed under mpirun or srun."),
]


def join(ranks: int | None) -> Network:
    """The network to work on. Where ranks must first be started, this waits for them and exits."""
    if ranks is not None and ranks > 1 and launched() is None:
        raise typer.Exit(restart(ranks))
    from dphi_mpi.network.launch import world

    network = world()
    if ranks not in (None, network.size):
        raise InputError(
            f"--ranks {ranks}: a launcher has already started {network.size} ranks; drop the flag"
        )
    if network.rank == 0 and network.size > 1:
        follow_parent()
    return network
