"""A table of numbers that is written out between brackets, with the line of each row."""

from __future__ import annotations

import re

import numpy as np

from dphi_mpi.plants.matlab.statements import CONTINUED
from dphi_mpi.plants.matlab.values import Matrix, Unknown, Value

_TIGHT_COMMA = re.compile(r"\d+,\d+")
_BLANK_BETWEEN = re.compile(r"\d[ \t]+[-+.\d]")


def written_table(body: str, name: str, line: int) -> Value:
    """The table in the text between its brackets, which starts at line number `line`.

    A column that holds anything but plain numbers is unknown.
    """
    rows: list[list[str]] = []
    lines = []
    for text in body.split("\n"):
        for row in text.split(";"):
            if "," in row and (comma := _TIGHT_COMMA.search(row)) and _BLANK_BETWEEN.search(row):
                return Unknown(
                    line,
                    f"line {line}: {comma[0]} seems to have a decimal comma, which MATLAB reads "
                    "as two numbers; write a point, or put a space after the comma",
                )
            if cells := row.replace(",", " ").split():
                if rows and len(cells) != len(rows[0]):
                    return Unknown(
                        line,
                        f"line {line} has {len(cells)} columns where the first row of the {name} "
                        f"table has {len(rows[0])}",
                    )
                rows.append(cells)
                lines.append(line)
            line += row.count(CONTINUED)
        line += 1
    entries, unknown = np.zeros((len(rows), len(rows[0]) if rows else 0)), {}
    for column, column_cells in enumerate(zip(*rows, strict=True)):
        numbers: list[float] = []
        for cell, line in zip(column_cells, lines, strict=True):
            try:
                numbers.append(float(cell.lower().replace("d", "e")))
            except ValueError:
                fault = f"{cell[:40]!r} is not a number, and a table's cells are not evaluated"
                unknown[column] = Unknown(line, f"line {line}: {fault}")
                break
        else:
            entries[:, column] = numbers
    return Matrix(entries, unknown, lines)
