"""Anderson acceleration of a fixed-point iteration whose state is spread over the ranks."""

from __future__ import annotations

import math

import numpy as np

from dphi_mpi.kernels.anderson import extrapolate, record_step
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats

MEMORY = 10
_RIDGE = 1e-6  # above the rounding error of products in single precision


class Anderson:
    """Extrapolates the iteration state ← state + step from its last MEMORY steps.

    A round takes one reduction. As a safeguard, an extrapolated point whose step is more than twice
    the last one is dropped for the plain iterate. The history affects only the speed of
    convergence, so it is kept in single precision.
    """

    def __init__(self, comm: Communicator, size: int) -> None:
        self._comm = comm
        self._steps = np.zeros((MEMORY, size), np.float32)  # differences of successive steps
        self._images = np.zeros((MEMORY, size), np.float32)  # and of successive plain iterates
        self._step, self._image = np.zeros(size, np.float32), np.zeros(size)
        self._gram, self._overlap = np.zeros((MEMORY, MEMORY)), np.zeros(MEMORY)
        self.reset()

    def reset(self) -> None:
        """Forget the history, as is needed whenever the fixed-point map changes."""
        self._count, self._square, self._unit = -1, np.inf, 1.0

    def advance(self, state: Floats, step: Floats, relaxation: float = 1.0) -> None:
        """Replace `state` by the extrapolation of state + relaxation · step. Collective."""
        if self._count < 0:
            self._unit = math.sqrt(self._comm.sum(step @ step)) or 1.0
        slot, held = self._count % MEMORY, min(self._count + 1, MEMORY)
        local = record_step(
            step, self._unit, self._step, self._steps[: held or 1], slot if held else 0
        )
        *gram, overlap, square = self._comm.reduce(local, "sum")
        if self._count > 0 and not square <= 4 * self._square:
            state[:] = self._image
            self.reset()
            return
        self._count, self._square, mix = self._count + 1, square, np.zeros(0)
        if held and 0 < square < math.inf:
            self._gram[slot, :held] = self._gram[:held, slot] = gram
            self._overlap[:held] += gram
            self._overlap[slot] = overlap
            system = self._gram[:held, :held]
            ridge = np.diag(_RIDGE * system.diagonal() + 1e-12 * square)
            mix = np.linalg.solve(system + ridge, self._overlap[:held])
        history = (self._image, self._images, slot if held else 0, mix.astype(np.float32))
        extrapolate(state, step, relaxation, self._unit, *history)
