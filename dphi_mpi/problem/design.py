"""What a method returns: one rank's share of a controller, and the figures of the whole."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from dphi_mpi.problem.arrays import Floats, Ints
from dphi_mpi.problem.diagnosis import Changes, FixedMode, Obstacle
from dphi_mpi.problem.proof import Proof
from dphi_mpi.problem.refusal import Refusal
from dphi_mpi.problem.status import Status


class Piece(NamedTuple):
    """Some whole columns of Φ (whole rows under full control), in global indices.

    Rows count the states and then the inputs; columns the disturbances and then the noises.
    """

    row: Ints
    column: Ints
    taps: Floats  # (entries, T + 1)


@dataclass(frozen=True)
class Certificate:
    """This rank's share of the proof of a lower bound on β; docs/optimum.md derives it.

    Entry k is a multiplier on the taps of G[row[k], column[k]]. Under full control it refers to
    the transposed problem.
    """

    channel: Ints  # the owned channels of the support
    weight: Floats  # the test vector on them, positive
    row: Ints
    column: Ints  # owned
    multiplier: Floats  # (entries, T + 1)


@dataclass(frozen=True)
class Windows:
    """This rank's share of the proof under approximate containment: how far to follow each impulse.

    docs/approximate.md defines the impulses, their numbering and the rule that these figures set.
    Under full control they refer to the transposed problem.
    """

    node: Ints  # the global index of each impulse's node, which this rank owns
    impulse: Ints  # ascending
    weight: Floats  # of an internal signal; 0 for the other impulses
    threshold: Floats
    steps: Ints


@dataclass(frozen=True)
class Design:
    """A controller and its scaling. The figures are global; the arrays are this rank's."""

    pieces: Callable[[], Iterable[Piece]]  # the owned columns, a few megabytes at a time
    scaling: Floats  # D's diagonal on the owned channels, in the order of LocalProblem.owned("z")
    beta: float
    cost: float
    worst_gain: float | None = None
    beta_lower_bound: float | None = None
    certificate: Certificate | None = None
    # The rest is set only under approximate containment.
    windows: Windows | None = None
    beta_range: tuple[float, float] | None = None  # holds the true loop's β at this scaling
    cost_range: tuple[float, float] | None = None  # holds its cost
    observer: Callable[[], Iterable[Piece]] | None = None
    """Under output feedback, the observer's owned rows, laid out as under full control. `pieces`
    is then the state feedback that acts on its estimate."""


class Step(NamedTuple):
    """One row of a run's history: the β and the cost of one iteration's controller."""

    beta: float
    cost: float


class KeyedValues(NamedTuple):
    """Some entries of a vector, by their global indices."""

    keys: Ints  # ascending, once read from a checkpoint
    values: Floats  # a number or a row for each key

    def at(self, keys: Ints) -> Floats:
        """The values of these keys, in one that was read from a checkpoint."""
        return self.values[self.keys.searchsorted(keys)]


@dataclass(frozen=True)
class Bookmark:
    """Where a method with several stages has got to; see `methods/bookmarks.py`."""

    stage: str  # empty if the method goes on from its last iterate, and only needs the notes
    facts: dict[str, Any]  # of this stage
    values: KeyedValues | None = None  # at least this rank's entries
    notes: dict[str, Any] = field(default_factory=dict)  # facts that outlast a stage


@dataclass(frozen=True)
class Progress:
    """A run after an iteration: enough to report it, and to resume it."""

    history: tuple[Step, ...]
    latest: Design  # to resume from: the last iterate, or else the bookmark's taps and scaling
    best: Design  # what the run would return now; most often `latest` itself
    bookmark: Bookmark | None = None
    points: tuple[Design, ...] = ()  # every iterate, if they make a frontier


@dataclass(frozen=True)
class Outcome:
    """How a synthesis ended. All but the design's and the proof's arrays agree on all ranks."""

    status: Status
    message: str  # why the method stopped
    history: tuple[Step, ...] = ()
    design: Design | None = None
    limiting_nodes: list[int] = field(default_factory=list)  # labels, the tightest first
    refusal: Refusal | None = None  # why there is no controller, or none that meets the target
    frontier: tuple[Design, ...] = ()  # the points of a finished frontier, the nominal one first
    mode: FixedMode | None = None  # one that rules out a controller
    cause: Obstacle | None = None  # what makes it infeasible; `driver.advice` finds this
    advice: Changes = field(default_factory=dict)  # and these settings, which give a controller
    proof: Proof | None = None  # of infeasibility, once the verifier has accepted it
    proof_cover: float | None = None  # the size of response up to which it holds
    cost_lower_bound: float | None = None  # proved for every controller that meets the demands


class Observer(Protocol):
    """Is told of a method's progress.

    Every rank makes the same calls, so an observer may reduce, and may raise on all ranks to end
    the run.
    """

    def pulse(self, label: str, done: float, total: float | None) -> None:
        """Called at least about once a second in a long step, with its name and how far it is."""

    def iterated(self, progress: Progress) -> None:
        """Called after each iteration."""
