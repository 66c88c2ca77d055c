"""The D step that the settings name."""

from __future__ import annotations

from dataclasses import dataclass

from dphi_mpi.d_step import bisection, consensus, propagation, randomize
from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Observer
from dphi_mpi.problem.settings import Settings

_MINIMIZERS = {"consensus": consensus, "propagation": propagation, "bisection": bisection}


@dataclass(frozen=True)
class DStep:
    layout: MagnitudeLayout
    settings: Settings
    observer: Observer

    @property
    def _name(self) -> str:
        default = "consensus" if self.layout.criterion == "nu" else "propagation"
        return self.settings.algorithm.d_step or default

    def scaled_norm(self, magnitude: Floats) -> ScaledNorm:
        return ScaledNorm(self.layout, magnitude, self.settings.solver, self.observer)

    def minimize(self, magnitude: Floats, start: Floats, leeway: float = 0.0) -> Scaled:
        """The least β for this M, or up to `leeway` more; never worse than that of `start`."""
        with self.layout.comm.phase("d_step"):
            scaled_norm = self.scaled_norm(magnitude)
            scaled_norm.leeway = leeway
            return _MINIMIZERS[self._name].minimize(scaled_norm, start)

    def reach(self, magnitude: Floats, guess: Floats, beta: float) -> Scaled:
        """A scaling that meets `beta`, or else the best that is found. Its spread is bounded
        relative to `guess`."""
        with self.layout.comm.phase("d_step"):
            scaled_norm = self.scaled_norm(magnitude * self.layout.weights(guess))
            if beta > 0:
                scaled_norm.tolerance /= 100
            found = propagation.descend(scaled_norm, self.layout.identity(), enough=beta)
            return self.scaled_norm(magnitude).at(guess * found.scaling)

    def randomize(self, magnitude: Floats, start: Floats, bound: float, draw: int) -> Scaled | None:
        """A scaling that meets the bound, other than `start` if one is found; else None."""
        with self.layout.comm.phase("d_step"):
            scaled_norm = self.scaled_norm(magnitude)
            search = (
                randomize.by_consensus if self._name == "consensus" else randomize.by_propagation
            )
            shaken = randomize.shaken(scaled_norm, start, self.settings.algorithm.seed, draw)
            found = search(scaled_norm, shaken, bound) if bound > 0 else None
            if found is None or found.beta > bound:
                found = scaled_norm.at(start)
            return found if found.beta <= bound else None
