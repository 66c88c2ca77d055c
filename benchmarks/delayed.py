"""`mpiexec -n N python -P delayed.py SECONDS run …`: the command, as if on a slow network.

Each exchange between neighbours waits SECONDS. Each operation over all ranks waits 20 times that,
as a reduction up and down a tree of 1,024 ranks would. The delay is added outside the package, so
that any release on the path gets the same.
"""

from __future__ import annotations

import sys
import time
from typing import Any

_HOPS_OF_A_TREE = 20


class Delayed:
    """An mpi4py communicator whose calls wait first."""

    def __init__(self, communicator: Any, latency: float) -> None:
        self._communicator, self._latency = communicator, latency

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._communicator, name)
        if name.startswith(("Get_", "Free")):
            return method
        seconds = self._latency * (1 if "neighbor" in name.lower() else _HOPS_OF_A_TREE)

        def call(*arguments: Any, **options: Any) -> Any:
            until = time.perf_counter() + seconds
            while time.perf_counter() < until:  # sleeping would overshoot
                pass
            result = method(*arguments, **options)
            return Delayed(result, self._latency) if name.startswith("Create_") else result

        return call


def main() -> None:
    from dphi_mpi.cli import main as command
    from dphi_mpi.network import launch

    latency, plain = float(sys.argv.pop(1)), launch.world

    def world() -> Any:
        """The package's own wrapper of MPI, made again around the delayed communicator."""
        wrapper = type(plain())
        from mpi4py import MPI

        return wrapper(Delayed(MPI.COMM_WORLD, latency))

    launch.world = world
    command.main()


if __name__ == "__main__":
    main()
