"""Named arrays in a file or a folder, read one at a time. Nothing is unpickled or executed."""

from __future__ import annotations

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from dphi_mpi.plants.csv_matrix import parse_csv
from dphi_mpi.plants.text import read_text
from dphi_mpi.problem.parsing import located, nearest
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

Loaders = dict[str, Callable[[], Any]]  # for each array's name, the function that reads it

_TABLES = (".csv", ".tsv", ".txt")
_SINGLE = (*_TABLES, ".mtx", ".npy", ".npz")  # may hold a folder's arrays
_INDEX_PARTS = {"indices", "indptr", "row", "col", "coords", "offsets"}
_FORMATS = ".npz, .mat, .npy, .mtx or .csv"


class Archive:
    """The named arrays in a file, or in a folder with one array per file.

    `names` lists them. A field of a MATLAB struct is named `struct.field`.
    """

    def __init__(self, path: Path, limits: Limits) -> None:
        self._path, self._limits = path, limits
        with _reading():
            self._loaders = self._index()
        self.names = list(self._loaders)

    def find(self, name: str) -> str | None:
        """The stored name that `name` means, or None.

        That is `name` itself, or else the only one that matches it in a struct or in another case.
        """
        if name in self.names:
            return name
        for fold in (str, str.lower):
            found = [each for each in self.names if fold(f".{each}").endswith(fold(f".{name}"))]
            if len(found) > 1:
                raise InputError(f"{name} may be any of {', '.join(found)}; name the one you mean")
            if found:
                return found[0]
        return None

    def read(self, name: str | None, square: bool = False) -> Any:
        """A dense or sparse array; without a name, the only one. `square` is a hint for CSV."""
        held = f"it holds {', '.join(self.names[:20]) or 'no array'}"
        if name is None and len(self.names) != 1:
            raise InputError(f"{held}; say which with `name`")
        found = self.names[0] if name is None else self.find(name)
        if found is None:
            meant = nearest(str(name), self.names)
            raise InputError(f"there is no {name}; {f'did you mean {meant}?' if meant else held}")
        with _reading():
            array = self._loaders[found]()
            if isinstance(array, Archive):
                with located(array._path.name):
                    return array.read(None, square)
            if isinstance(array, str):
                return parse_csv(array, square)
            if sp.issparse(array):
                require_room(found, 8 * max(array.shape), self._limits)
                if hasattr(array, "check_format"):
                    array.check_format(full_check=True)
            return array

    def _index(self) -> Loaders:
        """A loader for each array, chosen by the path's suffix."""
        path, limits, suffix = self._path, self._limits, self._path.suffix.lower()
        if path.is_dir():
            return _folder(path, limits)
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
        if suffix == ".npz":
            return _npz(path, limits)
        if suffix == ".mat":
            from dphi_mpi.plants.mat_files import mat_loaders

            return mat_loaders(path, partial(require_room, limits=limits))
        if suffix == ".npy":
            return {path.stem: lambda: _npy(path.open("rb"), path.stem, limits)}
        if suffix == ".mtx":
            return {path.stem: partial(_matrix_market, path, limits)}
        if suffix in _TABLES:
            return {path.stem: partial(read_data_text, path, limits)}
        hint = "; a MATPOWER case goes under plant.matpower" if suffix == ".m" else ""
        raise InputError(f"expected a folder or a {_FORMATS} file{hint}")


def read_data_text(path: Path, limits: Limits) -> str:
    """The text of a data file, which may be at most `limits.array_gb` in size."""
    return read_text(path, limits.array_gb * 1e9, f"limits.array_gb ({limits.array_gb:g} GB)")


def require_room(name: str, size: float, limits: Limits) -> None:
    """Refuse an array of `size` bytes that is past the limit, before it is unpacked."""
    if size > limits.array_gb * 1e9:
        raise InputError(
            f"{name} would take {size / 1e9:,.3g} GB, past the limit of {limits.array_gb:g}; "
            "store it as a sparse matrix, or raise limits.array_gb"
        )


@contextmanager
def _reading() -> Iterator[None]:
    """Turn any exception into an InputError: libraries raise all kinds on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except Exception as error:
        detail = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"the file is cut short, damaged or of another format ({detail})"
        ) from None


def _folder(path: Path, limits: Limits) -> Loaders:
    """A loader for each data file in a folder, named by the file's stem."""
    files: dict[str, list[Path]] = {}
    for file in sorted(path.iterdir()):
        if file.suffix.lower() in _SINGLE and not file.name.startswith("."):
            files.setdefault(file.stem, []).append(file)

    def only(choices: list[Path]) -> Archive:
        if len(choices) > 1:
            raise InputError(f"there are both {choices[0].name} and {choices[1].name}; keep one")
        with located(choices[0].name):
            return Archive(choices[0], limits)

    return {name: partial(only, choices) for name, choices in files.items()}


def _npy(file: IO[bytes], name: str, limits: Limits) -> Any:
    """The array in an open .npy file, whose header is checked first. It closes the file."""
    with file:
        npy = np.lib.format
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise InputError(
                f"{name} is a pickled object, which is never loaded since it could run code; save "
                f"a dense array, or a sparse one as {name}_data, {name}_indices, {name}_indptr "
                f"and {name}_shape"
            )
        require_room(name, math.prod(shape) * dtype.itemsize, limits)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _npz(path: Path, limits: Limits) -> Loaders:
    """Dense arrays, and sparse ones in parts: as `A_data`, `A_shape`, … or by `save_npz`."""
    with zipfile.ZipFile(path) as archive:
        members = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

    def dense(name: str) -> Any:
        with zipfile.ZipFile(path) as archive:
            return _npy(archive.open(name + ".npy"), name, limits)

    loaders: Loaders = {name: partial(dense, name) for name in members}
    for prefix in (name.removesuffix("data") for name in members if name.endswith("data")):
        if prefix[-1:] in ("", "_") and prefix + "shape" in members:
            keys = ("data", "shape", "format", "_is_array", *_INDEX_PARTS)
            parts = {key: loaders.pop(prefix + key) for key in keys if prefix + key in loaders}
            name = prefix[:-1] or path.stem
            loaders[name] = partial(_assemble, name, parts, limits)
    return loaders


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


def _matrix_market(path: Path, limits: Limits) -> Any:
    from dphi_mpi.plants.matrix_market import parse_matrix_market

    check_size = partial(require_room, path.stem, limits=limits)
    return parse_matrix_market(read_data_text(path, limits), check_size)
