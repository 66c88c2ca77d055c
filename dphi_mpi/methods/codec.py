"""Between a method's iterates, which are in the solver's order, and designs in the user's terms."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.steps import Steps
from dphi_mpi.phi_step.entries import PatchEntries
from dphi_mpi.phi_step.response import Taps
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Design, Piece

if TYPE_CHECKING:
    from dphi_mpi.methods.approximate.steps import ApproximateSteps

_PIECE = 2**19  # numbers in one piece of a design


class DesignCodec:
    """Gives the taps their global rows and columns, and undoes the transpose of full control."""

    def __init__(self, steps: Steps | ApproximateSteps) -> None:
        self._steps, self._transposed = steps, steps.structure.transposed

    def design(self, iterate: Iterate) -> Design:
        """An iterate as a design that can be checked and stored. Collective."""
        steps, taps = self._steps, iterate.response.taps
        diagonal = steps.containment.slots.diagonal(iterate.scaling)
        scaling = 1 / diagonal if self._transposed else diagonal
        figures = scaling, iterate.beta, iterate.response.cost, steps.worst_gain(iterate)
        if isinstance(steps, Steps):
            return Design(partial(_pieces, steps.columns, taps, self._transposed), *figures)
        parts = np.split(taps.whole(), steps.containment.recursion.design_start[1:-1])
        feedback, *observer = (
            partial(_pieces, columns, Taps(columns.start, part), by_rows)
            for columns, part, by_rows in zip(steps.designs, parts, self._by_rows, strict=False)
        )
        design = Design(feedback, *figures, observer=observer[0] if observer else None)
        return steps.with_proof(design, iterate)

    @property
    def _by_rows(self) -> tuple[bool, bool]:
        """Whether the feedback, and the observer, are solved as their transposes."""
        return self._transposed, True

    def iterate(self, design: Design) -> Iterate:
        """The inverse of `design`, for a run that resumes. Collective."""
        steps = self._steps
        diagonal = 1 / design.scaling if self._transposed else design.scaling
        scaling = steps.containment.slots.scaling(diagonal)
        if isinstance(steps, Steps):
            taps = _taps(steps.columns, design.pieces, self._transposed)
            return Iterate(steps.containment.measure(taps), scaling, design.beta)
        assert design.windows is not None
        stored = [pieces for pieces in (design.pieces, design.observer) if pieces]
        taps = np.concatenate(list(map(_taps, steps.designs, stored, self._by_rows)))
        steps.containment.adopt(design.windows)
        response = steps.containment.measure(taps)
        steps.phi_step.start_from(response)
        return Iterate(response, scaling, steps.d_step.beta(response.magnitude, scaling))


def _pieces(columns: PatchEntries, taps: Taps, transposed: bool) -> Iterator[Piece]:
    stacked = columns.stacked
    for stretch, values in taps.stretches(1 + _PIECE // columns.tap_count):
        entries = np.arange(stretch.start, stretch.stop)
        column = columns.index[np.searchsorted(columns.start, entries, side="right") - 1]
        where = (stacked.rows.ids[columns.signal[stretch]], stacked.columns.ids[column])
        row, column = where[::-1] if transposed else where
        yield Piece(row, column, values)


def _taps(columns: PatchEntries, pieces: Callable[[], Iterable[Piece]], transposed: bool) -> Floats:
    stacked = columns.stacked
    ids = np.repeat(stacked.columns.ids[columns.index], np.diff(columns.start))
    keys = ids * stacked.rows.size + stacked.rows.ids[columns.signal]
    taps = np.zeros((len(keys), columns.tap_count))
    for piece in pieces():
        where = (piece.row, piece.column)
        row, column = where[::-1] if transposed else where
        taps[np.searchsorted(keys, column * stacked.rows.size + row)] = piece.taps
    return taps
