"""For a run without a controller: what rules one out, and settings that were tried and give one.

docs/refusals.md describes the search. This file decides what is looked for, and in which order.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dphi_mpi.driver.advice_locality import (
    DELAY,
    SPEED,
    Keys,
    LocalitySearch,
    obstacle_cured_by,
)
from dphi_mpi.driver.advice_target import reachable_target
from dphi_mpi.driver.advice_trials import GivenUp, Signalled, Trial, Trials
from dphi_mpi.driver.fixed_mode import rules_out, worst_mode
from dphi_mpi.driver.signals import interruption
from dphi_mpi.driver.specification import BuiltProblem
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Outcome
from dphi_mpi.problem.diagnosis import Changes, FixedMode, Obstacle, explain_mode, explain_obstacle
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.refusal import Cause
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.status import Status
from dphi_mpi.problem.unset import HOPS, HORIZON

_NOMINAL: Changes = {"algorithm.method": "nominal"}
_SECONDS = 30.0  # of processor time for the search, beyond thrice what the run's own attempt took
_FEW_HOPS = 8  # if exact containment takes more further hops than this, approximate is tried first


def diagnose(
    outcome: Outcome,
    problem: BuiltProblem,
    part: LocalProblem,
    comm: Communicator,
    pulse: Callable[[str, float, float | None], None],
    extension: Any = None,
) -> Outcome:
    """An `infeasible` or `failed` outcome without a controller, with its cause and advice.

    Collective. `pulse` is that of the run's observer. A problem with a user's `extension` gets no
    advice, since that was written for its own hops and horizon, and is called once per column.
    """
    seconds = _SECONDS + 3 * sum(comm.seconds.values())
    search = _Search(outcome, Trials(problem, comm, pulse, seconds), part)
    try:
        with comm.phase("advice"), suppress(GivenUp):
            search.run(advise=extension is None)
    except Signalled as stop:
        message = f"{interruption(stop.number)} while looking for advice. {outcome.message}"
        return Outcome(Status.INTERRUPTED, message, outcome.history)
    return search.outcome()


def _to_approximate(settings: Settings) -> Changes:
    """Approximate containment, in place also of the settings that only exact containment has."""
    changes: Changes = {"locality.containment": "approximate"}
    if settings.solver.backend != "kernel":
        changes["solver.backend"] = "kernel"
    if settings.algorithm.d_step == "consensus":
        changes["algorithm.d_step"] = "propagation"
    return changes


class _Search:
    """The state of one diagnosis, so that what is known is kept if the search gives up."""

    def __init__(self, outcome: Outcome, trials: Trials, part: LocalProblem) -> None:
        self._outcome, self._trials, self._part = outcome, trials, part
        self._settings, self._refusal = trials.source.settings, outcome.refusal
        self._nodes = outcome.refusal.nodes if outcome.refusal else ()
        self._mode: FixedMode | None = None
        self._obstacle: Obstacle | None = None
        self._advice: Changes = {}
        self._missed = False  # whether a run with the advice misses one of its targets

    def run(self, advise: bool) -> None:
        """Look at the target, then for a mode, then at the locality."""
        refusal = self._refusal
        if refusal is not None and Trial(refusal=refusal).only_target_fails:
            if not advise:
                return
            # Under output feedback a bound also gets the blame where no local controller exists.
            unsure = self._settings.feedback == "output" and refusal.cause == Cause.BOUND
            if not unsure or self._trials.near(_NOMINAL, self._nodes).controller:
                self._obstacle = Obstacle.BOUND
                self._advice = reachable_target(self._trials, {}, refusal) or {}
                return
        trials = self._trials
        self._mode = worst_mode(trials.source, trials.comm, self._nodes, trials.pulse)
        if self._mode is not None and not self._mode.stable:
            return
        locality = LocalitySearch(self._trials, self._part, self._nodes)
        if self._mode is None:
            self._obstacle = locality.obstacle()
        if advise:
            self._advise(locality)

    def outcome(self) -> Outcome:
        """The run's outcome with all that was found."""
        status, mode = self._outcome.status, self._mode
        sentences = [self._outcome.message.rstrip(".") + "."]
        cause = mode.obstacle if mode else self._obstacle
        if mode and (status == Status.INFEASIBLE or rules_out(mode, self._settings.horizon)):
            names = self._part.problem.names.get("x", ())
            status, sentences = Status.INFEASIBLE, [explain_mode(mode, names)]
        if status != Status.INFEASIBLE:
            cause = None
        sentences.append(explain_obstacle(cause))
        if self._missed:
            sentences.append("The advised settings give a controller that is short of the target.")
        if not self._advice and (mode is None or mode.stable):
            sentences.append("No settings were found that give a controller.")
        message = " ".join(filter(None, sentences))
        found = replace(self._outcome, mode=mode if cause else None, cause=cause)
        return replace(found, status=status, message=message, advice=self._advice)

    def _advise(self, locality: LocalitySearch) -> None:
        """Try the smallest changes first: one key, then approximate containment, then several."""
        if self._settings.approximate:
            self._approximately(locality, {})
            return
        approximate = _to_approximate(self._settings)
        if self._mode is not None:
            self._approximately(locality, approximate)
            return
        keys: Keys
        for keys in ((DELAY, SPEED), (HORIZON,), (HOPS,)):
            if self._exactly(locality.cure(keys, _FEW_HOPS)):
                return
        if self._adopt(approximate):
            return
        for keys in ((HOPS,), (DELAY, SPEED, HORIZON), (HOPS, DELAY, SPEED, HORIZON)):
            if self._exactly(locality.cure(keys)):
                return
        self._approximately(locality, approximate)

    def _exactly(self, changes: Changes | None) -> bool:
        if changes:
            self._obstacle = obstacle_cured_by(changes)
        return self._adopt(changes)

    def _approximately(self, locality: LocalitySearch, start: Changes) -> None:
        nodes = self._nodes
        if start:
            if self._adopt(start):
                return
            refusal = self._trials.whole(start).refusal
            nodes = refusal.nodes if refusal else nodes
        for keys in ((HOPS,), (HORIZON,), (HOPS, DELAY, SPEED, HORIZON)):
            if self._adopt(locality.by_trials(keys, start, nodes)):
                return

    def _adopt(self, changes: Changes | None) -> bool:
        """Advise these changes, with what the targets need besides, if that gives a controller."""
        if not changes:
            return False
        trial = self._trials.whole(changes)
        if trial.controller:
            self._advice, self._missed = changes, trial.missed
        if trial.missed and self._trials.small:
            settings = self._trials.settings(changes)
            hops, longer = settings.locality.hops, {HORIZON: 2 * settings.horizon}
            for more in ({HOPS: hops + 1}, longer, {HOPS: hops + 2} | longer):
                if (
                    roomier := self._trials.whole(changes | more)
                ).controller and not roomier.missed:
                    self._advice, self._missed = changes | more, False
                    return True
        if not trial.controller and trial.refusal is not None and trial.only_target_fails:
            self._advice = reachable_target(self._trials, changes, trial.refusal) or {}
        return bool(self._advice)
