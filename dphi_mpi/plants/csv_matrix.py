"""A matrix from a CSV file, as programs and spreadsheets in any locale write it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, dropwhile

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Sparse, offsets
from dphi_mpi.problem.status import InputError

Row = tuple[int, list[str]]  # the number of a line of text, and its cells

_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_TYPOGRAPHY |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_NUMERIC = re.compile(r"[-+]?([.,]?\d[\d.,' ]*([eE][-+]?\d+)?|nan|inf|infinity)", re.I | re.A)
_NO_VALUE = re.compile(r"#[A-Z/0]+[!?]|#?N/A|n/a|NA")  # such as #DIV/0!
_COMPLEX = re.compile(r"\(?[-+\d.,eE ]*\d[ij]\)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # its mark may be for decimals or thousands
# For each decimal mark, a number whose thousands are grouped.
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}


def parse_csv(text: str, square: bool = False) -> Sparse:
    """The numbers of a table, without its title, header row or column of names.

    `square` says that the matrix must be square, which settles what `1,5` means, and that its rows
    and columns may be numbered from 1.

    >>> parse_csv("x1;x2\\n0,5;0\\n-1;2e3\\n").toarray().tolist()
    [[0.5, 0.0], [-1.0, 2000.0]]
    """
    text = text.translate(_TYPOGRAPHY)
    declared = re.match(r'"?sep=(.)"?$', text, re.M | re.I)
    separator = declared.group(1) if declared else _separator(text)
    if separator == "," and not declared and not square:
        _refuse_ambiguous_commas(text)
    decimal = _decimal_mark(text, separator, square)
    columns, values, width = [], [], None
    for line, cells in _body(text, separator, square):
        row = np.array([0.0 if cell == "0" else _number(cell, decimal, line) for cell in cells])
        width = len(row) if width is None else width
        if len(row) != width:
            raise InputError(f"line {line} has {len(row)} numbers where the first row has {width}")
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
    start = line.lstrip(' \t"')
    return start.startswith(("#", "%")) and not _NO_VALUE.match(start)


def _is_heading(row: Row) -> bool:
    """Whether a row is a title or a header: no cell is a number or a missing value."""
    return not any(_is_numeric(cell) or _NO_VALUE.fullmatch(cell) for cell in row[1])


def _separator(text: str) -> str:
    """The character between cells, judged from the last line of data."""
    line = re.sub(r'"[^"]*"', "0", _last_line(text)).strip()
    for mark in "\t;|":
        if mark in line:
            return mark
    if re.search(r"\d +[-+.\d]", line) and not re.search(r", ", line):
        return " "
    return ","


def _refuse_ambiguous_commas(text: str) -> None:
    """Raise InputError if the text may be one column with decimal commas, or two of integers."""
    lines = [line.strip() for line in text.split("\n") if re.match(r"\s*[-+.\d]", line)]
    if all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in lines):
        for line in lines:
            if line.partition(",")[2] not in ("", "0", "1"):
                raise InputError(
                    f"{line!r} may be one number or two; add a first line `sep=;` if it is one, "
                    "or `sep=,` if it is two"
                )


def _rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not blank or comments, without their trailing empty cells."""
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


def _body(text: str, separator: str, square: bool) -> Iterator[Row]:
    """The rows of numbers, without the empty columns or the names to their left."""
    rows: Iterator[Row] = dropwhile(_is_heading, _rows(text, separator))
    first = next(rows, None)
    if first is None:
        return
    top, head = first
    counting = [str(k) for k in range(len(head))]
    # Rows and columns numbered from 0, as pandas writes them, or from 1, as in a table of nodes.
    from_one = square and all(map(_is_count, head[1:], range(1, len(head))))
    if head[0] == "" and (from_one or head[1:] == counting[:-1]):
        for count, (line, cells) in enumerate(rows, int(from_one)):
            if _is_numeric(cells[0]) and not _is_count(cells[0], count):
                raise InputError(
                    f"line {top}: a cell is empty; write 0. Or, if that line numbers the columns, "
                    f"line {line} should start with {count}, not {cells[0]}"
                )
            yield line, cells[1:]
        return
    if square and head[0] == "" and all(map(str.isdigit, head[1:])):
        rows = iter(rest := list(rows))
        if [cells[0] for _, cells in rest] == head[1:]:
            raise InputError(
                f"line {top} and the first column seem to hold node numbers, but rows and columns "
                "are taken by position; put them in the nodes' order, and delete the numbers"
            )
    if len(head) > 2 and head == counting and re.search(r"\d\.\d", text):
        raise InputError(
            f"line {top} may be a row or the columns' numbers; delete it if it is a header, "
            "or else write its 0 as 0.0"
        )
    skipped = next(k for k, cell in enumerate(head) if cell)
    skipped += head[skipped][0].isalpha() and _is_heading((top, [head[skipped]]))
    for line, cells in chain([first], rows):
        for above, cell in zip(head[:skipped], cells, strict=False):
            if _is_numeric(cell):
                raise InputError(f"line {top}: {_cell_error(above)}")
        yield line, cells[skipped:]


def _is_count(cell: str, count: int) -> bool:
    """Whether a cell holds this whole number, also if it is written as 3.0 or 3e0."""
    return bool(re.fullmatch(r"\d+\.?\d*([eE][-+]?\d+)?", cell, re.A)) and float(cell) == count


def _decimal_mark(text: str, separator: str, square: bool) -> str:
    """The file's decimal mark: a point, unless its numbers show that it is a comma."""
    if "," not in text or (separator == "," and '"' not in text):
        return "."
    evidence: dict[str, Row] = {}
    ambiguous = None
    for line, cells in _body(text, separator, square):
        for cell in cells:
            marks = re.findall(r"[.,]", cell) if _NUMERIC.fullmatch(cell) else []
            if marks and _AMBIGUOUS.fullmatch(cell):
                ambiguous = ambiguous or ((line, cell) if "," in cell else None)
            elif marks:
                repeated = marks.count(marks[-1]) > 1  # then it groups thousands
                mark = {".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]
                evidence.setdefault(mark, (line, [cell]))
    if len(evidence) == 2:
        (one, [point]), (other, [comma]) = evidence["."], evidence[","]
        raise InputError(
            f"line {one} has {point} and line {other} has {comma}; use one decimal mark throughout"
        )
    if not evidence and ambiguous and separator != ";":
        raise InputError(
            f"line {ambiguous[0]}: the comma in {ambiguous[1]} may mark decimals or thousands; "
            "save the file with decimal points and no grouping"
        )
    return next(iter(evidence), "," if ambiguous else ".")


def _number(cell: str, decimal: str, line: int) -> float:
    """The value of a cell, given the file's decimal mark. `line` is for the error message."""
    plain = cell
    if _GROUPED[decimal].fullmatch(cell):
        if decimal == "," and "." in cell and _AMBIGUOUS.fullmatch(cell):
            raise InputError(
                f"line {line}: the point in {cell} may mark decimals or thousands, since other "
                "numbers have decimal commas; save the file without grouping"
            )
        plain = re.sub(r"[,' ]" if decimal == "." else r"[.' ]", "", cell)
    try:
        return float(plain.replace(decimal, "."))
    except ValueError:
        raise InputError(f"line {line}: {_cell_error(cell)}") from None


def _cell_error(cell: str) -> str:
    """The message for a cell that is not a real number."""
    if _COMPLEX.fullmatch(cell):
        return f"{cell} is complex; only real plants are supported"
    return f"{cell[:40]!r} is not a number" if cell else "a cell is empty; write 0"
