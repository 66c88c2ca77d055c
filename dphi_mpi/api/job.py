"""Checking that all ranks of a user's script make the same calls."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.guard import GUARD
from dphi_mpi.network.launch import world
from dphi_mpi.problem.status import InputError


def rank() -> int:
    """This process's number under mpirun, and 0 without it. Use it to print only once.

    >>> rank()
    0
    """
    return world().rank


def joined(call: str) -> Communicator:
    """The communicator of all ranks, once each has reached the call with this name.

    Raises InputError if one has reached another call, or the end of the script. Without that check,
    a slip such as `if rank() == 0: result.save(...)` would wait for ever.
    """
    comm = world()
    calls = GUARD.roll_call.calls(call) if comm.size > 1 else []
    for other, found in enumerate(calls):
        if found != calls[0]:
            raise InputError(
                f"every rank must make the same calls, but rank 0 came to {calls[0]} and"
                f" rank {other} to {found}"
            )
    return comm


@contextmanager
def neighbours_watched(comm: Communicator) -> Iterator[None]:
    """In the block, an exchange that a neighbour has skipped ends the job instead of hanging.

    It is for a call that talks to neighbours only, and so cannot use `joined`.
    """
    comm.roll_call = GUARD.roll_call if comm.size > 1 else None
    try:
        yield
    finally:
        comm.roll_call = None
