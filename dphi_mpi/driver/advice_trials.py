"""Trying other settings on a problem, only until it is clear whether they give a controller."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from dphi_mpi.driver.attempt import AttemptObserver, Interrupted, attempt_distributed
from dphi_mpi.driver.specification import BuiltProblem, changed_tree
from dphi_mpi.methods.targets import Targets
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.design import Design, Progress
from dphi_mpi.problem.diagnosis import Changes
from dphi_mpi.problem.model import Problem, Source
from dphi_mpi.problem.refusal import Cause, Refusal
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.status import InputError
from dphi_mpi.problem.structure import Structure
from dphi_mpi.problem.subplant import around, with_controlled_edge
from dphi_mpi.results.verify import check

_SMALL = 150  # nodes; a larger plant is searched on a piece, and tried whole only to confirm
_WHOLE_TRIALS = 4  # the most on a large plant
_PATIENCE = 60  # the iterations for which a cheap trial goes on towards a target that it may miss
_LONGEST_STEP = 2.0  # seconds; a longer gap between two pulses is spent on compiling a kernel


class GivenUp(BaseException):
    """The search has used up its time or its trials. Raised on all ranks at once."""


class Signalled(BaseException):
    """A signal stops the search. It is no `Interrupted`, which an attempt would take as its own."""

    def __init__(self, number: int) -> None:
        self.number = number


@dataclass(frozen=True)
class Trial:
    """What some settings gave. It is the same on every rank."""

    beta: float | None = None  # of the controller, which passed the check; None if there is none
    missed: bool = False  # whether a target is known to be missed, or to be out of reach
    refusal: Refusal | None = None

    @property
    def controller(self) -> bool:
        """Whether a run with these settings stores a controller."""
        return self.beta is not None

    @property
    def only_target_fails(self) -> bool:
        """Whether it is the bound on β, and not the locality, that the solver could not meet."""
        return self.refusal is not None and self.refusal.cause in (Cause.BOUND, Cause.MARGIN)


class Trials:
    """Runs and remembers the trials of one search. Every method is collective.

    `pulse` is the run's own: it shows progress, and raises `Interrupted` after a signal. The search
    may take `seconds` of processor time, apart from the few whole trials of a large plant.
    """

    def __init__(
        self,
        problem: BuiltProblem,
        comm: Communicator,
        pulse: Callable[[str, float, float | None], None],
        seconds: float,
    ) -> None:
        self.problem, self.source, self.comm = problem, problem.source, comm
        self.small = problem.source.nodes <= _SMALL
        self._pulse, self._left, self._clock = pulse, seconds, time.process_time()
        self._timed, self._whole_left = True, _WHOLE_TRIALS
        self._known: dict[object, Trial] = {}

    def settings(self, changes: Changes) -> Settings:
        """The problem's settings with these changes, not yet checked against its limits."""
        return msgspec.convert(changed_tree(self.source.settings, changes), Settings)

    def pulse(self, label: str = "", done: float = 0, total: float | None = None) -> None:
        """Raise `Signalled` after a signal, and `GivenUp` once the time is over."""
        try:
            self._pulse("looking for advice, trial", len(self._known) + 1, None)
        except Interrupted as stop:
            raise Signalled(stop.number) from None
        before, self._clock = self._clock, time.process_time()
        self._left -= self._timed * min(self._clock - before, _LONGEST_STEP)
        if self.comm.any(self._left < 0):
            raise GivenUp

    def iterated(self, progress: Progress) -> None:
        """With `pulse`, this makes the trials an `Observer`."""

    def whole(self, changes: Changes) -> Trial:
        """Try the whole problem with these changes, which are checked as a user's would be."""
        if (key := frozenset(changes.items())) not in self._known:
            self._known[key] = self._whole(changes)
        return self._known[key]

    def near(self, changes: Changes, nodes: tuple[int, ...]) -> Trial:
        """Try a large problem on the piece around these nodes, and a small one whole.

        What holds on a piece is a guess about the whole, which `whole` has to confirm.
        """
        if self.small or not nodes:
            return self.whole(changes)
        if (key := (frozenset(changes.items()), nodes)) not in self._known:
            settings = self.settings(changes)
            hops = settings.locality.hops
            for radius in range(2 * hops + 2, hops - 1, -1):
                if (piece := around(self.source, np.array(nodes), radius)).nodes <= _SMALL:
                    break
            piece = with_controlled_edge(piece, np.array(nodes), radius)
            self._known[key] = self._run(replace(piece, settings=settings))
        return self._known[key]

    def _whole(self, changes: Changes) -> Trial:
        try:
            with together(self.comm):
                source = self.problem.with_settings(changes).source
        except InputError:  # past a limit, or in conflict with another key
            return Trial()
        if self.small:
            return self._run(source)
        if self._whole_left == 0:
            raise GivenUp
        self._whole_left, self._timed = self._whole_left - 1, False
        trial = self._run(source)
        self._timed = True
        return trial

    def _run(self, source: Source) -> Trial:
        with self.comm.phase("set-up"):
            part = distribute(source, self.comm)
        observer = _Impatient(self, source.settings, self._patience(source))
        try:
            outcome = attempt_distributed(part, self.comm, observer)
            design, refusal, ended = outcome.design, outcome.refusal, True
        except _Decided as decided:
            design, refusal, ended = decided.design, None, False
            with self.comm.phase("verify"):
                if check(part, decided.design, self.comm).faults:
                    return Trial()
        if design is None:
            trial = Trial(refusal=refusal)
            return replace(trial, missed=trial.only_target_fails)
        return Trial(design.beta, ended and not observer.meets_targets(design), refusal)

    def _patience(self, source: Source) -> float:
        """The iterations after which a controller is enough, though it misses a target so far."""
        settings = source.settings
        if settings.approximate:
            return 1
        structure = Structure.of_settings(settings)
        if isinstance(source, Problem):
            structure = Structure.of(source)
        algorithm, entry = settings.algorithm, settings.algorithm.entry
        bounded = entry.needs or (entry.minimises == "cost" and algorithm.beta_max is not None)
        if entry.single_step or (bounded and structure.independent_margin):
            return np.inf  # it may yet prove its target out of reach, and then keeps no controller
        return _PATIENCE if self.small and structure.independent_columns else 1


class _Decided(BaseException):
    """Ends a trial whose run is now sure to keep a controller."""

    def __init__(self, design: Design) -> None:
        self.design = design


class _Impatient(AttemptObserver):
    """Stops an attempt once a controller meets the targets, or after `patience` iterations."""

    def __init__(self, trials: Trials, settings: Settings, patience: float) -> None:
        self._trials, self._algorithm, self._patience = trials, settings.algorithm, patience
        self._nominal_cost = np.inf  # that of the first iterate, to which `cost_slack` refers

    def meets_targets(self, design: Design) -> bool:
        """Whether a run that kept this controller would be `solved`."""
        unbounded = self._algorithm.entry.minimises == "worst_gain" and design.worst_gain is None
        return not (unbounded or Targets(self._algorithm, self._nominal_cost).missed(design))

    def pulse(self, label: str, done: float, total: float | None) -> None:
        self._trials.pulse()

    def iterated(self, progress: Progress) -> None:
        self._trials.pulse()
        self._nominal_cost = progress.history[0].cost
        if self.meets_targets(progress.best) or len(progress.history) >= self._patience:
            raise _Decided(progress.best)
