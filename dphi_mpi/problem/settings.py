"""Everything in a config but the plant, under the config's own names."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias

import msgspec
from msgspec import Meta, field

from dphi_mpi.problem.channels import CHANNEL_KINDS, ChannelKind, models
from dphi_mpi.problem.method_table import METHODS, MethodEntry

Positive: TypeAlias = Annotated[float, Meta(gt=0)]
Count: TypeAlias = Annotated[int, Meta(ge=1)]
Feedback: TypeAlias = Literal["state", "full-control", "output"]
Criterion: TypeAlias = Literal["nu", "l1", "linf"]
ContainmentKind: TypeAlias = Literal["exact", "approximate"]
Norm: TypeAlias = Literal["h2", "l1", "linf", "max"]
if TYPE_CHECKING:  # a type checker cannot read the choices from a table
    Method: TypeAlias = str
    Channels: TypeAlias = str
else:
    Method = Literal[*METHODS]
    Channels = Literal[*CHANNEL_KINDS]

# The blocks of Φ under each feedback: "uw" is the response of the input u to the disturbance w.
BLOCKS: dict[str, tuple[str, ...]] = {
    "state": ("xw", "uw"),
    "full-control": ("xw", "xv"),
    "output": ("xw", "uw", "xv", "uv"),
}
OBSERVER = "observer_"  # starts the name of a block of an observer's taps
# The key of each signal in the sections `performance` and `uncertainty`.
SIGNAL_KEYS = {"x": "state", "u": "input", "w": "disturbance", "v": "noise"}
# The section and key of each matrix that a config can give.
MATRIX_KEYS = {
    name: (section, key)
    for section, names in (("performance", "Qx Qu Qw Qv"), ("uncertainty", "Hx Hu Ew Ev"))
    for name, key in zip(names.split(), SIGNAL_KEYS.values(), strict=True)
}
# The same for everything that may be an array in Python, or a file in a config.
ARRAY_KEYS = MATRIX_KEYS | {
    "graph": ("locality", "graph"),
    "tracking": ("tracking", "outputs"),
    "tracking_weight": ("tracking", "weight"),
}
AS_ARRAY = "(given as an array; stored with the plant)"  # in a config, in place of a file's name


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A mapping of the config."""


class MatrixFile(Section, frozen=True):
    """A vector (a diagonal) or a matrix in a file."""

    file: str
    name: str | None = None


class Locality(Section, frozen=True):
    """Which nodes an entry of Φ may join: those at most `hops` links apart."""

    hops: Annotated[int, Meta(ge=0)]
    speed: Positive | None = None
    delay: Annotated[float, Meta(ge=0)] = 0
    containment: ContainmentKind = "exact"
    graph: MatrixFile | None = None
    """A nodes × nodes matrix whose non-zeros are the links. By default they are the plant's."""

    def reach(self, tap: int) -> int:
        """How many hops a tap may span: ⌊speed · max(0, tap − delay)⌋, and at most `hops`."""
        if self.speed is None:
            return self.hops
        return int(min(self.hops, self.speed * max(0, tap - self.delay)))


class Performance(Section, frozen=True):
    """The cost: the penalties on x and u, the variances of w and v, and the norm."""

    state: float | MatrixFile = 1.0
    input: float | MatrixFile = 1.0
    disturbance: float | MatrixFile = 1.0
    noise: float | MatrixFile = 1.0
    norm: Norm = "h2"


class Uncertainty(Section, frozen=True):
    """The model error Δ: what it reads, where it enters, and how its size is measured."""

    criterion: Criterion
    state: float | MatrixFile = 1.0
    input: float | MatrixFile = 0.0
    disturbance: float | MatrixFile = 1.0
    noise: float | MatrixFile = 0.0
    blocks: Literal["node"] | None = None
    channels: Channels = "states"
    size: Positive | None = None
    models: tuple[str, ...] | None = None
    """Files like the plant's, with other models of the same system."""

    @property
    def kind(self) -> ChannelKind:
        """The kind of channel: that of `models` if there are any, and else of `channels`."""
        return models.KIND if self.models else CHANNEL_KINDS[self.channels]


class Tracking(Section, frozen=True):
    """The outputs that follow a reference, and the penalty on the sums of their errors."""

    outputs: Literal["measurements"] | MatrixFile | None = None
    weight: Positive | MatrixFile = 1.0


class Algorithm(Section, frozen=True):
    """The outer loop, its targets and its limit."""

    method: Method = "minimize"
    beta_step: Positive = 0.05
    beta_max: Positive | None = None
    cost_max: Positive | None = None
    beta_weight: Annotated[float, Meta(ge=0)] | None = None
    d_step: Literal["consensus", "propagation", "bisection"] | None = None
    seed: Annotated[int, Meta(ge=0)] = 0
    max_iterations: Count = 10_000
    cost_slack: Positive | None = None
    """s: the cost may be at most (1 + s) times the nominal cost."""
    points: Annotated[int, Meta(ge=2, le=100)] = 8
    """The number of controllers of a frontier."""

    @property
    def entry(self) -> MethodEntry:
        """The entry of `method` in the table of methods."""
        return METHODS[self.method]

    def cost_limit(self, nominal_cost: float) -> float:
        """The highest cost that both `cost_max` and `cost_slack` allow; infinite without them."""
        relative = math.inf if self.cost_slack is None else (1 + self.cost_slack) * nominal_cost
        return min(self.cost_max or math.inf, relative)


class Solver(Section, frozen=True):
    """The solver of a column, and the accuracy of the two steps."""

    backend: Literal["kernel", "osqp", "cvxpy"] = "kernel"
    tolerance: Annotated[float, Meta(gt=0, le=1e-4)] = 1e-6
    """The relative gap in cost at which a Φ step stops."""
    scaling_tolerance: Annotated[float, Meta(gt=0, le=1e-3)] = 1e-4
    """The relative gap in β at which a minimising D step stops."""
    max_rounds: Count = 20_000
    """The most neighbour rounds in one ADMM Φ step or one D step."""
    coupled: Literal["admm", "interior-point"] | None = None
    """The solver that coupled columns try first. By default it is the faster one."""


class Limits(Section, frozen=True):
    """Sizes past which a problem is refused before anything large is allocated."""

    memory_gb: Positive = 256.0
    """The solver's estimated memory, over all ranks."""
    patch: Count = 1_000
    """The states and inputs within `locality.hops` of one node."""
    horizon: Count = 10_000
    coupled: Count = 1_000
    """The signals that a weight's root, or one row or column of H or E, ties together."""
    array_gb: Positive = 4.0
    """One array read from a file, once unpacked."""


class Settings(Section, frozen=True, kw_only=True):
    """A config without its plant. docs/config.md describes every key."""

    feedback: Feedback = "state"
    horizon: Count
    locality: Locality
    performance: Performance = field(default_factory=Performance)
    uncertainty: Uncertainty
    tracking: Tracking = field(default_factory=Tracking)
    algorithm: Algorithm = field(default_factory=Algorithm)
    solver: Solver = field(default_factory=Solver)
    limits: Limits = field(default_factory=Limits)

    @property
    def approximate(self) -> bool:
        """Whether a response may go past the hops and the horizon."""
        return self.locality.containment == "approximate"

    @property
    def blocks(self) -> tuple[str, ...]:
        """The blocks of the closed loop that this kind of feedback has."""
        return BLOCKS[self.feedback]

    @property
    def has_observer(self) -> bool:
        """Whether the controller is state feedback on the estimate of an observer."""
        return self.approximate and self.feedback == "output"

    @property
    def stored_blocks(self) -> tuple[str, ...]:
        """The blocks of taps that define the controller."""
        if self.has_observer:
            return (*BLOCKS["state"], *(OBSERVER + block for block in BLOCKS["full-control"]))
        return self.blocks
