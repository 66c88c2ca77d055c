"""A stored controller, with its scaling and certificate. Any number of ranks can read it back."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Bools, Ints
from dphi_mpi.problem.design import Certificate, Design, Piece
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.store_bundle import Arrays, Bundle, Name, span_of, write_bundle


class DesignRecord(msgspec.Struct, frozen=True):
    """The name of a controller's bundle, and its figures, under their keys in a summary."""

    design_folder: Name
    beta: float
    cost: float
    worst_gain: float | None = None
    beta_lower_bound: float | None = None


def write_design(
    root: Path, part: LocalProblem, design: Design, comm: Communicator
) -> DesignRecord:
    """Write a controller as a new bundle in `root`, each rank its own share. Collective."""
    facts = {"certificate": comm.any(design.certificate is not None)}
    span = span_of(part.ids["node"][part.owner == part.rank])
    name = write_bundle(root, "design", comm, _arrays(part, design), span, facts)
    return DesignRecord(name, design.beta, design.cost, design.worst_gain, design.beta_lower_bound)


def _arrays(part: LocalProblem, design: Design) -> Arrays:
    yield "channel", _owned(part, "z")
    yield "scaling", design.scaling
    for number, piece in enumerate(design.pieces()):
        for name, array in piece._asdict().items():
            yield f"{name}_{number}", array
    if design.certificate is not None:
        for name, array in vars(design.certificate).items():
            yield f"certificate_{name}", array


def _owned(part: LocalProblem, kind: str) -> Ints:
    return part.ids[kind][part.owned(kind)]


def read_design(root: Path, record: DesignRecord, part: LocalProblem) -> Design:
    """The share of a stored controller that `part` owns.

    The taps stay on disk, and are read on each use. They are read once here, to find any damage.
    """
    bundle = Bundle(root, record.design_folder)
    span = span_of(part.ids["node"][part.owner == part.rank])
    by_rows = part.problem.settings.feedback == "full-control"
    own_indices = np.concatenate(
        [_owned(part, "x"), part.sizes["x"] + _owned(part, "u" if by_rows else "v")]
    )

    def pieces() -> Iterator[Piece]:
        for read in bundle.shares(span):
            for number in range(sum(name.startswith("taps_") for name in read.names)):
                mine = _among(read(f"{'row' if by_rows else 'column'}_{number}"), own_indices)
                if mine.any():
                    arrays = (read(f"{name}_{number}") for name in Piece._fields)
                    yield Piece(*(array if mine.all() else array[mine] for array in arrays))

    def owned_entries(prefix: str, **empty: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """The named arrays of all shares, where the first one is an owned channel, in its order."""
        key, found = next(iter(empty)), {name: [array] for name, array in empty.items()}
        for read in bundle.shares(span):
            if prefix + key in read.names and (mine := _among(read(prefix + key), channels)).any():
                for name, arrays in found.items():
                    arrays.append(read(prefix + name)[mine])
        order = np.argsort(np.concatenate(found[key]), kind="stable")
        return {name: np.concatenate(arrays)[order] for name, arrays in found.items()}

    channels, no_index = _owned(part, "z"), np.zeros(0, np.int64)
    scaling = owned_entries("", channel=no_index, scaling=np.zeros(0))
    if not np.array_equal(scaling["channel"], channels):
        raise InputError(f"{bundle.folder} is damaged: some channels have no scaling")
    certificate = None
    if bundle.facts.get("certificate"):
        no_taps = np.zeros((0, part.problem.settings.horizon + 1))
        certificate = Certificate(
            **owned_entries("certificate_", channel=no_index, weight=np.zeros(0)),
            **owned_entries("certificate_", column=no_index, row=no_index, multiplier=no_taps),
        )
    for _ in pieces():
        pass
    figures = (record.beta, record.cost, record.worst_gain, record.beta_lower_bound)
    return Design(pieces, scaling["scaling"], *figures, certificate)


def _among(keys: Ints, members: Ints) -> Bools:
    """`np.isin(keys, members)` for sorted `members`, without a pass over all of them."""
    return np.searchsorted(members, keys, "right") > np.searchsorted(members, keys, "left")
