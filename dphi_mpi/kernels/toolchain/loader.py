"""Link a module's object file into this process, and call its kernels."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from dphi_mpi.kernels.layout import Array
from dphi_mpi.kernels.toolchain.cache import machine_code
from dphi_mpi.kernels.toolchain.processor import target_machine
from dphi_mpi.kernels.toolchain.signatures import Kind, entry_name, results_of

_ENTRY = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)


def load(function: Callable[..., Any]) -> Callable[..., Any]:
    """The compiled form of a kernel. Raises InputError if numba cannot compile it."""
    if (engine := _engine(function.__module__.rpartition(".")[2])) is None:
        from dphi_mpi.kernels.toolchain.translate import dispatcher

        return dispatcher(function)
    return bound(engine, function)


def bound(engine: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel's entry in a linked object file, as a Python function."""
    entry, kinds = _ENTRY(engine.get_function_address(entry_name(function))), results_of(function)

    def call(*arguments: Any) -> Any:
        results = tuple(map(_unboxed, entry(arguments), kinds))
        return results if len(results) > 1 else results[0] if results else None

    call.engine = engine  # type: ignore[attr-defined]  # it owns the code
    return call


def _unboxed(value: Any, kind: Kind) -> Any:
    if not isinstance(kind, Array):
        return value
    content, shape = value
    return np.ndarray(shape, kind.dtype, content)


@cache
def _engine(module: str) -> Any:
    """The loaded object file of a module, or None if there is none."""
    return None if (code := machine_code(module)) is None else linked(code)


def linked(code: bytes) -> Any:
    """An object file, loaded into this process."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
