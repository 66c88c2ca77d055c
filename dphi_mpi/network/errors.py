"""The message and the exit code for an exception. Standard library only."""

from __future__ import annotations

import signal
import traceback

from dphi_mpi.problem.status import InputError


class LaunchError(InputError):
    """The job's ranks cannot reach each other through MPI. Every rank raises it by itself."""


def exit_code(error: BaseException) -> int:
    """The process's exit code: 130 after Ctrl-C, 2 for bad input, and 1 for anything else."""
    if isinstance(error, KeyboardInterrupt):
        return 128 + signal.SIGINT
    return 2 if isinstance(error, InputError) else 1


def describe(error: BaseException) -> str:
    """The text to print: one line for bad input or a system error, and a traceback for a bug."""
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); use more hosts, fewer hops or a shorter horizon"
    return "".join(traceback.format_exception(error)).rstrip()
