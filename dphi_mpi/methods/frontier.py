"""`frontier`: the cheapest controllers at evenly spaced β, from the nominal one to the best margin.

Each iterate is one point of the frontier, and the run keeps them all.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dphi_mpi.methods.approximate.searches import first_iterate, least_beta, meet_bound
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.bookmarks import Bookmarks
from dphi_mpi.methods.iterate import Ending, Iterate, Iterates, Resume
from dphi_mpi.methods.nominal import nominal_iterate
from dphi_mpi.methods.search.trade_off import CLOSE, TradeOff
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.tolerances import BEST_MARGIN_GAP

_DONE = Ending("The frontier goes from the nominal controller to the best margin that was found.")
_ONE_POINT = Ending("No margin above the nominal one was found, so the frontier has one point.")


def run(steps: Steps, resume: Resume | None) -> Iterates:
    """The search of `best-margin`, and then that of `best-cost` at each β."""
    if isinstance(nominal := nominal_iterate(steps), Ending):
        return nominal
    if resume is None:
        yield nominal
    curve, robust, proof = TradeOff(steps, nominal), nominal, None
    for found in curve.lower_beta():
        robust, proof = min(found, robust, key=lambda each: each.beta), found.lower_bound or proof
    # As in `best-margin`, what is left of the gap to the lower bound is spent on the cost.
    least = curve.least_beta * (1 + CLOSE / 2)
    if proof is not None:
        least = max(proof.beta * (1 + 0.99 * BEST_MARGIN_GAP), curve.least_beta)
    if not (bounds := _bounds(nominal.beta, least, steps.settings.algorithm.points)):
        return _ONE_POINT
    for bound in _not_yet_tried(bounds, steps.bookmarks):
        if bound == least:
            yield replace(curve.cheapest(least) or robust, lower_bound=proof)
        elif (point := curve.cheapest(bound)) is not None:
            yield point
    return _DONE


def run_approximate(steps: ApproximateSteps, resume: Resume | None) -> Iterates:
    """A descent to the least β, and then one from each point to the next."""
    bookmarks = steps.bookmarks
    if resume and resume.best:  # each point has a lower β than the last, so the best is the last
        point, robust = resume.best(), resume.last
    elif isinstance(first := (yield from first_iterate(steps, None)), Ending):
        return first
    else:
        point = robust = first
    nominal = bookmarks.notes.setdefault("nominal_beta", point.beta)
    if not bookmarks.take("points"):
        for robust in least_beta(steps, robust):  # noqa: B020
            bookmarks.set("least beta", robust)
        bookmarks.set("points", robust)
    if not (bounds := _bounds(nominal, robust.beta, steps.settings.algorithm.points)):
        return _ONE_POINT
    for bound in _not_yet_tried(bounds, bookmarks):
        if bound == robust.beta:
            yield robust
        elif (found := _last(meet_bound(steps, point, bound))) and found.beta > robust.beta:
            yield (point := found)
    return _DONE


def _not_yet_tried(bounds: list[float], bookmarks: Bookmarks) -> Iterator[float]:
    """The bounds after that of the checkpoint's last point; all of them in a new run."""
    for number in range(bookmarks.notes.get("bounds_tried", 0), len(bounds)):
        bookmarks.notes["bounds_tried"] = number + 1  # a checkpoint gets this with the next point
        yield bounds[number]


def _bounds(nominal: float, least: float, points: int) -> list[float]:
    """The β of each point after the nominal one; none if `least` is no lower than that."""
    return np.linspace(nominal, least, points)[1:].tolist() if least < (1 - CLOSE) * nominal else []


def _last(iterates: Iterable[Iterate]) -> Iterate | None:
    return next(iter(deque(iterates, maxlen=1)), None)
