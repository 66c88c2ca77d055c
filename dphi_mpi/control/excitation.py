"""What drives a simulation: the disturbance w, the sensor noise v and the reference r."""

from __future__ import annotations

import math

import numpy as np

from dphi_mpi.control.scenario import Scenario
from dphi_mpi.control.series import read_series
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.problem import draws
from dphi_mpi.problem.arrays import Floats, Sparse, entry_rows, sparse
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import InputError


class Excitation:
    """This rank's share of a scenario's w, v and r. Making one is collective.

    w and v have an entry for each own x and v, also for those of the error sums.

    Attributes:
        node: the label of the node that an impulse or a step hits.
        rows: the number of steps that the longer table covers, or 0 without tables.
        last_change: the step from which the reference is constant.
        largest: the largest magnitude in the tables and set-points.
    """

    def __init__(self, part: LocalProblem, comm: Communicator, scenario: Scenario) -> None:
        problem, self._scenario = part.problem, scenario
        self._sensed = problem.settings.feedback != "state"
        self._keys = {kind: part.ids[kind][part.owned(kind)] for kind in "xv"}
        self._deviation = {
            kind: np.sqrt(problem.matrices[weight].diagonal()[part.owned(kind)])
            for kind, weight in (("x", "Qw"), ("v", "Qv"))
        }
        self.node = _chosen_node(part, comm, scenario.node)
        self._at_node = problem.labels[problem.node_of["x"][part.owned("x")]] == self.node
        states, outputs = part.owned_split("x")
        self._sums = len(outputs)
        tables: dict[str, Sparse] = {}
        with together(comm):
            if scenario.kind == "table":
                size = part.plant_size("x")
                tables["w"] = read_series(scenario.disturbance, "disturbance", size, problem)
            if (given := scenario.reference) is not None:
                count = problem.sums["x"]
                given = np.full((1, count), given) if scenario.one_set_point else given
                tables["r"] = read_series(given, "reference", count, problem)
        self.rows = max((table.shape[0] for table in tables.values()), default=0)
        self.largest = max((abs(t.data).max(initial=0) for t in tables.values()), default=0.0)
        self.last_change = 0
        self._w = tables["w"][:, states] if "w" in tables else None
        self._r = sparse((1, self._sums))
        if "r" in tables:
            changes = entry_rows(sparse(tables["r"][1:] - tables["r"][:-1]))
            self.last_change = int(changes.max(initial=-1)) + 1
            self._r = tables["r"][:, outputs]
        if scenario.reference_at_node:
            here = self._at_node[len(states) :]
            if not comm.any(here.any()):
                raise InputError(f"node: no output is tracked at node {self.node}")
            self._r = sparse(self._r.toarray() * here)
        self._held = _row(self._r, self.last_change)

    def disturbances(self, step: int) -> tuple[Floats | float, Floats | float]:
        """w and v at a step. After the end of its table w is zero."""
        kind = self._scenario.kind
        if kind == "noise":
            noise = self._drawn("v", draws.NOISE, step) if self._sensed else 0.0
            return self._drawn("x", draws.DISTURBANCE, step), noise
        if kind == "step" or (kind == "impulse" and step == 0):
            return self._at_node.astype(float), 0.0
        if self._w is not None and step < self._w.shape[0]:
            return np.concatenate([_row(self._w, step), np.zeros(self._sums)]), 0.0
        return 0.0, 0.0

    def reference(self, step: int) -> Floats:
        """r at a step. After the end of its table the last row holds."""
        return self._held if step >= self.last_change else _row(self._r, step)

    def _drawn(self, kind: str, stream: int, step: int) -> Floats:
        unit = draws.normal(self._keys[kind], self._scenario.seed, stream, step)
        return self._deviation[kind] * unit


def _row(table: Sparse, row: int) -> Floats:
    values, span = np.zeros(table.shape[1]), slice(*table.indptr[row : row + 2])
    values[table.indices[span]] = table.data[span]
    return values


def _chosen_node(part: LocalProblem, comm: Communicator, wanted: int | None) -> int:
    """The label `wanted`, or by default the lowest. Raises InputError if there is no such node."""
    labels = part.problem.labels
    lowest = int(comm.min(float(labels.min()) if len(labels) else math.inf))
    if wanted is None:
        return lowest
    if not comm.any((labels == wanted).any()):
        highest = int(comm.max(labels.max(initial=lowest)))
        raise InputError(f"node: the plant has no node {wanted}; it has {lowest} to {highest}")
    return wanted
