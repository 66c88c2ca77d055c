"""The minimising D step, on the whole magnitude matrix."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import splu

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, entry_rows, identity, sparse

# Where M has no cycle the infimum is 0 and is not attained: stop this far below its peak.
_FLOOR = 1e-9


def scaled_norm(magnitude: Sparse, criterion: str, scaling: Floats | None = None) -> float:
    """The largest row sum (l1), column sum (linf) or entry (otherwise) of D M D⁻¹."""
    if scaling is not None:
        magnitude = sp.diags_array(scaling) @ magnitude @ sp.diags_array(1 / scaling)
    if criterion in ("l1", "linf"):
        return float(magnitude.sum(axis=1 if criterion == "l1" else 0).max())
    return float(magnitude.max())


def d_step(
    magnitude: Sparse,
    criterion: str,
    groups: Ints | None = None,
    start: Floats | None = None,
    tolerance: float = 1e-7,
) -> tuple[Floats, float]:
    """The best scaling, and its β, which is within `tolerance` of the infimum.

    Channels with the same number in `groups` share one scaling. For ν the optimum is not unique;
    this is the one nearest to `start`, or to I.
    """
    channels = magnitude.shape[0]
    labels = np.arange(channels) if groups is None else groups
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    if magnitude.nnz == 0:
        return np.ones(channels), 0.0
    if criterion == "nu":
        near = np.zeros(len(first)) if start is None else np.log(start[first])
        scaling = np.exp(_level_entries(magnitude, group, near, tolerance))[group]
    elif criterion == "l1":
        scaling = 1 / _level_rows(magnitude, group, tolerance)[group]
    else:
        scaling = _level_rows(sparse(magnitude.T), group, tolerance)[group]
    return scaling, scaled_norm(magnitude, criterion, scaling)


def _membership(group: Ints, groups: int) -> Sparse:
    return sp.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), (len(group), groups))


def _level_entries(magnitude: Sparse, group: Ints, near: Floats, tolerance: float) -> Floats:
    """The paper's linear program in l = log d, and then the optimal l that is nearest."""
    member, logs = _membership(group, len(near)), np.log(magnitude.data)
    rise = member[entry_rows(magnitude)] - member[magnitude.indices]
    level = linprog(
        np.r_[np.zeros(len(near)), 1],
        A_ub=sp.hstack([rise, -np.ones((len(logs), 1))]),
        b_ub=-logs,
        bounds=[(None, None)] * len(near) + [(logs.max() + np.log(_FLOOR), None)],
    ).fun
    move = cp.Variable(len(near))
    room = level + tolerance / 2 - logs - rise @ near
    cp.Problem(cp.Minimize(cp.sum_squares(move)), [rise @ move <= room]).solve(solver=cp.CLARABEL)
    return near + move.value


def _level_rows(magnitude: Sparse, group: Ints, tolerance: float) -> Floats:
    """A v > 0 per group that minimises the largest (M v)ᵢ / vᵢ, by bisection on that ratio."""
    lumped = sparse(magnitude @ _membership(group, group.max() + 1))
    best, high = np.ones(lumped.shape[1]), lumped.sum(axis=1).max()
    low = _FLOOR * high
    while high > low * (1 + tolerance):
        trial = np.sqrt(low * high)
        if (found := _fixed_point(lumped / trial, group)) is None:
            low = trial
        else:
            best, high = found, trial
    return best


def _fixed_point(lumped: Sparse, group: Ints) -> Floats | None:
    """The v > 0 with v = 1 + (each group's largest row of `lumped` @ v), by policy iteration."""
    ends = np.cumsum(np.bincount(group)) - 1
    vector = np.ones(len(ends))
    while True:
        worst = np.lexsort((lumped @ vector, group))[ends]
        try:
            factors = splu(sp.csc_array(identity(len(ends)) - lumped[worst]))
        except RuntimeError:  # singular: the trial is an eigenvalue
            return None
        before, vector = vector, factors.solve(np.ones(len(ends)))
        if not (np.isfinite(vector) & (vector > 0)).all():
            return None
        if (vector <= before * (1 + 1e-9)).all() or len(ends) == len(group):
            return vector
