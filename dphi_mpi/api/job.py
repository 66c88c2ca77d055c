"""Checking that all ranks of a user's script make the same calls."""

from __future__ import annotations

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.environment import running_mpi
from dphi_mpi.network.guard import GUARD
from dphi_mpi.network.launch import world
from dphi_mpi.problem.status import InputError

_LEAVING = "the end of the script"


def rank() -> int:
    """This process's number under mpirun, and 0 without it. Use it to print only once.

    >>> rank()
    0
    """
    return _everyone().rank


def joined(call: str) -> Communicator:
    """The communicator of all ranks, once each has reached the call with this name.

    Raises InputError if one has reached another call, or the end of the script. Without that check,
    a slip such as `if rank() == 0: result.save(...)` would wait for ever.
    """
    calls = _everyone().gather(call)
    for other, found in enumerate(calls):
        if found != calls[0]:
            raise InputError(
                f"every rank must make the same calls, but rank 0 came to {calls[0]} and"
                f" rank {other} to {found}"
            )
    return world()


def _everyone() -> Communicator:
    comm = world()
    if comm.size > 1:
        GUARD.leave_together(_answer_until_all_leave)
    return comm


def _answer_until_all_leave() -> None:
    """At exit, answer each `joined` of the other ranks, which then raises instead of waiting."""
    while running_mpi() and set(world().gather(_LEAVING)) != {_LEAVING}:
        pass
