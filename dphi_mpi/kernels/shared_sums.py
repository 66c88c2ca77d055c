"""The columns' part of an interior-point method in which they share bounded sums.

    minimise    Σ over the columns of ½ scale · H2 cost
    subject to  a = t − g ≥ 0,   b = t + g ≥ 0,   Σ t ≤ 1 in each sum

g is an output of a column at one tap, and a sum takes whole outputs from several columns. The
multipliers are λa, λb and the sum's *price* μ. A Newton step towards a·λa = b·λb = `target` gives

    λ = λa − λb = offset + weight · g + theta · μ,      t = reach + theta · g − compliance · μ

for the new values, with the coefficients of `_coefficients`. So for given prices, each column's new
response is one Riccati recursion. What is left is a linear system in the prices alone, the Schur
complement, to which each column adds one dense block. phi_step/interior_point/newton.py solves it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dphi_mpi.kernels.batch import unpack
from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    allocate,
    doubles,
    lane_of,
    lanes,
    larger,
    prefetch,
)
from dphi_mpi.kernels.layout import Columns, Csr, Floats2D
from dphi_mpi.kernels.projector import Batch, Plan, open_batch, pack_batch
from dphi_mpi.kernels.riccati import factorise, fill, gradient, pair, sweep_back, sweep_forward
from dphi_mpi.problem.arrays import Floats, Ints

A, B, LAMBDA_A, LAMBDA_B, FIELDS = range(5)  # what is kept for each output and tap
# No variable falls below this share of its last value. Each is stopped by itself, so no step length
# has to be agreed, and one hard column does not hold back the others.
LEAST_SHARE = 0.06


class Iterate(NamedTuple):
    """The columns' variables, and what does not change from step to step."""

    plan: Plan
    slot: Ints  # the sum that each output belongs to
    scale: Floats  # per column
    start: Ints  # (batches + 1,) into `values`
    values: Floats  # each batch's (taps, outputs, FIELDS)
    work: Floats  # workspace that the batches share


class Schur(NamedTuple):
    """This rank's share of the equations in the prices."""

    start: Ints  # (columns + 1,) into `blocks`
    blocks: Floats  # each column's (outputs, outputs)
    right: Floats  # per sum, as is the next
    absolute: Floats  # the sum of the magnitudes in its row of the blocks


class Candidate(NamedTuple):
    """The response of a full Newton step. It is achievable, and minimises cost + ⟨λ, g⟩."""

    cost: Floats  # per column: H2, at unit variance
    used: Floats  # per sum: Σ |g|
    peak: Floats  # per sum: the largest |λ|
    place: Ints  # given, per column: where its entries go in `taps`
    taps: Floats2D  # (entries, T + 1); or empty, to skip them
    multiplier: Floats2D  # λ, (outputs, T + 1); or empty


class _Work(NamedTuple):
    """A batch's variables, and its workspace."""

    values: LaneArray
    offset: LaneArray  # (taps, outputs), as are the next two
    weight: LaneArray
    theta: LaneArray
    reduced: LaneArray  # (outputs, taps, m): theta on each output, swept back
    price: LaneArray  # (outputs,), as are the next two
    first: LaneArray
    second: LaneArray


@inner
def _open_work(now: Iterate, index: int, batch: Batch) -> tuple[_Work, int]:
    taps, outputs = batch.outputs.shape
    values, _ = allocate(now.values, now.start[index], (taps, outputs, FIELDS))
    on_g, used = allocate(now.work, 0, (3, taps, outputs))
    reduced, used = allocate(now.work, used, (outputs, taps, batch.shape.m))
    small, used = allocate(now.work, used, (3, outputs))
    return _Work(values, on_g[0], on_g[1], on_g[2], reduced, small[0], small[1], small[2]), used


@inner
def _gather(now: Iterate, members: Ints, per_sum: Floats, out: LaneArray) -> None:
    """Each output's value of its sum. Outputs that only pad the batch get 1."""
    fill(out, 1.0)
    for lane in range(WIDTH):
        first = now.plan.row_start[members[lane]]
        for i in range(now.plan.row_start[members[lane] + 1] - first):
            doubles(out)[i, lane] = per_sum[now.slot[first + i]]


@inner
def _distinct(members: Ints) -> int:
    """How many lanes hold columns of their own. A short batch repeats its last member."""
    count = WIDTH
    while count > 1 and members[count - 1] == members[count - 2]:
        count -= 1
    return count


@inner
def _coefficients(value: LaneArray, target: float) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """offset, weight, theta, reach and compliance, in forms that have no cancellation to fear."""
    a, b, for_a, for_b = value[A], value[B], value[LAMBDA_A], value[LAMBDA_B]
    inverse = 1.0 / (for_a * b + for_b * a)
    aim_a, aim_b = target + for_a * a, target + for_b * b
    return (
        2.0 * (aim_a * for_b - aim_b * for_a) * inverse,
        4.0 * for_a * for_b * inverse,
        (for_a * b - for_b * a) * inverse,
        (aim_a * b + aim_b * a) * inverse,
        a * b * inverse,
    )


@inner
def _linearise(
    now: Iterate, members: Ints, batch: Batch, work: _Work, target: float, schur: Schur
) -> None:
    """Factorise a batch for the next step, and add its columns to the equations in the prices."""
    stages, factor, scratch, rest = batch.stages, batch.factor, batch.scratch, batch.reduced
    (taps, outputs), nothing = batch.outputs.shape, batch.z[0][:0]
    right, diagonal, row_start = work.first, work.second, now.plan.row_start
    fill(right, 0.0)
    fill(diagonal, 0.0)
    for p in range(taps):
        for i in range(outputs):
            offset, weight, theta, reach, compliance = _coefficients(work.values[p, i], target)
            work.offset[p, i], work.weight[p, i], work.theta[p, i] = offset, weight, theta
            right[i] += reach
            diagonal[i] += compliance
    factorise(stages, batch.scale[0], work.weight, factor, scratch)
    sweep_back(stages, factor, work.offset, 0, outputs, nothing, rest, scratch)
    for i in range(outputs):
        sweep_back(stages, factor, work.theta, i, i + 1, nothing, work.reduced[i], scratch)
        total = right[i] - pair(factor, work.reduced[i], rest)
        for k in range(len(stages.start)):  # the sweep leaves its slope in the first ξ
            total += scratch.state[k] * stages.start[k]
        right[i] = total
    distinct = _distinct(members)
    for i in range(outputs):
        for j in range(i + 1):
            product = pair(factor, work.reduced[i], work.reduced[j])
            if i == j:
                product += diagonal[i]
            for lane in range(distinct):
                column = members[lane]
                first, size = row_start[column], row_start[column + 1] - row_start[column]
                if i < size:
                    value, at = lane_of(product, lane), schur.start[column]
                    schur.blocks[at + i * size + j] = schur.blocks[at + j * size + i] = value
                    schur.absolute[now.slot[first + i]] += abs(value)
                    if i == j:
                        schur.right[now.slot[first + i]] += doubles(right)[i, lane]
                    else:
                        schur.absolute[now.slot[first + j]] += abs(value)


@inner
def _take_step(batch: Batch, work: _Work, target: float) -> Lanes:
    """The Newton step at `work.price`. Returns ⟨λ, g⟩ of the candidate.

    It leaves that in batch.z, its λ in work.offset, and Σ |g| and max |λ| in first and second.
    """
    stages, g, z, price = batch.stages, batch.outputs, batch.z[0], work.price
    (taps, outputs), paid = g.shape, lanes(0.0)
    for p in range(taps):
        for i in range(outputs):
            offset, _, theta, _, _ = _coefficients(work.values[p, i], target)
            work.offset[p, i] = offset + theta * price[i]
    sweep_back(stages, batch.factor, work.offset, 0, outputs, z[:0], batch.reduced, batch.scratch)
    sweep_forward(stages, batch.factor, batch.reduced, 1.0, z, g)
    fill(work.first, 0.0)
    fill(work.second, 0.0)
    for p in range(taps):
        for i in range(outputs):
            value, output = work.values[p, i], g[p, i]
            _, weight, theta, reach, compliance = _coefficients(value, target)
            t = reach + theta * output - compliance * price[i]
            multiplier = work.offset[p, i] + weight * output
            value[A] = larger(t - output, LEAST_SHARE * value[A])
            value[B] = larger(t + output, LEAST_SHARE * value[B])
            value[LAMBDA_A] = larger(0.5 * (price[i] + multiplier), LEAST_SHARE * value[LAMBDA_A])
            value[LAMBDA_B] = larger(0.5 * (price[i] - multiplier), LEAST_SHARE * value[LAMBDA_B])
            work.offset[p, i] = multiplier
            work.first[i] += abs(output)
            work.second[i] = larger(work.second[i], abs(multiplier))
            paid += multiplier * output
    return paid


@inner
def _load_scale(now: Iterate, members: Ints, batch: Batch) -> None:
    for lane in range(WIDTH):
        doubles(batch.scale)[0, lane] = now.scale[members[lane]]


@kernel
def plan_values(now: Iterate) -> int:
    """Fill in `start`, and return the size that `work` needs."""
    most = 0
    for index in range(len(now.plan.members)):
        work, used = _open_work(now, index, open_batch(now.plan, index)[0])
        now.start[index + 1], most = now.start[index] + WIDTH * work.values.size, max(most, used)
    return most


@kernel
def start_columns(
    columns: Columns,
    operator: Csr,
    now: Iterate,
    price: Floats,
    room: Floats,
    target: float,
    schur: Schur,
) -> None:
    """Start from the cheapest responses, with t = |g| + the sum's `room`, and λ = 0."""
    for index, members in enumerate(now.plan.members):
        batch, _, _ = open_batch(now.plan, index)
        work, _ = _open_work(now, index, batch)
        pack_batch(columns, operator, now.plan.row_start, members, batch)
        _load_scale(now, members, batch)
        _gather(now, members, price, work.price)
        _gather(now, members, room, work.first)
        g = batch.outputs
        unweighted, _ = allocate(now.work, 0, (len(g), 0))
        factorise(batch.stages, batch.scale[0], unweighted, batch.factor, batch.scratch)
        fill(batch.reduced, 0.0)
        sweep_forward(batch.stages, batch.factor, batch.reduced, 1.0, batch.z[0], g)
        for p in range(len(g)):
            for i in range(g.shape[1]):
                value, t = work.values[p, i], abs(g[p, i]) + work.first[i]
                value[A], value[B] = t - g[p, i], t + g[p, i]
                value[LAMBDA_A] = value[LAMBDA_B] = 0.5 * work.price[i]
        _linearise(now, members, batch, work, target, schur)


@kernel
def step_columns(
    columns: Columns,
    now: Iterate,
    price: Floats,
    target: float,
    next_target: float,
    found: Candidate,
    schur: Schur,
) -> float:
    """End one Newton step and begin the next, in one pass over memory. Returns Σ ⟨λ, g⟩."""
    plan, paid, places = now.plan, 0.0, np.empty(WIDTH, np.int64)
    for index, members in enumerate(plan.members):
        batch, last, _ = open_batch(plan, index)
        work, _ = _open_work(now, index, batch)
        for place in range(plan.shape[index, 7], last, WIDTH):
            prefetch(plan.kept, place)
        _load_scale(now, members, batch)
        _gather(now, members, price, work.price)
        products = _take_step(batch, work, target)
        costs = gradient(batch.stages, lanes(1.0), batch.z[0], batch.z[1])
        for lane in range(_distinct(members)):
            column, multiplier = members[lane], doubles(work.offset)
            first, found.cost[column] = plan.row_start[column], lane_of(costs, lane)
            paid += lane_of(products, lane)
            for i in range(plan.row_start[column + 1] - first):
                slot = now.slot[first + i]
                found.used[slot] += doubles(work.first)[i, lane]
                found.peak[slot] = max(found.peak[slot], doubles(work.second)[i, lane])
                for p in range(len(multiplier) if len(found.multiplier) else 0):
                    found.multiplier[first + i, batch.shape.first_tap + p] = multiplier[p, i, lane]
        if len(found.taps):
            for lane in range(WIDTH):
                places[lane] = found.place[members[lane]]
            unpack(columns, members, batch.stages.kind, batch.basis, batch.z[0], places, found.taps)
        _linearise(now, members, batch, work, next_target, schur)
    return paid


@kernel
def multiply_blocks(row_start: Ints, slot: Ints, blocks: Floats, x: Floats, out: Floats) -> None:
    """Add the blocks of a `Schur` times x to `out`. Both have a value for each sum."""
    at = 0
    for column in range(len(row_start) - 1):
        slots = slot[row_start[column] : row_start[column + 1]]
        for i in range(len(slots)):
            total, row = 0.0, blocks[at + i * len(slots) :]
            for j in range(len(slots)):
                total += row[j] * x[slots[j]]
            out[slots[i]] += total
        at += len(slots) ** 2
