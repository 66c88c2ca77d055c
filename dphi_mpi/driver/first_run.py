"""A run that was given a plant and no config: saying what was chosen, and saving that."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dphi_mpi.driver.console import Console

_HEADER = "# What a first run chose. Edit this file, and give it to `dphi run`.\n"


@dataclass(frozen=True)
class FirstRun:
    """The choices that were made for the user.

    Attributes:
        choices: their values, by dotted key.
        config: a config that repeats the run; None in Python, where the call itself is that.
    """

    choices: Mapping[str, Any]
    config: Mapping[str, Any] | None = None

    def announce(self, console: Console, folder: Path | None) -> None:
        """Print the choices, and save the config in the run's folder. For one rank only."""
        lines = [f"{key}: {value}" for key, value in self.choices.items()]
        console.say(*(f"{'' if row else 'chosen':10}{line}" for row, line in enumerate(lines)))
        if folder is None or self.config is None:
            return
        try:
            console.say(f"config    saved as {_saved(self.config, folder)}, to edit and run again")
        except OSError as error:
            console.warn(f"the config was not saved in {folder}: {error.strerror or error}")


def _saved(config: Mapping[str, Any], folder: Path) -> Path:
    """Write the first of config.yaml, config.2.yaml, … that is free, unless one says the same."""
    import yaml

    text = (_HEADER + yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)).encode()
    for number in itertools.count(1):
        path = folder / ("config.yaml" if number == 1 else f"config.{number}.yaml")
        try:
            with path.open("xb") as file:
                file.write(text)
        except FileExistsError:
            if not (path.is_file() and path.read_bytes() == text):
                continue
        break
    return path
