"""The back end that the settings name."""

from __future__ import annotations

from typing import Any

from dphi_mpi.phi_step.backends.base import Backend
from dphi_mpi.phi_step.backends.kernel import KernelBackend
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.problem.status import InputError


def choose_backend(columns: LocalColumns, extension: Any = None) -> Backend:
    """The back end of `solver.backend`. A library is imported only if it is chosen."""
    name = columns.stacked.settings.solver.backend
    if name == "cvxpy":
        from dphi_mpi.phi_step.backends.with_cvxpy import CvxpyBackend

        return CvxpyBackend(columns, extension)
    if extension is not None:
        raise InputError("extension: adds cvxpy expressions, so it needs solver.backend: cvxpy")
    if name == "osqp":
        from dphi_mpi.phi_step.backends.with_osqp import OsqpBackend

        return OsqpBackend(columns)
    return KernelBackend(columns)
