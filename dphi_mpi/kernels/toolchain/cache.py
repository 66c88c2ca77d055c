"""Where each module's object file is kept, and who builds it. No fault here stops a run.

A file's name covers its source and the processor. It ends in a checksum, since damaged machine code
would crash or compute nonsense.
"""

from __future__ import annotations

import hashlib
import os
import re
import sys
import zlib
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from dphi_mpi.kernels.toolchain import processor

_PACKAGE = Path(__file__).parents[2]
INSTALLED = _PACKAGE / "kernels" / "machine_code"  # what installing the package has built

# The modules with kernels. A run that needs one of a group will mostly need the others.
GROUPS = (
    ("bounded", "duality", "reduction", "scaling", "costates"),
    ("projector", "splitting", "anderson", "shared_sums"),
    ("windows", "truncated", "signal_flow"),
)
_LONGEST_WAIT = 600.0  # seconds for another process's build, in case it is suspended


def machine_code(module: str) -> bytes | None:
    """A module's object file, built now if there is none; or None if it cannot be built.

    When many ranks need it, one builds it. The others build the rest of its group, and then wait.
    """
    if (code := _find(module)) is not None:
        return code
    if (folder := _writable_folder()) is None:
        return built(module)
    (group,) = (group for group in GROUPS if module in group)
    for each in (module, *group):
        with suppress(TimeoutError):
            code = _build_once(each, folder, wait=0)
            if each == module:
                return code
        if (code := _find(module)) is not None:
            return code
    with suppress(TimeoutError):
        return _build_once(module, folder, _LONGEST_WAIT)
    return built(module)


def built(module: str) -> bytes | None:
    """The object file from a new process, or None if that fails."""
    import subprocess

    from dphi_mpi.network.environment import outside_the_job

    # numba would optimise each function again in every caller. `build` does it once, at the end.
    settings = {"NUMBA_OPT": "0", "NUMBA_DISABLE_JIT": "0", "NUMBA_BOUNDSCHECK": "0"}
    settings["PYTHONSAFEPATH"] = ""  # so that it imports the package in its working folder
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.run(
            [sys.executable, "-m", f"{__package__}.build", module],
            env=outside_the_job() | settings,
            cwd=_PACKAGE.parent,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
            start_new_session=True,  # a signal that stops the run is not an error of the build
        ).stdout
    return None


def read(module: str, folder: Path) -> bytes | None:
    """The module's object file in a folder, if it is there and whole."""
    with suppress(OSError):
        content = (folder / file_name(module)).read_bytes()
        if len(content) > 4 and content[-4:] == _checksum(content[:-4]):
            return content[:-4]
    return None


def write(module: str, folder: Path, code: bytes) -> None:
    """Store an object file. A reader takes one that is only partly written for a damaged one."""
    (folder / file_name(module)).write_bytes(code + _checksum(code))


def _checksum(code: bytes) -> bytes:
    return zlib.crc32(code).to_bytes(4, "little")


def _find(module: str) -> bytes | None:
    return read(module, INSTALLED) or next(
        filter(None, (read(module, f) for f in _folders())), None
    )


def _build_once(module: str, folder: Path, wait: float) -> bytes | None:
    """Build and store a file under its lock. Raises TimeoutError if that stays taken."""
    from dphi_mpi.network.file_lock import flock

    with ExitStack() as exits:
        try:
            exits.enter_context(flock(folder / f"{file_name(module)}.lock", wait))
        except TimeoutError:
            raise
        except OSError:  # then several processes build at once
            pass
        if (code := _find(module)) is None and (code := built(module)) is not None:
            with suppress(OSError):
                write(module, folder, code)
        return code


def _folders() -> list[Path]:
    import platformdirs

    roots = os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("dphi-mpi")
    return [Path(root) for root in roots if root]


def _writable_folder() -> Path | None:
    import tempfile

    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def file_name(module: str) -> str:
    """The name of a module's object file, for this source on this processor."""
    toolchain = Path(__file__).parent.glob("*.py")
    source = b"".join(map(_text, sorted({*sources(f"kernels.{module}"), *toolchain})))
    digest = hashlib.sha256(source + repr(processor.identity()).encode()).hexdigest()
    return f"{module}-{digest[:16]}.o"


@cache
def sources(module: str) -> frozenset[Path]:
    """The files whose code or constants are compiled into a module's kernels, its own included.

    `module` is named from the package down, as "kernels.bounded". numba freezes the value of a
    global when it compiles, so the tolerances count as source.
    """
    path = _PACKAGE.joinpath(*module.split(".")).with_suffix(".py")
    pattern = rb"\nfrom dphi_mpi\.(kernels\.\w+|problem\.tolerances) import"
    return frozenset([path]).union(*(sources(m.decode()) for m in re.findall(pattern, _text(path))))


@cache
def _text(path: Path) -> bytes:
    return path.read_bytes()
