"""`dphi export`: a stored controller as plain arrays or as C."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The result of `dphi run`.")],
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A name ending in .npz, .mat or .c.")
    ],
    node: Annotated[
        int | None, typer.Option(help="For C: write only this node's share, with its messages.")
    ] = None,
    prefix: Annotated[
        str | None, typer.Option(help="For C: starts every name. Default: dphi, or dphi_nodeN.")
    ] = None,
) -> None:
    """Write a controller as plain arrays for NumPy, MATLAB or Octave, or as C code to deploy."""
    from dphi_mpi.export.formats import export
    from dphi_mpi.network.communicator import Communicator
    from dphi_mpi.network.environment import launched
    from dphi_mpi.results.store import read_controller

    if (launch := launched()) and launch.rank > 0:
        return
    _, part, design = read_controller(folder, Communicator())
    written = export(part.problem, design, file, node, prefix)
    print(f"Wrote {' and '.join(map(str, written))}")
