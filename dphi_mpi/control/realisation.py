"""The internally stable realisation of a design, for each feedback kind.

All three have one shape, with an internal signal s of the size of the state:

    s(t) = (intake y)(t) − (echo s)(t − 1)
    u(t) = (drive s)(t) + (direct y)(t)

The echo is always Φxw from tap 2 on. Nothing is inverted and no copy of the plant runs inside,
so a signal injected anywhere in the loop dies out in finite time, however unstable the plant is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dphi_mpi.control.filters import Filter
from dphi_mpi.control.taps import KIND, Entries, block_taps
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem


class Path(NamedTuple):
    """A block of Φ as a filter: lag k is `sign` times tap `first` + k."""

    block: str
    first: int
    sign: float = 1.0

    @property
    def kinds(self) -> str:
        return KIND[self.block[0]] + KIND[self.block[1]]

    def cut(self, block: Entries) -> Entries:
        taps = block.taps[:, self.first :]
        return block._replace(taps=taps if self.sign == 1 else self.sign * taps)


class Wiring(NamedTuple):
    """A missing intake or drive is the identity, and a missing direct path is zero."""

    measured: str  # the index set of y
    actuated: str  # and of u
    intake: Path | None
    drive: Path | None
    direct: Path | None = None
    echo: Path = Path("xw", 2)


WIRING = {
    "state": Wiring("x", "u", intake=None, drive=Path("uw", 1)),
    "full-control": Wiring("v", "x", intake=Path("xv", 1), drive=None),
    # K = Φuv − Φuw Φxw⁻¹ Φxv. Tap 0 of uw is zero: only uv acts within the step.
    "output": Wiring("v", "u", Path("xv", 1), Path("uw", 0, -1.0), direct=Path("uv", 0)),
}


class Agent:
    """The controllers of one rank's nodes. All ranks step together."""

    def __init__(self, part: LocalProblem, design: Design, comm: Communicator) -> None:
        self.wiring = wiring = WIRING[part.problem.settings.feedback]
        self._filters: list[Filter] = []

        def built(path: Path) -> Filter:
            entries = path.cut(block_taps(part, design, path.block))
            self._filters.append(Filter(part, comm, path.kinds, entries))
            return self._filters[-1]

        self._echo = built(wiring.echo)
        self._intake = built(wiring.intake) if wiring.intake else None
        self._drive = built(wiring.drive) if wiring.drive else None
        self._direct = built(wiring.direct) if wiring.direct else None
        self._expected = np.zeros(len(part.owned("x")))

    def step(self, measured: Floats, fault: Floats | float = 0.0) -> Floats:
        """The owned inputs, from the owned measurements. `fault` is added to the signal s."""
        inner = (self._intake(measured) if self._intake else measured) - self._expected + fault
        self._expected = self._echo(inner)
        action = self._drive(inner) if self._drive else inner
        return action + self._direct(measured) if self._direct else action

    def reset(self) -> None:
        """Forget the past."""
        self._expected[:] = 0
        for each in self._filters:
            each.reset()
