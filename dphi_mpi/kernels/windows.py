"""Follow impulses through the true closed loop, WIDTH at a time, each inside its own window.

The loop is a recursion on internal signals σ, with outputs y (docs/approximate.md derives it):

    σ(t) = impulse · [t = 0] + Σp R(p) σ(t − p),      y(t) = Σp Y(p) σ(t − p),      p ≥ 1.

A value σ[i](t) is *kept* if |σ[i](t)| · weight[i] is above the impulse's threshold, and t is within
its number of steps. Any other is *dropped*: its magnitude is noted, and it has no further effect.
The kept values are the impulse's *window*, which so grows only where the response is still large.

An *item* is an internal signal or an output. The impulses of one batch share their memory: each
item that any of them reaches gets a *slot*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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
    smaller,
    where,
)
from dphi_mpi.kernels.layout import Csr, Floats2D, Ints2D
from dphi_mpi.problem.arrays import Bools, Floats, Ints

INTERNAL, OUTPUT, COST_OUTPUT = range(3)  # the kinds of item; the last add to the H2 cost
DONE, MISSING, NO_SLOTS, NO_TIME = range(4)  # how a batch ended

_DIVERGED = 1e9  # a response that grows to this many times its impulse is not followed further


class Recursion(NamedTuple):
    """R and Y by columns. An *entry* is the effect of one internal signal on one item."""

    first: Ints  # per item: its first entry; -1 if this rank does not have its column
    split: Ints  # the entries before this have taps at every lag, those after it at one
    last: Ints
    kind: Ints
    weight: Floats  # for an output, 1 / the unit in which its smoothing is given
    row: Ints  # per entry: the item that it adds to
    lag: Ints  # its one lag, if it has only one
    taps: Floats2D  # (entries, lags + 1), with lag p in column p


class Impulses(NamedTuple):
    """The impulses to follow, with the window of each."""

    vectors: Csr  # impulses × items
    threshold: Floats
    steps: Ints
    smoothing: Floats  # below this, |y| counts as a parabola (Huber's function); tiny for a proof
    patience: float  # energy at step t counts 1 + (t / patience)⁶ times; infinite for a proof


class Workspace(NamedTuple):
    """Memory for one batch: `pool` holds 16 + slots · (3 + 2 · span) vectors of lanes."""

    pool: Floats
    slots: int
    span: int  # the steps that a slot's history holds
    slot_of: Ints  # per item; -1 between batches
    wanted: Ints  # per item: set to 1 if its column is needed, but missing


class Responses(NamedTuple):
    """What each impulse gives, beside its magnitudes."""

    energy: Floats  # Σ y² over the cost outputs; infinite if the response diverges
    work: Floats  # about the multiplications that it would take alone
    duration: Floats  # the last step at which a value was kept


class _Batch(NamedTuple):
    item: Ints  # per slot
    since: Ints  # per slot: the first and the last step at which a value was kept; or -1
    until: Ints
    arriving: LaneArray  # per slot: the value at the present step
    magnitude: LaneArray  # per slot: Σ |y| of an output, and Σ |dropped σ| of an internal signal
    latest: LaneArray  # per slot: the last step at which each impulse's value was kept
    is_kept: Bools  # (slots, span): whether any impulse's value in `history` is
    kept_lags: Ints  # workspace
    history: LaneArray  # (slots, span): the kept σ; and y, if the batch is recorded
    adjoint: LaneArray  # (slots, span)
    figures: LaneArray  # per lane, as numbered below


_THRESHOLD, _STEPS, _SMOOTHING, _SIZE, _ENERGY, _WORK, _DURATION, _FIELDS = range(8)


@inner
def _open(space: Workspace) -> _Batch:
    figures, used = allocate(space.pool, 0, (_FIELDS,))
    sums, used = allocate(space.pool, used, (3, space.slots))
    traces, used = allocate(space.pool, used, (2, space.slots, space.span))
    numbers = np.empty((3, space.slots), np.int64)
    item, since, until = numbers[0], numbers[1], numbers[2]
    is_kept = np.empty((space.slots, space.span), np.bool_)
    kept_lags = np.empty(space.span, np.int64)
    return _Batch(
        item,
        since,
        until,
        sums[0],
        sums[1],
        sums[2],
        is_kept,
        kept_lags,
        traces[0],
        traces[1],
        figures,
    )


@inner
def _lateness(impulses: Impulses, step: int) -> float:
    return 1.0 + (step / impulses.patience) ** 6


@inner
def _any(flags: Lanes) -> bool:
    total = 0.0
    for lane in range(WIDTH):
        total += lane_of(flags, lane)
    return total > 0


@inner
def _add_slot(space: Workspace, batch: _Batch, item: int, count: int) -> int:
    """Give an item a slot unless it has one. Returns the number of slots, or -1 if none is left."""
    if count < 0 or space.slot_of[item] >= 0:
        return count
    if count == space.slots:
        return -1
    space.slot_of[item], batch.item[count] = count, item
    batch.since[count] = batch.until[count] = -1
    batch.arriving[count] = batch.magnitude[count] = lanes(0.0)
    batch.latest[count] = lanes(-np.inf)
    return count + 1


@inner
def _push(
    loop: Recursion, slot_of: Ints, batch: _Batch, slot: int, at: int, low: int, high: int
) -> None:
    """Add the effect of a signal's values `low` to `high` steps before place `at` of its history.

    The lags at which nothing was kept are passed over, and four entries at a time share each load.
    """
    item, past, arriving, taps = batch.item[slot], batch.history[slot], batch.arriving, loop.taps
    split, kept_lags, count = loop.split[item], batch.kept_lags, 0
    for lag in range(low, high + 1):
        kept_lags[np.uint64(count)] = lag
        count += batch.is_kept[np.uint64(slot), np.uint64(at - lag)]
    for e0 in range(loop.first[item], split, 4):
        e1, e2, e3 = min(e0 + 1, split - 1), min(e0 + 2, split - 1), min(e0 + 3, split - 1)
        s0 = s1 = s2 = s3 = lanes(0.0)
        for k in range(count):
            lag = kept_lags[np.uint64(k)]
            value, p = past[at - lag], np.uint64(lag)  # unsigned indices need no test for sign
            s0, s1 = s0 + taps[np.uint64(e0), p] * value, s1 + taps[np.uint64(e1), p] * value
            s2, s3 = s2 + taps[np.uint64(e2), p] * value, s3 + taps[np.uint64(e3), p] * value
        arriving[slot_of[loop.row[e0]]] += s0
        if e1 > e0:
            arriving[slot_of[loop.row[e1]]] += s1
        if e2 > e1:
            arriving[slot_of[loop.row[e2]]] += s2
        if e3 > e2:
            arriving[slot_of[loop.row[e3]]] += s3
    for e in range(split, loop.last[item]):
        if low <= loop.lag[e] <= high:
            arriving[slot_of[loop.row[e]]] += taps[e, loop.lag[e]] * past[at - loop.lag[e]]


@inner
def _follow(
    loop: Recursion, impulses: Impulses, members: Ints, space: Workspace, batch: _Batch, whole: bool
) -> tuple[int, int, int]:
    """Run one batch. Returns how it ended, its number of slots, and its number of steps.

    With `whole`, `history` keeps every step of every slot. Otherwise it is a moving buffer.
    """
    lags, vectors, figures = loop.taps.shape[1] - 1, impulses.vectors, batch.figures
    count, history, arriving = 0, batch.history, batch.arriving
    for field in range(_FIELDS):
        figures[field] = lanes(0.0)
    for lane, impulse in enumerate(members):
        doubles(figures)[_THRESHOLD, lane] = impulses.threshold[impulse]
        doubles(figures)[_STEPS, lane] = impulses.steps[impulse]
        doubles(figures)[_SMOOTHING, lane] = impulses.smoothing[impulse]
        for k in range(vectors.start[impulse], vectors.start[impulse + 1]):
            item, value = vectors.index[k], vectors.value[k]
            count = _add_slot(space, batch, item, count)
            if count < 0:
                return NO_SLOTS, space.slots, 0
            doubles(arriving)[space.slot_of[item], lane] = value
            doubles(figures)[_SIZE, lane] += abs(value) * loop.weight[item]
    energy = work = duration = diverged = lanes(0.0)
    smoothing, sharpness = figures[_SMOOTHING], 1.0 / figures[_SMOOTHING]
    step = at = latest = 0
    while step <= latest + lags:
        if at == space.span:
            if whole:
                return NO_TIME, count, step
            for slot in range(count):
                if batch.until[slot] >= 0:
                    for lag in range(lags):
                        history[slot, lag] = history[slot, at - lags + lag]
                        batch.is_kept[slot, lag] = batch.is_kept[slot, at - lags + lag]
            at = lags
        for slot in range(count):
            if batch.until[slot] >= max(0, step - lags):
                oldest = min(lags, step - batch.since[slot])
                _push(loop, space.slot_of, batch, slot, at, step - batch.until[slot], oldest)
        threshold = where((figures[_STEPS] < step) + diverged, np.inf, figures[_THRESHOLD])
        peak = any_kept = squares = lanes(0.0)
        for slot in range(count):  # the slots that this loop adds have nothing arriving yet
            item, value, arriving[slot] = batch.item[slot], arriving[slot], lanes(0.0)
            size, weight = abs(value), loop.weight[item]
            if loop.kind[item] != INTERNAL:
                inside = smaller(size * weight, smoothing)
                batch.magnitude[slot] += inside * sharpness * (size - inside * (0.5 / weight))
                if loop.kind[item] == COST_OUTPUT:
                    squares += value * value
                if whole:
                    history[slot, at] = value
                continue
            kept = size * weight > (threshold if step else lanes(0.0))
            batch.magnitude[slot] += where(kept, 0.0, size)
            is_kept = _any(kept)
            if is_kept:
                if batch.since[slot] < 0:
                    if loop.first[item] < 0:
                        return MISSING, count, step
                    for e in range(loop.first[item], loop.last[item]):
                        count = _add_slot(space, batch, loop.row[e], count)
                    if count < 0:
                        return NO_SLOTS, space.slots, step
                    batch.since[slot] = step
                batch.until[slot] = latest = step
                # Each entry takes a multiplication for each lag, and four more for each step.
                steps = smaller(step - batch.latest[slot], lags)
                work += kept * (loop.split[item] - loop.first[item]) * (lags + 4.0 * steps)
                batch.latest[slot] = where(kept, step, batch.latest[slot])
                peak, any_kept = larger(peak, size * weight), larger(any_kept, kept)
            if batch.since[slot] >= 0:
                history[slot, at] = where(kept, value, 0.0)
                batch.is_kept[slot, at] = is_kept
        energy += squares * _lateness(impulses, step)
        diverged = larger(diverged, peak > _DIVERGED * figures[_SIZE])
        duration = where(any_kept, step, duration)
        step, at = step + 1, at + 1
    figures[_ENERGY] = where(diverged, np.inf, energy)
    figures[_WORK], figures[_DURATION] = work, duration
    return DONE, count, step


@inner
def _release(loop: Recursion, space: Workspace, batch: _Batch, count: int, ending: int) -> None:
    """Free the slots. If a column was missing, ask for all that the batch had come to."""
    for slot in range(count):
        item = batch.item[slot]
        space.slot_of[item] = -1
        if ending == MISSING and loop.kind[item] == INTERNAL and loop.first[item] < 0:
            space.wanted[item] = 1


@kernel
def follow_batches(
    loop: Recursion,
    impulses: Impulses,
    batches: Ints2D,
    space: Workspace,
    listed: Bools,
    endings: Ints,
    out: Responses,
) -> tuple[Ints, Ints, Floats]:
    """Follow the impulses in `batches`, shaped (count, WIDTH); a short one repeats its last.

    `endings` gets how each batch ended. For those that are DONE, fills `out`, and returns the
    non-zero magnitudes of each impulse on the items that are `listed`: their number for each lane
    of each batch, their items and their values.
    """
    batch, counts, used = _open(space), np.zeros(batches.size, np.int64), 0
    items, values = np.empty(4096, np.int64), np.empty(4096)
    for index, members in enumerate(batches):
        ending, count, _ = _follow(loop, impulses, members, space, batch, False)
        _release(loop, space, batch, count, ending)
        endings[index] = ending
        if ending != DONE:
            continue
        if used + WIDTH * count > len(items):
            size = 2 * (used + WIDTH * count)
            more_items, more_values = np.empty(size, np.int64), np.empty(size)
            for k in range(used):
                more_items[k], more_values[k] = items[k], values[k]
            items, values = more_items, more_values
        for lane, impulse in enumerate(members):
            if lane and impulse == members[lane - 1]:
                break
            out.energy[impulse] = lane_of(batch.figures[_ENERGY], lane)
            out.work[impulse] = lane_of(batch.figures[_WORK], lane)
            out.duration[impulse] = lane_of(batch.figures[_DURATION], lane)
            for slot in range(count):
                value = doubles(batch.magnitude)[slot, lane]
                if value != 0 and listed[batch.item[slot]]:
                    items[used], values[used] = batch.item[slot], value
                    counts[WIDTH * index + lane] += 1
                    used += 1
    return counts, items[:used], values[:used]


@inner
def _pull(loop: Recursion, slot_of: Ints, batch: _Batch, item: int, step: int) -> Lanes:
    """The objective's slope in an internal signal at one step, from the slopes in later ones."""
    adjoint, taps, split = batch.adjoint, loop.taps, loop.split[item]
    total = lanes(0.0)
    for e0 in range(loop.first[item], split, 4):
        e1, e2, e3 = min(e0 + 1, split - 1), min(e0 + 2, split - 1), min(e0 + 3, split - 1)
        a0, a1 = adjoint[slot_of[loop.row[e0]]], adjoint[slot_of[loop.row[e1]]]
        a2, a3 = adjoint[slot_of[loop.row[e2]]], adjoint[slot_of[loop.row[e3]]]
        s0 = s1 = s2 = s3 = lanes(0.0)
        for lag in range(1, taps.shape[1]):
            t, p = step + lag, np.uint64(lag)
            s0, s1 = s0 + taps[np.uint64(e0), p] * a0[t], s1 + taps[np.uint64(e1), p] * a1[t]
            s2, s3 = s2 + taps[np.uint64(e2), p] * a2[t], s3 + taps[np.uint64(e3), p] * a3[t]
        total += s0 + s1 * (e1 - e0) + s2 * (e2 - e1) + s3 * (e3 - e2)
    for e in range(split, loop.last[item]):
        total += taps[e, loop.lag[e]] * adjoint[slot_of[loop.row[e]], step + loop.lag[e]]
    return total


@inner
def _lane_sum(value: Lanes) -> float:
    total = 0.0
    for lane in range(WIDTH):
        total += lane_of(value, lane)
    return total


@inner
def _correlate(loop: Recursion, slot_of: Ints, batch: _Batch, slot: int, slope: Floats) -> None:
    """Add Σt σ(t) · adjoint(t + p) to the slope of each tap p in one signal's column."""
    item, past, lags = batch.item[slot], batch.history[slot], loop.taps.shape[1] - 1
    for e in range(loop.first[item], loop.last[item]):
        later = batch.adjoint[slot_of[loop.row[e]]]
        low, high = (1, lags) if e < loop.split[item] else (loop.lag[e], loop.lag[e])
        for p0 in range(low, high + 1, 4):
            p1, p2, p3 = min(p0 + 1, high), min(p0 + 2, high), min(p0 + 3, high)
            s0 = s1 = s2 = s3 = lanes(0.0)
            for t in range(batch.since[slot], batch.until[slot] + 1):
                s0, s1 = s0 + past[t] * later[t + p0], s1 + past[t] * later[t + p1]
                s2, s3 = s2 + past[t] * later[t + p2], s3 + past[t] * later[t + p3]
            slope[e, p0] += _lane_sum(s0)
            slope[e, p1] += _lane_sum(s1) * (p1 - p0)
            slope[e, p2] += _lane_sum(s2) * (p2 - p1)
            slope[e, p3] += _lane_sum(s3) * (p3 - p2)


@inner
def _seed(
    loop: Recursion, batch: _Batch, slot: int, steps: int, late: Floats, curvature: bool
) -> None:
    """Set an output's adjoint: the objective's slope in it at each step, or its `curvature`.

    A slot's history before its first step holds anything, but that adjoint is never read.
    """
    item, figures, weight = batch.item[slot], batch.figures, batch.magnitude[slot]
    corner = figures[_SMOOTHING] / loop.weight[item]
    quadratic = figures[_ENERGY] * (1.0 if loop.kind[item] == COST_OUTPUT else 0.0)
    for t in range(steps):
        value = batch.history[slot, t]
        parabola = weight / larger(abs(value), corner)  # that touches weight · |y| from above
        batch.adjoint[slot, t] = parabola if curvature else (parabola + quadratic * late[t]) * value


@kernel
def differentiate_batches(
    loop: Recursion,
    backwards: Recursion,
    curvature: bool,
    impulses: Impulses,
    batches: Ints2D,
    space: Workspace,
    on_energy: Floats,
    on_magnitude: Csr,
    endings: Ints,
    out: Floats2D,
) -> None:
    """Add to `out`, shaped as the taps, the gradient of Σ weights · (energies and magnitudes).

    `on_energy` has a weight for each impulse, and `on_magnitude` is impulses × items. Each batch
    is run forwards through `loop`, and then back through `backwards`, which is the same: the
    adjoint method. `endings` gets how each batch ended.

    With `curvature`, it adds instead an estimate of the magnitudes' second derivative in each tap:
    that of reweighted least squares, without cross terms. `backwards` then has squared taps.
    """
    batch, late = _open(space), np.empty(space.span)
    for t in range(space.span):
        late[t] = _lateness(impulses, t)
    for index, members in enumerate(batches):
        ending, count, steps = _follow(loop, impulses, members, space, batch, True)
        endings[index] = ending
        if ending == DONE:
            weight, figures = batch.magnitude, batch.figures
            figures[_ENERGY] = lanes(0.0)
            for slot in range(count):
                weight[slot] = lanes(0.0)
            for lane, impulse in enumerate(members):
                if lane and impulse == members[lane - 1]:
                    break
                doubles(figures)[_ENERGY, lane] = 2.0 * on_energy[impulse]
                for k in range(on_magnitude.start[impulse], on_magnitude.start[impulse + 1]):
                    slot = space.slot_of[on_magnitude.index[k]]
                    if slot >= 0:
                        doubles(weight)[slot, lane] = on_magnitude.value[k]
            for slot in range(count):
                if loop.kind[batch.item[slot]] != INTERNAL:
                    _seed(loop, batch, slot, steps, late, curvature)
                    continue
                for t in range(steps):
                    batch.adjoint[slot, t] = lanes(0.0)
                    if curvature and 0 <= batch.since[slot] <= t:
                        batch.history[slot, t] *= batch.history[slot, t]
            for t in range(steps - loop.taps.shape[1], 0, -1):
                for slot in range(count):
                    if 0 <= batch.since[slot] <= t <= batch.until[slot]:
                        pulled = _pull(backwards, space.slot_of, batch, batch.item[slot], t)
                        batch.adjoint[slot, t] = where(abs(batch.history[slot, t]), pulled, 0.0)
            for slot in range(count):
                if batch.since[slot] >= 0:
                    _correlate(loop, space.slot_of, batch, slot, out)
        _release(loop, space, batch, count, ending)


@kernel
def depth_first_places(graph: Csr) -> Ints:
    """Each node's place in a depth-first walk. Nodes with near places are mostly near each other,
    so their impulses can share a batch."""
    nodes = len(graph.start) - 1
    place, stack, count = np.full(nodes, -1), np.empty(len(graph.index) + 1, np.int64), 0
    for root in range(nodes):
        stack[0], height = root, 1
        while height:
            height -= 1
            node = stack[height]
            if place[node] < 0:
                place[node] = count
                count += 1
                for k in range(graph.start[node + 1] - 1, graph.start[node] - 1, -1):
                    stack[height] = graph.index[k]
                    height += 1
    return place
