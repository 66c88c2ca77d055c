"""A plant from the matrices in a file or a folder."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dphi_mpi.plants.archives import Archive
from dphi_mpi.plants.continuous import Discretisation, discretised, without_descriptor
from dphi_mpi.plants.numpy_files import require_room
from dphi_mpi.plants.pieces import InPieces
from dphi_mpi.problem.arrays import Ints
from dphi_mpi.problem.checks import checked_dynamics, node_numbers
from dphi_mpi.problem.matrices import real_matrix
from dphi_mpi.problem.model import Dynamics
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
    chosen = {key: name for key, name in (names or {}).items() if name}
    limits = limits or Limits()
    with located(path):
        archive = Archive(path, limits)
        a_name = archive.find(chosen.get("A", "A"))
        if a_name is None and "A" not in chosen:
            raise InputError(
                f"there is no A; it holds {', '.join(archive.names[:20]) or 'no array'}. "
                "Give other names as `file: {path: ..., names: {A: ..., B: ...}}`"
            )
        a = archive.read(chosen.get("A", "A"), square=True)

        def read(key: str) -> Any:
            name = chosen.get(key) or _companion_name(str(a_name), key, archive.names)
            if name == UNUSED or (name is None and key != "B"):
                return None
            array = archive.read(name or key, square=key == "E")
            return None if key != "B" and array.shape == (0, 0) else array  # MATLAB's []

        plant = checked_dynamics(a, read("B"), read("C"), read("state_node"))
        if measured and (d := read("D")) is not None and real_matrix(d, "D").nnz:
            raise InputError(
                "D is not zero, and the plant must have y = C x; if the controller will subtract "
                f"D u from y, say `names: {{D: {UNUSED}}}`"
            )
        if (descriptor := read("E")) is not None:
            plant = without_descriptor(plant, descriptor)
        try:
            sample_time = _sample_time(read("Ts"))
        except InputError as error:
            if "Ts" in chosen:
                raise
            # A variable of that name may be something else, such as a list of temperatures.
            note = f"The file's Ts is not used as its sample time: {error}."
            sample_time, plant = None, replace(plant, notes=(*plant.notes, note))
        for kind, key in NAME_KEYS.items():
            try:
                listed = _strings(read(key))
            except InputError as error:
                plant = without_names(plant, kind, str(error))
                continue
            if any(name != "" for name in listed):  # a MATLAB model without names has empty ones
                plant = named_if_possible(plant, kind, listed)
        return with_time_base(plant, sample_time, time_step, discretise, limits)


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


def in_pieces(
    path: Path, names: Mapping[str, str | None], measured: bool, limits: Limits
) -> PlantInPieces | None:
    """The plant of `read_plant`, if it has no other parts and they can be read in pieces."""
    archive = Archive(path, limits)
    stored = {"A": archive.find(names.get("A") or "A")}
    for key in ("B", "C", "D", "E", "state_node", "Ts", *NAME_KEYS.values()):
        name = names.get(key) or _companion_name(str(stored["A"]), key, archive.names)
        if name not in (None, UNUSED) and (key != "D" or measured):
            stored[key] = name
    if not {"A", "B"} <= stored.keys() <= {"A", "B", "C", "state_node", "Ts"}:
        return None
    matrices = {}
    for key in stored.keys() & set("ABC"):
        if (matrix := archive.in_pieces(stored[key])) is None:
            return None
        matrices[key] = matrix
    shapes = {key: matrix.shape for key, matrix in matrices.items()}
    states = shapes["A"][0]
    if not states == shapes["A"][1] == shapes["B"][0] == shapes.get("C", shapes["A"])[1]:
        return None
    require_room("the plant", 8 * max(map(max, shapes.values())), limits)
    labels = nodes = np.arange(states)
    if "state_node" in stored:
        numbers = node_numbers(archive.read(stored["state_node"]), states)
        labels, nodes = np.unique(numbers, return_inverse=True)
    sample_time = _sample_time(archive.read(stored["Ts"]) if "Ts" in stored else None)
    return PlantInPieces(matrices, shapes, nodes, labels, sample_time)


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
