"""A disturbance or a reference that a user gives as a table, with a row for each step."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from dphi_mpi.plants.archives import Archive
from dphi_mpi.problem.arrays import Sparse
from dphi_mpi.problem.matrices import real_matrix, require_shape
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.parsing import located
from dphi_mpi.problem.status import InputError

# For each kind of table: its name in a file of several arrays, and what a column belongs to.
_KINDS = {"disturbance": ("w", "state"), "reference": ("r", "tracked output")}
_EVEN = 1e-3  # times that are evenly spaced to within this share of a step count as even


def read_series(given: Any, key: str, columns: int, problem: Problem) -> Sparse:
    """The table in an array or a file, checked to have `columns` columns.

    `key` is "disturbance" or "reference". A vector is one row, unless there is only one column.
    A further first column of times is checked and dropped.
    """
    name, noun = _KINDS[key]
    from_file = isinstance(given, str | os.PathLike)
    with located(f"{key}: {given}" if from_file else key):
        if from_file:
            archive = Archive(Path(given).expanduser(), problem.settings.limits)
            given = archive.read(None if len(archive.names) == 1 else name)
        table = real_matrix(given, "the table", "column" if columns == 1 else "row")
        if table.shape[1] == columns + 1 and table.shape[0] > 1:
            steps = np.diff(table[:, [0]].toarray().ravel())
            if (steps > 0).all():
                _check_times(steps, problem.sample_time)
                return table[:, 1:]
        require_shape(table, "the table", (None, columns), f"one for each {noun}")
    return table


def _check_times(steps: Any, sample_time: float | None) -> None:
    """Refuse a column of times that are not one sample time apart."""
    step = sample_time or steps.mean()
    for row in np.flatnonzero(abs(steps - step) > _EVEN * step)[:1]:
        raise InputError(
            f"the first column looks like times, but rows {row + 1} and {row + 2} are"
            f" {steps[row]:g} apart, and a step is {step:g}; give one row for each step, and delete"
            " that column if it only numbers them"
        )
