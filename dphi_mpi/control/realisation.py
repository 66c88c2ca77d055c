"""The internally stable realisation of a design, for each kind of feedback.

All three have the same structure of four FIR filters, from the measurement y to the input u, with
an internal signal s of the size of the state:

    s(t) = (y_to_s y)(t) − (prediction s)(t − 1)
    u(t) = (s_to_u s)(t) + (y_to_u y)(t)

The prediction is always Φxw from tap 2 on. Under state feedback it is the state that past
disturbances explain, so s is the estimate of the latest disturbance.

Nothing is inverted and no copy of the plant runs inside. So under exact containment a signal
injected anywhere in the loop dies out in finite time, however unstable the plant is. Under
approximate containment it comes back through the leak, and the design's proof shows that it decays.

Output feedback with approximate containment is two of these controllers: see `ObserverAgent`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dphi_mpi.containment.taps import Entries, block_taps, signal_kinds
from dphi_mpi.control.filters import Filter
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.settings import OBSERVER


class BlockFilter(NamedTuple):
    """A block of Φ as a filter: lag k is `sign` times tap `first` + k."""

    block: str
    first: int
    sign: float = 1.0

    @property
    def kinds(self) -> str:
        """The index sets of the filter's output and input, such as "ux" for Φuw."""
        return "".join(signal_kinds(self.block))

    def apply_to(self, block: Entries) -> Entries:
        """The filter's entries, given those of its block with taps 0 to T."""
        taps = block.taps[:, self.first :]
        return block._replace(taps=taps if self.sign == 1 else self.sign * taps)


class Realisation(NamedTuple):
    """Which block of Φ each of the four filters is.

    A missing `y_to_s` or `s_to_u` is the identity, and a missing `y_to_u` is zero.
    """

    measured: str  # the index set of y
    actuated: str  # the index set of u
    y_to_s: BlockFilter | None
    s_to_u: BlockFilter | None
    y_to_u: BlockFilter | None = None
    prediction: BlockFilter = BlockFilter("xw", 2)


REALISATIONS = {
    "state": Realisation("x", "u", y_to_s=None, s_to_u=BlockFilter("uw", 1)),
    "full-control": Realisation("v", "x", y_to_s=BlockFilter("xv", 1), s_to_u=None),
    # K = Φuv − Φuw Φxw⁻¹ Φxv. Tap 0 of uw is zero: only uv acts within the step.
    "output": Realisation(
        "v", "u", BlockFilter("xv", 1), BlockFilter("uw", 0, -1.0), y_to_u=BlockFilter("uv", 0)
    ),
}
# The correction of an observer: the full-control realisation, on the observer's own taps.
CORRECTION = Realisation(
    "v", "x", BlockFilter(OBSERVER + "xv", 1), None, prediction=BlockFilter(OBSERVER + "xw", 2)
)


class Agent:
    """The part of the controller that runs on one rank's nodes. All ranks must step together.

    `measured` and `actuated` are the index sets of y and u.
    """

    def __init__(
        self, part: LocalProblem, design: Design, comm: Communicator, realisation: Realisation
    ) -> None:
        self.measured, self.actuated = realisation.measured, realisation.actuated
        self._filters: list[Filter] = []

        def built(block_filter: BlockFilter) -> Filter:
            entries = block_filter.apply_to(block_taps(part, design, block_filter.block))
            self._filters.append(Filter(part, comm, block_filter.kinds, entries))
            return self._filters[-1]

        self._prediction = built(realisation.prediction)
        self._y_to_s = built(realisation.y_to_s) if realisation.y_to_s else None
        self._s_to_u = built(realisation.s_to_u) if realisation.s_to_u else None
        self._y_to_u = built(realisation.y_to_u) if realisation.y_to_u else None
        self._predicted = np.zeros(len(part.owned("x")))

    def step(self, measured: Floats, fault: Floats | float = 0.0) -> Floats:
        """This rank's u(t), from its y(t). `fault` is added to s(t), to test internal stability."""
        internal = (self._y_to_s(measured) if self._y_to_s else measured) - self._predicted + fault
        self._predicted = self._prediction(internal)
        action = self._s_to_u(internal) if self._s_to_u else internal
        return action + self._y_to_u(measured) if self._y_to_u else action

    def reset(self) -> None:
        """Set every past signal to zero."""
        self._predicted[:] = 0
        for each in self._filters:
            each.reset()


class ObserverAgent:
    """The `Agent` of output feedback with approximate containment: state feedback on an estimate.

        u = K x̂,      x̂⁺ = A x̂ + B u − L (y − C x̂)

    K is the state-feedback controller with the taps Φ, and L the full-control one with the
    observer's taps Ψ. The error x − x̂ obeys the full-control loop, whatever u is, so the copy of
    the plant is stabilised by L. The estimate is a prediction: u(t) depends on y up to t − 1.
    """

    measured, actuated = "v", "u"

    def __init__(self, part: LocalProblem, design: Design, comm: Communicator) -> None:
        self._feedback = Agent(part, design, comm, REALISATIONS["state"])
        self._correction = Agent(part, design, comm, CORRECTION)
        self._a, self._b, self._c = (Filter.of_matrix(part, comm, name) for name in "ABC")
        self._estimate = np.zeros(len(part.owned("x")))

    def step(self, measured: Floats, fault: Floats | float = 0.0) -> Floats:
        """This rank's u(t), from its y(t). `fault` is added to the s(t) of both K and L."""
        estimate = self._estimate
        action = self._feedback.step(estimate, fault)
        correction = self._correction.step(measured - self._c(estimate), fault)
        self._estimate = self._a(estimate) + self._b(action) - correction
        return action

    def reset(self) -> None:
        """Set the estimate and every past signal to zero."""
        self._estimate = np.zeros_like(self._estimate)
        self._feedback.reset()
        self._correction.reset()


def agent(part: LocalProblem, design: Design, comm: Communicator) -> Agent | ObserverAgent:
    """This rank's part of a design's controller, at rest. Collective."""
    settings = part.problem.settings
    if settings.has_observer:
        return ObserverAgent(part, design, comm)
    return Agent(part, design, comm, REALISATIONS[settings.feedback])
