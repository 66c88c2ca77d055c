"""`dphi example`: the configs that come with the package."""

from __future__ import annotations

from typing import Annotated

import typer

from dphi_mpi.cli.bundled import examples_folder
from dphi_mpi.problem.status import InputError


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
