"""Output feedback's two achievability constraints, along the columns and along the rows of Φ."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.product import Product
from dphi_mpi.phi_step.reduction import Reduction
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.proof import Multipliers, Proof
from dphi_mpi.problem.refusal import Refusal


class Explained(NamedTuple):
    """Further costates for both sides. `on_rows` has the new row costates' terms added to it."""

    costates: list[Multipliers]
    row_costates: list[Multipliers]
    row_value: float  # this rank's share of the row costates' value
    on_rows: Floats


class BothSides:
    """Gives rows and columns each other's structural zeros, until neither gains any. Collective.

    ADMM would find them too, but needs very many rounds for a zero that acts through a weak
    coupling. A proof must not take these zeros for granted, so the reductions that found them are
    kept, and `explain` derives them again from the plant's equations.

    `rows` are the columns of the transposed problem, and `whole` is Φ, held by rows.
    `unshared` is the columns' reduction before any zero was shared.
    """

    def __init__(self, columns: LocalColumns, rows: LocalColumns, whole: Product) -> None:
        self.columns, self.rows, self._halo = columns, rows, whole.halo
        self.unshared = columns.reduction
        self._earlier: list[tuple[Reduction, Reduction]] = []
        while columns.unreachable is None and rows.unreachable is None:
            zero = self.to_rows(columns.reduction.always_zero) + rows.reduction.always_zero
            if not columns.comm.any((zero == 1).any()):
                return
            self._earlier.append((columns.reduction, rows.reduction))
            rows.forbid(zero > 0)
            columns.forbid(self.to_columns(zero) > 0)

    def to_rows(self, values: np.ndarray) -> Floats:
        """Values on the columns' entries, moved to the rows' entries. Collective."""
        slots = np.zeros((self._halo.size, *values.shape[1:]))
        slots[self._halo.index] = values
        return self._halo.collect(slots)[: self._halo.owned]

    def to_columns(self, values: Floats) -> Floats:
        """The inverse of `to_rows`. Collective."""
        slots = np.zeros((self._halo.size, *values.shape[1:]))
        slots[: self._halo.owned] = values
        return self._halo.spread(slots)[self._halo.index]

    def explain(self, on_columns: Floats, on_rows: Floats) -> Explained:
        """Costates that cancel a linear function of Φ on the shared zeros. Collective.

        The function is the sum of a part on the columns' entries and one on the rows' entries. Each
        zero is cancelled by the side that found it, which can leave terms on earlier zeros.
        """
        costates, row_costates, row_value = [], [], 0.0
        for columns, rows in reversed(self._earlier):
            total = self.to_rows(on_columns) + on_rows
            by_rows = rows.always_zero & (self.to_rows(columns.always_zero) == 0)
            column_part = self.to_columns(total) * columns.always_zero[:, None]
            row_part = total * by_rows[:, None]
            column_side, row_side = columns.normal(column_part), rows.normal(row_part)
            on_columns = on_columns + column_side.rest - column_part
            on_rows = on_rows + row_side.rest - row_part
            costates.append(column_side.costates)
            row_costates.append(row_side.costates)
            row_value += row_side.value
        return Explained(costates, row_costates, row_value, on_rows)

    def completed(self, proof: Proof, on_columns: Floats, on_rows: Floats) -> Proof:
        """A proof that leaves these terms on the shared zeros, with them cancelled. Collective."""
        more = self.explain(on_columns, on_rows)
        return replace(
            proof,
            costates=Multipliers.joined([proof.costates, *more.costates]),
            row_costates=Multipliers.joined([proof.row_costates, *more.row_costates]),
        )

    def refusal(self) -> Refusal | None:
        """Why some column or row has no response, if one has none. Collective."""
        columns, rows = self.columns.unreachable, self.rows.unreachable
        by_rows = columns is None or (rows is not None and rows.proved and not columns.proved)
        refusal = rows if by_rows else columns
        if refusal is None or refusal.proof is None:
            return refusal
        costates = refusal.proof.costates
        proof = Proof(row_costates=costates) if by_rows else refusal.proof
        on_columns = _terms(self.columns, proof.costates)
        on_rows = _terms(self.rows, proof.row_costates)
        return replace(refusal, proof=self.completed(proof, on_columns, on_rows))


def _terms(columns: LocalColumns, costates: Multipliers | None) -> Floats:
    """[A B]' λ(p) − λ(p − 1) on all entries, for the costates of one column's whole patch."""
    terms = np.zeros((len(columns.signal), columns.tap_count))
    if costates is not None:
        column = int(
            np.searchsorted(columns.stacked.columns.ids[columns.index], costates.column[0])
        )
        patch, mine = columns.reduction.patch(column), slice(*columns.start[column : column + 2])
        terms[mine] = patch.plant.T @ costates.taps
        terms[mine][: patch.states, 1:] -= costates.taps[: patch.states, :-1]
    return terms
