"""Reduce again the columns whose models fail on the plant's own data; or prove that they must.

Elimination is fast and keeps structural zeros exact. But it multiplies by inverses of A, so with a
long chain of states behind one input, or with fast sampling, it can lose every digit. That shows
in a column's cheapest response, as a residual or a duality gap, or as no response at all.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.costates import CostateMaps
from dphi_mpi.kernels.duality import Judged
from dphi_mpi.kernels.layout import Models
from dphi_mpi.kernels.reduction import UNREACHABLE
from dphi_mpi.phi_step.reduction import Reduced, Reduction
from dphi_mpi.phi_step.response import first_refusal
from dphi_mpi.problem.arrays import Bools, Floats, Ints, offsets
from dphi_mpi.problem.proof import Proof
from dphi_mpi.problem.refusal import Cause, Refusal
from dphi_mpi.problem.tolerances import (
    ACHIEVABILITY,
    LEAST_COVER,
    TRUSTED_GAP,
    TRUSTED_RESIDUAL,
)

# The arguments of `reduce_orthogonally`, from the most faithful to the data to the least.
_ATTEMPTS = ((2e-15, False), (1e-13, False), (1e-11, False), (1e-13, True))


def repair(reduction: Reduction) -> Refusal | None:
    """Give each doubtful column the best model found. Collective.

    Returns a refusal if some column is left with no response.
    """
    entries, nominal, comm = reduction.entries, reduction.nominal, reduction.entries.comm
    fails = ~_trusted(nominal.cost, nominal.bound, nominal.residual)
    # A noise's cheapest response is zero, and tests nothing. So it goes by its node's disturbances.
    node, noise = entries.stacked.columns.node[entries.index], reduction.data.impulse == -1
    doubtful = np.flatnonzero(fails | (noise & np.isin(node, node[fails])))
    if not comm.any(len(doubtful) > 0):
        return None
    from dphi_mpi.phi_step.farkas import CERTAIN_COVER  # it loads scipy's sparse solvers

    # One column with no response ends the run, so look for that before any long work.
    lost = np.flatnonzero(np.isinf(nominal.residual))
    mine = _refusal(reduction, lost[0], CERTAIN_COVER) if len(lost) else None
    if (refusal := first_refusal(comm, mine)) is not None and refusal.proved:
        return refusal

    key = 2 * reduction.data.patch[doubtful] + (reduction.data.impulse[doubtful] == -1)
    order = np.argsort(key, kind="stable")
    groups = np.split(doubtful[order], np.flatnonzero(np.diff(key[order])) + 1)[: len(doubtful)]
    changes: list[tuple[Reduced, Ints, Ints]] = []
    mine, unproved = None, 0
    for chunk in entries.chunker.chunks("set-up", len(groups)):
        for listed in groups[chunk]:
            if unproved > 8 or (mine is not None and mine.proved):
                break
            changes += _redo(reduction, listed)
            for column in listed[~(nominal.residual[listed] <= ACHIEVABILITY)]:
                if mine is None or not mine.proved:
                    found = _refusal(reduction, column, LEAST_COVER)
                    mine, unproved = found if found.proved else mine or found, unproved + 1
    reduction.adopt(changes)
    reduction.data.impulse[~(nominal.residual <= ACHIEVABILITY)] = UNREACHABLE
    return first_refusal(comm, mine)


@np.errstate(invalid="ignore")
def _trusted(cost: Floats, bound: Floats, residual: Floats) -> Bools:
    return (residual <= TRUSTED_RESIDUAL) & (cost - bound <= TRUSTED_GAP * cost) & (cost < np.inf)


def _redo(reduction: Reduction, listed: Ints) -> list[tuple[Reduced, Ints, Ints]]:
    """New models for columns of one patch and kind, for `Reduction.adopt`.

    It enters their cheapest responses in `reduction.nominal`.
    """
    from dphi_mpi.phi_step.orthogonal import reduce_orthogonally

    patch, nominal, changes = reduction.patch(listed[0]), reduction.nominal, []
    noise, size = reduction.data.impulse[listed[0]] == -1, len(patch.unit)
    for threshold, loose_end in _ATTEMPTS:
        source = reduction.original.source[listed]
        impulses = listed[:0] if noise else np.searchsorted(patch.row[: patch.states], source)
        stages = reduce_orthogonally(patch, impulses, threshold, loose_end)[::-1]
        parts = [np.vstack([stage.basis, stage.step]) for stage in stages]
        places = offsets(np.array([part.size for part in parts]))
        shape = [
            (stage.inputs, stage.basis.shape[1] - stage.inputs, len(stage.step), at)
            for stage, at in zip(stages, places, strict=False)
        ]
        stage_of_tap = np.arange(patch.allowed.shape[1])[None, ::-1].clip(max=len(stages) - 1)
        reduced = Reduced(
            Models(stage_of_tap, np.array(shape), np.concatenate([part.ravel() for part in parts])),
            CostateMaps(
                offsets(np.array([len(stage.operations) for stage in stages])),
                np.concatenate([stage.operations for stage in stages]),
            ),
        )
        impulse = np.full(len(listed), -1) if noise else np.arange(len(listed))
        trial = reduction.trial(reduced, listed, impulse)
        nominal.bound[listed] = np.fmax(nominal.bound[listed], trial.bound)
        better = _better(trial, nominal, listed)
        largest = np.max([abs(stage.basis).max(axis=1, initial=0) for stage in stages], axis=0)
        for k in np.flatnonzero(better):
            column, mine = (
                listed[k],
                slice(nominal.place[listed[k]], nominal.place[listed[k]] + size),
            )
            nominal.taps[mine] = trial.taps[trial.place[k] : trial.place[k] + size]
            nominal.cost[column], nominal.residual[column] = trial.cost[k], trial.residual[k]
            reduction.always_zero[mine] &= largest <= 1e-12 * patch.unit
        if better.any():
            changes.append((reduced, listed[better], impulse[better]))
        done = _trusted(nominal.cost, nominal.bound, nominal.residual)[listed]
        if len(listed := listed[~done]) == 0:
            break
    return changes


def _better(trial: Judged, nominal: Judged, listed: Ints) -> Bools:
    """Whether each trial response is to be preferred: for a safe residual first, then for cost."""
    cost, residual = nominal.cost[listed], nominal.residual[listed]
    safe, was_safe = trial.residual <= ACHIEVABILITY / 4, (residual <= ACHIEVABILITY / 4)
    cheaper = trial.cost < cost * (1 - TRUSTED_GAP)
    as_cheap = (trial.cost <= cost * (1 + TRUSTED_GAP)) & (trial.residual < residual)
    on_residual = ~(trial.residual >= residual) & np.isfinite(trial.cost + trial.residual)
    trusted = _trusted(trial.cost, nominal.bound[listed], trial.residual)
    return trusted | np.where(
        was_safe & np.isfinite(cost), safe & (cheaper | as_cheap), on_residual
    )


def _refusal(reduction: Reduction, column: int, cover: float) -> Refusal:
    """For a column with no response. It is proved if a certificate has at least this cover."""
    from dphi_mpi.phi_step.farkas import refute

    patch, source = reduction.patch(column), reduction.original.source[column]
    proof = None
    for impulse in np.flatnonzero(patch.row[: patch.states] == source):
        if (costates := refute(patch, int(impulse), cover)) is not None:
            columns = np.full(len(patch.row), column)
            proof = Proof(reduction.multipliers(columns, patch.row, costates))
    label, residual = reduction.entries.label(column), float(reduction.nominal.residual[column])
    return Refusal(Cause.LOCALITY, proof is not None, (label,), proof=proof, residual=residual)
