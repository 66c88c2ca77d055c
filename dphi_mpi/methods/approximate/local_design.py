"""The design in which each node minimises its own cost, and pays a price for what it leaks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.layout import Csr
from dphi_mpi.phi_step.truncated import TruncatedColumns, WeightedOutputs
from dphi_mpi.problem.arrays import Floats

# Where a patch would rather leak than pay for its inputs, the loop can be unstable. These are
# tried in turn: a factor on the input penalty, and one on the price of the leak.
_REMEDIES = (
    *((1, 1), (1, 3), (0.25, 1), (0.06, 1), (0.015, 1)),
    *((1, 30), (1e-3, 1), (1e-3, 100), (1e-6, 1e5)),
)


class LocalDesign:
    """The Riccati designs of the state feedback and, if there is one, the observer. Collective.

    An array of taps holds the entries of one after those of the other.
    """

    def __init__(self, designs: list[TruncatedColumns]) -> None:
        self._designs, self._comm = designs, designs[0].comm
        self._cuts = np.cumsum([len(design.signal) for design in designs])[:-1]
        self._weights = self._settled(1.0)
        self._shares = [
            self._share(design, price)
            for design, (_, price) in zip(designs, self._weights, strict=True)
        ]

    def _settled(self, on_inputs: float) -> list[tuple[Csr, Floats]]:
        """Each design's penalty, with that on its inputs times a factor, and its settled price."""
        weights = []
        for design in self._designs:
            is_input = np.arange(len(design.stacked.rows.ids)) >= design.stacked.states
            factor = sp.diags_array(np.where(is_input, on_inputs, 1.0))
            penalty = design.definite(factor @ design.stacked.penalty)
            weights.append((penalty, design.settled_price(penalty)))
        return weights

    def _share(self, design: TruncatedColumns, price: Floats) -> Floats:
        """Each column's variance over the total cost, as the prices estimate that."""
        variance = design.stacked.variance.diagonal()[design.index]
        total, count = self._comm.reduce([variance.sum(), len(variance)], "sum")
        variance = variance + (0.05 * total / count or 1.0)
        cost = self._comm.sum(variance @ design.own_costs(price))
        return variance / cost

    def candidates(self) -> Iterator[Floats]:
        """The taps at the true penalties, and then ones that leak less at a higher cost."""
        settled = {1.0: self._weights}
        for on_inputs, on_price in _REMEDIES:
            if on_inputs not in settled:
                settled[on_inputs] = self._settled(on_inputs)
            pairs = zip(self._designs, settled[on_inputs], strict=True)
            yield np.concatenate(
                [design.taps(penalty, on_price * price) for design, (penalty, price) in pairs]
            )

    def precondition(self, extra: list[WeightedOutputs], slope: Floats) -> Floats:
        """A slope times the inverse of an estimated Hessian, column by column.

        That is the Hessian of log cost as each patch sees it, plus the `extra` curvature.
        """
        parts = zip(
            self._designs,
            self._weights,
            self._shares,
            extra,
            np.split(slope, self._cuts),
            strict=True,
        )
        return np.concatenate(
            [
                -design.newton_step(*weights, 2 * share, outputs, part)
                for design, weights, share, outputs, part in parts
            ]
        )
