"""Count the kernel's arithmetic, by compiling it with a counter beside each operation.

`python -m benchmarks.arithmetic` reads a JSON list of configs and prints a count for each. It
needs an empty NUMBA_CACHE_DIR of its own, since the counters' addresses are compiled in.
"""

from __future__ import annotations

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir

from benchmarks.columns import ActiveColumns
from dphi_mpi.kernels.bounded import solve_batches

_COUNTS = np.zeros(2, np.int64)  # in scalar and in vector operations
_WORD = ir.IntType(64)


def _count(operation: str) -> None:
    plain = getattr(ir.IRBuilder, operation)

    def counted(builder: ir.IRBuilder, left: ir.Value, *rest: Any, **options: Any) -> ir.Value:
        vector = isinstance(left.type, ir.VectorType)
        counter = builder.inttoptr(_WORD(_COUNTS[int(vector) :].ctypes.data), _WORD.as_pointer())
        more = _WORD(left.type.count if vector else 1)
        builder.store(builder.add(builder.load(counter), more), counter)
        return plain(builder, left, *rest, **options)

    setattr(ir.IRBuilder, operation, counted)


def _registers() -> str:
    """The registers of the machine code's packed multiply-adds, on x86 and on ARM."""
    code = "".join(solve_batches.inspect_asm().values())
    found = re.findall(r"vfn?m(?:add|sub)\d+pd\s.*%([xyz]mm)\d+|fml[as]\s+v\d+\.(2d)", code)
    return ", ".join(sorted({x86 or arm for x86, arm in found})) or "none"


def main() -> None:
    cache = os.environ.get("NUMBA_CACHE_DIR")
    if not cache or any(Path(cache).rglob("*.nbc")):
        sys.exit("set NUMBA_CACHE_DIR to an empty folder")
    for operation in ("fadd", "fsub", "fmul", "fdiv"):
        _count(operation)
    counts = []
    for config in json.load(sys.stdin):
        active = ActiveColumns(config)
        _COUNTS[:] = 0
        active.again()
        scalar, vector = _COUNTS.tolist()
        counts.append({"scalar": scalar, "vector": vector, "registers": _registers()})
    print(json.dumps(counts))


if __name__ == "__main__":
    main()
