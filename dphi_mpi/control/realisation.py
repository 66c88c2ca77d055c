"""The internally stable realisation of a design, for each feedback kind.

All three have one shape, with an internal signal s of the size of the state:

    s(t) = (measurement y)(t) − (prediction s)(t − 1)
    u(t) = (actuation s)(t) + (direct y)(t)

The prediction is always Φxw from tap 2 on. Nothing is inverted and no copy of the plant runs inside,
so a signal injected anywhere in the loop dies out in finite time, however unstable the plant is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dphi_mpi.containment.taps import KIND, Entries, block_taps
from dphi_mpi.control.filters import Filter
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem


class BlockFilter(NamedTuple):
    """A block of Φ as a filter: lag k is `sign` times tap `first` + k."""

    block: str
    first: int
    sign: float = 1.0

    @property
    def kinds(self) -> str:
        return KIND[self.block[0]] + KIND[self.block[1]]

    def apply_to(self, block: Entries) -> Entries:
        taps = block.taps[:, self.first :]
        return block._replace(taps=taps if self.sign == 1 else self.sign * taps)


class Realisation(NamedTuple):
    """A missing measurement or actuation is the identity, and a missing direct block_filter is zero."""

    measured: str  # the index set of y
    actuated: str  # and of u
    measurement: BlockFilter | None
    actuation: BlockFilter | None
    direct: BlockFilter | None = None
    prediction: BlockFilter = BlockFilter("xw", 2)


REALISATIONS = {
    "state": Realisation("x", "u", measurement=None, actuation=BlockFilter("uw", 1)),
    "full-control": Realisation("v", "x", measurement=BlockFilter("xv", 1), actuation=None),
    # K = Φuv − Φuw Φxw⁻¹ Φxv. Tap 0 of uw is zero: only uv acts within the step.
    "output": Realisation(
        "v", "u", BlockFilter("xv", 1), BlockFilter("uw", 0, -1.0), direct=BlockFilter("uv", 0)
    ),
}


class Agent:
    """The controllers of one rank's nodes. All ranks step together."""

    def __init__(self, part: LocalProblem, design: Design, comm: Communicator) -> None:
        self.realisation = realisation = REALISATIONS[part.problem.settings.feedback]
        self._filters: list[Filter] = []

        def built(block_filter: BlockFilter) -> Filter:
            entries = block_filter.apply_to(block_taps(part, design, block_filter.block))
            self._filters.append(Filter(part, comm, block_filter.kinds, entries))
            return self._filters[-1]

        self._prediction = built(realisation.prediction)
        self._measurement = built(realisation.measurement) if realisation.measurement else None
        self._actuation = built(realisation.actuation) if realisation.actuation else None
        self._direct = built(realisation.direct) if realisation.direct else None
        self._predicted = np.zeros(len(part.owned("x")))

    def step(self, measured: Floats, fault: Floats | float = 0.0) -> Floats:
        """The owned inputs, from the owned measurements. `fault` is added to the signal s."""
        internal = (
            (self._measurement(measured) if self._measurement else measured)
            - self._predicted
            + fault
        )
        self._predicted = self._prediction(internal)
        action = self._actuation(internal) if self._actuation else internal
        return action + self._direct(measured) if self._direct else action

    def reset(self) -> None:
        """Forget the past."""
        self._predicted[:] = 0
        for each in self._filters:
            each.reset()
