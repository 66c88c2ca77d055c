"""The back end that the settings name."""

from __future__ import annotations

from typing import Any

from dphi_mpi.phi_step.backends.base import Backend
from dphi_mpi.phi_step.backends.kernel import KernelBackend
from dphi_mpi.phi_step.columns import LocalColumns


def choose_backend(columns: LocalColumns, extension: Any = None) -> Backend:
    return KernelBackend(columns)
