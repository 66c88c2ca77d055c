"""The dual problem, whose closed loop is the transpose."""

from __future__ import annotations

from msgspec.structs import replace

from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import Problem

_PAIRS = [("A", "A"), ("B", "C"), ("Qx", "Qw"), ("Qu", "Qv"), ("Hx", "Ew"), ("Hu", "Ev")]
_PAIRS += [("u", "v"), ("l1", "linf"), ("state", "full-control")]
_DUAL = dict(_PAIRS) | {second: first for first, second in _PAIRS}


def transpose(part: LocalProblem) -> LocalProblem:
    """Inputs and measurements change places, as do row sums and column sums."""
    problem, settings = part.problem, part.problem.settings

    def dual(name: str) -> str:
        return _DUAL.get(name, name)

    settings = replace(
        settings,
        feedback=dual(settings.feedback),
        performance=replace(settings.performance, norm=dual(settings.performance.norm)),
        uncertainty=replace(settings.uncertainty, criterion=dual(settings.uncertainty.criterion)),
    )
    matrices = {dual(name): sparse(matrix.T) for name, matrix in problem.matrices.items()}
    node_of = {dual(kind): nodes for kind, nodes in problem.node_of.items()}
    return LocalProblem(
        Problem(settings, matrices, node_of, problem.labels, problem.notes),
        {dual(kind): ids for kind, ids in part.ids.items()},
        {dual(kind): size for kind, size in part.sizes.items()},
        part.owner,
        part.rank,
    )
