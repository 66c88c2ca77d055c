"""Looking, on all ranks alike, for a mode of the plant that no hops and no horizon can cure."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.plants.modes.search import fixed_modes
from dphi_mpi.problem.diagnosis import FixedMode
from dphi_mpi.problem.model import Problem, Source
from dphi_mpi.problem.tolerances import ACHIEVABILITY


def worst_mode(
    source: Source, comm: Communicator, suspects: tuple[int, ...], pulse: Callable[[], None]
) -> FixedMode | None:
    """An unstable mode that no controller moves; else, if the response must end, a stable one.

    Collective. One rank does the arithmetic, so that rounding cannot make the ranks disagree.
    `suspects` are the nodes to look at first, and `pulse` is called after each block of states.
    """
    if not isinstance(source, Problem):  # a generated ring has B = C = I
        return None
    blocks, worst = fixed_modes(source, suspects), None
    while True:
        found: FixedMode | bool | None = False
        if comm.rank == 0:
            with suppress(np.linalg.LinAlgError):
                found = next(blocks, False)
        found = comm.broadcast(found)
        pulse()
        if found is False:
            return None if source.settings.approximate else worst
        if isinstance(found, FixedMode):
            if not found.stable:
                return found
            worst = max(worst or found, found, key=lambda mode: abs(mode.eigenvalue))


def rules_out(mode: FixedMode, horizon: int) -> bool:
    """Whether a mode leaves no controller with this horizon: a stable one must outlast the taps."""
    return not mode.stable or abs(mode.eigenvalue) ** horizon > 100 * ACHIEVABILITY
