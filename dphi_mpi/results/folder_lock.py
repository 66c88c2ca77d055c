"""Keeping a folder to one run, also where the file system's locks do not reach across hosts.

Besides the system's lock on `.lock`, a run makes the file `.owner`, which only one can create. It
says which process the run is, and a counter in it goes up every second. A later run replaces that
file only if the process is known to have ended, or the counter stands still for a while.

A run that was merely suspended can lose its folder in that way. So a run calls `confirm` before it
replaces or deletes anything.
"""

from __future__ import annotations

import itertools
import os
import platform
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from dphi_mpi.network.abort import wait_until
from dphi_mpi.network.file_lock import flock
from dphi_mpi.network.processes import process

OWNER = ".owner"
_BEAT = 1.0  # seconds between two counts
_SILENCE = 20.0  # seconds without a count, after which a run on another host is taken for dead
_LONG_DEAD = 3600.0  # an age of the file that no difference between the hosts' clocks explains
_DIGITS = 12  # of the counter, which ends the file


class _Owner(msgspec.Struct, frozen=True):
    """The run that holds a folder."""

    token: str  # random
    host: str  # with all else that must agree for a process id to mean the same
    pid: int
    started: int | None  # the process's start; None where the system does not say
    folder: int  # its inode, which differs in a copy


class FolderLock:
    """A held lock. Get one from `lock_folder`."""

    def __init__(self, path: Path, identity: bytes) -> None:
        self._path, self._identity = path, identity

    def held(self) -> bool:
        """Whether the folder is still this run's."""
        return _content(self._path).startswith(self._identity)

    def confirm(self) -> None:
        """Raise OSError unless the folder is still this run's."""
        if not self.held():
            raise OSError(f"another run has taken it over, or its file {OWNER} was removed")

    def count_until(self, over: threading.Event) -> None:
        """In a thread: show other hosts that this run is alive."""
        for count in itertools.count(1):
            if over.wait(_BEAT):
                return
            with suppress(OSError), self._path.open("r+b", buffering=0) as file:
                if file.read(len(self._identity)) == self._identity:
                    file.write(b"%0*d" % (_DIGITS, count))


@contextmanager
def lock_folder(folder: Path) -> Iterator[FolderLock]:
    """Keep other runs out of a folder. Raises TimeoutError if one is in it."""
    path, me = folder / OWNER, process(os.getpid())
    owner = _Owner(
        os.urandom(8).hex(), _host(), os.getpid(), me.started if me else None, folder.stat().st_ino
    )
    identity = msgspec.json.encode(owner) + b"\n"
    with flock(folder / ".lock", 2):  # a killed run's ranks may take a moment to go
        while not _create(path, identity + b"0" * _DIGITS):
            _remove_if_abandoned(path, owner)
        lock, over = FolderLock(path, identity), threading.Event()
        threading.Thread(target=lock.count_until, args=[over], daemon=True).start()
        try:
            yield lock
        finally:
            over.set()
            with suppress(OSError):
                if lock.held():
                    path.unlink()


def _create(path: Path, content: bytes) -> bool:
    """Make a file, unless it exists. On NFS too, only one of several hosts succeeds."""
    try:
        file = path.open("xb")
    except FileExistsError:
        return False
    try:
        with file:
            file.write(content)
    except OSError:
        path.unlink(missing_ok=True)
        raise
    return True


def _remove_if_abandoned(path: Path, me: _Owner) -> None:
    """Remove another run's file if that run has ended. Raises TimeoutError if it has not."""
    found, other = _content(path), None
    with suppress(msgspec.DecodeError):
        other = msgspec.json.decode(found.partition(b"\n")[0], type=_Owner)
    if other and other.started is not None and other.host == me.host:

        def gone() -> bool:
            running = process(other.pid)
            if running is None and _exists_for_another_user(other.pid):
                return False
            return running is None or running.started != other.started or not path.exists()

        alive = other.folder == me.folder and not wait_until(gone, 2, pause=0.05)
    else:
        try:
            age = time.time() - path.stat().st_mtime
        except FileNotFoundError:
            age = _LONG_DEAD
        changed = age < _LONG_DEAD and wait_until(lambda: _content(path) != found, _SILENCE, 0.1)
        alive = changed and path.exists()
    if alive:
        raise TimeoutError(f"{path} belongs to a run that is alive")
    if _content(path) == found:
        path.unlink(missing_ok=True)


def _exists_for_another_user(pid: int) -> bool:
    """Whether a process exists that /proc may hide from this user."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def _content(path: Path) -> bytes:
    """A file's bytes, or none if it is missing. Opening it anew gets past NFS's cache."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""


def _host() -> str:
    """The host's name, and where the system tells them, its boot and its set of process ids."""
    parts = [platform.node()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)
