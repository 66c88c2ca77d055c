"""What the true closed loop of a design does, whatever its kind of containment.

A design stores the taps of Φ, from which the controller is built. Whether Φ is also the response
of the closed loop depends on the kind of containment. The simulator and the report therefore ask
a `ClosedLoop`, and never read the response from the taps themselves.

This module, and those that it imports, must not import the kernels: `dphi simulate` and
`dphi report` run none, and would only start more slowly.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

from dphi_mpi.containment.approximate_loop import ApproximateLoop
from dphi_mpi.containment.exact_loop import ExactLoop
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats, Sparse
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem


class ClosedLoop(Protocol):
    """The plant under a design's controller, without the uncertainty Δ.

    G is its transfer matrix from Δ's output q to Δ's input z, with taps G(0), G(1), … Its
    magnitude matrix is M = Σₚ |G(p)|, entry by entry. All indices are those of the `LocalProblem`.
    """

    @property
    def duration(self) -> int:
        """The number of steps that an impulse response lasts, from step 0. The same on all ranks.

        If the loop is not `confined`, the response has no end, and this is a generous estimate of
        the time in which it becomes small.
        """

    @property
    def confined(self) -> bool:
        """Whether the response is exactly zero outside the locality's hops and the horizon."""

    def magnitude(self) -> Sparse | None:
        """M, channels by channels; None if it is dense and too large to compute.

        It needs the whole problem on one rank.
        """

    @property
    def work(self) -> int:
        """About how many multiplications `follow` takes for each step and column."""

    def follow(self, w: Floats, negligible: float) -> Iterator[tuple[Floats, Floats]]:
        """x and u at steps 1, 2, … after the impulses w(0), one in each column.

        It ends once every response stays below the share `negligible` of its peak. Under full
        control u has no rows. It needs the whole problem on one rank.
        """


def closed_loop(
    part: LocalProblem, design: Design, comm: Communicator
) -> ExactLoop | ApproximateLoop:
    """The `ClosedLoop` of a design, for its kind of containment. Collective."""
    kind = ApproximateLoop if part.problem.settings.approximate else ExactLoop
    return kind(part, design, comm)
