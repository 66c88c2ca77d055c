"""A value of `algorithm.beta_max` or `uncertainty.size` that can be met."""

from __future__ import annotations

import math

from dphi_mpi.driver.advice_trials import Trials
from dphi_mpi.problem.diagnosis import Changes
from dphi_mpi.problem.refusal import Cause, Refusal
from dphi_mpi.results.verdict import rounded_down, rounded_up

BETA_MAX, SIZE = "algorithm.beta_max", "uncertainty.size"

_DIGITS = 3  # of an advised target
_ROOM = (1.001, 1.01, 1.1)  # over the least β: a search may not get that far a second time
_FACTORS = (1.05, 1.2, 2.0, 20.0, 1e6)  # the steps by which a bound rises until it is met
_NEAR = 1.06  # a bound is low enough once it is within this factor of one that is not met
_BISECTIONS = 5


def reachable_target(trials: Trials, start: Changes, refusal: Refusal) -> Changes | None:
    """`start` with a target near the best that can be met. `start` alone ends in `refusal`."""
    if refusal.cause == Cause.BOUND:
        return _at_fixed_scaling(trials, start, refusal)
    assert refusal.least_beta is not None
    for room in _ROOM:
        beta = refusal.least_beta * room
        target = {BETA_MAX: _up(beta)}
        if refusal.size is not None:
            target = {SIZE: float(rounded_down(1 / beta, _DIGITS))}
        if trials.whole(start | target).controller:
            return start | target
    return None


def _at_fixed_scaling(trials: Trials, start: Changes, refusal: Refusal) -> Changes | None:
    """Search near the refusal's node, and once more with a node that this leaves failing."""
    nodes, refused = refusal.nodes, refusal.bound
    for _ in range(2):
        if (bound := _least_bound(trials, start, nodes, refused)) is None:
            break
        if (trial := trials.whole(start | {BETA_MAX: bound})).controller:
            return start | {BETA_MAX: bound}
        if trials.small or trial.refusal is None or not trial.only_target_fails:
            return None
        nodes, refused = nodes + trial.refusal.nodes, bound
    # Under a bound that is far away the controller is the nominal one, which meets its own β.
    if (nominal := trials.whole(start | {BETA_MAX: _up(_FACTORS[-1] * refused)}).beta) is None:
        return None
    changes = start | {BETA_MAX: _up(_ROOM[0] * nominal)}
    return changes if trials.whole(changes).controller else None


def _least_bound(
    trials: Trials, start: Changes, nodes: tuple[int, ...], refused: float
) -> float | None:
    """A bound that is met near these nodes, and is not much above one that is not."""
    for factor in _FACTORS:
        trial = trials.near(start | {BETA_MAX: (met := _up(refused * factor))}, nodes)
        if trial.beta is not None:
            met = min(met, _up(_ROOM[0] * trial.beta))
            break
        if trial.refusal is not None and not trial.only_target_fails:
            return None
        refused = met
    else:
        return None
    for _ in range(_BISECTIONS):
        if met <= _NEAR * refused:
            break
        middle = _up(math.sqrt(met * refused))
        if trials.near(start | {BETA_MAX: middle}, nodes).controller:
            met = middle
        else:
            refused = middle
    return met


def _up(value: float) -> float:
    return float(rounded_up(value, _DIGITS))
