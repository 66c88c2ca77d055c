"""The search of a whole plant for a mode that rules out a controller."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dphi_mpi.plants.modes.pbh import unmoved_mode
from dphi_mpi.plants.modes.support import candidate_blocks
from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.diagnosis import FixedMode
from dphi_mpi.problem.model import Problem


def fixed_modes(problem: Problem, suspects: tuple[int, ...] = ()) -> Iterator[FixedMode | None]:
    """For one block of states after another, its mode of largest |λ| that the feedback cannot move.

    A block without one gives None, so that the caller can stop between any two. `suspects` are the
    labels of the nodes to look at first.
    """
    matrices, feedback = problem.matrices, problem.settings.feedback
    label = problem.labels[problem.node_of["x"]]
    sides = {"state": [False], "full-control": [True], "output": [False, True]}[feedback]
    for unseen in sides:
        a, b = matrices["A"], matrices["B"]
        if unseen:
            a, b = sparse(a.T), sparse(matrices["C"].T)
        for block in candidate_blocks(a, b, np.isin(label, suspects)):
            if (found := unmoved_mode(a, b, block)) is None:
                yield None
                continue
            states, nodes = found.states.tolist(), np.unique(label[found.states]).tolist()
            vector = tuple(map(complex, found.vector))
            yield FixedMode(
                found.eigenvalue, found.stable, unseen, tuple(states), vector, tuple(nodes)
            )
