"""Multipliers that prove a lower bound on a column's weighted magnitudes.

Let g be a column's weighted outputs. If ⟨λ, g⟩ is the same for every achievable column, then ‖g‖ ≥
⟨λ, g⟩ / ‖λ‖* for all of them, where ‖·‖* is the dual norm. An interior-point method gives a λ that
nearly has this property. Here λ is projected so that it has it to rounding error, and the effect of
that error is subtracted from the bound.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.phi_step.backends.base import ColumnBatch
from dphi_mpi.phi_step.backends.kernel import KernelProjector
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.problem.arrays import Floats, Ints, totals
from dphi_mpi.problem.proof import Multipliers, Proof

# The weight of the H2 cost beside the outputs in a proof's projection. A proof must hold for every
# achievable column, however costly, so the cost serves only to keep the projection definite.
NEGLIGIBLE_COST = 1e-30


@np.errstate(over="ignore", invalid="ignore")  # a projection that breaks down proves nothing
def prove(
    columns: LocalColumns, batch: ColumnBatch, multiplier: Floats, nominal: Floats, cost: Floats
) -> Floats:
    """For each listed column, a lower bound on its largest group sum; 0 if none is proved.

    `multiplier` is λ, and is projected in place. `nominal` and `cost` are the taps and H2 costs of
    the columns without limits.
    """
    limits, listed = batch.limits, batch.listed
    outputs = batch.outputs.select(limits.row, limits.weight)
    position = batch.group_position[batch.group]

    def per_column(values: Floats) -> Floats:
        return totals(position, values.sum(axis=1), len(listed))

    g = outputs.matrix(len(nominal)) @ nominal
    size = per_column(g * g) + 1
    scale = np.ones(columns.count)
    scale[listed] = NEGLIGIBLE_COST * size / np.where(cost[listed] > 0, cost[listed], 1)
    projector = KernelProjector(columns, outputs, listed)
    projector.factorise(scale, np.ones_like(g))
    step = np.zeros_like(g)
    for _ in range(4):
        multiplier -= step
        projector.direction(multiplier, step)
    defect = np.sqrt(per_column(step * step) + abs(per_column(step * multiplier)))
    peaks = np.zeros(len(limits.bound))
    np.maximum.at(peaks, batch.group, abs(multiplier).max(axis=1, initial=0))
    dual_norm = totals(batch.group_position, peaks, len(listed))
    # A column that beats the nominal one has outputs at most this far from it.
    distance = np.sqrt(size) * (1 + np.sqrt(per_column(np.ones_like(g))))
    value = per_column(multiplier * g) - defect * distance
    proved = (dual_norm > 0) & (value > 0) & np.isfinite(value)
    return np.divide(value, dual_norm, out=np.zeros(len(listed)), where=proved)


def loop_proof(columns: LocalColumns, outputs: Outputs, rows: Ints, on_loop: Floats) -> Proof:
    """The certificate for multipliers on G, where column j of G comes from column j of Φ.

    `rows` are the outputs that give those entries of G, as rows of H Φ. Collective.
    """
    stacked, channel = columns.stacked, columns.index[outputs.column[rows]]
    entering = stacked.enters.diagonal()[channel]
    linear = outputs.matrix(len(columns.signal))[rows].T @ (entering[:, None] * on_loop)
    ids, node = stacked.channels.ids, stacked.part.ids["node"][stacked.channels.node[channel]]
    loop = Multipliers(node, ids[outputs.row[rows]], ids[channel], on_loop)
    return Proof(columns.reduction.normal(linear).costates, loop=loop)
