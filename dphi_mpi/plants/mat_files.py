"""MATLAB files: up to v7 through scipy, and v7.3 through h5py."""

from __future__ import annotations

import math
import mmap
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from dphi_mpi.problem.naming import NAME_KEYS
from dphi_mpi.problem.status import InputError

if TYPE_CHECKING:
    from dphi_mpi.plants.numpy_files import Loaders

SizeCheck = Callable[[str, float], None]  # raises InputError if a named array has too many bytes

_NUMERIC = {"double", "single", "logical", "sparse"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
# The codes of the v5 format for an element's type, and for an array's class.
_DATA_TYPES, ARRAY, COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}, 14, 15
_CHAR, SPARSE, _LAST_NUMERIC, COMPLEX_FLAG = 4, 5, 15, 0x800


def mat_loaders(path: Path, check_size: SizeCheck) -> Loaders:
    """A loader for each variable, and for each field of a struct as `struct.field`."""
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF")):
        raise InputError("this is not in MATLAB's format; in Octave, save it with `save -v7`")
    major, _ = scipy.io.matlab.matfile_version(path)
    if major == 1:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
            _element_types(raw, 128, len(raw), "<" if start[126:] == b"IM" else ">")
    loaders = _hdf5_loaders(path, check_size) if major == 2 else _scipy_loaders(path, check_size)
    return {name: load for name, load in loaders.items() if not name.startswith("__")}


def _element_types(raw: mmap.mmap, at: int, stop: int, order: str) -> list[int]:
    """The type codes of the v5 elements in raw[at:stop]. Raises ValueError if one is malformed.

    An uncompressed element has no checksum, and scipy's reader crashes on a wrong type code.
    """
    types = []
    while at + 8 <= stop:
        kind, size = struct.unpack_from(order + "II", raw, at)
        if kind >> 16:  # up to four bytes are held in the tag itself
            kind, size = kind & 0xFFFF, 0
        end = at + 8 + size
        valid = end <= stop and kind in {*_DATA_TYPES, ARRAY, COMPRESSED}
        if valid and kind == ARRAY and size:
            parts = _element_types(raw, at + 8, end, order)
            (flags,) = struct.unpack_from(order + "I", raw, at + 16)
            if _CHAR <= (array_class := flags & 0xFF) <= _LAST_NUMERIC:
                # flags, sizes, name; a sparse array's two index vectors; real and imaginary parts
                count = 4 + 2 * (array_class == SPARSE) + bool(flags & COMPLEX_FLAG)
                valid = len(parts) >= count and set(parts) <= _DATA_TYPES
        if not valid:
            raise ValueError(f"the element at byte {at}")
        types.append(kind)
        at = end if kind == COMPRESSED else end + -size % 8
    return types


def _holds_names(name: str, kind: str) -> bool:
    """Whether a variable is one of the lists of names, as a cell array or a character matrix."""
    return kind in ("cell", "char") and name.rpartition(".")[2] in NAME_KEYS.values()


def _not_a_matrix(name: str, kind: str) -> Any:
    raise InputError(
        f"{name} is a MATLAB {kind}, not a matrix; for a model, save the matrices from "
        "[A, B, C] = ssdata(model)"
    )


def _scipy_loaders(path: Path, check_size: SizeCheck) -> Loaders:
    """The loaders of a file of version 4 to 7."""

    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        # whosmat calls a sparse logical matrix "logical", so only its lengths can be trusted.
        check_size(name, 8 * (max(shape) if kind in ("sparse", "logical") else math.prod(shape)))
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        if isinstance(value, str):  # scipy's stand-in for what it could not read
            raise ValueError(value)
        return value

    loaders: Loaders = {}
    for name, shape, kind in _variables(path):
        if kind in _NUMERIC or _holds_names(name, kind):
            loaders[name] = partial(load, name, shape, kind)
        elif kind == "struct" and shape == (1, 1):
            record = load(name, shape, kind)
            for field in record.dtype.names or ():
                loaders[f"{name}.{field}"] = partial(record[field].item, 0)
        else:
            loaders[name] = partial(_not_a_matrix, name, kind)
    return loaders


def _variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and MATLAB class of each variable."""
    try:
        return scipy.io.whosmat(path)
    except TypeError:  # whosmat fails on an object of a class, such as ss; loadmat does not
        held = scipy.io.loadmat(path)
    found = []
    for name, value in held.items():
        if not name.startswith("__") and not isinstance(value, scipy.io.matlab.MatlabOpaque):
            kind = "struct" if value.dtype.names else "sparse" if sp.issparse(value) else "double"
            found.append((name, value.shape, kind))
    return found or _not_a_matrix("its variable", "object")


def _hdf5_loaders(path: Path, check_size: SizeCheck) -> Loaders:
    """The loaders of a version 7.3 file, which is HDF5."""
    import h5py

    def kind(item: Any) -> str:
        label = item.attrs.get("MATLAB_class", "double")
        return label.decode() if isinstance(label, bytes) else str(label)

    def members(group: Any) -> list[str]:
        """The names in a group, without MATLAB's internal ones and links to other files."""
        linked = [key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)]
        return [key for key in linked if not key.startswith("#")]

    def values(group: Any, key: str, name: str) -> Any:
        if key not in members(group):
            return np.zeros(0, np.int64)  # a sparse matrix of zeros has no data
        dataset = group[key]
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{name} is stored in another file, which is not read")
        check_size(name, dataset.size * dataset.dtype.itemsize)
        array = dataset[()]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def texts(item: Any, name: str) -> list[str]:
        """The rows of a character matrix, which is stored by columns in UTF-16."""
        if item.attrs.get("MATLAB_empty"):
            return [""]
        if kind(item) != "char":
            raise InputError(f"{name} must be a cell array of character vectors")
        codes = values(item.parent, item.name.rpartition("/")[2], name).T
        return [row.astype("<u2").tobytes().decode("utf-16-le") for row in codes]

    def load(name: str) -> Any:
        with h5py.File(path, "r", locking=False) as file:
            item = file[name.replace(".", "/")]
            if _holds_names(name, kind(item)):
                cells = [item]
                if kind(item) == "cell" and not item.attrs.get("MATLAB_empty"):
                    links = values(item.parent, name.rpartition(".")[2], name)
                    cells = [file[link] for link in links.ravel()]
                return np.array([text for cell in cells for text in texts(cell, name)])
            if kind(item) not in _NUMERIC:
                _not_a_matrix(name, kind(item))
            if item.attrs.get("MATLAB_empty"):
                return np.zeros((0, 0))
            if "MATLAB_sparse" not in item.attrs:
                return values(item.parent, name.rpartition(".")[2], name).T  # stored by columns
            data, rows, starts = (values(item, key, name) for key in ("data", "ir", "jc"))
            shape = int(item.attrs["MATLAB_sparse"]), len(starts) - 1
            return sp.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)

    names = []
    with h5py.File(path, "r", locking=False) as file:
        for name in members(file):
            if kind(file[name]) == "struct" and isinstance(file[name], h5py.Group):
                names += [f"{name}.{field}" for field in members(file[name])]
            else:
                names.append(name)
    return {name: partial(load, name) for name in names}
