"""Which iterate a run returns, and whether that meets what was asked."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dphi_mpi.problem.design import Design
from dphi_mpi.problem.settings import Algorithm
from dphi_mpi.problem.tolerances import BOUND_MET


@dataclass(frozen=True)
class Targets:
    """Compares designs by excess cost, then excess β, then the figure that the method minimises.

    `nominal_cost` is what `cost_slack` refers to. Until it is known, that sets no limit.
    """

    algorithm: Algorithm
    nominal_cost: float = math.inf

    def _excess(self, design: Design) -> tuple[float, float]:
        """How far a design is above the limit on cost, and above that on β."""
        cost_max, beta_max = self.algorithm.cost_limit(self.nominal_cost), self.algorithm.beta_max
        return (
            max(0.0, (design.cost_range or [design.cost])[-1] - cost_max),
            max(0.0, design.beta - (beta_max or math.inf) * (1 + BOUND_MET)),
        )

    def missed(self, design: Design) -> list[str]:
        """The targets that a design does not meet, as the config names them."""
        algorithm = self.algorithm
        absolute = algorithm.cost_limit(self.nominal_cost) == algorithm.cost_max
        key = "cost_max" if absolute else "cost_slack"
        limits = (f"{key} = {getattr(algorithm, key)}", f"beta_max = {algorithm.beta_max}")
        return [limit for limit, over in zip(limits, self._excess(design), strict=True) if over]

    def prefer(self, new: Design, old: Design, final: bool) -> bool:
        """Whether `new` replaces `old`. A method's `final` design only has to meet the targets
        as well.
        """
        if final:
            return self._excess(new) <= self._excess(old)
        return self._rank(new) <= self._rank(old)

    def _rank(self, design: Design) -> tuple[float, ...]:
        minimises, weight = self.algorithm.entry.minimises, self.algorithm.beta_weight
        if minimises == "worst_gain":
            merit = (math.inf if design.worst_gain is None else design.worst_gain, design.beta)
        elif minimises == "cost" and self.algorithm.beta_max is not None:
            merit = (design.cost, design.beta)
        elif weight is not None:
            merit = (design.cost + weight * design.beta, design.beta)
        else:
            merit = (design.beta, design.cost)
        return (*self._excess(design), *merit)

    def reached(self, design: Design) -> bool:
        """Whether a loop that only lowers β can stop here."""
        algorithm = self.algorithm
        stops = algorithm.entry.stops_at_target and algorithm.beta_weight is None
        return stops and algorithm.beta_max is not None and not self.missed(design)
