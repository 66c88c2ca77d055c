"""A proof of infeasibility from ADMM's diverging multipliers.

Suppose ⟨λ, y⟩ is the same for all achievable columns, and more than the largest ⟨λ, z⟩ that the
row side allows. Then no y is a z. The multipliers approach such a λ when there is one; conjugate
gradients remove the rest of their dependence on the columns, and what remains is charged.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.phi_step.admm.splitting import Splitting
from dphi_mpi.phi_step.backends.kernel import KernelProjector
from dphi_mpi.phi_step.certificate import REACH
from dphi_mpi.problem.arrays import Floats


def _admissible(splitting: Splitting, vector: Floats) -> tuple[Floats, float]:
    """The nearest multiplier with finite support, and this rank's share of that support."""
    parts, support = [], 0.0
    for term, root, share in zip(splitting.terms, splitting.roots, splitting.shares, strict=True):
        halo, slot = term.product.halo, term.product.copies.slot
        total = np.zeros_like(root)
        np.add.at(total, slot, vector[share])
        mean = (halo.collect(total) * root)[: halo.owned] / term.count[:, None]
        total[: halo.owned] = term.admissible(mean)
        support += term.support(total[: halo.owned])
        parts.append((halo.spread(total) / root)[slot])
    return np.concatenate(parts), support


def refutes(
    splitting: Splitting, projector: KernelProjector, nominal: Floats, cost: Floats, rounds: int
) -> bool:
    """Try for at most so many rounds. `nominal` and `cost` are those of the free columns.

    This refactorises `projector`.
    """
    columns = splitting.columns
    network, reference = columns.network, splitting.copies(nominal)

    def dot(left: Floats, right: Floats) -> float:
        return network.sum(float(np.vdot(left, right)))

    def lead(vector: Floats, point: Floats) -> float:
        return dot(vector, point) - network.sum(_admissible(splitting, vector)[1])

    multiplier, _ = _admissible(splitting, splitting.multiplier())
    size = dot(reference, reference)
    if not (size > 0 and lead(multiplier, splitting.copies(splitting.y)) > 0):
        return False
    # So soft a cost lets the columns go wherever their outputs can, yet keeps the problem definite.
    weights = np.bincount(
        columns_of(splitting), (splitting.weight * nominal**2).sum(axis=1), len(cost)
    )
    scale = (weights + 1e-6 * weights.max(initial=0)) / (REACH**2 * np.where(cost > 0, cost, 1))
    projector.factorise(scale, splitting.weight)
    moved, moved_cost = np.zeros_like(nominal), np.zeros_like(cost)

    def dependence(vector: Floats) -> tuple[Floats, float]:
        """The part of a multiplier that the columns can feel, and its squared length."""
        projector.direction(splitting.pull(vector), moved, moved_cost)
        along = splitting.copies(moved)
        length = network.sum(float(np.vdot(along, along) + scale @ moved_cost))
        return _admissible(splitting, along)[0], length

    direction, last = np.zeros_like(multiplier), np.inf
    for done in range(rounds):
        residual, defect = dependence(multiplier)
        gap = lead(multiplier, reference)
        if gap > REACH * np.sqrt(defect * size):
            return True
        now = dot(residual, residual)
        if not now > 0 or (done > 1 and not lead(multiplier, splitting.copies(splitting.y)) > 0):
            return False
        direction, last = residual + now / last * direction, now
        curvature = dependence(direction)[1]
        if not curvature > 0:
            return False
        multiplier, _ = _admissible(splitting, multiplier - now / curvature * direction)
        columns.pace.observer.pulse("proof of infeasibility", done, None)
    return False


def columns_of(splitting: Splitting) -> Floats:
    return splitting.terms[0].product.outputs.column
