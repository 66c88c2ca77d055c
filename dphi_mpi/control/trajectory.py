"""The record of a simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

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

    With tracking, `r` has the references, `error` the tracked outputs less those, and `peak_error`
    each step's largest. Without it the first two have no columns, and the third is zero.
    """

    x: Floats
    u: Floats
    z: Floats
    q: Floats
    peak_x: Floats
    peak_u: Floats
    diverged: bool
    r: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    error: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    peak_error: Floats = field(default_factory=lambda: np.zeros(0))

    def __repr__(self) -> str:
        peak = self.peak_x.max()
        return f"Trajectory(steps={len(self.peak_x)}, peak={peak:.4g}, diverged={self.diverged})"


def record(
    simulation: Simulation, *, signals: bool, watch: Callable[[Sample], None] | None = None
) -> Trajectory:
    """Run a simulation. Every rank gets the whole record, gathered after the last step.

    Without `signals` only the peaks are kept. `watch` is called with each step as it is made.
    """
    part, kinds = simulation.part, ("x", simulation.agent.actuated, "z", "z")
    owned = [part.owned_split(kind)[0] for kind in kinds] + 2 * [part.owned_split("x")[1]]
    sizes = [part.plant_size(kind) for kind in kinds] + 2 * [part.problem.sums.get("x", 0)]
    sizes = [size * signals for size in sizes]
    if simulation.steps * sum(sizes) > MOST_RECORDED:
        raise InputError(
            f"steps: {simulation.steps:,} steps of {sum(sizes):,} signals are more than the"
            f" {MOST_RECORDED:,} numbers that a record holds; take at most"
            f" {MOST_RECORDED // sum(sizes):,} steps, or keep only the peaks"
        )
    kept, peaks = [], []
    for sample in simulation.run():
        peaks.append((sample.peak_x, sample.peak_u, sample.peak_error))
        if signals:
            kept.append(sample)
        if watch:
            watch(sample)

    def whole(signal: int) -> Floats:
        if not sizes[signal]:
            return np.zeros((len(peaks), 0))
        own = np.array([sample[signal] for sample in kept])
        return gathered(simulation.comm, owned[signal], own, sizes[signal])

    x, u, z, q, r, error = map(whole, range(len(sizes)))
    peak_x, peak_u, peak_error = np.array(peaks).T
    return Trajectory(x, u, z, q, peak_x, peak_u, simulation.diverged, r, error, peak_error)


def gathered(comm: Communicator, indices: Ints, own: Floats, size: int) -> Floats:
    """A whole signal, along the last axis, from every rank's share of it."""
    if comm.size == 1:
        return own
    whole = np.empty((*own.shape[:-1], size))
    for where, values in comm.gather((indices, own)):
        whole[..., where] = values
    return whole
