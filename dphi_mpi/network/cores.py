"""Checking that each host has enough cores and memory for its ranks and their threads."""

from __future__ import annotations

import os
import platform
from collections import defaultdict
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.environment import THREAD_VARIABLES, threads_chosen
from dphi_mpi.network.memory import MemoryLimit, memory_limits


class RankResources(NamedTuple):
    """The host of one rank, and the cores and memory that the rank has and needs there."""

    host: str
    cores: frozenset[int]  # that the rank may run on
    threads: int  # of BLAS or OpenMP
    needs: float = 0  # the rank's estimated memory, in bytes
    limits: tuple[MemoryLimit, ...] = ()


def one_thread(comm: Communicator | None = None) -> AbstractContextManager[object]:
    """A context in which BLAS uses one thread per rank, unless the user chose a number.

    It is for scripts that imported numpy before the thread count could be set in the environment.
    With `comm`, a rank that runs alone keeps its threads.
    """
    if (comm is not None and comm.size == 1) or threads_chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def oversubscription_warning(comm: Communicator, needs: float) -> str | None:
    """A warning if some host has too little memory or too few cores for its ranks. Collective.

    `needs` is this rank's estimated memory, in bytes.
    """
    if hasattr(os, "sched_getaffinity"):
        cores = frozenset(os.sched_getaffinity(0))
    else:
        cores = frozenset(range(os.cpu_count() or 1))
    asked = [os.environ.get(name, "").partition(",")[0] for name in THREAD_VARIABLES]
    threads = max((int(number) for number in asked if number.isdecimal()), default=1)
    mine = RankResources(platform.node(), cores, max(1, threads), needs, memory_limits())
    return first_oversubscribed_host(comm.gather(mine))


def first_oversubscribed_host(ranks: Iterable[RankResources]) -> str | None:
    """The warning for the first host that is too small for its ranks, or None if none is."""
    hosts = defaultdict(list)
    for rank in ranks:
        hosts[rank.host].append(rank)
    for host, here in hosts.items():
        if warning := _short_of_memory(host, here):
            return warning
        cores = len(frozenset().union(*(rank.cores for rank in here)))
        threads = sum(rank.threads for rank in here)
        available = f"{cores} core{'s' * (cores > 1)} on {host}"
        if threads > max(cores, len(here)):
            return (
                f"the ranks' {threads} threads fight over {available}; set "
                "OMP_NUM_THREADS and your BLAS's own variable to 1, or leave them unset"
            )
        if len(here) > cores:
            return f"{len(here)} ranks share {available}; one rank per core is faster"
    return None


def _short_of_memory(host: str, ranks: list[RankResources]) -> str | None:
    """The warning for the smallest limit that the ranks under it would pass, if there is one."""
    needs: dict[MemoryLimit, float] = defaultdict(float)
    for rank in ranks:
        for limit in set(rank.limits):
            needs[limit] += rank.needs
    for limit in sorted(needs):
        if needs[limit] > limit.bytes:
            return (
                f"the run may need {_gigabytes(needs[limit])} on {host}, {limit.wording} "
                f"{_gigabytes(limit.bytes)}; use more hosts, fewer hops or a shorter horizon"
            )
    return None


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e10 else f"{size / 1e9:.2g} GB"
