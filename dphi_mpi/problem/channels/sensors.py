"""`channels: sensors`: one channel for each measurement, the relative error of that sensor.

The channel reads z = C x and adds v = q, so the controller receives (1 + Δ) C x.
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
    return {"Hx": plant.c, "Ev": identity(plant.c.shape[0])}


def _conflicts(settings: Settings) -> Iterator[str]:
    if settings.feedback == "state":
        yield (
            "uncertainty.channels: state feedback reads the states directly, so it has no sensors "
            "to be in error; use channels: inputs, or feedback: output or full-control"
        )


KIND = ChannelKind(
    _factors,
    _conflicts,
    each_error="while every sensor is off by up to {percent}%",
    summed_error="while the errors of all sensors add up to at most {percent}%",
)
