"""Writing FILE.c and FILE.h together."""

from __future__ import annotations

import re
import zlib
from pathlib import Path

from dphi_mpi.export.c.header import header
from dphi_mpi.export.c.program import build
from dphi_mpi.export.c.source import MARK, source
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.atomic import replace_file, replacing


def header_of(target: Path) -> Path:
    """The header that goes with a source file, whose name must be fit for an #include line."""
    path = target.with_suffix(".h")
    if not path.name.isprintable() or re.search(r"""["'\\]|\?\?""", path.name):
        raise InputError(
            f"{target}: C cannot include a file whose name has a quote, a backslash, ?? or an"
            " unprintable character"
        )
    return path


def write(
    target: Path, problem: Problem, design: Design, node: int | None, prefix: str | None
) -> None:
    """Write a source file and its header. If either cannot be written, both stay as they were."""
    if prefix is None:
        prefix = "dphi" if node is None else f"dphi_node{node}".replace("-", "_minus")
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(f"prefix: {prefix!r} must be a letter, and then letters, digits or _")
    program, header_path = build(problem, design, node), header_of(target)
    # A process that is killed between the two files leaves a pair that does not compile.
    checksum = f"0x{zlib.crc32(header(problem, program, prefix, '').encode()):08x}"
    before = header_path.read_bytes() if header_path.exists() else None
    header_written = False
    try:
        with replacing(target) as file:
            file.writelines(map(str.encode, source(program, prefix, header_path.name, checksum)))
            file.flush()
            replace_file(header_path, header(problem, program, prefix, checksum).encode())
            header_written = True
    except BaseException:
        if header_written and before is None:
            header_path.unlink()
        elif header_written and before is not None:
            replace_file(header_path, before)
        raise


def is_export(path: Path) -> bool:
    """Whether the file starts as an exported source or header does."""
    mark = MARK.rstrip().encode()
    with path.open("rb") as file:
        return file.read(len(mark)) == mark
