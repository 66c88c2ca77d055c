"""Keeping threads and ranks from fighting over cores."""

from __future__ import annotations

import os
import platform
from collections import defaultdict
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from dphi_mpi.network.environment import THREAD_VARIABLES, threads_chosen
from dphi_mpi.network.group import Network


class Seat(NamedTuple):
    """Where a rank runs."""

    host: str
    cores: frozenset[int]
    threads: int


def one_thread(network: Network) -> AbstractContextManager[object]:
    """Limit BLAS in a script that loaded numpy itself, unless the user chose a number."""
    if network.size == 1 or threads_chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def crowding(network: Network) -> str | None:
    """A warning if some host has more threads than cores to run them on. Collective."""
    if network.size == 1:
        return None
    if hasattr(os, "sched_getaffinity"):
        cores = frozenset(os.sched_getaffinity(0))
    else:
        cores = frozenset(range(os.cpu_count() or 1))
    asked = [os.environ.get(name, "").partition(",")[0] for name in THREAD_VARIABLES]
    threads = max((int(number) for number in asked if number.isdecimal()), default=1)
    return crowded_host(network.gather(Seat(platform.node(), cores, max(1, threads))))


def crowded_host(seats: Iterable[Seat]) -> str | None:
    hosts = defaultdict(list)
    for seat in seats:
        hosts[seat.host].append(seat)
    for host, here in hosts.items():
        cores = len(frozenset().union(*(seat.cores for seat in here)))
        threads = sum(seat.threads for seat in here)
        room = f"{cores} core{'s' * (cores > 1)} on {host}"
        if threads > max(cores, len(here)):
            return (
                f"{len(here)} ranks with {threads} threads in all fight over {room}; set "
                "OMP_NUM_THREADS and your BLAS's own variable to 1, or leave them unset"
            )
        if len(here) > cores:
            return f"{len(here)} ranks share {room}; one rank per core is faster"
    return None
