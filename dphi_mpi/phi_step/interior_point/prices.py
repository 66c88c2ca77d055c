"""The equations in the prices of one Newton step, solved by exchanges between neighbours."""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.shared_sums import Schur, multiply_blocks
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.halo import Halo
from dphi_mpi.problem.arrays import Floats, Ints, offsets

# A product with the matrix takes two exchanges. With this many in the preconditioner, one iteration
# is mostly enough, and a whole Newton step has over ten exchanges for each reduction.
_DEGREE = 7
_LOWEST = 0.1  # the polynomial is tuned to eigenvalues from this to 1
_ENOUGH = 0.02  # the share of the residual that a step may leave
_MOST_ITERATIONS = 40


class PriceEquations:
    """(Σ blocks + diag(own)) · price = right, with an equation for each sum that a rank owns.

    `halo` has a slot for each sum. A column's block acts on the slots of its outputs,
    slot[row_start[k] : row_start[k + 1]]. The matrix is symmetric and positive definite.
    """

    def __init__(self, comm: Communicator, halo: Halo, row_start: Ints, slot: Ints) -> None:
        self._comm, self._halo, self._row_start, self._slot = comm, halo, row_start, slot
        start = offsets(np.diff(row_start) ** 2)
        self._schur = Schur(start, np.empty(start[-1]), *np.zeros((2, halo.size)))

    def cleared(self) -> Schur:
        """Where the columns write their blocks and add their terms."""
        self._schur.right[:] = self._schur.absolute[:] = 0
        return self._schur

    def solve(self, own: Floats, right: Floats, start: Floats) -> Floats:
        """The prices, near enough, with these terms added to the columns' own. Collective.

        It is conjugate gradients from `start`, in Chronopoulos and Gear's form, which takes one
        reduction for each iteration.
        """
        halo, schur = self._halo, self._schur
        both = halo.collect(np.stack([schur.right, schur.absolute], axis=1))[: halo.owned]
        # By Gershgorin's theorem, the matrix over these has no eigenvalue above 1.
        self._own, self._row_sums = own, own + both[:, 1]
        price, residual = start.copy(), right + both[:, 0] - self._times(start)
        direction, image = np.zeros((2, halo.owned))
        last, length, wanted = np.inf, 1.0, None
        for _ in range(_MOST_ITERATIONS):
            smoothed = self._smoothed(residual)
            vectors = np.stack([residual, self._times(smoothed), image])
            products = self._comm.defer((vectors @ vectors.T).ravel(), "sum")
            now, curvature = self._comm.reduce(vectors[:2] @ smoothed, "sum")
            if not (now > 0 and (curvature := curvature - now * now / (last * length)) > 0):
                break
            turn, length, last = now / last, now / curvature, now
            direction, image = smoothed + turn * direction, vectors[1] + turn * image
            price += length * direction
            residual = residual - length * image
            mix, gram = np.array([1, -length, -length * turn]), products.values.reshape(3, 3)
            wanted = wanted or _ENOUGH**2 * gram[0, 0]
            if mix @ gram @ mix <= wanted:
                break
        return price

    def _times(self, price: Floats) -> Floats:
        """The matrix times a vector. Collective."""
        halo = self._halo
        spread, out = np.zeros((2, halo.size))
        spread[: halo.owned] = price
        multiply_blocks(self._row_start, self._slot, self._schur.blocks, halo.spread(spread), out)
        return halo.collect(out)[: halo.owned] + self._own * price

    def _smoothed(self, residual: Floats) -> Floats:
        """A fixed number of Chebyshev's steps towards the solution for `residual`. Collective."""
        centre, radius = (1 + _LOWEST) / 2, (1 - _LOWEST) / 2
        solution = step = residual / (centre * self._row_sums)
        ratio = radius / centre
        for _ in range(_DEGREE):
            left = (residual - self._times(solution)) / self._row_sums
            before, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step = ratio * (before * step + 2 / radius * left)
            solution = solution + step
        return solution
