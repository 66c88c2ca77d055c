"""Minimise over a column's reduced model, and judge the answer on the plant's own data.

    minimise  Σp φ(p)' Q φ(p) + 2 q(p)' φ(p)      over the achievable columns φ

For any costates λ (see `costates`), weak duality bounds that minimum from below by

    2 λ(0)[j] − Σp s(p)' Q⁻¹ s(p),      s(p) = q(p) + [A B]' λ(p) − λ(p − 1),

where j is the disturbed state; a noise column has no first term. The reduced model only proposes φ
and λ. The bound and φ's residual are computed from A, B and Q, so a poor model cannot hide.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dphi_mpi.kernels.batch import allocate_stages, measure, pack, unpack
from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.costates import CostateMaps, gather
from dphi_mpi.kernels.lanes import WIDTH, LaneArray, allocate, doubles, lanes
from dphi_mpi.kernels.layout import Columns, Csr, Floats2D, Ints2D
from dphi_mpi.kernels.riccati import (
    Stages,
    allocate_scratch,
    factorise,
    fill,
    gradient,
    sweep_back,
    sweep_forward,
)
from dphi_mpi.problem.arrays import Floats, Ints

_ROUNDING = 2.3e-16  # the error allowed for in a sum, relative to the sum of its terms' magnitudes


class Original(NamedTuple):
    """The data that define the columns' problems, before any reduction."""

    by_signal: Csr  # [A B] transposed
    state_count: int
    signal: Ints  # each entry's row of Φ
    distance: Floats  # each entry's, in hops; infinite if it must stay zero
    reach: Ints  # each tap's greatest distance
    source: Ints  # each column's disturbed state; `state_count` or more for a noise


class Judged(NamedTuple):
    """The minimisers of the listed columns. Arrays are per column unless marked otherwise."""

    place: Ints  # given: where its entries are in `taps`, and in the linear term
    taps: Floats2D  # (entries, T + 1)
    cost: Floats  # Σp φ' Q φ
    bound: Floats  # the dual bound on the minimum
    residual: Floats  # the largest violation of an achievability equation


class Costates(NamedTuple):
    """The costates of the listed columns. If `place` is empty, they are not wanted."""

    place: Ints  # given: where each column's rows go in the next two
    state: Ints  # the state whose equation a row is; rows that are not needed are not written
    taps: Floats2D  # (rows, T + 1): λ
    slope: Floats2D  # (entries, T + 1): s, also where locality holds an entry at zero


@inner
def _reduced_costates(
    stages: Stages, factor: LaneArray, slope: LaneArray, vector: LaneArray, out: LaneArray
) -> None:
    """η for each tap, from the objective's gradient in z.

    The recursion runs through the optimal feedback in `factor`, which keeps it stable.
    """
    taps, m, width = factor.shape
    for i in range(width - m):
        out[taps - 1, i] = lanes(0.0)
    for p in range(taps - 1, 0, -1):
        here = stages.stack[stages.kind[p]]
        for j in range(width):
            total = slope[p, j]
            for i in range(width - m):
                total += here[i, j] * out[p, i]
            for k in range(min(j, m)):
                total -= factor[p, k, j] * vector[k]
            vector[j] = total
        for i in range(width - m):
            out[p - 1, i] = vector[m + i]


@inner
def _penalty_factor(penalty: Csr, first: int, entries: int) -> Floats:
    """The lower Cholesky factor of Q on a column's entries; empty if Q is diagonal there."""
    if penalty.start[first + entries] - penalty.start[first] == entries:
        return np.empty((0, 0))
    root = np.zeros((entries, entries))
    for i in range(entries):
        for k in range(penalty.start[first + i], penalty.start[first + i + 1]):
            root[i, penalty.index[k] - first] = penalty.value[k]
        for j in range(i + 1):
            total = root[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = total / root[j, j] if j < i else math.sqrt(total)
    return root


@inner
def _residual(plant: Floats, states: int, taps: Floats, impulse: int, errors: Floats) -> float:
    """The largest violation of achievability. `errors` is workspace, one number per tap."""
    worst, count = 0.0, len(errors)
    for i in range(len(plant)):
        for p in range(count):
            errors[p] = 0.0
        for p in range(count - 1 if i < states else 0):
            errors[p] = -taps[i, p + 1]
        errors[0] += 1.0 if i == impulse else 0.0
        for j in range(len(taps)):
            value = plant[i, j]
            if value != 0:
                for p in range(count):
                    errors[p] += value * taps[j, p]
        for p in range(count):
            worst = max(worst, abs(errors[p]))
    return worst


@inner
def _judge(
    columns: Columns,
    maps: CostateMaps,
    original: Original,
    column: int,
    taps: Floats,
    linear: Floats,
    reduced: Floats,
    lane: int,
    slot: Ints,
    out: Costates,
    wanted: bool,
) -> tuple[float, float, float]:
    """The cost, the dual bound and the residual of one column. `reduced` holds η in `lane`.

    If `wanted`, the column's costates are written at the start of `out`'s arrays.
    """
    first, (entries, count), penalty = columns.start[column], taps.shape, columns.penalty
    signals, states, impulse = original.signal[first : first + entries], 0, -1
    for j in range(entries):
        if signals[j] < original.state_count:
            states += 1
            impulse = j if signals[j] == original.source[column] else impulse
    plant, state = gather(original.by_signal, signals, states, slot)
    rows, skip = len(plant), int(impulse >= 0)
    room = np.zeros((2 * entries + rows + 1, count))
    weighted, slope = room[:entries], room[entries : 2 * entries]
    costate, size = room[2 * entries : -1], room[-1]
    residual, cost = _residual(plant, states, taps, impulse, size), 0.0
    for j in range(entries):
        for k in range(penalty.start[first + j], penalty.start[first + j + 1]):
            value, other = penalty.value[k], penalty.index[k] - first
            for p in range(count):
                weighted[j, p] += value * taps[other, p]
        for p in range(count):
            cost += weighted[j, p] * taps[j, p]
        for p in range(count if len(linear) else 0):
            slope[j, p] = linear[j, p]

    vector = np.zeros(2 * (entries + rows) + states)
    stage, operations = columns.models.stage[columns.patch[column]], maps.operations
    for p in range(skip, count):
        for j in range(entries):
            vector[j] = weighted[j, p] + slope[j, p]
        for j in range(states):
            vector[j] -= vector[entries + j]
        for j in range(entries, len(vector)):
            vector[j] = 0.0
        for i in range(columns.models.shape[stage[p], 2]):
            vector[entries + rows + i] = reduced[p - skip, i, lane]
        for k in range(maps.start[stage[p] + 1] - 1, maps.start[stage[p]] - 1, -1):
            step = operations[np.uint64(k)]
            kept = vector[step.target] if step.target != step.source else 0.0
            vector[step.target] = kept + step.factor * vector[step.source]
        for i in range(rows):
            costate[i, p] = vector[entries + i]

    root, bound = _penalty_factor(penalty, first, entries), 0.0
    for j in range(entries):
        for p in range(count):
            size[p] = abs(slope[j, p])
        for i in range(rows):
            value = plant[i, j]
            if value != 0:
                for p in range(skip, count):
                    slope[j, p] += value * costate[i, p]
                    size[p] += abs(value * costate[i, p])
        if skip and j < states:  # x(1) is given, so λ(0) is whatever makes it stationary
            costate[j, 0] = slope[j, 1] + weighted[j, 1]
        if j == impulse:
            bound += 2 * (costate[j, 0] - _ROUNDING * size[1])
        for p in range(1, count if j < states else 0):
            slope[j, p] -= costate[j, p - 1]
        for p in range(count if wanted else 0):
            out.slope[j, p] = slope[j, p]
        # An entry that is given, or held at zero, has a multiplier of its own.
        given = 1 + skip if j < states else skip
        for p in range(count):
            if p < given or original.distance[first + j] > original.reach[p]:
                slope[j, p], size[p] = -weighted[j, p], 0.0
        if len(root):
            for k in range(j):
                for p in range(count):
                    slope[j, p] -= root[j, k] * slope[k, p]
        diagonal = penalty.value[penalty.start[first + j]]
        inverse = 1 / (root[j, j] if len(root) else math.sqrt(diagonal))
        for p in range(count):
            slope[j, p] *= inverse
            bound -= (abs(slope[j, p]) + _ROUNDING * size[p] * inverse) ** 2
    for i in range(rows if wanted else 0):
        out.state[i] = state[i]
        for p in range(count):
            out.taps[i, p] = costate[i, p]
    return cost, bound, residual


@kernel
def judge_batches(
    columns: Columns,
    maps: CostateMaps,
    original: Original,
    listed: Ints,
    linear: Floats2D,
    impulse: float,
    batches: Ints2D,
    slot: Ints,
    pool: Floats,
    out: Judged,
    duals: Costates,
) -> tuple[int, int]:
    """Solve and judge the listed columns in `batches`, (count, WIDTH) of positions in `listed`.

    `linear` is q, shaped as the taps, or empty for zero. With `impulse` 1 the minimum is over the
    achievable columns. With 0 it is over their differences, and only the costates have a meaning.
    `slot` is as in `costates.gather`. Returns how many batches are done, and the size of pool that
    the next needs if it is too small.
    """
    kind = np.empty(out.taps.shape[1], np.int64)
    members, places = batches[0].copy(), batches[0].copy()
    for done in range(len(batches)):
        batch = batches[done]
        for lane in range(WIDTH):
            members[lane], places[lane] = listed[batch[lane]], out.place[batch[lane]]
        shape = measure(columns, members, kind)
        taps, width = shape.taps, shape.m + shape.n
        stages, basis, used = allocate_stages(pool, 0, shape, 0, kind)
        spare, used = allocate(pool, used, basis.shape[1:])
        factor, used = allocate(pool, used, (taps, shape.m, width))
        scratch, used = allocate_scratch(pool, used, stages)
        on_z, used = allocate(pool, used, (3, taps, width))
        reduced, used = allocate(pool, used, (taps, shape.m))
        costates, used = allocate(pool, used, (taps, shape.n))
        entry, used = allocate(pool, used, (shape.entries,))
        nothing, used = allocate(pool, used, (taps, 0))
        if used > len(pool):
            return done, used

        z, slope, term = on_z[0], on_z[1], on_z[2]
        pack(columns, members, shape, stages, basis, spare)
        factorise(stages, lanes(1.0), nothing, factor, scratch)
        fill(term, 0.0)
        fill(reduced, 0.0)
        if len(linear):
            for p in range(taps):
                fill(entry, 0.0)
                for lane in range(WIDTH):
                    for j in range(columns.start[members[lane] + 1] - columns.start[members[lane]]):
                        doubles(entry)[j, lane] = linear[places[lane] + j, shape.first_tap + p]
                for j in range(shape.entries):
                    for k in range(width):
                        term[p, k] += basis[kind[p], j, k] * entry[j]
            sweep_back(stages, factor, nothing, 0, 0, term, reduced, scratch)
        sweep_forward(stages, factor, reduced, impulse, z, nothing)
        gradient(stages, lanes(1.0), z, slope)
        for p in range(taps):
            for k in range(width):
                slope[p, k] += term[p, k]
        _reduced_costates(stages, factor, slope, scratch.vector, costates)
        unpack(columns, members, kind, basis, z, places, out.taps)
        for lane in range(WIDTH):
            which, column = batch[lane], members[lane]
            if lane == 0 or which != batch[lane - 1]:
                low = places[lane]
                high = low + columns.start[column + 1] - columns.start[column]
                wanted = len(duals.place) > 0
                at = duals.place[which] if wanted else 0
                mine = Costates(duals.place, duals.state[at:], duals.taps[at:], duals.slope[low:])
                out.cost[which], out.bound[which], out.residual[which] = _judge(
                    columns, maps, original, column, out.taps[low:high], linear[low:high],
                    doubles(costates), lane, slot, mine, wanted,
                )  # fmt: skip
    return len(batches), 0
