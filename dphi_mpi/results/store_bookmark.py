"""A checkpoint's bookmark: where in its search a method has got to."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Bookmark, KeyedValues
from dphi_mpi.results.store_bundle import Bundle, Name, span_of, write_bundle


class BookmarkRecord(msgspec.Struct, frozen=True):
    """A `Bookmark` as checkpoint.json has it. Its values are in a bundle."""

    stage: str
    facts: dict[str, Any]
    notes: dict[str, Any]
    values_folder: Name | None = None


def write_bookmark(root: Path, bookmark: Bookmark, comm: Communicator) -> BookmarkRecord:
    """Write the bookmark's values, if it has any, and return its record. Collective."""
    folder = None
    if (values := bookmark.values) is not None:
        arrays = values._asdict().items()
        folder = write_bundle(root, "design", comm, arrays, span_of(values.keys), {})
    return BookmarkRecord(bookmark.stage, bookmark.facts, bookmark.notes, folder)


def read_bookmark(root: Path, record: BookmarkRecord) -> Bookmark:
    """A stored bookmark, with the values of all ranks."""
    values = None
    if record.values_folder is not None:
        shares = [
            (read("keys"), read("values")) for read in Bundle(root, record.values_folder).shares()
        ]
        keys, first = np.unique(np.concatenate([keys for keys, _ in shares]), return_index=True)
        values = KeyedValues(keys, np.concatenate([numbers for _, numbers in shares])[first])
    return Bookmark(record.stage, record.facts, values, record.notes)
