"""The states that can carry a mode which no input moves, from the sparsity of A and B alone.

Each column of wᵀ[A − λI, B] = 0 is one equation in w. An equation with a single term makes that
entry of w zero, which takes a term out of other equations, and so on. This rule is known as zero
forcing. It takes no rounding decisions, and on most networks it leaves few states, or none.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dphi_mpi.problem.arrays import Bools, Ints, Sparse, identity, offsets, totals

_WINDOWS = (50, 400)  # the states that are taken, in turn, out of a block larger than the last
_STARTS = 3  # the most places in such a block that are looked at
_MOST_BLOCKS = 200
_MOST_WORK = 3 * _WINDOWS[-1] ** 3  # the sum of the cubes of the blocks' sizes


def candidate_blocks(a: Sparse, b: Sparse, suspect: Bools) -> Iterator[Ints]:
    """Sets of states, each small enough for dense algebra, that may carry a mode by themselves.

    Those with a `suspect` state come first, and then those with the largest entries of A. The work
    is limited, so on a very large plant some modes may lie in none of the sets.
    """
    # λ counts as a term of its own. So A[j, j] − λ, which may be zero, is never a single term.
    terms = sp.hstack([(a != 0) + identity(a.shape[0]), b != 0], format="csr", dtype=np.int64)
    work = 0
    for block in _ordered(_blocks(terms, np.arange(a.shape[0])), a, suspect):
        for states in [block] if len(block) <= _WINDOWS[-1] else _windows(terms, block, suspect):
            if (work := work + len(states) ** 3) > _MOST_WORK:
                return
            yield states


def _ordered(blocks: list[Ints], a: Sparse, suspect: Bools) -> list[Ints]:
    """The blocks that are most likely to hold the unstable mode that made a synthesis fail."""
    if not blocks:
        return []
    states, starts = np.concatenate(blocks), offsets(np.array([len(each) for each in blocks]))[:-1]
    growth = np.maximum.reduceat(abs(a[states][:, states]).sum(axis=1), starts)
    order = np.lexsort([-growth, ~np.logical_or.reduceat(suspect[states], starts)])
    return [blocks[k] for k in order[:_MOST_BLOCKS]]


def _windows(terms: Sparse, block: Ints, suspect: Bools) -> Iterator[Ints]:
    """The blocks that remain if w must be zero away from one of the block's suspect states."""
    graph = _joined(terms[block])
    starts = np.flatnonzero(suspect[block]) if suspect[block].any() else np.zeros(1, np.int64)
    for size in _WINDOWS:
        for start in starts[:: -(-len(starts) // _STARTS)]:
            nearest = breadth_first_order(graph, start, directed=False, return_predecessors=False)
            yield from _blocks(terms, np.sort(block[nearest[nearest < len(block)][:size]]))


def _blocks(terms: Sparse, states: Ints) -> list[Ints]:
    """Those of the states that are not forced to zero, in sets that share no equation."""
    states = states[_unforced(terms[states])]
    if not len(states):
        return []
    label = connected_components(_joined(terms[states]), directed=False)[1][: len(states)]
    order = np.argsort(label, kind="stable")
    return np.split(states[order], np.flatnonzero(np.diff(label[order])) + 1)


def _joined(terms: Sparse) -> Sparse:
    """The graph that links each state to its equations. The states are numbered first."""
    links, size = terms.tocoo(), sum(terms.shape)
    return sp.csr_array((links.data, (links.row, terms.shape[0] + links.col)), (size, size))


def _unforced(terms: Sparse) -> Bools:
    """Which rows remain, once each row that is alone in some column has been taken out in turn."""
    free = terms @ (terms.sum(axis=0) == 1) == 0  # the first round does most, so it is vectorised
    rows = np.flatnonzero(free)
    links = terms[rows]
    count = links.sum(axis=0).tolist()
    # In a column with one term left, the sum of its terms' row numbers is that term's row.
    numbers = links.data * np.repeat(np.arange(len(rows)), np.diff(links.indptr))
    row_sum = totals(links.indices, numbers, len(count)).astype(np.int64).tolist()
    start, columns, weights = links.indptr.tolist(), links.indices.tolist(), links.data.tolist()
    single = [column for column, left in enumerate(count) if left == 1]
    while single:
        if count[column := single.pop()] != 1:
            continue
        row = row_sum[column]
        free[rows[row]] = False
        for k in range(start[row], start[row + 1]):
            count[columns[k]] -= weights[k]
            row_sum[columns[k]] -= weights[k] * row
            if count[columns[k]] == 1:
                single.append(columns[k])
    return free
