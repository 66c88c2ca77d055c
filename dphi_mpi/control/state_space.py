"""The realisation as state-space matrices."""

from __future__ import annotations

from collections.abc import Callable

import scipy.sparse as sp

from dphi_mpi.control.realisation import Path, Wiring
from dphi_mpi.problem.arrays import Sparse, identity, sparse


def state_space(
    wiring: Wiring, taps: Callable[[str], list[Sparse]]
) -> tuple[Sparse, Sparse, Sparse, Sparse]:
    """A, B, C and D of the controller from y to u, given each block's taps 0 to T.

    Its state is the past of s and then the past of y, each with the newest first.
    """
    response = taps("xw")
    states = response[0].shape[0]

    def lags(path: Path | None) -> list[Sparse]:
        if path is None:
            return [identity(states)]
        return [path.sign * tap for tap in taps(path.block)[path.first :]]

    intake, drive, echo = lags(wiring.intake), lags(wiring.drive), lags(wiring.echo)
    inputs, measurements = drive[0].shape[0], intake[0].shape[1]
    direct = lags(wiring.direct) if wiring.direct else [sp.csr_array((inputs, measurements))]
    inner_size = states * max(len(echo), len(drive) - 1)
    outer_size = measurements * (max(len(intake), len(direct)) - 1)

    inner = sp.hstack([-_row(echo, states, inner_size), _row(intake[1:], states, outer_size)])
    past = sp.hstack([_row(drive[1:], inputs, inner_size), _row(direct[1:], inputs, outer_size)])
    shift = sp.block_diag([_band(inner_size, states), _band(outer_size, measurements)])
    size = inner_size + outer_size
    newest_inner = _stacked(states, 0, inner_size, size)
    newest_outer = _stacked(measurements, inner_size, outer_size, size)
    return (
        sparse(shift + newest_inner @ inner),
        sparse(newest_inner @ intake[0] + newest_outer),
        sparse(drive[0] @ inner + past),
        sparse(drive[0] @ intake[0] + direct[0]),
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
