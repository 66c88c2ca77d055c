"""The optimal response of truncated patches, WIDTH at a time: approximate containment's design.

A patch is the plant cut down to the states and inputs within reach of one node. Whatever
A x + B u puts on a state that the next tap may not use, and all of it after tap T, is the *leak* r.
It is charged at a price:

    minimise  Σp (x, u)' Q (x, u) + r' P r    over the inputs u(1), …, u(T).

That is one Riccati recursion for each node, which serves all of the node's columns. No constraint
is eliminated, and no column is infeasible.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.lanes import WIDTH, LaneArray, allocate, doubles, lanes
from dphi_mpi.kernels.layout import Csr, Floats2D, Ints2D
from dphi_mpi.kernels.riccati import (
    Scratch,
    Stages,
    allocate_scratch,
    factorise,
    fill,
    sweep_back,
    sweep_forward,
)
from dphi_mpi.problem.arrays import Floats, Ints


class Patches(NamedTuple):
    """The patches of a rank's nodes. A *signal* is a state or, after all of those, an input."""

    signals: Csr  # per patch: its signals, ascending, with their distance in hops
    states: Ints  # per patch: how many of those are states
    column_start: Ints  # (patches + 1,) into the next two
    source: Ints  # per column: the disturbed state's place in the patch; ascending
    first_entry: Ints  # per column: where its entries begin in an array of taps
    reach: Ints  # (T + 2,) the greatest distance at each tap; -1 at tap T + 1


class Weights(NamedTuple):
    """The plant and the cost, on all signals that the rank knows."""

    by_signal: Csr  # [A B] transposed
    penalty: Csr  # Q, signals × signals
    price: Csr  # P, states × states, with one full block for each node
    place: Ints  # workspace for each signal, all -1
    leak_row: Ints  # and for each state


@inner
def _pack_stage(
    patches: Patches, weights: Weights, patch: int, tap: int, stages: Stages, kind: int, lane: int
) -> None:
    """Fill one lane of a stage: Γ = [B A], and H = Q + J' P J for the leak r = J z.

    `weights.place` holds each signal's place in z = (u, x), or -1 outside the patch.
    """
    by_signal, penalty, price, place, leak_row = weights
    hessian, dynamics = doubles(stages.hessian[kind]), doubles(stages.stack[kind])
    signals, now, ahead = patches.signals, patches.reach[tap], patches.reach[tap + 1]
    low, high, width = signals.start[patch], signals.start[patch + 1], len(hessian)
    inputs = width - len(stages.start)
    distance, most = np.full(width, np.inf), 0
    for k in range(low, high):
        distance[place[signals.index[k]]] = signals.value[k]
        most += by_signal.start[signals.index[k] + 1] - by_signal.start[signals.index[k]]
    leaking, count = np.empty(most, np.int64), 0
    leak = np.zeros((min(most, len(leak_row)), width))
    for k in range(low, high):
        signal = signals.index[k]
        j = place[signal]
        if distance[j] > now:
            continue
        for e in range(penalty.start[signal], penalty.start[signal + 1]):
            i = place[penalty.index[e]]
            if i >= 0 and distance[i] <= now:
                hessian[i, j, lane] += penalty.value[e]
        for e in range(by_signal.start[signal], by_signal.start[signal + 1]):
            state = by_signal.index[e]
            if place[state] >= 0 and distance[place[state]] <= ahead:
                dynamics[place[state] - inputs, j, lane] = by_signal.value[e]
                continue
            if leak_row[state] < 0:
                leak_row[state], leaking[count] = count, state
                count += 1
            leak[leak_row[state], j] = by_signal.value[e]
    priced = np.empty(width)
    for row in range(count):
        priced[:] = 0.0
        for e in range(price.start[leaking[row]], price.start[leaking[row] + 1]):
            other = leak_row[price.index[e]]
            if other >= 0:
                for j in range(width):
                    priced[j] += price.value[e] * leak[other, j]
        for i in range(width):
            if leak[row, i] != 0:
                for j in range(width):
                    hessian[i, j, lane] += leak[row, i] * priced[j]
    for row in range(count):
        leak_row[leaking[row]] = -1


@inner
def _size(patches: Patches, patch: int) -> int:
    return patches.signals.start[patch + 1] - patches.signals.start[patch]


@inner
def _place(patches: Patches, patch: int, k: int, inputs: int) -> int:
    """The place in z = (u, x) of a patch's k-th signal, when u is padded to so many inputs."""
    states = patches.states[patch]
    return inputs + k if k < states else k - states


class _Batch(NamedTuple):
    stages: Stages
    scratch: Scratch
    factor: LaneArray
    reduced: LaneArray
    z: LaneArray  # (T, m + n)
    on_outputs: LaneArray  # (T, outputs)
    first_tap: Ints  # of each kind of stage


@inner
def _allocate(patches: Patches, members: Ints, outputs: int, pool: Floats) -> tuple[_Batch, int]:
    """Room for some patches, padded to one shape, and the size of pool that it takes."""
    reach, horizon = patches.reach, len(patches.reach) - 2
    kind, first_tap, kinds = np.empty(horizon, np.int64), np.empty(horizon, np.int64), 0
    for tap in range(1, horizon + 1):
        if tap == 1 or reach[tap] != reach[tap - 1] or reach[tap + 1] != reach[tap]:
            first_tap[kinds] = tap
            kinds += 1
        kind[tap - 1] = kinds - 1
    n = m = 0
    for patch in members:
        n = max(n, patches.states[patch])
        m = max(m, _size(patches, patch) - patches.states[patch])
    hessian, used = allocate(pool, 0, (kinds, m + n, m + n))
    stack, used = allocate(pool, used, (kinds, n + outputs, m + n))
    start, used = allocate(pool, used, (n,))
    stages = Stages(kind, hessian, stack, start)
    scratch, used = allocate_scratch(pool, used, stages)
    factor, used = allocate(pool, used, (horizon, m, m + n))
    reduced, used = allocate(pool, used, (horizon, m))
    z, used = allocate(pool, used, (horizon, m + n))
    on_outputs, used = allocate(pool, used, (horizon, outputs))
    return _Batch(stages, scratch, factor, reduced, z, on_outputs, first_tap), used


@inner
def _pack(patches: Patches, weights: Weights, members: Ints, batch: _Batch) -> None:
    """Fill in the stages of some patches, with no outputs."""
    stages, signals, place = batch.stages, patches.signals, weights.place
    fill(stages.hessian, 0.0)
    fill(stages.stack, 0.0)
    for lane, patch in enumerate(members):
        first = signals.start[patch]
        for k in range(_size(patches, patch)):
            place[signals.index[first + k]] = _place(patches, patch, k, batch.reduced.shape[1])
        for kind in range(len(stages.hessian)):
            _pack_stage(patches, weights, patch, batch.first_tap[kind], stages, kind, lane)
        for k in range(_size(patches, patch)):
            place[signals.index[first + k]] = -1


@inner
def _unpack(
    patches: Patches, patch: int, column: int, batch: _Batch, lane: int, taps: Floats
) -> None:
    """Write one lane of z as the taps of a column."""
    entry = patches.first_entry[column]
    for k in range(_size(patches, patch)):
        j = _place(patches, patch, k, batch.reduced.shape[1])
        taps[entry + k, 0] = 0.0
        for p in range(len(batch.z)):
            taps[entry + k, p + 1] = doubles(batch.z)[p, j, lane]


@kernel
def solve_patches(
    patches: Patches, weights: Weights, to_go: Floats, taps: Floats2D, batches: Ints2D, pool: Floats
) -> tuple[int, int]:
    """Solve the patches in `batches`, shaped (count, WIDTH).

    `to_go`, laid out as the price's values, gets each node's own block of its cost-to-go. `taps`
    gets each column's optimal response, unless it is empty. Returns how many batches are done, and
    the size of pool that the next needs if it is too small.
    """
    for done, members in enumerate(batches):
        batch, used = _allocate(patches, members, 0, pool)
        if used > len(pool):
            return done, used
        _pack(patches, weights, members, batch)
        factorise(batch.stages, lanes(1.0), batch.on_outputs, batch.factor, batch.scratch)
        most, cost = 0, doubles(batch.scratch.to_go)
        for lane, patch in enumerate(members):
            first, last = patches.column_start[patch], patches.column_start[patch + 1]
            most = max(most, last - first)
            for i in range(first, last):
                state = patches.signals.index[patches.signals.start[patch] + patches.source[i]]
                for j in range(first, last):
                    at = weights.price.start[state] + j - first
                    to_go[at] = cost[patches.source[i], patches.source[j], lane]
        fill(batch.reduced, 0.0)
        for turn in range(most if len(taps) else 0):
            fill(batch.stages.start, 0.0)
            for lane, patch in enumerate(members):
                column = min(
                    patches.column_start[patch] + turn, patches.column_start[patch + 1] - 1
                )
                doubles(batch.stages.start)[patches.source[column], lane] = 1.0
            sweep_forward(batch.stages, batch.factor, batch.reduced, 1.0, batch.z, batch.on_outputs)
            for lane, patch in enumerate(members):
                column = patches.column_start[patch] + turn
                if column < patches.column_start[patch + 1]:
                    _unpack(patches, patch, column, batch, lane, taps)
    return len(batches), 0


class Curvature(NamedTuple):
    """A quadratic model for each column: scale · its own cost + Σ weight · output²."""

    patch: Ints  # per column
    scale: Floats
    first_output: Ints
    outputs: Ints  # how many it has
    operator: Csr  # outputs × entries
    weight: Floats2D  # (outputs, T + 1)


@kernel
def newton_steps(
    patches: Patches,
    weights: Weights,
    model: Curvature,
    slope: Floats2D,
    steps: Floats2D,
    batches: Ints2D,
    pool: Floats,
) -> tuple[int, int]:
    """For the columns in `batches`, the change of the taps that minimises ½ model + slope · change.

    The states follow the inputs, so the taps still obey the plant inside their patches. Returns as
    `solve_patches` does.
    """
    members, operator, reach = np.empty(WIDTH, np.int64), model.operator, patches.reach
    for done, columns in enumerate(batches):
        most = 0
        for lane, column in enumerate(columns):
            members[lane], most = model.patch[column], max(most, model.outputs[column])
        batch, used = _allocate(patches, members, most, pool)
        scale, used = allocate(pool, used, (1,))
        if used > len(pool):
            return done, used
        _pack(patches, weights, members, batch)
        stages, m, n = batch.stages, batch.reduced.shape[1], len(batch.stages.start)
        fill(batch.on_outputs, 0.0)
        fill(batch.z, 0.0)
        for lane, column in enumerate(columns):
            patch, entry = members[lane], patches.first_entry[column]
            distance = patches.signals.value[patches.signals.start[patch] :]
            doubles(scale)[0, lane] = model.scale[column]
            for k in range(_size(patches, patch)):
                for p in range(len(batch.z)):
                    doubles(batch.z)[p, _place(patches, patch, k, m), lane] = slope[
                        entry + k, p + 1
                    ]
            for i in range(model.outputs[column]):
                row = model.first_output[column] + i
                for p in range(len(batch.z)):
                    doubles(batch.on_outputs)[p, i, lane] = model.weight[row, p + 1]
                for e in range(operator.start[row], operator.start[row + 1]):
                    k = operator.index[e] - entry
                    for kind in range(len(stages.stack)):
                        if distance[k] <= reach[batch.first_tap[kind]]:
                            j = _place(patches, patch, k, m)
                            doubles(stages.stack)[kind, n + i, j, lane] = operator.value[e]
        factorise(stages, scale[0], batch.on_outputs, batch.factor, batch.scratch)
        sweep_back(
            stages, batch.factor, batch.on_outputs, 0, 0, batch.z, batch.reduced, batch.scratch
        )
        fill(stages.start, 0.0)
        sweep_forward(stages, batch.factor, batch.reduced, 0.0, batch.z, batch.on_outputs)
        for lane, column in enumerate(columns):
            _unpack(patches, members[lane], column, batch, lane, steps)
    return len(batches), 0
