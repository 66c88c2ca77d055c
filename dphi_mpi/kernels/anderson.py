"""The two passes of Anderson acceleration over long vectors, in blocks that stay in cache."""

from __future__ import annotations

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.kernels.compiler import kernel
from dphi_mpi.kernels.layout import Array
from dphi_mpi.problem.arrays import Floats

Singles: TypeAlias = Annotated[NDArray[np.float32], Array(np.dtype(np.float32), 1)]
Singles2D: TypeAlias = Annotated[NDArray[np.float32], Array(np.dtype(np.float32), 2)]

_BLOCK = 1024


@kernel
def record_step(step: Floats, unit: float, last: Singles, changes: Singles2D, slot: int) -> Floats:
    """Store step / unit in `last`, and its change in `changes[slot]`.

    Returns that change's products with all changes, then with the step, and the step's square.
    """
    products, scale = np.zeros(len(changes) + 2), 1 / unit
    for first in range(0, len(step), _BLOCK):
        some, old = step[first : first + _BLOCK], last[first : first + _BLOCK]
        new = changes[slot, first : first + _BLOCK]
        overlap = square = np.float32(0)
        for k in range(len(some)):
            now = np.float32(some[k] * scale)
            new[k], old[k] = now - old[k], now
            overlap, square = overlap + new[k] * now, square + now * now
        products[-2] += overlap
        products[-1] += square
        for row in range(len(changes)):
            other, total = changes[row, first : first + _BLOCK], np.float32(0)
            for k in range(len(new)):
                total += new[k] * other[k]
            products[row] += total
    return products


@kernel
def extrapolate(
    state: Floats,
    step: Floats,
    length: float,
    unit: float,
    image: Floats,
    changes: Singles2D,
    slot: int,
    mix: Singles,
) -> None:
    """Replace `state` by the accelerated iterate.

    The plain iterate, state + length · step, is stored in `image`, and its change / unit in
    `changes[slot]`. The new state is image − unit · Σ mix[k] · changes[k].
    """
    blend, scale = np.empty(_BLOCK, np.float32), 1 / unit
    for first in range(0, len(step), _BLOCK):
        own, some = state[first : first + _BLOCK], step[first : first + _BLOCK]
        old, new = image[first : first + _BLOCK], changes[slot, first : first + _BLOCK]
        for k in range(len(own)):
            now = own[k] + length * some[k]
            new[k], old[k], blend[k] = (now - old[k]) * scale, now, 0
        for row in range(len(mix)):
            other, amount = changes[row, first : first + _BLOCK], mix[row]
            for k in range(len(other)):
                blend[k] += amount * other[k]
        for k in range(len(own)):
            own[k] = old[k] - unit * blend[k]
