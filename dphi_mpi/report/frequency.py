"""The frequency response of the loop that is opened at one input, with all other loops closed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.problem.arrays import Floats
from dphi_mpi.report.responses import STEP, Responses, Traces

_POINTS = 600
_UNUSED = 1e-9  # an input whose response to a unit step on itself stays below this has no loop


class LoopResponse(NamedTuple):
    """The sensitivity S = 1 / (1 + L) at one input, where L is the loop gain."""

    frequency: Floats  # in radians per unit of time or, without a sample time, per step
    sensitivity: NDArray[np.complex128]

    @property
    def gain(self) -> NDArray[np.complex128]:
        """L, with the sign of negative feedback: the loop is on the edge of stability at L = −1."""
        with np.errstate(all="ignore"):
            return 1 / self.sensitivity - 1

    @property
    def peak(self) -> tuple[float, float]:
        """The largest |S| among the frequencies, and its frequency."""
        place = abs(self.sensitivity).argmax()
        return float(abs(self.sensitivity[place])), float(self.frequency[place])


def loop_response(responses: Responses, traces: Traces | None) -> LoopResponse | None:
    """The loop at the input that gets the step, up to the Nyquist frequency.

    A signal d that is added to the input comes back as u = (S − 1) d, so S is one plus the Fourier
    transform of that impulse response. It holds for an unstable plant too. None if the response
    was not followed to its end, or if the controller does not use that input.
    """
    if traces is None or not traces.settled or abs(traces.input[:, STEP]).max() < _UNUSED:
        return None
    impulse = np.diff(traces.input[:, STEP], prepend=0)
    angle = np.geomspace(0.3 / responses.steps, np.pi, _POINTS)
    returned = np.polynomial.polynomial.polyval(np.exp(-1j * angle), impulse)
    return LoopResponse(angle / (responses.sample_time or 1), 1 + returned)
