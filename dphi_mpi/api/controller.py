"""A result's controller as a running system."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dphi_mpi.api.job import neighbours_watched
from dphi_mpi.api.share import Share
from dphi_mpi.control.realisation import agent
from dphi_mpi.control.scenario import require_tracking
from dphi_mpi.control.state_space import controller_state_space
from dphi_mpi.control.trajectory import gathered
from dphi_mpi.export.python_control import to_control
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats, Ints, Sparse
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import InputError


class Controller(Share):
    """u = K y, in the internally stable SLS realisation. Get one from `Result.controller`.

    Under state feedback y is the state. Under full control u has one entry per state, and adds
    to it directly. The controller remembers the last `horizon` steps, and starts at rest.
    Output feedback with approximate containment also keeps an observer's estimate of the state.
    With tracking, y is still that of your own plant: the controller keeps the error sums itself.

    Attributes:
        sensors, actuators: the indices in y and in u of this rank's own nodes. On one rank
            they are all of them.
        tracked: likewise the indices in the reference. It is empty without tracking.

    >>> import dphi_mpi as dphi
    >>> plant = dphi.Plant([[2.0]], [[1.0]])
    >>> result = dphi.synthesize(plant, horizon=1, hops=0, criterion="l1", method="nominal")
    >>> result.controller().step([1.0])
    array([-2.])
    """

    _design: Design

    def __init__(self, part: LocalProblem, design: Design, comm: Communicator) -> None:
        self._part, self._design, self._comm = part, design, comm
        self._whole = comm.size == 1
        self._agent = agent(part, design, comm)
        measured, actuated = self._agent.measured, self._agent.actuated
        self._sizes = part.plant_size(measured), part.sizes[actuated]
        self._references = part.problem.sums.get(measured, 0)
        sensors, tracked = part.owned_split(measured)
        self.sensors: Ints = sensors
        self.tracked: Ints = tracked
        self.actuators: Ints = part.ids[actuated][part.owned(actuated)]

    def step(self, y: ArrayLike, reference: ArrayLike | None = None) -> Floats:
        """The input u(t) for the measurement y(t). Call it once per time step.

        With tracking, `reference` is r(t): a set-point for each tracked output, or one number for
        all. It is not remembered, and is zero in a call that leaves it out.
        """
        if not self._whole:
            self._joined("Controller.step")
        measured = _reading(y, self._sizes[0])[self.sensors]
        wanted = self._set_points(reference, self._references)[self.tracked]
        own = self._agent.step(np.concatenate([measured, wanted]))
        u = gathered(self._comm, self.actuators, own, self._sizes[1])
        return u[:, None] if np.ndim(y) == 2 else u

    def step_local(self, y: ArrayLike, reference: ArrayLike | None = None) -> Floats:
        """`step` on this rank's share, from y[sensors] and reference[tracked] to u[actuators].

        It exchanges data with neighbouring ranks only, where `step` gathers all of u.
        """
        with neighbours_watched(self._comm):
            measured = _reading(y, len(self.sensors))
            wanted = self._set_points(reference, len(self.tracked))
            return self._agent.step(np.concatenate([measured, wanted]))

    def reset(self) -> None:
        """Forget the past, and start again at rest."""
        self._agent.reset()

    def state_space(self, *, reference: bool = False) -> tuple[Sparse, Sparse, Sparse, Sparse]:
        """Sparse (A, B, C, D) such that ξ⁺ = A ξ + B y and u = C ξ + D y, from ξ = 0.

        With `reference`, a tracking controller's input is y and then r. Otherwise r is zero.
        """
        comm = self._joined("Controller.state_space")
        if reference:
            require_tracking(self._part.problem.settings)
        return controller_state_space(self._part, self._design, comm, reference)

    def to_control(
        self, dt: float | bool = True, *, named: bool = False, reference: bool = False
    ) -> Any:
        """The controller as a discrete python-control system from y to u.

        Its sign is included: close the loop with **positive** feedback, as in
        `control.feedback(plant, controller, sign=+1)`. With `dt=True` it has the plant's sample
        time or, if that is not known, takes that of any system that it is joined to. Its signals
        are y[0], y[1], … and u[0], u[1], …, or with `named` they have the plant's names.
        With `reference`, a tracking controller has the further inputs r[0], r[1], … after y.
        """
        state_space = partial(self.state_space, reference=reference)
        return to_control(self._part, state_space, dt, named)

    def _set_points(self, reference: ArrayLike | None, size: int) -> Floats:
        if reference is None:
            return np.zeros(size)
        require_tracking(self._part.problem.settings)
        values = np.full(size, reference) if np.ndim(reference) == 0 else reference
        return _reading(values, size, "reference", "set-points")

    def __repr__(self) -> str:
        return f"Controller(measurements={self._sizes[0]}, inputs={self._sizes[1]})"


def _reading(y: ArrayLike, size: int, name: str = "y", noun: str = "measurements") -> Floats:
    """Refuse a bad measurement or reference before it enters the controller's memory."""
    values = np.asarray(y)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a vector of real numbers")
    if values.size != size or values.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} must be a vector of {size} {noun}, not of shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{name} has an entry that is not finite")
    return values.astype(np.float64).ravel()
