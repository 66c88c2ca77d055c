"""How the kernels are compiled, and where the machine code is kept.

A few things here use names that numba does not promise to keep. Each of them only saves time, and
is left out if the name is gone.
"""

from __future__ import annotations

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import platformdirs

from dphi_mpi.kernels.cache import KernelCache
from dphi_mpi.kernels.compatibility import has_numba_name, unsupported_numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def inner(function: Function) -> Function:
    """Compile a function that only kernels call."""
    wrappers = ("no_cpython_wrapper", "no_cfunc_wrapper")
    known = (name for name in wrappers if has_numba_name(f"core.cpu.CPUTargetOptions.{name}"))
    dispatcher = numba.njit(**_OPTIONS, **dict.fromkeys(known, True))(function)
    if hasattr(dispatcher, "get_call_template") and has_numba_name("types.unliteral"):
        # Left alone, numba compiles a function again for every constant that it is called with.
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda given, *rest, **named: template(
            tuple(map(numba.types.unliteral, given)), *rest, **named
        )
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, once per machine.

    When many ranks start on an empty cache, one compiles and the others wait and load its work.
    Without a usable cache, each process compiles for itself.
    """
    dispatcher = numba.njit(**_OPTIONS, nogil=True)(function)
    if not hasattr(dispatcher, "compile"):  # NUMBA_DISABLE_JIT
        return cast(Function, dispatcher)
    compile_ = dispatcher.compile
    folder = _cache_folder(function.__module__.rpartition(".")[2])
    if folder is not None and _enable_caching(dispatcher, folder):
        compile_ = KernelCache(dispatcher, folder, function.__name__).compile

    def compile_or_explain(signature: Any) -> Any:
        try:
            return compile_(signature)
        except MemoryError:
            raise
        except Exception as error:
            cause = " ".join(f"{type(error).__name__}: {error}".splitlines()[:2])
            raise unsupported_numba(f"{function.__name__}: {cause}") from error

    dispatcher.compile = compile_or_explain
    return cast(Function, dispatcher)


def _enable_caching(dispatcher: Any, folder: Path) -> bool:
    """Have numba keep this function's machine code in `folder`, and return whether it will."""
    # numba takes no cache folder as an argument. It reads this global once, so the global is set
    # for that moment and then restored for the user's own functions.
    with suppress(AttributeError, RuntimeError, OSError):
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = theirs
        return True
    return False


@cache
def _cache_folder(module: str) -> Path | None:
    """A writable folder for this source on this processor; None if there is none.

    numba only notices a change in a kernel's own file, not in those that it calls, so the
    folder's name covers every file that the module draws on.
    """
    machine = f"{__file__} {numba.__version__} {llvm.get_host_cpu_name()}"
    source = b"".join(path.read_bytes() for path in sorted(sources(f"kernels.{module}")))
    name = f"{module}-{hashlib.sha256(source + machine.encode()).hexdigest()[:16]}"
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
