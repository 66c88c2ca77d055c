"""Keeping threads and ranks from fighting over cores and memory."""

from __future__ import annotations

import math
import os
import platform
from collections import defaultdict
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.environment import THREAD_VARIABLES, threads_chosen


class Seat(NamedTuple):
    """Where a rank runs."""

    host: str
    cores: frozenset[int]
    threads: int
    needs: float = 0  # bytes, estimated
    memory: float = math.inf  # of the whole host


def one_thread(comm: Communicator) -> AbstractContextManager[object]:
    """Limit BLAS in a script that loaded numpy itself, unless the user chose a number."""
    if comm.size == 1 or threads_chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def crowding(comm: Communicator, needs: float) -> str | None:
    """A warning if some host lacks the memory or the cores for its ranks. Collective."""
    if hasattr(os, "sched_getaffinity"):
        cores = frozenset(os.sched_getaffinity(0))
    else:
        cores = frozenset(range(os.cpu_count() or 1))
    asked = [os.environ.get(name, "").partition(",")[0] for name in THREAD_VARIABLES]
    threads = max((int(number) for number in asked if number.isdecimal()), default=1)
    seat = Seat(platform.node(), cores, max(1, threads), needs, _memory())
    return crowded_host(comm.gather(seat))


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def crowded_host(seats: Iterable[Seat]) -> str | None:
    hosts = defaultdict(list)
    for seat in seats:
        hosts[seat.host].append(seat)
    for host, here in hosts.items():
        if (needs := sum(seat.needs for seat in here)) > here[0].memory:
            return (
                f"the run may need {needs / 1e9:,.0f} GB on {host}, which has "
                f"{here[0].memory / 1e9:,.0f}; use more hosts, fewer hops or a shorter horizon"
            )
        cores = len(frozenset().union(*(seat.cores for seat in here)))
        threads = sum(seat.threads for seat in here)
        room = f"{cores} core{'s' * (cores > 1)} on {host}"
        if threads > max(cores, len(here)):
            return (
                f"the ranks' {threads} threads fight over {room}; set "
                "OMP_NUM_THREADS and your BLAS's own variable to 1, or leave them unset"
            )
        if len(here) > cores:
            return f"{len(here)} ranks share {room}; one rank per core is faster"
    return None
