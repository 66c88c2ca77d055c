"""Under ν, a proof that a scaling is the best: a cycle of M whose entries all attain β.

No scaling changes the product of the entries round a cycle, so none brings β below the least of
them. A diagonal entry is a cycle of length one.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.containment.operator import SparseMagnitude
from dphi_mpi.d_step.scaled_norm import ScaledNorm
from dphi_mpi.kernels.scaling import extend_walks
from dphi_mpi.problem.arrays import Floats


def cycle_test(scaled_norm: ScaledNorm, scaling: Floats, rounds: int) -> list[float]:
    """This rank's share of three maxima over all ranks, for `is_proved`. Collective.

    A slot's *floor* is the largest value below which some walk from it has no entry of D M D⁻¹.
    Each of the neighbour rounds makes the walks one step longer, which can only lower a floor. The
    maxima are β, the highest floor, and the highest that the last step still lowered.
    """
    operator, owned = scaled_norm.operator, scaled_norm.owned
    assert isinstance(operator, SparseMagnitude)
    layout = operator.layout
    entries = (layout.start, layout.own, layout.other, operator.values)
    floor, lowered = np.full(len(scaling), np.inf), np.empty(owned)
    extend_walks(*entries, scaling, floor, lowered)
    beta = lowered.max(initial=0.0)
    for _ in range(rounds):
        floor[:owned] = lowered
        extend_walks(*entries, scaling, layout.halo.spread(floor), lowered)
    before = floor[:owned]
    return [beta, lowered.max(initial=0.0), before[lowered < before].max(initial=0.0)]


def is_proved(maxima: Floats, tolerance: float) -> bool:
    """Whether `cycle_test` shows that no scaling gains more than the tolerance on its β.

    If no floor at or above a level was lowered, each such slot has an entry at that level which
    leads to another of them. Following those entries must close a cycle.
    """
    beta, highest, falling = maxima
    return bool(highest >= beta * (1 - tolerance) and (falling < highest or not beta > 0))
