"""The versions of the result folder's format: which one a result needs, and how each is read.

A summary and a checkpoint each carry a format number. A release refuses a number above those that
it knows, so a result is written in the lowest format that describes it truthfully. To add a format,
append an entry to `FORMATS`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import msgspec

from dphi_mpi.problem.design import Design
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.store_bundle import read_json

T = TypeVar("T")
Record: TypeAlias = dict[str, Any]  # the content of a JSON file, as plain data


@dataclass(frozen=True)
class Format:
    """One version of the format of summaries and checkpoints.

    Attributes:
        number: the value of the `format` key.
        needed_by: whether a reader of the earlier formats would misread the result with this
            problem and this controller (None if there is no controller).
        read: turns a record of this format into the keys of today's `Summary` or `Checkpoint`.
            It may add keys, but never renames or drops one.
    """

    number: int
    needed_by: Callable[[Problem, Design | None], bool]
    read: Callable[[Record], Record] = dict


FORMATS = (
    Format(1, needed_by=lambda problem, design: True),
    # A reader of format 1 refuses a key or a value that it does not know, and counts hops on the
    # graph of A, B and C.
    Format(
        2, lambda problem, design: _has_later_setting(problem.settings) or problem.links is not None
    ),
)


def format_of(problem: Problem, *designs: Design | None) -> int:
    """The number of the lowest format that can hold all of these controllers."""
    return max(
        each.number for each in FORMATS for design in designs if each.needed_by(problem, design)
    )


def read_record(path: Path) -> Record:
    """The keys of a summary or a checkpoint. Raises InputError if its format is unknown."""
    record = read_json(path, dict[str, Any])
    number = record.get("format")
    for each in FORMATS:
        if each.number == number:
            return each.read(record)
    if isinstance(number, int) and number > FORMATS[-1].number:
        raise InputError(f"{path} has format {number}, which needs a later release of dphi-mpi")
    raise InputError(f"{path} was not written by dphi: it names no known format")


def typed(record: Record, kind: type[T], path: Path) -> T:
    """`record` as a `kind`. Raises InputError, which names the file `path`, if it is not one."""
    try:
        return msgspec.convert(record, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{path} is damaged: {error}") from None


# The config keys of the first release, by the section that holds them. Never add to this table.
_FIRST_KEYS = {
    "": "feedback horizon locality performance uncertainty algorithm solver limits",
    "locality": "hops speed delay",
    "performance": "state input disturbance noise norm",
    "uncertainty": "criterion state input disturbance noise blocks channels size",
    "algorithm": "method beta_step beta_max cost_max beta_weight d_step seed max_iterations",
    "solver": "backend tolerance scaling_tolerance max_rounds",
    "limits": "memory_gb patch horizon coupled array_gb",
    "plant.ring": "nodes seed spectral_radius",
    "plant.tiled_ring": "nodes jitter seed",
    "plant.file": "path time_step names",
    "plant.file.names": "A B C D E state_node",
    "plant.matpower": "file time_step damping",
    **{
        f"{section}.{signal}": "file name"
        for section in ("performance", "uncertainty")
        for signal in ("state", "input", "disturbance", "noise")
    },
}
# The values that the first release allowed for each key that is a choice. Never add to this table.
_FIRST_CHOICES = {
    "feedback": "state full-control output",
    "performance.norm": "h2 l1 linf max",
    "uncertainty.criterion": "nu l1 linf",
    "uncertainty.blocks": "node",
    "uncertainty.channels": "states lines",
    "algorithm.method": (
        "nominal fixed-scaling minimize randomize best-margin best-cost robust-performance"
    ),
    "algorithm.d_step": "consensus propagation bisection",
    "solver.backend": "kernel osqp cvxpy",
}


def _has_later_setting(settings: msgspec.Struct, section: str = "") -> bool:
    """Whether the stored settings have a key, or a value of a key, that the first release lacks.

    That release took a word only as one of its choices, or as the name of a file or of a variable.
    """
    known = _FIRST_KEYS.get(section, "").split()
    for key in stored_settings(settings, section):
        value, dotted = getattr(settings, key), f"{section}.{key}".lstrip(".")
        if key not in known:
            return True
        if isinstance(value, msgspec.Struct) and _has_later_setting(value, dotted):
            return True
        is_choice = isinstance(value, str) and key not in ("file", "name")
        if is_choice and value not in _FIRST_CHOICES.get(dotted, "").split():
            return True
    return False


def stored_settings(settings: msgspec.Struct, section: str = "") -> Record:
    """The settings as they are stored: a key added since the first release only if it is set.

    A release refuses stored settings with a key that it does not know, so a later key is left out
    while it has its default, and reading fills the default in again. The default of such a key must
    therefore mean what runs did before the key existed, and must never change.
    """
    always, record = _FIRST_KEYS.get(section, "").split(), {}
    for field in msgspec.structs.fields(settings):
        value, factory = getattr(settings, field.name), field.default_factory
        default = field.default if factory is msgspec.NODEFAULT else factory()
        if field.name not in always and value == default:
            continue
        if isinstance(value, msgspec.Struct):
            record[field.name] = stored_settings(value, f"{section}.{field.name}".lstrip("."))
        else:
            record[field.name] = msgspec.to_builtins(value)
    return record
