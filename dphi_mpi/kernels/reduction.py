"""Remove a patch's equality constraints, once, by elimination backwards in time.

With x the patch's states and u its inputs, a tap must satisfy

    0 = A x + B u   in the rows just outside the patch,
    0 = W (A x + B u),   where W x = 0 describes the states from which the next tap can go on,

and entries out of the tap's reach are zero. Eliminating inputs first leaves this tap's W. Unlike an
orthogonal factorisation, elimination keeps structural zeros exact. Each number carries the size of
the largest term that went into it, so that a rank decision asks only whether a number is all
cancellation, however the plant is scaled.

The row operations are recorded. Run backwards, they give a response's costates (see `costates`).
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.costates import OPERATION, Operations, gather, record
from dphi_mpi.kernels.layout import Csr, Ints2D
from dphi_mpi.problem.arrays import Floats, Ints

UNREACHABLE = -2  # in place of an impulse's index: no local response to it was found

_NOISE = 1e-12  # a number this far below its largest term is zero


@inner
def _constraints(
    plant: Floats,
    ahead: Floats,
    first: int,
    last: int,
    states: int,
    barred: Ints,
    rows: Floats,
    name: Ints,
    log: Operations,
    logged: int,
) -> tuple[int, int]:
    """Fill `rows`, shaped (2, rows, signals) for values and sizes; `ahead[:, first:last]` is W.

    `name` gets the place of each row's multiplier. Returns the numbers of rows and of operations.
    """
    count, signals = last - first + len(plant) - states, plant.shape[1]
    for i in range(len(name)):
        name[i] = signals + len(plant) + states + i
    for i in range(count):
        for j in range(signals):
            value = plant[states + i - last + first, j] if i >= last - first else 0.0
            rows[0, i, j], rows[1, i, j] = value, abs(value)
    for i in range(last - first):
        for k in range(states):
            value, size = ahead[0, first + i, k], ahead[1, first + i, k]
            if value != 0:
                for j in range(signals):
                    rows[0, i, j] += value * plant[k, j]
                    rows[1, i, j] = max(rows[1, i, j], size * abs(plant[k, j]))
    for i in range(count):
        peak = 0.0
        for j in range(signals):
            if barred[j] or abs(rows[0, i, j]) <= _NOISE * rows[1, i, j]:
                rows[0, i, j] = rows[1, i, j] = 0.0
            peak = max(peak, abs(rows[0, i, j]))
        if peak > 0:
            for j in range(signals):
                rows[0, i, j] /= peak
                rows[1, i, j] /= peak
            if i >= last - first:
                logged = record(log, logged, signals + states + i - last + first, name[i], 1 / peak)
            for k in range(states if i < last - first else 0):
                logged = record(log, logged, signals + k, name[i], ahead[0, first + i, k] / peak)
    for barred_signal in range(signals):
        if barred[barred_signal]:
            for j in range(signals):
                rows[0, count, j] = rows[1, count, j] = 1.0 if j == barred_signal else 0.0
            count += 1
    return count, logged


@inner
def _eliminate(
    rows: Floats,
    count: int,
    done: int,
    first: int,
    last: int,
    allowed: Ints,
    pivot_row: Ints,
    name: Ints,
    log: Operations,
    logged: int,
) -> tuple[int, int]:
    """Gauss-Jordan steps with complete pivoting in the allowed columns from first to last.

    Returns the numbers of pivots and of operations so far.
    """
    signals = rows.shape[2]
    while True:
        peak, row, column = 0.0, -1, -1
        for i in range(done, count):
            for j in range(first, last):
                if abs(rows[0, i, j]) > peak and allowed[j]:
                    peak, row, column = abs(rows[0, i, j]), i, j
        if row < 0:
            return done, logged
        pivot, cancellation = rows[0, row, column], rows[1, row, column] / peak
        for j in range(signals):
            value = rows[0, row, j] / pivot
            size = max(rows[1, row, j] / peak, cancellation * abs(value))
            rows[0, row, j], rows[1, row, j] = rows[0, done, j], rows[1, done, j]
            rows[0, done, j], rows[1, done, j] = value, size
        name[row], name[done] = name[done], name[row]
        if pivot != 1:
            logged = record(log, logged, name[done], name[done], 1 / pivot)
        for i in range(count):
            factor, factor_size = rows[0, i, column], rows[1, i, column]
            if i != done and factor != 0:
                logged = record(log, logged, name[done], name[i], -factor)
                for j in range(signals):
                    value = rows[0, i, j] - factor * rows[0, done, j]
                    term = max(abs(factor) * rows[1, done, j], factor_size * abs(rows[0, done, j]))
                    size = max(rows[1, i, j], term)
                    real = abs(value) > _NOISE * size
                    rows[0, i, j], rows[1, i, j] = (value, size) if real else (0.0, 0.0)
        pivot_row[column] = done
        done += 1


@inner
def _write_stage(
    plant: Floats, rows: Floats, pivot_row: Ints, tied_ahead: Ints, states: int, out: Floats
) -> None:
    """Write Z and then Γ (see `layout.Models`) to `out`, row by row."""
    signals, width = len(pivot_row), 0
    for j in range(signals):
        width += pivot_row[j] < 0
    column = 0
    for turn in range(signals):
        j = (turn + states) % signals  # inputs first
        if pivot_row[j] < 0:
            for i in range(signals):
                tied = pivot_row[i] >= 0
                out[i * width + column] = -rows[0, pivot_row[i], j] if tied else 1.0 * (i == j)
            column += 1
    at = signals * width
    for i in range(states):
        if not tied_ahead[i]:
            for j in range(width):
                out[at + j] = 0.0
            for k in range(signals):
                if plant[i, k] != 0:
                    for j in range(width):
                        out[at + j] += plant[i, k] * out[k * width + j]
            at += width


@inner
def _record_sources(
    plant: Floats,
    pivot_row: Ints,
    tied_ahead: Ints,
    states: int,
    name: Ints,
    log: Operations,
    logged: int,
) -> int:
    """Record how the gradient and the free states' costates set the pivot rows' multipliers."""
    signals = len(pivot_row)
    for j in range(signals):
        if pivot_row[j] >= 0:
            logged = record(log, logged, name[pivot_row[j]], j, -1.0)
    free = signals + len(plant)
    for i in range(states):
        if not tied_ahead[i]:
            logged = record(log, logged, signals + i, free, 1.0)
            for j in range(signals):
                if pivot_row[j] >= 0:
                    logged = record(log, logged, name[pivot_row[j]], free, -plant[i, j])
            free += 1
    return logged


@inner
def _mark_impulses(rows: Floats, first: int, last: int, pivot_row: Ints, impulse: Ints) -> None:
    """Each state's place in ξ if W is zero on it; otherwise UNREACHABLE."""
    free = 0
    for j in range(len(impulse)):
        impulse[j] = free
        free += pivot_row[j] < 0
        for i in range(first, last):
            if rows[0, i, j] != 0:
                impulse[j] = UNREACHABLE


@kernel
def reduce_patches(
    by_signal: Csr,
    patches: Csr,
    state_count: int,
    reach: Ints,
    first_tap: int,
    stage: Ints2D,
    impulse: Ints,
    used_entry: Ints,
) -> tuple[Ints2D, Floats, Ints, Operations]:
    """The `Models` of some patches, with their `CostateMaps`.

    Fills `stage`, and returns the stages' shapes, their data, how many operations each has, and
    those operations.

    `by_signal` is [A B] transposed. A row of `patches` lists its signals, ascending, with their
    distance in hops, which is infinite for one that must stay zero. `reach` is each tap's greatest
    distance. `impulse` gets, for each state of each patch, its place in ξ at tap 1, or UNREACHABLE.
    `used_entry` gets 1 for each signal that some tap can make non-zero.
    """
    horizon, slot = len(reach) - 1, np.full(state_count, -1)
    shape, data = np.empty((stage.size, 4), np.int64), np.empty(1024)
    lengths, log = np.empty(stage.size, np.int64), np.empty(1024, OPERATION)
    stages = used = logged = 0
    for patch in range(len(stage)):
        low, high = patches.start[patch], patches.start[patch + 1]
        signals, states, radius = high - low, 0, 0.0
        for k in range(low, high):
            states += patches.index[k] < state_count
            if patches.value[k] < np.inf:
                radius = max(radius, patches.value[k])
        plant, _ = gather(by_signal, patches.index[low:high], states, slot)
        rows = np.empty((2, len(plant) + signals, signals))
        ahead = np.zeros((2, len(plant) + signals, signals))
        tied, allowed = np.ones(signals, np.int64), np.ones(signals, np.int64)
        barred, pivot_row = np.empty(signals, np.int64), np.empty(signals, np.int64)
        name = np.empty(len(plant) + signals, np.int64)
        for j in range(states):
            ahead[0, j, j] = ahead[1, j, j] = 1.0
        first, last, steady = 0, states, False
        for tap in range(horizon, first_tap - 1, -1):
            # While taps have the whole patch, the usable states only grow as time runs back. So
            # old pivots serve again, and once no state is gained, nothing changes any more.
            whole = tap > 0 and reach[tap] >= radius
            if not (steady and whole):
                for j in range(signals):
                    barred[j] = patches.value[low + j] > reach[tap] or (tap == 0 and j < states)
                    allowed[j] = j >= states or tied[j] or not whole
                    pivot_row[j] = -1
                before, most = logged, logged + 3 * (len(name) + 1) * (signals + 1)
                if most > len(log):
                    longer = np.empty(2 * most, OPERATION)
                    for k in range(logged):
                        longer[k] = log[k]
                    log = longer
                count, logged = _constraints(
                    plant, ahead, first, last, states, barred, rows, name, log, logged
                )
                inputs, logged = _eliminate(
                    rows, count, 0, states, signals, allowed, pivot_row, name, log, logged
                )
                both, logged = _eliminate(
                    rows, count, inputs, 0, states, allowed, pivot_row, name, log, logged
                )
                logged = _record_sources(plant, pivot_row, tied, states, name, log, logged)
                lengths[stages] = logged - before
                m, n, n_next = (
                    signals - states - inputs,
                    states - both + inputs,
                    states - last + first,
                )
                size = (signals + n_next) * (m + n)
                if used + size > len(data):
                    grown = np.empty(2 * (used + size))
                    for k in range(used):
                        grown[k] = data[k]
                    data = grown
                _write_stage(plant, rows, pivot_row, tied, states, data[used:])
                for k in range(signals * (m + n)):
                    if data[used + k] != 0:
                        used_entry[low + k // (m + n)] = 1
                shape[stages, 0], shape[stages, 1] = m, n
                shape[stages, 2], shape[stages, 3] = n_next, used
                stages, used, steady = stages + 1, used + size, n == n_next
                rows, ahead, first, last = ahead, rows, inputs, both
                for j in range(states):
                    tied[j] = pivot_row[j] >= 0
            stage[patch, tap] = stages - 1
            if tap == 1:
                _mark_impulses(ahead, first, last, pivot_row, impulse[low : low + states])
    return shape[:stages], data[:used], lengths[:stages], log[:logged]
