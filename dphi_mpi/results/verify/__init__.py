"""An independent check of a controller, from its taps and the plant alone.

It shares no code with the solvers, on purpose, so that a mistake in them cannot confirm itself.
"""

from __future__ import annotations

from dataclasses import replace

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.results.verify.exact import check_exact
from dphi_mpi.results.verify.findings import Verification
from dphi_mpi.results.verify.refutation import check_proof
from dphi_mpi.results.verify.sums import sum_faults

__all__ = ["Verification", "check", "check_proof"]


def check(part: LocalProblem, design: Design, comm: Communicator) -> Verification:
    """Recompute a design's figures, and list where they differ from its claims. Collective."""
    if part.problem.settings.approximate:
        from dphi_mpi.results.verify.approximate import check_approximate

        found = check_approximate(part, design, comm)
    else:
        found = check_exact(part, design, comm)
    return replace(found, faults=found.faults + sum_faults(part, comm))
