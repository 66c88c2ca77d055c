"""What the D step and the outer loops need to know of a controller's closed loop.

A controller's taps are its closed-loop response only if every disturbance dies out within the hops
and the horizon. So the methods never read a cost or a β off the taps: they ask a `Containment`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout, ScalingSlots
from dphi_mpi.phi_step.response import PhiStep, Response
from dphi_mpi.problem.arrays import Floats


class MagnitudeOperator(Protocol):
    """The magnitude matrix M as the map v ↦ F(v), which phi_step/magnitude_layout.py defines."""

    needs_proof: ClassVar[bool]  # whether `gains` takes a reduction, and many more exchanges

    def gains(self, scaling: Floats) -> Floats:
        """A proved upper bound on F(v), for each owned channel. Collective."""

    def estimate(self, scaling: Floats) -> Floats:
        """About F(v), and perhaps more cheaply: good enough to steer an iteration. Collective."""


class Containment(Protocol):
    """From taps to the cost of the true closed loop, and to its M."""

    @property
    def slots(self) -> ScalingSlots:
        """Where the entries of a scaling live."""

    def measure(self, taps: Floats) -> Response:
        """The cost and the magnitude of the loop that these taps close. Collective."""

    def operator(self, magnitude: Any) -> MagnitudeOperator:
        """The `magnitude` of a response, as an operator."""


@dataclass(frozen=True)
class SparseMagnitude:
    """An M that is known entry by entry."""

    layout: MagnitudeLayout
    values: Floats
    needs_proof: ClassVar[bool] = False

    def gains(self, scaling: Floats) -> Floats:
        """F(v) for each owned channel."""
        return self.layout.gains(self.values, scaling, largest=self.layout.criterion == "nu")

    def estimate(self, scaling: Floats) -> Floats:
        """F(v) itself."""
        return self.gains(scaling)


@dataclass(frozen=True)
class ExactContainment:
    """The taps are the closed loop, so the Φ step's own figures are the true ones."""

    phi_step: PhiStep

    @property
    def slots(self) -> MagnitudeLayout:
        """Where the entries of a scaling, and those of M, live."""
        return self.phi_step.layout

    def measure(self, taps: Floats) -> Response:
        """The cost of the taps, and M = Σp |H Φ(p) E|. Collective."""
        return self.phi_step.measure(taps)

    def operator(self, magnitude: Floats) -> SparseMagnitude:
        """The entries of M, as an operator."""
        return SparseMagnitude(self.slots, magnitude)
