"""Anderson acceleration of a fixed-point iteration whose state is spread over the ranks."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.kernels.anderson import extrapolate, step_products
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.reductions import Deferred
from dphi_mpi.problem.arrays import Floats

MEMORY = 10
_RIDGE = 1e-6  # above the rounding error of products in single precision


class Anderson:
    """Extrapolates the iteration state ← state + relaxation · step from its last MEMORY steps.

    It does so once in a `block` of rounds, by one reduction; the other steps are plain. As a
    safeguard, if a block ends with more than twice the step that the last one did, it is dropped
    with the extrapolation before it. The history affects only the speed of convergence, so it is
    kept in single precision. All calls are collective.

    `advance` is a whole round. A caller that takes the plain step itself writes step / `unit` to
    `next_step`, and then calls `record` and `accelerate`.
    """

    def __init__(self, comm: Communicator, size: int, block: int = 1) -> None:
        self._comm, self._block = comm, block
        # The last steps, and after them the last extrapolations' moves; each a ring of rows.
        self._moves = -(-MEMORY // block)
        self._history = np.zeros((MEMORY + 1 + self._moves, size), np.float32)
        self._plain = np.zeros(size)  # the iterate that the last extrapolation replaced
        self.reset()

    def reset(self, unit: float = 0.0) -> None:
        """Forget the history, as is needed whenever the fixed-point map changes.

        `unit` is about the length of the next step, or 0 if that is not known yet.
        """
        self._count, self._square = 0, np.inf
        self.unit = unit if 0 < unit < math.inf else 0.0
        self._products: Deferred | None = None

    def advance(self, state: Floats, step: Floats) -> None:
        """Replace `state` by state + step, or by an extrapolation of that."""
        self.store(step)
        state += step
        self.accelerate(state)

    def store(self, step: Floats) -> None:
        """Write a step to the history, and `record` it."""
        self.unit = self.unit or math.sqrt(self._comm.sum(step @ step)) or 1.0
        with np.errstate(all="ignore"):
            self.next_step[:] = step / self.unit
        self.record()

    @property
    def next_step(self) -> NDArray[np.float32]:
        """Where the next step belongs."""
        return self._history[self._count % (MEMORY + 1)]

    def record(self) -> None:
        """Count that step. Any reduction before `accelerate` also does the work of its own."""
        self._count += 1
        if self._count % self._block == 0:
            steps = np.arange(max(self._count - MEMORY - 1, 0), self._count) % (MEMORY + 1)
            self._products = self._comm.defer(step_products(self._history, steps), "sum")

    def accelerate(self, state: Floats, relaxation: float = 1.0) -> bool:
        """At the end of a block, move `state` on from its plain step. Returns whether it did."""
        if self._products is None:
            return False
        held = min(self._count - 1, MEMORY)
        gram = np.zeros((held + 1, held + 1))
        gram[np.tri(held + 1, dtype=bool)], self._products = self._products.values, None
        square, shares = gram[-1, -1], np.zeros(held)
        if math.isfinite(self._square) and not square <= 4 * self._square:
            state[:] = self._plain
            self.reset(self.unit * math.sqrt(self._square))
            return True
        if held and 0 < square < math.inf:
            lower, self._square = gram[:-1, :-1], square
            ridge = np.diag(_RIDGE * lower.diagonal() + 1e-12 * square)
            shares = np.linalg.solve(lower + np.tril(lower, -1).T + ridge, gram[-1, :-1])
        # From one plain iterate to the next, the state takes a step and perhaps a move before it.
        rounds, mix = np.arange(self._count - held, self._count), np.zeros(len(self._history))
        moved = rounds % self._block == 0
        mix[rounds % (MEMORY + 1)] = -relaxation * shares
        mix[self._move_row(rounds[moved])] = -shares[moved]
        extrapolate(state, self._plain, self._history, mix, self.unit, self._move_row(self._count))
        return True

    def _move_row(self, rounds: Any) -> Any:
        """The history's row of the move that came just before each of these rounds."""
        return MEMORY + 1 + rounds // self._block % self._moves
