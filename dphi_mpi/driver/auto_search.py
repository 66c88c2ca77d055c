"""Which hops and horizons `auto` tries, and which it takes. docs/sizes.md states the rule."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

GAIN = 0.02  # the least share of the nominal cost for which a size grows

_FIRST_HORIZON = 10
# While there is no controller, the hops grow to this or past the reach, and the horizon to this.
_HOPS_WITHOUT_CONTROLLER, _HORIZON_WITHOUT_CONTROLLER = 19, 160
# Where neither size gains alone, they grow together once for each of these ratios to the
# centralised cost that the cost is above.
_LOOK_FURTHER = (1.1, 1.3, 1.3, 2.0)


class Sizes(NamedTuple):
    """The hops and the horizon of a design."""

    hops: int
    horizon: int


def hops_ladder(most: int) -> list[int]:
    """The hops that are tried, up to those that join all nodes.

    >>> hops_ladder(30)
    [1, 2, 3, 4, 6, 9, 13, 19, 28, 30]
    """
    return list(_ladder(1, most, lambda hops: max(hops + 1, 3 * hops // 2)))


def horizon_ladder(most: int) -> list[int]:
    """The horizons that are tried.

    >>> horizon_ladder(100)
    [10, 20, 40, 80, 100]
    """
    return list(_ladder(_FIRST_HORIZON, most, lambda horizon: 2 * horizon))


def _ladder(size: int, most: int, following: Callable[[int], int]) -> Iterator[int]:
    while size < most:
        yield size
        size = following(size)
    yield most


@dataclass
class SizeSearch:
    """A greedy search over two ladders of sizes. It makes the same trials on every rank.

    Attributes:
        ladders: the hops and the horizons to choose from, ascending. A given size has one rung.
        trial: the nominal cost at some sizes; infinite if there is no controller. It is also given
            the cost that is `enough`, below which it need not look.
        fits: whether some sizes are within the limits. The first rungs are.
        central: the centralised cost, which no size gets below, if it is known.
        reach: the hops within which every node has an actuator, or a sensor if it needs one.
        costs: the result of each trial so far.
    """

    ladders: tuple[list[int], list[int]]
    trial: Callable[[Sizes, float], float]
    fits: Callable[[Sizes], bool]
    central: float | None
    reach: int
    costs: dict[Sizes, float] = field(default_factory=dict)

    @property
    def first(self) -> Sizes:
        """The sizes at which the search starts."""
        return Sizes(*(ladder[0] for ladder in self.ladders))

    @property
    def enough(self) -> float:
        """A cost on which no sizes can gain."""
        return (self.central or 0.0) / (1 - GAIN)

    def choose(self) -> Sizes:
        """The sizes to use. If none gave a controller, the largest that were tried."""
        now = first = self.first
        while math.isinf(self.cost(now)):
            if (roomier := self._towards_a_controller(now)) == now:
                return now
            now = roomier
        together, order = now != first, [1, 0]  # a longer horizon needs no further messages
        while self.cost(now) > self.enough:
            for which in order:
                if (larger := self._moved(now, which, 1)) and self._gains(larger, now):
                    now, order = larger, [which, 1 - which]
                    break
            else:
                if (larger := self._past_plateau(now, first)) is None:
                    break
                now, together = larger, True
        return self._trimmed(now) if together else now

    def cost(self, sizes: Sizes) -> float:
        """The result of the trial at these sizes, which is made only once."""
        if sizes not in self.costs:
            self.costs[sizes] = self.trial(sizes, self.enough)
        return self.costs[sizes]

    def _gains(self, larger: Sizes, smaller: Sizes) -> bool:
        return self.cost(larger) < (1 - GAIN) * self.cost(smaller)

    def _moved(self, sizes: Sizes, which: int, rungs: int) -> Sizes | None:
        """With the hops (0) or the horizon (1) moved along its ladder, if that is possible."""
        ladder = self.ladders[which]
        if not 0 <= (place := ladder.index(sizes[which]) + rungs) < len(ladder):
            return None
        moved = sizes._replace(**{Sizes._fields[which]: ladder[place]})
        return moved if self.fits(moved) else None

    def _towards_a_controller(self, sizes: Sizes) -> Sizes:
        if sizes.hops < max(_HOPS_WITHOUT_CONTROLLER, self.reach + 1):
            sizes = self._moved(sizes, 0, 1) or sizes
        if sizes.horizon < _HORIZON_WITHOUT_CONTROLLER:
            sizes = self._moved(sizes, 1, 1) or sizes
        return sizes

    def _grown_together(self, sizes: Sizes) -> Sizes | None:
        wider = self._moved(sizes, 0, 1)
        return self._moved(wider or sizes, 1, 1) or wider

    def _past_plateau(self, now: Sizes, first: Sizes) -> Sizes | None:
        """Sizes that gain, though one step in the hops or the horizon alone does not."""
        larger: Sizes | None = now
        steps = sum(self.cost(now) > ratio * (self.central or math.inf) for ratio in _LOOK_FURTHER)
        for _ in range(steps):
            if larger and (larger := self._grown_together(larger)) and self._gains(larger, now):
                return larger
        # Hops that have gained nothing so far may be short of the first actuator.
        larger = now if (steps or self.central is None) and now.hops == first.hops else None
        while larger and larger.hops < self.reach:
            if (larger := self._moved(larger, 0, 1)) and self._gains(larger, now):
                return larger
        return None

    def _trimmed(self, now: Sizes) -> Sizes:
        """Of two sizes that grew together, one may not have been needed."""
        best = now
        for which in (0, 1):
            while (smaller := self._moved(now, which, -1)) and not self._gains(best, smaller):
                now = smaller
        return now
