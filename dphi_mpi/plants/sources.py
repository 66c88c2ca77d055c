"""The `plant` section of a config, and the checked source that a whole config stands for."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, TypeAlias

import msgspec
from msgspec import Meta, field

from dphi_mpi.plants.archives import Archive
from dphi_mpi.plants.files import read_plant
from dphi_mpi.plants.grids import read_matpower
from dphi_mpi.plants.rings import generated_ring, ring, tiled_ring
from dphi_mpi.problem.checks import check_settings, checked_problem
from dphi_mpi.problem.limits import check_ring_size
from dphi_mpi.problem.model import Dynamics, Source
from dphi_mpi.problem.parsing import located
from dphi_mpi.problem.settings import MATRIX_KEYS, Count, MatrixFile, Section, Settings
from dphi_mpi.problem.status import InputError

Seed: TypeAlias = Annotated[int, Meta(ge=0, lt=2**32)]
Size: TypeAlias = Annotated[float, Meta(gt=0, le=1e12)]


class Ring(Section, frozen=True):
    nodes: Count
    seed: Seed = 420
    spectral_radius: Size = 3.0


class TiledRing(Section, frozen=True):
    nodes: Count
    jitter: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    seed: Seed = 0


class Names(Section, frozen=True):
    """A file's own names for the plant's variables."""

    A: str | None = None
    B: str | None = None
    C: str | None = None
    D: str | None = None
    E: str | None = None
    state_node: str | None = None


class PlantFile(Section, frozen=True):
    path: str
    time_step: Size | None = None
    names: Names = field(default_factory=Names)


class Matpower(Section, frozen=True):
    file: str
    time_step: Size = 0.2
    damping: Annotated[float, Meta(ge=0, le=1e12)] = 1.0


class PlantChoice(Section, frozen=True, omit_defaults=True):
    """Exactly one kind of plant."""

    ring: Ring | None = None
    tiled_ring: TiledRing | None = None
    file: PlantFile | None = None
    matpower: Matpower | None = None


def build_source(plant: PlantChoice, settings: Settings) -> Source:
    """Read, build and check a problem. Paths are taken as they stand."""
    kinds = [kind for kind in plant.__struct_fields__ if getattr(plant, kind) is not None]
    if len(kinds) != 1:
        raise InputError(
            f"plant: give exactly one of {', '.join(plant.__struct_fields__)}"
            + f", not {' and '.join(kinds)}" * bool(kinds)
        )
    check_settings(settings)
    if any_ring := plant.ring or plant.tiled_ring:
        check_ring_size(settings, any_ring.nodes)
    given = read_matrices(settings)
    with located(f"plant.{kinds[0]}"):
        if (tiled := plant.tiled_ring) and not given and settings.uncertainty.channels != "lines":
            return generated_ring(settings, tiled.nodes, tiled.jitter, tiled.seed)
        dynamics = _dynamics(plant, settings)
    return checked_problem(dynamics, settings, given)


def read_matrices(settings: Settings) -> dict[str, Any]:
    """The weights, H and E that the settings give as files, keyed as SHAPES."""
    given = {}
    for name, (section, key) in MATRIX_KEYS.items():
        source = getattr(getattr(settings, section), key)
        if isinstance(source, MatrixFile):
            with located(f"{section}.{key}: {source.file}"):
                given[name] = Archive(Path(source.file), settings.limits).read(source.name)
    return given


def _dynamics(plant: PlantChoice, settings: Settings) -> Dynamics:
    if plant.ring:
        return ring(plant.ring.nodes, plant.ring.seed, plant.ring.spectral_radius)
    if plant.tiled_ring:
        return tiled_ring(plant.tiled_ring.nodes, plant.tiled_ring.jitter, plant.tiled_ring.seed)
    if grid := plant.matpower:
        return read_matpower(Path(grid.file), grid.time_step, grid.damping, limits=settings.limits)
    assert plant.file is not None
    return read_plant(
        Path(plant.file.path),
        plant.file.time_step,
        msgspec.structs.asdict(plant.file.names),
        measured=settings.feedback != "state",
        limits=settings.limits,
    )
