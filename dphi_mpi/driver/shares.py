"""Each rank's share of a large plant file, found without any rank holding the whole.

Rank 0 reads the matrices a piece at a time, and passes each piece on. A rank owns consecutive
nodes. It widens those by one hop in each pass over the file, and in a last pass keeps the entries
among them. Apart from those it holds only a few vectors with one number for each state.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import scipy.sparse as sp

from dphi_mpi.driver.specification import Specification
from dphi_mpi.network import partition
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.plants.continuous import without_descriptor
from dphi_mpi.plants.files import PlantInPieces, in_pieces, with_time_base
from dphi_mpi.plants.pieces import Piece
from dphi_mpi.plants.sources import PlantFile, read_matrices
from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, is_diagonal
from dphi_mpi.problem.checks import check_settings, checked_dynamics, checked_problem
from dphi_mpi.problem.limits import Estimate, check_size
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.matrices import real_matrix
from dphi_mpi.problem.model import SHAPES
from dphi_mpi.problem.settings import ARRAY_KEYS, MatrixFile
from dphi_mpi.problem.status import InputError

_CHANNELS = {"states": "x", "inputs": "u", "sensors": "v"}  # the signal that each kind follows
_WEIGHTS = ("Qx", "Qu", "Qw", "Qv")


@dataclass(frozen=True)
class Share:
    """This rank's part of a problem, and the estimated size of the whole."""

    part: LocalProblem
    size: Estimate


class _Declined(Exception):
    """Raised on every rank: the plant is to be read whole."""


def read_share(specification: Specification, comm: Communicator) -> Share | None:
    """This rank's share, with `comm` connected; or None if the plant must be read whole.

    Collective. Bad input gives None too, so that its message is that of the ordinary path.
    """
    kind = specification.plant.file if specification.plant else None
    if comm.size > 1 and kind is not None and _is_plain(specification, kind):
        with suppress(_Declined):
            return _share(specification, kind, _Reader(kind, specification, comm), comm)
    return None


def _is_plain(specification: Specification, kind: PlantFile) -> bool:
    """Whether the problem on a window follows from the plant on that window alone."""
    settings = specification.settings
    others = (place for name, place in ARRAY_KEYS.items() if name not in _WEIGHTS)
    keys = (getattr(getattr(settings, section), key) for section, key in others)
    return (
        specification.dynamics is None
        and kind.discretise == "euler"
        and settings.uncertainty.channels in _CHANNELS
        and not (specification.arrays or any(isinstance(key, MatrixFile) for key in keys))
        and not (specification.auto or settings.uncertainty.models or settings.tracking.outputs)
    )


class _Reader:
    """The plant's file on rank 0, as every rank sees it. Collective.

    `weights` has the diagonal of each weight that a file gives.
    """

    def __init__(self, kind: PlantFile, specification: Specification, comm: Communicator) -> None:
        self._comm, self._matrices, outline = comm, {}, None
        if comm.rank == 0:
            with suppress(Exception):  # libraries raise all kinds on a damaged file
                assert specification.plant is not None
                specification.plant.chosen()
                check_settings(specification.settings)
                names, limits = msgspec.structs.asdict(kind.names), specification.settings.limits
                path, least = Path(kind.path), partition.LEAST_STATES_IN_SHARES
                if found := in_pieces(path, names, specification.measured, limits, least):
                    given = read_matrices(specification.settings)
                    weights = {name: _diagonal(array) for name, array in given.items()}
                    self._matrices, outline = found.matrices, (found._replace(matrices={}), weights)
        if (outline := comm.broadcast(outline)) is None:
            raise _Declined
        self.plant: PlantInPieces = outline[0]
        self.weights: dict[str, Floats] = outline[1]

    def pieces(self, name: str) -> Iterator[Piece]:
        """The non-zero entries of a matrix."""
        source: Iterator[Any] = self._matrices[name].read() if self._matrices else iter(())
        while True:
            try:
                piece = next(source, None)
            except Exception:  # as above
                piece = "damaged"
            if (piece := self._comm.broadcast(piece)) is None:
                return
            if not isinstance(piece, Piece):
                raise _Declined
            yield piece if piece.value.all() else _rows(piece, piece.value != 0)

    def links(self, name: str) -> Iterator[Piece]:
        """The same for B or Cᵀ, whose rows are states."""
        for row, column, value in self.pieces(name):
            yield Piece(row, column, value) if name == "B" else Piece(column, row, value)


def _diagonal(given: Any) -> Floats:
    """A weight as a vector. Raises ValueError if it has entries off its diagonal."""
    matrix = real_matrix(given, "a weight", "diagonal")
    if 1 in matrix.shape:
        return matrix.toarray().ravel()
    if not is_diagonal(matrix):
        raise ValueError("the weight couples signals")
    return matrix.diagonal()


def _share(
    specification: Specification, kind: PlantFile, reader: _Reader, comm: Communicator
) -> Share:
    settings, plant = specification.settings, reader.plant
    channels = _CHANNELS[settings.uncertainty.channels]
    sizes = {"node": len(plant.labels), "x": len(plant.state_node), "u": plant.shapes["B"][1]}
    sizes["v"] = plant.shapes.get("C", plant.shapes["A"])[0]
    sizes["z"] = sizes[channels]
    if any(len(weight) != sizes[SHAPES[name][0]] for name, weight in reader.weights.items()):
        raise _Declined
    near = _nodes_near(reader, settings.locality.hops + partition.WINDOW_MARGIN, comm)
    ids, (a, b, c) = _entries_among(near[plant.state_node], reader)
    ids |= {"node": np.flatnonzero(near), "z": ids[channels]}
    part, mine = None, None
    with suppress(InputError):
        dynamics = checked_dynamics(a, b, c, plant.labels[plant.state_node[ids["x"]]])
        if plant.descriptor is not None:
            dynamics = without_descriptor(dynamics, plant.descriptor[ids["x"]])
        rate = abs(dynamics.a).sum(axis=1).max()
        dynamics = replace(dynamics, names=plant.names, notes=plant.notes)
        dynamics = with_time_base(dynamics, plant.sample_time, kind.time_step)
        weights = {name: each[ids[SHAPES[name][0]]] for name, each in reader.weights.items()}
        problem = checked_problem(dynamics, settings, weights)
        part = partition.consecutive_part(problem, ids, sizes, comm)
        mine = check_size(part.problem), rate, problem.notes
    if None in (found := comm.gather(mine)) or part is None:
        raise _Declined
    estimates, rates, notes = zip(*found, strict=True)
    whole = Estimate(
        sum(each.shared for each in estimates),
        max(each.workspace for each in estimates),
        max(each.largest_patch for each in estimates),
    )
    if whole.shared + whole.workspace > 1e9 * settings.limits.memory_gb:
        raise _Declined
    # Euler's error is about that of the window with the fastest dynamics.
    problem = replace(part.problem, notes=notes[int(np.argmax(rates)) if kind.time_step else 0])
    part = replace(part, problem=problem)
    partition.connect(part, comm)
    return Share(part, whole)


def _nodes_near(reader: _Reader, hops: int, comm: Communicator) -> Bools:
    """Which nodes are within so many hops of this rank's own."""
    nodes = len(reader.plant.labels)
    near, held = np.zeros(nodes, bool), float(nodes)
    near[partition.around_own(nodes, comm)] = True
    for _ in range(hops):
        near = _widened(near, reader)
        before, held = held, comm.sum(near.sum())
        if held > partition.MOST_OVERLAP * nodes:  # its numbering does not follow its graph
            raise _Declined
        if held == before:
            break
    return near


def _widened(near: Bools, reader: _Reader) -> Bools:
    """These nodes, and all that A couples to them or that share an input or a measurement."""
    node, shapes, wider = reader.plant.state_node, reader.plant.shapes, near.copy()
    for row, column, _ in reader.pieces("A"):
        row, column = node[row], node[column]
        wider[row[near[column]]] = wider[column[near[row]]] = True
    for name in sorted(shapes.keys() - {"A"}):
        touched = np.zeros(shapes[name][name == "B"], bool)
        for state, signal, _ in reader.links(name):
            touched[signal[near[node[state]]]] = True
        for state, signal, _ in reader.links(name):
            wider[node[state[touched[signal]]]] = True
    return wider


def _entries_among(kept: Bools, reader: _Reader) -> tuple[dict[str, Ints], list[Sparse | None]]:
    """The indices of the kept x, u and v, and A, B and C on those.

    An input or a measurement is kept if all of its entries are. One with none goes with state 0.
    """
    shapes, states = reader.plant.shapes, np.flatnonzero(kept)
    inside = [_rows(piece, kept[piece.row] & kept[piece.column]) for piece in reader.pieces("A")]
    ids, matrices = {"x": states, "v": states}, {"A": _matrix(inside, states, states)}
    for name in sorted(shapes.keys() - {"A"}):
        used, inside = np.zeros(shapes[name][name == "B"], bool), []
        whole = ~used
        for piece in reader.links(name):
            whole[piece.column[~kept[piece.row]]], used[piece.column] = False, True
            inside.append(_rows(piece, kept[piece.row]))
        signals = ids["u" if name == "B" else "v"] = np.flatnonzero(whole & (used | kept[0]))
        matrix = _matrix([_rows(piece, whole[piece.column]) for piece in inside], states, signals)
        matrices[name] = matrix if name == "B" else matrix.T
    return ids, [matrices.get(name) for name in "ABC"]


def _rows(piece: Piece, wanted: Bools) -> Piece:
    return Piece(piece.row[wanted], piece.column[wanted], piece.value[wanted])


def _matrix(pieces: list[Piece], rows: Ints, columns: Ints) -> Sparse:
    """The entries as a matrix on these rows and columns, which include all of theirs."""
    none = Piece(rows[:0], columns[:0], np.zeros(0))
    row, column, value = map(np.concatenate, zip(none, *pieces, strict=True))
    places = np.searchsorted(rows, row), np.searchsorted(columns, column)
    return sp.csr_array((value, places), (len(rows), len(columns)))
