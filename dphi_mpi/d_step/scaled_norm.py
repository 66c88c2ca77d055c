"""‖D M D⁻¹‖ for one magnitude matrix M, as a function of the scaling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dphi_mpi.containment.operator import MagnitudeOperator
from dphi_mpi.network.reductions import Deferred
from dphi_mpi.phi_step.magnitude_layout import ScalingSlots
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Observer
from dphi_mpi.problem.settings import Solver
from dphi_mpi.problem.tolerances import SCALING_SPREAD


class Scaled(NamedTuple):
    """A scaling, and the β that it achieves: always recomputed, never estimated."""

    scaling: Floats
    beta: float


class ScaledNorm:
    """The map F of phi_step/magnitude_layout.py, with the settings of a search over scalings.

    F is monotone and homogeneous, and β is the largest F(v) / v. All calls are collective.
    """

    def __init__(
        self, slots: ScalingSlots, operator: MagnitudeOperator, settings: Solver, observer: Observer
    ) -> None:
        self.slots, self.operator, self.observer = slots, operator, observer
        self.comm, self.halo, self.owned = slots.comm, slots.halo, slots.halo.owned
        self.tolerance, self.max_rounds = settings.scaling_tolerance, settings.max_rounds
        self.leeway = 0.0  # how much β may be given up to stay near the last scaling

    def image(self, scaling: Floats) -> Floats:
        """F(v) in the owned slots: that of the worst channel in each block."""
        return self.slots.largest_per_slot(self.operator.estimate(scaling))

    def ratios(self, scaling: Floats) -> Floats:
        """F(v) / v for each owned channel: the row sums, column sums or peaks of D M D⁻¹."""
        return self.operator.gains(scaling) / scaling[self.slots.own]

    def at(self, scaling: Floats) -> Scaled:
        """A scaling with its β."""
        return Scaled(scaling, self.later(scaling).value)

    def later(self, scaling: Floats) -> Deferred:
        """The β of a scaling, which travels with the next reduction."""
        return self.comm.defer(self.ratios(scaling).max(initial=0.0), "max")

    def normalised(self, scaling: Floats) -> Floats:
        """In place: divide by the largest entry, and raise none to less than SCALING_SPREAD."""
        scaling /= self.comm.max(scaling[: self.owned].max(initial=0.0)) or 1.0
        return np.maximum(scaling, SCALING_SPREAD, out=scaling)
