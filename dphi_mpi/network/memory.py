"""The limits on this process's memory: the host's, the job's and its own."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from dphi_mpi.network import slurm

_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


class MemoryLimit(NamedTuple):
    """A limit, which the ranks of one host share if theirs are equal."""

    bytes: float
    wording: str  # follows the host's name, and precedes the amount
    scope: str = ""  # the control group or the process that it applies to


def memory_limits(own_entry: Path = Path("/proc/self")) -> tuple[MemoryLimit, ...]:
    """Every limit that can be found. `own_entry` is this process's folder in /proc."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limits.append(MemoryLimit(physical, "which has"))
    if given := slurm.memory_on_this_host():
        limits.append(MemoryLimit(given, "where Slurm gives the job"))
    with suppress(OSError, ValueError, IndexError):
        limits.extend(_control_group_limits(own_entry))
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(MemoryLimit(soft, "where ulimit gives one rank", str(os.getpid())))
    return tuple(limits)


def _control_group_limits(own_entry: Path) -> Iterator[MemoryLimit]:
    """The limits of this process's control group and of those above it, in version 1 or 2."""
    groups = {}
    for entry in (own_entry / "cgroup").read_text().splitlines():
        _, controllers, group = entry.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for entry in (own_entry / "mountinfo").read_text().splitlines():
        mount, _, system = entry.partition(" - ")
        (root, mounted_at), kind = mount.split()[3:5], system.split()[0]
        if kind not in groups or not groups[kind].is_relative_to(root):
            continue
        below = groups[kind].relative_to(root)
        for level in (below, *below.parents):
            with suppress(OSError, ValueError):  # another controller's mount, or "max"
                path = Path(mounted_at, level, _LIMIT_FILES[kind])
                yield MemoryLimit(int(path.read_text()), "where the job may use", str(path))
