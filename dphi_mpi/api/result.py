"""What a synthesis gave: its figures, its taps and its controller."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dphi_mpi.api.controller import Controller
from dphi_mpi.api.defaults import DefaultWord
from dphi_mpi.api.job import joined
from dphi_mpi.api.plant import PathLike
from dphi_mpi.api.share import Share, in_memory
from dphi_mpi.containment.taps import whole_taps
from dphi_mpi.control.scenario import Delta, Disturbance, Scenario
from dphi_mpi.control.simulation import Simulation
from dphi_mpi.control.trajectory import Trajectory, gathered, record
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import all_or_none, together
from dphi_mpi.network.launch import world
from dphi_mpi.problem.arrays import Floats, Sparse
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.proof import Proof
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.frontier import as_result
from dphi_mpi.results.store import open_result, read_share, save_result
from dphi_mpi.results.store_proof import read_proof
from dphi_mpi.results.summary import Summary
from dphi_mpi.results.verdict import verdict

Block: TypeAlias = Literal["xw", "uw", "xv", "uv", "observer_xw", "observer_xv"]

_IMPULSE = DefaultWord("impulse")


class Result(Share):
    """What `synthesize` or `load` returns. The figures are None where there is no controller.

    Under mpirun each rank holds its own share of the taps. The attributes are the same on all
    ranks, and all ranks must call a method together. A result of one rank can be pickled.

    Attributes:
        status, message: how the run ended, and why.
        cause: what makes the problem infeasible, such as "hops" or "unstabilisable"; else None.
        advice: where there is no controller, settings that give one, as {"locality.hops": 5}.
        beta, margin: the loop is stable for every Δ smaller than margin = 1 / beta.
        cost: in the norm that was asked for.
        central_cost: the H2 cost of the LQR, Kalman filter or LQG, which has no locality and no
            horizon. None for a large plant, for another norm, or if there is no such controller.
        hops, horizon: as used.
        beta_range, cost_range: under approximate containment, the proved ranges of the true
            closed loop's β and cost. `beta` is the upper end of the first. Otherwise None.
        frontier: with that method, a `Result` for each point, the nominal one first; else empty.
        history: β and cost after each iteration.
        beta_lower_bound: a proved bound on the β of any controller, if the method gives one.
        worst_gain: the gain under any Δ within `size`, if that was given and the gain is bounded.
        limiting_nodes: the nodes that limit the margin, if the method names them.
        sample_time: that of the plant, and so of the controller; None if it is not known.
        verdict: what is guaranteed, in words.
        summary: all that goes into summary.json, with times and traffic.
    """

    def __init__(
        self,
        part: LocalProblem,
        design: Design | None,
        summary: Summary,
        proof: Proof | None = None,
        frontier: Sequence[Design] = (),
    ) -> None:
        self._part, self._design, self._summary = part, design, summary
        self._whole = world().size == 1
        self._proof = proof
        self._neighbourhood: Communicator | None = None
        self.status = summary.status
        self.message: str = summary.message
        self.cause: str | None = summary.cause
        self.advice: dict[str, Any] = dict(summary.advice)
        self.beta: float | None = summary.beta
        self.margin: float | None = math.inf if self.beta == 0 else summary.margin
        self.cost: float | None = summary.cost
        self.central_cost: float | None = summary.central_cost
        self.hops: int = summary.hops
        self.horizon: int = summary.horizon
        self.beta_range: tuple[float, float] | None = summary.beta_range
        self.cost_range: tuple[float, float] | None = summary.cost_range
        self.history = summary.steps()
        self.beta_lower_bound: float | None = summary.beta_lower_bound
        self.worst_gain: float | None = summary.worst_gain
        self.limiting_nodes: tuple[int, ...] = tuple(summary.limiting_nodes)
        points = []
        for number, point in enumerate(frontier, 1):
            own_part, own = as_result(part, summary, number, point)
            points.append(Result(own_part, in_memory(point), own))
        self.frontier: tuple[Result, ...] = tuple(points)
        self.sample_time: float | None = part.problem.sample_time
        self.verdict = "\n".join(verdict(summary))
        self.summary: dict[str, Any] = summary.to_record()

    def controller(self) -> Controller:
        """A new controller, at rest."""
        comm, design = self._joined("Result.controller"), self._found()
        if self._neighbourhood is None:
            comm.connect(np.unique(self._part.owner))
            self._neighbourhood = comm
        with all_or_none(comm):
            return Controller(self._part, design, self._neighbourhood)

    def taps(self, block: Block, *, local: bool = False) -> list[Sparse]:
        """Taps 0 to T of one block of Φ, as sparse matrices: `taps("uw")[p]` is Φuw(p).

        Under exact containment the taps are the closed-loop response. Under approximate
        containment they define the controller, but are not the response: `simulate` shows that.
        Output feedback then has the blocks "xw" and "uw" of a state feedback, and "observer_xw"
        and "observer_xv" of its observer.

        Every rank gets the whole block. With `local` a rank gets only its own columns (rows
        under full control and of an observer) in matrices of the same shape, and need not wait
        for the others.

        >>> import dphi_mpi as dphi
        >>> plant = dphi.Plant([[0.5, 0], [1, 2]], [[1, 0], [0, 1]])
        >>> result = dphi.synthesize(plant, horizon=1, hops=1, criterion="nu", method="nominal")
        >>> result.taps("uw")[1].toarray().round(6)
        array([[-0.5,  0. ],
               [-1. , -2. ]])
        """
        comm = Communicator() if local else self._joined(f"Result.taps({block!r})")
        part, design, settings = self._part, self._found(), self._part.problem.settings
        if block not in (stored := settings.stored_blocks):
            raise InputError(
                f"block: feedback {settings.feedback!r} has {', '.join(stored)}, not {block!r}"
            )
        return whole_taps(part, design, comm, block)

    def scaling(self) -> Floats:
        """The diagonal of the D for which ‖D M D⁻¹‖ is `beta`, one entry per channel of Δ."""
        comm, part = self._joined("Result.scaling"), self._part
        own = self._found().scaling.copy()
        return gathered(comm, part.ids["z"][part.owned("z")], own, part.sizes["z"])[
            : part.plant_size("z")
        ]

    def simulate(
        self,
        disturbance: Disturbance | ArrayLike | PathLike = _IMPULSE,
        *,
        reference: ArrayLike | PathLike | None = None,
        node: int | None = None,
        delta: Delta = "none",
        size: float | None = None,
        fraction: float | None = None,
        steps: int | None = None,
        seed: int = 0,
        signals: bool = True,
    ) -> Trajectory:
        """Run the controller against the plant, as `dphi simulate` does.

        Args:
            disturbance: a unit impulse or step on the states of `node`, white noise on every node,
                none, or an array or file with a row for each step and a column for each state.
                With a reference the default is none.
            reference: with tracking, a set-point for all outputs (or those at `node`), one for
                each, or an array or file with a row for each step.
            delta: the perturbation: constant or varying errors, or for L1 the worst case.
            steps: by default a multiple of the time that an impulse response lasts.
            size, fraction: Δ's size, or its share of the margin. The default is 0.95 of it.
            signals: False keeps only each step's peaks, which suits a large plant.

        >>> import dphi_mpi as dphi
        >>> result = dphi.synthesize(
        ...     dphi.Plant.ring(), horizon=5, hops=2, criterion="l1", method="nominal"
        ... )
        >>> [result.simulate(delta="worst", fraction=share).diverged for share in (0.95, 2)]
        [False, True]
        """
        with self._connected("Result.simulate") as comm:
            if disturbance is _IMPULSE and reference is not None:
                disturbance = "none"
            scenario = Scenario(disturbance, node, delta, size, fraction, steps, seed, reference)
            return record(Simulation(self._part, self._found(), comm, scenario), signals=signals)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write a result folder, as `dphi run` does. Each rank writes its own part."""
        with all_or_none(comm := self._joined("Result.save")):
            folder = Path(folder).expanduser()
            save_result(
                folder,
                self._part,
                self._design,
                self._summary,
                comm,
                overwrite,
                self._proof,
                [point._found() for point in self.frontier],
            )

    def export(self, file: PathLike, *, node: int | None = None, prefix: str | None = None) -> None:
        """Write the controller to a .npz, .mat or .c file, as `dphi export` does.

        A .c file gets a .h file beside it. With `node` the two hold only that node's share, and
        `prefix` starts every name in them. Under mpirun the taps are gathered, and rank 0 writes.
        """
        from dphi_mpi.export.formats import export
        from dphi_mpi.export.gathered import whole_design

        with all_or_none(comm := self._joined("Result.export")):
            problem, design = whole_design(self._part, self._found(), comm)
            with together(comm):
                if comm.rank == 0:
                    export(problem, design, Path(file).expanduser(), node, prefix)

    def __repr__(self) -> str:
        if self._design is None:
            return f"Result(status={self.status.value!r}, message={self.message!r})"
        return f"Result(status={self.status.value!r}, beta={self.beta:.6g}, cost={self.cost:.6g})"

    def _found(self) -> Design:
        """The controller. Raises InputError, with the verdict, if there is none."""
        if self._design is None:
            raise InputError(f"there is no controller. {self.verdict}")
        return self._design

    @contextmanager
    def _connected(self, call: str) -> Iterator[Communicator]:
        """A communicator that is connected to the neighbouring ranks for the length of one call."""
        with all_or_none(comm := self._joined(call)):
            comm.connect(np.unique(self._part.owner))
            try:
                yield comm
            finally:
                comm.disconnect()


def load(folder: PathLike) -> Result:
    """The result in a folder, whatever number of ranks wrote it. Each rank reads its share."""
    with all_or_none(comm := joined("load")):
        summary, part, design = read_share(Path(folder).expanduser(), comm)
        comm.disconnect()
        with together(comm):
            design, name = in_memory(design), summary.proof_folder
            proof = read_proof(Path(folder).expanduser(), name, part) if name else None
            frontier = (
                open_result(Path(folder).expanduser()).frontier(part) if summary.frontier else ()
            )
    return Result(part, design, summary, proof, frontier)


def write_report(folders: PathLike | Sequence[PathLike], out: PathLike | None = None) -> Path:
    """Write the page of `dphi report` for one or more result folders, and return its path."""
    listed = [folders] if isinstance(folders, str | os.PathLike) else folders
    page = Path()
    with all_or_none(comm := joined("write_report")), together(comm):
        if comm.rank == 0:
            from dphi_mpi.report import page as pages

            paths = [Path(folder).expanduser() for folder in listed]
            page = pages.write_report(paths, None if out is None else Path(out).expanduser())
    return comm.broadcast(page)
