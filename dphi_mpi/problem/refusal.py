"""Why there is no controller, as data, and the one place that puts it into words."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum


class Cause(StrEnum):
    """The demand that no controller was found to meet."""

    LOCALITY = "locality"
    """A disturbance must die out within the hops and the horizon."""
    BOUND = "bound"
    """‖D M D⁻¹‖ ≤ β must hold at one given scaling D."""
    MARGIN = "margin"
    """‖D M D⁻¹‖ ≤ β must hold at some scaling, whichever is best."""


@dataclass(frozen=True)
class Refusal:
    """A step or a method gave no controller. It is the same on every rank."""

    cause: Cause
    proved: bool  # by a certificate; otherwise the solver gave up, and a controller may exist
    nodes: tuple[int, ...]  # the labels of the nodes where it shows, the most important first
