"""Plain data to typed sections, with errors in a user's words.

A value is read as the type that its key has, so `1e-3`, `"30"` and `L1` all mean what they say.
"""

from __future__ import annotations

import difflib
import math
import numbers
import os
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec import inspect as schema

from dphi_mpi.problem.status import InputError

S = TypeVar("S", bound=msgspec.Struct)

LARGEST = 1e100  # products of a few such numbers still fit in a float
_NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_SYMBOLS = str.maketrans({"_": "-", " ": "-", "ν": "nu", "∞": "inf", "ℓ": "l"})
_describe = cache(schema.type_info)


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file or key in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was most likely meant, if any is close."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), lowered, n=1)
    return lowered[close[0]] if close else None


def parse(given: object, section: type[S]) -> S:
    """Check `given` against a section's keys, types and ranges. Null stands for the default."""
    kind = _describe(section)
    return msgspec.convert(_read(given, kind, "", kind), section)


def _read(value: Any, kind: Any, key: str, root: Any) -> Any:
    """Check one value against its type `kind`. `key` is its dotted path, and `root` the whole
    schema.
    """
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.asdict(value)
    match kind:
        case schema.UnionType():
            options = [each for each in kind.types if not isinstance(each, schema.NoneType)]
            nested = isinstance(value, Mapping)
            fitting = [each for each in options if isinstance(each, schema.StructType) == nested]
            return _read(value, (fitting or options)[0], key, root)
        case schema.StructType():
            return _read_section(value, kind, key, root)
        case schema.LiteralType():
            return _read_choice(value, [str(each) for each in kind.values], key)
        case schema.IntType() | schema.FloatType():
            return _read_number(value, kind, key)
        case schema.VarTupleType():
            if not isinstance(value, list | tuple) or not value:
                raise InputError(f"{key}: expected a list such as [a, b], not {_shown(value)}")
            return [_read(item, kind.item_type, key, root) for item in value]
    if not isinstance(value, str | os.PathLike) or value == "":
        raise InputError(f"{key}: expected text, not {_shown(value)}")
    return str(value)


def _read_section(value: Any, kind: Any, key: str, root: Any) -> dict[str, Any]:
    fields = {field.name: field for field in kind.fields}
    prefix = key + "." if key else ""
    if not isinstance(value, Mapping):
        raise InputError(
            f"{key or 'the settings'}: expected a mapping with keys out of "
            f"{', '.join(fields)}, not {_shown(value)}"
        )
    for name in value:
        if name not in fields:
            raise InputError(f"{prefix}{name}: {_unknown(str(name), list(fields), root)}")
    result = {}
    for name, field in fields.items():
        item = value.get(name)
        if item is None and field.required:
            if not isinstance(field.type, schema.StructType):
                raise InputError(f"{prefix}{name}: this key is required")
            item = {}
        if isinstance(item, str) and item.strip().lower() == "none" and field.default is None:
            item = None
        if item is not None:
            result[name] = _read(item, field.type, prefix + name, root)
    return result


def _unknown(name: str, siblings: list[str], root: Any) -> str:
    """The message for an unknown key, with the likeliest reason or the nearest known key."""
    if re.fullmatch(r"\d+([eE][-+]?\d+)?", name):
        return "unknown key; if this is the end of a number, write it with a point, not a comma"
    if ":" in name or "=" in name:
        return "unknown key; write `key: value`, with a space after the colon"
    everywhere = list(_paths(root))
    if name in everywhere and "." in name:
        return "unknown key; write nested keys as `{}: {{{}: ...}}`".format(*name.split(".", 1))
    misplaced = [path for path in everywhere if path.rpartition(".")[2] == name]
    if misplaced:
        return f"unknown key; did you mean {' or '.join(misplaced)}?"
    if meant := nearest(name, siblings) or nearest(name, everywhere):
        return f"unknown key; did you mean {meant}?"
    return f"unknown key; the keys here are {', '.join(siblings)}"


def _paths(kind: Any) -> Iterator[str]:
    for option in getattr(kind, "types", [kind]):
        for field in getattr(option, "fields", ()):
            yield field.name
            yield from (f"{field.name}.{below}" for below in _paths(field.type))


def _read_choice(value: Any, choices: list[str], key: str) -> str:
    word = value.strip().lower().translate(_SYMBOLS) if isinstance(value, str) else ""
    for choice in choices:
        if re.sub("ise$", "ize", word.replace("-", "")) == choice.replace("-", ""):
            return choice
    meant = nearest(word, choices)
    hint = f"; did you mean {meant}?" if meant else ""
    raise InputError(f"{key}: expected one of {', '.join(choices)}, not {_shown(value)}{hint}")


def _read_number(value: Any, kind: Any, key: str) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, str):
        value = value.strip().replace("−", "-")
        if not _NUMBER.fullmatch(value):
            hint = "; write it with a decimal point and no comma" if "," in value else ""
            raise InputError(f"{key}: expected a finite number, not {_shown(value)}{hint}")
    elif isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{key}: expected a number, not {_shown(value)}")
    try:
        number: float = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{key}: expected a finite number, not {number}")
    if abs(number) > LARGEST:
        raise InputError(f"{key}: {number:g} is too large")
    if isinstance(kind, schema.IntType):
        if not number.is_integer():
            raise InputError(f"{key}: expected a whole number, not {number}")
        if abs(number) >= 2**53:
            raise InputError(f"{key}: {number:g} is too large")
        number = int(number)
    for words, bound, holds in (
        ("above", kind.gt, kind.gt is None or number > kind.gt),
        ("at least", kind.ge, kind.ge is None or number >= kind.ge),
        ("below", kind.lt, kind.lt is None or number < kind.lt),
        ("at most", kind.le, kind.le is None or number <= kind.le),
    ):
        if not holds:
            raise InputError(f"{key}: must be {words} {bound:.10g}, not {number:.10g}")
    return number


def _shown(value: object) -> str:
    return "a mapping" if isinstance(value, Mapping) else reprlib.repr(value)
