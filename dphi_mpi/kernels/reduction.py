"""Remove a patch's equality constraints, once, by elimination backwards in time.

With x the patch's states and u its inputs, a tap must satisfy

    0 = A x + B u   in the rows just outside the patch,
    0 = W (A x + B u),   where W x = 0 describes the states from which the next tap can go on,

and entries out of the tap's reach are zero. Eliminating inputs first leaves this tap's W. Unlike an
orthogonal factorisation, elimination keeps structural zeros exact. Each number carries the size of
the largest term that went into it, so that a rank decision asks only whether a number is all
cancellation, however the plant is scaled.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.layout import Csr
from dphi_mpi.problem.arrays import Floats, Ints

# In place of an impulse's index: a disturbance provably has no local response, or rounding error
# leaves that open.
UNREACHABLE, UNDECIDED = -2, -3

_NOISE = 1e-12  # a number this far below its largest term is zero
_CERTAIN = 1e-7  # and one above this is not


@inner
def _gather(by_signal: Csr, signals: Ints, states: int, slot: Ints) -> Floats:
    """[A B] on the patch's signals: the rows of its states, then those just outside."""
    for k in range(states):
        slot[signals[k]] = k
    count = states
    for signal in signals:
        for k in range(by_signal.start[signal], by_signal.start[signal + 1]):
            if slot[by_signal.index[k]] < 0:
                slot[by_signal.index[k]] = count
                count += 1
    plant = np.zeros((count, len(signals)))
    for j, signal in enumerate(signals):
        for k in range(by_signal.start[signal], by_signal.start[signal + 1]):
            plant[slot[by_signal.index[k]], j] = by_signal.value[k]
    for j, signal in enumerate(signals):
        for k in range(by_signal.start[signal], by_signal.start[signal + 1]):
            slot[by_signal.index[k]] = -1
        if j < states:
            slot[signal] = -1
    return plant


@inner
def _constraints(
    plant: Floats, ahead: Floats, first: int, last: int, states: int, barred: Ints, rows: Floats
) -> int:
    """Fill `rows`, shaped (2, rows, signals) for values and sizes; `ahead[:, first:last]` is W."""
    count, signals = last - first + len(plant) - states, plant.shape[1]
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
    for barred_signal in range(signals):
        if barred[barred_signal]:
            for j in range(signals):
                rows[0, count, j] = rows[1, count, j] = 1.0 if j == barred_signal else 0.0
            count += 1
    return count


@inner
def _eliminate(
    rows: Floats, count: int, done: int, first: int, last: int, allowed: Ints, pivot_row: Ints
) -> int:
    """Gauss-Jordan steps with complete pivoting in the allowed columns from first to last."""
    signals = rows.shape[2]
    while True:
        peak, row, column = 0.0, -1, -1
        for i in range(done, count):
            for j in range(first, last):
                if abs(rows[0, i, j]) > peak and allowed[j]:
                    peak, row, column = abs(rows[0, i, j]), i, j
        if row < 0:
            return done
        pivot, cancellation = rows[0, row, column], rows[1, row, column] / peak
        for j in range(signals):
            value = rows[0, row, j] / pivot
            size = max(rows[1, row, j] / peak, cancellation * abs(value))
            rows[0, row, j], rows[1, row, j] = rows[0, done, j], rows[1, done, j]
            rows[0, done, j], rows[1, done, j] = value, size
        for i in range(count):
            factor, factor_size = rows[0, i, column], rows[1, i, column]
            if i != done and factor != 0:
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
def _mark_impulses(rows: Floats, first: int, last: int, pivot_row: Ints, impulse: Ints) -> None:
    """Each state's place in ξ if W is zero on it; otherwise UNREACHABLE or UNDECIDED."""
    free = 0
    for j in range(len(impulse)):
        impulse[j] = free
        free += pivot_row[j] < 0
        for i in range(first, last):
            if abs(rows[0, i, j]) > _CERTAIN * rows[1, i, j]:
                impulse[j] = UNREACHABLE
                break
            if rows[0, i, j] != 0:
                impulse[j] = UNDECIDED


@kernel
def reduce_patches(
    by_signal: Csr,
    patches: Csr,
    state_count: int,
    reach: Ints,
    first_tap: int,
    stage: Ints,
    impulse: Ints,
    used_entry: Ints,
) -> tuple[Ints, Floats]:
    """The `Models` of some patches: fills `stage`, and returns the stages' shapes and data.

    `by_signal` is [A B] transposed. A row of `patches` lists its signals, ascending, with their
    distance in hops, which is infinite for one that must stay zero. `reach` is each tap's greatest
    distance. `impulse` gets, for each state of each patch, its place in ξ at tap 1, or why a
    disturbance there has no local response. `used_entry` gets 1 for each signal that some tap can
    make non-zero.
    """
    horizon, slot = len(reach) - 1, np.full(state_count, -1)
    shape, data = np.empty((stage.size, 4), np.int64), np.empty(1024)
    stages = used = 0
    for patch in range(len(stage)):
        low, high = patches.start[patch], patches.start[patch + 1]
        signals, states, radius = high - low, 0, 0.0
        for k in range(low, high):
            states += patches.index[k] < state_count
            if patches.value[k] < np.inf:
                radius = max(radius, patches.value[k])
        plant = _gather(by_signal, patches.index[low:high], states, slot)
        rows = np.empty((2, len(plant) + signals, signals))
        ahead = np.zeros((2, len(plant) + signals, signals))
        tied, allowed = np.ones(signals, np.int64), np.ones(signals, np.int64)
        barred, pivot_row = np.empty(signals, np.int64), np.empty(signals, np.int64)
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
                count = _constraints(plant, ahead, first, last, states, barred, rows)
                inputs = _eliminate(rows, count, 0, states, signals, allowed, pivot_row)
                both = _eliminate(rows, count, inputs, 0, states, allowed, pivot_row)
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
    return shape[:stages], data[:used]
