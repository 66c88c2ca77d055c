"""YAML as mappings, lists, text and None.

Scalars stay text, for the key's own type to interpret. YAML 1.1 would take `1e-3` as text, `030`
as 24 and `no` as false.
"""

from __future__ import annotations

import re
from typing import Any

import yaml

from dphi_mpi.problem.status import InputError

MOST_VALUES = 100_000  # with aliases expanded
MOST_DEPTH = 20

_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {"map", "seq", "str", "int", "float", "bool", "null", "timestamp", "value"}
# What word processors and web pages put in place of spaces and quotes.
_TYPOGRAPHY = str.maketrans({"\xa0": " ", "\u200b": "", "“": '"', "”": '"', "\x85": " "})


def parse_yaml(text: str) -> Any:
    """One YAML document. Duplicate keys, tags and runaway aliases are refused.

    >>> parse_yaml("{step: 1e-3, target: null}")
    {'step': '1e-3', 'target': None}
    """
    # Tabs are blanks in YAML, but PyYAML takes none outside quotes.
    lines = [
        re.sub(r"(?<=[:,])\t+|\t+(?=#|$)", " ", line).rstrip()
        for line in text.translate(_TYPOGRAPHY).split("\n")
    ]
    try:
        documents = list(yaml.compose_all("\n".join(lines), yaml.SafeLoader))
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(error)) from None
    except yaml.YAMLError as error:
        raise InputError(f"this is not YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"values are nested more than {MOST_DEPTH} deep") from None
    documents = [node for node in documents if node.tag != _TAG + "null"]
    if len(documents) > 1:
        raise InputError(f"{_line(documents[1])}: a second YAML document; a config has one")
    return _Builder().build(documents[0], ()) if documents else None


def _explain(error: yaml.MarkedYAMLError) -> str:
    problem = error.problem or "this is not YAML"
    if "'\\t'" in problem:
        problem = "YAML does not allow tabs here; indent with spaces"
    elif "escape" in problem or "escape" in (error.context or ""):
        problem += "; write a path with / or in single quotes"
    elif error.context and error.context_mark:
        problem += f" ({error.context} from line {error.context_mark.line + 1})"
    return f"line {error.problem_mark.line + 1}: {problem}" if error.problem_mark else problem


def _line(node: yaml.Node) -> str:
    return f"line {node.start_mark.line + 1}"


class _Builder:
    """Turns YAML nodes into plain data, and counts the values so that aliases cannot explode."""

    def __init__(self) -> None:
        self._values = 0

    def build(self, node: yaml.Node, path: tuple[str, ...]) -> Any:
        self._values += 1
        if self._values > MOST_VALUES:
            raise InputError(f"its aliases expand to more than {MOST_VALUES:,} values; use fewer")
        if len(path) > MOST_DEPTH:
            raise InputError(f"{_line(node)}: values are nested more than {MOST_DEPTH} deep")
        if node.tag.removeprefix(_TAG) not in _PLAIN_TAGS:
            raise InputError(
                f"{_line(node)}: the tag {node.tag.replace(_TAG, '!!')} is not allowed"
            )
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*path, str(k))) for k, item in enumerate(node.value)]
        return None if node.tag == _TAG + "null" else node.value

    def _mapping(self, node: yaml.MappingNode, path: tuple[str, ...]) -> dict[str, Any]:
        own: dict[str, Any] = {}
        keys: dict[str, yaml.Node] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{_line(key)}: a key must be a word")
            if key.value in keys:
                raise InputError(
                    f"{'.'.join((*path, key.value))}: duplicate key, on {_line(keys[key.value])} "
                    f"and {_line(key)}; keep one"
                )
            keys[key.value], own[key.value] = key, self.build(value, (*path, key.value))
        merged = own.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise InputError(f"{_line(keys['<<'])}: << takes mappings")
            own = defaults | own
        return own
