"""The paper's Algorithm 1 on the central model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.central.d_step import d_step
from benchmarks.central.model import CentralModel, Response
from dphi_mpi.problem.arrays import Floats


class Iterate(NamedTuple):
    response: Response
    scaling: Floats
    beta: float


def algorithm_1(model: CentralModel) -> Iterator[Iterate]:
    """Tighten the bound by `beta_step` until `beta_max` is met or no controller meets it."""
    settings = model.problem.settings
    groups = model.problem.node_of["z"] if settings.uncertainty.blocks else None
    scaling, bound = None, math.inf
    while bound > 0 and (response := model.phi_step(scaling, bound)) is not None:
        scaling, beta = d_step(response.magnitude, settings.uncertainty.criterion, groups, scaling)
        yield Iterate(response, scaling, beta)
        if beta <= (settings.algorithm.beta_max or 0):
            return
        bound = beta - settings.algorithm.beta_step
