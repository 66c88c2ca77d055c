"""From what a user asks for, a plant and settings, to a problem that is checked and sized."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from dphi_mpi.driver.first_run import FirstRun
from dphi_mpi.plants.sources import PlantChoice, read_matrices, read_models
from dphi_mpi.problem.channels.models import with_models
from dphi_mpi.problem.checks import check_settings, checked_problem, parse_settings
from dphi_mpi.problem.limits import Estimate, check_size
from dphi_mpi.problem.model import Dynamics, Source
from dphi_mpi.problem.parsing import located
from dphi_mpi.problem.settings import ARRAY_KEYS, AS_ARRAY, Settings
from dphi_mpi.problem.status import InputError


@dataclass(frozen=True)
class Specification:
    """What to synthesise. A config file and the keywords of `synthesize` both become one.

    Attributes:
        settings: everything but the plant.
        plant: the config's `plant` section, or None if the plant was given as arrays.
        dynamics: the plant, if it is in memory already. Otherwise `plant` says how to read it.
        arrays: the weights, factors and graph that were given as arrays, keyed as ARRAY_KEYS.
        state_feedback_only: why the other kinds of feedback cannot use `dynamics`, if they cannot.
        config_file: the file that this came from, which error messages name.
        models: those of `uncertainty.models`, if they are in memory already.
        auto: the dotted keys that a run is to choose. Until then `settings` has their least values.
        first_run: what was chosen for a user who gave only a plant.
    """

    settings: Settings
    plant: PlantChoice | None
    dynamics: Dynamics | None = None
    arrays: Mapping[str, Any] = field(default_factory=dict)
    state_feedback_only: str | None = None
    config_file: Path | None = None
    models: tuple[Dynamics, ...] = ()
    auto: tuple[str, ...] = ()
    first_run: FirstRun | None = None

    @property
    def measured(self) -> bool:
        """Whether the measurement y is used: by the controller, or as the tracked outputs."""
        return self.settings.feedback != "state" or self.settings.tracking.outputs == "measurements"

    def config(self) -> dict[str, Any]:
        """The whole config as plain data, with every default. A summary records it."""
        plant = {"file": AS_ARRAY} if self.plant is None else msgspec.to_builtins(self.plant)
        return {"plant": plant, **self._settings_tree()}

    def recorded_settings(self) -> Settings:
        """The settings with each array marked as one, so that no default is taken for its value."""
        return msgspec.convert(self._settings_tree(), Settings)

    def _settings_tree(self) -> dict[str, Any]:
        tree: dict[str, Any] = msgspec.to_builtins(self.settings)
        for section, key in (ARRAY_KEYS[name] for name in self.arrays):
            tree[section][key] = {"file": AS_ARRAY}
        return tree


@dataclass(frozen=True)
class BuiltProblem:
    """A problem that has passed every check on its input, and is ready to be distributed.

    Attributes:
        specification: what it was built from.
        source: the whole problem, or a ring of which each rank generates its own share.
        dynamics: the plant as it was read, or None for a generated ring.
        size: the solver's estimated memory.
    """

    specification: Specification
    source: Source
    dynamics: Dynamics | None
    size: Estimate

    @property
    def generated(self) -> bool:
        """Whether each rank generates its own share, so that the plant is never held whole."""
        return self.dynamics is None

    def with_settings(self, changes: Mapping[str, Any]) -> BuiltProblem:
        """The same plant with some config keys changed, as in `{"locality.hops": 3}`.

        The new settings are checked as a user's would be. The plant is not read again, unless the
        change is to or from state feedback, which decides what its file must hold.
        """
        before = self.specification
        tree = changed_tree(before.settings, changes)
        arrays = {n: a for n, a in before.arrays.items() if ".".join(ARRAY_KEYS[n]) not in changes}
        after = replace(before, settings=parse_settings(tree), arrays=arrays)
        return build_problem(after, self.dynamics if after.measured == before.measured else None)


def changed_tree(settings: Settings, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as plain data, with new values for some dotted keys. It is not yet checked."""
    tree: dict[str, Any] = msgspec.to_builtins(settings)
    for dotted, value in changes.items():
        *sections, key = dotted.split(".")
        holder = tree
        for section in sections:
            if not isinstance(holder.get(section), dict):
                holder[section] = {}
            holder = holder[section]
        holder[key] = value
    return tree


def build_problem(specification: Specification, read: Dynamics | None = None) -> BuiltProblem:
    """Read the plant and the weights, check them, and estimate the problem's size.

    It does not communicate. `read` is the plant, if an earlier call has read it. Raises InputError.
    """
    file = specification.config_file
    with located(file) if file else nullcontext():
        source, dynamics = _read_and_check(specification, read or specification.dynamics)
        return BuiltProblem(specification, source, dynamics, check_size(source))


def _read_and_check(
    specification: Specification, dynamics: Dynamics | None
) -> tuple[Source, Dynamics | None]:
    """The checked problem, and its plant unless that is generated. Cheap checks come first."""
    settings = specification.settings
    name, kind = specification.plant.chosen() if specification.plant else ("", None)
    check_settings(settings)
    if kind is not None:
        kind.refuse_if_too_large(settings)
    matrices = {**specification.arrays, **read_matrices(settings)}
    if specification.state_feedback_only and specification.measured:
        raise InputError(specification.state_feedback_only)
    if kind is not None:
        with located(f"plant.{name}"):
            if not matrices and (generated := kind.generated(settings)):
                return generated, None
            dynamics = dynamics or kind.read(settings.limits, specification.measured)
    assert dynamics is not None
    plant = dynamics
    if settings.uncertainty.models:
        plant = with_models(plant, specification.models or read_models(kind, settings), settings)
    recorded = specification.recorded_settings()  # in which an array counts as given
    marked = {"tracking": recorded.tracking, "locality": recorded.locality}
    problem = checked_problem(plant, msgspec.structs.replace(settings, **marked), matrices)
    if specification.arrays:
        problem = replace(problem, settings=recorded)
    return problem, dynamics
