"""One round of ADMM, in its Douglas–Rachford form, on the copies of all terms.

    y = argmin  cost + γ/2 |y − state|²      over achievable columns
    z = argmin  terms + γ/2 |z − (2 y − state)|²      by the owners of rows
    state ← state + (z − y)

The paper's scaled multiplier Λ is y − state. γ has a value for every entry and tap.
"""

from __future__ import annotations

import itertools

import numpy as np

from dphi_mpi.kernels.splitting import add_linear_term, disagreement, reflect
from dphi_mpi.phi_step.admm.terms import Term
from dphi_mpi.phi_step.backends.base import Projector
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.problem.arrays import Floats, offsets


class Splitting:
    """The state of ADMM, and its two updates.

    `state` and `step` have a row for each copy (see `kernels.splitting`), and are stored times √γ.
    Term k has the rows `shares[k]` of them. `roots[k]` is √γ on its entries, and `shifts[k]` its
    last proximal step. `y` holds the columns' outputs.
    """

    def __init__(
        self, columns: LocalColumns, outputs: Outputs, projector: Projector, terms: list[Term]
    ) -> None:
        self.columns, self.outputs, self.projector, self.terms = columns, outputs, projector, terms
        taps = columns.tap_count
        ends = offsets(np.array([len(term.product.copies.row) for term in terms]))
        self.shares = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.state, self.step = np.zeros((ends[-1], taps)), np.zeros((ends[-1], taps))
        self.y, self._linear_term = (
            np.zeros((len(outputs.row), taps)),
            np.zeros((len(outputs.row), taps)),
        )
        self.roots = [np.ones((term.product.halo.size, taps)) for term in terms]
        self.shifts = [np.zeros_like(root) for root in self.roots]
        self.costs = np.zeros(columns.count)
        self.weight = np.zeros_like(self.y)  # what γ comes to on the columns' outputs

    def around(self, terms: list[Term]) -> Splitting:
        """A new splitting with other terms on the same products, started at this y."""
        other = Splitting(self.columns, self.outputs, self.projector, terms)
        other.start_at(self.y)
        return other

    def start_at(self, y: Floats) -> None:
        """Start from the outputs y, with zero multipliers."""
        self.y[:] = y
        self.state[:] = self.copies(y)

    def reinstate(self, scale: Floats) -> None:
        """Factorise again, after another splitting has used the projectors."""
        for term, root in zip(self.terms, self.roots, strict=True):
            term.set_penalty(root[: term.product.halo.owned] ** 2)
        self.projector.factorise(scale, self.weight)

    def copies(self, y: Floats) -> Floats:
        """The outputs y in the form of a state: each copy, times √γ."""
        state = np.empty_like(self.state)
        for term, root, share in zip(self.terms, self.roots, self.shares, strict=True):
            row, slot, value = term.product.copies
            part = y.take(row, axis=0, out=state[share], mode="clip")
            part *= root.take(slot, axis=0)
            part *= value[:, None]
        return state

    def linear_term(self, state: Floats) -> Floats:
        """The transpose of `copies`. The next call overwrites the result."""
        self._linear_term[:] = 0
        for term, root, share in zip(self.terms, self.roots, self.shares, strict=True):
            add_linear_term(term.product.copies, root, state[share], self._linear_term)
        return self._linear_term

    def set_penalties(self, penalties: list[Floats], scale: Floats) -> None:
        """Change γ and keep y and the multipliers. `scale` weighs each column's H2 cost."""
        multiplier = self.copies(self.y) - self.state
        self.weight[:] = 0
        for k, (term, penalty) in enumerate(zip(self.terms, penalties, strict=True)):
            halo, copies, root = term.product.halo, term.product.copies, self.roots[k]
            term.set_penalty(penalty)
            multiplier[self.shares[k]] *= root[copies.slot]
            root[: halo.owned] = np.sqrt(penalty)
            mine = halo.spread(root)[copies.slot]
            multiplier[self.shares[k]] /= mine
            add_linear_term(copies._replace(value=copies.value**2), root, mine, self.weight)
        self.state[:] = self.copies(self.y) - multiplier
        self.projector.factorise(scale, self.weight)

    def update_columns(self, costs: bool = False, taps: Floats | None = None) -> None:
        """The y update. It also writes `self.costs` if `costs`, and `taps` if given."""
        self.projector.project(
            self.linear_term(self.state), self.y, self.costs if costs else None, taps
        )

    def update_rows(self) -> None:
        """The z update, which leaves z − y in `step`. Collective."""
        for k, term in enumerate(self.terms):
            halo, copies, share = term.product.halo, term.product.copies, self.shares[k]
            root, shift = self.roots[k], self.shifts[k]
            shift[:] = 0
            reflect(copies, root, self.state[share], self.y, shift)
            term.shift(halo.collect(shift)[: halo.owned])
            disagreement(
                copies, root, self.state[share], self.y, halo.spread(shift), self.step[share]
            )

    def multiplier(self) -> Floats:
        """The row side's multiplier, over √γ, on each copy."""
        triples = zip(self.terms, self.roots, self.shifts, strict=True)
        return np.concatenate(
            [-(root * shift)[t.product.copies.slot] for t, root, shift in triples]
        )

    def on_terms(self, multiplier: Floats) -> list[Floats]:
        """A multiplier on the copies, as its mean on each term's owned entries. Collective."""
        means = []
        for term, root, share in zip(self.terms, self.roots, self.shares, strict=True):
            halo, total = term.product.halo, np.zeros_like(root)
            np.add.at(total, term.product.copies.slot, multiplier[share])
            means.append((halo.collect(total) * root)[: halo.owned] / term.count[:, None])
        return means

    def from_terms(self, means: list[Floats]) -> Floats:
        """The inverse of `on_terms`. Collective."""
        parts = []
        for term, root, mean in zip(self.terms, self.roots, means, strict=True):
            total = np.zeros_like(root)
            total[: len(mean)] = mean
            parts.append((term.product.halo.spread(total) / root)[term.product.copies.slot])
        return np.concatenate(parts)

    def distance(self, k: int) -> Floats:
        """z − y on the copies of term k."""
        return self.step[self.shares[k]] / self.roots[k][self.terms[k].product.copies.slot]
