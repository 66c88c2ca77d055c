"""What a run reads from and writes to its folder: the plant, checkpoints and controllers."""

from __future__ import annotations

import math

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.problem.design import Design, Progress, Step
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.formats import format_of, read_record, typed
from dphi_mpi.results.store import StoredResult, open_result
from dphi_mpi.results.store_bookmark import read_bookmark, write_bookmark
from dphi_mpi.results.store_design import DesignRecord, read_design, write_design
from dphi_mpi.results.store_folder import (
    CHECKPOINT,
    FINISHED,
    SUMMARY,
    Checkpoint,
    Folder,
    unwritable,
)
from dphi_mpi.results.store_plant import StoredPlant, write_plant


class Archive:
    """A run's access to its locked folder. Every method is collective.

    It remembers which controllers are on disk, so that none is written twice. `resumed` says
    whether the run started from a checkpoint.
    """

    def __init__(self, folder: Folder, part: LocalProblem, comm: Communicator) -> None:
        self.folder, self._part, self._comm = folder, part, comm
        self.plant_folder = ""
        self.resumed = False
        self._on_disk: list[tuple[Design, DesignRecord]] = []

    def begin(self, ring: bool) -> None:
        """Store the plant, which also shows before the solve that every rank can write.

        `ring` says that the plant is a generated ring, which a reader need never hold whole.
        """
        with self._comm.phase("saving"):
            if self._comm.rank == 0:
                self.folder.remove_unused()
            try:
                self.plant_folder = write_plant(self.folder.path, self._part, self._comm, ring)
            except OSError as error:
                raise unwritable(self.folder.path, error) from None
        self.folder.in_use.add(self.plant_folder)

    def earlier_run(self, free: tuple[str, ...] = ()) -> Progress | StoredResult | None:
        """The folder's checkpoint, or else its finished result, or else None.

        Raises InputError if what it finds belongs to a different problem. A summary may differ in
        the `free` keys, as that of a run does which was stopped while choosing them.
        """
        found = self._comm.broadcast([n for n in (CHECKPOINT, SUMMARY) if self.folder.holds(n)])
        with together(self._comm):
            earlier: Progress | StoredResult | None = None
            if CHECKPOINT in found:
                earlier, self.resumed = self._read_checkpoint(), True
            elif SUMMARY in found:
                stored = open_result(self.folder.path)
                self._refuse_changes(stored.plant, free)
                earlier = stored if stored.summary.status in FINISHED else None
        return earlier

    def _read_checkpoint(self) -> Progress:
        root = self.folder.path.absolute()
        checkpoint = typed(read_record(root / CHECKPOINT), Checkpoint, root / CHECKPOINT)
        self._refuse_changes(StoredPlant(root, checkpoint.plant_folder))
        records = dict.fromkeys([checkpoint.latest, checkpoint.best, *checkpoint.points])
        designs = {record: read_design(root, record, self._part) for record in records}
        self._on_disk = [(design, record) for record, design in designs.items()]
        # The taps are read from these folders on demand, so they must stay.
        self.folder.in_use |= {record.design_folder for record in records}
        history = (Step(*(math.inf if x is None else x for x in row)) for row in checkpoint.history)
        latest, best = designs[checkpoint.latest], designs[checkpoint.best]
        bookmark = read_bookmark(root, checkpoint.bookmark) if checkpoint.bookmark else None
        points = tuple(designs[record] for record in checkpoint.points)
        return Progress(tuple(history), latest, best, bookmark, points)

    def _refuse_changes(self, stored: StoredPlant, free: tuple[str, ...] = ()) -> None:
        if changes := stored.changes(self._part, free):
            raise InputError(
                f"{self.folder.path} cannot be resumed with a changed problem: {'; '.join(changes)}"
            )

    def store(self, design: Design) -> DesignRecord:
        """Write a controller unless it is on disk already, and return where it is."""
        for known, record in self._on_disk:
            if known is design:
                return record
        record = write_design(self.folder.path, self._part, design, self._comm)
        self._on_disk.append((design, record))
        return record

    def load(self, record: DesignRecord) -> Design:
        """This rank's share of a stored controller, whose taps stay on disk."""
        with together(self._comm):
            return read_design(self.folder.path.absolute(), record, self._part)

    def load_frontier(self) -> tuple[Design, ...]:
        """The same for each point of the frontier that is the folder's result."""
        with together(self._comm):
            return open_result(self.folder.path).frontier(self._part)

    def checkpoint(self, progress: Progress) -> None:
        """Save a checkpoint. If that fails, all ranks raise OSError and the last one stays."""
        try:
            latest, best = self.store(progress.latest), self.store(progress.best)
            points = tuple(map(self.store, progress.points))
            history: list[tuple[float | None, float | None]] = list(progress.history)
            number = format_of(self._part.problem, progress.latest, progress.best)
            root, bookmark = self.folder.path, progress.bookmark
            marked = write_bookmark(root, bookmark, self._comm) if bookmark else None
            self.folder.checkpoint(
                Checkpoint(number, self.plant_folder, history, latest, best, marked, points)
            )
        except OSError:
            self._on_disk = []
            if self._comm.rank == 0:
                self.folder.remove_unused()
            raise
        self.forget_all_but(progress)

    def forget_all_but(self, progress: Progress) -> None:
        """Drop the references to every controller not in `progress`, to free its memory."""
        kept = {id(design) for design in (progress.latest, progress.best, *progress.points)}
        self._on_disk = [(design, record) for design, record in self._on_disk if id(design) in kept]
