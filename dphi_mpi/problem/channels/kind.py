"""What a kind of uncertainty channel must say about itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dphi_mpi.problem.arrays import Sparse
    from dphi_mpi.problem.model import Dynamics
    from dphi_mpi.problem.settings import Settings


@dataclass(frozen=True)
class ChannelKind:
    """The checks, matrices and wording of one value of `uncertainty.channels`."""

    factors: Callable[[Dynamics, Settings], dict[str, Sparse]] | None = None
    """Those of Hx, Hu, Ew and Ev that are not zero. Raises InputError for a plant that has no such
    channels. None if the user gives them, by `uncertainty.state` and its like."""
    conflicts: Callable[[Settings], Iterator[str]] = lambda settings: iter(())
    """A message for each setting that makes no sense with these channels."""
    each_error: str | None = None
    """Completes "The loop is stable …" under L1 and L∞, with `{percent}` for the margin."""
    summed_error: str | None = None
    """The same under ν, which bounds the sum of the channels' errors."""
