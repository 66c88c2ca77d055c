"""Approximate containment: grow the windows until they prove the loop stable and bound it."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.approximate.bounds import LoopBounds
from dphi_mpi.containment.approximate.figures import BoundedMagnitude, cost_figures
from dphi_mpi.containment.approximate.follower import NO_SMOOTHING, Followed, Follower, Rule
from dphi_mpi.containment.approximate.impulses import OwnImpulses
from dphi_mpi.containment.approximate.magnitudes import Magnitudes
from dphi_mpi.containment.approximate.recursion import Kind, LoopRecursion
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.magnitude_layout import ScalingSlots
from dphi_mpi.phi_step.response import Response, Taps, first_refusal
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Bools, Floats, offsets
from dphi_mpi.problem.design import Windows
from dphi_mpi.problem.refusal import Cause, Refusal
from dphi_mpi.problem.tolerances import WINDOW_LOSS

_FIRST_THRESHOLDS = (3e-3, 1e-4)  # relative to an impulse's response: to find the weights, and then
_FIRST_STEPS = 8  # in horizons
_FIRST_EXPONENT = 0.7
_LEAST_SIZE = 1e-6  # of a response, relative to the average one
_MOST_STEPS = 200_000
_HOPELESS = 1e5  # a loss at which the loop is taken for unstable
# The multiplications that one impulse may take, and that if its loss is large. On a small plant it
# may take more: its share of _ALL_WORK.
_WORK, _WORK_IF_LOOSE, _LARGE_LOSS = 3e7, 1e8, 0.1
_ALL_WORK = 2.5e11
_EFFORTS = (1, 4, 16)  # factors on _WORK_IF_LOOSE, in turn, until ρ(N) is well below 1
_SAFE_RADIUS = 0.9
_BRIEF = 0.05  # the share of _ALL_WORK that a brief proof may take


class ApproximateContainment:
    """The `Containment` of taps that leak. Every method is collective.

    An impulse's *loss* is what its window drops, relative to its own response, with each dropped
    value weighed by the response that it would have caused. A window grows until its loss is small,
    or it has taken its share of the work. Each proof starts from the windows of the last.
    """

    def __init__(self, stacked: Stacked, chunker: Chunker) -> None:
        self.comm, self._stacked = chunker.comm, stacked
        self.settings = settings = stacked.settings
        self.recursion = LoopRecursion(stacked, chunker)
        self.impulses = OwnImpulses(self.recursion)
        self.follower = Follower(self.recursion, self.impulses)
        none = np.zeros(0, np.int64)
        self.slots = ScalingSlots(stacked, self.comm, settings.uncertainty.criterion, none)
        needs_sums = settings.performance.norm != "h2" or settings.uncertainty.size is not None
        self.kinds = [kind for kind in Kind if needs_sums or kind != Kind.WEIGHTED]
        self.goal, self._all_work = WINDOW_LOSS, _ALL_WORK
        self._efforts: tuple[int, ...] = _EFFORTS
        self._total = self.comm.sum(np.count_nonzero(self.impulses.number >= 0))
        self._rule: Rule | None = None
        self._over_means = np.ones(2)  # 1 / each of `_parts` of the average impulse

    def be_brief(self) -> None:
        """From now on, give up sooner on a loop that is slow or unstable."""
        self._all_work, self._efforts = _BRIEF * _ALL_WORK, _EFFORTS[:1]

    def operator(self, magnitude: LoopBounds) -> BoundedMagnitude:
        """The true loop's M, as an operator."""
        return BoundedMagnitude(magnitude, self.slots)

    def measure(self, taps: Floats) -> Response:
        """`prove`, for taps that have been proved stable before."""
        if isinstance(response := self.prove(taps), Refusal):
            raise RuntimeError("a stored controller could not be proved stable again")
        return response

    def prove(self, taps: Floats) -> Response | Refusal:
        """The loop's cost and bounds; or an unproved refusal, if it is not found to be stable."""
        with self.comm.phase("proof"):
            self.follower.load(taps)
            rule = self._rule or self._first_rule()
            followed = self.follower.follow(rule, np.ones(self.impulses.count, bool), self.kinds)
            for effort in self._efforts:
                rule, followed, sizes, loss = self._grow(rule, followed, effort)
                bounds = LoopBounds(self.follower, rule, followed, loss)
                worst = self.comm.max(loss.max(initial=0.0))
                stable = worst < _HOPELESS and bounds.prove_stable(sizes[: self.impulses.units])
                if not worst < _HOPELESS or (stable and bounds.radius < _SAFE_RADIUS):
                    break
            if not stable:
                return self._refusal(loss >= worst * (1 - 1e-6))
            # A window that has become needlessly fine may shrink for the next proof.
            spare = self.impulses.copied(loss) < self.goal / 8
            self._rule = rule._replace(threshold=np.where(spare, 3, 1) * rule.threshold)
            cost = cost_figures(bounds, self.settings.performance.norm)[0]
            starts = [np.diff(design.start) for design in self.recursion.designs]
            return Response(Taps(offsets(np.concatenate(starts)), taps), cost, bounds)

    def windows(self, bounds: LoopBounds) -> Windows:
        """The rule behind some bounds, as it is stored."""
        impulses, rule, weight = self.impulses, bounds.rule, np.zeros(self.impulses.count)
        weight[: impulses.units] = rule.weight[: impulses.units]
        nodes = self._stacked.part.ids["node"][impulses.node]
        arrays: tuple[Any, ...] = nodes, impulses.number, weight, rule.threshold, rule.steps
        return Windows(*(array[impulses.number >= 0] for array in arrays))

    def adopt(self, windows: Windows) -> None:
        """Start the next proof from stored windows."""
        count, units = self.impulses.count, self.impulses.units
        place = np.searchsorted(windows.impulse, self.impulses.number)
        weight = np.ones(len(self.follower.owned_items))
        weight[:units] = windows.weight[place[:units]]
        smoothing = np.full(count, NO_SMOOTHING)
        threshold, steps = (
            self.impulses.copied(a[place]) for a in (windows.threshold, windows.steps)
        )
        self._rule = Rule(weight, threshold, steps.astype(np.int64), smoothing)

    def _first_rule(self) -> Rule:
        """Weigh each internal signal by the size of its response, as small windows show it.

        The first guess is from its own taps alone, and is then made better once.
        """
        count, units, lags = self.impulses.count, self.impulses.units, self.recursion.lags
        weight, smoothing = np.ones(len(self.follower.owned_items)), np.full(count, NO_SMOOTHING)
        # Under output feedback a disturbance takes two passes through the taps to reach an output.
        steps = np.full(count, lags * self._stacked.output_feedback)
        rule = Rule(weight, np.zeros(count), steps, smoothing)
        for share in _FIRST_THRESHOLDS:
            followed = self.follower.follow(rule, np.ones(count, bool), [Kind.CHANNEL])
            if (sizes := self._response_sizes(followed)) is None:
                break
            sizes = self.impulses.copied(sizes)
            weight[:units] = sizes[:units]
            rule = Rule(weight, share * sizes, np.full(count, _FIRST_STEPS * lags + 20), smoothing)
        return rule

    def _parts(self, followed: Followed) -> Floats:
        """Each impulse's effect on the cost, and that on M, as two rows."""
        is_channel = (self.follower.kind == Kind.CHANNEL)[: followed.magnitudes.shape[1]]
        return np.array([np.sqrt(followed.energy), followed.magnitudes @ is_channel.astype(float)])

    def _response_sizes(self, followed: Followed) -> Floats | None:
        """One positive figure for each impulse's two effects, each relative to that of the average
        impulse. None if any response diverged."""
        diverged = self.comm.defer(not np.isfinite(followed.energy).all(), "max")
        parts = self._parts(followed)
        sums = self.comm.reduce(parts[:, self.impulses.number >= 0].sum(axis=1), "sum")
        if diverged.value:
            return None
        self._over_means = 1 / np.where(sums > 0, sums / self._total, 1)
        return self._over_means @ parts + _LEAST_SIZE

    def _losses(self, followed: Followed) -> tuple[Floats, Floats]:
        """The size of each impulse's response, and its loss: infinite if any response diverged."""
        if (sizes := self._response_sizes(followed)) is None:
            return np.ones(self.impulses.count), np.where(np.isfinite(followed.energy), 0, np.inf)
        return sizes, self._loss(followed, sizes)

    def estimated_loss(self, followed: Followed) -> Floats:
        """Each impulse's loss, from the last proof's average impulse, with no reduction."""
        return self._loss(followed, self._over_means @ self._parts(followed) + _LEAST_SIZE)

    def _loss(self, followed: Followed, sizes: Floats) -> Floats:
        dropped = Magnitudes(self.follower, followed.magnitudes, Kind.INTERNAL)
        return dropped.column_sums(sizes[: self.impulses.units]) / sizes

    def _grow(
        self, rule: Rule, followed: Followed, effort: float
    ) -> tuple[Rule, Followed, Floats, Floats]:
        """Follow again the impulses whose windows must grow, and may."""
        copied = self.impulses.copied
        exponent = np.full(self.impulses.count, _FIRST_EXPONENT)  # work ~ threshold^(−exponent)
        while True:
            sizes, loss = self._losses(followed)
            by_loss = np.where(loss > _LARGE_LOSS, effort * _WORK_IF_LOOSE, _WORK)
            spent = followed.work.clip(1) / by_loss.clip(self._all_work / self._total)
            # The loss is about proportional to the threshold.
            needed = (0.4 * self.goal / loss.clip(1e-300)).clip(1e-5, 0.5) ** 1.15
            affordable = spent.clip(0, 1) ** (1 / exponent)
            longer = copied(followed.duration + self.recursion.lags > rule.steps) > 0
            may_grow = np.where(
                longer, (spent < 0.5) & (rule.steps < _MOST_STEPS), affordable < 0.2
            )
            grows = copied((loss > self.goal) & may_grow & (rule.threshold > 1e-100)) > 0
            local = [loss.max(initial=0.0), loss[grows].max(initial=0.0)]
            worst, worst_growing = self.comm.reduce(local, "max")
            if not (worst < _HOPELESS and worst_growing > 0):
                return rule, followed, sizes, loss
            if worst_growing > 10:  # if the loop is unstable, these few will show it
                grows &= copied(loss) > 0.5 * worst_growing
            finer = grows & ~longer
            factor = np.where(finer, copied(np.maximum(needed, affordable)), 1.0)
            # A finer threshold keeps a response for longer, so the steps must leave room for that.
            steps = np.where(
                finer, np.maximum(rule.steps, 20 * copied(followed.duration)), rule.steps
            )
            steps = np.where(grows & longer, 4 * steps, steps).clip(max=_MOST_STEPS)
            rule = rule._replace(threshold=rule.threshold * factor, steps=steps.astype(np.int64))
            before = followed.work.clip(1)
            followed = _merged(followed, self.follower.follow(rule, grows, self.kinds), grows)
            growth = np.log(followed.work.clip(1) / before)[finer] / -np.log(factor[finer])
            exponent[finer] = (0.7 * growth).clip(0.1, 1)

    def _refusal(self, worst: Bools) -> Refusal:
        labels = self._stacked.part.problem.labels[self.impulses.node[worst]]
        mine = Refusal(Cause.STABILITY, False, (int(labels.min()),)) if len(labels) else None
        refusal = first_refusal(self.comm, mine)
        assert refusal is not None
        return refusal


def _merged(old: Followed, new: Followed, renewed: Bools) -> Followed:
    if renewed.all():
        return new
    old.magnitudes.resize(new.magnitudes.shape)
    rows = np.arange(len(renewed)) + len(renewed) * renewed
    magnitudes = sp.vstack([old.magnitudes, new.magnitudes], format="csr")[rows]
    rest = (np.where(renewed, now, before) for before, now in zip(old[1:], new[1:], strict=True))
    return Followed(magnitudes, *rest)
