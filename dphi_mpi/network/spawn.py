"""Starting a job's ranks from a plain process, the parent, as `--ranks N` does.

Launchers differ in which signals they pass on, and in how long they let a rank live afterwards. All
of them pass standard input to rank 0. So the parent catches the signals itself, and writes their
numbers to that pipe. When the pipe closes, rank 0 knows that the parent has ended.

Standard library only: the parent's start-up adds to that of every run.
"""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dphi_mpi.network.abort import abort
from dphi_mpi.network.environment import launched
from dphi_mpi.problem.status import InputError

_PARENT = "DPHI_PARENT_TERMINAL"  # the width of the parent's terminal, or 0 if it has none

# Make Open MPI behave as MPICH does by default: run as any user, allow more ranks than cores,
# bind no rank to a core, and print nothing about exit codes. Versions 4 and 5 use different names.
OPEN_MPI_DEFAULTS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_orte_execute_quiet": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_prte_execute_quiet": "1",
}


def stop_signals() -> list[signal.Signals]:
    """The signals that ask a run to save and stop. Slurm warns with SIGUSR1 or SIGUSR2."""
    names = ["SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        names.append("SIGHUP")
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


@contextmanager
def handling_stop_signals(
    handler: Callable[[int, Any], object], numbers: Iterable[int] | None = None
) -> Iterator[None]:
    """Let `handler` take these signals, or every stop signal, for the length of the block."""
    numbers = stop_signals() if numbers is None else numbers
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old or signal.SIG_DFL)


def find_launcher() -> str:
    """The path of the mpiexec that belongs to the library that mpi4py will load.

    That is the one beside MPI4PY_LIBMPI if this is set. Otherwise this Python environment's comes
    before the one on PATH.
    """
    user_scripts = sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))
    own = [sysconfig.get_path("scripts"), *[user_scripts] * (sys.prefix == sys.base_prefix)]
    folders, names = [*own, *os.get_exec_path()], ["mpiexec", "mpirun"]
    if chosen := os.environ.get("MPI4PY_LIBMPI"):
        library = _chosen_library(chosen)
        above = [*library.parents[:4], *library.resolve().parents[:4]] if library.exists() else []
        beside = [str(each / "bin") for each in above]
        folders = [*beside, *(each for each in folders if each not in own), *own]
        # Debian keeps both MPIs' launchers in one folder, each under a suffix.
        open_mpi = "openmpi" in str(library.resolve()) or ".so.40" in library.resolve().name
        names.insert(0, "mpiexec.openmpi" if open_mpi else "mpiexec.mpich")
    for folder in folders:
        for name in names:
            if found := shutil.which(name, path=folder):
                return found
    raise InputError(
        "--ranks: no mpiexec was found. Load your site's MPI, or install one with "
        f"`{sys.executable} -m pip install mpich`; one rank needs none"
    )


def _chosen_library(chosen: str) -> Path:
    """The first library that exists in MPI4PY_LIBMPI, a list of files, folders or bare names."""
    loader_path = filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep))
    loader_folders = list(map(Path, loader_path))
    for entry in filter(None, chosen.split(os.pathsep)):
        path = Path(os.path.expandvars(entry)).expanduser()
        if path.is_dir():
            candidates = sorted(path.glob("libmpi.*"))
        else:
            candidates = [path] if os.sep in entry else [each / path for each in loader_folders]
        for candidate in candidates:
            if candidate.exists():
                return candidate.absolute()
    return Path(chosen)


def _own_environment() -> dict[str, str]:
    """This process's variables, less those that make it a task of a Slurm step, as a shell is."""
    settings, of_a_task = ("PMIX_MCA_", "PMIX_INSTALL_", "PMIX_PREFIX"), ("PMI_", "PMIX_")
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(of_a_task) or name.startswith(settings)
    }


def spawn(ranks: int, command: Sequence[str]) -> int:
    """Run `command`, which must call `follow_parent`, on `ranks` ranks. Gives the exit code."""
    job = subprocess.Popen(
        [find_launcher(), "-n", str(ranks), *command],
        stdin=subprocess.PIPE,
        bufsize=0,
        env=OPEN_MPI_DEFAULTS | _own_environment() | {_PARENT: str(terminal_width())},
        start_new_session=True,  # or Ctrl-C would reach the launcher too
    )

    def pass_on(number: int, _frame: object) -> None:
        assert job.stdin is not None
        with suppress(OSError):
            job.stdin.write(bytes([number]))

    with handling_stop_signals(pass_on):
        # Open MPI 5 does not tell rank 0 when the pipe closes. So a shell waits for this process to
        # end, and then stops the launcher.
        sentinel = subprocess.Popen(
            ["/bin/sh", "-c", f"read -r _; kill {job.pid}"],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            code = job.wait()
        finally:
            sentinel.kill()
            sentinel.communicate()
    return code if code >= 0 else 128 - code


def follow_parent() -> None:
    """On rank 0 of a spawned job: raise the signals that the parent forwards, and end with it."""

    def listen() -> None:
        while number := os.read(0, 1):
            os.kill(os.getpid(), number[0])
        time.sleep(1)  # a launcher that is ending the job closes the pipe too
        abort(1)

    if _PARENT in os.environ:
        threading.Thread(target=listen, daemon=True).start()


def terminal_width() -> int:
    """The width of the terminal that our output ends up on, or 0 if it goes to none."""
    if launched():  # Open MPI gives every rank a terminal, wherever the output goes
        return int(os.environ.get(_PARENT, 0))
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else 0
