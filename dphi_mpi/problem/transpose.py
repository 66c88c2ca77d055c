"""The dual problem, whose closed loop is the transpose. It turns full control into state
feedback.
"""

from __future__ import annotations

import dataclasses

from msgspec.structs import replace

from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.local_problem import LocalProblem

_PAIRS = [("A", "A"), ("B", "C"), ("Qx", "Qw"), ("Qu", "Qv"), ("Hx", "Ew"), ("Hu", "Ev")]
_PAIRS += [("u", "v"), ("l1", "linf"), ("state", "full-control")]
_DUAL = dict(_PAIRS) | {second: first for first, second in _PAIRS}


def dual(name: str) -> str:
    """The name of a matrix, signal, norm or feedback kind in the transposed problem."""
    return _DUAL.get(name, name)


def transpose(part: LocalProblem) -> LocalProblem:
    """A rank's part of the dual: B and C change places, as do H and E, and L1 and L∞."""
    problem, settings = part.problem, part.problem.settings

    settings = replace(
        settings,
        feedback=dual(settings.feedback),
        performance=replace(settings.performance, norm=dual(settings.performance.norm)),
        uncertainty=replace(settings.uncertainty, criterion=dual(settings.uncertainty.criterion)),
    )
    matrices = {dual(name): sparse(matrix.T) for name, matrix in problem.matrices.items()}
    node_of = {dual(kind): nodes for kind, nodes in problem.node_of.items()}
    matrices["Sv"] = sparse((len(node_of["v"]),) * 2)  # only a running controller reads it
    return LocalProblem(
        dataclasses.replace(problem, settings=settings, matrices=matrices, node_of=node_of),
        {dual(kind): ids for kind, ids in part.ids.items()},
        {dual(kind): size for kind, size in part.sizes.items()},
        part.owner,
        part.rank,
    )
