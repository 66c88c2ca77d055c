"""The text of FILE.h: the declarations, and all that the programmer needs to know to call them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from string import Template

from dphi_mpi.export.c.program import Message, Program
from dphi_mpi.export.c.source import MARK, table_bytes
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.naming import SIGNAL_NOUNS

# In these texts $p is the prefix of all names, and $P the same in capitals.
_FRAME = """\
#ifndef ${P}_EXPORT_H
#define ${P}_EXPORT_H

#include <stdint.h>

$macros

#ifdef __cplusplus
extern "C" {
#endif

/* All that the controller remembers. The caller provides it, and leaves its fields alone. */
typedef struct ${p}_state {
    double past[$memory];$reference
    int32_t newest[$signals];$more_fields
} ${p}_state;

/* Put the controller at rest. Call it before the first step. */
void ${p}_reset(${p}_state *state);

$functions
#ifdef __cplusplus
}
#endif

#endif
"""
_SET_REFERENCE = """\
/* Set the ${P}_REFERENCES set-points r, which must be finite. They hold from the next step on,
 * until they are set again. A reset makes them zero. */
void ${p}_set_reference(${p}_state *state, const double *r);

"""
_WHOLE = """\
/* Read y(t) and write u(t). Call it once in each sample time, with finite numbers in y. */
void ${p}_step(${p}_state *state, const double *y, double *u);
"""
_NODE = """\
/* Run one phase. In each sample time, call it with the phases 0 to ${P}_PHASES - 1 in turn.
 * Phase 0 reads y(t), which must be finite, and phase $acts writes u(t). The other phases use
 * neither. Either pointer may be null if its size is 0. */
void ${p}_phase(${p}_state *state, int phase, const double *y, double *u);

/* Fill `values` with this step's message ${p}_sends[message].
 * Returns 0, or -1 if there is no such message or its phase has not run yet. */
int ${p}_send(const ${p}_state *state, int message, double *values);

/* Take in the message ${p}_receives[message]. Its `age` is the number of the step in
 * which this node last ran phase 0, less the number of the step in which it was sent.
 * Returns 0, or -1 and changes nothing if there is no such message, `age` is negative, or it
 * comes after it was due. A message that never comes is not noticed: an old value is used. */
int ${p}_receive(${p}_state *state, int message, int age, const double *values);

#ifndef DPHI_MESSAGE_DEFINED
#define DPHI_MESSAGE_DEFINED
/* One message of every step. A sender and its receiver have the same entry but for `node`. */
typedef struct dphi_message {
    long long node;    /* the other node */
    int32_t hops;      /* to that node, or -1 if no path joins the two */
    int32_t signal;    /* tells apart the messages between the same two nodes */
    int32_t phase;     /* it is sent after this phase of step t */
    int32_t length;    /* in doubles */
    int32_t due_steps; /* it must be received before phase due_phase of step t + due_steps */
    int32_t due_phase;
} dphi_message;
#endif

extern const dphi_message ${p}_sends[];    /* ${P}_SENDS entries */
extern const dphi_message ${p}_receives[]; /* ${P}_RECEIVES entries */
"""


def header(problem: Problem, program: Program, prefix: str, checksum: str) -> str:
    """The text of the header file. The source file compiles only with the same `checksum`."""
    macros: dict[str, object] = {
        "MEASUREMENTS": program.measurements,
        "INPUTS": program.signal("u").own,
    }
    if tracks := program.references is not None:
        macros["REFERENCES"] = program.references
    if problem.sample_time is not None:
        macros["SAMPLE_TIME"] = repr(problem.sample_time)
    if per_node := program.node is not None:
        lengths = [len(each.entries) for each in program.sends + program.receives]
        macros |= {"PHASES": program.phases, "SENDS": len(program.sends)}
        macros |= {"RECEIVES": len(program.receives), "BUFFER_LENGTH": max(lengths, default=1)}
    macros["CHECKSUM"] = checksum
    fields = {"p": prefix, "P": prefix.upper(), "acts": program.signal("u").phase}
    declarations = Template(_FRAME).substitute(
        fields,
        macros="\n".join(f"#define {prefix.upper()}_{key} {macros[key]}" for key in macros),
        memory=program.memory,
        signals=len(program.signals),
        more_fields="\n    int32_t phase;" * per_node,
        reference=f"\n    double reference[{_reference_length(program)}];" * tracks,
        functions=Template(_SET_REFERENCE * tracks + (_NODE if per_node else _WHOLE)).substitute(
            fields
        ),
    )
    lines = [*_facts(problem, program), *_ports(problem, program)]
    lines += _schedule(problem, program) if per_node else []
    comment = "".join(f" * {line}".rstrip() + "\n" for line in lines)
    return f"{MARK}/*\n{comment} */\n{declarations}"


def quoted(name: str) -> str:
    r"""A name as a JSON string that is harmless in a C comment.

    It has no line break, nothing invisible, neither end of a comment, and no trigraph.

    >>> print(quoted("θ */ ??/"))
    "θ \u002a/ ?\u003f/"
    """
    text = json.dumps(name, ensure_ascii=False)
    text = "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)
    return re.sub(r"\*(?=/)|(?<=/)\*|(?<=\?)\?", lambda found: f"\\u{ord(found[0]):04x}", text)


def _reference_length(program: Program) -> int:
    """The length of the state's array of references, if it has one. C has no empty arrays."""
    return 0 if program.references is None else max(program.references, 1)


def _facts(problem: Problem, program: Program) -> Iterator[str]:
    settings = problem.settings
    kind = {"state": "State feedback", "full-control": "Full control", "output": "Output feedback"}
    share = "" if program.node is None else f": the share of node {program.node}"
    yield f"{kind[settings.feedback]} for a plant of {problem.nodes} nodes{share}."
    yield "The sign is included: apply u as it is. y and u are deviations from the operating point."
    if problem.sums:
        yield "So are the set-points r. The controller sums the errors itself, with no limit."
    yield ""
    counters = len(program.signals) + (program.node is not None)
    state_bytes = 8 * (program.memory + _reference_length(program) + (counters + 1) // 2)
    unknown = "not known; use that of the discrete plant"
    yield f"Sample time   {problem.sample_time or unknown}"
    yield (
        f"Design        horizon {settings.horizon}, hops {settings.locality.hops},"
        f" {settings.locality.containment} containment"
    )
    in_r = "" if program.references is None else f", {program.references} in r"
    yield f"Sizes         {program.measurements} in y, {program.signal('u').own} in u{in_r}"
    yield f"Memory        {state_bytes} bytes of state, {table_bytes(program)} bytes of tables"
    yield f"Operations    {len(program.runs.taps)} multiplications and as many additions per step"


def _ports(problem: Problem, program: Program) -> Iterator[str]:
    """What each entry of y, u and r is in the plant."""
    yield ""
    yield "Indices count from 0."
    for name in "yu":
        signal, kind = program.signal(name), program.realisation.kinds[name]
        role = "adds to" if name == "u" and kind == "x" else "is"
        count = program.measurements if name == "y" else signal.own
        for place, index in enumerate(signal.entries[:count]):
            called = f", {quoted(problem.names[kind][index])}," if kind in problem.names else ""
            node = problem.labels[problem.node_of[kind][index]]
            yield f"  {name}[{place}] {role} {SIGNAL_NOUNS[kind]} {index}{called} at node {node}"
    signal, nodes = program.signal("y"), problem.node_of[program.realisation.measured]
    for place, index in enumerate(signal.entries[program.measurements : signal.own]):
        output, node = index - len(nodes) + problem.sums["x"], problem.labels[nodes[index]]
        yield f"  r[{place}] is the reference of tracked output {output} at node {node}"


def _schedule(problem: Problem, program: Program) -> Iterator[str]:
    """What a node does in each phase of a step, with every message."""

    def described(message: Message) -> str:
        entries = ", ".join(map(str, message.entries))
        distance = "no path" if message.hops < 0 else f"hops: {message.hops}"
        content = f"{program.signals[message.signal].name}[{entries}]"
        due = f"phase {message.due_phase} of step t + {message.due_steps}"
        return f"node {message.node} ({distance}): {content}, due before {due}"

    meanings = {"y": "the measurement" + ", and then the references" * bool(problem.sums)}
    meanings |= {each.signal: each.meaning for each in program.realisation.equations}
    yield ""
    yield "In step t, run each phase and then send its messages. Every message must be received"
    yield "before it is due. A message lists entries of a signal by their index in the whole plant."
    for phase in range(program.phases):
        yield ""
        yield f"Phase {phase}"
        for number, signal in enumerate(program.signals):
            if signal.phase == phase:
                yield f"  gives {signal.name} (signal {number}), {meanings[signal.name]}"
        for verb, messages in (
            ("send {} to", program.sends),
            ("receive {} from", program.receives),
        ):
            for number, message in enumerate(messages):
                if program.signals[message.signal].phase == phase:
                    yield f"  {verb.format(number)} {described(message)}"
