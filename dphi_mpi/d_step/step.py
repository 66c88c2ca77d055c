"""The D step that the settings name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dphi_mpi.containment.operator import Containment
from dphi_mpi.d_step import bisection, consensus, propagation, randomize
from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout, ScalingSlots
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Observer
from dphi_mpi.problem.settings import Settings

_MINIMIZERS = {"consensus": consensus, "propagation": propagation, "bisection": bisection}


@dataclass(frozen=True)
class DStep:
    """Finds a scaling for the `magnitude` of a response. Every method is collective."""

    containment: Containment
    settings: Settings
    observer: Observer

    @property
    def slots(self) -> ScalingSlots:
        """Where the entries of a scaling live."""
        return self.containment.slots

    @property
    def _name(self) -> str:
        has_linear_program = self.slots.criterion == "nu" and not self.settings.approximate
        default = "consensus" if has_linear_program else "propagation"
        return self.settings.algorithm.d_step or default

    def scaled_norm(self, magnitude: Any) -> ScaledNorm:
        """‖D M D⁻¹‖ as a function of the scaling."""
        operator = self.containment.operator(magnitude)
        return ScaledNorm(self.slots, operator, self.settings.solver, self.observer)

    def beta(self, magnitude: Any, scaling: Floats) -> float:
        """The proved ‖D M D⁻¹‖ at one scaling."""
        return self.scaled_norm(magnitude).at(scaling).beta

    def minimize(self, magnitude: Any, start: Floats, leeway: float = 0.0) -> Scaled:
        """The least β for this M, or up to `leeway` more; never worse than that of `start`."""
        with self.slots.comm.phase("d_step"):
            scaled_norm = self.scaled_norm(magnitude)
            scaled_norm.leeway = leeway
            return _MINIMIZERS[self._name].minimize(scaled_norm, start)

    def reach(self, magnitude: Floats, guess: Floats, beta: float) -> Scaled:
        """A scaling that meets `beta`, or else the best that is found, for an M given by entries.

        It searches for a factor on `guess`, so only the spread of that factor is bounded.
        """
        layout = self.slots
        assert isinstance(layout, MagnitudeLayout)
        with layout.comm.phase("d_step"):
            scaled_norm = self.scaled_norm(magnitude * layout.weights(guess))
            if beta > 0:
                scaled_norm.tolerance /= 100
            found = propagation.descend(scaled_norm, scaled_norm.at(layout.identity()), enough=beta)
            return self.scaled_norm(magnitude).at(guess * found.scaling)

    def randomize(
        self, magnitude: Any, start: Floats, bound: float | None, draw: int
    ) -> Scaled | None:
        """A scaling that meets the bound, other than `start` if one is found; else None.

        The bound None is the β of `start`. `draw` numbers the random draw, so that a resumed run
        repeats it.
        """
        with self.slots.comm.phase("d_step"):
            scaled_norm = self.scaled_norm(magnitude)
            search = (
                randomize.by_consensus if self._name == "consensus" else randomize.by_propagation
            )
            before = scaled_norm.later(start)
            seeds = self.settings.algorithm.seed, draw
            moved = scaled_norm.at(randomize.perturbed(scaled_norm, start, *seeds))
            bound = before.value if bound is None else bound
            found = search(scaled_norm, moved, bound) if bound > 0 else None
            if found is None or found.beta > bound:
                found = Scaled(start, before.value)
            return found if found.beta <= bound else None
