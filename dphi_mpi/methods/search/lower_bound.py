"""A lower bound on β over all controllers and scalings, from one test vector w ≥ 0.

If F(w) ≥ β w wherever w > 0, no controller does better than β (docs/optimum.md). The best scaling
is nearly such a vector, but only near the worst patch. So it is cut to where it matters, and
shrunk where a column then falls short.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from dphi_mpi.methods.iterate import LowerBound
from dphi_mpi.methods.search.policy import BestResponses, Policy
from dphi_mpi.phi_step.certificate import loop_proof
from dphi_mpi.problem.arrays import Bools, Floats, totals
from dphi_mpi.problem.design import Certificate
from dphi_mpi.problem.proof import Multipliers, Proof

_ATTEMPTS = 6
_SWEEPS = 400
_NAMED = 8  # limiting nodes


def find_lower_bound(
    policy: Policy, scaling: Floats, responses: BestResponses, aim: float, accept: float
) -> LowerBound | None:
    """A proved lower bound of at least `accept`, or None. Collective.

    `responses` are the best responses to `scaling`. The search aims at `aim`, a little higher.
    """
    importance = _importance(policy, responses, aim)
    # A row that the responses hold at zero has no importance, yet they could do better without it.
    # So if the cut vector fails, the whole one is tried.
    for start in (np.where(importance > 1e-7, scaling, 0.0), scaling):
        # On a copy, so that the policy does not adopt its responses to the test vector.
        if (found := _shrink(copy.copy(policy), start, responses, aim, accept)) is not None:
            beta, vector, proof = found
            weight = (importance * (vector > 0))[policy.layout.own]
            return LowerBound(
                beta, _certificate(policy, vector, proof), _limiting_nodes(policy, weight)
            )
    return None


def _shrink(
    policy: Policy, vector: Floats, responses: BestResponses, aim: float, accept: float
) -> tuple[float, Floats, BestResponses] | None:
    """Shrink a test vector until it proves `accept`; returns the bound, the vector and its
    proof.
    """
    comm, owned = policy.layout.comm, policy.layout.halo.owned
    for _ in range(_ATTEMPTS):
        vector = vector * _shrinkage(policy, responses, vector > 0, aim)
        if not comm.any(vector.any()):
            break
        responses = policy.respond(vector)
        proved = policy.layout.largest_per_slot(responses.lower_bound)[vector[:owned] > 0]
        if (beta := comm.min(proved.min(initial=np.inf))) >= accept:
            return beta, vector, responses
    return None


def _importance(policy: Policy, responses: BestResponses, level: float) -> Floats:
    """How much each slot matters to β, at most 1: the left eigenvector of F's linearisation."""
    layout, halo = policy.layout, policy.layout.halo
    worst = policy.layout.largest_per_slot(responses.lower_bound)
    holder = layout.entry_channels()
    leads = (responses.lower_bound >= worst[layout.own]) & (
        responses.lower_bound >= level * (1 - 1e-2)
    )
    leads = leads / totals(layout.own, leads, halo.owned).clip(1)[layout.own]
    flow = (leads * responses.lower_bound / level)[holder] * responses.share
    mass = np.ones(halo.size)
    for sweep in range(_SWEEPS):
        moved = totals(layout.other, flow * mass[layout.own][holder], halo.size)
        mass = 0.25 * mass + 0.75 * halo.collect(moved)
        mass[halo.owned :] = 0
        if sweep % 16 == 15:
            policy.steps.observer.pulse("lower bound", sweep, None)
            mass /= layout.comm.max(mass.max(initial=0.0)) or 1.0
    return halo.spread(mass)


def _shrinkage(policy: Policy, responses: BestResponses, support: Bools, level: float) -> Floats:
    """About the largest x ≤ support that meets the level in F's linearisation."""
    layout, halo = policy.layout, policy.layout.halo
    slopes = responses.lower_bound[layout.entry_channels()] * responses.share
    factor = support.astype(float)
    mine = factor[: halo.owned]
    for sweep in range(10 * _SWEEPS):
        allowed = layout.largest_per_slot(layout.gains(slopes, factor, largest=False)) / level
        short = (allowed < mine * (1 - 5e-5)).any()
        np.minimum(mine, allowed, out=mine)
        mine[mine < 1e-3] = 0
        halo.spread(factor)
        if sweep % 16 == 15:
            policy.steps.observer.pulse("lower bound", sweep, None)
            if not layout.comm.any(short):
                break
    return factor


def _certificate(policy: Policy, vector: Floats, responses: BestResponses) -> Certificate:
    """The test vector and the multipliers, in global indices, for the verifier."""
    layout, step, limits = policy.layout, policy.step, responses.batch.limits
    ids, column = step.columns.stacked.channels.ids, step.column[limits.row]
    entering = step.columns.stacked.enters.diagonal()[step.columns.index][column]
    weight = vector[layout.own]
    return Certificate(
        channel=ids[layout.channel][weight > 0],
        weight=weight[weight > 0],
        row=ids[step.outputs.row[limits.row]],
        column=ids[layout.channel][column],
        multiplier=responses.multiplier * (limits.weight / entering)[:, None],
    )


def standalone_proof(policy: Policy, certificate: Certificate) -> Proof:
    """The certificate with costates added, so that it needs no stored controller. Collective."""
    step, stacked = policy.step, policy.step.columns.stacked
    channels, height = stacked.channels, step.outputs.row.max(initial=0) + 1
    row, column = (
        np.searchsorted(channels.ids, ids) for ids in (certificate.row, certificate.column)
    )
    keys = step.columns.index[step.column] * height + step.outputs.row
    rows = np.searchsorted(keys, column * height + row)
    support = certificate.channel
    node = stacked.part.ids["node"][channels.node[np.searchsorted(channels.ids, support)]]
    return replace(
        loop_proof(step.columns, step.outputs, rows, certificate.multiplier),
        test_vector=Multipliers(node, support, support, certificate.weight[:, None]),
    )


def _limiting_nodes(policy: Policy, weight: Floats) -> list[int]:
    """The nodes of the most important channels, by one pair of reductions each."""
    comm, labels, nodes = policy.layout.comm, policy.layout.labels, list[int]()
    weight, first = weight.copy(), 0.0
    while len(nodes) < _NAMED:
        top = comm.max(weight.max(initial=0.0))
        if top <= 0.02 * (first := first or top):
            break
        nodes.append(int(comm.min(labels[weight >= top * (1 - 1e-3)].min(initial=2**52))))
        weight[labels == nodes[-1]] = 0
    return nodes
