"""An error on one rank ends them all, with one message. Standard library only."""

from __future__ import annotations

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any, NoReturn

from dphi_mpi.network.environment import launched
from dphi_mpi.problem.status import InputError

if TYPE_CHECKING:
    from dphi_mpi.network.communicator import Communicator

_PATIENCE = 2.0  # seconds for the other ranks to meet the same error
_NOTICE_TAG = 32767  # the largest tag that every MPI has

# Failing ranks meet on a communicator of their own, where no call of a working rank can match.
_meeting_place: Any = None
_guarded = False


class LaunchError(InputError):
    """The ranks cannot reach each other. Each of them finds that out for itself."""


def running_mpi() -> Any:
    """mpi4py's MPI module if MPI has been started and not yet finished, else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def guard_job(communicator: Any = None) -> None:
    """Make an uncaught exception end the whole job. Collective if given the world communicator."""
    global _guarded, _meeting_place
    if communicator is not None and _meeting_place is None:
        _meeting_place = communicator.Dup()
    if _guarded or (communicator is None and launched() is None):
        return
    _guarded, previous = True, sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report_once(error, lambda: previous(kind, error, trace))

    sys.excepthook = hook


def exit_code(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return 128 + signal.SIGINT
    return 2 if isinstance(error, InputError) else 1


def report_once(error: BaseException, report: Callable[[], object]) -> None:
    """Call `report` on one of the ranks that failed.

    Returns only where exiting leaves nobody waiting; otherwise it ends the job.
    """
    mpi, launch, code = running_mpi(), launched(), exit_code(error)
    if mpi and mpi.COMM_WORLD.Get_size() > 1:
        if not _all_failed():
            _end_job(report, code)
        if mpi.COMM_WORLD.Get_rank() == 0:
            report()
            _flush()
    elif launch is None:
        report()
    elif isinstance(error, LaunchError):
        if launch.rank == 0:
            report()
        else:
            time.sleep(_PATIENCE)  # some launchers kill the rest at the first rank's exit
    else:  # the ranks cannot talk, so rank 0 gets a head start
        time.sleep(_PATIENCE if launch.rank else 0)
        report()
        abort(code)


@contextmanager
def all_or_none(comm: Communicator) -> Iterator[None]:
    """Let an exception out only if every rank has one; otherwise print it and end the job.

    A caller that caught one rank's exception would leave the other ranks waiting for ever.
    """
    try:
        yield
    except BaseException as error:
        if comm.size > 1 and not _all_failed():
            text = f"rank {comm.rank} of {comm.size} failed: {describe(error)}"
            _end_job(lambda: print(text, file=sys.stderr), exit_code(error))
        raise


@contextmanager
def together(comm: Communicator) -> Iterator[None]:
    """Raise on every rank the first rank's InputError or OSError. The body must not communicate."""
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


def describe(error: BaseException) -> str:
    """One line for a fault of the input or the machine; a traceback for a fault of the code."""
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); use more hosts, fewer hops or a shorter horizon"
    return "".join(traceback.format_exception(error)).rstrip()


def abort(code: int) -> NoReturn:
    """End every rank at once, without MPI's own message."""
    _flush()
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


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()


def _all_failed() -> bool:
    if _meeting_place is None:
        return False
    return _within(_PATIENCE, _meeting_place.Ibarrier().Test)


def _end_job(report: Callable[[], object], code: int) -> NoReturn:
    """Of the ranks that come here at about the same time, the lowest reports."""
    everyone = running_mpi().COMM_WORLD
    try:
        for rank in range(everyone.Get_rank() + 1, everyone.Get_size()):
            everyone.Isend(b"", rank, _NOTICE_TAG).Free()
        if _within(0.5, lambda: everyone.Iprobe(tag=_NOTICE_TAG)):
            time.sleep(4)  # the lower rank reports, and ends this one
        else:
            report()
    finally:
        abort(code)


def _within(seconds: float, happened: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True
