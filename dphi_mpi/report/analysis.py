"""What a report shows of one result, in arrays that are small beside the controller's taps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dphi_mpi.containment.closed_loop import closed_loop
from dphi_mpi.export.c.program import messages_sent
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.report.impulse_map import ImpulseMap, impulse_map
from dphi_mpi.report.network_map import NetworkMap, network_map
from dphi_mpi.report.node_weights import NodeWeights, node_weights, scaled_magnitude
from dphi_mpi.report.reference import Reference, reference
from dphi_mpi.report.responses import Responses, responses
from dphi_mpi.results.summary import Summary


class Messages(NamedTuple):
    """What the nodes of the running controller send each other in one step."""

    total: int
    most: int  # from one node
    numbers: int  # in all messages together


@dataclass(frozen=True)
class RunAnalysis:
    """A run's name and summary, and the data of its figures if it gave a controller."""

    name: str
    summary: Summary
    reference: Reference | None = None
    node_weights: NodeWeights | None = None
    impulse_map: ImpulseMap | None = None
    responses: Responses | None = None
    network: NetworkMap | None = None
    messages: Messages | None = None

    @property
    def criterion(self) -> str:
        """The robustness criterion: nu, l1 or linf."""
        return self.summary.settings.uncertainty.criterion

    @property
    def norm(self) -> str:
        """The norm in which the cost is measured."""
        return self.summary.settings.performance.norm

    def history(self, key: str) -> Floats:
        """The value of `beta` or `cost` at each iteration."""
        return np.array([getattr(step, key) for step in self.summary.history], float)


def analyse(name: str, summary: Summary, part: LocalProblem, design: Design) -> RunAnalysis:
    """Analyse a run that gave a controller. `part` must be the whole problem.

    Every impulse hits the node that limits the margin most.
    """
    problem, loop = part.problem, closed_loop(part, design, Communicator())
    if (magnitude := loop.magnitude()) is None:
        from dphi_mpi.report.window_magnitude import window_magnitude

        magnitude = window_magnitude(part, design)
    scaled = scaled_magnitude(magnitude, design.scaling)
    weights = node_weights(problem, scaled, summary.limiting_nodes)
    named = weights.named
    hit = np.flatnonzero(problem.labels == named[0]) if named else weights.heaviest(1)
    node, (sent, numbers) = int(hit[0]), messages_sent(problem, design)
    return RunAnalysis(
        name,
        summary,
        reference(problem),
        weights,
        impulse_map(problem, loop, node),
        responses(problem, loop, node),
        network_map(problem, weights, node),
        Messages(int(sent.sum()), int(sent.max()), numbers),
    )
