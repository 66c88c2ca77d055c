"""Ending every rank of a job from one of them. Standard library only."""

from __future__ import annotations

import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from dphi_mpi.network.environment import launched, running_mpi

_FAILURE_TAG = 32767  # the largest message tag that every MPI library supports


def abort(code: int) -> NoReturn:
    """End every rank at once with this exit code, and hide MPI's own abort message."""
    flush_output()
    mpi = running_mpi()
    if mpi and mpi.COMM_WORLD.Get_size() > 1:
        time.sleep(0.2)  # a launcher drops the output that it has not forwarded yet
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        mpi.COMM_WORLD.Abort(code)
    elif launched():
        # MPICH's launcher takes an exit before MPI_Init for a clean one, and the rest would wait.
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGKILL)
    os._exit(code)


def report_and_abort(report: Callable[[], object], code: int) -> NoReturn:
    """End a running MPI job in which only some ranks failed, after one of them has reported.

    Each rank that calls this notifies all higher ranks. Of those that call it at about the same
    time, only the lowest receives no notice, and it calls `report`.
    """
    world = running_mpi().COMM_WORLD
    try:
        for rank in range(world.Get_rank() + 1, world.Get_size()):
            world.Isend(b"", rank, _FAILURE_TAG).Free()
        if wait_until(lambda: world.Iprobe(tag=_FAILURE_TAG), 0.5):
            time.sleep(4)  # the lower rank reports, and ends this one
        else:
            report()
    finally:
        abort(code)


def flush_output() -> None:
    """Flush standard output and standard error, unless they are closed."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()


def wait_until(condition: Callable[[], bool], seconds: float, pause: float = 0.002) -> bool:
    """Poll `condition` for at most `seconds`, and return whether it became true."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
    return True
