"""The guard that makes an error on one rank end every rank, with one message.

It is the package's only module-level state that changes. This module needs only the standard
library, since `import dphi_mpi` loads it.
"""

from __future__ import annotations

import atexit
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any

from dphi_mpi.network.abort import abort, flush_output, report_and_abort, wait_until
from dphi_mpi.network.environment import launched, running_mpi
from dphi_mpi.network.errors import LaunchError, exit_code

_WAIT_SECONDS = 2.0  # how long a rank that failed waits for the others to fail too


class JobGuard:
    """Ends the whole MPI job when one of its ranks fails. `GUARD` is the only instance.

    Without it, a rank that raises an exception exits alone, and the other ranks wait for it for
    ever in their next collective call.

    It must be global for two reasons. The exception may come from the user's own script, outside
    any call into this package, where only `sys.excepthook` sees it; and a process has one such
    hook. Also, the communicator that it holds must be created while all ranks still work, and
    must outlive every call.

    It installs three things, each at most once:

    - a `sys.excepthook` that wraps the previous one. `import dphi_mpi` installs it in a process
      that an MPI launcher started. If a script started MPI by other means, `attach` does.
    - a duplicate of MPI's world communicator, when the package first joins a job of several ranks.
    - a function that runs at exit, when a script first uses the Python interface on several ranks.
      It keeps a rank that has finished from leaving the others waiting; see `api/job.py`.

    In a process that runs alone it installs nothing.
    """

    def __init__(self) -> None:
        self._hook_installed = self._exit_registered = False
        # Only ranks that failed use this communicator, so no call of a working rank can match.
        self._failure_comm: Any = None

    def install_if_launched(self) -> None:
        """Install the exception hook if a launcher started this process. MPI is not loaded."""
        if launched() is not None:
            self._install_hook()

    def attach(self, world: Any) -> None:
        """Guard the job whose mpi4py world communicator is `world`. Collective the first time."""
        if self._failure_comm is None:
            self._failure_comm = world.Dup()
        self._install_hook()

    def leave_together(self, wait_for_others: Callable[[], object]) -> None:
        """Call `wait_for_others` when this process exits. Only the first call has an effect."""
        if not self._exit_registered:
            self._exit_registered = True
            atexit.register(wait_for_others)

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

    def _install_hook(self) -> None:
        if self._hook_installed:
            return
        self._hook_installed, previous = True, sys.excepthook

        def hook(
            kind: type[BaseException], error: BaseException, trace: TracebackType | None
        ) -> None:
            self.report_once(error, lambda: previous(kind, error, trace))

        sys.excepthook = hook


GUARD = JobGuard()
