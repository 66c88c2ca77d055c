"""The processes of this host, as Linux lists them. Standard library only.

Elsewhere none are found, and callers do without.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class Process(NamedTuple):
    """A running process."""

    pid: int
    name: str  # of its program, cut to 15 characters
    parent: int
    has_terminal: bool
    started: int  # in clock ticks since boot, which tells it from a later one with its pid


def process(pid: int) -> Process | None:
    """The process with this id, or None if it has ended or cannot be seen."""
    try:
        text = Path(f"/proc/{pid}/stat").read_text("utf-8", errors="replace")
    except OSError:
        return None
    name, _, rest = text.partition("(")[2].rpartition(")")
    fields = rest.split()
    if len(fields) < 20 or fields[0] in "ZX":
        return None
    return Process(pid, name, int(fields[1]), fields[4] != "0", int(fields[19]))


def lineage(pid: int) -> Iterator[Process]:
    """A process, its parent, that one's parent, and so on."""
    while found := process(pid):
        yield found
        pid = found.parent


def children(pid: int) -> list[int]:
    """The ids of a process's running children, ascending."""
    running = (process(int(path.name)) for path in Path("/proc").glob("[0-9]*"))
    return sorted(each.pid for each in running if each and each.parent == pid)
