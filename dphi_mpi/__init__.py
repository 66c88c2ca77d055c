"""Local, provably robust controllers for large networked plants.

>>> import dphi_mpi as dphi
>>> plant = dphi.Plant.ring()
>>> result = dphi.synthesize(plant, horizon=30, hops=2, criterion="nu", Qu=50, Hu=1, beta_max=3)
>>> print(result.status, result.beta <= 3)
solved True
"""

from __future__ import annotations

import importlib as _importlib
import typing as _typing

from dphi_mpi.network.guard import GUARD as _GUARD
from dphi_mpi.problem.status import InputError, Status

if _typing.TYPE_CHECKING:
    from dphi_mpi.api.controller import Controller
    from dphi_mpi.api.job import rank
    from dphi_mpi.api.plant import Plant
    from dphi_mpi.api.result import Result, load, write_report
    from dphi_mpi.api.synthesis import synthesize
    from dphi_mpi.control.trajectory import Trajectory
    from dphi_mpi.phi_step.backends.extension import Column
    from dphi_mpi.problem.design import Step

__all__ = [
    "Column",
    "Controller",
    "InputError",
    "Plant",
    "Result",
    "Status",
    "Step",
    "Trajectory",
    "load",
    "rank",
    "synthesize",
    "write_report",
]

# The module of each public name. It is imported on first use, because the command must set the
# number of BLAS threads before anything imports numpy.
_MODULE_OF = {
    "Column": "phi_step.backends.extension",
    "Controller": "api.controller",
    "Plant": "api.plant",
    "Result": "api.result",
    "Step": "problem.design",
    "Trajectory": "control.trajectory",
    "load": "api.result",
    "rank": "api.job",
    "synthesize": "api.synthesis",
    "write_report": "api.result",
}

# The only work done on import: under an MPI launcher, an error on one rank must end all of them.
_GUARD.install_if_launched()

if not _typing.TYPE_CHECKING:  # or a type checker would accept every misspelt name

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _importlib.import_module("importlib.metadata").version("dphi-mpi")
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
