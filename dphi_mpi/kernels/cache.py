"""One kernel's files in the cache of machine code. No fault of the cache stops a run.

numba would load damaged machine code, and crash or compute nonsense. So a *seal* file records a
checksum of the kernel's files, and the signatures (the argument types) that they hold. Files that
do not match it are deleted, and compiled again.
"""

from __future__ import annotations

import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from dphi_mpi.network.file_lock import flock

_LONGEST_WAIT = 600.0  # seconds for another process's compilation, in case it is suspended


class KernelCache:
    """Compiles through a numba dispatcher that keeps its files in `folder`."""

    def __init__(self, dispatcher: Any, folder: Path, name: str) -> None:
        self._dispatcher, self._compile = dispatcher, dispatcher.compile
        self._folder, self._name, self._seal = folder, name, folder / f"{name}.seal"

    def compile(self, signature: Any) -> Any:
        """Load the kernel for this signature, or else compile and store it."""
        if str(signature) in (sealed := self._sealed()):
            return self._compile_and_seal(signature, sealed)
        with ExitStack() as exits:
            with suppress(OSError):  # then several processes compile at once
                exits.enter_context(flock(self._folder / f"{self._name}.lock", _LONGEST_WAIT))
            sealed = self._sealed()
            if not sealed and not self._discard():
                self._stop_caching()
                return self._compile(signature)
            return self._compile_and_seal(signature, sealed)

    def _compile_and_seal(self, signature: Any, sealed: list[str]) -> Any:
        """numba may also write to sealed files, as it does when a source file's date changes."""
        compiled = self._load_or_compile(signature)
        with suppress(OSError):
            signatures = sorted({*sealed, str(signature)})
            if signatures != self._sealed():
                self._seal.write_text("\n".join([self._checksum(), *signatures]), "utf-8")
        return compiled

    def _load_or_compile(self, signature: Any) -> Any:
        try:
            return self._compile(signature)
        except Exception:  # numba passes on whatever reading, unpickling or writing raised
            self._discard()
            self._stop_caching()
        # This returns at once if only the writing failed. An error in the code is raised again.
        return self._compile(signature)

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(f"*/*.{self._name}-*.nb[ic]"))

    def _checksum(self) -> str:
        return " ".join(f"{path.name}:{zlib.crc32(path.read_bytes())}" for path in self._files())

    def _sealed(self) -> list[str]:
        """The signatures that the files hold, or none if they are not as they were written."""
        with suppress(OSError, ValueError):
            checksum, *signatures = self._seal.read_text("utf-8").split("\n")
            if checksum and checksum == self._checksum():
                return signatures
        return []

    def _discard(self) -> bool:
        """Delete the kernel's files, and return whether that worked."""
        try:
            for path in self._files():
                path.unlink(missing_ok=True)
        except OSError:
            return False
        return True

    def _stop_caching(self) -> None:
        with suppress(AttributeError):  # numba has no public name for this
            self._dispatcher._cache.disable()
