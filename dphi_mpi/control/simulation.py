"""Simulation of the closed loop. Each rank runs the plant and the controller of its own nodes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dphi_mpi.containment.closed_loop import closed_loop
from dphi_mpi.containment.exact_loop import ExactLoop
from dphi_mpi.control import perturbation
from dphi_mpi.control.dense_worst_case import DenseWorstCase
from dphi_mpi.control.excitation import Excitation
from dphi_mpi.control.filters import Filter
from dphi_mpi.control.realisation import agent
from dphi_mpi.control.scenario import Scenario
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem import draws
from dphi_mpi.problem.arrays import Floats, Ints
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem

# A simulation has diverged once |x| is this many times its peak over the first horizon in
# which it moves, or the largest given disturbance or reference. If the loop without Δ itself peaks
# later than that, the limit is higher by the same factor.
DIVERGED = 1e6
SETTLED = 1e-5  # a response without end lasts until it stays below this share of its peak


class Sample(NamedTuple):
    """One step: this rank's own signals, and the peaks of |x|, |u| and |error| over all ranks."""

    x: Floats
    u: Floats
    z: Floats
    q: Floats
    r: Floats
    error: Floats  # the tracked outputs less their references r
    peak_x: float
    peak_u: float
    peak_error: float


class Simulation:
    """The plant, the controller and a perturbation Δ in closed loop. Its calls are collective.

        x⁺ = A x + B u + w + Ew q,   y = C x + v + Ev q,   z = Hx x + Hu u,   q = Δ z

    State feedback reads y = x. Under full control u adds to the state itself, and z = Hx x.
    With tracking the sums are in the controller alone: their entries of x stay zero here, and
    those of y carry the reference.

    Attributes:
        duration: the number of steps that the response to an impulse lasts, without Δ.
        radius: ρ(M) of the true closed loop, if the perturbation needed it; otherwise None.
        excitation: the disturbance and the reference.
        steps, size, node: the scenario's values, with defaults filled in.
        diverged: whether `run` has stopped early, because the state grew too large.
    """

    def __init__(
        self, part: LocalProblem, design: Design, comm: Communicator, scenario: Scenario
    ) -> None:
        settings = part.problem.settings
        scenario.check(settings)
        self.part, self.comm, self.scenario = part, comm, scenario
        self._loop = loop = closed_loop(part, design, comm)
        self._horizon = settings.horizon + 1
        self.size = scenario.delta_size(design.beta)
        self.excitation = Excitation(part, comm, scenario)
        self.node = self.excitation.node
        self.diverged = False
        self.agent = agent(part, design, comm)
        self._sensed = settings.feedback != "state"
        self._actuated = settings.feedback != "full-control"
        names = ["A", "Hx", "Ew"] + ["C", "Ev"] * self._sensed + ["B", "Hu"] * self._actuated
        self._matrices = {
            name: Filter.of_matrix(part, comm, name)
            for name in names
            if name in ("A", "B", "C", "Hx") or comm.any(part.problem.matrices[name].nnz > 0)
        }
        self._own = {kind: len(part.owned_split(kind)[0]) for kind in "xvz"}  # the plant's
        self.duration, self._overshoot = (loop.duration, 1.0) if loop.confined else self._settling()
        self.steps = scenario.length(self.duration, loop.confined)
        if scenario.steps is None:
            self.steps = max(self.steps + self.excitation.last_change, self.excitation.rows)
        self.radius: float | None = None
        self._delta = self._perturbation()

    def owned(self, kind: str) -> Ints:
        """The global indices of this rank's x, u, v or z."""
        return self.part.ids[kind][self.part.owned(kind)]

    def run(self) -> Iterator[Sample]:
        """Yield each step, from rest to the last step or to divergence. Call it only once."""
        x, z = np.zeros(len(self.owned("x"))), np.zeros(len(self.owned("z")))
        early_peak, early_end, own = 0.0, 0, self._own
        for step in range(self.steps):
            r = self.excitation.reference(step)
            with np.errstate(over="ignore", invalid="ignore"):
                u, z, q, next_x, error = self._advance(x, z, r, step)
            peaks = self.comm.reduce([_peak(x), _peak(u), _peak(error)], "max").tolist()
            if not early_peak:
                early_end = step + self._horizon - 1
            if step < early_end:
                early_peak = max(early_peak, peaks[0])
            limit = DIVERGED * self._overshoot * max(early_peak, self.excitation.largest)
            self.diverged = math.isinf(peaks[0]) or peaks[0] > limit
            yield Sample(x[: own["x"]], u, z[: own["z"]], q[: own["z"]], r, error, *peaks)
            if self.diverged:
                return
            x = next_x

    def _settling(self) -> tuple[int, float]:
        """How long the loop takes to settle, and its peak over its peak in the first horizon.

        Both come from a trial without Δ, in which an impulse of random sign hits every state, so
        that every mode takes part. It ends after the `duration` of the closed loop at the latest.
        """
        apply, x = self._matrices, draws.signs(self.owned("x"), draws.DISTURBANCE)
        sums = slice(self._own["x"], None)
        early_peak, peak, duration = 0.0, 0.0, 0
        for step in range(1, self._loop.duration):
            x[sums] = 0
            size = self.comm.max(_peak(x))
            peak = max(peak, size)
            if step <= self._horizon:
                early_peak = peak
            if size > SETTLED * peak:
                duration = step + 1
            elif step > duration + self._horizon:
                break
            u = self.agent.step(apply["C"](x) if self._sensed else x)
            x = apply["A"](x) + (apply["B"](u) if self._actuated else u)
        self.agent.reset()
        return max(duration, self._horizon), peak / early_peak

    def _advance(
        self, x: Floats, last_z: Floats, r: Floats, step: int
    ) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """This step's u, z and q, the next state, and this step's tracking error."""
        apply = self._matrices
        w, v = self.excitation.disturbances(step)
        y = apply["C"](x) + v if self._sensed else x
        z = apply["Hx"](x)
        if "Ev" in apply:
            # With Hu as well, z(t) depends on q(t). Δ then reads z(t − 1), to break that loop.
            q = self._delta(last_z if "Hu" in apply else z, step)
            y = y + apply["Ev"](q)
        u = self.agent.step(np.concatenate([y[: self._own[self.agent.measured]], r]))
        if "Hu" in apply:
            z = z + apply["Hu"](u)
        if "Ev" not in apply:
            q = self._delta(z, step)
        if "Ew" in apply:
            w = w + apply["Ew"](q)
        free, sums = apply["A"](x), slice(self._own["x"], None)
        next_x = free + (apply["B"](u) if self._actuated else u) + w
        next_x[sums] = 0
        return u, z, q, next_x, free[sums] - r  # the sums' rows of A give the tracked outputs

    def _perturbation(self) -> perturbation.Perturbation:
        kind, gain = self.scenario.delta, self.size
        if self.part.problem.settings.uncertainty.criterion == "nu":
            gain /= self.part.plant_size("z")  # ν measures the sum of the channels' gains
        if kind == "worst":
            if isinstance(self._loop, ExactLoop):
                return perturbation.WorstCase(self.part, self._loop, self.comm, gain)
            taps = self._loop.uncertainty_columns(self.duration)
            worst = DenseWorstCase(taps, self.owned("z"), self.comm, gain)
            self.radius = worst.radius
            return worst
        if kind == "none":
            return lambda z, step: np.zeros_like(z)
        build = perturbation.constant if kind == "constant" else perturbation.varying
        return build(self.owned("z"), gain, self.scenario.seed)


def _peak(values: Floats) -> float:
    """The largest magnitude, with NaN counted as infinite."""
    peak = float(abs(values).max(initial=0))
    return math.inf if math.isnan(peak) else peak
