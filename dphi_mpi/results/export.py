"""A controller as plain arrays, in a .npz or a .mat file."""

from __future__ import annotations

import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dphi_mpi.problem.design import Design, Piece
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.status import InputError

_MAT_BYTES = 2**31 - 1024  # the most that MATLAB reads from one variable of a version 5 file


def export(problem: Problem, design: Design, target: Path) -> None:
    """Write a whole design. `target` appears whole or not at all, and replaces only an export."""
    writer = {".npz": _write_npz, ".mat": _write_mat}.get(target.suffix.lower())
    if writer is None:
        raise InputError(f"{target}: the name must end in .npz or .mat")
    if target.exists() and not _is_export(target):
        raise InputError(f"{target}: exists and is not an export; remove it or choose another name")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            writer(file, problem, design)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}") from error
    finally:
        if draft.exists():
            draft.unlink()


def _is_export(path: Path) -> bool:
    from scipy.io import whosmat
    from scipy.io.matlab import MatReadError

    try:
        if not path.is_file():
            return False
        if path.stat().st_size == 0:  # reserved by mktemp, say
            return True
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return "xw_taps.npy" in archive.namelist()
        return any(name == "xw_taps" for name, *_ in whosmat(path))
    except (OSError, ValueError, IndexError, NotImplementedError, MatReadError, zipfile.BadZipFile):
        return False


def _block(problem: Problem, design: Design, block: str) -> Iterator[Piece]:
    """The entries of one block, in its own indices."""
    states, length = len(problem.node_of["x"]), problem.settings.horizon + 1
    inputs, noises = block[0] == "u", block[1] == "v"
    yield Piece(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, length)))
    for row, column, taps in design.pieces():
        keep = ((row >= states) == inputs) & ((column >= states) == noises)
        yield Piece(row[keep] - states * inputs, column[keep] - states * noises, taps[keep])


def _indices(problem: Problem, design: Design, block: str) -> list[np.ndarray]:
    places = [piece[:2] for piece in _block(problem, design, block)]
    return [np.concatenate(side) for side in zip(*places, strict=True)]


def _figures(design: Design) -> dict[str, Any]:
    return {"d": design.scaling, "beta": design.beta, "cost": design.cost}


def _write_npz(file: BinaryIO, problem: Problem, design: Design) -> None:
    """The taps go through a piece at a time, so that they need not fit in memory."""
    arrays = _figures(design)
    for name in "ABC":
        matrix = problem.matrices[name].tocoo()
        parts = matrix.row, matrix.col, matrix.data, matrix.shape
        keys = (f"{name}_{part}" for part in ("row", "col", "value", "shape"))
        arrays.update(zip(keys, parts, strict=True))
    with zipfile.ZipFile(file, "w") as archive:
        for block in problem.settings.blocks:
            row, column = _indices(problem, design, block)
            arrays |= {f"{block}_row": row, f"{block}_col": column}
            shape = (len(row), problem.settings.horizon + 1)
            with archive.open(f"{block}_taps.npy", "w", force_zip64=True) as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for piece in _block(problem, design, block):
                    member.write(piece.taps.astype("<f8", copy=False).tobytes())
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def _write_mat(file: BinaryIO, problem: Problem, design: Design) -> None:
    from scipy.io import savemat

    arrays = _figures(design) | {name: problem.matrices[name].tocsc() for name in "ABC"}
    for block in problem.settings.blocks:
        row, column = _indices(problem, design, block)
        if 8 * len(row) * (problem.settings.horizon + 1) > _MAT_BYTES:
            raise InputError(f"{block}_taps is over the 2 GB of a .mat variable; export to .npz")
        # Doubles, as MATLAB's own indices are: its integers do not mix with other numbers.
        arrays |= {f"{block}_row": row[:, None] + 1.0, f"{block}_col": column[:, None] + 1.0}
        arrays[f"{block}_taps"] = np.concatenate([p.taps for p in _block(problem, design, block)])
    savemat(file, arrays, oned_as="column")
