"""Which iterate a run returns, and whether that meets what was asked."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dphi_mpi.problem.design import Design
from dphi_mpi.problem.settings import Algorithm

_ROUNDING = 1 + 1e-7  # a Φ step meets its bound to this


@dataclass(frozen=True)
class Targets:
    algorithm: Algorithm

    def _excess(self, design: Design) -> tuple[float, float]:
        cost_max, beta_max = self.algorithm.cost_max, self.algorithm.beta_max
        return (
            max(0.0, design.cost - (cost_max or math.inf)),
            max(0.0, design.beta - (beta_max or math.inf) * _ROUNDING),
        )

    def missed(self, design: Design) -> list[str]:
        limits = (f"cost_max = {self.algorithm.cost_max}", f"beta_max = {self.algorithm.beta_max}")
        return [limit for limit, over in zip(limits, self._excess(design), strict=True) if over]

    def prefer(self, new: Design, old: Design, final: bool) -> bool:
        if final:
            return self._excess(new) <= self._excess(old)
        return self._rank(new) <= self._rank(old)

    def _rank(self, design: Design) -> tuple[float, ...]:
        method, weight = self.algorithm.method, self.algorithm.beta_weight
        if method == "robust-performance":
            merit = (math.inf if design.worst_gain is None else design.worst_gain, design.beta)
        elif method == "best-cost":
            merit = (design.cost, design.beta)
        elif weight is not None:
            merit = (design.cost + weight * design.beta, design.beta)
        else:
            merit = (design.beta, design.cost)
        return (*self._excess(design), *merit)

    def reached(self, design: Design) -> bool:
        """Whether a loop that only lowers β can stop here."""
        algorithm = self.algorithm
        stops = algorithm.method in ("minimize", "randomize") and algorithm.beta_weight is None
        return stops and algorithm.beta_max is not None and not self.missed(design)
