"""An estimate of M for a large plant under approximate containment, from the design's proof.

The true M is dense. The proof follows each channel's response for as far and as long as it is
large, and the sparse M₀ of those windows is within the proved tail of M (docs/approximate.md).
This module loads the compiled kernels, so import it only when it is needed.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.approximate.recursion import Kind
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.codec import DesignCodec
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Sparse, sparse
from dphi_mpi.problem.design import Design, Progress
from dphi_mpi.problem.local_problem import LocalProblem


class _Silent:
    """An `Observer` that shows nothing."""

    def pulse(self, label: str, done: float, total: float | None) -> None:
        """Ignore a step's progress."""

    def iterated(self, progress: Progress) -> None:
        """Ignore an iteration."""


def window_magnitude(part: LocalProblem, design: Design) -> Sparse:
    """M₀, channels by channels, at the cost of one proof. `part` must be the whole problem."""
    steps = ApproximateSteps(part, Communicator(), _Silent())
    bounds = DesignCodec(steps).iterate(design).response.magnitude
    channels, by_impulse = bounds.impulses.channels, bounds.magnitudes[Kind.CHANNEL].matrix
    outputs = np.flatnonzero(steps.containment.follower.kind == Kind.CHANNEL)
    columns = sp.diags_array(channels.scale) @ by_impulse[channels.impulse][:, outputs]
    return sparse(columns if steps.structure.transposed else columns.T)
