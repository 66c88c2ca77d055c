"""Between a method's iterates, which are in the solver's order, and designs in the user's terms."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.design import Design, Piece

_PIECE = 2**19  # numbers in one piece of a design


class DesignCodec:
    """Gives the taps their global rows and columns, and undoes the transpose of full control."""

    def __init__(self, steps: Steps) -> None:
        self._steps, self._transposed = steps, steps.structure.transposed

    def design(self, iterate: Iterate) -> Design:
        """An iterate as a design that can be checked and stored. Collective."""
        steps, transposed, taps = self._steps, self._transposed, iterate.response.taps
        stacked, columns = steps.stacked, steps.columns

        def pieces() -> Iterator[Piece]:
            for stretch, values in taps.stretches(1 + _PIECE // columns.tap_count):
                entries = np.arange(stretch.start, stretch.stop)
                column = columns.index[np.searchsorted(columns.start, entries, side="right") - 1]
                where = (stacked.rows.ids[columns.signal[stretch]], stacked.columns.ids[column])
                row, column = where[::-1] if transposed else where
                yield Piece(row, column, values)

        diagonal = steps.containment.slots.diagonal(iterate.scaling)
        scaling = 1 / diagonal if transposed else diagonal
        cost, gain = iterate.response.cost, steps.worst_gain(iterate)
        return Design(pieces, scaling, iterate.beta, cost, gain)

    def iterate(self, design: Design) -> Iterate:
        """The inverse of `design`, for a run that resumes. Collective."""
        steps = self._steps
        stacked, columns = steps.stacked, steps.columns
        ids = np.repeat(stacked.columns.ids[columns.index], np.diff(columns.start))
        keys = ids * stacked.rows.size + stacked.rows.ids[columns.signal]
        taps = np.zeros((len(keys), columns.tap_count))
        for piece in design.pieces():
            where = (piece.row, piece.column)
            row, column = where[::-1] if self._transposed else where
            taps[np.searchsorted(keys, column * stacked.rows.size + row)] = piece.taps
        diagonal = 1 / design.scaling if self._transposed else design.scaling
        scaling = steps.containment.slots.scaling(diagonal)
        return Iterate(steps.containment.measure(taps), scaling, design.beta)
