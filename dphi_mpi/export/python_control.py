"""A controller as a python-control system. That library is optional, and is imported on use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dphi_mpi.problem.arrays import Sparse
from dphi_mpi.problem.status import InputError

MOST_DENSE_STATES = 10_000  # a dense A of this order takes 800 MB


def to_control(
    state_space: Callable[[], tuple[Sparse, Sparse, Sparse, Sparse]], dt: float | bool
) -> Any:
    """The discrete `control.StateSpace` from y to u, with sample time `dt`.

    `state_space` builds the controller's sparse (A, B, C, D). It is called only once the library
    has been found.
    """
    try:
        import control
    except ImportError as error:
        raise ImportError("to_control needs python-control: pip install control") from error
    matrices = state_space()
    if (order := matrices[0].shape[0]) > MOST_DENSE_STATES:
        raise InputError(
            f"this controller has {order:,} states, and python-control's matrices are dense;"
            f" past {MOST_DENSE_STATES:,}, use state_space(), which is sparse, or step()"
        )
    inputs, measurements = matrices[3].shape
    return control.ss(
        *(matrix.toarray() for matrix in matrices),
        dt,
        inputs=[f"y[{index}]" for index in range(measurements)],
        outputs=[f"u[{index}]" for index in range(inputs)],
    )
