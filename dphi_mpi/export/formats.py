"""Writing a controller to a file, in the format that the file's suffix names.

A new format is one module with a `write` and an `is_export` function, and one row of `FORMATS`.
C is apart, since it is two files and has options.
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from pathlib import Path
from typing import BinaryIO, NamedTuple

from dphi_mpi.export import matlab, npz
from dphi_mpi.export.c import files as c_files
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


def export(
    problem: Problem,
    design: Design,
    target: Path,
    node: int | None = None,
    prefix: str | None = None,
) -> list[Path]:
    """Write a design, and return the files. All appear whole or none, and replace only exports.

    `node` is the label of one node whose share to write, and `prefix` starts every name. Both are
    for C only.
    """
    suffix = target.suffix.lower()
    if suffix not in (*FORMATS, ".c"):
        raise InputError(f"{target}: the name must end in {', '.join(FORMATS)} or .c")
    if suffix != ".c" and (node is not None or prefix is not None):
        raise InputError(f"{target}: a node or a prefix can be given only for a name ending in .c")
    if isinstance(node, bool) or not isinstance(node, Integral | None):
        raise InputError(f"node: must be a whole number, not {node!r}")
    paths = [target, c_files.header_of(target)] if suffix == ".c" else [target]
    try:
        for path in paths:
            if path.exists() and not _may_replace(path):
                raise InputError(
                    f"{path}: exists and is not an export; remove it or choose another name"
                )
        if suffix == ".c":
            c_files.write(target, problem, design, node, prefix)
        else:
            with replacing(target) as file:
                FORMATS[suffix].write(file, problem, design)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}") from error
    return paths


def _may_replace(path: Path) -> bool:
    """Whether `path` is an earlier export, or an empty file such as mktemp makes."""
    try:
        if not path.is_file():
            return False
        checks = c_files.is_export, *(each.is_export for each in FORMATS.values())
        return path.stat().st_size == 0 or any(is_export(path) for is_export in checks)
    except OSError:
        return False
