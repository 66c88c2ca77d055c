"""`robust-performance`: the least worst-case gain under every Δ within `uncertainty.size`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dphi_mpi.methods import minimize
from dphi_mpi.methods.approximate.searches import STALLED, first_iterate, least_beta, least_gain
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.iterate import Ending, Followed, Iterate, Iterates, Resume
from dphi_mpi.methods.search.local_search import LOCAL, search_locally
from dphi_mpi.methods.search.margin_search import reach_margin
from dphi_mpi.methods.search.policy import Policy
from dphi_mpi.methods.search.worst_gain import Gain, Gains, resolvent
from dphi_mpi.methods.steps import Steps
from dphi_mpi.network.halo import Halo
from dphi_mpi.problem.arrays import Floats, totals
from dphi_mpi.problem.design import KeyedValues
from dphi_mpi.problem.refusal import Cause, Refusal, explain
from dphi_mpi.problem.status import Status
from dphi_mpi.problem.tolerances import AGREEMENT

_ROUNDS = 40
_STABLE_START = 0.9  # the size times β from which a descent on the gain starts
_SPENT = 1e-4  # of the gain, given up for a lower H2 cost


def run(steps: Steps, resume: Resume | None) -> Iterates:
    """Find a controller that is stable for that size, and then lower its worst-case gain."""
    gains = steps.gains
    assert gains is not None
    if not (steps.can_prove_margin and steps.structure.cost_per_column):
        return (yield from _with_coupled_columns(steps, gains))
    policy = Policy(steps, with_cost_rows=True)
    if place := steps.bookmarks.peek("columns", "competing", "rows"):
        policy.restore(place)
    else:
        stable = yield from reach_margin(policy, (1 - AGREEMENT) / gains.size, gains.size)
        if isinstance(stable, Ending):
            return stable
        policy.adopt(stable.response.taps.whole())
    if steps.structure.criterion == "linf":
        yield from _by_columns(policy, gains)
        return Ending("No column can lower its share of the worst gain any further.")
    yield from _by_rows(policy, gains, resume)
    return Ending("A row's gain depends on all columns, so this is a local optimum.")


def _assess(steps: Steps, gains: Gains, taps: Floats) -> tuple[Iterate, Gain]:
    """The iterate of some taps at their best scaling, and its worst-case gain."""
    response = steps.containment.measure(taps)
    scaled = steps.d_step.minimize(response.magnitude, steps.layout.identity())
    gain = gains.of(iterate := Iterate(response, *scaled))
    return replace(iterate, worst_gain=gain.worst), gain


def _policy_iteration(
    policy: Policy, size: float, on_cost: Floats, stage: str | None = None
) -> tuple[Floats, Floats]:
    """Policy iteration on v = Pᵀ on_cost + δ Mᵀ v, where P is the magnitude of the weighted taps.

    Returns the weight of each output and the value of each column under the last policy, both
    before they are multiplied by Ew. With a `stage`, each round sets a bookmark.
    """
    step, layout = policy.step, policy.layout
    entering = abs(step.columns.stacked.enters.diagonal()[step.columns.index])
    weight, values = np.zeros(len(step.of_g)), np.full(step.columns.count, np.inf)
    weight[~step.of_g] = on_cost
    for _ in range(_ROUNDS):
        if stage is not None:
            policy.bookmark(stage, layout.identity())
        direct = totals(step.column, np.where(step.of_g, 0, weight * policy.rows), len(values))
        channels = resolvent(policy.d_step.scaled_norm(policy.magnitude), size, entering * direct)
        if channels is None:
            break
        weight[step.of_g] = size * channels[layout.other]
        before, values = values, totals(step.column, weight * policy.rows, len(values))
        if not layout.comm.any((values < before * (1 - 1e-6)).any()):
            break
        policy.improve(weight, pooled=True)
    return weight, values


def _by_columns(policy: Policy, gains: Gains) -> Iterator[Iterate]:
    """A column's gain is a Bellman equation's value, so policy iteration finds the least."""
    step = policy.step
    policy.steps.bookmarks.take("columns")
    on_cost = np.ones(np.count_nonzero(~step.of_g))
    weight, values = _policy_iteration(policy, gains.size, on_cost, "columns")
    best, _ = _assess(policy.steps, gains, policy.taps)
    yield best
    direct = totals(step.column, np.where(step.of_g, 0, policy.rows), len(values))
    allowed = (values + _SPENT * direct).clip(1e-300)[step.column]
    response = step.cheapest(weight / allowed, np.ones(len(weight), bool), joint=True)
    if not isinstance(response, Refusal):
        cheaper, gain = _assess(policy.steps, gains, response.taps.whole())
        if gain.worst <= (1 + 5 * _SPENT) * (best.worst_gain or math.inf):
            yield replace(cheaper, final=True)


def _by_rows(policy: Policy, gains: Gains, resume: Resume | None) -> Iterator[Iterate]:
    """A weighted sum of the rows' gains is a sum over columns, and can be minimised outright.

    The weights grow on the worst rows, and each minimiser is mixed into the best controller so far.
    Algorithm 1's iterates compete as well.
    """
    steps, step = policy.steps, policy.step
    competing, place = steps.bookmarks.take("competing"), steps.bookmarks.take("rows")
    if resume and resume.best and (competing or place):
        best = resume.best()
        gain = gains.of(best)
    else:
        best, gain = _assess(steps, gains, policy.taps)
        yield best
    last = competing and Resume(replace(competing.point, beta=competing.facts["beta"]), 0)
    for iterate in () if place else minimize.run(steps, last):
        scaling = policy.layout.scaling(steps.layout.diagonal(iterate.scaling))
        if (found := gains.of(iterate)).worst < gain.worst:
            best, gain = replace(iterate, worst_gain=found.worst), found
            yield best
        policy.bookmark("competing", scaling, beta=iterate.beta)
    rows, comm = steps.stacked.rows, steps.comm
    owned = np.flatnonzero(rows.owner == comm.rank)
    used = np.concatenate([step.outputs.row[~step.of_g] - len(steps.stacked.channels.ids), owned])
    halo = Halo(comm, rows.ids[used], rows.owner[used])
    row_weight = np.ones(halo.size)
    if place and place.values:
        row_weight = place.values.at(halo.keys)
    for done in range(place.facts["done"] if place else 0, _ROUNDS):
        weights = KeyedValues(halo.keys[: halo.owned], row_weight[: halo.owned].copy())
        policy.bookmark("rows", policy.layout.identity(), weights, done=done)
        _policy_iteration(
            policy, gains.size, halo.spread(row_weight)[halo.index[: len(used) - len(owned)]]
        )
        kept, first = best.response.taps.whole(), None
        for share in (1, 0.5, 0.2, 0.08, 0.03):
            mixed, found = _assess(steps, gains, kept + share * (policy.taps - kept))
            first = first or found
            if found.worst < gain.worst * (1 - 1e-6):
                best, gain = mixed, found
                yield best
                break
        if first is None or first.by_signal is None or not first.worst > 0:
            return
        row_weight[: halo.owned] *= np.exp(
            4 / math.sqrt(done + 1) * first.by_signal[owned] / first.worst
        )
        row_weight[:] = (row_weight / comm.max(row_weight[: halo.owned].max(initial=0.0))).clip(
            1e-4
        )


def _with_coupled_columns(steps: Steps, gains: Gains) -> Iterates:
    """A local search for a small β, with the gain of each iterate on the way."""
    search, notes = Followed(search_locally(steps)), steps.bookmarks.notes
    for iterate in search:
        gain = gains.of(iterate).worst
        notes["stable"] = notes.get("stable", False) or math.isfinite(gain)
        yield replace(iterate, worst_gain=gain)
    if notes.get("stable") or search.ending.refusal is not None:
        return search.ending
    reason = f"No controller was found that is stable for this size. {LOCAL}"
    return Ending(reason, Status.TARGET_MISSED)


def run_approximate(steps: ApproximateSteps, resume: Resume | None) -> Iterates:
    """Lower β until the loop is stable for the size with some slack, and then lower the gain."""
    size = steps.settings.uncertainty.size
    assert size is not None
    if isinstance(best := (yield from first_iterate(steps, resume)), Ending):
        return best
    notes = steps.bookmarks.notes
    if size * best.beta > _STABLE_START and "stable" not in notes:
        for best in least_beta(steps, best):  # noqa: B020
            yield best
            if size * best.beta <= _STABLE_START:
                break
    if (gain := steps.worst_gain(best)) is None:
        refusal = Refusal(Cause.MARGIN, False, (), 1 / size, size, best.beta)
        return Ending(explain(refusal), Status.TARGET_MISSED, refusal)
    notes["stable"] = True
    yield from least_gain(steps, replace(best, worst_gain=gain), size)
    return STALLED
