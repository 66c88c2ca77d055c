"""Where a run stores its result, and what it may do to what is there already."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.store_folder import Folder, claim


@dataclass(frozen=True)
class Destination:
    """The folder of a run. The default is none: the result stays in memory.

    Attributes:
        path: the folder.
        resume: go on from the folder's checkpoint, if it has one.
        overwrite: replace the folder's result, once there is a new one.
        checkpoint_every: the seconds between checkpoints. None leaves the choice to the run.
        numbered: take a new folder out of `path`, `path.2`, `path.3`, ...; or, to resume or
            overwrite, the last one that exists.
    """

    path: Path | None = None
    resume: bool = False
    overwrite: bool = False
    checkpoint_every: float | None = None
    numbered: bool = False

    def __post_init__(self) -> None:
        if self.resume and (self.overwrite or self.path is None):
            raise InputError("resume needs the earlier run's folder, and cannot also overwrite it")

    @contextmanager
    def claimed(self, comm: Communicator) -> Iterator[Folder | None]:
        """Make the folder and lock it. Raises InputError if a result would be lost. Collective."""
        if self.path is None:
            yield None
            return
        path, reused = self.path, self.resume or self.overwrite
        if self.numbered:
            with together(comm):
                path = numbered_folder(path, latest=reused) if comm.rank == 0 else path
            path = comm.broadcast(path)
        with claim(path, comm) as folder:
            if not reused:
                folder.refuse_if_taken("choose another folder, or pass --resume or --overwrite")
            yield folder


def numbered_folder(first: Path, latest: bool) -> Path:
    """Make the next of `first`, `first.2`, `first.3`, ...; or with `latest` find the last one."""
    numbered = (
        path.name.removeprefix(f"{first.name}.")
        for path in first.parent.glob("*")
        if path.name.startswith(f"{first.name}.")
    )
    last = max((int(text) for text in numbered if text.isdecimal()), default=int(first.exists()))
    for number in itertools.count(max(1, last if latest else last + 1)):
        folder = first if number == 1 else first.with_name(f"{first.name}.{number}")
        try:
            folder.mkdir(parents=True, exist_ok=latest)
        except OSError as error:
            if not folder.is_dir():
                raise InputError(f"{folder}: {error.strerror}; name a folder with --out") from None
        else:
            break
    return folder
