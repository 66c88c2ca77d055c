"""The realisation as state-space matrices."""

from __future__ import annotations

from collections.abc import Callable

import scipy.sparse as sp

from dphi_mpi.control.realisation import BlockFilter, Realisation
from dphi_mpi.problem.arrays import Sparse, identity, sparse


def state_space(
    realisation: Realisation, taps: Callable[[str], list[Sparse]]
) -> tuple[Sparse, Sparse, Sparse, Sparse]:
    """A, B, C and D of the controller from y to u, given each block's taps 0 to T.

    Its state is the past of s and then the past of y, each with the newest first.
    """
    response = taps("xw")
    states = response[0].shape[0]

    def lags(block_filter: BlockFilter | None) -> list[Sparse]:
        if block_filter is None:
            return [identity(states)]
        return [block_filter.sign * tap for tap in taps(block_filter.block)[block_filter.first :]]

    measurement, actuation, prediction = (
        lags(realisation.measurement),
        lags(realisation.actuation),
        lags(realisation.prediction),
    )
    inputs, measurements = actuation[0].shape[0], measurement[0].shape[1]
    direct = (
        lags(realisation.direct) if realisation.direct else [sp.csr_array((inputs, measurements))]
    )
    internal_size = states * max(len(prediction), len(actuation) - 1)
    measured_size = measurements * (max(len(measurement), len(direct)) - 1)

    internal = sp.hstack(
        [-_row(prediction, states, internal_size), _row(measurement[1:], states, measured_size)]
    )
    past = sp.hstack(
        [_row(actuation[1:], inputs, internal_size), _row(direct[1:], inputs, measured_size)]
    )
    shift = sp.block_diag([_band(internal_size, states), _band(measured_size, measurements)])
    size = internal_size + measured_size
    newest_internal = _stacked(states, 0, internal_size, size)
    newest_measured = _stacked(measurements, internal_size, measured_size, size)
    return (
        sparse(shift + newest_internal @ internal),
        sparse(newest_internal @ measurement[0] + newest_measured),
        sparse(actuation[0] @ internal + past),
        sparse(actuation[0] @ measurement[0] + direct[0]),
    )


def _row(blocks: list[Sparse], height: int, width: int) -> Sparse:
    """The blocks side by side, filled up with zeros."""
    filler = sp.csr_array((height, width - sum(block.shape[1] for block in blocks)))
    return sparse(sp.hstack([*blocks, filler]))


def _band(size: int, width: int) -> Sparse:
    """The matrix that ages a stack of signals by one step."""
    return sp.eye_array(size, k=-width) if size > width else sp.csr_array((size, size))


def _stacked(width: int, start: int, room: int, size: int) -> Sparse:
    """The matrix that puts a signal on top of the stack at `start`, if it has any room."""
    return sp.eye_array(size, width, k=-start) if room else sp.csr_array((size, width))
