"""The two steps for a given problem, and the way from their iterates back to the user's terms."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.gain import Gains
from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.phi_step.backends.choice import choose_backend
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.independent import IndependentColumns
from dphi_mpi.phi_step.response import PhiStep
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import is_diagonal
from dphi_mpi.problem.design import Design, Observer, Piece
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.transpose import transpose

_PIECE = 2**19  # numbers in one piece of a design


class Steps:
    """Full control is solved as the state feedback of the transposed problem."""

    def __init__(
        self, part: LocalProblem, comm: Communicator, observer: Observer, extension: Any
    ) -> None:
        self.comm, self.observer = comm, observer
        self.transposed = part.problem.settings.feedback == "full-control"
        self.stacked = stacked = Stacked(transpose(part) if self.transposed else part)
        self.settings, self.criterion = stacked.settings, stacked.settings.uncertainty.criterion
        self.columns = LocalColumns(stacked, Chunker(comm, observer))
        self.backend, self.extended = choose_backend(self.columns, extension), extension is not None
        own_channels = np.array_equal(stacked.channels.ids, stacked.columns.ids) and np.array_equal(
            stacked.channels.node, stacked.columns.node
        )
        self.columns_of_g = not comm.any(not (own_channels and is_diagonal(stacked.enters)))
        """Whether each column of G comes from one column of Φ, and nothing else ties those."""
        self.columns_of_cost = not comm.any(not is_diagonal(stacked.variance))
        norm = self.settings.performance.norm
        step: PhiStep
        if self.columns_of_g and self.columns_of_cost and "l1" not in (self.criterion, norm):
            step = IndependentColumns(self.columns, self.backend, self.criterion, norm != "h2")
        else:
            from dphi_mpi.phi_step.admm.coupled import RowColumnAdmm

            step = RowColumnAdmm(self.columns, self.backend, self.criterion)
        self.phi_step, self.layout = step, step.layout
        self.d_step = DStep(step.layout, self.settings, observer)
        size = self.settings.uncertainty.size
        self.gains = None if size is None else Gains(self.columns, self.d_step, size)

    def design(self, iterate: Iterate) -> Design:
        stacked, columns, taps = self.stacked, self.columns, iterate.response.taps

        def pieces() -> Iterator[Piece]:
            for stretch, values in taps.stretches(1 + _PIECE // columns.tap_count):
                entries = np.arange(stretch.start, stretch.stop)
                column = columns.index[np.searchsorted(columns.start, entries, side="right") - 1]
                where = (stacked.rows.ids[columns.signal[stretch]], stacked.columns.ids[column])
                row, column = where[::-1] if self.transposed else where
                yield Piece(row, column, values)

        diagonal, gain = self.layout.diagonal(iterate.scaling), iterate.worst_gain
        if gain is None and self.gains is not None:
            gain = self.gains.of(iterate).worst
        scaling = 1 / diagonal if self.transposed else diagonal
        finite = gain if gain is not None and math.isfinite(gain) else None
        return Design(pieces, scaling, iterate.beta, iterate.response.cost, finite)

    def iterate(self, design: Design) -> Iterate:
        """The inverse of `design`, for a run that resumes."""
        stacked, columns = self.stacked, self.columns
        ids = stacked.columns.ids[columns.index[columns.entry_column]]
        keys = ids * stacked.rows.size + stacked.rows.ids[columns.signal]
        taps = np.zeros((len(keys), columns.tap_count))
        for piece in design.pieces():
            row, column = (
                (piece.column, piece.row) if self.transposed else (piece.row, piece.column)
            )
            taps[np.searchsorted(keys, column * stacked.rows.size + row)] = piece.taps
        scaling = self.layout.scaling(1 / design.scaling if self.transposed else design.scaling)
        return Iterate(self.phi_step.measure(taps), scaling, design.beta)
