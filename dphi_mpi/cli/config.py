"""From a config file and its `--set` overrides to a `Specification`.

A tree is a config as nested mappings, before or after its keys are checked.
"""

from __future__ import annotations

import copy
import os
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from dphi_mpi.cli.bundled import EXAMPLE_PREFIX, examples_folder
from dphi_mpi.cli.yaml_tree import parse_yaml
from dphi_mpi.driver.first_run import FirstRun
from dphi_mpi.driver.specification import Specification
from dphi_mpi.plants.sources import PlantChoice, plant_path_keys
from dphi_mpi.plants.text import read_text
from dphi_mpi.problem.parsing import located, parse
from dphi_mpi.problem.settings import ARRAY_KEYS, Settings
from dphi_mpi.problem.status import InputError
from dphi_mpi.problem.unset import (
    auto_keys,
    first_run_choices,
    with_auto,
    with_numbers,
    with_values,
)

Tree = dict[str, Any]

_MOST_BYTES = 250_000
_PLANT_KINDS = {".mat": "file", ".npz": "file", ".m": "matpower"}  # by the suffix of a PLANT
# Each key that names a file. `plant.file: x.npz` is short for `plant.file.path: x.npz`, and so on.
_PLANT_PATH_KEYS = [("plant", kind, key) for kind, key in plant_path_keys().items()]
_PATH_KEYS = [
    *_PLANT_PATH_KEYS,
    *((section, key, "file") for section, key in ARRAY_KEYS.values()),
]


class _Document(Settings, frozen=True, kw_only=True):
    """The keys of a whole config."""

    plant: PlantChoice


def load_config(path: Path, overrides: Sequence[str] = ()) -> Specification:
    """What a config file asks for, after overrides of the form `key.path=value`.

    Each key is checked and each file is found, but the plant is not read yet. `path` may also be a
    plant's file, which then gets the choices of a first run.
    """
    tree, choices = _tree_and_choices(path, overrides)
    with located(path):
        resolved = resolve(tree, path.parent)
    plant = msgspec.convert(resolved["plant"], PlantChoice)
    first_run = None if choices is None else FirstRun(choices, _with_found_paths(tree, path.parent))
    return Specification(
        settings_of(resolved),
        plant,
        config_file=path,
        auto=auto_keys(resolved),
        first_run=first_run,
    )


def settings_of(resolved: Tree) -> Settings:
    """Everything but the plant, out of a config that `resolve` has checked."""
    resolved = with_numbers(resolved)
    return msgspec.convert({key: resolved[key] for key in Settings.__struct_fields__}, Settings)


def read_tree(path: Path, overrides: Sequence[str] = ()) -> Tree:
    """A config's keys, not yet checked, with the overrides in place."""
    return _tree_and_choices(path, overrides)[0]


def _tree_and_choices(path: Path, overrides: Sequence[str]) -> tuple[Tree, Tree | None]:
    """`read_tree`, and what was chosen by dotted key if the file is a plant and not a config."""
    if (kind := _PLANT_KINDS.get(path.suffix.lower())) is None:
        with located(path):
            tree = parse_yaml(read_text(path, _MOST_BYTES, "a config may be (250 kB)"))
            if not isinstance(tree, dict):
                raise InputError("expected keys such as plant and horizon; see `dphi example ring`")
        return _overridden(tree, overrides, path), None
    file = _existing(str(path), Path())
    tree = _overridden({"plant": {kind: str(file)}}, overrides, path)
    grid = tree["plant"].get("matpower") if isinstance(tree["plant"], dict) else None
    choices = first_run_choices(tree, has_lines=grid is not None)
    if isinstance(grid, dict) and grid.get("actuators") is None:
        choices = {"plant.matpower.actuators": "generators"} | choices
    return with_values(tree, choices), choices


def _overridden(tree: Tree, overrides: Sequence[str], path: Path) -> Tree:
    _expand_short_forms(tree)
    for override in overrides:
        with located(f"--set {override}"):
            key, equals, text = override.partition("=")
            if not equals:
                raise InputError("expected key.path=value")
            tree = with_value(tree, key, typed_value(key, text, path.parent))
    return tree


def resolve(tree: Tree, folder: Path) -> Tree:
    """Check each key, fill in the defaults and find the files. A `sweep` section is left out."""
    document = parse(with_numbers({key: tree[key] for key in tree if key != "sweep"}), _Document)
    resolved = {"plant": None} | msgspec.to_builtins(document)
    return _with_found_paths(with_auto(resolved, auto_keys(tree)), folder)


def _with_found_paths(tree: Tree, folder: Path) -> Tree:
    """A copy with the absolute path of each file that it names."""
    resolved = copy.deepcopy(tree)
    for keys, holder in path_holders(resolved):
        with located(".".join(key for key in keys if isinstance(key, str))):
            holder[keys[-1]] = str(_existing(holder[keys[-1]], folder))
    return resolved


def with_value(tree: Tree, key: str, value: Any) -> Tree:
    """A copy with a dotted key set. Setting one kind of plant drops the others."""
    keys = [part.strip() for part in key.split(".")]
    if not all(keys):
        raise InputError(f"{key!r} is not a key such as locality.hops")
    tree = holder = copy.deepcopy(tree)
    for part in keys[:-1]:
        if not isinstance(holder.get(part), dict):
            holder[part] = {}
        holder = holder[part]
    holder[keys[-1]] = copy.deepcopy(value)
    if keys[0] == "plant" and len(keys) > 1 and tree["plant"][keys[1]] is not None:
        tree["plant"] = {keys[1]: tree["plant"][keys[1]]}
    _expand_short_forms(tree)
    return tree


def typed_value(key: str, text: str, folder: Path) -> Any:
    """A value from the command line, as YAML. A path in it may start in the working directory."""
    keys = tuple(part.strip() for part in key.split("."))
    names_file = keys in _PATH_KEYS or keys in {each[:2] for each in _PLANT_PATH_KEYS}
    if names_file and not text.startswith(("{", "'", '"')) and text not in ("", "null"):
        value = text  # a file's name may hold # or :
    else:
        value = parse_yaml(text)
    tree = with_value({}, key, value)
    for path_keys, holder in path_holders(tree):
        name = holder[path_keys[-1]]
        here, beside = _find(name, Path()), _find(name, folder)
        if here and beside and not here.samefile(beside):
            raise InputError(f"{name} may be {here} or {beside}; give the whole path")
        holder[path_keys[-1]] = str(here or name)
    for part in keys:
        tree = tree[part]
    if isinstance(value, str) and isinstance(tree, dict):  # a short form stays short
        return next(iter(tree.values()))
    return tree


def path_holders(tree: Tree) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """The key of each path in a config, and the mapping or list that holds it.

    The last part of the key is the path's place in its holder.
    """
    uncertainty = tree.get("uncertainty")
    if isinstance(uncertainty, dict) and isinstance(uncertainty.get("models"), list | tuple):
        models = uncertainty["models"] = list(uncertainty["models"])
        for place, name in enumerate(models):
            if isinstance(name, str):
                yield ("uncertainty", "models", place), models
    for keys in _PATH_KEYS:
        holder: Any = tree
        for key in keys[:-1]:
            holder = holder.get(key) if isinstance(holder, dict) else None
        if isinstance(holder, dict) and isinstance(holder.get(keys[-1]), str):
            yield keys, holder


def _expand_short_forms(tree: Tree) -> None:
    """Turn `file: x.npz` into `file: {path: x.npz}`, in place, for each kind of plant file.

    Likewise `models: x.npz` becomes `models: [x.npz]`, and `outputs: x.csv` becomes
    `outputs: {file: x.csv}`.
    """
    tracking = tree.get("tracking")
    outputs = tracking.get("outputs") if isinstance(tracking, dict) else None
    if isinstance(outputs, str) and "." in outputs:
        tree["tracking"]["outputs"] = {"file": outputs}
    uncertainty = tree.get("uncertainty")
    model = uncertainty.get("models") if isinstance(uncertainty, dict) else None
    if isinstance(model, str) and model.strip().lower() != "none":
        tree["uncertainty"]["models"] = [model]
    plant = tree.get("plant")
    for _, kind, key in _PLANT_PATH_KEYS:
        if isinstance(plant, dict) and isinstance(plant.get(kind), str):
            plant[kind] = {key: plant[kind]}


def _find(name: str, folder: Path) -> Path | None:
    """The file with this name in `folder`, also under its Windows or macOS spelling; or None."""
    if name.startswith(EXAMPLE_PREFIX):
        name, folder = name.removeprefix(EXAMPLE_PREFIX), examples_folder()
    slashed = name.replace("\\", "/")
    spellings = name, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed)
    for spelling in spellings:
        # Unlike Path's methods, these two do not raise on an unknown user or an impossible name.
        path = folder / os.path.expanduser(spelling)  # noqa: PTH111
        if os.path.exists(path):  # noqa: PTH110
            return path.parent.resolve() / path.name
    return None


def _existing(name: str, folder: Path) -> Path:
    if path := _find(name, folder):
        return path
    where = "" if Path(name).is_absolute() else f" in {folder.resolve()}"
    raise InputError(f"there is no file {name}{where}")
