"""The D step that the settings name."""

from __future__ import annotations

from dataclasses import dataclass

from dphi_mpi.d_step import bisection, consensus, propagation, randomize
from dphi_mpi.d_step.landscape import Landscape, Scaled
from dphi_mpi.phi_step.pattern import Pattern
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Observer
from dphi_mpi.problem.settings import Settings

_MINIMIZERS = {"consensus": consensus, "propagation": propagation, "bisection": bisection}


@dataclass(frozen=True)
class DStep:
    pattern: Pattern
    settings: Settings
    observer: Observer

    @property
    def _name(self) -> str:
        default = "consensus" if self.pattern.criterion == "nu" else "propagation"
        return self.settings.algorithm.d_step or default

    def landscape(self, magnitude: Floats) -> Landscape:
        return Landscape(self.pattern, magnitude, self.settings.solver, self.observer)

    def minimize(self, magnitude: Floats, start: Floats, leeway: float = 0.0) -> Scaled:
        """The least β for this M, or up to `leeway` more; never worse than that of `start`."""
        with self.pattern.network.phase("d_step"):
            landscape = self.landscape(magnitude)
            landscape.leeway = leeway
            return _MINIMIZERS[self._name].minimize(landscape, start)

    def reach(self, magnitude: Floats, guess: Floats, beta: float) -> Scaled:
        """A scaling that meets `beta`, or else the best that is found. Its spread is bounded
        relative to `guess`."""
        with self.pattern.network.phase("d_step"):
            landscape = self.landscape(magnitude * self.pattern.weights(guess))
            if beta > 0:
                landscape.tolerance /= 100
            found = propagation.descend(landscape, self.pattern.identity(), enough=beta)
            return self.landscape(magnitude).at(guess * found.scaling)

    def randomize(self, magnitude: Floats, start: Floats, bound: float, draw: int) -> Scaled | None:
        """A scaling that meets the bound, other than `start` if one is found; else None."""
        with self.pattern.network.phase("d_step"):
            landscape = self.landscape(magnitude)
            search = (
                randomize.by_consensus if self._name == "consensus" else randomize.by_propagation
            )
            shaken = randomize.shaken(landscape, start, self.settings.algorithm.seed, draw)
            found = search(landscape, shaken, bound) if bound > 0 else None
            if found is None or found.beta > bound:
                found = landscape.at(start)
            return found if found.beta <= bound else None
