"""What a descent on the cost remembers from step to step, and how a bookmark holds that."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dphi_mpi.methods.bookmarks import Place
from dphi_mpi.methods.search.bfgs import CurvaturePair
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import KeyedValues

FIRST_LENGTH = 0.1
_MEMORY = 20


@dataclass
class DescentState:
    """With this and the scaling, a resumed descent takes the steps that it would have taken."""

    pairs: deque[CurvaturePair] = field(default_factory=lambda: deque(maxlen=_MEMORY))
    costs: deque[float] = field(default_factory=lambda: deque(maxlen=6))  # of the last steps
    length: float = FIRST_LENGTH  # of the next step, as a share of the quasi-Newton step
    steps: int = 0  # taken so far

    def packed(
        self, layout: MagnitudeLayout, *scalings: Floats
    ) -> tuple[KeyedValues, dict[str, Any]]:
        """The values and facts of a bookmark that holds this state, and some scalings with it."""
        halo = layout.halo
        vectors = [each[: halo.owned] for each in scalings]
        vectors += [vector for pair in self.pairs for vector in (pair.move, pair.change)]
        values = np.array(vectors).reshape(len(vectors), halo.owned).T
        facts = {"costs": list(self.costs), "length": self.length, "steps": self.steps}
        facts["curvatures"] = [pair.curvature for pair in self.pairs]
        return KeyedValues(halo.keys[: halo.owned], values), facts

    @classmethod
    def unpacked(cls, layout: MagnitudeLayout, place: Place) -> tuple[DescentState, list[Floats]]:
        """The state and the scalings that `packed` was given, on any number of ranks."""
        assert place.values is not None
        facts, owned = place.facts, layout.halo.owned
        vectors = list(np.ascontiguousarray(place.values.at(layout.halo.keys).T))
        count = len(vectors) - 2 * len(facts["curvatures"])
        moves, changes = ([each[:owned] for each in vectors[count + k :: 2]] for k in (0, 1))
        state = cls(length=facts["length"], steps=facts["steps"])
        state.pairs.extend(map(CurvaturePair, moves, changes, facts["curvatures"]))
        state.costs.extend(facts["costs"])
        return state, vectors[:count]
