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
from dphi_mpi.kernels.lanes import WIDTH, allocate, doubles, lanes
from dphi_mpi.kernels.layout import Csr
from dphi_mpi.kernels.riccati import (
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
    source: Ints  # per column: the state that is disturbed; ascending within a patch
    first_entry: Ints  # per column: where its entries begin in an array of taps
    reach: Ints  # (T + 2,) the greatest distance at each tap; -1 at tap T + 1


class Weights(NamedTuple):
    """The plant and the cost, on all signals that the rank knows."""

    by_signal: Csr  # [A B] transposed
    penalty: Csr  # Q, signals × signals
    price: Csr  # P, states × states, with one full block for each node


@inner
def _pack_stage(
    patches: Patches,
    weights: Weights,
    patch: int,
    tap: int,
    place: Ints,
    leak_row: Ints,
    hessian: Floats,
    dynamics: Floats,
    lane: int,
) -> None:
    """Fill one lane of a stage: Γ = [B A], and H = Q + J' P J for the leak r = J z.

    `place` holds each signal's place in z = (u, x), or -1 outside the patch. `leak_row` is
    workspace, all -1.
    """
    by_signal, penalty, price = weights
    signals, now, ahead = patches.signals, patches.reach[tap], patches.reach[tap + 1]
    low, high, width = signals.start[patch], signals.start[patch + 1], len(hessian)
    inputs = width - len(dynamics)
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
def _place(patches: Patches, patch: int, k: int, inputs: int) -> int:
    """The place in z = (u, x) of a patch's k-th signal, when u is padded to so many inputs."""
    states = patches.states[patch]
    return inputs + k if k < states else k - states


@kernel
def solve_patches(
    patches: Patches,
    weights: Weights,
    batches: Ints,
    slope: Floats,
    pool: Floats,
    place: Ints,
    leak_row: Ints,
    to_go: Floats,
    taps: Floats,
) -> tuple[int, int]:
    """Solve the patches in `batches`, shaped (count, WIDTH).

    `to_go`, laid out as the price's values, gets each node's own block of its cost-to-go. `taps`
    gets each column's optimal response, unless it is empty. If `slope` is not empty, `taps` gets
    instead the change of the column that minimises ½ its own cost + Σ slope · change: a Newton
    step. `place` and `leak_row` are workspace, all -1, for each signal and each state.

    Returns how many batches are done, and the size of pool that the next needs if it is too small.
    """
    reach, signals, price = patches.reach, patches.signals, weights.price
    horizon = len(reach) - 2
    kind, first_tap, kinds = np.empty(horizon, np.int64), np.empty(horizon, np.int64), 0
    for tap in range(1, horizon + 1):
        if tap == 1 or reach[tap] != reach[tap - 1] or reach[tap + 1] != reach[tap]:
            first_tap[kinds] = tap
            kinds += 1
        kind[tap - 1] = kinds - 1
    for done in range(len(batches)):
        members = batches[done]
        n = m = columns = 0
        for patch in members:
            n = max(n, patches.states[patch])
            m = max(m, signals.start[patch + 1] - signals.start[patch] - patches.states[patch])
            columns = max(columns, patches.column_start[patch + 1] - patches.column_start[patch])
        hessian, used = allocate(pool, 0, (kinds, m + n, m + n))
        dynamics, used = allocate(pool, used, (kinds, n, m + n))
        start, used = allocate(pool, used, (n,))
        stages = Stages(kind, hessian, dynamics, start)
        scratch, used = allocate_scratch(pool, used, stages)
        factor, used = allocate(pool, used, (horizon, m, m + n))
        reduced, used = allocate(pool, used, (horizon, m))
        z, used = allocate(pool, used, (horizon, m + n))
        no_outputs, used = allocate(pool, used, (horizon, 0))
        if used > len(pool):
            return done, used

        fill(hessian, 0.0)
        fill(dynamics, 0.0)
        sources = np.full((WIDTH, columns), -1)  # each column's disturbed state, within x
        for lane, patch in enumerate(members):
            low, high = signals.start[patch], signals.start[patch + 1]
            for k in range(low, high):
                place[signals.index[k]] = _place(patches, patch, k - low, m)
            for stage in range(kinds):
                _pack_stage(
                    patches, weights, patch, first_tap[stage], place, leak_row,
                    doubles(hessian[stage]), doubles(dynamics[stage]), lane,
                )  # fmt: skip
            first = patches.column_start[patch]
            for column in range(first, patches.column_start[patch + 1]):
                sources[lane, column - first] = place[patches.source[column]] - m
            for k in range(low, high):
                place[signals.index[k]] = -1
        factorise(stages, lanes(1.0), no_outputs, factor, scratch)
        for lane, patch in enumerate(members):
            first = patches.column_start[patch]
            count = patches.column_start[patch + 1] - first
            for i in range(count):
                at = price.start[patches.source[first + i]]
                for j in range(count):
                    to_go[at + j] = doubles(scratch.to_go)[sources[lane, i], sources[lane, j], lane]

        for turn in range(columns if len(taps) else 0):
            fill(start, 0.0)
            fill(z, 0.0)
            for lane, patch in enumerate(members):
                if sources[lane, turn] >= 0 and len(slope) == 0:
                    doubles(start)[sources[lane, turn], lane] = 1.0
                elif sources[lane, turn] >= 0:
                    entry = patches.first_entry[patches.column_start[patch] + turn]
                    for k in range(signals.start[patch + 1] - signals.start[patch]):
                        j = _place(patches, patch, k, m)
                        for p in range(horizon):
                            doubles(z)[p, j, lane] = slope[entry + k, p + 1]
            sweep_back(stages, factor, no_outputs, 0, 0, z, reduced, scratch)
            sweep_forward(stages, factor, reduced, 1.0, z, no_outputs)
            for lane, patch in enumerate(members):
                if sources[lane, turn] >= 0:
                    entry = patches.first_entry[patches.column_start[patch] + turn]
                    for k in range(signals.start[patch + 1] - signals.start[patch]):
                        j = _place(patches, patch, k, m)
                        taps[entry + k, 0] = 0.0
                        for p in range(horizon):
                            taps[entry + k, p + 1] = doubles(z)[p, j, lane]
    return len(batches), 0
