"""Anderson acceleration of a fixed-point iteration whose state is spread over the ranks."""

from __future__ import annotations

import math

import numpy as np

from dphi_mpi.kernels.anderson import extrapolate, record_step
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.reductions import Deferred
from dphi_mpi.problem.arrays import Floats

MEMORY = 10
_RIDGE = 1e-6  # above the rounding error of products in single precision


class Anderson:
    """Extrapolates the iteration state ← state + step from its last MEMORY steps.

    It does so once in a `block` of rounds, by one reduction; the other steps are plain. As a
    safeguard, if a block ends with more than twice the step that the last one did, it is dropped
    with the extrapolation before it. The history affects only the speed of convergence, so it is
    kept in single precision. All calls are collective.
    """

    def __init__(self, comm: Communicator, size: int, block: int = 1) -> None:
        self._comm, self._block = comm, block
        self._steps = np.zeros((MEMORY, size), np.float32)  # differences of successive steps
        self._images = np.zeros((MEMORY, size), np.float32)  # and of successive plain iterates
        self._step, self._image = np.zeros(size, np.float32), np.zeros(size)
        self._plain = np.zeros(size)  # the iterate that the last extrapolation replaced
        self._gram, self._overlap = np.zeros((MEMORY, MEMORY)), np.zeros(MEMORY)
        self.reset()

    def reset(self, unit: float = 0.0) -> None:
        """Forget the history, as is needed whenever the fixed-point map changes.

        `unit` is about the length of the next step, if that is known. It saves a reduction.
        """
        self._count, self._square = -1, np.inf
        self._unit = unit if 0 < unit < math.inf else 0.0
        self._products: list[Deferred] = []  # one for each round of the open block

    def advance(self, state: Floats, step: Floats, relaxation: float = 1.0) -> None:
        """Replace `state` by state + relaxation · step, or by an extrapolation of that."""
        self.record(step)
        self.take(state, step, relaxation)

    def record(self, step: Floats) -> None:
        """The first half of `advance`. Any reduction before `take` also does the work of its."""
        self._unit = self._unit or math.sqrt(self._comm.sum(step @ step)) or 1.0
        slot, held = self._place(self._count)
        local = record_step(step, self._unit, self._step, self._steps[: held or 1], slot)
        self._products.append(self._comm.defer(local, "sum"))

    def take(self, state: Floats, step: Floats, relaxation: float = 1.0) -> None:
        """The second half of `advance`."""
        slot, held = self._place(self._count)
        mix: Floats = np.zeros(0)
        if len(self._products) == self._block:
            square = self._close_block()
            if math.isfinite(self._square) and not square <= 4 * self._square:
                state[:] = self._plain
                self.reset(self._unit * math.sqrt(self._square))
                return
            if held and 0 < square < math.inf:
                system, self._square = self._gram[:held, :held], square
                ridge = np.diag(_RIDGE * system.diagonal() + 1e-12 * square)
                mix = np.linalg.solve(system + ridge, self._overlap[:held]).astype(float)
        self._count += 1
        history = (self._image, self._images, slot, mix.astype(np.float32))
        extrapolate(state, step, relaxation, self._unit, *history)
        if len(mix):
            self._plain[:] = self._image

    @staticmethod
    def _place(count: int) -> tuple[int, int]:
        """The slot of a round's differences, and how many are held with them."""
        return max(count, 0) % MEMORY, min(count + 1, MEMORY)

    def _close_block(self) -> float:
        """Enter the block's products, and return the square of its last step."""
        for count, products in enumerate(self._products, self._count + 1 - self._block):
            *gram, overlap, square = products.values
            slot, held = self._place(count)
            if held:
                self._gram[slot, :held] = self._gram[:held, slot] = gram
                self._overlap[:held] += gram
                self._overlap[slot] = overlap
        self._products.clear()
        return float(square)
