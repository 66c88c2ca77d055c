"""The guard that makes an error on one rank end every rank, with one message.

It is the package's only module-level state that changes. This module needs only the standard
library, since `import dphi_mpi` loads it.
"""

from __future__ import annotations

import atexit
import os
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any

from dphi_mpi.network.abort import abort, flush_output, report_and_abort, wait_until
from dphi_mpi.network.environment import launched, running_mpi
from dphi_mpi.network.errors import LaunchError, exit_code
from dphi_mpi.network.roll_call import RollCall

_WAIT_SECONDS = 2.0  # how long a rank that failed waits for the others to fail too
_JOIN_SECONDS = 60.0  # how long a rank that exits without having joined waits for the others


class JobGuard:
    """Ends the whole MPI job when one of its ranks fails. `GUARD` is the only instance.

    Without it, a rank that raises an exception exits alone, and the other ranks wait for it for
    ever in their next collective call.

    It must be global for two reasons. The exception may come from the user's own script, outside
    any call into this package, where only `sys.excepthook` sees it; and a process has one such
    hook. Also, the communicator that it holds must be created while all ranks still work, and
    must outlive every call.

    It installs these, each at most once:

    - a `sys.excepthook` that wraps the previous one, and a function that runs at exit, which keeps
      a rank that has finished from leaving the others waiting. `import dphi_mpi` installs both in a
      process that an MPI launcher started. If a script started MPI by other means, `attach` does.
    - two duplicates of MPI's world communicator, when the package first joins a job of several
      ranks: one for ranks that failed, and one for `roll_call`.

    In a process that runs alone it installs nothing.
    """

    roll_call: RollCall  # set by `attach`

    def __init__(self) -> None:
        self._hooks_installed = False
        # Only ranks that failed use this communicator, so no call of a working rank can match.
        self._failure_comm: Any = None

    def install_if_launched(self) -> None:
        """Install the hooks if a launcher started this process. MPI is not loaded."""
        if launched() is not None:
            self._install_hooks()

    def attach(self, world: Any, seconds: float | None = None) -> bool:
        """Guard the job whose mpi4py world communicator is `world`. Collective the first time.

        Returns False if the other ranks did not come within `seconds`.
        """
        if self._failure_comm is None:
            duplicate, request = world.Idup()
            if seconds is None:
                request.Wait()
            elif not wait_until(request.Test, seconds):
                return False
            self._failure_comm, self.roll_call = duplicate, RollCall(duplicate.Dup())
        self._install_hooks()
        return True

    def _leave(self, pid: int) -> None:
        """At exit: tell the ranks that still make calls that this one has ended.

        A script that started MPI itself may not have joined yet. Its wait is limited, since the
        other ranks need not have imported this package at all.
        """
        mpi = running_mpi() if os.getpid() == pid else None  # a forked child is no rank
        if mpi and mpi.COMM_WORLD.Get_size() > 1 and self.attach(mpi.COMM_WORLD, _JOIN_SECONDS):
            flush_output()
            self.roll_call.leave()

    def all_ranks_failed(self) -> bool:
        """On a rank that has failed: whether all the others fail too, within a short wait."""
        if self._failure_comm is None:
            return False
        return wait_until(self._failure_comm.Ibarrier().Test, _WAIT_SECONDS)

    def report_once(self, error: BaseException, report: Callable[[], object]) -> None:
        """Call `report` on just one of the ranks that failed.

        It returns only if this process can exit without leaving another rank waiting. Otherwise
        it ends the job, with the exit code for `error`.
        """
        mpi, launch, code = running_mpi(), launched(), exit_code(error)
        if mpi and mpi.COMM_WORLD.Get_size() > 1:
            if not self.all_ranks_failed():
                report_and_abort(report, code)
            if mpi.COMM_WORLD.Get_rank() == 0:
                report()
                flush_output()
        elif launch is None:
            report()
        elif isinstance(error, LaunchError):
            if launch.rank == 0:
                report()
            else:
                time.sleep(_WAIT_SECONDS)  # some launchers kill all ranks when the first exits
        else:  # MPI has not started, so the ranks cannot agree: rank 0 gets time to report first
            time.sleep(_WAIT_SECONDS if launch.rank else 0)
            report()
            abort(code)

    def _install_hooks(self) -> None:
        if self._hooks_installed:
            return
        self._hooks_installed, previous = True, sys.excepthook
        atexit.register(self._leave, os.getpid())

        def hook(
            kind: type[BaseException], error: BaseException, trace: TracebackType | None
        ) -> None:
            self.report_once(error, lambda: previous(kind, error, trace))

        sys.excepthook = hook


GUARD = JobGuard()
