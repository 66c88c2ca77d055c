"""A result folder while one run writes to it: its lock, and what may replace what."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.problem.status import InputError, Status
from dphi_mpi.results.atomic import remove_drafts, replace_file
from dphi_mpi.results.formats import Record, read_record
from dphi_mpi.results.store_bundle import NAME, Name, encode
from dphi_mpi.results.store_design import DesignRecord
from dphi_mpi.results.summary import Summary

SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.json"
ATTEMPT = "last-attempt.json"  # the summary of a run that got less far than the stored one
CONFIG = "config.resolved.yaml"
FINISHED = (Status.SOLVED, Status.TARGET_MISSED, Status.INFEASIBLE)


class Checkpoint(msgspec.Struct, frozen=True):
    format: int
    plant_folder: Name
    history: list[tuple[float | None, float | None]]  # null stands for infinity
    latest: DesignRecord
    best: DesignRecord


def _worth(summary: Record) -> int:
    """A summary is replaced only by one that is worth as much."""
    if summary.get("status") in (Status.SOLVED, Status.TARGET_MISSED):
        return 2
    return int(summary.get("status") == Status.INFEASIBLE or bool(summary.get("design_folder")))


class Folder:
    """The right to write to a result folder. `refuse_if_taken`, `checkpoint` and `commit` are
    collective."""

    def __init__(self, path: Path, comm: Communicator) -> None:
        self.path, self._comm = path, comm
        self.in_use: set[str] = set()  # bundles that the run needs, though nothing names them

    def holds(self, name: str) -> bool:
        return (self.path / name).exists()

    def refuse_if_taken(self, advice: str) -> None:
        with together(self._comm):
            if self.holds(CHECKPOINT):
                raise InputError(f"{self.path} holds an unfinished run; {advice}")
            if self.holds(SUMMARY) and _worth(read_record(self.path / SUMMARY)):
                raise InputError(f"{self.path} already holds a result; {advice}")

    def checkpoint(self, checkpoint: Checkpoint) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                replace_file(self.path / CHECKPOINT, encode(checkpoint))
                self.remove_unused()

    def commit(self, summary: Summary, *, force: bool = False) -> bool:
        """End the run. False if an earlier result stays, because this run got less far."""
        with together(self._comm):
            stored = self._comm.rank == 0 and self.record(summary, force=force)
            if self._comm.rank == 0 and summary.status in FINISHED:
                (self.path / CHECKPOINT).unlink(missing_ok=True)
        return self._comm.broadcast(stored)

    def record(self, summary: Summary, *, force: bool = False) -> bool:
        """Write the summary, from whichever rank is left to do so."""
        import yaml

        record = summary.to_record()
        with suppress(InputError):  # one that cannot be read is worth nothing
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
        """Remove the bundles that nothing names: replaced ones, and those of killed runs."""
        try:
            names = (name for name in (SUMMARY, CHECKPOINT) if self.holds(name))
            records = str([read_record(self.path / name) for name in names])
        except InputError:
            return  # what a damaged record names may still be wanted
        for entry in self.path.iterdir():
            wanted = entry.name in self.in_use or entry.name in records
            if NAME.match(entry.name) and not wanted:
                shutil.rmtree(entry, ignore_errors=True)


@contextmanager
def claim(path: Path, comm: Communicator) -> Iterator[Folder]:
    """Make the folder if need be, and keep other runs out of it. Collective."""
    folder = Folder(path, comm)
    with ExitStack() as exits:
        with together(comm):
            if comm.rank == 0:
                _lock(path, exits)
                remove_drafts(path)
                exits.callback(Folder(path, comm).remove_unused)  # by then nothing is in use
        yield folder


def _lock(path: Path, exits: ExitStack) -> None:
    import filelock

    try:
        path.mkdir(parents=True, exist_ok=True)
        # The system drops the lock of a killed run, but its ranks may take a moment to go.
        with suppress(NotImplementedError):  # a file system without locks; bundles still never mix
            exits.enter_context(filelock.FileLock(path / ".lock", timeout=2))
    except filelock.Timeout:
        raise InputError(f"{path} is in use by another run; wait, or choose another") from None
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> InputError:
    cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror or error
    return InputError(f"{path} cannot hold the result: {cause}")
