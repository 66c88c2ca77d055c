"""A bundle: a subfolder with one .npz file per rank (a share), written once and never changed.

A bundle becomes part of a result only when a summary or a checkpoint names it, and each of those is
replaced in one step. So a result that several ranks save appears whole or not at all.
"""

from __future__ import annotations

import io
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.atomic import replace_file

T = TypeVar("T")
NAME = re.compile(r"^(plant|design|proof)-[0-9a-f]{12}$")
Name = Annotated[str, msgspec.Meta(pattern=NAME.pattern)]
Arrays = Iterable[tuple[str, NDArray[Any]]]


class Share(msgspec.Struct, frozen=True):
    """What a bundle's index records about one rank's file."""

    bytes: int
    checksum: int  # of its members' names and CRCs
    span: tuple[int, int]  # its nodes or columns lie in this half-open range


class _Index(msgspec.Struct, frozen=True):
    """A bundle's index.json: its shares, and the `facts` that hold for all of them."""

    shares: list[Share]
    facts: dict[str, Any]


def span_of(keys: NDArray[np.int64]) -> tuple[int, int]:
    """The smallest half-open range that holds all of these indices."""
    return (int(keys.min()), int(keys.max()) + 1) if len(keys) else (0, 0)


def write_bundle(
    root: Path,
    kind: str,
    comm: Communicator,
    arrays: Arrays,
    span: tuple[int, int],
    facts: dict[str, Any],
) -> str:
    """Write this rank's arrays as they come, and give the bundle's name.

    Collective. If any rank cannot write, all raise its OSError and nothing is left behind.
    """
    folder = root / comm.broadcast(f"{kind}-{os.urandom(6).hex()}")
    try:
        with together(comm):
            if comm.rank == 0:
                folder.mkdir()
        with together(comm):
            if not folder.is_dir():
                raise OSError(f"rank {comm.rank} does not see it; all hosts must share it")
            share = _write_share(_share_path(folder, comm.rank), arrays, span)
        index = _Index(comm.gather(share), facts)
        with together(comm):
            if comm.rank == 0:
                replace_file(folder / "index.json", encode(index))
    except OSError:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    return folder.name


def _write_share(path: Path, arrays: Arrays, span: tuple[int, int]) -> Share:
    with path.open("xb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            for name, given in arrays:
                array = np.ascontiguousarray(given)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    header = np.lib.format.header_data_from_array_1_0(array)
                    np.lib.format.write_array_header_1_0(member, header)
                    member.write(array.reshape(-1).view(np.uint8).data)  # np.save would copy it
        file.flush()
        os.fsync(file.fileno())
        return Share(file.tell(), _checksum(archive), span)


def _checksum(archive: zipfile.ZipFile) -> int:
    return zlib.crc32("".join(f"{m.filename}:{m.CRC};" for m in archive.infolist()).encode())


def _share_path(folder: Path, rank: int) -> Path:
    return folder / f"rank-{rank}.npz"


class Reader:
    """The arrays of one share. Each is checked against its CRC as it is read."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path, self._archive = path, archive
        self.names = {name.removesuffix(".npy") for name in archive.namelist()}

    def __call__(self, name: str) -> NDArray[Any]:
        with _reading(self._path):
            data = io.BytesIO(self._archive.read(f"{name}.npy"))
            return np.lib.format.read_array(data, allow_pickle=False)


class Bundle:
    """A stored bundle. Opening it checks that each share is there, with its recorded length."""

    def __init__(self, root: Path, name: str) -> None:
        self.folder = root / name
        index = read_json(self.folder / "index.json", _Index)
        self.facts, self._shares = index.facts, index.shares
        for rank, share in enumerate(self._shares):
            with _reading(path := _share_path(self.folder, rank)):
                if (size := path.stat().st_size) != share.bytes:
                    raise ValueError(f"it has {size} bytes, not {share.bytes}")

    def shares(
        self, span: tuple[int, int] | None = None, among: slice = slice(None)
    ) -> Iterator[Reader]:
        """Each share `among` these in turn; or only those that may hold something in `span`."""
        for rank, share in list(enumerate(self._shares))[among]:
            if span is None or max(span[0], share.span[0]) < min(span[1], share.span[1]):
                with _reading(path := _share_path(self.folder, rank)):
                    archive = zipfile.ZipFile(path)
                with archive:
                    if _checksum(archive) != share.checksum:
                        raise InputError(f"{path} is damaged: it is not the file that was saved")
                    yield Reader(path, archive)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn a failure to read `path` into an InputError that names it."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} is missing") from None
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except MemoryError:
        raise
    except Exception as error:  # zipfile meets a broken header with any of a dozen types
        raise InputError(f"{path} is damaged: {error}") from None


def read_json(path: Path, kind: type[T]) -> T:
    """A JSON file's content as a `kind`. Raises InputError if it is missing or damaged."""
    with _reading(path):
        return msgspec.json.decode(path.read_bytes(), type=kind)


def encode(value: object) -> bytes:
    """Indented, strict JSON. A number that is not finite becomes null."""
    return msgspec.json.format(msgspec.json.encode(value, enc_hook=_plain)) + b"\n"


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
