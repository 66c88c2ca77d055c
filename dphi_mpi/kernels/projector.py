"""Weighted least squares over each column's achievable responses, factorised once.

    minimise  ½ scale · cost  +  Σ ½ weight · y²  −  linear_term · y,     y = operator · column

This is the column side of ADMM. Each batch of WIDTH columns keeps its stages and its Riccati
factor between calls, so that a new linear term costs only two sweeps over the taps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dphi_mpi.kernels.batch import Shape, allocate_stages, measure, pack, pack_output, unpack
from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.lanes import WIDTH, LaneArray, allocate, doubles, lane_of, lanes, prefetch
from dphi_mpi.kernels.layout import Columns, Csr, Floats2D, Ints2D
from dphi_mpi.kernels.riccati import (
    Scratch,
    Stages,
    allocate_scratch,
    factorise,
    fill,
    gradient,
    sweep_back,
    sweep_forward,
)
from dphi_mpi.problem.arrays import Floats, Ints


class Plan(NamedTuple):
    """Which columns form each batch, and where the batch's arrays lie."""

    members: Ints2D  # (batches, WIDTH) columns
    row_start: Ints  # (columns + 1,) into the operator's rows
    shape: Ints2D  # (batches, 8): a Shape, the outputs, and where the batch lies in `kept`
    kind: Ints2D  # (batches, T + 1)
    kept: Floats  # memory for every batch's stages and factor
    spare: Floats  # workspace that the batches share


class Batch(NamedTuple):
    """Views of one batch's arrays in a plan's memory."""

    shape: Shape
    stages: Stages
    basis: LaneArray
    factor: LaneArray
    scratch: Scratch
    outputs: LaneArray
    reduced: LaneArray
    z: LaneArray  # (2, taps, m + n)
    spare: LaneArray
    scale: LaneArray


@inner
def open_batch(plan: Plan, index: int) -> tuple[Batch, int, int]:
    """A batch's arrays, and where they end in `kept` and in `spare`."""
    row = plan.shape[index]
    shape = Shape(row[0], row[1], row[2], row[3], row[4], row[5])
    stages, basis, kept = allocate_stages(plan.kept, row[7], shape, row[6], plan.kind[index])
    factor, kept = allocate(plan.kept, kept, (shape.taps, shape.m, shape.m + shape.n))
    scratch, used = allocate_scratch(plan.spare, 0, stages)
    outputs, used = allocate(plan.spare, used, (shape.taps, row[6]))
    reduced, used = allocate(plan.spare, used, (shape.taps, shape.m))
    z, used = allocate(plan.spare, used, (2, shape.taps, shape.m + shape.n))
    spare, used = allocate(plan.spare, used, basis.shape[1:])
    scale, used = allocate(plan.spare, used, (1,))
    batch = Batch(shape, stages, basis, factor, scratch, outputs, reduced, z, spare, scale)
    return batch, kept, used


@inner
def pack_batch(
    columns: Columns, operator: Csr, row_start: Ints, members: Ints, batch: Batch
) -> None:
    """Copy the members' models and outputs into their batch."""
    pack(columns, members, batch.shape, batch.stages, batch.basis, batch.spare)
    for lane, column in enumerate(members):
        first, top = columns.start[column], row_start[column]
        for row in range(top, row_start[column + 1]):
            pack_output(operator, row, first, 1.0, batch.basis, lane, row - top, batch.stages)


@inner
def _load(plan: Plan, index: int, values: Floats, sign: float, out: LaneArray) -> None:
    """Copy sign · values, (output rows, T + 1), into a batch's lanes, (taps, outputs)."""
    fill(out, 0.0)
    target, skip = doubles(out), values.shape[1] - len(out)
    for lane in range(WIDTH):
        column = plan.members[index, lane]
        first = plan.row_start[column]
        for i in range(plan.row_start[column + 1] - first):
            source = values[first + i, skip:]
            for p in range(len(source)):
                target[p, i, lane] = sign * source[p]


@inner
def _fetch(
    plan: Plan, index: int, factor: LaneArray, last: int, one: Floats, other: Floats
) -> None:
    """Ask for a batch's factor, which ends at `last` in `kept`, and its rows of two arrays.

    The sweeps run backwards and wait for each result, so they would fetch it several times slower.
    """
    for column in plan.members[index]:
        taps = one.shape[1]
        for place in range(plan.row_start[column] * taps, plan.row_start[column + 1] * taps, WIDTH):
            prefetch(one, place)
            prefetch(other, place)
    for place in range(last - WIDTH * factor.size, last, WIDTH):
        prefetch(plan.kept, place)


@inner
def _sweep(batch: Batch, impulse: float) -> None:
    """Replace the negated linear term in `batch.outputs` by the minimiser's outputs."""
    stages, outputs, z = batch.stages, batch.outputs, batch.z[0]
    sweep_back(
        stages, batch.factor, outputs, 0, outputs.shape[1], z[:0], batch.reduced, batch.scratch
    )
    sweep_forward(stages, batch.factor, batch.reduced, impulse, z, outputs)


@kernel
def plan_batches(columns: Columns, plan: Plan) -> tuple[int, int]:
    """Fill in the plan's shapes. Returns the sizes that its two pools need."""
    kept = spare = 0
    for index, members in enumerate(plan.members):
        for k, size in enumerate(measure(columns, members, plan.kind[index])):
            plan.shape[index, k] = size
        outputs = 0
        for column in members:
            outputs = max(outputs, plan.row_start[column + 1] - plan.row_start[column])
        plan.shape[index, 6], plan.shape[index, 7] = outputs, kept
        _, kept, used = open_batch(plan, index)
        spare = max(spare, used)
    return kept, spare


@kernel
def factorise_batches(
    columns: Columns, operator: Csr, plan: Plan, scale: Floats, weight: Floats2D, packed: bool
) -> None:
    """Factorise for `scale`, per column, and `weight`, (output rows, T + 1).

    Unless `packed`, the columns' models are first copied into the plan.
    """
    for index, members in enumerate(plan.members):
        batch, _, _ = open_batch(plan, index)
        if not packed:
            pack_batch(columns, operator, plan.row_start, members, batch)
        _load(plan, index, weight, 1.0, batch.outputs)
        for lane in range(WIDTH):
            doubles(batch.scale)[0, lane] = scale[members[lane]]
        factorise(batch.stages, batch.scale[0], batch.outputs, batch.factor, batch.scratch)


@kernel
def project_batches(
    columns: Columns,
    plan: Plan,
    linear_term: Floats2D,
    impulse: float,
    outputs: Floats2D,
    cost: Floats,
    taps: Floats2D,
) -> None:
    """Write the minimiser's y to `outputs`, and its cost and taps unless those arrays are empty.

    With `impulse` 1 the minimum is over the achievable columns. With 0 it is over their
    differences, the directions in which an achievable column can move.
    """
    places = np.empty(WIDTH, np.int64)
    for index, members in enumerate(plan.members):
        batch, last, _ = open_batch(plan, index)
        _fetch(plan, index, batch.factor, last, linear_term, outputs)
        _load(plan, index, linear_term, -1.0, batch.outputs)
        _sweep(batch, impulse)
        stages, z, found, skip = (
            batch.stages,
            batch.z[0],
            doubles(batch.outputs),
            batch.shape.first_tap,
        )
        for lane, column in enumerate(members):
            first, places[lane] = plan.row_start[column], columns.start[column]
            for i in range(plan.row_start[column + 1] - first):
                outputs[first + i, 0], target = 0.0, outputs[first + i, skip:]
                for p in range(len(target)):
                    target[p] = found[p, i, lane]
        if len(cost):
            costs = gradient(stages, lanes(1.0), z, batch.z[1])
            for lane, column in enumerate(members):
                cost[column] = lane_of(costs, lane)
        if len(taps):
            unpack(columns, members, stages.kind, batch.basis, z, places, taps)


@kernel
def shift_batches(plan: Plan, weight: Floats2D, point: Floats2D) -> None:
    """Replace `point` by y − point, where y is the minimiser for the linear term weight · point."""
    for index, members in enumerate(plan.members):
        batch, last, _ = open_batch(plan, index)
        _fetch(plan, index, batch.factor, last, weight, point)
        on_outputs, skip = doubles(batch.outputs), batch.shape.first_tap
        fill(batch.outputs, 0.0)
        for lane, column in enumerate(members):
            first = plan.row_start[column]
            for i in range(plan.row_start[column + 1] - first):
                factors, values = weight[first + i, skip:], point[first + i, skip:]
                for p in range(len(values)):
                    on_outputs[p, i, lane] = -factors[p] * values[p]
        _sweep(batch, 1.0)
        for lane, column in enumerate(members):
            if lane and column == members[lane - 1]:  # a short batch repeats its last member
                break
            first = plan.row_start[column]
            for i in range(plan.row_start[column + 1] - first):
                values = point[first + i, skip:]
                for p in range(skip):
                    point[first + i, p] *= -1
                for p in range(len(values)):
                    values[p] = on_outputs[p, i, lane] - values[p]
