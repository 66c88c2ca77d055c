"""Multipliers that prove a lower bound on a column's weighted magnitudes.

If ⟨λ, g⟩ is the same for every achievable column, it bounds from below any norm of g, times the
dual norm of λ. An interior-point method gives a λ that nearly has this property. Here it is
projected so that it has it to rounding error, and what is left is charged to the bound.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.phi_step.backends.base import ColumnBatch
from dphi_mpi.phi_step.backends.kernel import KernelProjector
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.problem.arrays import Floats, totals

FAINT = 1e-30  # of the cost beside the outputs: no price is too high for a counterexample


@np.errstate(over="ignore", invalid="ignore")  # a projection that breaks down proves nothing
def prove(
    columns: LocalColumns, batch: ColumnBatch, multiplier: Floats, nominal: Floats, cost: Floats
) -> Floats:
    """For each listed column, a number that its largest group sum cannot be brought below.

    `multiplier` is polished in place. `nominal` and `cost` are the unconstrained taps and costs.
    """
    limits, listed = batch.limits, batch.listed
    outputs = batch.outputs.select(limits.row, limits.weight)
    position = batch.group_position[batch.group]

    def per_column(values: Floats) -> Floats:
        return totals(position, values.sum(axis=1), len(listed))

    g = outputs.matrix(len(nominal)) @ nominal
    size = per_column(g * g) + 1
    scale = np.ones(columns.count)
    scale[listed] = FAINT * size / np.where(cost[listed] > 0, cost[listed], 1)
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
