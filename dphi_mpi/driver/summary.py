"""Making a run's `Summary` from its outcome, the ranks' usage and the libraries' versions."""

from __future__ import annotations

import platform
import sys
from typing import Any

import msgspec

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.launch import library
from dphi_mpi.problem.design import Outcome
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.results.formats import format_of
from dphi_mpi.results.store_bundle import encode
from dphi_mpi.results.summary import FrontierPoint, HistoryRow, RankUsage, StoredMode, Summary

_PHASES = ("set-up", "phi_step", "d_step", "exchange", "verify", "saving")
_LIBRARIES = ("numpy", "scipy", "mpi4py", "piqp", "osqp", "cvxpy")


def usage(part: LocalProblem, comm: Communicator) -> RankUsage:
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
    outcome: Outcome,
    part: LocalProblem,
    ranks: int,
    traffic: list[RankUsage],
    *,
    seconds: float,
    config: dict[str, Any],
    plant_folder: str | None = None,
    design_folder: str | None = None,
    central_cost: float | None = None,
    cost_note: str | None = None,
) -> Summary:
    """The summary of an outcome. `traffic` has the `usage` of each rank that could be asked."""
    design, settings = outcome.design, part.problem.settings
    phases: dict[str, float] = {}
    for rank in traffic:
        for name, spent in rank["seconds"].items():
            phases[name] = max(spent, phases.get(name, 0.0))
    summary = Summary(
        format=format_of(part.problem, design),
        status=outcome.status,
        message=outcome.message,
        cause=outcome.cause,
        mode=StoredMode.of(outcome.mode) if outcome.mode else None,
        advice=outcome.advice,
        beta=design.beta if design else None,
        margin=1 / design.beta if design and design.beta else None,
        cost=design.cost if design else None,
        beta_range=design.beta_range if design else None,
        cost_range=design.cost_range if design else None,
        central_cost=central_cost,
        cost_note=cost_note,
        frontier=[FrontierPoint(each.beta, each.cost, None) for each in outcome.frontier] or None,
        hops=settings.locality.hops,
        horizon=settings.horizon,
        iterations=len(outcome.history),
        beta_lower_bound=design.beta_lower_bound if design else None,
        worst_gain=design.worst_gain if design else None,
        limiting_nodes=outcome.limiting_nodes,
        ranks=ranks,
        seconds=seconds,
        plant_folder=plant_folder,
        design_folder=design_folder,
        proof_cover=outcome.proof_cover,
        cost_lower_bound=outcome.cost_lower_bound,
        config=config,
        phases=phases,
        sizes=part.sizes,
        notes=list(part.problem.notes),
        versions=_versions(),
        settings=settings,
        history=[HistoryRow(step.beta, step.cost) for step in outcome.history],
        traffic=traffic,
    )
    # Through JSON, so that it is the same in memory as on disk: no NumPy scalars, no infinities.
    return msgspec.json.decode(encode(summary), type=Summary)


def _versions() -> dict[str, str | None]:
    own, compiler = map(_installed_version, ("dphi-mpi", "numba"))  # a run does not import numba
    used = {n: getattr(sys.modules[n], "__version__", None) for n in _LIBRARIES if n in sys.modules}
    python = platform.python_version()
    return {"dphi-mpi": own, "python": python, "mpi": library(), "numba": compiler, **used}


def _installed_version(name: str) -> str | None:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version(name)
    except PackageNotFoundError:  # as in a checkout that was never installed
        return None


def _peak_memory() -> int | None:
    """This process's peak resident memory in bytes, where the system reports it."""
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
