"""The least change of the hops, the horizon, the speed or the delay that gives a controller.

A larger value of each but the delay only removes constraints. So each key has a *ladder* of ever
more generous values, and bisection finds the first that is enough. Two tests are used:

1. Whether each failing column of Φ has a response. That depends on its patch alone, and for state
   feedback and full control it is all that feasibility takes.
2. A trial synthesis, where the first test leaves the matter open: under output feedback, under
   approximate containment, and where the solver lost its accuracy.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dphi_mpi.driver.advice_trials import Trial, Trials
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.contained import uncontained_nodes
from dphi_mpi.problem.arrays import Floats, Ints
from dphi_mpi.problem.diagnosis import Changes, Obstacle
from dphi_mpi.problem.hops import each_alone, shells
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.subplant import around, as_share
from dphi_mpi.problem.unset import HOPS, HORIZON

SPEED, DELAY = "locality.speed", "locality.delay"
Keys: TypeAlias = tuple[str, ...]  # in the order in which they are kept as small as they can be
Ladders: TypeAlias = dict[str, Sequence[int]]

MOST_MORE_HOPS = 32
_LARGEST_PATCH = 200  # states and inputs; the hops are not raised past this
_WITNESSES = 4  # the failing nodes that are added to a search at a time
_ROUNDS = 8  # the most times that a search starts again with more of them


class LocalitySearch:
    """Searches on a few failing nodes, the *witnesses*, and adds any that its answer leaves.

    `part` is this rank's share of the problem, and `named` the nodes of the refusal. Collective.
    """

    def __init__(self, trials: Trials, part: LocalProblem, named: tuple[int, ...]) -> None:
        self._trials, self._comm, self._named = trials, trials.comm, named
        self._chunker = Chunker(trials.comm, trials)
        self._failing: Ints = np.zeros(0, np.int64)  # the labels of this rank's failing nodes
        if not part.problem.settings.approximate:
            self._failing = uncontained_nodes(part, self._chunker)
        self._witnesses: Ints = np.zeros(0, np.int64)  # of all ranks
        self._passes: dict[object, bool] = {}
        self._add_witnesses(self._failing)

    def cure(self, keys: Keys, more_hops: int = MOST_MORE_HOPS) -> Changes | None:
        """The least change of these keys that leaves nothing to fail but a target, if one is found.

        The hops grow by at most `more_hops`.
        """
        start = self._by_columns(keys, more_hops)
        if start is None:
            return None
        decisive = self._trials.source.settings.feedback != "output"
        if start and decisive and _is_local(self._trials.whole(start)):
            return start
        return self.by_trials(keys, start, self._named + tuple(self._witnesses.tolist()))

    def obstacle(self) -> Obstacle | None:
        """What the failing columns lack, whether or not the limits let a run have it."""
        if not len(self._witnesses):
            return None
        for keys in ((DELAY, SPEED), (HORIZON,), (DELAY, SPEED, HORIZON)):
            if changes := self._by_columns(keys, 0):
                return obstacle_cured_by(changes)
        growing = len(self._patch_sizes) > self._trials.source.settings.locality.hops + 1
        return Obstacle.HOPS if growing else None

    def by_trials(self, keys: Keys, start: Changes, nodes: tuple[int, ...]) -> Changes | None:
        """`start` with the least further change that passes a trial near `nodes`, and one whole."""
        trials, settings = self._trials, self._trials.settings(start)
        hops, horizon, nodes = settings.locality.hops, settings.horizon, tuple(dict.fromkeys(nodes))
        # Output feedback can be put together from its two sides in 2 hops + 1, and twice the taps.
        more_hops = sorted({hops + 1, hops + 2, 2 * hops + 1, 2 * hops + 4})
        longer = {horizon + 1, horizon + 2, math.ceil(1.5 * horizon), 2 * horizon, 2 * horizon + 20}
        if settings.approximate:
            longer = {2 * horizon, 4 * horizon + 20}
        longer = {taps for taps in longer if taps <= settings.limits.horizon}
        ladders = _ladders(keys, settings, more_hops, sorted(longer))
        for _ in range(_ROUNDS):

            def passes(changes: Changes, nodes: tuple[int, ...] = nodes) -> bool:
                return bool(start | changes) and _is_local(trials.near(start | changes, nodes))

            if (changes := _least_change(ladders, passes)) is None:
                return None
            if _is_local(trial := trials.whole(start | changes)):
                return start | changes
            new = set(trial.refusal.nodes if trial.refusal else ()) - set(nodes)
            # If the piece had the failing node, and passed all the same, only the whole can tell.
            nodes = (*nodes, *new) if new else ()
        return None

    def _by_columns(self, keys: Keys, more_hops: int) -> Changes | None:
        """The least change that gives every column a response; empty if each has one already."""
        if not len(self._witnesses):
            return {}
        settings = self._trials.source.settings
        locality = settings.locality
        for _ in range(_ROUNDS):
            sizes = self._patch_sizes[: locality.hops + 1 + (more_hops if HOPS in keys else 0)]
            hops = [k for k in range(locality.hops + 1, len(sizes)) if sizes[k] <= _LARGEST_PATCH]
            # Once the links reach the whole patch, a response needs at most a tap for each state.
            reach = min(max([locality.hops, *hops]), len(sizes) - 1)
            wait = locality.delay + reach / locality.speed if locality.speed else 0
            most = settings.horizon + int(sizes[reach] + min(wait, 10 * _LARGEST_PATCH)) + 1
            ladders = _ladders(keys, settings, hops, range(settings.horizon + 1, most + 1))
            if (changes := _least_change(ladders, self._witnesses_pass)) is None:
                return None
            others = np.setdiff1d(self._failing, self._witnesses)
            piece = self._around(others, self._trials.settings(changes).locality.hops)
            if not self._add_witnesses(self._still_failing(piece, others, changes)):
                return changes
        return None

    def _add_witnesses(self, failing: Ints) -> bool:
        """Add the first few of all ranks' `failing` nodes. Returns whether there are any."""
        new = np.sort(np.concatenate(self._comm.gather(failing[:_WITNESSES])))[:_WITNESSES]
        if len(new):
            self._witnesses = np.union1d(self._witnesses, new)
            most = self._trials.source.settings.locality.hops + MOST_MORE_HOPS
            self._piece = self._around(self._witnesses, most)
            self._patch_sizes = _largest_patches(self._piece, self._witnesses, most)
            self._passes = {}
        return len(new) > 0

    def _witnesses_pass(self, changes: Changes) -> bool:
        if (key := frozenset(changes.items())) not in self._passes:
            mine = self._witnesses[self._comm.rank :: self._comm.size]
            failing = self._still_failing(self._piece, mine, changes)
            self._passes[key] = not self._comm.any(len(failing) > 0)
        return self._passes[key]

    def _around(self, nodes: Ints, hops: int) -> Problem:
        """A rank with no nodes to test still needs a piece, to take part in the reductions."""
        return around(self._trials.source, nodes if len(nodes) else self._witnesses[:1], hops)

    def _still_failing(self, piece: Problem, nodes: Ints, changes: Changes) -> Ints:
        piece = replace(piece, settings=self._trials.settings(changes))
        return uncontained_nodes(as_share(piece, nodes, self._comm.rank), self._chunker)


def obstacle_cured_by(changes: Changes) -> Obstacle:
    """The obstacle that a least change removes."""
    if HOPS in changes:
        return Obstacle.HOPS
    return Obstacle.SPEED if SPEED in changes or DELAY in changes else Obstacle.HORIZON


def _is_local(trial: Trial) -> bool:
    """Whether a trial shows that local controllers exist."""
    return trial.controller or trial.only_target_fails


def _largest_patches(piece: Problem, labels: Ints, hops: int) -> Floats:
    """The most states and inputs within 0, 1, … hops of one of these nodes, while patches grow."""
    kinds = "xv" if piece.settings.feedback == "full-control" else "xu"
    signals = np.bincount(np.concatenate([piece.node_of[k] for k in kinds]), minlength=piece.nodes)
    starts = each_alone(np.flatnonzero(np.isin(piece.labels, labels)), piece.nodes)
    return np.cumsum([shell @ signals for shell in shells(piece.graph, starts, hops)], 0).max(1)


def _ladders(
    keys: Keys, settings: Settings, hops: Sequence[int], horizons: Sequence[int]
) -> Ladders:
    """The values to try for those of the keys that can be relaxed, the most generous last."""
    locality = settings.locality
    every: Ladders = {HOPS: hops, HORIZON: horizons}
    if locality.speed is not None:
        furthest = max([locality.hops, *(hops if HOPS in keys else [])])
        every[SPEED] = range(math.floor(locality.speed) + 1, furthest + 1)
        every[DELAY] = range(math.ceil(locality.delay) - 1, -1, -1)
    return {key: every[key] for key in keys if every.get(key)}


def _least_change(ladders: Ladders, passes: Callable[[Changes], bool]) -> Changes | None:
    """Values that pass. Each in turn is left out, or as early on its ladder as it can be.

    Large patches are dear to test, so the hops are approached from below, in doubling steps.
    """
    changes: Changes = {key: ladder[-1] for key, ladder in ladders.items()}
    failed, step = 0, 1  # the number of values of the hops that are known to be too few
    while hops := ladders.get(HOPS):
        changes[HOPS] = hops[min(failed + step, len(hops)) - 1]
        if changes[HOPS] == hops[-1] or passes(changes):
            break
        failed, step = failed + step, max(1, failed + step)
    if not passes(changes):
        return None
    for key, ladder in ladders.items():
        others = {other: value for other, value in changes.items() if other != key}
        low = failed if key == HOPS else 0
        if not low and passes(others):
            changes = others
            continue
        high = ladder.index(changes[key])
        first = bisect_left(ladder, True, low, high, key=lambda v: passes(others | {key: v}))
        changes[key] = ladder[first]
    return changes
