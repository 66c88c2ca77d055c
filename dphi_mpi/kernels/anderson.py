"""The two passes of Anderson acceleration over long vectors, in stretches that stay in cache."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.kernels.compiler import kernel
from dphi_mpi.problem.arrays import Floats

Singles = NDArray[np.float32]

_STRETCH = 1024


@kernel
def record_step(step: Floats, unit: float, last: Singles, changes: Singles, slot: int) -> Floats:
    """Store step / unit in `last`, and its change in `changes[slot]`.

    Returns that change's products with all changes, then with the step, and the step's square.
    """
    products, scale = np.zeros(len(changes) + 2), 1 / unit
    for first in range(0, len(step), _STRETCH):
        some, old = step[first : first + _STRETCH], last[first : first + _STRETCH]
        new = changes[slot, first : first + _STRETCH]
        overlap = square = np.float32(0)
        for k in range(len(some)):
            now = np.float32(some[k] * scale)
            new[k], old[k] = now - old[k], now
            overlap, square = overlap + new[k] * now, square + now * now
        products[-2] += overlap
        products[-1] += square
        for row in range(len(changes)):
            other, total = changes[row, first : first + _STRETCH], np.float32(0)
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
    changes: Singles,
    slot: int,
    mix: Singles,
) -> None:
    """Store state + length · step in `image`, and its change / unit in `changes[slot]`; then make
    the state that image, less the mix of changes."""
    blend, scale = np.empty(_STRETCH, np.float32), 1 / unit
    for first in range(0, len(step), _STRETCH):
        own, some = state[first : first + _STRETCH], step[first : first + _STRETCH]
        old, new = image[first : first + _STRETCH], changes[slot, first : first + _STRETCH]
        for k in range(len(own)):
            now = own[k] + length * some[k]
            new[k], old[k], blend[k] = (now - old[k]) * scale, now, 0
        for row in range(len(mix)):
            other, amount = changes[row, first : first + _STRETCH], mix[row]
            for k in range(len(other)):
                blend[k] += amount * other[k]
        for k in range(len(own)):
            own[k] = old[k] - unit * blend[k]
