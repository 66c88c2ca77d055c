"""How a run ends."""

from __future__ import annotations

from enum import StrEnum


class Status(StrEnum):
    """What a run proved. Each member equals its name in `summary.json`."""

    SOLVED = "solved"
    """A controller that meets every target that was given."""
    TARGET_MISSED = "target-missed"
    """A valid controller, the best reached, short of the target."""
    INFEASIBLE = "infeasible"
    """A certificate shows that no controller meets the constraints."""
    INTERRUPTED = "interrupted"
    """A signal ended the run; the last finished iterate is kept."""
    FAILED = "failed"
    """Neither a controller nor a proof that there is none."""


class InputError(ValueError):
    """The plant, a setting or a file cannot be used. The message names the key and the cause."""
