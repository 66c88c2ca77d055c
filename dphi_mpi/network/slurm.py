"""What Slurm's environment variables say about this process. Standard library only."""

from __future__ import annotations

import os
import re

from dphi_mpi.network.processes import lineage

DAEMON = "slurmstepd"  # the program that starts a step's tasks on each host
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # such as the batch script's, and that of salloc's shell


def number(name: str) -> int | None:
    """The whole number in an environment variable, or None if it holds none."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def in_interactive_shell() -> bool:
    """Whether the step's variables are those of a shell from `srun --pty` or `salloc`.

    The step's other tasks then do not run this program. A step that is started from such a shell
    inherits SLURM_PTY_PORT, so that variable alone does not tell. But the shell is always task 0,
    and it has a terminal, which the tasks of an ordinary step do not.
    """
    if "SLURM_PTY_PORT" not in os.environ or number("SLURM_PROCID"):
        return False
    for ancestor in lineage(os.getpid()):
        if ancestor.name == DAEMON:
            return False
        if ancestor.has_terminal:
            return True
    # A container hides the daemon. Then only a step that is not the job's first counts as real.
    return not 0 < (number("SLURM_STEP_ID") or 0) < _FIRST_SPECIAL_STEP


def tasks_on_this_host() -> int | None:
    """How many tasks the step has on this host, from a list such as "2(x3),1"."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, hosts in groups for _ in range(int(hosts or 1))]
    host = number("SLURM_NODEID")
    return counts[host] if host is not None and host < len(counts) else None


def memory_on_this_host() -> int | None:
    """The bytes that the job was given on this host, or None if it may use them all."""
    per_core, cores = number("SLURM_MEM_PER_CPU") or 0, number("SLURM_CPUS_ON_NODE") or 0
    return (number("SLURM_MEM_PER_NODE") or per_core * cores) * 2**20 or None
