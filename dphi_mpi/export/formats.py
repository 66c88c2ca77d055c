"""Writing a controller to a file, in the format that the file's suffix names.

A new format is one module with a `write` and an `is_export` function, and one row of `FORMATS`.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from dphi_mpi.export import matlab, npz
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.atomic import replacing


class Format(NamedTuple):
    """How to write a file format, and how to recognise a file that was exported in it."""

    write: Callable[[BinaryIO, Problem, Design], None]
    is_export: Callable[[Path], bool]  # may raise OSError


FORMATS = {
    ".npz": Format(npz.write, npz.is_export),
    ".mat": Format(matlab.write, matlab.is_export),
}


def export(problem: Problem, design: Design, target: Path) -> None:
    """Write a whole design. `target` appears whole or not at all, and replaces only an export."""
    chosen = FORMATS.get(target.suffix.lower())
    if chosen is None:
        raise InputError(f"{target}: the name must end in {' or '.join(FORMATS)}")
    if target.exists() and not _may_replace(target):
        raise InputError(f"{target}: exists and is not an export; remove it or choose another name")
    try:
        with replacing(target) as file:
            chosen.write(file, problem, design)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}") from error


def _may_replace(path: Path) -> bool:
    """Whether `path` is an earlier export, or an empty file such as mktemp makes."""
    try:
        if not path.is_file():
            return False
        return path.stat().st_size == 0 or any(each.is_export(path) for each in FORMATS.values())
    except OSError:
        return False
