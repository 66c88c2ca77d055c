"""The least β over all controllers and scalings, where the columns are independent."""

from __future__ import annotations

from collections.abc import Iterator

from dphi_mpi.d_step.propagation import sweep
from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.lower_bound import find_lower_bound
from dphi_mpi.methods.policy import Policy

GAP = 6e-4  # between the bounds; the rest of 1e-3 is spent on cost
VANISHING = 1e-5  # a β this far below the first is zero but for rounding
_ROUNDS = 100
_DAMPING = 0.7


def search_margin(policy: Policy, gap: float = GAP) -> Iterator[Iterate]:
    """Yield ever better iterates. The last has a lower bound within `gap`, if one is found.

    Under L∞ this is policy iteration: best responses, then the best scaling for them. Under ν that
    would stall, as a best response ties all its entries, so the scaling takes damped power steps.
    """
    layout, d_step = policy.layout, policy.d_step
    best = Iterate(policy.response(), *d_step.minimize(policy.magnitude, layout.identity()))
    yield best
    scaling, start, idle = layout.identity(), best.beta, 0
    for _ in range(_ROUNDS):
        if not best.beta > VANISHING * start or idle > 12:
            return
        responses = policy.respond(scaling)
        scaled_norm = d_step.scaled_norm(policy.magnitude)
        found = d_step.minimize(policy.magnitude, scaling)
        progress = 1 - found.beta / best.beta
        idle = 0 if progress > gap / 20 else idle + 1
        if progress > 0:
            best = Iterate(policy.response(), *found)
        bound = None
        if progress < gap:
            aim, accept = best.beta * (1 - 0.7 * gap), best.beta * (1 - gap)
            bound = find_lower_bound(policy, scaling, responses, aim, accept)
        if bound is not None:
            yield Iterate(best.response, best.scaling, best.beta, bound)
            return
        if progress > 0:
            yield best
        if scaled_norm.largest:
            mine, scaling = scaling[: scaled_norm.owned], scaling.copy()
            scaling[: scaled_norm.owned] = (
                mine ** (1 - _DAMPING) * (scaled_norm.image(scaling) / best.beta) ** _DAMPING
            )
            scaling = scaled_norm.bounded(layout.halo.spread(scaling))
        else:
            scaling = found.scaling.copy()
            # The D step leaves lines with slack alone, but lowering them is what frees the others.
            for _ in range(16 if progress < gap else 0):
                sweep(scaled_norm, scaling, best.beta)
            scaled_norm.bounded(scaling)
