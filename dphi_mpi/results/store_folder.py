"""A result folder while one run writes to it: its lock, and the rules for replacing a result."""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.problem.status import InputError, Status
from dphi_mpi.results.atomic import remove_drafts, replace_file
from dphi_mpi.results.folder_lock import FolderLock, lock_folder
from dphi_mpi.results.formats import Record, read_record
from dphi_mpi.results.store_bookmark import BookmarkRecord
from dphi_mpi.results.store_bundle import NAME, Name, encode
from dphi_mpi.results.store_design import DesignRecord
from dphi_mpi.results.summary import Summary

SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.json"
ATTEMPT = "last-attempt.json"  # the summary of a run that got less far than the stored one
CONFIG = "config.resolved.yaml"
FINISHED = (Status.SOLVED, Status.TARGET_MISSED, Status.INFEASIBLE)
_FRONTIER = re.compile(
    r"^frontier-[0-9a-f]{12}$"
)  # holds the result folders of a frontier's points


class Checkpoint(msgspec.Struct, frozen=True, omit_defaults=True):
    """The content of checkpoint.json: the history so far, and the latest and best controllers."""

    format: int
    plant_folder: Name
    history: list[tuple[float | None, float | None]]  # null stands for infinity
    latest: DesignRecord
    best: DesignRecord
    bookmark: BookmarkRecord | None = None
    points: tuple[DesignRecord, ...] = ()  # of a frontier


def _worth(summary: Record) -> int:
    """A summary's rank: only one of at least the same rank may replace it.

    2 is a finished run with a controller, 1 a proof of infeasibility or an unfinished run with a
    controller, and 0 anything else. It takes plain data, so that a partly damaged summary counts
    too.
    """
    if summary.get("status") in (Status.SOLVED, Status.TARGET_MISSED):
        return 2
    return int(summary.get("status") == Status.INFEASIBLE or bool(summary.get("design_folder")))


class Folder:
    """A result folder that this run has locked. Get one from `claim`.

    Rank 0 holds the lock. If another run has taken that over, nothing more is replaced or removed:
    the methods that write raise OSError.
    """

    def __init__(self, path: Path, comm: Communicator, lock: FolderLock | None) -> None:
        self.path, self._comm, self._lock = path, comm, lock
        self.in_use: set[str] = set()  # bundles that the run needs, though no record names them

    def _confirm(self) -> None:
        if self._lock is not None:
            self._lock.confirm()

    def holds(self, name: str) -> bool:
        """Whether the folder has a file of this name."""
        return (self.path / name).exists()

    def refuse_if_taken(self, advice: str) -> None:
        """Raise InputError, with `advice`, if there is a result or a checkpoint. Collective."""
        with together(self._comm):
            if self.holds(CHECKPOINT):
                raise InputError(f"{self.path} holds an unfinished run; {advice}")
            if self.holds(SUMMARY) and _worth(read_record(self.path / SUMMARY)):
                raise InputError(f"{self.path} already holds a result; {advice}")

    def checkpoint(self, checkpoint: Checkpoint) -> None:
        """Replace the checkpoint, and remove the bundles that are no longer named. Collective."""
        with together(self._comm):
            if self._comm.rank == 0:
                self._confirm()
                replace_file(self.path / CHECKPOINT, encode(checkpoint))
                self.remove_unused()

    def commit(self, summary: Summary, *, force: bool = False) -> bool:
        """`record` the final summary, and remove the checkpoint of a finished run. Collective."""
        with together(self._comm):
            stored = self._comm.rank == 0 and self.record(summary, force=force)
            if self._comm.rank == 0 and summary.status in FINISHED:
                (self.path / CHECKPOINT).unlink(missing_ok=True)
        return self._comm.broadcast(stored)

    def record(self, summary: Summary, *, force: bool = False) -> bool:
        """Write the summary from this rank alone, and return whether it is now the folder's result.

        If the stored result got further, and `force` is not set, that stays, and this summary goes
        to last-attempt.json.
        """
        import yaml

        record = summary.to_record()
        self._confirm()
        with suppress(InputError):  # a summary that cannot be read may be replaced
            if not force and _worth(read_record(self.path / SUMMARY)) > _worth(record):
                replace_file(self.path / ATTEMPT, encode(record))
                return False
        replace_file(self.path / SUMMARY, encode(record))
        (self.path / ATTEMPT).unlink(missing_ok=True)
        with suppress(OSError):  # a copy for people; the summary has it too
            text = yaml.safe_dump(record["config"], sort_keys=False, allow_unicode=True)
            replace_file(self.path / CONFIG, text.encode())
        return True

    def remove_unused(self) -> None:
        """Remove the bundles that no record names: replaced ones, and those of killed runs."""
        try:
            entries = list(self.path.iterdir())  # first, so that none is from a later owner
            self._confirm()
            names = (name for name in (SUMMARY, CHECKPOINT) if self.holds(name))
            records = str([read_record(self.path / name) for name in names])
        except (InputError, OSError):
            return  # what a damaged record names may still be wanted, as may another run's bundles
        for entry in entries:
            wanted = entry.name in self.in_use or entry.name in records
            if (NAME.match(entry.name) or _FRONTIER.match(entry.name)) and not wanted:
                shutil.rmtree(entry, ignore_errors=True)


@contextmanager
def claim(path: Path, comm: Communicator) -> Iterator[Folder]:
    """Make the folder if need be, and keep other runs out of it. Collective."""
    lock = None
    with ExitStack() as exits:
        with together(comm):
            if comm.rank == 0:
                lock = _lock(path, exits)
                remove_drafts(path)
                exits.callback(Folder(path, comm, lock).remove_unused)  # with none marked in use
        yield Folder(path, comm, lock)


def _lock(path: Path, exits: ExitStack) -> FolderLock:
    try:
        path.mkdir(parents=True, exist_ok=True)
        return exits.enter_context(lock_folder(path))
    except TimeoutError:
        raise InputError(f"{path} is in use by another run; wait, or choose another") from None
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> InputError:
    """The error for a folder that cannot be made or written to."""
    cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror or error
    return InputError(f"{path} cannot hold the result: {cause}")
