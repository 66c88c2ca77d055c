"""Which nodes' disturbances cannot be contained: the first stage of a Φ step, without its solve."""

from __future__ import annotations

from dataclasses import replace

import msgspec
import numpy as np

from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Ints
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.transpose import transpose


def uncontained_nodes(part: LocalProblem, chunker: Chunker) -> Ints:
    """The labels of this rank's nodes at which a disturbance has no known local response.

    Collective, but the ranks exchange no arrays. Output feedback is tested as state feedback and as
    full control. It needs both to pass, and may fail even so.
    """
    settings, found = part.problem.settings, []
    for feedback in ("state", "full-control"):
        if settings.feedback in (feedback, "output"):
            alone = msgspec.structs.replace(settings, feedback=feedback)
            side = replace(part, problem=replace(part.problem, settings=alone))
            columns = LocalColumns(
                Stacked(side if feedback == "state" else transpose(side)), chunker
            )
            found.append(part.problem.node_of["x"][columns.index[columns.data.impulse < 0]])
    return np.unique(part.problem.labels[np.concatenate(found)])
