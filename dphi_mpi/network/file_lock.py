"""The system's lock on a file, where the file system has one. Standard library only."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dphi_mpi.network.abort import wait_until


@contextmanager
def flock(path: Path, seconds: float = math.inf) -> Iterator[None]:
    """Hold `flock` on a file. Raises TimeoutError if another process keeps it for that long.

    The system drops the lock of a killed process. Some network file systems have no locks, and
    others keep them per host. The block then runs all the same, so the caller must not rely on
    being alone.
    """
    handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if not wait_until(lambda: _try_to_lock(handle), seconds, pause=0.05):
            raise TimeoutError(f"{path} is locked")
        yield
    finally:
        os.close(handle)


def _try_to_lock(handle: int) -> bool:
    """False only if another process holds the lock."""
    try:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        pass
    return True
