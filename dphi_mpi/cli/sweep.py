"""`dphi sweep`: one run for each point of a grid of settings, and a table of them all."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer
import yaml

from dphi_mpi.cli.sweep_grid import Point, grid_points
from dphi_mpi.cli.sweep_table import FIGURES, SIZES, Row, plot, table
from dphi_mpi.network.environment import launched
from dphi_mpi.network.spawn import find_launcher, handling_stop_signals
from dphi_mpi.problem.diagnosis import as_flags
from dphi_mpi.problem.status import InputError, Status
from dphi_mpi.results.atomic import replace_file
from dphi_mpi.results.folder_lock import lock_folder
from dphi_mpi.results.store_folder import FINISHED, SUMMARY
from dphi_mpi.results.summary import read_summary

_REFUSED, _WAITING = "refused", "not run"


def command(
    config: Annotated[Path, typer.Argument(help="A config; see `dphi example sweep`.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The sweep's folder. Default: out/NAME-sweep."),
    ] = None,
    ranks: Annotated[int, typer.Option(min=1, metavar="N", help="MPI ranks for each run.")] = 1,
    varied: Annotated[
        list[str] | None,
        typer.Option("--vary", metavar="KEY.PATH=A,B,...", help="Sweep this key. Repeatable."),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY.PATH=VALUE", help="Fix a config key. Repeatable."),
    ] = None,
) -> None:
    """Run every point of a grid of settings that is not finished yet, and tabulate them all."""
    if launched():
        raise InputError("a sweep starts the ranks of each run itself; use --ranks, not a launcher")
    if ranks > 1:
        find_launcher()
    points = grid_points(config, overrides or (), varied or ())
    folder = out or Path("out", f"{config.stem}-sweep")
    keys, runner = list(points[0].values), _Runner(ranks)
    with _claimed(folder), handling_stop_signals(runner.pass_on):
        rows = [_stored_row(point, _result_folder(point, folder)) for point in points]
        for number, point in enumerate(points):
            if runner.signal:
                break
            words = " ".join(f"{key}={value}" for key, value in point.values.items())
            typer.echo(f"[{number + 1}/{len(points)}] {words}: ", nl=False)
            result = _result_folder(point, folder)
            rows[number] = _stored_row(point, result)
            kept = rows[number]["status"] in FINISHED
            if not kept:
                rows[number] = runner.run(point, result)
                replace_file(folder / "table.csv", table(keys, rows))
            typer.echo(_headline(rows[number]) + " (finished earlier)" * kept)
        replace_file(folder / "table.csv", table(keys, rows))
        replace_file(folder / "plot.png", plot(keys, rows))
    typer.echo(f"The table is {folder / 'table.csv'}, and its plot {folder / 'plot.png'}")
    if runner.signal:
        typer.echo("The same command goes on from here.")
        raise typer.Exit(128 + runner.signal)
    unfinished = {row["status"] for row in rows if row["status"] not in FINISHED}
    raise typer.Exit(1 if unfinished - {_REFUSED} else 2 if unfinished else 0)


class _Runner:
    """Runs each point as a `dphi run` process of its own, so that a crash loses only that point."""

    def __init__(self, ranks: int) -> None:
        self.signal = 0
        self._ranks = ranks
        self._child: subprocess.Popen[bytes] | None = None

    def pass_on(self, number: int, _frame: object) -> None:
        """The signal handler: note the first stop signal, and forward each to the current run."""
        self.signal = self.signal or number
        if self._child is not None:
            self._child.send_signal(number)

    def run(self, point: Point, result: Path) -> Row:
        """Run or resume a point in the folder `result`, and return its row of the table."""
        config, log = (result.with_name(result.name + suffix) for suffix in (".yaml", ".log"))
        config.write_bytes(yaml.safe_dump(point.resolved, sort_keys=False, encoding="utf-8"))
        words = ["run", str(config.absolute()), f"--out={result}", f"--ranks={self._ranks}"]
        before = _stored_row(point, result)
        with log.open("wb") as output:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", "dphi_mpi", *words, "--resume"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
            )
            if self.signal:
                self._child.send_signal(self.signal)
            code = self._child.wait()
        row = _stored_row(point, result)
        if row != before:
            return row
        # The run left no summary, so the last line of its log must say why.
        said = log.read_text("utf-8", errors="replace").strip().rpartition("\n")[2]
        message = said.removeprefix("dphi: ").removeprefix(f"{config.absolute()}: ")
        if code == 2:
            return {**point.values, "status": _REFUSED, "message": message}
        status = Status.INTERRUPTED if self.signal else Status.FAILED
        return {**point.values, "status": status, "message": f"exit code {code}; see {log.name}"}


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Make the sweep's folder, and lock it against other sweeps."""
    with ExitStack() as exits:
        try:
            (folder / "points").mkdir(parents=True, exist_ok=True)
            exits.enter_context(lock_folder(folder / "points"))
        except TimeoutError:
            raise InputError(f"{folder}: another sweep is using this folder") from None
        except OSError as error:
            advice = "name another folder with --out"
            raise InputError(f"{folder}: {error.strerror}; {advice}") from None
        yield


def _result_folder(point: Point, folder: Path) -> Path:
    """A point's folder. It is found by digest, as a sweep over other keys may have named it."""
    return next((folder / "points").glob(f"*-{point.digest}"), folder / "points" / point.name)


def _stored_row(point: Point, result: Path) -> Row:
    """A point's row from its stored summary, or with the status "not run" if it has none."""
    with suppress(InputError):
        summary = read_summary(result / SUMMARY)
        figures = {name: getattr(summary, name) for name in ("status", "message", *FIGURES)}
        figures |= {"cause": summary.cause, "advice": summary.advice}
        figures |= {column: getattr(summary, key) for column, key in SIZES.items()}
        return {**point.values, **figures, "folder": f"points/{result.name}"}
    return {**point.values, "status": _WAITING}


def _headline(row: Row) -> str:
    if row.get("beta") is None:
        advice = f" Use {as_flags(row['advice'])}" if row.get("advice") else ""
        return f"{row['status']}: {row['message']}{advice}"
    return f"{row['status']}, β {row['beta']:.6g}, cost {row['cost']:.8g}"
