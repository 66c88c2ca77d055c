"""`dphi export`: a stored controller as plain arrays."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The result of `dphi run`.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A name ending in .npz or .mat.")],
) -> None:
    """Write a controller's taps and scaling as plain arrays, for NumPy, MATLAB or Octave."""
    from dphi_mpi.export.formats import export
    from dphi_mpi.network.communicator import Communicator
    from dphi_mpi.network.environment import launched
    from dphi_mpi.results.store import read_controller

    if (launch := launched()) and launch.rank > 0:
        return
    _, part, design = read_controller(folder, Communicator())
    export(part.problem, design, file)
    print(f"Wrote {file}")
