"""The two passes of Anderson acceleration over long vectors, in chunks that stay in cache."""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.compiler import kernel
from dphi_mpi.kernels.layout import Singles2D
from dphi_mpi.problem.arrays import Floats, Ints

_CHUNK = 512


@kernel
def step_products(history: Singles2D, steps: Ints) -> Floats:
    """The products among the changes from each step to the next, and then the last step itself.

    `steps` lists the rows of `history` that hold the steps, from the oldest on. Returns the lower
    triangle of that Gram matrix, row by row.
    """
    count, size = len(steps), history.shape[1]
    products, vectors = np.zeros(count * (count + 1) // 2), np.empty((count, _CHUNK), np.float32)
    for first in range(0, size, _CHUNK):
        length, place = min(_CHUNK, size - first), 0
        for i in range(count):
            this, vector = history[steps[i], first:], vectors[i]
            if i == count - 1:
                for k in range(length):
                    vector[k] = this[k]
            else:
                following = history[steps[i + 1], first:]
                for k in range(length):
                    vector[k] = following[k] - this[k]
            for j in range(i + 1):
                other, total = vectors[j], np.float32(0)
                for k in range(length):
                    total += vector[k] * other[k]
                products[place] += total
                place += 1
    return products


@kernel
def extrapolate(
    state: Floats, plain: Floats, history: Singles2D, mix: Floats, unit: float, row: int
) -> None:
    """Copy `state` to `plain`, and move it by unit · Σ mix[k] · history[k].

    That sum then replaces this `row` of the history.
    """
    move = np.empty(_CHUNK, np.float32)
    for first in range(0, len(state), _CHUNK):
        own, before, kept = state[first : first + _CHUNK], plain[first:], history[row, first:]
        for k in range(len(own)):
            move[k] = 0
        for i in range(len(mix)):
            other, amount = history[i, first:], np.float32(mix[i])
            for k in range(len(own) if amount != 0 else 0):
                move[k] += amount * other[k]
        for k in range(len(own)):
            before[k], kept[k] = own[k], move[k]
            own[k] += unit * move[k]
