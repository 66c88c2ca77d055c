"""Ending a run: its summary, its stored result and its printed verdict."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import msgspec

from dphi_mpi.driver.archive import Archive
from dphi_mpi.driver.baseline import Baseline
from dphi_mpi.driver.console import Console
from dphi_mpi.driver.summary import summarize, usage
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Outcome
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import Status
from dphi_mpi.results.store import write_frontier
from dphi_mpi.results.store_folder import ATTEMPT, CHECKPOINT
from dphi_mpi.results.store_proof import write_proof
from dphi_mpi.results.summary import Summary
from dphi_mpi.results.verdict import verdict


@dataclass(frozen=True)
class Recorder:
    """Puts a run's outcome on the console and, if the run has a folder, into that."""

    part: LocalProblem
    comm: Communicator
    config: dict[str, Any]  # as the summary records it
    started: float  # the `time.perf_counter()` at the start of the run
    console: Console
    archive: Archive | None
    baseline: Baseline

    def conclude(self, outcome: Outcome) -> tuple[Outcome, Summary]:
        """Store a checked outcome, and print its verdict. Collective.

        Returns the outcome with its summary. If it could not be stored, both say that it failed.
        """
        if self.archive is None:
            summary = self._summary(outcome)
            self.console.say("", *verdict(summary))
            return outcome, summary
        folder = self.archive.folder
        try:
            outcome, summary, replaced = self._store(outcome, self.archive)
            where = [
                f"The result is in {folder.path}"
                if replaced
                else f"{folder.path} keeps its earlier result; see {ATTEMPT} for this run."
            ]
        except OSError as error:
            message = f"{folder.path} cannot hold the result: {error.strerror or error}"
            outcome = Outcome(Status.FAILED, message, outcome.history)
            summary, where = self._summary(outcome), []
            with suppress(OSError):
                folder.commit(summary)
        self.console.say("", *verdict(summary), "", *where)
        if folder.holds(CHECKPOINT):
            self.console.say("The same command with --resume goes on from the last checkpoint.")
        return outcome, summary

    def record_alone(self, outcome: Outcome) -> None:
        """Leave a summary without communicating, since the other ranks may be waiting elsewhere."""
        self.console.clear()
        if self.archive is not None:
            with suppress(OSError):
                self.archive.folder.record(self._summary(outcome, alone=True))

    def _store(self, outcome: Outcome, archive: Archive) -> tuple[Outcome, Summary, bool]:
        """Write the controller and the summary. The flag is False if an earlier result stays."""
        with self.comm.phase("saving"):
            record = archive.store(outcome.design) if outcome.design else None
            path, proof = archive.folder.path, outcome.proof
            proof_folder = write_proof(path, self.part, proof, self.comm) if proof else None
        summary = self._summary(outcome, record.design_folder if record else None)
        summary = msgspec.structs.replace(summary, proof_folder=proof_folder)
        summary = write_frontier(
            archive.folder.path, self.part, outcome.frontier, summary, self.comm
        )
        replaced = archive.folder.commit(summary)
        if record and archive.resumed:  # its taps may be read from a checkpoint that is now deleted
            outcome = replace(outcome, design=archive.load(record))
            if outcome.frontier and replaced:
                outcome = replace(outcome, frontier=archive.load_frontier())
        return outcome, summary, replaced

    def _summary(
        self, outcome: Outcome, design_folder: str | None = None, alone: bool = False
    ) -> Summary:
        mine = (time.perf_counter() - self.started, usage(self.part, self.comm))
        seconds, traffic = zip(*([mine] if alone else self.comm.gather(mine)), strict=True)
        return summarize(
            outcome,
            self.part,
            self.comm.size,
            list(traffic),
            seconds=max(seconds),
            config=self.config,
            plant_folder=self.archive.plant_folder if self.archive else None,
            design_folder=design_folder,
            central_cost=self.baseline.cost,
            cost_note=None if alone else self.baseline.note(outcome, self.part.problem.settings),
        )
