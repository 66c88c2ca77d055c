"""`dphi run`: synthesise a controller.

Its flags are read by argparse, because loading typer would be a sixth of a small run's time.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dphi_mpi.cli.job import RANKS_HELP, join, start_ranks
from dphi_mpi.driver.signals import Signals
from dphi_mpi.network.failure import together

PURPOSE = "Synthesise a controller, check it and store it."


def parse(words: list[str]) -> dict[str, Any]:
    """The arguments of `command`. Exits after help or a usage error."""
    parser = argparse.ArgumentParser(
        "dphi run", "%(prog)s CONFIG|PLANT [options]", PURPOSE, allow_abbrev=False
    )
    add = parser.add_argument
    add(
        "config",
        type=Path,
        metavar="CONFIG|PLANT",
        help="A YAML file (see `dphi example`), or a plant by itself: .mat, .npz or MATPOWER .m.",
    )
    add("--out", type=Path, metavar="DIR", help="The result folder. Default: a new one in out/.")
    add("--ranks", type=_at_least(1, int), metavar="N", help=RANKS_HELP)
    add(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="KEY.PATH=VALUE",
        help="Change a config key. Repeatable.",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--resume", action="store_true", help="Go on from the folder's checkpoint, if it has one.")
    add("--overwrite", action="store_true", help="Replace its result, once there is a new one.")
    parser.add_argument(
        "--checkpoint-every",
        type=_at_least(0, float),
        metavar="SECONDS",
        help="0 saves every iterate. Default: 30, or longer where saving is slow.",
    )
    return vars(parser.parse_args(words))


def _at_least(least: int, kind: type[int] | type[float]) -> Callable[[str], float]:
    """An argparse type for a number of this kind that is at least `least`."""

    def number(text: str) -> float:
        if not kind(text) >= least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return kind(text)

    number.__name__ = kind.__name__  # argparse names it when the text is no number
    return number


def command(
    config: Path,
    out: Path | None,
    ranks: int | None,
    overrides: list[str],
    resume: bool,
    overwrite: bool,
    checkpoint_every: float | None,
) -> None:
    """Run a config on the requested ranks, and exit with the code of the run's status."""
    start_ranks(ranks)
    started = time.perf_counter()
    with Signals(impatient=True) as signals:
        comm = join(ranks)
        with comm.phase("start-up"):
            from dphi_mpi.cli.bundled import EXAMPLE_PREFIX
            from dphi_mpi.cli.config import load_config
            from dphi_mpi.driver.destination import Destination
            from dphi_mpi.driver.run import run
        with comm.phase("set-up"), together(comm):
            specification = load_config(config, overrides)
        folder = out or Path("out", config.stem.removeprefix(EXAMPLE_PREFIX))
        destination = Destination(folder, resume, overwrite, checkpoint_every, numbered=out is None)
        finished = run(
            specification, comm, destination, verbose=True, signals=signals, started=started
        )
    sys.exit(finished.exit_code)
