"""The effect of one MATLAB statement on the variables."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dphi_mpi.plants.matlab.expressions import NAME, evaluate, positions
from dphi_mpi.plants.matlab.statements import ASSIGNS, CONTINUED, Statement, outline
from dphi_mpi.plants.matlab.tables import written_table
from dphi_mpi.plants.matlab.values import Matrix, NotFollowedError, Unknown, Value, Variables
from dphi_mpi.problem.arrays import Ints

# Functions that can change their caller's variables. Any other gets copies of its arguments.
_CHANGES_VARIABLES = re.compile(r"(?<![\w.])(eval|evalc|evalin|assignin|run|source)\s*\(")
_COMMANDS_THAT_CHANGE = {"load", "run", "source", "eval", "feval"}
_HARMLESS_COMMANDS = {"clc", "close", "format", "tic", "toc", "warning", "more"}
# What may follow a column to multiply all its entries alike: `* a`, `/ (b + c)^2` and so on.
_FACTORS = re.compile(r"[*/](?:[*/^]|\w|\.(?![*/^\\'])|\(·*\))+")


@dataclass(frozen=True)
class Library:
    """What is known of the toolbox that a script is written for.

    Attributes:
        tables: the names of the variables, or fields, that are written out as tables.
        constants: for each function that returns named constants, those in the order returned.
        define_all: the script that defines all of these.
        harmless: the functions f for which `x = f(…, x, …)` changes nothing that matters.
    """

    tables: Collection[str]
    constants: Mapping[str, Mapping[str, int]]
    define_all: str
    harmless: Collection[str]


class Assigner:
    """Applies statements to variables. It never changes a mapping that it is given."""

    def __init__(self, library: Library) -> None:
        self._library = library
        self._constants: dict[str, Value] = {
            name: Matrix.of(float(number))
            for group in library.constants.values()
            for name, number in group.items()
        }

    def after(self, statement: Statement, variables: Variables) -> Variables:
        """The variables after a statement that is not part of a block's syntax."""
        text, unknown = statement.text, Unknown(statement.line)
        equals = ASSIGNS.search(outline(text))
        nested = len(ASSIGNS.findall(text)) > bool(equals)  # Octave's a = b = c
        if nested or _CHANGES_VARIABLES.search(text):
            return dict.fromkeys(variables, unknown)
        if equals is None:
            return self._after_command(text, unknown, variables)
        target, source = text[: equals.start()].strip(), text[equals.end() :].strip()
        if operator := re.search(r"\.?[-+*/\\^|&]$", target):  # Octave's a *= b
            target = target[: operator.start()].strip()
            source = f"{target} {operator[0]} ({source})"
        if target.startswith("["):
            return self._after_several(target[1:-1], source, unknown, variables)
        if not re.fullmatch(NAME, target):
            return self._after_part(target, source, unknown, variables)
        if self._is_harmless_call(target, source):
            return variables
        fields = {
            target + name.removeprefix(source): value
            for name, value in variables.items()
            if name.startswith(source + ".")
        }
        value = self._value(target, source, statement, variables)
        return {**_without(variables, target, unknown), target: value, **fields}

    def _after_command(self, text: str, unknown: Unknown, variables: Variables) -> Variables:
        """After a statement with no `=`. A name alone may be a script, which can do anything."""
        if text.startswith(("++", "--")) or text.endswith(("++", "--")):
            return self._after_part(text.strip("+- "), "", unknown, variables)
        if text == self._library.define_all:
            return {**variables, **self._constants}
        word = re.split(r"\W", text, maxsplit=1)[0]
        is_variable = any(name.partition(".")[0] == word for name in variables)
        may_be_script = re.fullmatch(r"[A-Za-z]\w*\s*(\(\s*\))?", text) and not is_variable
        if word in _COMMANDS_THAT_CHANGE or (may_be_script and word not in _HARMLESS_COMMANDS):
            return dict.fromkeys(variables, unknown)
        return variables

    def _after_several(
        self, targets: str, source: str, unknown: Unknown, variables: Variables
    ) -> Variables:
        """After `[a, b] = source`."""
        returned = list(self._library.constants.get(source.removesuffix("()"), {}).values())
        for place, found in enumerate(re.finditer(r"[^\s,]+", outline(targets))):
            target = targets[found.start() : found.end()]
            if place < len(returned) and re.fullmatch(NAME, target):
                variables = {**variables, target: Matrix.of(float(returned[place]))}
            else:
                variables = self._after_part(target, "", unknown, variables)
        return variables

    def _after_part(
        self, target: str, source: str, unknown: Unknown, variables: Variables
    ) -> Variables:
        """After `name(rows, columns) = source`. Any other form of target makes `name` unknown."""
        if not (found := re.search(NAME, target)):
            return variables
        name, index = found[0], target[found.end() :].strip()
        matrix, inner = variables.get(name), index[1:-1]
        if isinstance(matrix, Unknown) and not any(key.startswith(name + ".") for key in variables):
            return variables
        commas = [comma.start() for comma in re.finditer(",", outline(inner))]
        if isinstance(matrix, Matrix) and re.fullmatch(r"\(·*\)", outline(index)):
            with suppress(NotFollowedError):
                rows, columns = _subscripts(inner, commas, matrix)
                alike = rows == ":" and _is_rescaling(target, source, variables)
                fault = self._undefined(f"{index} {source}", unknown.line, variables)
                cause = Unknown(unknown.line, fault, rescaled=alike)
                if fault and not _is_empty(source):
                    # MATLAB would stop here. The usual meaning of the names tells what is at stake.
                    meant = positions(
                        columns, matrix.entries.shape[1], {**self._constants, **variables}
                    )
                    return {**variables, name: matrix.with_unknown(meant, cause)}
                changed = _changed(matrix, rows, columns, source, cause, variables)
                return {**variables, name: changed}
        return {**_without(variables, name, unknown), name: unknown}

    def _undefined(self, code: str, line: int, variables: Variables) -> str | None:
        """A message if the code uses one of the library's constants before it is defined."""
        for name in re.findall(NAME, code):
            if name in self._constants and name not in variables:
                return (
                    f"line {line} changes a table by means of {name}, which the file has not "
                    f"defined; put `{self._library.define_all};` before it"
                )
        return None

    def _is_harmless_call(self, target: str, source: str) -> bool:
        call = re.fullmatch(rf"(\w+)\s*\((?:[^,]*,)?\s*{re.escape(target)}\s*(,.*)?\)", source)
        whole = re.fullmatch(r"\w+\s*\(·*\)", outline(source))
        return bool(call and whole and call[1] in self._library.harmless)

    def _value(self, target: str, source: str, statement: Statement, variables: Variables) -> Value:
        """The value that `target = source` assigns."""
        name, line = target.rpartition(".")[2], statement.line
        if name in self._library.tables and source.startswith("["):
            line += statement.text.partition("[")[0].count(CONTINUED)
            if "]" not in source:
                fault = (
                    f"the {name} table from line {line} has no closing ]; is the file cut short?"
                )
                return Unknown(line, fault)
            if re.fullmatch(r"\[(?!\s*[A-Za-z])[^\[\]]*\]", source) and target not in source:
                return written_table(source[1:-1], name, line)
        try:
            return evaluate(source, variables)
        except NotFollowedError:
            return Unknown(line)


def _without(variables: Variables, struct: str, unknown: Unknown) -> Variables:
    """The variables with every field of `struct` unknown."""
    return {
        name: unknown if name.startswith(struct + ".") else value
        for name, value in variables.items()
    }


def _subscripts(index: str, commas: list[int], matrix: Matrix) -> tuple[str, str]:
    """The row and the column subscript. A single one is followed only along a vector."""
    if len(commas) == 1:
        return index[: commas[0]].strip(), index[commas[0] + 1 :].strip()
    height, width = matrix.entries.shape
    if commas or (height == 1) == (width == 1):
        raise NotFollowedError
    return ("1", index) if height == 1 else (index, "1")


def _is_empty(source: str) -> bool:
    """Whether the source is [], which deletes the target."""
    return bool(re.fullmatch(r"\[\s*\]", source))


def _is_rescaling(target: str, source: str, variables: Variables) -> bool:
    """Whether `target = source` multiplies all of the target by one number."""
    target, source = ("".join(text.split()) for text in (target, source))
    factors = source.removeprefix(target)
    if not (source.startswith(target) and _FACTORS.fullmatch(outline(factors))):
        return False
    try:
        return evaluate("1" + factors, variables).entries.size == 1
    except NotFollowedError:  # only a number, or a square matrix, would keep the target's shape
        return True


def _changed(
    matrix: Matrix, rows: str, columns: str, source: str, cause: Unknown, variables: Variables
) -> Matrix:
    """The matrix after `matrix(rows, columns) = source`.

    If only the columns can be worked out, those become unknown, for this `cause`.
    """
    height, width = matrix.entries.shape
    chosen: Ints = positions(columns, width, variables)
    if _is_empty(source):
        if columns != ":":
            raise NotFollowedError
        return matrix.part(
            np.setdiff1d(np.arange(height), positions(rows, height, variables)), chosen
        )
    if width == 0:  # a colon then takes its length from the source
        raise NotFollowedError
    try:
        new = evaluate(source, variables).known
        return matrix.with_part(positions(rows, height, variables), chosen, new, cause.line)
    except NotFollowedError:
        return matrix.with_unknown(chosen, cause)
