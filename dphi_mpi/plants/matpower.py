"""The bus, branch and gen tables of a MATPOWER case.

A `.m` file is read as text, never run. A statement that changes a table is applied if it can be
worked out. Otherwise the file is refused, unless the statement changes no column that is read.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dphi_mpi.plants.archives import Archive, read_data_text
from dphi_mpi.plants.matlab.assignments import Library
from dphi_mpi.plants.matlab.script import final_variables
from dphi_mpi.plants.matlab.values import Unknown, Value
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.matrices import real_array
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# MATPOWER's names for the bus types and the columns, in the order that its functions return them.
_CONSTANTS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
# The columns that the model reads, counted from 1.
_COLUMNS = {
    "bus": [_CONSTANTS["idx_bus"][name] for name in ("BUS_I", "BUS_TYPE")],
    "branch": [_CONSTANTS["idx_brch"][name] for name in ("F_BUS", "T_BUS", "BR_X", "BR_STATUS")],
    "gen": [_CONSTANTS["idx_gen"][name] for name in ("GEN_BUS", "GEN_STATUS")],
}
_REACTANCE = ("branch", _CONSTANTS["idx_brch"]["BR_X"])
# These change only loads, or add callbacks for the optimal power flow.
_HARMLESS = (
    *("scale_load", "add_userfcn"),
    *("toggle_dcline", "toggle_iflims", "toggle_reserves", "toggle_softlims"),
)
_LIBRARY = Library(_COLUMNS, _CONSTANTS, "define_constants", _HARMLESS)


@dataclass(frozen=True)
class Table:
    """One table of a case, cut to the columns that the model reads."""

    name: str
    values: Floats  # (rows, the columns of _COLUMNS)
    lines: list[int] | None = None  # each row's line in a text file

    def where(self, row: int | np.integer) -> str:
        """A row's place in the file, in words for an error message."""
        place = f"row {row + 1} of the {self.name} table"
        return place if self.lines is None else f"line {self.lines[row]} ({place})"


def read_case(path: Path, limits: Limits, names: list[str], ratios_only: bool) -> dict[str, Table]:
    """The named tables of a case: any of `bus`, `branch` and `gen`.

    `ratios_only` says that a factor common to all reactances does not matter.
    """
    if path.suffix.lower() == ".mat":
        archive = Archive(path, limits)
        return {name: _stored_table(archive, name) for name in names}
    variables, outputs = final_variables(read_data_text(path, limits), _LIBRARY)
    # Version 2 of the format has `mpc.bus = [...]`, and version 1 has `bus = [...]`.
    struct = outputs[0] if len(outputs) == 1 else "mpc"
    values = {name: variables.get(f"{struct}.{name}", variables.get(name)) for name in names}
    return {name: _script_table(value, name, ratios_only) for name, value in values.items()}


def _stored_table(archive: Archive, name: str) -> Table:
    """A table from a .mat file."""
    array, columns = archive.read(name), _COLUMNS[name]
    if 0 in array.shape:
        return Table(name, np.zeros((0, len(columns))))
    array = real_array(array, name)
    _require_width(name, array.shape[1])
    values = sp.csr_array(array, dtype=np.float64)[:, np.array(columns) - 1].toarray()
    return Table(name, values)


def _script_table(value: Value | None, name: str, ratios_only: bool) -> Table:
    """A table from the value that a .m file leaves in its variable."""
    columns = _COLUMNS[name]
    if value is None:
        raise InputError(f"there is no table `mpc.{name} = [...]`; is this a MATPOWER case?")
    if isinstance(value, Unknown):
        raise _refusal(value, name)
    if value.entries.size == 0:
        return Table(name, np.zeros((0, len(columns))))
    _require_width(name, value.entries.shape[1])
    for column in columns:
        cause = value.unknown.get(column - 1)
        if cause and not (cause.rescaled and ratios_only and (name, column) == _REACTANCE):
            raise _refusal(cause, name)
    return Table(name, value.entries[:, np.array(columns) - 1].astype(np.float64), value.lines)


def _refusal(cause: Unknown, name: str) -> InputError:
    return InputError(
        cause.fault
        or f"line {cause.line} may change the {name} table, with code that cannot be worked out "
        "without running it; in MATLAB or Octave, write the case out with savecase"
    )


def _require_width(name: str, width: int) -> None:
    if width < (needed := max(_COLUMNS[name])):
        raise InputError(f"the {name} table has {width} columns, and needs at least {needed}")
