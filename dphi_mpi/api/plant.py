"""A plant from arrays, python-control, a file or a generator."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dphi_mpi.driver.specification import Specification
from dphi_mpi.plants import sources
from dphi_mpi.plants.continuous import Discretisation, discretised
from dphi_mpi.plants.grids import Actuators, Reactance
from dphi_mpi.problem.arrays import Ints, Sparse
from dphi_mpi.problem.checks import checked_dynamics
from dphi_mpi.problem.model import Dynamics
from dphi_mpi.problem.naming import named, named_if_possible
from dphi_mpi.problem.parsing import parse
from dphi_mpi.problem.settings import Limits, Section, Settings
from dphi_mpi.problem.status import InputError

Matrix: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix
PathLike: TypeAlias = str | os.PathLike[str]


class _Sampling(Section, frozen=True):
    """The arguments on sampling, so that they are checked as the config keys of those names are."""

    time_step: sources.Size | None = None
    discretise: Discretisation = "euler"
    sample_time: sources.Size | None = None


class Plant:
    """x⁺ = A x + B u + w, y = C x + v, on a network of nodes.

    Args:
        A, B, C: dense or sparse. C defaults to the identity.
        state_node: a whole number for each state; states with the same number form a node. By
            default state i is node i. Two nodes are neighbours if A, B or C couples them.
        time_step: says that A and B are in continuous time, and discretises them with this
            step in a way that keeps them sparse. `notes` then gives the error.
        discretise: "euler" for forward Euler, or "hold" for the exact zero-order hold. Under
            both, neighbours are those of the continuous model.
        limits: the config's `limits` section, as a mapping. It limits how far a hold fills in.
        sample_time: the step of an A and B that are in discrete time already. It changes no
            matrix; like `time_step`, it goes with the result to its exports and plots.
        state_names, input_names, output_names: a string for each entry of x, u and y. They go
            with the result too.

    >>> plant = Plant([[1.2, 0.4], [0, 0.9]], [[0], [1]], state_node=[7, 7])
    >>> plant
    Plant(nodes=1, states=2, inputs=1, measurements=2)
    >>> plant.A.nnz
    3
    """

    _built: Dynamics | None = None
    _choice: sources.PlantChoice | None = None  # the config's `plant`, unless it came as arrays
    _state_feedback_only: str | None = None

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix | None = None,
        *,
        state_node: ArrayLike | None = None,
        time_step: float | None = None,
        discretise: Discretisation = "euler",
        limits: Mapping[str, float] | None = None,
        sample_time: float | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        plant = checked_dynamics(A, B, C, state_node)
        plant = named(plant, {"x": state_names, "u": input_names, "v": output_names})
        keys = {"time_step": time_step, "discretise": discretise, "sample_time": sample_time}
        sampling = parse(keys, _Sampling)
        if sample_time is not None and time_step is not None:
            raise InputError(
                "give time_step for a plant in continuous time, or sample_time for one in discrete"
                " time, not both"
            )
        self._built = discretised(
            plant, sampling.time_step, sampling.discretise, parse(limits or {}, Limits)
        )
        if sample_time is not None:  # there is no doubt about its time base to note
            self._built = replace(self._built, sample_time=sampling.sample_time, notes=())

    @classmethod
    def from_control(
        cls,
        system: Any,
        *,
        state_node: ArrayLike | None = None,
        time_step: float | None = None,
        discretise: Discretisation = "euler",
        limits: Mapping[str, float] | None = None,
    ) -> Self:
        """The plant of a python-control `StateSpace`. A continuous one needs `time_step`.

        One with `dt=None` may be either: it is continuous if `time_step` is given, else discrete.
        Its sample time is kept, and so are the names of its signals, unless they are the defaults.

        >>> import control
        >>> Plant.from_control(control.ss([[-1.0]], [[1.0]], [[1.0]], 0), time_step=0.1).A.toarray()
        array([[0.9]])
        """
        if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
            raise InputError(
                f"system: expected a state-space system, not a {type(system).__name__}; locality"
                " is defined on the states, so choose a realisation with control.ss"
            )
        if system.dt and time_step is not None:
            raise InputError("time_step: the system is in discrete time already")
        # python-control's None leaves the time base open. SciPy's None means continuous time.
        unspecified = system.dt is None and hasattr(system, "isdtime")
        if not system.dt and not unspecified and time_step is None:
            raise InputError("time_step: the system is not in discrete time, so it needs one")
        plant = cls(
            system.A,
            system.B,
            system.C,
            state_node=state_node,
            time_step=time_step,
            discretise=discretise,
            limits=limits,
        )
        if system.dt:  # there is no doubt about its time base to note
            known = None if system.dt is True else float(system.dt)
            plant._built = replace(plant._dynamics, notes=(), sample_time=known)
        elif time_step is None:
            note = "The system has dt=None, and with no time_step it is taken to be discrete."
            plant._built = replace(plant._dynamics, notes=(note, *plant.notes))
        for kind, noun, letter in (("x", "state", "x"), ("u", "input", "u"), ("v", "output", "y")):
            labels = list(getattr(system, f"{noun}_labels", ()))
            if labels != [f"{letter}[{index}]" for index in range(len(labels))]:
                plant._built = named_if_possible(plant._dynamics, kind, labels)
        if np.any(system.D):
            plant._state_feedback_only = (
                "D is not zero, and the plant must have y = C x; if the controller will subtract"
                " D u from y, use Plant(system.A, system.B, system.C)"
            )
        return plant

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        time_step: float | None = None,
        discretise: Discretisation = "euler",
        names: Mapping[str, str] | None = None,
        limits: Mapping[str, float] | None = None,
    ) -> Self:
        """The plant in a .npz or .mat file, or in a folder of Matrix Market or CSV files.

        `names` maps A, B, C, D, E, state_node and Ts to the file's own names for them.
        """
        plant, kind = cls._chosen(
            "file", path=_found(path), time_step=time_step, discretise=discretise, names=names
        )
        allowed = parse(limits or {}, Limits)
        try:
            plant._built = kind.read(allowed, measured=True)
        except InputError as error:  # the file may still serve for state feedback
            plant._built = kind.read(allowed, measured=False)
            plant._state_feedback_only = str(error)
        return plant

    @classmethod
    def from_matpower(
        cls,
        file: PathLike,
        *,
        time_step: float = 0.2,
        damping: float = 1.0,
        actuators: Actuators = "all",
        reactance: Reactance = "absolute",
        least_reactance: float | None = None,
        limits: Mapping[str, float] | None = None,
    ) -> Self:
        """The linearised swing equations of a MATPOWER case: angle and frequency at each bus.

        `actuators` is "all" for an input at every bus, or "generators" for one at each bus with a
        generator in service. A line with reactance x has the stiffness 1/|x|, or 1/x if `reactance`
        is "signed". A smaller |x| than `least_reactance`, zero included, counts as that.
        """
        plant, kind = cls._chosen(
            "matpower",
            file=_found(file),
            time_step=time_step,
            damping=damping,
            actuators=actuators,
            reactance=reactance,
            least_reactance=least_reactance,
        )
        plant._built = kind.read(parse(limits or {}, Limits), measured=True)
        return plant

    @classmethod
    def ring(cls, nodes: int = 10, *, seed: int = 420, spectral_radius: float = 3.0) -> Self:
        """A random ring with B = C = I. The defaults give the one in Li and Doyle's paper.

        >>> Plant.ring()
        Plant(nodes=10, states=10, inputs=10, measurements=10)
        """
        return cls._chosen("ring", nodes=nodes, seed=seed, spectral_radius=spectral_radius)[0]

    @classmethod
    def tiled_ring(cls, nodes: int, *, jitter: float = 0.0, seed: int = 0) -> Self:
        """The paper's ring repeated, each coupling times 1 ± jitter.

        With scalar weights each rank builds only its own stretch of it.
        """
        return cls._chosen("tiled_ring", nodes=nodes, jitter=jitter, seed=seed)[0]

    @property
    def A(self) -> Sparse:
        """The state matrix in discrete time, as a sparse copy."""
        return self._dynamics.a.copy()

    @property
    def B(self) -> Sparse:
        """The input matrix in discrete time, as a sparse copy."""
        return self._dynamics.b.copy()

    @property
    def C(self) -> Sparse:
        """The measurement matrix, as a sparse copy."""
        return self._dynamics.c.copy()

    @property
    def state_node(self) -> Ints:
        """The number of each state's node."""
        nodes, labels = self._dynamics.state_node, self._dynamics.labels
        return nodes.copy() if labels is None else labels[nodes]

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading or discretising found, such as the discretisation error."""
        return self._dynamics.notes

    def __repr__(self) -> str:
        plant = self._dynamics
        return (
            f"Plant(nodes={plant.state_node.max() + 1}, states={plant.a.shape[0]},"
            f" inputs={plant.b.shape[1]}, measurements={plant.c.shape[0]})"
        )

    @classmethod
    def _chosen(cls, kind: str, **keys: Any) -> tuple[Self, sources.PlantKind]:
        """A plant not yet read, of a kind that a config can name, and that kind's checked keys."""
        plant = cls.__new__(cls)
        plant._choice = parse({kind: keys}, sources.PlantChoice)
        return plant, getattr(plant._choice, kind)

    @property
    def _dynamics(self) -> Dynamics:
        """The plant's matrices. A ring is built only when they are first asked for."""
        if self._built is None:
            assert self._choice is not None
            self._built = self._choice.chosen()[1].read(Limits(), measured=True)
        return self._built

    @property
    def _has_lines(self) -> bool:
        """Whether it is a power grid."""
        return self._built is not None and self._built.lines is not None

    def _specification(self, settings: Settings, arrays: Mapping[str, Any]) -> Specification:
        """This plant with these settings, and with the weights and factors given as arrays."""
        return Specification(settings, self._choice, self._built, arrays, self._state_feedback_only)


def _found(path: PathLike) -> Path:
    """The absolute path of a file or folder, which must exist."""
    found = Path(path).expanduser().resolve()
    if not found.exists():
        raise InputError(f"there is no file {path}")
    return found
