"""Named arrays in a file or a folder, read one at a time. Nothing is unpickled or executed."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from dphi_mpi.plants.csv_matrix import parse_csv
from dphi_mpi.plants.numpy_files import Loaders, npz_in_pieces, npz_loaders, read_npy, require_room
from dphi_mpi.plants.pieces import InPieces
from dphi_mpi.plants.text import read_text
from dphi_mpi.problem.parsing import located, nearest
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

_TABLES = (".csv", ".tsv", ".txt")
_SINGLE = (*_TABLES, ".mtx", ".npy", ".npz")  # may hold a folder's arrays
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

    def in_pieces(self, name: str | None) -> InPieces | None:
        """A sparse matrix, unread; or None if that array can only be read whole."""
        found = self.find(name) if name else self.names[0] if len(self.names) == 1 else None
        if found is None:
            return None
        if self._path.is_dir():
            return self._loaders[found]().in_pieces(None)
        if self._path.suffix.lower() == ".npz":
            return npz_in_pieces(self._path, found)
        if self._path.suffix.lower() == ".mat":
            from dphi_mpi.plants.mat_pieces import mat_in_pieces

            return mat_in_pieces(self._path, found)
        return None

    def _index(self) -> Loaders:
        """A loader for each array, chosen by the path's suffix."""
        path, limits, suffix = self._path, self._limits, self._path.suffix.lower()
        if path.is_dir():
            return _folder(path, limits)
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
        if suffix == ".npz":
            return npz_loaders(path, limits)
        if suffix == ".mat":
            from dphi_mpi.plants.mat_files import mat_loaders

            return mat_loaders(path, partial(require_room, limits=limits))
        if suffix == ".npy":
            return {path.stem: lambda: read_npy(path.open("rb"), path.stem, limits)}
        if suffix == ".mtx":
            return {path.stem: partial(_matrix_market, path, limits)}
        if suffix in _TABLES:
            return {path.stem: partial(read_data_text, path, limits)}
        hint = "; a MATPOWER case goes under plant.matpower" if suffix == ".m" else ""
        raise InputError(f"expected a folder or a {_FORMATS} file{hint}")


def read_data_text(path: Path, limits: Limits) -> str:
    """The text of a data file, which may be at most `limits.array_gb` in size."""
    return read_text(path, limits.array_gb * 1e9, f"limits.array_gb ({limits.array_gb:g} GB)")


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


def _matrix_market(path: Path, limits: Limits) -> Any:
    from dphi_mpi.plants.matrix_market import parse_matrix_market

    check_size = partial(require_room, path.stem, limits=limits)
    return parse_matrix_market(read_data_text(path, limits), check_size)
