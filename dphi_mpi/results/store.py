"""Opening and saving result folders. docs/results.md describes the format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import GeneratedRing, Problem
from dphi_mpi.problem.proof import Proof
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.formats import typed
from dphi_mpi.results.frontier import as_result
from dphi_mpi.results.plant_share import stored_share
from dphi_mpi.results.store_bundle import Bundle
from dphi_mpi.results.store_design import DesignRecord, read_design, write_design
from dphi_mpi.results.store_folder import CHECKPOINT, SUMMARY, claim
from dphi_mpi.results.store_plant import StoredPlant, write_plant
from dphi_mpi.results.store_proof import read_proof, write_proof
from dphi_mpi.results.summary import FrontierPoint, Summary, read_summary


class StoredResult:
    """A result folder. Its arrays are read on demand, and checked as they are."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        path = folder / SUMMARY
        self.summary = summary = read_summary(path)
        if summary.plant_folder is None:
            raise InputError(f"{path} is damaged: it names no plant_folder")
        self._record: DesignRecord | None = None
        if summary.design_folder is not None:
            self._record = typed(msgspec.structs.asdict(summary), DesignRecord, path)
        self.plant = StoredPlant(folder, summary.plant_folder)
        if self._record is not None:
            Bundle(folder, self._record.design_folder)

    @property
    def settings(self) -> Settings:
        """The settings of the stored problem."""
        return self.plant.settings

    def problem(self) -> Problem:
        """The whole problem."""
        return self.plant.window(np.arange(self.plant.sizes["node"]))

    def part(self, comm: Communicator) -> LocalProblem:
        """This rank's share of the problem, whatever number of ranks wrote it. Collective."""
        if self.plant.ring:
            ring = GeneratedRing(self.settings, self.plant.sizes["node"], self.plant.window)
            return distribute(ring, comm)
        return stored_share(self.plant, comm) or distribute(self.problem(), comm)

    def design(self, part: LocalProblem) -> Design | None:
        """The share of the controller that `part` owns, or None if the run gave none."""
        return None if self._record is None else read_design(self.folder, self._record, part)

    def proof(self, part: LocalProblem) -> Proof | None:
        """The share of the certificate of infeasibility that `part` holds, if there is one."""
        name = self.summary.proof_folder
        return None if name is None else read_proof(self.folder, name, part)

    def frontier(self, part: LocalProblem) -> tuple[Design, ...]:
        """Its share of each controller of the frontier, if the result has one."""
        designs = []
        for point in self.summary.frontier or ():
            design = open_result(self.folder / point.folder).design(part) if point.folder else None
            if design is None or (design.beta, design.cost) != (point.beta, point.cost):
                raise InputError(
                    f"{self.folder} is damaged: {point.folder} does not hold the controller that "
                    "its frontier lists"
                )
            designs.append(design)
        return tuple(designs)


def open_result(folder: str | os.PathLike[str]) -> StoredResult:
    """Open a result folder. Raises InputError if it has no result, or a missing or short file."""
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder" if folder.exists() else f"{folder} is missing")
    if not (folder / SUMMARY).exists():
        unfinished = (folder / CHECKPOINT).exists()
        advice = "; its run has not ended, or needs `dphi run --resume`" if unfinished else ""
        raise InputError(f"{folder} holds no result: it has no {SUMMARY}{advice}")
    return StoredResult(folder.absolute())


def save_result(
    folder: str | os.PathLike[str],
    part: LocalProblem,
    design: Design | None,
    summary: Summary,
    comm: Communicator,
    overwrite: bool = False,
    proof: Proof | None = None,
    frontier: Sequence[Design] = (),
) -> None:
    """Store a result that is held in memory. Collective."""
    with claim(Path(folder), comm) as claimed:
        if not overwrite:
            claimed.refuse_if_taken("choose another folder, or pass overwrite=True")
        plant = write_plant(claimed.path, part, comm)
        record = design and write_design(claimed.path, part, design, comm)
        design_folder = record.design_folder if record else None
        proof_folder = write_proof(claimed.path, part, proof, comm) if proof else None
        summary = msgspec.structs.replace(
            summary, plant_folder=plant, design_folder=design_folder, proof_folder=proof_folder
        )
        claimed.commit(write_frontier(claimed.path, part, frontier, summary, comm), force=True)


def write_frontier(
    root: Path, part: LocalProblem, designs: Sequence[Design], summary: Summary, comm: Communicator
) -> Summary:
    """Store each point as a result in `root`, and return the summary that names them. Collective.

    The folders are new ones, so that an earlier frontier stays whole until it is replaced.
    """
    if not designs:
        return summary
    name, points = comm.broadcast(f"frontier-{os.urandom(6).hex()}"), []
    for number, design in enumerate(designs, 1):
        own_part, own = as_result(part, summary, number, design)
        save_result(root / name / str(number), own_part, design, own, comm)
        points.append(FrontierPoint(float(design.beta), float(design.cost), f"{name}/{number}"))
    return msgspec.structs.replace(summary, frontier=points)


def read_share(
    folder: str | os.PathLike[str], comm: Communicator
) -> tuple[Summary, LocalProblem, Design | None]:
    """A stored result's summary, and this rank's share of its problem and controller.

    Collective; it connects `comm` to the neighbouring ranks. The taps stay on disk.
    """
    with together(comm):
        stored = open_result(folder)
    part = stored.part(comm)
    with together(comm):
        design = stored.design(part)
    return stored.summary, part, design


def read_controller(folder: Path, comm: Communicator) -> tuple[Summary, LocalProblem, Design]:
    """`read_share` for a caller that needs a controller. Raises InputError if there is none."""
    summary, part, design = read_share(folder, comm)
    if design is None:
        raise InputError(f"{folder} holds no controller: its status is {summary.status}")
    return summary, part, design
