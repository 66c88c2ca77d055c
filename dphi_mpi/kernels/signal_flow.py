"""Impulse responses of a signal-flow graph, eight at a time. Only the verifier uses this.

Each signal belongs to a stage, and a time step takes the stages in order. A signal's value is the
sum of what its links have brought since its last turn. So a link to a later stage acts in the same
step, and one to an earlier stage in the next. No link stays within a stage. A link is a *gain*,
which multiplies the source's value, or a *filter*, whose tap p multiplies its value p steps ago.

The work is proportional to the signals that the impulses reach, not to the size of the graph.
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
    where,
)
from dphi_mpi.kernels.layout import Floats2D, Ints2D
from dphi_mpi.problem.arrays import Bools, Floats, Ints

# How the run of a batch of impulses ended.
FINISHED, LACKS_SIGNALS, DIVERGED, ENDLESS = range(4)
MOST_STEPS = 250_000  # a response that lasts longer is ENDLESS
_HUGE = 1e100  # one that grows to this has DIVERGED
_LOOK_AHEAD = 8  # the steps for which a run goes on after it lacks a signal, to find more of them


class Links(NamedTuple):
    """Links of one kind. Those that leave signal k are start[k] to stop[k] − 1."""

    start: Ints
    stop: Ints
    target: Ints
    taps: Floats2D  # (links, taps); a gain has one tap


class Graph(NamedTuple):
    """The signals that a rank knows of."""

    stage: Ints
    held: Bools  # whether the signal's weight and links are here
    weight: Floats
    gains: Links
    filters: Links


class Stages(NamedTuple):
    """What is done with the signals of each stage."""

    first: Ints  # the number of signals in all earlier stages
    internal: Bools  # a value is kept or dropped, and only the dropped ones are summed
    squared: Bools  # the values add to the energy
    recorded: Bools  # the sums are returned


class Impulses(NamedTuple):
    """Impulse j puts value[k] on signal[k] at step 0, for k from start[j] to start[j + 1] − 1."""

    start: Ints
    signal: Ints
    value: Floats
    threshold: Floats
    steps: Floats


class Sums(NamedTuple):
    """The results. `signal` and `magnitude` list the finished impulses' sums in turn."""

    ending: Ints  # per batch
    counts: Ints  # per impulse: its number of sums
    energy: Floats  # per impulse
    signal: Ints
    magnitude: Floats  # Σ |value| over time
    lacking: Bools  # per signal: it was needed, and is not held


class Scratch(NamedTuple):
    """Working memory, from `scratch`."""

    pool: Floats
    members: Ints  # the signals reached so far, by stage
    reached: Ints  # how many those are, per stage
    listed: Bools  # per signal: it is among the members
    due: Bools  # a link has brought it something
    slot: Ints  # its row of the history; −1 until it first has a value
    oldest: Ints  # the first and the last step of its latest spell of values
    newest: Ints


def scratch(graph: Graph, stages: Stages) -> Scratch:
    """Working memory for `follow`. The system supplies its pages only as they are used."""
    signals, filters = len(graph.stage), graph.filters
    history = np.count_nonzero(filters.stop > filters.start) * 2 * filters.taps.shape[1]
    pool = np.zeros(WIDTH * (3 + 2 * signals + history))
    pool = pool[-pool.ctypes.data % 64 // 8 :]  # each eight lanes in one cache line
    members, oldest, newest = np.zeros((3, signals), np.int64)
    listed, due = np.zeros((2, signals), bool)
    reached = np.zeros(len(stages.first), np.int64)
    return Scratch(pool, members, reached, listed, due, np.full(signals, -1), oldest, newest)


@inner
def _largest(values: Lanes) -> float:
    peak = 0.0
    for lane in range(WIDTH):
        peak = max(peak, lane_of(values, lane))
    return peak


@kernel
def follow(
    graph: Graph,
    stages: Stages,
    impulses: Impulses,
    batches: Ints2D,
    work: Scratch,
    sums: Sums,
    enough: int,
) -> tuple[int, int]:
    """Run the batches, each a row of WIDTH impulses padded with −1, until there are `enough` sums.

    Returns the number of batches run and of sums listed. A batch that diverges or does not end is
    the last.
    """
    signals, length = len(graph.stage), graph.filters.taps.shape[1]
    rule, used = allocate(work.pool, 0, (2,))
    arriving, used = allocate(work.pool, used, (signals,))
    total, used = allocate(work.pool, used, (signals,))
    # Each value is written twice, `length` apart, so that the latest ones are always consecutive.
    history, used = allocate(work.pool, used, (signals, 2 * length))
    filled = 0
    for batch in range(len(batches)):
        for lane in range(WIDTH):
            impulse = batches[batch, lane]
            if impulse >= 0:
                doubles(rule)[0, lane] = impulses.threshold[impulse]
                doubles(rule)[1, lane] = impulses.steps[impulse]
                for entry in range(impulses.start[impulse], impulses.start[impulse + 1]):
                    signal = impulses.signal[entry]
                    _enlist(signal, graph.stage, stages.first, work)
                    doubles(arriving)[signal, lane], work.due[signal] = impulses.value[entry], True
        ending, energy = _run(graph, stages, work, sums.lacking, rule, arriving, total, history)
        sums.ending[batch] = ending
        for lane in range(WIDTH):
            impulse, before = batches[batch, lane], filled
            if impulse >= 0 and ending == FINISHED:
                filled = _list_sums(stages, work, total, lane, sums, filled)
                sums.counts[impulse], sums.energy[impulse] = filled - before, lane_of(energy, lane)
        _clear(stages.first, work, arriving, total)
        if filled >= enough or ending > LACKS_SIGNALS:
            return batch + 1, filled
    return len(batches), filled


@inner
def _run(
    graph: Graph,
    stages: Stages,
    work: Scratch,
    lacking: Bools,
    rule: LaneArray,
    arriving: LaneArray,
    total: LaneArray,
    history: LaneArray,
) -> tuple[int, Lanes]:
    """Step until every signal is quiet. Returns how the run ended, and the energy.

    `rule` holds each impulse's threshold and steps. A value of an internal signal is kept at step
    0, and up to those steps if its size times the signal's weight is above the threshold.
    """
    gains, filters, length = graph.gains, graph.filters, graph.filters.taps.shape[1]
    due, slot, oldest, newest = work.due, work.slot, work.oldest, work.newest
    energy = peak = lanes(0.0)
    ending, step, last_step, slots, busy = FINISHED, 0, MOST_STEPS, 0, True
    while busy and step < last_step and _largest(peak) < _HUGE:
        busy, now = False, length - 1 - step % length
        limit = where(rule[1] > step - 0.5, rule[0], np.inf) if step else lanes(-1.0)
        for stage in range(len(stages.first)):
            internal, squared = stages.internal[stage], stages.squared[stage]
            for member in range(stages.first[stage], stages.first[stage] + work.reached[stage]):
                signal, value = work.members[member], lanes(0.0)
                fresh = due[signal]
                if fresh:
                    value, arriving[signal], due[signal] = arriving[signal], value, False
                    if not graph.held[signal]:
                        lacking[signal], ending = True, LACKS_SIGNALS
                        last_step = min(last_step, step + _LOOK_AHEAD)
                        continue
                    size = abs(value)
                    if internal:
                        keep = size * graph.weight[signal] > limit
                        value, size = where(keep, value, 0.0), where(keep, 0.0, size)
                        fresh, peak = _largest(abs(value)) > 0, larger(peak, abs(value))
                    elif squared:
                        energy += value * value
                    total[signal] += size
                begin, end = filters.start[signal], filters.stop[signal]
                if fresh:
                    busy = True
                    if slot[signal] < 0:
                        slot[signal], newest[signal] = slots, -length
                        slots += end > begin
                        _enlist_targets(signal, graph, stages.first, work)
                    if step - newest[signal] >= length:
                        oldest[signal] = step
                    newest[signal] = step
                    for link in range(gains.start[signal], gains.stop[signal]):
                        target = gains.target[link]
                        arriving[target] += gains.taps[link, 0] * value
                        due[target] = True
                if begin == end or slot[signal] < 0 or step - newest[signal] >= length:
                    continue
                busy, past = True, history[slot[signal]]
                past[now] = past[now + length] = value
                lags = step - newest[signal], min(length, step - oldest[signal] + 1)
                for link in range(begin, end, 4):
                    four = _four_filters(filters.taps, link, end - 1, past, now, lags)
                    for k in range(4):
                        if link + k < end:
                            target = filters.target[link + k]
                            arriving[target] += four[k]
                            due[target] = True
        step += 1
    if busy and ending == FINISHED:
        ending = ENDLESS if step == last_step else DIVERGED
    return ending, energy


@inner
def _enlist(signal: int, stages: Ints, first: Ints, work: Scratch) -> None:
    if not work.listed[signal]:
        stage, work.listed[signal] = stages[signal], True
        work.members[first[stage] + work.reached[stage]] = signal
        work.reached[stage] += 1


@inner
def _enlist_targets(signal: int, graph: Graph, first: Ints, work: Scratch) -> None:
    for links in (graph.gains, graph.filters):
        for link in range(links.start[signal], links.stop[signal]):
            _enlist(links.target[link], graph.stage, first, work)


@inner
def _list_sums(
    stages: Stages, work: Scratch, total: LaneArray, lane: int, sums: Sums, filled: int
) -> int:
    """Append one lane's non-zero sums to the `filled` that are listed, and return the new count."""
    for stage in range(len(stages.first)):
        for place in range(work.reached[stage] * stages.recorded[stage]):
            signal = work.members[stages.first[stage] + place]
            magnitude = lane_of(total[signal], lane)
            if magnitude != 0:
                sums.signal[filled], sums.magnitude[filled] = signal, magnitude
                filled += 1
    return filled


@inner
def _clear(first: Ints, work: Scratch, arriving: LaneArray, total: LaneArray) -> None:
    for stage in range(len(first)):
        for place in range(work.reached[stage]):
            signal = work.members[first[stage] + place]
            arriving[signal] = total[signal] = lanes(0.0)
            work.listed[signal], work.due[signal], work.slot[signal] = False, False, -1
        work.reached[stage] = 0


@inner
def _four_filters(
    taps: Floats, link: int, last: int, past: LaneArray, now: int, lags: tuple[int, int]
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Σ taps[k, p] past[now + p] over the lags p, for four links k. Any past `last` repeats it."""
    second, third, fourth = min(link + 1, last), min(link + 2, last), min(link + 3, last)
    a = b = c = d = lanes(0.0)
    for lag in range(lags[0], lags[1]):
        value, p = past[now + lag], np.uint64(lag)  # an unsigned index needs no test of its sign
        a += taps[link, p] * value
        b += taps[second, p] * value
        c += taps[third, p] * value
        d += taps[fourth, p] * value
    return a, b, c, d
