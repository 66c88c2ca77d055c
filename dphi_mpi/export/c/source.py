"""The text of FILE.c: a program's tables, and the few functions that run any such tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from string import Template

import numpy as np

from dphi_mpi.export.c.program import Message, Program
from dphi_mpi.problem.arrays import offsets

MARK = "/* Written by dphi export, which replaces this file. */\n"

# In these texts $p is the prefix of all names, and $P the same in capitals.
_OPENING = """\
#include "$header"

#if ${P}_CHECKSUM != $checksum
#error "This file and its header come from different exports."
#endif

/* A signal has a ring buffer of `depth` values for each entry, from past[start] on. The value of
 * k steps ago is at (newest + k) modulo depth. The first `own` entries are computed here. */
typedef struct { int32_t start, depth, own, first_row, phase; } ${p}_signal;

/* A run of `length` taps, from taps[tap] on. They multiply the values in the ring at past[ring],
 * which belongs to `signal`, from `lag` steps ago backwards. */
typedef struct { int32_t tap, length, ring, signal, lag; } ${p}_run;

/* Row r is the sum of the runs from rows[r] up to rows[r + 1]. C has no empty arrays, so a table
 * with no entries holds one that is never read. */
"""
_SHARED = """
/* Start a step: the oldest place of every ring becomes the newest, and y is stored. */
static void ${p}_start(${p}_state *state, const double *y)
{
    const ${p}_signal *measured = &${p}_signals[0];
    int32_t i;
    for (i = 0; i < $signals; ++i)
        state->newest[i] = (state->newest[i] > 0 ? state->newest[i] : ${p}_signals[i].depth) - 1;
    for (i = 0; i < measured->own; ++i)
        state->past[measured->start + i * measured->depth + state->newest[0]] =$reading;
}

/* Compute the present value of one signal. */
static void ${p}_compute(${p}_state *state, int32_t number, double *u)
{
    const ${p}_signal *signal = &${p}_signals[number];
    int32_t i, j, k;
    for (i = 0; i < signal->own; ++i) {
        const int32_t *row = &${p}_rows[signal->first_row + i];
        double sum = 0.0;
        for (j = row[0]; j < row[1]; ++j) {
            const ${p}_run *run = &${p}_runs[j];
            const int32_t depth = ${p}_signals[run->signal].depth;
            int32_t at = state->newest[run->signal] + run->lag;
            for (k = 0; k < run->length; ++k, ++at) {
                if (at >= depth)
                    at -= depth;
                sum += ${p}_taps[run->tap + k] * state->past[run->ring + at];
            }
        }
        state->past[signal->start + i * signal->depth + state->newest[number]] = sum;
        if (number == $input)
            u[i] = sum;
    }
}

void ${p}_reset(${p}_state *state)
{
    int32_t i;
    for (i = 0; i < $memory; ++i)
        state->past[i] = 0.0;
    for (i = 0; i < $signals; ++i)
        state->newest[i] = 0;$forget
"""
# With tracking, the references follow the measurements in the signal y.
_READING = """
            i < ${P}_MEASUREMENTS ? y[i] : state->reference[i - ${P}_MEASUREMENTS]"""
_FORGET = """
    for (i = 0; i < ${P}_REFERENCES; ++i)
        state->reference[i] = 0.0;"""
_SET_REFERENCE = """
void ${p}_set_reference(${p}_state *state, const double *r)
{
    int32_t i;
    for (i = 0; i < ${P}_REFERENCES; ++i)
        state->reference[i] = r[i];
}
"""
_WHOLE = """\
}

void ${p}_step(${p}_state *state, const double *y, double *u)
{
    int32_t number;
    ${p}_start(state, y);
    for (number = 1; number < $signals; ++number)
        ${p}_compute(state, number, u);
}
"""
_NODE = """\
    state->phase = -1;
}

void ${p}_phase(${p}_state *state, int phase, const double *y, double *u)
{
    int32_t number;
    if (phase == 0)
        ${p}_start(state, y);
    for (number = 1; number < $signals; ++number)
        if (${p}_signals[number].phase == phase)
            ${p}_compute(state, number, u);
    state->phase = phase;
}

int ${p}_send(const ${p}_state *state, int message, double *values)
{
    const dphi_message *sent;
    int32_t i;
    if (message < 0 || message >= ${P}_SENDS)
        return -1;
    sent = &${p}_sends[message];
    if (state->phase < sent->phase)
        return -1;
    for (i = 0; i < sent->length; ++i) {
        const int32_t ring = ${p}_sent_rings[${p}_first_sent[message] + i];
        values[i] = state->past[ring + state->newest[sent->signal]];
    }
    return 0;
}

int ${p}_receive(${p}_state *state, int message, int age, const double *values)
{
    const dphi_message *got;
    int32_t i, depth, at;
    if (message < 0 || message >= ${P}_RECEIVES)
        return -1;
    got = &${p}_receives[message];
    if (age < 0 || age > got->due_steps)
        return -1;
    if (age == got->due_steps && state->phase >= got->due_phase)
        return -1;
    depth = ${p}_signals[got->signal].depth;
    at = ${p}_first_received[message] + (state->newest[got->signal] + age) % depth;
    for (i = 0; i < got->length; ++i)
        state->past[at + i * depth] = values[i];
    return 0;
}
"""


def source(program: Program, prefix: str, header: str, checksum: str) -> Iterator[str]:
    """The text of the source file, in parts. `header` is the name of its header file."""
    fields = {
        "p": prefix,
        "P": prefix.upper(),
        "header": header,
        "checksum": checksum,
        "signals": len(program.signals),
        "memory": program.memory,
        "input": [each.name for each in program.signals].index("u"),
    }
    tracks = program.references is not None
    fields["reading"] = Template(_READING if tracks else " y[i]").substitute(fields)
    fields["forget"] = Template(_FORGET * tracks).substitute(fields)
    yield MARK + Template(_OPENING).substitute(fields)
    yield from _arithmetic_tables(program, prefix)
    if program.node is not None:
        yield from _message_tables(program, prefix)
    functions = _SHARED + (_WHOLE if program.node is None else _NODE) + _SET_REFERENCE * tracks
    yield Template(functions).substitute(fields)


def table_bytes(program: Program) -> int:
    """The size of the tables of taps, runs and rows."""
    rows = sum(each.own for each in program.signals[1:])
    return 8 * len(program.runs.taps) + 20 * len(program.runs.row) + 4 * (rows + 1)


def _arithmetic_tables(program: Program, prefix: str) -> Iterator[str]:
    runs, ring = program.runs, np.empty_like(program.runs.row)
    signals, counts = [], [np.zeros(0, np.int64)]
    for number, each in enumerate(program.signals):
        ring[runs.source == number] = each.rings(runs.column[runs.source == number])
        signals.append(_braced(each.start, each.depth, each.own, sum(map(len, counts)), each.phase))
        if each.name != "y":
            rows = np.searchsorted(each.entries[: each.own], runs.row[runs.target == number])
            counts.append(np.bincount(rows, minlength=each.own))
    columns = offsets(runs.length)[:-1], runs.length, ring, runs.source, runs.lag
    yield from _table(f"static const {prefix}_signal {prefix}_signals", signals, 1)
    yield from _table(f"static const int32_t {prefix}_rows", offsets(np.concatenate(counts)))
    yield from _table(
        f"static const {prefix}_run {prefix}_runs", map(_braced, *columns), 3, _braced(*[0] * 5)
    )
    # A float's repr is the shortest decimal number that reads back as the same double.
    yield from _table(f"static const double {prefix}_taps", map(repr, map(float, runs.taps)), 3)


def _message_tables(program: Program, prefix: str) -> Iterator[str]:
    def row(each: Message) -> str:
        sent = each.signal, program.signals[each.signal].phase, len(each.entries)
        return _braced(each.node, each.hops, *sent, each.due_steps, each.due_phase)

    sent, received = (
        [program.signals[each.signal].rings(each.entries) for each in messages]
        for messages in (program.sends, program.receives)
    )
    for name, messages in (("sends", program.sends), ("receives", program.receives)):
        yield from _table(
            f"const dphi_message {prefix}_{name}", map(row, messages), 1, _braced(*[0] * 7)
        )
    indices = {
        "sent_rings": (ring for rings in sent for ring in rings),
        "first_sent": offsets(np.array([len(rings) for rings in sent], np.int64)),
        "first_received": (rings[0] for rings in received),
    }
    for name, values in indices.items():
        yield from _table(f"static const int32_t {prefix}_{name}", values)


def _table(name: str, items: Iterable[object], width: int = 12, filler: str = "0") -> Iterator[str]:
    """An array's definition, with `width` items to a line, and `filler` if there are none."""
    yield f"\n{name}[] = {{\n"
    texts = map(str, items)
    line = list(islice(texts, width)) or [filler]
    while line:
        yield f"    {', '.join(line)},\n"
        line = list(islice(texts, width))
    yield "};\n"


def _braced(*numbers: object) -> str:
    return "{" + ", ".join(map(str, numbers)) + "}"
