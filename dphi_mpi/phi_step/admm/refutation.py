"""A proof of infeasibility from ADMM's diverging multipliers.

Let y be the columns' outputs, and z the row side's copy of them. Suppose that ⟨λ, y⟩ is the same
for all achievable columns, and exceeds the *support* of the row side's set, the largest ⟨λ, z⟩ on
it. Then y = z is impossible. If the problem is infeasible, the multipliers approach such a λ.
Close to the least feasible bound they do so very slowly, but their change per round is one sooner.
Conjugate gradients remove most of what still makes ⟨λ, y⟩ vary, and the inequality must hold with a
margin for the remainder.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.phi_step.admm.splitting import Splitting
from dphi_mpi.phi_step.backends.kernel import KernelProjector
from dphi_mpi.phi_step.certificate import NEGLIGIBLE_COST
from dphi_mpi.phi_step.columns import column_sums
from dphi_mpi.phi_step.subproblems import Subproblems
from dphi_mpi.problem.arrays import Floats

_REACH = 1e7  # a proof covers every response up to this many times the size of those seen
_SPARE = 1e4  # one that the verifier will check is improved by up to this factor more


def _admissible(splitting: Splitting, vector: Floats) -> tuple[Floats, float]:
    """The nearest multiplier with finite support, and this rank's share of that support."""
    terms = splitting.terms
    parts = [t.admissible(mean) for t, mean in zip(terms, splitting.on_terms(vector), strict=True)]
    support = sum(term.support(part) for term, part in zip(terms, parts, strict=True))
    return splitting.from_terms(parts), support


class Refuter:
    """Tries to turn the multipliers of a `Splitting` into a proof of infeasibility.

    `multiplier` is the last one that it accepted.
    """

    def __init__(self, subproblems: Subproblems) -> None:
        self._subproblems, self.multiplier = subproblems, np.zeros((0, 0))

    def refutes(self, splitting: Splitting, scale: Floats, rounds: int) -> bool:
        """Whether a proof is found, in so many rounds from each of two starts. Collective.

        `scale` is what the splitting is factorised with; that factorisation is restored on failure.
        """
        starts = splitting.drift, splitting.multiplier
        return any(self._proves(splitting, start(), scale, rounds) for start in starts)

    def _proves(self, splitting: Splitting, multiplier: Floats, scale: Floats, rounds: int) -> bool:
        comm = splitting.columns.comm
        multiplier, support = _admissible(splitting, multiplier)
        if not comm.sum(float(np.vdot(multiplier, splitting.copies(splitting.y))) - support) > 0:
            return False
        projector = splitting.projector
        if not isinstance(projector, KernelProjector):
            columns = splitting.columns
            projector = KernelProjector(columns, splitting.outputs, np.arange(columns.count))
        proved = self._polish(splitting, projector, multiplier, rounds)
        if projector is splitting.projector and not proved:
            projector.factorise(scale, splitting.weight)
        return proved

    def _polish(
        self, splitting: Splitting, projector: KernelProjector, multiplier: Floats, rounds: int
    ) -> bool:
        """Improve the multiplier by conjugate gradients, and return whether it became a proof."""
        columns, free = splitting.columns, self._subproblems.nominal
        comm, nominal = columns.comm, splitting.outputs.matrix(len(free.taps)) @ free.taps
        reference, present = splitting.copies(nominal), splitting.copies(splitting.y)

        # With a negligible cost, the projection is onto all outputs that the columns can produce.
        squares = (splitting.weight * (nominal**2 + splitting.y**2)).sum(axis=1)
        sizes = column_sums(splitting.outputs.start, squares)
        size = comm.defer(sizes.sum(), "sum")
        costs = np.where(free.cost > 0, free.cost, 1) + splitting.costs
        scale = NEGLIGIBLE_COST * (sizes + 1e-6 * comm.max(sizes.max(initial=0))) / costs
        reach = _REACH * max(term.reach for term in splitting.terms)
        projector.factorise(scale, splitting.weight)
        moved, moved_cost = np.zeros_like(nominal), np.zeros(columns.count)

        def dependence(vector: Floats) -> tuple[Floats, float]:
            """The part of a multiplier along which columns can move, and this rank's square."""
            projector.direction(splitting.linear_term(vector), moved, moved_cost)
            along = splitting.copies(moved)
            length = float(np.vdot(along, along) + scale @ moved_cost)
            return _admissible(splitting, along)[0], length

        direction, last, least = np.zeros_like(multiplier), np.inf, np.inf
        wanted = self._subproblems.certify or not splitting.terms[0].imposed
        proved, spare = False, _SPARE if wanted else 1.0
        for done in range(2 * rounds):
            if done == rounds and not proved:
                break
            multiplier, mine = _admissible(splitting, multiplier)
            residual, defect = dependence(multiplier)
            products = [np.vdot(multiplier, each) for each in (reference, present)]
            local = [defect, mine, np.vdot(residual, residual), *products]
            defect, support, now, at_reference, at_present = comm.reduce(local, "sum").tolist()
            excess, doubt = at_reference - support, reach * np.sqrt(defect * size.value)
            if excess > doubt and doubt / excess < least:
                proved, least, self.multiplier = True, doubt / excess, multiplier.copy()
                if excess > spare * doubt:
                    break
            if not now > 0 or (done > 1 and not at_present > support):
                break
            direction, last = residual + now / last * direction, now
            if not (curvature := comm.sum(dependence(direction)[1])) > 0:
                break
            multiplier -= now / curvature * direction
            columns.chunker.observer.pulse("proof of infeasibility", done, None)
        return proved
