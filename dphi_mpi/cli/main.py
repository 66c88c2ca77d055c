"""The `dphi` command. It imports only what the chosen subcommand needs."""

from __future__ import annotations

import importlib
import io
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

from dphi_mpi.network.environment import default_to_one_thread, launched
from dphi_mpi.network.failure import describe, exit_code, report_once
from dphi_mpi.network.spawn import spawn

COMMANDS = ("run", "verify", "export", "simulate", "report", "sweep", "example")


def main() -> None:
    default_to_one_thread()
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
        report_once(error, lambda: print(f"dphi: {text}", file=sys.stderr))
        sys.exit(exit_code(error))


def restart(ranks: int) -> int:
    """Run this command line again on several ranks, and give its exit code."""
    return spawn(ranks, [sys.executable, "-P", "-m", "dphi_mpi", *sys.argv[1:]])


def _dispatch(words: list[str]) -> None:
    launch = launched()
    if launch is None and words[:1] == ["run"] and (ranks := _ranks_asked(words)) > 1:
        sys.exit(restart(ranks))  # before the parser loads: the ranks will parse it all anyway
    application = _application(words[:1] if words and words[0] in COMMANDS else COMMANDS)
    if launch and launch.rank > 0 and not _parses(application, words):
        return  # rank 0 prints the help or the usage error, and sets the exit code
    application.main(words, prog_name="dphi")


def _ranks_asked(words: list[str]) -> int:
    values = [
        following if word == "--ranks" else word.removeprefix("--ranks=")
        for word, following in zip(words, [*words[1:], ""], strict=True)
        if word.partition("=")[0] == "--ranks"
    ]
    return int(values[-1]) if values and values[-1].isdecimal() and "--help" not in words else 1


def _application(names: list[str] | tuple[str, ...]) -> Any:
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

    for name in names:
        application.command(name)(importlib.import_module(f"dphi_mpi.cli.{name}").command)
    return typer.main.get_command(application)


def _parses(application: Any, words: list[str]) -> bool:
    """Whether the words would start a subcommand. Prints nothing."""
    if not words or words[0] not in COMMANDS:
        return False
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        try:
            application.commands[words[0]].make_context(words[0], words[1:])
        except Exception:
            return False
    return True
