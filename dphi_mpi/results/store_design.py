"""A stored controller, with its scaling and its proofs. Any number of ranks can read it back."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Bools, Ints
from dphi_mpi.problem.design import Certificate, Design, Piece, Windows
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.settings import OBSERVER
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.store_bundle import Arrays, Bundle, Name, span_of, write_bundle


class DesignRecord(msgspec.Struct, frozen=True, omit_defaults=True):
    """The name of a controller's bundle, and its figures, under their keys in a summary."""

    design_folder: Name
    beta: float
    cost: float
    worst_gain: float | None
    beta_lower_bound: float | None
    beta_range: tuple[float, float] | None = None
    cost_range: tuple[float, float] | None = None


_FIGURES = DesignRecord.__struct_fields__[1:]  # a `Design` has them under the same names


def write_design(
    root: Path, part: LocalProblem, design: Design, comm: Communicator
) -> DesignRecord:
    """Write a controller as a new bundle in `root`, each rank its own share. Collective."""
    facts = {"certificate": comm.any(design.certificate is not None)}
    span = span_of(part.ids["node"][part.owner == part.rank])
    name = write_bundle(root, "design", comm, _arrays(part, design), span, facts)
    return DesignRecord(name, **{figure: getattr(design, figure) for figure in _FIGURES})


def _arrays(part: LocalProblem, design: Design) -> Arrays:
    yield "channel", _owned(part, "z")
    yield "scaling", design.scaling
    for prefix, pieces in (("", design.pieces), (OBSERVER, design.observer)):
        for number, piece in enumerate(pieces() if pieces else ()):
            for name, array in piece._asdict().items():
                yield f"{prefix}{name}_{number}", array
    for prefix, proof in (("certificate_", design.certificate), ("windows_", design.windows)):
        for name, array in (vars(proof) if proof else {}).items():
            yield prefix + name, array


def _owned(part: LocalProblem, kind: str) -> Ints:
    return part.ids[kind][part.owned(kind)]


def read_design(root: Path, record: DesignRecord, part: LocalProblem) -> Design:
    """The share of a stored controller that `part` owns.

    The taps stay on disk, and are read on each use. They are read once here, to find any damage.
    """
    bundle, settings = Bundle(root, record.design_folder), part.problem.settings
    nodes, channels = part.ids["node"][part.owner == part.rank], _owned(part, "z")
    span = span_of(nodes)

    def pieces(prefix: str, by_rows: bool) -> Iterator[Piece]:
        """The owned rows, or columns, of the taps whose arrays have this prefix."""
        key, kind = ("row", "u") if by_rows else ("column", "v")
        own_indices = np.concatenate([_owned(part, "x"), part.sizes["x"] + _owned(part, kind)])
        for read in bundle.shares(span):
            for number in range(sum(name.startswith(prefix + "taps_") for name in read.names)):
                mine = _among(read(f"{prefix}{key}_{number}"), own_indices)
                if mine.any():
                    arrays = (read(f"{prefix}{name}_{number}") for name in Piece._fields)
                    yield Piece(*(array if mine.all() else array[mine] for array in arrays))

    def owned_entries(prefix: str, owned: Ints, **empty: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """The named arrays of all shares, where the first one is among `owned`, in its order."""
        key, found = next(iter(empty)), {name: [array] for name, array in empty.items()}
        for read in bundle.shares(span):
            if prefix + key in read.names and (mine := _among(read(prefix + key), owned)).any():
                for name, arrays in found.items():
                    arrays.append(read(prefix + name)[mine])
        order = np.argsort(np.concatenate(found[key]), kind="stable")
        return {name: np.concatenate(arrays)[order] for name, arrays in found.items()}

    ints, floats = np.zeros(0, np.int64), np.zeros(0)
    scaling = owned_entries("", channels, channel=ints, scaling=floats)
    if not np.array_equal(scaling["channel"], channels):
        raise InputError(f"{bundle.folder} is damaged: some channels have no scaling")
    certificate = windows = None
    if bundle.facts.get("certificate"):
        no_taps = np.zeros((0, settings.horizon + 1))
        certificate = Certificate(
            **owned_entries("certificate_", channels, channel=ints, weight=floats),
            **owned_entries("certificate_", channels, column=ints, row=ints, multiplier=no_taps),
        )
    if settings.approximate:
        found = owned_entries(
            "windows_", nodes, node=ints, impulse=ints, weight=floats, threshold=floats, steps=ints
        )
        order = np.argsort(found["impulse"])
        windows = Windows(**{name: array[order] for name, array in found.items()})
    design = Design(
        partial(pieces, "", by_rows=settings.feedback == "full-control"),
        scaling["scaling"],
        certificate=certificate,
        windows=windows,
        observer=partial(pieces, OBSERVER, by_rows=True) if settings.has_observer else None,
        **{figure: getattr(record, figure) for figure in _FIGURES},
    )
    for _ in chain(design.pieces(), design.observer() if design.observer else ()):
        pass
    return design


def _among(keys: Ints, members: Ints) -> Bools:
    """`np.isin(keys, members)` for sorted `members`, without a pass over all of them."""
    return np.searchsorted(members, keys, "right") > np.searchsorted(members, keys, "left")
