"""A controller as plain arrays in NumPy's .npz format."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dphi_mpi.export.arrays import block_indices, block_pieces, description, figures, plant_matrices
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.model import Problem


def write(file: BinaryIO, problem: Problem, design: Design) -> None:
    """Write the plant and the design. The taps go a piece at a time, and need not fit in memory."""
    arrays = figures(problem, design) | description(problem)
    for name, given in plant_matrices(problem).items():
        matrix = given.tocoo()
        parts = matrix.row, matrix.col, matrix.data, matrix.shape
        keys = (f"{name}_{part}" for part in ("row", "col", "value", "shape"))
        arrays.update(zip(keys, parts, strict=True))
    with zipfile.ZipFile(file, "w") as archive:
        for block in problem.settings.stored_blocks:
            row, column = block_indices(problem, design, block)
            arrays |= {f"{block}_row": row, f"{block}_col": column}
            shape = (len(row), problem.settings.horizon + 1)
            with archive.open(f"{block}_taps.npy", "w", force_zip64=True) as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for piece in block_pieces(problem, design, block):
                    member.write(piece.taps.astype("<f8", copy=False).tobytes())
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def is_export(path: Path) -> bool:
    """Whether the file is an .npz archive that holds a controller's taps."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xw_taps.npy" in archive.namelist()
    except (ValueError, NotImplementedError, zipfile.BadZipFile):
        return False
