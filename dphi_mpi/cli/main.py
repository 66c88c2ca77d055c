"""The `dphi` command. It imports only what the chosen subcommand needs."""

from __future__ import annotations

import importlib
import io
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

from dphi_mpi.cli import run
from dphi_mpi.cli.start_up import spare_the_collector
from dphi_mpi.network.environment import default_to_one_thread, launched
from dphi_mpi.network.errors import describe, exit_code
from dphi_mpi.network.guard import GUARD

COMMANDS = ("verify", "export", "simulate", "report", "sweep", "example")


def main() -> None:
    """Run the subcommand on the command line, and turn any error into one message and exit code."""
    default_to_one_thread()
    spare_the_collector()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        _dispatch(sys.argv[1:])
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(1)
    except (Exception, KeyboardInterrupt) as error:
        text = "interrupted" if isinstance(error, KeyboardInterrupt) else describe(error)
        GUARD.report_once(error, lambda: print(f"dphi: {text}", file=sys.stderr))
        sys.exit(exit_code(error))


def _dispatch(words: list[str]) -> None:
    name, rest = (words[0], words[1:]) if words else ("", [])
    if name == "run":
        if not _left_to_rank_0(lambda: run.parse(rest)):
            run.command(**run.parse(rest))
        return
    application = _application([name] if name in COMMANDS else COMMANDS)
    if not _left_to_rank_0(lambda: application.commands[name].make_context(name, list(rest))):
        application.main(words, prog_name="dphi")


def _left_to_rank_0(parse: Callable[[], object]) -> bool:
    """Whether to stay silent: parsing ends in help or a usage error, which rank 0 alone prints."""
    launch = launched()
    if launch is None or launch.rank == 0:
        return False
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        try:
            parse()
        except (Exception, SystemExit):
            return True
    return False


def _application(names: Sequence[str]) -> Any:
    """The typer application with these subcommands. Only their modules are imported."""
    import typer

    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )

    def show_version(asked: bool) -> None:
        if asked:
            from importlib.metadata import version

            print(f"dphi-mpi {version('dphi-mpi')}")
            raise typer.Exit

    @application.callback()
    def root(
        version: bool = typer.Option(
            False, "--version", callback=show_version, is_eager=True, help="Show the version."
        ),
    ) -> None:
        """Local, provably robust controllers for large networked plants."""

    application.command("run", help=run.PURPOSE)(lambda: None)  # only to be listed
    for name in names:
        application.command(name)(importlib.import_module(f"dphi_mpi.cli.{name}").command)
    return typer.main.get_command(application)
