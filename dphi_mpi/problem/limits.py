"""The memory that a problem needs, estimated before any of it is allocated.

The estimate follows the *patches*: a node's patch is the states and inputs within `locality.hops`
of it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dphi_mpi.problem.arrays import Floats, is_diagonal
from dphi_mpi.problem.hops import each_alone, shells
from dphi_mpi.problem.model import FACTORS, GeneratedRing, Problem, Source
from dphi_mpi.problem.roots import coupled_sets, rooted_weights
from dphi_mpi.problem.settings import MATRIX_KEYS, Settings
from dphi_mpi.problem.status import InputError
from dphi_mpi.problem.structure import Structure

_WORTH_A_NOTE = 32  # signals tied together


@dataclass(frozen=True)
class Estimate:
    """Rough sizes in bytes. A run takes `shared + ranks * workspace`."""

    shared: float  # divided among the ranks
    workspace: float  # on every rank
    largest_patch: int  # states and inputs


def check_horizon(settings: Settings) -> None:
    """Refuse a horizon past `limits.horizon`."""
    if settings.horizon > settings.limits.horizon:
        raise InputError(
            f"horizon: {settings.horizon:,} taps are past the limit of "
            f"{settings.limits.horizon:,}; reduce horizon, or raise limits.horizon"
        )


def check_size(source: Source) -> Estimate:
    """The estimate for a problem, which is refused if that is past a limit."""
    if isinstance(source, GeneratedRing):
        return check_ring_size(source.settings, source.nodes)
    settings, structure = source.settings, Structure.of(source)
    count = {
        kind: np.bincount(source.node_of[kind], minlength=source.nodes).astype(float)
        for kind in "xuv"
    }
    signals = count["x"] + count["v" if settings.feedback == "full-control" else "u"]
    columns = count["x"] + (count["v"] if settings.feedback == "output" else 0)
    shared, entries, largest = 0.0, 0.0, 0.0
    fringe = _fringe(source)
    for nodes, patch in _patch_sizes(source, signals):
        # A dense block from the patch to its fringe, and the fringe's share of each column.
        shared += 8 * float(fringe[nodes] @ (patch + columns[nodes] * (settings.horizon + 1)))
        shared += float(_node_bytes(settings, structure, patch, columns[nodes]).sum())
        entries += float(patch @ columns[nodes])
        largest = max(largest, patch.max())
        _within_memory(settings, shared, largest, partial=nodes.stop < source.nodes)
    shared += _coupling_bytes(source, entries / columns.sum())
    if source.links is not None:  # the plant may then be far larger than its patches suggest
        shared += 48 * sum(source.matrices[name].nnz for name in "ABC")
    return _within_memory(settings, shared, largest)


def check_ring_size(settings: Settings, nodes: int) -> Estimate:
    """`check_size` for a ring with one state and input per node, without building it."""
    patch = 2.0 * min(nodes, 2 * settings.locality.hops + 1)
    _within_patch(settings, patch, "every node", settings.locality.hops)
    columns = np.array(2.0 if settings.feedback == "output" else 1.0)
    structure = Structure.of_settings(settings)
    shared = nodes * float(_node_bytes(settings, structure, np.array(patch), columns))
    return _within_memory(settings, shared, patch)


def _fringe(problem: Problem) -> Floats:
    """For each node, about how many states outside its patch the plant couples to that patch.

    It is counted only where hops are not those of A, B and C: otherwise it is just one more hop.
    The figure is the most entries in a row or column of A at the node.
    """
    fringe = np.zeros(problem.nodes)
    if problem.links is not None:
        a = problem.matrices["A"]
        widths = np.maximum(np.diff(a.indptr), np.bincount(a.indices, minlength=a.shape[0]))
        np.maximum.at(fringe, problem.node_of["x"], widths)
    return fringe


def _patch_sizes(problem: Problem, signals: Floats) -> Iterator[tuple[slice, Floats]]:
    """The signals in each node's patch, for one batch of nodes after another.

    A patch is refused at the first hop that takes it past the limit, so none grows far beyond.
    """
    settings = problem.settings

    def require(sizes: Floats, start: int, hops: int) -> Floats:
        node = problem.labels[start + sizes.argmax()]
        _within_patch(settings, sizes.max(), f"node {node}", hops)
        return sizes

    sizes = require(signals, 0, 0)
    if settings.locality.hops > 0 and problem.links is None:
        # One row tells of a dense A long before its graph is built.
        a, node_of = problem.matrices["A"], problem.node_of["x"]
        row = np.diff(a.indptr).argmax()
        near = np.unique(node_of[a.indices[a.indptr[row] : a.indptr[row + 1]]])
        require(signals[near].sum(keepdims=True), node_of[row], 1)
    if settings.locality.hops > 0:
        sizes = require(problem.graph @ signals, 0, 1)
    if settings.locality.hops <= 1:
        yield slice(0, problem.nodes), sizes
        return
    batch = max(256, problem.nodes // 64)
    for start in range(0, problem.nodes, batch):
        nodes = slice(start, min(start + batch, problem.nodes))
        starts = each_alone(np.arange(nodes.start, nodes.stop), problem.nodes)
        reached = np.zeros(starts.shape[0])
        for hops, shell in enumerate(shells(problem.graph, starts, settings.locality.hops)):
            reached = require(reached + shell @ signals, start, hops)
        yield nodes, reached


def _node_bytes(settings: Settings, structure: Structure, patch: Floats, columns: Floats) -> Floats:
    """A node's model, and the taps and solver state of its columns."""
    horizon = settings.horizon
    if settings.approximate:  # the taps, the leak and the outputs; and a window of ten patches
        column = 100 * patch * (horizon + 1) + 1000 * patch
    elif structure.independent_columns:
        column = 24 * patch * (horizon + 1)
    else:
        column = 250 * patch * (horizon + 1) + 8 * horizon * patch**2
    return 30 * patch**2 + columns * column


def _coupling_bytes(problem: Problem, mean_patch: float) -> float:
    """The taps that a weight's root, H or E adds by spreading each entry of Φ over others."""
    entries = sum(
        len(members) ** 2.0
        for name in rooted_weights(problem)
        for members in coupled_sets(problem.matrices[name])
    )
    channels = len(problem.node_of["z"])
    for name in FACTORS.values():
        spread = max(0, problem.matrices[name].nnz - channels)
        entries += min(channels**2, spread * mean_patch)
    return 24 * entries * (problem.settings.horizon + 1)


def _within_patch(settings: Settings, size: float, node: str, hops: int) -> None:
    if size <= settings.limits.patch:
        return
    linking = "A, B and C" if settings.locality.graph is None else "locality.graph"
    remedy = {
        0: "split the node with state_node",
        1: f"make {linking} sparser (a dense matrix or a hub makes all its nodes neighbours)",
    }.get(hops, "reduce locality.hops")
    raise InputError(
        f"limits.patch: {node} has {size:,.0f} states and inputs within {hops} "
        f"hop{'s' * (hops != 1)}, past the limit of {settings.limits.patch:,}; "
        f"{remedy}, or raise limits.patch"
    )


def _within_memory(
    settings: Settings, shared: float, largest: float, partial: bool = False
) -> Estimate:
    estimate = Estimate(float(shared), 100 * settings.horizon * float(largest) ** 2, int(largest))
    gigabytes = (estimate.shared + estimate.workspace) / 1e9
    if gigabytes > settings.limits.memory_gb:
        amount = f"{gigabytes:,.0f}" if gigabytes >= 100 else f"{gigabytes:.2g}"
        raise InputError(
            f"limits.memory_gb: the solver would need {'over' if partial else 'about'} {amount} "
            f"GB, past the limit of {settings.limits.memory_gb:g}; reduce horizon "
            f"({settings.horizon:,}), locality.hops (patches have up to {largest:,.0f} states and "
            "inputs) or the number of nodes, or raise limits.memory_gb"
        )
    return estimate


def check_coupling(problem: Problem, names: list[str], key: str = "") -> tuple[str, ...]:
    """Refuse a named weight, H or E that ties too many signals together.

    Returns a note for each that is allowed, but ties enough to slow the run. A message starts with
    `key`, or by default with the matrix's own.
    """
    notes, limit, given_key = [], problem.settings.limits.coupled, key
    for name in names:
        matrix, key = problem.matrices[name], given_key or ".".join(MATRIX_KEYS[name])
        if problem.settings.uncertainty.models and name in FACTORS.values():
            key = "uncertainty.models"
        if is_diagonal(matrix) or matrix.nnz == 0:
            continue
        if name in rooted_weights(problem):
            tied = max(map(len, coupled_sets(matrix)))
            what = f"{name} ties {tied:,} signals together, and its square root is dense on them"
        else:
            tied = max(np.diff(matrix.indptr).max(), np.bincount(matrix.indices).max())
            what = f"a row or column of {name} ties {tied:,} signals together"
        if tied > limit:
            raise InputError(
                f"{key}: {what}, past the limit of {limit:,}; make it diagonal or of small "
                "blocks, or raise limits.coupled"
            )
        if tied >= _WORTH_A_NOTE:
            notes.append(
                f"{key}: {what}. The ranks that own them all become neighbours, and time and "
                "memory for them grow with the square of their number."
            )
    return tuple(notes)
