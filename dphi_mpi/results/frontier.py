"""The points of a frontier, each as a result of its own."""

from __future__ import annotations

from dataclasses import replace

import msgspec

from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.settings import Algorithm
from dphi_mpi.problem.status import Status
from dphi_mpi.results.formats import format_of
from dphi_mpi.results.summary import HistoryRow, Summary


def as_result(
    part: LocalProblem, summary: Summary, number: int, design: Design
) -> tuple[LocalProblem, Summary]:
    """The problem and the summary of a frontier's point, which is numbered from 1.

    Its settings are those that ask for this one controller: `nominal` for the first point, and
    `best-cost` at its own β for the others. Times and traffic are those of the whole frontier.
    """
    wanted: dict[str, object] = {"method": "nominal"}
    if number > 1:
        wanted = {"method": "best-cost", "beta_max": design.beta or 1e-100}
    algorithm = msgspec.structs.replace(
        summary.settings.algorithm, points=Algorithm().points, **wanted
    )
    settings = msgspec.structs.replace(summary.settings, algorithm=algorithm)
    part = replace(part, problem=replace(part.problem, settings=settings))
    return part, msgspec.structs.replace(
        summary,
        format=format_of(part.problem, design),
        status=Status.SOLVED,
        message=f"This is point {number} of a frontier of {len(summary.frontier or ())}.",
        beta=float(design.beta),
        margin=float(1 / design.beta) if design.beta else None,
        cost=float(design.cost),
        beta_range=_plain(design.beta_range),
        cost_range=_plain(design.cost_range),
        frontier=None,
        iterations=1,
        beta_lower_bound=design.beta_lower_bound and float(design.beta_lower_bound),
        worst_gain=design.worst_gain and float(design.worst_gain),
        limiting_nodes=summary.limiting_nodes if design.beta_lower_bound else [],
        plant_folder=None,
        design_folder=None,
        config=summary.config | {"algorithm": msgspec.to_builtins(algorithm)},
        settings=settings,
        history=[HistoryRow(float(design.beta), float(design.cost))],
    )


def _plain(ends: tuple[float, float] | None) -> tuple[float, float] | None:
    return None if ends is None else (float(ends[0]), float(ends[1]))
