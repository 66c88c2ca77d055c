"""The plant with the sums of its tracking errors as further states.

The controller reads y, forms the outputs S y, and keeps one sum for each: σ⁺ = σ + S y − r.
Under output feedback y = C x + v + Ev q, so

    [x]⁺  [A    0] [x]   [B]     [Ew  ]      [y]   [C 0] [x]   [Ev]
    [σ] = [S C  I] [σ] + [0] u + [S Ev] q,   [σ] = [0 I] [σ] + [0 ] q,

apart from w, v and r. A sensor's error thus reaches the sums as it does in the running controller,
and β is that of the loop as it is run. Δ does not read the sums, which are exact. Under state
feedback y = x, so S takes the place of S C, and Ev is zero.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Ints, Sparse, entry_rows, identity, largest_column, sparse
from dphi_mpi.problem.diagnosis import listed
from dphi_mpi.problem.model import SHAPES, Problem
from dphi_mpi.problem.status import InputError
from dphi_mpi.problem.structure import Structure
from dphi_mpi.problem.tracking.outputs import Outputs
from dphi_mpi.problem.tracking.zeros import dependent_outputs


def with_sums(problem: Problem, outputs: Outputs, weight: Sparse) -> Problem:
    """The whole problem, extended by a sum for each output, at the penalty `weight`.

    Raises InputError if the outputs cannot be tracked.
    """
    settings, before = problem.settings, problem.matrices
    nodes = problem.node_of["x"][largest_column(outputs.of_state)]
    _require_trackable(problem, outputs, nodes)
    count, unit = len(nodes), identity(len(nodes))
    # Where each state has a channel of its own, a sum gets an idle one. That keeps the columns of
    # Φ independent.
    idle = Structure.of(problem).channel_per_column and not settings.approximate
    sums = {"x": count, "v": count} | ({"z": count} if idle else {})
    node_of = problem.node_of | {kind: np.r_[problem.node_of[kind], nodes] for kind in sums}

    # The sums' rows of each matrix: on the plant's signals, and on the sums.
    rows: dict[str, tuple[Sparse | None, Sparse | None]] = {
        "A": (outputs.of_state, unit),
        "Sx": (outputs.of_state, unit),
        "C": (None, unit),
        "Qx": (None, weight),
        **{name: (None, _typical(before[name]) * unit) for name in ("Qw", "Qv")},
    }
    if settings.feedback == "output":
        rows |= {"Sv": (outputs.of_reading, unit), "Ew": (outputs.of_reading @ before["Ev"], None)}
    matrices = {}
    for name, kinds in SHAPES.items():
        height, width = (sums.get(kind, 0) for kind in kinds)
        left, right = rows.get(name, (None, None))
        left = sparse((height, before[name].shape[1])) if left is None else left
        right = sparse((height, width)) if right is None else right
        matrices[name] = sparse(sp.block_array([[before[name], None], [left, right]]))

    added = tuple(f"error sum {k}" for k in range(count))
    names = {kind: given + added * (kind in sums) for kind, given in problem.names.items()}
    extended = replace(problem, matrices=matrices, node_of=node_of, names=names, sums=sums)
    if problem.links is not None and settings.locality.graph is None:
        return replace(extended, links=problem.links + extended.coupling("Sx"))
    return extended


def without_sums(problem: Problem) -> Problem:
    """The user's own plant, from a whole problem that may have sums."""
    if not problem.sums:
        return problem
    sizes = {kind: len(of) - problem.sums.get(kind, 0) for kind, of in problem.node_of.items()}
    return replace(
        problem,
        matrices={
            name: matrix[: sizes[SHAPES[name][0]], : sizes[SHAPES[name][1]]]
            for name, matrix in problem.matrices.items()
        },
        node_of={kind: nodes[: sizes[kind]] for kind, nodes in problem.node_of.items()},
        names={kind: names[: sizes[kind]] for kind, names in problem.names.items()},
        sums={},
    )


def _typical(variance: Sparse) -> float:
    """The variance that a sum gets: the mean of the plant's, or 1 if those are all zero.

    A sum's disturbance is the reference, so without one the response to it would be arbitrary.
    """
    return float(variance.diagonal().mean()) or 1.0


def _require_trackable(problem: Problem, outputs: Outputs, nodes: Ints) -> None:
    count, inputs = len(nodes), len(problem.node_of["u"])
    if count > inputs:
        raise InputError(
            f"tracking.outputs: {count:,} outputs cannot be held at their set-points by {inputs:,}"
            f" input{'s' * (inputs > 1)}; give a matrix with a row for each of at most {inputs:,}"
        )
    stuck = dependent_outputs(problem.matrices["A"], problem.matrices["B"], outputs.of_state)
    if len(stuck):
        where = listed("node", np.unique(problem.labels[nodes[stuck]]).tolist())
        raise InputError(
            f"tracking.outputs: no constant input holds {listed('output', stuck.tolist())} (counted"
            f" from 0), at {where}, at every set-point: the plant has a zero at 1 from its inputs"
            " to these outputs. That happens if an output is a rate, such as a speed, if some"
            " depend on each other, or if too few inputs reach them. Track fewer outputs, or others"
        )
    if problem.settings.locality.graph is not None:
        kind = "v" if problem.settings.feedback == "output" else "x"
        output = entry_rows(outputs.of_reading)
        read = problem.node_of[kind][outputs.of_reading.indices]
        for entry in np.flatnonzero(~problem.graph[nodes[output], read])[:1]:
            here, there = problem.labels[[nodes[output[entry]], read[entry]]]
            raise InputError(
                f"tracking.outputs: output {output[entry]} (counted from 0) is summed at node"
                f" {here} and needs a value from node {there}, but locality.graph has no such link"
            )
