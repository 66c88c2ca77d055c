"""The controller's realisation as sparse state-space matrices."""

from __future__ import annotations

from collections.abc import Callable

import scipy.sparse as sp

from dphi_mpi.control.realisation import CORRECTION, REALISATIONS, BlockFilter, Realisation
from dphi_mpi.problem.arrays import Sparse, identity, sparse


def state_space(
    realisation: Realisation, taps: Callable[[str], list[Sparse]]
) -> tuple[Sparse, Sparse, Sparse, Sparse]:
    """A, B, C and D of the controller from y to u. `taps` gives a block's taps 0 to T.

    The controller's state is the past of the internal signal s and then the past of y, each with
    the newest first. realisation.py defines s.
    """
    response = taps(realisation.prediction.block)
    states = response[0].shape[0]

    def lags(block_filter: BlockFilter | None) -> list[Sparse]:
        if block_filter is None:
            return [identity(states)]
        return [block_filter.sign * tap for tap in taps(block_filter.block)[block_filter.first :]]

    y_to_s, s_to_u, prediction = (
        lags(realisation.y_to_s),
        lags(realisation.s_to_u),
        lags(realisation.prediction),
    )
    inputs, measurements = s_to_u[0].shape[0], y_to_s[0].shape[1]
    y_to_u = (
        lags(realisation.y_to_u) if realisation.y_to_u else [sp.csr_array((inputs, measurements))]
    )
    internal_size = states * max(len(prediction), len(s_to_u) - 1)
    measured_size = measurements * (max(len(y_to_s), len(y_to_u)) - 1)

    internal = sp.hstack(
        [
            -_side_by_side(prediction, states, internal_size),
            _side_by_side(y_to_s[1:], states, measured_size),
        ]
    )
    past = sp.hstack(
        [
            _side_by_side(s_to_u[1:], inputs, internal_size),
            _side_by_side(y_to_u[1:], inputs, measured_size),
        ]
    )
    shift = sp.block_diag([_delay(internal_size, states), _delay(measured_size, measurements)])
    size = internal_size + measured_size
    newest_internal = _insertion(states, 0, internal_size, size)
    newest_measured = _insertion(measurements, internal_size, measured_size, size)
    return (
        sparse(shift + newest_internal @ internal),
        sparse(newest_internal @ y_to_s[0] + newest_measured),
        sparse(s_to_u[0] @ internal + past),
        sparse(s_to_u[0] @ y_to_s[0] + y_to_u[0]),
    )


def observer_based(
    matrix: Callable[[str], Sparse], taps: Callable[[str], list[Sparse]]
) -> tuple[Sparse, Sparse, Sparse, Sparse]:
    """A, B, C and D of an `ObserverAgent`'s controller. `matrix` gives the plant's A, B or C.

    Its state is the estimate x̂, then the state of the feedback K, then that of the correction L.
    """
    a, b, c = map(matrix, "ABC")
    ka, kb, kc, kd = state_space(REALISATIONS["state"], taps)
    la, lb, lc, ld = state_space(CORRECTION, taps)
    inputs, measurements = b.shape[1], c.shape[0]
    loop = [[a + b @ kd + ld @ c, b @ kc, -lc], [kb, ka, None], [-lb @ c, None, la]]
    return (
        sparse(sp.block_array(loop)),
        sparse(sp.vstack([-ld, sp.csr_array((ka.shape[0], measurements)), lb])),
        sparse(sp.hstack([kd, kc, sp.csr_array((inputs, la.shape[0]))])),
        sp.csr_array((inputs, measurements)),
    )


def _side_by_side(blocks: list[Sparse], height: int, width: int) -> Sparse:
    """The blocks side by side, padded with zeros to `width` columns."""
    filler = sp.csr_array((height, width - sum(block.shape[1] for block in blocks)))
    return sparse(sp.hstack([*blocks, filler]))


def _delay(size: int, width: int) -> Sparse:
    """The shift that moves each signal of `width` entries one place down a stack of `size`."""
    return sp.eye_array(size, k=-width) if size > width else sp.csr_array((size, size))


def _insertion(width: int, start: int, room: int, size: int) -> Sparse:
    """The matrix that writes a signal at row `start` of the state; zero if `room` is 0."""
    return sp.eye_array(size, width, k=-start) if room else sp.csr_array((size, width))
