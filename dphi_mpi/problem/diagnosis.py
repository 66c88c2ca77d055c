"""What rules a controller out, and the settings that give one: as data, and in words.

A `Refusal` is what the solver saw. A diagnosis goes on from there, and `driver.advice` makes it.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, TypeAlias

Changes: TypeAlias = dict[str, Any]  # new values by dotted config key, as {"locality.hops": 3}

_NAMED = 6  # the most states, or nodes, that a message lists


class Obstacle(StrEnum):
    """Why a problem is infeasible. This is the `cause` of a summary."""

    UNSTABILISABLE = "unstabilisable"
    """No input moves some mode with |λ| ≥ 1."""
    UNDETECTABLE = "undetectable"
    """No sensor sees some mode with |λ| ≥ 1."""
    STUCK_MODE = "stuck-mode"
    """No input moves, or no sensor sees, some mode with 0 < |λ| < 1. It never reaches zero."""
    HOPS = "hops"
    """A disturbance cannot be contained within the hops."""
    HORIZON = "horizon"
    """It can be contained within the hops, but takes more taps to die out."""
    SPEED = "speed"
    """It spreads faster than `locality.speed` and `locality.delay` let the controller follow."""
    BOUND = "bound"
    """Local controllers exist, but none meets the target on β."""


@dataclass(frozen=True)
class FixedMode:
    """A mode of A that no controller can move, with a non-zero eigenvalue.

    Either no input moves it: wᵀA = λwᵀ and wᵀB = 0. Or no sensor sees it: Aw = λw and Cw = 0.
    """

    eigenvalue: complex  # λ; of a conjugate pair, the one above the real axis
    stable: bool  # |λ| < 1 by more than rounding error
    unseen: bool  # by the sensors; otherwise it is the inputs that cannot move it
    states: tuple[int, ...]  # where w is not zero, ascending and counted from 0
    vector: tuple[complex, ...]  # w on those states
    nodes: tuple[int, ...]  # the labels of their nodes, ascending

    @property
    def obstacle(self) -> Obstacle:
        """The kind of infeasibility that this mode causes."""
        if self.stable:
            return Obstacle.STUCK_MODE
        return Obstacle.UNDETECTABLE if self.unseen else Obstacle.UNSTABILISABLE


def explain_mode(mode: FixedMode, names: Sequence[str] = ()) -> str:
    """Why a mode rules out a controller, where the mode is, and what the plant lacks.

    `names` has the name of every state, if they have names.
    """
    states = f"{listed('state', mode.states)} (counted from 0)"
    if names:
        states = listed("state", [repr(names[state]) for state in mode.states])
    fault, part = ("no sensor sees", "a sensor") if mode.unseen else ("no input moves", "an input")
    named = (
        f"{fault} its mode with {_eigenvalue(mode)}, which is carried by "
        f"{states} at {listed('node', mode.nodes)}"
    )
    if mode.stable:
        return (
            f"No response of this plant ends within a finite horizon: {named}. The mode is stable, "
            "but never reaches zero."
        )
    return f"No controller can stabilise this plant: {named}. It needs {part} there."


def explain_obstacle(obstacle: Obstacle | None) -> str:
    """The sentence that follows a refusal's own, where that leaves the cause open."""
    return {
        Obstacle.HOPS: "The hops are too few.",
        Obstacle.HORIZON: "The horizon is too short.",
        Obstacle.SPEED: "The links are too slow.",
        None: "",
    }.get(obstacle, "")


def as_flags(changes: Mapping[str, Any]) -> str:
    """Changes as flags of `dphi run`.

    >>> as_flags({"locality.hops": 5, "locality.containment": "approximate"})
    '--set locality.hops=5 --set locality.containment=approximate'
    """
    return " ".join(
        f"--set {key}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in changes.items()
    )


def _eigenvalue(mode: FixedMode) -> str:
    """With enough digits to tell a stable eigenvalue from one on the unit circle."""
    value = mode.eigenvalue
    digits = 15 if mode.stable and abs(value) > 1 - 1e-5 else 6
    if not value.imag:
        return f"eigenvalue {value.real:.{digits}g}"
    real = round(value.real, 14) + 0.0
    return f"eigenvalues {real:.{digits}g} ± {value.imag:.{digits}g}i"


def listed(noun: str, numbers: Sequence[int | str]) -> str:
    """The noun with the first few of these numbers or names, as in "nodes 2, 5"."""
    more = f" and {len(numbers) - _NAMED} more" if len(numbers) > _NAMED else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_NAMED]))}{more}"
