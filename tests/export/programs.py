"""Exported C code, compiled strictly and called from Python."""

import ctypes
import re
import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
_FENCE = 0xA5  # fills a state before its reset, and the bytes after it


class Message(ctypes.Structure):
    _fields_ = [("node", ctypes.c_longlong)] + [
        (name, ctypes.c_int32)
        for name in ("hops", "signal", "phase", "length", "due_steps", "due_phase")
    ]


def pointer(array):
    return ctypes.c_void_p(array.ctypes.data if array.size else None)


def compiled(*sources):
    """A `Program` for each exported .c file. All are linked into one library."""
    headers = [source.with_suffix(".h") for source in sources]
    prefixes = [re.search(r"^void (\w+)_reset", h.read_text("utf-8"), re.M)[1] for h in headers]
    sizes, target = sources[0].with_name("sizes.c"), sources[0].with_suffix(".so")
    sizes.write_text(
        "".join(
            f'#include "{header.name}"\nconst int {prefix}_bytes = sizeof({prefix}_state);\n'
            for header, prefix in zip(headers, prefixes, strict=True)
        ),
        "utf-8",
    )
    subprocess.run(["cc", *STRICT, "-shared", "-fPIC", "-o", target, sizes, *sources], check=True)
    library = ctypes.CDLL(str(target))
    return [Program(library, *pair) for pair in zip(prefixes, headers, strict=True)]


class Program:
    """One controller or node at rest. All that is known of it comes from its two files."""

    def __init__(self, library, prefix, header):
        self.library, self.prefix, self.header = library, prefix, header.read_text("utf-8")
        self.bytes = ctypes.c_int.in_dll(library, f"{prefix}_bytes").value
        self.state = np.full(self.bytes + 64, _FENCE, np.uint8)
        self.y, self.u = (
            [int(k) for k in re.findall(rf"^ \* +{name}\[\d+\] [a-z ]+(\d+)", self.header, re.M)]
            for name in "yu"
        )
        assert (len(self.y), len(self.u)) == (self.macro("MEASUREMENTS"), self.macro("INPUTS"))
        self.r = [int(k) for k in re.findall(r"^ \* +r\[\d+\] [a-z ]+(\d+)", self.header, re.M)]
        self.call("reset")

    def macro(self, name):
        return float(
            re.search(rf"^#define {self.prefix.upper()}_{name} (.+)", self.header, re.M)[1]
        )

    def call(self, name, *arguments):
        arguments = [pointer(a) if isinstance(a, np.ndarray) else a for a in arguments]
        code = getattr(self.library, f"{self.prefix}_{name}")(pointer(self.state), *arguments)
        assert (self.state[self.bytes :] == _FENCE).all()
        return code

    def step(self, y):
        u = np.full(len(self.u), np.nan)
        self.call("step", np.ascontiguousarray(y, float), u)
        return u

    def messages(self, table):
        kind = Message * int(self.macro(table.upper()))
        return list(kind.in_dll(self.library, f"{self.prefix}_{table}"))


class Network:
    """The programs of all nodes, by label, joined by nothing but the messages that they state.

    With `late`, each message is held back until just before it is due.
    """

    def __init__(self, nodes, late):
        self.nodes, self.late, self.now, self.travelling = nodes, late, 0, []
        self.inbox = {
            (message.node, label, message.signal): (number, message)
            for label, node in nodes.items()
            for number, message in enumerate(node.messages("receives"))
        }
        for node in nodes.values():
            node.call("reset")

    def step(self, y):
        inputs = {label: np.full(len(node.u), np.nan) for label, node in self.nodes.items()}
        for phase in range(int(next(iter(self.nodes.values())).macro("PHASES"))):
            self._deliver(phase)
            for label, node in self.nodes.items():
                node.call("phase", phase, y[node.y], inputs[label])
                self._send(label, node, phase)
        self.now += 1
        u = np.full(sum(map(len, inputs.values())), np.nan)
        for label, node in self.nodes.items():
            u[node.u] = inputs[label]
        return u

    def _send(self, label, node, phase):
        for number, message in enumerate(node.messages("sends")):
            if message.phase == phase:
                values = np.full(message.length, np.nan)
                assert message.length <= node.macro("BUFFER_LENGTH")
                assert node.call("send", number, values) == 0
                slot, expected = self.inbox[label, message.node, message.signal]
                assert bytes(expected)[8:] == bytes(message)[8:]
                due = self.now + message.due_steps, message.due_phase
                self.travelling.append((due, self.now, message.node, slot, values))

    def _deliver(self, phase):
        held = []
        for due, sent, receiver, slot, values in self.travelling:
            if self.late and due > (self.now, phase):
                held.append((due, sent, receiver, slot, values))
            else:
                age = self.now - (phase == 0) - sent
                assert self.nodes[receiver].call("receive", slot, age, values) == 0
        self.travelling = held
