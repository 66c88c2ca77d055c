"""Compile a module's kernels to an object file.

`python -m dphi_mpi.kernels.toolchain.build MODULE` writes that file to standard output.
"""

from __future__ import annotations

import ctypes
import importlib
import sys
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.types import unliteral

from dphi_mpi.kernels.compiler import Kernel
from dphi_mpi.kernels.layout import Floats2D
from dphi_mpi.kernels.toolchain.entry import RUNTIME, Entry
from dphi_mpi.kernels.toolchain.loader import bound, linked
from dphi_mpi.kernels.toolchain.processor import target_machine
from dphi_mpi.kernels.toolchain.signatures import entry_name, results_of
from dphi_mpi.kernels.toolchain.translate import dispatcher, numba_type
from dphi_mpi.problem.arrays import Floats


def probe(table: Floats2D, row: int, factor: float, twice: bool) -> tuple[int, Floats, float]:
    """A kernel with every kind of argument and result, which each object file also holds."""
    scaled = np.zeros(table.shape[1])
    for k in range(len(scaled)):
        scaled[k] = factor * table[row, k] * (1 + twice)
    return row + 1, scaled, factor / 2


def checked_object(module: str) -> bytes:
    """The module's object file, once its probe has given what Python does.

    If numba has changed how it passes or allocates arrays, this process fails, and no run does.
    """
    code, arguments = target_machine().emit_object(optimised(module)), (np.eye(3), 1, 0.25, True)
    found, expected = bound(linked(code), probe)(*arguments), probe(*arguments)
    if np.hstack(found).tolist() != [expected[0], *expected[1], expected[2]]:
        raise RuntimeError("numba's calling convention has changed")
    return code


def optimised(module: str) -> Any:
    """The LLVM module of the kernels in `kernels.<module>`, with only their entries visible."""
    source = importlib.import_module(f"dphi_mpi.kernels.{module}")
    kernels = [each for each in vars(source).values() if isinstance(each, Kernel)]
    functions = [each.source for each in kernels if each.__module__ == source.__name__] + [probe]
    machine, whole = target_machine(), llvm.parse_assembly(RUNTIME)
    whole.triple, whole.data_layout = machine.triple, str(machine.target_data)
    for function in functions:
        for part in _translated(function):
            part.triple, part.data_layout = whole.triple, whole.data_layout
            whole.link_in(part)  # RUNTIME's definitions replace numba's, which are weak
    entries = {entry_name(function) for function in functions}
    for value in [*whole.functions, *whole.global_variables]:
        if not (value.is_declaration or value.name in entries):
            value.linkage = "internal"
    whole.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_unrolling = False  # the kernels' loops are short, so it would slow them down
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(whole, passes)
    _require_resolvable(whole)
    return whole


def _translated(function: Any) -> tuple[Any, Any]:
    """The LLVM modules of one kernel and of its entry."""
    compiled = dispatcher(function, for_python=False)
    (signature,) = compiled.signatures
    symbol = compiled.overloads[signature].fndesc.mangled_name
    code, entry = llvm.parse_assembly(compiled.inspect_llvm(signature)), Entry(function, symbol)
    if len(list(code.get_function(symbol).arguments)) != entry.words:
        raise RuntimeError(f"{function.__name__}: numba's calling convention has changed")
    returned, declared = compiled.nopython_signatures[0].return_type, results_of(function)
    found = returned if len(declared) > 1 else [returned] * len(declared)
    if [each.name for each in map(unliteral, found)] != [numba_type(k).name for k in declared]:
        raise TypeError(f"{function.__name__} returns {returned}, which is not its annotation")
    return code, llvm.parse_assembly(str(entry.module))


def _require_resolvable(whole: Any) -> None:
    """Loading an object with a symbol that the process lacks would end that process."""
    process = ctypes.CDLL(None)
    for value in [*whole.functions, *whole.global_variables]:
        external = value.is_declaration and not value.name.startswith("llvm.")
        if external and not hasattr(process, value.name):
            raise RuntimeError(f"a kernel needs {value.name}, which only numba has")


if __name__ == "__main__":
    sys.stdout.buffer.write(checked_object(sys.argv[1]))
