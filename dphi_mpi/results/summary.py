"""The typed content of summary.json: how a run ended, its figures, and what it used."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, TypedDict, cast

import msgspec

from dphi_mpi.problem.design import Step
from dphi_mpi.problem.diagnosis import FixedMode
from dphi_mpi.problem.settings import Settings
from dphi_mpi.problem.status import Status
from dphi_mpi.results.formats import Record, read_record, stored_settings, typed
from dphi_mpi.results.store_bundle import Name, encode

PointFolder = Annotated[str, msgspec.Meta(pattern=r"^frontier-[0-9a-f]{12}/[0-9]+$")]


class HistoryRow(msgspec.Struct, frozen=True):
    """β and the cost after one iteration. None stands for a figure that is not finite."""

    beta: float | None
    cost: float | None


class StoredMode(msgspec.Struct, frozen=True):
    """A `FixedMode`, with each complex number as its real and imaginary parts."""

    eigenvalue: tuple[float, float]
    unseen: bool  # by the sensors; otherwise it is the inputs that cannot move it
    states: list[int]
    vector: list[tuple[float, float]]  # the eigenvector on those states

    @classmethod
    def of(cls, mode: FixedMode) -> StoredMode:
        """The record of a mode."""
        value, *vector = ((each.real, each.imag) for each in (mode.eigenvalue, *mode.vector))
        return cls(value, mode.unseen, list(mode.states), vector)


class FrontierPoint(msgspec.Struct, frozen=True):
    """One controller of a frontier."""

    beta: float
    cost: float
    folder: PointFolder | None  # a result folder inside the frontier's; None while only in memory


class RankUsage(TypedDict):
    """What one rank owned, sent and spent during a run."""

    rank: int
    nodes: int  # that it owned
    messages: int  # sent to neighbouring ranks
    bytes: int
    peers: int  # the number of ranks that it sent to
    rounds: int  # exchanges with its neighbours
    reductions: int
    seconds: dict[str, float]  # in each phase
    peak_memory: int | None  # in bytes


class Summary(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The record of a run. The fields are the keys of summary.json, in the order of that file.

    The figures are None where there is no controller. A field without a default is in every
    summary. To add an optional key, add a field with a default: it is written only when it is set,
    and a summary without it still reads.
    """

    format: int  # see `formats.FORMATS`
    status: Status
    message: str  # why the run stopped
    cause: str | None  # what makes the problem infeasible: a value of `Obstacle`
    advice: dict[str, Any]  # where there is no controller, settings that give one, by dotted key
    mode: StoredMode | None = None  # the one that the cause refers to
    beta: float | None
    margin: float | None  # 1 / beta; None also if beta is 0
    cost: float | None
    # Under approximate containment, the proved ranges of the true loop's β and cost.
    beta_range: tuple[float, float] | None = None
    cost_range: tuple[float, float] | None = None
    central_cost: float | None  # the H2 cost with no locality and no horizon, for a small plant
    cost_note: str | None = None  # why the cost is far above that, if it is
    frontier: list[FrontierPoint] | None = None  # of that method, the nominal controller first
    hops: int
    horizon: int
    iterations: int
    beta_lower_bound: float | None  # proved for every controller of this horizon and locality
    worst_gain: float | None  # under any Δ within `uncertainty.size`
    limiting_nodes: list[int]  # their labels, the most limiting first
    ranks: int
    seconds: float
    plant_folder: Name | None  # None while the result is only in memory
    design_folder: Name | None
    proof_folder: Name | None = None  # the certificate of infeasibility
    proof_cover: float | None = None  # the size of response up to which that holds
    cost_lower_bound: float | None = None  # a dual bound, where a single Φ step gave one
    config: dict[str, Any]  # with its defaults and absolute paths
    phases: dict[str, float]  # the seconds of the slowest rank in each phase
    sizes: dict[str, int]  # the numbers of nodes, and of the signals x, u, v and z
    notes: list[str]
    versions: dict[str, str | None]
    settings: Settings
    history: list[HistoryRow]
    traffic: list[RankUsage]
    unknown_keys: dict[str, Any] = {}  # those of a stored summary that are none of the above

    def steps(self) -> tuple[Step, ...]:
        """The history, in the form that an `Outcome` and a `Result` have it."""
        return tuple(Step(cast(float, row.beta), cast(float, row.cost)) for row in self.history)

    def to_record(self) -> Record:
        """A copy as plain data: exactly what summary.json holds."""
        record: Record = msgspec.json.decode(encode(self))
        record["settings"] = stored_settings(self.settings)
        unknown = record.pop("unknown_keys", {})
        return record | unknown


def read_summary(path: Path) -> Summary:
    """The summary in a file of any known format. Raises InputError if it cannot be used."""
    undiagnosed: Record = {"cause": None, "advice": {}}  # the first release wrote neither key
    record = undiagnosed | read_record(path)
    record = {"central_cost": None, **_sizes(record, path)} | record  # nor any of these
    unknown = {key: record[key] for key in record if key not in Summary.__struct_fields__}
    return typed(record | {"unknown_keys": unknown}, Summary, path)


class _WithSettings(msgspec.Struct):
    """The part of a summary from which its hops and horizon can be read."""

    settings: Settings


def _sizes(record: Record, path: Path) -> Record:
    settings = typed(record, _WithSettings, path).settings
    return {"hops": settings.locality.hops, "horizon": settings.horizon}
