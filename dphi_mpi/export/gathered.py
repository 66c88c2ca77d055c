"""What an export needs of a design that is spread over several ranks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.taps import whole_matrix
from dphi_mpi.control.trajectory import gathered
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Ints, entry_rows
from dphi_mpi.problem.design import Design, Piece
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import SUMMING, Problem


def whole_design(part: LocalProblem, design: Design, comm: Communicator) -> tuple[Problem, Design]:
    """The whole plant, taps and scaling, without the weights, H, E or a proof. Collective."""
    problem, nodes = part.problem, part.ids["node"]
    if comm.size == 1:
        return problem, design

    def whole(indices: Ints, values: Ints, size: int) -> Ints:
        found = np.empty(size, np.int64)
        for where, share in comm.gather((indices, values)):
            found[where] = share
        return found

    def all_pieces(own: list[Piece]) -> list[Piece]:
        return [piece for share in comm.gather(own) for piece in share]

    node_of, mine, count = {}, part.owner == part.rank, part.sizes["node"]
    for kind, local in problem.node_of.items():
        own = part.owned(kind)
        node_of[kind] = whole(part.ids[kind][own], nodes[local[own]], part.sizes[kind])
    links = None
    if problem.links is not None:
        ends = np.stack([entry_rows(problem.links), problem.links.indices])
        start, end = np.concatenate(comm.gather(nodes[ends[:, mine[ends[0]]]]), axis=1)
        links = sp.csr_array((np.ones(len(start), bool), (start, end)), (count, count))
    plant = replace(
        problem,
        matrices={name: whole_matrix(part, comm, name) for name in (*"ABC", *SUMMING)},
        node_of=node_of,
        labels=whole(nodes[mine], problem.labels[mine], count),
        links=links,
    )
    pieces = all_pieces(list(design.pieces()))
    observer = all_pieces(list(design.observer() if design.observer else ()))
    return plant, replace(
        design,
        pieces=lambda: pieces,
        observer=(lambda: observer) if design.observer else None,
        scaling=gathered(comm, part.ids["z"][part.owned("z")], design.scaling, part.sizes["z"]),
        certificate=None,
        windows=None,
    )
