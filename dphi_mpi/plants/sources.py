"""The `plant` section of a config: the keys of each kind of plant, and how each is read.

A new key of a plant is a field of its class here. A new kind of plant is a subclass of `PlantKind`
and a field of `PlantChoice`. The command and the Python interface both read plants through these.
"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeAlias, get_args

import msgspec
from msgspec import Meta, field

from dphi_mpi.plants.archives import Archive
from dphi_mpi.plants.continuous import Discretisation
from dphi_mpi.plants.files import read_plant
from dphi_mpi.plants.grids import Actuators, Reactance, read_matpower
from dphi_mpi.plants.rings import generated_ring, ring, tiled_ring
from dphi_mpi.problem.limits import check_ring_size
from dphi_mpi.problem.model import Dynamics, GeneratedRing
from dphi_mpi.problem.parsing import located
from dphi_mpi.problem.settings import (
    ARRAY_KEYS,
    Count,
    Limits,
    MatrixFile,
    Section,
    Settings,
    Tracking,
)
from dphi_mpi.problem.status import InputError

Seed: TypeAlias = Annotated[int, Meta(ge=0, lt=2**32)]
Size: TypeAlias = Annotated[float, Meta(gt=0, le=1e12)]


class PlantKind(Section, frozen=True):
    """The keys of one kind of plant, and the code that makes the plant from them."""

    path_key: ClassVar[str | None] = None  # the key that names a file, if there is one

    def read(self, limits: Limits, measured: bool) -> Dynamics:
        """The whole plant. `measured` says that the controller uses y, so D must be zero."""
        raise NotImplementedError

    def refuse_if_too_large(self, settings: Settings) -> None:
        """Raise InputError if the keys alone show that the plant is past a limit."""

    def generated(self, settings: Settings) -> GeneratedRing | None:
        """The problem in a form of which each rank builds its own share, if this kind has one."""
        return None


class _AnyRing(PlantKind, frozen=True):
    """A ring with one state and one input per node, whose size is known before it is built."""

    nodes: Count

    def refuse_if_too_large(self, settings: Settings) -> None:
        check_ring_size(settings, self.nodes)


class Ring(_AnyRing, frozen=True):
    """`plant.ring`: a ring with random couplings. With ten nodes it is the paper's."""

    seed: Seed = 420
    spectral_radius: Size = 3.0

    def read(self, limits: Limits, measured: bool) -> Dynamics:
        return ring(self.nodes, self.seed, self.spectral_radius)


class TiledRing(_AnyRing, frozen=True):
    """`plant.tiled_ring`: the paper's ring repeated, with each coupling times 1 ± jitter."""

    jitter: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    seed: Seed = 0

    def read(self, limits: Limits, measured: bool) -> Dynamics:
        return tiled_ring(self.nodes, self.jitter, self.seed)

    def generated(self, settings: Settings) -> GeneratedRing | None:
        # A generated ring has one state and one channel at each node.
        if settings.uncertainty.kind.factors or settings.tracking != Tracking():
            return None
        return generated_ring(settings, self.nodes, self.jitter, self.seed)


class Names(Section, frozen=True):
    """A file's own names for the plant's variables."""

    A: str | None = None
    B: str | None = None
    C: str | None = None
    D: str | None = None
    E: str | None = None
    state_node: str | None = None
    Ts: str | None = None


class PlantFile(PlantKind, frozen=True):
    """`plant.file`: matrices in a file or a folder. With `time_step` they are continuous-time."""

    path_key: ClassVar[str | None] = "path"

    path: str
    time_step: Size | None = None
    names: Names = field(default_factory=Names)
    discretise: Discretisation = "euler"

    def read(self, limits: Limits, measured: bool) -> Dynamics:
        names = msgspec.structs.asdict(self.names)
        return read_plant(
            Path(self.path),
            self.time_step,
            names,
            discretise=self.discretise,
            measured=measured,
            limits=limits,
        )


class Matpower(PlantKind, frozen=True):
    """`plant.matpower`: the linearised swing equations of a power grid in a MATPOWER case."""

    path_key: ClassVar[str | None] = "file"

    file: str
    time_step: Size = 0.2
    damping: Annotated[float, Meta(ge=0, le=1e12)] = 1.0
    actuators: Actuators = "all"
    reactance: Reactance = "absolute"
    least_reactance: Annotated[float, Meta(ge=0, le=1e12)] | None = None

    def read(self, limits: Limits, measured: bool) -> Dynamics:
        return read_matpower(
            Path(self.file),
            self.time_step,
            self.damping,
            actuators=self.actuators,
            reactance=self.reactance,
            least_reactance=self.least_reactance,
            limits=limits,
        )


class PlantChoice(Section, frozen=True, omit_defaults=True):
    """The `plant` section, which must give exactly one kind of plant."""

    ring: Ring | None = None
    tiled_ring: TiledRing | None = None
    file: PlantFile | None = None
    matpower: Matpower | None = None

    def chosen(self) -> tuple[str, PlantKind]:
        """The name and the keys of the one kind that is given."""
        names = [name for name in self.__struct_fields__ if getattr(self, name) is not None]
        if len(names) != 1:
            raise InputError(
                f"plant: give exactly one of {', '.join(self.__struct_fields__)}"
                + f", not {' and '.join(names)}" * bool(names)
            )
        return names[0], getattr(self, names[0])


def plant_path_keys() -> dict[str, str]:
    """For each kind of plant that is read from a file, the key that names the file."""
    kinds = {each.name: get_args(each.type)[0] for each in msgspec.structs.fields(PlantChoice)}
    return {name: kind.path_key for name, kind in kinds.items() if kind.path_key}


def read_models(kind: PlantKind | None, settings: Settings) -> list[Dynamics]:
    """The files of `uncertainty.models`, each read with the keys of the plant's own file.

    Beside a plant that has no file, such as a ring, they hold discrete-time matrices.
    """
    like = kind if kind is not None and kind.path_key else PlantFile("")
    with located("uncertainty.models"):
        return [
            msgspec.structs.replace(like, **{str(like.path_key): path}).read(
                settings.limits, measured=settings.feedback != "state"
            )
            for path in settings.uncertainty.models or ()
        ]


def read_matrices(settings: Settings) -> dict[str, Any]:
    """The weights, the factors H and E and the graph that the settings give as files, by name."""
    given = {}
    for name, (section, key) in ARRAY_KEYS.items():
        source = getattr(getattr(settings, section), key)
        if isinstance(source, MatrixFile):
            with located(f"{section}.{key}: {source.file}"):
                archive = Archive(Path(source.file), settings.limits)
                given[name] = archive.read(source.name, square=name == "graph")
    return given
