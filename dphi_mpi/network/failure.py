"""Blocks of code that raise an exception on every rank or on none, so that no rank hangs."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dphi_mpi.network.abort import report_and_abort
from dphi_mpi.network.errors import describe, exit_code
from dphi_mpi.network.guard import GUARD
from dphi_mpi.problem.status import InputError

if TYPE_CHECKING:
    from dphi_mpi.network.communicator import Communicator


@contextmanager
def all_or_none(comm: Communicator) -> Iterator[None]:
    """Let an exception out only if every rank has one; otherwise print it and end the job.

    A caller that caught one rank's exception would leave the other ranks waiting for ever. The
    body may communicate.
    """
    try:
        yield
    except BaseException as error:
        if comm.size > 1 and not GUARD.all_ranks_failed():
            text = f"rank {comm.rank} of {comm.size} failed: {describe(error)}"
            report_and_abort(lambda: print(text, file=sys.stderr), exit_code(error))
        raise


@contextmanager
def together(comm: Communicator) -> Iterator[None]:
    """If the body raises InputError or OSError on any rank, raise it on every rank. Collective.

    If several ranks fail, all raise the error of the lowest. The body must not communicate.
    """
    mine: Exception | None = None
    try:
        yield
    except (InputError, OSError) as error:
        mine = error
    if comm.any(mine is not None):
        errors = comm.gather(mine)
        errors[comm.rank] = mine  # the original, which has its traceback
        first = next(error for error in errors if error is not None)
        raise first from first.__cause__
