"""Where a method with several stages has got to, so that it can resume from there.

The last iterate alone does not say that. A search also moves through scalings that give no better
controller, and does different things in each stage. So at each round it sets a *bookmark*: the name
of its stage, the taps and scaling that it goes on from, and a few facts such as the round's number.
A checkpoint stores the last bookmark. Facts are plain numbers and lists, the same on every rank.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.problem.design import Bookmark, KeyedValues


class Place(NamedTuple):
    """A bookmark's content. `point` has the taps and the scaling; its β need not be theirs."""

    point: Iterate
    facts: dict[str, Any]
    values: KeyedValues | None


class Bookmarks:
    """Takes a method's bookmarks, and gives a resumed method the one that it goes on from.

    Attributes:
        notes: facts that outlast a stage. A checkpoint has them as they were at the last iterate
            or bookmark, and a resumed method starts with those.
        listener: is called with each bookmark and its point.
    """

    def __init__(self) -> None:
        self.notes: dict[str, Any] = {}
        self.listener: Callable[[Iterate, Bookmark], None] | None = None
        self._resumed: tuple[Iterate, Bookmark] | None = None

    def resume_from(self, point: Iterate, bookmark: Bookmark) -> None:
        """Keep a checkpoint's bookmark until its stage takes it."""
        self._resumed, self.notes = (point, bookmark), dict(bookmark.notes)

    def set(
        self, stage: str, point: Iterate, values: KeyedValues | None = None, **facts: Any
    ) -> None:
        """Set the bookmark. Collective."""
        if self.listener is not None:
            point = replace(point, worst_gain=math.inf)  # which spares working that out
            self.listener(point, Bookmark(stage, facts, values))

    @contextmanager
    def paused(self) -> Iterator[None]:
        """A block that leaves the bookmark and the notes as they are, so that it is done anew."""
        kept = self.listener, self.notes, self._resumed
        self.listener, self.notes, self._resumed = None, {}, None
        try:
            yield
        finally:
            self.listener, self.notes, self._resumed = kept

    def peek(self, *stages: str) -> Place | None:
        """The bookmark to resume from, if it is in one of these stages and is not taken yet."""
        if self._resumed is None or self._resumed[1].stage not in stages:
            return None
        point, bookmark = self._resumed
        return Place(point, bookmark.facts, bookmark.values)

    def take(self, stage: str) -> Place | None:
        """`peek`, for the stage itself. If it runs a second time, it starts from its beginning."""
        if (place := self.peek(stage)) is not None:
            self._resumed = None
        return place
