"""Anderson acceleration of a fixed-point iteration whose state is spread over the ranks."""

from __future__ import annotations

import numpy as np

from dphi_mpi.network.group import Network
from dphi_mpi.problem.arrays import Floats

MEMORY = 10


class Anderson:
    """Extrapolates state ← state + step from the last few steps, with one reduction a round.

    A point whose step is longer than the last one's is dropped for the plain iterate, so the
    iteration converges whenever the plain one does. The history only steers, so it is single.
    """

    def __init__(self, network: Network, size: int) -> None:
        self._network = network
        self._steps = np.zeros((MEMORY, size), np.float32)  # differences of successive steps
        self._images = np.zeros((MEMORY, size), np.float32)  # and of successive plain iterates
        self._step, self._image = np.zeros(size, np.float32), np.zeros(size)
        self._gram, self._overlap = np.zeros((MEMORY, MEMORY)), np.zeros(MEMORY)
        self.reset()

    def reset(self) -> None:
        self._count, self._length, self._unit = -1, np.inf, 1.0

    def advance(self, state: Floats, step: Floats, relaxation: float = 1.0) -> None:
        """Move `state`; `step` is used up."""
        step *= relaxation
        if self._count < 0:
            self._unit = np.sqrt(self._network.sum(step @ step)) or 1.0
        single = np.multiply(step, 1 / self._unit, dtype=np.float32, casting="same_kind")
        slot, held = self._count % MEMORY, min(self._count + 1, MEMORY)
        np.subtract(single, self._step, out=self._steps[slot])
        newest = self._steps[slot]
        local = [*(self._steps[:held] @ newest), newest @ single, single @ single]
        *gram, overlap, square = self._network.reduce(local, "sum")
        length = float(np.sqrt(square) * self._unit)
        if self._count > 0 and not length <= SAFE * self._length:
            state[:] = self._image
            self.reset()
            return
        state += step
        np.subtract(state, self._image, out=self._image)
        np.multiply(self._image, 1 / self._unit, out=self._images[slot], casting="same_kind")
        self._image[:], self._step, self._length = state, single, length
        self._count += 1
        if held:
            self._gram[slot, :held] = self._gram[:held, slot] = gram
            self._overlap[:held] += gram
            self._overlap[slot] = overlap
            system = self._gram[:held, :held]
            ridge = np.diag(RIDGE * system.diagonal() + 1e-12 * square + 1e-300)
            mix = np.linalg.solve(system + ridge, self._overlap[:held])
            state -= (self._unit * mix).astype(np.float32) @ self._images[:held]


SAFE = 2.0
RIDGE = 1e-6
