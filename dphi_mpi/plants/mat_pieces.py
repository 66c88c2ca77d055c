"""Sparse matrices in MATLAB files, read a piece at a time.

Anything unusual is left to mat_files.py, which reads a variable whole and words the errors.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from dphi_mpi.plants import pieces
from dphi_mpi.plants.mat_files import ARRAY, COMPLEX_FLAG, COMPRESSED, SPARSE
from dphi_mpi.plants.pieces import InPieces

_HEADER = 128  # bytes
_LOGICAL_FLAG = 0x200
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}
_BLOCK = 2**20  # bytes that are read at once
_ROWS, _STARTS, _VALUES = range(3)  # the order of a sparse matrix's vectors in version 5


def mat_in_pieces(path: Path, name: str) -> InPieces | None:
    """A real sparse matrix, unread; or None. Before version 7.3 it must not be in a struct."""
    major, _ = scipy.io.matlab.matfile_version(path)
    return {1: _version_5, 2: _hdf5}[major](path, name) if major else None


def _hdf5(path: Path, name: str) -> InPieces | None:
    import h5py

    place = name.replace(".", "/")
    with h5py.File(path, "r", locking=False) as file:
        item = file[place]
        if "MATLAB_sparse" not in item.attrs:
            return None
        for key in ("data", "ir", "jc"):
            own = isinstance(item.get(key, getlink=True), h5py.HardLink)
            if not own or item[key].external or item[key].is_virtual:
                return None
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1

    def slices(key: str) -> Iterator[Any]:
        with h5py.File(path, "r", locking=False) as file:
            for first in range(0, len(vector := file[place][key]), pieces.PIECE):
                yield vector[first : first + pieces.PIECE]

    def starts() -> Any:
        return np.concatenate(list(slices("jc")))

    return pieces.from_compressed(
        shape, False, starts, partial(slices, "ir"), partial(slices, "data")
    )


def _version_5(path: Path, name: str) -> InPieces | None:
    """The format of `save -v6` and `save -v7`."""
    found = []
    with path.open("rb") as file:
        at = _HEADER
        while at < path.stat().st_size:
            variable = _Variable(file, at)
            if variable.name == name:
                found.append((at, variable.sparse_shape))
            at = variable.end
    if len(found) != 1 or found[0][1] is None:
        return None
    ((at, shape),) = found
    assert shape is not None

    def slices(vector: int) -> Iterator[Any]:
        with path.open("rb") as file:
            variable = _Variable(file, at)
            for number in range(_VALUES + 1):  # all of them, to come to the checksum
                for part in variable.next_vector():
                    if number == vector:
                        yield part
                if number == vector != _VALUES:
                    return
            variable.finish()

    def starts() -> Any:
        return np.concatenate(list(slices(_STARTS)))

    return pieces.from_compressed(
        shape, False, starts, partial(slices, _ROWS), partial(slices, _VALUES)
    )


class _Variable:
    """A variable of a version 5 file, whose elements are read in turn and unpacked on the way.

    `end` is where the next variable begins. `sparse_shape` is None unless it is real and sparse.
    """

    def __init__(self, file: IO[bytes], at: int) -> None:
        file.seek(_HEADER - 2)
        self._file, self._order = file, "<" if file.read(2) == b"IM" else ">"
        file.seek(at)
        kind, size = struct.unpack(self._order + "II", file.read(8))
        self.end = at + 8 + size
        self._unpacker = zlib.decompressobj() if kind == COMPRESSED else None
        if self._unpacker is not None:
            kind, _ = struct.unpack(self._order + "II", self._read(8))
        if kind != ARRAY:
            raise ValueError("a variable is not an array")
        flags, lengths, name = (np.concatenate([[], *self.next_vector()]) for _ in range(3))
        self.name = name.astype(np.uint8).tobytes().decode("latin-1")
        plain = int(flags[0]) & (0xFF | COMPLEX_FLAG | _LOGICAL_FLAG) == SPARSE
        self.sparse_shape = (int(lengths[0]), int(lengths[1])) if plain else None

    def next_vector(self) -> Iterator[Any]:
        """The next element's numbers, in slices of length PIECE."""
        (kind,) = struct.unpack(self._order + "I", self._read(4))
        if size := kind >> 16:  # up to four bytes are held in the tag itself
            kind, padding = kind & 0xFFFF, 4 - size
        else:
            (size,) = struct.unpack(self._order + "I", self._read(4))
            padding = -size % 8
        dtype = np.dtype(self._order + _NUMBERS[kind])
        for first in range(0, size, most := pieces.PIECE * dtype.itemsize):
            yield np.frombuffer(self._read(min(most, size - first)), dtype)
        self._read(padding)

    def finish(self) -> None:
        """Read a compressed variable to its end, so that zlib tests its checksum."""
        while self._unpacker is not None and not self._unpacker.eof:
            self._unpack(_BLOCK)

    def _read(self, size: int) -> bytes:
        data = b"" if self._unpacker else self._file.read(size)
        while self._unpacker and len(data) < size and not self._unpacker.eof:
            data += self._unpack(size - len(data))
        if len(data) != size:
            raise ValueError("a variable is cut short")
        return data

    def _unpack(self, most: int) -> bytes:
        assert self._unpacker is not None
        left = min(_BLOCK, self.end - self._file.tell())
        packed = self._unpacker.unconsumed_tail or self._file.read(left)
        if not (data := self._unpacker.decompress(packed, most)) and not packed:
            raise ValueError("a variable is cut short")
        return data
