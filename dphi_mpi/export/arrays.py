"""The arrays of a whole design, which every file format holds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dphi_mpi.containment.taps import Entries, pieces_with, select_block
from dphi_mpi.control.realisation import realisation_of
from dphi_mpi.problem.arrays import Ints, Sparse
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.naming import NAME_KEYS, SIGNAL_NOUNS
from dphi_mpi.problem.tracking.sums import without_sums


def block_pieces(problem: Problem, design: Design, block: str) -> Iterator[Entries]:
    """The entries of one block of Φ, a piece at a time.

    The first piece is empty, so that even a design without entries can be concatenated.
    """
    yield Entries.joined([], problem.settings.horizon + 1)
    for piece in pieces_with(design, block):
        yield select_block(piece, block, len(problem.node_of["x"]))


def block_indices(problem: Problem, design: Design, block: str) -> tuple[Ints, Ints]:
    """The row and the column of each entry of a block, from 0, in the order of `block_pieces`."""
    places = [(piece.row, piece.column) for piece in block_pieces(problem, design, block)]
    rows, columns = zip(*places, strict=True)
    return np.concatenate(rows), np.concatenate(columns)


def plant_matrices(problem: Problem) -> dict[str, Sparse]:
    """The user's A, B and C; and with tracking S, which gives the tracked outputs from y."""
    plant = without_sums(problem)
    found = {name: plant.matrices[name] for name in "ABC"}
    if problem.sums:
        kind = realisation_of(problem.settings).measured
        measured = len(plant.node_of[kind])
        found["S"] = problem.matrices["S" + kind][measured:, :measured]
    return found


def description(problem: Problem) -> dict[str, Any]:
    """The sample time, and the node and name of each state, input and output, as in a plant file.

    Ts is −1 if it is not known, as in MATLAB. The names are tuples of strings.
    """
    found: dict[str, Any] = {"Ts": problem.sample_time or -1.0}
    plant = without_sums(problem)
    for kind, noun in SIGNAL_NOUNS.items():
        found[f"{noun}_node"] = plant.labels[plant.node_of[kind]]
    if problem.sums:
        found["sum_node"] = problem.labels[problem.node_of["x"][-problem.sums["x"] :]]
    return found | {NAME_KEYS[kind]: names for kind, names in plant.names.items()}


def figures(problem: Problem, design: Design) -> dict[str, Any]:
    """The diagonal of the scaling D, β, the cost and the containment, under their exported names.

    `approximate` is a number, 0 or 1, so that every array but the names is numeric.
    """
    channels = len(design.scaling) - problem.sums.get("z", 0)
    found = {"d": design.scaling[:channels], "beta": design.beta, "cost": design.cost}
    found["approximate"] = float(problem.settings.approximate)
    ranges = {"beta_range": design.beta_range, "cost_range": design.cost_range}
    return found | {name: np.array(ends) for name, ends in ranges.items() if ends is not None}
