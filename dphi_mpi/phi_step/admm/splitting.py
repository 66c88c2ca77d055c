"""One round of ADMM, in its Douglas–Rachford form, on the copies of all terms.

    y = argmin  cost + γ/2 |y − state|²      over achievable columns
    z = argmin  terms + γ/2 |z − (2 y − state)|²      by the owners of rows
    state ← state + (z − y)

The paper's scaled multiplier Λ is y − state. γ has a value for every entry and tap.
"""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.kernels.splitting import (
    Iterate,
    advance,
    change_root,
    measure_step,
    reflect,
    set_linear_term,
)
from dphi_mpi.phi_step.admm.terms import Term
from dphi_mpi.phi_step.backends.base import Projector
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.problem.arrays import Floats, offsets


class Splitting:
    """The state of ADMM, and its two updates.

    `state` has a row for each copy (see `kernels.splitting`), and is stored times √γ.
    Term k has the rows `shares[k]` of it. `roots[k]` is √γ on its entries, and `shifts[k]` its
    last proximal step. `y` holds the columns' outputs.

    The z update starts from y + mirror · (y − state). With a `mirror` of 0 in place of 1, the
    iteration is the method of alternating projections.
    """

    def __init__(
        self, columns: LocalColumns, outputs: Outputs, projector: Projector, terms: list[Term]
    ) -> None:
        self.columns, self.outputs, self.projector, self.terms = columns, outputs, projector, terms
        taps = columns.tap_count
        ends = offsets(np.array([len(term.product.copies.row) for term in terms]))
        self.shares = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.state = np.zeros((ends[-1], taps))
        self.y, self._linear_term = (
            np.zeros((len(outputs.row), taps)),
            np.zeros((len(outputs.row), taps)),
        )
        self.mirror = 1.0
        self.state_changed()
        self.roots = [np.ones((term.product.halo.size, taps)) for term in terms]
        self.shifts = [np.zeros(root.shape) for root in self.roots]
        self.costs = np.zeros(columns.count)
        self.weight = np.zeros(self.y.shape)  # what γ comes to on the columns' outputs

    def around(self, terms: list[Term]) -> Splitting:
        """A new splitting with other terms on the same products, started at this y."""
        other = Splitting(self.columns, self.outputs, self.projector, terms)
        other.start_at(self.y)
        return other

    def start_at(self, y: Floats) -> None:
        """Start a new splitting, whose γ is still 1, from the outputs y with zero multipliers."""
        self.y[:] = y
        for term, share in zip(self.terms, self.shares, strict=True):
            row, _, value, _ = term.product.copies
            y.take(row, axis=0, out=self.state[share], mode="clip")
            self.state[share] *= value[:, None]
        self.state_changed()

    def state_changed(self) -> None:
        """Say that the state was changed from outside, so that its linear term is out of date."""
        self._has_linear_term = False

    def reinstate(self, scale: Floats) -> None:
        """Factorise again, after another splitting has used the projectors."""
        for term, root in zip(self.terms, self.roots, strict=True):
            term.set_penalty(root[: term.product.halo.owned] ** 2)
        self.projector.factorise(scale, self.weight)

    def copies(self, y: Floats) -> Floats:
        """The outputs y in the form of a state: each copy, times √γ."""
        state = np.empty_like(self.state)
        for term, root, share in zip(self.terms, self.roots, self.shares, strict=True):
            row, slot, value, _ = term.product.copies
            part = y.take(row, axis=0, out=state[share], mode="clip")
            part *= root.take(slot, axis=0)
            part *= value[:, None]
        return state

    def linear_term(self, state: Floats) -> Floats:
        """The transpose of `copies`. The next call overwrites the result."""
        for term, root, share in zip(self.terms, self.roots, self.shares, strict=True):
            set_linear_term(term.product.copies, root, state[share], self._linear_term)
        self._has_linear_term = False
        return self._linear_term

    def _iterate(self, k: int) -> Iterate:
        return Iterate(
            self.roots[k], self.state[self.shares[k]], self.y, self.shifts[k], self.mirror
        )

    def wanted_penalties(self, zero_threshold: float) -> list[Floats]:
        """The γ that suits each term at y. Collective."""
        return [
            term.wanted_penalty(
                term.product.entries(self.y), shift[: len(term.count)], zero_threshold
            )
            for term, shift in zip(self.terms, self.shifts, strict=True)
        ]

    def set_penalties(self, penalties: list[Floats], scale: Floats) -> None:
        """Change γ and keep y and the multipliers. `scale` weighs each column's H2 cost."""
        for k, (term, penalty) in enumerate(zip(self.terms, penalties, strict=True)):
            halo, root = term.product.halo, np.empty_like(self.roots[k])
            term.set_penalty(penalty)
            np.sqrt(penalty, out=root[: halo.owned])
            change_root(term.product.copies, self._iterate(k), halo.spread(root), self.weight)
            self.roots[k] = root
        self.state_changed()
        self.projector.factorise(scale, self.weight)

    def update_columns(self, costs: bool = False, taps: Floats | None = None) -> None:
        """The y update. It also writes `self.costs` if `costs`, and `taps` if given."""
        linear_term = self._linear_term if self._has_linear_term else self.linear_term(self.state)
        self.projector.project(linear_term, self.y, self.costs if costs else None, taps)

    def update_rows(self) -> None:
        """The z update, which leaves its result in `shifts`. Collective."""
        for k, (term, shift) in enumerate(zip(self.terms, self.shifts, strict=True)):
            product, halo = term.product, term.product.halo
            shift[product.remote] = 0
            reflect(product.copies, self._iterate(k))
            term.shift(halo.collect(shift)[: halo.owned])
            halo.spread(shift)

    def advance(self, relaxation: float, unit: float, step: NDArray[np.float32]) -> None:
        """Add relaxation · (z − y) to the state, and write (z − y) / unit to `step`."""
        steps = step.reshape(self.state.shape)
        for k, (term, share) in enumerate(zip(self.terms, self.shares, strict=True)):
            now = self._iterate(k)
            advance(term.product.copies, now, relaxation, unit, steps[share], self._linear_term)
        self._has_linear_term = True

    def measure(self, unit: float, step: NDArray[np.float32]) -> Floats:
        """Write `step` as `advance` would. Returns this rank's sums of `measure_step`."""
        steps, sums = step.reshape(self.state.shape), np.zeros(4)
        for k, (term, share) in enumerate(zip(self.terms, self.shares, strict=True)):
            copies = term.product.copies
            sums += measure_step(copies, self._iterate(k), unit, steps[share], term.tolerance)
        return sums

    def multiplier(self) -> Floats:
        """The row side's multiplier, over √γ, on each copy."""
        triples = zip(self.terms, self.roots, self.shifts, strict=True)
        return np.concatenate(
            [-(root * shift)[t.product.copies.slot] for t, root, shift in triples]
        )

    def drift(self) -> Floats:
        """The direction in which this round moves `multiplier`: y − z, times √γ."""
        return self.multiplier() + self.state - self.copies(self.y)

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
        (row, slot, value, _), now = self.terms[k].product.copies, self._iterate(k)
        return (
            now.mirror * (value[:, None] * now.y[row] - now.state / now.root[slot])
            + now.shift[slot]
        )
