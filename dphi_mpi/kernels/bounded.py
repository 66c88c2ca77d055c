"""The least H2 cost, or the least level, of each of many columns under `GroupLimits`.

A Riccati recursion gives the unconstrained minimiser, and an interior-point method goes on from
there. The duality gap is then recomputed from the multipliers, so that it is a proved bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dphi_mpi.kernels.batch import allocate_stages, measure, pack, pack_output, unpack
from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.condense import (
    Condensed,
    allocate_condensed,
    condense,
    condensing_is_cheaper,
    expand,
)
from dphi_mpi.kernels.interior import BOUND, ELASTIC, MU, Work, allocate_work, interior_point
from dphi_mpi.kernels.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    allocate,
    doubles,
    lane_of,
    lanes,
    larger,
    where,
)
from dphi_mpi.kernels.layout import Columns, Csr, Floats2D, GroupLimits, Ints2D
from dphi_mpi.kernels.riccati import (
    Scratch,
    Stages,
    allocate_scratch,
    factorise,
    fill,
    gradient,
    pair,
    sweep_back,
    sweep_forward,
)
from dphi_mpi.problem.arrays import Floats, Ints

TIE_BREAK = 1e-9  # the weight of (H2 cost / unconstrained cost) when the objective is a level


class ColumnSolutions(NamedTuple):
    """The solutions of the listed columns. Arrays are per column unless marked otherwise."""

    place: Ints  # given: where its entries go in `taps`
    taps: Floats2D  # (entries, T + 1)
    cost: Floats  # H2, at unit variance
    gap: Floats  # a proved bound on the cost's relative excess; 0 if elastic; inf if unsolved
    steps: Ints  # Newton steps taken
    price: Floats  # per group: the Lagrange multiplier of its bound, −∂ objective / ∂ bound
    multiplier: Floats2D  # (rows, T + 1) on the weighted outputs; or empty, to skip them


@inner
def _group_ends(limits: GroupLimits, listed: Ints, ends: Ints) -> int:
    """Pad the k-th groups of all members to one size. Returns the number of groups."""
    groups = 0
    for which in listed:
        groups = max(groups, limits.group_start[which + 1] - limits.group_start[which])
    for k in range(groups):
        size = 1
        for which in listed:
            group = limits.group_start[which] + k
            if group < limits.group_start[which + 1]:
                size = max(size, limits.row_start[group + 1] - limits.row_start[group])
        ends[k + 1] = ends[k] + size
    return groups


@inner
def _solve_condensed(
    stages: Stages,
    factor: LaneArray,
    work: Work,
    scratch: Scratch,
    condensed: Condensed,
    small: Work,
    small_scratch: Scratch,
    scale: Lanes,
    offset: Lanes,
    ends: Ints,
    tolerance: float,
) -> tuple[Lanes, int]:
    """`interior_point` on `work`, by way of the condensed problem."""
    taps, outputs = work.g.shape
    condense(stages, factor, work.linear, condensed, scratch)
    fill(small.z, 0.0)
    for k in range(len(work.group)):
        small.group[k, BOUND], small.group[k, ELASTIC] = (
            work.group[k, BOUND],
            work.group[k, ELASTIC],
        )
    for row in range(taps * outputs):
        small.g[0, row] = work.g[row % taps, row // taps]
    result = interior_point(condensed.stages, scale, offset, ends, tolerance, small, small_scratch)
    for k in range(len(work.group)):
        work.group[k, MU] = small.group[k, MU]
    for row in range(taps * outputs):
        work.linear[row % taps, row // taps] = small.linear[0, row]
    expand(condensed, factor, small.z[0], work.reduced[0])
    sweep_forward(stages, factor, work.reduced[0], 1.0, work.z, work.g)
    return result


@inner
def _duality_gap(
    stages: Stages, factor: LaneArray, scale: Lanes, work: Work, ends: Ints, scratch: Scratch
) -> Lanes:
    """The objective less the dual function at work.linear, whose slope is in work.slope."""
    reduced, gap = work.reduced[0], lanes(0.0)
    sweep_back(stages, factor, work.linear, ends[0], ends[-1], work.slope, reduced, scratch)
    n = len(stages.start)
    for k in range(len(work.group)):
        peak = lanes(0.0)
        for p in range(len(work.z)):
            for i in range(ends[k], ends[k + 1]):
                peak = larger(peak, abs(work.linear[p, i]))
                for j in range(work.z.shape[1]):
                    gap -= work.linear[p, i] * stages.stack[stages.kind[p], n + i, j] * work.z[p, j]
        gap += peak * work.group[k, BOUND]
    return gap + 0.5 * pair(factor, reduced, reduced) / scale


@kernel
def solve_batches(
    columns: Columns,
    operator: Csr,
    listed: Ints,
    limits: GroupLimits,
    batches: Ints2D,
    tolerance: float,
    pool: Floats,
    out: ColumnSolutions,
) -> tuple[int, int]:
    """Solve the listed columns in `batches`, (count, WIDTH) of positions in `listed`.

    Returns how many batches are done, and the size of pool that the next needs if it is too small.
    """
    all_taps = out.taps.shape[1]
    kind, members, places = np.empty(all_taps, np.int64), batches[0].copy(), batches[0].copy()
    most = 0
    for which in batches.flat:
        most = max(most, limits.group_start[which + 1] - limits.group_start[which])
    all_ends, long_ends = np.zeros(most + 1, np.int64), np.zeros(most + 1, np.int64)
    for done in range(len(batches)):
        batch = batches[done]
        for lane in range(WIDTH):
            members[lane], places[lane] = listed[batch[lane]], out.place[batch[lane]]
        shape = measure(columns, members, kind)
        groups = _group_ends(limits, batch, all_ends)
        ends, outputs, taps = all_ends[: groups + 1], all_ends[groups], shape.taps
        shrink = condensing_is_cheaper(taps, shape.m, shape.n, outputs)
        stages, basis, used = allocate_stages(pool, 0, shape, outputs, kind)
        spare, used = allocate(pool, used, basis.shape[1:])
        factor, used = allocate(pool, used, (taps, shape.m, shape.m + shape.n))
        scratch, used = allocate_scratch(pool, used, stages)
        work, used = allocate_work(pool, used, stages, taps, groups)
        condensed, used = allocate_condensed(pool, used, kind, taps, shape.m, outputs * shrink)
        small, used = allocate_work(pool, used, condensed.stages, 1, groups)
        small_scratch, used = allocate_scratch(pool, used, condensed.stages)
        if used > len(pool):
            return done, used

        pack(columns, members, shape, stages, basis, spare)
        elastic = lanes(0.0)
        for k in range(groups):
            work.group[k, BOUND], work.group[k, ELASTIC] = lanes(1.0), lanes(0.0)
            for lane in range(WIDTH):
                group = limits.group_start[batch[lane]] + k
                if group < limits.group_start[batch[lane] + 1]:
                    doubles(work.group)[k, BOUND, lane] = limits.bound[group]
                    doubles(work.group)[k, ELASTIC, lane] = limits.elastic[group]
                    first = columns.start[members[lane]]
                    for r in range(limits.row_start[group], limits.row_start[group + 1]):
                        row, place = limits.row[r], ends[k] + r - limits.row_start[group]
                        pack_output(
                            operator, row, first, limits.weight[r], basis, lane, place, stages
                        )
            elastic = larger(elastic, work.group[k, ELASTIC])

        unweighted, _ = allocate(pool, 0, (taps, 0))
        factorise(stages, lanes(1.0), unweighted, factor, scratch)
        fill(work.reduced[0], 0.0)
        sweep_forward(stages, factor, work.reduced[0], 1.0, work.z, work.g)
        cost = gradient(stages, lanes(1.0), work.z, work.slope)
        scale = where(elastic, TIE_BREAK, 2.0) * where(cost, 1.0 / cost, 1.0)
        gap, steps = lanes(0.0), 0
        if groups:
            floor = where(elastic, 1e-4, 0.0)  # a level of zero has no relative gap
            if shrink:
                for k in range(groups + 1):
                    long_ends[k] = taps * ends[k]
                converged, steps = _solve_condensed(
                    stages, factor, work, scratch, condensed, small, small_scratch,
                    scale, floor + 0.5 * scale * cost, long_ends[: groups + 1], tolerance,
                )  # fmt: skip
            else:
                converged, steps = interior_point(
                    stages, scale, floor, ends, tolerance, work, scratch
                )
            doubled = gradient(stages, scale, work.z, work.slope)
            gap = 2.0 * _duality_gap(stages, factor, scale, work, ends, scratch) / doubled
            gap, cost = where(converged, where(elastic, 0.0, gap), np.inf), doubled / scale
        unpack(columns, members, kind, basis, work.z, places, out.taps)

        units = where(elastic, 1.0, 2.0 / scale)
        for lane in range(WIDTH):
            which, unit = batch[lane], lane_of(units, lane)
            out.cost[which], out.gap[which] = lane_of(cost, lane), lane_of(gap, lane)
            out.steps[which] = steps
            for k in range(limits.group_start[which + 1] - limits.group_start[which]):
                group = limits.group_start[which] + k
                out.price[group] = unit * doubles(work.group)[k, MU, lane]
                if len(out.multiplier):
                    for r in range(limits.row_start[group], limits.row_start[group + 1]):
                        place = ends[k] + r - limits.row_start[group]
                        for p in range(taps):
                            value = doubles(work.linear)[p, place, lane]
                            out.multiplier[r, shape.first_tap + p] = unit * value
    return len(batches), 0


@kernel
def magnitudes(
    columns: Columns,
    operator: Csr,
    row_start: Ints,
    listed: Ints,
    place: Ints,
    taps: Floats2D,
    out: Floats,
) -> None:
    """Σp |output| for each output row of the listed columns, whose taps begin at `place`."""
    total = np.empty(taps.shape[1])
    for which, column in enumerate(listed):
        shift = place[which] - columns.start[column]
        for row in range(row_start[column], row_start[column + 1]):
            for p in range(len(total)):
                total[p] = 0.0
            for k in range(operator.start[row], operator.start[row + 1]):
                value, entry = operator.value[k], taps[operator.index[k] + shift]
                for p in range(len(total)):
                    total[p] += value * entry[p]
            size = 0.0
            for p in range(len(total)):
                size += abs(total[p])
            out[row] = size
