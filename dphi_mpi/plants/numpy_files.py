"""Dense and sparse arrays in .npy and .npz files. Nothing is unpickled."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from dphi_mpi.plants import pieces
from dphi_mpi.plants.pieces import InPieces
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

Loaders = dict[str, Callable[[], Any]]  # for each array's name, the function that reads it

_INDEX_PARTS = {"indices", "indptr", "row", "col", "coords", "offsets"}


def require_room(name: str, size: float, limits: Limits) -> None:
    """Refuse an array of `size` bytes that is past the limit, before it is unpacked."""
    if size > limits.array_gb * 1e9:
        raise InputError(
            f"{name} would take {size / 1e9:,.3g} GB, past the limit of {limits.array_gb:g}; "
            "store it as a sparse matrix, or raise limits.array_gb"
        )


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def read_npy(file: IO[bytes], name: str, limits: Limits) -> Any:
    """The array in an open .npy file, whose header is checked first. It closes the file."""
    with file:
        shape, dtype = _npy_header(file)
        if dtype.hasobject:
            raise InputError(
                f"{name} is a pickled object, which is never loaded since it could run code; save "
                f"a dense array, or a sparse one as {name}_data, {name}_indices, {name}_indptr "
                f"and {name}_shape"
            )
        require_room(name, math.prod(shape) * dtype.itemsize, limits)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def npz_loaders(path: Path, limits: Limits) -> Loaders:
    """Dense arrays, and sparse ones in parts: as `A_data`, `A_shape`, … or by `save_npz`."""
    with zipfile.ZipFile(path) as archive:
        members = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

    def dense(name: str) -> Any:
        with zipfile.ZipFile(path) as archive:
            return read_npy(archive.open(name + ".npy"), name, limits)

    loaders: Loaders = {name: partial(dense, name) for name in members}
    for prefix in (name.removesuffix("data") for name in members if name.endswith("data")):
        if prefix[-1:] in ("", "_") and prefix + "shape" in members:
            keys = ("data", "shape", "format", "_is_array", *_INDEX_PARTS)
            parts = {key: loaders.pop(prefix + key) for key in keys if prefix + key in loaders}
            name = prefix[:-1] or path.stem
            loaders[name] = partial(_assemble, name, parts, limits)
    return loaders


def npz_in_pieces(path: Path, name: str) -> InPieces | None:
    """A sparse matrix of `npz_loaders` in compressed rows or columns, or in coordinates."""
    with zipfile.ZipFile(path) as archive:
        members = {each.removesuffix(".npy") for each in archive.namelist()}
    prefix = f"{name}_" if f"{name}_shape" in members or name != path.stem else ""
    keys = {each.removeprefix(prefix) for each in members if each.startswith(prefix)}

    def slices(key: str) -> Iterator[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(f"{prefix}{key}.npy") as file:
            shape, dtype = _npy_header(file)
            if len(shape) > 1:
                raise ValueError(f"{key} is not a vector")
            for first in range(0, length := math.prod(shape), pieces.PIECE):
                count = min(pieces.PIECE, length - first)
                yield np.frombuffer(file.read(count * dtype.itemsize), dtype, count)

    def whole(key: str) -> Any:
        return np.concatenate(list(slices(key)))

    if name in members or not {"data", "shape"} <= keys or {"coords", "offsets"} & keys:
        return None
    rows, columns = map(int, whole("shape"))
    row, column, index, data = (partial(slices, key) for key in ("row", "col", "indices", "data"))
    if {"row", "col"} <= keys:
        return pieces.from_coordinates((rows, columns), row, column, data)
    layout = whole("format").astype(str).item() if "format" in keys else "csr"
    if layout not in ("csr", "csc"):
        return None
    starts = partial(whole, "indptr")
    return pieces.from_compressed((rows, columns), layout == "csr", starts, index, data)


def _assemble(name: str, loaders: Loaders, limits: Limits) -> Any:
    """A SciPy sparse array from the loaders of its parts, such as data, indices and indptr."""
    part = {key: load() for key, load in loaders.items()}
    shape = tuple(int(length) for length in part["shape"])
    require_room(name, 8 * max(shape), limits)
    for key in part.keys() & _INDEX_PARTS:
        if (part[key] != part[key].astype(np.int64)).any():
            raise InputError(f"{name}_{key} must hold whole numbers")
    if "coords" in part or {"row", "col"} <= part.keys():
        where = tuple(part["coords"]) if "coords" in part else (part["row"], part["col"])
        return sp.coo_array((part["data"], where), shape)
    if "offsets" in part:
        return sp.dia_array((part["data"], part["offsets"]), shape)
    if not {"indices", "indptr"} <= part.keys():
        raise InputError(f"{name} needs {name}_indices and {name}_indptr, or {name}_row and _col")
    layout = part["format"].astype(str).item() if "format" in part else "csr"
    build = {"csr": sp.csr_array, "csc": sp.csc_array, "bsr": sp.bsr_array}[layout]
    return build((part["data"], part["indices"], part["indptr"]), shape)
