"""`dphi verify`: recompute what a result claims."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dphi_mpi.cli.ranks import Ranks, join
from dphi_mpi.problem.status import Status

if TYPE_CHECKING:
    from dphi_mpi.network.communicator import Communicator
    from dphi_mpi.problem.settings import Settings
    from dphi_mpi.results.store import StoredResult
    from dphi_mpi.results.summary import Summary
    from dphi_mpi.results.verify import Verification


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The result of `dphi run`.")],
    ranks: Ranks = None,
) -> None:
    """Recompute the residual or the proof, locality, β and cost of a result from its taps.

    Of an infeasible result, check the certificate.
    """
    comm = join(ranks)
    from dphi_mpi.network.failure import together
    from dphi_mpi.results.store import open_result, read_controller
    from dphi_mpi.results.verify import check

    with together(comm):
        stored = open_result(folder)
    certified = stored.summary.status == Status.INFEASIBLE and stored.summary.proof_folder
    proof_holds = _verify_infeasible(stored, comm) if certified else None
    mode_holds = _verify_mode(folder, comm)
    if proof_holds is not None or mode_holds is not None:
        raise typer.Exit(1 if False in (proof_holds, mode_holds) else 0)
    summary, part, design = read_controller(folder, comm)
    found, settings = check(part, design, comm), part.problem.settings
    faults = found.faults + _false_claims(summary, settings, found)
    faults += _frontier_faults(folder, summary, comm)
    if comm.rank == 0:
        for name, value in _figures(found, settings).items():
            print(f"{name:<19}{value}")
        print(
            "\nNot verified:"
            if faults
            else "\nVerified: the controller achieves what the summary says."
        )
        for fault in faults:
            print(f"  {fault}")
    raise typer.Exit(1 if faults else 0)


def _verify_infeasible(stored: StoredResult, comm: Communicator) -> bool:
    """Check a stored certificate of infeasibility, print the finding, and return if it holds."""
    from dphi_mpi.network.failure import together
    from dphi_mpi.results.verdict import cover_in_words
    from dphi_mpi.results.verify import check_proof

    part = stored.part(comm)
    with together(comm):
        proof = stored.proof(part)
    assert proof is not None
    found, claimed = check_proof(part, proof, comm), stored.summary.proof_cover or 0.0
    fault = found.fault
    # The cover is a ratio to rounding error, which depends on the order of the sums.
    if fault is None and not claimed <= 2 * found.cover:
        fault = f"proof_cover is reported as {claimed:.2g}, but it is {found.cover:.2g}"
    if comm.rank == 0:
        verified = "Verified: the problem is infeasible.\n"
        print(f"Not verified:\n  {fault}" if fault else verified + cover_in_words(found.cover))
    return fault is None


def _frontier_faults(folder: Path, summary: Summary, comm: Communicator) -> list[str]:
    """The faults of each point of a frontier, which is checked as the result that it is."""
    from dphi_mpi.results.store import read_controller
    from dphi_mpi.results.verify import check

    faults = []
    for number, point in enumerate(summary.frontier or (), 1):
        own, part, design = read_controller(folder / str(point.folder), comm)
        found = check(part, design, comm)
        wrong = found.faults + _false_claims(own, part.problem.settings, found)
        if (own.beta, own.cost) != (point.beta, point.cost):
            wrong.append("the listed β and cost are not those of its folder")
        faults += [f"point {number} of the frontier: {fault}" for fault in wrong]
    return faults


def _figures(found: Verification, settings: Settings) -> dict[str, str]:
    figures = {"non-local taps": str(found.nonlocal_entries)}
    beta, cost = f"beta ({settings.uncertainty.criterion})", f"cost ({settings.performance.norm})"
    if not settings.approximate:
        figures = {"residual": f"{found.residual:.2g}"} | figures
        figures |= {beta: f"{found.beta:.9g}", cost: f"{found.cost:.9g}"}
        gain = "unbounded" if found.worst_gain is None else f"{found.worst_gain:.9g}"
    elif found.beta_range and found.cost_range:
        figures["closed loop"] = "proved stable"
        figures |= {beta: f"at most {found.beta:.9g}", "true beta": _range(*found.beta_range)}
        figures |= {cost: f"{found.cost:.9g}", "true cost": _range(*found.cost_range)}
        gain = "no bound proved" if found.worst_gain is None else f"at most {found.worst_gain:.9g}"
    else:
        return figures | {"closed loop": "not proved stable"}
    if settings.uncertainty.size is not None:
        figures["worst gain"] = gain
    if found.beta_lower_bound is not None:
        figures["proved lower bound"] = f"{found.beta_lower_bound:.9g}"
    return figures


def _range(low: float, high: float) -> str:
    """A proved range, and how far its upper end can be above the true figure."""
    width = f" (the upper end is at most {100 * (high / low - 1):.3g}% too high)" if low else ""
    return f"{low:.9g} to {high:.9g}{width}"


def _false_claims(summary: Summary, settings: Settings, found: Verification) -> list[str]:
    """The faults in what only the summary claims: its margin, and that the targets are met."""
    from dphi_mpi.problem.tolerances import AGREEMENT

    faults, beta, margin = [], summary.beta, summary.margin
    if beta and beta > 0 and not (margin is not None and abs(margin * beta - 1) <= AGREEMENT):
        faults.append(f"margin is reported as {margin}, which is not 1 / beta")
    if summary.status == Status.SOLVED:
        algorithm, cost = (
            settings.algorithm,
            found.cost_range[1] if found.cost_range else found.cost,
        )
        targets = ("beta", found.beta, algorithm.beta_max), ("cost", cost, algorithm.cost_max)
        for name, value, target in targets:
            if target is not None and not value <= target * (1 + AGREEMENT):
                faults.append(f"the status is solved, but {name} is above {name}_max, {target:g}")
        if algorithm.cost_slack is not None:
            nominal = (summary.history[0].cost if summary.history else None) or 0.0
            if not cost <= (1 + algorithm.cost_slack) * nominal * (1 + AGREEMENT):
                faults.append(
                    f"the status is solved, but cost is more than cost_slack, "
                    f"{algorithm.cost_slack:g}, above the nominal cost, {nominal:g}"
                )
    return faults


def _verify_mode(folder: Path, comm: Communicator) -> bool | None:
    """Check the mode that a result names, print the finding, and return whether it holds."""
    from dphi_mpi.network.failure import together
    from dphi_mpi.results.store import open_result
    from dphi_mpi.results.verify.mode import mode_fault

    with together(comm):
        stored, fault = open_result(folder), None
        if (mode := stored.summary.mode) is not None and comm.rank == 0:
            fault = mode_fault(stored.problem(), mode, stored.summary.cause)
            verified = "Verified: no controller can move the mode that the summary names."
            print(f"Not verified:\n  {fault}" if fault else verified)
    return None if mode is None else not comm.any(fault is not None)
