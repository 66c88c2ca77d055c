"""The points of a sweep: every combination of the swept values, as a checked config."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
import yaml

from dphi_mpi.cli.config import (
    Tree,
    path_holders,
    read_tree,
    resolve,
    settings_of,
    typed_value,
    with_value,
)
from dphi_mpi.cli.yaml_tree import parse_yaml
from dphi_mpi.plants.sources import PlantChoice
from dphi_mpi.problem.parsing import located
from dphi_mpi.problem.status import InputError
from dphi_mpi.results.formats import stored_settings

MOST_POINTS = 10_000


@dataclass(frozen=True)
class Point:
    """One run of a sweep. Points with the same `digest` are the same problem."""

    values: dict[str, float | str]  # of the swept keys, as the table shows them
    resolved: Tree
    digest: str  # of the resolved config and the contents of its files

    @property
    def name(self) -> str:
        """A file name such as `hops=2_horizon=30-0123456789ab`."""
        words = "_".join(f"{key.rpartition('.')[2]}={value}" for key, value in self.values.items())
        return re.sub(r"[^\w=.]+", "-", words, flags=re.ASCII)[:80] + f"-{self.digest}"


def grid_points(config: Path, overrides: Sequence[str], varied: Sequence[str]) -> list[Point]:
    """Every combination of the swept values. A fault in any one value is reported now."""
    tree = read_tree(config, overrides)
    with located(config):
        axes = dict(_axes(tree.pop("sweep", None) or {}, ""))
    for override in overrides:
        axes.pop(override.partition("=")[0].strip(), None)
    for option in varied:
        with located(f"--vary {option}"):
            key, values = _varied(option, config.parent)
            axes[key] = values
    with located(config):
        if not axes:
            raise InputError(
                "nothing to sweep; add `sweep: {locality.hops: [1, 2, 3]}`, "
                "or pass --vary locality.hops=1,2,3"
            )
        if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
            raise InputError(f"sweep: {count:,} points are more than {MOST_POINTS:,}; split it")
        contents = cache(_contents)
        points = []
        for combination in itertools.product(*axes.values()):
            chosen, whole = dict(zip(axes, combination, strict=True)), tree
            for key in sorted(chosen, key=len):  # a section before the keys inside it
                whole = with_value(whole, key, chosen[key])
            resolved = resolve(whole, config.parent)
            shown = {key: _shown(resolved, key, value) for key, value in chosen.items()}
            points.append(Point(shown, resolved, _digest(resolved, contents)))
    return points


def _axes(section: Any, prefix: str) -> Iterator[tuple[str, list[Any]]]:
    """Each swept key with its values. Keys may be dotted, or nested as in the rest of a config."""
    if isinstance(section, list) and section and prefix:
        yield prefix[1:], section
    elif isinstance(section, dict):
        for key, values in section.items():
            yield from _axes(values, f"{prefix}.{key}")
    elif prefix:
        raise InputError(f"sweep{prefix}: expected a list of values, such as [1, 2, 3]")
    else:
        raise InputError("sweep: expected keys with lists, such as `locality.hops: [1, 2, 3]`")


def _varied(option: str, folder: Path) -> tuple[str, list[Any]]:
    """The key and the values of a `--vary` option."""
    key, _, text = (part.strip() for part in option.partition("="))
    values = parse_yaml(text if text.startswith("[") else f"[{text}]")
    if not isinstance(values, list) or not values:
        raise InputError("expected key.path=value,value,...")
    return key, [typed_value(key, json.dumps(each, ensure_ascii=False), folder) for each in values]


def _shown(resolved: Any, key: str, given: Any) -> float | str:
    """A swept value as the table shows it: a number if the key takes one, and else text."""
    for part in key.split("."):
        resolved = resolved.get(part) if isinstance(resolved, dict) else None
    if isinstance(resolved, int | float):
        return resolved
    if isinstance(given, str):
        return given
    flow = yaml.safe_dump([given], default_flow_style=True, allow_unicode=True, width=math.inf)
    return flow.strip()[1:-1].replace("'", "")


def _digest(resolved: Tree, contents: Callable[[Path], str]) -> str:
    """A hash of the problem. It does not depend on where its files are, or on `limits`."""
    # Only the stored keys count, so that a key added by a later release changes no digest.
    plant = stored_settings(msgspec.convert(resolved["plant"], PlantChoice), "plant")
    stored = {"plant": plant, **stored_settings(settings_of(resolved))}
    identity = with_value(_restricted(resolved, stored), "limits", None)
    for keys, holder in path_holders(identity):
        holder[keys[-1]] = contents(Path(holder[keys[-1]]))
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:12]


def _restricted(tree: Tree, pattern: Tree) -> Tree:
    """The keys of `tree` that `pattern` has too, at any depth, with the values of `tree`."""
    return {
        key: _restricted(tree[key], inner) if isinstance(inner, dict) else tree[key]
        for key, inner in pattern.items()
    }


def _contents(path: Path) -> str:
    """A hash of a file's content, or the names and hashes of a folder's files."""
    try:
        if path.is_dir():
            files = sorted(file for file in path.iterdir() if file.is_file())
            return " ".join(f"{file.name} {_contents(file)}" for file in files)
        if not path.is_file():
            raise InputError(f"{path} is not a regular file, and every point must read it")
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
