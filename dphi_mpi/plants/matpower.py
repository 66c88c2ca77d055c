"""The bus, branch and gen tables of a MATPOWER case. A `.m` file is read as text, never run."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dphi_mpi.plants.archives import Archive, read_data_text
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.matrices import real_array
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

# The columns that the model reads, under MATPOWER's names and counted from 1.
_COLUMNS = {
    "bus": {"BUS_I": 1, "BUS_TYPE": 2},
    "branch": {"F_BUS": 1, "T_BUS": 2, "BR_X": 4, "BR_STATUS": 11},
    "gen": {"GEN_BUS": 1, "GEN_STATUS": 8},
}
_CONTINUED = "\v"  # stands for a line end after `...`, so that lines can still be counted
_TYPOGRAPHY = str.maketrans({"−": "-", "\xa0": " ", _CONTINUED: " "})
_BLOCK_MARK = re.compile(r"\s*[%#]([{}])\s*")
_NOT_CODE = re.compile(r"""(?<![\w)\]}.'])'[^'\n]*'|"[^"\n]*"|[%#].*|\.\.\..*\n?""")
_TIGHT_COMMA = re.compile(r"\d+,\d+")
_BLANK_BETWEEN = re.compile(r"\d[ \t]+[-+.\d]")
_RESCALING = re.compile(r"[*/]\s*(\([\w\s^*/.]*\)|[\w.]+)")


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


def read_case(path: Path, limits: Limits, names: list[str]) -> dict[str, Table]:
    """The named tables of a case: any of `bus`, `branch` and `gen`."""
    if path.suffix.lower() == ".mat":
        archive = Archive(path, limits)
        return {name: _stored_table(archive, name) for name in names}
    code = _code(read_data_text(path, limits))
    return {name: _written_table(code, name) for name in names}


def _stored_table(archive: Archive, name: str) -> Table:
    """A table from a .mat file."""
    array, columns = archive.read(name), list(_COLUMNS[name].values())
    if 0 in array.shape:
        return Table(name, np.zeros((0, len(columns))))
    array = real_array(array, name)
    _require_width(name, array.shape[1])
    values = sp.csr_array(array, dtype=np.float64)[:, np.array(columns) - 1].toarray()
    return Table(name, values)


def _require_width(name: str, width: int) -> None:
    if width < (needed := max(_COLUMNS[name].values())):
        raise InputError(f"the {name} table has {width} columns, and needs at least {needed}")


def _code(text: str) -> str:
    """The text without comments and strings. Every statement keeps its line number."""
    lines, depth = text.translate(_TYPOGRAPHY).split("\n"), 0
    for number, line in enumerate(lines):
        if mark := _BLOCK_MARK.fullmatch(line):
            depth = depth + 1 if mark.group(1) == "{" else max(0, depth - 1)
        if depth:
            lines[number] = ""
    return _NOT_CODE.sub(lambda found: _CONTINUED * found[0].startswith("..."), "\n".join(lines))


def _line_at(code: str, place: int) -> int:
    """The line number, from 1, of a character of the code."""
    return 1 + code.count("\n", 0, place) + code.count(_CONTINUED, 0, place)


def _written_table(code: str, name: str) -> Table:
    """A table from the code of a .m file. It is refused if later code would change the model.

    Version 2 of the format has `mpc.bus = [...]`, and version 1 has `bus = [...]`.
    """
    struct = re.search(r"^\s*function\s+\[?\s*(\w+)\s*\]?\s*=", code, re.M)
    variable = f"{struct.group(1) if struct else 'mpc'}.{name}"
    if variable not in code:
        variable = name
    uses = [
        use
        for use in re.finditer(rf"{re.escape(variable)}\s*(\([^=;\n]*\))?\s*=(?!=)\s*", code)
        if not re.match(r"[\w.]", code[max(use.start() - 1, 0) : use.start()])
    ]
    if not uses or uses[0].group(1) or not code.startswith("[", uses[0].end()):
        raise InputError(f"there is no table `mpc.{name} = [...]`; is this a MATPOWER case?")
    start = uses[0].end() + 1
    body = re.compile(r"[^\[\]=]*").match(code, start)
    assert body is not None
    if not code.startswith("]", body.end()):
        raise InputError(
            f"the {name} table from line {_line_at(code, start)} has no closing ]; "
            "is the file cut short?"
        )
    changes = [use.start() for use in uses[1:] if not _is_harmless(use, variable, name)]
    if not re.match(r"[ \t\v]*([;,\n]|$)", code[body.end() + 1 :]):
        changes.insert(0, body.end())
    if changes:
        raise InputError(
            f"line {_line_at(code, changes[0])} changes the {name} table with code, which is "
            "never run; in MATLAB or Octave, write the case out with savecase"
        )
    return _parse_rows(body[0], name, _line_at(code, start))


def _is_harmless(use: re.Match[str], variable: str, name: str) -> bool:
    """Whether an assignment leaves the model as it is.

    Many distribution cases convert their loads and impedances to per unit after the tables.
    The model reads no load, and only ratios of reactances.
    """
    index = re.fullmatch(r"\(([^,]*),([\w\s,\[\]]*)\)", use.group(1) or "")
    value = re.split(r"[;\n]", use.string[use.end() :], maxsplit=1)[0].strip()
    if index is None or re.fullmatch(r"\[\s*\]", value):
        return False
    columns = re.findall(r"\w+", index.group(2))
    if not all(column.isupper() or column.isdigit() for column in columns):
        return False
    read = [key for key, at in _COLUMNS[name].items() if key in columns or str(at) in columns]
    if not read:
        return True
    itself, value = ("".join(text.split()) for text in (variable + use.group(1), value))
    whole = read == ["BR_X"] and index.group(1).strip() == ":" and value.startswith(itself)
    return whole and bool(_RESCALING.fullmatch(value.removeprefix(itself)))


def _parse_rows(body: str, name: str, line: int) -> Table:
    """The table in the text between its brackets, which starts at line number `line`."""
    rows, lines, width = [], [], 0
    for text in body.split("\n"):
        for row in text.split(";"):
            if (comma := _TIGHT_COMMA.search(row)) and _BLANK_BETWEEN.search(row):
                raise InputError(
                    f"line {line}: {comma[0]} seems to have a decimal comma, which MATLAB reads "
                    "as two numbers; write a point, or put a space after the comma"
                )
            if cells := row.replace(",", " ").split():
                width = width or len(cells)
                _require_width(name, width)
                if len(cells) != width:
                    raise InputError(
                        f"line {line} has {len(cells)} columns where the first row of the {name} "
                        f"table has {width}"
                    )
                rows.append([_number(cells[at - 1], line) for at in _COLUMNS[name].values()])
                lines.append(line)
            line += row.count(_CONTINUED)
        line += 1
    return Table(name, np.array(rows, np.float64).reshape(-1, len(_COLUMNS[name])), lines)


def _number(cell: str, line: int) -> float:
    try:
        return float(cell.lower().replace("d", "e"))
    except ValueError:
        raise InputError(
            f"line {line}: {cell[:40]!r} is not a number, and expressions are not evaluated"
        ) from None
