"""A controller as plain arrays in a version 5 .mat file, for MATLAB and Octave."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dphi_mpi.export.arrays import block_indices, block_pieces, figures
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.status import InputError

_MAT_BYTES = 2**31 - 1024  # the most that MATLAB reads from one variable of a version 5 file


def write(file: BinaryIO, problem: Problem, design: Design) -> None:
    """Write the plant as sparse matrices, and the design with indices that count from 1."""
    from scipy.io import savemat

    arrays = figures(problem, design) | {name: problem.matrices[name].tocsc() for name in "ABC"}
    for block in problem.settings.stored_blocks:
        row, column = block_indices(problem, design, block)
        if 8 * len(row) * (problem.settings.horizon + 1) > _MAT_BYTES:
            raise InputError(f"{block}_taps is over the 2 GB of a .mat variable; export to .npz")
        # Doubles, as MATLAB's own indices are: its integers do not mix with other numbers.
        arrays |= {f"{block}_row": row[:, None] + 1.0, f"{block}_col": column[:, None] + 1.0}
        pieces = block_pieces(problem, design, block)
        arrays[f"{block}_taps"] = np.concatenate([piece.taps for piece in pieces])
    savemat(file, arrays, oned_as="column")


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
