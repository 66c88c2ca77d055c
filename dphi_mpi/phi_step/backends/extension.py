"""A user's own constraints and costs on each column, for the cvxpy back end."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import cvxpy as cp

from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.problem.arrays import Ints
from dphi_mpi.problem.status import InputError


@dataclass(frozen=True)
class Column:
    """The response to one disturbance or noise, on the signals within its reach.

    Under full control it is a row: `x` is then Φxw[index, states], and `u` is Φxv[index, inputs].
    """

    source: Literal["w", "v"]
    index: int  # of the disturbance or noise, from 0
    node: int  # the label of its node
    states: Ints
    inputs: Ints
    x: cp.Expression  # (states, T + 1), tap p in column p
    u: cp.Expression  # (inputs, T + 1)


Extension = Callable[[Column], Any]


def describe(columns: LocalColumns, column: int, taps: cp.Expression) -> Column:
    """The `Column` that the user's function is given, with `taps` as its (entries, T + 1)."""
    stacked = columns.stacked
    count, index = stacked.part.sizes["x"], int(stacked.columns.ids[columns.index[column]])
    signals = stacked.rows.ids[columns.signal[slice(*columns.start[column : column + 2])]]
    split = int((signals < count).sum())
    return Column(
        "w" if index < count else "v",
        index if index < count else index - count,
        columns.label(column),
        signals[:split],
        signals[split:] - count,
        taps[:split],
        taps[split:],
    )


def additions(extension: Extension, column: Column) -> tuple[list[cp.Constraint], cp.Expression]:
    """The constraints that the user's function returns for a column, and the sum of its costs."""
    returned = extension(column)
    several = isinstance(returned, Iterable) and not isinstance(returned, cp.Expression)
    constraints, cost = [], cp.Constant(0.0)
    for item in returned if several else [] if returned is None else [returned]:
        if flaw := _flaw(item):
            raise InputError(f"extension: for {column.source}[{column.index}] it returned {flaw}")
        if isinstance(item, cp.Expression):
            cost = cost + cp.sum(item)
        elif item.size:  # a patch may have no inputs
            constraints.append(item)
    return constraints, cost


def _flaw(item: Any) -> str | None:
    """Why an item that the user's function returned cannot be used; None if it can."""
    if not isinstance(item, cp.Constraint | cp.Expression):
        return f"a {type(item).__name__}, which is neither a cvxpy constraint nor a cost"
    if item.parameters():
        return "a cvxpy Parameter; use its value"
    if any(v.attributes["boolean"] or v.attributes["integer"] for v in item.variables()):
        return "an integer variable, which is not convex"
    if isinstance(item, cp.Constraint):
        return None if item.is_dcp() else "a constraint that is not convex by cvxpy's rules"
    if item.size != 1:
        return f"a cost of shape {item.shape}, not a scalar"
    return None if item.is_convex() else "a cost that is not convex by cvxpy's rules"
