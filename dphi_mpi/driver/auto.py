"""`horizon: auto` and `locality.hops: auto`: trying sizes on a problem, and taking the best."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.sparse.csgraph import dijkstra

from dphi_mpi.driver.advice_target import BETA_MAX, SIZE
from dphi_mpi.driver.attempt import AttemptObserver, Interrupted
from dphi_mpi.driver.auto_search import GAIN, Sizes, SizeSearch, hops_ladder, horizon_ladder
from dphi_mpi.driver.console import Console
from dphi_mpi.driver.fixed_mode import rules_out, worst_mode
from dphi_mpi.driver.signals import Signals
from dphi_mpi.driver.specification import BuiltProblem
from dphi_mpi.methods.nominal_cost import nominal_cost
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.failure import together
from dphi_mpi.network.memory import memory_limits
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.design import Outcome
from dphi_mpi.problem.model import GeneratedRing, Source
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.status import InputError
from dphi_mpi.problem.unset import HOPS, HORIZON
from dphi_mpi.results.formats import read_record, typed
from dphi_mpi.results.store import open_result
from dphi_mpi.results.store_folder import CHECKPOINT, FINISHED, SUMMARY, Checkpoint, Folder
from dphi_mpi.results.store_plant import StoredPlant

_LONGEST = 1280  # taps
_MOST_FOR_DIAMETER = 1000  # nodes; a larger graph's diameter is only bounded
_MEMORY_SHARE = 0.5  # of a host's memory, which the solver's estimate for one rank may take


def sized(
    problem: BuiltProblem,
    central_cost: float | None,
    resumed: Folder | None,
    comm: Communicator,
    signals: Signals,
    console: Console,
) -> BuiltProblem:
    """The problem with numbers for its `auto` keys. Collective.

    A run that is `resumed` keeps the sizes that it had. After a signal the search ends at the best
    sizes so far, and leaves it to the run to stop at its first safe point.
    """
    with together(comm):
        if stored := _stored_settings(resumed) if resumed else None:
            return _resized(problem, _sizes_of(stored))
    trials = _Trials(problem, comm, signals, console)
    fits = cache(trials.fits)
    auto, given = problem.specification.auto, _sizes_of(problem.source.settings)
    diameter, reach = _distances(problem.source)
    hops = hops_ladder(diameter) if HOPS in auto else [given.hops]
    longest = min(_LONGEST, problem.source.settings.limits.horizon)
    horizons = horizon_ladder(longest) if HORIZON in auto else [given.horizon]
    if not fits(Sizes(hops[0], horizons[0])):  # then start from what is known to fit
        hops, horizons = sorted({given.hops, *hops}), sorted({given.horizon, *horizons})
    search = SizeSearch((hops, horizons), trials.cost, fits, central_cost, reach)
    try:
        if math.isinf(search.cost(search.first)) and trials.hopeless(horizons[-1]):
            console.say("auto      no sizes can help: no controller moves one of the modes")
            return _resized(problem, search.first)
        chosen = search.choose()
    except Interrupted:
        return _resized(problem, min(search.costs, key=search.costs.__getitem__, default=given))
    why = f"no larger sizes were found that gain {GAIN:.0%} of the nominal cost"
    if math.isinf(search.costs[chosen]):
        why = "these are the largest that were tried, and none gave a controller"
    elif trials.limited:
        why += " within the limits and the memory"
    console.say(f"auto      chose hops {chosen.hops}, horizon {chosen.horizon}: {why}")
    return _resized(problem, chosen)


def with_sizes_in_advice(outcome: Outcome, auto: tuple[str, ...], settings: Settings) -> Outcome:
    """An advised target holds at the sizes of its trial, so it names those that could change.

    `auto` would choose the same sizes again only if the advice has nothing but the target.
    """
    keys = set(outcome.advice)
    if not (keys & {BETA_MAX, SIZE} and keys - {BETA_MAX, SIZE}):
        return outcome
    return replace(outcome, advice={**_values(_sizes_of(settings), auto), **outcome.advice})


def _values(sizes: Sizes, keys: tuple[str, ...]) -> dict[str, int]:
    return {key: {HOPS: sizes.hops, HORIZON: sizes.horizon}[key] for key in keys}


def _sizes_of(settings: Settings) -> Sizes:
    return Sizes(settings.locality.hops, settings.horizon)


def _resized(problem: BuiltProblem, sizes: Sizes) -> BuiltProblem:
    """The problem with these values for its `auto` keys. Raises InputError past a limit."""
    resized = problem.with_settings(_values(sizes, problem.specification.auto))
    return replace(resized, specification=replace(resized.specification, auto=()))


def _stored_settings(folder: Folder) -> Settings | None:
    """The settings of a folder's checkpoint or finished result, if it has either."""
    root = folder.path.absolute()
    if folder.holds(CHECKPOINT):
        checkpoint = typed(read_record(root / CHECKPOINT), Checkpoint, root / CHECKPOINT)
        return StoredPlant(root, checkpoint.plant_folder).settings
    if folder.holds(SUMMARY) and (stored := open_result(root)).summary.status in FINISHED:
        return stored.settings
    return None


def _distances(source: Source) -> tuple[int, int]:
    """Hops that join all the nodes that can be joined, and the `reach` of a `SizeSearch`."""
    if isinstance(source, GeneratedRing):
        return source.nodes // 2, 0

    def furthest(starts: np.ndarray | None) -> int:
        found = dijkstra(source.graph, unweighted=True, indices=starts, min_only=starts is not None)
        return int(found[np.isfinite(found)].max(initial=0))

    kinds = {"state": "u", "full-control": "v", "output": "uv"}[source.settings.feedback]
    reach = max(furthest(np.unique(source.node_of[kind])) for kind in kinds)
    return furthest(None) if source.nodes <= _MOST_FOR_DIAMETER else source.nodes - 1, reach


class _Trials(AttemptObserver):
    """Finds the nominal cost at some sizes, and prints it. Every method is collective.

    `limited` says whether a size was ruled out by `limits` or by the memory that there is.
    """

    def __init__(
        self, problem: BuiltProblem, comm: Communicator, signals: Signals, console: Console
    ) -> None:
        self._problem, self._comm, self._signals, self._console = problem, comm, signals, console
        self._memory = min((limit.bytes for limit in memory_limits()), default=math.inf)
        self.limited = self._found_one = False

    def fits(self, sizes: Sizes) -> bool:
        """Whether the problem at these sizes is within `limits`, and within the hosts' memory."""
        try:
            size = _resized(self._problem, sizes).size
            needs = size.shared / self._comm.size + size.workspace
            too_large = needs > _MEMORY_SHARE * self._memory
        except InputError:
            too_large = True
        too_large = self._comm.any(too_large)
        self.limited |= too_large
        return not too_large

    def cost(self, sizes: Sizes, enough: float) -> float:
        """The nominal cost at these sizes. Raises `Interrupted` after a signal."""
        comm = self._comm
        self.pulse()
        with comm.phase("auto"):
            part = distribute(_resized(self._problem, sizes).source, comm)
            cost = nominal_cost(part, comm, self, enough, brief=self._found_one)
        self._found_one |= math.isfinite(cost)
        found = f"nominal cost {cost:.6g}" if math.isfinite(cost) else "no controller"
        self._console.say(f"auto      hops {sizes.hops}, horizon {sizes.horizon}: {found}")
        return comm.max(cost)

    def hopeless(self, longest: int) -> bool:
        """Whether a mode of the plant rules out every controller up to this horizon."""
        with self._comm.phase("auto"):
            mode = worst_mode(self._problem.source, self._comm, (), self.pulse)
        return mode is not None and rules_out(mode, longest)

    def pulse(self, label: str = "auto", done: float = 0, total: float | None = None) -> None:
        self._console.progress(label, done, total)
        if number := self._comm.max(self._signals.number):
            raise Interrupted(int(number), None)
