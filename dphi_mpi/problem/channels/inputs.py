"""`channels: inputs`: one channel for each input, the relative error of that actuator.

The channel reads z = u and adds w = B q, so the plant receives (1 + Δ) u.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from dphi_mpi.problem.arrays import Sparse, identity
from dphi_mpi.problem.channels.kind import ChannelKind

if TYPE_CHECKING:
    from dphi_mpi.problem.model import Dynamics
    from dphi_mpi.problem.settings import Settings


def _factors(plant: Dynamics, settings: Settings) -> dict[str, Sparse]:
    return {"Hu": identity(plant.b.shape[1]), "Ew": plant.b}


def _conflicts(settings: Settings) -> Iterator[str]:
    if settings.feedback == "full-control":
        yield (
            "uncertainty.channels: full control acts on the states directly, so it has no inputs "
            "to be in error; use channels: sensors, or feedback: state or output"
        )


KIND = ChannelKind(
    _factors,
    _conflicts,
    each_error="while every actuator is off by up to {percent}%",
    summed_error="while the errors of all actuators add up to at most {percent}%",
)
