"""Replacing a file in one step, so that no reader and no crash ever finds half of it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_DRAFT = ".draft-"  # followed by 12 hexadecimal digits


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A draft file to write to, which takes the place of `path` if the block ends normally.

    Afterwards, or after a crash, `path` holds all of the new content or all of the old.
    """
    draft = path.with_name(_DRAFT + os.urandom(6).hex())
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):  # it is gone already, or was never made
            draft.unlink()
    with suppress(OSError):  # not every file system can sync a folder
        handle = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def replace_file(path: Path, content: bytes) -> None:
    """Write `content` to `path` in one step; see `replacing`."""
    with replacing(path) as file:
        file.write(content)


def remove_drafts(folder: Path) -> None:
    """Remove the drafts that killed processes left. No other process may be writing there."""
    for draft in folder.glob(_DRAFT + "[0-9a-f]" * 12):
        draft.unlink(missing_ok=True)
