"""Notes on an H or E that may not say what its author meant."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from dphi_mpi.problem.arrays import Sparse

if TYPE_CHECKING:
    from dphi_mpi.problem.model import Dynamics
    from dphi_mpi.problem.settings import Uncertainty

_ALIKE = 0.01  # the relative distance within which one matrix counts as a multiple of another
# Each factor's key, its default, and what a default that is not zero means.
_DEFAULTS = {
    "Hx": ("state", 1, "Δ reads every state"),
    "Hu": ("input", 0, ""),
    "Ew": ("disturbance", 1, "Δ enters every state"),
    "Ev": ("noise", 0, ""),
}


def advisories(
    plant: Dynamics, uncertainty: Uncertainty, given: Mapping[str, Sparse]
) -> tuple[str, ...]:
    """The notes for this uncertainty. `given` holds the factors that are matrices, by name."""
    notes = _defaults_in_force(uncertainty, given), _continuous_entry(plant, given.get("Ew"))
    return tuple(note for note in notes if note)


def _defaults_in_force(uncertainty: Uncertainty, given: Mapping[str, Sparse]) -> str | None:
    """A note if some factor is set while Hx or Ew is still the identity."""
    kept = {
        name: (key, meaning)
        for name, (key, default, meaning) in _DEFAULTS.items()
        if name not in given and getattr(uncertainty, key) == default
    }
    active = [
        f"{meaning} ({name} = I, uncertainty.{key})"
        for name, (key, meaning) in kept.items()
        if meaning
    ]
    if len(kept) == len(_DEFAULTS) or not active:
        return None
    return f"H and E are set in part. Still in force by default: {', and '.join(active)}."


def _continuous_entry(plant: Dynamics, entry: Sparse | None) -> str | None:
    """A note if Ew is a multiple of the continuous B, and more like that than the discrete B."""
    if entry is None or plant.continuous_b is None:
        return None
    if (factor := _multiple(entry, plant.continuous_b)) is None:
        return None
    of_discrete = _multiple(entry, plant.b)
    if of_discrete is not None and abs(math.log(of_discrete)) <= abs(math.log(factor)) + _ALIKE:
        return None
    ratio = _length(plant.b) / _length(plant.continuous_b)
    return (
        "uncertainty.disturbance: Ew looks like the continuous-time B, but H and E refer to the "
        f"discrete plant, whose B is about {ratio:.3g} times that. The margin may be wrong by this "
        "factor for what you mean. For the actuators' relative error, use `channels: inputs`."
    )


def _multiple(matrix: Sparse, unit: Sparse) -> float | None:
    """|c| if the matrix is close to c · unit for some c ≠ 0, and otherwise None."""
    if matrix.shape != unit.shape or not (matrix.nnz and unit.nnz):
        return None
    factor = float((matrix * unit).sum()) / _length(unit) ** 2
    return abs(factor) if _length(matrix - factor * unit) <= _ALIKE * _length(matrix) else None


def _length(matrix: Sparse) -> float:
    """The Frobenius norm."""
    return math.sqrt(matrix.data @ matrix.data)
