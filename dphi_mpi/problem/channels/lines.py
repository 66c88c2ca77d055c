"""`channels: lines`: one channel for each line of a power grid, its relative error in stiffness.

The channel reads the angle across the line, and its output accelerates the buses at both ends.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from dphi_mpi.problem.channels.kind import ChannelKind
from dphi_mpi.problem.status import InputError

if TYPE_CHECKING:
    from dphi_mpi.problem.arrays import Sparse
    from dphi_mpi.problem.model import Dynamics
    from dphi_mpi.problem.settings import Settings


def _factors(plant: Dynamics, settings: Settings) -> dict[str, Sparse]:
    if plant.lines is None:
        raise InputError("uncertainty.channels: lines needs a matpower plant, which has lines")
    angle_across, acceleration = plant.lines
    if angle_across.shape[0] == 0:
        raise InputError("uncertainty.channels: the grid has no line in service")
    return {"Hx": angle_across, "Ew": acceleration}


def _conflicts(settings: Settings) -> Iterator[str]:
    if settings.uncertainty.blocks:
        yield "uncertainty.blocks: a line joins two nodes, so its channel is in no node's block"


KIND = ChannelKind(
    _factors,
    _conflicts,
    each_error="while every line's stiffness is off by up to {percent}%",
    summed_error=(
        "for any errors in the lines' stiffness whose sum over all lines is at most {percent}%"
    ),
)
