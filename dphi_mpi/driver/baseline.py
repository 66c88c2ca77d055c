"""A run's cost beside that of the centralised controller, and what keeps it far above that."""

from __future__ import annotations

from itertools import islice

import numpy as np

from dphi_mpi.control.central import MOST_SIGNALS, CentralLoop, central_loop, small_problem
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Outcome
from dphi_mpi.problem.hops import hop_counts
from dphi_mpi.problem.model import Problem, Source
from dphi_mpi.problem.settings import Settings
from dphi_mpi.results.verdict import central_name

_FAR = 1.5  # a cost of more than this many times the centralised one gets a note
_MOST_IF_APPROXIMATE = 600  # signals; such a run takes longer, so it can afford larger matrices
_MOST_WORK = 1e10  # taps × states³ for that note, about a second
_WORTH_NAMING = 0.25  # a limit is named if it cuts off this much of what the worst one does
_NOTHING = 1e-9  # a share of the cost that is rounding error


class Baseline:
    """The centralised controller of a problem. Collective.

    One rank does the arithmetic, so that rounding cannot make the ranks disagree. There is no
    `source` where a plant is too large to be read whole.

    Attributes:
        cost: its H2 cost. None if the plant is large, if the problem's cost is in another norm,
            which this controller does not minimise, or if there is no such controller.
    """

    def __init__(self, source: Source | None, comm: Communicator) -> None:
        self._comm = comm
        self._loop: CentralLoop | None = None
        self.cost: float | None = None
        self._problem: Problem | None = None
        if source is not None and source.settings.performance.norm == "h2":
            most = _MOST_IF_APPROXIMATE if source.settings.approximate else MOST_SIGNALS
            self._problem = small_problem(source, most)
        if self._problem is not None:
            with comm.phase("set-up"):
                self._loop = central_loop(self._problem) if comm.rank == 0 else None
                self.cost = comm.broadcast(self._loop.cost if self._loop else None)

    def note(self, outcome: Outcome, settings: Settings) -> str | None:
        """Sentences on a cost that is far above the centralised one; otherwise None."""
        if not (self.cost and outcome.design and outcome.history):
            return None
        # A frontier shows the price of its margins by itself, so its cheapest point is judged.
        if (outcome.frontier or [outcome.design])[0].cost <= _FAR * self.cost:
            return None
        algorithm, name = settings.algorithm, central_name(settings)
        ratio = min(step.cost for step in outcome.history) / self.cost
        if ratio <= _FAR:
            return (
                f"Much of that cost buys the margin: with no bound on β it is {ratio:,.2f} times "
                f"the {name}'s. To pay less, {_paying_less(settings)}."
            )
        note = f"Even with no bound on β, the cost found is {ratio:,.2f} times the {name}'s."
        if not (settings.approximate or algorithm.entry.starts_nominal or algorithm.cost_slack):
            note = "Part of that cost may buy the margin; the method nominal shows how much."
        if self._problem is not None and self._loop is not None:
            note += _limits_in_words(_cut_off(self._problem, self._loop, settings), name)
        if not settings.approximate:
            note += " With locality.containment: approximate, the same sizes may cost less."
        return self._comm.broadcast(note)


def _paying_less(settings: Settings) -> str:
    """The change that gives up margin for cost."""
    algorithm, entry = settings.algorithm, settings.algorithm.entry
    follows_bound = entry.stops_at_target or entry.single_step or entry.minimises == "cost"
    if algorithm.beta_max is not None and follows_bound:
        return "raise algorithm.beta_max"
    for key in ("cost_slack", "cost_max", "beta_weight"):
        if getattr(algorithm, key) is not None:
            return f"lower algorithm.{key}"
    return "use the method best-cost with an algorithm.cost_slack"


def _cut_off(problem: Problem, loop: CentralLoop, settings: Settings) -> dict[str, float]:
    """The share of the centralised response that lies past the horizon, the hops and the speed.

    Each entry's square is weighted by its own penalty and variance. With diagonal weights these are
    shares of the cost. Empty if following the response would take too long.
    """
    horizon, locality, nodes = settings.horizon, settings.locality, problem.node_of
    if horizon * max(len(loop.a), 50) ** 3 > _MOST_WORK:
        return {}
    counts = hop_counts(problem.graph, np.arange(problem.nodes), locality.hops).toarray()
    ends = np.ix_(np.r_[nodes["x"], nodes["u"]], np.r_[nodes["x"], nodes["v"]])
    distance = np.where(counts > 0, counts - 1, np.inf)[ends]
    weight = np.outer(loop.penalty.diagonal(), loop.variance.diagonal()) / loop.cost
    late, far, early = 1.0, 0.0, 0.0
    for number, tap in enumerate(islice(loop.taps(), horizon + 1)):
        late -= ((loop.penalty @ tap) * (tap @ loop.variance)).sum() / loop.cost
        shares, outside = weight * tap**2, distance > locality.hops
        far += shares[outside].sum()
        early += shares[~outside & (distance > locality.reach(number))].sum()
    return {"horizon": late, "locality.hops": far, "locality.speed": early}


def _limits_in_words(cut_off: dict[str, float], name: str) -> str:
    """Name the settings that cut off the most of the centralised response."""
    where = {
        "horizon": "after the horizon",
        "locality.hops": "beyond the hops",
        "locality.speed": "ahead of the links' speed",
    }
    least = max(_WORTH_NAMING * max(cut_off.values(), default=0), _NOTHING)
    keys = [key for key in sorted(cut_off, key=lambda key: -cut_off[key]) if cut_off[key] >= least]
    if not keys:
        return ""
    shares = " and ".join(f"{min(100 * cut_off[key], 100):.3g}% {where[key]}" for key in keys)
    return f" The {name}'s own response has, by cost, {shares}: try raising {' and '.join(keys)}."
