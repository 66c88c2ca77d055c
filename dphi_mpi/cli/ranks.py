"""The `--ranks` flag, for every typer command that can run distributed."""

from typing import Annotated

import typer

from dphi_mpi.cli.job import RANKS_HELP, join

__all__ = ["Ranks", "join"]

Ranks = Annotated[int | None, typer.Option(min=1, metavar="N", help=RANKS_HELP)]
