"""What ADMM's multipliers prove on the plant's own data: a least cost, or that there is none."""

from __future__ import annotations

import numpy as np

from dphi_mpi.phi_step.admm.both_sides import BothSides
from dphi_mpi.phi_step.admm.splitting import Splitting
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.proof import Multipliers, Proof


def _on_entries(splitting: Splitting, multiplier: Floats) -> tuple[list[Floats], Floats]:
    """A multiplier on each term's entries, and the same as one linear function of the columns."""
    on_terms = splitting.on_terms(multiplier)
    linear = splitting.linear_term(splitting.from_terms(on_terms))
    return on_terms, splitting.outputs.matrix(len(splitting.columns.signal)).T @ linear


def least_cost(splitting: Splitting, sides: BothSides | None, scale: Floats) -> float:
    """The dual function at the present multipliers, for the cost Σ scale / 2 · H2. Collective.

    The first term must be the bound on G, and the only other one the rows' achievability.
    """
    columns = splitting.columns
    on_terms, linear = _on_entries(splitting, splitting.multiplier())
    reduction, unit = columns.reduction, scale[columns.entry_column, None]
    bound = -splitting.terms[0].support(on_terms[0])
    if sides is not None:
        # The rows' multiplier gives way to the terms of costates, whose value is known exactly.
        rows = sides.rows.reduction.normal(-on_terms[-1])
        more = sides.explain(unit * reduction.stationarity(linear / unit), rows.rest)
        linear, reduction = linear + sides.to_columns(more.on_rows), sides.unshared
        bound += rows.value + more.row_value
    least = reduction.least(np.arange(columns.count), linear / unit)
    return columns.comm.sum(bound + least @ scale / 2)


def farkas_proof(splitting: Splitting, sides: BothSides | None, multiplier: Floats) -> Proof:
    """The certificate of a multiplier that `Refuter` has accepted. Collective."""
    on_terms, linear = _on_entries(splitting, multiplier)
    stacked, g = splitting.columns.stacked, splitting.terms[0].product
    used, ids = on_terms[0].any(axis=1), stacked.channels.ids
    major, minor = g.major[used], g.minor[used]
    row, column = (major, minor) if g.by_row else (minor, major)
    node = stacked.part.ids["node"][stacked.channels.node[major]]
    normal = splitting.columns.reduction.normal(linear)
    loop = Multipliers(node, ids[row], ids[column], on_terms[0][used])
    if sides is None:
        return Proof(normal.costates, loop=loop)
    rows = sides.rows.reduction.normal(-on_terms[-1])
    return sides.completed(Proof(normal.costates, rows.costates, loop), normal.rest, rows.rest)
