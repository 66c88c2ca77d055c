"""The Φ step and the D step under approximate containment."""

from __future__ import annotations

import math
from dataclasses import replace

import msgspec

from dphi_mpi.containment.approximate.figures import cost_figures, worst_gain
from dphi_mpi.containment.approximate.proof import ApproximateContainment
from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.approximate.local_design import LocalDesign
from dphi_mpi.methods.approximate.rounds import Rounds
from dphi_mpi.methods.bookmarks import Bookmarks
from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.response import Response
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Design, Observer
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.refusal import Cause, Refusal
from dphi_mpi.problem.structure import Structure
from dphi_mpi.problem.transpose import transpose

_MOST_POLISHED_STATES = 500  # a larger plant keeps the Riccati design as its nominal one
_POLISHING_WORK = (
    4e9  # the multiplications of its proofs, together; a round takes ten times as many
)
_POLISHING_ROUNDS = 10
_POLISHED = 1e-3  # the relative gain in cost at which polishing ends
_NEAR_FLOOR = 1.08
_ROUGH_WORK = (
    3e8  # of one proof; above this, a descent with a limit on its work has smaller windows
)
_STRIDE = 0.1  # the share by which a Φ step tries to lower β, if its bound asks for less
_ROUNDS_PER_STEP = 6


class ApproximateSteps:
    """The counterpart of `Steps`. Its Φ step is a descent. Every call is collective."""

    def __init__(self, part: LocalProblem, comm: Communicator, observer: Observer) -> None:
        self.comm, self.observer, self.bookmarks = comm, observer, Bookmarks()
        self.structure = Structure.of_settings(part.problem.settings)
        self.stacked = Stacked(transpose(part) if self.structure.transposed else part)
        self.settings = self.stacked.settings
        self.containment = ApproximateContainment(self.stacked, Chunker(comm, observer))
        self.designs, self.layout = self.containment.recursion.designs, self.containment.slots
        self.local_design = LocalDesign(self.designs)
        self.d_step = DStep(self.containment, self.settings, observer)
        self.phi_step = DescentPhiStep(self)

    def nominal(self, floor: float = 0.0) -> Response | Refusal:
        """The first Riccati design that is proved stable, polished on the true cost if small.

        A caller that needs only an estimate of the cost gives a `floor`, a cost that is low enough.
        Polishing ends there, and does less work near it.
        """
        for taps in self.local_design.candidates():
            if not isinstance(response := self.containment.prove(taps), Refusal):
                return self._polished(response, floor)
            refusal = response
        return refusal

    def _polished(self, response: Response, floor: float) -> Response:
        if self.stacked.part.sizes["x"] > _MOST_POLISHED_STATES:
            return response
        search, done = self.rounds(response, self.layout.identity(), rough=True), 0.0
        for _ in range(_POLISHING_ROUNDS):
            budget = _POLISHING_WORK / (4 if response.cost < _NEAR_FLOOR * floor else 1)
            if (done := done + self.work(response)) > budget or response.cost <= floor:
                break
            before = response.cost
            if search.lower_cost(_POLISHED / 3) and search.response.cost < before:
                response = search.response
            if not response.cost < before * (1 - _POLISHED):
                break
        return response

    def work(self, response: Response) -> float:
        """The multiplications that it takes to follow all of a controller's windows once."""
        return max(self.comm.sum(response.magnitude.work.sum()), 1.0)

    def rounds(self, response: Response, scaling: Floats, rough: bool = False) -> Rounds:
        """A search from a proved controller. A `rough` one gives up some accuracy for speed."""
        rough = rough and self.work(response) > _ROUGH_WORK
        return Rounds(self.containment, self.local_design, response, scaling, rough)

    def best_scaled(self, response: Response, start: Floats) -> Iterate:
        """A controller at its best scaling, found no more finely than its proof is tight."""
        loss = self.comm.max(response.magnitude.loss.max(initial=0.0))
        solver = self.settings.solver
        tolerance = max(solver.scaling_tolerance, min(0.02 * loss, 0.01))
        settings = msgspec.structs.replace(
            self.settings, solver=msgspec.structs.replace(solver, scaling_tolerance=tolerance)
        )
        return Iterate(
            response, *replace(self.d_step, settings=settings).minimize(response.magnitude, start)
        )

    def highest_cost(self, response: Response) -> float:
        """A proved upper bound on the true cost."""
        return cost_figures(response.magnitude, self.structure.norm)[2]

    def worst_gain(self, iterate: Iterate) -> float | None:
        """A proved bound on the gain under any Δ within `uncertainty.size`, or None."""
        gain, size = iterate.worst_gain, self.settings.uncertainty.size
        if gain is None and size is not None:
            scaled = self.best_scaled(iterate.response, iterate.scaling)
            if size * scaled.beta < 1:
                gain = worst_gain(iterate.response.magnitude, self.layout, size)[0]
        return gain if gain is not None and math.isfinite(gain) else None

    def with_proof(self, design: Design, iterate: Iterate) -> Design:
        """A design with the windows of its proof, and the ranges that hold its true figures."""
        bounds = iterate.response.magnitude
        least = self.containment.operator(bounds).least_beta(iterate.scaling)
        return replace(
            design,
            windows=self.containment.windows(bounds),
            beta_range=(least, iterate.beta),
            cost_range=cost_figures(bounds, self.structure.norm)[1:],
        )


class DescentPhiStep:
    """A Φ step for Algorithms 1 and 2: rounds of descent at a fixed scaling, until β is in bound.

    A descent costs far more than an exact Φ step. So while it can, it goes well past the bound,
    which is only the least that the step must gain.
    """

    def __init__(self, steps: ApproximateSteps) -> None:
        self._steps, self._stride = steps, _STRIDE
        self._search: Rounds | None = None

    def start_from(self, response: Response) -> None:
        """Make this the controller that the next step descends from."""
        self._search = self._steps.rounds(response, self._steps.layout.identity())

    def solve(self, scaling: Floats, bound: float, trial: bool = False) -> Response | Refusal:
        """A proved controller within the bound, or an unproved refusal."""
        steps = self._steps
        if self._search is None:
            if not isinstance(response := steps.nominal(), Refusal):
                self.start_from(response)
            return response
        search, algorithm = self._search, steps.settings.algorithm
        search.scaling, start = scaling, search.response
        beta = steps.d_step.beta(start.magnitude, scaling)
        aim = min(bound, max(beta * (1 - self._stride), algorithm.beta_max or 0)) * (1 - 2e-3)
        for _ in range(_ROUNDS_PER_STEP):
            if not search.bound_beta(aim, fixed_scaling=True):
                break
            if (reached := steps.d_step.beta(search.response.magnitude, scaling)) <= bound:
                self._stride = min(_STRIDE, 2 * (1 - reached / beta))
                return search.response
        search.response = start
        return Refusal(Cause.DESCENT, False, ())
