"""A matrix from a CSV file, as programs and spreadsheets in any locale write it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Sparse, offsets
from dphi_mpi.problem.status import InputError

Row = tuple[int, list[str]]  # a line's number and its cells

_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_NUMERIC = re.compile(r"[-+]?([.,]?\d[\d.,' ]*([eE][-+]?\d+)?|nan|inf|infinity)", re.I | re.A)
_COMPLEX = re.compile(r"\(?[-+\d.,eE ]*\d[ij]\)?")
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}


def parse_csv(text: str, square: bool = False) -> Sparse:
    """The numbers of a table, without its title, header row or column of names.

    `square` says that the matrix must be square, which settles what `1,5` means.

    >>> parse_csv("x1;x2\\n0,5;0\\n-1;2e3\\n").toarray().tolist()
    [[0.5, 0.0], [-1.0, 2000.0]]
    """
    text = text.translate(_TYPOGRAPHY)
    declared = re.match(r'"?sep=(.)"?$', text, re.M | re.I)
    separator = declared.group(1) if declared else _separator(text)
    if separator == "," and not declared and not square:
        _refuse_commas_in_doubt(text)
    decimal = _decimal_mark(text, separator)
    columns, values, width = [], [], None
    for line, cells in _body(text, separator):
        width = width or len(cells)
        if len(cells) != width:
            raise InputError(
                f"line {line} has {len(cells)} numbers where the first row has {width}"
            )
        row = np.array([0.0 if cell == "0" else _number(cell, decimal, line) for cell in cells])
        columns.append(np.flatnonzero(row))
        values.append(row[columns[-1]])
    if width is None:
        raise InputError("the file holds no numbers")
    starts = offsets(np.array([len(each) for each in columns]))
    entries = np.concatenate(values), np.concatenate(columns), starts
    return sp.csr_array(entries, (len(columns), width))


def _last_line(text: str) -> str:
    """The last line of data, which unlike the first is no title or header."""
    lines = reversed(text.split("\n"))
    return next((line for line in lines if re.search(r"\d", line) and not _is_comment(line)), "")


def _is_comment(line: str) -> bool:
    """A spreadsheet's errors, such as #DIV/0! and #N/A, are not comments."""
    return bool(re.match(r'\s*"?(%|#(?![A-Z/0]+[!?]|N/A))', line))


def _separator(text: str) -> str:
    line = re.sub(r'"[^"]*"', "0", _last_line(text)).strip()
    for mark in "\t;|":
        if mark in line:
            return mark
    if re.search(r"\d +[-+.\d]", line) and not re.search(r", ", line):
        return " "
    return ","


def _refuse_commas_in_doubt(text: str) -> None:
    """One column with decimal commas looks just like two columns of whole numbers."""
    lines = [line.strip() for line in text.split("\n") if re.match(r"\s*[-+.\d]", line)]
    if all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in lines):
        for line in lines:
            if line.partition(",")[2] not in ("", "0", "1"):
                raise InputError(
                    f"{line!r} may be one number or two; add a first line `sep=;` if it is one, "
                    "or `sep=,` if it is two"
                )


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not _is_comment(cells[0]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def _body(text: str, separator: str) -> Iterator[Row]:
    """The rows of numbers. Column names are text, or 0, 1, 2, … after an empty corner."""
    skipped, indexed = None, False
    for line, cells in _rows(text, separator):
        if skipped is None:
            counting = [str(k) for k in range(len(cells))]
            if not any(map(_is_numeric, cells)) or cells == ["", *counting[:-1]]:
                indexed = not cells[0]
                continue
            if len(cells) > 2 and cells == counting and re.search(r"\d\.\d", text):
                raise InputError(
                    f"line {line} may be a row or the columns' numbers; delete it if it is a "
                    "header, or else write its 0 as 0.0"
                )
            margin = next(k for k, cell in enumerate(cells) if cell)
            named = cells[margin][0].isalpha() and not _is_numeric(cells[margin])
            skipped = margin + (named or (indexed and margin == 0))
        if not indexed and any(map(_is_numeric, cells[:skipped])):
            raise InputError(f"line {line} starts with a number, but the first row does not")
        yield line, cells[skipped:]


def _decimal_mark(text: str, separator: str) -> str:
    """The point, unless the file shows that it is the comma."""
    if "," not in text or (separator == "," and '"' not in text):
        return "."
    proof: dict[str, Row] = {}
    doubt = None
    for line, cells in _body(text, separator):
        for cell in cells:
            marks = re.findall(r"[.,]", cell) if _NUMERIC.fullmatch(cell) else []
            if len(marks) == 1 and all(form.fullmatch(cell) for form in _GROUPED.values()):
                doubt = doubt or ((line, cell) if "," in cell else None)
            elif marks:
                repeated = marks.count(marks[-1]) > 1  # then it groups thousands
                mark = {".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]
                proof.setdefault(mark, (line, [cell]))
    if len(proof) == 2:
        (one, [point]), (other, [comma]) = proof["."], proof[","]
        raise InputError(
            f"line {one} has {point} and line {other} has {comma}; use one decimal mark throughout"
        )
    if not proof and doubt and separator != ";":
        raise InputError(
            f"line {doubt[0]}: the comma in {doubt[1]} may mark decimals or thousands; "
            "save the file with decimal points and no grouping"
        )
    return next(iter(proof), "," if doubt else ".")


def _number(cell: str, decimal: str, line: int) -> float:
    plain = cell
    if _GROUPED[decimal].fullmatch(cell):
        if decimal == "," and re.fullmatch(r"[-+]?\d+\.\d+", cell):
            raise InputError(
                f"line {line}: the point in {cell} may mark decimals or thousands, since other "
                "numbers have decimal commas; save the file without grouping"
            )
        plain = re.sub(r"[,' ]" if decimal == "." else r"[.' ]", "", cell)
    try:
        return float(plain.replace(decimal, "."))
    except ValueError:
        if _COMPLEX.fullmatch(cell):
            cause = f"{cell} is complex; only real plants are supported"
        else:
            cause = f"{cell[:40]!r} is not a number" if cell else "a cell is empty; write 0"
        raise InputError(f"line {line}: {cause}") from None
