"""Assigning the nodes to ranks, and giving each rank the problem around its own nodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Bools, Floats, Ints, identity
from dphi_mpi.problem.hops import hop_counts, within
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import GeneratedRing, Problem, Source
from dphi_mpi.problem.roots import filled_coupling

# On several ranks a plant with this many states is read in shares of consecutive nodes. A smaller
# one is read whole, and partitioned by its graph.
LEAST_STATES_IN_SHARES = 50_000
MOST_OVERLAP = 1.5  # how many times the plant all ranks may then hold together
# A window reaches this many hops past the locality. It needs one for the plant's step, two for H
# and E, and one more so that all entries of its inputs and measurements are known.
WINDOW_MARGIN = 4


def distribute(source: Source, comm: Communicator) -> LocalProblem:
    """This rank's `LocalProblem`. Collective.

    It also connects `comm` to the ranks that own nodes near this rank's. With more ranks than
    nodes, the extra ranks own nothing and only take part in reductions.
    """
    if isinstance(source, GeneratedRing):
        part = _ring_part(source, comm)
    else:
        owner = comm.broadcast(assign(source, comm.size) if comm.rank == 0 else None)
        assert owner is not None
        part = LocalProblem.cut(source, window(source, owner == comm.rank), owner, comm.rank)
    connect(part, comm)
    return part


def connect(part: LocalProblem, comm: Communicator) -> None:
    """Connect `comm` to the ranks that own nodes near this rank's. Collective."""
    if comm.size > 1:
        near = _partners(part.problem, part.owner == comm.rank)
        comm.connect(np.unique(part.owner[near]))


def window(problem: Problem, nodes: Bools) -> Bools:
    """The nodes that the owner of these must know.

    That is further than the taps reach: achievability has the products [A B] Φ and Φ [A; C].
    """
    if nodes.all():
        return nodes
    factors, graph, hops = filled_coupling(problem), problem.graph, problem.settings.locality.hops
    sources = factors @ nodes
    patches = within(graph, sources, hops)
    reached = graph @ patches
    if problem.links is not None:
        reached |= problem.coupled_to(patches) | within(graph, problem.coupled_to(sources), hops)
    return factors @ reached


def _partners(problem: Problem, nodes: Bools) -> Bools:
    """The nodes that a product such as H Φ E, or one step of the plant, can tie to these."""
    if nodes.all():
        return nodes
    factors, hops = filled_coupling(problem), max(problem.settings.locality.hops, 1)
    sources = factors @ nodes
    return factors @ (within(problem.graph, sources, hops) | problem.coupled_to(sources))


def _ring_part(ring: GeneratedRing, comm: Communicator) -> LocalProblem:
    """This rank's share of a generated ring: consecutive nodes, and hops + 1 more on each side."""
    nodes = around_own(ring.nodes, comm, min(ring.settings.locality.hops + 1, ring.nodes))
    kinds, owner = ("node", "x", "u", "v", "z"), _consecutive_owners(nodes, ring.nodes, comm)
    ids, sizes = dict.fromkeys(kinds, nodes), dict.fromkeys(kinds, ring.nodes)
    return LocalProblem(ring.window(nodes), ids, sizes, owner, comm.rank)


def _first_nodes(count: int, comm: Communicator) -> Ints:
    """Where each rank's nodes begin and end, if the ranks own consecutive ones."""
    return -(-np.arange(comm.size + 1) * count // comm.size)


def _consecutive_owners(nodes: Ints, count: int, comm: Communicator) -> Ints:
    return np.searchsorted(_first_nodes(count, comm), nodes, side="right") - 1


def around_own(count: int, comm: Communicator, margin: int = 0) -> Ints:
    """This rank's consecutive nodes, and `margin` more on each side. Node 0 follows the last."""
    first, stop = _first_nodes(count, comm)[comm.rank : comm.rank + 2]
    return np.unique(np.arange(first - margin, stop + margin) % count)


def consecutive_part(
    near: Problem, ids: dict[str, Ints], sizes: dict[str, int], comm: Communicator
) -> LocalProblem:
    """This rank's share of consecutive nodes, from the problem on enough nodes around them.

    `ids` has the global index of each node and signal of that, and `sizes` the whole problem's.
    """
    owner = _consecutive_owners(ids["node"], sizes["node"], comm)
    part = LocalProblem.cut(near, window(near, owner == comm.rank), owner, comm.rank)
    return replace(
        part, ids={kind: ids[kind][kept] for kind, kept in part.ids.items()}, sizes=sizes
    )


def assign(problem: Problem, ranks: int) -> Ints:
    """The rank that owns each node: METIS's parts of about equal work, none of them empty."""
    if ranks == 1:
        return np.zeros(problem.nodes, np.int64)
    if ranks >= problem.nodes:
        return np.arange(problem.nodes)
    import pymetis

    graph = problem.graph
    if problem.settings.locality.graph is not None:  # ranks also talk along the plant's couplings
        graph = graph + problem.coupling("A", "B", "C")
    links = sp.csr_array(graph - identity(problem.nodes))
    links.eliminate_zeros()
    work = _work(problem)
    weights = np.maximum(1, work * (2**28 / work.sum())).astype(np.int64)
    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    options = pymetis.Options(seed=1, ufactor=5)
    parts = pymetis.part_graph(ranks, adjacency, vweights=weights, options=options, recursive=True)
    owner = np.array(parts[1], np.int64)
    for empty in np.setdiff1d(np.arange(ranks), owner):
        fullest = np.bincount(owner).argmax()
        owner[np.flatnonzero(owner == fullest)[-1]] = empty
    return owner


def _work(problem: Problem) -> Floats:
    """Each node's estimated solve time: its states times the square of those within its hops."""
    states = np.bincount(problem.node_of["x"], minlength=problem.nodes).astype(float)
    patch = hop_counts(problem.graph, np.arange(problem.nodes), problem.settings.locality.hops) > 0
    return states * (patch @ states) ** 2
