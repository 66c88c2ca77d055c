"""A controller as a python-control system. That library is optional, and is imported on use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dphi_mpi.control.realisation import realisation_of
from dphi_mpi.control.state_space import StateSpace
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import InputError

MOST_DENSE_STATES = 10_000  # a dense A of this order takes 800 MB


def to_control(
    part: LocalProblem, state_space: Callable[[], StateSpace], dt: float | bool, named: bool
) -> Any:
    """The discrete `control.StateSpace` from y to u, with sample time `dt`, or if True the plant's.

    `state_space` builds the controller's sparse (A, B, C, D). It is called only once the library
    has been found. With `named`, y and u have the plant's names. Any inputs after y are references.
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
    problem, (inputs, read) = part.problem, matrices[3].shape
    realisation, names = realisation_of(problem.settings), problem.names if named else {}
    input_names = names.get("u", ()) if realisation.actuated == "u" else ()
    measurements = part.plant_size(realisation.measured)
    sensors = _labels(names.get(realisation.measured, ())[:measurements], "y", measurements)
    return control.ss(
        *(matrix.toarray() for matrix in matrices),
        (problem.sample_time or True) if dt is True else dt,
        inputs=sensors + _labels((), "r", read - measurements),
        outputs=_labels(input_names, "u", inputs),
    )


def _labels(names: tuple[str, ...], letter: str, count: int) -> list[str]:
    """The names with _ for the dot, which python-control forbids; or else y[0], y[1] and so on."""
    labels = [name.replace(".", "_") for name in names]
    return labels if len(set(labels)) == count else [f"{letter}[{k}]" for k in range(count)]
