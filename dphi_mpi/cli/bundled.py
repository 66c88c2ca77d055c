"""Where the configs and plants that come with the package are."""

from __future__ import annotations

from pathlib import Path

EXAMPLE_PREFIX = "example:"  # starts a config's path to a file that comes with the package


def examples_folder() -> Path:
    """`configs`, which a wheel has inside the package and a checkout has beside it."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
