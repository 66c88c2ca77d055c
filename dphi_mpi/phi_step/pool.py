"""Batches for the kernels, and the working memory in which those run."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dphi_mpi.kernels.lanes import WIDTH
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.problem.arrays import Floats, Ints


def aligned_pool(size: int) -> Floats:
    """Memory that starts on a 64-byte boundary, so that no vector load spans two cache blocks."""
    memory = np.empty(size + WIDTH)
    return memory[-memory.ctypes.data % (8 * WIDTH) // 8 :][:size]


def in_batches(listed: Ints) -> Ints:
    """A list as (batches, WIDTH). A short last batch repeats its last member."""
    filler = np.repeat(listed[-1:], -len(listed) % WIDTH)
    return np.concatenate([listed, filler]).reshape(-1, WIDTH)


def run_batches(
    run: Callable[[Ints, Floats], tuple[int, int]],
    batches: Ints,
    pool: Floats,
    chunker: Chunker | None,
) -> Floats:
    """Run a kernel on all batches, and return the pool, which may have grown.

    `run(batches, pool)` returns how many are done, and the size of pool that the next needs. With a
    `chunker` the call is collective.
    """
    for chunk in chunker.chunks("Φ step", len(batches)) if chunker else [slice(None)]:
        left = batches[chunk]
        while len(left):
            done, needed = run(left, pool)
            if needed:
                pool = aligned_pool(needed + needed // 4)
            left = left[done:]
    return pool
