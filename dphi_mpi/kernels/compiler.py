"""How the kernels are compiled, and where the machine code is kept."""

from __future__ import annotations

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def inner(function: Function) -> Function:
    """Compile a function that only kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if not numba.config.DISABLE_JIT:
        # Left alone, numba compiles a function again for every constant that it is called with.
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda given, named: template(
            tuple(map(numba.types.unliteral, given)), named
        )
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, once per machine.

    When many ranks start on an empty cache, one compiles and the others wait and load its work.
    """
    folder = _cache_folder(function.__module__.rpartition(".")[2])
    # numba takes no cache folder as an argument. It reads this global once, as it decorates, so
    # the global is set for that moment and then restored for the user's own functions.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        dispatcher = numba.njit(**_OPTIONS, cache=folder is not None, nogil=True)(function)
    finally:
        numba.config.CACHE_DIR = theirs
    if folder is not None and not numba.config.DISABLE_JIT:
        dispatcher.compile = _one_at_a_time(dispatcher.compile, folder / function.__name__)
    return cast(Function, dispatcher)


def _one_at_a_time(compile_: Callable[[Any], Any], stem: Path) -> Callable[[Any], Any]:
    def guarded(signature: Any) -> Any:
        ready = stem.with_suffix(f".{_digest(str(signature).encode())}.ready")
        if ready.exists():
            return compile_(signature)
        from filelock import FileLock

        with FileLock(stem.with_suffix(".lock")):
            compiled = compile_(signature)
            ready.touch()
        return compiled

    return guarded


@cache
def _cache_folder(module: str) -> Path | None:
    """A writable folder for this source on this processor; None if there is none.

    numba only notices a change in a kernel's own file, not in those that it calls, so the
    folder's name covers every file that the module draws on.
    """
    machine = f"{__file__} {numba.__version__} {llvm.get_host_cpu_name()}"
    source = b"".join(path.read_bytes() for path in sorted(sources(f"kernels.{module}")))
    name = f"{module}-{_digest(source + machine.encode())}"
    for root in (os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("dphi-mpi")):
        if root:
            try:
                folder = Path(root) / name
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return folder
    return None


@cache
def sources(module: str) -> frozenset[Path]:
    """The files whose code or constants are compiled into a module's kernels, its own included.

    `module` is named from the package down, as "kernels.bounded". numba freezes the value of a
    global when it compiles, so the tolerances count as source.
    """
    path = Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py")
    pattern = r"^from dphi_mpi\.(kernels\.\w+|problem\.tolerances) import"
    imported = re.findall(pattern, path.read_text("utf-8"), re.MULTILINE)
    return frozenset([path]).union(*map(sources, imported))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
