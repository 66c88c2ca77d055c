"""The record of a simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dphi_mpi.control.simulation import Sample, Simulation
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats, Ints
from dphi_mpi.problem.status import InputError

MOST_RECORDED = 250_000_000  # numbers in a record, which take 2 GB


@dataclass(frozen=True, repr=False)
class Trajectory:
    """A simulated closed loop, one row per step, from rest.

    `x` and `u` are the states and inputs, and `z` and `q` are the input and output of Δ.
    They have no columns if the signals were not kept. `peak_x` and `peak_u` are each step's
    largest magnitudes. `diverged` says that the run was stopped, because the state had grown a
    million times past the size of the response without Δ.
    """

    x: Floats
    u: Floats
    z: Floats
    q: Floats
    peak_x: Floats
    peak_u: Floats
    diverged: bool

    def __repr__(self) -> str:
        peak = self.peak_x.max()
        return f"Trajectory(steps={len(self.peak_x)}, peak={peak:.4g}, diverged={self.diverged})"


def record(
    simulation: Simulation, *, signals: bool, watch: Callable[[Sample], None] | None = None
) -> Trajectory:
    """Run a simulation. Every rank gets the whole record, gathered after the last step.

    Without `signals` only the peaks are kept. `watch` is called with each step as it is made.
    """
    kinds = ("x", simulation.agent.actuated, "z", "z")
    sizes = [simulation.part.sizes[kind] if signals else 0 for kind in kinds]
    if simulation.steps * sum(sizes) > MOST_RECORDED:
        raise InputError(
            f"steps: {simulation.steps:,} steps of {sum(sizes):,} signals are more than the"
            f" {MOST_RECORDED:,} numbers that a record holds; take at most"
            f" {MOST_RECORDED // sum(sizes):,} steps, or keep only the peaks"
        )
    kept, peaks = [], []
    for sample in simulation.run():
        peaks.append((sample.peak_x, sample.peak_u))
        if signals:
            kept.append(sample)
        if watch:
            watch(sample)

    def whole(field: int) -> Floats:
        if not signals:
            return np.zeros((len(peaks), 0))
        own = np.array([sample[field] for sample in kept])
        return gathered(simulation.comm, simulation.owned(kinds[field]), own, sizes[field])

    peak_x, peak_u = np.array(peaks).T
    return Trajectory(whole(0), whole(1), whole(2), whole(3), peak_x, peak_u, simulation.diverged)


def gathered(comm: Communicator, indices: Ints, own: Floats, size: int) -> Floats:
    """A whole signal, along the last axis, from every rank's share of it."""
    if comm.size == 1:
        return own
    whole = np.empty((*own.shape[:-1], size))
    for where, values in comm.gather((indices, own)):
        whole[..., where] = values
    return whole
