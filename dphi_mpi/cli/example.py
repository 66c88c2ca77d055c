"""`dphi example`: the configs that come with the package."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from dphi_mpi.problem.status import InputError

EXAMPLE_PREFIX = "example:"  # starts a config's path to a file that comes with the package


def examples_folder() -> Path:
    """`configs`, which a wheel has inside the package and a checkout has beside it."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def command(
    name: Annotated[str | None, typer.Argument(help="The config to print.")] = None,
) -> None:
    """List the bundled configs, or print one: dphi example ring > ring.yaml."""
    examples = {path.stem: path for path in sorted(examples_folder().glob("*.yaml"))}
    if name is None:
        width = max(map(len, examples))
        for stem, path in examples.items():
            title = path.read_text("utf-8").partition("\n")[0].lstrip("# ")
            typer.echo(f"{stem:{width}}  {title}")
        return
    stem = name.lower().removesuffix(".yaml").replace("_", "-")
    if stem not in examples:
        raise InputError(f"there is no example {name!r}; the examples are {', '.join(examples)}")
    typer.echo(examples[stem].read_text("utf-8"), nl=False)
