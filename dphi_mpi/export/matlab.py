"""A controller as plain arrays in a version 5 .mat file, for MATLAB and Octave."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dphi_mpi.control.state_space import controller_state_space
from dphi_mpi.export.arrays import block_indices, block_pieces, description, figures, plant_matrices
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Sparse
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.status import InputError

_MAT_BYTES = 2**31 - 1024  # the most that MATLAB reads from one variable of a version 5 file
MOST_STATE_SPACE_TAPS = 10_000_000  # past this, forming Ak would take gigabytes of memory


def write(file: BinaryIO, problem: Problem, design: Design) -> None:
    """Write the plant as sparse matrices, and the design with indices that count from 1."""
    from scipy.io import savemat

    arrays = figures(problem, design)
    arrays |= {name: matrix.tocsc() for name, matrix in plant_matrices(problem).items()}
    for name, values in description(problem).items():  # objects become a cell array
        arrays[name] = np.array(values, object if isinstance(values, tuple) else float)
    for block in problem.settings.stored_blocks:
        row, column = block_indices(problem, design, block)
        if 8 * len(row) * (problem.settings.horizon + 1) > _MAT_BYTES:
            raise InputError(f"{block}_taps is over the 2 GB of a .mat variable; export to .npz")
        # Doubles, as MATLAB's own indices are: its integers do not mix with other numbers.
        arrays |= {f"{block}_row": row[:, None] + 1.0, f"{block}_col": column[:, None] + 1.0}
        pieces = block_pieces(problem, design, block)
        arrays[f"{block}_taps"] = np.concatenate([piece.taps for piece in pieces])
    taps = sum(arrays[f"{block}_taps"].size for block in problem.settings.stored_blocks)
    if taps <= MOST_STATE_SPACE_TAPS:
        arrays |= _state_space(problem, design)
    savemat(file, arrays, oned_as="column")


def _state_space(problem: Problem, design: Design) -> dict[str, Sparse]:
    """The controller's Ak, Bk, Ck and Dk, or nothing if one is too large for a variable.

    With tracking there is also Br, by which the references enter its state.
    """
    everywhere, owner = np.ones(problem.nodes, bool), np.zeros(problem.nodes, np.int64)
    part = LocalProblem.cut(problem, everywhere, owner, 0)
    matrices = controller_state_space(part, design, Communicator(), reference=True)
    if any(12 * matrix.nnz + 4 * matrix.shape[1] > _MAT_BYTES for matrix in matrices):
        return {}
    a, b, c, d = (matrix.tocsc() for matrix in matrices)
    measured = b.shape[1] - problem.sums.get("x", 0)
    found = {"Ak": a, "Bk": b[:, :measured], "Ck": c, "Dk": d[:, :measured]}
    return found | ({"Br": b[:, measured:]} if problem.sums else {})


def is_export(path: Path) -> bool:
    """Whether the file is a .mat file that holds a controller's taps."""
    from scipy.io import whosmat
    from scipy.io.matlab import MatReadError

    if zipfile.is_zipfile(path):  # scipy could mistake its bytes for a .mat header
        return False
    try:
        return any(name == "xw_taps" for name, *_ in whosmat(path))
    except (ValueError, IndexError, NotImplementedError, MatReadError):
        return False
