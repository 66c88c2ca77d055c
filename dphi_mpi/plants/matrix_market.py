"""Matrix Market files.

SciPy's reader silently drops whatever follows a number, so each line of text is checked first.
"""

from __future__ import annotations

import io
import re
from collections.abc import Callable
from typing import Any

import scipy.io

from dphi_mpi.problem.status import InputError

_REAL = r"-?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)"
_VALUES = {"integer": [r"-?\d+"], "unsigned-integer": [r"\d+"], "pattern": []}
_HEADER = re.compile(r"(?:[ \t]*(?:%.*)?\n)*.*\n")  # comments, then the line of sizes


def parse_matrix_market(text: str, check_size: Callable[[float], None]) -> Any:
    """The dense or sparse matrix in `text`. `check_size` raises if given too many bytes."""
    text += "\n"
    header = _HEADER.match(text)
    assert header is not None
    head = header[0].encode()
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(head))
    check_size(8 * max(rows, columns, entries))
    if field == "complex":
        raise InputError("its entries are complex; only real plants are supported")
    # Fortran writes +1.5D+02, of which scipy refuses the sign and would drop the exponent.
    body = text[header.end() :].lower().replace("d", "e").replace("+", "")
    entry = r"[ \t]+".join([r"\d+"] * 2 * (layout == "coordinate") + _VALUES.get(field, [_REAL]))
    if bad := re.search(rf"^(?![ \t]*(?:{entry}[ \t]*)?$)", body, re.M | re.A):
        index = head.count(b"\n") + body.count("\n", 0, bad.start())
        line = text.split("\n", index + 1)[index].strip()
        hint = "; write decimals with a point, not a comma" * ("," in line)
        raise InputError(f"line {index + 1}: {line[:60]!r} is not one {field} {layout} entry{hint}")
    matrix = scipy.io.mmread(io.BytesIO(head + body.encode()))
    if layout == "coordinate" and symmetry != "general" and matrix.tocsr().nnz < matrix.nnz:
        raise InputError(f"it is marked {symmetry} but gives an entry twice; list one triangle")
    return matrix
