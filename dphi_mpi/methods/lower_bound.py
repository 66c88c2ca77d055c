"""A lower bound on β over all controllers and scalings, from one test vector w ≥ 0.

If F(w) ≥ β w wherever w > 0, no controller does better than β (docs/optimum.md). The best scaling
is nearly such a vector, but only near the worst patch. So it is cut to where it matters, and
shrunk where a column then falls short.
"""

from __future__ import annotations

import copy

import numpy as np

from dphi_mpi.methods.iterate import LowerBound
from dphi_mpi.methods.policy import Policy, Replies
from dphi_mpi.problem.arrays import Bools, Floats, totals
from dphi_mpi.problem.design import Certificate

_ATTEMPTS = 6
_SWEEPS = 400
_NAMED = 8  # limiting nodes


def find_lower_bound(
    policy: Policy, scaling: Floats, replies: Replies, aim: float, accept: float
) -> LowerBound | None:
    """Work towards `aim` from the replies to `scaling`; return the bound once it is `accept`."""
    importance = _importance(policy, replies, aim)
    # A row that the replies hold at zero has no importance, yet without it they could do better.
    # So if the cut vector fails, the whole one is tried.
    for start in (np.where(importance > 1e-7, scaling, 0.0), scaling):
        # On a copy: the replies to a shrunken vector are not for keeping.
        if (found := _shrink(copy.copy(policy), start, replies, aim, accept)) is not None:
            beta, vector, proof = found
            weight = (importance * (vector > 0))[policy.pattern.own]
            return LowerBound(beta, _certificate(policy, vector, proof), _leaders(policy, weight))
    return None


def _shrink(
    policy: Policy, vector: Floats, replies: Replies, aim: float, accept: float
) -> tuple[float, Floats, Replies] | None:
    network, owned = policy.pattern.network, policy.pattern.halo.owned
    for _ in range(_ATTEMPTS):
        vector = vector * _shrinkage(policy, replies, vector > 0, aim)
        if not network.any(vector.any()):
            break
        replies = policy.reply(vector)
        proved = _per_slot(policy, replies.floor)[vector[:owned] > 0]
        if (beta := network.min(proved.min(initial=np.inf))) >= accept:
            return beta, vector, replies
    return None


def _per_slot(policy: Policy, values: Floats) -> Floats:
    """The largest of each block's lines."""
    result = np.zeros(policy.pattern.halo.owned)
    np.maximum.at(result, policy.pattern.own, values)
    return result


def _importance(policy: Policy, replies: Replies, level: float) -> Floats:
    """How much each slot matters to β, at most 1: the left eigenvector of F's linearisation."""
    pattern, halo = policy.pattern, policy.pattern.halo
    worst = _per_slot(policy, replies.floor)
    line = pattern.line
    leads = (replies.floor >= worst[pattern.own]) & (replies.floor >= level * (1 - 1e-2))
    leads = leads / totals(pattern.own, leads, halo.owned).clip(1)[pattern.own]
    flow = (leads * replies.floor / level)[line] * replies.share
    mass = np.ones(halo.size)
    for sweep in range(_SWEEPS):
        moved = totals(pattern.other, flow * mass[pattern.own][line], halo.size)
        mass = 0.25 * mass + 0.75 * halo.collect(moved)
        mass[halo.owned :] = 0
        if sweep % 16 == 15:
            policy.workshop.observer.pulse("lower bound", sweep, None)
            mass /= pattern.network.max(mass.max(initial=0.0)) or 1.0
    return halo.spread(mass)


def _shrinkage(policy: Policy, replies: Replies, support: Bools, level: float) -> Floats:
    """About the largest x ≤ support that meets the level in F's linearisation."""
    pattern, halo = policy.pattern, policy.pattern.halo
    linear = policy.d_step.landscape(replies.floor[pattern.line] * replies.share)
    linear.largest = False
    factor = support.astype(float)
    mine = factor[: halo.owned]
    for sweep in range(10 * _SWEEPS):
        allowed = linear.image(factor) / level
        short = (allowed < mine * (1 - 5e-5)).any()
        np.minimum(mine, allowed, out=mine)
        mine[mine < 1e-3] = 0
        halo.spread(factor)
        if sweep % 8 == 7:
            policy.workshop.observer.pulse("lower bound", sweep, None)
            if not pattern.network.any(short):
                break
    return factor


def _certificate(policy: Policy, vector: Floats, replies: Replies) -> Certificate:
    pattern, step, limits = policy.pattern, policy.step, replies.request.limits
    ids, column = step.columns.stacked.channels.ids, step.column[limits.row]
    entering = step.columns.stacked.enters.diagonal()[step.columns.index][column]
    weight = vector[pattern.own]
    return Certificate(
        channel=ids[pattern.channel][weight > 0],
        weight=weight[weight > 0],
        row=ids[step.outputs.row[limits.row]],
        column=ids[pattern.channel][column],
        multiplier=replies.multiplier * (limits.weight / entering)[:, None],
    )


def _leaders(policy: Policy, weight: Floats) -> list[int]:
    """The nodes of the most important lines, by one pair of reductions each."""
    network, labels, leaders = policy.pattern.network, policy.pattern.labels, list[int]()
    weight, first = weight.copy(), 0.0
    while len(leaders) < _NAMED:
        top = network.max(weight.max(initial=0.0))
        if top <= 0.02 * (first := first or top):
            break
        leaders.append(int(network.min(labels[weight >= top * (1 - 1e-3)].min(initial=2**52))))
        weight[labels == leaders[-1]] = 0
    return leaders
