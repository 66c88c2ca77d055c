"""The summary of a run, as it goes into summary.json."""

from __future__ import annotations

import platform
import sys
from typing import Any

import msgspec

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.launch import library
from dphi_mpi.problem.design import Outcome
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.results.store_bundle import encode
from dphi_mpi.results.store_folder import FORMAT, Summary

_PHASES = ("set-up", "phi_step", "d_step", "exchange", "verify", "saving")
_LIBRARIES = ("numpy", "scipy", "numba", "mpi4py", "piqp", "osqp", "cvxpy")


def usage(part: LocalProblem, comm: Communicator) -> dict[str, Any]:
    """What this rank has sent and spent so far."""
    traffic = comm.traffic
    return {
        "rank": comm.rank,
        "nodes": int((part.owner == part.rank).sum()),
        "messages": traffic.messages,
        "bytes": traffic.bytes,
        "peers": len(traffic.peers),
        "rounds": traffic.rounds,
        "reductions": traffic.reductions,
        "seconds": dict.fromkeys(_PHASES, 0.0) | dict(comm.seconds),
        "peak_memory": _peak_memory(),
    }


def summarize(
    outcome: Outcome, part: LocalProblem, ranks: int, traffic: list[dict[str, Any]], **more: object
) -> Summary:
    design = outcome.design
    phases: dict[str, float] = {}
    for rank in traffic:
        for name, seconds in rank["seconds"].items():
            phases[name] = max(seconds, phases.get(name, 0.0))
    summary = {
        "format": FORMAT,
        "status": outcome.status,
        "message": outcome.message,
        "beta": design and design.beta,
        "margin": 1 / design.beta if design and design.beta else None,
        "cost": design and design.cost,
        "iterations": len(outcome.history),
        "beta_lower_bound": design and design.beta_lower_bound,
        "worst_gain": design and design.worst_gain,
        "limiting_nodes": outcome.limiting_nodes,
        "ranks": ranks,
        **more,
        "phases": phases,
        "sizes": part.sizes,
        "notes": part.problem.notes,
        "versions": _versions(),
        "settings": part.problem.settings,
        "history": [step._asdict() for step in outcome.history],
        "traffic": traffic,
    }
    return msgspec.json.decode(encode(summary))  # plain data, the same in memory as on disk


def _versions() -> dict[str, str | None]:
    from importlib.metadata import PackageNotFoundError, version

    try:
        own = version("dphi-mpi")
    except PackageNotFoundError:  # run from a checkout that was never installed
        own = None
    used = {n: getattr(sys.modules[n], "__version__", None) for n in _LIBRARIES if n in sys.modules}
    return {"dphi-mpi": own, "python": platform.python_version(), "mpi": library(), **used}


def _peak_memory() -> int | None:
    """In bytes."""
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
