"""Reading a design's taps and scaling, and counting what is malformed or not local in them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Piece
from dphi_mpi.results.verify.certificate import varies
from dphi_mpi.results.verify.product import Entries
from dphi_mpi.results.verify.view import View, distinct

_FLAWS = {
    "shape": "the taps do not have the shape of this problem",
    "finite": "some taps are not finite",
    "repeated": "some entries of Φ are stored twice, or by the wrong rank",
    "scaling": "the scaling is not one positive, finite number per channel",
    "blocks": "the scaling varies within an uncertainty block",
}


def counted_faults(counts: Counter[str], comm: Communicator) -> tuple[int, list[str]]:
    """The number of non-local taps, and the faults in all ranks' `counts`. Collective."""
    far, *found = comm.reduce([counts[key] for key in ("nonlocal", *_FLAWS)], "sum")
    faults = [text for text, count in zip(_FLAWS.values(), found, strict=True) if count]
    if far:
        faults.append(f"non-zero taps outside the locality: {int(far)}")
    return int(far), faults


def valid_scaling(view: View, owned: Floats, counts: Counter[str]) -> Floats:
    """D's diagonal on the window's channels. An invalid share is counted and replaced by ones."""
    channels = view.channels
    if owned.shape != (channels.mine.sum(),) or not (np.isfinite(owned) & (owned > 0)).all():
        counts["scaling"] += 1
        owned = np.ones(channels.mine.sum())
    if view.settings.uncertainty.blocks:
        counts["blocks"] += varies(owned, channels.node[channels.mine])
    return channels.share(1 / owned if view.transposed else owned, far=1.0)


def valid_pieces(view: View, pieces: Iterable[Piece], counts: Counter[str]) -> Iterator[Entries]:
    """The pieces of Φ in the window's indices, with every flaw counted in `counts`.

    A piece that is malformed or misplaced is left out, and so is an entry outside the window.
    """
    unseen = view.columns.mine.copy()
    for piece in pieces:
        if view.transposed:
            piece = Piece(piece.column, piece.row, piece.taps)
        if not _has_valid_shape(view, piece):
            counts["shape"] += 1
            continue
        if not np.isfinite(piece.taps).all():
            counts["finite"] += 1
            continue
        phi = Entries(view.rows.find(piece.row), view.columns.find(piece.column), piece.taps)
        if (phi.column < 0).any() or not unseen[phi.column].all():
            counts["repeated"] += 1
            continue
        unseen[phi.column] = False
        if (outside := phi.row < 0).any():
            counts["nonlocal"] += int(np.count_nonzero(phi.taps[outside]))
            phi = phi.where(~outside)
        counts["repeated"] += len(phi.row) - len(distinct(phi.column * view.rows.size + phi.row))
        hops = view.distance(view.columns.node[phi.column], view.rows.node[phi.row])
        far = hops > view.reach[0]
        counts["nonlocal"] += int(np.count_nonzero(phi.taps[far][hops[far, None] > view.reach]))
        yield phi


def _has_valid_shape(view: View, piece: Piece) -> bool:
    """Whether a piece has T + 1 taps per entry, and indices within the size of Φ."""
    return piece.taps.shape[1:] == view.reach.shape and all(
        index.shape == piece.taps.shape[:1] and ((index >= 0) & (index < axis.whole_size)).all()
        for index, axis in ((piece.row, view.rows), (piece.column, view.columns))
    )
