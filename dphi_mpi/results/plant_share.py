"""A rank's share of a large stored plant, found without reading the rest of it."""

from __future__ import annotations

import numpy as np

from dphi_mpi.network import partition
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.results.store_plant import StoredPlant


def stored_share(plant: StoredPlant, comm: Communicator) -> LocalProblem | None:
    """This rank's consecutive nodes, with `comm` connected; or None if it must be read whole.

    Collective. No entry joins two nodes whose numbers are more than the plant's *bandwidth* apart.
    So a rank's window lies within a few bandwidths of its own nodes.
    """
    count = plant.sizes["node"]
    if comm.size == 1 or plant.sizes["x"] < partition.LEAST_STATES_IN_SHARES:
        return None
    with together(comm):
        mine = plant.bandwidth(slice(comm.rank, None, comm.size))
    bandwidth = int(comm.max(mine))
    margin = bandwidth * (plant.settings.locality.hops + partition.WINDOW_MARGIN)
    if count + 2 * (margin + bandwidth) * comm.size > partition.MOST_OVERLAP * count:
        return None
    inner, nodes = (partition.around_own(count, comm, m) for m in (margin, margin + bandwidth))
    with together(comm):
        problem, ids = plant.window_with_ids(nodes)
    part = partition.consecutive_part(problem, ids, plant.sizes, comm)
    # A weight can tie a long run of nodes together, and so take the window past what was read.
    if comm.any(not np.isin(part.ids["node"], inner).all()):
        return None
    partition.connect(part, comm)
    return part
