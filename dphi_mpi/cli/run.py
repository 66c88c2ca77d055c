"""`dphi run`: synthesise a controller."""

from __future__ import annotations

import itertools
import time
from pathlib import Path
from typing import Annotated

import typer

from dphi_mpi.cli.ranks import Ranks, join
from dphi_mpi.driver.signals import Signals
from dphi_mpi.network.failure import together
from dphi_mpi.problem.status import InputError


def command(
    config: Annotated[Path, typer.Argument(help="A YAML config; `dphi example` prints some.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The result folder. Default: a new one under out/."),
    ] = None,
    ranks: Ranks = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY.PATH=VALUE", help="Change a config key. Repeatable."),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the folder's checkpoint, if it has one.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the folder's result once there is another.")
    ] = False,
    checkpoint_every: Annotated[
        float | None,
        typer.Option(
            min=0,
            metavar="SECONDS",
            help="0 saves every iterate. Default: 30, or longer where saving is slow.",
        ),
    ] = None,
) -> None:
    """Synthesise a controller, and store it with its proof of robustness."""
    started = time.perf_counter()
    with Signals(impatient=True) as signals:
        network = join(ranks)
        with network.phase("start-up"):
            from dphi_mpi.cli.config import load_config
            from dphi_mpi.driver.run import run
        with network.phase("set-up"), together(network):
            loaded = load_config(config, overrides or ())
        if out is None:
            with together(network):
                out = default_folder(config, resume or overwrite) if network.rank == 0 else Path()
            out = network.broadcast(out)
        finished = run(
            loaded.source,
            network,
            out=out,
            resolved=loaded.resolved,
            resume=resume,
            overwrite=overwrite,
            checkpoint_every=checkpoint_every,
            verbose=True,
            signals=signals,
            started=started,
        )
    raise typer.Exit(finished.exit_code)


def default_folder(config: Path, latest: bool) -> Path:
    """The next of out/NAME, out/NAME.2, ..., newly made; or the latest that there is."""
    first = Path("out", config.stem)
    numbered = (
        path.name.removeprefix(f"{first.name}.")
        for path in first.parent.glob("*")
        if path.name.startswith(f"{first.name}.")
    )
    last = max((int(text) for text in numbered if text.isdecimal()), default=int(first.exists()))
    for number in itertools.count(max(1, last if latest else last + 1)):
        folder = first if number == 1 else first.with_name(f"{first.name}.{number}")
        try:
            folder.mkdir(parents=True, exist_ok=latest)
        except OSError as error:
            if not folder.is_dir():
                raise InputError(f"{folder}: {error.strerror}; name a folder with --out") from None
        else:
            break
    return folder
