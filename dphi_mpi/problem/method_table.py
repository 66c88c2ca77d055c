"""The methods that `algorithm.method` can name: the keys that each needs, and how it is run.

A method is one entry of `METHODS` and one file in the package `methods`. The entry is plain data,
so that a config can be checked, and a result explained, without loading the solver.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from dphi_mpi.problem.settings import Settings


@dataclass(frozen=True)
class MethodEntry:
    """All that the rest of the package knows about one method."""

    module: str
    """Its file in `methods`, whose `run(steps, resume)` yields the iterates under exact
    containment, and whose `run_approximate` does under approximate containment."""
    needs: Mapping[str, str] = field(default_factory=dict)
    """The config keys that it cannot do without, each with the reason."""
    conflicts: Callable[[Settings], Iterator[str]] = lambda settings: iter(())
    """A message for each other setting that it cannot work with."""
    minimises: Literal["beta", "cost", "worst_gain"] = "beta"
    """The figure by which its iterates are compared, once they meet the targets."""
    single_step: bool = False
    """It gives one controller, so `algorithm.max_iterations` does not apply."""
    starts_nominal: bool = True
    """Its first iterate has no bound on β. Under approximate containment that is always so."""
    stops_at_target: bool = False
    """It ends as soon as an iterate meets `algorithm.beta_max`."""
    resumes: bool = False
    """Under exact containment it can go on from a checkpoint's last iterate. A method with several
    stages sets bookmarks instead (`methods/bookmarks.py`). One that does neither starts again."""
    keeps_all: bool = False
    """Every iterate is a point of the result's frontier, so a checkpoint holds them all."""
    least_beta_d_step: bool = True
    """Its D step minimises β, and does not merely look for a scaling within a bound."""
    caveat: str | None = None
    """What the verdict adds about how good its controller is."""
    caveat_without_lower_bound: str | None = None
    """The same, for a result that has no proved lower bound on β."""


def _best_cost_conflicts(settings: Settings) -> Iterator[str]:
    algorithm = settings.algorithm
    if not (algorithm.beta_max or algorithm.cost_max or algorithm.cost_slack):
        yield (
            "algorithm.beta_max: best-cost finds the least cost at a given β; give one, or give "
            "cost_max or cost_slack for the least β within that cost"
        )
    yield from _needs_h2(settings)


def _frontier_conflicts(settings: Settings) -> Iterator[str]:
    for key in ("beta_max", "cost_max", "cost_slack", "beta_weight"):
        if getattr(settings.algorithm, key) is not None:
            yield (
                f"algorithm.{key}: a frontier goes from the nominal controller to the best margin, "
                "and has no target; remove this key, or use method: best-cost"
            )
    yield from _needs_h2(settings)


def _needs_h2(settings: Settings) -> Iterator[str]:
    if settings.performance.norm != "h2" and not settings.approximate:
        yield (
            f"performance.norm: {settings.algorithm.method} follows the gradient of the h2 cost, "
            f"and the {settings.performance.norm} cost has none; use h2, or method: minimize"
        )


_NEEDS_BETA = {"algorithm.beta_max": "finds the least cost at a given β; give one"}
_LOCAL_SEARCH = "This method is a local search; `best-margin` looks for the best margin."

METHODS: Mapping[str, MethodEntry] = {
    "nominal": MethodEntry("nominal", single_step=True),
    "fixed-scaling": MethodEntry(
        "fixed_scaling", _NEEDS_BETA, single_step=True, starts_nominal=False
    ),
    "minimize": MethodEntry("minimize", stops_at_target=True, resumes=True, caveat=_LOCAL_SEARCH),
    "randomize": MethodEntry(
        "randomize",
        stops_at_target=True,
        resumes=True,
        least_beta_d_step=False,
        caveat=_LOCAL_SEARCH,
    ),
    "best-margin": MethodEntry(
        "best_margin",
        caveat_without_lower_bound=(
            "With no lower bound, this is only a local search: a better margin may exist."
        ),
    ),
    "best-cost": MethodEntry(
        "best_cost",
        conflicts=_best_cost_conflicts,
        minimises="cost",
        caveat="The cost is a local optimum: another scaling may be cheaper at this margin.",
    ),
    "frontier": MethodEntry(
        "frontier",
        conflicts=_frontier_conflicts,
        keeps_all=True,
        caveat="Each cost is a local optimum: another scaling may be cheaper at that margin.",
    ),
    "robust-performance": MethodEntry(
        "robust_performance",
        {"uncertainty.size": "needs the size of the Δ that it is to withstand"},
        minimises="worst_gain",
    ),
}
