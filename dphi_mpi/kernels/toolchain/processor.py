"""This machine's processor, as LLVM knows it."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite.binding as llvm


@cache
def identity() -> tuple[str, str, str]:
    """The system, the processor's name and its features. Machine code needs all three to agree."""
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on every system
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    """A new code generator, for code that is loaded into a running process."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    system, name, features = identity()
    target = llvm.Target.from_triple(system)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, 3, relocation, "jitdefault", jit=True)
