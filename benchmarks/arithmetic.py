"""Count the kernel's arithmetic, by compiling it with a counter beside each operation.

`python -m benchmarks.arithmetic` reads a JSON list of configs and prints a count for each.
"""

from __future__ import annotations

import json
import re
import subprocess
import sys
from typing import Any

import numpy as np
from llvmlite import ir

from benchmarks.columns import ActiveColumns
from dphi_mpi.kernels.bounded import solve_batches
from dphi_mpi.kernels.toolchain.translate import dispatcher

_COUNTS = np.zeros(2, np.int64)  # in scalar and in vector operations
_WORD = ir.IntType(64)
# In a process of its own, since this one compiles the kernel with the counters.
_PRINT_ASSEMBLY = """
from dphi_mpi.kernels.toolchain.build import optimised, target_machine
print(target_machine().emit_assembly(optimised("bounded")))
"""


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
    code = subprocess.check_output([sys.executable, "-c", _PRINT_ASSEMBLY], text=True)
    found = re.findall(r"vfn?m(?:add|sub)\d+pd\s.*%([xyz]mm)\d+|fml[as]\s+v\d+\.(2d)", code)
    return ", ".join(sorted({x86 or arm for x86, arm in found})) or "none"


def main() -> None:
    registers = _registers()
    for operation in ("fadd", "fsub", "fmul", "fdiv"):
        _count(operation)
    solve_batches.compiled = dispatcher(solve_batches.source)
    counts = []
    for config in json.load(sys.stdin):
        active = ActiveColumns(config)
        _COUNTS[:] = 0
        active.again()
        scalar, vector = _COUNTS.tolist()
        counts.append({"scalar": scalar, "vector": vector, "registers": registers})
    print(json.dumps(counts))


if __name__ == "__main__":
    main()
