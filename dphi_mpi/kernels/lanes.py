"""A number type that holds one double for each of WIDTH problems, and arrays of such numbers.

Code written with it reads as scalar code and solves WIDTH problems at once. Each operation is one
LLVM vector instruction, so nothing depends on a loop vectoriser, and LLVM splits the vectors on
processors with narrower registers. Lanes have + − · /, `abs` and `math.sqrt`. A comparison by < or
> gives 1 or 0 in each lane, and 0 for NaN.

The functions below work only in compiled code. `toolchain.lane_types` has their instructions.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from dphi_mpi.problem.arrays import Floats

WIDTH = 8

Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any

_COMPILED_ONLY = "lanes exist only in compiled code"


def lanes(number: float) -> Lanes:
    """The same number in every lane."""
    raise TypeError(_COMPILED_ONLY)


def larger(left: Lanes, right: Lanes) -> Lanes:
    """The maximum in each lane."""
    raise TypeError(_COMPILED_ONLY)


def smaller(left: Lanes, right: Lanes) -> Lanes:
    """The minimum in each lane."""
    raise TypeError(_COMPILED_ONLY)


def where(flag: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes whose flag is positive, and `otherwise` in the rest."""
    raise TypeError(_COMPILED_ONLY)


def lane_of(value: Lanes, lane: int) -> float:
    """The double in one lane."""
    raise TypeError(_COMPILED_ONLY)


def allocate(pool: Floats, used: int, shape: tuple[int, ...]) -> tuple[LaneArray, int]:
    """An array of lanes in `pool` from double `used` on, and the offset at which it ends.

    Nothing is checked: the caller compares the last offset with the pool's size before any use.
    """
    raise TypeError(_COMPILED_ONLY)


def prefetch(array: Floats, index: int) -> None:
    """Ask for the memory around this place in a contiguous array. Any index is harmless."""
    raise TypeError(_COMPILED_ONLY)


def doubles(array: LaneArray) -> Any:
    """A contiguous array of lanes as one of doubles, with the lane as its last index."""
    raise TypeError(_COMPILED_ONLY)
