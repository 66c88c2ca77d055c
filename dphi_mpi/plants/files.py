"""A plant from the matrices in a file or a folder."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.plants.archives import Archive
from dphi_mpi.plants.continuous import (
    Discretisation,
    descriptor_diagonal,
    discretised,
    without_descriptor,
)
from dphi_mpi.plants.numpy_files import require_room
from dphi_mpi.plants.pieces import InPieces
from dphi_mpi.problem.arrays import Floats, Ints
from dphi_mpi.problem.checks import checked_dynamics
from dphi_mpi.problem.matrices import real_matrix
from dphi_mpi.problem.model import Dynamics, Names
from dphi_mpi.problem.naming import NAME_KEYS, named_if_possible, without_names
from dphi_mpi.problem.parsing import located
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

UNUSED = "unused"  # as a name: the file's variable is not part of the plant


def read_plant(
    path: Path,
    time_step: float | None = None,
    names: Mapping[str, str | None] | None = None,
    *,
    discretise: Discretisation = "euler",
    measured: bool = True,
    limits: Limits | None = None,
) -> Dynamics:
    """The plant with A, B and optionally C, E, state_node, Ts and lists of names at `path`.

    `names` maps these to the file's own names. With `time_step` the plant is in continuous
    time. `measured` says that y is used, so that a feedthrough D cannot be ignored.
    """
    limits = limits or Limits()
    with located(path):
        file = _PlantFile(path, names or {}, limits)
        plant = checked_dynamics(*map(file.read, ("A", "B", "C", "state_node")))
        if measured:
            file.refuse_feedthrough()
        if (descriptor := file.read("E")) is not None:
            plant = without_descriptor(plant, descriptor)
        plant, sample_time = file.described(plant)
        return with_time_base(plant, sample_time, time_step, discretise, limits)


class _PlantFile:
    """A plant's variables in a file, by the keys of `names`."""

    def __init__(self, path: Path, names: Mapping[str, str | None], limits: Limits) -> None:
        self.archive = archive = Archive(path, limits)
        self._chosen = {key: name for key, name in names.items() if name}
        self._a_name = archive.find(self._chosen.get("A", "A"))
        if self._a_name is None and "A" not in self._chosen:
            raise InputError(
                f"there is no A; it holds {', '.join(archive.names[:20]) or 'no array'}. "
                "Give other names as `file: {path: ..., names: {A: ..., B: ...}}`"
            )

    def name(self, key: str) -> str | None:
        """The name to read a variable by; or None if it is optional and absent, or unused."""
        if key == "A":
            return self._chosen.get("A", "A")
        name = self._chosen.get(key) or _companion_name(str(self._a_name), key, self.archive.names)
        return None if name == UNUSED else name or (key if key == "B" else None)

    def read(self, key: str) -> Any:
        """A variable, or None."""
        if (name := self.name(key)) is None:
            return None
        array = self.archive.read(name, square=key in ("A", "E"))
        return None if key not in ("A", "B") and array.shape == (0, 0) else array  # MATLAB's []

    def refuse_feedthrough(self) -> None:
        """Raise InputError if there is a D that is not zero."""
        if (d := self.read("D")) is not None and real_matrix(d, "D").nnz:
            raise InputError(
                "D is not zero, and the plant must have y = C x; if the controller will subtract "
                f"D u from y, say `names: {{D: {UNUSED}}}`"
            )

    def described(self, plant: Dynamics) -> tuple[Dynamics, float | None]:
        """The plant with the file's names of signals, and the file's Ts."""
        try:
            sample_time = _sample_time(self.read("Ts"))
        except InputError as error:
            if "Ts" in self._chosen:
                raise
            # A variable of that name may be something else, such as a list of temperatures.
            note = f"The file's Ts is not used as its sample time: {error}."
            sample_time, plant = None, replace(plant, notes=(*plant.notes, note))
        for kind, key in NAME_KEYS.items():
            try:
                listed = _strings(self.read(key))
            except InputError as error:
                plant = without_names(plant, kind, str(error))
                continue
            if any(name != "" for name in listed):  # a MATLAB model without names has empty ones
                plant = named_if_possible(plant, kind, listed)
        return plant, sample_time


def with_time_base(
    plant: Dynamics,
    sample_time: float | None,
    time_step: float | None,
    discretise: Discretisation = "euler",
    limits: Limits | None = None,
) -> Dynamics:
    """The plant in discrete time, given its file's Ts and the config's `time_step`."""
    _check_time_base(sample_time, time_step)
    if sample_time and discretise == "euler":
        return replace(plant, sample_time=sample_time if sample_time > 0 else None)
    return discretised(plant, time_step, discretise, limits)


class PlantInPieces(NamedTuple):
    """A plant's A, B and perhaps C, still in their file, with what else that holds."""

    matrices: dict[str, InPieces]
    shapes: dict[str, tuple[int, int]]
    state_node: Ints  # from 0, without gaps
    labels: Ints
    sample_time: float | None
    descriptor: Floats | None  # the diagonal of E
    names: Names
    notes: tuple[str, ...]


def in_pieces(
    path: Path, names: Mapping[str, str | None], measured: bool, limits: Limits, least_states: int
) -> PlantInPieces | None:
    """The plant of `read_plant`, if it has so many states and can be read in pieces."""
    file, matrices = _PlantFile(path, names, limits), {}
    for key in "ABC":
        if (name := file.name(key)) is not None:
            if (matrix := file.archive.in_pieces(name)) is None:
                return None
            matrices[key] = matrix
        if matrices["A"].shape[0] < least_states:
            return None
    shapes = {key: matrix.shape for key, matrix in matrices.items()}
    require_room("the plant", 8 * max(map(max, shapes.values())), limits)
    a, b, c = (sp.csr_array(shapes[key]) if key in shapes else None for key in "ABC")
    outline, sample_time = file.described(checked_dynamics(a, b, c, file.read("state_node")))
    if measured:
        file.refuse_feedthrough()
    nodes, given = outline.state_node, file.read("E")
    labels = np.arange(len(nodes)) if outline.labels is None else outline.labels
    descriptor = None if given is None else descriptor_diagonal(given, len(nodes))
    return PlantInPieces(
        matrices, shapes, nodes, labels, sample_time, descriptor, outline.names, outline.notes
    )


def _strings(given: Any) -> list[Any]:
    """The items of a string array, a cell array or a character matrix, without padding."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "OSU":
        return [each for item in given.ravel() for each in _strings(item) or [""]]
    if isinstance(given, bytes):
        given = given.decode(errors="replace")
    if isinstance(given, str):
        return [given.rstrip(" ")]
    return [] if given is None else [None]  # which is refused as a name


def _sample_time(given: Any) -> float | None:
    """Ts as in MATLAB: 0 in continuous time, and in discrete time the step, or −1 if unknown."""
    if given is None or 0 in given.shape:
        return None
    matrix = real_matrix(given, "Ts")
    if matrix.shape != (1, 1) or not (matrix[0, 0] >= 0 or matrix[0, 0] == -1):
        raise InputError("Ts must be one number that is 0, positive or −1")
    return float(matrix[0, 0])


def _check_time_base(sample_time: float | None, time_step: float | None) -> None:
    """Refuse a `time_step`, or the lack of one, that contradicts the file's Ts."""
    otherwise = f"If Ts means something else, say `names: {{Ts: {UNUSED}}}`"
    if sample_time == 0 and time_step is None:
        raise InputError(
            "Ts is 0, so the plant is in continuous time and needs a time_step, as in "
            f"`file: {{path: ..., time_step: 0.1}}`. {otherwise}"
        )
    if sample_time and time_step is not None:
        raise InputError(
            f"Ts is {sample_time:g}, so the plant is in discrete time already; remove time_step. "
            f"{otherwise}"
        )


def _companion_name(a_name: str, key: str, names: list[str]) -> str | None:
    """The file's name for `key`, or None: in the same struct as A, and lower case only if A is."""
    struct, dot, letter = a_name.rpartition(".")
    spellings = [key.lower(), key] if letter == "a" else [key]
    candidates = [struct + dot + spelling for spelling in spellings]
    if key in ("state_node", "Ts", *NAME_KEYS.values()):
        candidates.append(key)
    return next((name for name in candidates if name in names), None)
