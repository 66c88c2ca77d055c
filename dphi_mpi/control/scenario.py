"""The options of a simulation: its disturbance, reference, perturbation Δ and length."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.status import InputError

Disturbance: TypeAlias = Literal["impulse", "step", "noise", "none"]
Delta: TypeAlias = Literal["none", "constant", "varying", "worst"]

DEFAULT_FRACTION = 0.95  # of the margin, for a Δ whose size is not given
LONG_RUN = 100_000  # steps; the default for a slow response goes no further


@dataclass(frozen=True)
class Scenario:
    """What to simulate. Bad values raise InputError.

    Attributes:
        disturbance: a unit impulse or step on one node at step 0, white noise on every node, none,
            or a table (an array or a file) with a row for each step.
        node: the label of the node that the impulse or step hits; by default the lowest. With
            another disturbance, the node whose outputs get a reference that is one number.
        delta: the kind of Δ; see perturbation.py.
        size: the size of Δ, in the norm in which the criterion measures the margin 1/β.
        fraction: the size of Δ as a multiple of the margin, in place of `size`.
        steps: the number of steps; `length` gives the default.
        seed: for the noise and for the signs of Δ.
        reference: with tracking, one set-point for all outputs, one for each, or a table.
    """

    disturbance: Any = "impulse"
    node: int | None = None
    delta: Delta = "none"
    size: float | None = None
    fraction: float | None = None
    steps: int | None = None
    seed: int = 0
    reference: Any = None

    def __post_init__(self) -> None:
        words, given = ", ".join(get_args(Disturbance)), self.disturbance
        if (
            self.kind == "table"
            and isinstance(given, str)
            and not Path(given).expanduser().exists()
        ):
            raise InputError(f"disturbance: {given!r} is not one of {words}, and not a file")
        if self.delta not in get_args(Delta):
            raise InputError(f"delta: {self.delta!r} is not one of {', '.join(get_args(Delta))}")
        if self.kind == "none" and self.reference is None:
            raise InputError("disturbance: with none, and with no reference, nothing moves")
        for key, least in (("steps", 1), ("seed", 0)):
            value = getattr(self, key)
            if value is not None and not (isinstance(value, Integral) and int(value) >= least):
                raise InputError(f"{key}: {value!r} is not a whole number of at least {least}")
        if self.node is not None and not isinstance(self.node, Integral):
            raise InputError(f"node: {self.node!r} is not a node's number")
        for key in ("size", "fraction"):
            if (value := getattr(self, key)) is None:
                continue
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"{key}: {value!r} is not a finite number of at least 0")
            if self.delta == "none":
                raise InputError(f"{key}: sizes a Δ, so set delta to constant, varying or worst")
        if self.size is not None and self.fraction is not None:
            raise InputError("size and fraction both say how large Δ is: give one of them")
        if self.node is not None and not (self._hits_one_node or self.reference_at_node):
            raise InputError(
                "node: says where an impulse, a step or a single set-point acts, but this"
                " scenario has none"
            )

    @property
    def kind(self) -> str:
        """The word that names the disturbance, or "table"."""
        given = self.disturbance
        return given if isinstance(given, str) and given in get_args(Disturbance) else "table"

    @property
    def one_set_point(self) -> bool:
        """Whether the reference is one number."""
        return isinstance(self.reference, Real)

    @property
    def reference_at_node(self) -> bool:
        """Whether that number is only for the outputs at `node`."""
        return self.one_set_point and self.node is not None and not self._hits_one_node

    @property
    def _hits_one_node(self) -> bool:
        return self.kind in ("impulse", "step")

    def check(self, settings: Settings) -> None:
        """Raise InputError if this scenario cannot be run on a result with these settings."""
        if self.reference is not None:
            require_tracking(settings)
        uncertainty = settings.uncertainty
        if self.delta == "worst" and (uncertainty.criterion != "l1" or uncertainty.blocks):
            found = "blocks" if uncertainty.blocks else f"criterion {uncertainty.criterion}"
            raise InputError(
                "delta: the worst case is known for criterion l1 without blocks, and this result"
                f" has {found}; use constant or varying"
            )

    def delta_size(self, beta: float) -> float:
        """Δ's size, measured as the criterion measures the margin."""
        if self.delta == "none":
            return 0.0
        if self.size is not None:
            return self.size
        if beta == 0:
            raise InputError("size: the margin is unlimited, so give Δ's size, not a fraction")
        return (DEFAULT_FRACTION if self.fraction is None else self.fraction) / beta

    def length(self, duration: int, confined: bool) -> int:
        """The number of steps, given the `duration` of the closed loop's impulse response.

        The default is 2 durations without noise or Δ, 200 for the worst-case Δ, whose effect
        builds up slowly, and 20 otherwise. A response that is not `confined` to the horizon may
        last thousands of steps, so its default is at most `LONG_RUN`, or else 2 durations.
        """
        if self.steps is not None:
            return self.steps
        brief = self.kind != "noise" and self.delta == "none"
        steps = duration * (2 if brief else 200 if self.delta == "worst" else 20)
        return steps if confined else min(steps, max(LONG_RUN, 2 * duration))


def require_tracking(settings: Settings) -> None:
    """Raise InputError if a controller with these settings takes no reference."""
    if not settings.tracking.outputs:
        raise InputError(
            "reference: this controller tracks no outputs; design it with tracking.outputs"
            " (in Python, tracking=)"
        )
