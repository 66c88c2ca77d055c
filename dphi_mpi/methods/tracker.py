"""What a run keeps of its method's iterates and bookmarks: enough to report it, and to resume."""

from __future__ import annotations

import math
from dataclasses import replace

from dphi_mpi.methods.bookmarks import Bookmarks
from dphi_mpi.methods.iterate import Iterate, LowerBound
from dphi_mpi.methods.targets import Targets
from dphi_mpi.problem.design import Bookmark, Design, Progress, Step
from dphi_mpi.problem.settings import Algorithm

_SAME_ROW = 2e-4  # the relative difference between two solves of one Φ step, at most


class Tracker:
    """Builds a run's `Progress`, from nothing or from that of a checkpoint.

    Attributes:
        progress: None before the first iterate.
        bound: the last lower bound on β that the method has proved.
    """

    def __init__(self, algorithm: Algorithm, bookmarks: Bookmarks, resumed: Progress | None):
        self._algorithm, self._bookmarks = algorithm, bookmarks
        self.progress = resumed
        self.bound: LowerBound | None = None
        self._bookmark = resumed.bookmark if resumed else None
        self._point: Design | None = None  # the bookmark's, unless that is the last iterate
        self._may_repeat = False
        if resumed and resumed.bookmark:
            self._point = resumed.latest if resumed.bookmark.stage else None
            self._may_repeat = not algorithm.entry.keeps_all
            beta, certificate = resumed.best.beta_lower_bound, resumed.best.certificate
            if beta is not None and certificate is not None:
                self.bound = LowerBound(beta, certificate, resumed.bookmark.notes["limiting_nodes"])

    @property
    def history(self) -> tuple[Step, ...]:
        """The β and the cost of each iterate so far."""
        return self.progress.history if self.progress else ()

    @property
    def targets(self) -> Targets:
        """The targets, with `cost_slack` referred to the first iterate's cost."""
        return Targets(self._algorithm, self.history[0].cost if self.history else math.inf)

    def add(self, iterate: Iterate, design: Design) -> Progress:
        """Take in an iterate, which `design` holds in the user's terms."""
        before, history, best = self.progress, self.history, design
        if before and not self.targets.prefer(design, before.best, iterate.final):
            best = before.best
        if (bound := iterate.lower_bound or self.bound) is not None:
            proved = replace(best, beta_lower_bound=bound.beta, certificate=bound.certificate)
            best, design, self.bound = proved, proved if best is design else design, bound
        row = Step(design.beta, design.cost)
        if self._may_repeat and all(
            math.isclose(new, old, rel_tol=_SAME_ROW)
            for new, old in zip(row, history[-1], strict=True)
        ):
            history = history[:-1]  # a resumed stage began with the iterate that it had stopped at
        self._may_repeat = False
        points = (*(before.points if before else ()), design)
        kept = points if self._algorithm.entry.keeps_all else ()
        self.progress = self._with_bookmark(Progress((*history, row), design, best, points=kept))
        return self.progress

    def mark(self, point: Design, bookmark: Bookmark) -> Progress | None:
        """Take in a bookmark, with the taps and scaling that it goes on from."""
        self._point, self._bookmark = point, bookmark
        self.progress = self.progress and self._with_bookmark(self.progress)
        return self.progress

    def _with_bookmark(self, progress: Progress) -> Progress:
        notes = self._bookmarks.notes
        if self._bookmark is None and not notes:
            return progress
        notes = notes | {"limiting_nodes": self.bound.nodes if self.bound else []}
        bookmark = replace(self._bookmark or Bookmark("", {}), notes=notes)
        return replace(progress, latest=self._point or progress.latest, bookmark=bookmark)
