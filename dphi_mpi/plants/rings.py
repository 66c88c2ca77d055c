"""The paper's ring, and its tiling to any size. Both have B = C = I."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, identity, sparse
from dphi_mpi.problem.model import Dynamics, GeneratedRing, Problem
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.status import InputError

_TILE = 10
_DENSE_UP_TO = 200  # nodes
_DRAWS_AT_ONCE = 1 << 16


def ring(nodes: int, seed: int, spectral_radius: float) -> Dynamics:
    """A ring with random couplings, scaled to the given spectral radius.

    Before scaling, A[i, i+1] and A[i+1, i] are uniform on (−0.5, 0.5), the two couplings between
    the last node and the first are 1, and the diagonal is 0.
    """
    draws = np.random.RandomState(seed).random_sample((2, nodes - 1)) - 0.5
    forward, backward = np.column_stack([draws, np.ones(2)])
    here = np.arange(nodes)
    a = _couple(here, nodes, forward, backward) if nodes > 2 else sparse(np.eye(nodes)[::-1])
    if nodes <= _DENSE_UP_TO:
        radius = abs(np.linalg.eigvals(a.toarray())).max()
    else:
        radius = _long_ring_radius(forward * backward)
    a.data = a.data * spectral_radius / radius
    return _plant(sparse(a), here)


def tiled_ring(nodes: int, jitter: float = 0.0, seed: int = 0) -> Dynamics:
    """The paper's ten-node ring repeated, each coupling times 1 ± jitter."""
    _require_whole_tiles(nodes)
    return _tiled_window(np.arange(nodes), nodes, jitter, seed)


def generated_ring(settings: Settings, nodes: int, jitter: float, seed: int) -> GeneratedRing:
    """The problem on `tiled_ring` with scalar weights, of which each rank builds only its nodes."""
    _require_whole_tiles(nodes)
    window = partial(_window_problem, settings=settings, nodes=nodes, jitter=jitter, seed=seed)
    return GeneratedRing(settings, nodes, window)


def _require_whole_tiles(nodes: int) -> None:
    if nodes < _TILE or nodes % _TILE:
        raise InputError(f"nodes must be a multiple of {_TILE}, not {nodes}")


def _window_problem(
    window: Ints, settings: Settings, nodes: int, jitter: float, seed: int
) -> Problem:
    return Problem.build(_tiled_window(window, nodes, jitter, seed), settings)


def _tiled_window(window: Ints, nodes: int, jitter: float, seed: int) -> Dynamics:
    """The tiled ring on the sorted nodes `window`, without the couplings that leave them."""
    tile = ring(_TILE, 420, 3).a.toarray()
    here, ahead = window % _TILE, (window + 1) % _TILE
    forward, backward = tile[here, ahead], tile[ahead, here]
    if jitter:
        draws = _draws(seed, np.concatenate([window, nodes + window])).reshape(2, -1)
        forward, backward = np.stack([forward, backward]) * (1 + jitter * (2 * draws - 1))
    return _plant(_couple(window, nodes, forward, backward), window)


def _draws(seed: int, places: Ints) -> Floats:
    """The values at the sorted positions `places` in a seed's sequence of uniform draws.

    The sequence is drawn in batches, so that no rank holds all of it.
    """
    stream, values = np.random.RandomState(seed), np.empty(len(places))
    for start in range(0, places.max(initial=-1) + 1, _DRAWS_AT_ONCE):
        batch = stream.random_sample(_DRAWS_AT_ONCE)
        first, stop = np.searchsorted(places, [start, start + _DRAWS_AT_ONCE])
        values[first:stop] = batch[places[first:stop] - start]
    return values


def _couple(window: Ints, nodes: int, forward: Floats, backward: Floats) -> Sparse:
    """A on the sorted `window`, from each node's entries A[i, i+1] and A[i+1, i]."""
    here = np.flatnonzero(np.roll(window, -1) == (window + 1) % nodes)
    ahead = (here + 1) % len(window)
    where = np.concatenate([here, ahead]), np.concatenate([ahead, here])
    values = np.concatenate([forward[here], backward[here]])
    return sparse(sp.coo_array((values, where), (len(window), len(window))))


def _plant(a: Sparse, labels: Ints) -> Dynamics:
    size = len(labels)
    return Dynamics(a, identity(size), identity(size), np.arange(size), labels)


def _long_ring_radius(loops: Floats) -> float:
    """The spectral radius of a long random ring, given each A[i, i+1] · A[i+1, i].

    The characteristic polynomial depends only on these products and on the two products around
    the ring, which are below rounding. So balance A to S, with |S| symmetric. Its outer
    eigenvectors decay geometrically, so a short stretch gives each of their eigenvalues to
    rounding. One that peaks at node i has |λ|ᵏ ≤ (|S|ᵏ 1)ᵢ, which rules out nearly all nodes.
    """
    power, reach, settled = 48, 48, 8
    link = np.sqrt(abs(loops))
    growth = np.ones(len(link))
    for _ in range(power):
        growth = link * np.roll(growth, -1) + np.roll(link * growth, 1)
    ceiling, radius = growth ** (1 / power), 0.0
    while ceiling[centre := ceiling.argmax()] > radius:
        links = np.arange(centre - reach, centre + reach) % len(link)
        stretch = np.diag(link[links], 1) + np.diag(np.sign(loops[links]) * link[links], -1)
        values, vectors = np.linalg.eig(stretch)
        inside = abs(abs(vectors).argmax(axis=0) - reach) <= 2 * settled  # not made by the cut
        radius = max(radius, abs(values[inside]).max(initial=0))
        ceiling[np.arange(centre - settled, centre + settled + 1) % len(link)] = 0
    return radius
